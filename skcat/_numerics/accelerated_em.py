"""EM with squared extrapolation (Varadhan and Roland 2008)."""

from collections.abc import Callable

import numpy as np

from skcat._numerics.settings import LOG_RANGE
from skcat._typing import Array


def accelerate(
    update: Callable[[Array], Array],
    likelihood: Callable[[Array], float],
    table: Array,
    cycles: int,
    tolerance: float,
) -> tuple[Array, int]:
    """Squared extrapolation (SQUAREM), on the logs so that it stays in a loglinear model."""
    live = table > 0
    for cycle in range(1, cycles + 1):
        once = update(table)
        twice = update(once)
        start, middle, end = (np.log(each[live]) for each in (table, once, twice))
        first, second = middle - start, end - 2 * middle + start
        weights = twice[live] / twice.sum()
        pace, bend = np.sqrt(weights @ first**2), np.sqrt(weights @ second**2)
        if pace < tolerance:
            return twice, cycle
        reach = np.clip(pace / max(bend, 1e-300), 1.0, 4.0**cycle)
        leap = np.zeros(len(table))
        leap[live] = np.exp((start + 2 * reach * first + reach**2 * second).clip(*LOG_RANGE))
        leap = update(leap)
        # Near the end the gain is below rounding, and the leap too short to do harm.
        is_safe = reach * pace < 1e-5 or likelihood(leap) >= likelihood(twice)
        table = leap if is_safe else twice
    return table, cycles
