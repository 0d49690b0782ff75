"""Counts on rows of integer codes, and the keys that number their cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcat._typing import Array, Axes


class Counts(NamedTuple):
    """Distinct rows of codes, with −1 for a gap, and their positive counts."""

    codes: Array
    values: Array

    @property
    def has_gaps(self) -> bool:
        return bool(self.codes.size and self.codes.min() < 0)

    @property
    def complete(self) -> "Counts":
        """The rows with no gap."""
        return self.select((self.codes >= 0).all(axis=1)) if self.has_gaps else self

    def select(self, rows: Array | np.bool) -> "Counts":
        return Counts(self.codes[rows], self.values[rows])


def count_cells(shape: Sequence[int], axes: Sequence[int]) -> int:
    return math.prod(shape[axis] for axis in axes)


def cell_keys(codes: Array, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """Number each row's cell in the margin of `axes`; by Python integers if 64 bits are too few."""
    n_cells = count_cells(shape, axes)
    # Arithmetic in a narrow type is several times faster.
    is_narrow = n_cells < 2**15 and codes.dtype.itemsize <= 2
    keys = np.zeros(len(codes), np.int16 if is_narrow else np.int64 if n_cells < 2**63 else object)
    for axis in axes:
        keys *= shape[axis]
        keys += codes[:, axis]
    return keys.astype(np.intp) if is_narrow else keys


def find_keys(known: Array, keys: Array) -> Array:
    """Positions of `keys` in the sorted array `known`, or −1."""
    if not len(known):
        return np.full(len(keys), -1)
    positions = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return np.where(known[positions] == keys, positions, -1)


def gap_patterns(codes: Array) -> list[tuple[Axes, Array]]:
    """Group rows by which variables they observe: (observed axes, row numbers)."""
    seen = codes >= 0
    everything = range(codes.shape[1])
    if seen.all():
        return [(tuple(everything), np.arange(len(codes)))]
    keys = cell_keys(~seen, [2] * codes.shape[1], everything)
    order = np.argsort(keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(tuple(np.flatnonzero(seen[rows[0]]).tolist()), rows) for rows in groups]
