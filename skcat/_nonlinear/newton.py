"""Fit one predictor of log counts by Newton's method, from several starts.

The likelihood may have several maxima, or be highest at infinity. Where the linear terms alone
send cells to zero, the estimate is on the boundary, as for a loglinear model. Where the other
parameters must grow without bound, there is no estimate, and the fit *diverges*.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.margins import Margins
from skcat._fitting.loglinear import fit_component
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._likelihood.observations import Observations
from skcat._nonlinear.designs import LayeredDesign
from skcat._nonlinear.linearised import LinearisedPredictor
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._numerics import sqp
from skcat._numerics.linear_algebra import dense, divide
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.restarts import EXTRA_STARTS, multistart
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._typing import Array

# The fit of the linear terms is only a start, and need not be close.
_ROUGH = Settings(tol=1e3, max_iter=20)
_ROUGH_BY_LAYERS = Settings(tol=1e-3, max_iter=20)
# An empty cell is tending to zero if it has less than this share of the total ...
_NEGLIGIBLE_SHARE = 1e-9
# ... and a step of Fisher scoring would still lower its log by this much.
_STILL_FALLING = 1e-3
# A start that stalls with a term of this magnitude was diverging.
DIVERGENT_MAGNITUDE = 10.0
# Every so many iterations a start is checked, and set aside if it is diverging.
_CHECK_EVERY = 25
# Losses within this share of the total are those of one maximum.
_TIE = 1e-9
# A loss below this share of the total is zero, so the point is a minimum whatever its Hessian.
EXACT_FIT = 1e-12


class PredictorFit(NamedTuple):
    """Where one start ended. `inner` is the predictor on the support of the fitted `response`."""

    predictor: AdditivePredictor
    inner: AdditivePredictor
    params: Array
    response: Response
    loss: float
    n_iter: int
    converged: bool
    diverges: bool

    @property
    def table(self) -> Array:
        return self.response.weights

    def linearised(self) -> LinearisedPredictor:
        response = self.response
        params = self.inner.normalised(self.params, response.on_support())
        return LinearisedPredictor(self.predictor, self.inner, params, response, self.diverges)


def fully_classified(space: Margins, counts: Array) -> Observations:
    no_rows = Counts(np.zeros((0, len(space.shape)), dtype=np.intp), np.zeros(0))
    return Observations(space, counts, no_rows)


def fit_predictor(
    predictor: AdditivePredictor, allowed: Array, data: Observations, settings: Settings
) -> list[PredictorFit]:
    """The fit from every start, best first. One that diverges may beat all that converge."""
    fitter = _PredictorFitter(predictor, allowed, data, settings)

    def always_diverges(fits: list[PredictorFit]) -> bool:
        return sum(fit.diverges for fit in fits) > EXTRA_STARTS

    fits = multistart(
        lambda number, rng: fitter.fit(rng if number else None),
        settings.n_init,
        settings,
        is_hopeless=always_diverges,
    )
    best, *rest = best_first(fits, fitter.total)
    return best_first([fitter.finish(best), *rest], fitter.total)


def best_first(fits: list[PredictorFit], total: float) -> list[PredictorFit]:
    """Among ties the earliest that converged comes first, so that rounding does not decide."""
    least = min(fit.loss for fit in fits) + _TIE * total
    return sorted(fits, key=lambda fit: (max(fit.loss, least), not fit.converged))


def support_of(predictor: AdditivePredictor, linear: LoglinearComponent, occupied: Array) -> Array:
    """The cells that neither the `linear` terms nor one parameter of another term can empty."""
    support = facial_set(linear, occupied)
    for term in predictor.terms:
        support = support & ~term.implied_zeros(occupied)
    return support


class _PoissonObjective:
    """Minus the Poisson log-likelihood, on the cells of `support`."""

    def __init__(self, predictor: AdditivePredictor, data: Observations, support: Array) -> None:
        self.support = support
        self.predictor = predictor.on(support)
        self.total = float(data.complete.sum() + data.partial.values.sum())
        self._incomplete = data.on(support) if len(data.partial.values) else None
        self._counts = data.complete[support]
        self._logs = Response.of_counts(self._counts).values

    def table(self, params: Array) -> Array:
        return np.exp(self.predictor.values(params).clip(*LOG_RANGE))

    def _loss(self, table: Array) -> float:
        loss = float(self._counts @ (self._logs - np.log(table)) + table.sum() - self.total)
        return loss if self._incomplete is None else loss + self._incomplete.partial_loss(table)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        return self._loss(self.table(params)), np.zeros(0)

    def expand(self, params: Array) -> Expansion:
        table = self.table(params)
        loss = self._loss(table)
        design = self.predictor.design_at(params)
        incomplete = self._incomplete
        residuals = (self._counts if incomplete is None else incomplete.completed(table)) - table
        score = design.totals(residuals)
        if isinstance(design, LayeredDesign) and incomplete is None:
            curvature = self.predictor.sparse_curvature(params, residuals)
            step = design.newton_step(design.gram(table), curvature, score)
            return _along(step, design, score, loss)
        root = dense(design.information_root(table)[:, : self.predictor.rank])

        def hessian(multipliers: Array) -> Array:
            lost = self.predictor.curvature(params, residuals)
            if incomplete is not None:
                # The missing information: the variance of the cell given each row (Louis 1982).
                rows = incomplete.observed_information(table).rows
                means = design.combine(sparse.csr_array(rows * table))
                lost += design.information(table * incomplete.score(table)) - means.T @ means
            return np.eye(root.shape[1]) - root.T @ lost @ root

        return Expansion(
            loss=loss,
            root=root,
            score=root.T @ score,
            hessian=hessian,
            log_change=lambda step: design.apply(root @ step),
            constraints=ConstraintExpansion.none(root.shape[1]),
            is_convex=lambda: incomplete is None and loss < EXACT_FIT * self.total,
        )

    def negligible_cells(self, table: Array) -> Array:
        return (table < _NEGLIGIBLE_SHARE * self.total) & (self._counts == 0)

    def is_isolated_maximum(self, result: sqp.Result, table: Array) -> bool:
        """Whether the score vanishes because this is a maximum, and not because cells do."""
        if result.stationary is None:
            return False
        expansion = result.stationary.expansion
        is_falling = expansion.log_change(expansion.score) < -_STILL_FALLING
        rank = len(expansion.score)
        if self.predictor.layers is not None:
            rank = self.predictor.design_at(result.params).information_root(table).shape[1]
        has_full_rank = rank >= self.predictor.rank
        return has_full_rank and not (is_falling & self.negligible_cells(table)).any()


def _along(step: Array, design: LayeredDesign, score: Array, loss: float) -> Expansion:
    """The expansion in the one direction of a Newton `step`, which spares a dense Hessian."""
    length = np.sqrt(max(float(step @ score), 0.0))
    root = divide(step, length)[:, None]
    return Expansion(
        loss=loss,
        root=root,
        score=np.array([length]),
        hessian=lambda multipliers: np.eye(1),
        log_change=lambda along: design.apply(root @ along),
        constraints=ConstraintExpansion.none(1),
    )


class _PredictorFitter:
    """What the starts share: the fit of the linear terms alone, and the support."""

    def __init__(
        self, predictor: AdditivePredictor, allowed: Array, data: Observations, settings: Settings
    ) -> None:
        self._predictor = predictor
        self._data = data
        # A looser tolerance would stop a fit before it shows that it diverges.
        self._settings = replace(settings, tol=min(settings.tol, Settings.tol))
        self._linear = LoglinearComponent(data.space, predictor.linear_design, allowed)
        self._observed = data.completed(allowed.astype(float))
        self._expected = self._fit_linear_terms()
        support = support_of(predictor, self._linear, self._observed > 0)
        self._objective = _PoissonObjective(predictor, data, support)
        self.total = self._objective.total

    def _fit_linear_terms(self) -> Array:
        if self._predictor.layers is None:
            return fit_component(self._linear, self._observed, _ROUGH).values
        support = facial_set(self._linear, self._observed > 0)
        data = fully_classified(self._data.space, self._observed)
        objective = _PoissonObjective(replace(self._predictor, terms=()), data, support)
        counts = self._observed[support]
        start = objective.predictor.with_linear_params([], np.log(counts + counts.mean() / 2))
        table = np.zeros(len(support))
        table[support] = objective.table(sqp.minimise(objective, start, _ROUGH_BY_LAYERS).params)
        return table

    @cached_property
    def _wider_objective(self) -> _PoissonObjective:
        """With only those cells left out that the linear terms empty."""
        return _PoissonObjective(self._predictor, self._data, self._expected > 0)

    def fit(self, rng: np.random.Generator | None) -> PredictorFit:
        terms = self._predictor.terms
        of_terms = [term.start(self._observed, self._expected, rng) for term in terms]
        fit = self._minimise(self._objective, self._start(self._objective, of_terms))
        fit = self._without_negligible_cells(fit)
        if not fit.inner.allows_zeros(fit.params) and self._expected[fit.table == 0].any():
            wider = self._wider_objective
            fit = self._minimise(wider, self._start(wider, of_terms))
        return fit

    def finish(self, fit: PredictorFit) -> PredictorFit:
        """Follow a start that was set aside, until its loss is near its limit."""
        if not fit.diverges:
            return fit
        objective = _PoissonObjective(self._predictor, self._data, fit.response.support)
        fit = self._iterate(objective, fit.params, fit.n_iter, self._settings.max_iter)
        return self._without_negligible_cells(fit)

    def _start(self, objective: _PoissonObjective, of_terms: list[Array]) -> Array:
        logs = np.log(self._expected[objective.support])
        return objective.predictor.with_linear_params(of_terms, logs)

    def _without_negligible_cells(self, fit: PredictorFit) -> PredictorFit:
        """With gaps, only the fit tells which cells the linear terms empty."""
        if fit.converged or not len(self._data.partial.values):
            return fit
        before = self._objective.support
        occupied = before.copy()
        occupied[before] = ~self._objective.negligible_cells(fit.table[before])
        support = support_of(self._predictor, self._linear, occupied) & before
        if np.array_equal(support, before):
            return fit
        return self._minimise(_PoissonObjective(self._predictor, self._data, support), fit.params)

    def _minimise(self, objective: _PoissonObjective, start: Array) -> PredictorFit:
        most = min(self._settings.max_iter, self._settings.patience)
        n_iter = 0
        while True:
            stop = min(n_iter + _CHECK_EVERY, most)
            fit = self._iterate(objective, start, n_iter, stop)
            if fit.converged or fit.diverges or fit.n_iter < stop or stop == most:
                return fit
            start = fit.params
            n_iter = stop

    def _iterate(
        self, objective: _PoissonObjective, start: Array, n_iter: int, stop: int
    ) -> PredictorFit:
        """Newton's method from iteration `n_iter` to `stop` at most."""
        result = sqp.minimise(objective, start, replace(self._settings, max_iter=stop), n_iter)
        inner = objective.predictor
        fitted = objective.table(result.params)
        diverges = False
        ran_out = result.n_iter >= self._settings.max_iter
        if not ran_out and not objective.is_isolated_maximum(result, fitted):
            params = inner.normalised(result.params, Response.of_counts(fitted))
            is_large = inner.magnitude(params) > DIVERGENT_MAGNITUDE
            diverges = bool(is_large or objective.negligible_cells(fitted).any())
        table = np.zeros(len(objective.support))
        table[objective.support] = fitted
        return PredictorFit(
            predictor=self._predictor,
            inner=inner,
            params=result.params,
            response=Response.of_counts(table),
            loss=result.loss,
            n_iter=result.n_iter,
            converged=result.converged and not diverges,
            diverges=diverges,
        )
