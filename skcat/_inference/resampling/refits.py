"""Fits to resampled tables, and the statistics that compare them."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._inference.fit import Fit
from skcat._inference.goodness import STATISTICS
from skcat._inference.nested import CONDITIONAL_STATISTICS, recode
from skcat._table import TableData


def require_converged(fit: Fit) -> Fit:
    if fit.solution.runs_off:
        raise ValueError(f"The fit of {fit.title} runs off to infinity. Simplify the model.")
    if not fit.solution.converged:
        raise ValueError(
            f"The fit of {fit.title} did not converge. Raise max_iter or n_init, or simplify the "
            "model."
        )
    return fit


def table_for(target: Fit, source: Fit, counts: Counts) -> TableData:
    """Counts in the codes of `source`, as a table that `target` can be fitted to."""
    codes = recode(source, target, counts.codes)
    if (codes < -1).any():
        raise ValueError(
            "The wider model's table lacks a category that this model gives mass to. Give both "
            "models the same categories."
        )
    return target.data.with_counts(codes, counts.values).as_simple_sample()


def refit(target: Fit, source: Fit, counts: Counts) -> Fit:
    fit = target.refit(table_for(target, source, counts))
    # Leaving out the fits that run off would leave out the largest gains in likelihood.
    return fit if fit.solution.runs_off else require_converged(fit)


def distance(name: str, fit: Fit, wider: Fit | None) -> float:
    """A statistic of fit, within the wider model if there is one."""
    statistic = STATISTICS[name]
    if wider is None:
        value = statistic(fit)
    elif name in CONDITIONAL_STATISTICS:
        value = CONDITIONAL_STATISTICS[name](wider, fit)
    else:
        value = float(np.maximum(statistic(fit) - statistic(wider), 0.0))
    # With gaps, the statistic may have been the first to need the saturated fit.
    if fit.likelihood.saturated_failed:
        raise ValueError(
            "The saturated fit did not converge, and the statistic is measured from it."
        )
    return value


def sampled_pvalue(hits: np.ndarray) -> float:
    """The observed table counts as one more draw, which keeps the test's level."""
    return (1 + int(hits.sum())) / (1 + len(hits)) if len(hits) else np.nan
