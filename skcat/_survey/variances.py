"""Design-based variances of weighted totals: from clusters in strata, or from replicate weights.

A *unit* is a set of individuals who have the same score: a row of a table, or a subject of a
regression. Only each unit's total weight in each cluster or replicate is kept.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import compact, dense, divide
from skcat._numerics.variance import SignedRoot, UnitScores, Variance
from skcat._results.summary.formatting import counted
from skcat._typing import Array, Sparse

# R's survey package takes the rank of replicate weights at this tolerance, which allows for
# rounded weights.
_RANK_TOLERANCE = 1e-5


class SurveyVariance(Variance):
    """Binder's (1983) sandwich, with the variance of the total score that the design implies."""

    @abstractmethod
    def regrouped(self, groups: Sparse) -> Self:
        """The variance for other units, into which a 0/1 matrix sums these."""

    @abstractmethod
    def root_of_totals(self, weights: Array) -> SignedRoot:
        """The covariance of the units' weights, whose sum is an estimate too."""

    def root(self, weights: Array) -> SignedRoot:
        return _with_fixed_sum(self.root_of_totals(weights), weights / weights.sum())

    def _sandwich(
        self, bread: Array, information: Array, scores: Iterable[UnitScores], free: Array
    ) -> Array:
        batches = list(scores)
        order = np.argsort(np.concatenate([batch.units for batch in batches]))
        weights = np.concatenate([batch.weights for batch in batches])[order]
        values = np.concatenate([batch.values.T for batch in batches])[order]
        return bread @ self.root(weights).covariance(values) @ bread

    @abstractmethod
    def describe(self) -> str:
        """The design in a few words, for a summary."""

    @abstractmethod
    def clustered(self, task: str) -> "Clusters":
        """Itself, or a refusal of a `task` that needs to know the clusters."""


@dataclass(frozen=True, eq=False)
class Clusters(SurveyVariance):
    """Clusters that were drawn independently within strata.

    `totals` has a row for each cluster and a column for each unit. `stratum` is each cluster's,
    and `unsampled` is each stratum's share of clusters that were not drawn. A stratum with a single
    cluster is measured from the overall mean, so it adds nothing only if that share is zero.
    """

    totals: Sparse
    stratum: Array
    unsampled: Array

    @classmethod
    def of(cls, totals: Sparse, stratum: Array, unsampled: Array) -> "Clusters":
        """The df are the clusters less the strata, counting those that have individuals."""
        occupied = stratum[np.diff(totals.indptr) > 0]
        df = len(occupied) - np.count_nonzero(np.bincount(occupied))
        return cls(totals, stratum, unsampled, df=int(df))

    @property
    def sizes(self) -> Array:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum, minlength=len(self.unsampled))

    def regrouped(self, groups: Sparse) -> Self:
        return replace(self, totals=sparse.csr_array(self.totals @ groups))

    def df_within(self, groups: Array, n_groups: int) -> Array:
        in_clusters = sparse.csr_array(self.totals @ indicators(groups, n_groups))
        in_strata = sparse.csr_array(indicators(self.stratum, len(self.unsampled)).T @ in_clusters)
        n_clusters = np.bincount(in_clusters.indices, minlength=n_groups)
        return n_clusters - np.bincount(in_strata.indices, minlength=n_groups)

    def root_of_totals(self, weights: Array) -> SignedRoot:
        """Σ (1 − m/M) m/(m − 1) Σ (z − z̄)², over the totals z of a stratum's m of M clusters."""
        sizes = self.sizes
        factors = self.unsampled * np.maximum(divide(sizes, sizes - 1.0), 1.0)
        totals = compact(self.totals)
        clusters = totals * np.sqrt(factors[self.stratum])[:, None]
        of_means = np.sqrt(divide(factors, sizes) * (sizes > 1))
        strata = (indicators(self.stratum, len(sizes)) * of_means).T @ totals
        shared, single = _merge_single_entries(clusters)
        return SignedRoot([(1, shared), (1, single), (-1, compact(strata))])

    def describe(self) -> str:
        text = counted(len(self.stratum), "cluster")
        if len(self.unsampled) > 1:
            text += f" in {len(self.unsampled):,} strata"
        if (self.unsampled % 1).any():
            text += ", corrected for a finite population"
        return f"{text}; variances by linearisation"

    def clustered(self, task: str) -> "Clusters":
        return self

    def resample(self, rng: np.random.Generator) -> Array:
        """Weights from m − 1 of each stratum's m clusters, rescaled (Rao, Wu and Yue 1992)."""
        sizes = self.sizes
        order = np.argsort(self.stratum, kind="stable")
        strata = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
        drawn = order[(np.cumsum(sizes) - sizes)[strata] + rng.integers(sizes[strata])]
        repeats = np.bincount(drawn, minlength=len(order))
        factors = repeats * divide(sizes, sizes - 1.0)[self.stratum]
        # A single cluster is dropped or doubled, which gives it the variance that `root` does.
        is_single = sizes[self.stratum] == 1
        factors[is_single] = 2.0 * rng.integers(2, size=is_single.sum())
        return self.totals.T @ (1 + np.sqrt(self.unsampled)[self.stratum] * (factors - 1))

    def divided_by_stratum(self) -> tuple[Self, Array, Array, Array]:
        """The variance for units divided by stratum, and each part's unit, stratum and weight."""
        totals = sparse.coo_array(self.totals)
        keys = totals.col.astype(np.int64) * len(self.unsampled) + self.stratum[totals.row]
        distinct, parts = np.unique(keys, return_inverse=True)
        shape = len(self.stratum), len(distinct)
        divided = replace(self, totals=sparse.csr_array((totals.data, (totals.row, parts)), shape))
        units, strata = np.divmod(distinct, len(self.unsampled))
        return divided, units, strata, np.bincount(parts, totals.data)

    def assign_folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """A fold for each cluster, evenly within the strata and over the occupied clusters."""
        is_empty = np.diff(self.totals.indptr) == 0
        order = np.lexsort([rng.permutation(len(is_empty)), self.stratum, is_empty])
        folds = np.empty(len(order), dtype=np.intp)
        folds[order] = np.arange(len(order)) % n_folds
        return folds

    def select(self, is_chosen: Array) -> "Clusters":
        """The variance in a sample that has only some of these clusters."""
        rows = np.flatnonzero(is_chosen)
        return Clusters.of(self.totals[rows], self.stratum[rows], self.unsampled)


