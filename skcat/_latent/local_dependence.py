"""Bivariate residuals: the association between two items that the classes leave unexplained.

Each is Pearson's X² for the pair's table, over its degrees of freedom (Vermunt and Magidson 2005).
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._cells.counts import cell_keys, count_cells
from skcat._inference.fit import Fit
from skcat._latent.augmented import plain_asymptotics
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide
from skcat._progress import report_progress, with_progress
from skcat._typing import Array, Axes, Sparse


@with_progress("finding bivariate residuals")
def bivariate_residuals(fit: Fit) -> pd.Series:
    """By pair of items, among the rows that have both. NaN for a pair that no row has."""
    codes, counts = fit.counts
    items = list(fit.hypothesis.strata.other_axes)
    sizes = np.take(fit.data.shape, items)
    starts = np.cumsum(sizes) - sizes
    MATRIX_ENTRIES.check(int(sizes.sum()) ** 2, "Bivariate residuals", "Use fewer items.")
    rows, columns = np.nonzero(codes[:, items] >= 0)
    ones = np.ones(len(rows))
    answers = rows, starts[columns] + codes[:, items][rows, columns]
    one_hot = compact(sparse.csr_array((ones, answers), shape=(len(codes), sizes.sum())))
    is_seen = compact(sparse.csr_array((ones, (rows, columns)), shape=(len(codes), len(items))))

    # The tables of all the pairs are the blocks of one matrix, as in a Burt table.
    observed = dense((one_hot.T * counts) @ one_hot)
    expected = _expected_if_independent(fit, items, is_seen)
    for pair in _dependent_pairs(fit, items):
        block = np.ix_(*(starts[at] + np.arange(sizes[at]) for at in pair))
        expected[block] = _expected_table(fit, *(items[at] for at in pair))

    terms = divide((observed - expected) ** 2, expected)
    pearson = np.add.reduceat(np.add.reduceat(terms, starts, axis=0), starts, axis=1)
    n_free = np.add.reduceat(observed.diagonal() > 0, starts) - 1
    first, second = np.triu_indices(len(items), 1)
    df = (n_free[first] * n_free[second]) * (dense(is_seen.T @ is_seen)[first, second] > 0)
    names = pd.Index([fit.data.names[axis] for axis in items], tupleize_cols=False)
    index = pd.MultiIndex.from_arrays([names[first], names[second]], names=["first", "second"])
    values = np.where(df > 0, divide(pearson[first, second], df), np.nan)
    return pd.Series(values, index, name="bivariate_residuals")


def cost_of_residuals(fit: Fit) -> int:
    """A rough count of the operations in `bivariate_residuals`, apart from reading the data."""
    if _conditioning_variables(fit) is not None:
        return sum(fit.data.shape[axis] for axis in fit.hypothesis.strata.other_axes) ** 2
    # A margin of the fit has a fixed cost, which is that of about this many strata.
    return 100 * (len(fit.hypothesis.strata) + 100) * len(fit.hypothesis.strata.other_axes) ** 2


def _conditioning_variables(fit: Fit) -> Axes | None:
    """The class and any strata, if the groups of items are independent given them."""
    hypothesis = plain_asymptotics(fit).hypothesis
    if len(hypothesis.latent_axes) > 1 or hypothesis.marked:
        return None
    items = set(hypothesis.strata.other_axes)
    uses = [set(axes) for each in hypothesis.factors for axes in each.uses if items & set(axes)]
    if sum(len(axes & items) for axes in uses) > len(items):
        return None
    strata = [axis for axis in hypothesis.strata.axes if any(axis in axes for axes in uses)]
    return (*strata, *hypothesis.latent_axes)


def _dependent_pairs(fit: Fit, items: list[int]) -> Iterator[tuple[int, int]]:
    """The places of the pairs of items that are not independent given the class."""
    if _conditioning_variables(fit) is None:
        yield from combinations(range(len(items)), 2)
        return
    for use in plain_asymptotics(fit).hypothesis.network.uses:
        yield from combinations(sorted(items.index(a) for a in use.axes if a in items), 2)


def _expected_if_independent(fit: Fit, items: list[int], is_seen: Array | Sparse) -> Array:
    """The expected counts of all the pairs, if each is independent within the classes."""
    shape = fit.data.shape
    item_of = np.repeat(np.arange(len(items)), np.take(shape, items))
    expected = np.zeros((len(item_of), len(item_of)))
    if (given := _conditioning_variables(fit)) is None:
        return expected
    joint = plain_asymptotics(fit).point.product
    codes, counts = fit.counts
    strata = fit.hypothesis.strata.axes
    *groups, latent = given
    in_classes = joint.margin((*strata, latent)).reshape(count_cells(shape, strata), -1)
    priors = _conditional(in_classes)[cell_keys(codes, shape, strata)]
    size = count_cells(shape, groups), priors.shape[1], -1
    responses = np.dstack([_conditional(joint.margin((*given, a)).reshape(size)) for a in items])
    group = cell_keys(codes, shape, groups)
    for key in np.unique(group):
        members = np.flatnonzero(group == key)
        seen = is_seen[members]
        for prior, response in zip(priors[members].T, responses[key], strict=True):
            pairs = dense((seen.T * (counts[members] * prior)) @ seen)
            expected += pairs[np.ix_(item_of, item_of)] * np.outer(response, response)
    return expected


def _expected_table(fit: Fit, first: int, second: int) -> Array:
    """The expected table of any two items, for the rows of each stratum that have both."""
    report_progress(f"Still finding the bivariate residuals of {fit.data.names[first]}")
    codes, counts = fit.counts
    shape = fit.data.shape
    strata = fit.hypothesis.strata.axes
    has_both = (codes[:, first] >= 0) & (codes[:, second] >= 0)
    n_strata = count_cells(shape, strata)
    totals = np.bincount(cell_keys(codes, shape, strata), counts * has_both, n_strata)
    margin = plain_asymptotics(fit).point.product.margin((*strata, first, second))
    return (totals @ _conditional(margin.reshape(n_strata, -1))).reshape(shape[first], -1)


def _conditional(counts: Array) -> Array:
    return divide(counts, counts.sum(axis=-1, keepdims=True))
