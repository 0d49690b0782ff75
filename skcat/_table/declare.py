"""What the user declares about a table: its categories and its impossible cells."""

import math
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcat._checks import is_collection
from skcat._table.data import TableData, relabel
from skcat._table.labels import (
    distinct_labels,
    find_name,
    is_missing,
    plain,
    positions,
    show,
    spelt_apart,
)
from skcat._table.rows import MISSING, UNKNOWN, merge_rows, sum_matching
from skcat._typing import Array


def declare(data: TableData, categories: Any, structural_zeros: Any) -> TableData:
    """Apply declarations, which override the table's own."""
    if categories is not None:
        data = _with_categories(data, declared_categories(data.names, data.by_variable(categories)))
    if not all(data.shape):
        raise ValueError(
            f"Variable {data.names[data.shape.index(0)]!r} has only missing values (NaN). "
            "Drop the column, or give its labels in categories=."
        )
    if structural_zeros is not None:
        zeros = _zero_codes(data, structural_zeros)
        data = replace(data, zeros=merge_rows(list(zeros.T), data.shape)[0])
        check_possible(data)
    return data


def is_ordered_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | Set | Mapping)


def declared_apart(categories: Any) -> frozenset:
    """The spellings that `categories` tells apart, before it is checked against the variables."""
    lists = categories.values() if isinstance(categories, Mapping) else categories
    return spelt_apart(filter(is_collection, lists)) if is_collection(lists) else frozenset()


def declared_categories(names: Sequence[Hashable], categories: Any) -> dict[int, tuple]:
    """The declared labels, by axis."""
    if categories is None:
        return {}
    if not isinstance(categories, Mapping):
        if not is_ordered_collection(categories) or len(categories) != len(names):
            raise TypeError("categories must map each variable to a list of its labels in order.")
        categories = dict(zip(names, categories, strict=True))
    declared = {}
    for key, given in categories.items():
        axis = find_name(names, key)
        if not is_ordered_collection(given):
            raise TypeError(f"The categories of {key!r} must be a list in order, not {given!r}.")
        labels = tuple(plain(label) for label in given)
        if not all(isinstance(label, Hashable) for label in labels):
            raise TypeError(f"The categories of {key!r} must be a flat list, not {given!r}.")
        if not labels or any(is_missing(label) for label in labels):
            raise ValueError(f"The categories of {key!r} are empty or include a missing value.")
        if len(distinct_labels(labels)) < len(labels):
            raise ValueError(f"The categories of {key!r} have a duplicate: {show(labels)}.")
        declared[axis] = labels
    return declared


def _with_categories(data: TableData, declared: dict[int, tuple]) -> TableData:
    labels = [declared.get(axis, own) for axis, own in enumerate(data.labels)]
    mappings = [positions(old, new) for old, new in zip(data.labels, labels, strict=True)]
    for axis in declared:
        used = np.unique(data.codes[:, axis])
        lost = [data.labels[axis][c] for c in used if c >= 0 and mappings[axis][c] == UNKNOWN]
        if lost:
            raise ValueError(
                f"Variable {data.names[axis]!r} has the labels {show(lost)}, which are not among "
                f"its categories: {show(labels[axis])}."
            )
    ordered = tuple(known or axis in declared for axis, known in enumerate(data.ordered))
    return replace(relabel(data, labels, mappings), ordered=ordered)


def _zero_codes(data: TableData, zeros: Any) -> Array:
    if isinstance(zeros, pd.DataFrame | pd.Series) and zeros.to_numpy().dtype == bool:
        zeros = _marked_cells(data, zeros)
    if isinstance(zeros, pd.DataFrame):
        zeros = zeros.rename(columns=data.axis).sort_index(axis=1).itertuples(index=False)
    if isinstance(zeros, str) or not np.iterable(zeros):
        raise TypeError("structural_zeros must be a list of label tuples or a boolean array.")
    if not isinstance(zeros, np.ndarray):
        zeros = list(zeros)
        if not zeros or isinstance(zeros[0], tuple):
            return _cell_codes(data, zeros)
        if all(isinstance(x, bool | np.bool_) for x in np.array(zeros, dtype=object).flat):
            zeros = np.array(zeros, dtype=bool)
    if isinstance(zeros, np.ndarray) and zeros.dtype == bool:
        if zeros.shape != data.shape:
            raise ValueError(
                f"structural_zeros has shape {zeros.shape}, but the table has shape {data.shape}."
            )
        return np.argwhere(zeros)
    entries = np.array(zeros, dtype=object)
    if entries.shape == data.shape and all(entry in (0, 1) for entry in entries.flat):
        raise ValueError(
            "structural_zeros of 0s and 1s is ambiguous: pass a boolean array that is True for "
            "impossible cells, or a list of label tuples."
        )
    return _cell_codes(data, list(zeros))


def _marked_cells(data: TableData, mask: Any) -> list[tuple]:
    """The labels of the cells that a boolean crosstab or Series marks."""
    levels = [
        (index.get_level_values(level), entries)
        for index, entries in zip(mask.axes, np.nonzero(mask.to_numpy()), strict=True)
        for level in range(index.nlevels)
    ]
    if {level.name for level, _ in levels} == set(data.names):
        levels.sort(key=lambda pair: data.axis(pair[0].name))
    return list(zip(*(level[entries] for level, entries in levels), strict=True))


def _cell_codes(data: TableData, cells: list[Any]) -> Array:
    cells = [tuple(cell) if is_ordered_collection(cell) else (cell,) for cell in cells]
    for cell in cells:
        if len(cell) != len(data.names) or not all(isinstance(x, Hashable) for x in cell):
            raise ValueError(
                f"The structural zero {cell!r} needs a label for each of {show(data.names)}. "
                "structural_zeros is a list of such tuples."
            )
    codes = np.empty((len(cells), len(data.names)), dtype=np.intp)
    for axis, labels in enumerate(data.labels):
        codes[:, axis] = positions((cell[axis] for cell in cells), labels)
    if len(unknown := np.argwhere(codes == UNKNOWN)):
        row, axis = unknown[0]
        raise ValueError(
            f"The structural zero {cells[row]!r} has the label {cells[row][axis]!r}, which is not "
            f"a category of {data.names[axis]!r}: {show(data.labels[axis])}. Declare a label "
            "that never occurs in categories=."
        )
    return codes


def check_possible(data: TableData) -> None:
    """Refuse a count that could lie only in structural zeros."""
    if not len(data.zeros):
        return
    n_zeros = sum_matching(data.codes, data.zeros, np.ones(len(data.zeros)), data.shape)
    for row in np.flatnonzero(n_zeros):
        gaps = np.flatnonzero(data.codes[row] == MISSING)
        if int(n_zeros[row]) == math.prod(data.shape[axis] for axis in gaps):
            fault = "fits only structural zeros" if len(gaps) else "is in a structural zero"
            raise ValueError(
                f"The count of {data.counts[row]:g} at {data.describe_cell(data.codes[row])} "
                f"{fault}."
            )
