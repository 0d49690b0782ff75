"""Differentiable functions of a flattened margin, batched over a leading axis.

Each is called at points with empty cells and slightly off the simplex. None warns, and an
infinite or undefined component leaves the others alone.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from skcat._typing import Array
from skcat.measures._arithmetic import (
    cross,
    diagonal,
    differentiate,
    dot,
    quiet,
    snap,
    times,
    weigh,
)


class Function(ABC):
    """A map from q cells to `size` components."""

    size: int
    is_linear = False
    is_scale_free = False  # counts and probabilities give the same value

    @abstractmethod
    def value(self, p: Array) -> Array:
        """Map (B, q) to (B, size)."""

    @abstractmethod
    def jacobian(self, p: Array) -> Array:
        """Map (B, q) to (B, size, q). The result may be a read-only view."""

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        """Give the Hessian (B, q, q) of the components' sum under `weights` (B, size)."""
        hessian = np.stack(
            [
                differentiate(partial(self._gradients, row[None]), point, tolerance=1e-6)
                for point, row in zip(p, weights, strict=True)
            ]
        )
        # Of each mirrored pair, the difference along the larger cell is the more accurate.
        hessian = np.where(p[:, None, :] >= p[:, :, None], hessian, hessian.mT)
        return (hessian + hessian.mT) / 2

    def _gradients(self, weights: Array, points: Array) -> Array:
        return np.concatenate([weigh(weights, self.jacobian(point[None])) for point in points])


class Affine(Function):
    """matrix @ p + constant."""

    is_linear = True

    def __init__(self, matrix: Array, constant: Array | float = 0.0) -> None:
        self.matrix = np.asarray(matrix, dtype=float)
        self.size = len(self.matrix)
        self.constant = np.zeros(self.size) + constant

    def value(self, p: Array) -> Array:
        return dot(p, self.matrix.T) + self.constant

    def jacobian(self, p: Array) -> Array:
        return np.broadcast_to(self.matrix, (len(p), *self.matrix.shape))

    def curvature(self, p: Array, weights: Array) -> Array:
        return np.zeros((*p.shape, p.shape[1]))


class SnappedAffine(Affine):
    """An affine function that is exactly zero where its terms cancel, for use under a log."""

    def value(self, p: Array) -> Array:
        magnitude = dot(np.abs(p), np.abs(self.matrix.T)) + np.abs(self.constant)
        return snap(super().value(p), magnitude)


class LogContrast(Function):
    """contrasts @ log(sums(p)), leaving out the logs of the `vanished` sums."""

    def __init__(self, contrasts: Array, sums: Function, vanished: Array | bool = False) -> None:
        self.contrasts = np.asarray(contrasts, dtype=float)
        self.sums = sums
        self.vanished = vanished
        self.size = len(self.contrasts)
        self.is_scale_free = sums.is_scale_free or (
            isinstance(sums, Affine)
            and not (sums.constant.any() or self.contrasts.sum(axis=1).any() or np.any(vanished))
        )

    def of_single_cells(self) -> Array | None:
        """The contrasts of the cells' own logarithms, if every sum is one cell."""
        if not isinstance(self.sums, Affine) or np.any(self.sums.constant):
            return None
        sums = self.sums.matrix
        is_single = ((sums == 0) | (sums == 1)).all() and (sums.sum(axis=1) == 1).all()
        return self.contrasts @ sums if is_single else None

    def without(self, vanished: Array) -> "LogContrast":
        """Take the logs of the sums flagged in `vanished` (B, a) as the constant 0."""
        return LogContrast(self.contrasts, self.sums, vanished | self.vanished)

    @quiet
    def value(self, p: Array) -> Array:
        return dot(np.where(self.vanished, 0.0, np.log(self.sums.value(p))), self.contrasts.T)

    @quiet
    def jacobian(self, p: Array) -> Array:
        return dot(self.contrasts, times(self._slopes(p)[:, :, None], self.sums.jacobian(p)))

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        slopes = self._slopes(p)
        jacobian = self.sums.jacobian(p)
        sum_weights = times(weights @ self.contrasts, slopes)
        hessian = cross(jacobian, -times(sum_weights, slopes), jacobian)
        return hessian if self.sums.is_linear else hessian + self.sums.curvature(p, sum_weights)

    def _slopes(self, p: Array) -> Array:
        return np.where(self.vanished, 0.0, 1 / self.sums.value(p))


class Chain(Function):
    """outer(inner(p))."""

    def __init__(self, outer: Function, inner: Function) -> None:
        self.outer = outer
        self.inner = inner
        self.size = outer.size
        self.is_scale_free = inner.is_scale_free

    def value(self, p: Array) -> Array:
        return self.outer.value(self.inner.value(p))

    def jacobian(self, p: Array) -> Array:
        return dot(self.outer.jacobian(self.inner.value(p)), self.inner.jacobian(p))

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        middle = self.inner.value(p)
        jacobian = self.inner.jacobian(p)
        hessian = self.inner.curvature(p, weigh(weights, self.outer.jacobian(middle)))
        if self.outer.is_linear:
            return hessian
        return hessian + dot(jacobian.mT, dot(self.outer.curvature(middle, weights), jacobian))


