"""What each method minimises, cell by cell: a loss, its slope, and its inverse curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skcat._typing import Array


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
