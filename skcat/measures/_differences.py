"""Numerical derivatives that never step to a negative cell."""

from collections.abc import Callable

import numpy as np

from skcat._typing import Array
from skcat.measures._arithmetic import ROUNDING, quiet

# Forward differences of the fourth order, and how far those of the third order lie from them.
_OFFSETS = np.arange(1.0, 5.0)
_SLOPE = np.array([4, -3, 4 / 3, -1 / 4])
_ERROR = np.array([1, -3 / 2, 1, -1 / 4])
# Steps start at this share of the total, which balances truncation against rounding. They shrink
# to this share of their cell, or at an empty cell to this share of the total.
_FIRST_STEP = 3e-4
_SHORTEST_STEP = 1e-3
_SHORTEST_IF_EMPTY = 1e-8


@quiet
def differentiate(function: Callable[[Array], Array], point: Array, tolerance: float) -> Array:
    """Give the Jacobian (size, q) at one point of a function from (B, q) to (B, size).

    In a tiny cell a smooth function needs a step far longer than the cell, and a logarithm one
    far shorter. So the steps shrink until the error is within `tolerance`, and the best is kept.
    """
    base = function(point[None])[0]
    slopes = np.full((point.size, base.size), np.nan)
    errors = np.where(np.isfinite(base), np.inf, np.zeros_like(slopes))
    shortest = np.where(point > 0, _SHORTEST_STEP * point, _SHORTEST_IF_EMPTY * point.sum())
    step = _FIRST_STEP * point.sum()
    cells = np.arange(point.size)
    while cells.size:
        shifts = step * _OFFSETS[:, None] * np.eye(point.size)[cells, None, :]
        values = function((point + shifts).reshape(-1, point.size))
        differences = values.reshape(cells.size, _OFFSETS.size, base.size) - base
        slope = _SLOPE @ differences / step
        error = np.abs(_ERROR @ differences) + ROUNDING / 8 * np.abs(base)
        error /= step * np.abs(slope) + step * np.abs(base) / point.sum() + np.finfo(float).tiny
        better = error < errors[cells]
        slopes[cells] = np.where(better, slope, slopes[cells])
        errors[cells] = np.where(better, error, errors[cells])
        cells = cells[(errors[cells].max(axis=1) > tolerance) & (step > shortest[cells])]
        step /= 8
    return slopes.T
