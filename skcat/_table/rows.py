"""Sorting, merging and matching rows of category codes, however many cells they span."""

import math
from collections.abc import Sequence

import numpy as np

from skcat._numerics.keys import gap_patterns, number_rows, row_keys
from skcat._typing import Array

MISSING = -1
UNKNOWN = -2


def code_dtype(shape: Sequence[int]) -> np.dtype:
    """The smallest signed type that holds every code, and the number of categories too."""
    return np.min_scalar_type(-max(shape, default=0) - 1)


def stack(columns: Sequence[Array], shape: Sequence[int]) -> Array:
    """Columns of codes as one array, stored by column since that is how they are read."""
    return np.array(columns, dtype=code_dtype(shape)).T


def merge_rows(
    columns: Sequence[Array], shape: Sequence[int], weights: Array | None = None
) -> tuple[Array, Array]:
    """The distinct rows that have weight, sorted, and the total weight of each."""
    keys = row_keys(columns, shape)
    with_gaps = [size + 1 for size in shape]
    if math.prod(with_gaps) <= 4 * len(keys) + 1024 and len(shape) <= 32:
        counts = np.bincount(keys, weights)
        kept = np.flatnonzero(counts)
        merged = [codes - 1 for codes in np.unravel_index(kept, with_gaps)]
    else:
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.bincount(inverse, weights)
        kept = np.flatnonzero(counts)
        rows = first[kept]
        merged = [column[rows] for column in columns]
    return stack(merged, shape), counts[kept].astype(float)


def group_rows(columns: Sequence[Array], shape: Sequence[int]) -> tuple[Array, Array]:
    """The distinct rows, sorted, and each row's number among them."""
    example, numbers = number_rows(columns, shape)
    return stack([column[example] for column in columns], shape), numbers


def sum_matching(queries: Array, rows: Array, weights: Array, shape: Sequence[int]) -> Array:
    """For each query, the weight of the rows that agree with it wherever it has no gap."""
    sums = np.full(len(queries), weights.sum(), dtype=float)
    for axes, members in gap_patterns(queries):
        if axes:
            both = np.concatenate([queries[members], rows])[:, list(axes)]
            keys = row_keys(list(both.T), [shape[axis] for axis in axes])
            groups = np.unique(keys, return_inverse=True)[1]
            totals = np.bincount(groups[len(members) :], weights, minlength=len(both))
            sums[members] = totals[groups[: len(members)]]
    return sums


def recode(codes: Array, mapping: Sequence[int] | Array) -> Array:
    """Replace each code i by mapping[i]. Gaps stay gaps."""
    lookup = np.append(np.asarray(mapping, dtype=np.intp), MISSING)
    if np.array_equal(lookup[:-1], np.arange(len(mapping))):
        return codes
    return lookup.astype(code_dtype([int(lookup.max()) + 1]))[codes]
