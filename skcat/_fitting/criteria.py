"""What each method minimises, cell by cell, in the fitted counts m and the observed counts n."""

import numpy as np

from skcat._numerics.interior_point.problem import LIKELIHOOD, Criterion

CRITERIA = {
    "ml": LIKELIHOOD,
    "mdi": Criterion(
        lambda m, n: n - m + m * np.log(m / n), lambda m, n: np.log(m / n), lambda m, n: m
    ),
    "gee": Criterion(
        lambda m, n: (m - n) ** 2 / (2 * n), lambda m, n: m / n - 1, lambda m, n: n, signed=True
    ),
}


def fills_empty_cells(criterion: Criterion) -> bool:
    """The other criteria are infinite for any mass where the count is zero."""
    return criterion is LIKELIHOOD
