"""Chi-square tests from deviations whose covariance may be singular."""

import numpy as np

from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array

# For each dimension, an eigenvalue of the scaled covariance this small is rounding error.
_NO_VARIANCE = 1e-13


def quadratic_test(deviations: Array, covariance: Array, sizes: Array) -> ChiSquareTest:
    """Σ d V⁻ dᵀ over the rows d of `deviations`, each on rank(V) degrees of freedom.

    `sizes` are the variances before any terms cancelled, beside which rounding noise shows.
    """
    scales = divide(1.0, np.sqrt(sizes))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    varies = values > _NO_VARIANCE * len(values)
    components = (np.atleast_2d(deviations) * scales) @ vectors[:, varies]
    return chi2_test((components**2 / values[varies]).sum(), components.size)
