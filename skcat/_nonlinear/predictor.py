"""A nonlinear predictor u(θ) in place of Xβ (Bergsma 1997, chapter 6), with its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from skcat._hypothesis.loglinear.designs import Basis, MatrixDesign
from skcat._numerics.linear_algebra import dense, divide, is_faster_dense
from skcat._typing import Array, Sparse

# With columns of length one, a smaller Cholesky pivot marks a dependent column.
_DEPENDENT = 1e-11
# A column that keeps less than this share of its squared length beside X lies in X's span.
_ALIASED = 1e-9


class Response(NamedTuple):
    """What a predictor models, in one table: log counts, or the values of a measure."""

    # Zero outside the support.
    values: Array
    # About the precision of each value, which for a log count is the count. It is zero outside
    # the support, where the value is not finite.
    weights: Array
    # A change in the values that is large, but not extreme.
    scale: float = 1.0

    @classmethod
    def of_counts(cls, counts: Array) -> "Response":
        return cls(np.log(np.where(counts > 0, counts, 1.0)), counts)

    @property
    def support(self) -> Array:
        return self.weights > 0

    def on_support(self) -> "Response":
        return Response(self.values[self.support], self.weights[self.support], self.scale)


class Entries(NamedTuple):
    """The entries of a sparse matrix. Those in the same place add up."""

    rows: Array
    columns: Array
    values: Array


class IdentifyingConstraints(NamedTuple):
    """The gradients of the constraints that identify a term, a row each."""

    by_params: Array
    by_logs: Array


@dataclass(frozen=True, eq=False)
class NonlinearTerm(ABC):
    """One term of a predictor. `codes` gives each row's place in an array of this `shape`.

    Many values of a term's parameters may give the same table. A term can say which of them to
    report, in `normalise`, and by what constraints. Parameters that those leave free are NaN.

    Some methods take `estimable`, which is False for the parameters that are aliased with the
    linear terms, such as the score of an empty row. Those take no part in the constraints.
    """

    codes: Array
    shape: tuple[int, ...]

    # Whether scaling all the parameters scales the term. It then lies in its Jacobian's span.
    is_homogeneous: ClassVar[bool] = False

    @property
    @abstractmethod
    def n_params(self) -> int: ...

    @abstractmethod
    def values(self, params: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, params: Array) -> Entries: ...

    @abstractmethod
    def curvature(self, params: Array, weights: Array) -> Array:
        """The Hessian of weightsᵀ values."""

    @abstractmethod
    def start(self, observed: Array, expected: Array, rng: np.random.Generator | None) -> Array:
        """Starting values, random if there is an `rng`. `expected` is the linear terms' fit."""

    @abstractmethod
    def generic(self, rng: np.random.Generator) -> Array:
        """Parameters in general position, where the Jacobian has its highest rank."""

    @abstractmethod
    def magnitude(self, params: Array) -> float:
        """The most that the term adds to any row, by which divergence is judged."""

    def normalise(self, params: Array, table: Array, estimable: Array) -> Array:
        """The reported parameters. They differ from `params` by what the linear terms absorb."""
        return params

    def constraints(self, params: Array, table: Array, estimable: Array) -> IdentifyingConstraints:
        """The constraints that `normalise` imposes, linearised at `params` and `table`."""
        return IdentifyingConstraints(np.zeros((0, self.n_params)), np.zeros((0, len(table))))

    @property
    def reported(self) -> Array:
        """The places of the parameters of interest, such as scores and strengths."""
        return np.arange(self.n_params)

    def simpler(self) -> "NonlinearTerm | None":
        """The term with one dimension fewer, if any is left."""
        return None

    def implied_zeros(self, occupied: Array) -> Array:
        """Marks the cells that one of the term's parameters may send to zero on its own."""
        return np.zeros(len(occupied), dtype=bool)

    def allows_zeros(self, params: Array, estimable: Array) -> bool:
        """Whether the `implied_zeros` can indeed be zero at these parameters."""
        return True


