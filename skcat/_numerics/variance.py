"""The covariance of an estimate, from its information and the scores of the sampled units.

An estimate solves Σ w u = 0, where a unit has the weight w and the score u. Its covariance is
J⁻¹ V J⁻¹, for J the information and V the covariance of that sum (Huber 1967; Binder 1983). A
`Variance` is one way to estimate V. A unit is a subject of a regression, or a row of a table.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import compact, dense, solve_definite
from skcat._typing import Array, Sparse

# A unit that alone informs a parameter has leverage 1, and would be divided by zero.
_HIGHEST_LEVERAGE = 1 - 1e-7
# A difference of sums of squares that is below this share of their total is rounding error.
_CANCELLED = 1e-13


class UnitScores(NamedTuple):
    """A batch of units: their numbers, their weights, and their unweighted scores.

    `values` has the shape (parameters, units), and `informations()` the shape (units, parameters,
    parameters). The latter is called only by a `Variance` that needs it. If each unit
    informs only a few parameters, both may hold just those: `places` then has their numbers, in
    the shape of `values`. A number may recur, and its entries are then summed.
    """

    units: Array
    weights: Array
    values: Array
    informations: Callable[[], Array]
    places: Array | None = None


def add_outer_products(total: Array, vectors: Array, weights: Array, places: Array | None) -> None:
    """Add Σ w v vᵀ to `total`, for `vectors` of shape (parameters, any, units).

    `weights` are the units', and `places` is as in `UnitScores`.
    """
    if places is None:
        flat = (vectors * np.sqrt(weights)).reshape(len(vectors), -1)
        total += flat @ flat.T
    else:
        products = np.einsum("prm,qrm->pqm", vectors * weights, vectors)
        np.add.at(
            total.reshape(-1), (places[:, None] * len(total) + places).ravel(), products.ravel()
        )


class SignedRoot:
    """The covariance of the units' weights, as Σ sign AᵀA over some blocks A. It is never formed.

    Each block has a column for each unit. Negative signs let a block stay sparse where centring
    it would fill it.
    """

    def __init__(self, blocks: Iterable[tuple[float, Array | Sparse]]) -> None:
        self.blocks = [(sign, block) for sign, block in blocks if block.shape[0]]

    @cached_property
    def matrix(self) -> Array | Sparse:
        """The blocks, one above another."""
        blocks = [block for _, block in self.blocks]
        if not any(map(sparse.issparse, blocks)):
            return np.vstack(blocks)
        return compact(sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr"))

    @cached_property
    def signs(self) -> Array:
        """The sign of each row of `matrix`."""
        return np.concatenate([np.full(block.shape[0], float(sign)) for sign, block in self.blocks])

    @property
    def block_rows(self) -> list[slice]:
        """The rows of `matrix` that each block has."""
        ends = np.cumsum([0, *(block.shape[0] for _, block in self.blocks)])
        return [slice(start, stop) for start, stop in pairwise(ends.tolist())]

    def covariance(self, values: Array | Sparse) -> Array:
        """The covariance of the weighted sums of the columns of `values`, a row a unit."""
        deviations = ((sign, block @ values) for sign, block in self.blocks)
        return np.asarray(sum(sign * dense(each.T @ each) for sign, each in deviations))

    def variances(self, values: Array | Sparse) -> Array:
        """The diagonal of `covariance`. One column may be given as a vector."""
        squares = [(sign, ((block @ values) ** 2).sum(axis=0)) for sign, block in self.blocks]
        variances = sum(sign * each for sign, each in squares)
        rounding = _CANCELLED * sum(each for _, each in squares)
        return np.where(variances < rounding, 0.0, variances)

    def without_rounding(self, deviations: Array) -> Array:
        """Products of `matrix` with some columns, set to zero where their signed squares cancel."""
        squares = deviations**2
        return deviations * (self.signs @ squares >= _CANCELLED * squares.sum(axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Variance(ABC):
    """One way to estimate how an estimate varies from sample to sample.

    Tests and intervals are referred to t and F on `df` degrees of freedom. If these are infinite,
    that is to the normal and chi-square.
    """

    df: float = math.inf

    def covariance(
        self, information: Array, scores: Iterable[UnitScores], free: Array | None = None
    ) -> Array:
        """The covariance of estimates that vary along the columns of `free`, by default all."""
        basis = np.eye(len(information)) if free is None else free
        inverse = solve_definite(basis.T @ information @ basis, np.eye(basis.shape[1]))
        return self._sandwich(basis @ inverse @ basis.T, scores)

    @abstractmethod
    def _sandwich(self, bread: Array, scores: Iterable[UnitScores]) -> Array:
        """The same, given the inverse of the information along `free`."""

    def root(self, weights: Array) -> SignedRoot:
        """The covariance of the units' weights, for influences whose weighted sum is zero.

        This serves a table, whose information is too large to be a matrix. By default the weights
        are frequencies of independent units.
        """
        return SignedRoot([(1.0, sparse.diags_array(np.sqrt(weights), format="csr"))])

    def df_within(self, groups: Array, n_groups: int) -> Array:
        """The df of estimates that each use one group of the units. `groups` has each unit's."""
        return np.full(n_groups, self.df)


class ModelBased(Variance):
    """The inverse of the information, which is right if the model is the units' distribution."""

    def _sandwich(self, bread: Array, scores: Iterable[UnitScores]) -> Array:
        return bread


class Clustered(Variance):
    """Liang and Zeger's (1986) sandwich: the units are independent, whatever happens within one."""

    def _sandwich(self, bread: Array, scores: Iterable[UnitScores]) -> Array:
        meat = np.zeros_like(bread)
        for batch in scores:
            add_outer_products(meat, batch.values[:, None], batch.weights, batch.places)
        return bread @ meat @ bread


class BiasReduced(Variance):
    """The clustered sandwich with Mancl and DeRouen's (2001) correction for few units.

    Their correction of the residuals amounts to leaving each unit's own information out of the
    bread, which needs no matrix of answers by answers. By Woodbury's identity that changes only
    the unit's own scores, and needs only the bread of the parameters that it informs.
    """

    def _sandwich(self, bread: Array, scores: Iterable[UnitScores]) -> Array:
        meat = np.zeros_like(bread)
        for batch in scores:
            own = np.minimum(batch.weights, _HIGHEST_LEVERAGE)[:, None, None] * batch.informations()
            places = batch.places
            leverages = own @ (
                bread if places is None else bread[places.T[:, :, None], places.T[:, None]]
            )
            corrected = solve_definite(
                np.eye(len(batch.values)) - leverages, batch.values.T[:, :, None]
            )
            add_outer_products(meat, corrected.transpose(1, 2, 0), batch.weights, places)
        return bread @ meat @ bread
