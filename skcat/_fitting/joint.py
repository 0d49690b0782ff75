"""Fit a joint loglinear part in its own parameters, by SQP (Bergsma 1997, section 5.1.3).

This serves when that part comes with constraints, with partly classified counts, or with a
criterion other than the likelihood.

Log counts cannot reach zero. So each *doubtful* cell, which the model may fit at zero, is given a
small count τ. Those that shrink with τ are then left out, and the rest are fitted with no τ.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.criteria import CRITERIA, first_barrier, typical_count
from skcat._fitting.interior_point import FADING
from skcat._fitting.solution import Solution
from skcat._hypothesis.facial_set import facial_set
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.surface import Local, Surface
from skcat._likelihood.observations import Observations
from skcat._numerics import sqp
from skcat._numerics.linear_algebra import cholesky, divide
from skcat._numerics.restarts import best_of_starts, can_be_met
from skcat._numerics.settings import Settings
from skcat._typing import Array

# The values of τ, as shares of a typical count, down to where the cells that vanish stand out.
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)
# Below this share, cells follow their elasticities closely enough to be extrapolated.
_LATE = 1e-3
# Bounds that keep that extrapolation from underflowing.
_LARGEST_ELASTICITY, _SMALLEST_CELL = 30.0, 1e-250
# A stage ends once the gain in G² that is left is this share of τ.
_STAGE_GAIN = 1e-3
# A vanishing cell is at most of the order √(τN); one that is this many times larger stays.
_TOO_LARGE_TO_VANISH = 10.0
# If leaving cells out costs this share of a typical count in loss, the wrong ones were left out.
_WRONG_FACE = 1e-4
# How far, in logs of typical cells, to look for a table that meets the constraints.
_REACH = 5.0


class _Problem:
    """The method's criterion on a surface, with `barrier` added to the counts, for `sqp`."""

    def __init__(
        self, surface: Surface, data: Observations, method: str, barrier: Array | float = 0.0
    ) -> None:
        self._surface, self._data, self._criterion = surface, data, CRITERIA[method]
        self._has_barrier = bool(np.any(barrier))
        counts = data.complete + barrier
        self._occupied = np.flatnonzero(counts)
        self._counts = counts[self._occupied]
        self.total = float(counts.sum() + data.partial.values.sum())

    def loss(self, table: Array) -> float:
        own = table[self._occupied]
        cells = self._criterion.loss(own, self._counts).sum() + (table.sum() - own.sum())
        return float(cells) + self._data.partial_loss(table)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        table = self._surface.table(params)
        return self.loss(table), self._surface.violation(table)

    def expand(self, params: Array) -> sqp.Expansion:
        table = self._surface.table(params)
        local, violation = Local(self._surface, table), self._surface.violation(table)
        partial_score, own = self._data.score(table), table[self._occupied]
        slope = np.ones(len(table))
        slope[self._occupied] = self._criterion.slope(own, self._counts)
        score = partial_score - slope

        def hessian(multipliers: Array) -> Array:
            diagonal = np.zeros(len(table))
            diagonal[self._occupied] = divide(1.0, self._criterion.spread(own, self._counts))
            information = self._data.observed_information(table)._replace(diagonal=diagonal)
            return local.hessian(information, score, multipliers)

        def is_convex() -> bool:
            # The term of the partial rows that is left out here is costly, and can only help.
            if violation.size or self._has_barrier:
                return False
            information = self._surface.design.information(table * (1 - partial_score))
            return cholesky(information) is not None

        return sqp.Expansion(
            self.loss(table),
            violation,
            local.root,
            local.gradient(score),
            local.scales,
            local.jacobian,
            hessian,
            local.change,
            is_convex,
        )


class _Fit(NamedTuple):
    table: Array
    n_iter: int
    converged: bool = False
    loss: float = np.inf
    infeasibility: float = np.inf
    # d log m / d log τ, if there is a τ and the score vanishes.
    elasticity: Array | None = None


def fit_joint(
    hypothesis: Hypothesis, data: Observations, settings: Settings, start: Array, n_iter: int = 0
) -> Solution:
    """Iterate from `start`, a positive table, which took `n_iter` iterations to find."""
    fitter = _Fitter(hypothesis, data, settings, _Fit(start, n_iter))
    best, losses = best_of_starts(fitter.attempt, fitter.is_feasible, settings, is_convex=False)
    fitted = Distribution.on(hypothesis.whole.space, best.table)
    solver = "lagrange" if fitter.is_constrained else "newton"
    return Solution(hypothesis, fitted, solver, best.converged, best.n_iter, losses)


