"""Constraints linearised at one table and whitened by the counts' covariance at another.

This one factorisation gives the degrees of freedom, the covariance of a constrained estimate,
the Wald statistic and the weighted least-squares step.
"""

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._hypothesis.constraints import Constraints
from skcat._numerics.linear_algebra import divide, split_space, times
from skcat._typing import Array


def row_scales(sizes: Array, variances: Array) -> Array:
    """Each constraint's standard deviation if no terms cancelled, which exposes rounding noise."""
    floor = 1e-18 * sizes.max(axis=2, initial=0.0) * variances.max(axis=1, keepdims=True)
    scales = np.sqrt(np.maximum(times(sizes, variances), floor))
    return np.where(scales > 0, scales, 1.0)


class Linearisation:
    """With W = `whitened` and Q = `shared`, the features lose the covariance M Wᵀ(I − QQᵀ)W M."""

    def __init__(self, constraints: Constraints, features: Array, weights: Distribution) -> None:
        self.constraints = constraints
        self._features = features
        jacobian, sizes = constraints.jacobian(features)
        self._jacobian, moments = jacobian, constraints.moments(weights)
        scales = row_scales(sizes, np.diagonal(moments, axis1=1, axis2=2))
        scaled = jacobian / scales[:, :, None]
        values, vectors = np.linalg.eigh(scaled @ moments @ scaled.mT)
        varies = values > 1e-12
        rows = vectors.mT / scales[:, None, :]
        self._root = rows * divide(varies, np.sqrt(np.abs(values)))[:, :, None]
        self.whitened = self._root @ jacobian

        # A combination with no variance holds exactly, and so binds the shared parameters.
        self._exact = rows * (~varies / np.linalg.norm(rows, axis=2))[:, :, None]
        shared = constraints.shared
        shape = (varies.size, shared.shape[2])
        _, self._pin, free = split_space((self._exact @ shared).reshape(shape), 1e-6)
        self.shared = np.linalg.qr((self._root @ shared).reshape(shape) @ free)[0]
        self.df = int(varies.sum()) - free.shape[1] - constraints.n_totals

    def least_squares(self, features: Array) -> tuple[Array, float]:
        """The y for which n (1 + Aᵀy) meets the linearised constraints, and the Wald statistic.

        `features` are those of n. The statistic is NaN if a combination of constraints that has
        no variance is violated.
        """
        move = (features - self._features).reshape(self.constraints.n_batches, -1)
        violation = self.constraints.violation(self._features) + times(self._jacobian, move)
        params = self._pin @ times(self._exact, violation).ravel()
        violation = violation - self.constraints.shared @ params
        residuals = times(self._root, violation).ravel()
        residuals -= self.shared @ (self.shared.T @ residuals)
        force = -times(self.whitened.mT, residuals.reshape(violation.shape)).ravel()
        met = np.abs(times(self._exact, violation)).max(initial=0.0) < 1e-7
        return force, float(residuals @ residuals) if met else np.nan
