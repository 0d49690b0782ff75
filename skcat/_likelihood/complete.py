"""Counts of individuals who are all fully classified."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._cells.margins import Margins
from skcat._likelihood.base import Expectation, Likelihood, row_values
from skcat._numerics.linear_algebra import divide


class CompleteCounts(Likelihood):
    is_complete = True

    def expectation(self, fitted: Distribution) -> Expectation:
        values, logs = row_values(fitted, self.counts.codes)
        if fitted.count_positive() <= len(values):
            return Expectation(values, logs, 0.0)
        # Mass in empty cells stays positive, even if it is too small to survive the subtraction.
        elsewhere = max(fitted.total - float(values.sum()), np.finfo(float).tiny)
        return Expectation(values, logs, float(elsewhere))

    def completed(self, fitted: Distribution) -> Distribution:
        return Distribution(fitted.shape, self.counts)

    def information(self, table: Distribution, space: Margins) -> Information:
        return Information(divide(1.0, table.margins(space)))

    def observe(self, individuals: Counts, rng: np.random.Generator) -> Counts:
        return individuals
