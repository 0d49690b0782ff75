"""Sequential quadratic programming: Newton's method for a likelihood under smooth constraints.

It minimises loss(θ), which is minus a log-likelihood, subject to h(θ) = 0, or h(θ) ≥ 0 in some
rows. With no constraints it is Newton's method with a line search. Parameters need not be
identified, nor constraints independent.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from skcat._numerics.inequalities import (
    HeldSubproblem,
    moved_multipliers,
    off_optimum,
    one_sided_subproblem,
    unmet,
)
from skcat._numerics.line_search import Merit
from skcat._numerics.linear_algebra import split_space
from skcat._numerics.quadratic_step import Miss, Step, Subproblem
from skcat._numerics.settings import ESCAPE_LENGTH, ESCAPES, PATIENCE, ROUNDING_FLOOR, Settings
from skcat._typing import Array

# Least-squares multipliers mislead at a start that breaks the constraints by more than this.
_NEARLY_FEASIBLE = 1e-2
# Constraints with a smaller singular value get no starting multiplier.
_WEAK_CONSTRAINT = 1e-6
# Damping follows the error between these bounds: it tames flat directions, and keeps Newton's rate.
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 0.1
# The most that one step may move a log probability. The quadratic model fails sooner upwards.
_LARGEST_RISE, _LARGEST_FALL = 3.0, 10.0


class Expansion(NamedTuple):
    """A problem's derivatives at one θ, by coordinates s in which a step is θ + `root` @ s.

    Choose `root` so that the information on s is about the identity: `inverse_root` of the
    complete data's information does that.
    """

    loss: float
    violation: Array  # h, which may be empty
    root: Array
    score: Array  # the gradient of the log-likelihood by s
    scales: Array  # about each constraint's standard deviation
    jacobian: Array  # of h / scales, by s
    # From the multipliers λ to minus the Hessian of (log-likelihood + λᵀh), by s.
    hessian: Callable[[Array], Array]
    # From a step in s to the changes that it makes in log probabilities, or in some like them.
    log_change: Callable[[Array], Array]
    # A cheap proof that the Hessian is positive definite, which spares the last one.
    is_convex: Callable[[], bool] = lambda: False
    # Marks the rows of h that need only be non-negative.
    one_sided: Array = np.zeros((), dtype=bool)


class Problem(Protocol):
    @property
    def total(self) -> float:
        """The sample size, against which errors are measured."""

    def evaluate(self, params: Array) -> tuple[float, Array]:
        """The loss and h. A trial at which either is not finite is rejected."""

    def expand(self, params: Array) -> Expansion: ...


class Iterate:
    """One point, with its error in the optimality conditions and its Newton step."""

    def __init__(self, problem: Problem, params: Array, multipliers: Array | None = None) -> None:
        self.problem, self.params = problem, params
        self.expansion = local = problem.expand(params)
        size = np.sqrt(problem.total)
        self._scaled = local.violation / local.scales
        self.infeasibility = float(
            np.abs(unmet(self._scaled, local.one_sided)).max(initial=0.0) / size
        )
        self.multipliers = self._first_multipliers() if multipliers is None else multipliers
        self.gradient = local.score + local.jacobian.T @ (self.multipliers * local.scales)
        off = np.abs(off_optimum(self._scaled, self.multipliers, local.one_sided)).max(initial=0.0)
        self.error = float(max(off, np.linalg.norm(self.gradient)) / size)

    def _first_multipliers(self) -> Array:
        local = self.expansion
        if self.infeasibility >= _NEARLY_FEASIBLE or not len(local.scales):
            return np.zeros(len(local.scales))
        is_held = ~local.one_sided | (self._scaled < _NEARLY_FEASIBLE)
        _, inverse, _ = split_space(local.jacobian * is_held[:, None], _WEAK_CONSTRAINT)
        multipliers = -(inverse.T @ local.score) * is_held / local.scales
        return np.where(local.one_sided, multipliers.clip(0.0), multipliers)

    @cached_property
    def _subproblem(self) -> Subproblem | HeldSubproblem:
        local = self.expansion
        curvature, jacobian = local.hessian(self.multipliers)[None], local.jacobian[None]
        damping = _LEAST_DAMPING + min(self.error, _MOST_DAMPING)
        miss = Miss(self._scaled[None], self.infeasibility)
        if not local.one_sided.any():
            return Subproblem(curvature, jacobian, np.zeros((1, 0, 0)), damping, miss)
        rows = self.gradient, self.multipliers * local.scales, local.one_sided
        return one_sided_subproblem(curvature, jacobian, damping, miss, *(r[None] for r in rows))

    def _solve(self, gradient: Array, violation: Array, multipliers: Array | float = 0.0) -> Step:
        """The step in s and the change in λ, for a gradient that includes `multipliers`."""
        scales = self.expansion.scales
        rows = gradient, violation / scales, multipliers * scales
        step, change = self._subproblem.solve(*(row[None] for row in rows))
        return Step(step[0], change[0] / scales)

    def response(self, push: Array) -> Array:
        """How far the optimum moves in s, to first order, if `push` is added to the score."""
        return self._solve(push, np.zeros(len(self.multipliers))).primal

    def escape(self) -> Array | None:
        """At a saddle point, parameters a little way downhill; None at a minimum."""
        local = self.expansion
        if local.is_convex() or self._subproblem.escape is None:
            return None
        step = self._subproblem.escape[0]
        length = ESCAPE_LENGTH / np.abs(local.log_change(step)).max()
        return self.params + length * (local.root @ step)

    def advance(self, merit: Merit) -> "Iterate | None":
        """The next point, or None if no length of the step helps."""
        local = self.expansion
        step, change = self._solve(self.gradient, local.violation, self.multipliers)
        logs = local.log_change(step)

        def evaluate(trial: Array) -> tuple[float, Array]:
            with np.errstate(over="ignore", invalid="ignore"):
                loss, violation = self.problem.evaluate(trial)
            return loss - local.loss, violation

        def correct(trial: Array, excess: Array) -> Array:
            return trial + local.root @ self._solve(np.zeros(len(step)), excess).primal

        length, params = merit.search(
            self.params,
            local.root @ step,
            1 / max(1.0, logs.max() / _LARGEST_RISE, -logs.min() / _LARGEST_FALL),
            -float(local.score @ step),
            local.violation,
            self.multipliers + change,
            evaluate,
            correct,
        )
        if not length:
            return None
        return Iterate(
            self.problem,
            params,
            moved_multipliers(self.multipliers, change, length, local.one_sided),
        )


class Result(NamedTuple):
    """Where a run ended. `stationary` is the last point, if the score vanishes there."""

    params: Array
    n_iter: int
    converged: bool = False
    loss: float = np.inf
    infeasibility: float = np.inf
    stationary: Iterate | None = None


def minimise(problem: Problem, start: Array, settings: Settings, n_iter: int = 0) -> Result:
    """A local minimum near `start`, to which `n_iter` iterations have already been charged."""
    for _ in range(1 + ESCAPES):
        result = _to_stationary_point(problem, start, settings, n_iter)
        if result.stationary is None or (escape := result.stationary.escape()) is None:
            return result
        start, n_iter = escape, result.n_iter
    return result._replace(converged=False)


def _to_stationary_point(problem: Problem, start: Array, settings: Settings, n_iter: int) -> Result:
    _, violation = problem.evaluate(start)
    if not np.isfinite(violation).all():
        return Result(start, n_iter)
    point, last_iter = Iterate(problem, start), min(settings.max_iter, n_iter + PATIENCE)
    merit = Merit(problem.total, bool(violation.size), point.expansion.one_sided)
    while point.error > settings.tol and n_iter < last_iter:
        settings.report("newton", n_iter, point.error)
        if (following := point.advance(merit)) is None:
            break
        point, n_iter = following, n_iter + 1
    allowed = settings.tol if n_iter >= settings.max_iter else max(settings.tol, ROUNDING_FLOOR)
    converged = point.error <= allowed
    loss, stationary = point.expansion.loss, point if converged else None
    return Result(point.params, n_iter, converged, loss, point.infeasibility, stationary)
