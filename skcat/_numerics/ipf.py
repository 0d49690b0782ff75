"""Iterative proportional fitting, or raking (Deming and Stephan 1940)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import Settings
from skcat._typing import Array, Axes

# Convergence is linear, so the last relative change must be this share of the tolerance.
_LAST_CHANGE = 1e-2


class TargetMargin(NamedTuple):
    """The `totals` that some sums of the values must have.

    `sums` gives those sums, and `broadcast` gives each value the entry of the sum that it is in.
    """

    totals: Array
    sums: Callable[[Array], Array]
    broadcast: Callable[[Array], Array]

    @classmethod
    def of_table(cls, table: Array, summed: Axes) -> "TargetMargin":
        """The margin of `table` that sums over some of its axes."""

        def sums(values: Array) -> Array:
            return values.sum(axis=summed, keepdims=True)

        return cls(sums(table), sums, lambda ratios: ratios)


class Raked(NamedTuple):
    values: Array
    n_iter: int
    converged: bool


def rake(start: Array, margins: Sequence[TargetMargin], settings: Settings) -> Raked:
    """Scale `start` to each margin in turn, until none moves it or `max_iter` cycles are done."""
    values = start.astype(float)
    for n_iter in range(1, settings.max_iter + 1):
        error = 0.0
        for margin in margins:
            ratios = divide(margin.totals, margin.sums(values))
            error = max(error, np.abs(ratios - 1).max(initial=0.0, where=margin.totals > 0))
            values *= margin.broadcast(ratios)
        settings.report("ipf", n_iter, error)
        if error <= _LAST_CHANGE * settings.tol:
            return Raked(values, n_iter, True)
    return Raked(values, settings.max_iter, False)
