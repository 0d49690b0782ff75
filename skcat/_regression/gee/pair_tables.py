"""Local odds ratios, estimated from the tables of pairs of answers without the covariates.

This is the method of Touloumis, Agresti and Kateri (2013). Each table has its own margins, and all
share the association φ μ(j) μ(k) of Goodman (1979), with the scores μ fixed or estimated.
"""

from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse, special

from skcat._numerics import sqp
from skcat._numerics.linear_algebra import cholesky, inverse_root
from skcat._numerics.objective import ConstraintExpansion, Expansion, LastValue
from skcat._numerics.settings import Settings
from skcat._regression.panel import Panel
from skcat._typing import Array, Sparse

_RAKING_TOLERANCE = 1e-11
_RAKING_STEPS = 2000
_SETTINGS = Settings(tol=1e-9, max_iter=40)
# The solver lets a log probability move by 3 in a step; a parameter here may move by 0.5.
_STEP_WEIGHT = 6.0
# The pairs for each category that are added to tables with no estimate, until they have one.
_ADDED = (0.0, 0.5, 2.0, 8.0)
# Logs of a kernel stay within these, so that raking neither overflows nor divides by zero.
_LOG_RANGE = (-100.0, 100.0)
# A log odds ratio beyond this is diverging, because some pair of answers never occurs.
_LARGEST = 7.0
# Information for each pair below this is none, as in a table with one row.
_NO_INFORMATION = 1e-8


# Counting pairs


def count_by_occasions(panel: Panel) -> tuple[Sparse, Array]:
    """Each subject's pairs in the cells of a table for each pair of occasions, and those pairs."""
    size = panel.n_categories
    pairs = panel.pairs(panel.largest)
    occasions, tables = panel.pairs_of_occasions(pairs)
    cells = (tables * size + panel.codes[pairs.first]) * size + panel.codes[pairs.second]
    entries = np.ones(len(cells)), (panel.subjects[pairs.first], cells)
    return sparse.csc_array(entries, (len(panel.weights), len(occasions) * size**2)), occasions


def count_pooled(panel: Panel) -> Array:
    """Each subject's pairs in the cells of one symmetric table."""
    counts = panel.totals(panel.chosen).T
    both_ways = counts[:, :, None] * (counts[:, None] - np.eye(panel.n_categories))
    return both_ways.reshape(len(counts), -1) / 2


# The association in a table


class PairAssociation(Protocol):
    """The log of a table that has some association, as a function of a few parameters."""

    start: Array
    # The row and column of each local odds ratio, if they are not all equal.
    cuts: Array | None

    def log_table(self, params: Array) -> Array: ...

    def jacobian(self, params: Array) -> Array:
        """The log table's derivatives, of shape (parameters, categories, categories)."""

    def curvature(self, residuals: Array) -> Array:
        """Its second derivatives, summed over the cells with these weights."""

    def log_odds_ratios(self, params: Array) -> tuple[Array, Array]:
        """The distinct local log odds ratios, and their Jacobian."""


class UniformAssociation:
    """Equally spaced scores, for ordered categories. The parameter is the one log odds ratio."""

    cuts: Array | None = None

    def __init__(self, tables: Array) -> None:
        scores = np.arange(tables.shape[1])
        self._term = -(np.subtract.outer(scores, scores) ** 2) / 2
        self.start = np.zeros(1)

    def log_table(self, params: Array) -> Array:
        return params[0] * self._term

    def jacobian(self, params: Array) -> Array:
        return self._term[None]

    def curvature(self, residuals: Array) -> Array:
        return np.zeros((1, 1))

    def log_odds_ratios(self, params: Array) -> tuple[Array, Array]:
        return params, np.ones((1, 1))


class HomogeneousScores:
    """Estimated scores, for unordered categories. The parameters are their steps, times √|φ|.

    The start, and the sign of φ, come from the tables' strongest canonical correlation.
    """

    def __init__(self, tables: Array) -> None:
        size = tables.shape[1]
        self._steps = np.triu(np.ones((size - 1, size)), 1)
        self.cuts: Array | None = np.column_stack(np.triu_indices(size - 1))
        # Each table is compared with its own margins, or a shift between two times would look
        # like a negative association.
        totals = tables.sum(axis=(1, 2), keepdims=True)
        independent = tables.sum(axis=2, keepdims=True) * tables.sum(axis=1, keepdims=True) / totals
        excess = (tables - independent).sum(axis=0) / totals.sum()
        # A little is added to every category, so that each has a variance.
        margin = (tables + tables.mT).sum(axis=(0, 1)) / totals.sum() + 0.02 / size
        margin /= margin.sum()
        between = self._steps @ (excess + excess.T) @ self._steps.T / 2
        within = self._steps @ (np.diag(margin) - np.outer(margin, margin)) @ self._steps.T
        correlations, axes = linalg.eigh(between, within)
        best = np.abs(correlations).argmax()
        self._sign = np.copysign(1.0, correlations[best])
        self.start = axes[:, best] * np.sqrt(abs(correlations[best]))

    def log_table(self, params: Array) -> Array:
        scores = params @ self._steps
        return -self._sign * np.subtract.outer(scores, scores) ** 2 / 2

    def jacobian(self, params: Array) -> Array:
        half = self._sign * self._steps[:, :, None] * (params @ self._steps)
        return half + half.mT

    def curvature(self, residuals: Array) -> Array:
        return self._sign * self._steps @ (residuals + residuals.T) @ self._steps.T

    def log_odds_ratios(self, params: Array) -> tuple[Array, Array]:
        rows, columns = np.triu_indices(len(params))
        unit = np.eye(len(params))
        jacobian = unit[rows] * params[columns, None] + unit[columns] * params[rows, None]
        return self._sign * params[rows] * params[columns], self._sign * jacobian


