"""Sequential quadratic programming (Nocedal and Wright 2006, chapter 18) for any `Objective`.

With no constraints it is Newton's method with a line search. Parameters need not be identified,
nor constraints independent.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcat._numerics.inequalities import (
    ActiveSetSubproblem,
    active_set_subproblem,
    complementarity_violation,
    moved_multipliers,
    unmet,
)
from skcat._numerics.line_search import Merit
from skcat._numerics.linear_algebra import split_space
from skcat._numerics.objective import Objective
from skcat._numerics.quadratic_step import (
    NewtonStep,
    Subproblem,
    UnconstrainedSubproblem,
    Violation,
)
from skcat._numerics.settings import ESCAPE_LENGTH, ESCAPES, ROUNDING_FLOOR, Settings
from skcat._typing import Array

# Least-squares multipliers mislead at a start that breaks the constraints by more than this.
_NEARLY_FEASIBLE = 1e-2
# Constraints with a smaller singular value get no starting multiplier.
_WEAK_CONSTRAINT = 1e-6
# Levenberg-Marquardt damping follows the error between these bounds. That tames flat directions
# and keeps Newton's rate of convergence.
_LEAST_DAMPING = 1e-9
_MOST_DAMPING = 0.1
# The most that one step may move a log probability. The quadratic model fails sooner upwards.
_LARGEST_RISE = 3.0
_LARGEST_FALL = 10.0
# Scaled multipliers are normally below 1. They diverge if the constraints cannot be met.
_DIVERGED_MULTIPLIER = 1e12


class Iterate:
    """One point, with its error in the Karush-Kuhn-Tucker conditions and its Newton step."""

    def __init__(
        self, objective: Objective, params: Array, multipliers: Array | None = None
    ) -> None:
        self.objective = objective
        self.params = params
        self.expansion = objective.expand(params)
        constraints = self._constraints = self.expansion.constraints
        size = np.sqrt(objective.total)
        self._scaled = constraints.violation / constraints.scales
        self.infeasibility = _largest(unmet(self._scaled, constraints.one_sided)) / size
        self.multipliers = self._first_multipliers() if multipliers is None else multipliers
        scaled_multipliers = self.multipliers * constraints.scales
        self.has_diverged = _largest(scaled_multipliers) / size > _DIVERGED_MULTIPLIER
        self.gradient = self.expansion.score + constraints.jacobian.T @ scaled_multipliers
        residual = complementarity_violation(self._scaled, self.multipliers, constraints.one_sided)
        self.error = max(_largest(residual), float(np.linalg.norm(self.gradient))) / size

    def _first_multipliers(self) -> Array:
        constraints = self._constraints
        if self.infeasibility >= _NEARLY_FEASIBLE or not len(constraints.scales):
            return np.zeros(len(constraints.scales))
        is_active = ~constraints.one_sided | (self._scaled < _NEARLY_FEASIBLE)
        _, inverse, _ = split_space(constraints.jacobian * is_active[:, None], _WEAK_CONSTRAINT)
        multipliers = -(inverse.T @ self.expansion.score) * is_active / constraints.scales
        return np.where(constraints.one_sided, multipliers.clip(0.0), multipliers)

    @cached_property
    def _subproblem(self) -> UnconstrainedSubproblem | Subproblem | ActiveSetSubproblem:
        constraints = self._constraints
        hessian = self.expansion.hessian(self.multipliers)[None]
        jacobian = constraints.jacobian[None]
        damping = _LEAST_DAMPING + min(self.error, _MOST_DAMPING)
        if not len(constraints.scales):
            return UnconstrainedSubproblem(hessian, damping)
        violation = Violation(self._scaled[None], self.infeasibility)
        if not constraints.one_sided.any():
            return Subproblem(hessian, jacobian, np.zeros((1, 0, 0)), damping, violation)
        return active_set_subproblem(
            hessian,
            jacobian,
            damping,
            violation,
            gradient=self.gradient[None],
            multipliers=(self.multipliers * constraints.scales)[None],
            one_sided=constraints.one_sided[None],
        )

    def _solve(
        self, gradient: Array, violation: Array, multipliers: Array | float = 0.0
    ) -> NewtonStep:
        """The step in s and the change in λ, for a gradient that includes `multipliers`."""
        scales = self._constraints.scales
        step, change = self._subproblem.solve(
            gradient[None], (violation / scales)[None], (multipliers * scales)[None]
        )
        return NewtonStep(step[0], change[0] / scales)

    def sensitivity(self, added_score: Array) -> Array:
        """How far the optimum moves in s, to first order, if this is added to the score."""
        return self._solve(added_score, np.zeros(len(self.multipliers))).primal

    def escape(self) -> Array | None:
        """At a saddle point, parameters a little way downhill; None at a minimum."""
        expansion = self.expansion
        if expansion.is_convex() or self._subproblem.escape is None:
            return None
        step = self._subproblem.escape[0]
        length = ESCAPE_LENGTH / np.abs(expansion.log_change(step)).max()
        return self.params + length * (expansion.root @ step)

    def advance(self, merit: Merit) -> "Iterate | None":
        """The next point, or None if no length of the step helps."""
        expansion = self.expansion
        constraints = self._constraints
        step, change = self._solve(self.gradient, constraints.violation, self.multipliers)
        logs = expansion.log_change(step)

        def evaluate(trial: Array) -> tuple[float, Array]:
            with np.errstate(over="ignore", invalid="ignore"):
                loss, violation = self.objective.evaluate(trial)
            return loss - expansion.loss, violation

        def correct(trial: Array, excess: Array) -> Array:
            return trial + expansion.root @ self._solve(np.zeros(len(step)), excess).primal

        length, params = merit.search(
            start=self.params,
            step=expansion.root @ step,
            length=1 / max(1.0, logs.max() / _LARGEST_RISE, -logs.min() / _LARGEST_FALL),
            slope=-float(expansion.score @ step),
            violation=constraints.violation,
            multipliers=self.multipliers + change,
            evaluate=evaluate,
            correct=correct,
        )
        if not length:
            return None
        multipliers = moved_multipliers(self.multipliers, change, length, constraints.one_sided)
        return Iterate(self.objective, params, multipliers)


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


class Result(NamedTuple):
    """Where a run ended. If it converged, `stationary` has the derivatives and multipliers."""

    params: Array
    n_iter: int
    converged: bool = False
    loss: float = np.inf
    infeasibility: float = np.inf
    stationary: Iterate | None = None


def minimise(objective: Objective, start: Array, settings: Settings, n_iter: int = 0) -> Result:
    """A local minimum near `start`, to which `n_iter` iterations have already been charged."""
    for _ in range(1 + ESCAPES):
        result = _to_stationary_point(objective, start, settings, n_iter)
        if result.stationary is None or (escape := result.stationary.escape()) is None:
            return result
        start = escape
        n_iter = result.n_iter
    return result._replace(converged=False)


def _to_stationary_point(
    objective: Objective, start: Array, settings: Settings, n_iter: int
) -> Result:
    _, violation = objective.evaluate(start)
    if not np.isfinite(violation).all():
        return Result(start, n_iter)
    point = Iterate(objective, start)
    last_iter = min(settings.max_iter, n_iter + settings.patience)
    one_sided = point.expansion.constraints.one_sided
    merit = Merit(objective.total, bool(violation.size), one_sided, point.expansion.loss_error)
    while point.error > settings.tol and n_iter < last_iter and not point.has_diverged:
        settings.report("newton", n_iter, point.error)
        if (following := point.advance(merit)) is None:
            break
        point = following
        n_iter += 1
    allowed = settings.tol if n_iter >= settings.max_iter else max(settings.tol, ROUNDING_FLOOR)
    converged = bool(point.error <= allowed)
    stationary = point if converged else None
    return Result(
        point.params, n_iter, converged, point.expansion.loss, point.infeasibility, stationary
    )
