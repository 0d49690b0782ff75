"""Frames of other libraries than pandas: what each needs to be grouped, loaded and read alike."""

import inspect
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skcat._typing import Array


def as_frame(X: Any) -> Any:
    """X as a pandas or narwhals frame, or None if it is no kind of frame."""
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(X, arrow.RecordBatch):
        X = arrow.table(X)
    frame = nw.from_native(X, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return None
    return frame.to_native() if frame.implementation.is_pandas() else frame


def pandas_values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def column_values(frame: Any) -> list[Any]:
    """Each column of an eager frame, as a NumPy or pandas array."""
    if isinstance(frame, pd.DataFrame):
        return [pandas_values(column) for _, column in frame.items()]
    return [narwhals_values(column) for column in frame.iter_columns()]


def narwhals_values(column: nw.Series) -> Any:
    if column.implementation.is_pandas():
        return pandas_values(column.to_native())
    if column.implementation.is_pyarrow():
        return pd.arrays.ArrowExtensionArray(column.to_native())
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    if dtype.is_float() or (dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return np.fromiter(column.to_list(), dtype=object, count=len(column))


def select(frame: Any, places: list[int], names: list[str]) -> Any:
    """Some columns under new names, whatever an engine would make of the old ones."""
    if frame.implementation.is_duckdb():
        # narwhals would read a dot in a name as that of a table.
        chosen = (f"#{place + 1} AS {name}" for place, name in zip(places, names, strict=True))
        return nw.from_native(frame.to_native().project(", ".join(chosen)))
    return frame.select(nw.nth(at).alias(name) for at, name in zip(places, names, strict=True))


def collect(frame: nw.LazyFrame, *, streaming: bool = False) -> Any:
    """Load a lazy frame, with the orders of its categories if they were declared, and else none.

    Streaming keeps Polars to bounded memory.
    """
    native = frame.to_native()
    engine = frame.implementation
    if engine.is_dask():
        loaded = frame.collect().to_native()
        for place, (name, dtype) in enumerate(native.dtypes.items()):
            # Categories that Dask calls unknown are in the order of its partitions.
            if isinstance(dtype, pd.CategoricalDtype) and not native[name].cat.known:
                loaded.isetitem(place, np.asarray(loaded[name]))
        return loaded
    if engine.is_duckdb():
        # Without pyarrow, DuckDB can still hand over to pandas, which keeps an ENUM's order.
        return _with_ordered_enums(frame) if find_spec("pyarrow") else native.df()
    if engine.is_polars() and streaming:
        # Until its new engine came, Polars had a switch for this.
        has_switch = "streaming" in inspect.signature(native.collect).parameters
        options: dict[str, Any] = {"streaming": True} if has_switch else {"engine": "streaming"}
        return frame.collect(**options)
    return as_frame(frame.collect())


def _with_ordered_enums(frame: nw.LazyFrame) -> nw.DataFrame:
    """A DuckDB relation as an Arrow table, to which DuckDB gives each ENUM as unordered."""
    import pyarrow as pa

    table = frame.collect(backend="pyarrow").to_native()
    for place, (name, dtype) in enumerate(frame.collect_schema().items()):
        if isinstance(dtype, nw.Enum):
            values = table[place].to_pandas().cat.set_categories(dtype.categories, ordered=True)
            table = table.set_column(place, name, pa.array(values))
    return nw.from_native(table, eager_only=True)


def group(frame: Any, places: list[int], weight: int | None) -> tuple[list[Any], Array, int]:
    """Have a frame's engine merge equal rows.

    Returns the values of the columns at `places`, the weights, and the number of rows there were.
    """
    if frame.implementation.is_pyarrow():
        frame = nw.from_native(frame.to_native().unify_dictionaries())
    keys = [f"key{place}" for place in places]
    totals = [nw.len().alias("n_rows")]
    if weight is None:
        frame = select(frame, places, keys)
    else:
        frame = _with_checked_weights(frame, places, keys, weight)
        keys = [*keys, "blank"]
        totals = [*totals, nw.col("total").sum(), nw.col("least").min()]
    cells = collect(frame.lazy().group_by(keys).agg(totals), streaming=True)
    values = dict(zip(cells.columns, column_values(cells), strict=True))
    weights = np.array(values["n_rows" if weight is None else "total"], dtype=float)
    if weight is not None:
        # A sum would hide negative and missing weights from the checks.
        least = np.array(values["least"], dtype=float)
        weights = np.where(least < 0, least, weights)
        weights[np.array(values["blank"], dtype=bool)] = np.nan
    n_rows = int(np.asarray(values["n_rows"]).sum())
    return [values[key] for key in keys[: len(places)]], weights, n_rows


def _with_checked_weights(frame: Any, places: list[int], keys: list[str], weight: int) -> Any:
    """The keys, the weights as "total" and as "least", and whether they are "blank"."""
    name, dtype = list(frame.collect_schema().items())[weight]
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        raise ValueError(f"Counts must be numbers, but column {name!r} is {dtype}.")
    number = nw.col("total").cast(nw.Float64)
    return select(frame, [*places, weight], [*keys, "total"]).with_columns(
        total=number.fill_null(0.0),
        least=number.fill_null(0.0),
        blank=number.is_null() | number.fill_null(0.0).is_nan(),
    )
