"""The five families on the tables of Bergsma (1997), Ehlers (2002) and Reinfurt (1970)."""

import numpy as np
import pytest

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    datasets,
)
from tests.printed import assert_fit, assert_printed


def estimate(results, name):
    return [results.params[name], results.bse[name]]


def test_verdicts_loglinear():
    model = LoglinearModel("moral*verdict + verdict*fault", coding="effect")
    results = model.fit(datasets.load_verdicts()).results_
    assert_fit(results, "2.8118 2.7986 4")
    assert_printed(estimate(results, "moral[S.high]"), "-0.4221 0.1062")
    assert_printed(estimate(results, "verdict[S.guilty]:fault[S.low]"), "0.3823 0.0666")
    assert_printed([results.gof.statistic["wald"], results.llf], "2.79 -795.0423")
    poisson = model.set_params(sampling="poisson").fit(datasets.load_verdicts()).results_
    assert_printed([poisson.llf, poisson.aic], "-30.9779 77.9557")


def test_mobility_association_models():
    table = datasets.load_mobility()
    uniform = LoglinearModel("father + son + linear(father):linear(son)").fit(table).results_
    assert_printed([uniform.deviance, uniform.df_resid], "79.4407 15")
    assert_printed(estimate(uniform, "linear(father):linear(son)"), "0.41186 0.01749")
    rows = LoglinearModel("father + son + father:linear(son)").fit(table).results_
    assert_printed([rows.deviance, rows.df_resid], "61.5426 12")


def test_vision_homogeneity():
    results = MarginalHomogeneity().fit(datasets.load_vision()).results_
    assert_fit(results, "11.9872 11.9698 3")
    assert_printed(results.fittedvalues[:4], "1520.000 252.482 111.843 56.966")
    assert_printed(results.resid_adjusted[:4], "0.000 1.467 2.733 3.179")
    assert_printed(results.measure().resid_adjusted[:4], "2.391 0.879 -1.362 -2.031")


def test_politics_turnover_tables():
    model = MarginalHomogeneity([("vote_feb", "vote_mar"), ("pm_feb", "pm_mar")])
    results = model.fit(datasets.load_politics()).results_
    assert_fit(results, "132.2867 111.9755 8")
    centre = results.measure("frequencies").xs("centre:centre", level="level")
    assert_printed(centre.fitted, "179.657 179.657")
    assert_printed(centre.resid_adjusted, "8.926 -9.830")


@pytest.mark.parametrize(
    ("item", "fit"), [("vote", "14.6002 14.2676 2"), ("pm", "3.9954 3.9806 2")]
)
def test_politics_net_change(item, fit):
    model = MarginalHomogeneity([f"{item}_feb", f"{item}_mar"])
    assert_fit(model.fit(datasets.load_politics()).results_, fit)


@pytest.mark.parametrize(
    ("kind", "fit", "ratios"),
    [
        ("symmetry", "37.4637 37.2189 10", ""),
        ("conditional", "10.3458 10.2976 9", "1.2602"),
        ("diagonals", "6.4436 6.4399 6", "1.3077 1.1073 1.3036 2.6667"),
        ("linear_diagonals", "17.1262 17.0905 9", "1.1412"),
        ("another_linear_diagonals", "10.1322 10.0549 9", "1.0653"),
        ("two_ratios", "10.0229 9.9556 8", "1.2799 0.9606"),
        ("quasi_symmetry", "4.6641 4.6722 6", "1.3724 1.2843 1.4307 1.9355"),
        ("quasi_independence", "235.7818 318.7365 11", None),
    ],
)
def test_mobility_symmetry(kind, fit, ratios):
    results = SymmetryFamily(kind).fit(datasets.load_mobility()).results_
    assert_fit(results, fit)
    if ratios is not None:
        assert_printed(np.exp(results.params), ratios)
    if kind == "conditional":
        assert_printed(results.bse, "0.0446")


def test_vision_cumulative_logits_by_name_and_by_matrices():
    named = GeneralizedLoglinear(measure="cumulative_logits", formula="level + margin")
    below = np.tril(np.ones((3, 4)))
    sums = np.vstack([below, 1 - below])
    by_matrices = GeneralizedLoglinear(
        A=np.vstack([np.kron(sums, np.ones(4)), np.kron(np.ones(4), sums)]),
        C=np.kron(np.eye(2), np.hstack([np.eye(3), -np.eye(3)])),
        design=np.column_stack([np.vstack([np.eye(3)] * 2), np.repeat([0, 1], 3)]),
    )
    for model, name in (named, "margin[T.left]"), (by_matrices, "b3"):
        results = model.fit(datasets.load_vision()).results_
        assert_fit(results, "0.3942 0.3940 2")
        assert_printed(estimate(results, name), "-0.05389 0.01583")


@pytest.mark.parametrize("solver", ["auto", "lagrange"])
def test_framingham_logit(solver):
    model = GeneralizedLoglinear(
        ["disease"], formula="linear(pressure)", strata=["pressure"], solver=solver
    )
    results = model.fit(datasets.load_framingham()).results_
    assert_fit(results, "5.9092 6.2899 6")
    assert_printed([results.params, results.bse], "-6.0820 0.024338 0.7243 0.004843")


def test_verdicts_logit():
    model = GeneralizedLoglinear(
        ["verdict"],
        measure="cumulative_logits",
        formula="moral + fault",
        strata=["moral", "fault"],
        coding="effect",
    )
    results = model.fit(datasets.load_verdicts()).results_
    assert_fit(results, "0.2554 0.2552 2")
    assert_printed(results.params, "1.0783 0.4553 0.1210 0.7739")
    assert_printed(results.bse, "0.1469 0.2226 0.1717 0.1355")


def test_symbolism_repeated_logits():
    model = GeneralizedLoglinear(
        formula="group + speed", covariates={"speed": [0, 1, 2]}, strata=["group"]
    )
    results = model.fit(datasets.load_symbolism()).results_
    assert_fit(results, "0.7604 0.7577 3")
    assert_printed(estimate(results, "group[T.C]"), "0.48857 0.14635")
    assert_printed(estimate(results, "speed"), "0.12904 0.03457")


def test_crime_saturated():
    results = SupplementedMarginsModel().fit(datasets.load_crime()).results_
    assert_printed([results.deviance, results.df_resid], "0.000000 0")
    assert_printed(results.params, "0.69712 0.09863 0.13578 0.06846")
    assert_printed(results.bse, "0.0187 0.0124 0.0141 0.0105")


def test_infants_conditional_independence():
    model = SupplementedMarginsModel(LoglinearModel("clinic*survival + clinic*care"))
    results = model.fit(datasets.load_infants()).results_
    assert_printed([results.deviance, results.df_resid], "0.1854 2")
    assert_printed(
        100 * results.probabilities, "0.4963 25.4203 0.7579 38.8208 2.6787 28.4150 0.2939 3.1171"
    )


def test_loglinear_trend_in_one_variable():
    results = LoglinearModel("linear(x0)").fit(Table([80, 15, 5])).results_
    assert_printed(results.params, "4.36719 -1.51323")