class Ratio(Function):
    """top(p) / bottom(p), for functions homogeneous of one degree; NaN where bottom is zero."""

    is_scale_free = True

    def __init__(self, top: Function, bottom: Function) -> None:
        self.top = top
        self.bottom = bottom
        self.size = top.size

    @quiet
    def value(self, p: Array) -> Array:
        return self.top.value(p) / self._divisor(p)

    @quiet
    def jacobian(self, p: Array) -> Array:
        divisor = self._divisor(p)[:, :, None]
        ratio = self.top.value(p)[:, :, None] / divisor
        return (self.top.jacobian(p) - ratio * self.bottom.jacobian(p)) / divisor

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        scaled = times(weights, 1 / self._divisor(p))
        mixed = cross(self.jacobian(p), scaled, self.bottom.jacobian(p))
        bottom = self.bottom.curvature(p, times(scaled, self.value(p)))
        return self.top.curvature(p, scaled) - bottom - mixed - mixed.mT

    def _divisor(self, p: Array) -> Array:
        bottom = self.bottom.value(p)
        return np.where(bottom == 0, np.nan, bottom)


class Proportions(Function):
    """p / sum(p)."""

    is_scale_free = True

    def __init__(self, size: int) -> None:
        self.size = size

    @quiet
    def value(self, p: Array) -> Array:
        return p / p.sum(axis=1, keepdims=True)

    @quiet
    def jacobian(self, p: Array) -> Array:
        return (np.eye(self.size) - self.value(p)[:, :, None]) / p.sum(axis=1)[:, None, None]

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        gradient = weigh(weights, self.jacobian(p)) / p.sum(axis=1, keepdims=True)
        return -gradient[:, :, None] - gradient[:, None, :]


class PowerProduct(Function):
    """exp(powers @ log(p)), which stays differentiable where a factor is zero."""

    def __init__(self, powers: Array) -> None:
        self.powers = powers
        self.size = len(powers)

    @quiet
    def value(self, p: Array) -> Array:
        return np.exp(dot(np.log(p), self.powers.T))

    @quiet
    def jacobian(self, p: Array) -> Array:
        jacobian = times(self.powers, self.value(p)[:, :, None] / p[:, None, :])
        for factor in _zero_columns(p):
            jacobian[:, :, factor] = times(self.powers[:, factor], self._lowered(factor).value(p))
        return jacobian

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        jacobian = self.jacobian(p)
        hessian = cross(jacobian, weights, self.powers / p[:, None, :])
        hessian -= diagonal(weigh(weights, jacobian) / p)
        for factor in _zero_columns(p):
            row = weigh(times(weights, self.powers[:, factor]), self._lowered(factor).jacobian(p))
            hessian[:, factor, :] = hessian[:, :, factor] = row
        return hessian

    def _lowered(self, factor: int) -> "PowerProduct":
        """Divide by one factor, without dividing by zero."""
        powers = self.powers.copy()
        powers[:, factor] -= 1
        return PowerProduct(powers)


def _zero_columns(p: Array) -> list[int]:
    return [] if p.all() else np.flatnonzero(~p.all(axis=0)).tolist()


class ShannonEntropy(Function):
    """-sum(p log p), in multiples of `unit` nats."""

    size = 1

    def __init__(self, unit: float = 1.0) -> None:
        self.unit = unit

    @quiet
    def value(self, p: Array) -> Array:
        return times(p, -np.log(p)).sum(axis=1, keepdims=True) / self.unit

    @quiet
    def jacobian(self, p: Array) -> Array:
        return -(1 + np.log(p))[:, None, :] / self.unit

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        return diagonal(times(-weights / self.unit, 1 / p))


def component(function: Function, row: int) -> Function:
    """One component. It stays affine, or a log contrast, if the function is: solvers use that."""
    if function.size == 1:
        return function
    if isinstance(function, Affine):
        return Affine(function.matrix[[row]], function.constant[[row]])
    if not isinstance(function, LogContrast):
        return Chain(Affine(np.eye(1, function.size, row)), function)
    # The other components' logarithms may be infinite, so they are left out.
    is_used = function.contrasts[row] != 0
    sums = function.sums
    if isinstance(sums, Affine):
        sums = type(sums)(sums.matrix[is_used], sums.constant[is_used])
    else:
        sums = Chain(Affine(np.eye(sums.size)[is_used]), sums)
    return LogContrast(function.contrasts[[row]][:, is_used], sums)


def on_some_cells(function: Function, places: Array, size: int) -> Function:
    """A function of `size` cells as one of those at `places`, with the others at zero."""
    if np.array_equal(places, np.arange(size)):
        return function
    if isinstance(function, LogContrast):
        return LogContrast(function.contrasts, on_some_cells(function.sums, places, size))
    if isinstance(function, Affine):
        return type(function)(function.matrix[:, places], function.constant)
    placed = Chain(function, Affine(np.arange(size)[:, None] == places))
    placed.is_scale_free = function.is_scale_free
    return placed
