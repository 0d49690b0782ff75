"""A primal-dual interior-point method for a table under constraints.

Free unknowns carry a small count τ, which is driven to zero. With w the counts or τ, the
optimality conditions are x z = w, z = costs − Hλ and h = 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from skcat._fitting.criteria import CRITERIA
from skcat._fitting.marginal_problem import Problem, Slopes
from skcat._fitting.newton_systems import System, newton_system
from skcat._numerics.line_search import Merit
from skcat._numerics.linear_algebra import divide, times
from skcat._numerics.quadratic_step import Miss, Step
from skcat._numerics.settings import PATIENCE, ROUNDING_FLOOR, Settings
from skcat._typing import Array

# Bounding x/z on the free unknowns bounds the condition of the Newton system.
_LEAST_DUAL = 1e-6
# A step may raise the relative violation of the constraints to this, and no further.
_STRAY = 0.03
FADING = 0.1


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate. An unknown at exactly zero stays there."""

    values: Array
    duals: Array
    multipliers: Array | None
    barrier: float
    n_iter: int = 0
    converged: bool = False
    infeasibility: float = np.inf
    fading: Array | np.bool = np.False_
    escape: Array | None = None


def typical_count(problem: Problem) -> float:
    counts = problem.unknowns.counts
    if problem.partial is not None:
        counts = np.append(counts, problem.partial.counts)
    return float(np.exp(np.log(counts[counts > 0]).mean()))


def first_point(problem: Problem, guess: Array | None = None, barrier: float = 0.1) -> Point:
    counts = problem.unknowns.counts
    free = counts == 0
    room = max(problem.unknowns.costs[free].sum(), 1.0)
    barrier *= min(typical_count(problem), 3 * problem.total / room)
    weights = np.where(free, barrier, counts)
    values = weights if guess is None else guess + barrier * free
    return Point(values, weights / values, None, barrier)


def loss(problem: Problem, values: Array) -> float:
    """The criterion without the barrier or any penalty."""
    counts = problem.unknowns.counts
    occupied = counts > 0
    cells = problem.criterion.loss(values[occupied], counts[occupied]).sum()
    empty = problem.unknowns.costs[~occupied] @ values[~occupied]
    return float(cells + empty + problem.partial_loss(values))


