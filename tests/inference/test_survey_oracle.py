"""Design-based figures of every family, against finite differences and dense matrices."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skcat import (
    ConstraintFitter,
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    stats,
)
from skcat._fitting import choice
from skcat._survey import design_effects

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.DataWarning")
NAMES = list("abc")


def sample(n_clusters=12, size=60, gaps=False, seed=0):
    """Three strata of clusters that differ, with weights that depend on the answers."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), size)
    latent = rng.normal(size=(n_clusters, 3))[cluster] * 0.3 + rng.normal(size=(len(cluster), 1))
    answers = np.digitize(latent + 1.5 * rng.normal(size=latent.shape), [-0.7, 0.7])
    X = pd.DataFrame(answers * 1.0, columns=NAMES)
    X["w"] = rng.uniform(1, 2, len(X)) + X["a"]
    if gaps:
        X.loc[rng.random(len(X)) < 0.1 + 0.1 * X["a"], "c"] = np.nan
        X.loc[rng.random(len(X)) < 0.1, "b"] = np.nan
    return X.assign(psu=cluster, h=cluster % 3)


def as_survey(X):
    return Table.from_survey(X, weights="w", stratum="h", cluster="psu")


def covariance(totals, strata):
    """Of a total over clusters that are drawn with replacement within their strata."""
    parts = [totals[strata == h] for h in np.unique(strata)]
    return sum(len(part) * np.atleast_2d(np.cov(part.T)) for part in parts)


def by_differences(X, statistic):
    """Linearise by raising each cluster's weights a little, at a fixed total."""

    def value(factors):
        weights = X["w"] * factors
        return np.ravel(statistic(Table.from_records(X[NAMES], weights * len(X) / weights.sum())))

    clusters, step = X["psu"].unique(), 1e-3
    moves = [value(1 + step * (X.psu == c)) - value(1 - step * (X.psu == c)) for c in clusters]
    return covariance(np.array(moves) / (2 * step), clusters % 3)


CHAIN = LoglinearModel("a*b + b*c")
MODELS = {
    "saturated": ConstraintFitter(),
    "chain": CHAIN,
    "two-way terms": LoglinearModel(".**2", coding="effect"),
    "special terms": LoglinearModel("a*b + c + linear(b):linear(c)"),
    "symmetry": SymmetryFamily("quasi_symmetry"),
    "logit": GeneralizedLoglinear(["c"], formula="level * (a + b)", strata=["a", "b"]),
    "free margins": MarginalModel(["a", "b"], measure="mean", formula="c * margin", strata="c"),
}


def check_against_differences(model, X):
    def figures(results):
        gamma = results.measure("gamma", [("a", "b")])["fitted"] if not model.strata else []
        return np.r_[results.params, gamma, results.resid_response]

    results = model.fit(as_survey(X)).results_
    expected = by_differences(X, lambda table: figures(model.fit(table).results_))
    size, errors = len(results.params), np.sqrt(np.diag(expected))
    assert_allclose(results.cov_params(), expected[:size, :size], rtol=2e-3, atol=1e-7)
    assert_allclose(results.bse, errors[:size], rtol=1e-3)
    if not model.strata:
        assert_allclose(results.measure("gamma", [("a", "b")])["se"], errors[size], rtol=1e-3)
    return results, errors[-len(results.resid_response) :]


@pytest.mark.parametrize("name", MODELS)
def test_standard_errors_and_residuals(name):
    results, errors = check_against_differences(MODELS[name], sample())
    if results.df_resid and not MODELS[name].strata:
        expected = results.resid_response / np.where(errors > 1e-6, errors, np.inf)
        assert_allclose(results.resid_adjusted, expected, rtol=1e-3)


@pytest.mark.parametrize("is_on_tree", [False, True], ids=["listed", "on a tree"])
def test_standard_errors_with_gaps(is_on_tree, monkeypatch):
    if is_on_tree:
        monkeypatch.setattr(choice, "FEW_CELLS", 0)
        monkeypatch.setattr(choice, "LEAST_SAVING", 0)
    check_against_differences(SupplementedMarginsModel(CHAIN), sample(n_clusters=9, gaps=True))


def test_saturated_standard_errors_with_gaps():
    check_against_differences(SupplementedMarginsModel(), sample(n_clusters=9, size=120, gaps=True))


def test_constraints_on_margins_where_they_hold():
    """Their influence leaves out a curvature that vanishes if the data meet the model."""
    X = sample(n_clusters=6)
    X = pd.concat([X, X.assign(a=X["b"], b=X["a"], psu=X["psu"] + 6)], ignore_index=True)
    check_against_differences(MarginalHomogeneity(["a", "b"]), X)
    both = SimultaneousModel([LoglinearModel("a*b*c"), MarginalHomogeneity(["a", "b"])])
    check_against_differences(both, X)


