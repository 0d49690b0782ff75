"""Newton's equations for a constrained problem, solved in the way that its structure allows.

With r the residual of stationarity and D the unknowns' `spread`, which is their inverse curvature,
they are (D⁻¹ + other curvature) Δx = r + HΔλ and h + HᵀΔx = GΔβ.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from skcat._numerics.inequalities import ActiveSetSubproblem, active_set_subproblem, binding_rows
from skcat._numerics.interior_point.problem import Problem, Slopes
from skcat._numerics.linear_algebra import divide, row_scales, solve_definite, times
from skcat._numerics.quadratic_step import NewtonStep, Subproblem, Violation
from skcat._typing import Array

# Past this size, conjugate gradients beat a factorisation where there are no constraints.
_DIRECT_SIZE = 400
# They need only be good enough for Newton's method to keep its pace.
_ITERATIVE_TOLERANCE, _ITERATIVE_STEPS = 1e-6, 1000
# The rounding error in a matrix of unit scale. Added to the diagonal, it lets redundant
# constraints pass with no special case.
_ROUNDING = 1e-14
# Keeps the step finite where the likelihood is flat.
_DAMPING = 1e-10


class Linearised(NamedTuple):
    """What the equations are made from, at one iterate."""

    values: Array
    residual: Array
    spread: Array
    sums: Array
    slopes: Slopes
    multipliers: Array
    miss: Violation


class System(Protocol):
    @property
    def escape(self) -> Array | None:
        """A feasible change in x along which the loss curves downwards, if there is one."""

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        """Δx and Δλ, for a residual that already includes `multipliers`."""


def newton_system(problem: Problem, at: Linearised) -> System:
    equations = problem.equations
    if problem.partial is None and equations.is_linear and not equations.shared.size:
        return _NormalEquations(problem, at)
    if (
        problem.partial is not None
        and not at.multipliers.size
        and problem.dense_size > _DIRECT_SIZE
    ):
        return _IterativeSystem(problem, at)
    return _CurvedSystem(problem, at)


class _NormalEquations:
    """The step of Aitchison and Silvey (1958), which is Newton's for linear constraints."""

    escape = None

    def __init__(self, problem: Problem, at: Linearised) -> None:
        self._problem, self._spread, self._slopes = problem, at.spread, at.slopes
        moments = problem.gram(self._spread)
        self._scales = row_scales(at.slopes.sizes, np.diagonal(moments, axis1=1, axis2=2))
        self._scaled = at.slopes.jacobian / self._scales[:, :, None]
        self._matrix = self._scaled @ moments @ self._scaled.mT
        self._let_go = problem.equations.one_sided
        if self._let_go.any():
            self._choose_inequalities(at)
        self._matrix += _ROUNDING * np.eye(self._matrix.shape[1])

    def _choose_inequalities(self, at: Linearised) -> None:
        """Hold those that bind in the step, and take the others out of the matrix."""
        free_residual = at.residual - self._problem.pull(at.slopes, at.multipliers)
        values, vectors = np.linalg.eigh(self._matrix)
        roots = vectors * np.sqrt(values.clip(0.0))[:, None, :]
        after = self._violation_after(free_residual, at.miss.violation)
        held = np.array(list(map(binding_rows, roots, after, self._let_go)))
        self._let_go = self._let_go & ~held
        is_out = self._let_go[:, None] | self._let_go[:, :, None]
        self._matrix = np.where(is_out, np.eye(held.shape[1]), self._matrix)

    def _violation_after(self, residual: Array, violation: Array) -> Array:
        """The scaled violation after the step that ignores the constraints."""
        drift = self._problem.sums(self._spread * residual)
        return violation / self._scales + times(self._scaled, drift)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        if (dropped := multipliers * self._let_go).any():
            residual = residual - self._problem.pull(self._slopes, dropped)
        right = -self._violation_after(residual, violation) * ~self._let_go
        change = solve_definite(self._matrix, right[..., None])[..., 0] / self._scales
        step = self._spread * (residual + self._problem.pull(self._slopes, change))
        return NewtonStep(step, change - dropped)


class _ByUnknowns:
    """Coordinates s = Δx / √D, one for each unknown. The problem's rows move by `root` @ s."""

    def __init__(self, problem: Problem, spread: Array) -> None:
        self._slots, length = problem.slots
        self._deviations = np.sqrt(spread)
        entries = sparse.coo_array(problem.rows)
        root = np.zeros((entries.shape[0], length))
        weights = entries.data * self._deviations[entries.col]
        root[entries.row, self._slots[entries.col] % length] = weights
        self.root = root.reshape(problem.n_batches, -1, length)

    def gradient(self, residual: Array) -> Array:
        gradient = np.zeros(self.root.shape[::2])
        gradient.flat[self._slots] = self._deviations * residual
        return gradient

    def change(self, step: Array, residual: Array | float, gradient: Array | float) -> Array:
        return self._deviations * step.ravel()[self._slots]


