"""Records from any kind of frame or array, as coded columns and weights."""

from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcat._table.data import TableData
from skcat._table.labels import find_name, show
from skcat._table.reading.columns import (
    Column,
    check_any_count,
    check_counts,
    check_one_per_row,
    read_column,
    read_numbers,
)
from skcat._table.reading.engines import column_values, group
from skcat._table.reading.source import (
    categorical_columns,
    column_names,
    is_column_name,
    warn_of_other_order,
)
from skcat._table.roles.answers import without_unused
from skcat._table.rows import MISSING, code_dtype, merge_rows
from skcat._typing import Array

# Past this many rows, an eager frame's own engine groups faster than its values convert.
_ROWS_WORTH_GROUPING = 50_000


class Records(NamedTuple):
    names: tuple[Hashable, ...]
    columns: list[Column]
    weights: Array | None
    named: bool = True  # False for an array, whose columns are known by position
    weighted: bool = True  # False if the weights only count equal rows
    # The rest only helps to tell whether the data were misread.
    n_rows: int | None = None  # of the source, before any were merged
    weight_name: Hashable = None
    frame: pd.DataFrame | None = None  # the source, if it has an index
    labelled: bool = True  # False for a bare array of counts
    unused: Collection[int] = ()  # the columns that nobody asked about


def read_records(
    source: Any, weights: Any, *, merge: bool, apart: Collection[Any] = (), asked: Any = None
) -> Records:
    """Code the columns of a source. With `merge`, equal rows may come back as one.

    If `asked` lists the variables that will be used, the others are unused. They may still show
    that the rows are not individuals, but one that cannot be read is no error.
    """
    names = list(column_names(source))
    weighted = weights is not None
    weight_axis = find_name(names, weights) if is_column_name(weights) else None
    _check_size(source, len(names) - (weight_axis is not None))
    per_row = weighted and weight_axis is None
    if isinstance(source, nw.LazyFrame) and per_row:
        raise ValueError("The weights of a lazy frame must be the name of one of its columns.")
    grouped = isinstance(source, nw.LazyFrame) or (
        isinstance(source, nw.DataFrame)
        and (merge and not weighted and len(source) > _ROWS_WORTH_GROUPING)
    )
    places = [place for place in range(len(names)) if place != weight_axis]
    weight_name = getattr(weights, "name", None) if weight_axis is None else names.pop(weight_axis)
    if grouped:
        values, weights, n_rows = group(source, places, weight_axis)
    else:
        values = list(source.T) if isinstance(source, np.ndarray) else column_values(source)
        n_rows = len(source)
        if weight_axis is not None:
            weights = values.pop(weight_axis)
    if not len(values[0]):
        raise ValueError("X has no rows: found 0 sample(s), while a minimum of 1 is required.")
    unused = _unused_axes(names, asked)
    columns = [
        (_read_unused if axis in unused else read_column)(own, name, apart=apart)
        for axis, (own, name) in enumerate(zip(values, names, strict=True))
    ]
    frame = source if isinstance(source, pd.DataFrame) else None
    named = not isinstance(source, np.ndarray)
    records = Records(tuple(names), columns, None, named, weighted, n_rows, weight_name, frame)
    records = records._replace(unused=unused)
    if weights is None:
        return records
    warn_of_other_order(weights, frame, "sample_weight")
    return records._replace(weights=_read_weights(weights, records, numbered=not grouped))


def _unused_axes(names: list[Hashable], asked: Any) -> set[int]:
    """A wrong name is left for its user to refuse."""
    if asked is not None:
        with suppress(ValueError):
            return set(range(len(names))) - {find_name(names, key) for key in asked}
    return set()


def _read_unused(values: Any, name: Hashable, *, apart: Collection[Any]) -> Column:
    try:
        return read_column(values, name, apart=apart)
    except (TypeError, ValueError):
        return Column(np.zeros(len(values), dtype=np.int8), (0,), True)


def _check_size(source: Any, n_variables: int) -> None:
    if not n_variables:
        n_rows = 0 if isinstance(source, nw.LazyFrame) else len(source)
        raise ValueError(
            f"X has no variables: found 0 feature(s) (shape=({n_rows}, 0)) while a minimum of 1 "
            f"is required. Its columns are [{show(column_names(source))}]; if several were read "
            "as one, read the file with the right sep=. If the labels are in the index, use "
            "X.reset_index()."
        )


def _read_weights(weights: Any, records: Records, *, numbered: bool) -> Array:
    def place(row: int) -> str:
        cell = describe_row(records, row)
        return f"row {row} ({cell})" if numbered else f"a row with {cell}"

    weights = np.asarray(weights)
    check_one_per_row(weights, len(records.columns[0].codes), "sample_weight")
    weights = read_numbers(weights, place)
    # A spreadsheet's empty lines have neither labels nor a count.
    blank = np.flatnonzero(np.isnan(weights))
    weights[blank[np.all([c.codes[blank] == MISSING for c in records.columns], axis=0)]] = 0
    check_counts(weights, place)
    check_any_count(weights)
    return weights


def describe_row(records: Records, row: int) -> str:
    return ", ".join(
        f"{name}={labels[codes[row]] if codes[row] >= 0 else 'NaN'}"
        for name, (codes, labels, _) in zip(records.names, records.columns, strict=True)
    )


def tabulate_records(records: Records) -> TableData:
    """Total the weights by cell. An array forgets the labels that have no weight."""
    columns = records.columns
    if records.weights is not None and not records.named:
        columns = [
            without_unused(own._replace(codes=np.where(records.weights > 0, own.codes, MISSING)))
            for own in columns
        ]
    codes, labels, ordered = zip(*columns, strict=True)
    shape = [len(own) for own in labels]
    cells, counts = merge_rows(codes, shape, records.weights)
    zeros = np.empty((0, len(shape)), code_dtype(shape))
    categorical = categorical_columns(records.frame)
    return TableData(records.names, labels, cells, counts, zeros, ordered, categorical=categorical)
