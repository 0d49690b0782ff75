"""Fit a joint loglinear part in its own parameters, by SQP (Bergsma 1997, section 5.1.3).

This serves when that part comes with constraints, with partly classified counts, or with a
criterion other than the likelihood.
"""

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.barrier_path import BarrierPath, OptimisationResult
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import one_sided_rows
from skcat._hypothesis.compiled.parametrisation import Linearisation, Parametrisation
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._likelihood.observations import Observations
from skcat._numerics.boundary import first_barrier
from skcat._numerics.inequalities import unmet
from skcat._numerics.interior_point.program import CRITERIA
from skcat._numerics.linear_algebra import cholesky, divide
from skcat._numerics.objective import Expansion
from skcat._numerics.settings import Settings
from skcat._typing import Array


class TableObjective:
    """The method's criterion for a listed table, with `barrier` added to the counts."""

    def __init__(
        self, parametrisation: Parametrisation, data: Observations, method: str, barrier: Array
    ) -> None:
        self._parametrisation = parametrisation
        self._data = data
        self._criterion = CRITERIA[method]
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
        table = self._parametrisation.table(params)
        return self._loss(table), self._parametrisation.violation(table)

    def barrier_score(self, params: Array) -> Array:
        return self._parametrisation.design.totals(self._barrier)

    def expand(self, params: Array) -> Expansion:
        table = self._parametrisation.table(params)
        local = Linearisation(self._parametrisation, table)
        violation = self._parametrisation.violation(table)
        partial_score = self._data.score(table)
        own = table[self._occupied]
        slope = np.ones(len(table))
        slope[self._occupied] = self._criterion.slope(own, self._counts)
        score = partial_score - slope

        def hessian(multipliers: Array) -> Array:
            diagonal = np.zeros(len(table))
            diagonal[self._occupied] = divide(
                1.0, self._criterion.inverse_curvature(own, self._counts)
            )
            information = self._data.observed_information(table)._replace(diagonal=diagonal)
            return local.hessian(information, score, multipliers)

        def is_convex() -> bool:
            # The partial rows' outer products are costly and semidefinite, so they are left out.
            if violation.size or np.any(self._barrier):
                return False
            information = self._parametrisation.design.information(table * (1 - partial_score))
            return cholesky(information) is not None

        return Expansion(
            loss=self._loss(table),
            root=local.root,
            score=local.gradient(score),
            hessian=hessian,
            log_change=local.change,
            constraints=local.constraint_expansion(violation),
            is_convex=is_convex,
        )


def fit_joint(
    hypothesis: Hypothesis, data: Observations, settings: Settings, start: Array, n_iter: int = 0
) -> Solution:
    """Iterate from `start`, a positive table, which took `n_iter` iterations to find."""
    fitter = _ListedPath(hypothesis, data, settings, OptimisationResult(start, n_iter))
    best, losses = fitter.best()
    fitted = Distribution.on(hypothesis.whole.space, best.table)
    solver = "lagrange" if fitter.is_constrained else "newton"
    return Solution(hypothesis, fitted, solver, best.converged, best.n_iter, losses)


class _ListedPath(BarrierPath[Parametrisation]):
    """The cells that may vanish are those outside the facial set of the complete counts."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        data: Observations,
        settings: Settings,
        start: OptimisationResult,
    ) -> None:
        self._hypothesis = hypothesis
        self._data = data
        component = hypothesis.whole
        by_likelihood = CRITERIA[settings.method].fills_empty_cells
        # Only the likelihood brings a loglinear model to the fixed totals by itself.
        self.is_constrained = not (hypothesis.is_loglinear and by_likelihood)
        occupied = data.complete > 0
        self._occupied = occupied
        support = component.allowed if by_likelihood else occupied
        if self.is_constrained and not hypothesis.poisson:
            support = support & (hypothesis.strata.locate(component.space.cell_codes()) >= 0)
        parametrisation = Parametrisation(hypothesis, support, self.is_constrained)
        may_vanish = support & ~facial_set(component, occupied) if occupied.any() else support
        counts = np.append(data.complete, data.partial.values)
        unit = first_barrier(counts, may_vanish.sum())
        has_gaps = len(data.partial.values) > 0
        super().__init__(parametrisation, start, settings, may_vanish, unit, has_gaps)

    def _objective(self, parametrisation: Parametrisation, count: float) -> TableObjective:
        barrier = count * self._may_vanish
        return TableObjective(parametrisation, self._data, self._settings.method, barrier)

    def _face(self, positive: Array) -> Parametrisation:
        face = facial_set(self._hypothesis.whole, positive | self._occupied)
        support = face & self._parametrisation.support
        return Parametrisation(self._hypothesis, support, self.is_constrained)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        parametrisation = self._parametrisation
        table = parametrisation.table(params)
        one_sided = one_sided_rows(parametrisation.constraints)
        values = unmet(parametrisation.violation(table), one_sided)
        gradient = Linearisation(parametrisation, table).constraint_gradient(np.nan_to_num(values))
        return values, parametrisation.design.totals(table * gradient)
