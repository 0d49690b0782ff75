"""What a survey design does to a test: Rao and Scott's corrections, and the Wald statistic.

Under the hypothesis a chi-square statistic is a sum of squared normals, weighted by the
eigenvalues of a matrix Δ of design effects. Its mean and variance need only tr Δ and tr Δ².
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, product
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skcat._fitting.least_squares import SingularCovarianceError
from skcat._fitting.methods import METHODS
from skcat._fitting.solution import LeastSquares, Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.asymptotics import Asymptotics, asymptotics_of
from skcat._inference.covariance import TableCovariance
from skcat._inference.reference import chi2_pvalue
from skcat._inference.sandwich import RowScores
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide, split_space
from skcat._typing import Array, Sparse

# A design effect below this share of the largest, or of one, is zero but for rounding.
_NO_EFFECT = 1e-9
# A few more random directions than a space has make sure that they span it well.
_SPARE_DIRECTIONS = 8
# Up to this many clusters, a matrix of clusters by clusters is the quickest way to a trace.
_FEW_CLUSTERS = 500

Signed = tuple[float, Array | Sparse]


class DesignEffects(NamedTuple):
    """tr Δ and tr Δ², for a test on `df` constraints from a design on `design_df`."""

    trace: float
    trace_of_square: float
    df: int
    design_df: float

    @classmethod
    def of(cls, parts: list[Signed], scores: RowScores, df: int) -> "DesignEffects":
        return cls(trace(parts, scores), trace_of_square(parts, scores), df, scores.variance.df)

    @property
    def mean(self) -> float:
        return self.trace / self.df if self.trace > _NO_EFFECT else math.nan

    @property
    def df_num(self) -> float:
        """Satterthwaite's degrees of freedom."""
        return self.trace**2 / self.trace_of_square if self.trace > _NO_EFFECT else math.nan

    def first_order_pvalue(self, statistic: float) -> float:
        return chi2_pvalue(statistic / self.mean if self.df > 0 else statistic, self.df)

    def pvalue(self, statistic: float) -> float:
        """The second-order test, against an F distribution (Thomas and Rao 1987)."""
        if self.df <= 0:
            return chi2_pvalue(statistic, 0)
        ratio = max(statistic, 0.0) / (self.mean * self.df)
        return float(special.fdtrc(self.df_num, self.df_num * self.design_df, ratio))


def design_effects(
    wider: TableCovariance,
    wider_scores: RowScores,
    own: TableCovariance,
    scores: RowScores,
    df: int,
) -> DesignEffects:
    """From the plain covariances of two nested models, both taken at the restricted fit."""

    def deviations(of_wider: RowScores, of_own: RowScores) -> list[Signed]:
        parts = deviations_of_all(wider, of_wider, with_diagonal=not own.with_diagonal)
        narrower = deviations_of_all(own, of_own, with_diagonal=not wider.with_diagonal)
        return parts + [(-sign, part) for sign, part in narrower]

    effects = DesignEffects.of(deviations(wider_scores, scores), scores, df)
    if not scores.likelihood.has_sparse_gaps:
        return effects
    # Sparse data with gaps estimate the information poorly. So the design is compared with a
    # simple random sample of the same rows, whose design effects are one by definition.
    simple = scores.independent(scores.counts)
    baseline = trace(deviations(wider_scores.independent(scores.counts), simple), simple)
    scale = df / baseline if baseline > _NO_EFFECT else math.nan
    return effects._replace(
        trace=scale * effects.trace, trace_of_square=scale**2 * effects.trace_of_square
    )


def is_two_way_independence(hypothesis: Hypothesis) -> bool:
    joint = hypothesis.joint
    is_plain = not (hypothesis.blocks or hypothesis.strata.axes or len(hypothesis.zeros))
    is_independence = isinstance(joint, Hierarchy) and set(joint.terms) == {(), (0,), (1,)}
    return is_plain and is_independence and len(hypothesis.shape) == 2


def two_way_effects(scores: RowScores, df: int) -> DesignEffects:
    """Rao and Scott's (1984) own Δ, at the observed table, so that published tests agree.

    They take 1/0 as 0, which leaves of the main effects only those that vanish in empty cells.
    """
    rows, columns = (np.unique(codes, return_inverse=True)[1] for codes in scores.codes.T)
    is_empty = np.ones((rows.max() + 1, columns.max() + 1), dtype=bool)
    is_empty[rows, columns] = False

    def main_effects(rows: Array, columns: Array) -> sparse.csr_array:
        first, second = (sparse.eye_array(size, format="csr") for size in is_empty.shape)
        return sparse.hstack([first[rows], second[columns]], format="csr")

    in_empty = main_effects(*np.nonzero(is_empty))
    design = main_effects(rows, columns)
    vanishing = split_space((in_empty.T @ in_empty).toarray(), _NO_EFFECT)[2]
    information = vanishing.T @ ((design.T * scores.counts) @ design @ vanishing)
    values, vectors = np.linalg.eigh(information)
    kept = values > _NO_EFFECT * scores.counts.min()
    root = vanishing @ vectors[:, kept] / np.sqrt(values[kept])
    parts = [
        (1.0, compact(scores.root / np.sqrt(scores.counts))),
        (-1.0, (scores.root @ design) @ root),
    ]
    return DesignEffects.of(parts, scores, df)


