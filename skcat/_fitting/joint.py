"""Fit a joint loglinear part in its own parameters, by SQP (Bergsma 1997, section 5.1.3).

This serves when that part comes with constraints, with partly classified counts, or with a
criterion other than the likelihood.
"""

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.barrier_path import BarrierPath, Reached
from skcat._fitting.criteria import CRITERIA, fills_empty_cells
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import one_sided_rows
from skcat._hypothesis.compiled.surface import Local, Surface
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._likelihood.observations import Observations
from skcat._numerics import sqp
from skcat._numerics.barrier import first_barrier
from skcat._numerics.inequalities import unmet
from skcat._numerics.linear_algebra import cholesky, divide
from skcat._numerics.settings import Settings
from skcat._typing import Array


class _Problem:
    """The method's criterion on a surface, with `barrier` added to the counts, for `sqp`."""

    def __init__(self, surface: Surface, data: Observations, method: str, barrier: Array) -> None:
        self._surface, self._data, self._criterion = surface, data, CRITERIA[method]
        self._barrier = barrier
        counts = data.complete + barrier
        self._occupied = np.flatnonzero(counts)
        self._counts = counts[self._occupied]
        self.total = float(counts.sum() + data.partial.values.sum())

    def _loss(self, table: Array) -> float:
        own = table[self._occupied]
        cells = self._criterion.loss(own, self._counts).sum() + (table.sum() - own.sum())
        return float(cells) + self._data.partial_loss(table)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        table = self._surface.table(params)
        return self._loss(table), self._surface.violation(table)

    def push(self, params: Array) -> Array:
        return self._surface.design.totals(self._barrier)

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
            if violation.size or np.any(self._barrier):
                return False
            information = self._surface.design.information(table * (1 - partial_score))
            return cholesky(information) is not None

        return sqp.Expansion(
            self._loss(table),
            violation,
            local.root,
            local.gradient(score),
            local.scales,
            local.jacobian,
            hessian,
            local.change,
            is_convex,
            one_sided_rows(self._surface.constraints),
        )


def fit_joint(
    hypothesis: Hypothesis, data: Observations, settings: Settings, start: Array, n_iter: int = 0
) -> Solution:
    """Iterate from `start`, a positive table, which took `n_iter` iterations to find."""
    fitter = _Fitter(hypothesis, data, settings, Reached(start, n_iter))
    best, losses = fitter.best()
    fitted = Distribution.on(hypothesis.whole.space, best.table)
    solver = "lagrange" if fitter.is_constrained else "newton"
    return Solution(hypothesis, fitted, solver, best.converged, best.n_iter, losses)


class _Fitter(BarrierPath[Surface]):
    def __init__(
        self, hypothesis: Hypothesis, data: Observations, settings: Settings, start: Reached
    ) -> None:
        self._hypothesis, self._data, piece = hypothesis, data, hypothesis.whole
        by_likelihood = fills_empty_cells(CRITERIA[settings.method])
        # Only the likelihood brings a loglinear model to the fixed totals unasked.
        self.is_constrained = not (hypothesis.is_loglinear and by_likelihood)
        self._occupied = occupied = data.complete > 0
        support = piece.allowed if by_likelihood else occupied
        if self.is_constrained and not hypothesis.poisson:
            support = support & (hypothesis.strata.locate(piece.space.cell_codes()) >= 0)
        surface = Surface(hypothesis, support, self.is_constrained)
        doubtful = support & ~facial_set(piece, occupied) if occupied.any() else support
        counts = np.append(data.complete, data.partial.values)
        unit = first_barrier(counts, doubtful.sum())
        super().__init__(surface, start, settings, doubtful, unit, bool(len(data.partial.values)))

    def _problem(self, surface: Surface, count: float) -> _Problem:
        return _Problem(surface, self._data, self._settings.method, count * self._doubtful)

    def _face(self, lasting: Array) -> Surface:
        face = facial_set(self._hypothesis.whole, lasting | self._occupied) & self._surface.support
        return Surface(self._hypothesis, face, self.is_constrained)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        surface = self._surface
        table = surface.table(params)
        values = unmet(surface.violation(table), one_sided_rows(surface.constraints))
        pull = Local(surface, table).pull(np.nan_to_num(values))
        return values, surface.design.totals(table * pull)
