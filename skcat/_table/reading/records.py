"""Records from any kind of frame or array, as coded columns and weights."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skcat._table.checks.names import names_counts, names_subjects
from skcat._table.data import TableData
from skcat._table.labels import check_names, default_names, find_name, show
from skcat._table.reading.columns import (
    Column,
    check_any_count,
    check_counts,
    read_column,
    read_numbers,
)
from skcat._table.reading.engines import (
    as_frame,
    collect,
    column_values,
    group,
    narwhals_values,
    pandas_values,
    select,
)
from skcat._table.rows import MISSING, code_dtype, merge_rows, recode
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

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


def as_source(X: Any) -> Any:
    """X as a pandas frame, a narwhals frame, or a two-dimensional array."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series) and is_count_series(X):
        raise ValueError(
            "Expected 2D records, a row an individual, but X looks like counts with their labels "
            "in the index. Pass Table(X). (Reshape your data only if each value is one answer.)"
        )
    if sparse.issparse(X):
        raise TypeError("Sparse input is not supported: pass dense records, with X.toarray().")
    if isinstance(X, Mapping):
        return pd.DataFrame(X)
    if isinstance(X, list | tuple) and X and isinstance(X[0], Mapping):
        return pd.DataFrame(list(X))
    frame = None if isinstance(X, np.ndarray | list | tuple) else as_frame(X)
    return _as_array(X) if frame is None else frame


def is_count_series(values: pd.Series) -> bool:
    """Whether a Series looks like counts by label, and not like one answer of each individual."""
    index = values.index
    is_labelled = index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu"
    if not (is_labelled and len(values) and values.dtype.kind in "iuf"):
        return False
    if any(map(names_subjects, index.names)) or not index.is_unique or (values < 0).any():
        return False
    if names_counts(values.name):
        return True
    # Answers repeat a few small codes; counts are large and seldom repeat.
    return bool(values.max() > len(values) and values.nunique() > len(values) / 2) or (
        index.nlevels > 1 and values.name in (None, 0) and None not in index.names
    )


def as_eager(X: Any) -> Any:
    """As `as_source`, for work that needs each row in its place."""
    source = as_source(X)
    return collect(source) if isinstance(source, nw.LazyFrame) else source


def _as_array(X: Any) -> Any:
    if np.ma.isMaskedArray(X):
        X = np.where(np.ma.getmaskarray(X), np.array(None), X.data)
    # Lists as objects, or NumPy would turn a NaN beside text into the label "nan".
    array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim == 0:
        raise TypeError(f"X must be a data frame, an array or a Table, not {type(X).__name__}.")
    if array.ndim == 1 and not len(array):
        return array.reshape(0, 1)
    if array.ndim == 1 and isinstance(array[0], list | tuple):
        raise ValueError("The rows of X differ in length: each needs a value for every variable.")
    if array.ndim != 2:
        raise ValueError(
            f"Expected 2D records, a row an individual, but got a {array.ndim}D array. If it "
            "holds counts, pass Table(counts). Reshape your data with reshape(-1, 1) or "
            "to_frame() only if each value is one individual's answer."
        )
    return array


def column_names(source: Any) -> tuple[Hashable, ...]:
    if isinstance(source, np.ndarray):
        return default_names(source.shape[1])
    if isinstance(source, pd.DataFrame):
        return check_names(source.columns.tolist())
    return check_names(source.collect_schema().names())


def is_column_name(weights: Any) -> bool:
    return isinstance(weights, str | int | np.integer)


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
            f"is required. Its columns are [{show(column_names(source))}]; if they ran "
            "together, read the file with the right sep=. If the labels are in the index, use "
            "X.reset_index()."
        )


def select_values(source: Any, names: list[Hashable]) -> dict[Hashable, Any]:
    """The values of some columns, row by row. A lazy frame loads no others."""
    places = [column_names(source).index(name) for name in names]
    if isinstance(source, np.ndarray):
        values = [source[:, place] for place in places]
    elif isinstance(source, pd.DataFrame):
        values = [pandas_values(source.iloc[:, place]) for place in places]
    else:
        chosen = select(source, places, [f"column{place}" for place in places])
        values = column_values(as_eager(chosen))
    return dict(zip(names, values, strict=True))


def series_values(series: Any, plain: Array) -> Any:
    """The values of a Series or a one-column frame if they have categories, else `plain`."""
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(series, arrow.Array):
        series = arrow.chunked_array([series])
    own = nw.from_native(series, pass_through=True, allow_series=True)
    own = own[:, 0] if isinstance(own, nw.DataFrame) else own
    if isinstance(own, nw.Series) and own.dtype in (nw.Enum, nw.Categorical):
        return narwhals_values(own)
    return (
        pd.Categorical(series)
        if isinstance(series, pd.Categorical | pd.CategoricalIndex)
        else plain
    )


def warn_of_other_order(values: Any, frame: pd.DataFrame | None, what: str) -> None:
    """Warn of a Series that has the rows of X in another order: it is read by position."""
    if frame is None or not isinstance(values, pd.Series) or len(values) != len(frame):
        return
    index = values.index
    if index.equals(frame.index) or not (index.is_unique and frame.index.is_unique):
        return
    if index.nlevels == frame.index.nlevels and index.isin(frame.index).all():
        warn(
            f"{what} has the index of X in another order, but was matched to its rows by position, "
            f"as in scikit-learn. Pass {what}.loc[X.index] to match them by index, or "
            f"{what}.to_numpy() to keep the positions.",
            DataWarning,
        )


def _read_weights(weights: Any, records: Records, *, numbered: bool) -> Array:
    def place(row: int) -> str:
        cell = describe_row(records, row)
        return f"row {row} ({cell})" if numbered else f"a row with {cell}"

    weights = np.asarray(weights)
    n_rows = len(records.columns[0].codes)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight.shape == {weights.shape}, expected {(n_rows,)}: give a weight for "
            "each row of X, or the name of a column."
        )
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
        columns = [_without_unused(column, records.weights > 0) for column in columns]
    codes, labels, ordered = zip(*columns, strict=True)
    shape = [len(own) for own in labels]
    cells, counts = merge_rows(codes, shape, records.weights)
    zeros = np.empty((0, len(shape)), code_dtype(shape))
    return TableData(records.names, labels, cells, counts, zeros, ordered)


def _without_unused(column: Column, counted: Array) -> Column:
    used = np.isin(np.arange(len(column.labels)), column.codes[counted])
    labels = tuple(label for label, keep in zip(column.labels, used, strict=True) if keep)
    mapping = np.where(used, np.cumsum(used) - 1, MISSING)
    return Column(recode(column.codes, mapping), labels, column.ordered)
