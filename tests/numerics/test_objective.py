"""Penalties and profiles of a Poisson likelihood, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat._numerics import sqp
from skcat._numerics.objective import (
    ConstraintExpansion,
    Expansion,
    LinearFunction,
    Penalised,
    Profiled,
)
from skcat._numerics.settings import Settings

COUNTS = np.array([3.0, 9.0, 28.0])


class PoissonMeans:
    """Independent counts, with the logs of their means as parameters."""

    total = COUNTS.sum()

    def evaluate(self, params):
        return np.exp(params).sum() - COUNTS @ params, np.zeros(0)

    def expand(self, params):
        root = np.diag(np.exp(-params / 2))
        return Expansion(
            loss=self.evaluate(params)[0],
            root=root,
            score=root @ (COUNTS - np.exp(params)),
            hessian=lambda multipliers: np.eye(3),
            log_change=lambda step: root @ step,
            constraints=ConstraintExpansion.none(3),
        )


class SumOfMeans:
    def value(self, params):
        return np.exp(params).sum()

    def gradient(self, params):
        return np.exp(params)

    def hessian(self, params):
        return np.diag(np.exp(params))


JEFFREYS = LinearFunction(np.full(3, -0.5))


@pytest.mark.parametrize(
    ("penalty", "means"), [(JEFFREYS, COUNTS + 0.5), (SumOfMeans(), COUNTS / 2)]
)
def test_a_penalty_gives_the_mode_of_the_posterior(penalty, means):
    result = sqp.minimise(Penalised(PoissonMeans(), penalty), np.zeros(3), Settings())
    assert_allclose(np.exp(result.params), means, rtol=1e-7)


def test_the_multiplier_of_a_profile_is_the_slope_of_its_loss():
    result = sqp.minimise(Profiled(PoissonMeans(), SumOfMeans(), 50.0), np.zeros(3), Settings())
    assert_allclose(np.exp(result.params), COUNTS * 50 / 40, rtol=1e-7)
    assert_allclose(result.stationary.multipliers, [1 - 40 / 50], rtol=1e-6)


def test_a_penalised_likelihood_can_be_profiled():
    log_ratio = LinearFunction(np.array([1.0, -1.0, 0.0]))
    objective = Profiled(Penalised(PoissonMeans(), JEFFREYS), log_ratio, 0.0)
    result = sqp.minimise(objective, np.zeros(3), Settings())
    assert_allclose(np.exp(result.params), [6.5, 6.5, 28.5], rtol=1e-7)
