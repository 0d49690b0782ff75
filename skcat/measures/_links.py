"""Links: each but the identity is a contrast of the logs of sums that vanish at its ends."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._limits import MATRIX_ENTRIES
from skcat._typing import Array
from skcat.measures._arithmetic import ROUNDING, diagonal, quiet, times
from skcat.measures._functions import (
    Affine,
    Chain,
    Function,
    LogContrast,
    PowerProduct,
    Proportions,
    SnappedAffine,
)


class Link(NamedTuple):
    """The sum over the pairs of slope * log(intercept + slope * z), defined within `domain`.

    If there is a `reshape`, it gives a function that is applied to the sums first.
    """

    intercepts: tuple[int, ...]
    slopes: tuple[int, ...]
    domain: tuple[float, float]
    inverse: Callable[[Array], Array]
    reshape: Callable[[int], Function] | None = None


class _NormalToLogistic(Function):
    """For each probability u, the one whose logit is u's probit. It keeps 0 and 1 as they are."""

    def __init__(self, size: int) -> None:
        self.size = size

    def _probits(self, p: Array) -> Array:
        return special.ndtri(np.where(np.abs(p - 1) < ROUNDING, 1.0, p))

    def value(self, p: Array) -> Array:
        return special.expit(self._probits(p))

    @quiet
    def _slopes(self, probits: Array) -> Array:
        logistic = special.expit(probits) * special.expit(-probits)
        slopes = logistic * np.sqrt(2 * np.pi) * np.exp(probits**2 / 2)
        # The slope at 1 is infinite too, but there the other sum is 0, and dominates.
        return np.where(np.isfinite(probits), slopes, np.where(probits < 0, np.inf, 0.0))

    def jacobian(self, p: Array) -> Array:
        return diagonal(self._slopes(self._probits(p)))

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        probits = self._probits(p)
        growth = (probits - np.tanh(probits / 2)) * np.sqrt(2 * np.pi) * np.exp(probits**2 / 2)
        return diagonal(times(times(weights, self._slopes(probits)), growth))


LINKS = {
    "identity": Link((), (), (-np.inf, np.inf), lambda values: values),
    "log": Link((0,), (1,), (0, np.inf), np.exp),
    "logit": Link((0, 1), (1, -1), (0, 1), lambda values: 1 / (1 + np.exp(-values))),
    "probit": Link((0, 1), (1, -1), (0, 1), special.ndtr, _NormalToLogistic),
    "log_hyperbolic": Link((1, 1), (1, -1), (-1, 1), lambda values: np.tanh(values / 2)),
}


def find_link(link: str) -> Link:
    if not isinstance(link, str) or link not in LINKS:
        raise ValueError(f"Unknown link {link!r}. The links are {', '.join(LINKS)}.")
    return LINKS[link]


@quiet
def invert_link(link: str, values: Array) -> Array:
    """Take values on the link's scale back to the measure's."""
    return find_link(link).inverse(np.asarray(values, dtype=float))


def apply_link(link: str, function: Function, cells: int, sums_to_one: bool) -> Function:
    """Give link(function), with affine sums wherever that is possible."""
    if link == "identity":
        return function
    if link == "log" and isinstance(function, Chain) and isinstance(function.outer, PowerProduct):
        return LogContrast(function.outer.powers, function.inner)
    intercepts, slopes, *_, reshape = find_link(link)
    MATRIX_ENTRIES.check(
        len(slopes) * function.size * max(function.size, cells),
        f"The {link} link",
        "Use a smaller margin.",
    )
    contrasts = np.kron(slopes, np.eye(function.size))
    sums = _sums(contrasts, np.repeat(intercepts, function.size), function, sums_to_one)
    if reshape is not None:
        if sums_to_one and isinstance(sums, Affine):
            # A solver strays a little from a total of one, and no probability may exceed it.
            sums = Chain(sums, Proportions(cells))
        sums = Chain(reshape(sums.size), sums)
    return LogContrast(contrasts, sums)


def _sums(contrasts: Array, constant: Array, function: Function, sums_to_one: bool) -> Function:
    if not isinstance(function, Affine):
        return Chain(SnappedAffine(contrasts.T, constant), function)
    matrix = contrasts.T @ function.matrix
    constant = constant + function.constant @ contrasts
    if sums_to_one:
        # Writing 1 as sum(p) makes 1 - p_j the sum of the other cells, exactly zero if they are.
        matrix = matrix + constant[:, None]
        constant = np.zeros_like(constant)
    kind = SnappedAffine if (matrix < 0).any() else Affine
    return kind(matrix, constant)
