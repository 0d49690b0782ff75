"""Answers: a response, or any other categorical variable, with its declared categories."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from skcat._table.checks.labels import warn_of_labels
from skcat._table.data import TableData
from skcat._table.labels import positions, show
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.source import Source
from skcat._table.rows import UNKNOWN, recode, stack
from skcat._warn import warn


def in_order(column: Column, labels: Sequence | None, name: Hashable) -> Column:
    """The column with the declared `labels`, if there are any."""
    if labels is None:
        return column
    codes = recode(column.codes, positions(column.labels, labels))
    if (is_lost := codes == UNKNOWN).any():
        lost = [column.labels[code] for code in np.unique(column.codes[is_lost])]
        raise ValueError(
            f"Column {name!r} has the labels {show(lost)}, which are not among its categories: "
            f"{show(labels)}."
        )
    return Column(codes, tuple(labels), True)


def without_unused(column: Column) -> Column:
    """The column with only the labels that occur."""
    is_used = np.bincount(column.codes[column.codes >= 0], minlength=len(column.labels)) > 0
    labels = tuple(column.labels[code] for code in np.flatnonzero(is_used))
    return Column(recode(column.codes, np.cumsum(is_used) - 1), labels, column.ordered)


def as_variables(columns: Mapping[Any, Column]) -> TableData:
    """The columns as a table with a cell for each row, as the checks of labels take them."""
    codes, labels, ordered = zip(*columns.values(), strict=True)
    cells = stack(codes, [len(own) for own in labels])
    return TableData(tuple(columns), labels, cells, np.ones(len(cells)), cells[:0], ordered)


def check_answers(columns: Mapping[Any, Column], declared: Collection[Hashable]) -> None:
    """Check the labels of columns that have not been tabulated, as a table's are checked."""
    declared_axes = [axis for axis, name in enumerate(columns) if name in declared]
    warn_of_labels(as_variables(columns), declared_axes)


def read_response(y: Any, name: str, n_rows: int) -> Column:
    """A response that was given apart from X."""
    if not hasattr(y, "__len__"):
        y = np.asarray(y)
    if np.shape(y)[:1] != (n_rows,) or np.shape(y)[1:] not in ((), (1,)):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {n_rows} rows, and y has the "
            f"shape {np.shape(y)}. y needs one answer for each row."
        )
    if np.ndim(y) == 2:
        warn(
            "A column-vector y was passed when a 1d array was expected. Its column was used.",
            DataConversionWarning,
        )
    elif not isinstance(y, pd.Series) and hasattr(y, "to_frame"):
        y = y.to_frame()
    elif hasattr(y, "to_pandas"):
        y = y.to_pandas()
    source = Source(y if hasattr(y, "columns") else pd.DataFrame(y).reset_index(drop=True))
    return read_column(source.select(source.names[-1:])[source.names[-1]], name)
