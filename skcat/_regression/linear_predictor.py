"""The linear predictor η of each component of the measure, and the chain rule through it.

Only this file knows how the design is stored. The fitters work with derivatives by η, and turn
them into derivatives by the parameters here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcat._regression.panel import Batch
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class LinearPredictor:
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

    def values(self, params: Array) -> Array:
        """η, of shape (components, rows)."""
        return params[self.slots] @ self.columns

    def gradient(self, derivatives: Array) -> Array:
        """The gradient of a sum over the rows, from its `derivatives` (components, rows) by η."""
        return np.bincount(self.slots.ravel(), (derivatives @ self.columns.T).ravel())

    def information(self, derivatives: Array) -> Array:
        """The same for second derivatives, of shape (components, components, rows)."""
        total = np.zeros((self.n_params, self.n_params))
        for k, own in enumerate(self.slots):
            for m, other in enumerate(self.slots[: k + 1]):
                block = (self.columns * derivatives[k, m]) @ self.columns.T
                total[np.ix_(own, other)] += block / 2 if k == m else block
        return total + total.T

    def by_params(self, batch: Batch, derivatives: Array) -> Array:
        """Each row's own derivatives by the parameters, for one batch of subjects.

        The shape goes from (components, ..., answers, members) to (parameters, ..., answers,
        members).
        """
        columns = np.expand_dims(batch.take(self.columns), tuple(range(1, derivatives.ndim - 2)))
        own = (columns[: self.n_own, None] * derivatives).reshape(-1, *derivatives.shape[1:])
        return np.concatenate([own, columns[self.n_own :] * derivatives.sum(axis=0)])

    def orthonormal(self, weights: Array) -> tuple["LinearPredictor", Array]:
        """The same model in uncorrelated columns of mean square 1, and its parameters' matrix.

        The matrix turns the new parameters into these. In the new columns no covariate's unit or
        origin can harm a solver, and one tolerance suits every parameter.
        """
        weighted = self.columns * np.sqrt(weights / weights.sum())
        mixing = np.linalg.inv(np.linalg.qr(weighted.T, mode="r"))
        matrix = np.zeros((self.n_params, self.n_params))
        for own in self.slots:
            matrix[np.ix_(own, own)] = mixing
        return replace(self, columns=mixing.T @ self.columns), matrix
