"""Resamples and folds of a survey, which keep its clusters whole."""

from contextlib import suppress
from typing import cast

import numpy as np

from skcat._cells.counts import Counts
from skcat._inference.fit import Fit
from skcat._inference.nested import recode
from skcat._inference.resampling.bootstrap import Population
from skcat._numerics.variance import Variance
from skcat._survey.calibration import RakingError
from skcat._survey.variances import Clusters, ClusterSample, SurveyVariance
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# The bootstrap takes its variance for known. With fewer df a 5% test then rejects 8% or more.
_FEWEST_DF = 12
# Reweighting reaches only the rows that occur. It stands for the fit if they hold this share of it.
_LEAST_COVERED = 0.8
_REDRAWS = 10
# A covariate pattern that is not drawn keeps this share of its weight, to stay in the table.
_NEGLIGIBLE = 1e-9


def clusters_of(variance: Variance, task: str) -> ClusterSample:
    """The survey's clusters, or a refusal of a `task` that needs them."""
    return cast(SurveyVariance, variance).clustered(task)


def clusters_to_resample(variance: Variance) -> ClusterSample:
    """The clusters for a bootstrap, with a warning if they are too few."""
    clusters = clusters_of(variance, "Resampling")
    if clusters.df < _FEWEST_DF:
        warn(
            f"The design has only {clusters.df} df, so the bootstrap's p-value is too small and "
            "its intervals too short. The results' own tests and conf_int() allow for that.",
            DataWarning,
        )
    return clusters


def redraw(sample: ClusterSample, rng: np.random.Generator) -> Array:
    """A resample's weights. One that lacks a raked category is drawn again, a few times."""
    for _ in range(_REDRAWS):
        with suppress(RakingError):
            return sample.resample(rng)
    return sample.resample(rng)


class ClusterPopulation(Population):
    """Rao and Wu's (1988) rescaled bootstrap, with the weights tilted so that the model holds.

    Each row's weight is multiplied by the ratio of its count under the fit to that under the
    `wider` model, which by default is the saturated one.
    """

    def __init__(self, fit: Fit, wider: Fit | None = None) -> None:
        self._clusters = clusters_to_resample(fit.data.variance)
        self._codes = fit.counts.codes
        self._weights = fit.counts.values
        self._strata = fit.hypothesis.strata
        self._totals = fit.hypothesis.totals
        self._has_covariates = fit.data.pattern_variables is not None
        logs = fit.fitted.log_at(self._codes)
        if wider is not None:
            self._tilt = np.exp(logs - wider.fitted.log_at(recode(fit, wider, self._codes)))
        elif fit.likelihood.can_fit_saturated:
            self._tilt = np.exp(logs - fit.saturated.fitted.log_at(self._codes))
            _warn_if_sparse(fit)
        else:
            self._tilt = np.ones(len(logs))

    def draw(self, rng: np.random.Generator) -> Counts:
        weights = self._clusters.resample(rng)
        if self._has_covariates:
            sizes = self._strata.totals(Counts(self._codes, weights))
            is_drawn = sizes[self._strata.locate(self._codes)] > 0
            weights = np.where(is_drawn, weights, _NEGLIGIBLE * self._weights)
        return self._at_full_size(weights * self._tilt)

    def for_intervals(self, drawn: Counts) -> Counts:
        return self._at_full_size(drawn.values / self._tilt)

    def _at_full_size(self, counts: Array) -> Counts:
        if self._has_covariates:
            # A pattern may be one row, and restoring its size would undo the resampling.
            return Counts(self._codes, counts * self._totals.sum() / counts.sum())
        sizes = self._strata.totals(Counts(self._codes, counts))
        if not sizes.all():
            raise ValueError("The resampled clusters have nobody in one of the model's strata.")
        factors = (self._totals / sizes)[self._strata.locate(self._codes)]
        return Counts(self._codes, counts * factors)


def _warn_if_sparse(fit: Fit) -> None:
    covered = 1 - fit.expectation.elsewhere / fit.fitted.total
    if covered < _LEAST_COVERED:
        warn(
            "The bootstrap's p-value is too large. A survey's resamples have only the rows that "
            f"occur, and in this sparse table those hold {covered:.0%} of the fit. The intervals "
            "are not affected. For a test, give against= a wider model.",
            DataWarning,
        )


def split_clusters(
    variance: Variance, n_folds: int, rng: np.random.Generator
) -> list[tuple[Clusters, Clusters]]:
    """Each fold's training and test clusters. Each is held out once, evenly within the strata."""
    clusters = clusters_of(variance, "Cross-validation").first_stage
    if (n_clusters := np.count_nonzero(np.diff(clusters.totals.indptr))) < n_folds:
        raise ValueError(
            f"Clusters are kept whole, so cv={n_folds} folds need as many, but there are "
            f"{n_clusters}."
        )
    folds = clusters.assign_folds(n_folds, rng)
    held_out = [folds == fold for fold in range(n_folds)]
    return [(clusters.select(~chosen), clusters.select(chosen)) for chosen in held_out]
