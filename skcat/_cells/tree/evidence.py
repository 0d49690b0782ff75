"""Rows with gaps as evidence on a junction tree, arranged once for many passes of messages.

At each clique a row is one of a few *cases*: what it observes there, and below as far as its gaps
reach. Rows that are the same case share their work, so a pass costs far less than rows × cliques
where gaps are scattered. A case has an *entry* for each way to fill its gaps in the clique, and a
*slot* for each way to fill those in the separator above. Its message is a number in each slot.
A case with no gap in the separator is *closed*: nothing below it depends on anything above.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcat._cells.completions import count_completions, list_completions
from skcat._cells.counts import count_cells
from skcat._cells.tree.junction_tree import Tree
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.keys import number_rows
from skcat._typing import Array


class Cases(NamedTuple):
    """The cases of one clique. Entries are sorted by slot, and slots by case."""

    of_row: Array
    is_closed: Array
    # Whether a case is barren: it observes none of the clique's new variables, nor any below.
    is_barren: Array
    first_slot: Array
    case_of_slot: Array
    # For each entry: its slot, and its place among the stacked cells of all the cliques.
    slots: Array
    cells: Array
    # For each child that some gap reaches: the slot there that each entry agrees with. A closed
    # case of the child is no concern of its parent's, and has the number after the last slot.
    links: dict[int, Array]

    @property
    def n_slots(self) -> int:
        return len(self.case_of_slot)


class Evidence:
    """Rows of `codes`, with −1 for a gap, and their `weights`, which are 1 unless given.

    Tables on the cliques are stacked in one vector, each with its last variable changing fastest,
    as `Margins` stacks them. A variable that no clique holds is ignored.
    """

    def __init__(
        self, shape: Sequence[int], tree: Tree, codes: Array, weights: Array | None = None
    ) -> None:
        self.shape = tuple(shape)
        self.tree = tree
        self.codes = np.asfortranarray(codes)
        self.weights = np.ones(len(codes)) if weights is None else weights
        self.starts = np.cumsum([0, *(count_cells(shape, axes) for axes in tree.cliques)])
        self._n_entries = 0
        found: dict[int, Cases] = {}
        open_children: list[dict[int, Cases]] = [{} for _ in tree.cliques]
        for clique, parent in reversed(list(enumerate(tree.parents))):
            found[clique] = cases = self._cases(clique, open_children[clique])
            if not cases.is_closed.all():
                open_children[parent][clique] = cases
        self.cliques = [found[clique] for clique in range(len(tree.cliques))]

    @classmethod
    def none(cls, shape: Sequence[int], tree: Tree) -> "Evidence":
        """One row that observes nothing, whose posterior is the distribution itself."""
        return cls(shape, tree, np.full((1, len(shape)), -1, dtype=np.int8))

    @cached_property
    def cells(self) -> Array:
        """The stacked cell of each entry of each clique."""
        return np.concatenate([cases.cells for cases in self.cliques])

    @cached_property
    def is_barren(self) -> Array:
        """For each entry of each clique, whether its case is."""
        return np.concatenate([c.is_barren[c.case_of_slot[c.slots]] for c in self.cliques])

    def tally(self, weights: Array | None = None) -> list[Array]:
        """For each clique, the weight of the rows in each case."""
        if weights is None:
            return self._own_tally
        return [np.bincount(each.of_row, weights, len(each.is_closed)) for each in self.cliques]

    @cached_property
    def _own_tally(self) -> list[Array]:
        return self.tally(self.weights)

    @cached_property
    def whole_counts(self) -> Array:
        """In each stacked cell, the weight of the rows that observe all of its clique."""
        counts = np.zeros(self.starts[-1])
        for cases, tally in zip(self.cliques, self.tally(), strict=True):
            case = cases.case_of_slot[cases.slots]
            is_whole = np.bincount(case)[case] == 1
            np.add.at(counts, cases.cells[is_whole], tally[case[is_whole]])
        return counts

    def _cases(self, clique: int, children: dict[int, Cases]) -> Cases:
        axes = self.tree.cliques[clique]
        sizes = [self.shape[axis] for axis in axes]
        columns = [self.codes[:, axis] for axis in axes]
        below = [np.where(c.is_closed[c.of_row], -1, c.of_row) for c in children.values()]
        counts = [len(child.is_closed) for child in children.values()]
        example, of_row = number_rows(columns + below, sizes + counts)
        of_row = of_row.astype(np.min_scalar_type(-len(example)))
        codes = np.column_stack([column[example] for column in columns])

        self._n_entries += int(count_completions(codes, sizes).sum()) * (1 + len(children))
        MATRIX_ENTRIES.check(
            self._n_entries,
            "Completing these gaps",
            "Leave out rows that observe very little, or terms that tie many variables together.",
        )
        case, cells = list_completions(codes, sizes)

        def places(child: int) -> tuple[Array, Array]:
            """Which way each entry fills the gaps above `child`, and each case's number of ways."""
            place = np.zeros(len(cells), np.intp)
            n_ways = np.ones(len(codes), np.intp)
            for axis in self.tree.separator(child):
                at = axes.index(axis)
                ways = np.where(codes[:, at] < 0, sizes[at], 1)
                level = cells // count_cells(self.shape, axes[at + 1 :]) % ways[case]
                place = place * ways[case] + level
                n_ways = n_ways * ways
            return place, n_ways

        place, n_slots = places(clique)
        first_slot = np.cumsum(n_slots) - n_slots
        slots = first_slot[case] + place
        order = np.argsort(slots, kind="stable")
        new = [at for at, axis in enumerate(axes) if axis not in self.tree.separator(clique)]
        links = {}
        is_barren = np.asarray((codes[:, new] < 0).all(axis=1))
        for (number, child), own in zip(children.items(), below, strict=True):
            is_barren &= (own[example] < 0) | child.is_barren[own[example]]
            theirs = own[example][case]
            link = np.where(theirs < 0, child.n_slots, child.first_slot[theirs] + places(number)[0])
            links[number] = link[order]
        return Cases(
            of_row,
            n_slots == 1,
            is_barren,
            first_slot,
            np.repeat(np.arange(len(codes)), n_slots),
            slots[order],
            cells[order] + self.starts[clique],
            links,
        )
