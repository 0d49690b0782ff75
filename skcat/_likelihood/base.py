"""What every kind of data answers for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._cells.margins import Margins
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import Design
from skcat._numerics.linear_algebra import compact
from skcat._typing import Array, Sparse

# Up to this many entries it is quicker to list each row's score than to sum the cells first.
_SMALL_DESIGN = 2_000_000


class Estimate(Protocol):
    @property
    def fitted(self) -> Distribution: ...
    @property
    def converged(self) -> bool: ...


class Expectation(NamedTuple):
    """The count that a fit expects of each observed row, its log, and the rest of the total."""

    values: Array
    logs: Array
    elsewhere: float


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """Counts under the sampling scheme of `hypothesis`.

    `fit_saturated` maximises the likelihood under no constraint, and is called at most once.
    `information_kind` is "observed" or "expected", for data on which the two differ.
    """

    hypothesis: Hypothesis
    counts: Counts
    fit_saturated: Callable[[], Estimate]
    information_kind: str = "observed"

    # Whether each row of the counts is one whole cell.
    is_complete: ClassVar[bool]

    @property
    def has_saturated(self) -> bool:
        """Whether the saturated fit is quick enough to make unasked, as a summary does."""
        return True

    @property
    def can_fit_saturated(self) -> bool:
        """False if the saturated fit is past the limits, and with it every test of fit."""
        return True

    @property
    def has_sparse_gaps(self) -> bool:
        """Whether there are gaps, in rows too rare for the saturated fit to say much about them."""
        return False

    @cached_property
    def saturated(self) -> Estimate:
        """The reference from which tests of fit and residuals are measured."""
        return self.fit_saturated()

    def log_likelihood(self, fitted: Distribution) -> float:
        """Σ n log p over the rows, or under Poisson sampling the full Poisson log-likelihood."""
        hypothesis, (codes, counts) = self.hypothesis, self.counts
        logs = fitted.log_at(codes)
        if hypothesis.poisson:
            return float(counts @ logs - fitted.total - special.gammaln(counts + 1).sum())
        return float(counts @ (logs - np.log(hypothesis.totals)[hypothesis.strata.locate(codes)]))

    def sum_expectations(
        self,
        weights: Sparse,
        codes: Array,
        table: Distribution,
        margins: Margins,
        design: Design | None,
    ) -> Array | Sparse:
        """`weights` times each row's expectation of a design on the cells of `margins`.

        That is the row's score. With no design, each cell has its own indicator.
        """
        shares = compact(self._cell_shares(codes, table, margins))
        if design is None:
            return compact(weights @ shares)
        if sparse.issparse(weights) or margins.size * design.n_params > _SMALL_DESIGN:
            return design.combine(weights @ shares)
        return weights @ design.combine(shares)

    def _cell_shares(self, codes: Array, table: Distribution, margins: Margins) -> Sparse:
        """The chance that an individual in each row lies in each cell of `margins`."""
        return margins.incidence(codes).T

    @abstractmethod
    def expectation(self, fitted: Distribution) -> Expectation:
        """What `fitted` expects of each observed row, for tests of fit to compare with it."""

    @abstractmethod
    def completed(self, fitted: Distribution) -> Distribution:
        """The counts, with those of each row shared among its cells as `fitted` expects."""

    @abstractmethod
    def information(self, table: Distribution, space: Margins) -> Information:
        """The information on the cells of `space` that such data carry if `table` is true."""

    @abstractmethod
    def observe(self, individuals: Counts, rng: np.random.Generator) -> Counts:
        """What a study like this one would record of some fully classified individuals."""

    def draw(self, fitted: Distribution, sizes: Array, rng: np.random.Generator) -> Counts:
        """A study like this one, of `sizes` individuals in its strata, if `fitted` is true."""
        return self.observe(fitted.draw(self.hypothesis.strata, sizes, rng), rng)


def row_values(fitted: Distribution, codes: Array) -> tuple[Array, Array]:
    """Each row's expected count and its log, which is NaN if any cell of `fitted` is negative."""
    if fitted.is_negative:
        return fitted.at(codes), np.full(len(codes), np.nan)
    logs = fitted.log_at(codes)
    return np.exp(logs), logs