class _Fitter:
    def __init__(
        self, hypothesis: Hypothesis, data: Observations, settings: Settings, start: _Fit
    ) -> None:
        self._hypothesis, self._data, self._settings = hypothesis, data, settings
        self._start, piece = start, hypothesis.whole
        # Only the likelihood brings a loglinear model to the fixed totals unasked.
        self.is_constrained = not hypothesis.is_loglinear or settings.method != "ml"
        self._occupied = occupied = data.complete > 0
        support = piece.allowed if settings.method == "ml" else occupied
        if self.is_constrained and not hypothesis.poisson:
            support = support & (hypothesis.strata.locate(piece.space.cell_codes()) >= 0)
        self._surface = Surface(hypothesis, support, self.is_constrained)
        self._doubtful = support & ~facial_set(piece, occupied) if occupied.any() else support
        counts = np.append(data.complete, data.partial.values)
        self._unit = first_barrier(typical_count(counts), counts.sum(), self._doubtful.sum())

    def attempt(self, rng: np.random.Generator | None, is_rescue: bool) -> _Fit:
        """Fit from one start, which a rescue smooths and `rng` shakes."""
        given = self._start.table
        table = given + is_rescue * given.mean()
        if rng is not None:
            table = table * np.exp(rng.normal(0.0, 1.0, len(table)))
        start = self._start._replace(table=table * given.sum() / table.sum())
        if not self._doubtful.any():
            return self._descend(self._surface, start)
        # A heavy barrier draws every start to one path, which need not end at the best maximum.
        paths: list[Sequence[float]] = [_BARRIERS] if rng is None else []
        if rng is not None or len(self._data.partial.values):
            paths.append(_BARRIERS[1:])
        ends = [self._drop_vanishing_cells(self._follow_barrier(start, path)) for path in paths]
        return min(ends, key=lambda end: (not end.converged, end.loss))

    def _descend(self, surface: Surface, start: _Fit, count: float = 0.0) -> _Fit:
        """One run of SQP, with `count` in each doubtful cell."""
        barrier = count * self._doubtful
        problem = _Problem(surface, self._data, self._settings.method, barrier)
        tol = max(self._settings.tol, np.sqrt(_STAGE_GAIN * count / problem.total))
        settings = replace(self._settings, tol=tol)
        end = sqp.minimise(problem, surface.params(start.table), settings, start.n_iter)
        table, elasticity = surface.table(end.params), None
        if count and end.stationary is not None:
            local = end.stationary.expansion
            push = local.root.T @ surface.design.totals(barrier)
            elasticity = local.log_change(end.stationary.response(push))
            # Where the likelihood is flat the elasticity means nothing, but such cells stay large.
            elasticity *= table < _TOO_LARGE_TO_VANISH * np.sqrt(count * table.sum())
        return _Fit(table, end.n_iter, end.converged, end.loss, end.infeasibility, elasticity)

    def _follow_barrier(self, fit: _Fit, shares: Sequence[float]) -> _Fit:
        """Shrink τ in stages, and return the last stage that was solved."""
        previous = shares[0]
        for share in shares:
            start = fit
            if fit.elasticity is not None and share < _LATE:
                shrink = (share / previous) ** fit.elasticity.clip(0.0, _LARGEST_ELASTICITY)
                start = fit._replace(table=np.maximum(fit.table * shrink, _SMALLEST_CELL))
            reached = self._descend(self._surface, start, share * self._unit)
            if reached.elasticity is None:
                # Rounding may stop the late stages, by when the earlier ones have told enough.
                return fit._replace(n_iter=reached.n_iter) if share < _LATE else reached
            fit, previous = reached, share
        return fit

    def _drop_vanishing_cells(self, near: _Fit) -> _Fit:
        """Fit with no τ, on the cells that did not shrink with it."""
        if near.elasticity is None:
            return near
        support = self._surface.support
        lasting = self._occupied | (support & (near.elasticity < FADING))
        face = facial_set(self._hypothesis.whole, lasting) & support
        fit = self._descend(Surface(self._hypothesis, face, self.is_constrained), near)
        before = _Problem(self._surface, self._data, self._settings.method).loss(near.table)
        is_worse = fit.loss > before + _WRONG_FACE * self._unit
        return fit._replace(converged=False) if is_worse else fit

    def is_feasible(self) -> bool:
        """Whether some positive table of the joint part comes near to meeting the constraints."""
        surface, start = self._surface, self._start.table
        if surface.constraints is None:
            return True
        origin = surface.params(start)
        scaled = Local(surface, surface.table(origin)).root * np.sqrt(start.sum())

        def violation(step: Array) -> tuple[Array, Array]:
            table = surface.table(origin + scaled @ step)
            values = surface.violation(table)
            pull = Local(surface, table).pull(np.nan_to_num(values))
            return values, scaled.T @ surface.design.totals(table * pull)

        return can_be_met(violation, np.zeros(len(origin)), np.full(len(origin), _REACH))
