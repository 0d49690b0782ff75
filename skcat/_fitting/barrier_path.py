"""Fit loglinear parameters by SQP along a barrier path, where some cells may be fitted at zero.

Log counts cannot reach zero. So each cell that may vanish is given a small count τ, which shrinks
in stages (Fiacco and McCormick 1968). The cells that shrink with τ are then left out, and the rest
are fitted with no τ.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from skcat._numerics import sqp
from skcat._numerics.boundary import VANISHING_ELASTICITY
from skcat._numerics.objective import Objective
from skcat._numerics.restarts import best_of_starts, can_be_met
from skcat._numerics.settings import Settings
from skcat._typing import Array

# The values of τ, as shares of a typical count, down to where the cells that vanish stand out.
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)
# Below this share, cells follow their elasticities closely enough to be extrapolated.
_LATE_BARRIER = 1e-3
# Bounds that keep that extrapolation from underflowing.
_LARGEST_ELASTICITY = 30.0
_SMALLEST_CELL = 1e-250
# A stage ends once the gain in G² that is left is this share of τ.
_STAGE_GAIN = 1e-3
# A vanishing cell is at most of the order √(τN). One this many times larger is not vanishing.
_TOO_LARGE_TO_VANISH = 10.0
# If leaving cells out costs this share of a typical count in loss, the wrong ones were left out.
_WRONG_FACE = 1e-4
# How far, in logs of typical cells, to look for a table that meets the constraints.
_SEARCH_RADIUS = 5.0


class ParameterMap(Protocol):
    """Converts between parameters and a table, which is zero outside `support`."""

    support: Array

    def table(self, params: Array) -> Array: ...
    def params(self, table: Array) -> Array: ...


class BarrierObjective(Objective, Protocol):
    def barrier_score(self, params: Array) -> Array:
        """The part of the score by the parameters that is due to τ."""


S = TypeVar("S", bound=ParameterMap)


class OptimisationResult(NamedTuple):
    """Where an optimiser ended, as a table."""

    table: Array
    n_iter: int
    converged: bool = False
    loss: float = np.inf
    infeasibility: float = np.inf
    # The elasticities d log m / d log τ, if there is a τ and the score vanishes.
    elasticity: Array | None = None
    params: Array = np.zeros(0)


class BarrierPath(ABC, Generic[S]):
    """Fits from `start`, a positive table. Each τ is a share of the count `unit`.

    A subclass gives the objective, the model on a smaller support, and the constraints.
    """

    def __init__(
        self,
        parametrisation: S,
        start: OptimisationResult,
        settings: Settings,
        may_vanish: Array,
        unit: float,
        has_local_maxima: bool = False,
    ) -> None:
        self._parametrisation = parametrisation
        self._start = start
        self._settings = settings
        self._may_vanish = may_vanish
        self._unit = unit
        self._has_local_maxima = has_local_maxima

    @abstractmethod
    def _objective(self, parametrisation: S, count: float) -> BarrierObjective:
        """What is minimised, with `count` in each cell that may vanish."""

    @abstractmethod
    def _face(self, positive: Array) -> S:
        """The model on these cells, and on any others that must be positive with them."""

    @abstractmethod
    def _violation(self, params: Array) -> tuple[Array, Array]:
        """The constraints' violation h, and the gradient of |h|²/2."""

    def best(self) -> tuple[OptimisationResult, tuple[float, ...]]:
        """The best of the starts, and the losses of all that converged."""
        return best_of_starts(self._attempt, self._is_feasible, self._settings, is_convex=False)

    def _attempt(self, rng: np.random.Generator | None, is_retry: bool) -> OptimisationResult:
        """Fit from one start, which a retry smooths and `rng` perturbs."""
        given = self._start.table
        table = given + is_retry * given.mean()
        if rng is not None:
            table = table * np.exp(rng.normal(0.0, 1.0, len(table)))
        start = self._start._replace(table=table * given.sum() / table.sum())
        if not self._may_vanish.any():
            return self._minimise(self._parametrisation, start)
        # A heavy barrier draws every start to one path, which need not end at the best maximum.
        paths: list[Sequence[float]] = [_BARRIERS] if rng is None else []
        if rng is not None or self._has_local_maxima:
            paths.append(_BARRIERS[1:])
        ends = [self._drop_vanishing_cells(self._follow_barrier(start, path)) for path in paths]
        return min(ends, key=lambda end: (not end.converged, end.loss))

    def _minimise(
        self, parametrisation: S, start: OptimisationResult, count: float = 0.0
    ) -> OptimisationResult:
        """One run of SQP, with `count` in each cell that may vanish."""
        objective = self._objective(parametrisation, count)
        tol = max(self._settings.tol, np.sqrt(_STAGE_GAIN * count / objective.total))
        settings = replace(self._settings, tol=tol)
        end = sqp.minimise(objective, parametrisation.params(start.table), settings, start.n_iter)
        table = parametrisation.table(end.params)
        elasticity = None
        if count and end.stationary is not None:
            local = end.stationary.expansion
            added_score = local.root.T @ objective.barrier_score(end.params)
            elasticity = local.log_change(end.stationary.sensitivity(added_score))
            # Where the likelihood is flat the elasticity means nothing, but such cells stay large.
            elasticity *= table < _TOO_LARGE_TO_VANISH * np.sqrt(count * objective.total)
        return OptimisationResult(
            table, end.n_iter, end.converged, end.loss, end.infeasibility, elasticity, end.params
        )

    def _follow_barrier(
        self, fit: OptimisationResult, shares: Sequence[float]
    ) -> OptimisationResult:
        """Shrink τ in stages, and return the last stage that was solved."""
        previous = shares[0]
        for share in shares:
            start = fit
            if fit.elasticity is not None and share < _LATE_BARRIER:
                shrink = (share / previous) ** fit.elasticity.clip(0.0, _LARGEST_ELASTICITY)
                start = fit._replace(table=np.maximum(fit.table * shrink, _SMALLEST_CELL))
            stage = self._minimise(self._parametrisation, start, share * self._unit)
            if stage.elasticity is None:
                # Rounding may stop the late stages, once it is clear which cells vanish.
                return fit._replace(n_iter=stage.n_iter) if share < _LATE_BARRIER else stage
            fit = stage
            previous = share
        return fit

    def _drop_vanishing_cells(self, near: OptimisationResult) -> OptimisationResult:
        """Fit with no τ, on the cells that did not shrink with it."""
        if near.elasticity is None:
            return near
        support = self._parametrisation.support & (near.elasticity < VANISHING_ELASTICITY)
        fit = self._minimise(self._face(support), near)
        before, _ = self._objective(self._parametrisation, 0.0).evaluate(near.params)
        is_worse = fit.loss > before + _WRONG_FACE * self._unit
        return fit._replace(converged=False) if is_worse else fit

    def _is_feasible(self) -> bool:
        """Whether some positive table of the joint part comes near to meeting the constraints."""
        objective = self._objective(self._parametrisation, 0.0)
        origin = self._parametrisation.params(self._start.table)
        local = objective.expand(origin)
        if not local.constraints.violation.size:
            return True
        scaled = local.root * np.sqrt(objective.total)

        def violation(step: Array) -> tuple[Array, Array]:
            values, gradient = self._violation(origin + scaled @ step)
            return values, scaled.T @ gradient

        no_step = np.zeros(scaled.shape[1])
        return can_be_met(violation, no_step, no_step + _SEARCH_RADIUS)