class _BySums:
    """Coordinates s, one for each of the problem's rows R, where `root` is a root of R D Rᵀ."""

    def __init__(self, problem: Problem, spread: Array) -> None:
        self._rows, self._spread = problem.rows, spread
        moments = problem.gram(spread)
        scales = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))[:, :, None]
        unscale = divide(1.0, scales)
        values, vectors = np.linalg.eigh(moments * unscale * unscale.mT)
        roots = np.sqrt(np.where(values > _ROUNDING * values[:, -1:], values, 0.0))[:, None, :]
        self.root = vectors * scales * roots
        self._inverse = (vectors * unscale * divide(1.0, roots)).mT

    def gradient(self, residual: Array) -> Array:
        drift = self._rows @ (self._spread * residual)
        return times(self._inverse, drift.reshape(len(self.root), -1))

    def change(self, step: Array, residual: Array | float, gradient: Array | float) -> Array:
        # Changes that leave the rows alone meet no curvature but their own, so they follow r.
        force = self._rows.T @ times(self._inverse.mT, step - gradient).ravel()
        return self._spread * residual + self._spread * force


class _CurvedSystem:
    """Newton's step with the curvature of the constraints and of the partial terms.

    It works in coordinates in which D⁻¹ is the identity, of whichever kind has fewer.
    """

    def __init__(self, problem: Problem, at: Linearised) -> None:
        has_few_unknowns = problem.slots[1] * problem.n_batches <= problem.rows.shape[0]
        self._coordinates = (_ByUnknowns if has_few_unknowns else _BySums)(problem, at.spread)
        root = self._coordinates.root[:, : at.sums.shape[1]]
        self._scales = row_scales(at.slopes.sizes, (root**2).sum(axis=2))
        self._subproblem = self._factor(problem, at, at.slopes.jacobian @ root)

    def _factor(
        self, problem: Problem, at: Linearised, jacobian: Array
    ) -> Subproblem | ActiveSetSubproblem:
        equations, scales = problem.equations, self._scales
        curvature, jacobian = self._curvature(problem, at), jacobian / scales[:, :, None]
        miss = Violation(at.miss.violation / scales, at.miss.relative)
        if not equations.one_sided.any():
            return Subproblem(
                curvature, jacobian, equations.shared / scales[:, :, None], _DAMPING, miss
            )
        rows = self._coordinates.gradient(at.residual), at.multipliers * scales, equations.one_sided
        return active_set_subproblem(curvature, jacobian, _DAMPING, miss, *rows)

    def _curvature(self, problem: Problem, at: Linearised) -> Array:
        root = self._coordinates.root
        curvature = np.tile(np.eye(root.shape[2]), (len(root), 1, 1))
        if not problem.equations.is_linear:
            bend = problem.equations.curvature(at.sums, at.multipliers)
            curved = root[:, : bend.shape[1]]
            curvature -= curved.mT @ bend @ curved
        if problem.partial is not None:
            counts, incidence = problem.partial
            weights = divide(np.sqrt(counts), (incidence @ at.values).reshape(counts.shape))
            scaled = root[:, at.sums.shape[1] :] * weights[:, :, None]
            curvature += scaled.mT @ scaled
        return curvature

    @property
    def escape(self) -> Array | None:
        direction = self._subproblem.escape
        return None if direction is None else self._coordinates.change(direction, 0.0, 0.0)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        gradient, scales = self._coordinates.gradient(residual), self._scales
        step, change = self._subproblem.solve(gradient, violation / scales, multipliers * scales)
        return NewtonStep(self._coordinates.change(step, residual, gradient), change / scales)


class _IterativeSystem:
    """Conjugate gradients, for partial terms under no constraint."""

    escape = None

    def __init__(self, problem: Problem, at: Linearised) -> None:
        assert problem.partial is not None
        counts, incidence = problem.partial
        self._incidence, self._root = incidence, np.sqrt(at.spread)
        self._weights = divide(counts.ravel(), (incidence @ at.values) ** 2)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        from scipy.sparse.linalg import LinearOperator, cg

        root, incidence, transposed = self._root, self._incidence, self._incidence.T

        def multiply(step: Array) -> Array:
            return step + root * (transposed @ (self._weights * (incidence @ (root * step))))

        system = LinearOperator((len(root), len(root)), multiply, dtype=float)
        scaling = sparse.diags_array(1 / (1 + root**2 * (transposed @ self._weights)))
        step, _ = cg(
            system, root * residual, rtol=_ITERATIVE_TOLERANCE, maxiter=_ITERATIVE_STEPS, M=scaling
        )
        return NewtonStep(root * step, multipliers)
