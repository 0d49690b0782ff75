"""The fit is the optimum, on sparse tables too. tests/benchmarks/order_optima.py tries more."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import isotonic_regression

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    OrderRestrictedModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
)
from skcat._fitting import choice
from tests.benchmarks.speed.workloads import panel
from tests.families.orders.oracle import KINDS, run_case

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_a_general_optimiser_reaches_the_same_deviance(seed):
    _, model, excess = run_case(seed)
    assert model.converged_
    assert abs(excess) < 1e-3


@pytest.mark.parametrize("measure", ["mean", "logits", lambda p: p[1] ** 2])
@pytest.mark.parametrize("seed", range(6))
def test_ordered_proportions_pool_adjacent_violators(measure, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 7, 8)
    hits = rng.binomial(sizes, np.linspace(0.1, 0.9, 8))
    model = OrderRestrictedModel(measure=measure, across="x0", strata="x0")
    results = model.fit(Table(np.column_stack([sizes - hits, hits]))).results_
    assert results.converged
    pooled = isotonic_regression(hits / sizes, sample_weight=sizes)
    assert_allclose(results.probabilities[1::2], pooled, atol=1e-4 if callable(measure) else 1e-7)


def test_with_gaps_the_fit_is_that_of_the_active_equations():
    records = panel(300, 3, 3).astype(float)
    records = records.mask(np.random.default_rng(0).random(records.shape) < 0.2)
    margins = ["v0", "v2", "v1"]
    results = SupplementedMarginsModel(OrderRestrictedModel(margins)).fit(records).results_
    assert results.active.tolist() == [False, True]
    tied = SupplementedMarginsModel(MarginalHomogeneity(margins[1:], measure="mean"))
    assert_allclose(results.fittedvalues, tied.fit(records).results_.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("missing", [0.0, 0.15])
def test_the_tree_and_the_list_agree(missing, monkeypatch):
    records = panel(400, 4, 3).astype(float)
    records = records.mask(np.random.default_rng(0).random(records.shape) < missing)
    order = OrderRestrictedModel(
        ["v0", "v2", "v1", "v3"], measure="cumulative_logits", order="decreasing"
    )
    model = SupplementedMarginsModel(
        SimultaneousModel([LoglinearModel("v0*v1 + v1*v2 + v2*v3"), order])
    )
    listed = model.fit(records).results_
    expected = listed.params, listed.order_test.pvalue
    monkeypatch.setattr(choice, "FEW_CELLS", 0)
    monkeypatch.setattr(choice, "LEAST_SAVING", 0)
    on_tree = model.fit(records).results_
    assert on_tree._fit.likelihood.is_on_tree and not listed._fit.likelihood.is_on_tree
    assert 0 < on_tree.active.sum() < 6
    assert_allclose(on_tree.params, expected[0], atol=1e-6)
    assert_allclose(on_tree.order_test.pvalue, expected[1], rtol=1e-4)
