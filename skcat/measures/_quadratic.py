"""Expectations over two independent observations: the parts of most summary measures.

Written this way a variance or a probability of untied pairs is exactly zero on a degenerate margin,
where 1 - sum(p²) would leave rounding error to be divided by.
"""

import numpy as np

from skcat._typing import Array
from skcat.measures._arithmetic import cross, dot, quiet, snap, times
from skcat.measures._functions import Function


class Quadratic(Function):
    """Quadratic forms in p. The Jacobian is linear in p, and all else follows from it."""

    size = 1

    def value(self, p: Array) -> Array:
        terms = self.jacobian(p) * p[:, None, :]
        return snap(terms.sum(axis=2), np.abs(terms).sum(axis=2)) / 2

    def curvature(self, p: Array, weights: Array) -> Array:
        cells = p.shape[1]
        hessians = self.jacobian(np.eye(cells)).transpose(1, 0, 2).reshape(self.size, -1)
        return dot(weights, hessians).reshape(-1, cells, cells)


class QuadraticForm(Quadratic):
    """pᵀ matrix p."""

    def __init__(self, matrix: Array) -> None:
        self.hessian = matrix + matrix.T

    def jacobian(self, p: Array) -> Array:
        return (p @ self.hessian)[:, None, :]

    def curvature(self, p: Array, weights: Array) -> Array:
        return times(weights[:, :, None], self.hessian)


class Diversity(Quadratic):
    """The probability that two observations fall in different cells."""

    def jacobian(self, p: Array) -> Array:
        return 2 * (p.sum(axis=1, keepdims=True) - p)[:, None, :]


class PairScores(Quadratic):
    """Sums of rows[i, k] columns[j, l] p[i, j] p[k, l], one for each (rows, columns) given."""

    def __init__(self, *pairs: tuple[Array, Array]) -> None:
        self.size = len(pairs)
        self.rows = np.array([(rows, rows.T) for rows, _ in pairs], dtype=float)
        self.columns = np.array([(columns.T, columns) for _, columns in pairs], dtype=float)

    def jacobian(self, p: Array) -> Array:
        table = p.reshape(len(p), 1, 1, self.rows.shape[-1], self.columns.shape[-1])
        return (self.rows @ table @ self.columns).sum(axis=2).reshape(len(p), self.size, p.shape[1])


class ScoreCovariances(Quadratic):
    """The covariance of each row of cell scores in `left` with that row of `right`."""

    def __init__(self, left: Array, right: Array) -> None:
        self.size = len(left)
        self.scores = np.stack([left.T, right.T], axis=1)
        self.magnitude = np.abs(self.scores).max(axis=0)

    def jacobian(self, p: Array) -> Array:
        left, right = self._centred(p)
        row = p[:, None, :]
        product = left * right
        squares = row @ product + row.sum(axis=2, keepdims=True) * product
        return (squares - left * (row @ right) - right * (row @ left)).mT

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        # One matrix in all, where the general way would hold one for each item of a long scale.
        left, right = self._centred(p)
        products = cross(left.mT, weights, right.mT)
        half = products.diagonal(axis1=1, axis2=2)[:, :, None] - products
        return half + half.mT

    def _centred(self, p: Array) -> tuple[Array, Array]:
        """Any origin gives the same answer; the fullest cell's gives it without cancellation."""
        scores = snap(self.scores - self.scores[p.argmax(axis=1), None], self.magnitude)
        return scores[:, :, 0], scores[:, :, 1]


class Disagreement(Quadratic):
    """The weighted disagreement expected by chance, less `observed` times the actual one."""

    def __init__(self, weights: Array, observed: float) -> None:
        self.weights = weights
        self.actual = observed * weights.ravel()

    def jacobian(self, p: Array) -> Array:
        table = p.reshape(len(p), *self.weights.shape)
        by_row = table.sum(axis=1) @ self.weights.T
        by_column = table.sum(axis=2) @ self.weights
        chance = (by_row[:, :, None] + by_column[:, None, :]).reshape(p.shape)
        actual = (p @ self.actual)[:, None] + p.sum(axis=1, keepdims=True) * self.actual
        return (chance - actual)[:, None, :]


class PooledDisagreement(Quadratic):
    """As `Disagreement`, for any number of raters whose answers are pooled (Fleiss 1971).

    It takes each category's share of all the answers, and last the share of pairs that disagree.
    """

    def __init__(self, observed: float) -> None:
        self.observed = observed

    def jacobian(self, p: Array) -> Array:
        shares = p[:, :-1]
        actual = p[:, -1:]
        total = shares.sum(axis=1, keepdims=True)
        by_share = 2 * (total - shares) - self.observed * actual
        return np.hstack([by_share, -self.observed * total])[:, None, :]
