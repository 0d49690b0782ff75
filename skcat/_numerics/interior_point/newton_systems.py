"""The Karush-Kuhn-Tucker equations of a Newton step, solved as their structure allows.

With r the residual of stationarity and D the unknowns' inverse curvature,
they are (D⁻¹ + other curvature) Δx = r + HΔλ and h + HᵀΔx = GΔβ.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skcat._numerics.inequalities import (
    ActiveSetSubproblem,
    active_set_subproblem,
    binding_in_batches,
)
from skcat._numerics.interior_point.program import (
    ConstraintJacobian,
    NonlinearProgram,
)
from skcat._numerics.linear_algebra import (
    diagonal_blocks,
    divide,
    row_scales,
    solve_definite,
    times,
)
from skcat._numerics.quadratic_step import NewtonStep, Subproblem, Violation
from skcat._typing import Array, Sparse

# Past this size, conjugate gradients beat a dense factorisation of the partial terms.
_DIRECT_SIZE = 400
# Conjugate gradients need only be good enough for Newton's method to keep its pace.
_ITERATIVE_TOLERANCE = 1e-4
_ITERATIVE_STEPS = 1000
# An inequality, or its multiplier, that is negative by more than this is not so by rounding.
_UNMET = 1e-9
# The rounding error in a matrix of unit scale. Added to the diagonal, it lets redundant
# constraints pass with no special case.
_ROUNDING = 1e-14
# Keeps the step finite where the likelihood is flat.
_DAMPING = 1e-10
# Leaving a term this small out of I + S D Sᵀ changes Newton's step by about as small a share.
_NEGLIGIBLE_TERM = 1e-4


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
    if program.partial is None:
        return _without_partial_terms(program, at)
    counts, incidence = program.partial
    # The partial terms have the Hessian SᵀS.
    partial = sparse.diags_array(divide(np.sqrt(counts.ravel()), incidence @ at.values)) @ incidence
    if program.dense_size > _DIRECT_SIZE and not program.has_sparse_factor:
        system = _IterativeSystem(program, at, partial)
        if system.gives_newtons_step():
            return system
    return _CurvedSystem(program, at, partial)


def _without_partial_terms(program: NonlinearProgram, at: SystemInputs) -> NewtonSystem:
    if program.equations.is_linear and not program.equations.shared.size:
        return _NormalEquations(program, at)
    return _CurvedSystem(program, at, None)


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
    """Coordinates s = Δx / √D, one for each unknown.

    The sums move by `root` @ s, and the loss has the Hessian `curvature` by s.
    """

    def __init__(self, program: NonlinearProgram, at: SystemInputs, partial: Sparse | None) -> None:
        self._slots, self._length = program.slots
        self._n_batches = program.n_batches
        self._deviations = np.sqrt(at.inverse_curvature)
        self.root = self._in_coordinates(program.incidence)
        self.curvature = np.tile(np.eye(self._length), (self._n_batches, 1, 1))
        if partial is not None:
            rows = self._in_coordinates(partial)
            self.curvature += rows.mT @ rows

    def _in_coordinates(self, matrix: Array | Sparse) -> Array:
        entries = sparse.coo_array(matrix)
        result = np.zeros((entries.shape[0], self._length))
        weights = entries.data * self._deviations[entries.col]
        result[entries.row, self._slots[entries.col] % self._length] = weights
        return result.reshape(self._n_batches, -1, self._length)

    def gradient(self, residual: Array) -> Array:
        gradient = np.zeros(self.root.shape[::2])
        gradient.flat[self._slots] = self._deviations * residual
        return gradient

    def change(self, step: Array, residual: Array | float, gradient: Array | float) -> Array:
        return self._deviations * step.ravel()[self._slots]


class _BySums:
    """Coordinates s, one for each sum, in which the loss has the identity for its `curvature`.

    With M the Hessian of the loss, `root` is a root of A M⁻¹ Aᵀ. Partial terms make M = D⁻¹ + SᵀS.
    Its inverse then comes from Woodbury's identity, by a sparse factorisation of I + S D Sᵀ.
    """

    def __init__(self, program: NonlinearProgram, at: SystemInputs, partial: Sparse | None) -> None:
        self._incidence = program.incidence
        self._diagonal = at.inverse_curvature
        moments = program.gram(self._diagonal)
        scales = np.sqrt(np.diagonal(moments, axis1=1, axis2=2))[:, :, None]
        self._partial = partial
        if self._partial is not None:
            moments = moments - self._factor_partial_terms(self._partial, *moments.shape[:2])
        unscale = divide(1.0, scales)
        values, vectors = np.linalg.eigh(moments * unscale * unscale.mT)
        is_positive = values > _ROUNDING * np.maximum(values[:, -1:], 1.0)
        roots = np.sqrt(np.where(is_positive, values, 0.0))[:, None, :]
        self.root = vectors * scales * roots
        self.curvature = np.tile(np.eye(moments.shape[1]), (len(moments), 1, 1))
        self._inverse = (vectors * unscale * divide(1.0, roots)).mT

    def _factor_partial_terms(self, partial: Sparse, n_batches: int, n_sums: int) -> Array:
        """Factor I + S D Sᵀ, and return what the partial terms take from each batch's A D Aᵀ."""
        scaled = sparse.csr_array(partial * self._diagonal)
        # Unknowns that are vanishing add next to nothing to the matrix, but would fill its factor.
        kept = np.flatnonzero((partial * scaled).sum(axis=0) > _NEGLIGIBLE_TERM)
        identity = sparse.eye_array(partial.shape[0])
        capacitance = sparse.csc_array(identity + scaled[:, kept] @ partial[:, kept].T)
        # The matrix is positive definite, so the pivots can stay in the order that fills least.
        self._factor = splu(
            capacitance, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        # No row crosses batches, so the same sum of every batch can share a column.
        cross = diagonal_blocks(scaled @ self._incidence.T, n_batches)
        solved = self._factor.solve(cross.reshape(-1, n_sums))
        return cross.mT @ solved.reshape(cross.shape)

    def _solve_hessian(self, vector: Array) -> Array:
        """M⁻¹ `vector`."""
        result = self._diagonal * vector
        if self._partial is None:
            return result
        weights = self._factor.solve(self._partial @ result)
        return result - self._diagonal * (self._partial.T @ weights)

    def gradient(self, residual: Array) -> Array:
        change_in_sums = self._incidence @ self._solve_hessian(residual)
        return times(self._inverse, change_in_sums.reshape(len(self.root), -1))

    def change(self, step: Array, residual: Array | float, gradient: Array | float) -> Array:
        # Changes that leave the sums alone meet no curvature but that of the loss, so follow r.
        correction = self._incidence.T @ times(self._inverse.mT, step - gradient).ravel()
        return self._solve_hessian(residual + correction)


class _CurvedSystem:
    """Newton's step with the curvature of the constraints and of the partial terms.

    It has a coordinate for each unknown, unless the sums and the partial terms are fewer.
    """

    def __init__(self, program: NonlinearProgram, at: SystemInputs, partial: Sparse | None) -> None:
        n_sums = at.sums.shape[1]
        has_few_unknowns = program.slots[1] <= (n_sums if partial is None else program.dense_size)
        self._coordinates = (_ByUnknowns if has_few_unknowns else _BySums)(program, at, partial)
        root = self._coordinates.root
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
        curvature = self._coordinates.curvature
        if program.equations.is_linear:
            return curvature
        of_constraints = program.equations.curvature(at.sums, at.multipliers)
        curved = self._coordinates.root[:, : of_constraints.shape[1]]
        return curvature - curved.mT @ of_constraints @ curved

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
    """Projected conjugate gradients (Gould, Hribar and Nocedal 2001), for many partial terms.

    The preconditioner is the system that has only the diagonal of their Hessian. It holds the
    constraints with their curvature, and keeps every iterate on them.
    """

    def __init__(self, program: NonlinearProgram, at: SystemInputs, partial: Sparse) -> None:
        self._program = program
        self._at = at
        self._partial = partial
        self._transposed = sparse.csr_array(partial.T)
        self._diagonal = (partial * partial).sum(axis=0)
        self._inverse = at.inverse_curvature / (1 + at.inverse_curvature * self._diagonal)
        approximate = at._replace(inverse_curvature=self._inverse)
        self._preconditioner = _without_partial_terms(program, approximate)
        self._is_convex = self._preconditioner.escape is None

    def gives_newtons_step(self) -> bool:
        """False if the curvature is negative, or the preconditioner has the wrong active set."""
        equations = self._program.equations
        if equations.is_linear and not equations.one_sided.any():
            return True
        at = self._at
        step, change = self.solve(at.residual, at.infeasibility.violation, at.multipliers)
        slack = at.infeasibility.violation + times(at.slopes.jacobian, self._program.sums(step))
        least = np.minimum(slack, at.multipliers + change)[equations.one_sided].min(initial=0.0)
        return self._is_convex and least > -_UNMET

    @property
    def escape(self) -> Array | None:
        if self._program.equations.is_linear:
            return None
        return _CurvedSystem(self._program, self._at, self._partial).escape

    def _off_diagonal(self, step: Array) -> Array:
        """The part of the Hessian that the preconditioner lacks, times `step`."""
        return self._transposed @ (self._partial @ step) - self._diagonal * step

    def solve(self, residual: Array, violation: Array, multipliers: Array) -> NewtonStep:
        step, change = self._preconditioner.solve(residual, violation, multipliers)
        small = _ITERATIVE_TOLERANCE**2 * step @ divide(step, self._inverse)
        residual = -self._off_diagonal(step)
        zero = np.zeros_like(violation)
        direction = np.zeros_like(step)
        # The preconditioner's matrix times `direction`, which follows the same recurrence.
        image = np.zeros_like(step)
        last_size = np.inf
        for _ in range(_ITERATIVE_STEPS):
            projected, correction = self._preconditioner.solve(residual, zero, zero)
            # Moving the part that the multipliers explain into them keeps rounding errors small.
            residual = residual + self._program.constraint_gradient(self._at.slopes, correction)
            change = change + correction
            if (size := float(residual @ projected)) <= small:
                break
            direction = projected + size / last_size * direction
            image = residual + size / last_size * image
            product = image + self._off_diagonal(direction)
            if (curvature := direction @ product) <= 0:
                self._is_convex = False
                break
            step = step + size / curvature * direction
            residual = residual - size / curvature * product
            last_size = size
        return NewtonStep(step, change)
