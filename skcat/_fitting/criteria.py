"""What each method minimises, cell by cell: a loss, its slope, and its inverse curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skcat._typing import Array

# Counts that are put in empty cells sum to at most this multiple of the data's total.
_MOST_ADDED = 3.0


class Criterion(NamedTuple):
    """Functions of the fitted counts m and the observed n, both positive unless `signed`."""

    loss: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    spread: Callable[[Array, Array], Array]
    signed: bool = False


CRITERIA = {
    "ml": Criterion(
        lambda m, n: m - n - n * np.log(m / n), lambda m, n: 1 - n / m, lambda m, n: m * m / n
    ),
    "mdi": Criterion(
        lambda m, n: n - m + m * np.log(m / n), lambda m, n: np.log(m / n), lambda m, n: m
    ),
    "gee": Criterion(
        lambda m, n: (m - n) ** 2 / (2 * n), lambda m, n: m / n - 1, lambda m, n: n, signed=True
    ),
}


def typical_count(counts: Array) -> float:
    """The geometric mean of the positive counts, which makes thresholds free of their unit."""
    return float(np.exp(np.log(counts[counts > 0]).mean()))


def first_barrier(typical: float, total: float, n_empty: float) -> float:
    """A count for each empty cell: a typical one, unless together they would swamp the data."""
    return min(typical, _MOST_ADDED * total / max(n_empty, 1.0))