def dense_parts(X):
    """The weighted counts of all 27 cells, their covariance, and the columns of some terms."""
    cells = (X[NAMES] @ [9, 3, 1]).astype(int)
    totals = pd.crosstab(X["psu"], cells, X["w"], aggfunc="sum").reindex(columns=range(27))
    totals = totals.fillna(0).to_numpy() * len(X) / X["w"].sum()
    counts = totals.sum(axis=0)
    deviations = totals - np.outer(totals.sum(axis=1), counts / len(X))
    codes = dict(zip(NAMES, np.indices((3, 3, 3)).reshape(3, -1), strict=True))

    def columns(*terms):
        keys = (sum(3**k * codes[name] for k, name in enumerate(term)) for term in terms)
        return linalg.orth(np.hstack([np.eye(27)[each] for each in keys]))

    return counts, covariance(deviations, np.arange(len(totals)) % 3), columns


def projection(columns, fitted):
    return columns @ np.linalg.solve(columns.T * fitted @ columns, columns.T)


@pytest.mark.parametrize("few_clusters", [0, 500])
@pytest.mark.parametrize(("n_clusters", "size"), [(30, 30), (900, 1), (300, 2)])
def test_tests_and_criteria(n_clusters, size, few_clusters, monkeypatch):
    monkeypatch.setattr(design_effects, "_FEW_CLUSTERS", few_clusters)
    X = sample(n_clusters, size)
    counts, spread, columns = dense_parts(X)
    narrow = CHAIN.fit(as_survey(X)).results_
    wide = LoglinearModel(".**2").fit(as_survey(X).margin("c", "a", "b")).results_
    fitted, chain = narrow.fittedvalues.to_numpy(), columns("ab", "bc")
    own = projection(chain, fitted)
    for against, terms in (None, ["abc"]), (wide, ["ab", "bc", "ac"]):
        delta = spread @ (projection(columns(*terms), fitted) - own)
        row, df = narrow.rao_scott(against).iloc[0], 12 if against is None else 4
        expected = [np.trace(delta) / df, np.trace(delta) ** 2 / np.trace(delta @ delta)]
        assert_allclose(row[["design_effect", "df_num"]], expected, rtol=1e-6)
    assert narrow.aic == pytest.approx(-2 * narrow.llf + 2 * np.trace(spread @ own))

    contrasts = linalg.null_space(chain.T).T
    values, slopes = contrasts @ np.log(counts), contrasts / counts
    design_based, simple = slopes @ spread @ slopes.T, slopes * counts @ slopes.T
    wald = values @ np.linalg.solve(design_based, values)
    assert narrow.gof.statistic["wald"] == pytest.approx(wald, rel=1e-6)
    effect = np.linalg.slogdet(np.linalg.solve(simple, design_based))[1]
    saturated = counts @ np.log(counts / len(X))
    assert narrow.bic == pytest.approx(wald - 2 * saturated + 14 * np.log(len(X)) + effect)


def test_independence_with_an_empty_cell_follows_rao_and_scott():
    X = sample(20, 15).query("a != 0 or b != 2").assign(c=0)
    counts, spread, _ = dense_parts(X)
    counts, spread = counts[::3], spread[::3, ::3]
    contrasts = np.kron(*[linalg.null_space(np.ones((1, 3)))] * 2)
    slopes = contrasts.T * np.divide(1, counts, out=np.zeros(9), where=counts > 0)
    delta = np.linalg.solve(slopes @ contrasts, slopes @ spread @ slopes.T)
    row = LoglinearModel().fit(as_survey(X).margin("a", "b")).results_.rao_scott().iloc[0]
    expected = [np.trace(delta) / 4, np.trace(delta) ** 2 / np.trace(delta @ delta)]
    assert_allclose(row[["design_effect", "df_num"]], expected)


@pytest.mark.parametrize(
    "options",
    [
        {"measure": "mean", "margins": ["b", "c"], "strata": "a"},
        {"measure": "tau_b", "margins": "pairs"},
        {"measure": "mean", "margins": ["b", "c"], "scores": dict.fromkeys("bc", "ridit")},
    ],
    ids=["groups", "pairs", "ridits"],
)
def test_estimates_from_available_cases(options):
    X = sample(gaps="scores" not in options)

    def estimate(table):
        return stats.estimate(table, missing="available", **options)

    expected = by_differences(X, lambda table: estimate(table)["estimate"])
    assert_allclose(estimate(as_survey(X))["se"], np.sqrt(np.diag(expected)), rtol=1e-4)


def test_a_table_too_large_to_list():
    rng = np.random.default_rng(1)
    X = sample().assign(**{f"v{k}": rng.integers(3, size=720) for k in range(30)})
    names = [*NAMES, *(f"v{k}" for k in range(30))]
    chain = LoglinearModel(list(pairwise(names)))
    large, small = chain.fit(as_survey(X)).results_, CHAIN.fit(as_survey(sample())).results_
    shared = [name for name in small.params.index if name.startswith("a")]
    assert_allclose(large.bse[shared], small.bse[shared])
    test = large.compare_lr_test(
        LoglinearModel([*chain.formula[1:], ("a",)]).fit(as_survey(X)).results_
    )
    apart = LoglinearModel("a + b*c").fit(as_survey(sample())).results_
    assert test == pytest.approx(small.compare_lr_test(apart))
    means = MarginalHomogeneity(names, measure="mean").fit(as_survey(X))
    assert "survey design with 9 df" in str(means.summary())
