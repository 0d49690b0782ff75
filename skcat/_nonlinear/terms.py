"""Log-multiplicative terms: row-column scores, homogeneous scores and layer effects."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement

import numpy as np

from skcat._nonlinear.predictor import Entries, IdentifyingConstraints, NonlinearTerm, smoothed
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array

# An association that moves logs by less than this, and a score this near zero, are rounding.
_ROUNDING = 1e-6
# A random start adds noise of this many times the size of the association.
_NOISE = 2.0
_LEAST_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class ProductTerm(NonlinearTerm):
    """A sum of products of parameters. `codes` has a column for each of the term's variables."""

    is_homogeneous = True

    @property
    @abstractmethod
    def products(self) -> list[Array]:
        """For each product, the places of its factors in every cell, as (factors, cells)."""

    def values(self, params: Array) -> Array:
        return np.sum([params[places].prod(axis=0) for places in self.products], axis=0)

    def jacobian(self, params: Array) -> Entries:
        columns = np.concatenate(self.products)
        slopes = [
            _product_without(params[places], factor)
            for places in self.products
            for factor in range(len(places))
        ]
        rows = np.tile(np.arange(len(self.codes)), len(columns))
        return Entries(rows, columns.ravel(), np.concatenate(slopes))

    def curvature(self, params: Array, weights: Array) -> Array:
        size = self.n_params
        half = np.zeros((size, size))
        for places in self.products:
            for first, second in combinations(range(len(places)), 2):
                values = weights * _product_without(params[places], first, second)
                np.add.at(half.ravel(), places[first] * size + places[second], values)
        return half + half.T

    def generic(self, rng: np.random.Generator) -> Array:
        return rng.normal(size=self.n_params)

    def _tabulate(self, values: Array) -> Array:
        keys = np.ravel_multi_index(tuple(self.codes.T), self.shape)
        return np.bincount(keys, values, math.prod(self.shape)).reshape(self.shape)

    def _interaction(
        self, observed: Array, expected: Array, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """log(observed / expected) in the term's own margin, and the expected counts there."""
        observed = self._tabulate(observed)
        expected = self._tabulate(expected)
        ratios = np.log(smoothed(observed, observed) / smoothed(expected, observed))
        if rng is not None:
            size = math.sqrt(np.average(ratios**2, weights=expected))
            ratios += rng.normal(0.0, max(_NOISE * size, _LEAST_NOISE), self.shape)
        return ratios, expected


@dataclass(frozen=True, eq=False)
class RowColumn(ProductTerm):
    """Σ φ μ(i) ν(j) (Goodman 1979). Each dimension in turn has φ, then μ, then ν.

    Scores have mean 0 and variance 1, and dimensions are uncorrelated, under the table's margins.
    """

    n_dimensions: int = 1

    @property
    def _width(self) -> int:
        return 1 + sum(self.shape)

    @property
    def n_params(self) -> int:
        return self.n_dimensions * self._width

    def places(self) -> tuple[Array, Array, Array]:
        """Where φ, μ and ν are among the parameters, each with a row for each dimension."""
        places = np.arange(self.n_params).reshape(self.n_dimensions, -1)
        return places[:, 0], places[:, 1 : 1 + self.shape[0]], places[:, -self.shape[1] :]

    @cached_property
    def products(self) -> list[Array]:
        rows, columns = self.codes.T
        return [
            np.array([np.full(len(rows), phi), mu[rows], nu[columns]])
            for phi, mu, nu in zip(*self.places(), strict=True)
        ]

    def simpler(self) -> "RowColumn | None":
        return replace(self, n_dimensions=self.n_dimensions - 1) if self.n_dimensions > 1 else None

    def _association(self, params: Array) -> Array:
        phi, mu, nu = (params[places] for places in self.places())
        return (mu.T * phi) @ nu

    def magnitude(self, params: Array) -> float:
        return float(np.abs(self._association(params)).max())

    def start(self, observed: Array, expected: Array, rng: np.random.Generator | None) -> Array:
        ratios, table = self._interaction(observed, expected, rng)
        return self._factorise(ratios, *self._weights(table, np.ones(self.n_params, dtype=bool)))

    def normalise(self, params: Array, table: Array, estimable: Array) -> Array:
        weights = self._weights(self._tabulate(table), estimable)
        return self._factorise(self._association(params), *weights)

    def _weights(self, table: Array, estimable: Array) -> tuple[Array, Array]:
        """The shares of the rows and of the columns, among those that have a score."""
        _, mu, nu = self.places()
        rows = table.sum(axis=1) * estimable[mu[0]]
        columns = table.sum(axis=0) * estimable[nu[0]]
        return _shares(rows), _shares(columns)

    def _factorise(self, association: Array, rows: Array, columns: Array) -> Array:
        """Normalised scores, by the weighted singular value decomposition (Goodman 1985)."""
        centred = association - rows @ association
        centred -= (centred @ columns)[:, None]
        phi, left, right = self._decompose(np.sqrt(np.outer(rows, columns)) * centred)
        mu = divide(left, np.sqrt(rows))
        nu = divide(right, np.sqrt(columns))
        first = mu[np.arange(len(mu)), (np.abs(mu) > _ROUNDING).argmax(axis=1)]
        signs = np.where(first > 0, -1.0, 1.0)[:, None]
        params = np.empty(self.n_params)
        values = phi * (np.abs(phi) > _ROUNDING), signs * mu, signs * nu
        for places, own in zip(self.places(), values, strict=True):
            params[places] = own
        return params

    def _decompose(self, matrix: Array) -> tuple[Array, Array, Array]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = slice(self.n_dimensions)
        return values[kept], left.T[kept], right[kept]

    def _scales(self) -> list[tuple[Array, Array]]:
        """For each set of scores, its places and the codes of the variables that use it."""
        _, mu, nu = self.places()
        return [(mu, self.codes.T[:1]), (nu, self.codes.T[1:])]

    def constraints(self, params: Array, table: Array, estimable: Array) -> IdentifyingConstraints:
        """Each constraint fixes the weighted mean of a score, or of a product of two."""
        dimensions = range(self.n_dimensions)
        moments = [*zip(dimensions), *combinations_with_replacement(dimensions, 2)]
        all_weights = self._weights(self._tabulate(table), estimable)
        by_params = []
        by_logs = []
        for (places, uses), weights in zip(self._scales(), all_weights, strict=False):
            shares = _shares(table * (weights > 0)[uses])
            for moment in moments:
                factors = places[list(moment)]
                slopes = np.zeros(self.n_params)
                for number, own in enumerate(factors):
                    slopes[own] += weights * np.delete(params[factors], number, 0).prod(axis=0)
                values = params[factors].prod(axis=0)
                by_params.append(slopes)
                by_logs.append((shares * (values - weights @ values)[uses]).sum(axis=0))
        return IdentifyingConstraints(np.array(by_params), np.array(by_logs))


@dataclass(frozen=True, eq=False)
class Homogeneous(RowColumn):
    """φ μ(i) μ(j), where φ may be negative. The weights average the rows' and the columns'."""

    @property
    def _width(self) -> int:
        return 1 + self.shape[0]

    def _weights(self, table: Array, estimable: Array) -> tuple[Array, Array]:
        weights = _shares((table.sum(axis=1) + table.sum(axis=0)) * estimable[1:])
        return weights, weights

    def _decompose(self, matrix: Array) -> tuple[Array, Array, Array]:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        largest = [np.abs(values).argmax()]
        return values[largest], vectors.T[largest], vectors.T[largest]

    def _scales(self) -> list[tuple[Array, Array]]:
        return [(self.places()[1], self.codes.T)]


@dataclass(frozen=True, eq=False)
class Unidiff(ProductTerm):
    """β(layer) ψ(i, j) (Erikson and Goldthorpe 1992; Xie 1992). It has β, then ψ by rows.

    β is 1 in the first layer, so ψ is that layer's interaction, in the given `coding`.
    """

    coding: str = "dummy"

    @property
    def n_params(self) -> int:
        return self.shape[2] + self.shape[0] * self.shape[1]

    def places(self) -> tuple[Array, Array]:
        """Where β and ψ are among the parameters, the latter as a matrix."""
        places = np.arange(self.n_params)
        return places[: self.shape[2]], places[self.shape[2] :].reshape(self.shape[:2])

    @property
    def reported(self) -> Array:
        return self.places()[0]

    @property
    def layers(self) -> Array:
        return self.codes[:, 2]

    @cached_property
    def products(self) -> list[Array]:
        beta, psi = self.places()
        rows, columns, layers = self.codes.T
        return [np.array([beta[layers], psi[rows, columns]])]

    def magnitude(self, params: Array) -> float:
        beta, psi = (np.abs(params[places]).max() for places in self.places())
        return float(beta * psi)

    def start(self, observed: Array, expected: Array, rng: np.random.Generator | None) -> Array:
        ratios, table = self._interaction(observed, expected, rng)
        by_cell = np.sqrt(table.sum(axis=2)).ravel()
        by_layer = np.sqrt(table.sum(axis=(0, 1)))
        weighted = by_cell[:, None] * ratios.reshape(len(by_cell), -1) * by_layer
        left, values, right = np.linalg.svd(weighted, full_matrices=False)
        return np.append(divide(right[0], by_layer), values[0] * divide(left[:, 0], by_cell))

    def _baseline(self, size: int) -> Array:
        """The weights of the categories that the coding contrasts with."""
        return np.eye(size)[0] if self.coding == "dummy" else np.full(size, 1 / size)

    def normalise(self, params: Array, table: Array, estimable: Array) -> Array:
        beta, psi = (params[places] * estimable[places] for places in self.places())
        psi = psi - self._baseline(self.shape[0]) @ psi
        psi -= (psi @ self._baseline(self.shape[1]))[:, None]
        has_association = np.abs(beta) * np.abs(psi).max() > _ROUNDING
        # If the first layer has no association, nothing can be relative to it: see `constraints`.
        unit = beta[has_association.argmax()]
        return np.append(divide(beta * has_association, unit), psi * unit * has_association.any())

    def constraints(self, params: Array, table: Array, estimable: Array) -> IdentifyingConstraints:
        beta, psi = self.places()
        n_rows, n_columns, _ = self.shape
        slopes = np.zeros((1 + n_rows + n_columns, self.n_params))
        slopes[0, estimable[beta].argmax()] = 1.0
        slopes[1:, psi.ravel()] = np.vstack(
            [
                np.kron(np.eye(n_rows), self._baseline(n_columns)),
                np.kron(self._baseline(n_rows), np.eye(n_columns)),
            ]
        )
        return IdentifyingConstraints(slopes, np.zeros((len(slopes), len(table))))

    def implied_zeros(self, occupied: Array) -> Array:
        """A pair of categories that is empty in every layer has ψ = −∞."""
        rows, columns, _ = self.codes.T
        return self._tabulate(occupied).sum(axis=2)[rows, columns] == 0

    def allows_zeros(self, params: Array, estimable: Array) -> bool:
        """Only if no layer reverses the association, which would fill the cell there."""
        places, _ = self.places()
        beta = params[places[estimable[places]]]
        return bool((beta > 0).all() or (beta < 0).all())


def _shares(values: Array) -> Array:
    return divide(values, values.sum())


def _product_without(factors: Array, *left_out: int) -> Array:
    kept = [number for number in range(len(factors)) if number not in left_out]
    return factors[kept].prod(axis=0)
