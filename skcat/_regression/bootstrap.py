"""The nonparametric bootstrap of a regression's subjects (Efron 1979; Field and Welsh 2007)."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcat._checks import check_count
from skcat._numerics.variance import ModelBased
from skcat._regression.fit import RegressionFit
from skcat._regression.independence import fit_independence
from skcat._regression.survey import Draw
from skcat._results.bootstrap import BootstrapResult, run_resamples
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning


def bootstrap_subjects(
    fit: RegressionFit, n_resamples: int, random_state: Any, n_jobs: int | None
) -> BootstrapResult:
    check_count("n_resamples", n_resamples)
    if not fit.estimate.converged:
        raise ValueError("The fit did not converge, so it cannot be bootstrapped. Raise max_iter.")
    if fit.options.penalty and _is_separated(fit):
        warn(
            "The responses are separated, and so is every resample of them. The bootstrap cannot "
            "vary what was never seen, so its intervals are too short. Use interval='profile'.",
            BoundaryWarning,
        )
    names = fit.model.labels.names
    draw = fit.sample.bootstrap(fit.panel)
    resample = partial(_resample, replace(fit, variance=ModelBased()), draw)
    params, n_failed = run_resamples(resample, len(names), n_resamples, random_state, n_jobs)
    return BootstrapResult(
        statistic=math.nan,
        pvalue=math.nan,
        n_resamples=int(n_resamples),
        n_failed=n_failed,
        statistics=np.full(len(params), np.nan),
        params=pd.DataFrame(params, columns=names),
        _estimable=~np.isnan(fit.params),
    )


def _is_separated(fit: RegressionFit) -> bool:
    unpenalised = fit_independence(fit.panel_model, fit.model.overall, fit.options.settings)
    return bool(unpenalised.flat.size)


def _resample(fit: RegressionFit, draw: Draw, rng: np.random.Generator) -> Array:
    """The parameters of one resample."""
    panel, rows = fit.panel.with_frequencies(draw(rng))
    refitted = fit.refit(
        fit.panel_model._replace(panel=panel, predictor=fit.model.predictor.take(rows))
    )
    if not refitted.estimate.converged:
        raise ValueError("The refit did not converge.")
    return refitted.params
