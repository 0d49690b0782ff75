"""The parametric bootstrap."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import FitFailedWarning

from skcat._checks import check_alpha, check_choice, check_count
from skcat._inference.fit import Fit
from skcat._inference.goodness import STATISTICS
from skcat._inference.resampling.bootstrap import (
    Population,
    distance,
    refit,
    require_converged,
    sampled_pvalue,
)
from skcat._limits import MATRIX_ENTRIES
from skcat._parallel import run_tasks
from skcat._random import draw_seed
from skcat._results.diagnostics import listing
from skcat._results.reported import ReportedParameters
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning, DataWarning

# The fit is sent to a worker once for each batch, and the progress bar moves once.
_N_BATCHES = 50
# Statistics this close are tied, since the solvers give no more digits.
_TIE = 1e-6
# The usual levels of significance.
_LEVELS = np.array([0.01, 0.05])


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """The outcome of `Results.bootstrap`.

    Attributes
    ----------
    statistic : float
        The observed statistic.
    pvalue : float
        (1 + hits)/(1 + successful refits), where a hit is a statistic at least as large as the
        observed one. NaN if every refit failed, or if there is no test of fit and no `against`,
        as in a regression.
    n_resamples, n_failed : int
        The number of resamples drawn, and of those left out because their refit failed.
    statistics : ndarray
        The statistic of each successful refit.
    params : DataFrame
        A row of parameters for each; NaN for one that has no finite, unique estimate.
    """

    statistic: float
    pvalue: float
    n_resamples: int
    n_failed: int
    statistics: Array = field(repr=False)
    params: pd.DataFrame = field(repr=False)
    _estimable: Array = field(repr=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the parameters.

        A resample in which a parameter has no finite estimate counts as beyond both limits, so
        an interval is infinite, with a warning, if a share of ``alpha / 2`` or more are like that.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1; NaN for a parameter that the
            fit itself has no estimate of.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> results = SymmetryFamily("conditional").fit(load_mobility()).results_
        >>> lower, upper = results.bootstrap(99, random_state=0).conf_int().loc["above"]
        >>> 0 < lower < upper < 0.4
        True
        """
        check_alpha(alpha)
        values = self.params.to_numpy()
        limits = {0: _lower_limit(values, alpha), 1: -_lower_limit(-values, alpha)}
        known = {side: np.where(self._estimable, each, np.nan) for side, each in limits.items()}
        frame = pd.DataFrame(known, index=self.params.columns)
        if names := list(frame.index[np.isinf(frame).any(axis=1)]):
            warn(
                "These parameters have no finite estimate in some resamples, which makes their "
                f"percentile intervals infinite: {listing(names)}. If the model has score "
                'intervals, results.conf_int(interval="score") is shorter at small counts.',
                BoundaryWarning,
            )
        return frame


