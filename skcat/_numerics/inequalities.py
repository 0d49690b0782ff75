"""Inequalities h ≥ 0 among the constraints of a Newton step.

An inequality is *held* as an equation while its multiplier is positive, and is otherwise left out.
Each step chooses afresh which to hold, so that it meets all of them to first order.
`one_sided` marks the rows of h that are inequalities.
"""

from collections.abc import Callable

import numpy as np

from skcat._numerics.linear_algebra import split_space
from skcat._numerics.quadratic_step import REDUNDANT, NewtonStep, Subproblem, Violation
from skcat._typing import Array

# A scaled inequality or multiplier that is negative by no more than this is so by rounding.
_ROUNDING = 1e-10
# Non-negative least squares needs about one iteration for each row that it holds.
_ITERATIONS_PER_ROW = 30


def unmet(values: Array, one_sided: Array) -> Array:
    """h, with zero for each inequality that is met."""
    return np.where(one_sided, np.minimum(values, 0.0), values) if one_sided.any() else values


def complementarity_violation(values: Array, multipliers: Array, one_sided: Array) -> Array:
    """The part of h that must be zero at an optimum: what is unmet, and the slack of the held."""
    return unmet(values, one_sided & (multipliers <= 0))


def moved_multipliers(multipliers: Array, change: Array, length: float, one_sided: Array) -> Array:
    """Part of the way to the new multipliers; but an inequality is let go at once."""
    return np.where(one_sided & (multipliers + change <= 0), 0.0, multipliers + length * change)


def nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    from scipy.optimize import nnls

    return nnls(matrix, target, maxiter=_ITERATIONS_PER_ROW * matrix.shape[1])[0]


class ActiveSetSubproblem:
    """A `Subproblem` of one batch, in which only the `held` rows are imposed."""

    def __init__(
        self, curvature: Array, jacobian: Array, damping: float, miss: Violation, held: Array
    ) -> None:
        self._jacobian, self._held = jacobian, held
        own = Violation(miss.violation[:, held], miss.relative)
        self._inner = Subproblem(curvature, jacobian[:, held], np.zeros((1, 0, 0)), damping, own)
        self.escape = self._inner.escape

    def solve(self, gradient: Array, violation: Array, multipliers: Array) -> NewtonStep:
        """As `Subproblem.solve`. The multipliers of the other rows change to zero."""
        held, change = self._held, -multipliers
        gradient = gradient + change[:, ~held] @ self._jacobian[0, ~held]
        step, change[:, held] = self._inner.solve(
            gradient, violation[:, held], multipliers[:, held]
        )
        return NewtonStep(step, change)


def active_set_subproblem(
    curvature: Array,
    jacobian: Array,
    damping: float,
    miss: Violation,
    gradient: Array,
    multipliers: Array,
    one_sided: Array,
) -> ActiveSetSubproblem:
    """The subproblem that holds the right inequalities for a step along `gradient`.

    All arrays are of one batch. Near the optimum the rows that were held last are right, and the
    step is Newton's. Otherwise they come from the problem with its curvature made convex.
    """
    one_sided, violation = one_sided[0], miss.violation

    def holding(rows: Array, matrix: Array = curvature) -> ActiveSetSubproblem:
        return ActiveSetSubproblem(matrix, jacobian, damping, miss, ~one_sided | rows)

    def is_right(rows: Array) -> ActiveSetSubproblem | None:
        subproblem = holding(rows)
        step, change = subproblem.solve(gradient, violation, multipliers)
        margins = np.where(rows, multipliers + change, violation + step @ jacobian[0].T)
        return subproblem if (margins[0, one_sided] >= -_ROUNDING).all() else None

    last = multipliers[0] > 0
    if multipliers.any() and (subproblem := is_right(last)):
        return subproblem
    values, vectors = np.linalg.eigh(curvature[0])
    root = vectors / np.sqrt(np.abs(values) + damping)
    free_step = (gradient[0] - multipliers[0] @ jacobian[0]) @ root
    slopes = jacobian[0] @ root
    rows = binding_rows(slopes, violation[0] + slopes @ free_step, one_sided)
    if values[0] >= 0:
        return holding(rows)
    return is_right(rows) or holding(rows, ((vectors * np.abs(values)) @ vectors.T)[None])


def binding_rows(slopes: Array, values: Array, one_sided: Array) -> Array:
    """Marks the inequalities that bind at the shortest u for which h = values + slopes @ u is met.

    The equations are solved first. What is left is Lawson and Hanson's least-distance problem.
    """
    lengths = np.linalg.norm(slopes, axis=1)
    lengths[lengths == 0] = 1.0
    slopes, values = slopes / lengths[:, None], values / lengths
    span, inverse, _ = split_space(slopes[~one_sided].T, REDUNDANT)
    values = values - slopes @ (inverse.T @ values[~one_sided])
    slopes = slopes - slopes @ span @ span.T
    rows = np.flatnonzero(one_sided & (np.linalg.norm(slopes, axis=1) > REDUNDANT))
    binding = np.zeros(len(values), dtype=bool)
    if (worst := -values[rows].min(initial=0.0)) > 0:
        matrix = np.vstack([slopes[rows].T, -values[rows] / worst])
        binding[rows] = nonnegative_least_squares(matrix, np.eye(len(matrix))[-1]) > 0
    return binding


def eliminate(free: Array, check: Callable[[int], None]) -> Array:
    """Non-negative combinations of the rows of h + `free` @ γ ≥ 0, in which γ cancels.

    Some γ meets the rows if and only if h meets the combinations (Fourier and Motzkin). Their
    number can grow, and is passed to `check`.
    """
    n_free = free.shape[1]
    rows = np.hstack([free, np.eye(len(free))])
    while len(left := np.flatnonzero(rows[:, :n_free].any(axis=0))):
        n_up, n_down = (rows[:, left] > 0).sum(axis=0), (rows[:, left] < 0).sum(axis=0)
        added = n_up * n_down - n_up - n_down
        check(len(rows) + int(added.min()))
        column = rows[:, left[added.argmin()]]
        up, down = (rows[side] / np.abs(column[side, None]) for side in (column > 0, column < 0))
        pairs = (up[:, None] + down).reshape(-1, rows.shape[1])
        rows = np.vstack([rows[column == 0], np.where(np.abs(pairs) > _ROUNDING, pairs, 0.0)])
    return rows[:, n_free:]