@dataclass(frozen=True, eq=False)
class AdditivePredictor:
    """u(θ) = `linear` β + the `terms`. θ is β, followed by each term's parameters.

    The linear part must span whatever the terms' normalisation moves into it.
    """

    linear: Sparse
    terms: tuple[NonlinearTerm, ...]

    @property
    def n_linear(self) -> int:
        return self.linear.shape[1]

    @property
    def n_params(self) -> int:
        return self.n_linear + sum(term.n_params for term in self.terms)

    @property
    def n_rows(self) -> int:
        return self.linear.shape[0]

    @cached_property
    def placed_terms(self) -> list[tuple[NonlinearTerm, slice]]:
        """Each term, with the place of its parameters in θ."""
        ends = np.cumsum([self.n_linear, *(term.n_params for term in self.terms)]).tolist()
        spans = [slice(start, stop) for start, stop in pairwise(ends)]
        return list(zip(self.terms, spans, strict=True))

    def on(self, rows: Array) -> "AdditivePredictor":
        """The predictor of the rows that a mask selects."""
        if rows.all():
            return self
        terms = tuple(replace(term, codes=term.codes[rows]) for term in self.terms)
        return replace(self, linear=sparse.csr_array(self.linear)[rows], terms=terms)

    def simpler(self, number: int) -> "AdditivePredictor":
        """The predictor with one dimension fewer in one of its terms."""
        terms = (*self.terms[:number], self.terms[number].simpler(), *self.terms[number + 1 :])
        return replace(self, terms=tuple(term for term in terms if term is not None))

    def placeholder_design(self) -> Sparse:
        """The linear design, and a column of zeros for each other parameter."""
        rest = sparse.csr_array((self.n_rows, self.n_params - self.n_linear))
        return sparse.hstack([self.linear, rest], format="csr")

    # Values and derivatives

    @cached_property
    def linear_design(self) -> MatrixDesign:
        return MatrixDesign.of(self.linear)

    def values(self, params: Array) -> Array:
        linear = self.linear_design.apply(params[: self.n_linear])
        return sum((term.values(params[span]) for term, span in self.placed_terms), linear)

    def offset(self, params: Array) -> Array:
        """What u(θ) has beyond a vector in the span of its Jacobian."""
        offset = np.zeros(self.n_rows)
        for term, span in self.placed_terms:
            if not term.is_homogeneous:
                offset += term.values(params[span])
        return offset

    @cached_property
    def _linear_entries(self) -> Entries:
        linear = sparse.coo_array(self.linear)
        return Entries(linear.row.astype(np.intp), linear.col, linear.data)

    def _jacobian_entries(self, params: Array) -> Iterator[Entries]:
        yield self._linear_entries
        for term, span in self.placed_terms:
            rows, columns, values = term.jacobian(params[span])
            yield Entries(rows, columns + span.start, values)

    def jacobian(self, params: Array) -> Array | Sparse:
        parts = zip(*self._jacobian_entries(params), strict=True)
        rows, columns, values = map(np.concatenate, parts)
        shape = (self.n_rows, self.n_params)
        size = self.n_rows * self.n_params
        if is_faster_dense(shape):
            return np.bincount(rows * self.n_params + columns, values, size).reshape(shape)
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def curvature(self, params: Array, weights: Array) -> Array:
        """The Hessian of weightsᵀu."""
        hessian = np.zeros((self.n_params, self.n_params))
        for term, span in self.placed_terms:
            hessian[span, span] = term.curvature(params[span], weights)
        return hessian

    def magnitude(self, params: Array) -> float:
        return max((term.magnitude(params[span]) for term, span in self.placed_terms), default=0.0)

    # Identification

    @cached_property
    def generic(self) -> Array:
        """Parameters in general position, where the Jacobian has its highest rank."""
        rng = np.random.default_rng(0)
        linear = rng.normal(size=self.n_linear)
        return np.concatenate([linear, *(term.generic(rng) for term in self.terms)])

    @cached_property
    def _generic_gram(self) -> Array:
        return gram(self.jacobian(self.generic))

    @cached_property
    def rank(self) -> int:
        """The number of free parameters."""
        return reduced_root(self._generic_gram).shape[1]

    @cached_property
    def estimable(self) -> Array:
        """False for the terms' parameters that are aliased with the linear part."""
        matrix = self._generic_gram
        linear = slice(self.n_linear)
        explained = ((matrix[:, linear] @ reduced_root(matrix[linear, linear])) ** 2).sum(axis=1)
        return matrix.diagonal() - explained > _ALIASED * matrix.diagonal()

    @cached_property
    def linear_basis(self) -> Basis:
        return self.linear_design.restrict(np.ones(self.n_rows, dtype=bool))

    def with_linear_params(self, of_terms: list[Array], target: Array) -> Array:
        """θ from the terms' parameters, with the β that brings u(θ) nearest to `target`."""
        params = np.concatenate([np.zeros(self.n_linear), *of_terms])
        design, lift, _ = self.linear_basis
        if design.n_params:
            reduced = design.project(np.ones(self.n_rows), target - self.values(params))
            params[: self.n_linear] = reduced if lift is None else lift @ reduced
        return params

    def normalised(self, params: Array, response: Response) -> Array:
        """The reported form of the parameters that fit `response`, which is finite in every row."""
        of_terms = [
            term.normalise(params[span], response.weights, self.estimable[span])
            for term, span in self.placed_terms
        ]
        return self.with_linear_params(of_terms, response.values)

    def allows_zeros(self, params: Array) -> bool:
        return all(
            term.allows_zeros(params[span], self.estimable[span])
            for term, span in self.placed_terms
        )


def gram(matrix: Array | Sparse, weights: Array | None = None) -> Array:
    """Mᵀ diag(weights) M."""
    if weights is not None and sparse.issparse(matrix):
        return dense(matrix.T @ (sparse.diags_array(weights) @ matrix))
    return dense(matrix.T @ (matrix if weights is None else matrix * weights[:, None]))


def reduced_root(information: Array) -> Array:
    """F with Fᵀ information F the identity, by a pivoted Cholesky factorisation.

    F has as many columns as the information has rank. Its rows are zero for dependent parameters.
    """
    scale = divide(1.0, np.sqrt(information.diagonal()))
    if not scale.any():
        return np.zeros((len(scale), 0))
    scaled = information * np.outer(scale, scale)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=_DEPENDENT)
    root = np.zeros((len(scale), rank))
    root[pivots[:rank] - 1] = np.triu(linalg.lapack.dtrtri(factor[:rank, :rank])[0])
    return root * scale[:, None]
