"""Mixed log odds ratios, the probit link, and plain functions that must fit as named ones do."""

import math
import warnings
from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skcat import MarginalModel, SimultaneousModel, Table
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.measures import Linear, LogOddsRatios
from skcat.measures._functions import LogContrast
from skcat.stats import estimate
from tests.data import read_table
from tests.measures.cases import bound

COUNTS = np.array([[21, 10, 5, 2], [9, 9, 4, 3], [2, 3, 7, 11]])
# For each kind, the earlier and the later categories of its j-th odds.
SIDES = {
    "local": lambda j: (slice(j, j + 1), slice(j + 1, j + 2)),
    "global": lambda j: (slice(j + 1), slice(j + 1, None)),
    "continuation": lambda j: (slice(j, j + 1), slice(j + 1, None)),
    "baseline": lambda j: (slice(1), slice(j + 1, j + 2)),
}


@pytest.mark.parametrize(("rows", "columns"), list(product(SIDES, SIDES)))
def test_each_log_odds_ratio_is_that_of_a_collapsed_table(rows, columns):
    collapsed = [
        sm.stats.Table2x2([[COUNTS[r, c].sum() for c in SIDES[columns](j)] for r in SIDES[rows](i)])
        for i, j in product(range(2), range(3))
    ]
    frame = estimate(Table(COUNTS), LogOddsRatios(rows, columns))
    assert frame.estimate.tolist() == approx([each.log_oddsratio for each in collapsed])
    assert frame.se.tolist() == approx([each.log_oddsratio_se for each in collapsed])


def test_baseline_odds_need_no_order():
    X = Table(COUNTS, ["kind", "grade"]).to_records().astype(int)
    X["kind"] = X.kind.map(dict(enumerate("xyz")))
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "Some Wald intervals")
        assert estimate(X, LogOddsRatios("baseline", "global")).index[0][1] == "y:0"
    with pytest.warns(DataWarning, match="order"):
        estimate(X, LogOddsRatios("local", "global"))
    with pytest.raises(ValueError, match="continuation"):
        LogOddsRatios("cumulative")


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
def test_probit_regression(sampling):
    counts = np.array([[30, 0], [25, 5], [18, 20], [4, 28], [0, 9]])
    family = sm.families.Binomial(sm.families.links.Probit())
    glm = sm.GLM(counts[:, ::-1], sm.add_constant(np.arange(5.0)), family).fit(tol=1e-12)
    model = MarginalModel(measure="mean", link="probit", formula="linear(x0)", strata="x0")
    results = model.set_params(sampling=sampling).fit(Table(counts)).results_
    assert (results.deviance, results.df_resid) == (approx(glm.deviance), 3)
    assert results.params.tolist() == approx(glm.params)
    assert results.bse.tolist() == approx(glm.bse, rel=1e-5)


def test_a_probit_may_be_infinite():
    table = Table([[[30, 0], [12, 0]], [[18, 20], [4, 28]], [[9, 7], [5, 11]]], ["a", "b", "y"])
    model = MarginalModel(measure="mean", link="probit", formula="a + b", strata=["a", "b"])
    with pytest.warns(BoundaryWarning):
        results = model.fit(table).results_
    rest = model.fit(Table(table.to_numpy()[1:], ["a", "b", "y"])).results_
    assert (results.deviance, results.df_resid) == (approx(rest.deviance), 1)
    assert results.params["b[T.1]"] == approx(rest.params["b[T.1]"])


def test_ordered_probit():
    X = Table(COUNTS, ["x", "y"]).to_records().astype(int)
    theirs = OrderedModel(X.y, X[["x"]], distr="probit").fit(method="newton", disp=0)
    model = MarginalModel(measure=Linear(np.tri(3, 4)), link="probit", strata="x")
    results = model.set_params(formula="level + linear(x)").fit(X).results_
    assert results.llf == approx(theirs.llf)
    assert results.params["linear(x)"] == approx(-theirs.params["x"], rel=1e-5)


def local(p):
    return np.diff(np.diff(np.log(p), axis=0), axis=1)


def against_first_row(p):
    below = np.cumsum(p / p.sum(axis=1, keepdims=True), axis=1)[:, :-1]
    logits = np.log((1 - below) / below)
    return logits[1:] - logits[0]


def every_cell(p):
    return np.log(p / np.outer(p.sum(axis=1), p.sum(axis=0)))


def with_constants(p):
    return 0.5 - np.log(np.sqrt(3 * p[0] / (p @ np.arange(1, 5)).sum())) / 4


@pytest.mark.parametrize("function", [local, against_first_row, every_cell, with_constants])
def test_logarithms_of_sums_are_recognised(function):
    traced, p = bound(function, COUNTS)
    assert isinstance(traced, LogContrast)
    assert traced.value(7 * p)[0] == approx(function(COUNTS / COUNTS.sum()).ravel())


@pytest.mark.parametrize(
    "function",
    [
        lambda p: np.log(p + 0.1 * (p == 0)),
        lambda p: np.log(np.maximum(p, 0.01)),
        lambda p: np.log(p[0, 0] - p[0, 1]),
        lambda p: np.log(p[0, 0] ** 2 + p[0, 1]),
        lambda p: np.log(p[0, 0]) * np.log(p[0, 1]),
        lambda p: (p * np.log(p)).sum(),
        lambda p: special.logit(p),
    ],
)
def test_other_functions_are_left_to_differences(function):
    numerical, p = bound(function, COUNTS)
    assert not isinstance(numerical, LogContrast)
    assert numerical.value(p)[0] == approx(np.ravel(function(COUNTS / COUNTS.sum())))


def test_a_plain_log_odds_ratio_at_the_boundary():
    table = Table([[[5, 3], [2, 7]], [[4, 0], [6, 0]], [[0, 3], [1, 2]]], ["g", "a", "b"])
    named, plain = (
        MarginalModel([("a", "b")], measure=measure, formula="1", strata="g")
        for measure in ("local_log_odds_ratios", local)
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        named, plain = named.fit(table).results_, plain.fit(table).results_
    assert (plain.deviance, plain.df_resid) == (approx(named.deviance), named.df_resid)


def test_a_function_that_is_undefined_only_at_empty_cells():
    def by_math(p):
        return [math.log(p[0, j] * p[1, 0] / (p[0, 0] * p[1, j])) for j in (1, 2)]

    counts = np.array([[0, 0, 4], [6, 3, 2]])
    model = MarginalModel([(0, 1)], measure=by_math, formula="0").fit(Table(counts))
    assert model.results_.deviance == approx(stats.chi2_contingency(counts, lambda_=0)[0])
    with pytest.raises(ValueError, match="undefined"):
        model.fit(Table([[0, 1, 4], [0, 3, 2]]))


@pytest.mark.parametrize(
    "measure", [LogOddsRatios("baseline", "global"), against_first_row, every_cell]
)
def test_independence_far_from_the_data_however_it_is_written(measure):
    """Accidents at work (Cazzaro and Colombi 2008)."""
    shared = {"formula": "level * (age + hour)", "strata": ["age", "hour"]}
    parts = [
        MarginalModel(["type"], measure="logits", **shared),
        MarginalModel(["time"], measure="cumulative_logits", **shared),
        MarginalModel([("type", "time")], measure=measure, formula="0"),
    ]
    results = SimultaneousModel(parts).fit(read_table("accidents")).results_
    assert (round(results.deviance, 6), results.df_resid) == (214.087939, 46)
