"""Warnings of records whose rows are not individuals, or whose columns are not categorical."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from skcat._table.checks.identifiers import (
    LEAST_REPEATS,
    LEAST_SUBJECTS,
    long_data_message,
    repeated_id_cause,
    repeated_subjects,
)
from skcat._table.checks.labels import repeated_header
from skcat._table.checks.names import is_count_name, is_id_name, is_person_id_name
from skcat._table.checks.totals import is_total
from skcat._table.data import TableData
from skcat._table.labels import SEPARATORS, show
from skcat._table.reading.records import Records
from skcat._table.reading.source import is_count_series
from skcat._table.rows import row_keys
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_MOST_CROSSTAB_ROWS = 100
# Ratings go no higher than this.
_LONGEST_SCALE = 11
# A list of cells with counts has at least one in this many of its table's cells.
_SPARSEST_LIST = 50


def warn_of_layout(
    data: TableData, records: Records, declared: Collection[int], strata: Collection[int]
) -> bool:
    """Warn of the likeliest misreading, and say if there was one. Declared columns pass."""
    undeclared = [axis for axis in range(len(data.names)) if axis not in declared]
    responses = [axis for axis in undeclared if axis not in strata]
    weighted = records.weighted
    message = (
        _misread_file(data, records.unused)
        or (not weighted and _counts_by_index(records.frame))
        or repeated_subjects(data, responses, by_name=True)
        or _count_column(data, undeclared, weighted)
        or (not (weighted or declared or records.unused) and _count_matrix(data))
        or (not weighted and repeated_subjects(data, responses, by_name=False))
        or (not weighted and (_subjects_in_index(records.frame) or _footer(data, undeclared)))
        or _identifiers(data, [axis for axis in undeclared if axis not in records.unused])
    )
    if message:
        warn(message, DataWarning)
    return bool(message)


def warn_of_repeated_subjects(data: TableData) -> None:
    """Warn of long data in a survey that has no clusters, and so takes each row as drawn alone.

    The other checks of layout do not apply: a survey's file has many columns that no model uses.
    """
    for axis, name in enumerate(data.names):
        codes = data.codes[:, axis]
        n_subjects = len(np.unique(codes[codes >= 0])) if is_person_id_name(name) else 0
        if (
            n_subjects >= LEAST_SUBJECTS
            and (codes >= 0).all()
            and data.total >= LEAST_REPEATS * n_subjects
        ):
            cause = repeated_id_cause(name, n_subjects, data.total)
            warn(f"{cause} Pass cluster={name!r}, or the primary sampling unit.", DataWarning)
            return


def _misread_file(data: TableData, unused: Collection[int]) -> str | None:
    names = [str(name) for name in data.names]
    used = [name for axis, name in enumerate(names) if axis not in unused]
    if unnamed := [name for name in used if re.fullmatch(r"Unnamed: \d+", name)]:
        return (
            f"The columns {show(unnamed)} have no heading, and were taken as variables. Read a "
            "saved index with index_col=0, and skip a title with skiprows=. If X is a "
            "crosstab, pass Table(X)."
        )
    if len(names) == 1:
        for mark in SEPARATORS:
            if mark in names[0] and all(mark in str(label) for label in data.labels[0]):
                return f"X has the one column {names[0]!r}. Read the file with sep={mark!r}."
    return repeated_header(data)


def _counts_by_index(frame: Any) -> str | None:
    if frame is None or frame.shape[1] != 1 or not is_count_series(frame.iloc[:, 0]):
        return None
    return (
        f"Column {frame.columns[0]!r} looks like counts with their labels in the index, but was "
        "taken as the one variable, and each row as one individual. Pass Table(X)."
    )


def _subjects_in_index(frame: Any) -> str | None:
    for level, name in enumerate(() if frame is None else frame.index.names):
        if name is not None and is_id_name(name):
            n_subjects = frame.index.get_level_values(level).nunique()
            # A resample of individuals repeats some too, but has fewer than two rows for each.
            if LEAST_SUBJECTS <= n_subjects <= len(frame) / 1.8:
                return long_data_message(name, n_subjects, len(frame))
    return None


def _footer(data: TableData, axes: list[int]) -> str | None:
    if data.total <= 10:
        return None
    for axis in axes:
        labels = data.labels[axis]
        for code, label in enumerate(labels):
            if is_total(label, labels) and data.counts @ (data.codes[:, axis] == code) == 1:
                return (
                    f"One row has {data.names[axis]}={label}, and was counted as an individual. "
                    "Remove it if it holds totals (skipfooter=1 in pandas)."
                )
    return None


def _as_counts(data: TableData, axis: int) -> Array | None:
    """A variable's value in each row, if its labels could be counts."""
    labels = data.labels[axis]
    if all(type(label) in (int, float) and label >= 0 for label in labels):
        return np.array([*labels, 0], dtype=float)[data.codes[:, axis]]
    return None


