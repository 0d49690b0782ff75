"""The quadratic subproblem of a constrained Newton step, in batches.

Maximise gᵀs − ½ sᵀEs subject to h + Bs = GΔβ, with one Δβ for all batches.
"""

from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import cholesky, divide, times
from skcat._typing import Array

# Rows of B have length about one, so a singular value below this marks a redundant constraint.
_REDUNDANT = 1e-7
_EXACT_WEIGHT = 1e11
_SADDLE = -1e-6


class Step(NamedTuple):
    primal: Array
    multipliers: Array


class Miss(NamedTuple):
    """The violation, scaled like the rows of B, and its size relative to the constraints' terms."""

    violation: Array
    relative: float

    def explains(self, left: Array, values: Array) -> Array:
        """Directions that only the distance from the model keeps from being redundant.

        Equal log probabilities, say, are one constraint too many, but only where they hold. Off
        the model that constraint's singular value is of the order of the miss, and its own
        violation of the order of its square. Obeying it would pin the iteration where it is.
        """
        share = np.abs(times(left.mT, self.violation))
        size = np.linalg.norm(self.violation, axis=1, keepdims=True)
        return (values < min(3 * self.relative, 0.05)) & (share < 0.3 * size)


class _Definite:
    """Inverts symmetric matrices, whose negative eigenvalues are flipped to keep ascent."""

    def __init__(self, matrices: Array, damping: float) -> None:
        self.descent: Array | None = None
        damped = matrices + damping * np.eye(matrices.shape[1])
        if cholesky(damped) is not None:
            self.inverse = np.linalg.inv(damped)
            return
        values, vectors = np.linalg.eigh(matrices)
        self.inverse = (vectors / (np.abs(values) + damping)[:, None, :]) @ vectors.mT
        if (wrong := values[:, 0] < _SADDLE - 1e-13 * values[:, -1]).any():
            self.descent = vectors[:, :, 0] * wrong[:, None]


class Subproblem:
    """Factored once by the null-space method, then solved for several right-hand sides.

    `escape` is a feasible direction in which the objective curves upwards, if there is one: the
    point is then no maximum.
    """

    def __init__(
        self, curvature: Array, jacobian: Array, shared: Array, damping: float, miss: Miss
    ) -> None:
        self._curvature, self._shared = curvature, shared
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        independent = (values > _REDUNDANT) & ~miss.explains(left, values)
        self._normal = right * independent[:, :, None]
        self._left = left * independent[:, None, :]
        self._inverse = (right.mT * divide(independent, values)[:, None, :]) @ left.mT
        reduced = self._tangent(self._tangent(curvature).mT) + self._normal.mT @ self._normal
        self._reduced = _Definite((reduced + reduced.mT) / 2, damping)
        self.escape = self._reduced.descent
        if shared.size:
            self._response = self._within(np.zeros((1, 1, 1)), shared)
            schur = (shared.mT @ self._response.multipliers).sum(axis=0)
            # The scale of the parameters is that which they would have with no curvature.
            self._scale = np.sqrt(np.abs(np.diag(schur)) + 1e-300)
            schur = (schur + schur.T) / np.outer(2 * self._scale, self._scale)
            self._schur = _Definite(schur[None], 1e-15)
            if self.escape is None and self._schur.descent is not None:
                self.escape = self._response.primal @ (self._schur.descent[0] / self._scale)

    def _tangent(self, columns: Array) -> Array:
        return columns - self._normal.mT @ (self._normal @ columns)

    def _within(self, gradient: Array, target: Array) -> Step:
        """Each batch's solution with Bs = target, for several columns at once."""
        step = self._inverse @ target
        step = step + self._reduced.inverse @ self._tangent(gradient - self._curvature @ step)
        multipliers = self._inverse.mT @ (self._curvature @ step - gradient)
        if self._shared.size:
            # What no step can change must be met by Δβ, and a heavy penalty sees to that.
            multipliers += _EXACT_WEIGHT * (target - self._left @ (self._left.mT @ target))
        return Step(step, multipliers)

    def solve(self, gradient: Array, violation: Array, multipliers: Array) -> Step:
        """The step s, and the change in `multipliers`, which `gradient` already includes."""
        step, change = (a[..., 0] for a in self._within(gradient[..., None], -violation[..., None]))
        if not self._shared.size:
            return Step(step, change)
        imbalance = times(self._shared.mT, multipliers + change).sum(axis=0) / self._scale
        params = -self._schur.inverse[0] @ imbalance / self._scale
        primal, dual = self._response
        return Step(step + primal @ params, change + dual @ params)
