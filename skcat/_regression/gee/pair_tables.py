"""Local odds ratios estimated from the tables of pairs of answers, whatever the covariates.

This is the method of Touloumis, Agresti and Kateri (2013): a loglinear model in which each table
has its own margins.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._regression.core.panel import Panel
from skcat._typing import Array, Sparse

_RAKING_TOLERANCE, _RAKING_STEPS = 1e-11, 2000
_TOLERANCE, _STEPS = 1e-8, 50
# A log odds ratio past this is on its way to infinity, for want of some pair of answers.
_LARGEST = 7.0
# Information for each pair below this is none: a table with one row, say.
_NO_INFORMATION = 1e-8


class Fitted(NamedTuple):
    """Log odds ratios, and each one's change for a further pair in each cell of the tables."""

    values: Array
    influences: Array


def rake(kernel: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Factors u and v that give u(j) kernel(j, k) v(k) the margins `rows` and `columns`.

    The margins have the shape (categories, tables). The kernel is (categories, categories), with a
    last axis if each table has its own.
    """

    def times(matrix: Array, vectors: Array) -> Array:
        return matrix @ vectors if matrix.ndim == 2 else np.einsum("jkn,kn->jn", matrix, vectors)

    transposed, left, right = kernel.swapaxes(0, 1), rows, columns
    for step in range(_RAKING_STEPS):
        sums = times(kernel, right)
        # The check costs as much as the step.
        if step % 4 == 3 and np.abs(left * sums - rows).max() < _RAKING_TOLERANCE:
            break
        left = rows / sums
        right = columns / times(transposed, left)
    return left, right


def association_terms(n_categories: int, is_ordered: bool) -> tuple[Array, Array | None]:
    """The log table's term for each parameter, and the pair of cuts whose log odds ratio it is.

    Ordered categories have one for all cuts. Others have every symmetric association.
    """
    scores = np.arange(n_categories)
    if is_ordered:
        return -(np.subtract.outer(scores, scores) ** 2)[None] / 2, None
    cuts = np.column_stack(np.triu_indices(n_categories - 1))
    terms = (scores[:, None] > cuts[:, :1, None]) & (scores > cuts[:, 1:, None])
    mirrored = terms.mT * (cuts[:, 0] != cuts[:, 1])[:, None, None]
    return terms.astype(float) + mirrored, cuts


def count_by_occasions(panel: Panel) -> tuple[Sparse, Array]:
    """Each subject's pairs in the cells of a table for each pair of occasions, and those pairs."""
    size, pairs = panel.n_categories, panel.pairs(panel.largest)
    occasions, tables = panel.pairs_of_occasions(pairs)
    cells = (tables * size + panel.codes[pairs.first]) * size + panel.codes[pairs.second]
    entries = np.ones(len(cells)), (panel.subjects[pairs.first], cells)
    return sparse.csc_array(entries, (len(panel.weights), len(occasions) * size**2)), occasions


def count_pooled(panel: Panel) -> Array:
    """Each subject's pairs in the cells of one symmetric table."""
    counts = panel.totals(panel.chosen).T
    both_ways = counts[:, :, None] * (counts[:, None] - np.eye(panel.n_categories))
    return both_ways.reshape(len(counts), -1) / 2


def fit_tables(tables: Array, terms: Array) -> Fitted:
    """One association for tables (count, categories, categories).

    If it does not exist, a few pairs are spread over the cells, and the influences are NaN.
    """
    fitted = _maximise(tables, terms)
    added = 1 / (len(tables) * tables.shape[1])
    while fitted is None:
        if (fitted := _maximise(tables + added, terms)) is not None:
            return Fitted(fitted.values, np.full_like(fitted.influences, np.nan))
        added *= 4
    return fitted


def _maximise(tables: Array, terms: Array) -> Fitted | None:
    """Newton's method with the margins profiled out, or None if there is no finite maximum."""
    totals = tables.sum(axis=(1, 2))
    rows, columns = (tables.sum(axis=axis).T / totals for axis in (2, 1))
    values = np.zeros(len(terms))
    for _ in range(_STEPS):
        kernel = np.exp(np.tensordot(values, terms, 1))
        left, right = rake(kernel, rows, columns)
        shares = left.T[:, :, None] * kernel * right.T[:, None]
        expected, contrasts = totals[:, None, None] * shares, _less_margins(terms, shares)
        information = np.einsum("aljk,bljk->ab", contrasts * expected, contrasts)
        if np.linalg.eigvalsh(information)[0] < _NO_INFORMATION * totals.sum():
            return None
        influences = np.linalg.solve(information, contrasts.reshape(len(terms), -1))
        step = influences @ (tables - expected).ravel()
        if np.abs(step).max() < _TOLERANCE:
            return Fitted(values, influences)
        values = values + step / max(np.abs(step).max(), 1.0)
        if np.abs(values).max() > _LARGEST:
            break
    return None


def _less_margins(terms: Array, shares: Array) -> Array:
    """The terms' residuals from row and column effects in each table, under its `shares`."""
    size = shares.shape[1]
    effects = np.hstack([np.repeat(np.eye(size), size, axis=0), np.tile(np.eye(size), (size, 1))])
    weighted = effects.T * shares.reshape(len(shares), 1, -1)
    flat = terms.reshape(len(terms), -1).T
    inverses = np.linalg.pinv(weighted @ effects, rtol=_NO_INFORMATION, hermitian=True)
    residuals = flat - effects @ (inverses @ (weighted @ flat))
    return residuals.transpose(2, 0, 1).reshape(len(terms), *shares.shape)
