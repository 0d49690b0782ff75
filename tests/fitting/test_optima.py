"""Saddle points and local maxima, in the examples of Bergsma (1997, section 5.2.3)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    Table,
)
from skcat.measures import Linear
from tests.fitting.oracles import loss

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

AGREEMENT = MarginalModel([("x0", "x1")], measure=Linear([[1, -1, -1, 1]]), formula="0")
# Each model is the union of two, which average the counts over these permutations.
UNIONS = {
    "variances": (MarginalHomogeneity(measure="variance"), [[0, 2, 1, 3], [3, 1, 2, 0]]),
    "agreement": (SimultaneousModel([LoglinearModel(), AGREEMENT]), [[1, 0, 3, 2], [2, 3, 0, 1]]),
}
TABLES = [
    [30, 20, 10, 15],
    [20, 10, 5, 10],
    [20, 20, 5, 5],
    [20, 5, 20, 5],
    [9, 2, 2, 30],
    [8, 1, 1, 8],
    [1, 8, 8, 1],
    [12, 3, 3, 5],
]


def fit_union(name, counts, **options):
    model, orders = UNIONS[name]
    counts = np.array(counts, dtype=float)
    maxima = sorted(loss("ml", counts, (counts + counts[order]) / 2) for order in orders)
    model = SimultaneousModel([model], **options)
    return model.fit(Table(counts.reshape(2, 2))).results_, np.array(maxima)


@pytest.mark.parametrize("name", UNIONS)
@pytest.mark.parametrize("counts", TABLES)
def test_a_converged_fit_is_a_maximum(name, counts):
    results, maxima = fit_union(name, counts)
    assert results.converged
    assert np.abs(results.deviance - maxima).min() < 1e-5


@pytest.mark.parametrize("name", UNIONS)
def test_several_starts_find_both_maxima(name):
    results, maxima = fit_union(name, [30, 20, 10, 15], n_init=12, random_state=0)
    assert_allclose(results.deviance, maxima[0], rtol=1e-6)
    assert_allclose(results.local_optima, maxima, rtol=1e-6)


def test_a_symmetric_start_does_not_stall_between_maxima():
    offset = np.log([4, 4, 1 / 4])
    pairs = [(0, 1), (0, 2), (1, 2)]
    model = MarginalModel(pairs, measure="local_log_odds_ratios", formula="0", offset=offset)
    assert_allclose(model.fit(Table(np.ones((2, 2, 2)))).results_.deviance, 5.7066, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        MarginalHomogeneity(max_iter=1),
        MarginalHomogeneity(measure="variance", method="mdi", max_iter=1),
        LoglinearModel(".**2", solver="ipf", max_iter=1),
        LoglinearModel(".**2", solver="newton", max_iter=1),
        SimultaneousModel([LoglinearModel(".**2"), MarginalHomogeneity()], max_iter=1),
    ],
)
def test_one_iteration_warns(model):
    with pytest.warns(ConvergenceWarning):
        model.fit(Table(np.random.default_rng(0).integers(1, 60, (3, 3, 3))))
    assert not model.converged_
    assert not model.results_.converged
