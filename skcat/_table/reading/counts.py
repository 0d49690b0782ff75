"""Counts from an array, a crosstab or a Series, as weighted records."""

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skcat._table.checks.names import is_count_name, is_id_name
from skcat._table.checks.order import follows_a_scale
from skcat._table.checks.totals import is_total, may_be_total
from skcat._table.declare import declared_apart, declared_categories
from skcat._table.labels import (
    check_names,
    default_names,
    has_natural_order,
    is_missing,
    label_key,
    numeric_values,
    show,
)
from skcat._table.reading.columns import Column, check_counts, read_column, read_numbers
from skcat._table.reading.engines import pandas_values
from skcat._table.reading.records import Records, describe_row
from skcat._warn import warn
from skcat.exceptions import DataWarning

_NOT_A_CROSSTAB = (
    "If a column holds the row labels, make it the index (index_col=0). If there is a row for "
    "each individual or each cell, use Table.from_records(X, weights=...). "
)


def is_labelled(counts: Any) -> bool:
    return isinstance(counts, pd.Series | pd.DataFrame)


def read_counts(counts: Any, names: Any = None, categories: Any = None) -> Records:
    """A record for each cell. `categories` labels a bare array by position."""
    if is_labelled(counts):
        return _read_labelled(counts, names, declared_apart(categories))
    if isinstance(nw.from_native(counts, pass_through=True), nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            "For a frame without row labels, use Table.from_records(X, weights=...). For a "
            "crosstab, make it a pandas frame, with the row labels as its index."
        )
    return _read_array(counts, names, categories)


def _variable_names(given: Any, own: Sequence[Hashable]) -> tuple[Hashable, ...]:
    if given is None:
        defaults = default_names(len(own))
        return check_names(defaults[i] if name is None else name for i, name in enumerate(own))
    names = check_names(given if np.iterable(given) and not isinstance(given, str) else [given])
    if len(names) != len(own):
        raise ValueError(
            f"The counts have {len(own)} dimension(s), but there are {len(names)} name(s): "
            f"{show(names)}."
        )
    return names


def _read_array(counts: Any, names: Any, categories: Any) -> Records:
    if np.ma.is_masked(counts):
        raise ValueError("Counts cannot be masked: give impossible cells as structural_zeros.")
    try:
        array = counts.toarray() if sparse.issparse(counts) else np.asarray(counts)
    except ValueError as error:
        raise ValueError("The rows of counts differ in length.") from error
    if array.ndim == 0:
        raise TypeError(
            f"Counts must be an array, a crosstab or a Series, not {type(counts).__name__}."
        )
    if not array.size:
        raise ValueError(f"The counts have no cells: their shape is {array.shape}.")
    names = _variable_names(names, [None] * array.ndim)
    labels = [tuple(range(size)) for size in array.shape]
    for axis, declared in declared_categories(names, categories).items():
        if len(declared) != array.shape[axis]:
            raise ValueError(
                f"The counts have {array.shape[axis]} categories of {names[axis]!r}, but "
                f"there are {len(declared)} labels: {show(declared)}."
            )
        labels[axis] = declared

    def place(entry: int) -> str:
        cell = zip(names, labels, np.unravel_index(entry, array.shape), strict=True)
        return "cell " + ", ".join(f"{name}={own[code]}" for name, own, code in cell)

    weights = read_numbers(array, place, "For records, use Table.from_records. ")
    check_counts(weights, place)
    occupied = np.flatnonzero(weights)
    codes = np.unravel_index(occupied, array.shape)
    columns = [Column(*column, True) for column in zip(codes, labels, strict=True)]
    return Records(names, columns, weights[occupied], labelled=False)


def _read_labelled(counts: Any, names: Any, apart: frozenset) -> Records:
    if isinstance(counts, pd.DataFrame):
        counts = _without_blank_lines(counts)
    counts = _without_value_names(counts, names)
    if not counts.size:
        raise ValueError(
            f"The counts have no cells: their shape is {counts.shape}. If a file was read as one "
            "column, read it with the right sep=."
        )
    names = _variable_names(names, [name for index in counts.axes for name in index.names])
    cells = np.indices(counts.shape).reshape(counts.ndim, -1)
    columns: list[Column] = []
    for index, entries in zip(counts.axes, cells, strict=True):
        sort = _is_by_frequency(counts) or _is_sorted_hierarchy(index)
        for level in range(index.nlevels):
            values = pandas_values(index.get_level_values(level))
            column = read_column(values, names[len(columns)], sort=sort, apart=apart)
            if _is_tabulated(counts) and not isinstance(values, pd.Categorical):
                column = _with_guessed_order(column)
            columns.append(column._replace(codes=column.codes[entries]))
    if counts.ndim == 2:
        columns[-1] = _header_as_numbers(columns[-1], columns[0])
        if not isinstance(counts.columns, pd.CategoricalIndex):
            columns[-1] = _with_order_of_rows(columns[-1], columns[0])
    records = Records(names, columns, None)

    def place(entry: int) -> str:
        return f"cell {describe_row(records, entry)}"

    weights = read_numbers(counts.to_numpy(), place, _NOT_A_CROSSTAB)
    check_counts(weights, place)
    _check_index(counts)
    return records._replace(weights=weights)


