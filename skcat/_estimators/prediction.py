"""The smoothed distribution from which scores and predictions come."""

import math
from typing import NamedTuple, cast

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.summed_out import SummedOut
from skcat._estimators.extrapolation import extrapolate, sloped_axes
from skcat._fitting.choice import fit_smoothed
from skcat._inference.fit import Fit
from skcat._table.reading.new_rows import NewRows
from skcat._table.rows import MISSING, UNKNOWN
from skcat._typing import Array, Axes


def uniform_table(fit: Fit, total: float = 1.0) -> Distribution:
    """The same count in every cell but the structural zeros."""
    return Distribution.uniform(
        Strata.none(fit.data.shape), np.array([total]), fit.hypothesis.zeros
    )


class Extrapolated(NamedTuple):
    """Some rows that lie beyond the fit's data, and their `codes` in the formulas' `table`."""

    rows: Array
    codes: Array
    table: Distribution


class Predictor:
    """The sum of `parts`: a fit to the smoothed table, or the fit and a uniform table."""

    def __init__(self, fit: Fit, smoothing: float) -> None:
        fit.require_distribution("score or predict")
        hypothesis = self._hypothesis = fit.hypothesis
        self._fit = fit
        self._smoothing = smoothing
        self.parts = [fit.fitted]
        by_likelihood = fit.statement.refits_smoothed and fit.method.maximises_likelihood
        self.refits = by_likelihood and hypothesis.is_loglinear
        if smoothing and self.refits:
            self.parts = [fit_smoothed(fit.solution, fit.counts, fit.settings, smoothing)]
        elif smoothing:
            self.parts.append(uniform_table(fit, smoothing))

    def margins(self, margins: Margins) -> Array:
        return sum((part.margins(margins) for part in self.parts), np.zeros(margins.size))

    def log_at(self, codes: Array) -> Array:
        """Log expected count of each row, summed over its gaps; −∞ in a structural zero."""
        return np.logaddexp.reduce([part.log_at(codes) for part in self.parts])

    def log_as_recorded(self, codes: Array) -> Array:
        """As `log_at`, with whatever a row's gaps say of it. An unknown label is summed out."""
        return self.log_at(np.maximum(codes, MISSING))

    def log_counts(self, codes: Array) -> Array:
        """As `log_at`, but finite if there is smoothing.

        A row with an unknown label, or in a structural zero, gets what smoothing gives
        an empty cell.
        """
        known = (codes != UNKNOWN).all(axis=1)
        logs = np.full(len(codes), -np.inf)
        logs[known] = self.log_at(codes[known])
        unknown = np.isneginf(logs)
        if self._smoothing and unknown.any():
            shape = self._hypothesis.shape
            n_cells = math.prod(shape) - len(self._hypothesis.zeros)
            per_cell = math.log(self._smoothing) - math.log(n_cells)
            logs[unknown] = per_cell + (codes[unknown] == MISSING) @ np.log(shape)
        return logs

    def extrapolate(self, rows: NewRows, chosen: Array, given: Axes) -> Extrapolated | None:
        """Extrapolate the formulas to the `chosen` rows, given their values on some axes."""
        fit = self._fit
        if not chosen.any():
            return None
        data, codes = rows.widened(fit.data, sloped_axes(fit) & set(given), fit.scores)
        placed = np.flatnonzero(chosen & (codes[:, list(given)] >= 0).all(axis=1))
        codes = np.pad(codes[placed], ((0, 0), (0, len(data.names) - codes.shape[1])))
        table = extrapolate(fit, self.parts[0], data, codes, given) if len(placed) else None
        return None if table is None else Extrapolated(placed, codes, table)

    def in_new_strata(self, rows: NewRows) -> Extrapolated | None:
        """Extrapolate the formulas to the rows whose strata the fit lacks."""
        strata = self._hypothesis.strata
        if not strata.axes:
            return None
        is_new = rows.codes[:, list(strata.axes)].min(axis=1) < 0
        # A fit to the smoothed table already covers every combination of the known labels.
        if not (self.refits and self._smoothing):
            is_new[~is_new] = strata.locate(rows.codes[~is_new]) < 0
        return self.extrapolate(rows, is_new, strata.axes)

    def log_probabilities(self, rows: NewRows, kept: Array) -> Array:
        """Of each row's values on the `kept` axes, given its stratum."""
        logs = self._within_strata(np.where(kept, rows.codes, MISSING))
        if (new := self.in_new_strata(rows)) is not None:
            codes = np.where(kept, new.codes, MISSING)
            known = (codes != UNKNOWN).all(axis=1)
            stated = new.table.log_at(codes[known])
            places = new.rows[known]
            logs[places] = np.where(np.isfinite(stated), stated, logs[places])
        return logs

    def _within_strata(self, codes: Array) -> Array:
        shape = self._hypothesis.shape
        axes = list(self._hypothesis.strata.axes)
        logs = self.log_counts(codes)
        if not axes:
            return logs - math.log(sum(part.total for part in self.parts))
        keys = cell_keys(codes.astype(np.intp) + 2, [size + 2 for size in shape], axes)
        _, first, stratum = np.unique(keys, return_index=True, return_inverse=True)
        strata = np.full((len(first), len(shape)), MISSING)
        strata[:, axes] = codes[first][:, axes]
        return logs - np.nan_to_num(self.log_counts(strata), neginf=0.0)[stratum]


class PredictorOfGaps(Predictor):
    """For a model of missingness, under which a whole row's gaps are outcomes too."""

    @property
    def _fitted(self) -> SummedOut:
        return cast(SummedOut, self.parts[0])

    @property
    def _log_of_pattern(self) -> float:
        """Smoothing makes all the patterns of gaps equally likely. This is the log of each."""
        return -len(self._fitted.marked) * math.log(2)

    def log_as_recorded(self, codes: Array) -> Array:
        fitted = self._fitted
        known = np.maximum(codes, MISSING)
        logs = [fitted.whole.log_at(fitted.widen(codes).clip(min=MISSING))]
        logs += [uniform.log_at(known) + self._log_of_pattern for uniform in self.parts[1:]]
        return np.logaddexp.reduce(logs)

    def log_probabilities(self, rows: NewRows, kept: Array) -> Array:
        logs = super().log_probabilities(rows, kept)
        if not kept.all():
            return logs
        with np.errstate(invalid="ignore"):
            of_pattern = self.log_as_recorded(rows.codes) - super().log_as_recorded(rows.codes)
        return logs + np.where(np.isnan(of_pattern), self._log_of_pattern, of_pattern)


class Predictors:
    """Smooths on first use, without changing the estimator's own attributes."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._made: dict[float, Predictor] = {}

    def get(self, smoothing: float) -> Predictor:
        kind = PredictorOfGaps if self._fit.hypothesis.explains_gaps else Predictor
        predictor = self._made.get(smoothing) or kind(self._fit, smoothing)
        # Each may be as large as the fit, so only one earlier one is kept.
        self._made = {**dict(list(self._made.items())[-1:]), smoothing: predictor}
        return predictor
