"""Decomposable models, and the steps between them: one edge of the graph at a time.

A model is decomposable if its highest terms are the cliques of a chordal graph. It stays so when
an edge that lies in one clique only is dropped, or when two variables are joined whose common
neighbours separate them (Frydenberg and Lauritzen 1989).
"""

from collections import Counter
from itertools import combinations

from skcat._cells.tree.junction_tree import junction_tree
from skcat._typing import Axes
from skcat.model_selection._stepwise.hierarchies import Hierarchies, Step, Terms, highest


class DecomposableModels(Hierarchies):
    def check_start(self) -> None:
        if self.special:
            raise ValueError(
                f"A model with the special term {self.special[0]} is not decomposable. Leave it "
                "out of the formula, or use decomposable=False."
            )
        for clique in junction_tree(tuple(highest(self.given))).cliques:
            if clique not in self.given:
                raise ValueError(
                    "The search starts from the estimator's formula, which is not decomposable: "
                    f"it has a loop that needs a term such as {self.name(clique, '*')}. Leave "
                    "out the formula, or use decomposable=False."
                )

    def additions(self, terms: Terms, max_order: int) -> list[Step]:
        neighbours: dict[int, set[int]] = {axis: set() for axis in self.axes}
        for first, second in (term for term in terms if len(term) == 2):
            neighbours[first].add(second)
            neighbours[second].add(first)
        tree = junction_tree(tuple(highest(terms)))
        separators = sorted({tree.separator(clique) for clique in range(len(tree.cliques))})
        return [
            Step("add", pair, given)
            for given in separators
            if len(given) + 2 <= max_order
            for pair in _pairs_separated_by(given, neighbours)
        ]

    def removals(self, terms: Terms) -> list[Step]:
        cliques = highest(terms)
        n_homes = Counter(pair for clique in cliques for pair in combinations(clique, 2))
        return [
            Step("drop", pair, tuple(axis for axis in clique if axis not in pair))
            for clique in cliques
            for pair in combinations(clique, 2)
            if n_homes[pair] == 1 and pair not in self.required
        ]


def _pairs_separated_by(given: Axes, neighbours: dict[int, set[int]]) -> list[Axes]:
    """The pairs of common neighbours of `given` that no path joins but through `given`."""
    common = sorted(set(neighbours).intersection(*(neighbours[axis] for axis in given)))
    side: dict[int, int] = dict.fromkeys(given, -1)
    for origin in common:
        waiting = [origin]
        while waiting:
            if (axis := waiting.pop()) not in side:
                side[axis] = origin
                waiting += neighbours[axis]
    return [pair for pair in combinations(common, 2) if side[pair[0]] != side[pair[1]]]
