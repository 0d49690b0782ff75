"""Matrices and vectors that users give to a model, checked against the table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._cells.distribution import possible_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._estimators.study import WrongSizeError
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._inference.statement import Labels
from skcat._table import TableData, check_crossings
from skcat._typing import Array, Sparse

CELL_ORDER = "cells (the last variable changing fastest, structural zeros left out)"


def as_numbers(value: Any, name: str) -> Array:
    """A copy as finite floats."""
    try:
        array = np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        raise ValueError(f"{name} must be finite, but is not at position {place}.")
    return array


def as_matrix(value: Any, name: str, size: int, of: str, axis: int) -> Sparse:
    """A sparse matrix with `size` rows (axis 0) or columns (axis 1). A vector is one line."""
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, dtype=float, copy=True)
        as_numbers(matrix.data, name)
    else:
        matrix = as_numbers(value, name)
        matrix = np.expand_dims(matrix, 1 - axis) if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[axis] != size:
        line = ("row", "column")[axis]
        hint = " Transpose it?" if matrix.ndim == 2 and matrix.shape[1 - axis] == size else ""
        raise WrongSizeError(
            f"{name} has shape {matrix.shape}, but needs a {line} for each of the "
            f"{size} {of}.{hint}"
        )
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


def as_vector(value: Any, name: str, size: int, of: str) -> Array:
    """One number for each item, from None (zero), one number, or an array of any shape."""
    vector = as_numbers(0.0 if value is None else value, name).ravel()
    if len(vector) not in (1, size):
        raise WrongSizeError(
            f"{name} has {len(vector)} values, but needs one for each of the {size} {of}."
        )
    return np.broadcast_to(vector, size).copy()


def design_labels(design: Any, n_columns: int) -> Labels:
    """A data frame's column names, else b0, b1, …"""
    if isinstance(design, pd.Series) and design.name is not None:
        return Labels.of([str(design.name)])
    names = [str(name) for name in getattr(design, "columns", ())]
    if len(set(names)) < len(names):
        raise ValueError(f"The design's columns must have different names, not {names}.")
    return Labels.of(names or [f"b{column}" for column in range(n_columns)])


class CellList:
    """Every cell of the table, of which users' matrices cover the possible ones."""

    def __init__(self, data: TableData) -> None:
        check_crossings(data, [range(len(data.names))])
        self.space = Margins.whole(Strata.none(data.shape))
        self.allowed = possible_cells(self.space, data.zeros)
        self.positions = np.flatnonzero(self.allowed)
        self.size = len(self.positions)

    @property
    def codes(self) -> Array:
        return self.space.cell_codes(self.positions)

    def expand(self, rows: Array | Sparse) -> Array | Sparse:
        """Put rows of zeros at the structural zeros."""
        if self.size == self.space.size:
            return rows
        return sparse.eye_array(self.space.size, format="csc")[:, self.positions] @ rows

    def component(self, design: Array | Sparse, offset: Array) -> LoglinearComponent:
        """A loglinear structure from rows for the possible cells."""
        expanded = MatrixDesign.of(self.expand(design))
        return LoglinearComponent(self.space, expanded, self.allowed, self.expand(offset))

    # Released manuals use this name.
    piece = component

    def offset(self, value: Any) -> Array:
        """An offset for the possible cells, also from an array in the table's shape."""
        # Entries at structural zeros are not used, so they need not be finite.
        if np.array(value, dtype=object).shape == self.space.shape:
            value = np.asarray(value).ravel()[self.positions]
        return as_vector(value, "offset", self.size, CELL_ORDER)