class _Iteration:
    """The state of one run, with a method for each stage of a step."""

    def __init__(self, problem: Problem, point: Point, settings: Settings) -> None:
        self.problem, self.counts = problem, problem.unknowns.counts
        self.occupied = self.counts > 0
        self.free = ~self.occupied & (point.values > 0)
        self.has_free = bool(self.free.any())
        self.is_likelihood = problem.criterion is CRITERIA["ml"]
        self.values, self.duals = point.values, point.duals
        self.least_barrier = min(1e-2 * settings.tol * typical_count(problem), point.barrier)
        self.set_barrier(point.barrier if self.has_free else self.least_barrier)
        self.sums = problem.sums(self.values)
        self.violation = problem.violation(self.sums)
        self.slopes: Slopes = problem.slopes(self.sums)
        start = point.multipliers
        self.multipliers = np.zeros_like(self.violation) if start is None else start
        self.skips_redundant = not problem.is_convex
        self.merit = Merit(problem.total, not problem.is_convex)

    def set_barrier(self, barrier: float) -> None:
        self.barrier = barrier
        self.weights = self.counts + barrier * self.free

    def measure(self) -> float:
        """Update the gradients, and give the largest scaled error in the optimality conditions."""
        problem, values = self.problem, self.values
        self.rest = problem.costs - problem.partial_score(values)
        self.pull = problem.pull(self.slopes, self.multipliers)
        self.extent = np.maximum(times(np.sqrt(self.slopes.sizes), np.abs(self.sums)), 1.0)
        self.infeasibility = (np.abs(self.violation) / self.extent).max(initial=0.0)
        if not self.is_likelihood:
            slope = problem.criterion.slope(values, self.counts)
            return max(self.infeasibility, np.abs(slope - self.pull).max())
        wanted = np.where(self.occupied, divide(self.counts, values), self.duals)
        dual = np.abs(self.rest - self.pull - wanted) / (1 + wanted)
        return max(self.infeasibility, dual[self.weights > 0].max())

    def off_centre(self) -> float:
        if not self.has_free:
            return 0.0
        return float((self.values * self.duals)[self.free].max()) / self.barrier

    def slope(self) -> Array:
        if self.is_likelihood:
            return self.rest - divide(self.weights, self.values)
        return self.problem.criterion.slope(self.values, self.counts)

    def system(self) -> System:
        if self.is_likelihood:
            spread = divide(self.values, self.duals + _LEAST_DUAL * self.free)
        else:
            spread = self.problem.criterion.spread(self.values, self.counts)
        miss = Miss(self.violation, self.infeasibility * self.skips_redundant)
        return newton_system(
            self.problem, self.values, spread, self.sums, self.slopes, self.multipliers, miss
        )

    def loss_change(self, trial: Array) -> float:
        """Taken term by term, since near the end the loss itself has too few digits."""
        problem, values = self.problem, self.values
        if not self.is_likelihood:
            cell_loss = problem.criterion.loss
            return float((cell_loss(trial, self.counts) - cell_loss(values, self.counts)).sum())
        move = trial - values
        change = problem.costs @ move - self.weights @ np.log1p(divide(move, values))
        return float(change + problem.partial_loss(trial) - problem.partial_loss(values))

    def longest(self, values: Array, move: Array) -> float:
        """The longest step, up to one, that stops short of the boundary."""
        if self.problem.criterion.signed:
            return 1.0
        shrink = float(divide(-move, values).max())
        return min(1.0, 0.995 / shrink) if shrink > 0 else 1.0

    def search(self, system: System, step: Step, slope: Array) -> float:
        """Move along the step as far as the merit function allows."""
        last: list[Array] = []

        def evaluate(trial: Array) -> tuple[float, Array]:
            sums = self.problem.sums(trial)
            last[:] = sums, self.problem.violation(sums)
            # A logarithm with a small multiplier could otherwise run far off, unpunished.
            strays = (np.abs(last[1]) / self.extent).max(initial=0.0) > max(
                self.infeasibility, _STRAY
            )
            return np.inf if strays else self.loss_change(trial), last[1]

        def correct(trial: Array, excess: Array) -> Array:
            back = system.solve(np.zeros_like(trial), excess, np.zeros_like(excess)).primal
            return trial + self.longest(trial, back) * back

        length, self.values = self.merit.search(
            self.values,
            step.primal,
            self.longest(self.values, step.primal),
            float(slope @ step.primal),
            self.violation,
            self.multipliers + step.multipliers,
            evaluate,
            correct,
        )
        if length:
            self.sums, self.violation = last
        return length

    def advance(self) -> float:
        """Take one step and give its length, which is zero if no step helps."""
        system, slope = self.system(), self.slope()
        step = system.solve(self.pull - slope, self.violation, self.multipliers)
        if not (np.isfinite(step.primal).all() and np.isfinite(step.multipliers).all()):
            return 0.0
        values, duals = self.values, self.duals
        length = self.search(system, step, slope)
        self.multipliers = self.multipliers + length * step.multipliers
        if self.is_likelihood:
            move = divide(self.weights - duals * step.primal, values) - duals
            duals = duals + self.longest(duals * (values > 0), move) * move
            centre = divide(self.weights, self.values)
            width = np.where(self.free, 1e8, 10.0)
            self.duals = duals.clip(centre / width, centre * width)
        if not self.problem.is_convex:
            self.slopes = self.problem.slopes(self.sums)
        return length

    def finish(self, point: Point, converged: bool) -> Point:
        """Add which free unknowns shrink with τ, and a way out if this is a saddle point."""
        fading, escape = np.zeros(len(self.values), dtype=bool), None
        if converged and (self.has_free or not self.problem.is_convex):
            system, zero = self.system(), np.zeros_like(self.violation)
            push = divide(self.barrier * self.free, self.values)
            fading = self.free & (system.solve(push, zero, zero).primal > 0.1 * self.values)
            escape = system.escape
        return replace(
            point,
            values=self.values,
            duals=self.duals,
            multipliers=self.multipliers,
            barrier=self.barrier,
            converged=converged,
            infeasibility=self.infeasibility,
            fading=fading,
            escape=escape,
        )


def minimise(problem: Problem, point: Point, settings: Settings, cautious: bool = False) -> Point:
    """Iterate from `point` until the optimality conditions hold or progress stops.

    A `cautious` run stays close to the path of the barrier's optima, which costs more steps.
    """
    state = _Iteration(problem, point, settings)
    if not np.isfinite(state.violation).all():
        return point
    n_iter, best, idle, length = point.n_iter, np.inf, 0, 0.0
    while True:
        error = state.measure()
        settings.report("lagrange", n_iter, error)
        at_end = state.barrier <= state.least_barrier and state.off_centre() <= 4
        best, idle = (error, 0) if error < best / 2 or not at_end else (best, idle + 1)
        # Rounding can hold the error a little above the tolerance.
        settled = error <= settings.tol or (idle >= 4 and error <= ROUNDING_FLOOR)
        if (at_end and settled) or n_iter >= min(settings.max_iter, point.n_iter + PATIENCE):
            return state.finish(replace(point, n_iter=n_iter), at_end and settled)
        if cautious:
            if error < 1e-3 and state.off_centre() <= 2:
                state.set_barrier(max(0.25 * state.barrier, state.least_barrier))
        elif length > 0.5 and error < 0.3 and state.off_centre() <= 30:
            factor = min(0.2, max(error, 0.01 if error > 1e-4 else 0.001))
            state.set_barrier(max(factor * state.barrier, state.least_barrier))
        length, n_iter = state.advance(), n_iter + 1
        if length < 0.01 and state.skips_redundant:
            # The step may have failed for want of a constraint that only looked redundant.
            state.skips_redundant = False
        elif length == 0:
            return state.finish(replace(point, n_iter=n_iter), at_end and error <= ROUNDING_FLOOR)
