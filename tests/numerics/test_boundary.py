"""The search for cells fitted at zero, on tables where no sufficient margin gives them away."""

import numpy as np
import pytest
from pytest import approx

from skcat import LoglinearModel
from skcat._numerics.boundary import receding_rows, receding_rows_by_centring
from skcat.exceptions import BoundaryWarning


@pytest.mark.parametrize("seed", range(20))
def test_centring_agrees_with_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    held = rng.integers(-2, 3, (rng.integers(1, 4), 6))
    rows = np.vstack([held, -held.sum(axis=0), rng.integers(-2, 3, (rng.integers(3, 12), 6))])
    rows = rows[rows.any(axis=1)] / 2
    assert receding_rows_by_centring(rows).tolist() == receding_rows(rows).tolist()


def test_all_three_way_terms_on_a_large_sparse_table():
    rng = np.random.default_rng(0)
    scores = np.sqrt(0.6) * rng.normal(size=(500, 1)) + np.sqrt(0.4) * rng.normal(size=(500, 6))
    records = np.searchsorted([-0.6745, 0.0, 0.6745], scores)
    with pytest.warns(BoundaryWarning):
        newton, ipf = (
            LoglinearModel(".**3", solver=solver, tol=1e-5).fit(records).results_
            for solver in ("newton", "ipf")
        )
    # Proportional fitting converges only if every cell that must vanish has been found.
    assert newton.converged and ipf.converged
    assert newton.deviance == approx(ipf.deviance, abs=1e-4)
