"""A distribution with its variables and categories in another order."""

from collections.abc import Sequence

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import Tree
from skcat._cells.tree.product import Product
from skcat._typing import Array


def recoded(
    table: Distribution, shape: tuple[int, ...], axes: Sequence[int], categories: Sequence[Array]
) -> Distribution:
    """Move each variable a to `axes[a]` of `shape`, and its category c to `categories[a][c]`."""

    def move(cells: Counts) -> Counts:
        codes = np.zeros((len(cells.values), len(shape)), dtype=np.intp)
        for old, new in enumerate(axes):
            codes[:, new] = categories[old][cells.codes[:, old]]
        return Counts(codes, cells.values)

    listed = None if table.listed is None else move(table.listed)
    if (product := table.product) is None:
        return Distribution(shape, listed)
    strata_axes = tuple(axes[axis] for axis in product.strata.axes)
    strata = Strata.of(shape, strata_axes, move(product.entries(())).codes)
    cliques, tables = [], []
    for clique in product.tree.cliques:
        cliques.append(moved := tuple(sorted(axes[axis] for axis in clique)))
        cells = Margins(strata, (moved,)).tabulate(move(product.entries(clique)))
        tables.append(cells.reshape(-1, *(shape[axis] for axis in moved)))
    tree = Tree(tuple(cliques), product.tree.parents)
    return Distribution(shape, listed, Product(strata, tree, tables))
