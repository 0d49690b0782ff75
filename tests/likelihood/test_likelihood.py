"""Every family against a general optimiser, a numerical Hessian and dense formulas."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcat import SupplementedMarginsModel, Table
from tests.likelihood.families import FAMILIES, family_of

POISSON = ["saturated", "loglinear, strata", "homogeneity, zeros", "relational", "simultaneous"]
every_case = pytest.mark.parametrize(
    ("name", "sampling"),
    [*((name, "multinomial") for name in FAMILIES), *((name, "poisson") for name in POISSON)],
)


@cache
def case(name, sampling):
    family = family_of(name, sampling)
    sample = family.draw(seed=0)
    return family, sample, family.oracle(sample, sampling), sample.em(100)


def assert_params(results, shared, params, covariance):
    assert_allclose(results.params.to_numpy()[shared], params[shared], atol=1e-6)
    found = results.cov_params().to_numpy()[shared, shared]
    assert_allclose(found, covariance[shared, shared], rtol=1e-4, atol=1e-9)


@every_case
@pytest.mark.parametrize("information", ["observed", "expected"])
def test_maximum_likelihood(name, sampling, information):
    family, sample, oracle, saturated = case(name, sampling)
    results = sample.fit(family.model, sampling=sampling, information=information).results_
    cells = results.fittedvalues.to_numpy()
    if information == "observed":
        assert_allclose(cells, oracle.maximise(saturated), rtol=1e-4)
        deviance = 2 * (sample.kernel(saturated) - sample.kernel(cells))
        assert results.deviance == pytest.approx(deviance, abs=1e-6)
        assert results.df_resid == results.df_nominal == len(oracle.contrasts)
        assert_allclose(results.completed, sample.completed(cells))
    precision = oracle.hessian if information == "observed" else sample.expected_information
    covariance = oracle.covariance(cells, precision(cells))
    spread = oracle.delta(oracle.params, cells, covariance)
    assert_params(results, family.shared, oracle.params(cells), spread)
    spread = oracle.delta(lambda m: m / (sample.strata @ m @ sample.strata), cells, covariance)
    assert_allclose(results.probabilities_se, np.sqrt(np.diag(spread)), rtol=1e-4)


@every_case
def test_two_stage(name, sampling):
    family, sample, oracle, saturated = case(name, sampling)
    kind = "expected" if sampling == "poisson" or sample.stratified else "observed"
    model = sample.fit(family.model, sampling=sampling, method="two_stage", information=kind)
    information = getattr(sample, f"{kind}_information")(saturated)
    params, covariance, wald = oracle.least_squares(saturated, information)
    assert_params(model.results_, family.shared, params, covariance)
    assert model.results_.gof.statistic["wald"] == pytest.approx(wald, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "saturated"])
@pytest.mark.parametrize("method", ["ml", "wls", "gee", "mdi", "two_stage"])
def test_without_gaps_the_wrapper_is_its_model(name, method):
    family = FAMILIES[name]
    sample = family.draw(seed=1, missing=0.0)
    table = Table(sample.table(sample.counts), sample.names, structural_zeros=~family.allowed)
    model = clone(family.model).set_params(strata=sample.options()["strata"])
    wrapped = SupplementedMarginsModel(model, method=method).fit(table).results_
    alone = model.set_params(method="wls" if method == "two_stage" else method).fit(table).results_
    assert wrapped.df_resid == alone.df_resid
    for member in ("params", "bse", "deviance"):
        assert_allclose(getattr(wrapped, member), getattr(alone, member), rtol=1e-6, atol=1e-7)
