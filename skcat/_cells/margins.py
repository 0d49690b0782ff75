"""Marginal tables stacked in one vector, and where each cell falls in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts, cell_keys, count_cells
from skcat._cells.strata import Strata
from skcat._limits import LISTED_CELLS
from skcat._typing import Array, Axes, Sparse


@dataclass(frozen=True, eq=False)
class Margins:
    """Marginal tables stacked in one vector: by stratum, then margin, then cell."""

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
            starts.append(starts[-1] + count_cells(self.shape, axes))
        return starts

    @property
    def width(self) -> int:
        return self.starts[-1]

    @property
    def size(self) -> int:
        return len(self.strata) * self.width

    def positions(self, margin: int) -> Array:
        """Where one margin's cells lie, a row a stratum."""
        cells = np.arange(self.starts[margin], self.starts[margin + 1])
        return self.width * np.arange(len(self.strata))[:, None] + cells

    def locate(self, codes: Array, margin: int = 0) -> Array:
        """Each row's position in one margin; negative if its stratum is not occupied."""
        cells = cell_keys(codes, self.shape, self.axes[margin])
        cells += self.starts[margin]
        return cells + self.width * self.strata.locate(codes) if self.strata.axes else cells

    def locate_all(self, codes: Array) -> Array:
        """Each row's position in every margin, a column a margin."""
        positions = np.empty((len(self.axes), len(codes)), dtype=np.intp)
        for margin, axes in enumerate(self.axes):
            positions[margin] = self.starts[margin] + cell_keys(codes, self.shape, axes)
        if self.strata.axes:
            positions += self.width * self.strata.locate(codes)
        return positions.T

    def incidence(self, codes: Array) -> Sparse:
        """The 0/1 matrix that sums the given cells into these margins."""
        positions = self.locate_all(codes).ravel()
        pointers = np.arange(len(codes) + 1) * len(self.axes)
        entries = ((positions >= 0).astype(float), np.maximum(positions, 0), pointers)
        return sparse.csc_array(entries, shape=(self.size, len(codes)))

    def selection(self, target: "Margins") -> Sparse:
        """The 0/1 matrix that takes a row vector on this list of cells to one on `target`."""
        return self.incidence(target.cell_codes())

    def tabulate(self, counts: Counts) -> Array:
        if len(self.axes) == 1:
            return np.bincount(self.locate(counts.codes), counts.values, self.size)
        positions = self.locate_all(counts.codes).T
        return np.bincount(positions.ravel(), np.tile(counts.values, len(self.axes)), self.size)

    def cell_codes(self, positions: Array | None = None) -> Array:
        """Codes of the cells of a single margin: all of them, or those at `positions`."""
        (axes,) = self.axes
        positions = np.arange(self.size) if positions is None else positions
        return self.strata.cell_codes(axes, positions)
