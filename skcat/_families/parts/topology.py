"""The level of each cell under a `topo` term, from the user's matrix of labels."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcat._formula import Categorical, Factor
from skcat._table import TableData, check_order
from skcat._table.labels import distinct_labels, plain, positions, show, sort_labels
from skcat._typing import Array, Axes


def cell_levels(factor: Factor, levels: Any, data: TableData, codes: Array) -> Categorical:
    """The level of each row of `codes`, with the levels' labels sorted."""
    axes = tuple(map(data.axis, factor.variables))
    matrix = _read_matrix(factor, levels, data, axes)
    labels = sort_labels(distinct_labels(map(plain, matrix.ravel())))
    places = np.reshape(positions(matrix.ravel(), labels), matrix.shape)
    scores = partial(np.arange, 1.0, len(labels) + 1)
    return Categorical(places[tuple(codes[:, list(axes)].T)], labels, scores)


def _read_matrix(factor: Factor, levels: Any, data: TableData, axes: Axes) -> Array:
    by_name = (
        {str(key): given for key, given in levels.items()} if isinstance(levels, Mapping) else {}
    )
    if factor.option not in by_name:
        raise ValueError(
            f"{factor} needs a matrix with a level for each cell. Give the model "
            f"levels={{{factor.option!r}: matrix}}."
        )
    given, shape = by_name[str(factor.option)], tuple(data.shape[axis] for axis in axes)
    matrix = np.array(given, dtype=object)
    by_place = list(axes)
    if isinstance(given, pd.DataFrame) and len(axes) == 2:
        pairs = zip(given.axes, axes, strict=True)
        by_place = [a for index, a in pairs if min(positions(data.labels[a], list(index))) < 0]
        rows, columns = (
            _match_labels(factor, index, data, axis)
            for index, axis in zip(given.axes, axes, strict=True)
        )
        matrix = matrix[rows][:, columns]
    if matrix.shape != shape:
        raise ValueError(
            f"The levels of {factor} have shape {matrix.shape}, but the table of its variables "
            f"has shape {shape}."
        )
    if pd.isna(matrix).any():
        raise ValueError(f"The levels of {factor} have a missing value. Every cell needs a level.")
    check_order(data, by_place, f"the unlabelled matrix of {factor}")
    return matrix


def _match_labels(factor: Factor, index: pd.Index, data: TableData, axis: int) -> list[int]:
    """Where each category is in a frame's index. One that merely counts from 0 is in order."""
    places = positions(data.labels[axis], list(index))
    if min(places) >= 0:
        return places
    if index.equals(pd.RangeIndex(len(index))):
        return list(index)
    raise ValueError(
        f"The levels of {factor} are labelled {show(index)}, but the categories of "
        f"{data.names[axis]!r} are {show(data.labels[axis])}."
    )
