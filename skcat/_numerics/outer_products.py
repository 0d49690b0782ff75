"""Sums of many outer products of rows, of which some are sparse and some nearly full."""

import math

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import dense
from skcat._typing import Array, Sparse

# A row with more than this share of its entries is squared faster by dense multiplication.
_FULL_ROW = 1 / 16
# Rows wait until they hold this many numbers, since each sum touches the whole result.
_BATCH = 4_000_000


def by_density(matrix: Array | Sparse) -> Array | Sparse:
    """The matrix as an array if it is small, or if a fair share of its entries are set."""
    if not sparse.issparse(matrix):
        return matrix
    is_full = math.prod(matrix.shape) <= max(20_000, 6 * matrix.size)
    return dense(matrix) if is_full else sparse.csr_array(matrix)


class OuterProducts:
    """A symmetric matrix of order `size` that sums weighted squares and cross products."""

    def __init__(self, size: int) -> None:
        self._total = np.zeros((size, size))
        self._full: list[tuple[Array, Array]] = []
        self._sparse: list[tuple[Sparse, Array]] = []
        self._waiting = 0

    def add(self, rows: Array | Sparse, weights: Array) -> None:
        """Add rowsᵀ diag(weights) rows."""
        (self._sparse if sparse.issparse(rows) else self._full).append((rows, weights))
        self._waiting += rows.size
        if self._waiting > _BATCH:
            self._multiply()

    def add_crossed(self, left: Sparse, right: Array | Sparse) -> None:
        """Add leftᵀ right and its transpose, where `left` uses few columns."""
        used = np.unique(left.indices)
        product = dense(left[:, used].T @ right)
        self._total[used] += product
        self._total[:, used] += product.T

    def matrix(self) -> Array:
        self._multiply()
        return (self._total + self._total.T) / 2

    def _multiply(self) -> None:
        size = len(self._total)
        if self._sparse:
            rows = sparse.vstack([rows for rows, _ in self._sparse], format="csr")
            weights = np.concatenate([weights for _, weights in self._sparse])
            is_full = np.diff(rows.indptr) > _FULL_ROW * size
            light = rows[~is_full]
            self._total += dense(light.T @ (sparse.diags_array(weights[~is_full]) @ light))
            full = np.flatnonzero(is_full)
            for part in np.array_split(full, len(full) * size // _BATCH + 1):
                self._square(rows[part].toarray(), weights[part])
        if self._full:
            self._square(*(np.concatenate(column) for column in zip(*self._full, strict=True)))
        self._full, self._sparse, self._waiting = [], [], 0

    def _square(self, rows: Array, weights: Array) -> None:
        # A matrix times its own transpose takes half the work of any other product.
        for sign in (1, -1):
            if (chosen := sign * weights > 0).any():
                scaled = rows[chosen] * np.sqrt(sign * weights[chosen])[:, None]
                self._total += sign * (scaled.T @ scaled)
