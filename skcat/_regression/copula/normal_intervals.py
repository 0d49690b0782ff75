"""Answers as intervals of a standard normal, and the probabilities of those intervals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._regression.links import LEAST_PROBABILITY
from skcat._regression.panel import Panel
from skcat._typing import Array

# This stands for infinity, so that the arithmetic never meets inf − inf.
FAR = 1e3
_LOG_ROOT = np.log(2 * np.pi) / 2
# Below this the normal distribution function nears underflow, and its log is used.
_DEEP_TAIL = -30.0


class Integrals(NamedTuple):
    """Each subject's log probability, and its derivatives.

    Those by the intervals' ends are for each row, and that by the correlation for each subject.
    """

    logs: Array
    by_lower: Array
    by_upper: Array
    by_correlation: Array

    @classmethod
    def empty(cls, panel: Panel) -> "Integrals":
        n_subjects = len(panel.weights)
        n_rows = len(panel.codes)
        return cls(*(np.zeros(size) for size in (n_subjects, n_rows, n_rows, n_subjects)))


def density(z: Array) -> Array:
    return np.exp(-z * z / 2 - _LOG_ROOT)


def quantile(below: Array, above: Array) -> Array:
    """The normal quantile that has these probabilities on its two sides."""
    return np.copysign(
        special.ndtri(np.clip(np.minimum(below, above), LEAST_PROBABILITY, 0.5)), below - above
    )


def interval(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """log P(lower < Z ≤ upper), and the density at each end over that probability."""
    # The mirror image in the lower tail has the same probability, and keeps its digits.
    low = np.minimum(lower, -upper)
    high = np.minimum(upper, -lower)
    logs = np.log(np.maximum(special.ndtr(high) - special.ndtr(low), LEAST_PROBABILITY))
    if (deep := high < _DEEP_TAIL).any():
        top = special.log_ndtr(high[deep])
        bottom = special.log_ndtr(low[deep])
        logs[deep] = top + np.log(np.maximum(-np.expm1(bottom - top), LEAST_PROBABILITY))
    scale = -_LOG_ROOT - logs
    return logs, _exp(scale - lower * lower / 2), _exp(scale - upper * upper / 2)


def _exp(logs: Array) -> Array:
    """The exponential, kept from underflow, which is many times slower."""
    return np.exp(np.maximum(logs, -200.0))
