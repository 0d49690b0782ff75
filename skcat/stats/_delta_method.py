"""A measure of observed margins, and its variance, with no model and no list of the cells.

Each margin is tabulated from the rows that have it. An individual's influence on an estimate is
the measure's derivative at their cell, less its mean in their margin and stratum. The variance is
the sum of the squared influences (the delta method), or what the sampling design makes of them.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.strata import Strata
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import IN_CACHE, row_batches
from skcat._results.intervals import centred_influences, has_small_counts
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat.measures._binding import BoundMeasure
from skcat.measures._functions import Function
from skcat.measures._margins import MeasureSpec
from skcat.measures._moments import Moments
from skcat.measures._ridits import on_ridits


class MeasureEstimates(NamedTuple):
    """Each has a row for each stratum, with the margins side by side."""

    values: Array
    variances: Array
    has_small_counts: Array


class DeltaMethod:
    """The margins of `data` within its strata."""

    def __init__(self, data: TableData, strata: Strata) -> None:
        self._data = data
        self._n_strata = len(strata)
        self._stratum = strata.locate(data.codes)
        self._has_gap = data.codes < 0
        # Counts are small if few were sampled, whatever their weights.
        self._individuals = data.design.individuals(data)
        self._root = data.variance.root(data.counts)

    def measure(
        self, spec: MeasureSpec, bounds: Sequence[BoundMeasure], scores: Any
    ) -> MeasureEstimates:
        sizes = np.array([bound.function.size for bound in bounds])
        starts = sizes.cumsum() - sizes
        results = np.empty((3, self._n_strata, sizes.sum()))
        remaining = np.ones(len(bounds), dtype=bool)
        for group, function in self._on_ridits(spec, bounds, scores):
            columns = slice(starts[group[0]], starts[group[-1]] + sizes[group[-1]])
            results[:, :, columns] = self._jointly(function, [spec.margins[k] for k in group])
            remaining[group] = False
        # Margins alike share one function, which is evaluated for all of them at once.
        functions = np.array(list(map(id, bounds)))
        for key in np.unique(functions[remaining]):
            members = np.flatnonzero(remaining & (functions == key))
            own = self._margin_by_margin(bounds[members[0]], [spec.margins[k] for k in members])
            results[:, :, starts[members, None] + np.arange(own.shape[-1])] = own.swapaxes(1, 2)
        values, variances, is_small = results
        is_finite = np.isfinite(values)
        return MeasureEstimates(
            values, np.where(is_finite, variances, np.nan), is_finite & (is_small > 0)
        )

    def _on_ridits(
        self, spec: MeasureSpec, bounds: Sequence[BoundMeasure], scores: Any
    ) -> Iterator[tuple[list[int], Function]]:
        """The groups of margins that share ridits, each with its measure as one function."""
        if not scores:
            return
        everything = list(range(len(bounds)))
        # Margins of one variable share their ridits. Any other margin has its own.
        for group in [everything] if spec.measure.arity == 1 else [[k] for k in everything]:
            margins = [spec.margins[k] for k in group]
            own = [bounds[k] for k in group]
            function = on_ridits(
                self._data, margins, spec.measure, own, "identity", scores, self._n_strata
            )
            if function is not None:
                yield group, function

    def _positions(self, axes: Axes) -> Array:
        """Each row's place among a margin's cells in all strata; one past them if it has a gap."""
        size = count_cells(self._data.shape, axes)
        positions = cell_keys(self._data.codes, self._data.shape, axes) + size * self._stratum
        positions[self._has_gap[:, axes].any(axis=1)] = size * self._n_strata
        return positions

    def _tabulate(self, margins: Sequence[Axes], weights: Array) -> Array:
        """The sums of the rows' `weights` in margins of one shape, by margin, stratum and cell.

        Margins that differ only in their last variable are counted together, from the rows that
        have the others. So a crowd of raters costs in proportion to its ratings.
        """
        data = self._data
        n_last = data.shape[margins[0][-1]]
        size = self._n_strata * count_cells(data.shape, margins[0])
        tables = []
        for leading, group in groupby(margins, key=itemgetter(slice(-1))):
            last = np.array([axes[-1] for axes in group])
            rows = np.flatnonzero(~self._has_gap[:, leading].any(axis=1))
            codes = data.codes[rows]
            counts = weights[rows]
            keys = cell_keys(codes, data.shape, leading)
            starts = (keys + count_cells(data.shape, leading) * self._stratum[rows]) * n_last
            for batch in row_batches(len(last), len(rows), IN_CACHE):
                answers = codes.T[last[batch]]
                places = starts + answers + size * np.arange(len(answers))[:, None]
                end = size * len(answers)
                places[answers < 0] = end
                tables.append(np.bincount(places.ravel(), np.tile(counts, len(answers)), end)[:end])
        return np.concatenate(tables).reshape(len(margins), self._n_strata, -1)

    def _margin_by_margin(self, bound: BoundMeasure, margins: Sequence[Axes]) -> Array:
        """The three arrays of `MeasureEstimates`, each by margin, stratum and component."""
        if bound.moments is not None:
            each = [self._by_moments(bound.function, bound.moments, axes) for axes in margins]
            return np.stack(each, axis=1)
        function = bound.function
        n_cells = count_cells(self._data.shape, margins[0])
        MATRIX_ENTRIES.check(
            self._n_strata * len(margins) * n_cells, "This measure", "Use smaller margins."
        )
        tables = self._tabulate(margins, self._data.counts).reshape(-1, n_cells)
        sampled = tables
        if not self._data.design.is_simple:
            sampled = self._tabulate(margins, self._individuals).reshape(-1, n_cells)
        results = np.full((3, len(tables), function.size), np.nan)
        occupied = np.flatnonzero(tables.any(axis=1))
        for rows in row_batches(len(occupied), function.size * n_cells, IN_CACHE):
            batch = occupied[rows]
            counts = tables[batch]
            scales = 1.0 if bound.on_counts else counts.sum(axis=1, keepdims=True)
            influences = centred_influences(function.jacobian(counts / scales), counts[:, None, :])
            results[0, batch] = function.value(counts / scales)
            results[2, batch] = has_small_counts(influences, sampled[batch, None, :])
            if self._data.design.is_simple:
                results[1, batch] = (influences**2 @ counts[:, :, None])[:, :, 0] / scales**2
                continue
            for table, own in zip(batch, influences / np.expand_dims(scales, -1), strict=True):
                margin, stratum = divmod(table, self._n_strata)
                cells = self._positions(margins[margin]) - stratum * n_cells
                cells[(cells < 0) | (cells >= n_cells)] = n_cells
                results[1, table] = [
                    self._root.variances(np.append(each, 0.0)[cells]) for each in own
                ]
        return results.reshape(3, len(margins), self._n_strata, -1)

    def _by_moments(self, function: Function, moments: Moments, axes: Axes) -> Array:
        """The same, for a function of one margin's moments."""
        results = np.full((3, self._n_strata, function.size), np.nan)
        is_whole = ~self._has_gap[:, axes].any(axis=1)
        for stratum in np.unique(self._stratum[is_whole]):
            rows = np.flatnonzero(is_whole & (self._stratum == stratum))
            statistics = moments.at(self._data.codes[rows][:, axes])
            counts = self._data.counts[rows]
            means = counts[None] @ statistics / counts.sum()
            results[0, stratum] = function.value(means)[0]
            by_row = np.zeros((function.size, len(self._stratum)))
            by_row[:, rows] = centred_influences(function.jacobian(means)[0] @ statistics.T, counts)
            results[1, stratum] = [self._root.variances(each / counts.sum()) for each in by_row]
            results[2, stratum] = has_small_counts(by_row[:, rows], self._individuals[rows])
        return results

    def _jointly(self, function: Function, margins: Sequence[Axes]) -> Array:
        """The same, for a function of the counts of all these margins in all strata."""
        tables = [self._tabulate([axes], self._data.counts)[0] for axes in margins]
        point = np.hstack(tables).reshape(1, -1)
        derivatives = function.jacobian(point).reshape(function.size, self._n_strata, -1)
        ends = np.cumsum([table.shape[1] for table in tables])
        by_cell = [
            centred_influences(own, table).reshape(function.size, -1)
            for own, table in zip(np.split(derivatives, ends[:-1], axis=2), tables, strict=True)
        ]
        positions = [self._positions(axes) for axes in margins]
        results = np.empty((3, function.size))
        results[0] = function.value(point)[0]
        for k in range(function.size):
            pairs = zip(by_cell, positions, strict=True)
            by_row = np.sum([np.append(each[k], 0.0)[places] for each, places in pairs], axis=0)
            results[1, k] = self._root.variances(by_row)
            results[2, k] = has_small_counts(by_row, self._individuals)
        return results.reshape(3, self._n_strata, -1)
