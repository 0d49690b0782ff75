"""P(y | x) from a model of the table whose last variable is the class, for any row."""

from collections.abc import Callable, Iterator

import numpy as np

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.extrapolation import sloped_axes
from skcat._estimators.prediction import uniform_table
from skcat._inference.fit import Fit
from skcat._numerics.keys import gap_patterns
from skcat._table.reading.new_rows import NewRows
from skcat._table.rows import MISSING
from skcat._typing import Array, Axes

# Stands for the limit as smoothing vanishes.
_TRACE = 1e-6


def _by_class(log_at: Callable[[Array], Array], features: Array, classes: list[int]) -> Array:
    """The log expected count of each row in each class."""
    dtype = np.promote_types(features.dtype, np.min_scalar_type(-max(classes) - 1))
    codes = np.empty((len(features), features.shape[1] + 1), dtype, order="F")
    codes[:, :-1] = features
    logs = np.empty((len(features), len(classes)))
    for place, code in enumerate(classes):
        codes[:, -1] = code
        logs[:, place] = log_at(codes)
    return logs


def _is_silent(logs: Array) -> Array:
    return np.isfinite(logs).sum(axis=1) == 0


def log_weights(model: ConstraintFitter, rows: NewRows, classes: list[int]) -> Array:
    """Logs in proportion to P(y | x), for every row."""
    fit, predictor = model.results_._fit, model._distribution()
    features = np.maximum(rows.codes, MISSING)
    logs = _by_class(predictor.log_as_recorded, rows.codes, classes)
    strata = fit.hypothesis.strata.axes
    if strata and len(predictor.parts) > 1 and features.shape[1] not in strata:
        # In a stratum that the fit lacks, the even spread alone would speak.
        logs[_is_silent(_by_class(fit.fitted.log_at, features, classes))] = -np.inf
    for chosen, given in _left_to_formulas(fit, rows, _is_silent(logs)):
        if (beyond := predictor.beyond(rows, chosen, given)) is not None:
            stated = _by_class(
                beyond.table.log_at, np.maximum(beyond.codes[:, :-1], MISSING), classes
            )
            logs[beyond.rows] = np.where(_is_silent(stated)[:, None], logs[beyond.rows], stated)
    if (silent := _is_silent(logs)).any():
        logs[silent] = _last_resort(model, features[silent], classes)
    return logs


def _left_to_formulas(fit: Fit, rows: NewRows, silent: Array) -> Iterator[tuple[Array, Axes]]:
    """Groups of rows that the fitted table does not cover, and the variables to take as given."""
    n_features, strata = rows.codes.shape[1], fit.hypothesis.strata.axes
    codes = rows.widened(fit.data, sloped_axes(fit), fit.scores)[1]
    has_new_number = ((codes >= 0) & (rows.codes < 0)).any(axis=1)
    chosen = np.flatnonzero(has_new_number | (silent & (codes >= 0).all(axis=1)))
    if fit.statement.hypothesis.blocks:
        everyone = np.arange(len(chosen))
        groups = [(strata, everyone)] if strata and n_features not in strata else []
    else:
        groups = list(gap_patterns(np.maximum(codes[chosen], MISSING))) if len(chosen) else []
    for given, members in groups:
        yield np.isin(np.arange(len(codes)), chosen[members]), tuple(given)


def _last_resort(model: ConstraintFitter, features: Array, classes: list[int]) -> Array:
    """For rows that the fit leaves open: the limit of smoothing, else the classes' shares."""
    fit, predictor = model.results_._fit, model._distribution()
    logs = np.full((len(features), len(classes)), -np.inf)
    if predictor.refits:
        logs = _by_class(model._predictors.get(_TRACE).log_at, features, classes)
    shares = _by_class(predictor.log_at, np.full((1, features.shape[1]), MISSING), classes)
    logs[_is_silent(logs)] = shares
    possible = np.where(
        np.isfinite(_by_class(uniform_table(fit).log_at, features, classes)), logs, -np.inf
    )
    return np.where(_is_silent(possible)[:, None], logs, possible)
