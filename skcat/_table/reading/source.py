"""The columns of any frame or array by name, for readers that give each column a role."""

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcat._table.declare import is_ordered_collection
from skcat._table.labels import find_name, how_to_reread, show
from skcat._table.reading.records import as_source, column_names, select_values
from skcat._typing import Array


class Source:
    """A frame or an array, whose columns are known by their names as text.

    `labels` and `names` list every column that can be named. That includes the named levels of a
    pandas index, where users keep a panel's subject and time. `columns` leaves those out.
    """

    def __init__(self, X: Any) -> None:
        given = as_source(X)
        self._source = _with_index_as_columns(given)
        self.frame = given if isinstance(given, pd.DataFrame) else None
        self.is_array = isinstance(given, np.ndarray)
        self.is_lazy = isinstance(given, nw.LazyFrame)
        self.columns = column_names(given)
        self.labels = column_names(self._source)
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
        source = self._source
        if rows is not None:
            source = source.iloc[rows] if isinstance(source, pd.DataFrame) else source[rows]
        values = select_values(source, [self.labels[self.names.index(name)] for name in names])
        return dict(zip(names, values.values(), strict=True))

    def error_for(self, lacking: str) -> ValueError:
        columns = f"Its columns are {show(self.names, 40)}.{how_to_reread(self.names)}"
        return ValueError(f"X lacks {lacking}. {columns}")


def find_columns(names: Any, keys: Any) -> list[Any]:
    """Those of `names` that none, one or several keys stand for."""
    if keys is None:
        return []
    is_one = not is_ordered_collection(keys) or (isinstance(keys, tuple) and keys in names)
    return [names[find_name(names, key)] for key in ([keys] if is_one else keys)]


def _with_index_as_columns(source: Any) -> Any:
    if not isinstance(source, pd.DataFrame):
        return source
    levels = [name for name in source.index.names if name is not None and name not in source]
    return source.reset_index(levels) if levels else source
