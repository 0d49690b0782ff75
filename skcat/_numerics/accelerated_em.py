"""EM with squared extrapolation (Varadhan and Roland 2008)."""

from collections.abc import Callable

import numpy as np

from skcat._numerics.linear_algebra import TINY
from skcat._numerics.settings import LOG_RANGE
from skcat._progress import report_progress
from skcat._typing import Array

# The longest leap allowed grows by this factor in each cycle, as early ones overshoot.
_REACH_GROWTH = 4.0
# A leap this short, in logs, can do no harm, and its gain may be lost in rounding.
_HARMLESS = 1e-5


def accelerate(
    update: Callable[[Array], Array],
    likelihood: Callable[[Array], float],
    table: Array,
    cycles: int,
    tolerance: float,
) -> tuple[Array, int]:
    """The table after at most `cycles` cycles, and their number.

    A cycle takes two steps of `update`, leaps along the curve through them, and takes a third.
    It leaps on the logs, and so stays within a loglinear model.
    """
    live = table > 0
    for cycle in range(1, cycles + 1):
        once = update(table)
        twice = update(once)
        start, middle, end = (np.log(each[live]) for each in (table, once, twice))
        first, second = middle - start, end - 2 * middle + start
        weights = twice[live] / twice.sum()
        pace, bend = np.sqrt(weights @ first**2), np.sqrt(weights @ second**2)
        report_progress(f"Still fitting. em: iteration {cycle}, error {pace:.2e}")
        if pace < tolerance:
            return twice, cycle
        reach = np.clip(pace / max(bend, TINY), 1.0, _REACH_GROWTH**cycle)
        leap = np.zeros(len(table))
        leap[live] = np.exp((start + 2 * reach * first + reach**2 * second).clip(*LOG_RANGE))
        leap = update(leap)
        is_safe = reach * pace < _HARMLESS or likelihood(leap) >= likelihood(twice)
        table = leap if is_safe else twice
    return table, cycles
