"""Write completed codes into a copy of the user's own frame or array."""

from contextlib import suppress
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcat._estimators.schema import Schema
from skcat._table import Table
from skcat._table.labels import is_missing, positions, spelt_apart
from skcat._table.reading.columns import Column, as_categorical, is_dictionary, read_column
from skcat._table.reading.engines import narwhals_values, pandas_values
from skcat._table.reading.intake import is_table
from skcat._table.reading.source import as_eager
from skcat._table.rows import MISSING, recode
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
    data = schema.data
    places = schema.places_in(source)
    if (order := list(places.values())) != sorted(order):
        source = source.iloc[:, order] if isinstance(source, pd.DataFrame) else source[:, order]
    variables = [place for place, name in enumerate(places) if name != schema.count_column]
    fillings = {
        place: _Filling(data.labels[axis], codes[:, axis], completed[:, axis])
        for axis, place in enumerate(variables)
        if (codes[:, axis] == MISSING).any()
    }
    if isinstance(source, np.ndarray):
        return _fill_array(source, fillings)
    if isinstance(source, pd.DataFrame):
        return _fill_pandas(source, fillings)
    columns = [_fill_series(source[:, place], each) for place, each in fillings.items()]
    return source.clone().with_columns(columns).to_native()


def as_output(filled: Any, schema: Schema, container: str) -> Any:
    """Filled records in a form that scikit-learn can wrap for `set_output`.

    That needs every column of the fit, so rows that lack the count column get counts of 1.
    """
    if container == "default":
        return filled
    lacks_counts = filled.shape[1] < len(schema.columns)
    place = schema.columns.index(schema.count_column) if lacks_counts else 0
    if isinstance(filled, np.ndarray):
        return np.insert(filled, place, 1, axis=1) if lacks_counts else filled
    frame = nw.from_native(filled, eager_only=True)
    if lacks_counts:
        order = [*range(place), frame.shape[1], *range(place, frame.shape[1])]
        frame = frame.with_columns(nw.lit(1).alias(str(schema.count_column)))[:, order]
    # scikit-learn can convert between pandas and Polars itself, but cannot read Arrow.
    if frame.implementation.is_pyarrow():
        return frame.to_pandas() if container == "pandas" else frame.to_polars()
    return frame.to_native()


class _Filling:
    """The codes for the gaps of one column."""

    def __init__(self, labels: tuple, codes: Array, completed: Array) -> None:
        self._labels = labels
        self.gaps = codes == MISSING
        self._codes = completed[self.gaps]

    def into(self, values: Any) -> Any:
        """A filled copy of an array, of the same dtype if that can hold the labels."""
        if is_dictionary(values):
            return _like_dictionary(self.into(as_categorical(values)), values.dtype)
        new = self.spelled_as_in(values)
        if isinstance(values, pd.Categorical):
            lacking = [label for label in dict.fromkeys(new) if label not in values.categories]
            values = values.add_categories(lacking)
        with suppress(TypeError, ValueError, OverflowError, NotImplementedError):
            filled = values.copy()
            filled[self.gaps] = new
            if self.is_in(filled):
                return filled
        filled = np.array(values, dtype=object)
        filled[self.gaps] = new
        return filled

    def is_in(self, filled: Any) -> bool:
        """Whether the labels read back. NumPy and Arrow cast and truncate without a word."""
        used, first = np.unique(self._codes, return_index=True)
        written = self._read(filled[np.flatnonzero(self.gaps)[first]])
        codes = recode(written.codes, positions(written.labels, self._labels))
        return np.array_equal(codes, used)

    def spelled_as_in(self, values: Any) -> Array:
        """Each gap's label as the column has it: "1" in a column of text, where the fit saw 1."""
        labels = np.fromiter(self._labels, dtype=object, count=len(self._labels))
        own = self._read(values).labels
        for label, code in zip(own, positions(own, self._labels), strict=True):
            if code >= 0:
                labels[code] = label
        return labels[self._codes]

    def _read(self, values: Any) -> Column:
        return read_column(values, "", apart=spelt_apart([self._labels]))


def _like_dictionary(filled: pd.Categorical, dtype: Any) -> Any:
    """A Categorical as an Arrow dictionary, of the given type if that can hold it."""
    import pyarrow as pa

    own = pa.array(filled.rename_categories(_of_one_type(filled.categories.tolist())))
    with suppress(ValueError, NotImplementedError):
        own = own.cast(dtype.pyarrow_dtype)
    return pd.arrays.ArrowExtensionArray(own)


def _of_one_type(values: list[Any]) -> list[Any]:
    """Values that a typed column can hold together: floats if all are numbers, else text."""
    kinds = {type(value) for value in values if not is_missing(value)}
    if len(kinds) == 1:
        return values
    convert = float if all(issubclass(kind, Real) for kind in kinds) else str
    return [None if is_missing(value) else convert(value) for value in values]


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
    name = column.name
    backend = column.implementation
    values = narwhals_values(column)
    if is_dictionary(values):
        filled = filling.into(values).__arrow_array__()
        return nw.from_native(filled, series_only=True).alias(name)
    new = filling.spelled_as_in(values).tolist()
    # Each library has its own error for a value that a dtype cannot hold.
    with suppress(Exception):
        if isinstance(dtype := column.dtype, nw.Enum):
            column = column.cast(nw.String).cast(nw.Enum(dict.fromkeys([*dtype.categories, *new])))
        written = nw.new_series(name, new, column.dtype, backend=backend)
        filled = column.scatter(np.flatnonzero(filling.gaps).tolist(), written)
        if filling.is_in(narwhals_values(filled)):
            return filled
    widened = np.fromiter(column.to_list(), dtype=object, count=len(column))
    widened[filling.gaps] = new
    return nw.new_series(name, _of_one_type(widened.tolist()), backend=backend)
