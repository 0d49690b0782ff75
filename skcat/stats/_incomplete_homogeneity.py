"""The Stuart-Maxwell test for repeated variables with gaps.

It is the generalised score test (Boos 1992) of estimating equations for the category indicators,
with an unstructured working covariance. The variance is empirical, so the test holds whatever the
association. The working covariance only adds power, by letting a person's observed answers stand
in for the missing ones.
"""

from typing import NamedTuple

import numpy as np

from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._limits import CONSTRAINTS
from skcat._numerics.keys import gap_patterns
from skcat._table import TableData
from skcat._typing import Array
from skcat.stats._classical import quadratic_test

# Any working covariance gives a valid test, so EM need not converge.
_EM_STEPS = 10


class _Prediction(NamedTuple):
    """Residuals with each gap predicted from its row, and the summed covariance of the errors."""

    residuals: Array
    error_covariance: Array


def score_test_with_gaps(data: TableData) -> ChiSquareTest:
    """The test of equal margins, if values are missing completely at random."""
    CONSTRAINTS.check(sum(data.shape), "This test", "Use fewer variables or categories.")
    is_observed = data.codes >= 0
    if not is_observed.any(axis=0).all():
        name = data.names[int(is_observed.any(axis=0).argmin())]
        raise ValueError(f"{name!r} has no observed value, so it has no margin to compare.")
    answered = is_observed.any(axis=1)
    codes = data.codes[answered]
    weights = data.counts[answered]
    categories = np.unique(codes[codes >= 0])[1:]
    if not len(categories):
        return chi2_test(0.0, 0)
    indicators = (codes[:, :, None] == categories).astype(float)
    precision, prediction = _fit_working_covariance(indicators, codes, weights)

    # Each individual's influence on the generalised least-squares estimates of the margins.
    information = weights.sum() * precision - precision @ prediction.error_covariance @ precision
    influence = prediction.residuals @ np.linalg.solve(information, precision).T
    influence = influence.reshape(indicators.shape)
    differences = (influence[:, 1:] - influence[:, :1]).reshape(len(codes), -1)
    sizes = weights @ (influence[:, 1:] ** 2 + influence[:, :1] ** 2).reshape(len(codes), -1)
    return quadratic_test(weights @ differences, (differences.T * weights) @ differences, sizes)


def _fit_working_covariance(
    indicators: Array, codes: Array, weights: Array
) -> tuple[Array, _Prediction]:
    """EM for a normal model with equal means (Little and Rubin 2002, chapter 11).

    It returns the inverse of the covariance, and the predictions under it.
    """
    n_rows, n_variables, n_categories = indicators.shape
    shares = weights @ indicators.sum(axis=1) / (weights @ (codes >= 0).sum(axis=1))
    # One more individual with independent answers keeps the covariance invertible.
    prior = np.kron(np.eye(n_variables), np.diag(shares) - np.outer(shares, shares))
    patterns = [
        (np.repeat(codes[rows[0]] < 0, n_categories), rows) for _, rows in gap_patterns(codes)
    ]
    covariance = prior
    for _ in range(_EM_STEPS):
        precision = np.linalg.inv(covariance)
        residuals = (indicators - shares).reshape(n_rows, -1)
        prediction = _predict_gaps(residuals, weights, patterns, precision)
        squares = (prediction.residuals.T * weights) @ prediction.residuals
        covariance = (squares + prediction.error_covariance + prior) / (weights.sum() + 1)
        shifts = np.average(prediction.residuals, axis=0, weights=weights)
        shares = shares + shifts.reshape(n_variables, n_categories).mean(axis=0)
    return precision, prediction


def _predict_gaps(
    residuals: Array, weights: Array, patterns: list[tuple[Array, Array]], precision: Array
) -> _Prediction:
    """The E-step: the best linear predictor of each row's missing residuals."""
    predicted = residuals.copy()
    error_covariance = np.zeros_like(precision)
    for is_missing, rows in patterns:
        block = np.ix_(is_missing, is_missing)
        conditional = np.linalg.inv(precision[block])
        slopes = -precision[np.ix_(~is_missing, is_missing)] @ conditional
        predicted[np.ix_(rows, is_missing)] = residuals[np.ix_(rows, ~is_missing)] @ slopes
        error_covariance[block] += weights[rows].sum() * conditional
    return _Prediction(predicted, error_covariance)
