"""The covariance of an estimated table, kept in a form that works at any number of cells.

It is a signed sum of terms diag(m) Φ Φᵀ diag(m), perhaps with diag(m) itself. Each Φ is a
function of a few margins, so the covariance of other margins needs only their joint tables.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._hypothesis.loglinear.designs import Design
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide, row_batches, squared_lengths
from skcat._typing import Array, Sparse

# An unidentified share of a variance below this is rounding error.
UNIDENTIFIED_SHARE = 1e-7
# Each cell of a batch of strata is evaluated for all of them, so batches are small.
_STRATA_AT_ONCE = 64


def check_covariance_size(size: int) -> None:
    MATRIX_ENTRIES.check(size**2, "This covariance matrix", "Use the standard errors alone.")


class Forms(NamedTuple):
    """Linear functions of some margins, one in each row of `weights`."""

    margins: Margins
    weights: Array | Sparse

    def select(self, rows: Array) -> "Forms":
        weights = sparse.csr_array(self.weights) if sparse.issparse(self.weights) else self.weights
        return Forms(self.margins, weights[rows])


@dataclass(frozen=True)
class Covariance:
    """base + left rightᵀ, which stays small when many strata share few parameters."""

    base: Array | Sparse
    left: Array
    right: Array

    def diagonal(self) -> Array:
        return np.maximum(self.base.diagonal() + (self.left * self.right).sum(axis=1), 0.0)

    def matrix(self) -> Array:
        check_covariance_size(len(self.left))
        matrix = dense(self.base) + self.left @ self.right.T
        return (matrix + matrix.T) / 2

    def corrected(self, correction: Array, shared: Array) -> "Covariance":
        """The covariance of b − correction @ b[shared], where this is the covariance of b."""
        if not correction.any():
            return self
        cross = dense(self.base[:, shared]) + self.left @ self.right[shared].T
        left = np.hstack([self.left, correction, cross])
        right = np.hstack([self.right, correction @ cross[shared] - cross, -correction])
        return Covariance(self.base, left, right)


class WeightedRows(Protocol):
    """The observed rows `codes`, and some weighted sums over them, one in each row of `root`."""

    codes: Array

    @property
    def root(self) -> Array | Sparse: ...

    def of_statistics(
        self, table: Distribution, margins: Margins, design: Design | None
    ) -> Array | Sparse: ...


@dataclass(frozen=True, eq=False)
class Term:
    """Φ = design @ factor on the cells of `margins`, or the sum of its rows for a cell."""

    sign: int
    margins: Margins
    factor: Array | Sparse
    design: Design | None = None

    @classmethod
    def saturated(cls, sign: int, margins: Margins, table: Distribution) -> "Term":
        """The projection on one margin."""
        factor = sparse.diags_array(divide(1.0, np.sqrt(table.margins(margins))), format="csr")
        return cls(sign, margins, factor)

    def loadings(self, forms: Forms, table: Distribution) -> Array | Sparse:
        moments = compact(forms.weights @ table.moments(forms.margins, self.margins))
        if self.design is not None:
            moments = self.design.combine(sparse.csr_array(moments))
        return compact(moments @ self.factor)

    def deviations(self, table: Distribution, scores: WeightedRows) -> Array | Sparse:
        """Φ summed over each row of `scores.root`. A row with gaps has its cells' mean."""
        return compact(scores.of_statistics(table, self.margins, self.design) @ self.factor)

    @cached_property
    def _lengths(self) -> Array:
        if self.design is not None:
            return self.design.variances(self.factor)
        return (self.factor * self.factor).sum(axis=1)

    def at(self, codes: Array, combinations: Array) -> Array:
        """Φ @ combinations at each cell."""
        values = self.factor @ combinations
        values = values if self.design is None else self.design.apply(values)
        return self.margins.incidence(codes).T @ values

    def leverages(self, codes: Array) -> Array:
        """The squared length of Φ at each cell."""
        if len(self.margins.axes) == 1:
            return self._lengths[np.maximum(self.margins.locate(codes), 0)]
        factor = self.factor if self.design is None else self.design.apply(self.factor)
        lengths = np.zeros(len(codes))
        for rows in row_batches(len(codes), self.margins.n_entries):
            lengths[rows] = squared_lengths(self.margins.incidence(codes[rows]).T, factor)
        return lengths


@dataclass(frozen=True, eq=False)
class TableCovariance:
    """The sum of the `terms`, and of diag(m) if `with_diagonal`.

    It leaves out the changes of the table that the data do not identify. `null_space` is the
    projection on those, in the same form, and has their number as its `rank`.
    """

    table: Distribution
    terms: list[Term]
    with_diagonal: bool = False
    null_space: "TableCovariance | None" = None
    rank: int = 0

    def of(self, forms: Forms) -> Covariance:
        size = forms.weights.shape[0]
        base = sparse.csr_array((size, size))
        if self.with_diagonal:
            moments = self.table.moments(forms.margins, forms.margins)
            base = forms.weights @ moments @ forms.weights.T
        left = [np.zeros((size, 0))]
        right = [np.zeros((size, 0))]
        for term in self.terms:
            loadings = term.loadings(forms, self.table)
            if sparse.issparse(loadings) or loadings.shape[1] >= size:
                base = base + term.sign * (loadings @ loadings.T)
            else:
                left.append(term.sign * loadings)
                right.append(loadings)
        return Covariance(compact(base), np.hstack(left), np.hstack(right))

    def influence(self, forms: Forms, codes: Array) -> Array:
        """How each form's estimate moves with one more individual in each cell: (cells, forms)."""
        values = np.zeros((len(codes), forms.weights.shape[0]))
        if self.with_diagonal:
            values += dense(forms.margins.incidence(codes).T @ forms.weights.T)
        for term in self.terms:
            values += term.sign * term.at(codes, dense(term.loadings(forms, self.table)).T)
        return values

    def cell_variances(self, codes: Array) -> Array:
        """NaN for a cell that is not identified."""
        weights = self.table.at(codes)
        leverages = sum(term.sign * term.leverages(codes) for term in self.terms)
        share = float(self.with_diagonal) + weights * leverages
        variances = weights * np.maximum(share, 0.0)
        if self.null_space is not None:
            variances[self.null_space.cell_variances(codes) > UNIDENTIFIED_SHARE * weights] = np.nan
        return variances

    def with_totals(self, codes: Array, totals: Forms) -> Array:
        """Each cell's covariance with the total of its own stratum."""
        stratum = totals.margins.strata.locate(codes)
        share = np.full(len(codes), float(self.with_diagonal))
        for term in self.terms:
            loadings = sparse.csr_array(term.loadings(totals, self.table))
            for batch in row_batches(loadings.shape[0], 1, _STRATA_AT_ONCE):
                rows = np.flatnonzero((stratum >= batch.start) & (stratum < batch.stop))
                values = term.at(codes[rows], loadings[batch].toarray().T)
                share[rows] += term.sign * values[np.arange(len(rows)), stratum[rows] - batch.start]
        return self.table.at(codes) * share
