"""The search for limits, on a statistic whose accepted values may be no interval."""

import numpy as np
from numpy.testing import assert_allclose

from skcat._numerics.inversion import Estimand, confidence_limits


class Reciprocal:
    """Tests of 1/δ for a normal estimate of δ with variance 1. Fits fail very near the pole."""

    def __init__(self, difference):
        self.difference = difference
        self.estimands = [Estimand(1 / difference, difference**-2, difference**-2)]

    def statistics(self, which, values):
        return np.where(abs(values) > 100, np.inf, (self.difference - 1 / values) ** 2)


def test_a_pole_outside_the_interval_does_no_harm():
    assert_allclose(confidence_limits(Reciprocal(3.0), 1.96), [[1 / 4.96, 1 / 1.04]], rtol=1e-5)


def test_a_pole_inside_the_interval_leaves_no_limits():
    assert np.isnan(confidence_limits(Reciprocal(0.7), 1.96)).all()
