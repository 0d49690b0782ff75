"""How a survey drew its sample, and the variance of a weighted total that follows from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import compact, divide
from skcat._typing import Array, Sparse


class Spread(NamedTuple):
    """The covariance of some counts, as Σ sign AᵀA over the `blocks` A. It is never formed."""

    blocks: list[Array | Sparse]
    signs: list[float]


@dataclass(frozen=True, eq=False)
class SurveyDesign(ABC):
    """`totals` has a column for each kind of individual, and `df` is the design's df."""

    totals: Sparse
    df: int

    def regrouped(self, groups: Sparse) -> Self:
        """The design for other kinds of individual, into which a 0/1 matrix sums these."""
        return replace(self, totals=sparse.csr_array(self.totals @ groups))

    @abstractmethod
    def spread(self, counts: Array) -> Spread:
        """The covariance of the `counts` of each kind, once they are scaled to a fixed total."""

    @abstractmethod
    def clustered(self, task: str) -> "Clusters":
        """Itself, or a refusal of a `task` that needs to know the clusters."""


@dataclass(frozen=True, eq=False)
class Clusters(SurveyDesign):
    """A row of `totals` for each cluster, which lies in one `stratum`.

    `unsampled` is each stratum's share of clusters that were not drawn. A stratum with a single
    cluster is measured from the overall mean, so it adds nothing only if that share is zero.
    """

    stratum: Array
    unsampled: Array

    @property
    def sizes(self) -> Array:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum, minlength=len(self.unsampled))

    def clustered(self, task: str) -> "Clusters":
        return self

    def spread(self, counts: Array) -> Spread:
        """Σ (1 − m/N) m/(m − 1) Σ (z − z̄)², for z each cluster's total less its expected one."""
        sizes = self.sizes
        factors = self.unsampled * np.maximum(divide(sizes, sizes - 1.0), 1.0)
        totals = compact(self.totals)
        clusters = totals * np.sqrt(factors[self.stratum])[:, None]
        weights = np.sqrt(divide(factors, sizes) * (sizes > 1))[self.stratum]
        to_strata = sparse.csr_array((weights, (self.stratum, np.arange(len(weights)))))
        about_means = Spread([*_with_singles_merged(clusters), to_strata @ totals], [1, 1, -1])
        return _of_shares(about_means, counts / counts.sum())

    def resample(self, rng: np.random.Generator) -> Array:
        """Counts from m − 1 of each stratum's m clusters, rescaled (Rao, Wu and Yue 1992)."""
        sizes, order = self.sizes, np.argsort(self.stratum, kind="stable")
        own = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
        drawn = order[(np.cumsum(sizes) - sizes)[own] + rng.integers(sizes[own])]
        factors = (
            np.bincount(drawn, minlength=len(order)) * divide(sizes, sizes - 1.0)[self.stratum]
        )
        # A single cluster is dropped or doubled, which gives it the variance that `spread` does.
        is_single = sizes[self.stratum] == 1
        factors[is_single] = 2.0 * rng.integers(2, size=is_single.sum())
        return self.totals.T @ (1 + np.sqrt(self.unsampled)[self.stratum] * (factors - 1))

    def deal(self, n_folds: int, rng: np.random.Generator) -> Array:
        """A fold for each cluster, evenly within the strata and over the occupied clusters."""
        is_empty = np.diff(self.totals.indptr) == 0
        order = np.lexsort([rng.permutation(len(is_empty)), self.stratum, is_empty])
        folds = np.empty(len(order), dtype=np.intp)
        folds[order] = np.arange(len(order)) % n_folds
        return folds

    def select(self, clusters: Array) -> "Clusters":
        """The design of a sample that has only some of these clusters."""
        totals, stratum = self.totals[clusters], self.stratum[clusters]
        return Clusters(totals, count_df(totals, stratum), stratum, self.unsampled)


@dataclass(frozen=True, eq=False)
class Replicates(SurveyDesign):
    """A row of `totals` for each set of replicate weights."""

    scale: float

    def spread(self, counts: Array) -> Spread:
        """`scale` times the sum of squares of the replicates' shares about their mean."""
        totals = self.totals.toarray()
        shares = totals / totals.sum(axis=1, keepdims=True)
        deviations = (shares - shares.mean(axis=0)) * (np.sqrt(self.scale) * counts.sum())
        return Spread([deviations], [1])

    def clustered(self, task: str) -> Clusters:
        raise ValueError(
            f"{task} needs the survey's clusters, and replicate weights do not show them. Give "
            "Table.from_survey stratum= and cluster= in place of replicates=."
        )


def count_df(totals: Sparse, stratum: Array) -> int:
    """Clusters less strata, counting those that have individuals."""
    occupied = stratum[np.diff(totals.indptr) > 0]
    return len(occupied) - len(np.unique(occupied))


def _with_singles_merged(rows: Array | Sparse) -> tuple[Array | Sparse, Array | Sparse]:
    """Two matrices whose products AᵀA sum to that of `rows`; the second has one entry a row.

    A sample with no clusters then has a row for each kind of individual, not for each individual.
    """
    if not sparse.issparse(rows) and len(rows) <= rows.shape[1]:
        return rows, rows[:0]
    rows = sparse.csr_array(rows)
    is_single = np.diff(rows.indptr) <= 1
    singles = rows[is_single]
    lengths = np.sqrt(np.bincount(singles.indices, singles.data**2, rows.shape[1]).astype(float))
    return rows[~is_single], sparse.diags_array(lengths, format="csr")[lengths > 0]


def _of_shares(spread: Spread, shares: Array) -> Spread:
    """Take from the counts' changes what a change in their total explains, by two more rows."""
    with_total = sum(
        sign * (block.T @ block.sum(axis=1)) for block, sign in zip(*spread, strict=True)
    )
    # (I − p1ᵀ) V (I − 1pᵀ) is V + aaᵀ − bbᵀ for any positive size; this one avoids cancellation.
    size = np.sqrt(sum((block.sum(axis=1) ** 2).sum() for block in spread.blocks)) or 1.0
    middle = (np.asarray(with_total) - shares * np.sum(with_total) / 2) / size
    rows = [(shares * size - middle) / np.sqrt(2), (shares * size + middle) / np.sqrt(2)]
    return Spread([*spread.blocks, *(row[None] for row in rows)], [*spread.signs, 1, -1])
