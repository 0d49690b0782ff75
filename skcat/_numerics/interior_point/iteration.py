"""The iteration: Newton steps along the central path, as the barrier parameter τ shrinks.

Each free unknown is given the small count τ. With w the counts or τ, the Karush-Kuhn-Tucker
conditions are x z = w, z = costs − Hλ and h = Gβ, where z are the duals and λ the multipliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from skcat._numerics.boundary import VANISHING_ELASTICITY, first_barrier, typical_count
from skcat._numerics.inequalities import complementarity_violation, moved_multipliers, unmet
from skcat._numerics.interior_point.newton_systems import NewtonSystem, SystemInputs, newton_system
from skcat._numerics.interior_point.program import LIKELIHOOD, NonlinearProgram
from skcat._numerics.line_search import Merit
from skcat._numerics.linear_algebra import divide, times
from skcat._numerics.quadratic_step import NewtonStep, Violation
from skcat._numerics.settings import ESCAPE_LENGTH, ESCAPES, ROUNDING_FLOOR, Settings
from skcat._typing import Array

# τ as a share of a typical count: at a first start, and on leaving a saddle point.
_FIRST_BARRIER = 0.1
_RESTART_BARRIER = 0.01
# τ ends at this multiple of the tolerance, so that it moves no digit that was asked for.
_LAST_BARRIER = 1e-2
# Bounding x/z on the free unknowns bounds the condition of the Newton system.
_LEAST_DUAL = 1e-6
# The factor by which x z may differ from w. It is large for free unknowns, as τ can fall fast.
_DUAL_RANGE = 10.0
_FREE_DUAL_RANGE = 1e8
# The fraction-to-boundary rule: a step goes at most this share of the way to zero.
_TO_BOUNDARY = 0.995
# A step may raise the relative violation of the constraints to this, and no further.
_MOST_INFEASIBLE = 0.03
# At the end no x z may exceed τ by more than this factor, or zeros could not be told apart.
_CENTRED = 4.0
# After this many steps that fail to halve the error, only rounding is taken to be left.
_IDLE_STEPS = 4
# A step this short may have failed for want of a constraint that only looked redundant.
_SHORT_STEP = 0.01
# A run is given up if it is still far from feasible, and has not halved its violation in this
# many steps.
_STALLED_STEPS = 25


def _fast_shrinkage(error: float, off_centre: float, length: float) -> float:
    """The factor for τ: small once a long step has come near the central path."""
    if length <= 0.5 or error >= 0.3 or off_centre > 30:
        return 1.0
    return min(0.2, max(error, 0.01 if error > 1e-4 else 0.001))


def _cautious_shrinkage(error: float, off_centre: float, length: float) -> float:
    """The factor for τ: a quarter, once the point is on the central path."""
    return 0.25 if error < 1e-3 and off_centre <= 2 else 1.0


@dataclass(frozen=True, eq=False)
class PrimalDualPoint:
    """An iterate. An unknown at exactly zero stays there.

    At a solution, `vanishing` marks the free unknowns that only τ keeps above zero.
    """

    values: Array
    duals: Array
    multipliers: Array
    barrier: float
    n_iter: int = 0
    converged: bool = False
    infeasibility: float = np.inf
    vanishing: Array | np.bool = np.False_


def first_point(
    program: NonlinearProgram, guess: Array | None = None, share: float = _FIRST_BARRIER
) -> PrimalDualPoint:
    """The counts, or a guess, with a `share` of a typical count added to each free unknown."""
    free = program.counts == 0
    barrier = share * first_barrier(program.all_counts, program.costs[free].sum())
    weights = np.where(free, barrier, program.counts)
    values = weights if guess is None else guess + barrier * free
    return PrimalDualPoint(
        values, weights / values, np.zeros(program.equations.one_sided.shape), barrier
    )


def minimise(
    program: NonlinearProgram, start: PrimalDualPoint, settings: Settings, cautious: bool = False
) -> PrimalDualPoint:
    """A local minimum, or the last point reached.

    A `cautious` run stays close to the central path, which costs more steps.
    """
    point, escape = to_stationary_point(program, start, settings, cautious)
    if restart := _with_lighter_barrier(program, point):
        point, escape = to_stationary_point(program, restart, settings, cautious)
    for _ in range(ESCAPES):
        if escape is None:
            break
        move = escape / np.maximum(np.abs(point.values), start.barrier)
        moved = point.values * np.exp(ESCAPE_LENGTH * move / np.abs(move).max())
        restart = replace(first_point(program, moved, _RESTART_BARRIER), n_iter=point.n_iter)
        point, escape = to_stationary_point(program, restart, settings)
    return point if escape is None else replace(point, converged=False)


def _with_lighter_barrier(
    program: NonlinearProgram, point: PrimalDualPoint
) -> PrimalDualPoint | None:
    """A new start, if a run stalled with τ far above a free unknown that the constraints fix.

    The multipliers are then of the order τ/x, and their rounding error hides any progress.
    """
    free = program.counts == 0
    if point.converged or point.infeasibility > ROUNDING_FLOOR:
        return None
    least = point.values[free & (point.values > 0)].min(initial=np.inf)
    if point.barrier <= least:
        return None
    share = _FIRST_BARRIER * least / first_barrier(program.all_counts, program.costs[free].sum())
    return replace(first_point(program, point.values, share), n_iter=point.n_iter)


def to_stationary_point(
    program: NonlinearProgram, start: PrimalDualPoint, settings: Settings, cautious: bool = False
) -> tuple[PrimalDualPoint, Array | None]:
    """Iterate until the optimality conditions hold or progress stops.

    Returns the last point and, if it is a saddle point, a change in x that leads downhill.
    """
    run = _Run(program, start, settings.tol)
    if not np.isfinite(run.violation).all():
        return start, None
    shrinkage = _cautious_shrinkage if cautious else _fast_shrinkage
    last_iter = min(settings.max_iter, start.n_iter + settings.patience)
    least_error = np.inf
    n_idle = 0
    length = 0.0
    violations = []
    while True:
        error = run.measure_error()
        off_centre = run.off_centre()
        settings.report("lagrange", run.n_iter, error)
        at_end = run.barrier <= run.least_barrier and off_centre <= _CENTRED
        is_idle = at_end and not error < least_error / 2
        least_error, n_idle = (least_error, n_idle + 1) if is_idle else (error, 0)
        is_close = at_end and error <= ROUNDING_FLOOR
        if (at_end and error <= settings.tol) or (is_close and n_idle >= _IDLE_STEPS):
            return run.finish(converged=True)
        violations.append(run.infeasibility)
        earlier = violations[-_STALLED_STEPS] if len(violations) > _STALLED_STEPS else np.inf
        if run.n_iter >= last_iter or run.infeasibility > max(earlier / 2, _MOST_INFEASIBLE):
            return run.finish(converged=False)
        run.set_barrier(run.barrier * shrinkage(error, off_centre, length))
        length = run.take_step()
        if length < _SHORT_STEP and run.skips_redundant:
            run.skips_redundant = False
        elif length == 0:
            return run.finish(converged=is_close)


class _Run:
    """The state of one run, with a method for each stage of a step."""

    def __init__(self, program: NonlinearProgram, start: PrimalDualPoint, tol: float) -> None:
        self.program = program
        self.equations = program.equations
        self.counts = program.counts
        self.costs = program.costs + program.extra_costs
        self.values = start.values
        self.duals = start.duals
        self.n_iter = start.n_iter
        self.is_likelihood = program.criterion is LIKELIHOOD
        self.free = (self.counts == 0) & (start.values > 0)
        self.has_free = bool(self.free.any())
        wanted = _LAST_BARRIER * tol * typical_count(program.all_counts)
        self.least_barrier = min(wanted, start.barrier)
        self.set_barrier(start.barrier if self.has_free else 0.0)
        self.sums = program.sums(self.values)
        self.violation = self.equations.violation(self.sums)
        self.slopes = self.equations.slopes(self.sums)
        self.multipliers = start.multipliers
        self.skips_redundant = not self.equations.is_linear
        self.one_sided = self.equations.one_sided
        self.merit = Merit(program.total, not self.equations.is_linear, self.one_sided)

    def set_barrier(self, barrier: float) -> None:
        self.barrier = max(barrier, self.least_barrier)
        self.weights = self.counts + self.barrier * self.free

    def measure_error(self) -> float:
        """Update the gradients, and return the largest scaled error in the conditions."""
        program = self.program
        values = self.values
        self.net_costs = self.costs - program.partial_score(values)
        self.constraint_gradient = program.constraint_gradient(self.slopes, self.multipliers)
        self.term_sizes = np.maximum(times(np.sqrt(self.slopes.sizes), np.abs(self.sums)), 1.0)
        self.infeasibility = self._relative(unmet(self.violation, self.one_sided))
        off = self._relative(
            complementarity_violation(self.violation, self.multipliers, self.one_sided)
        )
        if not self.is_likelihood:
            return max(off, np.abs(self._slope() - self.constraint_gradient).max())
        duals = np.where(self.counts > 0, divide(self.counts, values), self.duals)
        imbalance = np.abs(self.net_costs - self.constraint_gradient - duals) / (1 + duals)
        return max(off, imbalance[self.weights > 0].max())

    def _relative(self, violation: Array) -> float:
        return (np.abs(violation) / self.term_sizes).max(initial=0.0)

    def off_centre(self) -> float:
        """The largest x z / τ among the free unknowns, which is 1 on the central path."""
        return float((self.values * self.duals)[self.free].max(initial=0.0)) / self.barrier

    def take_step(self) -> float:
        """Take one step and return its length, which is zero if no step helps."""
        self.n_iter += 1
        slope = self._slope()
        before = self.values
        system = self._newton_system(self.constraint_gradient - slope)
        step = system.solve(self.constraint_gradient - slope, self.violation, self.multipliers)
        if not (np.isfinite(step.primal).all() and np.isfinite(step.multipliers).all()):
            return 0.0
        length = self._move_values(system, step, float(slope @ step.primal))
        self.multipliers = moved_multipliers(
            self.multipliers, step.multipliers, length, self.one_sided
        )
        if self.is_likelihood:
            self._move_duals(before, step.primal)
        self.slopes = self.equations.slopes(self.sums)
        return length

    def _slope(self) -> Array:
        """The gradient of the loss, with τ."""
        if self.is_likelihood:
            return self.net_costs - divide(self.weights, self.values)
        return self.program.criterion.slope(self.values, self.counts)

    def _newton_system(self, residual: Array) -> NewtonSystem:
        if self.is_likelihood:
            inverse_curvature = divide(self.values, self.duals + _LEAST_DUAL * self.free)
        else:
            inverse_curvature = self.program.criterion.inverse_curvature(self.values, self.counts)
        infeasibility = Violation(self.violation, self.infeasibility * self.skips_redundant)
        at = SystemInputs(
            self.values,
            residual,
            inverse_curvature,
            self.sums,
            self.slopes,
            self.multipliers,
            infeasibility,
        )
        return newton_system(self.program, at)

    def _move_values(
        self, system: NewtonSystem, step: NewtonStep, directional_slope: float
    ) -> float:
        """Go as far along the step as the merit function allows, and return how far."""
        last: list[Array] = []

        def evaluate(trial: Array) -> tuple[float, Array]:
            sums = self.program.sums(trial)
            violation = self.equations.violation(sums)
            last[:] = sums, violation
            # A logarithm with a small multiplier could otherwise diverge at no cost in merit.
            infeasibility = self._relative(unmet(violation, self.one_sided))
            if infeasibility > max(self.infeasibility, _MOST_INFEASIBLE):
                return np.inf, violation
            return self._loss_change(trial), violation

        def correct(trial: Array, excess: Array) -> Array:
            back = system.solve(np.zeros_like(trial), excess, np.zeros_like(excess)).primal
            return trial + self._longest(trial, back) * back

        length, self.values = self.merit.search(
            self.values,
            step.primal,
            self._longest(self.values, step.primal),
            directional_slope,
            self.violation,
            self.multipliers + step.multipliers,
            evaluate,
            correct,
        )
        if length:
            self.sums, self.violation = last
        return length

    def _move_duals(self, before: Array, step: Array) -> None:
        """Newton's step for x z = w, with a length of its own."""
        move = divide(self.weights - self.duals * step, before) - self.duals
        duals = self.duals + self._longest(self.duals * (before > 0), move) * move
        centre = divide(self.weights, self.values)
        width = np.where(self.free, _FREE_DUAL_RANGE, _DUAL_RANGE)
        self.duals = duals.clip(centre / width, centre * width)

    def _longest(self, values: Array, move: Array) -> float:
        """The longest step, up to one, that stops short of zero."""
        shrink = 0.0 if self.program.criterion.signed else float(divide(-move, values).max())
        return min(1.0, _TO_BOUNDARY / shrink) if shrink > 0 else 1.0

    def _loss_change(self, trial: Array) -> float:
        """Taken term by term, since near the end the loss itself has too few digits."""
        program = self.program
        values = self.values
        if not self.is_likelihood:
            loss = program.criterion.loss
            return float((loss(trial, self.counts) - loss(values, self.counts)).sum())
        move = trial - values
        change = self.costs @ move - self.weights @ np.log1p(divide(move, values))
        return float(change + program.partial_loss(trial) - program.partial_loss(values))

    def finish(self, converged: bool) -> tuple[PrimalDualPoint, Array | None]:
        """One more Newton system tells which unknowns shrink with τ, and finds saddle points."""
        vanishing = np.zeros(len(self.values), dtype=bool)
        escape = None
        if converged and (self.has_free or not self.equations.is_linear):
            system = self._newton_system(self.constraint_gradient - self._slope())
            zero = np.zeros_like(self.violation)
            barrier_score = divide(self.barrier * self.free, self.values)
            sensitivity = system.solve(barrier_score, zero, zero).primal
            vanishing = self.free & (sensitivity > VANISHING_ELASTICITY * self.values)
            escape = system.escape
        point = PrimalDualPoint(
            values=self.values,
            duals=self.duals,
            multipliers=self.multipliers,
            barrier=self.barrier,
            n_iter=self.n_iter,
            converged=bool(converged),
            infeasibility=self.infeasibility,
            vanishing=vanishing,
        )
        return point, escape