def _count_column(data: TableData, axes: list[int], weighted: bool) -> str | None:
    if len(data.names) == 1:
        return None
    last = len(data.names) - 1
    is_a_list = data.counts.max() == 1
    most = _SPARSEST_LIST * len(data.counts)
    for axis in sorted(axes, key=lambda a: (not is_count_name(data.names[a]), -a)):
        name = data.names[axis]
        size = data.shape[axis]
        named = is_count_name(name)
        # A list of cells has varied counts, repeats no row, and covers some part of its table.
        may_list_cells = size > min(3, data.total / 2) and is_a_list and data.n_cells <= most * size
        if not (named or (axis == last if weighted else may_list_cells)):
            continue
        if (values := _as_counts(data, axis)) is None:
            continue
        if weighted:
            if (named or size > 3) and size > 1 and np.array_equal(values, data.counts):
                return (
                    f"Column {name!r} holds the weights, but was also taken as a variable. "
                    f"Give its name, {name!r}, as the weights, or drop it from X."
                )
        elif _looks_like_counts(data, axis, values, named):
            return (
                f"Column {name!r} looks like counts, but no weights were given, so it was taken "
                f"as a variable and each row as one individual. Pass sample_weight={name!r}, or "
                f"Table.from_records(X, weights={name!r})."
            )
    return None


def _looks_like_counts(data: TableData, axis: int, values: Array, named: bool) -> bool:
    """Whether a column's values are like counts, and the other columns like a list of cells."""
    n_rows = len(data.counts)
    size = data.shape[axis]
    largest = values.max()
    varied = size > data.total / 2 and largest > n_rows
    if named and varied:
        return True
    others = [other for other in range(len(data.names)) if other != axis]
    shape = [data.shape[other] for other in others]
    n_cells = data.n_cells // max(size, 1)
    if named:
        # With many variables no row repeats, so a rating called "size" needs more evidence.
        is_sparse = n_cells > _SPARSEST_LIST * n_rows
        if largest <= 1 or (is_sparse and largest <= _LONGEST_SCALE and np.median(values) != 1):
            return False
    else:
        has_identifier = max(shape) >= n_rows and (len(shape) > 1 or n_rows >= 10)
        is_dense = n_rows >= 3 and 2 * n_rows >= n_cells
        past_scales = largest > _LONGEST_SCALE and size > 5
        # A list of the patterns that occur is sparse, and most of them are rare.
        has_patterns = (
            values.min() == 1 and largest > 5 * np.median(values) and 2 * max(shape) < n_rows
        )
        if has_identifier or not (
            (is_dense and varied) or (past_scales and (is_dense or has_patterns))
        ):
            return False
    return len(np.unique(row_keys(list(data.codes.T[others]), shape))) == data.total


def _count_matrix(data: TableData) -> str | None:
    if not 1 <= data.total <= min(_MOST_CROSSTAB_ROWS, len(data.counts) + 1):
        return None
    columns = [_as_counts(data, axis) for axis in range(len(data.names))]
    first = ""
    if columns[0] is None and data.shape[0] == data.total:
        del columns[0]  # a crosstab's row labels
        first = f"set X = X.set_index({data.names[0]!r}) and "
    if len(columns) < 2 or any(column is None for column in columns):
        return None
    matrix = np.array(columns)
    # Answers repeat a few small codes; counts are large and seldom repeat.
    n_distinct = sum(len(np.unique(column[column > 0])) for column in matrix)
    if matrix.max() > data.total and n_distinct > 0.6 * np.count_nonzero(matrix):
        return (
            f"X looks like a matrix of counts, but was taken as the records of {data.total:g} "
            f"individuals. For counts or a crosstab, {first}pass Table(X)."
        )
    return None


def _identifiers(data: TableData, axes: list[int]) -> str | None:
    n_individuals = max(data.total, len(data.counts))

    def is_suspect(axis: int) -> bool:
        if data.shape[axis] < 10:
            return False
        n_used = len(np.unique(data.codes[:, axis]))
        continuous = n_used > 50 and isinstance(data.labels[axis][0], float)
        return continuous or n_used > max(9, (0.5 if n_used > 20 else 0.9) * n_individuals)

    if suspects := [data.names[axis] for axis in axes if is_suspect(axis)]:
        return (
            f"Each of the many values of {show(suspects)} was taken as a category. Drop an "
            "identifier, bin a continuous column (pandas.cut), or list its labels in "
            "categories=. If X holds counts, pass Table(X)."
        )
    return None
