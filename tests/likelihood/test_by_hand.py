"""Closed forms, least squares by pattern, tests and residuals, each worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from skcat import LoglinearModel, MarginalHomogeneity, MarginalModel, SymmetryFamily
from tests.likelihood.families import FAMILIES, kappa
from tests.likelihood.oracle import Oracle, Sample, jacobian


def test_monotone_patterns_factor_into_conditional_distributions():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [3, 2, 4], (900, 3))
    codes[rng.random(900) < 0.1 + 0.2 * codes[:, 0], 1:] = -1
    codes[rng.random(900) < 0.2 + 0.3 * codes[:, 1], 2] = -1
    estimate, relative_variance = np.ones((3, 2, 4)), 0.0
    for depth in (1, 2, 3):
        counts = np.zeros(estimate.shape[:depth])
        np.add.at(counts, tuple(codes[codes[:, depth - 1] >= 0, :depth].T), 1)
        padding = (..., *[None] * (3 - depth))
        conditional = counts / counts.sum(axis=-1, keepdims=True)
        estimate *= conditional[padding]
        relative_variance = relative_variance + ((1 - conditional) / counts)[padding]
    sample = Sample(codes, estimate.shape)
    for model in (None, LoglinearModel("a*b*c")):
        results = sample.fit(model).results_
        assert_allclose(results.probabilities, estimate.ravel(), rtol=1e-6)
        errors = estimate * np.sqrt(relative_variance)
        assert_allclose(results.probabilities_se, errors.ravel(), rtol=1e-6)


def regress(populations):
    """Generalised least squares on independent (values, covariance, design) triples."""
    values, covariances, designs = zip(*populations, strict=True)
    values, design = np.concatenate(values), np.vstack(designs)
    weights = np.linalg.inv(linalg.block_diag(*covariances))
    covariance = np.linalg.inv(design.T @ weights @ design)
    params = covariance @ design.T @ weights @ values
    residuals = values - design @ params
    return params, covariance, residuals @ weights @ residuals


def observe(function, counts):
    p = counts / counts.sum()
    slopes = jacobian(function, p)
    return function(p), slopes @ (np.diag(p) - np.outer(p, p)) @ slopes.T / counts.sum()


@pytest.mark.parametrize(
    ("model", "measure", "design"),
    [
        (MarginalHomogeneity(), lambda p: p[:2], np.tile(np.eye(2), (2, 1))),
        (MarginalModel(measure="mean", formula="1"), lambda p: p[1:2] + 2 * p[2:], np.ones((2, 1))),
        (
            FAMILIES["cumulative logits"].model,
            lambda p: np.log(p.cumsum() / (2 * (np.arange(3) == 2) + 1 - p.cumsum()))[:2],
            FAMILIES["cumulative logits"].design,
        ),
    ],
)
def test_wls_takes_each_pattern_as_a_population(model, measure, design):
    sample = FAMILIES["homogeneity"].draw(seed=2)
    only_b, only_a, complete = (counts for _, _, counts in sample.patterns())

    def of_both(p):
        return np.concatenate([measure(p.reshape(3, 3).sum(axis=axis)) for axis in (1, 0)])

    observed = [observe(measure, only_a), observe(measure, only_b), observe(of_both, complete)]

    def under(matrix):
        designs = [*np.split(matrix, 2), matrix]
        return regress([(*each, rows) for each, rows in zip(observed, designs, strict=True)])

    params, covariance, misfit = under(design)
    results = sample.fit(model, method="wls").results_
    assert_allclose(results.params[: len(params)], params, atol=1e-8)
    assert_allclose(results.bse[: len(params)], np.sqrt(np.diag(covariance)))
    disagreement = under(np.eye(len(design)))[2]
    assert results.gof.statistic["wald"] == pytest.approx(misfit - disagreement)


def test_wls_of_the_cells():
    sample = FAMILIES["saturated"].draw(seed=2)
    params, covariance, _ = regress(
        (values - sums[:-1, -1], spread, sums[:-1, :-1] - sums[:-1, -1:])
        for _, sums, counts in sample.patterns()
        for values, spread in [observe(lambda p: p[:-1], counts)]
    )
    results = sample.fit(method="wls").results_
    assert_allclose(results.params[:-1], params)
    assert_allclose(results.cov_params().iloc[:-1, :-1], covariance, atol=1e-12)


@pytest.mark.parametrize("name", ["no three-way term", "homogeneity, strata", "homogeneity, zeros"])
def test_mcar_test(name):
    sample = FAMILIES[name].draw(seed=3)
    cells, statistic, df = sample.em(100), 0.0, len(sample.strata) - len(sample.cells)
    for stratum, sums, counts in sample.patterns():
        expected = sums @ cells * counts.sum() / sample.totals[stratum]
        statistic += 2 * special.xlogy(counts, counts / expected).sum()
        df += len(counts) - 1
    test = sample.fit(FAMILIES[name].model).results_.mcar_test
    assert test == pytest.approx((statistic, stats.chi2.sf(statistic, df), df))


def test_residuals_and_measures_allow_for_the_missing_information():
    family = FAMILIES["homogeneity"]
    sample = family.draw(seed=4)
    results = sample.fit(family.model, information="expected").results_
    cells, saturated = results.fittedvalues.to_numpy(), sample.em(100)
    oracle, information = family.oracle(sample), sample.expected_information(cells)
    narrow = oracle.covariance(cells, information)
    wide = Oracle(sample, np.ravel, np.eye(9)).covariance(cells, information)
    assert_allclose(results.resid_response, saturated - cells, atol=1e-5)
    adjusted = (saturated - cells) / np.sqrt(np.diag(wide - narrow))
    assert_allclose(results.resid_adjusted, adjusted, rtol=1e-4)

    def measure(m):
        return np.array([kappa(sample.table(m))])

    error, spread = (np.sqrt(oracle.delta(measure, cells, c)[0]) for c in (narrow, wide - narrow))
    row = [
        measure(saturated),
        measure(cells),
        error,
        (measure(saturated) - measure(cells)) / spread,
    ]
    assert_allclose(results.measure("kappa").iloc[0], np.ravel(row), rtol=1e-4)


def test_with_one_degree_of_freedom_adjusted_residuals_square_to_pearson():
    sample = FAMILIES["no three-way term"].draw(seed=5, size=20_000, spread=0.02)
    results = sample.fit(LoglinearModel(".**2")).results_
    assert_allclose(results.resid_adjusted**2, results.pearson_chi2, rtol=0.01)


def test_likelihoods_and_scores_are_of_what_was_observed():
    sample = FAMILIES["symmetry"].draw(seed=6)
    wide, narrow = (
        sample.fit(SymmetryFamily(kind), smoothing=0.0) for kind in ("quasi_symmetry", "symmetry")
    )
    for model in (wide, narrow):
        logs = np.log(sample.incidence @ model.results_.probabilities.to_numpy())
        assert model.results_.llf == pytest.approx(sample.counts @ logs)
        assert_allclose(model.score_samples(sample.frame), logs)
        score = model.score(sample.frame, sample_weight=sample.counts)
        assert score == pytest.approx(np.average(logs, weights=sample.counts))
    gain = 2 * (wide.results_.llf - narrow.results_.llf)
    test = wide.results_.compare_lr_test(narrow.results_)
    assert test == pytest.approx((gain, stats.chi2.sf(gain, 3), 3))
