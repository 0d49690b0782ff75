"""`compare` of regressions: their criteria, their common rows, and folds of whole subjects."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalRegression
from skcat.datasets import load_ohio, load_schools
from skcat.exceptions import DataWarning
from skcat.model_selection import compare

OHIO = load_ohio()
FORMULAS = ["resp ~ age", "resp ~ age + smoke"]


def models(**options):
    return {formula: MarginalRegression(formula, **options) for formula in FORMULAS}


def test_models_with_gaps_in_different_rows_are_fitted_to_the_same():
    X = OHIO.drop(columns="id").assign(smoke=OHIO["smoke"].mask(OHIO.index % 9 == 0))
    with pytest.warns(DataWarning) as caught:
        frame = compare(models(method="ml"), X)
    assert any("rows that all can use" in str(each.message) for each in caught)
    peers = [smf.logit(formula, X.dropna()).fit(disp=0) for formula in FORMULAS]
    assert_allclose(frame[["nobs", "aic", "bic"]], [[p.nobs, p.aic, p.bic] for p in peers])
    assert_allclose(frame["delta_aic"], frame["aic"] - frame["aic"].min())


def test_estimating_equations_have_qic_alone():
    frame = compare(models(subject="id"), OHIO)
    assert list(frame) == ["nobs", "df_model", "qic", "delta_qic", "converged"]
    assert frame["qic"].tolist() == [
        m.fit(OHIO).results_.qic for m in models(subject="id").values()
    ]


def test_each_subject_is_held_out_once_and_whole():
    held_out = []

    def scoring(model, rows):
        assert model.results_.nobs + len(rows) == len(OHIO)
        held_out.extend(rows["id"].unique())
        return model.score(rows)

    frame = compare([MarginalRegression("resp ~ age", subject="id")], OHIO, cv=3, scoring=scoring)
    assert sorted(held_out) == sorted(OHIO["id"].unique())
    assert frame["cv_score"].item() == pytest.approx(-0.426, abs=0.01)


def test_frequencies_are_split_among_the_folds():
    counts = OHIO.value_counts(["resp", "age", "smoke"]).reset_index()
    frame = compare(models(method="ml"), counts, sample_weight="count", cv=4, random_state=0)
    assert_allclose(frame["cv_score"], frame["llf"] / len(OHIO), atol=0.005)
    assert np.all(frame["cv_score"] < frame["llf"] / len(OHIO))


@pytest.mark.parametrize(
    ("other", "error", "words"),
    [
        (LoglinearModel(), TypeError, "only regressions"),
        (MarginalRegression("smoke ~ age"), ValueError, "different responses"),
    ],
)
def test_refusals(other, error, words):
    with pytest.raises(error, match=words):
        compare([MarginalRegression("resp ~ age"), other], OHIO.drop(columns="id"))


@pytest.mark.filterwarnings("ignore::skcat.exceptions.DataWarning")
def test_rows_that_one_survey_model_lacks_still_shape_the_design():
    X = load_schools()
    X = X.assign(x=X["meals"].mask(X["psu"].isin(X["psu"].unique()[:4])))
    design = {"weights": "weight", "cluster": "psu", "fpc": "fpc"}
    narrow, wide = (MarginalRegression(f"comparable ~ {x}", survey=design) for x in ("1", "x"))
    frame = compare([narrow, wide], X)
    unanswered = X.assign(comparable=X["comparable"].where(X["x"].notna()))
    assert_allclose(frame["qic"], [m.fit(unanswered).results_.qic for m in (narrow, wide)])
    assert frame["qic"].iloc[0] != pytest.approx(narrow.fit(X.dropna()).results_.qic)
    with pytest.raises(ValueError, match="compare the models by qic"):
        compare([narrow, wide], X, cv=3)
    with pytest.raises(ValueError, match="same survey="):
        compare([narrow, MarginalRegression("comparable ~ x")], X)
