"""X as a frame or an array of any library, and the values of its columns."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skcat._table.checks.names import is_count_name, is_id_name
from skcat._table.declare import is_ordered_collection
from skcat._table.labels import check_names, default_names, find_name, how_to_reread, show
from skcat._table.reading.engines import (
    as_frame,
    collect,
    column_values,
    narwhals_values,
    pandas_values,
    select,
)
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning


class Source:
    """A frame or an array, whose columns are known by their names as text.

    `labels` and `names` list every column that can be named. That includes the named levels of a
    pandas index, where users keep a panel's subject and time. `columns` leaves those out.
    """

    def __init__(self, X: Any) -> None:
        given = as_source(X)
        self.with_index = _with_index_as_columns(given)
        self.frame = given if isinstance(given, pd.DataFrame) else None
        self.is_array = isinstance(given, np.ndarray)
        self.is_lazy = isinstance(given, nw.LazyFrame)
        self.columns = column_names(given)
        self.labels = column_names(self.with_index)
        self.names = [str(label) for label in self.labels]

    @property
    def index_names(self) -> list[str]:
        return self.names[: len(self.labels) - len(self.columns)]

    def find(self, keys: Any) -> list[str]:
        """The names of none, one or several columns, given by name or position."""
        return [str(label) for label in find_columns(self.labels, keys)]

    def select(self, names: Iterable[str], rows: Array | None = None) -> dict[str, Any]:
        """The columns' values. With no names it is the first column, which counts the rows.

        Only a frame that is not lazy can give just some `rows`.
        """
        names = list(dict.fromkeys(names)) or self.names[:1]
        if lacking := [name for name in names if name not in self.names]:
            raise self.error_for(show(lacking))
        source = self.with_index
        if rows is not None:
            source = source.iloc[rows] if isinstance(source, pd.DataFrame) else source[rows]
        values = select_values(source, [self.labels[self.names.index(name)] for name in names])
        return dict(zip(names, values.values(), strict=True))

    def error_for(self, lacking: str) -> ValueError:
        columns = f"Its columns are {show(self.names, 40)}.{how_to_reread(self.names)}"
        return ValueError(f"X lacks {lacking}. {columns}")


def find_columns(names: Any, keys: Any) -> list[Any]:
    """Those of `names` that none, one or several keys stand for."""
    return [names[find_name(names, key)] for key in list_keys(names, keys)]


def list_keys(names: Any, keys: Any) -> list[Any]:
    """None, one or several keys as a list. A tuple that is among `names` is one key."""
    if keys is None:
        return []
    is_one = not is_ordered_collection(keys) or (isinstance(keys, tuple) and keys in names)
    return [keys] if is_one else list(keys)


def _with_index_as_columns(source: Any) -> Any:
    if not isinstance(source, pd.DataFrame):
        return source
    levels = [name for name in source.index.names if name is not None and name not in source]
    return source.reset_index(levels) if levels else source


def as_source(X: Any) -> Any:
    """X as a pandas frame, a narwhals frame, or a two-dimensional array."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series) and is_count_series(X):
        raise ValueError(
            "Expected 2D records, with a row for each individual, but X looks like counts with "
            "their labels in the index. Pass Table(X). (Reshape your data only if each value is "
            "one answer.)"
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
    if any(map(is_id_name, index.names)) or not index.is_unique or (values < 0).any():
        return False
    if is_count_name(values.name):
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
            f"Expected 2D records, with a row for each individual, but got a {array.ndim}D array. "
            "If it holds counts, pass Table(counts). Reshape your data with reshape(-1, 1) or "
            "to_frame() only if each value is one individual's answer."
        )
    return array


def column_names(source: Any) -> tuple[Hashable, ...]:
    if isinstance(source, np.ndarray):
        return default_names(source.shape[1])
    if isinstance(source, pd.DataFrame):
        return check_names(source.columns.tolist())
    return check_names(source.collect_schema().names())


def categorical_columns(source: Any) -> frozenset[str]:
    """The names of a pandas frame's Categoricals. Those of other frames cannot hold numbers."""
    dtypes = source.dtypes.items() if isinstance(source, pd.DataFrame) else ()
    return frozenset(str(name) for name, own in dtypes if isinstance(own, pd.CategoricalDtype))


def is_column_name(weights: Any) -> bool:
    return isinstance(weights, str | int | np.integer)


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
