"""Marginal tables stacked in one vector, and where each cell falls in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts, cell_keys
from skcat._cells.moments.margin import MomentMargin, listed_axes, margin_size, per_cell
from skcat._cells.strata import Strata
from skcat._limits import LISTED_CELLS
from skcat._typing import Array, Axes, Sparse


@dataclass(frozen=True, eq=False)
class Margins:
    """Marginal tables stacked in one vector: by stratum, then margin, then cell.

    Among the `axes` may be a `MomentMargin`, whose moments then stand in place of its cells.
    """

    strata: Strata
    axes: tuple[Axes, ...]

    @classmethod
    def whole(cls, strata: Strata) -> "Margins":
        """Every cell of every stratum."""
        whole = cls(strata, (strata.other_axes,))
        LISTED_CELLS.check(
            whole.size,
            "This model",
            "Leave out or coarsen some variables. Loglinear models with small cliques list no "
            "cells, if there are no special terms or structural zeros and, with gaps, if "
            'method="ml". Nor do models of margins, if there are no gaps.',
        )
        return whole

    @property
    def shape(self) -> tuple[int, ...]:
        return self.strata.shape

    @cached_property
    def starts(self) -> list[int]:
        starts = [0]
        for axes in self.axes:
            starts.append(starts[-1] + margin_size(self.shape, axes))
        return starts

    @property
    def width(self) -> int:
        return self.starts[-1]

    @property
    def size(self) -> int:
        return len(self.strata) * self.width

    @cached_property
    def has_moments(self) -> bool:
        return any(isinstance(axes, MomentMargin) for axes in self.axes)

    @cached_property
    def n_entries(self) -> int:
        """The number of places to which each cell adds."""
        return sum(map(per_cell, self.axes))

    def positions(self, margin: int) -> Array:
        """Where one margin's cells lie, a row a stratum."""
        cells = np.arange(self.starts[margin], self.starts[margin + 1])
        return self.width * np.arange(len(self.strata))[:, None] + cells

    def locate(self, codes: Array, margin: int = 0) -> Array:
        """Each row's first position in one margin; negative if its stratum is not occupied."""
        axes = self.axes[margin]
        cells = cell_keys(codes, self.shape, listed_axes(axes))
        if isinstance(axes, MomentMargin):
            cells *= axes.moments.size
        cells += self.starts[margin]
        return cells + self.width * self.strata.locate(codes) if self.strata.axes else cells

    def spans(self, codes: Array, margin: int) -> Array:
        """Each row's positions in one margin: that of its cell, or those of its moments."""
        return self.locate(codes, margin)[:, None] + np.arange(per_cell(self.axes[margin]))

    def entries(self, codes: Array) -> tuple[Array, Array]:
        """For each row, all the positions to which it adds, and what it adds there."""
        if not self.has_moments:
            positions = self.locate_all(codes)
            return positions, np.broadcast_to(1.0, positions.shape)
        ones = np.ones((len(codes), 1))
        values = [m.statistics(codes) if isinstance(m, MomentMargin) else ones for m in self.axes]
        return np.hstack([self.spans(codes, m) for m in range(len(values))]), np.hstack(values)

    def locate_all(self, codes: Array) -> Array:
        """Each row's position in every margin, a column a margin. None may be held as moments."""
        positions = np.empty((len(self.axes), len(codes)), dtype=np.intp)
        for margin, axes in enumerate(self.axes):
            positions[margin] = self.starts[margin] + cell_keys(codes, self.shape, axes)
        if self.strata.axes:
            positions += self.width * self.strata.locate(codes)
        return positions.T

    def incidence(self, codes: Array) -> Sparse:
        """The matrix that sums the given cells into these margins."""
        positions, values = (part.ravel() for part in self.entries(codes))
        pointers = np.arange(len(codes) + 1) * self.n_entries
        entries = ((positions >= 0) * values, np.maximum(positions, 0), pointers)
        return sparse.csc_array(entries, shape=(self.size, len(codes)))

    def selection(self, target: "Margins") -> Sparse:
        """The 0/1 matrix that takes a row vector on this list of cells to one on `target`."""
        return self.incidence(target.cell_codes())

    def tabulate(self, counts: Counts) -> Array:
        if self.has_moments:
            return self.incidence(counts.codes) @ counts.values
        if len(self.axes) == 1:
            return np.bincount(self.locate(counts.codes), counts.values, self.size)
        positions = self.locate_all(counts.codes).T
        return np.bincount(positions.ravel(), np.tile(counts.values, len(self.axes)), self.size)

    @cached_property
    def without_moments(self) -> tuple["Margins", Sparse]:
        """Ordinary margins, of one or two items each, and the matrix that takes them to these."""
        axes = []
        matrices = []
        for margin in self.axes:
            if isinstance(margin, MomentMargin):
                own, matrix = margin.from_pairs(self.shape)
            else:
                own = [margin]
                matrix = sparse.eye_array(margin_size(self.shape, margin))
            axes += own
            matrices.append(matrix)
        within = sparse.block_diag(matrices)
        matrix = sparse.kron(sparse.eye_array(len(self.strata)), within, format="csr")
        return Margins(self.strata, tuple(axes)), matrix

    def cell_codes(self, positions: Array | None = None) -> Array:
        """Codes of the cells of a single margin: all of them, or those at `positions`."""
        (axes,) = self.axes
        positions = np.arange(self.size) if positions is None else positions
        return self.strata.cell_codes(axes, positions)


class Information(NamedTuple):
    """The information on the expected counts of listed cells, as diag(diagonal) + rowsᵀ rows."""

    diagonal: Array
    rows: Sparse | None = None

    def on(self, source: Margins, target: Margins) -> "Information":
        """The same, for another order or selection of the cells listed in `source`."""
        pick = source.selection(target)
        return Information(self.diagonal @ pick, None if self.rows is None else self.rows @ pick)

    def times(self, vector: Array) -> Array:
        product = self.diagonal * vector
        return product if self.rows is None else product + self.rows.T @ (self.rows @ vector)