def _lower_limit(values: Array, alpha: float) -> Array:
    """An order statistic, since infinite values cannot be interpolated."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    ordered = np.sort(np.where(np.isnan(values), -np.inf, values), axis=0)
    return ordered[math.ceil(len(values) * alpha / 2) - 1]


@dataclass(frozen=True, eq=False)
class _Resampler:
    """All that a worker needs to draw a table and refit it."""

    population: Population
    fit: Fit
    wider: Fit | None
    statistic: str
    names: Sequence[str]
    params: Array

    def resample(self, rng: np.random.Generator) -> Array:
        """The statistic of one table, and then its parameters."""
        counts = self.population.draw(rng)
        fit = refit(self.fit, self.fit, counts)
        wider = self.wider and refit(self.wider, self.fit, counts)
        statistic = _test_statistic(self.statistic, fit, wider)
        if not len(self.params):
            return np.array([statistic])
        if (own := self.population.for_intervals(counts)) is not counts:
            fit = refit(self.fit, self.fit, own)
        values = fit.engine.align(fit, self.names, ReportedParameters(fit).values, self.params)
        return np.append(statistic, values)


def _test_statistic(name: str, fit: Fit, wider: Fit | None) -> float:
    """The test statistic, or an error that says why it is undefined."""
    if not fit.likelihood.can_fit_saturated:
        if name != "likelihood_ratio":
            raise ValueError(
                f"statistic={name!r} needs the saturated fit, which is too large to list with "
                'these gaps. Use statistic="likelihood_ratio", and for a p-value against=.'
            )
        return distance(name, fit, wider)
    if math.isnan(value := distance(name, fit, wider)):
        raise ValueError(
            f"Empty cells or negative fitted counts leave statistic={name!r} undefined. Choose "
            "another row of gof."
        )
    return value


def _for_refits(fit: Fit) -> Fit:
    """A copy that prints no progress, with its labels computed and no cached arrays."""
    statement = replace(fit.statement, labels=fit.statement.parameter_labels())
    return replace(fit, statement=statement, settings=replace(fit.settings, verbose=0))


def run_resamples(
    resample: Callable[[np.random.Generator], Array],
    width: int,
    n_resamples: int,
    random_state: Any,
    n_jobs: int | None,
    verbose: int = 0,
) -> tuple[Array, int]:
    """A row of `width` figures for each resample that succeeds, and the number that fail."""
    MATRIX_ENTRIES.check(n_resamples * width, "This bootstrap", "Draw fewer resamples.")
    seed = draw_seed(random_state)
    batches = np.array_split(np.arange(n_resamples), min(n_resamples, _N_BATCHES))
    tasks = [(resample, seed, numbers) for numbers in batches]
    done = run_tasks(_run_batch, tasks, n_jobs, verbose, "Bootstrap")
    outcomes = [outcome for batch in done for outcome in batch]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if failures:
        warn(
            f"{failures.total()} of {n_resamples} refits failed and were left out, which may bias "
            f"the p-value and the intervals. The commonest cause: {failures.most_common(1)[0][0]}",
            FitFailedWarning,
        )
    rows = [row for row in outcomes if not isinstance(row, str)]
    return np.reshape(rows, (-1, width)), failures.total()


def _run_batch(
    resample: Callable[[np.random.Generator], Array], seed: int, numbers: Array
) -> list[Array | str]:
    """Each resample's figures, or why it failed. They depend only on the seed and its number."""
    outcomes: list[Array | str] = []
    with warnings.catch_warnings(action="ignore"):
        for number in numbers:
            try:
                outcomes.append(resample(np.random.default_rng([seed, number])))
            except Exception as error:  # A user's own measure may raise anything.
                outcomes.append(f"{type(error).__name__}: {error}")
    return outcomes


def run_bootstrap(
    fit: Fit,
    wider: Fit | None,
    statistic: str,
    n_resamples: int,
    random_state: Any,
    n_jobs: int | None,
    source: Fit | None = None,
) -> BootstrapResult:
    """Refit tables that are drawn from `source`, which by default is the fit itself."""
    check_count("n_resamples", n_resamples)
    check_choice("statistic", statistic, list(STATISTICS))
    if statistic == "wald":
        fit.data.design.check("wald_bootstrap")
    require_converged(fit)
    source = require_converged(source or fit)
    population = source.data.design.population(source, wider) or Population(source)
    observed = _test_statistic(statistic, fit, wider and require_converged(wider))
    reported = ReportedParameters(fit)
    names = reported.labels.names
    models = _for_refits(fit), wider and _for_refits(wider)
    resampler = _Resampler(population, *models, statistic, names, reported.values)
    rows, n_failed = run_resamples(
        resampler.resample, 1 + len(names), n_resamples, random_state, n_jobs, fit.settings.verbose
    )
    hits = rows[:, 0] >= min(observed - _TIE, observed * (1 - _TIE))
    if wider is None and statistic == "likelihood_ratio":
        _warn_if_resamples_fall_short(fit, observed, rows[:, 0], np.isfinite(reported.values).sum())
    return BootstrapResult(
        observed,
        math.nan if math.isnan(observed) else sampled_pvalue(hits),
        int(n_resamples),
        n_failed,
        rows[:, 0],
        pd.DataFrame(rows[:, 1:], columns=names),
        ~np.isnan(reported.values),
    )


def _warn_if_resamples_fall_short(fit: Fit, observed: float, drawn: Array, n_params: int) -> None:
    """Warn if the test of fit may reject only because most rows of answers are unique.

    G² is then −2 log L less a constant. The resamples come from a distribution that is already
    overfitted, so theirs fall short on average by up to the number of parameters.
    """
    if not fit.data.design.is_simple or fit.statement.labels is None:
        return
    if 2 * np.count_nonzero(fit.data.counts == 1) <= fit.data.total:
        return
    least = sampled_pvalue(drawn >= observed)
    greatest = sampled_pvalue(drawn + n_params >= observed)
    if ((least <= _LEVELS) & (greatest > _LEVELS)).any():
        warn(
            "Most rows of answers are unique, so the bootstrap's test of fit rejects too often: "
            f"its p-value of {least:.2g} may be as high as {greatest:.2g}. A test against a wider "
            "model, by compare_lr_test, is more accurate and has more power.",
            DataWarning,
        )
