"""Weighted Gram matrices of sparse vectors, of which some are nearly full.

Those are multiplied as dense arrays, which is several times faster.
"""

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import (
    DENSE_PER_NONZERO,
    IN_MEMORY,
    dense,
    diagonal_blocks,
    row_batches,
)
from skcat._typing import Array, Sparse

# The most entries in the dense copy that a `Gram` keeps of its full columns.
_KEPT_ENTRIES = 10_000_000


class Gram:
    """A diag(d) Aᵀ for one A and many d. It has `n_batches` diagonal blocks, which are stacked."""

    def __init__(self, matrix: Array | Sparse, n_batches: int) -> None:
        self._n_batches = n_batches
        self._rest = matrix
        self._full: list[tuple[Array, Array | Sparse]] = []
        if n_batches > 1 or not sparse.issparse(matrix):
            return
        # Columns with many entries, as the occupied cells of small margins are, go faster dense.
        matrix = sparse.csc_array(matrix)
        is_full = np.diff(matrix.indptr) * DENSE_PER_NONZERO > matrix.shape[0]
        if not len(columns := np.flatnonzero(is_full)):
            return
        full = matrix[:, columns]
        self._rows = np.flatnonzero(np.bincount(full.indices))
        full = full[self._rows]
        width = max(_KEPT_ENTRIES // len(self._rows), 1)
        if len(columns) <= width:
            self._full = [(columns, full.toarray(order="C"))]
        else:  # Each part is made dense only while it is used.
            parts = (slice(start, start + width) for start in range(0, len(columns), width))
            self._full = [(columns[part], full[:, part]) for part in parts]
        self._scaled = np.empty((len(self._rows), min(width, len(columns))))
        self._rest = sparse.csr_array(matrix * ~is_full)
        self._rest.eliminate_zeros()

    def __call__(self, weights: Array) -> Array:
        scaled = self._rest * np.sqrt(weights)
        gram = diagonal_blocks(scaled @ scaled.T, self._n_batches)
        for columns, part in self._full:
            scaled = self._scaled[:, : len(columns)]
            np.multiply(dense(part), np.sqrt(weights[columns]), out=scaled)
            gram[0][np.ix_(self._rows, self._rows)] += scaled @ scaled.T
        return gram


class OuterProducts:
    """A symmetric matrix of order `size` that sums weighted outer products of rows."""

    def __init__(self, size: int) -> None:
        self._total = np.zeros((size, size))
        # Rows wait here for a full batch, since each product touches the whole sum.
        self._sparse: list[tuple[Sparse, Array]] = []
        self._dense: list[tuple[Array, Array]] = []
        self._n_waiting = 0

    def add(self, rows: Array | Sparse, weights: Array) -> None:
        """Add rowsᵀ diag(weights) rows."""
        (self._sparse if sparse.issparse(rows) else self._dense).append((rows, weights))
        self._n_waiting += rows.size
        if self._n_waiting > IN_MEMORY:
            self._add_waiting()

    def add_crossed(self, left: Sparse, right: Array | Sparse) -> None:
        """Add leftᵀ right and its transpose, where `left` uses few columns."""
        used = np.unique(left.indices)
        product = dense(left[:, used].T @ right)
        self._total[used] += product
        self._total[:, used] += product.T

    def matrix(self) -> Array:
        self._add_waiting()
        return (self._total + self._total.T) / 2

    def _add_waiting(self) -> None:
        if self._sparse:
            rows, weights = zip(*self._sparse, strict=True)
            self._add_sparse(sparse.vstack(rows, format="csr"), np.concatenate(weights))
        if self._dense:
            rows, weights = zip(*self._dense, strict=True)
            self._add_dense(np.vstack(rows), np.concatenate(weights))
        self._sparse.clear()
        self._dense.clear()
        self._n_waiting = 0

    def _add_sparse(self, rows: Sparse, weights: Array) -> None:
        size = len(self._total)
        is_full = np.diff(rows.indptr) * DENSE_PER_NONZERO > size
        light = rows[~is_full]
        self._total += dense(light.T @ (sparse.diags_array(weights[~is_full]) @ light))
        full = np.flatnonzero(is_full)
        for batch in row_batches(len(full), size):
            self._add_dense(rows[full[batch]].toarray(), weights[full[batch]])

    def _add_dense(self, rows: Array, weights: Array) -> None:
        # A matrix times its own transpose takes half the work of any other product.
        for sign in (1, -1):
            if (chosen := sign * weights > 0).any():
                scaled = rows[chosen] * np.sqrt(sign * weights[chosen])[:, None]
                self._total += sign * (scaled.T @ scaled)
