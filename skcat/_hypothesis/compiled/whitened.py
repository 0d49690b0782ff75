"""Constraints linearised at one table and whitened by the counts' covariance at another.

This one factorisation gives the degrees of freedom, the covariance of a constrained estimate,
the Wald statistic and the weighted least-squares step (Lang 1996; Grizzle, Starmer and Koch 1969).
"""

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._numerics.linear_algebra import divide, row_scales, split_space, times
from skcat._typing import Array

# A combination of unit-scaled constraints with less variance than this has none.
_NO_VARIANCE = 1e-12
# Such a combination holds if its violation is below this.
_HOLDS = 1e-7
# It fixes a shared parameter if its slope by that parameter is above this.
_FIXES = 1e-6


class WhitenedConstraints:
    """The constraints as uncorrelated linear functions of the features, with unit variance.

    `whitened` is their Jacobian W, and `shared` an orthonormal basis Q of what the shared
    parameters absorb. Imposing them lowers the features' covariance M by M Wᵀ(I − QQᵀ)W M.
    """

    def __init__(self, constraints: Constraints, features: Array, weights: Distribution) -> None:
        self.constraints = constraints
        self._features = features
        jacobian, sizes = constraints.jacobian(features)
        self._jacobian = jacobian
        moments = constraints.moments(weights)
        scales = row_scales(sizes, np.diagonal(moments, axis1=1, axis2=2))
        scaled = jacobian / scales[:, :, None]
        values, vectors = np.linalg.eigh(scaled @ moments @ scaled.mT)
        varies = values > _NO_VARIANCE
        rows = vectors.mT / scales[:, None, :]
        self._root = rows * divide(varies, np.sqrt(np.abs(values)))[:, :, None]
        self.whitened = self._root @ jacobian

        # A combination with no variance holds exactly, and so binds the shared parameters.
        self._exact = rows * (~varies / np.linalg.norm(rows, axis=2))[:, :, None]
        shared = constraints.shared
        shape = (varies.size, shared.shape[2])
        _, self._fix_shared, free = split_space((self._exact @ shared).reshape(shape), _FIXES)
        self.shared = np.linalg.qr((self._root @ shared).reshape(shape) @ free)[0]
        self.df = int(varies.sum()) - free.shape[1] - constraints.n_totals

    def least_squares(self, features: Array) -> tuple[Array, float]:
        """The y for which n (1 + Aᵀy) meets the linearised constraints, and the Wald statistic.

        `features` are those of n. The statistic is NaN if a combination of constraints that has
        no variance is violated.
        """
        move = (features - self._features).reshape(self.constraints.n_batches, -1)
        violation = self.constraints.violation(self._features) + times(self._jacobian, move)
        params = self._fix_shared @ times(self._exact, violation).ravel()
        violation = violation - self.constraints.shared @ params
        residuals = times(self._root, violation).ravel()
        residuals -= self.shared @ (self.shared.T @ residuals)
        shift = -times(self.whitened.mT, residuals.reshape(violation.shape)).ravel()
        met = np.abs(times(self._exact, violation)).max(initial=0.0) < _HOLDS
        return shift, float(residuals @ residuals) if met else np.nan
