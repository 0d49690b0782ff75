"""The sandwich covariance of a fitted table, under any `Variance` of its rows (Binder 1983).

The model-based covariance gives each individual's influence on an estimate. A *deviation* is the
sum of those influences along one row of the variance's root, such as one cluster, and the sandwich
is a signed sum of squared deviations.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys, find_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._hypothesis.loglinear.designs import Design
from skcat._inference.covariance import (
    Covariance,
    Forms,
    TableCovariance,
    Term,
    check_covariance_size,
)
from skcat._likelihood.likelihood import Likelihood
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, row_batches
from skcat._numerics.variance import SignedRoot, Variance
from skcat._typing import Array, Sparse


class RowScores:
    """The variance of a sum Σ n u over the observed rows is Σ `signs` (`root` u)².

    The units of `variance` are the rows `codes`, whose counts are `counts`.
    """

    def __init__(
        self, likelihood: Likelihood, variance: Variance, codes: Array, counts: Array
    ) -> None:
        self.likelihood = likelihood
        self.variance = variance
        self.codes = codes
        self.counts = counts
        self._of_terms: dict[Term, Array | Sparse] = {}

    def recoded(self, likelihood: Likelihood, codes: Array) -> "RowScores":
        """The same rows in the same order, as another fit of the same data codes them."""
        return RowScores(likelihood, self.variance, codes, self.counts)

    def independent(self, variances: Array) -> "RowScores":
        """The same rows, if their counts were independent and had these variances."""
        scores = self.recoded(self.likelihood, self.codes)
        root = sparse.diags_array(np.sqrt(variances), format="csr")
        scores.signed_root = SignedRoot([(1.0, root)])
        return scores

    @cached_property
    def signed_root(self) -> SignedRoot:
        return self.variance.root(self.counts)

    @property
    def root(self) -> Array | Sparse:
        return self.signed_root.matrix

    @property
    def signs(self) -> Array:
        return self.signed_root.signs

    def of_statistics(
        self, table: Distribution, margins: Margins, design: Design | None
    ) -> Array | Sparse:
        """`root` times each row's expectation of a design, or else of the cells of `margins`."""
        return self.likelihood.sum_expectations(self.root, self.codes, table, margins, design)

    def of_term(self, term: Term, table: Distribution) -> Array | Sparse:
        """The deviations of a term's Φ. They are kept, for standard errors and tests alike."""
        if term not in self._of_terms:
            self._of_terms[term] = term.deviations(table, self)
        return self._of_terms[term]

    def of_rows(self, codes: Array) -> Array | Sparse:
        """The column of `root` for each of some whole cells, and zeros for one that is empty."""
        shape = self.likelihood.hypothesis.shape
        own = cell_keys(self.codes, shape, range(len(shape)))
        order = np.argsort(own)
        places = find_keys(own[order], cell_keys(codes, shape, range(len(shape))))
        return compact(self.root[:, order[places]] * (places >= 0))

    def of_log_sizes(self, groups: Array, n_groups: int) -> Array:
        """The deviations of the log of each group's count, a row a group. Each row has a group."""
        slopes = 1 / np.bincount(groups, self.counts)[groups], (np.arange(len(groups)), groups)
        return dense(self.root @ sparse.csr_array(slopes, shape=(len(groups), n_groups))).T


class Sandwich(TableCovariance):
    """A design-based covariance. `plain` is the one that a simple random sample would give."""

    plain: TableCovariance
    scores: RowScores

    def __init__(self, plain: TableCovariance, scores: RowScores) -> None:
        super().__init__(plain.table, plain.terms, plain.with_diagonal, plain.null_space)
        vars(self).update(plain=plain, scores=scores)

    @cached_property
    def by_term(self) -> list[Array | Sparse]:
        """The deviations of each term's Φ."""
        return [self.scores.of_term(term, self.table) for term in self.terms]

    def deviations(self, forms: Forms) -> Array:
        """A row for each row of the variance's root, and a column for each form."""
        shape = len(self.scores.signs), forms.weights.shape[0]
        MATRIX_ENTRIES.check(
            shape[0] * shape[1], "These design-based standard errors", "Ask for fewer at a time."
        )
        total = np.zeros(shape)
        if self.with_diagonal:
            of_cells = self.scores.of_statistics(self.table, forms.margins, None)
            total += dense(of_cells @ forms.weights.T)
        for term, own in zip(self.terms, self.by_term, strict=True):
            total += term.sign * dense(own @ term.loadings(forms, self.table).T)
        return self.scores.signed_root.without_rounding(total)

    def of(self, forms: Forms) -> Covariance:
        deviations = self.deviations(forms)
        size = deviations.shape[1]
        signed = deviations.T * self.scores.signs
        if size <= len(deviations):
            check_covariance_size(size)
            return Covariance(signed @ deviations, np.zeros((size, 0)), np.zeros((size, 0)))
        return Covariance(sparse.csr_array((size, size)), signed, deviations.T)

    def cell_variances(self, codes: Array) -> Array:
        variances = np.zeros(len(codes))
        for rows, deviations in self._deviations_of_cells(codes):
            variances += deviations**2 @ self.scores.signs[rows]
        is_identified = np.isfinite(self.plain.cell_variances(codes))
        return np.where(is_identified, np.maximum(variances, 0.0), np.nan)

    def _deviations_of_cells(self, codes: Array) -> Iterator[tuple[slice, Array]]:
        weights = self.table.at(codes)[:, None]
        n_rows = len(self.scores.signs)
        row_size = max(len(codes), *(term.margins.size for term in self.terms), 1)
        own = self.scores.of_rows(codes) if self.with_diagonal else None
        for rows in row_batches(n_rows, row_size):
            total = np.zeros((len(codes), len(self.scores.signs[rows])))
            for term, deviations in zip(self.terms, self.by_term, strict=True):
                total += term.sign * term.at(codes, dense(deviations[rows]).T)
            yield rows, total * weights + (0.0 if own is None else dense(own[rows]).T)
