"""Common categories for variables that a model compares."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from skcat._table.checks.identifiers import compared_with_time
from skcat._table.data import TableData, relabel
from skcat._table.labels import (
    NEAR_DIFFERENCES,
    has_natural_order,
    is_alphabetical,
    loose_key,
    near_duplicates,
    numeric_values,
    positions,
    show,
    sort_labels,
    union_of,
)
from skcat._warn import warn
from skcat.exceptions import DataWarning


def align(data: TableData, groups: Iterable[Sequence[int]]) -> TableData:
    """Give each group of axes the union of its labels, in one order."""
    labels = list(data.labels)
    ordered = list(data.ordered)
    for axes in _merge_overlapping(groups):
        if message := compared_with_time(data, axes):
            warn(message, DataWarning)
        common, known = _common_labels(data, axes)
        for axis in axes:
            labels[axis] = common
            ordered[axis] = known
    if tuple(labels) != data.labels:
        data = relabel(data, labels, list(map(positions, data.labels, labels)))
    return data if tuple(ordered) == data.ordered else replace(data, ordered=tuple(ordered))


def _merge_overlapping(groups: Iterable[Sequence[int]]) -> list[list[int]]:
    merged: list[dict[int, None]] = []  # each is an ordered set
    for group in groups:
        # Among all pairs of many raters, nearly every pair adds nothing.
        if merged and all(axis in merged[-1] for axis in group):
            continue
        touching = [axis for other in merged if other.keys() & group for axis in other]
        merged = [other for other in merged if not other.keys() & group]
        merged.append(dict.fromkeys([*touching, *group]))
    return [list(axes) for axes in merged if len(axes) > 1]


def _common_labels(data: TableData, axes: list[int]) -> tuple[tuple, bool]:
    """The union of the labels in order, and whether that order is known."""
    own = [data.labels[axis] for axis in axes]
    if all(labels == own[0] for labels in own):
        return own[0], any(data.ordered[axis] for axis in axes)
    union = union_of(own)
    chains = [positions(labels, union) for labels in own]
    _check_comparable(data, axes, union, chains)
    declared = [chain for chain, axis in zip(chains, axes, strict=True) if data.ordered[axis]]
    by_sorting = positions(sort_labels(union), union)
    rank = {code: place for place, code in enumerate(by_sorting)}
    natural = has_natural_order(union)
    if not declared and not natural and not is_alphabetical(own[0]):
        # An uncertain order is still a better guess than the alphabet's.
        order = _merge_orders(chains, rank)[0]
        known = False
    elif not declared or (natural and all(c == sorted(c, key=rank.__getitem__) for c in declared)):
        order = by_sorting
        known = natural
    else:
        order, known = _merge_orders(declared, rank)
    return tuple(union[code] for code in order), known


def _merge_orders(chains: list[list[int]], rank: dict[int, int]) -> tuple[list[int], bool]:
    """An order that keeps each chain's, and whether no other does. The first wins a conflict."""
    sorter = TopologicalSorter({code: () for chain in chains for code in chain})
    for chain in chains:
        for earlier, later in pairwise(chain):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        order = list(dict.fromkeys(code for chain in chains for code in chain))
        if len(order) > len(chains[0]):
            order = next((chain for chain in chains if len(chain) == len(order)), order)
        known = order in chains
    else:
        order = []
        known = True
        while ready := sorter.get_ready():
            known = known and len(ready) == 1
            order += sorted(ready, key=rank.__getitem__)
            sorter.done(*ready)
    placed = set(order)
    rest = [code for code in rank if code not in placed]
    return order + rest, known and not rest


def _check_comparable(
    data: TableData, axes: list[int], union: list, chains: list[list[int]]
) -> None:
    reached = set(chains[0])
    apart = dict(zip(axes[1:], chains[1:], strict=True))
    while linked := [axis for axis, chain in apart.items() if not reached.isdisjoint(chain)]:
        for axis in linked:
            reached.update(apart.pop(axis))
    if apart:
        first = axes[0]
        other = next(iter(apart))
        fault = (
            f"Variables {data.names[first]!r} and {data.names[other]!r} are compared by label, "
            f"but have none in common: {show(data.labels[first])} against "
            f"{show(data.labels[other])}."
        )
        if not _could_be_one_scale(union, [len(reached), len(union) - len(reached)]):
            raise ValueError(
                f"{fault} Relabel them alike, or give both the same list in categories=."
            )
        if len(union) > 2:
            warn(
                f"{fault} This was taken to mean that everyone changed. If so, give both the "
                "same list in categories=; if not, relabel them alike.",
                DataWarning,
            )
    across = [
        group
        for group in near_duplicates(union)
        if not any(set(group) <= set(data.labels[axis]) for axis in axes)
    ]
    if across:
        warn(
            f"Variables {show(data.names[axis] for axis in axes)} have labels that differ only in "
            f"{NEAR_DIFFERENCES}: {'; '.join(map(show, across[:10]))}. They were kept "
            "apart: clean them if they are the same.",
            DataWarning,
        )


def _could_be_one_scale(union: list, sizes: list[int]) -> bool:
    """Whether two sets of labels with none in common may be of a study where everyone changed."""
    if (values := numeric_values(union)) is not None:
        return len({later - earlier for earlier, later in pairwise(sorted(values))}) == 1
    if min(sizes) > 1 or len({type(label) for label in union}) > 1:
        return False
    # "Y" beside "yes" is one answer written in two ways.
    texts = sorted(str(loose_key(label)) for label in union)
    return not any(a == b or (len(a) == 1 and b.startswith(a)) for a, b in pairwise(texts))
