"""The covariance of an estimate from a survey: that of its influence, summed within clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress, product

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._inference.covariance import (
    Covariance,
    Forms,
    TableCovariance,
    Term,
    check_covariance_size,
)
from skcat._likelihood.survey import SurveyScores
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide
from skcat._typing import Array, Sparse

# Deviations are computed in parts of about this many entries.
_PART = 4_000_000
# Up to this many clusters, a matrix of clusters by clusters is the quickest way to a trace.
_FEW_CLUSTERS = 500

Signed = tuple[float, Array | Sparse]


class Sandwich(TableCovariance):
    """`plain` is the covariance that the estimate would have in a simple random sample.

    It also gives each individual's influence. A *deviation* is the sum of those influences over
    one row of the design's spread, and the covariance is a signed sum of squared deviations.
    """

    plain: TableCovariance
    scores: SurveyScores

    def __init__(self, plain: TableCovariance, scores: SurveyScores) -> None:
        super().__init__(plain.table, plain.terms, plain.with_diagonal, plain.hidden)
        vars(self).update(plain=plain, scores=scores)

    @cached_property
    def by_term(self) -> list[Array | Sparse]:
        """The deviations of each term's Φ."""
        return [deviations_of(term, self.table, self.scores) for term in self.terms]

    def deviations(self, forms: Forms) -> Array:
        """A row for each row of the design's spread, and a column for each form."""
        shape = len(self.scores.signs), forms.weights.shape[0]
        MATRIX_ENTRIES.check(
            shape[0] * shape[1], "These design-based standard errors", "Ask for fewer at a time."
        )
        total = np.zeros(shape)
        if self.with_diagonal:
            total += dense(self.scores.of_cells(self.table, forms.margins) @ forms.weights.T)
        for term, own in zip(self.terms, self.by_term, strict=True):
            total += term.sign * dense(own @ term.loadings(forms, self.table).T)
        return total

    def of(self, forms: Forms) -> Covariance:
        return self.from_deviations(self.deviations(forms))

    def from_deviations(self, deviations: Array) -> Covariance:
        size, signed = deviations.shape[1], deviations.T * self.scores.signs
        if size <= len(deviations):
            check_covariance_size(size)
            return Covariance(signed @ deviations, np.zeros((size, 0)), np.zeros((size, 0)))
        return Covariance(sparse.csr_array((size, size)), signed, deviations.T)

    def cell_variances(self, codes: Array) -> Array:
        variances = np.zeros(len(codes))
        for rows, deviations in self._deviations_of_cells(codes):
            variances += deviations**2 @ self.scores.signs[rows]
        # The plain variances are NaN for the cells that are not identified.
        return np.maximum(variances, 0.0) + 0 * self.plain.cell_variances(codes)

    def _deviations_of_cells(self, codes: Array) -> Iterator[tuple[slice, Array]]:
        weights, n_rows = self.table.at(codes)[:, None], len(self.scores.signs)
        step = max(_PART // max(len(codes), *(term.margins.size for term in self.terms), 1), 1)
        own = self.scores.of_rows(codes) if self.with_diagonal else None
        for rows in (slice(start, start + step) for start in range(0, n_rows, step)):
            total = np.zeros((len(codes), len(self.scores.signs[rows])))
            for term, deviations in zip(self.terms, self.by_term, strict=True):
                total += term.sign * term.at(codes, dense(deviations[rows]).T)
            yield rows, total * weights + (0.0 if own is None else dense(own[rows]).T)


def deviations_of(term: Term, table: Distribution, scores: SurveyScores) -> Array | Sparse:
    """The deviations of a term's Φ, which are found once."""
    if term not in scores.known:
        scores.known[term] = term.deviations(table, scores)
    return scores.known[term]


def deviations_of_all(
    covariance: TableCovariance, scores: SurveyScores, with_diagonal: bool = True
) -> list[Signed]:
    """The signed deviations of every part of a plain covariance, its diagonal among them."""
    table = covariance.table
    parts = [(term.sign * 1.0, deviations_of(term, table, scores)) for term in covariance.terms]
    if covariance.with_diagonal and with_diagonal:
        scales = divide(1.0, np.sqrt(table.at(scores.codes)))
        parts.append((1.0, compact(scores.root * scales)))
    return parts


def difference(wider: TableCovariance, narrower: TableCovariance) -> TableCovariance:
    """The covariance of the residuals between two estimates, from theirs in one metric."""
    terms = [*wider.terms, *(_negated(term) for term in narrower.terms)]
    with_diagonal = wider.with_diagonal and not narrower.with_diagonal
    return TableCovariance(wider.table, terms, with_diagonal, wider.hidden)


def _negated(term: Term) -> Term:
    return replace(term, sign=-term.sign)


def trace(parts: Sequence[Signed], scores: SurveyScores) -> float:
    """tr Δ, where Δ = Σ sign W Wᵀ diag(scores.signs) over the signed deviations W."""
    return sum(sign * float(scores.signs @ (part * part).sum(axis=1)) for sign, part in parts)


def trace_of_square(parts: Sequence[Signed], scores: SurveyScores) -> float:
    """tr Δ². No product is larger than the clusters squared, or than the parameters squared."""
    signs, total = scores.signs, 0.0
    is_wide = [sparse.issparse(part) or part.shape[1] > len(signs) for _, part in parts]
    if len(signs) <= _FEW_CLUSTERS:
        delta = sum(sign * dense(part @ part.T) for sign, part in parts)
        return float(signs @ (delta * delta) @ signs)
    for sign, part in (each for each, wide in zip(parts, is_wide, strict=True) if not wide):
        signed = part * signs[:, None]
        for (other, each), wide in zip(parts, is_wide, strict=True):
            total += (2 if wide else 1) * sign * other * _squared(each.T @ signed)
    if wide_parts := list(compress(parts, is_wide)):
        columns = np.concatenate([np.full(part.shape[1], sign) for sign, part in wide_parts])
        stacked = sparse.hstack([sparse.csr_array(part) for _, part in wide_parts], format="csr")
        blocks = [(signs[rows.start], stacked[rows]) for rows in scores.blocks]
        for (sign, left), (other, right) in product(blocks, repeat=2):
            total += sign * other * _squared_product(left, columns, right)
    return total


def _squared(matrix: Array | Sparse) -> float:
    return float((matrix * matrix).sum())


def _squared_product(left: Sparse, signs: Array, right: Sparse) -> float:
    """The sum of squares of left diag(signs) rightᵀ, by whichever product is the sparser."""
    in_columns = [np.bincount(each.indices, minlength=len(signs)) * 1.0 for each in (left, right)]
    if left is right and (np.diff(left.indptr) ** 2.0).sum() < in_columns[0] @ in_columns[1]:
        gram = left.T @ left
        return float(signs @ ((gram * gram) @ signs))
    return _squared(compact(left * signs) @ compact(right).T)
