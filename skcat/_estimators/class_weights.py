"""P(y | x) from a model of the table whose last variable is the class, for any row."""

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.extrapolation import extrapolate
from skcat._estimators.prediction import Predictor, even_spread
from skcat._table.rows import MISSING
from skcat._typing import Array

# Stands for the limit as smoothing vanishes.
_TRACE = 1e-6


def _by_class(source: Predictor | Distribution, features: Array, classes: list[int]) -> Array:
    """The log expected count of each row in each class."""
    dtype = np.promote_types(features.dtype, np.min_scalar_type(-max(classes) - 1))
    codes = np.empty((len(features), features.shape[1] + 1), dtype, order="F")
    codes[:, :-1] = features
    logs = np.empty((len(features), len(classes)))
    for place, code in enumerate(classes):
        codes[:, -1] = code
        logs[:, place] = source.log_at(codes)
    return logs


def _is_silent(logs: Array) -> Array:
    return np.isfinite(logs).sum(axis=1) == 0


def log_weights(model: ConstraintFitter, features: Array, classes: list[int]) -> Array:
    """Logs in proportion to P(y | x), for every row."""
    fit, predictor = model.results_._fit, model._distribution()
    logs = _by_class(predictor, features, classes)
    strata = fit.hypothesis.strata.axes
    if strata and len(predictor.parts) > 1 and features.shape[1] not in strata:
        # In a stratum that the fit lacks, the even spread alone would speak.
        logs[_is_silent(_by_class(fit.fitted, features, classes))] = -np.inf
    if (rows := _is_silent(logs)).any():
        logs[rows] = _log_weights_unseen(model, features[rows], classes)
    return logs


def _log_weights_unseen(model: ConstraintFitter, features: Array, classes: list[int]) -> Array:
    """For rows that the fit gives no mass: by the formula if possible, else the classes' shares."""
    fit, predictor = model.results_._fit, model._distribution()
    logs = np.full((len(features), len(classes)), -np.inf)
    whole = (features >= 0).all(axis=1)
    if predictor.refits:
        logs = _by_class(model._predictors.get(_TRACE), features, classes)
    elif whole.any() and set(fit.hypothesis.strata.axes) >= set(range(features.shape[1])):
        probabilities = extrapolate(model, np.pad(features[whole], ((0, 0), (0, 1))))
        with np.errstate(divide="ignore"):
            logs[whole] = np.log(probabilities[:, classes])
    shares = _by_class(predictor, np.full((1, features.shape[1]), MISSING), classes)
    logs[_is_silent(logs)] = shares
    possible = np.where(np.isfinite(_by_class(even_spread(fit), features, classes)), logs, -np.inf)
    return np.where(_is_silent(possible)[:, None], logs, possible)
