"""The linear predictor η of each component of the measure, and the chain rule through it.

The fitters work with derivatives by η, and turn them into derivatives by the parameters here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import IN_CACHE, IN_MEMORY, inverse_root
from skcat._regression.design_matrix import DesignMatrix
from skcat._regression.panel import Batch, member_products
from skcat._typing import Array

# Added to the columns' mean squares, which are 1, in case a resample has made some collinear.
_RIDGE = 1e-13


class BatchDesign(NamedTuple):
    """The columns (columns, answers, members) of a batch of subjects.

    Those in `own` have a parameter for each component, and those in `shared` one for all. If
    each member has its own few parameters, `places` (parameters, members) has their numbers.
    """

    own: Array
    shared: Array
    n_components: int
    places: Array | None

    def places_and(self, last: int) -> Array | None:
        """`places`, followed by one more for every member."""
        return (
            None
            if self.places is None
            else np.pad(self.places, ((0, 1), (0, 0)), constant_values=last)
        )

    def by_params(self, derivatives: Array) -> Array:
        """Each row's derivatives by the parameters, from those by η.

        The shape goes from (components, ..., answers, members) to (parameters, ..., answers,
        members).
        """
        between = tuple(range(1, derivatives.ndim - 2))
        own = np.expand_dims(self.own, between)[:, None] * derivatives
        shared = np.expand_dims(self.shared, between) * derivatives.sum(axis=0)
        return np.concatenate([own.reshape(-1, *derivatives.shape[1:]), shared])

    def scores(self, by_eta: Array) -> Array:
        """Each member's derivatives (parameters, members), from (components, answers, members)."""
        own = np.einsum("ctm,ktm->ckm", self.own, by_eta).reshape(-1, by_eta.shape[-1])
        if not len(self.shared):
            return own
        return np.concatenate([own, np.einsum("ctm,tm->cm", self.shared, by_eta.sum(axis=0))])

    def informations(self, by_eta: Array) -> Array:
        """Each member's matrix of second derivatives by the parameters, from those by η.

        The shape goes from (components, components, answers, members) to (members, parameters,
        parameters).
        """
        identity = np.broadcast_to(np.eye(self.n_components)[:, :, None, None], by_eta.shape)
        return member_products(self.by_params(by_eta), self.by_params(identity))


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
        gram = self._gram(weights) + _RIDGE * weights.sum() * np.eye(self.n_params)
        return np.linalg.solve(gram, self.gradient((target - self.offset) * weights))

    def _gram(self, weights: Array) -> Array:
        of_columns = self.matrix.gram(weights)
        total = np.zeros((self.n_params, self.n_params))
        for own in self.slots:
            total[np.ix_(own, own)] += of_columns
        return total

    def principal_axes(self, information: Array, weights: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the information for each answer.

        The vectors are scaled to change η by about 1 in root mean square, and to be uncorrelated.
        """
        if self.matrix.is_orthonormal:
            return np.linalg.eigh(information / weights.sum())
        basis = inverse_root(self._gram(weights / weights.sum()) + _RIDGE * np.eye(self.n_params))
        sizes, axes = np.linalg.eigh(basis.T @ information @ basis / weights.sum())
        return sizes, basis @ axes

    def take(self, rows: Array) -> "LinearPredictor":
        offset = np.broadcast_to(self.offset, self.matrix.n_rows)[rows]
        return replace(self, matrix=self.matrix.take(rows), offset=offset)

    def of_batch(self, batch: Batch) -> BatchDesign:
        own, shared = self.matrix.of_batch(batch, self.n_own)
        places = None
        if own.numbers is not None and shared.numbers is not None:
            of_own = self.slots[:, own.numbers].swapaxes(0, 1).reshape(-1, len(batch.subjects))
            places = np.vstack([of_own, self.slots[0, shared.numbers]])
        return BatchDesign(own.values, shared.values, self.n_components, places)

    def batch_entries(self, size: int) -> int:
        """The numbers in one subject's derivatives by the parameters, to size the batches.

        Its information counts for less, since it is seldom needed and need not stay in the cache.
        """
        n_params = min(self.matrix.most_in_subject(size) * self.n_components, self.n_params) + 1
        return n_params * max(size * self.n_components, n_params * IN_CACHE // IN_MEMORY)
