"""Design-based variances of weighted totals, for clusters drawn in strata and in stages.

A *unit* is a set of individuals who have the same score: a row of a table, or a subject of a
regression. Only each unit's total weight in each cluster is kept.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import compact, dense, divide, from_triplets
from skcat._numerics.variance import SignedRoot, UnitScores, Variance
from skcat._results.summary.formatting import counted
from skcat._table.rows import group_rows
from skcat._typing import Array, Sparse


class SurveyVariance(Variance):
    """Binder's (1983) sandwich, with the variance of the total score that the design implies."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The total weight of each unit."""

    @abstractmethod
    def regrouped(self, groups: Sparse) -> Self:
        """The variance for other units, into which a 0/1 matrix sums these."""

    @abstractmethod
    def root_of_totals(self) -> SignedRoot:
        """The covariance of the units' weights, whose sum is an estimate too."""

    def root_of_shares(self) -> SignedRoot:
        """The same once they are scaled to a fixed sum: (I − p1ᵀ) V (I − 1pᵀ), for shares p."""
        root = self.root_of_totals()
        of_sum = [block.sum(axis=1)[:, None] for _, block in root.blocks]
        return residual_root(root, of_sum, self.weights[None] / self.weights.sum())

    def root(self, weights: Array) -> SignedRoot:
        """Rescaled to `weights`, which count a subject once where the design sums its rows."""
        root = self.root_of_shares()
        if np.allclose(weights, self.weights, rtol=1e-9, atol=0.0):
            return root
        ratios = weights / self.weights
        return SignedRoot((sign, compact(block * ratios)) for sign, block in root.blocks)

    def _sandwich(self, bread: Array, scores: Iterable[UnitScores]) -> Array:
        return bread @ self._covariance_of_scores(self._mean_scores(scores, len(bread))) @ bread

    def _mean_scores(self, scores: Iterable[UnitScores], n_params: int) -> Array | Sparse:
        """A row for each unit: its weighted score, divided by its weight in the design."""
        shape = len(self.weights), n_params
        means = None
        entries = []
        for batch in scores:
            values = batch.values * (batch.weights / self.weights[batch.units])
            if batch.places is None:
                means = np.empty(shape) if means is None else means
                means[batch.units] = values.T
            else:
                units = np.broadcast_to(batch.units, values.shape)
                entries.append((values.ravel(), units.ravel(), batch.places.ravel()))
        return from_triplets(entries, shape) if means is None else means

    def _covariance_of_scores(self, scores: Array | Sparse) -> Array:
        """That of the weighted total of the units' `scores`, which have a row each."""
        return self.root_of_shares().covariance(scores)

    @abstractmethod
    def describe(self) -> str:
        """The design in a few words, for a summary."""

    @abstractmethod
    def clustered(self, task: str) -> "ClusterSample":
        """Itself, or a refusal of a `task` that needs to know the clusters."""


class ClusterSample(SurveyVariance):
    """A design whose clusters are known, so that they can be drawn again or held out."""

    def clustered(self, task: str) -> Self:
        return self

    def _covariance_of_scores(self, scores: Array | Sparse) -> Array:
        """Scores sum to zero, so fixing the sum of the weights would change nothing."""
        return self.root_of_totals().covariance(scores)

    @property
    @abstractmethod
    def first_stage(self) -> "Clusters":
        """The primary sampling units, with the final weights."""

    def df_within(self, groups: Array, n_groups: int) -> Array:
        """The clusters less the strata, of those in which each group has members."""
        stage = self.first_stage
        in_clusters = sparse.csr_array(stage.totals @ indicators(groups, n_groups))
        in_strata = sparse.csr_array(indicators(stage.stratum, stage.n_strata).T @ in_clusters)
        n_clusters = (in_clusters > 0).T @ stage.copies
        return n_clusters - np.bincount(in_strata.indices, minlength=n_groups)

    @abstractmethod
    def resample(self, rng: np.random.Generator) -> Array:
        """The units' weights in a bootstrap sample. Their covariance is `root_of_totals`'s."""

    @abstractmethod
    def divided_by_stratum(self) -> tuple[Self, Array, Array]:
        """The variance for units that are divided by stratum, and each part's unit and stratum."""


