"""The observed-data likelihood of a table, with values missing at random (Rubin 1976).

A row of the counts is a cell or, if it has gaps, a sum of cells. Complete counts are the special
case, and take shortcuts that need no list of the cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from skcat._cells.completions import count_completions
from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information, Margins
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import Design
from skcat._likelihood.missingness import NonparametricMissingness, SequentialMissingness
from skcat._likelihood.observations import Observations, compatible_cells
from skcat._limits import LISTED_CELLS, MATRIX_ENTRIES, LimitError, format_size
from skcat._numerics.linear_algebra import IN_MEMORY, compact, divide
from skcat._typing import Array, Sparse

# With gaps, the saturated fit takes a few seconds at this many cells, and minutes at millions.
SMALL_TABLE = 100_000
# The data are sparse if more than this share of the distinct rows occur only once.
_SINGLETONS = 0.1
# The solvers leave less than this share of the total unaccounted for.
_NO_MASS = 1e-7


class Estimate(Protocol):
    """What a likelihood needs to know of its saturated fit."""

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
class Likelihood:
    """What `counts` say about a table, under the sampling scheme of `hypothesis`.

    It is the same for every model of those counts, and several estimates may share it. What
    depends on the estimate belongs to `Asymptotics`.

    `fit_saturated` maximises the likelihood under no constraint. It is called at most once, and
    not at all if `known_saturated` is given or if gaps would make it list more than
    `max_saturated_cells`. `information_kind` is "observed" or "expected", which differ only with
    gaps. `is_on_tree` says that the model is computed on its junction tree.
    """

    hypothesis: Hypothesis
    counts: Counts
    fit_saturated: Callable[[], Estimate]
    known_saturated: Estimate | None = None
    information_kind: str = "observed"
    is_on_tree: bool = False
    max_saturated_cells: int = LISTED_CELLS.most

    # The data

    @cached_property
    def is_complete(self) -> bool:
        """Whether each row of the counts is one whole cell."""
        return not self.counts.has_gaps

    @cached_property
    def has_sparse_gaps(self) -> bool:
        """Whether there are gaps, in data too sparse for the saturated fit to say how they arise.

        Many rows that occur once imply many that did not occur at all (Good 1953). The saturated
        fit reproduces each observed row, and says nothing of the others.
        """
        return not self.is_complete and bool(np.mean(self.counts.values < 2) > _SINGLETONS)

    @cached_property
    def observations(self) -> Observations:
        """The counts on the hypothesis's own list of cells."""
        return Observations.of(self.hypothesis.whole.space, self.counts)

    def observations_on(self, space: Margins) -> Observations:
        """The counts on any list of the cells."""
        own = self.observations
        return own if space is own.space else Observations.of(space, self.counts)

    # The saturated fit

    @property
    def _has_saturated_already(self) -> bool:
        return self.is_complete or self.known_saturated is not None

    @cached_property
    def can_fit_saturated(self) -> bool:
        """False if the saturated fit is past the limits, and with it every test of fit."""
        if self._has_saturated_already:
            return True
        strata = self.hypothesis.strata
        if strata.n_cells > self.max_saturated_cells:
            return False
        return MATRIX_ENTRIES.allows(int(count_completions(self.counts.codes, strata.shape).sum()))

    @cached_property
    def has_saturated(self) -> bool:
        """Whether the saturated fit is quick enough to make by default, as a summary does."""
        hypothesis = self.hypothesis
        # A model of margins alone has already taken as long as the saturated fit will.
        if self._has_saturated_already or hypothesis.is_marginal:
            return self.can_fit_saturated
        return hypothesis.n_cells <= SMALL_TABLE and self.can_fit_saturated

    @cached_property
    def saturated(self) -> Estimate:
        """The reference from which tests of fit and residuals are measured."""
        if not self.can_fit_saturated:
            raise LimitError(
                "It is measured from the saturated fit, and with gaps in a table of "
                f"{format_size(self.hypothesis.n_cells)} cells that fit is past the limit. Test "
                "the model within a wider one by compare_lr_test, or fit fewer variables."
            )
        return self.known_saturated or self.fit_saturated()

    @property
    def saturated_failed(self) -> bool:
        """Whether a saturated fit has been made, and did not converge. This never makes one."""
        made = vars(self).get("saturated", self.known_saturated)
        return made is not None and not made.converged

    # The missingness mechanism

    @cached_property
    def missingness(self) -> NonparametricMissingness:
        return NonparametricMissingness(self.counts, self.hypothesis.strata, self.saturated.fitted)

    @property
    def checks_observability(self) -> bool:
        """Whether to search for cells that no row can show: with gaps, and in a small table."""
        return not self.is_complete and self.has_saturated

    @property
    def needs_observed_information(self) -> bool:
        """Whether expected information is out of reach, for want of an estimated mechanism."""
        is_estimable = self.has_saturated and not self.has_sparse_gaps
        return self.information_kind == "observed" and not is_estimable

    @cached_property
    def _missingness_for_draws(self) -> NonparametricMissingness | SequentialMissingness:
        if self.has_sparse_gaps or not self.has_saturated:
            return SequentialMissingness(self.counts, self.hypothesis.strata)
        return self.missingness

    # The data under a fitted table

    def log_likelihood(self, fitted: Distribution) -> float:
        """Σ n log p over the rows, or under Poisson sampling the full Poisson log-likelihood."""
        hypothesis = self.hypothesis
        codes, counts = self.counts
        logs = fitted.log_at(codes)
        if hypothesis.poisson:
            return float(counts @ logs - fitted.total - special.gammaln(counts + 1).sum())
        return float(counts @ (logs - np.log(hypothesis.totals)[hypothesis.strata.locate(codes)]))

    def expectation(self, fitted: Distribution) -> Expectation:
        """What `fitted` expects of each observed row, for tests of fit to compare with it.

        With gaps that is the row's fitted count times the probability of its pattern, which the
        model leaves free.
        """
        if not self.can_fit_saturated:
            unknown = np.full(len(self.counts.values), np.nan)
            return Expectation(unknown, unknown, np.nan)
        values, logs = _row_values(fitted, self.counts.codes)
        if self.is_complete:
            if fitted.count_positive() <= len(values):
                return Expectation(values, logs, 0.0)
            # Mass in empty cells stays positive, even if too small to survive the subtraction.
            elsewhere = max(fitted.total - float(values.sum()), float(np.finfo(float).tiny))
            return Expectation(values, logs, elsewhere)
        probabilities = self.missingness.probabilities
        values = values * probabilities
        elsewhere = fitted.total - float(values.sum())
        is_zero = elsewhere < _NO_MASS * self.counts.values.sum()
        return Expectation(values, logs + np.log(probabilities), 0.0 if is_zero else elsewhere)

    def completed(self, fitted: Distribution) -> Distribution:
        """The E-step: the counts, with each row's shared among its cells as `fitted` expects."""
        if self.is_complete:
            return Distribution(fitted.shape, self.counts)
        data = self.observations
        if fitted.is_negative:
            return Distribution.on(data.space, np.full(data.space.size, np.nan))
        return Distribution.on(data.space, data.completed(fitted.margins(data.space)))

    def draw(self, fitted: Distribution, sizes: Array, rng: np.random.Generator) -> Counts:
        """A study like this one, of `sizes` individuals in its strata, if `fitted` is true."""
        individuals = fitted.draw(self.hypothesis.strata, sizes, rng)
        if self.is_complete:
            return individuals
        return self._missingness_for_draws.hide(individuals, rng)

    def information(self, table: Distribution, space: Margins) -> Information:
        """The expected information on the cells of `space`, if `table` is true.

        With gaps it is taken under the estimated mechanism or, if `information_kind` is
        "expected", with the size of each pattern fixed.
        """
        values = table.margins(space)
        if self.is_complete:
            return Information(divide(1.0, values))
        data = self.observations_on(space)
        if self.information_kind == "expected":
            return data.expected_information(values, self.hypothesis.strata)
        return self.missingness.information(data, values)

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
        if self.is_complete:
            shares = compact(margins.incidence(codes).T)
        else:
            counts = sparse.csr_array(compatible_cells(margins, codes) * table.margins(margins))
            shares = compact(sparse.diags_array(divide(1.0, counts.sum(axis=1))) @ counts)
        if design is None:
            return compact(weights @ shares)
        # It is quicker to list each row's score, if the design is small enough to be held dense.
        if sparse.issparse(weights) or margins.size * design.n_params > IN_MEMORY // 2:
            return design.combine(weights @ shares)
        return weights @ design.combine(shares)


def _row_values(fitted: Distribution, codes: Array) -> tuple[Array, Array]:
    """Each row's expected count and its log, which is NaN if any cell of `fitted` is negative."""
    if fitted.is_negative:
        return fitted.at(codes), np.full(len(codes), np.nan)
    logs = fitted.log_at(codes)
    return np.exp(logs), logs
