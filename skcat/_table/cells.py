"""From codes back to labels, and the list of all cells."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from skcat._limits import IDENTIFIER_CELLS, LISTED_CELLS, LISTED_CODES
from skcat._table.data import TableData
from skcat._table.labels import show
from skcat._table.rows import code_dtype
from skcat._typing import Array


def check_listing(n_rows: int, shape: Sequence[int], task: str, remedy: str) -> None:
    LISTED_CELLS.check(n_rows, task, remedy)
    LISTED_CODES.check(n_rows * len(shape), task, remedy)


def check_crossings(data: TableData, crossings: Iterable[Sequence[int]]) -> None:
    """Refuse to cross a variable that gives nearly everyone a category of their own.

    Such a table is nearly empty, so a fit would be slow and uninformative.
    """
    least = max(50, 0.9 * max(data.total, len(data.counts)))
    identifiers = {
        axis
        for axis, size in enumerate(data.shape)
        if size > least and len(np.unique(data.codes[:, axis])) > least
    }
    if not identifiers:
        return
    for axes in crossings:
        if len(axes) > 1 and (names := [data.names[a] for a in axes if a in identifiers]):
            IDENTIFIER_CELLS.check(
                math.prod(data.shape[axis] for axis in axes),
                "This analysis",
                f"Nearly every individual has a value of {show(names)} to itself. Drop an "
                "identifier, and bin a continuous column.",
            )


def list_cells(data: TableData) -> Array:
    """The codes of every possible cell, with the last variable fastest."""
    check_listing(
        data.n_cells,
        data.shape,
        "Listing every cell of the table",
        "Use fewer variables or categories, or work with the occupied cells: results.occupied.",
    )
    cells = np.empty((len(data.shape), data.n_cells), code_dtype(data.shape))
    for axis, size in enumerate(data.shape):
        cells[axis].reshape(math.prod(data.shape[:axis]), size, -1)[:] = np.arange(size)[:, None]
    if len(data.zeros):
        cells = np.delete(cells, flat_index(data.zeros, data.shape), axis=1)
    return cells.T


def flat_index(codes: Array, shape: Sequence[int]) -> Array:
    """Each cell's place in the full list. Unlike NumPy's, this takes any number of axes."""
    return codes @ np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


def _label_index(labels: tuple) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


def decode(data: TableData, codes: Array) -> pd.DataFrame:
    """Rows of codes as records. A Categorical is ordered unless its order is a guess."""
    columns = [
        pd.Categorical.from_codes(column, _label_index(labels), ordered=ordered)
        for column, labels, ordered in zip(codes.T, data.labels, data.ordered, strict=True)
    ]
    return pd.DataFrame(dict(zip(data.names, columns, strict=True)))


def cell_index(data: TableData, codes: Array) -> pd.Index:
    """Rows of codes as an index of labels."""
    levels = [_label_index(labels) for labels in data.labels]
    index = pd.MultiIndex(levels, list(codes.T), names=data.names, verify_integrity=False)
    return index if len(levels) > 1 else index.get_level_values(0)
