"""Arithmetic for tables with empty cells, in which zero times infinity or NaN is zero."""

import math

import numpy as np

from skcat._typing import Array

ROUNDING = 64 * np.finfo(float).eps

# Empty cells make infinities and NaN as a matter of course.
quiet = np.errstate(all="ignore")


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