# Fitting it


def rake(kernel: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Factors u and v that give u(j) kernel(j, k) v(k) the margins `rows` and `columns`.

    This is Deming and Stephan's (1940) algorithm for many small tables at once. The margins have
    the shape (categories, tables). The kernel is (categories, categories), with a last axis if
    each table has its own.
    """

    def times(matrix: Array, vectors: Array) -> Array:
        return matrix @ vectors if matrix.ndim == 2 else np.einsum("jkn,kn->jn", matrix, vectors)

    transposed = kernel.swapaxes(0, 1)
    left = rows
    right = columns
    for step in range(_RAKING_STEPS):
        sums = times(kernel, right)
        # The check costs as much as the step, so it is not made every time.
        if step % 4 == 3 and np.abs(left * sums - rows).max() < _RAKING_TOLERANCE:
            break
        left = rows / sums
        right = columns / times(transposed, left)
    return left, right


class _NoMaximumError(Exception):
    """The association has no finite, unique estimate in these tables."""


class _PairLikelihood:
    """The `Objective` of tables (count, categories, categories), with margins profiled out."""

    def __init__(self, tables: Array, association: PairAssociation) -> None:
        self._tables = tables
        self._association = association
        self._totals = tables.sum(axis=(1, 2))
        self.total = float(self._totals.sum())
        self._shares_at = LastValue(self._shares)

    def _shares(self, params: Array) -> Array:
        kernel = np.exp(np.clip(self._association.log_table(params), *_LOG_RANGE))
        rows, columns = (self._tables.sum(axis=axis).T / self._totals for axis in (2, 1))
        left, right = rake(kernel, rows, columns)
        return left.T[:, :, None] * kernel * right.T[:, None]

    def derivatives(self, params: Array) -> tuple[Array, Array, Array]:
        """The score of a pair in each cell, the total score, and the information."""
        if np.abs(self._association.log_odds_ratios(params)[0]).max() > _LARGEST:
            raise _NoMaximumError
        shares = self._shares_at(params)
        expected = self._totals[:, None, None] * shares
        residuals = self._tables - expected
        scores = _less_margins(self._association.jacobian(params), shares).reshape(len(params), -1)
        information = (scores * expected.ravel()) @ scores.T
        if np.linalg.eigvalsh(information)[0] < _NO_INFORMATION * self.total:
            raise _NoMaximumError
        observed = information - self._association.curvature(residuals.sum(axis=0))
        is_definite = cholesky(observed) is not None
        return scores, scores @ residuals.ravel(), observed if is_definite else information

    def evaluate(self, params: Array) -> tuple[float, Array]:
        return -float(special.xlogy(self._tables, self._shares_at(params)).sum()), np.zeros(0)

    def expand(self, params: Array) -> Expansion:
        _, score, information = self.derivatives(params)
        root = inverse_root(information)
        return Expansion(
            loss=self.evaluate(params)[0],
            root=root,
            score=score @ root,
            hessian=lambda _: np.eye(len(params)),
            log_change=lambda step: _STEP_WEIGHT * np.abs(root @ step),
            constraints=ConstraintExpansion.none(len(params)),
            is_convex=lambda: True,
            loss_error=_RAKING_TOLERANCE,
        )


class PairFit(NamedTuple):
    """A log table that has the association, and its log odds ratios.

    `influences` are their changes for a further pair in each cell of the tables.
    """

    log_table: Array
    log_odds_ratios: Array
    influences: Array


def fit_tables(tables: Array, association: PairAssociation) -> PairFit:
    """One association for tables of shape (count, categories, categories).

    If its estimate does not exist, a few pairs are spread over the cells; failing that, there is
    no association. The influences are then NaN.
    """
    params = np.zeros_like(association.start)
    influences = np.full((len(params), tables.size), np.nan)
    for added in _ADDED:
        likelihood = _PairLikelihood(tables + added / tables[:, 0].size, association)
        with suppress(_NoMaximumError):
            found = sqp.minimise(likelihood, association.start, _SETTINGS)
            if found.converged:
                params = found.params
                if not added:
                    scores, _, information = likelihood.derivatives(params)
                    influences = np.linalg.solve(information, scores)
                break
    log_odds_ratios, jacobian = association.log_odds_ratios(params)
    log_table = np.clip(association.log_table(params), *_LOG_RANGE)
    return PairFit(log_table, log_odds_ratios, jacobian @ influences)


def _less_margins(terms: Array, shares: Array) -> Array:
    """The terms' residuals from row and column effects in each table, under its `shares`."""
    size = shares.shape[1]
    effects = np.hstack([np.repeat(np.eye(size), size, axis=0), np.tile(np.eye(size), (size, 1))])
    weighted = effects.T * shares.reshape(len(shares), 1, -1)
    flat = terms.reshape(len(terms), -1).T
    inverses = np.linalg.pinv(weighted @ effects, rtol=_NO_INFORMATION, hermitian=True)
    residuals = flat - effects @ (inverses @ (weighted @ flat))
    return residuals.transpose(2, 0, 1).reshape(len(terms), *shares.shape)
