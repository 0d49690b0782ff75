"""Local odds ratios estimated from the tables of pairs of answers, whatever the covariates.

This is the method of Touloumis, Agresti and Kateri (2013): a loglinear model in which each table
has its own margins.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import cholesky
from skcat._regression.core.panel import Panel
from skcat._regression.gee.scores import Form
from skcat._typing import Array, Sparse

_RAKING_TOLERANCE, _RAKING_STEPS = 1e-11, 2000
_TOLERANCE, _STEPS, _LONGEST_STEP = 1e-8, 40, 0.5
# The pairs for each category that are added to tables with no estimate, until they have one.
_ADDED = (0.0, 0.5, 2.0, 8.0)
# Logs of a kernel stay within these, so that raking neither overflows nor divides by zero.
_LOG_RANGE = (-100.0, 100.0)
# A log odds ratio past this is on its way to infinity, for want of some pair of answers.
_LARGEST = 7.0
# Information for each pair below this is none: a table with one row, say.
_NO_INFORMATION = 1e-8


class Fitted(NamedTuple):
    """A log table with the association, its log odds ratios, and their change for a further pair
    in each cell of the tables."""

    log_table: Array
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


def fit_tables(tables: Array, form: Form) -> Fitted:
    """One association for tables (count, categories, categories).

    If it does not exist, a few pairs are spread over the cells; failing that there is none. The
    influences are then NaN.
    """
    for added in _ADDED:
        if (found := _maximise(tables + added / tables[:, 0].size, form)) is not None:
            values, influences = found
            break
    else:
        values, influences = 0 * form.start, np.zeros((len(form.start), tables.size))
    log_odds_ratios, jacobian = form.log_odds_ratios(values)
    influences = jacobian @ influences * (np.nan if added else 1.0)
    return Fitted(np.clip(form.log_table(values), *_LOG_RANGE), log_odds_ratios, influences)


def _maximise(tables: Array, form: Form) -> tuple[Array, Array] | None:
    """Newton's method with the margins profiled out, or None if there is no finite maximum."""
    totals, values = tables.sum(axis=(1, 2)), form.start
    rows, columns = (tables.sum(axis=axis).T / totals for axis in (2, 1))
    for _ in range(_STEPS):
        if np.abs(form.log_odds_ratios(values)[0]).max() > _LARGEST:
            break
        kernel = np.exp(np.clip(form.log_table(values), *_LOG_RANGE))
        left, right = rake(kernel, rows, columns)
        shares = left.T[:, :, None] * kernel * right.T[:, None]
        expected = totals[:, None, None] * shares
        contrasts = _less_margins(form.terms(values), shares).reshape(len(values), -1)
        information = (contrasts * expected.ravel()) @ contrasts.T
        if np.linalg.eigvalsh(information)[0] < _NO_INFORMATION * totals.sum():
            break
        observed = information - form.bend((tables - expected).sum(axis=0))
        influences = np.linalg.solve(
            information if cholesky(observed) is None else observed, contrasts
        )
        step = influences @ (tables - expected).ravel()
        if np.abs(step).max() < _TOLERANCE:
            return values, influences
        values = values + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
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
