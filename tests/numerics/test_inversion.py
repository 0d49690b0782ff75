"""The search for confidence limits, on statistics with closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.stats.proportion import proportion_confint

from skcat._numerics.inversion import Estimand, confidence_limits, signed_roots

Z = special.ndtri(0.975)


class OneStatistic:
    def __init__(self, statistic, *estimands):
        self.statistic, self.estimands, self.n_tests = statistic, estimands, 0

    def statistics(self, which, values):
        self.n_tests += len(which)
        return np.array([self.statistic(*pair) for pair in zip(which, values, strict=True)], float)


def shares(n, **options):
    """Pearson's test for each count out of n."""
    estimands = [
        Estimand(x / n, math.sqrt(x * (n - x) / n**3), math.sqrt((x + 1) * (n - x + 1) / n**3))
        for x in range(n + 1)
    ]
    return OneStatistic(
        lambda x, p: (x - n * p) ** 2 / (n * p * (1 - p)) if 0 < p < 1 else math.inf,
        *(each._replace(**options) for each in estimands),
    )


@pytest.mark.parametrize("n", [3, 20, 200])
@pytest.mark.parametrize("known_range", [(0, 1), (-math.inf, math.inf)])
def test_pearsons_statistic_gives_wilsons_interval(n, known_range):
    wilson = proportion_confint(np.arange(n + 1), n, method="wilson")
    limits = confidence_limits(shares(n, range=known_range), Z)
    assert_allclose(limits.T, wilson, rtol=2e-6, atol=1e-12)


def test_a_limit_takes_at_most_four_tests_on_average():
    tests = shares(30, range=(0, 1))
    confidence_limits(tests, Z)
    assert tests.n_tests <= 4 * 2 * 31


def test_a_design_effect_acts_as_a_smaller_sample():
    limits = confidence_limits(shares(40, range=(0, 1), design_effect=2.0), Z)
    assert_allclose(limits[10], proportion_confint(5, 20, method="wilson"), rtol=2e-6)


@pytest.mark.parametrize("estimate", [-math.inf, math.nan])
def test_a_diverging_estimate_has_one_finite_limit(estimate):
    def deviance(_, logit):
        return 2 * 50 * np.logaddexp(0, logit)

    tests = OneStatistic(deviance, Estimand(estimate, math.nan, 1.0))
    limits = confidence_limits(tests, Z)
    upper = optimize.brentq(lambda logit: deviance(0, logit) - Z**2, -20, 0)
    assert_allclose(limits, [[-math.inf, upper]], rtol=1e-6)
    assert_allclose(signed_roots(tests, limits), -math.sqrt(deviance(0, 0)))


def test_a_limit_is_the_edge_of_what_the_model_allows_or_else_nan():
    def statistic(_, value):
        return math.inf if value > 0.7 else math.nan if value < -0.5 else value**2

    limits = confidence_limits(OneStatistic(statistic, Estimand(0.0, 1.0, 1.0)), Z)
    assert_allclose(limits, [[math.nan, 0.7]], atol=1e-5)


def test_a_scale_that_is_far_too_short_does_not_make_a_limit_infinite():
    tests = OneStatistic(lambda _, value: abs(value), Estimand(0.0, 0.0, 1e-9))
    assert_allclose(confidence_limits(tests, Z), [[-(Z**2), Z**2]], rtol=1e-6)
