"""Each cell's term of a statistic, from its count and the logarithm of its expected count.

All are large for an extreme table, and stay accurate at any count.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from skcat._typing import Array

CellTerm = Callable[[Array, Array], Array]


def _deviance(counts: Array, logs: Array) -> Array:
    ratios = logs - np.log(np.maximum(counts, 1.0))
    return 2 * np.where(counts > 0, counts * (np.expm1(ratios) - ratios), np.exp(logs))


def _pearson(counts: Array, logs: Array) -> Array:
    with np.errstate(over="ignore"):
        return (counts - np.exp(logs)) ** 2 * np.exp(-logs)


def minus_log_poisson(counts: Array, logs: Array) -> Array:
    """Minus the log of the Poisson probability, with Stirling's series for large counts."""
    small = np.arange(100.0)
    large = np.maximum(counts, 100.0)
    exact = special.gammaln(small + 1) - special.xlogy(small, small) + small
    series = np.log(2 * np.pi * large) / 2 + (1 / 12 - 1 / (360 * large**2)) / large
    rest = np.where(counts < 100, exact[np.minimum(counts, 99).astype(np.intp)], series)
    return _deviance(counts, logs) / 2 + rest


TERMS: dict[str, CellTerm] = {
    "probability": minus_log_poisson,
    "likelihood_ratio": _deviance,
    "pearson": _pearson,
}
