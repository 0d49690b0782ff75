"""Rows to score or predict, coded as the fitted table is, with the labels that it lacks."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcat._table.checks.labels import warn_of_misspelt
from skcat._table.data import TableData
from skcat._table.labels import clean_text, default_names, positions, show, spelt_apart
from skcat._table.reading.columns import Column
from skcat._table.reading.intake import choose_weights, table_data
from skcat._table.reading.records import Records, read_records, tabulate_records
from skcat._table.reading.source import as_eager, as_source, column_names
from skcat._table.rows import UNKNOWN, recode, stack
from skcat._table.scores import has_score
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class NewRows:
    """`columns` are as read. In `codes` a gap is -1, and a label that the table lacks is -2."""

    columns: Sequence[Column]
    codes: Array
    weights: Array

    def widened(self, data: TableData, axes: Iterable[int], scores: Any) -> tuple[TableData, Array]:
        """`data` with those new labels of `axes` that have scores, and the rows' codes in it.

        `data` is the table of these rows, or has further variables after theirs.
        """
        labels = list(data.labels)
        codes = list(self.codes.T)
        for axis in set(axes).intersection(range(len(codes))):
            column = self.columns[axis]
            pairs = zip(column.labels, positions(column.labels, labels[axis]), strict=True)
            new = [label for label, place in pairs if place == UNKNOWN]
            labels[axis] += tuple(filter(has_score(data, axis, scores), new))
            codes[axis] = recode(column.codes, positions(column.labels, labels[axis]))
        if tuple(labels) == data.labels:
            return data, self.codes
        wide = replace(data, labels=tuple(labels))
        return wide, stack(codes, wide.shape)


def encode(data: TableData, X: Any, *args: Any, **options: Any) -> tuple[Array, Array]:
    """Codes and weights of new rows, with -1 for a gap and -2 for a label that `data` lacks."""
    rows = read_new_rows(data, X, *args, **options)
    return rows.codes, rows.weights


def read_new_rows(
    data: TableData,
    X: Any,
    sample_weight: Any = None,
    *,
    count_column: Hashable | None = None,
    tabulate: bool = False,
    by_position: bool = False,
) -> NewRows:
    """Rows with the variables of `data`.

    New rows need not have the `count_column`. With `tabulate`, equal rows may be merged. An
    array's columns are always taken `by_position`.
    """
    if (own := table_data(X, sample_weight)) is not None:
        records = _stored_rows(own)
    else:
        source = as_source(X) if tabulate else as_eager(X)
        weights = choose_weights(sample_weight, present_counts(data, source, count_column))
        records = read_records(source, weights, merge=tabulate, apart=spelt_apart(data.labels))
        if tabulate:
            records = _stored_rows(tabulate_records(records))._replace(named=records.named)
    places = match_columns(data.names, records.names, by_position or not records.named)
    columns = [records.columns[place] for place in places]
    codes = list(map(_codes_among, data.names, columns, data.labels))
    weights = np.ones(len(codes[0])) if records.weights is None else records.weights
    return NewRows(columns, stack(codes, data.shape), weights)


def _codes_among(name: Hashable, column: Column, labels: tuple) -> Array:
    if column.labels is labels:
        return column.codes
    places = positions(column.labels, labels)
    warn_of_misspelt(name, column.labels, places, labels)
    return recode(column.codes, places)


def present_counts(data: TableData, source: Any, count_column: Hashable | None) -> Hashable | None:
    """The count column, if new records have it beside the variables."""
    names = column_names(source)
    by_position = isinstance(source, np.ndarray) and len(names) == len(data.names)
    return None if by_position or str(count_column) not in map(str, names) else count_column


def _stored_rows(data: TableData) -> Records:
    columns = list(map(Column, data.codes.T, data.labels, data.ordered))
    return Records(data.names, columns, data.counts)


def match_columns(names: tuple, given: tuple, by_position: bool) -> Sequence[int]:
    """Where each variable is among the `given` columns of new records."""
    numbered = given == tuple(range(len(names))) and names == default_names(len(names))
    if by_position or numbered:
        if len(given) != len(names):
            raise ValueError(
                f"X has {len(given)} features, but the model is expecting {len(names)} features "
                f"as input: {show(names)}."
            )
        return range(len(names))
    found = {str(name): place for place, name in enumerate(given)}
    if found.keys() != set(map(str, names)):
        # A header's outer spaces may differ from one file to the next.
        known = {clean_text(str(name)): str(name) for name in names if str(name) not in found}
        found = {known.pop(clean_text(name), name): place for name, place in found.items()}
    wanted = [str(name) for name in names]
    if found.keys() != set(wanted):
        lacking = [name for name in wanted if name not in found]
        extra = [name for name in found if name not in wanted]
        raise ValueError(
            f"The columns of X must be the variables {show(names)}."
            + (f" It lacks {show(lacking)}." if lacking else "")
            + (f" It also has {show(extra)}." if extra else "")
        )
    return [found[name] for name in wanted]
