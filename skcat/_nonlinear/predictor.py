"""A predictor u(θ) in place of Xβ (Bergsma 1997, chapter 6), with its derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from skcat._hypothesis.loglinear.designs import Basis, MatrixDesign
from skcat._nonlinear.terms import Term
from skcat._numerics.linear_algebra import dense, divide
from skcat._typing import Array, Sparse

# Up to this many entries a dense Jacobian is the faster.
_DENSE_ENTRIES = 60_000
# With columns of length one, a smaller Cholesky pivot marks a dependent column.
_DEPENDENT = 1e-11
# A column that keeps less than this share of its squared length beside X lies in X's span.
_ABSORBED = 1e-9


@dataclass(frozen=True, eq=False)
class Predictor:
    """u(θ) = `linear` β + the `terms`, a row a cell. θ is β, then each term's parameters.

    The linear part must span the main effects that the terms' normalisation moves into it.
    """

    linear: Sparse
    terms: tuple[Term, ...]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's parameters are."""
        ends = np.cumsum([self.n_linear, *(term.n_params for term in self.terms)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def n_linear(self) -> int:
        return self.linear.shape[1]

    @property
    def n_params(self) -> int:
        return self.n_linear + sum(term.n_params for term in self.terms)

    @property
    def n_cells(self) -> int:
        return self.linear.shape[0]

    def on(self, cells: Array) -> "Predictor":
        """The predictor of the cells that a mask marks."""
        if cells.all():
            return self
        terms = tuple(replace(term, codes=term.codes[cells]) for term in self.terms)
        return Predictor(sparse.csr_array(self.linear)[cells], terms)

    def simpler(self) -> Iterator["Predictor"]:
        """For each term in turn, the predictor with one dimension fewer in it."""
        for number, term in enumerate(self.terms):
            terms = (*self.terms[:number], term.simpler(), *self.terms[number + 1 :])
            yield Predictor(self.linear, tuple(each for each in terms if each is not None))

    def blank_design(self) -> Sparse:
        """The linear design, and a column of zeros for each other parameter."""
        rest = sparse.csr_array((self.n_cells, self.n_params - self.n_linear))
        return sparse.hstack([self.linear, rest], format="csr")

    # Values and derivatives

    @cached_property
    def _products(self) -> list[Array]:
        pairs = zip(self.terms, self.spans, strict=True)
        return [span.start + places for term, span in pairs for places in term.products()]

    @cached_property
    def linear_design(self) -> MatrixDesign:
        return MatrixDesign.of(self.linear)

    def logs(self, params: Array) -> Array:
        products = (params[places].prod(axis=0) for places in self._products)
        return sum(products, self.linear_design.apply(params[: self.n_linear]))

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array]:
        """The Jacobian's rows and columns, and the values that its linear part begins with."""
        linear, factors = sparse.coo_array(self.linear), [f for p in self._products for f in p]
        rows = np.append(linear.row, np.tile(np.arange(self.n_cells), len(factors)))
        return rows, np.concatenate([linear.col, *factors]), linear.data

    def jacobian(self, params: Array) -> Array | Sparse:
        rows, columns, linear = self._entries
        slopes = [
            _all_but(params[places], factor)
            for places in self._products
            for factor in range(len(places))
        ]
        values, shape = np.concatenate([linear, *slopes]), (self.n_cells, self.n_params)
        if (size := shape[0] * shape[1]) <= _DENSE_ENTRIES:
            return np.bincount(rows * shape[1] + columns, values, size).reshape(shape)
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def curvature(self, params: Array, weights: Array) -> Array:
        """The Hessian of weightsᵀu."""
        size = self.n_params
        half = np.zeros(size * size)
        for places in self._products:
            for first, second in combinations(range(len(places)), 2):
                values = weights * _all_but(params[places], first, second)
                np.add.at(half, places[first] * size + places[second], values)
        return half.reshape(size, size) + half.reshape(size, size).T

    # What the cells can tell of the parameters

    @cached_property
    def generic(self) -> Array:
        """Parameters with no special relation among them, at which ranks are at their highest."""
        return np.random.default_rng(0).normal(size=self.n_params)

    @cached_property
    def _generic_gram(self) -> Array:
        return gram(self.jacobian(self.generic))

    @cached_property
    def rank(self) -> int:
        """The number of free parameters."""
        return reduced_root(self._generic_gram).shape[1]

    @cached_property
    def known(self) -> Array:
        """False for the terms' parameters whose whole effect the linear part can absorb."""
        matrix, linear = self._generic_gram, slice(self.n_linear)
        absorbed = ((matrix[:, linear] @ reduced_root(matrix[linear, linear])) ** 2).sum(axis=1)
        return matrix.diagonal() - absorbed > _ABSORBED * matrix.diagonal()

    @cached_property
    def _linear_basis(self) -> Basis:
        return self.linear_design.restrict(np.ones(self.n_cells, dtype=bool))

    def completed(self, of_terms: list[Array], table: Array) -> Array:
        """These parameters of the terms, led by the β that brings the logs nearest to `table`'s."""
        params = np.concatenate([np.zeros(self.n_linear), *of_terms])
        design, lift, _ = self._linear_basis
        reduced = design.project(np.ones(len(table)), np.log(table) - self.logs(params))
        params[: self.n_linear] = reduced if lift is None else lift @ reduced
        return params

    def normalised(self, params: Array, table: Array) -> Array:
        """The reported form of the parameters that fit a positive `table`."""
        pairs = zip(self.terms, self.spans, strict=True)
        of_terms = [term.normalise(params[span], table, self.known[span]) for term, span in pairs]
        return self.completed(of_terms, table)

    def reach(self, params: Array) -> float:
        pairs = zip(self.terms, self.spans, strict=True)
        return max((term.reach(params[span]) for term, span in pairs), default=0.0)


def _all_but(factors: Array, *left_out: int) -> Array | float:
    product: Array | float = 1.0
    for number, factor in enumerate(factors):
        if number not in left_out:
            product = product * factor
    return product


def gram(matrix: Array | Sparse, weights: Array | None = None) -> Array:
    """Mᵀ diag(weights) M."""
    if weights is not None and sparse.issparse(matrix):
        return dense(matrix.T @ (sparse.diags_array(weights) @ matrix))
    return dense(matrix.T @ (matrix if weights is None else matrix * weights[:, None]))


def reduced_root(information: Array) -> Array:
    """F with Fᵀ information F the identity, in as many columns as the information has rank.

    Its rows are zero for the parameters that are held still, which the others can stand in for.
    """
    scale = divide(1.0, np.sqrt(information.diagonal()))
    scaled = information * np.outer(scale, scale)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=_DEPENDENT)
    root = np.zeros((len(scale), rank))
    root[pivots[:rank] - 1] = np.triu(linalg.lapack.dtrtri(factor[:rank, :rank])[0])
    return root * scale[:, None]
