"""Sequential quadratic programming in the parameters of a surface."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcat._cells.information import Information
from skcat._fitting.criteria import CRITERIA
from skcat._hypothesis.surface import Local, Surface
from skcat._likelihood.observations import Observations
from skcat._numerics.line_search import Merit
from skcat._numerics.linear_algebra import cholesky, divide
from skcat._numerics.quadratic_step import Miss, Step, Subproblem
from skcat._numerics.restarts import ESCAPES, PATIENCE, ROUNDING_FLOOR
from skcat._numerics.settings import Settings
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class State:
    table: Array
    n_iter: int = 0
    converged: bool = False
    loss: float = np.inf
    infeasibility: float = np.inf
    # d log m / d log τ, and a change in log m that leaves a saddle point.
    elasticity: Array | None = None
    escape: Array | None = None


class Objective:
    """The criterion on the support, with the count τ in `barrier` cells."""

    def __init__(self, data: Observations, method: str, barrier: Array | float) -> None:
        self.data, self.criterion, self.barrier = data, CRITERIA[method], barrier
        self.counts = data.complete + barrier
        self.occupied = np.flatnonzero(self.counts)
        self.counts = self.counts[self.occupied]

    def loss(self, table: Array) -> float:
        own = table[self.occupied]
        cells = self.criterion.loss(own, self.counts).sum() + (table.sum() - own.sum())
        return float(cells) + self.data.partial_loss(table)

    def score(self, table: Array) -> Array:
        slope = np.ones(len(table))
        slope[self.occupied] = self.criterion.slope(table[self.occupied], self.counts)
        return self.data.score(table) - slope

    def information(self, table: Array) -> Information:
        diagonal = np.zeros(len(table))
        diagonal[self.occupied] = divide(
            1.0, self.criterion.spread(table[self.occupied], self.counts)
        )
        return self.data.observed_information(table)._replace(diagonal=diagonal)


class _Iterate:
    """One point, and the quadratic model of the problem there."""

    def __init__(
        self, surface: Surface, objective: Objective, params: Array, multipliers: Array | None
    ) -> None:
        self.surface, self.objective, self.params = surface, objective, params
        self.table = table = surface.table(params)
        self.local = local = Local(surface, table)
        self.loss, self.score = objective.loss(table), objective.score(table)
        self.violation, size = surface.violation(table), np.sqrt(table.sum())
        self.infeasibility = np.abs(self.violation / local.scales).max(initial=0.0) / size
        if multipliers is None:
            is_near = self.infeasibility < 1e-2
            multipliers = local.multipliers(self.score) * is_near
        self.multipliers = multipliers
        self.gradient = local.gradient(self.score + local.pull(multipliers))
        self.error = max(self.infeasibility, float(np.linalg.norm(self.gradient)) / size)

    @cached_property
    def system(self) -> Subproblem:
        local, information = self.local, self.objective.information(self.table)
        hessian = local.hessian(information, self.score, self.multipliers)
        # Damping that fades with the error tames flat directions and keeps Newton's rate.
        damping = 1e-9 + min(self.error, 0.1)
        miss = Miss((self.violation / local.scales)[None], self.infeasibility)
        return Subproblem(hessian[None], local.jacobian[None], np.zeros((1, 0, 0)), damping, miss)

    def _is_plainly_a_maximum(self) -> bool:
        """Whether the Hessian is definite even without its costly part, which can only help."""
        if self.violation.size or np.any(self.objective.barrier):
            return False
        weights = self.table * (1 - self.objective.data.score(self.table))
        return cholesky(self.surface.design.information(weights)) is not None

    def solve(self, gradient: Array, violation: Array) -> Step:
        scales = self.local.scales
        step, change = self.system.solve(gradient[None], (violation / scales)[None], np.zeros(1))
        return Step(step[0], change[0] / scales)

    def _evaluate(self, params: Array) -> tuple[float, Array]:
        table = self.surface.table(params)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.objective.loss(table) - self.loss, self.surface.violation(table)

    def _correct(self, params: Array, excess: Array) -> Array:
        return params + self.local.root @ self.solve(np.zeros(len(params)), excess).primal

    def following(self, merit: Merit) -> "_Iterate | None":
        step, change = self.solve(self.gradient, self.violation)
        logs = self.local.change(step)
        length, params = merit.search(
            self.params,
            self.local.root @ step,
            1 / max(1.0, logs.max() / 3, -logs.min() / 10),
            -float(self.local.gradient(self.score) @ step),
            self.violation,
            self.multipliers + change,
            self._evaluate,
            self._correct,
        )
        multipliers = self.multipliers + length * change
        return _Iterate(self.surface, self.objective, params, multipliers) if length else None

    def state(self, n_iter: int, converged: bool) -> State:
        state = State(self.table, n_iter, converged, self.loss, self.infeasibility)
        if not converged or self._is_plainly_a_maximum():
            return state
        local, escape = self.local, self.system.escape
        push = local.gradient(divide(self.objective.barrier, self.table))
        elasticity = local.change(self.solve(push, 0 * self.violation).primal)
        escape = None if escape is None else local.change(escape[0])
        return replace(state, elasticity=elasticity, escape=escape)


def descend(
    surface: Surface, objective: Objective, state: State, settings: Settings, enough: float = 0.0
) -> State:
    """Iterate until the score is within the tolerance, or its squared length small `enough`."""
    state = _iterate(surface, objective, state, settings, enough)
    for _ in range(ESCAPES):
        if state.escape is None:
            return state
        moved = state.table * np.exp(0.5 * state.escape / np.abs(state.escape).max())
        state = _iterate(surface, objective, replace(state, table=moved), settings, enough)
    return state if state.escape is None else replace(state, converged=False)


def _iterate(
    surface: Surface, objective: Objective, state: State, settings: Settings, enough: float
) -> State:
    params, total, n_iter = surface.params(state.table), state.table.sum(), state.n_iter
    violation = surface.violation(surface.table(params))
    if not np.isfinite(violation).all():
        return State(state.table, n_iter)
    tolerance = max(settings.tol, np.sqrt(enough / total))
    merit = Merit(total, n_corrections=2 if violation.size else 0)
    point = _Iterate(surface, objective, params, None)
    while point.error > tolerance and n_iter < min(settings.max_iter, state.n_iter + PATIENCE):
        settings.report("newton", n_iter, point.error)
        if (following := point.following(merit)) is None:
            break
        point, n_iter = following, n_iter + 1
    # Rounding can hold the error a little above the tolerance.
    allowed = tolerance if n_iter >= settings.max_iter else max(tolerance, ROUNDING_FLOOR)
    return point.state(n_iter, bool(point.error <= allowed))
