"""Inequalities h ≥ 0 in a Newton step, by an active set (Nocedal and Wright 2006, section 16.5).

An inequality is active, and imposed as an equation, while its multiplier is positive. Each step
chooses the active set afresh, so that it meets every inequality to first order. `one_sided` marks
the rows of h that are inequalities.
"""

from collections.abc import Callable

import numpy as np

from skcat._numerics.linear_algebra import solve_definite, split_space, times
from skcat._numerics.quadratic_step import REDUNDANT, NewtonStep, Subproblem, Violation
from skcat._typing import Array

# A scaled inequality or multiplier that is negative by no more than this is so by rounding.
_ROUNDING = 1e-10
# Non-negative least squares needs about one iteration for each active row.
_ITERATIONS_PER_ROW = 30
_PIVOTING_STEPS = 5
# Lets redundant rows pass in a matrix of unit scale.
_RIDGE = 1e-14


def unmet(values: Array, one_sided: Array) -> Array:
    """h, with zero for each inequality that is met."""
    return np.where(one_sided, np.minimum(values, 0.0), values) if one_sided.any() else values


def complementarity_violation(values: Array, multipliers: Array, one_sided: Array) -> Array:
    """The part of h that must be zero at an optimum: what is unmet, and any active slack."""
    return unmet(values, one_sided & (multipliers <= 0))


def moved_multipliers(multipliers: Array, change: Array, length: float, one_sided: Array) -> Array:
    """Part of the way to the new multipliers; but an inequality turns inactive at once."""
    return np.where(one_sided & (multipliers + change <= 0), 0.0, multipliers + length * change)


def nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    from scipy.optimize import nnls

    return nnls(matrix, target, maxiter=_ITERATIONS_PER_ROW * matrix.shape[1])[0]


class ActiveSetSubproblem:
    """A `Subproblem` with no shared parameters, in which only the `active` rows are imposed."""

    def __init__(
        self,
        curvature: Array,
        jacobian: Array,
        damping: float,
        infeasibility: Violation,
        active: Array,
    ) -> None:
        self._jacobian = jacobian
        self._active = active
        self._used = active.any(axis=0)
        own_jacobian = (jacobian * active[:, :, None])[:, self._used]
        own_miss = Violation(self._only_active(infeasibility.violation), infeasibility.relative)
        no_shared = np.zeros((len(active), 0, 0))
        self._inner = Subproblem(curvature, own_jacobian, no_shared, damping, own_miss)
        self.escape = self._inner.escape

    def _only_active(self, rows: Array) -> Array:
        """The rows that are active in some batch, with zeros in the other batches."""
        return np.where(self._active, rows, 0.0)[:, self._used]

    def solve(self, gradient: Array, violation: Array, multipliers: Array) -> NewtonStep:
        """As `Subproblem.solve`. The multipliers of the other rows change to zero."""
        dropped = np.where(self._active, 0.0, multipliers)
        gradient = gradient - times(self._jacobian.mT, dropped)
        change = np.zeros(self._active.shape)
        step, change[:, self._used] = self._inner.solve(
            gradient, self._only_active(violation), self._only_active(multipliers)
        )
        return NewtonStep(step, np.where(self._active, change, -dropped))


