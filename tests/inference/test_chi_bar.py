"""Chi-bar-square weights against cones whose weights are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skcat._ordered.chi_bar import chi_bar_weights


def simple_order(k):
    """For k + 1 equally precise means, the weights are Stirling numbers of the first kind."""
    differences = np.diff(np.eye(k + 1), axis=0)
    weights = np.poly(-np.arange(1, k + 1))[::-1]
    return differences @ differences.T, weights / weights.sum()


@pytest.mark.parametrize(("k", "error"), [(1, 1e-12), (3, 1e-12), (4, 1e-8), (8, 1e-8), (11, 1e-8)])
def test_a_simple_order_and_its_polar_cone(k, error):
    covariance, weights = simple_order(k)
    assert_allclose(chi_bar_weights(covariance), weights, atol=error)
    assert_allclose(chi_bar_weights(np.linalg.inv(covariance)), weights[::-1], atol=error)


def test_independent_contrasts_are_binomial():
    assert_allclose(
        chi_bar_weights(np.diag(np.arange(1.0, 41))), stats.binom.pmf(range(41), 40, 0.5)
    )


def test_independent_groups_convolve():
    (first, one), (second, other) = simple_order(2), simple_order(3)
    assert_allclose(chi_bar_weights(linalg.block_diag(first, 7 * second)), np.convolve(one, other))


def test_inequalities_that_follow_from_the_others_change_nothing():
    steps = np.diff(np.eye(4), axis=0)
    rows = np.vstack([steps, steps.sum(axis=0), steps[0]])
    assert_allclose(chi_bar_weights(rows @ rows.T), [*simple_order(3)[1], 0, 0], atol=3e-3)
