"""The general optimisers on problems that have nothing to do with tables."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skcat._numerics import sqp
from skcat._numerics.inequalities import eliminate
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.settings import Settings


class NearestOnBall:
    """The point nearest to `target` with unit length or less, and a first coordinate of 0.3."""

    total = 1.0

    def __init__(self, target, one_sided):
        self.target, self.one_sided = np.array(target, dtype=float), np.array([one_sided, False])

    def evaluate(self, x):
        return ((x - self.target) ** 2).sum() / 2, np.array([1 - x @ x, x[0] - 0.3])

    def expand(self, x):
        identity = np.eye(len(x))
        loss, violation = self.evaluate(x)
        jacobian = np.array([-2 * x, identity[0]])
        return Expansion(
            loss=loss,
            root=identity,
            score=self.target - x,
            hessian=lambda multipliers: (1 + 2 * multipliers[0]) * identity,
            log_change=lambda step: step,
            constraints=ConstraintExpansion(violation, np.ones(2), jacobian, self.one_sided),
        )


@pytest.mark.parametrize(("scale", "one_sided"), list(product([0.1, 3.0], [False, True])))
def test_sqp_projects_on_a_sphere_or_a_ball(scale, one_sided):
    target = scale * np.array([1.0, 3.0, -4.0])
    result = sqp.minimise(NearestOnBall(target, one_sided), np.array([0.9, 0.1, 0.2]), Settings())
    radius = min(np.sqrt(0.91), 5 * scale) if one_sided else np.sqrt(0.91)
    assert result.converged
    assert_allclose(result.params, [0.3, 0.6 * radius, -0.8 * radius], atol=1e-7)


def test_sqp_leaves_the_farthest_point_of_the_sphere():
    radius = np.sqrt(0.91)
    result = sqp.minimise(NearestOnBall([0, 2, 0], False), np.array([0.3, -radius, 0]), Settings())
    assert_allclose(result.params, [0.3, radius, 0], atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_elimination_keeps_just_the_values_that_some_free_unknowns_can_mend(seed):
    rng = np.random.default_rng(seed)
    free = rng.integers(-1, 2, (7, 2)).astype(float)
    mixing = eliminate(free, lambda n_rows: None)
    for values in rng.normal(0.5, 1, (12, 7)):
        program = optimize.linprog(np.zeros(2), -free, values, bounds=(None, None))
        assert (mixing @ values >= 0).all() == program.success
