"""The cells that a row with gaps may belong to."""

import math
from collections.abc import Sequence

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._typing import Array


def count_completions(codes: Array, shape: Sequence[int]) -> Array:
    """How many cells each row may belong to, as floats, which may be infinite."""
    with np.errstate(over="ignore"):
        return np.exp((codes < 0) @ np.log(np.array(shape, dtype=float))).round()


def list_completions(codes: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    """Every completion of every row, in order: the number of its row, and that of its cell."""
    first = cell_keys(np.maximum(codes, 0), shape, range(len(shape)))
    # Rows with the same gaps take the same steps from their first completion.
    keys = cell_keys(codes < 0, [2] * len(shape), range(len(shape)))
    _, examples, pattern = np.unique(keys, return_index=True, return_inverse=True)
    patterns = codes[examples] < 0
    owners = np.arange(len(patterns))
    steps = np.zeros(len(patterns), dtype=first.dtype)
    for axis in np.flatnonzero(patterns.any(axis=0)).tolist():
        copies = np.where(patterns[:, axis], shape[axis], 1)[owners]
        owners = np.repeat(owners, copies)
        levels = _runs(np.zeros_like(copies), copies)
        steps = np.repeat(steps, copies) + levels.astype(steps.dtype) * math.prod(shape[axis + 1 :])
    sizes = np.bincount(owners, minlength=len(patterns))
    rows = np.repeat(np.arange(len(codes)), sizes[pattern])
    cells = steps.take(_runs((np.cumsum(sizes) - sizes)[pattern], sizes[pattern]))
    cells += first.take(rows)
    return rows, cells


def _runs(starts: Array, lengths: Array) -> Array:
    """The whole numbers from each start, as many as its length, one run after another."""
    numbers = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    numbers += np.arange(len(numbers))
    return numbers


def codes_of_cells(cells: Array, shape: Sequence[int]) -> Array:
    """A row of codes for each numbered cell."""
    codes = np.empty((len(cells), len(shape)), dtype=np.min_scalar_type(-max(shape)), order="F")
    for axis in reversed(range(len(shape))):
        cells, codes[:, axis] = cells // shape[axis], cells % shape[axis]
    return codes


def draw_within(
    groups: Array, probabilities: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    """For each of `wanted`, the position of a member of that group, drawn by its probability.

    `groups` is sorted, and each wanted group has some probability.
    """
    possible = np.flatnonzero(probabilities)
    first, stop = (np.searchsorted(groups[possible], each) for each in (wanted, wanted + 1))
    running = np.append(0.0, np.cumsum(probabilities[possible]))
    points = rng.uniform(running[first], running[stop])
    return possible[np.clip(np.searchsorted(running, points) - 1, first, stop - 1)]


# Probabilities that differ by less than this share are tied, so that rounding does not choose.
_TIE = 1e-9


def likeliest_within(groups: Array, probabilities: Array, wanted: Array) -> Array:
    """As `draw_within`, but the first member with the greatest probability."""
    highest = np.zeros(groups[-1] + 1)
    np.maximum.at(highest, groups, probabilities)
    best = np.flatnonzero(probabilities >= (1 - _TIE) * highest[groups])
    return best[np.searchsorted(groups[best], wanted)]
