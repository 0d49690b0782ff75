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
_LEAST_SMOOTHING = 1e-6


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


def _is_undetermined(logs: Array) -> Array:
    return np.isfinite(logs).sum(axis=1) == 0


def log_weights(model: ConstraintFitter, rows: NewRows, classes: list[int]) -> Array:
    """log P(y | x) for every row, up to a constant in each."""
    fit = model.results_._fit
    predictor = model._distribution()
    features = np.maximum(rows.codes, MISSING)
    logs = _by_class(predictor.log_as_recorded, rows.codes, classes)
    strata = fit.hypothesis.strata.axes
    if strata and len(predictor.parts) > 1 and features.shape[1] not in strata:
        # In a stratum that the fit lacks, only the smoothing would decide.
        logs[_is_undetermined(_by_class(fit.fitted.log_at, features, classes))] = -np.inf
    for chosen, given in _rows_to_extrapolate(fit, rows, _is_undetermined(logs)):
        if (extrapolated := predictor.extrapolate(rows, chosen, given)) is not None:
            known = np.maximum(extrapolated.codes[:, :-1], MISSING)
            stated = _by_class(extrapolated.table.log_at, known, classes)
            is_stated = ~_is_undetermined(stated)
            logs[extrapolated.rows[is_stated]] = stated[is_stated]
    if (undetermined := _is_undetermined(logs)).any():
        logs[undetermined] = _fallback(model, features[undetermined], classes)
    return logs


def _rows_to_extrapolate(
    fit: Fit, rows: NewRows, undetermined: Array
) -> Iterator[tuple[Array, Axes]]:
    """Groups of rows that the fitted table does not cover, and the variables to take as given."""
    n_features = rows.codes.shape[1]
    strata = fit.hypothesis.strata.axes
    codes = rows.widened(fit.data, sloped_axes(fit), fit.scores)[1]
    has_new_number = ((codes >= 0) & (rows.codes < 0)).any(axis=1)
    chosen = np.flatnonzero(has_new_number | (undetermined & (codes >= 0).all(axis=1)))
    if fit.statement.hypothesis.blocks:
        everyone = np.arange(len(chosen))
        groups = [(strata, everyone)] if strata and n_features not in strata else []
    else:
        groups = list(gap_patterns(np.maximum(codes[chosen], MISSING))) if len(chosen) else []
    for given, members in groups:
        yield np.isin(np.arange(len(codes)), chosen[members]), tuple(given)


def _fallback(model: ConstraintFitter, features: Array, classes: list[int]) -> Array:
    """For undetermined rows: the limit as smoothing vanishes, or else the classes' shares."""
    fit = model.results_._fit
    predictor = model._distribution()
    logs = np.full((len(features), len(classes)), -np.inf)
    if predictor.refits:
        logs = _by_class(model._predictors.get(_LEAST_SMOOTHING).log_at, features, classes)
    shares = _by_class(predictor.log_at, np.full((1, features.shape[1]), MISSING), classes)
    logs[_is_undetermined(logs)] = shares
    is_possible = np.isfinite(_by_class(uniform_table(fit).log_at, features, classes))
    possible = np.where(is_possible, logs, -np.inf)
    return np.where(_is_undetermined(possible)[:, None], logs, possible)
