"""Covariances that hold whatever the association within subjects."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import solve_definite
from skcat._typing import Array

# A subject who alone informs a parameter has leverage 1, and would be divided by zero.
_HIGHEST_LEVERAGE = 1 - 1e-7


class Shares(NamedTuple):
    """Some subjects' frequencies, scores (parameters, subjects) and informations.

    `informations()` has the shape (subjects, parameters, parameters).
    """

    weights: Array
    scores: Array
    informations: Callable[[], Array]


def covariance(cov_type: str, information: Array, shares: Iterable[Shares], free: Array) -> Array:
    """The covariance of the estimates, which vary only along the columns of `free`.

    Mancl and DeRouen's (2001) correction of the residuals comes to leaving each subject's own
    information out of the bread, which needs no matrix of answers by answers.
    """
    information = free.T @ information @ free
    inverse = solve_definite(information, np.eye(len(information)))
    if cov_type == "model":
        return free @ inverse @ free.T
    total = np.zeros_like(information)
    for weights, scores, informations in shares:
        scores = free.T @ scores
        if cov_type == "bias_reduced":
            left_out = np.minimum(weights, _HIGHEST_LEVERAGE)[:, None, None] * informations()
            rest = information - free.T @ left_out @ free
            influences = solve_definite(rest, scores.T[:, :, None])[:, :, 0].T
        else:
            influences = inverse @ scores
        total += (influences * weights) @ influences.T
    return free @ total @ free.T
