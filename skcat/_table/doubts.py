"""Warnings for data that can be tabulated, but are probably not what was meant."""

import re
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np

from skcat._table.data import TableData
from skcat._table.labels import fold, near_duplicates, show
from skcat._table.rows import row_keys
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_COUNT_NAME = re.compile(r"n|freqs?|frequency|counts?|count_star\(\)|len|weights?|wt|total|cases")
_MISSING_MARKS = {"nan", "<na>", "null", ".", "?", "#n/a", "#div/0!", "#value!", "#ref!"}
_MOST_CROSSTAB_ROWS = 100
_MOST_WARNINGS = 5


def warn_of_labels(data: TableData, declared: Collection[int]) -> None:
    """Warn of labels that look like slips. Declaring a variable's categories vouches for them."""
    for doubt in islice(_label_doubts(data, declared), _MOST_WARNINGS):
        warn(doubt, DataWarning)


def _label_doubts(data: TableData, declared: Collection[int]) -> Iterator[str]:
    times = data.occasions.times if data.occasions else ()
    for axis, (name, labels) in enumerate(zip(data.names, data.labels, strict=True)):
        if data.occasions and name in times:
            if axis:
                continue
            name = data.occasions.response
        texts = [label for label in labels if isinstance(label, str)]
        if axis in declared or not texts:
            continue
        if groups := near_duplicates(labels):
            yield (
                f"Variable {name!r} has labels that differ only in case, spacing or a full stop: "
                f"{'; '.join(map(show, groups[:10]))}. They were kept apart: clean them, or "
                "list them in categories= if they do differ."
            )
        marks = [text for text in texts if fold(text) in _MISSING_MARKS]
        rest = [label for label in labels if label not in ("-", "NA", "N/A", "n/a")]
        if len(rest) > 1 and not any(isinstance(fold(label), str) for label in rest):
            marks = [text for text in texts if text not in rest]
        if marks:
            yield (
                f"Variable {name!r} has the label {show(marks)}, which was taken as a category. "
                "If it marks a missing value, replace it with NaN (na_values= in pandas)."
            )


def warn_of_layout(data: TableData, declared: Collection[int], *, weighted: bool) -> None:
    """Warn of records whose rows are not individuals, or whose columns are not categorical."""
    free = [axis for axis in range(len(data.names)) if axis not in declared]
    doubt = (
        _misread_file(data)
        or _count_column(data, free, weighted)
        or (not weighted and not declared and _count_matrix(data))
        or _identifiers(data, free)
    )
    if doubt:
        warn(doubt, DataWarning)


def _misread_file(data: TableData) -> str | None:
    names = [str(name) for name in data.names]
    if unnamed := [name for name in names if re.fullmatch(r"Unnamed: \d+", name)]:
        return (
            f"The columns {show(unnamed)} have no heading, and were taken as variables. Read a "
            "saved index with index_col=0, and pass over a title with skiprows=. If X is a "
            "crosstab, pass Table(X)."
        )
    if len(names) == 1:
        for mark in ";\t,|":
            if mark in names[0] and all(mark in str(label) for label in data.labels[0]):
                return f"X has the one column {names[0]!r}. Read the file with sep={mark!r}."
    elif all(name in labels for name, labels in zip(names, data.labels, strict=True)):
        header = [labels.index(name) for name, labels in zip(names, data.labels, strict=True)]
        if (data.codes == header).all(axis=1).any():
            return f"A row repeats the header ({show(names)}), and was counted as data."
    return None


def _as_counts(data: TableData, axis: int) -> Array | None:
    """A variable's value in each row, if its labels could be counts."""
    labels = data.labels[axis]
    if all(type(label) in (int, float) and label >= 0 for label in labels):
        return np.array([*labels, 0], dtype=float)[data.codes[:, axis]]
    return None


def _count_column(data: TableData, axes: list[int], weighted: bool) -> str | None:
    n_rows, last = len(data.counts), len(data.names) - 1
    for axis in axes if last else []:
        name, size = data.names[axis], data.shape[axis]
        named = _COUNT_NAME.fullmatch(str(name).strip().casefold())
        if not (named or axis == last) or (values := _as_counts(data, axis)) is None:
            continue
        if weighted:
            if (named or size > 3) and size > 1 and np.array_equal(values, data.counts):
                return (
                    f"Column {name!r} holds the weights, but was also taken as a variable. "
                    f"Give its name, {name!r}, as the weights, or drop it from X."
                )
            continue
        others = [other for other in range(last + 1) if other != axis]
        shape = [data.shape[other] for other in others]
        a_row_a_cell = len(np.unique(row_keys(list(data.codes.T[others]), shape))) == data.total
        varied = size > data.total / 2 and values.max() > n_rows
        full_grid = n_rows >= 4 and len(others) > 1 and n_rows * size == data.n_cells
        if (a_row_a_cell or varied) if named else (a_row_a_cell and varied and full_grid):
            return (
                f"Column {name!r} looks like counts, but no weights were given, so it was taken "
                f"as a variable and each row as one individual. Pass sample_weight={name!r}, or "
                f"Table.from_records(X, weights={name!r})."
            )
    return None


def _count_matrix(data: TableData) -> str | None:
    if not 1 <= data.total <= min(_MOST_CROSSTAB_ROWS, len(data.counts) + 1):
        return None
    columns = [_as_counts(data, axis) for axis in range(len(data.names))]
    if columns[0] is None and data.shape[0] == data.total:
        del columns[0]  # a crosstab's row labels
    if len(columns) < 2 or any(column is None for column in columns):
        return None
    matrix = np.array(columns)
    # Answers repeat a few small codes; counts are large and seldom repeat.
    n_distinct = sum(len(np.unique(column[column > 0])) for column in matrix)
    if matrix.max() > data.total and n_distinct > 0.6 * np.count_nonzero(matrix):
        return (
            f"X looks like a matrix of counts, but was taken as the records of {data.total:g} "
            "individuals. For counts or a crosstab, pass Table(X)."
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
