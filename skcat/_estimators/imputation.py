"""Completions of rows with gaps: the likeliest, or drawn at random."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.counts import count_cells
from skcat._cells.distribution import Distribution
from skcat._estimators.prediction import Predictor, even_spread
from skcat._inference.fit import Fit
from skcat._limits import COMPLETIONS
from skcat._table.rows import MISSING, UNKNOWN, row_keys
from skcat._typing import Array
from skcat._warn import warn

_CODES_AT_ONCE = 20_000_000


def draw_parameters(fit: Fit, rng: np.random.Generator) -> Predictor:
    """Refit to a Bayesian bootstrap of the individuals, which keeps each stratum's total."""
    data, strata = fit.data, fit.hypothesis.strata
    # A small fractional count can draw zero, and a row's count must stay positive.
    weights = np.maximum(rng.gamma(data.counts), 1e-8 * data.counts)
    stratum = strata.locate(data.codes)
    weights *= (strata.totals(fit.counts) / np.bincount(stratum, weights))[stratum]
    drawn = fit.refit(replace(data, counts=weights))
    if not drawn.solution.converged:
        warn("The fit behind an imputation did not converge. Raise max_iter.", ConvergenceWarning)
    return Predictor(drawn, 0.0)


def complete(
    fit: Fit, predictors: Sequence[Predictor], codes: Array, rng: np.random.Generator | None = None
) -> Array:
    """Fill the gaps with a draw, or without `rng` the likeliest completion.

    A row follows the first predictor that gives it any probability, and failing all an even
    spread. Unknown labels are summed over.
    """
    completed, shape = codes.copy(), fit.data.shape
    rows = np.flatnonzero((codes == MISSING).any(axis=1))
    if not len(rows):
        return completed
    keys = row_keys(list(codes[rows].T.astype(np.intp) + 1), [size + 1 for size in shape])
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    distinct = codes[rows[first]]
    sources: list[Predictor | Distribution] = [*predictors, even_spread(fit)]
    batches = np.cumsum(_count_completions(distinct, shape)) * len(shape) // _CODES_AT_ONCE
    for batch in np.unique(batches):
        start, stop = np.searchsorted(batches, [batch, batch + 1])
        owners, cells = _list_completions(distinct[start:stop], shape)
        chances = _relative_chances(sources, owners, cells)
        if len(stuck := np.flatnonzero(np.bincount(owners, chances) == 0)):
            raise ValueError(
                f"Row {rows[first[start + stuck[0]]]} "
                f"({fit.data.describe_cell(distinct[start + stuck[0]])}) fits only structural "
                "zeros, so it has no completion."
            )
        own = (start <= kinds) & (kinds < stop)
        completed[rows[own]] = cells[_choose(owners, chances, kinds[own] - start, rng)]
    return completed


def _count_completions(codes: Array, shape: Sequence[int]) -> Array:
    gaps = codes == MISSING
    logs = gaps @ np.log(shape)
    COMPLETIONS.check(
        count_cells(shape, np.flatnonzero(gaps[logs.argmax()]).tolist()),
        "Filling the gaps of one row",
        "Drop the rows that observe very little, or use fewer variables.",
    )
    return np.exp(logs).round()


def _list_completions(codes: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    """Every completion of every row, in order, and the row that each belongs to."""
    owners = np.arange(len(codes))
    for axis in np.flatnonzero((codes == MISSING).any(axis=0)).tolist():
        is_gap = codes[:, axis] == MISSING
        copies = np.where(is_gap, shape[axis], 1)
        owners, codes = np.repeat(owners, copies), np.repeat(codes, copies, axis=0)
        codes[np.repeat(is_gap, copies), axis] = np.tile(np.arange(shape[axis]), is_gap.sum())
    return owners, codes


def _relative_chances(
    sources: Sequence[Predictor | Distribution], owners: Array, cells: Array
) -> Array:
    """Each completion's probability over that of its row's likeliest."""
    cells = np.where(cells == UNKNOWN, MISSING, cells)
    logs, highest = np.full(len(cells), -np.inf), np.full(owners[-1] + 1, -np.inf)
    for source in sources:
        if (waiting := np.isneginf(highest)[owners]).any():
            logs[waiting] = source.log_at(cells[waiting])
            np.maximum.at(highest, owners, logs)
    return np.exp(logs - np.nan_to_num(highest, neginf=0.0)[owners])


def _choose(owners: Array, chances: Array, rows: Array, rng: np.random.Generator | None) -> Array:
    """One completion for each of `rows`."""
    if rng is None:
        # Ties go to the first in order, and not to rounding.
        likeliest = np.flatnonzero(chances > 1 - 1e-9)
        return likeliest[np.searchsorted(owners[likeliest], rows)]
    possible = np.flatnonzero(chances)
    first, stop = (np.searchsorted(owners[possible], each) for each in (rows, rows + 1))
    running = np.append(0.0, np.cumsum(chances[possible]))
    points = rng.uniform(running[first], running[stop])
    return possible[np.clip(np.searchsorted(running, points) - 1, first, stop - 1)]
