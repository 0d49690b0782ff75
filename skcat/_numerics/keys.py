"""Integers that stand for rows of codes, so that rows can be sorted, grouped and found."""

import math
import operator
from collections.abc import Sequence
from itertools import accumulate, takewhile

import numpy as np

from skcat._typing import Array, Axes

# Past this many rows a narrow integer type is worth its conversions. It halves the time to
# tabulate millions of records.
_FEW_ROWS = 2_000
# Up to this many possible keys for each row, marking those that occur is faster than sorting.
_KEYS_PER_ROW = 8


def cell_numbers(columns: Sequence[Array], shape: Sequence[int], n_rows: int) -> Array:
    """The number of each row's cell, with the last column fastest.

    The numbers are Python integers if 64 bits are too few.
    """
    n_cells = math.prod(shape)
    dtype: type = np.int64 if n_cells < 2**63 else object
    if n_cells < 2**31 and n_rows > _FEW_ROWS:
        dtype = np.int16 if n_cells < 2**15 else np.int32
    numbers: Array = np.zeros(n_rows, dtype)
    for column, size in zip(columns, shape, strict=True):
        numbers *= size
        numbers += column
    return numbers if numbers.dtype == object else numbers.astype(np.intp, copy=False)


def row_keys(columns: Sequence[Array], shape: Sequence[int]) -> Array:
    """An integer for each row, that compares as the rows do. A gap comes before any category.

    Keys are the cells' numbers in a table with a category for gaps. Where those outgrow 64 bits,
    the leading columns are replaced by their ranks, of which there are never more than rows.
    """
    columns = list(columns)
    sizes = [size + 1 for size in shape]
    while True:
        spans = takewhile(lambda span: span < 2**63, accumulate(sizes, operator.mul))
        n_fitting = len(list(spans))
        keys = cell_numbers(columns[:n_fitting], sizes[:n_fitting], len(columns[0]))
        if n_fitting == len(sizes):
            # Raising every code by one makes the gap's code zero.
            keys += sum(math.prod(sizes[axis + 1 :]) for axis in range(len(sizes)))
            return keys
        distinct, ranks = np.unique(keys, return_inverse=True)
        if len(distinct) == len(keys):
            return ranks
        columns[:n_fitting] = [ranks]
        sizes[:n_fitting] = [len(distinct) + 1]


def number_rows(columns: Sequence[Array], shape: Sequence[int]) -> tuple[Array, Array]:
    """The place of one row of each distinct kind, in sorted order, and each row's kind."""
    keys = row_keys(columns, shape)
    if keys.max(initial=0) < _KEYS_PER_ROW * len(keys):
        examples = np.full(keys.max() + 1, -1)
        examples[keys] = np.arange(len(keys))
        return examples[examples >= 0], (np.cumsum(examples >= 0) - 1)[keys]
    distinct, numbers = np.unique(keys, return_inverse=True)
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[numbers] = np.arange(len(numbers))
    return examples, numbers


def gap_patterns(codes: Array) -> list[tuple[Axes, Array]]:
    """Group rows by which variables they observe: (observed axes, row numbers)."""
    seen = codes >= 0
    if seen.all():
        return [(tuple(range(codes.shape[1])), np.arange(len(codes)))]
    keys = row_keys(list(~seen.T), [2] * codes.shape[1])
    order = np.argsort(keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(tuple(np.flatnonzero(seen[rows[0]]).tolist()), rows) for rows in groups]
