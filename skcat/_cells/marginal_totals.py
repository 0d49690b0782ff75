"""Marginal totals of a listed table, by Yates's (1937) algorithm: one matrix product for each axis.

Putting each axis's total in place of its first category turns a table into all of its marginal
totals. So a total has a place in an array of the table's own shape: the cell with its categories,
and with the first category for each variable that it sums over.
"""

import math
from functools import cached_property, lru_cache, reduce

import numpy as np

from skcat._typing import Array

# Axes are transformed in blocks of about this many cells, which suits matrix products.
_BLOCK_CELLS = 32
# Taking a table by halves pays from this many cells, if it needs at most this many patterns.
_HALVED_CELLS = 100_000
_MOST_PATTERNS = 200


@lru_cache(maxsize=256)
def _axis_blocks(shape: tuple[int, ...]) -> list[tuple[int, Array | None]]:
    """The size of each run of neighbouring axes, and the matrix that gives its totals.

    A single long axis has None for its matrix, since summing is cheaper there.
    """
    runs: list[list[int]] = [[]]
    for size in shape:
        if runs[-1] and math.prod(runs[-1]) * size > _BLOCK_CELLS:
            runs.append([])
        runs[-1].append(size)

    def transform(size: int) -> Array:
        return np.vstack([np.ones(size), np.eye(size)[1:]])

    return [
        (size, reduce(np.kron, map(transform, run)) if size <= _BLOCK_CELLS else None)
        for run, size in zip(runs, map(math.prod, runs), strict=True)
    ]


def _transform(shape: tuple[int, ...], columns: Array, transposed: bool) -> Array:
    """All the totals of the table in each column, one table after another; or the transpose."""
    # Each pass moves the leading axes to the end, so the last one restores their order.
    for size, matrix in _axis_blocks(shape):
        columns = columns.reshape(size, -1).T
        if matrix is not None:
            columns = columns @ (matrix if transposed else matrix.T)
            continue
        columns = columns.copy()
        if transposed:
            columns[:, 1:] += columns[:, :1]
        else:
            columns[:, 0] = columns.sum(axis=1)
    return columns.ravel()


def all_totals(table: Array) -> Array:
    """Every marginal total of a table, flat, each at its place."""
    return _transform(table.shape, table, transposed=False)


def spread_columns(shape: tuple[int, ...], places: Array, values: Array) -> Array:
    """`MarginalTotals.spread` of each column of `values`, for distinct places."""
    table = np.zeros((math.prod(shape), values.shape[1]))
    table[places] = values
    return _transform(shape, table, transposed=True).reshape(table.shape[::-1]).T


class MarginalTotals:
    """The totals at some places, which may repeat, looked up among all of a table's totals."""

    def __init__(self, shape: tuple[int, ...], places: Array) -> None:
        self._shape = shape
        self._places = places

    def of(self, table: Array) -> Array:
        return _transform(self._shape, table, transposed=False).take(self._places)

    def spread(self, values: Array) -> Array:
        """The transpose of `of`: in each cell, the sum of the values of the totals that hold it."""
        table = np.bincount(self._places.ravel(), values.ravel(), math.prod(self._shape))
        return _transform(self._shape, table.astype(float, copy=False), transposed=True)


class _TotalsByHalves(MarginalTotals):
    """Totals of a few variables each, in a large table that is read only twice.

    The table is a matrix, with the first half of the variables in its rows. A total names few
    variables in at least one half, and such *patterns* are few. So one matrix product sums a half
    out for all of its patterns, and leaves small tables of the other half.
    """

    def __init__(self, halves: list[tuple[int, ...]], places: Array) -> None:
        self._halves = halves
        self._sizes = [math.prod(half) for half in halves]
        n_rows, n_columns = self._sizes
        rows, columns = np.divmod(places, n_columns)
        by_row = _n_named(halves[0]).take(rows) < _n_named(halves[1]).take(columns)
        row_patterns, row_number = _distinct(rows, by_row, n_rows)
        column_patterns, column_number = _distinct(columns, ~by_row, n_columns)
        self.patterns = row_patterns, column_patterns
        # The small tables are stacked: first those of the row patterns, then the others.
        self._split = len(row_patterns) * n_columns
        self._places = np.where(
            by_row, row_number * n_columns + columns, self._split + column_number * n_rows + rows
        )

    @cached_property
    def _indicators(self) -> list[Array]:
        """For each half, a row for each of its patterns, which marks the pattern's cells."""
        pairs = zip(self._halves, self.patterns, strict=True)
        return [spread_columns(half, own, np.eye(len(own))).T for half, own in pairs]

    def of(self, table: Array) -> Array:
        matrix = table.reshape(self._sizes)
        of_columns = _transform(self._halves[1], (self._indicators[0] @ matrix).T, transposed=False)
        of_rows = _transform(self._halves[0], matrix @ self._indicators[1].T, transposed=False)
        return np.append(of_columns, of_rows).take(self._places)

    def spread(self, values: Array) -> Array:
        n_rows, n_columns = self._sizes
        size = self._split + len(self.patterns[1]) * n_rows
        stacked = np.bincount(self._places.ravel(), values.ravel(), size)
        first, second = np.split(stacked, [self._split])
        on_columns = _transform(self._halves[1], first.reshape(-1, n_columns).T, transposed=True)
        on_rows = _transform(self._halves[0], second.reshape(-1, n_rows).T, transposed=True)
        left = np.vstack([self._indicators[0], on_rows.reshape(-1, n_rows)])
        right = np.vstack([on_columns.reshape(-1, n_columns), self._indicators[1]])
        return (left.T @ right).ravel()


def _n_named(shape: tuple[int, ...]) -> Array:
    """For each place, the number of variables that its total does not sum over."""
    return reduce(np.add.outer, [(np.arange(size) > 0).astype(np.int8) for size in shape]).ravel()


def _distinct(keys: Array, is_used: Array, size: int) -> tuple[Array, Array]:
    """The distinct keys among those used, and each key's position in that list."""
    occurs = np.bincount(keys[is_used], minlength=size) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1).take(keys)


def marginal_totals(shape: tuple[int, ...], places: Array) -> MarginalTotals:
    """The totals at `places`, by whichever way is the faster."""
    n_cells = math.prod(shape)
    if n_cells >= _HALVED_CELLS and len(shape) > 1:
        middle = 1 + int(np.abs(np.log(np.cumprod(shape[:-1]) / math.sqrt(n_cells))).argmin())
        by_halves = _TotalsByHalves([shape[:middle], shape[middle:]], places)
        if sum(map(len, by_halves.patterns)) <= _MOST_PATTERNS:
            return by_halves
    return MarginalTotals(shape, places)
