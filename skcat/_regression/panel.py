"""Answers arranged so that subjects with equally many can be worked on together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import IN_CACHE, row_batches
from skcat._numerics.variance import Clustered, SignedRoot, Variance
from skcat._typing import Array


@dataclass(frozen=True)
class Batch:
    """Some `members` of the group of subjects who have `size` rows each."""

    size: int
    group_rows: slice
    group_subjects: slice
    members: slice

    def _grid(self, values: Array) -> Array:
        n_subjects = self.group_subjects.stop - self.group_subjects.start
        return values[..., self.group_rows].reshape(*values.shape[:-1], self.size, n_subjects)

    def take(self, values: Array) -> Array:
        """From (..., all rows) to (..., answers in order of time, members)."""
        return self._grid(values)[..., self.members]

    def put(self, target: Array, values: Array) -> None:
        """Write where `take` reads."""
        self._grid(target)[..., self.members] = values

    @cached_property
    def subjects(self) -> Array:
        first = self.group_subjects.start
        return first + np.arange(*self.members.indices(self.group_subjects.stop - first))

    def split(self, entries: int) -> Iterator["Batch"]:
        """Parts of a whole group, for work that takes `entries` numbers for each subject."""
        parts = row_batches(len(self.subjects), entries, IN_CACHE)
        return (replace(self, members=part) for part in parts)


def member_products(left: Array, right: Array) -> Array:
    """From (p, ..., members) and (q, ..., members) to sums of products (members, p, q)."""
    first, second = (
        np.ascontiguousarray(np.moveaxis(each, -1, 0)).reshape(each.shape[-1], len(each), -1)
        for each in (left, right)
    )
    return first @ second.mT


class Pairs(NamedTuple):
    """The rows of pairs of one subject's answers, the earlier first."""

    first: Array
    second: Array


class Panel:
    """The answers, a row each, sorted by subjects' sizes, then place in time, then subject.

    Arrays have the rows or the subjects on their last axis. `order` says which of the given rows
    each one is. `weights` has a frequency for each subject, and `chosen` the indicators of the
    rows' categories. An occasion is the rank of a time among the distinct times.
    """

    def __init__(
        self,
        codes: Array,
        n_categories: int,
        subjects: Array,
        times: Array | None,
        weights: Array,
        counts: Array | None = None,
    ) -> None:
        """`subjects` are codes from 0 with none unused, and `weights` are given by row.

        `counts` says for how many equal answers of its subject each row stands. A row's weight is
        that count times its subject's frequency.
        """
        values, occasions = np.unique(0 if times is None else times, return_inverse=True)
        in_time = np.argsort(subjects.astype(np.int64) * len(values) + occasions, kind="stable")
        sizes = np.bincount(subjects)
        starts = np.cumsum(sizes) - sizes
        self.groups: list[Batch] = []
        orders = []
        owners = []
        n_rows = n_subjects = 0
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            first = starts[sizes == size]
            orders.append(in_time[first + np.arange(size)[:, None]].ravel())
            owners.append(np.tile(n_subjects + np.arange(len(first)), size))
            rows = slice(n_rows, n_rows + size * len(first))
            members = slice(n_subjects, n_subjects + len(first))
            self.groups.append(Batch(size, rows, members, slice(None)))
            n_rows = rows.stop
            n_subjects = members.stop
        self.order = np.concatenate(orders)
        self.subjects = np.concatenate(owners)
        self.has_counts = counts is not None and bool((counts != 1).any())
        self.counts = np.ones(n_rows) if counts is None else counts[self.order]
        # The number of answers that each subject has.
        self.sizes = np.bincount(self.subjects, self.counts)
        self.largest = int(self.sizes.max())

        self.n_categories = n_categories
        self.codes = codes[self.order].astype(np.intp)
        self.chosen = (self.codes == np.arange(n_categories)[:, None]).astype(float)

        self.n_occasions = len(values)
        self.occasions = np.broadcast_to(occasions, n_rows)[self.order]
        self.times = values[self.occasions]

        self.row_weights = weights[self.order]
        self.weights = np.empty(n_subjects)
        self.weights[self.subjects] = self.row_weights / self.counts
        self.total = float(self.row_weights.sum())
        self.shares = self.chosen @ self.row_weights / self.total
        # How the subjects were sampled: independently, unless a survey replaces this.
        self.sampling: Variance = Clustered()

    @cached_property
    def root(self) -> SignedRoot:
        """For the variances of weighted sums over the subjects."""
        return self.sampling.root(self.weights)

    def with_frequencies(self, frequencies: Array) -> tuple["Panel", Array]:
        """The panel of the subjects that have a frequency, and which row here each of its is."""
        rows = np.flatnonzero(frequencies[self.subjects])
        subjects = self.subjects[rows]
        panel = Panel(
            codes=self.codes[rows],
            n_categories=self.n_categories,
            subjects=(np.cumsum(frequencies > 0) - 1)[subjects],
            times=self.times[rows],
            weights=frequencies[subjects] * self.counts[rows],
            counts=self.counts[rows],
        )
        return panel, rows[panel.order]

    def batches(self, entries: Callable[[int], int]) -> Iterator[Batch]:
        """All the subjects, for work that takes `entries(size)` numbers for each."""
        for group in self.groups:
            yield from group.split(entries(group.size))

    def counted(self, values: Array) -> Array:
        """From values (..., rows) of one answer to those of all the answers that a row counts."""
        return values * self.counts if self.has_counts else values

    def totals(self, values: Array) -> Array:
        """Each subject's sum over its answers: from (..., rows) to (..., subjects)."""
        values = self.counted(values)
        if len(self.weights) == len(self.codes):
            return values
        return np.concatenate([group.take(values).sum(axis=-2) for group in self.groups], axis=-1)

    def pair_totals(self, values: Array) -> Array:
        """Each subject's sum of the products of `values` over the pairs of its answers."""
        return (self.totals(values) ** 2 - self.totals(values**2)) / 2

    def mean_product(self, values: Array) -> float:
        """The mean of those products over all subjects' pairs."""
        return float(self.weights @ self.pair_totals(values) / (self.weights @ self.n_pairs))

    @cached_property
    def n_pairs(self) -> Array:
        """The number of pairs among each subject's answers."""
        return self.sizes * (self.sizes - 1) / 2

    def pairs(self, reach: int) -> Pairs:
        """Every pair of a subject's answers that are at most `reach` places apart."""
        rows = np.arange(len(self.codes))
        grids = [group.take(rows) for group in self.groups]
        steps = [(grid, s) for grid in grids for s in range(1, min(len(grid) - 1, reach) + 1)]
        return Pairs(
            np.concatenate([rows[:0], *(grid[:-step].ravel() for grid, step in steps)]),
            np.concatenate([rows[:0], *(grid[step:].ravel() for grid, step in steps)]),
        )

    def lags(self, pairs: Pairs) -> Array:
        return self.times[pairs.second] - self.times[pairs.first]

    def lag_scale(self) -> tuple[float, float]:
        """The shortest lag between neighbouring answers, and the median one as a multiple of it."""
        lags = self.lags(self.pairs(1))
        return float(lags.min()), float(np.median(lags) / lags.min())

    def pairs_of_occasions(self, pairs: Pairs) -> tuple[Array, Array]:
        """The pairs of occasions that occur, a row each, and which of them each pair is."""
        keys = self.occasions[pairs.first] * self.n_occasions + self.occasions[pairs.second]
        found, kinds = np.unique(keys, return_inverse=True)
        return np.column_stack(np.divmod(found, self.n_occasions)), kinds
