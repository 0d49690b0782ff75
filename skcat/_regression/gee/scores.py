"""The association φ μ(j) μ(k) in a table of pairs, with the scores μ fixed or estimated."""

from typing import Protocol

import numpy as np
from scipy import linalg

from skcat._typing import Array


class Form(Protocol):
    """The log of a table with some association, as a function of a few `values`."""

    start: Array
    cuts: Array | None  # the row and column of each local odds ratio, if they are not all equal

    def log_table(self, values: Array) -> Array: ...

    def terms(self, values: Array) -> Array:
        """The log table's derivatives: (values, categories, categories)."""

    def bend(self, residuals: Array) -> Array:
        """Its second derivatives, summed over the cells with these weights."""

    def log_odds_ratios(self, values: Array) -> tuple[Array, Array]:
        """The distinct local ones, and their Jacobian."""


class Uniform:
    """Equally spaced scores, for ordered categories. The value is the one log odds ratio."""

    cuts: Array | None = None

    def __init__(self, tables: Array) -> None:
        scores = np.arange(tables.shape[1])
        self._term, self.start = -(np.subtract.outer(scores, scores) ** 2) / 2, np.zeros(1)

    def log_table(self, values: Array) -> Array:
        return values[0] * self._term

    def terms(self, values: Array) -> Array:
        return self._term[None]

    def bend(self, residuals: Array) -> Array:
        return np.zeros((1, 1))

    def log_odds_ratios(self, values: Array) -> tuple[Array, Array]:
        return values, np.ones((1, 1))


class FreeScores:
    """Estimated scores, for unordered categories. The values are their steps, times √|φ|.

    The start, and the sign of φ, come from the tables' strongest canonical correlation.
    """

    def __init__(self, tables: Array) -> None:
        size = tables.shape[1]
        self._steps = np.triu(np.ones((size - 1, size)), 1)
        self.cuts: Array | None = np.column_stack(np.triu_indices(size - 1))
        # Each table is held against its own margins, or a shift between two times would pass for
        # a negative association.
        totals = tables.sum(axis=(1, 2), keepdims=True)
        independent = tables.sum(axis=2, keepdims=True) * tables.sum(axis=1, keepdims=True) / totals
        excess = (tables - independent).sum(axis=0) / totals.sum()
        # A little in every category gives it a variance.
        margin = (tables + tables.mT).sum(axis=(0, 1)) / totals.sum() + 0.02 / size
        margin /= margin.sum()
        between, within = (
            self._steps @ each @ self._steps.T
            for each in ((excess + excess.T) / 2, np.diag(margin) - np.outer(margin, margin))
        )
        correlations, axes = linalg.eigh(between, within)
        best = np.abs(correlations).argmax()
        self._sign = np.copysign(1.0, correlations[best])
        self.start = axes[:, best] * np.sqrt(abs(correlations[best]))

    def log_table(self, values: Array) -> Array:
        scores = values @ self._steps
        return -self._sign * np.subtract.outer(scores, scores) ** 2 / 2

    def terms(self, values: Array) -> Array:
        half = self._sign * self._steps[:, :, None] * (values @ self._steps)
        return half + half.mT

    def bend(self, residuals: Array) -> Array:
        return self._sign * self._steps @ (residuals + residuals.T) @ self._steps.T

    def log_odds_ratios(self, values: Array) -> tuple[Array, Array]:
        (rows, columns), unit = np.triu_indices(len(values)), np.eye(len(values))
        jacobian = unit[rows] * values[columns, None] + unit[columns] * values[rows, None]
        return self._sign * values[rows] * values[columns], self._sign * jacobian
