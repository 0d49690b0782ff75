"""Answers as intervals of a standard normal, and the probabilities of those intervals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._regression.links import LEAST_PROBABILITY
from skcat._typing import Array

# This stands for infinity, so that the arithmetic never meets inf − inf.
FAR = 1e3
_LOG_ROOT = np.log(2 * np.pi) / 2
# Below this the normal distribution function nears underflow, and its log is used.
_DEEP_TAIL = -30.0


class Integrals(NamedTuple):
    """The log probabilities of a batch of subjects, with their derivatives.

    `by_limits` has the shape (2, answers, members). `hessians` (members, axes + 1, axes + 1) is by
    some axes, along which the limits move linearly, and then by the correlation.
    """

    logs: Array
    by_limits: Array
    by_correlation: Array
    hessians: Array

    @classmethod
    def impossible(cls, slopes: Array) -> "Integrals":
        """Those of subjects with no probability, for `slopes` (axes, 2, answers, members)."""
        n_members = slopes.shape[-1]
        size = len(slopes) + 1
        return cls(
            logs=np.full(n_members, -np.inf),
            by_limits=np.zeros(slopes.shape[1:]),
            by_correlation=np.zeros(n_members),
            hessians=np.zeros((n_members, size, size)),
        )

    def put(self, members: Array | slice, part: "Integrals") -> None:
        self.logs[members] = part.logs
        self.by_limits[..., members] = part.by_limits
        self.by_correlation[members] = part.by_correlation
        self.hessians[members] = part.hessians


def density(z: Array) -> Array:
    return np.exp(-z * z / 2 - _LOG_ROOT)


def quantile(below: Array, above: Array) -> Array:
    """The normal quantile that has these probabilities on its two sides."""
    return np.copysign(
        special.ndtri(np.clip(np.minimum(below, above), LEAST_PROBABILITY, 0.5)), below - above
    )


def interval(limits: Array, signs: Array) -> tuple[Array, Array]:
    """The log probability that Z lies within `limits`, and its derivatives by them.

    The first axis has a lower and an upper limit, or the only finite one. `signs` is −1 for a
    lower limit and 1 for an upper one.
    """
    # The mirror image in the lower tail has the same probability, and keeps its digits.
    if len(limits) == 2:
        low = np.minimum(limits[0], -limits[1])
        high = np.minimum(limits[1], -limits[0])
        probabilities = special.ndtr(high) - special.ndtr(low)
    else:
        high = signs[0] * limits[0]
        probabilities = special.ndtr(high)
    logs = np.log(np.maximum(probabilities, LEAST_PROBABILITY))
    if (deep := high < _DEEP_TAIL).any():
        top = special.log_ndtr(high[deep])
        bottom = special.log_ndtr(low[deep]) if len(limits) == 2 else -np.inf
        logs[deep] = top + np.log(np.maximum(-np.expm1(bottom - top), LEAST_PROBABILITY))
    slopes = np.square(limits)
    slopes *= -0.5
    slopes -= logs
    np.maximum(slopes, -200.0, out=slopes)  # underflow is slow
    np.exp(slopes, out=slopes)
    slopes *= signs * np.exp(-_LOG_ROOT)
    return logs, slopes
