"""A nonlinear predictor u(θ) in place of Xβ (Bergsma 1997, chapter 6), with its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from skcat._nonlinear.designs import JacobianDesign, LayeredDesign
from skcat._numerics.linear_algebra import compact
from skcat._typing import Array, Sparse

# With more parameters than this, block elimination by layers is faster than a dense factorisation.
_MOST_DENSE_PARAMETERS = 200
# A Jacobian of up to this many entries is dense, since making sparse matrices at each step is slow.
_MOST_DENSE_ENTRIES = 400_000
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

    @property
    def total(self) -> float:
        """What stands for the sample size in a sum of squares."""
        return float(self.weights.sum()) * self.scale**2

    def on_support(self) -> "Response":
        return Response(self.values[self.support], self.weights[self.support], self.scale)


def smoothed(table: Array, counts: Array) -> Array:
    """`table` plus half of the least of the `counts`, so that its logs are finite."""
    return table + min(counts[counts > 0].min(), counts.mean()) / 2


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

    @property
    def layers(self) -> Array | None:
        """Each row's layer, if the term brings in linear terms of its own for every layer."""
        return None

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
    # Each row's layer, if most parameters are in one layer only.
    layers: Array | None = None

    @classmethod
    def of(cls, linear: Sparse, terms: tuple[NonlinearTerm, ...]) -> "AdditivePredictor":
        """A predictor that uses its terms' layers, if it is large enough to gain by them."""
        layers = next((term.layers for term in terms if term.layers is not None), None)
        return cls(linear, terms, layers if linear.shape[1] > _MOST_DENSE_PARAMETERS else None)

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
        layers = None if self.layers is None else self.layers[rows]
        return replace(self, linear=sparse.csr_array(self.linear)[rows], terms=terms, layers=layers)

    def simpler(self, number: int) -> "AdditivePredictor":
        """The predictor with one dimension fewer in one of its terms."""
        terms = (*self.terms[:number], self.terms[number].simpler(), *self.terms[number + 1 :])
        return replace(self, terms=tuple(term for term in terms if term is not None))

    def placeholder_design(self) -> Sparse:
        """The linear design, and a column of zeros for each other parameter."""
        design = sparse.csr_array(self.linear, copy=True)
        design.resize((self.n_rows, self.n_params))
        return design

    # Values and derivatives

    def as_design(self, matrix: Array | Sparse) -> JacobianDesign:
        """A design with the predictor's rows."""
        if self.layers is not None:
            return LayeredDesign(sparse.csr_array(matrix), layers=self.layers)
        return JacobianDesign(compact(matrix))

    @cached_property
    def linear_design(self) -> JacobianDesign:
        return self.as_design(self.linear)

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
        if size <= _MOST_DENSE_ENTRIES and self.layers is None:
            return np.bincount(rows * self.n_params + columns, values, size).reshape(shape)
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def design_at(self, params: Array) -> JacobianDesign:
        return self.as_design(self.jacobian(params))

    def curvature(self, params: Array, weights: Array) -> Array:
        """The Hessian of weightsᵀu by the terms' parameters. It is zero for the linear ones."""
        hessian = np.zeros((self.n_params - self.n_linear,) * 2)
        for term, span in self.placed_terms:
            own = slice(span.start - self.n_linear, span.stop - self.n_linear)
            hessian[own, own] = term.curvature(params[span], weights)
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
    def _generic_design(self) -> JacobianDesign:
        return self.design_at(self.generic)

    @cached_property
    def _generic_gram(self) -> Array | Sparse:
        return self._generic_design.gram(np.ones(self.n_rows))

    @cached_property
    def rank(self) -> int:
        """The number of free parameters."""
        return self._generic_design.root(self._generic_gram).shape[1]

    @cached_property
    def _linear_root(self) -> Array | Sparse:
        return self.linear_design.root(self._generic_gram[: self.n_linear, : self.n_linear])

    @property
    def linear_rank(self) -> int:
        return self._linear_root.shape[1]

    @cached_property
    def estimable(self) -> Array:
        """False for the terms' parameters that are aliased with the linear part."""
        squared_norms = self._generic_gram.diagonal()
        cross = self._generic_gram[:, : self.n_linear] @ self._linear_root
        return squared_norms - (cross * cross).sum(axis=1) > _ALIASED * squared_norms

    def with_linear_params(self, of_terms: list[Array], target: Array) -> Array:
        """θ from the terms' parameters, with the β that brings u(θ) nearest to `target`."""
        params = np.concatenate([np.zeros(self.n_linear), *of_terms])
        totals = self.linear_design.totals(target - self.values(params))
        params[: self.n_linear] = self._linear_root @ (self._linear_root.T @ totals)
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
