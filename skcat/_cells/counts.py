"""Counts on rows of integer codes, and the keys that number their cells."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from skcat._numerics.keys import cell_numbers
from skcat._typing import Array


class Counts(NamedTuple):
    """Distinct rows of codes, with −1 for a gap, and their positive counts."""

    codes: Array
    values: Array

    @classmethod
    def concatenate(cls, parts: Iterable[tuple[Array, Array]]) -> "Counts":
        """The rows of all the parts, which may then repeat."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def has_gaps(self) -> bool:
        return bool(self.codes.size and self.codes.min() < 0)

    @property
    def complete(self) -> "Counts":
        """The rows with no gap."""
        return self.select((self.codes >= 0).all(axis=1)) if self.has_gaps else self

    def select(self, rows: Array | np.bool) -> "Counts":
        return Counts(self.codes[rows], self.values[rows])

    def available(self, axes: Sequence[int]) -> "Counts":
        """The rows with no gap on `axes`."""
        return self.select((self.codes[:, list(axes)] >= 0).all(axis=1))

    def merged(self, shape: Sequence[int], axes: Sequence[int]) -> "Counts":
        """Counts with no gap on `axes`, summed over the other variables, whose codes become 0."""
        keys = cell_keys(self.codes, shape, axes)
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        is_kept = np.zeros(len(shape), dtype=bool)
        is_kept[list(axes)] = True
        return Counts(self.codes[first] * is_kept, np.bincount(groups, self.values))


def count_cells(shape: Sequence[int], axes: Sequence[int]) -> int:
    return math.prod(shape[axis] for axis in axes)


def cell_keys(codes: Array, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """Number each row's cell in the margin of `axes`; by Python integers if 64 bits are too few."""
    return cell_numbers([codes[:, a] for a in axes], [shape[a] for a in axes], len(codes))


def find_keys(known: Array, keys: Array) -> Array:
    """Positions of `keys` in the sorted array `known`, or −1."""
    if not len(known):
        return np.full(len(keys), -1)
    positions = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return np.where(known[positions] == keys, positions, -1)
