"""Newton's equations for a constrained problem, solved in the way that its structure allows.

With r the residual of stationarity and D the unknowns' `spread`, they are
(D⁻¹ + curvature) Δx = r + HΔλ and h + HᵀΔx = GΔβ.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from skcat._fitting.marginal_problem import Problem, Slopes
from skcat._hypothesis.linearised import row_scales
from skcat._numerics.linear_algebra import divide, solve_definite, times
from skcat._numerics.quadratic_step import Miss, Step, Subproblem
from skcat._typing import Array

# Past this size, conjugate gradients beat a factorisation where there are no constraints.
_DIRECT_SIZE = 400


class NormalEquations:
    """The step of Aitchison and Silvey (1958), which is Newton's for linear constraints."""

    escape = None

    def __init__(self, problem: Problem, spread: Array, slopes: Slopes) -> None:
        # A slightly stale metric slows no step much, and saves most of the late ones' cost.
        spread = problem.gram.settled(spread)
        self._problem, self._spread, self._slopes = problem, spread, slopes
        moments = problem.gram(spread)
        self._scales = row_scales(slopes.sizes, np.diagonal(moments, axis1=1, axis2=2))
        self._scaled = slopes.jacobian / self._scales[:, :, None]
        self._matrix = self._scaled @ moments @ self._scaled.mT
        # A ridge at the level of rounding lets redundant constraints pass without a special case.
        self._matrix += 1e-14 * np.eye(self._matrix.shape[1])

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> Step:
        drift = self._problem.sums(self._spread * residual)
        right = -violation / self._scales - times(self._scaled, drift)
        change = solve_definite(self._matrix, right[..., None])[..., 0] / self._scales
        return Step(self._spread * (residual + self._problem.pull(self._slopes, change)), change)


class CurvedSystem:
    """Newton's step with the curvature of the constraints and of the partial counts.

    It works in coordinates s, with unit metric, that move the features by L s. These are the
    unknowns themselves, or a root L of A D Aᵀ when the features are fewer.
    """

    def __init__(
        self,
        problem: Problem,
        values: Array,
        spread: Array,
        sums: Array,
        slopes: Slopes,
        multipliers: Array,
        miss: Miss,
    ) -> None:
        self._problem, self._spread = problem, spread
        constraints, partial = problem.constraints, problem.partial
        self._rows, n_sums = problem.rows, sums.shape[1]
        root = self._whiten()
        curvature = np.eye(root.shape[2]) + np.zeros((len(root), 1, 1))
        if not constraints.is_linear:
            width, height = constraints.width, constraints.shared.shape[1]
            bend = constraints.curvature(sums[:, :width].ravel(), multipliers[:, :height])
            curvature -= root[:, :width].mT @ bend @ root[:, :width]
        if partial is not None:
            expected = (partial.incidence @ values).reshape(partial.counts.shape)
            scaled = root[:, n_sums:] * divide(np.sqrt(partial.counts), expected)[:, :, None]
            curvature += scaled.mT @ scaled
        root = root[:, :n_sums]
        self._scales = row_scales(slopes.sizes, (root**2).sum(axis=2))
        scales = self._scales[:, :, None]
        miss = Miss(miss.violation / self._scales, miss.relative)
        self._subproblem = Subproblem(
            curvature, slopes.jacobian @ root / scales, problem.shared / scales, 1e-10, miss
        )

    def _whiten(self) -> Array:
        n_batches = self._problem.constraints.n_batches
        slots, length = self._problem.slots
        self._inverse = None
        if length * n_batches <= self._rows.shape[0]:
            entries = sparse.coo_array(self._rows)
            root = np.zeros((entries.shape[0], length))
            weights = entries.data * np.sqrt(self._spread)[entries.col]
            root[entries.row, slots[entries.col] % length] = weights
            return root.reshape(n_batches, -1, length)
        moments = self._problem.gram(self._spread)
        scales = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))[:, :, None]
        unscale = divide(1.0, scales)
        values, vectors = np.linalg.eigh(moments * unscale * unscale.mT)
        roots = np.sqrt(np.where(values > 1e-14 * values[:, -1:], values, 0.0))[:, None, :]
        self._inverse = (vectors * unscale * divide(1.0, roots)).mT
        return vectors * scales * roots

    def _to_unknowns(self, step: Array) -> Array:
        if self._inverse is None:
            return np.sqrt(self._spread) * step.ravel()[self._problem.slots[0]]
        return self._spread * (self._rows.T @ times(self._inverse.mT, step).ravel())

    @property
    def escape(self) -> Array | None:
        direction = self._subproblem.escape
        return None if direction is None else self._to_unknowns(direction)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> Step:
        n_batches = len(violation)
        if self._inverse is None:
            slots, length = self._problem.slots
            gradient = np.zeros((n_batches, length))
            gradient.flat[slots] = np.sqrt(self._spread) * residual
        else:
            drift = self._rows @ (self._spread * residual)
            gradient = times(self._inverse, drift.reshape(n_batches, -1))
        scales = self._scales
        step, change = self._subproblem.solve(gradient, violation / scales, multipliers * scales)
        if self._inverse is None:
            return Step(self._to_unknowns(step), change / scales)
        # Changes that leave the features alone meet no curvature but their own.
        return Step(self._spread * residual + self._to_unknowns(step - gradient), change / scales)


class IterativeSystem:
    """Conjugate gradients, for partial counts under no constraint."""

    escape = None

    def __init__(self, problem: Problem, values: Array, spread: Array) -> None:
        assert problem.partial is not None
        counts, incidence = problem.partial
        self._incidence, self._root = incidence, np.sqrt(spread)
        self._weights = divide(counts.ravel(), (incidence @ values) ** 2)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> Step:
        from scipy.sparse.linalg import LinearOperator, cg

        root, incidence, transposed = self._root, self._incidence, self._incidence.T

        def multiply(step: Array) -> Array:
            return step + root * (transposed @ (self._weights * (incidence @ (root * step))))

        system = LinearOperator((len(root), len(root)), multiply, dtype=float)
        scaling = sparse.diags_array(1 / (1 + root**2 * (transposed @ self._weights)))
        step, _ = cg(system, root * residual, rtol=1e-6, maxiter=1000, M=scaling)
        return Step(root * step, multipliers)


System: TypeAlias = NormalEquations | CurvedSystem | IterativeSystem


def newton_system(
    problem: Problem,
    values: Array,
    spread: Array,
    sums: Array,
    slopes: Slopes,
    multipliers: Array,
    miss: Miss,
) -> System:
    if problem.partial is None and problem.is_convex and not problem.constraints.shared.size:
        return NormalEquations(problem, spread, slopes)
    if problem.partial is not None and not multipliers.size and problem.dense_size > _DIRECT_SIZE:
        return IterativeSystem(problem, values, spread)
    return CurvedSystem(problem, values, spread, sums, slopes, multipliers, miss)
