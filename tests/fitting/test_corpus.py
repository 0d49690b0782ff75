"""A sample of the sparse corpus; tests/benchmarks/convergence.py runs the whole."""

import numpy as np
import pytest

from tests.corpus import TOLERANCE, optimality_error, run_case

# In these, margins empty in the data fill up or empty again as equations are dropped.
HARD = [473, 1961, 2609, 3917]


@pytest.mark.parametrize("seed", [*range(60), *HARD])
def test_fit_is_optimal_or_the_hypothesis_undefined(seed):
    assert run_case(seed)[0] in ("optimal", "undefined")


@pytest.mark.parametrize("seed", range(6))
def test_the_check_rejects_tables_that_are_not_the_estimate(seed):
    _, case, _ = run_case(seed)
    counts = case.counts.ravel().astype(float)
    assert optimality_error(case, counts) > TOLERANCE
    assert optimality_error(case, np.full(len(counts), counts.mean())) > TOLERANCE
