"""Fit predictors that lie on margins, or come with constraints, by a sequence of linear fits.

Each step fits the hypothesis with every predictor replaced by its tangent, by whichever road
suits that, and moves the parameters towards the fit. This is Gauss and Newton's method: where it
comes to rest, the conditions for a maximum hold. It starts from the maxima that the predictors
have on their own, with the cells of their margins taken for independent counts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._fitting.choice import maximise_likelihood
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import Piece
from skcat._nonlinear.newton import (
    FAR,
    can_empty,
    fit_predictor,
    fully_classified,
    lasting_cells,
)
from skcat._nonlinear.predictor import gram, reduced_root
from skcat._nonlinear.tangent import Site, Tangent, with_designs
from skcat._numerics.settings import Settings
from skcat._typing import Array

# How many of a predictor's own maxima are followed up, and how far their losses must differ.
_MOST_STARTS, _DISTINCT = 3, 1e-4
# The linear fits after which one start counts as stalled.
_PATIENCE = 60
# The linear fits are no more exact than this in the logs, so a smaller step is no step.
_LEAST_STEP = 1e-7
# The most that a step is stretched to make up for slow convergence, and may move a log.
_MOST_STRETCH, _LARGEST_MOVE = 20.0, 3.0


class Reached(NamedTuple):
    fitted: Distribution
    tangents: dict[int, Tangent]
    loss: float
    n_iter: int
    converged: bool


def fit_by_linear_fits(
    hypothesis: Hypothesis, sites: list[Site], counts: Counts, settings: Settings
) -> tuple[Reached, tuple[float, ...]]:
    """The best of the starts, and the losses of it and of the others that converged."""
    starts = [_own_maxima(site, hypothesis, counts, settings) for site in sites]
    firsts = [own[0] for own in starts]
    choices = [firsts] + [
        [*firsts[:place], other, *firsts[place + 1 :]]
        for place, own in enumerate(starts)
        for other in own[1:]
    ]
    linear = replace(settings, n_init=1, verbose=0, tol=min(settings.tol, Settings.tol))
    ends = [_Walk(hypothesis, sites, counts, linear, settings).run(start) for start in choices]
    # The loss of a start that stalled is that of a linear model, and proves nothing.
    found = [end for end in ends if end.converged or any(t.runs_off for t in end.tangents.values())]
    best, *rest = sorted(found or ends, key=lambda end: end.loss)
    return best, (best.loss, *(end.loss for end in rest if end.converged))


def _allowed(site: Site, hypothesis: Hypothesis) -> Array:
    """The predictor's cells that are not structural zeros, in a stratum that has individuals."""
    return site.cells_of(hypothesis.uniform_table) > 0


def _own_maxima(
    site: Site, hypothesis: Hypothesis, counts: Counts, settings: Settings
) -> list[Tangent]:
    """The predictor's best distinct fits to its margins, each from the rows that observe it."""
    stacked = [
        Margins(site.margins.strata, (axes,)).tabulate(
            counts.select((counts.codes[:, list(axes)] >= 0).all(axis=1))
        )
        for axes in site.margins.axes
    ]
    observed, allowed = site.select(np.concatenate(stacked)), _allowed(site, hypothesis)
    half = min(counts.values.min(), counts.values.sum() / allowed.sum()) / 2
    settings = replace(settings, verbose=0, max_iter=Settings.max_iter)
    # A start must be finite, so a fit that runs off is made again with no cell empty.
    for added in (half * counts.has_gaps, half):
        data = fully_classified(site.margins, observed + added * allowed)
        attempts = fit_predictor(site.predictor, allowed, data, settings)
        if attempts[0].converged:
            break
    distinct = attempts[:1]
    for attempt in attempts:
        if attempt.converged and attempt.loss > distinct[-1].loss + _DISTINCT:
            distinct.append(attempt)
    return [attempt.tangent() for attempt in distinct[:_MOST_STARTS]]


