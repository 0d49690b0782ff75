"""Reading a survey's design, and what may be done with a table that has one."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skcat import (
    LoglinearModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    stats,
)
from skcat.datasets import load_nhanes, load_schools
from skcat.exceptions import DataWarning
from skcat.model_selection import compare, cross_val_table
from skcat.model_selection._folds import split_table

NHANES, SCHOOLS = load_nhanes(), load_schools()
DESIGN = {"weights": "weight", "stratum": "stratum", "cluster": "psu"}
SURVEY = Table.from_survey(NHANES, **DESIGN)
BANDS = Table.from_survey(SCHOOLS, weights="weight", cluster="psu", fpc="fpc").margin(
    "comparable", "school_wide"
)
SMALL = pd.DataFrame(
    {"y": [1, 0, 1, 1, 0, 1, 0], "w": [1, 2, 3, 2, 1, 4, 2], "h": list("AAABBBC"), "n": 10}
)


def mean_and_se(table, name="y"):
    return stats.estimate(table, "mean", [name]).iloc[0, :2].tolist()


@pytest.mark.parametrize("lonely", ["certainty", "adjust"])
@pytest.mark.parametrize("fpc", [None, "n"])
def test_a_mean_by_hand(lonely, fpc):
    table = Table.from_survey(SMALL, weights="w", stratum="h", fpc=fpc, lonely=lonely)
    mean = np.average(SMALL.y, weights=SMALL.w)
    z = (SMALL.w * (SMALL.y - mean) / SMALL.w.sum()).to_numpy()
    variance = 3 * (z[:3].var(ddof=1) + z[3:6].var(ddof=1)) * (0.7 if fpc else 1)
    variance += z[6] ** 2 * (0.9 if fpc else 1) * (lonely == "adjust")
    assert_allclose(mean_and_se(table), [mean, np.sqrt(variance)])
    assert (table.total, table.design_df) == (7, 4)


def test_rows_outside_the_domain_shape_the_design_and_nothing_else():
    is_old = NHANES["age"] == 4
    X = NHANES.assign(old=is_old, sex=NHANES["sex"].where(is_old, 9))
    table = Table.from_survey(X, domain="old", **DESIGN)
    assert (table.total, table.categories["sex"]) == (is_old.sum(), [1, 2])
    by_group = stats.estimate(SURVEY, "mean", ["sex"], strata="age")
    assert_allclose(mean_and_se(table, "sex"), by_group.iloc[-1, :2])
    # One cluster of each of two strata is left, and neither is lonely.
    few = Table.from_survey(NHANES, domain=NHANES.psu.eq(1) | NHANES.stratum.gt(76), **DESIGN)
    assert few.design_df == 14


def test_the_design_survives_other_frames_orders_and_copies():
    expected = mean_and_se(SURVEY, "race")
    shuffled = NHANES.sample(frac=1, random_state=0).assign(weight=lambda X: X.weight / 1000)
    for table in (
        Table.from_survey(pl.from_pandas(shuffled).lazy(), **DESIGN),
        Table.from_survey(NHANES, categories={"race": [4, 2, 5, 3, 1]}, **DESIGN),
        pickle.loads(pickle.dumps(SURVEY)).margin("sex", "race").margin("race"),
    ):
        assert_allclose(mean_and_se(table, "race"), expected)
    assert Table([1, 2]).design_df is None


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": [1, 2, -3, 2, 1, 4, 2]}, {}, "column 'w' is negative in row 2"),
        ({"w": [1, 2, 3, None, 1, 4, 2]}, {}, "column 'w' is missing in row 3"),
        ({"w": [1, "x", 3, 2, 1, 4, 2]}, {}, "row 1 of column 'w'"),
        ({"w": 0}, {}, "No row with a positive weight"),
        (
            {"h": [*"AAAB", None, *"BC"]},
            {"cluster": "h"},
            "cluster in column 'h' is missing in row 4",
        ),
        ({}, {"stratum": "h"}, r"Stratum h=C \(row 6\) has only one cluster"),
        ({"n": 5}, {"fpc": "n"}, "column 'n' is 5 in row 0, which is smaller than its sample of 7"),
        ({"n": [9] * 6 + [8]}, {"fpc": "n"}, "column 'n' must be the same .* 8 in row 6"),
        ({}, {"domain": "w"}, "Column 'w' must be True or False, but is .*2.* in row 1"),
        ({}, {"domain": [True]}, "each of 7 rows"),
        ({}, {"replicates": ["w", "n"]}, "replicate_scale must be a positive number"),
        ({}, {"replicates": ["w", "n"], "cluster": "h"}, "cluster= cannot go with them"),
        ({}, {"cluster": "psu"}, "psu"),
        ({}, {"lonely": "drop"}, "lonely"),
        ({"h": range(7)}, {"stratum": "h", "lonely": "adjust"}, "no degrees of freedom"),
    ],
)
def test_a_faulty_design_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        Table.from_survey(SMALL.assign(**change), weights="w", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LoglinearModel().fit(SURVEY), "out of domain="),
        (lambda: LoglinearModel(method="wls").fit(BANDS), 'use method="ml"'),
        (lambda: LoglinearModel(sampling="poisson").fit(BANDS), "Leave out sampling"),
        (lambda: LoglinearModel().fit(BANDS).results_.exact_test(), "rao_scott"),
        (lambda: stats.mcnemar(BANDS), "fit MarginalHomogeneity"),
        (lambda: stats.mantel_haenszel(BANDS), "fit LoglinearModel"),
        (lambda: BANDS.supplement("comparable", [1, 2]), "rows with gaps"),
        (lambda: LoglinearModel().fit(Table([[1, 2], [3, 4]])).results_.rao_scott(), "from_survey"),
        (lambda: cross_val_table(LoglinearModel(), BANDS, cv=16), "Clusters are kept whole"),
        (
            lambda: LoglinearModel(strata=0).fit(BANDS).results_.measure("kappa", [(0, 1)]),
            "Leave strata= out",
        ),
    ],
)
def test_what_ignores_the_design_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_more_constraints_than_the_design_has_df():
    model = LoglinearModel().fit(SURVEY.margin("race", "age", "sex"))
    assert "24 constraints, which is more than the design's 16 df" in " ".join(
        str(model.summary()).split()
    )
    assert np.isnan(model.results_.gof.pvalue["wald"])
    assert "BIC is NaN. A survey's" in model.summary(full=True).extra_txt
    with pytest.warns(DataWarning, match="more than the design's 16 df"):
        assert model.results_.rao_scott()["pvalue"].notna().all()
    with pytest.warns(DataWarning, match="24 constraints"):
        saturated = LoglinearModel("saturated").fit(SURVEY.margin("race", "age", "sex")).results_
        assert np.isnan(saturated.wald_test(np.eye(32)[8:]).pvalue)


def test_the_bootstrap_has_the_designs_variance_and_is_centred_on_the_fit():
    results = LoglinearModel().fit(SURVEY.margin("race", "sex")).results_
    bootstrap = results.bootstrap(400, random_state=0)
    assert_allclose(bootstrap.params.std(), results.bse, rtol=0.15)
    effect = results.rao_scott()["design_effect"].iloc[0]
    assert bootstrap.statistics.mean() == pytest.approx(effect * results.df_resid, rel=0.15)


def test_folds_hold_whole_clusters():
    X = SCHOOLS.assign(district=SCHOOLS["psu"])[["district", "psu", "weight"]]
    data = Table.from_survey(X, weights="weight", cluster="psu")._data
    folds = split_table(data, (), 5, seed=0)
    held_out = np.array([fold.test.to_numpy() for fold in folds])
    assert (np.count_nonzero(held_out, axis=0) == 1).all()
    assert np.count_nonzero(held_out, axis=1).tolist() == [3] * 5
    assert_allclose(folds[0].train.to_numpy(), data.counts - held_out[0])


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_comparisons_use_the_design():
    models = [SymmetryFamily(), LoglinearModel(), LoglinearModel("saturated")]
    frame = compare(models, BANDS, cv=3, random_state=0)
    assert frame["pvalue"].iloc[0] == models[0].fit(BANDS).results_.deviance_pvalue
    for name in ("aic", "bic"):
        assert_allclose(frame[f"delta_{name}"], frame[name] - frame[name].min(), atol=1e-8)


def test_gaps_are_summarised_and_imputed():
    names = ["age", "high_chol"]
    model = SupplementedMarginsModel(LoglinearModel()).fit(SURVEY.margin(*names))
    assert "design effect" in str(model.summary())
    assert np.isnan(model.results_.mcar_test.pvalue)
    fits = [
        LoglinearModel().fit(Table.from_survey(NHANES.assign(**draw), **DESIGN).margin(*names))
        for draw in model.impute(NHANES[names], n_draws=3, random_state=0)
    ]
    pooled = stats.pool([fit.results_ for fit in fits])
    assert_allclose(pooled["se"], model.results_.bse, rtol=0.3)
    assert (pooled["df"] <= 16).all()
