"""Formulas: their functions, their names, and what they refuse."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from skcat import MarginalRegression
from skcat.exceptions import DataWarning
from tests.regression.studies import fit, study

pytestmark = pytest.mark.filterwarnings("error")

ROWS = study(np.random.default_rng(0), 120, 3, 3, "cumulative_logits").assign(
    g=lambda rows: np.array(["a", "b", "c"])[rows["id"] % 3],
    age=lambda rows: 20.0 + rows["id"] % 37,
    ill=lambda rows: (rows["y"] > 0).astype(int),
)


@pytest.mark.parametrize(
    "terms",
    [
        "g * x + C(time)",
        "g:C(time) + poly(x, 2, raw=True):C(trt)",
        "C(trt) * bs(age, df=4, include_intercept=True)",
        "0 + g + center(age):g",
        "scale(log(age + 1)) + poly(x, 2)",
        "bs(age, df=5) + trt",
        "cr(age, df=3, constraints='center')",
        "0 + cr(age, df=4)",
        "C(g, levels=['c', 'a', 'b'])",
    ],
)
def test_functions_are_formulaics_and_are_remembered_for_new_rows(terms):
    design, new = formulaic.model_matrix(terms, ROWS), ROWS.iloc[[200, 7, 31]]
    theirs = sm.Logit(ROWS["ill"], design).fit(disp=False)
    model = MarginalRegression(f"ill ~ {terms}").fit(ROWS.drop(columns="id"))
    assert model.results_.params.to_dict() == pytest.approx(theirs.params.to_dict(), abs=1e-6)
    assert model.predict_proba(new)[:, 1] == pytest.approx(theirs.predict()[new.index])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("age + power(age, 2)", "poly(age, 2)"),
        ("sqrt(age)", "power(age, 0.5)"),
        ("cr(age, df=4)", "0 + cr(age, df=4)"),
        ("log(`my age`)", "log(2 * age)"),
    ],
)
def test_two_ways_to_write_one_model(first, second):
    rows = ROWS.assign(**{"my age": ROWS["age"]})
    one, other = (fit(rows, f"ill ~ {terms}") for terms in (first, second))
    assert one.qic == pytest.approx(other.qic)
    assert one.bse.notna().all()


def test_a_spline_predicts_beyond_the_fitted_range():
    model = MarginalRegression("ill ~ bs(age, df=4)").fit(ROWS.drop(columns="id"))
    edge, beyond = model.predict_proba({"age": [56, 56.001]})
    assert beyond == pytest.approx(edge, abs=1e-3)


def test_level_gives_each_component_its_own_slope():
    options = {"measure": "cumulative_logits", "association": "independence"}
    results = fit(ROWS, "y ~ x + level * g", **options)
    own = [f"g[T.{label}][{cut}]" for label in "bc" for cut in (0, 1)]
    assert results.params.index.tolist() == ["Intercept[0]", "Intercept[1]", "x", *own]
    assert results.wald_test_terms().table["df_constraint"].tolist() == [2, 1, 4]
    shares = (ROWS["y"] <= 1).groupby(ROWS["g"]).mean()
    logits = np.log(shares / (1 - shares))
    saturated = fit(ROWS, "y ~ level:g", **options)
    assert saturated.params["g[T.c][1]"] == pytest.approx(logits["c"] - logits["a"])


def test_two_categories_keep_each_measures_sign_and_have_no_ending():
    plain = fit(ROWS, "ill ~ x").params
    for measure, sign in ("adjacent", 1), ("cumulative", -1), ("continuation", -1):
        params = fit(ROWS, "ill ~ level:x", measure=f"{measure}_logits").params
        assert params.to_dict() == pytest.approx((sign * plain).to_dict())


def test_a_dot_is_every_column_but_the_response_subject_and_weight():
    rows = ROWS[["ill", "id", "time", "x"]].assign(n=1, level=ROWS["age"])
    assert list(fit(rows, "ill ~ .", "n").params.index) == ["Intercept", "time", "x", "level"]
    with pytest.raises(ValueError, match="Rename the column"):
        fit(rows, "ill ~ level:x")


def test_a_square_written_as_a_cross_warns():
    with pytest.warns(DataWarning, match=r"power\(x, 2\)"):
        fit(ROWS, "ill ~ x^2")


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("I(x)", "unknown function 'I'"),
        ("np.log(age)", "unknown function 'np.log'"),
        ("log(open('made', 'w'))", "unknown function 'open'"),
        ("bs(age, df=len(age))", "unknown function 'len'"),
        ("log(age.real)", "unknown variable"),
        ("log(age[0])", "takes a column"),
        ("log(age ** 2)", "takes a column"),
        ("log([x for x in age])", "well-formed"),
        ("log(f'{age}')", "Cannot read"),
        ("{x + 1}", "no meaning"),
        ("scale(age, _state=1)", "takes a column, and then"),
        ("bs(age, df=x)", "an option must be"),
        ("poly(age, 100000)", "past the limit"),
        ("power(age)", "a number other than 0"),
        ("log(age", "never closed"),
        ("log(age) x", "character 14: an operator is missing"),
        ("log(x)", r"log\(x\) is infinite or undefined"),
        ("log(g)", "needs numbers in column 'g'"),
        ("bs(age, df=2)", r"bs\(age"),
        ("weight", "unknown variable, 'weight'"),
        ("x + y", "both sides"),
        ("0 + x", "own intercept"),
    ],
)
def test_anything_else_is_refused_with_its_cause(terms, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        fit(ROWS, f"y ~ {terms}", measure="cumulative_logits")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + (1 | id)", "no random effects.*subject='id'"),
        ("y ~ x + (time||id)", "no random effects"),
        ("cbind(ill, y) ~ x", "counts of events"),
        ("ill / y ~ x", "counts of events"),
        ("y ~ x + strata(id)", "ConditionalLogit"),
        ("y ~ C(g, Treatment('b'))", "list it first"),
        ("y ~ C(g, Treatment)", "list it first"),
        ("y ~ factor(time)", r"write C\(x\)"),
    ],
)
def test_the_syntax_of_other_packages_is_answered_with_ours(formula, advice):
    with pytest.raises(ValueError, match=advice):
        fit(ROWS, formula)


def test_a_repeated_transform_remembers_the_fitted_rows():
    model = MarginalRegression("ill ~ sqrt(center(x) * center(x) + 1)").fit(ROWS.drop(columns="id"))
    assert model.predict_proba(ROWS[5:8]) == pytest.approx(model.predict_proba(ROWS)[5:8])


def test_two_spellings_of_one_call_are_collinear():
    with pytest.warns(DataWarning, match=r"degree=2\)\[1\] is a combination of poly\(x, 2\)\[1\]"):
        results = fit(ROWS, "ill ~ poly(x, 2) + poly(x, degree=2)")
    assert results.params.dropna().tolist() == pytest.approx(
        fit(ROWS, "ill ~ poly(x, 2)").params.tolist()
    )


def test_a_refusal_for_size_names_its_cause():
    with pytest.raises(ValueError, match=r"widest term is bs.*8,001.*fewer df"):
        fit(ROWS, "ill ~ bs(x, df=20):bs(age, df=20):bs(time, df=20)")
    slopes = ROWS[["ill", "id"]].join(pd.DataFrame(np.ones((len(ROWS), 14))).add_prefix("x"))
    with pytest.raises(ValueError, match=r"with 6,476 terms.*Use fewer terms"):
        fit(slopes, "ill ~ .**6", time=None)
