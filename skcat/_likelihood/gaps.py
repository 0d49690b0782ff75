"""Counts of individuals of whom some are partly classified, with values missing at random."""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._cells.margins import Margins
from skcat._likelihood.base import Expectation, Likelihood, row_values
from skcat._likelihood.missingness import Missingness, skipped_cells
from skcat._likelihood.observations import Observations, compatible_cells
from skcat._likelihood.sequential_missingness import SequentialMissingness
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Sparse

# The solvers leave less than this share of the total unaccounted for.
_NO_MASS = 1e-7
# The data are sparse if more than this share of the distinct rows occur only once.
_SINGLETONS = 0.1


class CountsWithGaps(Likelihood):
    is_complete = False

    @cached_property
    def has_sparse_gaps(self) -> bool:
        """Many rows that occur once imply many that did not occur at all (Good 1953).

        The saturated fit then reproduces each row, and cannot estimate the missingness mechanism.
        """
        return bool(np.mean(self.counts.values < 2) > _SINGLETONS)

    @cached_property
    def _sequential(self) -> SequentialMissingness:
        return SequentialMissingness(self.counts, self.hypothesis.strata)

    @cached_property
    def missingness(self) -> Missingness:
        return Missingness(self.counts, self.hypothesis.strata, self.saturated.fitted)

    @cached_property
    def observations(self) -> Observations:
        """The counts on the hypothesis's own list of cells."""
        return Observations.of(self.hypothesis.whole.space, self.counts)

    @cached_property
    def skipped_cells(self) -> Array:
        """True for each cell of a group that is never observed in full, by more than chance."""
        return skipped_cells(self.counts, self.hypothesis.strata, self.observations)

    def on(self, space: Margins) -> Observations:
        """The counts on any list of the cells."""
        own = self.observations
        return own if space is own.space else Observations.of(space, self.counts)

    def expectation(self, fitted: Distribution) -> Expectation:
        """Each row's fitted count times the chance of its pattern, which the model leaves free."""
        values, logs = row_values(fitted, self.counts.codes)
        chances = self.missingness.chances
        values = values * chances
        elsewhere = fitted.total - float(values.sum())
        is_zero = elsewhere < _NO_MASS * self.counts.values.sum()
        return Expectation(values, logs + np.log(chances), 0.0 if is_zero else elsewhere)

    def _cell_shares(self, codes: Array, table: Distribution, margins: Margins) -> Sparse:
        shares = sparse.csr_array(compatible_cells(margins, codes) * table.margins(margins))
        return sparse.diags_array(divide(1.0, shares.sum(axis=1))) @ shares

    def completed(self, fitted: Distribution) -> Distribution:
        data = self.observations
        return Distribution.on(data.space, data.completed(fitted.margins(data.space)))

    def information(self, table: Distribution, space: Margins) -> Information:
        data, values = self.on(space), table.margins(space)
        if self.information_kind == "expected":
            return data.expected_information(values, self.hypothesis.strata)
        return self.missingness.information(data, values)

    def observe(self, individuals: Counts, rng: np.random.Generator) -> Counts:
        if self.has_sparse_gaps or not self.has_saturated:
            return self._sequential.hide(individuals, rng)
        return self.missingness.hide(individuals, rng)
