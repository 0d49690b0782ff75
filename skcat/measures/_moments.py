"""The few averages through which a measure of many items depends on their table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import IN_CACHE, row_batches
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """A cell's statistics: 1, then some sums over the items, then one sum of squares.

    `values[i]` has a row for each category of item i, with what it adds to each sum. None is
    negative. The last statistic adds up the squares of the last `n_squared` sums. The moments of
    a table are the totals of these statistics over its cells.
    """

    values: tuple[Array, ...]
    n_squared: int

    @property
    def size(self) -> int:
        return self.values[0].shape[1] + 2

    @cached_property
    def squared(self) -> list[Array]:
        """What each item adds to the sums that are squared."""
        return [own[:, -self.n_squared :] for own in self.values]

    @cached_property
    def counts_votes(self) -> bool:
        """Whether the sums are just the numbers of items in each category."""
        votes = np.eye(self.n_squared)
        return all(np.array_equal(own, votes) for own in self.values)

    def at(self, codes: Array) -> Array:
        """The statistics of each row of the items' codes."""
        stacked = np.vstack(self.values)
        starts = np.cumsum([0, *map(len, self.values[:-1])])
        statistics = np.ones((len(codes), self.size))
        for rows in row_batches(len(codes), len(starts), IN_CACHE):
            columns = codes[rows] + starts
            pointers = np.arange(len(columns) + 1) * len(starts)
            entries = np.ones(columns.size), columns.ravel(), pointers
            one_hot = sparse.csr_array(entries, shape=(len(columns), len(stacked)))
            statistics[rows, 1:-1] = one_hot @ stacked
        statistics[:, -1] = (statistics[:, -1 - self.n_squared : -1] ** 2).sum(axis=1)
        return statistics

    def of_every_cell(self) -> Array:
        """The matrix that takes the items' flattened table to its moments."""
        shape = [len(own) for own in self.values]
        return self.at(np.indices(shape).reshape(len(shape), -1).T).T

    def with_item(self, moments: Array, added: Array) -> Array:
        """The `moments` of some items, along the last axis, once one more has `added` its values.

        This is linear in the moments, which is why no list of cells is needed to find them.
        """
        total = moments[..., :1]
        sums = moments[..., 1:-1]
        squares = moments[..., -1:]
        own = added[..., -self.n_squared :]
        theirs = sums[..., -self.n_squared :]
        squares = squares + (own * (2 * theirs + total * own)).sum(axis=-1, keepdims=True)
        return np.concatenate([total, sums + total * added, squares], axis=-1)

    def recoded(self, places: Sequence[Sequence[int]]) -> "Moments":
        """The same statistics, where category c of item i is what was `places[i][c]`."""
        pairs = zip(self.values, places, strict=True)
        return Moments(tuple(own[list(place)] for own, place in pairs), self.n_squared)
