"""The likeliest completion of some gaps, when other variables are summed over: marginal MAP.

Max-product messages give a good completion at once. Branch and bound then fills one gap at a time,
and drops a partial completion once its upper bound falls below that one (Park and Darwiche 2003).
The bound is the sum with each unfilled variable at its likeliest value in each clique.
"""

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._cells.tree.product import Product
from skcat._numerics.linear_algebra import row_batches
from skcat._typing import Array

# A row keeps at most this many partial completions: those with the highest bounds.
_MOST_BRANCHES = 256
# Log probabilities that are this close are equal.
_TIE = 1e-10
# Rows are taken in batches, as if each needed this many numbers in each clique.
_ENTRIES_PER_CLIQUE = 8


def likeliest_completions(product: Product, codes: Array, is_summed: Array) -> Array:
    """Fill the gaps of `codes`, but for those that `is_summed` marks. The product has no strata.

    The result is exact unless a row has too many completions that are almost equally likely. An
    impossible row keeps its gaps.
    """
    completed = codes.copy()
    n_variables = codes.shape[1]
    patterns = cell_keys(is_summed, [2] * n_variables, range(n_variables))
    for pattern in np.unique(patterns):
        rows = np.flatnonzero(patterns == pattern)
        completed[rows] = _branch_and_bound(product, codes[rows], ~is_summed[rows[0]])
    return completed


def _branch_and_bound(product: Product, codes: Array, is_maximised: Array) -> Array:
    best = codes.copy()
    for rows, posterior in product.posteriors(codes):
        best[rows] = np.where(is_maximised, posterior.likeliest()[:, :-1], codes[rows])
    if is_maximised.all():
        return best
    bound = _UpperBound(product, is_maximised)
    to_beat = bound(best) + _TIE

    shape = np.array(product.strata.shape)
    # The code after a variable's last stands for a gap that is still to be filled.
    branches = np.where((codes < 0) & is_maximised, shape, codes)
    owners = np.flatnonzero(np.isfinite(to_beat) & (branches == shape).any(axis=1))
    branches = branches[owners]
    while len(owners):
        bounds = bound(branches)
        order = np.lexsort((-bounds, owners))
        order = order[bounds[order] > to_beat[owners[order]]]
        owners = owners[order]
        branches = branches[order]
        rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
        is_open = (branches == shape).any(axis=1)
        # A row's branches are all finished at the same step, and their bounds are then exact.
        best[owners[~is_open & (rank == 0)]] = branches[~is_open & (rank == 0)]
        kept = np.flatnonzero(is_open & (rank < _MOST_BRANCHES))
        axes = (branches[kept] == shape).argmax(axis=1)
        parents = np.repeat(np.arange(len(kept)), shape[axes])
        categories = np.arange(len(parents)) - np.searchsorted(parents, parents)
        owners = owners[kept[parents]]
        branches = branches[kept[parents]]
        branches[np.arange(len(parents)), axes[parents]] = categories
    return best


class _UpperBound:
    """The log probability of rows, in which the code after a variable's last stands for its
    likeliest value in each clique. It is exact for a row with no such code."""

    def __init__(self, product: Product, is_maximised: Array) -> None:
        self._tree = product.tree
        self._shape = tuple(np.add(product.strata.shape, is_maximised).tolist())
        tables = []
        for axes, (table,) in zip(product.tree.cliques, product.conditionals, strict=True):
            for place in np.flatnonzero(is_maximised[list(axes)]):
                table = np.concatenate([table, table.max(axis=place, keepdims=True)], axis=place)
            tables.append(table.ravel())
        self._tables = np.concatenate(tables)

    def __call__(self, codes: Array) -> Array:
        logs = np.zeros(len(codes))
        for rows in row_batches(len(codes), _ENTRIES_PER_CLIQUE * len(self._tree.cliques)):
            evidence = Evidence(self._shape, self._tree, codes[rows])
            logs[rows] = Posterior(evidence, self._tables).logs
        return logs
