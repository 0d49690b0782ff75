"""Write completed codes into a copy of the user's own frame or array."""

from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcat._estimators.schema import Schema
from skcat._table import Table
from skcat._table.columns import read_column
from skcat._table.intake import is_table
from skcat._table.labels import positions
from skcat._table.records import as_eager, column_names, pandas_values
from skcat._table.rows import MISSING
from skcat._typing import Array


def as_individuals(X: Any, schema: Schema) -> Any:
    """Eager records with a row for each individual."""
    if is_table(X):
        return X.to_records()
    source = as_eager(X)
    counts = schema.counts_in(source)
    return source if counts is None else Table.from_records(source, counts).to_records()


def fill(source: Any, schema: Schema, codes: Array, completed: Array) -> Any:
    """A copy of `source`, whose `codes` have gaps, with the values of `completed` in them."""
    data, names = schema.data, [str(name) for name in column_names(source)]
    wanted = [str(name) for name in schema.columns]
    if set(names) <= set(wanted) and not isinstance(source, np.ndarray):
        order = [names.index(name) for name in wanted if name in names]
        source = source.iloc[:, order] if isinstance(source, pd.DataFrame) else source[:, order]
    counts = str(schema.counts_in(source))
    places = [place for place, name in enumerate(column_names(source)) if str(name) != counts]
    fillings = {
        place: _Filling(data.labels[axis], codes[:, axis], completed[:, axis])
        for axis, place in enumerate(places)
        if (codes[:, axis] == MISSING).any()
    }
    if isinstance(source, np.ndarray):
        return _fill_array(source, fillings)
    if isinstance(source, pd.DataFrame):
        return _fill_pandas(source, fillings)
    columns = [_fill_series(source[:, place], each) for place, each in fillings.items()]
    return source.clone().with_columns(columns).to_native()


class _Filling:
    """The codes for the gaps of one column."""

    def __init__(self, labels: tuple, codes: Array, completed: Array) -> None:
        self._labels, self._gaps = labels, codes == MISSING
        self._codes = completed[self._gaps]

    def into(self, values: Any) -> Any:
        """A filled copy, of the same dtype if that can hold the labels."""
        labels = self._spelled_as_in(values)
        used, first = np.unique(self._codes, return_index=True)
        if isinstance(values, pd.Categorical):
            values = values.add_categories([x for x in labels[used] if x not in values.categories])
        with suppress(TypeError, ValueError):
            filled = values.copy()
            filled[self._gaps] = labels[self._codes]
            # NumPy casts and truncates without a word, so the labels are read back.
            written = read_column(filled[self._gaps][first], "", sort=False)
            if np.array_equal(
                np.take(positions(written.labels, self._labels), written.codes), used
            ):
                return filled
        filled = np.array(values, dtype=object)
        filled[self._gaps] = labels[self._codes]
        return filled

    def _spelled_as_in(self, values: Any) -> Array:
        """The labels as the column has them: "1" in a column of text, where the fit saw 1."""
        labels = np.fromiter(self._labels, dtype=object, count=len(self._labels))
        own = read_column(values, "").labels
        for label, code in zip(own, positions(own, self._labels), strict=True):
            if code >= 0:
                labels[code] = label
        return labels


def _fill_array(array: Array, fillings: dict[int, _Filling]) -> Array:
    columns = {place: each.into(array[:, place]) for place, each in fillings.items()}
    filled = array.astype(np.result_type(array, *{column.dtype for column in columns.values()}))
    for place, column in columns.items():
        filled[:, place] = column
    return filled


def _fill_pandas(frame: pd.DataFrame, fillings: dict[int, _Filling]) -> pd.DataFrame:
    filled = frame.copy()
    for place, each in fillings.items():
        values = each.into(pandas_values(frame.iloc[:, place]))
        filled.isetitem(place, pd.Series(values, index=filled.index, dtype=values.dtype))
    return filled


def _fill_series(column: nw.Series, filling: _Filling) -> nw.Series:
    values = filling.into(np.fromiter(column.to_list(), dtype=object, count=len(column))).tolist()
    backend = column.implementation
    try:
        return nw.new_series(column.name, values, column.dtype, backend=backend)
    except Exception:  # Each library has its own error for a value that a dtype cannot hold.
        return nw.new_series(column.name, values, backend=backend)
