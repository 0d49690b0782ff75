"""The quadratic subproblem of a constrained Newton step, in batches.

Maximise gᵀs − ½ sᵀEs subject to h + Bs = GΔβ, with one Δβ for all batches. It is solved by the
null-space method (Nocedal and Wright 2006, section 16.2).
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import TINY, cholesky, divide, solve_cholesky, times
from skcat._typing import Array

# Rows of B have length about one, so a singular value below this marks a redundant constraint.
REDUNDANT = 1e-7
# The penalty on a violation that only β can remove: heavy, yet leaving five digits for the rest.
_EXACT_WEIGHT = 1e11
# A curvature below this, and below the rounding of the largest one, marks a saddle point.
_SADDLE = -1e-6
_ROUNDING = 1e-13
# Keeps the equations for β solvable where no constraint depends on it.
_SHARED_DAMPING = 1e-15
# A constraint looks redundant if its singular value is within this multiple of the relative
# violation and below this bound, and it has less than this share of the violation.
_WEAK_MULTIPLE = 3.0
_WEAK_BOUND = 0.05
_WEAK_SHARE = 0.3
# Conjugate gradients end once the residual is this share of the gradient, or after so many steps.
_RESIDUAL_SHARE = 1e-2
_MOST_CONJUGATE_STEPS = 50


class NewtonStep(NamedTuple):
    primal: Array
    multipliers: Array


class Violation(NamedTuple):
    """The violation, scaled like the rows of B, and its size relative to the constraints' terms."""

    violation: Array
    relative: float

    def looks_redundant(self, left: Array, values: Array) -> Array:
        """Marks the singular directions of B that would be redundant if the constraints held.

        Equal log probabilities, say, are one constraint too many, but only where they hold. Off
        the model that constraint's singular value is of the order of the whole violation,
        and its own violation of the order of the square. Imposing it would stop all progress.
        """
        share = np.abs(times(left.mT, self.violation))
        size = np.linalg.norm(self.violation, axis=1, keepdims=True)
        is_weak = values < min(_WEAK_MULTIPLE * self.relative, _WEAK_BOUND)
        return is_weak & (share < _WEAK_SHARE * size)


class _ModifiedInverse:
    """The inverses of symmetric matrices, with negative eigenvalues flipped so that steps ascend.

    `descent` holds an eigenvector for each matrix that had a clearly negative one, or is None.
    """

    def __init__(self, matrices: Array, damping: float) -> None:
        self.descent: Array | None = None
        damped = matrices + damping * np.eye(matrices.shape[1])
        if cholesky(damped) is not None:
            # Rounding can let a singular matrix through.
            with suppress(np.linalg.LinAlgError):
                self.inverse = np.linalg.inv(damped)
                return
        values, vectors = np.linalg.eigh(matrices)
        self.inverse = (vectors / (np.abs(values) + damping)[:, None, :]) @ vectors.mT
        if (wrong := values[:, 0] < _SADDLE - _ROUNDING * values[:, -1]).any():
            self.descent = vectors[:, :, 0] * wrong[:, None]


def truncated_newton_step(
    times_curvature: Callable[[Array], Array],
    gradient: Array,
    precondition: Callable[[Array], Array],
) -> Array:
    """Newton's step by conjugate gradients, which stop at a direction of negative curvature.

    See Nocedal and Wright (2006, section 7.1). The step always ascends.
    """
    residual = gradient
    direction = precondition(residual)
    size = float(residual @ direction)
    small = _RESIDUAL_SHARE**2 * size
    step = np.zeros(len(gradient))
    for _ in range(_MOST_CONJUGATE_STEPS):
        product = times_curvature(direction)
        if (curvature := float(direction @ product)) <= 0:
            return precondition(gradient)
        step += size / curvature * direction
        residual = residual - size / curvature * product
        preconditioned = precondition(residual)
        last_size = size
        if (size := float(residual @ preconditioned)) <= small:
            break
        direction = preconditioned + size / last_size * direction
    return step


class UnconstrainedSubproblem:
    """A `Subproblem` of one batch with no constraint, whose solution is Newton's step."""

    def __init__(self, curvature: Array, damping: float) -> None:
        self.escape: Array | None = None
        self._factor = cholesky(curvature[0] + damping * np.eye(curvature.shape[1]))
        if self._factor is None:
            self._modified = _ModifiedInverse((curvature + curvature.mT) / 2, damping)
            self.escape = self._modified.descent

    def solve(self, gradient: Array, violation: Array, multipliers: Array) -> NewtonStep:
        if self._factor is None:
            return NewtonStep(times(self._modified.inverse, gradient), violation)
        return NewtonStep(solve_cholesky(self._factor, gradient[0])[None], violation)


class Subproblem:
    """Factored once, then solved for several right-hand sides.

    `escape` is a feasible direction in which the objective curves upwards, if there is one: the
    point is then no maximum.
    """

    def __init__(
        self,
        curvature: Array,
        jacobian: Array,
        shared: Array,
        damping: float,
        infeasibility: Violation,
    ) -> None:
        self._curvature = curvature
        self._shared = shared
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        independent = (values > REDUNDANT) & ~infeasibility.looks_redundant(left, values)
        self._normal = right * independent[:, :, None]
        self._left = left * independent[:, None, :]
        self._inverse = (right.mT * divide(independent, values)[:, None, :]) @ left.mT
        reduced = self._tangent(self._tangent(curvature).mT) + self._normal.mT @ self._normal
        self._reduced = _ModifiedInverse((reduced + reduced.mT) / 2, damping)
        self.escape = self._reduced.descent
        if shared.size:
            self._factor_shared()

    def _factor_shared(self) -> None:
        """Eliminate the batches, which leaves equations for Δβ alone (their Schur complement)."""
        self._response = self._within(np.zeros((1, 1, 1)), self._shared)
        schur = (self._shared.mT @ self._response.multipliers).sum(axis=0)
        self._scale = np.sqrt(np.abs(np.diag(schur)) + TINY)
        schur = (schur + schur.T) / np.outer(2 * self._scale, self._scale)
        self._schur = _ModifiedInverse(schur[None], _SHARED_DAMPING)
        if self.escape is None and self._schur.descent is not None:
            self.escape = self._response.primal @ (self._schur.descent[0] / self._scale)

    def _tangent(self, columns: Array) -> Array:
        """The part of each column that leaves the constraints alone."""
        return columns - self._normal.mT @ (self._normal @ columns)

    def _within(self, gradient: Array, target: Array) -> NewtonStep:
        """Each batch's solution with Bs = target, for several columns at once."""
        step = self._inverse @ target
        step = step + self._reduced.inverse @ self._tangent(gradient - self._curvature @ step)
        multipliers = self._inverse.mT @ (self._curvature @ step - gradient)
        if self._shared.size:
            # What no step can change must be met by Δβ, and a heavy penalty sees to that.
            multipliers += _EXACT_WEIGHT * (target - self._left @ (self._left.mT @ target))
        return NewtonStep(step, multipliers)

    def solve(self, gradient: Array, violation: Array, multipliers: Array) -> NewtonStep:
        """The step s, and the change in `multipliers`, which `gradient` already includes."""
        step, change = (a[..., 0] for a in self._within(gradient[..., None], -violation[..., None]))
        if not self._shared.size:
            return NewtonStep(step, change)
        imbalance = times(self._shared.mT, multipliers + change).sum(axis=0) / self._scale
        params = -self._schur.inverse[0] @ imbalance / self._scale
        primal, dual = self._response
        return NewtonStep(step + primal @ params, change + dual @ params)