@dataclass(frozen=True, eq=False)
class Clusters(ClusterSample):
    """Clusters that were drawn independently within strata.

    `totals` has a row for each cluster and a column for each unit. A row lies in one `stratum`, and
    is the sum of so many equal `copies`, which are more than one only for frequencies. Each
    stratum's variance is multiplied by its `correction` for a finite population. A stratum with a
    single cluster is not centred, so it adds nothing only if its correction is zero.
    """

    totals: Sparse
    stratum: Array
    correction: Array
    copies: Array

    @classmethod
    def of(cls, totals: Sparse, stratum: Array, correction: Array, copies: Array) -> "Clusters":
        """The df are the clusters less the strata, counting those that have individuals."""
        is_occupied = np.diff(totals.indptr) > 0
        df = copies[is_occupied].sum() - np.count_nonzero(np.bincount(stratum[is_occupied]))
        return cls(totals, stratum, correction, copies, df=int(df))

    @property
    def n_strata(self) -> int:
        return len(self.correction)

    @property
    def sizes(self) -> Array:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum, self.copies, self.n_strata).astype(np.int64)

    @cached_property
    def weights(self) -> Array:
        return self.totals.sum(axis=0)

    @cached_property
    def by_unit(self) -> sparse.csc_array:
        """`totals` in the layout that reads the units' values in order, which is faster."""
        return sparse.csc_array(self.totals)

    @property
    def first_stage(self) -> "Clusters":
        return self

    def regrouped(self, groups: Sparse) -> Self:
        return replace(self, totals=sparse.csr_array(self.totals @ groups))

    def _covariance_of_scores(self, scores: Array | Sparse) -> Array:
        """The scores are summed within clusters first, which reads them only once."""
        each_alone = replace(self, totals=sparse.eye_array(len(self.stratum), format="csr"))
        return each_alone.root_of_totals().covariance(self.by_unit @ scores)

    def root_of_totals(self) -> SignedRoot:
        """Σ (1 − m/M) m/(m − 1) Σ (z − z̄)², over the totals z of a stratum's m of M clusters."""
        sizes = self.sizes
        factors = self.correction * np.maximum(divide(sizes, sizes - 1.0), 1.0)
        totals = compact(self.totals)
        scales = np.sqrt(factors[self.stratum] / self.copies)
        clusters = sparse.diags_array(scales, format="csr") @ totals
        of_means = np.sqrt(divide(factors, sizes) * (sizes > 1))
        strata = (indicators(self.stratum, self.n_strata) * of_means).T @ totals
        shared, single = _merge_single_entries(clusters)
        return SignedRoot([(1, shared), (1, single), (-1, compact(strata))])

    def describe(self) -> str:
        text = counted(int(self.copies.sum()), "cluster")
        if self.n_strata > 1:
            text += f" in {self.n_strata:,} strata"
        if (self.correction % 1).any():
            text += ", corrected for a finite population"
        return text

    def resample(self, rng: np.random.Generator) -> Array:
        return self.totals.T @ self.draw_factors(self.correction, rng)

    def draw_factors(self, variances: Array, rng: np.random.Generator) -> Array:
        """A factor for each cluster's weights, with the mean 1 and its stratum's variance.

        It comes from drawing m − 1 of the stratum's m clusters (Rao, Wu and Yue 1992).
        """
        sizes = self.sizes
        order = np.argsort(self.stratum, kind="stable")
        strata = np.repeat(np.arange(self.n_strata), np.maximum(sizes - 1, 0))
        places = (np.cumsum(sizes) - sizes)[strata] + rng.integers(sizes[strata])
        drawn = np.repeat(order, self.copies[order])[places]
        repeats = np.bincount(drawn, minlength=len(order)) / self.copies
        factors = repeats * divide(sizes, sizes - 1.0)[self.stratum]
        # A single cluster is dropped or doubled, which gives it the variance that `root` does.
        is_single = sizes[self.stratum] == 1
        factors[is_single] = 2.0 * rng.integers(2, size=is_single.sum())
        return 1 + np.sqrt(variances)[self.stratum] * (factors - 1)

    def divided_by_stratum(self) -> tuple[Self, Array, Array]:
        return self.divided_by(self.stratum)

    def divided_by(self, groups: Array) -> tuple[Self, Array, Array]:
        """As `divided_by_stratum`, for any `groups` of the clusters."""
        totals = sparse.coo_array(self.totals)
        parts, units, part_groups = number_pairs(totals.col, groups[totals.row])
        shape = len(self.stratum), len(units)
        divided = sparse.csr_array((totals.data, (totals.row, parts)), shape)
        return replace(self, totals=divided), units, part_groups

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
        return self.of(self.totals[rows], self.stratum[rows], self.correction, self.copies[rows])


