"""Arithmetic and numerical derivatives for tables with empty cells.

Zero times infinity or NaN is zero, and no finite difference steps to a negative cell.
"""

import math
from collections.abc import Callable

import numpy as np

from skcat._typing import Array

ROUNDING = 64 * np.finfo(float).eps

# Empty cells make infinities and NaN as a matter of course.
quiet = np.errstate(all="ignore")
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
def times(left: Array, right: Array) -> Array:
    """Multiply elementwise, with 0 * inf = 0 * NaN = 0."""
    product = left * right
    if math.isnan(product.sum()):
        product[(left == 0) | (right == 0)] = 0.0
    return product


@quiet
def dot(left: Array, right: Array) -> Array:
    """Multiply matrices, with 0 * inf = 0 * NaN = 0."""
    product = left @ right
    if not math.isnan(product.sum()):
        return product
    product = np.where(np.isfinite(left), left, 0.0) @ np.where(np.isfinite(right), right, 0.0)
    left_up, left_down = _signs(left)
    right_up, right_down = _signs(right)
    for a, b in ((~np.isfinite(left), True), (True, ~np.isfinite(right))):
        up = left_up * a
        down = left_down * a
        other_up = right_up * b
        other_down = right_down * b
        product[up @ other_up + down @ other_down > 0] += np.inf
        product[up @ other_down + down @ other_up > 0] -= np.inf
    return product


def _signs(values: Array) -> tuple[Array, Array]:
    """Flag positive and negative entries. NaN is both, so that it comes out as inf - inf."""
    return 1.0 - (values <= 0), 1.0 - (values >= 0)


def snap(values: Array, magnitude: Array) -> Array:
    """Zero the sums that are mere rounding error beside the `magnitude` of their terms."""
    return np.where(np.abs(values) < ROUNDING * magnitude, 0.0, values)


def weigh(weights: Array, jacobian: Array) -> Array:
    """Give the gradient (B, q) of a weighted sum of components."""
    return dot(weights[:, None, :], jacobian)[:, 0]


def cross(left: Array, weights: Array, right: Array) -> Array:
    """Give left' diag(weights) right for each member of the batch."""
    return dot(times(left, weights[:, :, None]).mT, right)


def diagonal(values: Array) -> Array:
    """Make a diagonal matrix of each row."""
    return np.where(np.eye(values.shape[1], dtype=bool), values[:, None, :], 0.0)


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
