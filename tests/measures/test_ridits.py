"""Ridits inside a measure are estimates: compared variables and strata share them."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from skcat import (
    ConstraintFitter,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
)
from skcat.measures import Kappa
from skcat.stats import estimate

COUNTS = np.array([[10, 30, 5], [2, 10, 30], [1, 2, 10]])
RIDITS = {"x0": "ridit", "x1": "ridit"}
# Two groups, then two answers.
GROUPS = np.array([COUNTS, [[40, 9, 6], [12, 25, 4], [7, 11, 30]]], dtype=float)
BOTH = {"a": "ridit", "b": "ridit"}


def ridits(counts):
    return (np.cumsum(counts) - counts / 2) / counts.sum()


def shares(m):
    return m / m.sum(axis=(1, 2), keepdims=True)


def pooled(m):
    return ridits(m.sum(axis=(0, 1)) + m.sum(axis=(0, 2)))


def one_way(m):
    return np.stack([shares(m).sum(axis=2), shares(m).sum(axis=1)], axis=1).reshape(-1, 3)


def means(m):
    return one_way(m) @ pooled(m)


def variances(m):
    return one_way(m) @ pooled(m) ** 2 - means(m) ** 2


def covariance_matrices(m):
    scores = np.meshgrid(ridits(m.sum(axis=(0, 2))), ridits(m.sum(axis=(0, 1))), indexing="ij")
    return np.array([np.cov(np.reshape(scores, (2, 9)), aweights=t.ravel(), ddof=0) for t in m])


def correlations(m):
    c = covariance_matrices(m)
    return c[:, 0, 1] / np.sqrt(c[:, 0, 0] * c[:, 1, 1])


def alphas(m):
    c = covariance_matrices(m)
    return 4 * c[:, 0, 1] / c.sum(axis=(1, 2))


def kappas(m):
    distance = np.abs(np.subtract.outer(pooled(m), pooled(m)))
    return np.array(
        [1 - (p * distance).sum() / (p.sum(1) @ distance @ p.sum(0)) for p in shares(m)]
    )


CASES = [
    ("mean", ["a", "b"], means),
    ("variance", ["a", "b"], variances),
    ("correlation", [("a", "b")], correlations),
    ("cronbach_alpha", [("a", "b")], alphas),
    (Kappa("linear"), [("a", "b")], kappas),
]


def delta_covariance(function, m, poisson=False):
    steps = 1e-4 * np.eye(m.size).reshape(-1, *m.shape)
    slopes = np.array([function(m + step) - function(m - step) for step in steps]) / 2e-4
    covariance = np.diag(m.ravel())
    for stratum in np.eye(len(m)) if not poisson else ():
        own = (stratum[:, None, None] * m).ravel()
        covariance = covariance - np.outer(own, own) / own.sum()
    return slopes.T @ covariance @ slopes


def table(m=GROUPS):
    return Table(m, ["g", "a", "b"])


def test_spearmans_correlation_and_its_standard_error():
    counts = np.array([[50, 5, 0], [5, 50, 40], [0, 40, 50]])
    records = Table(counts).to_records().astype(int)
    got = estimate(Table(counts), "correlation", scores=RIDITS)
    assert got.estimate.item() == approx(stats.spearmanr(records["x0"], records["x1"]).statistic)
    assert got.se.item() ** 2 == approx(delta_covariance(correlations, counts[None] + 1e-3), 1e-3)


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
@pytest.mark.parametrize(("measure", "margins", "by_hand"), CASES)
def test_standard_errors_are_those_of_finite_differences(measure, margins, by_hand, sampling):
    model = ConstraintFitter(strata="g", scores=BOTH, sampling=sampling).fit(table())
    frame = model.results_.measure(measure, margins)
    expected = delta_covariance(by_hand, GROUPS, sampling == "poisson")
    assert frame.fitted.to_numpy() == approx(by_hand(GROUPS))
    assert frame.se.to_numpy() == approx(np.sqrt(expected.diagonal()), rel=1e-6)


def least_deviance(counts, constraint):
    def table_of(logs):
        return shares(np.exp(logs).reshape(counts.shape)) * counts.sum(axis=(1, 2), keepdims=True)

    return optimize.minimize(
        lambda logs: 2 * (counts * np.log(counts / table_of(logs))).sum(),
        np.log(counts).ravel(),
        constraints={"type": "eq", "fun": lambda logs: constraint(table_of(logs))},
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 300},
    ).fun


@pytest.mark.parametrize(("measure", "margins", "by_hand"), CASES)
def test_constraints_hold_on_the_fitted_ridits(measure, margins, by_hand):
    def between_groups(m):
        return np.subtract(*by_hand(m).reshape(2, -1))

    model = MarginalModel(margins, measure=measure, formula="margin", strata="g", scores=BOTH)
    results = pickle.loads(pickle.dumps(model.fit(table()))).results_
    assert results.deviance == approx(least_deviance(GROUPS, between_groups), rel=1e-5)
    assert results.df_resid == len(margins)
    contrast = between_groups(GROUPS)
    wald = contrast @ np.linalg.solve(delta_covariance(between_groups, GROUPS), contrast)
    by_wls = model.set_params(method="wls").fit(table()).results_
    assert by_wls.gof.loc["wald", "statistic"] == approx(wald, rel=1e-6)


def test_equal_means_on_pooled_ridits_is_mann_whitneys_hypothesis():
    def dominance(m):
        return m[0].sum(axis=1) @ ridits(m[0].sum(axis=0)) / m.sum() - 0.5

    results = MarginalHomogeneity(measure="mean", scores=RIDITS).fit(Table(COUNTS)).results_
    assert results.deviance == approx(least_deviance(COUNTS[None] * 1.0, dominance))
    assert results.deviance > 40


def test_what_ridits_make_true_is_no_constraint():
    model = MarginalModel(["a"], measure="mean", formula="0", offset=0.5, scores=BOTH)
    assert model.fit(table()).results_.df_resid == 0
    assert model.set_params(strata="g").fit(table()).results_.df_resid == 1


def test_parameters_under_a_link():
    model = MarginalModel(measure="mean", link="logit", formula="0 + margin:g", strata="g")
    results = model.set_params(scores=BOTH).fit(table()).results_
    expected = delta_covariance(lambda m: np.log(means(m) / (1 - means(m))), GROUPS)
    assert results.cov_params().to_numpy() == approx(expected, rel=1e-5)


def test_beside_fixed_scores_and_other_parts():
    def by_hand(m):
        return np.array([np.subtract(*(one_way(m)[::2] @ ridits(m.sum(axis=(0, 2)))))])

    ranked = MarginalModel(["a"], measure="mean", formula="1")
    free = [MarginalModel(["a", "b"], measure="mean", formula="g*margin"), LoglinearModel("g*a*b")]
    model = SimultaneousModel([ranked, *free], strata="g", scores={"a": "ridit"}).fit(table())
    assert model.results_.deviance == approx(least_deviance(GROUPS, by_hand), rel=1e-5)
    assert model.results_.df_resid == 1


def test_with_gaps_ridits_come_from_the_fit():
    counts = np.array([[200.0, 60, 20], [60, 200, 60], [20, 60, 200]])
    lost = np.array([0.9, 0.5, 0])
    thinned = Table(counts * (1 - lost)[:, None], ["a", "b"])
    thinned = thinned.supplement("a", counts.sum(axis=1) * lost)
    results = SupplementedMarginsModel(scores=BOTH).fit(thinned).results_
    assert results.measure("mean", ["b"]).fitted.item() == approx(0.5)
    truth = correlations(counts[None]).item()
    assert results.measure("correlation").observed.item() == approx(truth)
    stated = MarginalModel(measure="correlation", formula="0", offset=truth, scores=BOTH)
    assert SupplementedMarginsModel(stated).fit(thinned).results_.deviance == approx(0, abs=1e-7)


def test_in_a_formula_ridits_are_fixed_scores():
    fixed = {"x0": ridits(COUNTS.sum(axis=1)), "x1": ridits(COUNTS.sum(axis=0))}
    formula = "x0 + x1 + linear(x0):linear(x1)"
    ranked, by_hand = (
        LoglinearModel(formula, scores=s).fit(Table(COUNTS)) for s in (RIDITS, fixed)
    )
    assert ranked.results_.bse.tolist() == approx(by_hand.results_.bse.tolist())
