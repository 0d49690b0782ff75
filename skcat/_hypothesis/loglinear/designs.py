"""Loglinear designs as operators: an explicit matrix, or a hierarchical model with none."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skcat._cells.counts import cell_keys
from skcat._cells.marginal_totals import MarginalTotals, marginal_totals, spread_columns
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import (
    IN_MEMORY,
    cholesky,
    definite_solver,
    dense,
    divide,
    inverse_root,
    is_faster_dense,
    scaled_rows,
    solve_definite,
    solve_upper,
    squared_lengths,
)
from skcat._typing import Array, Axes, Sparse

_SMALLER_MODEL = "Drop high-order terms, or leave out or coarsen variables with many categories."
# A column that centring shrinks to this share of its entries was constant within the groups.
_CONSTANT = 1e-7
# Columns of length one surely have full rank if no Cholesky pivot is below this.
_CLEAR_PIVOT = 1e-2
# A pivot or singular value below this marks a dependent column.
_DEPENDENT = 1e-11
# Smaller entries of a null vector are rounding, and would mark parameters as not estimable.
_NULL_ENTRY = 1e-8
# With this many parameters for each entry of a row, summing the entries' products beats BLAS.
_PARAMETERS_PER_ENTRY = 15


class Basis(NamedTuple):
    """A design cut down to full rank on some cells: its parameters θ give β = lift θ.

    No `lift` means the identity. The columns of `null` are the changes in β that those cells do
    not respond to.
    """

    design: "Design"
    lift: Sparse | None
    null: Array

    @property
    def rank(self) -> int:
        return self.design.n_params


class Design(ABC):
    """The matrix X of log m = Xβ. Cells in one of the `groups` also share a free constant."""

    groups: Array | None
    # X itself, which a design may build only on request.
    matrix: Array | Sparse

    @property
    @abstractmethod
    def n_params(self) -> int: ...

    @abstractmethod
    def apply(self, params: Array) -> Array:
        """Xβ, for one vector or for each column."""

    @abstractmethod
    def totals(self, values: Array) -> Array:
        """Xᵀv."""

    @abstractmethod
    def information(self, weights: Array) -> Array:
        """Xᵀ diag(w) X."""

    @abstractmethod
    def variances(self, factor: Array) -> Array:
        """The diagonal of X F Fᵀ Xᵀ."""

    @abstractmethod
    def combine(self, rows: Sparse) -> Array:
        """R X, for a sparse R."""

    @abstractmethod
    def select(self, columns: Array) -> "Design":
        """The design with only these columns."""

    @abstractmethod
    def implied_zeros(self, occupied: Array) -> Array:
        """Marks the cells that lie in an empty sufficient margin, and so are fitted at zero."""

    def centred(self, weights: Array) -> "Design":
        """The design less its weighted mean in each group, which eliminates the groups."""
        return self

    def ungrouped(self) -> "Design":
        """The design with a column for each group, after its own."""
        return self

    def profile_information(self, weights: Array) -> Array:
        """The information on β once the groups' constants are eliminated."""
        return self.centred(weights).information(weights)

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        """Solves equations in `profile_information`, at full rank."""
        return definite_solver(self.profile_information(weights))

    def covariance_root(self, weights: Array) -> Array | Sparse:
        """F with F Fᵀ the inverse of `profile_information`, at full rank."""
        return inverse_root(self.profile_information(weights))

    def restrict(self, support: Array) -> Basis:
        """Cut the design down to full rank on `support`."""
        FACTORED_PARAMETERS.check(self.n_params, "This loglinear model", _SMALLER_MODEL)
        gram = self.profile_information(support.astype(float))
        norms = np.sqrt(np.abs(np.diag(gram)))
        norms[norms <= _CONSTANT * self._magnitudes] = np.inf
        gram /= np.outer(norms, norms)
        factor = cholesky(gram)
        if factor is not None and np.diag(factor).min(initial=1.0) > _CLEAR_PIVOT:
            return Basis(self, None, factor[:, :0])
        return self._reduce(support, gram, norms)

    @property
    def _magnitudes(self) -> Array | float:
        """The size of each column's entries, which tells its rounding error from its values."""
        return 1.0

    def _reduce(self, support: Array, gram: Array, norms: Array) -> Basis:
        """Keep independent columns, by a pivoted Cholesky factor of their scaled Gram matrix."""
        factor, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=_DEPENDENT)
        kept = pivots[:rank] - 1
        dropped = pivots[rank:] - 1
        null = np.zeros((self.n_params, len(dropped)))
        null[dropped, np.arange(len(dropped))] = 1.0
        if rank and len(dropped):
            null[kept] = -solve_upper(factor[:rank, :rank], factor[:rank, rank:])
        null[np.abs(null) < _NULL_ENTRY] = 0.0
        null /= np.where(np.isinf(norms), 1.0, norms)[:, None]
        null /= np.abs(null).max(axis=0, initial=0.0)
        kept = np.sort(kept)
        entries = (np.ones(rank), kept, np.arange(rank + 1))
        lift = sparse.csc_array(entries, shape=(self.n_params, rank))
        return Basis(self.select(kept) if len(dropped) else self, lift, null)

    def project(self, weights: Array, values: Array) -> Array:
        """The parameters of the weighted least-squares fit to `values`, at full rank."""
        if self.groups is not None:
            sums = np.bincount(self.groups, weights * values)
            means = divide(sums, np.bincount(self.groups, weights))
            values = values - means[self.groups]
        return solve_definite(self.profile_information(weights), self.totals(weights * values))


