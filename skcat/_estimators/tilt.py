"""Exponential tilting of imputations, for a sensitivity analysis to values missing not at random.

The distribution of a missing value is that under missingness at random, times exp(δ × its score)
(Scharfstein, Rotnitzky and Robins 1999). This is the delta adjustment of a categorical variable.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._table.reading.new_rows import NewRows
from skcat._table.rows import MISSING, UNKNOWN
from skcat._table.scores import variable_scores
from skcat._typing import Array

# For some axes, the log of the factor on each category: a row for each row of the data.
LogTilts = dict[int, Array]

# A category this much less likely, in logs, is never drawn unless it is the only one possible.
_LEAST_LOG = -200.0


def read_tilt(tilt: Any, fit: Fit, X: Any, given: NewRows, individuals: NewRows) -> LogTilts:
    """The factors for each of the `individuals`, who are the `given` rows of X or their members."""
    if not isinstance(tilt, Mapping):
        raise TypeError(f"tilt must map variables to δ, as in {{'y': 0.5}}, not be {tilt!r:.80}.")
    source_rows = _source_rows(given, individuals)
    tilts = {}
    for key, value in fit.data.by_variable(tilt).items():
        axis = fit.data.axis(key)
        name = fit.data.names[axis]
        deltas = _deltas(value, name, X, len(given.codes))
        if deltas.ndim:
            if source_rows is None:
                raise ValueError(
                    "X has counts and labels that the fit lacks, so a δ for each row cannot be "
                    "matched to its individuals. Give X a row for each individual."
                )
            deltas = deltas[source_rows]
        deltas = np.where(individuals.codes[:, axis] == MISSING, deltas, 0.0)
        if not np.isfinite(deltas).all():
            raise ValueError(f"The tilt of {name!r} must be finite in every row that lacks it.")
        if deltas.any():
            logs = np.outer(deltas, variable_scores(fit.data, axis, fit.scores))
            tilts[axis] = (logs - logs.max(axis=1, keepdims=True)).clip(min=_LEAST_LOG)
    return tilts


def _deltas(value: Any, name: Hashable, X: Any, n_rows: int) -> Array:
    """One number, or one for each row."""
    try:
        deltas = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The tilt of {name!r} must be numbers, not {value!r:.80}.") from error
    if deltas.shape not in ((), (n_rows,)):
        raise ValueError(
            f"The tilt of {name!r} must be one number, or one for each of the {n_rows:,} rows of "
            f"X, but it has the shape {deltas.shape}."
        )
    is_labelled = isinstance(value, pd.Series) and isinstance(X, pd.DataFrame)
    if is_labelled and not value.index.equals(X.index):
        raise ValueError(
            f"The tilt of {name!r} has another index than X. Reindex it or, to match by position, "
            "pass an array."
        )
    return deltas


def _source_rows(given: NewRows, individuals: NewRows) -> Array | None:
    """The row of X that each individual came from; None if equal codes may hide unequal labels."""
    if given is individuals:
        return np.arange(len(given.codes))
    if (given.codes == UNKNOWN).any():
        return None
    # Individuals with the same answers are exchangeable, so it is enough to sort both alike.
    order = np.lexsort(given.codes.T)
    rows = np.empty(len(individuals.codes), dtype=np.intp)
    rows[np.lexsort(individuals.codes.T)] = np.repeat(order, given.weights[order].astype(np.intp))
    return rows


def select_rows(tilts: LogTilts, rows: Array) -> LogTilts:
    return {axis: logs[rows] for axis, logs in tilts.items()}