@dataclass(frozen=True, eq=False)
class Multistage(ClusterSample):
    """Clusters within clusters (Särndal, Swensson and Wretman 1992, section 4.4).

    Each stage's strata are the clusters of the stage above. It adds its own variance, times the
    sampling fractions above it, which its `correction` includes. `names` are the stages' columns.
    """

    stages: tuple[Clusters, ...]
    names: tuple[str, ...]

    @property
    def first_stage(self) -> Clusters:
        return self.stages[0]

    @property
    def weights(self) -> Array:
        return self.first_stage.weights

    def regrouped(self, groups: Sparse) -> Self:
        return replace(self, stages=tuple(stage.regrouped(groups) for stage in self.stages))

    def root_of_totals(self) -> SignedRoot:
        return SignedRoot(block for stage in self.stages for block in stage.root_of_totals().blocks)

    def describe(self) -> str:
        text = f"{len(self.names)} stages ({', '.join(self.names)}), the first of "
        text += self.first_stage.describe()
        if len(self.stages) < len(self.names):
            last = self.names[len(self.stages) - 1]
            text += f"; with no fpc for {last}, later stages add nothing"
        return text

    def resample(self, rng: np.random.Generator) -> Array:
        """The stages' factors are multiplied, so that no weight is negative.

        That inflates a stage's variance by the mean square of the factors above it, so each is
        drawn with a variance that is smaller by as much.
        """
        factors = np.ones(self.first_stage.n_strata)
        mean_squares = np.ones(len(factors))
        for stage in self.stages:
            own = stage.draw_factors(stage.correction / mean_squares, rng)
            factors = factors[stage.stratum] * own
            mean_squares = (mean_squares + stage.correction)[stage.stratum]
        return self.stages[-1].totals.T @ factors

    def divided_by_stratum(self) -> tuple[Self, Array, Array]:
        # Every stage has the same pairs of unit and stratum, and so numbers them alike.
        top_strata = np.arange(self.first_stage.n_strata)
        stages = []
        for stage in self.stages:
            top_strata = top_strata[stage.stratum]
            divided, units, strata = stage.divided_by(top_strata)
            stages.append(divided)
        return replace(self, stages=tuple(stages)), units, strata


def indicators(groups: Array, n_groups: int) -> sparse.csr_array:
    """A 0/1 matrix with a row for each entry of `groups`. A negative one is in no group."""
    is_in = groups >= 0
    entries = np.ones(np.count_nonzero(is_in)), groups[is_in], np.append(0, np.cumsum(is_in))
    return sparse.csr_array(entries, shape=(len(groups), n_groups))


def sum_by(groups: Array, units: Array, weights: Array, n_groups: int) -> sparse.csr_array:
    """The sum of the weights, with a row for each group and a column for each unit."""
    n_units = int(units.max()) + 1
    if n_groups * n_units > 4 * len(weights):
        return sparse.csr_array((weights, (groups, units)), shape=(n_groups, n_units))
    sums = np.bincount(groups * n_units + units, weights, n_groups * n_units)
    return sparse.csr_array(sums.reshape(n_groups, n_units))


def first_true(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def first_rows(codes: Array) -> Array:
    """The first row that has each code."""
    first = np.zeros(codes.max() + 1, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def number_pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The number of each pair of codes among the distinct pairs, in order, and those pairs."""
    pairs, numbers = group_rows([first, second], [int(first.max()) + 1, int(second.max()) + 1])
    return numbers, pairs[:, 0].astype(np.intp), pairs[:, 1].astype(np.intp)


def _merge_single_entries(rows: Array | Sparse) -> tuple[Array | Sparse, Array | Sparse]:
    """Two matrices whose products AᵀA sum to that of `rows`; the second has one entry a row.

    A sample with no clusters then has a row for each unit, not for each individual.
    """
    if not sparse.issparse(rows) and len(rows) <= rows.shape[1]:
        return rows, rows[:0]
    rows = sparse.csr_array(rows)
    is_single = np.diff(rows.indptr) <= 1
    if not is_single.any():
        return rows, rows[:0]
    singles = rows[is_single]
    lengths = np.sqrt(np.bincount(singles.indices, singles.data**2, rows.shape[1]).astype(float))
    return rows[~is_single], sparse.diags_array(lengths, format="csr")[lengths > 0]


def residual_root(
    root: SignedRoot, of_columns: Sequence[Array | Sparse], coefficients: Array
) -> SignedRoot:
    """The root that takes the residuals u − X B u in place of the scores u.

    `of_columns` has each block's product with X, and B is `coefficients`. The covariance V becomes
    V − GᵀB − BᵀG, with G = XᵀV − ½ XᵀVX B. That is a difference of two squares, so the sparse
    blocks stay as they are.
    """
    cross = np.zeros_like(coefficients)
    among_columns = np.zeros((len(coefficients),) * 2)
    squares = np.zeros(len(coefficients))
    for (sign, block), deviations in zip(root.blocks, of_columns, strict=True):
        gram = dense(deviations.T @ deviations)
        cross += sign * dense(deviations.T @ block)
        among_columns += sign * gram
        squares += gram.diagonal()
    cross -= among_columns @ coefficients / 2
    # Any positive sizes give the same covariance; these avoid cancellation.
    sizes = np.sqrt(np.where(squares > 0, squares, 1.0))[:, None]
    first = coefficients * sizes / np.sqrt(2)
    second = cross / sizes / np.sqrt(2)
    return SignedRoot([*root.blocks, (1, first - second), (-1, first + second)])
