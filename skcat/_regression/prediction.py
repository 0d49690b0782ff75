"""Probabilities for new rows, and their averages over the fitted rows."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skcat._checks import is_collection
from skcat._limits import MATRIX_ENTRIES
from skcat._regression.diagnostics import crossing_message
from skcat._regression.fit import RegressionFit
from skcat._regression.linear_predictor import LinearPredictor
from skcat._table.labels import positions, show
from skcat._table.reading.engines import pandas_values
from skcat._table.roles.covariates import Covariates, is_absent, take
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning, DataWarning


def _logits(fit: RegressionFit, predictor: LinearPredictor) -> tuple[Array, Array | None, int]:
    """The logits; if cumulative ones crossed, the order that sorted them; and how many rows did."""
    logits = predictor.values(fit.estimate.params)
    if fit.model.measure.is_cumulative and (crossed := (np.diff(logits, axis=0) < 0).any(0)).any():
        order = np.argsort(logits, axis=0)
        return np.take_along_axis(logits, order, axis=0), order, int(crossed.sum())
    return logits, None, 0


def probabilities_of(fit: RegressionFit, covariates: Covariates, n_rows: int) -> Array:
    """A row for each of `rows.classes`, and a column for each new row."""
    predictor, is_covered = fit.model.predictor_of(covariates, n_rows)
    logits, _, n_crossed = _logits(fit, predictor)
    if n_crossed:
        warn(crossing_message(n_crossed, n_rows), BoundaryWarning)
    if not is_covered.all():
        warn(
            f"In {np.count_nonzero(~is_covered):,} rows the prediction needs a parameter that "
            "collinearity left without an estimate. It was taken as 0.",
            DataWarning,
        )
    result = np.zeros((len(fit.rows.classes), n_rows))
    result[positions(fit.model.categories, fit.rows.classes)] = fit.model.inverse.probabilities(
        logits
    )
    return result


def average_probabilities(fit: RegressionFit, at: Any, quantile: float) -> pd.DataFrame:
    """The estimate frame of `RegressionResults.predicted`."""
    grid, rows = _read_grid(fit, at), fit.rows
    n_rows, estimates, errors, n_crossed = len(rows.weights), [], [], 0
    read = {
        name: rows.reader.read(pandas_values(pd.Series(own)), name) for name, own in grid.items()
    }
    if gaps := [name for name, covariate in read.items() if is_absent(covariate).any()]:
        raise ValueError(f"at has a missing value for {show(gaps)}.")
    # If every covariate is set, all the rows are alike.
    weights = np.ones(1) if len(grid) == len(rows.covariates) else rows.weights / rows.weights.sum()
    for places in itertools.product(*(range(len(own)) for own in grid.values())):
        chosen = zip(read.items(), places, strict=True)
        fixed = {name: take(own, np.full(len(weights), place)) for (name, own), place in chosen}
        estimate, error, crossed = _average(fit, rows.covariates | fixed, weights)
        estimates.append(estimate)
        errors.append(error)
        n_crossed = max(n_crossed, round(crossed * n_rows / len(weights)))
    if n_crossed:
        warn(crossing_message(n_crossed, n_rows), BoundaryWarning)
    estimate, error = np.concatenate(estimates), np.concatenate(errors)
    # Intervals are symmetric in the logit, so that they stay between 0 and 1.
    with np.errstate(divide="ignore", invalid="ignore"):
        centre, reach = special.logit(estimate), quantile * error / (estimate * (1 - estimate))
        lower, upper = special.expit(centre - reach), special.expit(centre + reach)
    index = pd.MultiIndex.from_product(
        [*grid.values(), list(fit.model.categories)], names=[*grid, rows.response_name]
    )
    columns = {"estimate": estimate, "se": error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index if grid else index.get_level_values(0))


def _read_grid(fit: RegressionFit, at: Any) -> dict[str, list]:
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict of columns to values, not {at!r:.60}.")
    grid = {str(name): list(own) if is_collection(own) else [own] for name, own in at.items()}
    if unknown := [name for name in grid if name not in fit.rows.covariates]:
        raise ValueError(
            f"The formula has no covariate {show(unknown)}. Its covariates are "
            f"[{show(fit.rows.covariates)}]."
        )
    if empty := [name for name, values in grid.items() if not values]:
        raise ValueError(f"at has no values for {show(empty)}.")
    size = math.prod(map(len, grid.values())) * len(fit.model.categories)
    MATRIX_ENTRIES.check(size * len(fit.estimate.params), "This grid", "Give fewer values.")
    return grid


def _average(
    fit: RegressionFit, covariates: Covariates, weights: Array
) -> tuple[Array, Array, int]:
    """Mean probabilities, their standard errors by the delta method, and the rows that crossed."""
    predictor, is_covered = fit.model.predictor_of(covariates, len(weights))
    logits, order, n_crossed = _logits(fit, predictor)
    probabilities = fit.model.inverse.probabilities(logits)
    jacobian = fit.model.inverse.jacobian(logits, probabilities)
    if order is not None:
        np.put_along_axis(jacobian, order[:, None], jacobian.copy(), axis=0)
    gradients = np.array([predictor.gradient(own * weights) for own in jacobian.swapaxes(0, 1)])
    variances = ((gradients @ fit.estimate.covariance) * gradients).sum(axis=1)
    errors = np.where(fit.is_flat(gradients), np.nan, np.sqrt(np.abs(variances)))
    known = 1.0 if is_covered.all() else np.nan
    return known * probabilities @ weights, known * errors, n_crossed
