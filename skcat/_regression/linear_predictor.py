"""The linear predictor η of each component of the measure, and the chain rule through it.

The fitters work with derivatives by η, and turn them into derivatives by the parameters here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcat._regression.design_matrix import DesignMatrix
from skcat._regression.panel import Batch
from skcat._typing import Array

# Added to the columns' mean squares, which are 1, in case a resample has made some collinear.
_RIDGE = 1e-13


class BatchDesign(NamedTuple):
    """The columns (columns, answers, members) of a batch of subjects.

    Those in `own` have a parameter for each component, and those in `shared` one for all.
    """

    own: Array
    shared: Array

    def by_params(self, derivatives: Array) -> Array:
        """Each row's derivatives by the parameters, from those by η.

        The shape goes from (components, ..., answers, members) to (parameters, ..., answers,
        members).
        """
        between = tuple(range(1, derivatives.ndim - 2))
        own = np.expand_dims(self.own, between)[:, None] * derivatives
        shared = np.expand_dims(self.shared, between) * derivatives.sum(axis=0)
        return np.concatenate([own.reshape(-1, *derivatives.shape[1:]), shared])


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The first `n_own` columns have a parameter for each component, and the rest one for all."""

    matrix: DesignMatrix
    n_own: int
    n_components: int
    # What is added to every component's η in each row.
    offset: Array | float = 0.0

    @cached_property
    def slots(self) -> Array:
        """The parameter that multiplies each column in each component: (components, columns)."""
        own = np.arange(self.n_own * self.n_components).reshape(self.n_own, self.n_components)
        shared = own.size + np.arange(self.matrix.n_columns - self.n_own)
        return np.hstack([own.T, np.tile(shared, (self.n_components, 1))])

    @property
    def n_params(self) -> int:
        return self.matrix.n_columns + self.n_own * (self.n_components - 1)

    def values(self, params: Array) -> Array:
        """η, of shape (components, rows)."""
        return self.change(params) + self.offset

    def change(self, step: Array) -> Array:
        """The change in η that a step in the parameters makes."""
        return self.matrix.times(step[self.slots])

    def covariances(self, covariance: Array) -> Array:
        """Each row's covariance of η, (components, components, rows), from the parameters'."""
        result = np.empty((self.n_components, self.n_components, self.matrix.n_rows))
        for k, own in enumerate(self.slots):
            for m, other in enumerate(self.slots[: k + 1]):
                block = covariance[np.ix_(own, other)]
                result[k, m] = result[m, k] = self.matrix.quadratic_forms(block)
        return result

    def gradient(self, derivatives: Array) -> Array:
        """The gradient of a sum over the rows, from its `derivatives` (components, rows) by η."""
        return np.bincount(self.slots.ravel(), self.matrix.cross(derivatives).ravel())

    def information(self, derivatives: Array) -> Array:
        """The same for second derivatives, of shape (components, components, rows)."""
        total = np.zeros((self.n_params, self.n_params))
        for k, own in enumerate(self.slots):
            for m, other in enumerate(self.slots[: k + 1]):
                block = self.matrix.gram(derivatives[k, m])
                total[np.ix_(own, other)] += block / 2 if k == m else block
        return total + total.T

    def for_params(self, matrix: Array) -> Array:
        """An upper triangular matrix of columns by columns, as one of parameters by parameters."""
        expanded = np.zeros((self.n_params, self.n_params))
        for own in self.slots:
            expanded[np.ix_(own, own)] = matrix
        return expanded

    def least_squares(self, target: Array, weights: Array) -> Array:
        """The parameters whose η is nearest to `target`, of shape (components, rows)."""
        gram = self.matrix.gram(weights)
        total = _RIDGE * weights.sum() * np.eye(self.n_params)
        for own in self.slots:
            total[np.ix_(own, own)] += gram
        return np.linalg.solve(total, self.gradient((target - self.offset) * weights))

    def take(self, rows: Array) -> "LinearPredictor":
        offset = np.broadcast_to(self.offset, self.matrix.n_rows)[rows]
        return replace(self, matrix=self.matrix.take(rows), offset=offset)

    def of_batch(self, batch: Batch) -> BatchDesign:
        return BatchDesign(*self.matrix.of_batch(batch, self.n_own))
