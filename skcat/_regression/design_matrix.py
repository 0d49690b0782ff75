"""How a regression's design is stored, and the few products with it that the fits need.

Nothing here makes a second array as large as the design.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._formula.aliasing import find_aliased
from skcat._numerics.linear_algebra import dense as as_dense
from skcat._numerics.linear_algebra import inverse_root, row_batches
from skcat._regression.panel import Batch
from skcat._typing import Array, Sparse

# Sparse columns whose cosine is above this are made orthogonal to each other.
_PARALLEL = 0.9
# Columns are far from collinear if the eigenvalues of their cosines are all above this.
_INDEPENDENT = 1e-4
# Products with a narrow design are twice as fast if a block of this many numbers, and its weighted
# copy, stay in the cache of one core.
_BLOCK_ENTRIES = 32_000


class BatchColumns(NamedTuple):
    """Some columns of a batch, of shape (columns, answers, members).

    If they differ between members, `numbers` (columns, members) says which each member has.
    """

    values: Array
    numbers: Array | None = None


class DesignMatrix:
    """A design X whose columns are all in `dense`, of shape (columns, rows)."""

    # Whether `mixed` makes all the columns uncorrelated.
    is_orthonormal = True

    def __init__(self, dense: Array) -> None:
        self.dense = dense
        self.n_columns, self.n_rows = dense.shape

    def _row_batches(self) -> list[slice]:
        width = len(self.dense)
        return list(row_batches(self.n_rows, width, max(_BLOCK_ENTRIES, 8 * width**2)))

    # Products

    def times(self, coefficients: Array) -> Array:
        """Linear combinations of the columns: from (..., columns) to (..., rows)."""
        return coefficients @ self.dense

    def cross(self, values: Array | Sparse) -> Array:
        """Sums of products with the columns: from (..., rows) to (..., columns)."""
        if sparse.issparse(values):
            return np.reshape([values @ column for column in self.dense], (-1, values.shape[0])).T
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
        if (np.diff(rows) > 0).all():
            return
        for column in self.dense:
            column[:] = column[rows]

    def take(self, rows: Array) -> "DesignMatrix":
        return DesignMatrix(self.dense[:, rows])

    def select(self, columns: Array) -> "DesignMatrix":
        return DesignMatrix(self.dense[columns])

    def of_batch(self, batch: Batch, n_first: int) -> tuple[BatchColumns, BatchColumns]:
        """The columns that a batch needs, among the first `n_first` and among the rest."""
        columns = batch.take(self.dense)
        return BatchColumns(columns[:n_first]), BatchColumns(columns[n_first:])

    def most_in_subject(self, size: int) -> int:
        """The most columns that `of_batch` gives for subjects of this size."""
        return self.n_columns

    # A well-conditioned basis

    def triangular_factor(self, weights: Array) -> Array:
        """R of the QR decomposition of the dense columns, weighted to give mean squares.

        Cholesky's method is three times as fast as Householder's, but squares the condition number.
        """
        shares = weights / weights.sum()
        with np.errstate(all="ignore"):
            gram = DesignMatrix.gram(self, shares)
            lengths = np.sqrt(gram.diagonal())
            cosines = gram / np.outer(lengths, lengths)
        if np.isfinite(cosines).all() and (np.linalg.eigvalsh(cosines) > _INDEPENDENT).all():
            return np.linalg.cholesky(cosines).T * lengths
        roots = np.sqrt(shares)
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

    def mixed(self, kept: Array, mixing: Array) -> "DesignMatrix":
        """The columns `kept`, times `mixing`. They overwrite this matrix, to save memory."""
        for rows in self._row_batches():
            self.dense[: len(kept), rows] = mixing.T @ self.dense[kept, rows]
        return DesignMatrix(self.dense[: len(kept)])


class SparseDesignMatrix(DesignMatrix):
    """A design in which the columns marked `is_sparse`, those of large factors, are held apart.

    `sparse` has the shape (rows, those columns).
    """

    is_orthonormal = False

    def __init__(self, dense: Array, sparse_columns: Sparse, is_sparse: Array) -> None:
        super().__init__(dense)
        self.sparse = sparse.csr_array(sparse_columns)
        self.is_sparse = is_sparse
        self.n_columns = len(is_sparse)
        self._dense_part = DesignMatrix(dense)
        self._dense_at = np.flatnonzero(~is_sparse)
        self._sparse_at = np.flatnonzero(is_sparse)
        # Each column's number within its own part.
        self._within = np.where(is_sparse, np.cumsum(is_sparse), np.cumsum(~is_sparse)) - 1

    def _joined(self, of_dense: Array, of_sparse: Array) -> Array:
        """Figures for the two parts' columns, along the last axis, as figures for all columns."""
        joined = np.empty((*of_dense.shape[:-1], self.n_columns))
        joined[..., self._dense_at] = of_dense
        joined[..., self._sparse_at] = of_sparse
        return joined

    def _parts_of(self, columns: Array) -> tuple[Array, Array, Array]:
        """The dense and the sparse ones among `columns`, numbered in their parts, and a mask."""
        is_sparse = self.is_sparse[columns]
        return self._within[columns[~is_sparse]], self._within[columns[is_sparse]], is_sparse

    def times(self, coefficients: Array) -> Array:
        of_sparse = (self.sparse @ coefficients[..., self._sparse_at].T).T
        return coefficients[..., self._dense_at] @ self.dense + of_sparse

    def cross(self, values: Array | Sparse) -> Array:
        return self._joined(self._dense_part.cross(values), as_dense(values @ self.sparse))

    def gram(self, weights: Array) -> Array:
        weighted = sparse.diags_array(weights) @ self.sparse
        between = self._dense_part.cross(weighted.T)
        total = np.empty((self.n_columns, self.n_columns))
        total[self._dense_at] = self._joined(self._dense_part.gram(weights), between.T)
        total[self._sparse_at] = self._joined(between, (self.sparse.T @ weighted).toarray())
        return total

    def quadratic_forms(self, matrix: Array) -> Array:
        dense_at = self._dense_at
        sparse_at = self._sparse_at
        forms = self._dense_part.quadratic_forms(matrix[np.ix_(dense_at, dense_at)])
        between = (matrix + matrix.T)[np.ix_(dense_at, sparse_at)]
        for column, coefficients in zip(self.dense, between, strict=True):
            forms += column * (self.sparse @ coefficients)
        numbers, values = self._entries
        within = matrix[np.ix_(sparse_at, sparse_at)]
        for number, value in zip(numbers, values, strict=True):
            forms += value * (within[number, numbers] * values).sum(axis=0)
        return forms

    def largest(self) -> Array:
        return self._joined(
            self._dense_part.largest(), abs(self.sparse).max(axis=0).toarray().ravel()
        )

    def reorder(self, rows: Array) -> None:
        super().reorder(rows)
        self.sparse = self.sparse[rows]

    def take(self, rows: Array) -> DesignMatrix:
        return SparseDesignMatrix(self.dense[:, rows], self.sparse[rows], self.is_sparse)

    def select(self, columns: Array) -> DesignMatrix:
        of_dense, of_sparse, is_sparse = self._parts_of(columns)
        return design_matrix(self.dense[of_dense], self.sparse[:, of_sparse], is_sparse)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """The columns and values of each row's sparse entries, padded: (entries, rows)."""
        lengths = np.diff(self.sparse.indptr)
        is_entry = np.arange(lengths.max(initial=1)) < lengths[:, None]
        numbers = np.zeros(is_entry.shape, dtype=np.intp)
        values = np.zeros(is_entry.shape)
        numbers[is_entry] = self.sparse.indices
        values[is_entry] = self.sparse.data
        return np.ascontiguousarray(numbers.T), np.ascontiguousarray(values.T)

    def of_batch(self, batch: Batch, n_first: int) -> tuple[BatchColumns, BatchColumns]:
        numbers, values = map(batch.take, self._entries)
        numbers = self._sparse_at[numbers]
        columns = batch.take(self.dense)

        def part(is_dense_in: Array, is_entry_in: Array) -> BatchColumns:
            own = _by_member(numbers, values, is_entry_in & (values != 0))
            shared = np.repeat(self._dense_at[is_dense_in, None], values.shape[-1], axis=1)
            return BatchColumns(
                np.vstack([columns[is_dense_in], own[0]]), np.vstack([shared, own[1]])
            )

        is_first = self._dense_at < n_first
        return part(is_first, numbers < n_first), part(~is_first, numbers >= n_first)

    def most_in_subject(self, size: int) -> int:
        return min(self.n_columns, len(self.dense) + size * len(self._entries[0]))

    def find_aliased(self, order: Array, factor: Array) -> Array:
        columns = sparse.hstack([sparse.csc_array(self.dense.T), self.sparse.tocsc()], format="csc")
        places = self._within + len(self.dense) * self.is_sparse
        return find_aliased(sparse.csc_array((self.n_rows, 0)), columns[:, places[order]])

    def find_mixing(self, kept: Array, factor: Array) -> Array:
        """The same for the dense columns, and for each group of nearly parallel sparse ones.

        Such a group is, say, one level's indicator and its slope in the calendar year.
        """
        from scipy.sparse.csgraph import connected_components

        of_dense, of_sparse, is_sparse = self._parts_of(kept)
        mixing = np.zeros((len(kept), len(kept)))
        mixing[np.ix_(~is_sparse, ~is_sparse)] = super().find_mixing(of_dense, factor)
        gram = (self.sparse.T @ self.sparse).toarray()[np.ix_(of_sparse, of_sparse)] / self.n_rows
        lengths = np.sqrt(gram.diagonal())
        is_parallel = np.abs(gram) > _PARALLEL * np.outer(lengths, lengths)
        _, groups = connected_components(sparse.csr_array(is_parallel))
        mixing[np.ix_(is_sparse, is_sparse)] = inverse_root(gram * (groups[:, None] == groups))
        return mixing

    def mixed(self, kept: Array, mixing: Array) -> DesignMatrix:
        of_dense, of_sparse, is_sparse = self._parts_of(kept)
        mixed = self._dense_part.mixed(of_dense, mixing[np.ix_(~is_sparse, ~is_sparse)])
        of_rest = sparse.csr_array(mixing[np.ix_(is_sparse, is_sparse)])
        return design_matrix(mixed.dense, self.sparse[:, of_sparse] @ of_rest, is_sparse)


def design_matrix(dense: Array, sparse_columns: Sparse | None, is_sparse: Array) -> DesignMatrix:
    if not is_sparse.any():
        return DesignMatrix(dense)
    return SparseDesignMatrix(dense, sparse_columns, is_sparse)


def _by_member(numbers: Array, values: Array, is_wanted: Array) -> tuple[Array, Array]:
    """From sparse entries (entries, answers, members) to `BatchColumns`: each member's own.

    A member with fewer columns than the others has columns of zeros, which are numbered 0.
    """
    _, answers, members = np.nonzero(is_wanted)
    base = int(numbers.max()) + 1
    keys, which = np.unique(members * base + numbers[is_wanted], return_inverse=True)
    owners, distinct = np.divmod(keys, base)
    ranks = np.arange(len(keys)) - np.searchsorted(owners, owners)
    columns = np.zeros((ranks.max(initial=-1) + 1, *values.shape[1:]))
    columns[ranks[which], answers, members] = values[is_wanted]
    own_numbers = np.zeros((len(columns), values.shape[-1]), dtype=np.intp)
    own_numbers[ranks, owners] = distinct
    return columns, own_numbers
