"""The groups of individuals that a table is modelled within."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcat._cells.counts import Counts, cell_keys, count_cells, find_keys
from skcat._limits import LISTED_CELLS
from skcat._typing import Array, Axes


@dataclass(frozen=True, eq=False)
class Strata:
    """The occupied combinations of some variables; one stratum if there are no variables."""

    shape: tuple[int, ...]
    axes: Axes
    codes: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: Axes, codes: Array) -> "Strata":
        if not axes:
            return cls.none(shape)
        _, first = np.unique(cell_keys(codes, shape, axes), return_index=True)
        return cls(shape, axes, codes[first][:, list(axes)])

    @classmethod
    def possible(cls, shape: tuple[int, ...], axes: Axes, zeros: Array) -> "Strata":
        """Every combination, occupied or not, that has a cell which is no structural zero."""
        sizes = [shape[axis] for axis in axes]
        LISTED_CELLS.check(math.prod(sizes), "Modelling empty strata", "Coarsen the strata.")
        every = cls(shape, axes, np.indices(sizes).reshape(len(axes), -1).T)
        n_zeros = np.bincount(every.locate(zeros), minlength=len(every))
        return cls(shape, axes, every.codes[n_zeros < count_cells(shape, every.other_axes)])

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Strata":
        return cls(shape, (), np.zeros((1, 0), dtype=np.intp))

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def keys(self) -> Array:
        sizes = [self.shape[axis] for axis in self.axes]
        return cell_keys(self.codes, sizes, range(len(sizes)))

    @property
    def other_axes(self) -> Axes:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.axes)

    @property
    def n_cells(self) -> int:
        """The cells of these strata, with any structural zeros."""
        return len(self) * count_cells(self.shape, self.other_axes)

    def n_impossible(self, zeros: Array) -> int:
        """The number of combinations whose cells are all among the structural `zeros`."""
        _, n_zeros = np.unique(cell_keys(zeros, self.shape, self.axes), return_counts=True)
        return int((n_zeros == count_cells(self.shape, self.other_axes)).sum())

    def locate(self, codes: Array) -> Array:
        """Each row's stratum, or −1 if that stratum is not occupied."""
        if not self.axes:
            return np.zeros(len(codes), dtype=np.intp)
        return find_keys(self.keys, cell_keys(codes, self.shape, self.axes))

    def totals(self, counts: Counts) -> Array:
        if not self.axes:
            return counts.values.sum(keepdims=True)
        return np.bincount(self.locate(counts.codes), counts.values, len(self))

    def cell_codes(self, axes: Axes, positions: Array) -> Array:
        """Codes of positions in the array (stratum, *axes), with 0 for other variables."""
        dtype = np.min_scalar_type(-max(self.shape))
        codes = np.zeros((len(positions), len(self.shape)), dtype=dtype, order="F")
        for axis in reversed(axes):
            positions, codes[:, axis] = np.divmod(positions, self.shape[axis])
        codes[:, list(self.axes)] = self.codes[positions]
        return codes
