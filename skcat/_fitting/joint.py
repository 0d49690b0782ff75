"""Fit a joint loglinear part in its own parameters (Bergsma 1997, section 5.1.3).

This serves when that part comes with constraints, with partly classified counts, or with a
criterion other than the likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.solution import Solution
from skcat._fitting.sqp import Objective, State, descend
from skcat._hypothesis.facial_set import facial_set
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.surface import Local, Surface
from skcat._likelihood.observations import Observations
from skcat._numerics.restarts import best_of_starts, can_be_met
from skcat._numerics.settings import Settings
from skcat._typing import Array

# Counts for the cells that may vanish, as shares of a typical count, down to where they tell.
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)


def fit_joint(
    hypothesis: Hypothesis, data: Observations, settings: Settings, start: Array, n_iter: int = 0
) -> Solution:
    """Iterate from `start`, a positive table, which took `n_iter` iterations to find."""
    piece = hypothesis.whole
    # Only the likelihood brings a loglinear model to the fixed totals unasked.
    constrained = not hypothesis.is_loglinear or settings.method != "ml"
    occupied = data.complete > 0
    support = piece.allowed if settings.method == "ml" else occupied
    if constrained and not hypothesis.poisson:
        support = support & (hypothesis.strata.locate(piece.space.cell_codes()) >= 0)
    surface = Surface(hypothesis, support, constrained)
    doubtful = support & ~facial_set(piece, occupied) if occupied.any() else support
    counts = np.append(data.complete[occupied], data.partial.values)
    unit = min(float(np.exp(np.log(counts).mean())), 3 * counts.sum() / max(doubtful.sum(), 1))
    objective = Objective(data, settings.method, 0.0)

    def attempt(rng: np.random.Generator | None, is_rescue: bool) -> State:
        table = start + is_rescue * start.mean()
        table = table if rng is None else table * np.exp(rng.normal(0.0, 1.0, len(start)))
        state = State(table * start.sum() / table.sum(), n_iter)
        if not doubtful.any():
            return descend(surface, objective, state, settings)
        # A heavy barrier draws every start to one path, which need not end at the best maximum.
        paths: list[Sequence[float]] = [_BARRIERS] if rng is None else []
        if rng is not None or len(data.partial.values):
            paths.append(_BARRIERS[1:])
        ends = [to_boundary(state, shares) for shares in paths]
        return min(ends, key=lambda end: (not end.converged, end.loss))

    def to_boundary(state: State, shares: Sequence[float]) -> State:
        near = _follow_barrier(surface, data, unit * doubtful, shares, state, settings)
        if near.elasticity is None:
            return near
        lasting = facial_set(piece, occupied | (support & (near.elasticity < 0.1))) & support
        state = descend(Surface(hypothesis, lasting, constrained), objective, near, settings)
        # A face that fits worse than the barrier did was wrongly guessed.
        is_worse = state.loss > objective.loss(near.table) + 1e-4 * unit
        return replace(state, converged=False) if is_worse else state

    is_feasible = partial(_is_feasible, surface, start)
    best, losses = best_of_starts(attempt, is_feasible, settings, is_convex=False)
    fitted = Distribution.on(piece.space, best.table)
    solver = "lagrange" if constrained else "newton"
    return Solution(hypothesis, fitted, solver, best.converged, best.n_iter, losses)


def _follow_barrier(
    surface: Surface,
    data: Observations,
    barrier: Array,
    shares: Sequence[float],
    state: State,
    settings: Settings,
) -> State:
    """Shrink the counts of the doubtful cells, to see which of those cells shrink with them."""
    table, previous = state.table, shares[0]
    for share in shares:
        if state.elasticity is not None and share < 1e-3:
            shrink = (share / previous) ** state.elasticity.clip(0.0, 30.0)
            table = np.maximum(table * shrink, 1e-250)
        count = share * barrier.max()
        objective = Objective(data, "ml", share * barrier)
        reached = descend(surface, objective, replace(state, table=table), settings, 1e-3 * count)
        if reached.elasticity is None:
            # Rounding may stop the last stages, by when the earlier ones have told enough.
            return replace(state, n_iter=reached.n_iter) if share < 1e-3 else reached
        # Where the likelihood is flat the elasticity means nothing, but such cells stay large.
        table, previous = reached.table, share
        small = table < 10 * np.sqrt(count * table.sum())
        state = replace(reached, elasticity=reached.elasticity * small)
    return state


def _is_feasible(surface: Surface, start: Array) -> bool:
    if surface.constraints is None:
        return True
    origin = surface.params(start)
    scaled = Local(surface, surface.table(origin)).root * np.sqrt(start.sum())

    def violation(step: Array) -> tuple[Array, Array]:
        table = surface.table(origin + scaled @ step)
        values = surface.violation(table)
        pull = Local(surface, table).pull(np.nan_to_num(values))
        return values, scaled.T @ surface.design.totals(table * pull)

    return can_be_met(violation, np.zeros(len(origin)), np.full(len(origin), 5.0))
