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
    padded_places,
    row_batches,
)
from skcat._typing import Array, Sparse

# The most entries in the dense copy that a `Gram` keeps of its full columns.
_KEPT_ENTRIES = 10_000_000
# Batches so unequal that padding multiplies their columns by more than this stay sparse.
_MOST_PADDING = 4


class Gram:
    """A diag(d) Aᵀ for one A and many d. It has `n_batches` diagonal blocks, which are stacked."""

    def __init__(self, matrix: Array | Sparse, n_batches: int) -> None:
        self._n_batches = n_batches
        self._rest = matrix
        self._full: list[tuple[Array, Array | Sparse]] = []
        if not sparse.issparse(matrix):
            return
        # Columns with many entries, as the occupied cells of small margins are, go faster dense.
        matrix = sparse.csc_array(matrix)
        height = matrix.shape[0] // n_batches
        is_full = np.diff(matrix.indptr) * DENSE_PER_NONZERO > height
        columns = np.flatnonzero(is_full)
        entries = sparse.coo_array(matrix[:, columns])
        # The columns of all batches are laid side by side, and padded to one length.
        places, length = padded_places(matrix.indices[matrix.indptr[columns]] // height)
        if not len(columns) or n_batches * length > _MOST_PADDING * len(columns):
            return
        padded = np.zeros((n_batches, length), dtype=np.intp)
        padded.flat[places] = columns
        batches, rows = np.divmod(entries.row, height)
        is_used = np.bincount(rows) > 0
        self._rows = np.flatnonzero(is_used)
        rows = batches * len(self._rows) + (np.cumsum(is_used) - 1)[rows]
        shape = n_batches * len(self._rows), length
        full = sparse.csc_array((entries.data, (rows, places[entries.col] % length)), shape=shape)
        width = max(_KEPT_ENTRIES // shape[0], 1)
        if length <= width:
            self._full = [(padded, full.toarray(order="C"))]
        else:  # Each part is made dense only while it is used.
            parts = (slice(start, start + width) for start in range(0, length, width))
            self._full = [(padded[:, part], full[:, part]) for part in parts]
        self._scaled = np.empty((n_batches, len(self._rows), min(width, length)))
        self._rest = sparse.csr_array(matrix * ~is_full)
        self._rest.eliminate_zeros()

    def __call__(self, weights: Array) -> Array:
        scaled = self._rest * np.sqrt(weights)
        gram = diagonal_blocks(scaled @ scaled.T, self._n_batches)
        for columns, part in self._full:
            scaled = self._scaled[:, :, : columns.shape[1]]
            roots = np.sqrt(weights[columns])[:, None]
            np.multiply(dense(part).reshape(scaled.shape), roots, out=scaled)
            gram[:, self._rows[:, None], self._rows] += scaled @ scaled.mT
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