def _without_blank_lines(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows and columns of a spreadsheet that have neither label nor counts."""
    blank = frame.isna().to_numpy()
    if not blank.any():
        return frame
    rows, columns = (
        np.array([is_missing(label) or str(label).startswith("Unnamed: ") for label in index])
        for index in frame.axes
    )
    return frame.iloc[~(rows & blank.all(axis=1)), ~(columns & blank.all(axis=0))]


def _without_value_names(counts: Any, names: Any) -> Any:
    """Drop the level, or the one column's heading, in which pandas names what was counted."""
    n_levels = sum(index.nlevels for index in counts.axes)
    is_list = np.iterable(names) and not isinstance(names, str)
    if is_list and len(names) == n_levels:
        return counts
    for axis, index in enumerate(counts.axes):
        unnamed = [level for level, name in enumerate(index.names) if name is None]
        if len(unnamed) == index.nlevels:
            continue
        values = {level: index.unique(level).tolist() for level in unnamed}
        # With margins=True, the row of totals may have a blank there.
        single = [at for at in unnamed if sum(not is_missing(x) for x in values[at]) == 1]
        counts = counts.droplevel(single, axis=axis) if single else counts
        for level in unnamed:
            if level not in single and any(map(_is_value_name, values[level])):
                warn(
                    f"The counts have a level with the labels {show(values[level])}, which was "
                    "taken as a variable. If these name different values, give pivot_table just "
                    "one, in values=.",
                    DataWarning,
                )
    if counts.ndim == 2 and counts.shape[1] == 1 and set(counts.columns.names) == {None}:
        return counts.iloc[:, 0]
    return counts


def _is_value_name(label: Any) -> bool:
    return is_count_name(label) or is_id_name(label) or label in ("sum", "mean")


def _is_tabulated(counts: Any) -> bool:
    """Whether pandas made the counts: only it gives every axis a name."""
    return all(name is not None for index in counts.axes for name in index.names)


def _with_guessed_order(column: Column) -> Column:
    """Text that pandas did not sort is in order of appearance, unless the user reordered it."""
    labels = [label for label in column.labels if not may_be_total(label)]
    if len(labels) < 3 or has_natural_order(labels) or follows_a_scale(labels):
        return column
    return column._replace(ordered=False)


def _is_by_frequency(counts: Any) -> bool:
    """Whether counts come from value_counts, whose order says nothing of the labels'."""
    return counts.ndim == 1 and (
        counts.name in ("count", "proportion")
        or (counts.index.names[0] is not None and counts.is_monotonic_decreasing)
    )


def _is_sorted_hierarchy(index: pd.Index) -> bool:
    """Whether a MultiIndex is sorted, bar a total. Its labels need not first appear in order."""
    if index.nlevels == 1:
        return False
    rows = index[:-1] if is_missing(index[-1][-1]) else index
    return bool(rows.remove_unused_levels().is_monotonic_increasing)


def _header_as_numbers(header: Column, rows: Column) -> Column:
    """A file's header is always text, even where its row labels were read as numbers."""
    if any(isinstance(label, str) for label in rows.labels):
        return header
    labels = (label_key(label) if numeric_values([label]) else label for label in header.labels)
    return header._replace(labels=tuple(labels))


def _with_order_of_rows(header: Column, rows: Column) -> Column:
    """A header that merely shuffles the rows' labels does not overrule their order."""
    if not rows.ordered and set(header.labels) == set(rows.labels):
        return header._replace(ordered=False)
    return header


def _check_index(counts: Any) -> None:
    for index in counts.axes:
        # Subtotals may share a label, and together they are a total.
        repeated = [x for x in index[index.duplicated()] if not (is_missing(x) or is_total(x))]
        if repeated:
            raise ValueError(
                f"The counts have duplicate labels: {show(repeated)}. {_NOT_A_CROSSTAB}".strip()
            )
    if counts.ndim == 1:
        return
    unnamed = [label for label in counts.columns if str(label).startswith("Unnamed: ")]
    if unnamed:
        raise ValueError(
            f"The counts have columns with no heading: {show(unnamed)}. Read row labels with "
            "index_col=0, and skip a title with skiprows=."
        )
    rows, columns = (
        index.name is None and index.equals(pd.RangeIndex(len(index))) for index in counts.axes
    )
    if rows and not columns and counts.columns.tolist() != [str(i) for i in counts.index]:
        warn(
            f"The counts have column labels ({show(counts.columns)}) but no row labels, so they "
            f"may not be a crosstab. {_NOT_A_CROSSTAB}".strip(),
            DataWarning,
        )
