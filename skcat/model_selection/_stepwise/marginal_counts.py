"""Tests of independence and design effects in small observed margins, each counted once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skcat._cells.counts import Counts, cell_keys, count_cells
from skcat._numerics.variance import SignedRoot
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat.model_selection._stepwise.hierarchies import Step, subsets

# A margin with more cells than this for each row is counted by sorting, not in a full array.
_CELLS_PER_ROW = 8


class Independence(NamedTuple):
    """G² for two variables given some others, and its df on the margins that are not empty.

    It comes from the `share` of the individuals who have no gap in any of them.
    """

    statistic: float
    df: int
    share: float


class MarginalCounts:
    def __init__(self, data: TableData) -> None:
        self.data = data
        self.shape = data.shape
        # Columns are read one at a time, and bincount would copy read-only weights every time.
        self._rows = Counts(np.asfortranarray(data.codes), data.counts.copy())
        self._has_gaps = data.codes.min(axis=0) < 0
        self._tables: dict[Axes, Array] = {}
        self._tests: dict[tuple[Axes, Axes], Independence] = {}
        self._traces: dict[Axes, float] = {}

    def _cells(self, axes: Axes) -> tuple[Array, Array]:
        """Each row's cell in a margin, and its count; a row with a gap there counts for nothing."""
        codes, counts = self._rows
        keys = cell_keys(codes, self.shape, axes)
        for axis in axes:
            if self._has_gaps[axis]:
                counts = counts * (codes[:, axis] >= 0)
                keys = np.maximum(keys, 0)
        return keys, counts

    def table(self, axes: Axes) -> Array:
        """The margin of the rows that observe all of it."""
        if axes not in self._tables:
            counts = np.bincount(*self._cells(axes), count_cells(self.shape, axes))
            self._tables[axes] = counts.reshape([self.shape[axis] for axis in axes])
        return self._tables[axes]

    def independence(self, pair: Axes, given: Axes) -> Independence:
        if (known := self._tests.get((pair, given))) is None:
            known = self._tests[pair, given] = self._independence(pair, given)
        return known

    def _independence(self, pair: Axes, given: Axes) -> Independence:
        height, width = (self.shape[axis] for axis in pair)
        cells, counts = _occupied(*self._cells(given + pair), count_cells(self.shape, given + pair))
        strata = cells // (height * width)
        rows = cells // width
        columns = strata * width + cells % width
        n_strata = count_cells(self.shape, given)
        rows, by_row = _occupied(rows, counts, n_strata * height)
        columns, by_column = _occupied(columns, counts, n_strata * width)
        strata, by_stratum = _occupied(strata, counts, n_strata)
        signed = (1, counts), (-1, by_row), (-1, by_column), (1, by_stratum)
        statistic = 2 * sum(sign * special.xlogy(each, each).sum() for sign, each in signed)
        n_rows = np.bincount(np.searchsorted(strata, rows // height))
        n_columns = np.bincount(np.searchsorted(strata, columns // width))
        df = int((n_rows - 1) @ (n_columns - 1))
        return Independence(max(statistic, 0.0) if df else 0.0, df, counts.sum() / self.data.total)

    def design_effect(self, step: Step) -> float:
        """The mean design effect of a step's parameters, as the step's own margin has it."""
        signed = (
            (-1) ** (len(step.term) - len(part)) * self._trace(tuple(sorted(part + step.given)))
            for part in subsets(step.term)
        )
        return sum(signed) / max(step.n_params(self.shape), 1)

    def _trace(self, axes: Axes) -> float:
        """The sum of the design effects of a margin's cells: Σ variance / count."""
        if axes not in self._traces:
            keys, counts = self._cells(axes)
            seen = np.flatnonzero(counts)
            cells = np.unique(keys[seen], return_inverse=True)[1]
            scales = 1 / np.sqrt(np.bincount(cells, counts[seen]))[cells]
            shape = len(counts), cells.max(initial=0) + 1
            scaled = sparse.csr_array((scales, (seen, cells)), shape=shape)
            self._traces[axes] = float(self._root.variances(scaled).sum())
        return self._traces[axes]

    @cached_property
    def _root(self) -> SignedRoot:
        return self.data.variance.root(self.data.counts)


def _occupied(keys: Array, counts: Array, n_cells: int) -> tuple[Array, Array]:
    """The keys whose counts have a positive sum, in order, and those sums."""
    if n_cells <= _CELLS_PER_ROW * len(keys):
        sums = np.bincount(keys, counts)
        cells = np.flatnonzero(sums)
        return cells, sums[cells]
    cells, numbers = np.unique(keys, return_inverse=True)
    sums = np.bincount(numbers, counts)
    return cells[sums > 0], sums[sums > 0]
