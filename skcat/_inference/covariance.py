"""The covariance of an estimated table, kept in a form that works at any number of cells.

It is a signed sum of terms diag(m) Φ Φᵀ diag(m), perhaps with diag(m) itself. Each Φ is a
function of a few margins, so the covariance of other margins needs only their joint tables.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._hypothesis.designs import Design
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide, squared_lengths
from skcat._typing import Array, Sparse


def check_covariance_size(size: int) -> None:
    MATRIX_ENTRIES.check(size**2, "This covariance matrix", "Use the standard errors alone.")


class Forms(NamedTuple):
    """Linear functions of some margins, one in each row of `weights`."""

    margins: Margins
    weights: Array | Sparse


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
        chunks = np.array_split(codes, len(codes) // 200_000 + 1)
        rows = (self.margins.incidence(chunk).T for chunk in chunks)
        return np.concatenate([squared_lengths(part, self.factor) for part in rows])


@dataclass(frozen=True, eq=False)
class TableCovariance:
    """The data identify no direction in `flat`, nor any outside the orthonormal `seen`."""

    table: Distribution
    terms: list[Term]
    with_diagonal: bool = False
    flat: Term | None = None
    seen: Term | None = None
    n_unidentified: int = 0

    def of(self, forms: Forms) -> Covariance:
        size = forms.weights.shape[0]
        base = sparse.csr_array((size, size))
        if self.with_diagonal:
            base = (
                forms.weights @ self.table.moments(forms.margins, forms.margins) @ forms.weights.T
            )
        left, right = [np.zeros((size, 0))], [np.zeros((size, 0))]
        for term in self.terms:
            loadings = term.loadings(forms, self.table)
            if sparse.issparse(loadings) or loadings.shape[1] >= size:
                base = base + term.sign * (loadings @ loadings.T)
            else:
                left.append(term.sign * loadings)
                right.append(loadings)
        return Covariance(compact(base), np.hstack(left), np.hstack(right))

    def unidentified(self, forms: Forms) -> Array:
        unknown = np.zeros(forms.weights.shape[0], dtype=bool)
        if not self.n_unidentified:
            return unknown
        whole = TableCovariance(self.table, [], with_diagonal=True).of(forms).diagonal()

        def variance_in(term: Term) -> Array:
            return (dense(term.loadings(forms, self.table)) ** 2).sum(axis=1)

        if self.flat is not None:
            unknown |= variance_in(self.flat) > 1e-8 * whole + 1e-300
        if self.seen is not None:
            unknown |= whole - variance_in(self.seen) > 1e-7 * whole + 1e-300
        return unknown

    def cell_variances(self, codes: Array) -> Array:
        """NaN for a cell that is not identified."""
        weights = self.table.at(codes)
        share = float(self.with_diagonal) + weights * sum(
            term.sign * term.leverages(codes) for term in self.terms
        )
        variances = weights * np.maximum(share, 0.0)
        if self.flat is not None:
            variances[weights * self.flat.leverages(codes) > 1e-8] = np.nan
        if self.seen is not None:
            unseen = weights * (1 - weights * self.seen.leverages(codes))
            variances[unseen > 1e-6 * weights] = np.nan
        return variances

    def with_totals(self, codes: Array, totals: Forms) -> Array:
        """Each cell's covariance with the total of its own stratum."""
        stratum = totals.margins.strata.locate(codes)
        share = np.full(len(codes), float(self.with_diagonal))
        for term in self.terms:
            loadings = sparse.csr_array(term.loadings(totals, self.table))
            for start in range(0, loadings.shape[0], 64):
                rows = np.flatnonzero((stratum >= start) & (stratum < start + 64))
                values = term.at(codes[rows], loadings[start : start + 64].toarray().T)
                share[rows] += term.sign * values[np.arange(len(rows)), stratum[rows] - start]
        return self.table.at(codes) * share
