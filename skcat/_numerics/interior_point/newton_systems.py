"""The Karush-Kuhn-Tucker equations of a Newton step, solved as their structure allows.

With r the residual of stationarity and D the unknowns' inverse curvature,
they are (D⁻¹ + other curvature) Δx = r + HΔλ and h + HᵀΔx = GΔβ.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from skcat._numerics.inequalities import (
    ActiveSetSubproblem,
    active_set_subproblem,
    binding_in_batches,
)
from skcat._numerics.interior_point.program import ConstraintJacobian, NonlinearProgram
from skcat._numerics.linear_algebra import divide, row_scales, solve_definite, times
from skcat._numerics.quadratic_step import NewtonStep, Subproblem, Violation
from skcat._typing import Array

# Past this size, conjugate gradients beat a factorisation where there are no constraints.
_DIRECT_SIZE = 400
# They need only be good enough for Newton's method to keep its pace.
_ITERATIVE_TOLERANCE = 1e-6
_ITERATIVE_STEPS = 1000
# The rounding error in a matrix of unit scale. Added to the diagonal, it lets redundant
# constraints pass with no special case.
_ROUNDING = 1e-14
# Keeps the step finite where the likelihood is flat.
_DAMPING = 1e-10


class SystemInputs(NamedTuple):
    """What the equations are made from, at one iterate."""

    values: Array
    residual: Array
    inverse_curvature: Array
    sums: Array
    slopes: ConstraintJacobian
    multipliers: Array
    infeasibility: Violation


class NewtonSystem(Protocol):
    @property
    def escape(self) -> Array | None:
        """A feasible change in x along which the loss curves downwards, if there is one."""

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        """Δx and Δλ, for a residual that already includes `multipliers`."""


def newton_system(program: NonlinearProgram, at: SystemInputs) -> NewtonSystem:
    equations = program.equations
    if program.partial is None and equations.is_linear and not equations.shared.size:
        return _NormalEquations(program, at)
    if (
        program.partial is not None
        and not at.multipliers.size
        and program.dense_size > _DIRECT_SIZE
    ):
        return _IterativeSystem(program, at)
    return _CurvedSystem(program, at)


class _NormalEquations:
    """The step of Aitchison and Silvey (1958), which is Newton's for linear constraints."""

    escape = None

    def __init__(self, program: NonlinearProgram, at: SystemInputs) -> None:
        self._program = program
        self._inverse_curvature = at.inverse_curvature
        self._slopes = at.slopes
        moments = program.gram(self._inverse_curvature)
        self._scales = row_scales(at.slopes.sizes, np.diagonal(moments, axis1=1, axis2=2))
        self._scaled = at.slopes.jacobian / self._scales[:, :, None]
        self._matrix = self._scaled @ moments @ self._scaled.mT
        self._inactive = program.equations.one_sided
        if self._inactive.any():
            self._choose_inequalities(at)
        self._matrix += _ROUNDING * np.eye(self._matrix.shape[1])

    def _choose_inequalities(self, at: SystemInputs) -> None:
        """Make active those that bind in the step, and take the others out of the matrix."""
        free_residual = at.residual - self._program.constraint_gradient(at.slopes, at.multipliers)
        after = self._violation_after(free_residual, at.infeasibility.violation)
        active = binding_in_batches(self._matrix, after, self._inactive, at.multipliers > 0)
        self._inactive = self._inactive & ~active
        is_out = self._inactive[:, None] | self._inactive[:, :, None]
        self._matrix = np.where(is_out, np.eye(active.shape[1]), self._matrix)

    def _violation_after(self, residual: Array, violation: Array) -> Array:
        """The scaled violation after the step that ignores the constraints."""
        change_in_sums = self._program.sums(self._inverse_curvature * residual)
        return violation / self._scales + times(self._scaled, change_in_sums)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        if (dropped := multipliers * self._inactive).any():
            residual = residual - self._program.constraint_gradient(self._slopes, dropped)
        right = -self._violation_after(residual, violation) * ~self._inactive
        change = solve_definite(self._matrix, right[..., None])[..., 0] / self._scales
        step = self._inverse_curvature * (
            residual + self._program.constraint_gradient(self._slopes, change)
        )
        return NewtonStep(step, change - dropped)


class _ByUnknowns:
    """Coordinates s = Δx / √D, one for each unknown. The problem's rows move by `root` @ s."""

    def __init__(self, program: NonlinearProgram, inverse_curvature: Array) -> None:
        self._slots, length = program.slots
        self._deviations = np.sqrt(inverse_curvature)
        entries = sparse.coo_array(program.rows)
        root = np.zeros((entries.shape[0], length))
        weights = entries.data * self._deviations[entries.col]
        root[entries.row, self._slots[entries.col] % length] = weights
        self.root = root.reshape(program.n_batches, -1, length)

    def gradient(self, residual: Array) -> Array:
        gradient = np.zeros(self.root.shape[::2])
        gradient.flat[self._slots] = self._deviations * residual
        return gradient

    def change(self, step: Array, residual: Array | float, gradient: Array | float) -> Array:
        return self._deviations * step.ravel()[self._slots]


