"""The linear predictor: how the parameters make each component's logit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcat._typing import Array


@dataclass(frozen=True)
class Predictor:
    """A design of shape (columns, rows).

    The first `n_own` columns have a parameter for each component, and the rest one for all.
    """

    columns: Array
    n_own: int
    n_components: int

    @cached_property
    def slots(self) -> Array:
        """The parameter that multiplies each column in each component: (components, columns)."""
        own = np.arange(self.n_own * self.n_components).reshape(self.n_own, self.n_components)
        shared = own.size + np.arange(len(self.columns) - self.n_own)
        return np.hstack([own.T, np.tile(shared, (self.n_components, 1))])

    @property
    def n_params(self) -> int:
        return len(self.columns) + self.n_own * (self.n_components - 1)

    def logits(self, params: Array) -> Array:
        return params[self.slots] @ self.columns

    def by_params(self, by_logits: Array, columns: Array | None = None) -> Array:
        """The chain rule: derivatives (components, ..., rows) become (parameters, ..., rows).

        `columns` are those of the rows in question, by default all.
        """
        columns = self.columns if columns is None else columns
        columns = np.expand_dims(columns, tuple(range(1, by_logits.ndim - columns.ndim + 1)))
        own = (columns[: self.n_own, None] * by_logits).reshape(-1, *by_logits.shape[1:])
        return np.concatenate([own, columns[self.n_own :] * by_logits.sum(axis=0)])

    def gradient(self, by_logits: Array) -> Array:
        """`by_params` summed over the rows."""
        return np.bincount(self.slots.ravel(), (by_logits @ self.columns.T).ravel())

    def information(self, by_logits: Array) -> Array:
        """The sum over the rows of second derivatives (components, components, rows)."""
        total = np.zeros((self.n_params,) * 2)
        for k, own in enumerate(self.slots):
            for m, other in enumerate(self.slots[: k + 1]):
                block = (self.columns * by_logits[k, m]) @ self.columns.T
                total[np.ix_(own, other)] += block / 2 if k == m else block
        return total + total.T

    def orthonormal(self) -> tuple["Predictor", Array]:
        """The same model in uncorrelated columns of mean square 1, and its parameters' matrix.

        The matrix turns the new parameters into these. In the new columns no covariate's unit or
        origin can harm a solver, and one tolerance suits every parameter.
        """
        root = np.linalg.qr(self.columns.T, mode="r") / np.sqrt(self.columns.shape[1])
        mixing = np.linalg.inv(root)
        matrix = np.zeros((self.n_params,) * 2)
        for own in self.slots:
            matrix[np.ix_(own, own)] = mixing
        return Predictor(mixing.T @ self.columns, self.n_own, self.n_components), matrix
