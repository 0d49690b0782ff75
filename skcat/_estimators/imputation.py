"""Completions of rows with gaps: the likeliest, or drawn at random."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.completions import (
    codes_of_cells,
    count_completions,
    draw_within,
    likeliest_within,
    list_completions,
)
from skcat._cells.counts import count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.tree.marginal_map import likeliest_completions
from skcat._cells.tree.summed_out import SummedOut
from skcat._estimators.prediction import Predictor, uniform_table
from skcat._estimators.tilt import LogTilts, select_rows
from skcat._inference.fit import Fit
from skcat._limits import COMPLETIONS
from skcat._numerics.keys import number_rows
from skcat._table.reading.new_rows import NewRows
from skcat._table.rows import MISSING, UNKNOWN
from skcat._typing import Array
from skcat._warn import warn

_CODES_AT_ONCE = 20_000_000
# A draw can be zero, and a row's count must stay positive. It keeps this share.
_LEAST_WEIGHT = 1e-8


def draw_parameters(fit: Fit, rng: np.random.Generator) -> Predictor:
    """Refit to a Bayesian bootstrap of the individuals, which keeps each stratum's total.

    For a survey it is a bootstrap of the clusters.
    """
    data = fit.data
    strata = fit.hypothesis.strata
    weights = data.design.reweight(data.counts, data.variance, rng)
    weights = np.maximum(weights, _LEAST_WEIGHT * data.counts)
    stratum = strata.locate(data.codes)
    weights *= (strata.totals(fit.counts) / np.bincount(stratum, weights))[stratum]
    drawn = fit.refit(replace(data, counts=weights).as_simple_sample())
    if not drawn.solution.converged:
        warn("The fit behind an imputation did not converge. Raise max_iter.", ConvergenceWarning)
    return Predictor(drawn, 0.0)


def complete(
    fit: Fit,
    predictors: Sequence[Predictor],
    rows: NewRows,
    rng: np.random.Generator | None = None,
    tilts: LogTilts | None = None,
) -> Array:
    """Fill the gaps with a draw, or without `rng` the likeliest completion.

    In a stratum that the fit lacks, a row follows the first predictor's formulas if it can. Else
    it follows the first predictor that gives it any probability, and failing all a uniform table.
    Unknown labels are summed over.
    """
    codes = rows.codes
    completed = rows.codes.copy()
    tilts = tilts or {}
    if (beyond := predictors[0].in_new_strata(rows)) is not None:
        stated = _complete_under([beyond.table], beyond.codes, rng, select_rows(tilts, beyond.rows))
        own = codes[beyond.rows]
        completed[beyond.rows] = np.where(own == MISSING, stated, own)
    waiting = np.flatnonzero((completed == MISSING).any(axis=1))
    for parts in [*(predictor.parts for predictor in predictors), [uniform_table(fit)]]:
        if len(waiting):
            own_tilts = select_rows(tilts, waiting)
            completed[waiting] = _complete_under(parts, codes[waiting], rng, own_tilts)
            waiting = waiting[(completed[waiting] == MISSING).any(axis=1)]
    if len(waiting):
        raise ValueError(
            f"Row {waiting[0]} ({fit.data.describe_cell(codes[waiting[0]])}) fits only structural "
            "zeros, so it has no completion."
        )
    return completed


def _complete_under(
    parts: Sequence[Distribution], codes: Array, rng: np.random.Generator | None, tilts: LogTilts
) -> Array:
    """Complete rows by the sum of a fit and any uniform table. Impossible rows keep their gaps."""
    if isinstance(fitted := parts[0], SummedOut):
        # Latent variables are summed over, and a gap that has an indicator is evidence.
        wide = fitted.widen(codes)
        wide[:, len(fitted.shape) : wide.shape[1] - len(fitted.marked)] = UNKNOWN
        return _complete_under([fitted.whole], wide, rng, tilts)[:, : len(fitted.shape)]
    product = parts[0].product if parts[0].listed is None else None
    known = np.maximum(codes, MISSING)
    if product is None or len(product.tables) == 1 or product.strata.axes:
        completed = _from_list(parts, codes, rng, tilts)
    elif rng is None:
        # Smoothing changes no likeliest completion, and only impossible rows draw from it.
        completed = likeliest_completions(product, known, codes == UNKNOWN)
    else:
        completed = np.empty_like(codes)
        for rows, posterior in product.posteriors(known, tilts):
            completed[rows] = posterior.draw(rng)[:, : codes.shape[1]]
    return np.where(codes == MISSING, completed, codes)


def _known(codes: Array) -> Array:
    """The rows with each unknown label replaced by the first category, so that it is no gap."""
    return np.where(codes == UNKNOWN, 0, codes)


def _from_list(
    parts: Sequence[Distribution], codes: Array, rng: np.random.Generator | None, tilts: LogTilts
) -> Array:
    shape = parts[0].shape
    completed = codes.copy()
    columns = list(codes.T.astype(np.intp) + 1)
    columns += [np.unique(logs, axis=0, return_inverse=True)[1].ravel() for logs in tilts.values()]
    first, kinds = number_rows(columns, [size + 1 for size in shape] + [len(codes)] * len(tilts))
    distinct = codes[first]
    COMPLETIONS.check(
        count_cells(shape, _most_gaps(distinct, shape)),
        "Filling the gaps of one row",
        "Drop the rows that observe very little, or use a loglinear model.",
    )
    batches = np.cumsum(count_completions(_known(distinct), shape)) * len(shape) // _CODES_AT_ONCE
    for batch in np.unique(batches):
        start, stop = np.searchsorted(batches, [batch, batch + 1])
        owners, numbers = list_completions(_known(distinct[start:stop]), shape)
        cells = codes_of_cells(numbers, shape)
        cells[(distinct[start:stop] == UNKNOWN)[owners]] = MISSING
        logs = np.logaddexp.reduce([part.log_at(cells) for part in parts])
        for axis, tilt in tilts.items():
            logs += tilt[first[start + owners], cells[:, axis]]
        probabilities = _relative_probabilities(owners, logs)
        rows = np.flatnonzero(np.isin(kinds, start + owners[probabilities > 0]))
        choose = likeliest_within if rng is None else partial(draw_within, rng=rng)
        completed[rows] = cells[choose(owners, probabilities, kinds[rows] - start)]
    return completed


def _most_gaps(codes: Array, shape: Sequence[int]) -> list[int]:
    """The gaps of the row that has most completions."""
    gaps = codes == MISSING
    return np.flatnonzero(gaps[(gaps @ np.log(shape)).argmax()]).tolist()


def _relative_probabilities(owners: Array, logs: Array) -> Array:
    """Each completion's probability over that of its row's likeliest."""
    highest = np.full(owners[-1] + 1, -np.inf)
    np.maximum.at(highest, owners, logs)
    return np.exp(logs - np.nan_to_num(highest, neginf=0.0)[owners])
