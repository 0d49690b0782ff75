"""Accelerated EM under the joint part alone, which brings Newton's method near the estimate."""

from dataclasses import dataclass

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.loglinear import newton
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._likelihood.observations import Observations
from skcat._numerics.linear_algebra import inverse_root
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._numerics.squarem import EMStep, accelerate
from skcat._typing import Array

# EM slows down near the estimate, and most near the boundary, so Newton's method soon takes over.
_CYCLES, _INTERIOR_CYCLES = 6, 18
# Shares of an even spread that keep tables positive: at most in every step of EM, in a start
# that was given, and in the first completed table.
_PRIOR, _IN_GUESS, _IN_FIRST_TABLE = 1e-2, 1e-6, 1e-3
# A loglinear fit that is only a start, or one M-step, need not be close.
_ROUGH_TOLERANCE, _ROUGH_STEPS = 1e3, 20
# An M-step reuses the information until some cell has changed by this share.
_STALE = 0.1
# A scoring step that moves a log further than this needs a line search.
_SAFE_STEP = 0.5


def em_start(
    hypothesis: Hypothesis,
    data: Observations,
    settings: Settings,
    start: Distribution | None = None,
) -> tuple[Array, int]:
    """A positive table near the estimate under the joint part alone, and its cycles of EM."""
    component, allowed, occupied = hypothesis.whole, hypothesis.whole.allowed, data.complete > 0
    total = data.complete.sum() + data.partial.values.sum()
    spread = allowed * (total / allowed.sum())
    step = None if component.design is None else _Scoring(component)
    if step is not None and not len(data.partial.values):
        return step.fit(data.complete + spread / 2), 0
    is_interior = (
        step is not None and occupied.any() and facial_set(component, occupied)[allowed].all()
    )
    # A little mass in every cell keeps EM off the boundary, which Newton's method settles.
    prior = spread * (0.0 if is_interior else min(_PRIOR, 1 / total))

    guess = spread if start is None else start.margins(component.space) + _IN_GUESS * spread
    table = data.completed(guess) + _IN_FIRST_TABLE * spread
    table = table if step is None else step.fit(table)
    cycles = min(_INTERIOR_CYCLES if is_interior else _CYCLES, settings.max_iter)
    end = accelerate(_TableEM(data, prior, table > 0, step), table, cycles, settings)
    return end.values, end.n_iter


@dataclass(frozen=True, eq=False)
class _TableEM:
    """EM for a listed table on `support`, with the counts `prior` added to the data."""

    data: Observations
    prior: Array
    support: Array
    m_step: "_Scoring | None"

    def step(self, table: Array) -> EMStep:
        counts = (self.data.complete + self.prior)[self.support]
        of_complete = float(counts @ np.log(table[self.support]) - table.sum())
        completed = self.data.completed(table) + self.prior
        updated = completed if self.m_step is None else self.m_step(completed, table)
        return EMStep(of_complete - self.data.partial_loss(table), completed, updated)

    def from_logs(self, logs: Array) -> Array:
        return np.exp(logs.clip(*LOG_RANGE)) * self.support


class _Scoring:
    """An M-step for a loglinear model: one scoring step, with information kept while it serves."""

    def __init__(self, component: LoglinearComponent) -> None:
        self._component, self._design = component, component.basis.design
        self._at: Array | None = None

    def fit(self, counts: Array, start: Array | None = None, max_iter: int = _ROUGH_STEPS) -> Array:
        component, settings = self._component, Settings(tol=_ROUGH_TOLERANCE, max_iter=max_iter)
        return newton(
            self._design, component.offset, counts, component.allowed, settings, start
        ).values

    def __call__(self, completed: Array, table: Array) -> Array:
        design = self._design
        if design.groups is None:
            if self._at is None or (np.abs(table - self._at) > _STALE * table).any():
                self._at, self._root = table, inverse_root(design.information(table))
            change = design.apply(self._root @ (self._root.T @ design.totals(completed - table)))
            if np.abs(change[self._component.allowed]).max() < _SAFE_STEP:
                return table * np.exp(change * self._component.allowed)
        return self.fit(completed, table, max_iter=1)