@dataclass(frozen=True, eq=False)
class Patterns:
    """The few distinct ways in which replicates reweight a row, which stand for its cluster.

    `factors` has a row for each pattern and a column for each replicate. `units` has a row for
    each pattern, and is positive for the units that have it.
    """

    factors: Array
    units: Sparse


@dataclass(frozen=True, eq=False)
class Replicates(SurveyVariance):
    """Replicate weights: `totals` has a row for each replicate and a column for each unit.

    No model is fitted again. The replicates give the covariance of the units' weights, and the
    delta method carries that to the estimates.
    """

    totals: Array
    scale: float
    patterns: Patterns | None = None

    def regrouped(self, groups: Sparse) -> Self:
        patterns = self.patterns and replace(self.patterns, units=self.patterns.units @ groups)
        # One replicate at a time, since SciPy would copy the whole array to transpose it.
        totals = np.array([row @ groups for row in self.totals])
        return replace(self, totals=totals, patterns=patterns)

    def df_within(self, groups: Array, n_groups: int) -> Array:
        """The rank of each group's replicate weights, less one."""
        if self.patterns is None:
            return np.full(n_groups, self.df)
        factors = self.patterns.factors
        present = dense(self.patterns.units @ indicators(groups, n_groups)).T > 0
        ranks = np.array([rank_of_gram(factors[rows].T @ factors[rows]) for rows in present])
        return np.clip(ranks - 1, 0, self.df)

    def root_of_totals(self, weights: Array) -> SignedRoot:
        return self._about_their_mean(self.totals)

    def root(self, weights: Array) -> SignedRoot:
        """Each replicate is scaled to the sample's size, so the variance of a share is exact."""
        sizes = self.totals.sum(axis=1, keepdims=True)
        return self._about_their_mean(self.totals * (weights.sum() / sizes))

    def _about_their_mean(self, totals: Array) -> SignedRoot:
        return SignedRoot([(1, np.sqrt(self.scale) * (totals - totals.mean(axis=0)))])

    def describe(self) -> str:
        return f"{len(self.totals):,} sets of replicate weights; variances by linearisation"

    def clustered(self, task: str) -> Clusters:
        raise ValueError(
            f"{task} needs the survey's clusters, and replicate weights do not show them. Give "
            "stratum= and cluster= in place of replicates=."
        )


def indicators(groups: Array, n_groups: int) -> sparse.csr_array:
    """A 0/1 matrix with a row for each entry of `groups`, and a column for each group."""
    entries = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return sparse.csr_array(entries, shape=(len(groups), n_groups))


def rank_of_gram(gram: Array) -> int:
    """The rank of some replicate weights W, given WᵀW."""
    return int(np.linalg.matrix_rank(gram, rtol=_RANK_TOLERANCE**2, hermitian=True))


def _merge_single_entries(rows: Array | Sparse) -> tuple[Array | Sparse, Array | Sparse]:
    """Two matrices whose products AᵀA sum to that of `rows`; the second has one entry a row.

    A sample with no clusters then has a row for each unit, not for each individual.
    """
    if not sparse.issparse(rows) and len(rows) <= rows.shape[1]:
        return rows, rows[:0]
    rows = sparse.csr_array(rows)
    is_single = np.diff(rows.indptr) <= 1
    singles = rows[is_single]
    lengths = np.sqrt(np.bincount(singles.indices, singles.data**2, rows.shape[1]).astype(float))
    return rows[~is_single], sparse.diags_array(lengths, format="csr")[lengths > 0]


def _with_fixed_sum(root: SignedRoot, shares: Array) -> SignedRoot:
    """The covariance of weights that are scaled to a fixed sum: (I − p1ᵀ) V (I − 1pᵀ)."""
    return residual_root(root, np.ones((len(shares), 1)), shares[None])


def residual_root(root: SignedRoot, columns: Array | Sparse, coefficients: Array) -> SignedRoot:
    """The root that takes the residuals u − X B u in place of the scores u.

    X is `columns` and B is `coefficients`. The covariance V becomes V − GᵀB − BᵀG, with
    G = XᵀV − ½ XᵀVX B. That is a difference of two squares, so the sparse blocks stay as they are.
    """
    with_columns = np.zeros_like(coefficients)
    squares = np.zeros(len(coefficients))
    for sign, block in root.blocks:
        deviations = block @ columns
        with_columns += sign * dense(deviations.T @ block)
        squares += (deviations**2).sum(axis=0)
    cross = with_columns - (with_columns @ columns) @ coefficients / 2
    # Any positive sizes give the same covariance; these avoid cancellation.
    sizes = np.sqrt(np.where(squares > 0, squares, 1.0))[:, None]
    first = coefficients * sizes / np.sqrt(2)
    second = cross / sizes / np.sqrt(2)
    return SignedRoot([*root.blocks, (1, first - second), (-1, first + second)])
