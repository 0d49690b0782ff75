"""Junction trees: how a set of margins splits into cliques that overlap along a tree.

The graph is triangulated by eliminating variables with the minimum-fill heuristic (Kjærulff 1990).
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from skcat._typing import Axes


class Tree(NamedTuple):
    """Cliques of sorted axes, parents first. A clique that shares nothing has parent −1."""

    cliques: tuple[Axes, ...]
    parents: tuple[int, ...]

    def separator(self, clique: int) -> Axes:
        parent = self.parents[clique]
        shared = self.cliques[parent] if parent >= 0 else ()
        return tuple(axis for axis in self.cliques[clique] if axis in shared)

    def homes(self) -> dict[int, int]:
        """For each variable, the clique nearest the root that holds it."""
        cliques = reversed(list(enumerate(self.cliques)))
        return {axis: clique for clique, axes in cliques for axis in axes}

    def contract(self, keep: Callable[[Axes], bool]) -> "Tree":
        """Merge each clique into its parent unless `keep` accepts their separator."""
        members: list[set[int]] = []
        parents: list[int] = []
        merged_into = {-1: -1}
        for clique, parent in enumerate(self.parents):
            if parent < 0 or keep(self.separator(clique)):
                merged_into[clique] = len(members)
                members.append(set())
                parents.append(merged_into[parent])
            else:
                merged_into[clique] = merged_into[parent]
            members[merged_into[clique]].update(self.cliques[clique])
        return Tree(tuple(tuple(sorted(axes)) for axes in members), tuple(parents))

    def with_singletons(self, axes: Iterable[int]) -> "Tree":
        """Give a clique of its own to each of `axes` that no clique holds."""
        held = {axis for clique in self.cliques for axis in clique}
        extra = tuple((axis,) for axis in axes if axis not in held)
        return Tree(self.cliques + extra, self.parents + (-1,) * len(extra))


@lru_cache(maxsize=64)
def junction_tree(margins: tuple[Axes, ...]) -> Tree:
    """The cliques of a triangulation in which every margin lies within a clique."""
    steps = _eliminate(margins)
    rank = {axis: step for step, (axis, _) in enumerate(steps)}
    members: list[set[int]] = []
    parents: list[int] = []
    home: dict[int, int] = {}
    for axis, neighbours in reversed(steps):
        parent = home[min(neighbours, key=rank.__getitem__)] if neighbours else -1
        if parent >= 0 and members[parent] == neighbours:
            members[parent].add(axis)
            home[axis] = parent
        else:
            home[axis] = len(members)
            members.append(neighbours | {axis})
            parents.append(parent)
    return Tree(tuple(tuple(sorted(axes)) for axes in members), tuple(parents))


def _eliminate(margins: Sequence[Axes]) -> list[tuple[int, set[int]]]:
    """Remove variables one by one, each time the one whose neighbours need fewest new edges."""
    graph: dict[int, set[int]] = defaultdict(set)
    for margin in margins:
        for axis in margin:
            graph[axis].update(other for other in margin if other != axis)

    def fill(axis: int) -> int:
        return sum(len(graph[axis] - graph[other]) - 1 for other in graph[axis])

    steps = []
    while graph:
        by_degree = sorted(graph, key=lambda axis: (len(graph[axis]), -axis))
        axis = next((axis for axis in by_degree if fill(axis) == 0), -1)
        if axis < 0:
            axis = min(by_degree[:50], key=fill)
        neighbours = graph.pop(axis)
        for other in neighbours:
            graph[other] |= neighbours
            graph[other] -= {axis, other}
        steps.append((axis, neighbours))
    return steps