class _Walk:
    """The linear fits from one start. Each has the settings `linear`."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        sites: list[Site],
        counts: Counts,
        linear: Settings,
        settings: Settings,
    ) -> None:
        self._hypothesis, self._sites, self._counts = hypothesis, sites, counts
        self._linear, self._settings = linear, settings

    def run(self, tangents: list[Tangent]) -> Reached:
        most = min(self._settings.max_iter, _PATIENCE)
        stretch, last = 1.0, None
        for n_iter in range(1, most + 1):
            fit = self._fit(tangents)
            tables = [site.cells_of(fit.fitted) for site in self._sites]
            steps, moves = zip(*map(_step, tangents, tables), strict=True)
            move = np.concatenate(moves)
            size = float(np.abs(move).max())
            self._settings.report("linear fits", n_iter, size)
            is_still = size <= max(self._linear.tol, _LEAST_STEP)
            stretch = 1.0 if last is None or is_still else _stretch(stretch, last, move)
            stretch, last = min(stretch, _LARGEST_MOVE / max(size, _LEAST_STEP)), move
            tangents = [
                _moved(tangent, stretch * step, table)
                for tangent, step, table in zip(tangents, steps, tables, strict=True)
            ]
            if is_still or not fit.converged:
                break
        converged = is_still and fit.converged
        if n_iter < self._settings.max_iter:
            tangents = [
                replace(tangent, runs_off=self._runs_off(site, tangent, converged))
                for site, tangent in zip(self._sites, tangents, strict=True)
            ]
        converged = converged and not any(tangent.runs_off for tangent in tangents)
        by_site = {site.number: each for site, each in zip(self._sites, tangents, strict=True)}
        return Reached(fit.fitted, by_site, self._loss(fit.fitted), n_iter, converged)

    def _fit(self, tangents: list[Tangent]) -> Solution:
        pairs = zip(self._sites, tangents, strict=True)
        linear = with_designs(self._hypothesis, {site.number: each.design for site, each in pairs})
        return maximise_likelihood(linear, self._counts, self._linear)

    def _loss(self, fitted: Distribution) -> float:
        return float(fitted.total - self._counts.values @ fitted.log_at(self._counts.codes))

    def _runs_off(self, site: Site, tangent: Tangent, converged: bool) -> bool:
        """Whether cells are at zero that only infinite scores can empty, or the walk got lost."""
        predictor, positive = site.predictor, tangent.table > 0
        if not converged and predictor.reach(tangent.params) > FAR:
            return True
        piece = Piece(site.margins, predictor.linear_design, _allowed(site, self._hypothesis))
        if can_empty(tangent.inner, tangent.params):
            return bool(lasting_cells(predictor, piece, positive)[~positive].any())
        return bool(facial_set(piece, positive)[~positive].any())


def _step(tangent: Tangent, table: Array) -> tuple[Array, Array]:
    """The change of parameters that reaches a linear fit's `table`, and how far each log is off."""
    positive, predictor = table > 0, tangent.predictor
    move = (np.log(np.where(positive, table, 1.0)) - predictor.logs(tangent.params)) * positive
    jacobian = predictor.jacobian(tangent.params)
    root = reduced_root(gram(jacobian, positive.astype(float)))
    return root @ (root.T @ (jacobian.T @ move)), move


def _stretch(previous: float, last: Array, move: Array) -> float:
    """The multiple of a step that the last two suggest (Barzilai and Borwein 1988).

    Steps that grow are leaving a saddle point, and are taken as they are.
    """
    change = last - move
    if (along := float(last @ change)) <= 0:
        return 1.0
    return min(previous * along / float(change @ change), _MOST_STRETCH)


def _moved(tangent: Tangent, step: Array, table: Array) -> Tangent:
    predictor, params, positive = tangent.predictor, tangent.params + step, table > 0
    is_same = np.array_equal(positive, tangent.table > 0)
    inner = tangent.inner if is_same else predictor.on(positive)
    # Linear terms are free in every linear fit, so they follow the table and not the step.
    return Tangent(predictor, inner, inner.normalised(params, table[positive]), table)
