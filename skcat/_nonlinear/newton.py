"""Fit one predictor by Newton's method, from several starts: to counts, or by least squares.

The likelihood of counts may have several maxima, or be highest at infinity. Where the linear terms
alone send cells to zero, the estimate is on the boundary, as for a loglinear model. Where the other
parameters must grow without bound, there is no estimate, and the fit *diverges*.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.margins import Margins
from skcat._fitting.loglinear import fit_component
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._likelihood.observations import Observations
from skcat._nonlinear.designs import JacobianDesign
from skcat._nonlinear.linearised import LinearisedPredictor
from skcat._nonlinear.predictor import AdditivePredictor, Response, smoothed
from skcat._numerics import sqp
from skcat._numerics.boundary import typical_count
from skcat._numerics.linear_algebra import dense, divide
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.quadratic_step import truncated_newton_step
from skcat._numerics.restarts import EXTRA_STARTS, multistart
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._typing import Array

# The fit of the linear terms is only a start, and need not be close.
_ROUGH = Settings(tol=1e3, max_iter=20)
# An empty cell is tending to zero if it has less than this share of the total ...
_NEGLIGIBLE_SHARE = 1e-9
# ... and a step of Fisher scoring would still lower its log by this much.
_STILL_FALLING = 1e-3
# A start that stalls with a term of this magnitude was diverging.
DIVERGENT_MAGNITUDE = 10.0
# Every so many iterations a start is checked, and set aside if it is diverging.
_CHECK_EVERY = 25
# The best such start is followed until the log of some cell is below this ...
_LOG_OF_VANISHED = -100.0
# ... and its loss falls from one check to the next by less than this share of a typical count.
_SETTLED = 5e-3
# Losses within this share of the total are those of one maximum.
_TIE = 1e-9
# A loss below this share of the total is zero, so the point is a minimum whatever its Hessian.
EXACT_FIT = 1e-12


class PredictorFit(NamedTuple):
    """Where one start ended. `inner` is the predictor on the support of the fitted `response`."""

    inner: AdditivePredictor
    params: Array
    response: Response
    loss: float
    n_iter: int
    converged: bool
    diverges: bool = False

    @property
    def table(self) -> Array:
        return self.response.weights

    def linearised(self, predictor: AdditivePredictor) -> LinearisedPredictor:
        response = self.response
        params = self.inner.normalised(self.params, response.on_support())
        return LinearisedPredictor(predictor, self.inner, params, response, self.diverges)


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
    best, *rest = _best_first(fits, fitter.total)
    return _best_first([fitter.finish(best), *rest], fitter.total)


def fit_least_squares(
    predictor: AdditivePredictor, response: Response, settings: Settings
) -> list[PredictorFit]:
    """The fit from every start, best first. Its terms must not need counts to start from."""
    inner = predictor.on(response.support)
    own = response.on_support()
    objective = _SquaresObjective(inner, own)

    def fit(number: int, rng: np.random.Generator) -> PredictorFit:
        of_terms = [
            term.start(own.values, own.values, rng if number else None) for term in inner.terms
        ]
        result = sqp.minimise(objective, inner.with_linear_params(of_terms, own.values), settings)
        fitted = np.zeros(predictor.n_rows)
        fitted[response.support] = inner.values(result.params)
        return PredictorFit(
            inner,
            result.params,
            response._replace(values=fitted),
            result.loss,
            result.n_iter,
            result.converged,
        )

    return _best_first(multistart(fit, settings.n_init, settings), objective.total)


def _best_first(fits: list[PredictorFit], total: float) -> list[PredictorFit]:
    """Among ties the earliest that converged comes first, so that rounding does not decide."""
    least = min(fit.loss for fit in fits) + _TIE * total
    return sorted(fits, key=lambda fit: (max(fit.loss, least), not fit.converged))


def support_of(predictor: AdditivePredictor, linear: LoglinearComponent, occupied: Array) -> Array:
    """The cells that neither the `linear` terms nor one parameter of another term can empty."""
    support = facial_set(linear, occupied)
    for term in predictor.terms:
        support = support & ~term.implied_zeros(occupied)
    return support


# The objectives


class _MissingInformation:
    """What gaps take from the information: the variance of the cell given each row (Louis 1982)."""

    def __init__(self, data: Observations, table: Array) -> None:
        self._rows = data.incidence
        self._table = table
        self._scales = divide(np.sqrt(data.partial.values), self._rows @ table)
        # The expected count that the rows with gaps have in each cell.
        self.filled = table * data.score(table)

    def matrix(self, design: JacobianDesign) -> Array:
        """By the parameters of `design`."""
        means = dense(self._rows @ (design.matrix * self._table[:, None])) * self._scales[:, None]
        return design.information(self.filled) - means.T @ means

    def times(self, logs: Array) -> Array:
        """By the cells, times a change in their logs."""
        means = self._scales**2 * (self._rows @ (self._table * logs))
        return self.filled * logs - self._table * (self._rows.T @ means)


class _Point(NamedTuple):
    """A loss at `params`, with its first and second derivatives by each row's predictor.

    Those are −`residuals` and `weights`. The optimiser limits each step by the change in the
    predictor times `log_scale`.
    """

    predictor: AdditivePredictor
    params: Array
    loss: float
    weights: Array
    residuals: Array
    log_scale: Array | float
    gaps: _MissingInformation | None = None


def _expand(point: _Point, total: float) -> Expansion:
    predictor = point.predictor
    design = predictor.design_at(point.params)
    if predictor.layers is not None:
        return _expand_along_newton_step(point, design)
    root = dense(design.information_root(point.weights)[:, : predictor.rank])

    def hessian(multipliers: Array) -> Array:
        of_terms = root[predictor.n_linear :]
        lost = of_terms.T @ predictor.curvature(point.params, point.residuals) @ of_terms
        if point.gaps is not None:
            lost += root.T @ point.gaps.matrix(design) @ root
        return np.eye(root.shape[1]) - lost

    return Expansion(
        loss=point.loss,
        root=root,
        score=root.T @ design.totals(point.residuals),
        hessian=hessian,
        log_change=lambda step: design.apply(root @ step) * point.log_scale,
        constraints=ConstraintExpansion.none(root.shape[1]),
        is_convex=lambda: point.gaps is None and point.loss < EXACT_FIT * total,
    )


def _expand_along_newton_step(point: _Point, design: JacobianDesign) -> Expansion:
    """The expansion in one direction, which spares a large predictor its dense Hessian."""
    n_linear = point.predictor.n_linear
    curvature = point.predictor.curvature(point.params, point.residuals)

    def times_hessian(step: Array) -> Array:
        logs = design.apply(step)
        lost = 0.0 if point.gaps is None else point.gaps.times(logs)
        product = design.totals(point.weights * logs - lost)
        product[n_linear:] -= curvature @ step[n_linear:]
        return product

    score = design.totals(point.residuals)
    step = truncated_newton_step(times_hessian, score, design.solver(point.weights))
    length = np.sqrt(max(float(step @ score), 0.0))
    root = divide(step, length)[:, None]
    return Expansion(
        loss=point.loss,
        root=root,
        score=np.array([length]),
        hessian=lambda multipliers: np.eye(1),
        log_change=lambda along: design.apply(root @ along) * point.log_scale,
        constraints=ConstraintExpansion.none(1),
    )


class _SquaresObjective:
    """Half the weighted sum of squares of the response less the predictor."""

    def __init__(self, predictor: AdditivePredictor, response: Response) -> None:
        self._predictor = predictor
        self._response = response
        self.total = response.total

    def _at(self, params: Array) -> _Point:
        values, weights, scale = self._response
        errors = values - self._predictor.values(params)
        loss = float(weights @ errors**2) / 2
        return _Point(self._predictor, params, loss, weights, weights * errors, 1 / scale)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        return self._at(params).loss, np.zeros(0)

    def expand(self, params: Array) -> Expansion:
        return _expand(self._at(params), self.total)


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
        gaps = None if self._incomplete is None else _MissingInformation(self._incomplete, table)
        residuals = self._counts - table + (0.0 if gaps is None else gaps.filled)
        # The optimiser bounds the change in each log. A bound on cells that have all but vanished
        # would make a fit that diverges crawl.
        is_bounded = ~self.negligible_cells(table)
        loss = self._loss(table)
        point = _Point(self.predictor, params, loss, table, residuals, is_bounded, gaps)
        return _expand(point, self.total)

    def negligible_cells(self, table: Array) -> Array:
        return (table < _NEGLIGIBLE_SHARE * self.total) & (self._counts == 0)

    def is_isolated_maximum(self, result: sqp.Result, table: Array) -> bool:
        """Whether the score is zero at a finite maximum, and not because cells tend to zero."""
        if result.stationary is None:
            return False
        expansion = result.stationary.expansion
        design = self.predictor.design_at(result.params)
        is_falling = design.apply(expansion.root @ expansion.score) < -_STILL_FALLING
        rank = len(expansion.score)
        if self.predictor.layers is not None:
            rank = design.information_root(table).shape[1]
        has_full_rank = rank >= self.predictor.rank
        return has_full_rank and not (is_falling & self.negligible_cells(table)).any()


# The starts of a fit to counts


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
        self._expected = fit_component(self._linear, self._observed, _ROUGH).values
        support = support_of(predictor, self._linear, self._observed > 0)
        self._objective = _PoissonObjective(predictor, data, support)
        self.total = self._objective.total

    @cached_property
    def _wider_objective(self) -> _PoissonObjective:
        """The objective on every cell that the linear terms alone fit above zero."""
        return _PoissonObjective(self._predictor, self._data, self._expected > 0)

    def fit(self, rng: np.random.Generator | None) -> PredictorFit:
        terms = self._predictor.terms
        of_terms = [term.start(self._observed, self._expected, rng) for term in terms]
        # The first start's terms are fitted to the counts, so its linear terms can be too.
        target = smoothed(self._observed, self._observed) if rng is None else self._expected

        def from_start(objective: _PoissonObjective) -> PredictorFit:
            logs = np.log(target[objective.support])
            return self._minimise(objective, objective.predictor.with_linear_params(of_terms, logs))

        fit = self._without_negligible_cells(from_start(self._objective))
        if not fit.inner.allows_zeros(fit.params) and self._expected[fit.table == 0].any():
            fit = from_start(self._wider_objective)
        return fit

    def finish(self, fit: PredictorFit) -> PredictorFit:
        """Follow a start that was set aside, until it converges or its loss is near its limit."""
        if not fit.diverges:
            return fit
        objective = _PoissonObjective(self._predictor, self._data, fit.response.support)
        least_fall = _SETTLED * typical_count(
            np.append(self._data.complete, self._data.partial.values)
        )

        def has_settled(before: PredictorFit, after: PredictorFit) -> bool:
            has_vanished = after.response.values.min() < _LOG_OF_VANISHED
            return has_vanished and before.loss - after.loss < least_fall

        return self._without_negligible_cells(self._resume(objective, fit, has_settled))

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
        fit = self._iterate(objective, start, 0)
        if fit.diverges or fit.n_iter < _CHECK_EVERY:
            return fit
        return self._resume(objective, fit, lambda before, after: after.diverges)

    def _resume(
        self,
        objective: _PoissonObjective,
        fit: PredictorFit,
        is_over: Callable[[PredictorFit, PredictorFit], bool],
    ) -> PredictorFit:
        """Go on from check to check, until `fit` converges, stalls or `is_over`."""
        last = min(self._settings.max_iter, fit.n_iter + self._settings.patience)
        while not fit.converged and fit.n_iter < last:
            before = fit
            fit = self._iterate(objective, before.params, before.n_iter)
            if fit.n_iter < before.n_iter + _CHECK_EVERY or is_over(before, fit):
                break
        return fit

    def _iterate(self, objective: _PoissonObjective, start: Array, n_iter: int) -> PredictorFit:
        """Newton's method from iteration `n_iter` to the next check."""
        stop = min(n_iter + _CHECK_EVERY, self._settings.max_iter)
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
            inner=inner,
            params=result.params,
            response=Response.of_counts(table),
            loss=result.loss,
            n_iter=result.n_iter,
            converged=result.converged and not diverges,
            diverges=diverges,
        )
