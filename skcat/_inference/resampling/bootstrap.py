"""The parametric bootstrap: samples drawn from a fit, refits to them, and their statistics."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._inference.fit import Fit
from skcat._inference.goodness import STATISTICS
from skcat._inference.nested import CONDITIONAL_STATISTICS, recode
from skcat._table import TableData
from skcat._table.rows import UNKNOWN

# The strata hold the whole fit if they lack less than this share of it, which is rounding.
_LACKING = 1e-9


class Population:
    """Draws studies like the one that was fitted, from its fitted table."""

    def __init__(self, fit: Fit) -> None:
        fit.require_distribution("resample")
        hypothesis = fit.hypothesis
        self._fitted = fit.fitted
        self._strata = hypothesis.strata
        self._poisson = hypothesis.poisson
        self._totals = hypothesis.totals
        if self._poisson:
            self._totals = fit.fitted.margins(hypothesis.stratum_totals)
            if self._totals.sum() < (1 - _LACKING) * fit.fitted.total:
                raise ValueError(
                    "The fit expects counts in a stratum that has none, and a refit could not "
                    "use them. Under Poisson sampling this model needs no strata: leave them out."
                )
        self._likelihood = fit.likelihood

    def draw(self, rng: np.random.Generator) -> Counts:
        """Rows of the result may repeat."""
        if self._poisson:
            sizes = rng.poisson(self._totals)
            weights = np.ones(len(self._totals))
        else:
            # Some hypotheses are stated in terms of the totals, so these stay as they were.
            sizes = np.maximum(self._totals.round(), 1).astype(np.int64)
            weights = self._totals / sizes
        if not sizes.any():
            raise ValueError("The resampled table is empty.")
        codes, counts = self._likelihood.draw(self._fitted, sizes, rng)
        return Counts(codes, counts * weights[self._strata.locate(codes)])

    def for_intervals(self, drawn: Counts) -> Counts:
        """The form of a drawn table whose parameters vary as the estimates do."""
        return drawn


def require_converged(fit: Fit) -> Fit:
    if fit.solution.diverges:
        raise ValueError(f"The fit of {fit.title} diverges to infinity. Simplify the model.")
    if not fit.solution.converged:
        raise ValueError(
            f"The fit of {fit.title} did not converge. Raise max_iter or n_init, or simplify the "
            "model."
        )
    return fit


def table_for(target: Fit, source: Fit, counts: Counts) -> TableData:
    """Counts in the codes of `source`, as a table that `target` can be fitted to."""
    codes = recode(source, target, counts.codes)
    if (codes == UNKNOWN).any():
        raise ValueError(
            "The wider model's table lacks a category that this model gives mass to. Give both "
            "models the same categories."
        )
    return target.data.with_counts(codes, counts.values).as_simple_sample()


def refit(target: Fit, source: Fit, counts: Counts) -> Fit:
    fit = target.refit(table_for(target, source, counts))
    # Leaving out the fits that diverge would leave out the largest gains in likelihood.
    return fit if fit.solution.diverges else require_converged(fit)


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