def active_set_subproblem(
    curvature: Array,
    jacobian: Array,
    damping: float,
    infeasibility: Violation,
    gradient: Array,
    multipliers: Array,
    one_sided: Array,
) -> ActiveSetSubproblem:
    """The subproblem with the right active set for a step along `gradient`.

    Near the optimum a batch's last active set is right, and its step is Newton's. Otherwise the set
    comes from the problem with its curvature made convex.
    """
    violation = infeasibility.violation

    def with_active(rows: Array, matrices: Array = curvature) -> ActiveSetSubproblem:
        return ActiveSetSubproblem(matrices, jacobian, damping, infeasibility, ~one_sided | rows)

    def wrong_batches(subproblem: ActiveSetSubproblem, rows: Array) -> Array:
        """Marks those whose step has a negative multiplier, or breaks an inequality."""
        step, change = subproblem.solve(gradient, violation, multipliers)
        slack = np.where(rows, multipliers + change, violation + times(jacobian, step))
        return np.asarray((one_sided & ~(slack >= -_ROUNDING)).any(axis=1))

    rows = multipliers > 0
    is_wrong = np.ones(len(rows), dtype=bool)
    is_inside = bool(((violation > 0) | ~one_sided).all())
    if multipliers.any() or is_inside:
        subproblem = with_active(rows)
        is_wrong = wrong_batches(subproblem, rows)
        if not is_wrong.any():
            return subproblem
    values, vectors = np.linalg.eigh(curvature)
    root = vectors / np.sqrt(np.abs(values) + damping)[:, None, :]
    slopes = jacobian @ root
    free_step = times(root.mT, gradient - times(jacobian.mT, multipliers))
    after = violation + times(slopes, free_step)
    for batch in np.flatnonzero(is_wrong):
        rows[batch] = binding_rows(slopes[batch], after[batch], one_sided[batch])
    subproblem = with_active(rows)
    is_wrong &= values[:, 0] < 0
    if is_wrong.any():
        is_wrong &= wrong_batches(subproblem, rows)
    if not is_wrong.any():
        return subproblem
    convex = (vectors * np.abs(values)[:, None, :]) @ vectors.mT
    return with_active(rows, np.where(is_wrong[:, None, None], convex, curvature))


def binding_in_batches(gram: Array, values: Array, one_sided: Array, guess: Array) -> Array:
    """`binding_rows` for each batch, from the Gram matrix of its slopes and a `guess`.

    All batches take a few steps of block principal pivoting together (Júdice and Pires 1994).
    That need not end, so the batches that it leaves are solved one by one.
    """
    rows = guess & one_sided
    identity = np.eye(gram.shape[1])
    tolerance = _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    for _ in range(_PIVOTING_STEPS):
        held = rows | ~one_sided
        matrix = np.where(held[:, None] & held[:, :, None], gram, identity) + _RIDGE * identity
        multipliers = solve_definite(matrix, -(values * held)[..., None])[..., 0]
        slack = values + times(gram, multipliers)
        is_wrong = one_sided & np.where(rows, multipliers <= 0, slack < -tolerance)
        is_unsolved = (is_wrong | (held & (np.abs(slack) > tolerance))).any(axis=1)
        if not is_wrong.any():
            break
        rows = rows ^ is_wrong
    for batch in np.flatnonzero(is_unsolved):
        eigenvalues, vectors = np.linalg.eigh(gram[batch])
        slopes = vectors * np.sqrt(eigenvalues.clip(0.0))
        rows[batch] = binding_rows(slopes, values[batch], one_sided[batch])
    return rows


def binding_rows(slopes: Array, values: Array, one_sided: Array) -> Array:
    """Marks the inequalities that bind at the shortest u for which h = values + slopes @ u is met.

    The equations are solved first. What is left is a least-distance problem (Lawson and Hanson
    1974, chapter 23).
    """
    lengths = np.linalg.norm(slopes, axis=1)
    lengths[lengths == 0] = 1.0
    slopes = slopes / lengths[:, None]
    values = values / lengths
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

    Some γ meets the rows if and only if h meets the combinations (Fourier-Motzkin elimination).
    Their number can grow, and is passed to `check`.
    """
    n_free = free.shape[1]
    rows = np.hstack([free, np.eye(len(free))])
    while len(left := np.flatnonzero(rows[:, :n_free].any(axis=0))):
        n_up = (rows[:, left] > 0).sum(axis=0)
        n_down = (rows[:, left] < 0).sum(axis=0)
        added = n_up * n_down - n_up - n_down
        check(len(rows) + int(added.min()))
        column = rows[:, left[added.argmin()]]
        up, down = (rows[side] / np.abs(column[side, None]) for side in (column > 0, column < 0))
        pairs = (up[:, None] + down).reshape(-1, rows.shape[1])
        rows = np.vstack([rows[column == 0], np.where(np.abs(pairs) > _ROUNDING, pairs, 0.0)])
    return rows[:, n_free:]
