"""How a regression's design is stored, and the few products with it that the fits need.

Nothing here makes a second array as large as the design.
"""

from typing import Self

import numpy as np
from scipy import sparse

from skcat._formula.aliasing import find_aliased
from skcat._numerics.linear_algebra import IN_CACHE, row_batches
from skcat._regression.panel import Batch
from skcat._typing import Array, Sparse


class DesignMatrix:
    """A design X whose columns are all in `dense`, of shape (columns, rows)."""

    def __init__(self, dense: Array) -> None:
        self.dense = dense
        self.n_columns, self.n_rows = dense.shape

    def _row_batches(self) -> list[slice]:
        return list(row_batches(self.n_rows, len(self.dense), max(IN_CACHE, len(self.dense) ** 2)))

    # Products

    def times(self, coefficients: Array) -> Array:
        """Linear combinations of the columns: from (..., columns) to (..., rows)."""
        return coefficients @ self.dense

    def cross(self, values: Array | Sparse) -> Array:
        """Sums of products with the columns: from (..., rows) to (..., columns)."""
        if sparse.issparse(values):
            return np.column_stack([values @ column for column in self.dense])
        return values @ self.dense.T

    def gram(self, weights: Array) -> Array:
        """Xᵀ diag(weights) X."""
        total = np.zeros((len(self.dense),) * 2)
        for rows in self._row_batches():
            total += (self.dense[:, rows] * weights[rows]) @ self.dense[:, rows].T
        return total

    def quadratic_forms(self, matrix: Array) -> Array:
        """xᵀ `matrix` x for each row x."""
        parts = (self.dense[:, rows] for rows in self._row_batches())
        return np.concatenate([np.einsum("cn,cn->n", matrix @ part, part) for part in parts])

    def largest(self) -> Array:
        """Each column's largest absolute value."""
        return np.maximum(self.dense.max(axis=1), -self.dense.min(axis=1))

    # Parts

    def reorder(self, rows: Array) -> None:
        """Permute the rows in place."""
        for column in self.dense:
            column[:] = column[rows]

    def take(self, rows: Array) -> Self:
        return type(self)(self.dense[:, rows])

    def select(self, columns: Array) -> Self:
        return type(self)(self.dense[columns])

    def of_batch(self, batch: Batch, n_first: int) -> tuple[Array, Array]:
        """The first `n_first` columns and the rest, each of shape (columns, answers, members)."""
        columns = batch.take(self.dense)
        return columns[:n_first], columns[n_first:]

    # A well-conditioned basis

    def triangular_factor(self, weights: Array) -> Array:
        """R of the QR decomposition of the dense columns, weighted to give mean squares."""
        roots = np.sqrt(weights / weights.sum())
        factor = np.zeros((0, len(self.dense)))
        for rows in self._row_batches():
            stacked = np.hstack([factor.T, self.dense[:, rows] * roots[rows]])
            factor = np.asarray(np.linalg.qr(stacked.T, mode="r"))
        return factor

    def find_aliased(self, order: Array, factor: Array) -> Array:
        """Mark each column in `order` that is a combination of those before it."""
        # The triangular factor has the same dependencies as the columns, and is small.
        return find_aliased(sparse.csc_array((len(factor), 0)), sparse.csc_array(factor[:, order]))

    def find_mixing(self, kept: Array, factor: Array) -> Array:
        """The upper triangular M for which the columns `kept`, times M, are orthonormal."""
        return np.linalg.inv(np.linalg.qr(factor[:, kept], mode="r"))

    def mixed(self, kept: Array, mixing: Array) -> Self:
        """The columns `kept`, times `mixing`. They take this matrix's memory, which spoils it."""
        for rows in self._row_batches():
            self.dense[: len(kept), rows] = mixing.T @ self.dense[kept, rows]
        return type(self)(self.dense[: len(kept)])
