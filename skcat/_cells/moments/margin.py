"""A margin of many variables, held as a few moments in place of its cells."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from skcat._cells.counts import count_cells
from skcat._typing import Array, Axes, Sparse
from skcat.measures._moments import Moments


class MomentMargin(tuple[int, ...]):
    """The axes of a margin, which has the `moments` of its `items` in each cell of the axes `by`.

    It is a tuple of all those axes, so whatever asks only which variables a margin holds can
    take it for an ordinary one. Its length in a stacked vector is given by `margin_size`.
    """

    by: Axes
    items: Axes
    moments: Moments

    @classmethod
    def of(cls, items: Axes, moments: Moments, by: Axes = ()) -> "MomentMargin":
        margin = cls(by + items)
        margin.by = by
        margin.items = items
        margin.moments = moments
        return margin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MomentMargin) and vars(self) == vars(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def statistics(self, codes: Array) -> Array:
        """What an individual in each row of `codes` adds to the moments."""
        return self.moments.at(codes[:, list(self.items)])

    def from_pairs(self, shape: Sequence[int]) -> tuple[list[Axes], Sparse]:
        """The margins of one item and of two, and the matrix that takes them to the moments."""
        values = self.moments.values
        squared = self.moments.squared
        size = self.moments.size
        margins: list[Axes] = [(item,) for item in self.items]
        parts = [
            np.vstack([np.full(len(own), 1 / len(values)), own.T, (part**2).sum(axis=1)])
            for own, part in zip(values, squared, strict=True)
        ]
        last = np.eye(size)[:, -1:]
        for i, j in combinations(range(len(values)), 2):
            margins.append((self.items[i], self.items[j]))
            parts.append(last * 2 * (squared[i] @ squared[j].T).ravel())
        groups = sparse.eye_array(count_cells(shape, self.by))
        matrix = sparse.hstack([sparse.kron(groups, sparse.coo_array(part)) for part in parts])
        return [self.by + axes for axes in margins], matrix


def held_as(axes: Axes, moments: Moments | None) -> Axes:
    """The margin of `axes` as a measure takes it: by its `moments`, or else by its cells."""
    return axes if moments is None else MomentMargin.of(axes, moments)


def crossed(leading: Axes, margin: Axes) -> Axes:
    """A margin within each cell of some further variables."""
    if isinstance(margin, MomentMargin):
        return MomentMargin.of(margin.items, margin.moments, leading + margin.by)
    return leading + margin


def listed_axes(margin: Axes) -> Axes:
    """Those of a margin's variables whose cells it lists."""
    return margin.by if isinstance(margin, MomentMargin) else margin


def per_cell(margin: Axes) -> int:
    """How many numbers a margin holds for each cell that it lists."""
    return margin.moments.size if isinstance(margin, MomentMargin) else 1


def margin_size(shape: Sequence[int], margin: Axes) -> int:
    return count_cells(shape, listed_axes(margin)) * per_cell(margin)