class DesignWald(NamedTuple):
    """The Wald statistic of fit, and the design effects of its constraints."""

    statistic: float
    effects: Array


def design_wald(step: LeastSquares, plain: Asymptotics, scores: RowScores) -> DesignWald:
    """The constraints at the saturated estimate, against their design-based covariance."""
    constraints = _whitened_constraints(step, plain, scores)
    expected = plain.likelihood.saturated.fitted.at(scores.codes)
    values = constraints.T @ (scores.counts * (1 - step.fitted.at(scores.codes) / expected))
    deviations = scores.root @ constraints
    effects, axes = np.linalg.eigh((deviations.T * scores.signs) @ deviations)
    if effects.min(initial=1.0) <= _NO_EFFECT * effects.max(initial=1.0):
        raise SingularCovarianceError("some combination of the constraints varies in no cluster")
    return DesignWald(float(((values @ axes) ** 2 / effects).sum()), effects)


def _whitened_constraints(step: LeastSquares, plain: Asymptotics, scores: RowScores) -> Array:
    """Each row's influence on constraints that a simple random sample gives unit covariance.

    The residuals' covariance projects on those influences, so it maps random vectors onto them.
    """
    n_rows = len(scores.counts)
    width = plain.df_resid + _SPARE_DIRECTIONS
    MATRIX_ENTRIES.check(n_rows * width, "This Wald test", "Use results.rao_scott().")
    # Off the model its covariance does not split along a tree, so it is that of least squares.
    solution = Solution(plain.hypothesis, step.fitted, "", step=step)
    asymptotics = asymptotics_of(solution, plain.likelihood, METHODS["two_stage"])
    residual = difference(asymptotics.saturated_covariance, asymptotics.projection)
    roots = np.sqrt(scores.counts)[:, None]
    probes = np.random.default_rng(0).standard_normal((n_rows, width)) * roots
    image = np.zeros_like(probes)
    for sign, part in deviations_of_all(residual, scores.independent(np.ones(n_rows))):
        image += sign * dense(part @ (part.T @ probes))
    return np.linalg.svd(image * roots, full_matrices=False)[0][:, : plain.df_resid] / roots


def deviations_of_all(
    covariance: TableCovariance, scores: RowScores, with_diagonal: bool = True
) -> list[Signed]:
    """The signed deviations of every part of a plain covariance, its diagonal among them."""
    table = covariance.table
    parts = [(term.sign * 1.0, scores.of_term(term, table)) for term in covariance.terms]
    if covariance.with_diagonal and with_diagonal:
        scales = divide(1.0, np.sqrt(table.at(scores.codes)))
        parts.append((1.0, compact(scores.root * scales)))
    return parts


def difference(wider: TableCovariance, narrower: TableCovariance) -> TableCovariance:
    """The covariance of the residuals between two estimates, from theirs in one metric."""
    terms = [*wider.terms, *(replace(term, sign=-term.sign) for term in narrower.terms)]
    with_diagonal = wider.with_diagonal and not narrower.with_diagonal
    return TableCovariance(wider.table, terms, with_diagonal, wider.null_space)


def trace(parts: Sequence[Signed], scores: RowScores) -> float:
    """tr Δ, where Δ = Σ sign W Wᵀ diag(scores.signs) over the signed deviations W."""
    return sum(sign * float(scores.signs @ (part * part).sum(axis=1)) for sign, part in parts)


def trace_of_square(parts: Sequence[Signed], scores: RowScores) -> float:
    """tr Δ². No product is larger than the clusters squared, or than the parameters squared."""
    signs = scores.signs
    if len(signs) <= _FEW_CLUSTERS:
        delta = sum(sign * dense(part @ part.T) for sign, part in parts)
        return float(signs @ (delta * delta) @ signs)
    total = 0.0
    is_wide = [sparse.issparse(part) or part.shape[1] > len(signs) for _, part in parts]
    for sign, part in (each for each, wide in zip(parts, is_wide, strict=True) if not wide):
        signed = part * signs[:, None]
        for (other, each), wide in zip(parts, is_wide, strict=True):
            total += (2 if wide else 1) * sign * other * _squared(each.T @ signed)
    if wide_parts := list(compress(parts, is_wide)):
        columns = np.concatenate([np.full(part.shape[1], sign) for sign, part in wide_parts])
        stacked = sparse.hstack([sparse.csr_array(part) for _, part in wide_parts], format="csr")
        blocks = [(signs[rows.start], stacked[rows]) for rows in scores.signed_root.block_rows]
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
