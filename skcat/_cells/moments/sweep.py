"""The moments of many items under a product along a tree, by one sweep through its cliques.

The sweep carries the moments of the items that it has passed, in each cell of the variables that
are still needed: those asked for, and those on which later cliques depend.
"""

from collections.abc import Sequence

import numpy as np

from skcat._cells.counts import count_cells
from skcat._cells.moments.margin import MomentMargin
from skcat._cells.tree.junction_tree import Tree
from skcat._cells.tree.product import Product
from skcat._limits import MATRIX_ENTRIES
from skcat._typing import Array, Axes


def sweep(product: Product, margins: Sequence[MomentMargin], axes: Axes) -> tuple[Array, Array]:
    """The codes of the cells of the strata and `axes`, and the moments within each cell.

    With two margins, these are the totals of each statistic of one times each of the other.
    """
    strata = product.strata
    tree = product.tree
    shape = product.strata.shape
    kept = set(axes) - set(strata.axes)
    sizes = [margin.moments.size for margin in margins]
    order = _order(tree, kept.union(*margins))
    last_needed = {axis: at for at, clique in enumerate(order) for axis in tree.separator(clique)}

    held: list[int] = []
    state = np.zeros((len(strata), *sizes))
    state.reshape(len(strata), -1)[:, 0] = product.totals
    for axis, codes in zip(strata.axes, strata.codes.T, strict=True):
        state = _with_item(state, margins, axis, codes)
    for at, clique in enumerate(order):
        own = tree.cliques[clique]
        union = sorted({*held, *own})
        MATRIX_ENTRIES.check(
            len(strata) * count_cells(shape, union) * int(np.prod(sizes)),
            "This measure of the fit",
            "Ask for fewer items at a time, or fit a model with smaller cliques.",
        )
        old, new = ([shape[a] if a in some else 1 for a in union] for some in (held, own))
        probabilities = product.conditionals[clique].reshape(-1, *new, *[1] * len(sizes))
        state = state.reshape(-1, *old, *sizes) * probabilities
        # What is neither needed later nor a new item is summed out first, which saves work.
        needed = kept | {axis for axis in union if last_needed.get(axis, -1) > at}
        arriving = set(own) - set(tree.separator(clique))
        state, held = _sum_to(state, union, needed | arriving)
        for axis in arriving:
            codes = np.arange(shape[axis]).reshape(1, *(-1 if a == axis else 1 for a in held))
            state = _with_item(state, margins, axis, codes)
        state, held = _sum_to(state, held, needed)
    state = state.reshape(-1, *sizes)
    return strata.cell_codes(tuple(held), np.arange(len(state))), state


def _sum_to(state: Array, axes: list[int], keep: set[int]) -> tuple[Array, list[int]]:
    dropped = tuple(place + 1 for place, axis in enumerate(axes) if axis not in keep)
    return state.sum(axis=dropped) if dropped else state, [axis for axis in axes if axis in keep]


def _with_item(state: Array, margins: Sequence[MomentMargin], axis: int, codes: Array) -> Array:
    """Add a variable, with these `codes` along the leading axes, to the margins that have it."""
    codes = codes.reshape(*codes.shape, *[1] * (len(margins) - 1))
    for place, margin in enumerate(margins, -len(margins)):
        if axis in margin.items:
            added = margin.moments.values[margin.items.index(axis)][codes]
            state = margin.moments.with_item(state.swapaxes(place, -1), added).swapaxes(place, -1)
    return state


def _order(tree: Tree, wanted: set[int]) -> list[int]:
    """The cliques that bear on `wanted`, depth first. Small branches first keep the state small."""
    weights = [0] * len(tree.cliques)
    children: dict[int, list[int]] = {clique: [] for clique in range(-1, len(weights))}
    for clique, parent in reversed(list(enumerate(tree.parents))):
        arriving = set(tree.cliques[clique]) - set(tree.separator(clique))
        if children[clique] or arriving & wanted:
            weights[clique] = 1 + sum(weights[child] for child in children[clique])
            children[parent].append(clique)
    order = []
    waiting = [-1]
    while waiting:
        order.append(clique := waiting.pop())
        waiting += sorted(children[clique], key=weights.__getitem__, reverse=True)
    return order[1:]
