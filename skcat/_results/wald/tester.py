"""Wald statistics from estimates that may be missing and a covariance that may be singular.

A joint test uses a generalised inverse, on the rank of the covariance (Moore 1977).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._results.wald.restrictions import Restrictions
from skcat._typing import Array

# A variance this small beside the terms that it is a sum of is rounding error.
_NO_VARIANCE = 1e-11
# A fixed parameter equals its hypothesised value if it does so to the solvers' accuracy.
_EQUAL = 1e-7
# The share of a departure that rounding can put in a direction with no variance.
_ROUNDING_SHARE = 1e-3


class WaldTester:
    """`covariance` is called only if a test needs the whole matrix."""

    def __init__(self, values: Array, errors: Array, covariance: Callable[[], Array]) -> None:
        self._values = values
        self._errors = errors
        self._covariance = covariance

    @classmethod
    def with_covariance(cls, values: Array, covariance: Any) -> "WaldTester":
        matrix = np.asarray(covariance, dtype=float)
        if matrix.shape != (len(values),) * 2 or (matrix.diagonal() < 0).any():
            raise ValueError(f"cov_p must be a covariance matrix of the {len(values)} parameters.")
        return cls(values, np.sqrt(matrix.diagonal()), lambda: matrix)

    @cached_property
    def _matrix(self) -> Array:
        return self._covariance()

    def _moments(self, hypothesis: Restrictions) -> tuple[Array, Array, Array]:
        """Rβ, its covariance, and the largest standard error that each row could have."""
        columns = hypothesis.columns
        matrix = hypothesis.matrix
        values = self._values[columns]
        errors = self._errors[columns]
        if len(columns) == 1:
            # A model too large for its covariance matrix still has standard errors.
            covariance = errors[:, None] ** 2
        else:
            covariance = self._matrix[np.ix_(columns, columns)]
        covariance = np.where(np.outer(errors > 0, errors > 0), covariance, 0.0)
        return (
            _weighted_sums(matrix, values),
            matrix @ covariance @ matrix.T,
            _weighted_sums(np.abs(matrix), errors),
        )

    def each(self, hypothesis: Restrictions) -> tuple[Array, Array, Array]:
        """Each row's estimate, standard error and z."""
        effects, covariance, scales = self._moments(hypothesis)
        variances = covariance.diagonal()
        errors = np.sqrt(np.where(variances > _NO_VARIANCE * scales**2, variances, 0 * scales))
        return effects, errors, (effects - hypothesis.values) / np.where(errors > 0, errors, np.nan)

    def jointly(self, hypothesis: Restrictions, most_df: float) -> ChiSquareTest:
        """The quadratic form in a generalised inverse, on the rank of the covariance.

        It is NaN if the hypothesis departs from the estimate in a direction with no variance,
        for then it depends on which inverse is taken. So it is if the covariance was estimated on
        `most_df` degrees of freedom, and those are fewer than the constraints.
        """
        effects, covariance, scales = self._moments(hypothesis)
        departures = effects - hypothesis.values
        is_too_large = (
            len(departures) > most_df and np.linalg.matrix_rank(hypothesis.matrix) > most_df
        )
        if is_too_large or np.isnan(departures + scales).any():
            return chi2_test(np.nan, int(np.linalg.matrix_rank(hypothesis.matrix)))
        varies = scales > 0
        scales = scales[varies]
        fixed_departures = departures[~varies]
        variances, axes = np.linalg.eigh(covariance[varies][:, varies] / np.outer(scales, scales))
        parts = (departures[varies] / scales) @ axes
        free = variances > _NO_VARIANCE
        is_possible = np.allclose(fixed_departures, 0, atol=_EQUAL) and (
            np.linalg.norm(parts[~free]) <= _ROUNDING_SHARE * max(float(np.linalg.norm(parts)), 1.0)
        )
        statistic = (parts[free] ** 2 / variances[free]).sum()
        return chi2_test(statistic if is_possible and free.any() else np.nan, int(free.sum()))


def _weighted_sums(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, in which a NaN reaches only the rows that give it a weight."""
    return np.where(matrix != 0, matrix * vector, 0.0).sum(axis=1)