@dataclass(frozen=True, eq=False)
class MatrixDesign(Design):
    """A design given by its matrix, dense when small and sparse otherwise."""

    matrix: Array | Sparse
    groups: Array | None = None

    @classmethod
    def of(cls, matrix: Array | Sparse, groups: Array | None = None) -> "MatrixDesign":
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
            matrix = matrix.toarray() if is_faster_dense(matrix.shape) else matrix
        return cls(matrix, groups)

    @property
    def n_params(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def membership(self) -> Array | Sparse:
        """The 0/1 matrix that sums cells into their groups."""
        assert self.groups is not None
        size = len(self.groups)
        n_groups = self.groups.max() + 1
        if is_faster_dense((n_groups, size)):
            return (np.arange(n_groups)[:, None] == self.groups).astype(float)
        entries = (np.ones(size), self.groups, np.arange(size + 1))
        return sparse.csc_array(entries, shape=(n_groups, size))

    def apply(self, params: Array) -> Array:
        return self.matrix @ params

    def totals(self, values: Array) -> Array:
        return self.matrix.T @ values

    def information(self, weights: Array) -> Array:
        if sparse.issparse(self.matrix):
            return self.sparse_information(weights).toarray()
        if self._entry_products is None:
            return self.matrix.T @ (self.matrix * weights[:, None])
        places, products = self._entry_products
        size = self.n_params
        return np.bincount(places, (products * weights).ravel(), size * size).reshape(size, size)

    @cached_property
    def _entry_products(self) -> tuple[Array, Array] | None:
        """Each product of two entries in a row, with the rows last, and its place in XᵀX.

        None unless a dense design is mostly zeros, as that of paired comparisons is.
        """
        if self.n_params < _PARAMETERS_PER_ENTRY:
            return None
        n_rows = self.matrix.shape[0]
        rows, columns = np.divmod(np.flatnonzero(self.matrix != 0), self.n_params)
        lengths = np.bincount(rows, minlength=n_rows)
        if not len(rows) or _PARAMETERS_PER_ENTRY * lengths.max() > self.n_params:
            return None
        # Short rows are padded with zeros.
        slots = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
        values = np.zeros((lengths.max(), n_rows))
        values[slots, rows] = self.matrix[rows, columns]
        places = np.zeros(values.shape, dtype=np.intp)
        places[slots, rows] = columns
        return (places[:, None] * self.n_params + places).ravel(), values[:, None] * values

    def sparse_information(self, weights: Array) -> Sparse:
        return self._transposed @ scaled_rows(sparse.csr_array(self.matrix), weights)

    @cached_property
    def _transposed(self) -> Sparse:
        return sparse.csr_array(self.matrix.T)

    def variances(self, factor: Array) -> Array:
        return squared_lengths(self.matrix, factor)

    def combine(self, rows: Sparse) -> Array:
        return dense(rows @ self.matrix)

    def select(self, columns: Array) -> "MatrixDesign":
        return replace(self, matrix=self.matrix[:, columns])

    def implied_zeros(self, occupied: Array) -> Array:
        size = abs(self.matrix)
        one_sign = np.abs(self.matrix.sum(axis=0)) == size.sum(axis=0)
        empty = one_sign & (size.T @ occupied.astype(float) == 0)
        return size @ empty.astype(float) > 0

    def centred(self, weights: Array) -> "MatrixDesign":
        if self.groups is None:
            return self
        shares = divide(weights, np.bincount(self.groups, weights)[self.groups])
        means = self.membership @ (self.matrix * shares[:, None])
        means = sparse.csr_array(means) if sparse.issparse(self.matrix) else means
        return MatrixDesign(self.matrix - means[self.groups])

    def ungrouped(self) -> "MatrixDesign":
        if self.groups is None:
            return self
        columns = map(sparse.csr_array, (self.matrix, self.membership.T))
        return MatrixDesign.of(sparse.hstack(list(columns)))

    @cached_property
    def _pairs(self) -> tuple[Array, Array, "MatrixDesign"] | None:
        """The first and second cells of each pair, and the design of their differences.

        None unless there are groups, and none has more than two cells.
        """
        if self.groups is None or np.bincount(self.groups).max() > 2:
            return None
        order = np.argsort(self.groups, kind="stable")
        places = np.flatnonzero(np.diff(self.groups[order]) == 0)
        first = order[places]
        second = order[places + 1]
        return first, second, MatrixDesign(self.matrix[second] - self.matrix[first])

    def profile_information(self, weights: Array) -> Array:
        """Pairs of cells make a logit model, whose information needs no centring."""
        if self._pairs is None:
            return super().profile_information(weights)
        first, second, differences = self._pairs
        first = weights[first]
        second = weights[second]
        return differences.information(first * divide(second, first + second))

    @property
    def _magnitudes(self) -> Array | float:
        """The root mean square of each column."""
        matrix = self.matrix
        if sparse.issparse(matrix):
            squares = (matrix * matrix).sum(axis=0)
        else:
            squares = np.einsum("ij,ij->j", matrix, matrix)
        return np.sqrt(squares / matrix.shape[0])

    def _reduce(self, support: Array, gram: Array, norms: Array) -> Basis:
        """Make a dense design orthonormal, so that badly scaled covariates cost no digits."""
        if sparse.issparse(self.matrix):
            return super()._reduce(support, gram, norms)
        norms = np.linalg.norm(self.matrix[support], axis=0)
        # A column that is zero on the support but for rounding must not be scaled up.
        whole = np.linalg.norm(self.matrix, axis=0)
        norms = np.where(norms > _DEPENDENT * whole, norms, whole + (whole == 0))
        rows = self.centred(support.astype(float)).matrix[support] / norms
        _, values, right = np.linalg.svd(rows, full_matrices=len(rows) < self.n_params)
        rank = int(np.count_nonzero(values > _DEPENDENT))
        null = np.where(np.abs(right[rank:].T) < _NULL_ENTRY, 0.0, right[rank:].T / norms[:, None])
        lift = right[:rank].T / values[:rank] / norms[:, None]
        return Basis(replace(self, matrix=self.matrix @ lift), lift, null)


@dataclass(frozen=True, eq=False)
class TensorDesign(Design):
    """A hierarchical model in dummy coding, which never builds its matrix.

    The score and the information are marginal totals of a table. A row of `cells` gives the place
    of a parameter's total: its categories, and 0 for absent variables.
    """

    shape: tuple[int, ...]
    cells: Array
    generators: tuple[Axes, ...]
    groups: None = None

    @property
    def n_params(self) -> int:
        return len(self.cells)

    @cached_property
    def _places(self) -> Array:
        return cell_keys(self.cells, self.shape, range(len(self.shape)))

    @cached_property
    def _own_totals(self) -> MarginalTotals:
        return marginal_totals(self.shape, self._places)

    @cached_property
    def _pair_totals(self) -> tuple[MarginalTotals, Array]:
        """The total that is the information of each pair of parameters.

        The matrix is False for pairs that share no cell, whose information is zero.
        """
        places = np.zeros((self.n_params,) * 2, dtype=np.int32)
        overlap = np.ones(places.shape, dtype=bool)
        # Arithmetic in a narrow type is several times faster.
        columns = self.cells.T.astype(np.min_scalar_type(max(self.shape, default=0)), order="C")
        for size, column in zip(self.shape, columns, strict=True):
            mine, theirs = np.meshgrid(column, column)
            overlap &= (mine == theirs) | (np.minimum(mine, theirs) == 0)
            places *= size
            places += np.maximum(mine, theirs)
        return marginal_totals(self.shape, places), overlap

    def apply(self, params: Array) -> Array:
        if params.ndim == 1:
            return self._own_totals.spread(params)
        return spread_columns(self.shape, self._places, params)

    def params_of(self, logs: Array) -> Array:
        """The β of a table within the model, from its `logs`.

        A parameter is the log in its own cell less the parameters of lower order there.
        """
        params = logs[self._places]
        order = np.argsort(self._places)
        for axis, levels in enumerate(self.cells.T):
            without = self._places - levels * math.prod(self.shape[axis + 1 :])
            lower = order[np.searchsorted(self._places, without, sorter=order)]
            params = params - params[lower] * (levels > 0)
        return params

    def totals(self, values: Array) -> Array:
        return self._own_totals.of(values)

    def information(self, weights: Array) -> Array:
        totals, overlap = self._pair_totals
        information = totals.of(weights)
        information *= overlap
        return information

    def variances(self, factor: Array) -> Array:
        totals, overlap = self._pair_totals
        return totals.spread((factor @ factor.T) * overlap)

    def combine(self, rows: Sparse) -> Array:
        rows = sparse.csr_array(rows)
        n_rows, size = rows.shape
        # A row's totals take passes over the whole table, while X has an entry a cell and term.
        n_entries = (size + rows.nnz) * len(self._terms)
        if n_rows > self.n_params or n_entries < min(n_rows * size, MATRIX_ENTRIES.most):
            return dense(rows @ self.matrix)
        totals = np.empty((n_rows, self.n_params))
        for row in range(n_rows):
            totals[row] = self.totals(rows[row : row + 1].toarray())
        return totals

    @cached_property
    def _terms(self) -> list[tuple[Axes, Array]]:
        """Each term's variables and parameters."""
        return gap_patterns(self.cells - 1)

    @cached_property
    def matrix(self) -> Array | Sparse:  # type: ignore[override]
        size = math.prod(self.shape)
        if size * self.n_params <= IN_MEMORY // 2:
            return np.ascontiguousarray(self.apply(np.eye(self.n_params)))
        terms = self._terms
        MATRIX_ENTRIES.check(size * len(terms), "This model's design", _SMALLER_MODEL)
        columns = np.empty((size, len(terms)), dtype=np.int32)
        for term, (axes, params) in enumerate(terms):
            lookup = np.full([n if axis in axes else 1 for axis, n in enumerate(self.shape)], -1)
            lookup[tuple(self.cells[params].T)] = params
            columns[:, term] = np.broadcast_to(lookup, self.shape).ravel()
        present = columns >= 0
        pointers = np.append(0, np.cumsum(present.sum(axis=1)))
        entries = (np.ones(pointers[-1]), columns[present], pointers)
        return sparse.csr_array(entries, shape=(size, self.n_params))

    def select(self, columns: Array) -> "TensorDesign":
        return replace(self, cells=self.cells[columns])

    def sufficient_margin(self, table: Array, generator: Axes) -> Array:
        others = tuple(axis for axis in range(len(self.shape)) if axis not in generator)
        return table.reshape(self.shape).sum(axis=others, keepdims=True)

    def implied_zeros(self, occupied: Array) -> Array:
        zeros = np.zeros(self.shape, dtype=bool)
        for generator in self.generators:
            zeros |= self.sufficient_margin(occupied, generator) == 0
        return zeros.ravel()