class _BySums:
    """Coordinates s, one for each of the problem's rows R, where `root` is a root of R D Rᵀ."""

    def __init__(self, program: NonlinearProgram, inverse_curvature: Array) -> None:
        self._rows = program.rows
        self._inverse_curvature = inverse_curvature
        moments = program.gram(inverse_curvature)
        scales = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))[:, :, None]
        unscale = divide(1.0, scales)
        values, vectors = np.linalg.eigh(moments * unscale * unscale.mT)
        roots = np.sqrt(np.where(values > _ROUNDING * values[:, -1:], values, 0.0))[:, None, :]
        self.root = vectors * scales * roots
        self._inverse = (vectors * unscale * divide(1.0, roots)).mT

    def gradient(self, residual: Array) -> Array:
        change_in_sums = self._rows @ (self._inverse_curvature * residual)
        return times(self._inverse, change_in_sums.reshape(len(self.root), -1))

    def change(self, step: Array, residual: Array | float, gradient: Array | float) -> Array:
        # Changes that leave the rows alone meet no curvature but their own, so they follow r.
        correction = self._rows.T @ times(self._inverse.mT, step - gradient).ravel()
        return self._inverse_curvature * residual + self._inverse_curvature * correction


class _CurvedSystem:
    """Newton's step with the curvature of the constraints and of the partial terms.

    It works in coordinates in which D⁻¹ is the identity, of whichever kind has fewer.
    """

    def __init__(self, program: NonlinearProgram, at: SystemInputs) -> None:
        has_few_unknowns = program.slots[1] * program.n_batches <= program.rows.shape[0]
        self._coordinates = (_ByUnknowns if has_few_unknowns else _BySums)(
            program, at.inverse_curvature
        )
        root = self._coordinates.root[:, : at.sums.shape[1]]
        self._scales = row_scales(at.slopes.sizes, (root**2).sum(axis=2))
        self._subproblem = self._factor(program, at, at.slopes.jacobian @ root)

    def _factor(
        self, program: NonlinearProgram, at: SystemInputs, jacobian: Array
    ) -> Subproblem | ActiveSetSubproblem:
        equations = program.equations
        scales = self._scales
        curvature = self._curvature(program, at)
        jacobian = jacobian / scales[:, :, None]
        infeasibility = Violation(at.infeasibility.violation / scales, at.infeasibility.relative)
        if not equations.one_sided.any():
            return Subproblem(
                curvature, jacobian, equations.shared / scales[:, :, None], _DAMPING, infeasibility
            )
        rows = self._coordinates.gradient(at.residual), at.multipliers * scales, equations.one_sided
        return active_set_subproblem(curvature, jacobian, _DAMPING, infeasibility, *rows)

    def _curvature(self, program: NonlinearProgram, at: SystemInputs) -> Array:
        root = self._coordinates.root
        curvature = np.tile(np.eye(root.shape[2]), (len(root), 1, 1))
        if not program.equations.is_linear:
            of_constraints = program.equations.curvature(at.sums, at.multipliers)
            curved = root[:, : of_constraints.shape[1]]
            curvature -= curved.mT @ of_constraints @ curved
        if program.partial is not None:
            counts, incidence = program.partial
            weights = divide(np.sqrt(counts), (incidence @ at.values).reshape(counts.shape))
            scaled = root[:, at.sums.shape[1] :] * weights[:, :, None]
            curvature += scaled.mT @ scaled
        return curvature

    @property
    def escape(self) -> Array | None:
        direction = self._subproblem.escape
        return None if direction is None else self._coordinates.change(direction, 0.0, 0.0)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        gradient = self._coordinates.gradient(residual)
        scales = self._scales
        step, change = self._subproblem.solve(gradient, violation / scales, multipliers * scales)
        return NewtonStep(self._coordinates.change(step, residual, gradient), change / scales)


class _IterativeSystem:
    """Conjugate gradients, for partial terms under no constraint."""

    escape = None

    def __init__(self, program: NonlinearProgram, at: SystemInputs) -> None:
        assert program.partial is not None
        counts, incidence = program.partial
        self._incidence = incidence
        self._root = np.sqrt(at.inverse_curvature)
        self._weights = divide(counts.ravel(), (incidence @ at.values) ** 2)

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        from scipy.sparse.linalg import LinearOperator, cg

        root = self._root
        incidence = self._incidence
        transposed = self._incidence.T

        def multiply(step: Array) -> Array:
            return step + root * (transposed @ (self._weights * (incidence @ (root * step))))

        system = LinearOperator((len(root), len(root)), multiply, dtype=float)
        scaling = sparse.diags_array(1 / (1 + root**2 * (transposed @ self._weights)))
        step, _ = cg(
            system, root * residual, rtol=_ITERATIVE_TOLERANCE, maxiter=_ITERATIVE_STEPS, M=scaling
        )
        return NewtonStep(root * step, multipliers)
