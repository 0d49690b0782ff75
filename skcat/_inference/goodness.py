"""Statistics of fit, each a sum over the observed rows."""

import math
from functools import partial

import numpy as np
from scipy import special

from skcat._cells.margins import Margins
from skcat._fitting.least_squares import SingularCovarianceError
from skcat._fitting.solution import LeastSquares
from skcat._inference.asymptotics.projections import null_space
from skcat._inference.fit import Fit
from skcat._inference.reference import ChiSquareTest
from skcat._likelihood.observations import Observations
from skcat._limits import LimitError
from skcat._numerics.keys import gap_patterns
from skcat._typing import Array

# Past this size a float has no decimals left to compare.
_LARGEST_CRITERION = 1e13


class NoConstraintsError(SingularCovarianceError):
    """A latent model states no equations in the observed cells."""

    reason = "It needs constraints on observed cells, and this model states none."


def penalised(value: float, count: int, weight: float) -> float:
    """value + weight × count, or NaN if that is too large to keep its decimals."""
    return value + weight * count if abs(count) < _LARGEST_CRITERION else math.nan


def log_likelihood(fit: Fit) -> float:
    if fit.fitted.is_negative:
        return math.nan
    # A solver meets fixed totals only to its tolerance, and any excess would count as fit.
    excess = 0.0 if fit.hypothesis.poisson else fit.fitted.total - fit.hypothesis.totals.sum()
    return fit.likelihood.log_likelihood(fit.fitted) - float(excess)


def rounding_of_likelihood(n_individuals: float) -> float:
    """Two fits whose log-likelihoods are this close cannot be told apart by the solvers."""
    return 1e-5 + 1e-11 * n_individuals


def _log_ratios(fit: Fit) -> Array:
    """log(m/n) for each observed row."""
    return fit.expectation.logs - np.log(fit.counts.values)


def likelihood_ratio(fit: Fit) -> float:
    ratios = _log_ratios(fit)
    return 2 * float(fit.counts.values @ (np.expm1(ratios) - ratios) + fit.expectation.elsewhere)


def pearson(fit: Fit) -> float:
    ratios = _log_ratios(fit)
    with np.errstate(over="ignore"):
        terms = np.expm1(ratios) ** 2 * np.exp(-ratios)
        return float(fit.counts.values @ terms + fit.expectation.elsewhere)


def _where_all_observed(fit: Fit, terms: Array) -> float:
    """These statistics divide by the counts, so mass in an empty cell leaves them undefined."""
    return math.nan if fit.expectation.elsewhere else float(fit.counts.values @ terms)


def neyman(fit: Fit) -> float:
    return _where_all_observed(fit, (fit.expectation.values / fit.counts.values - 1) ** 2)


def discrimination(fit: Fit) -> float:
    ratios = _log_ratios(fit)
    terms = special.xlogy(np.exp(ratios), np.exp(ratios)) - np.expm1(ratios)
    return _where_all_observed(fit, 2 * terms)


def symmetric(fit: Fit) -> float:
    ratios = _log_ratios(fit)
    return _where_all_observed(fit, np.expm1(ratios) * ratios)


def wald_step(fit: Fit) -> LeastSquares:
    """The step of least squares from the unconstrained estimate to the model."""
    if fit.hypothesis.latent_sizes or fit.hypothesis.explains_gaps:
        raise NoConstraintsError
    linear = fit.method.wald(fit.solution, fit.likelihood)
    if linear.df != fit.asymptotics.df_complete:
        raise SingularCovarianceError("empty cells leave a constraint with no variance")
    # The saturated fit fills such cells evenly, which is too far off for one linear step.
    if linear.absorbed:
        raise SingularCovarianceError("the model constrains cells that no pattern tells apart")
    return linear


def wald_and_reason(fit: Fit) -> tuple[float, str]:
    """The constraints at the unconstrained estimate against their covariance, or why not."""
    if fit.is_ordered:
        return math.nan, "It does not test an order."
    if not fit.df_nominal:
        return 0.0, ""
    try:
        return fit.asymptotics.wald(partial(wald_step, fit)), ""
    except SingularCovarianceError as error:
        return math.nan, error.reason
    except LimitError as error:
        return math.nan, str(error)


def criterion_correction(fit: Fit, name: str) -> float:
    """What "aic" or "bic" gains if the likelihood is not that of the data."""
    if name == "aic":
        return fit.asymptotics.aic_correction(fit.df_model)
    return fit.asymptotics.bic_correction(partial(wald_step, fit))


def wald(fit: Fit) -> float:
    return wald_and_reason(fit)[0]


STATISTICS = {
    "likelihood_ratio": likelihood_ratio,
    "pearson": pearson,
    "wald": wald,
    "neyman": neyman,
    "discrimination": discrimination,
    "symmetric": symmetric,
}


def fit_test(fit: Fit, name: str, statistic: float) -> ChiSquareTest:
    """A row of `gof`, given its statistic."""
    pvalue = fit.asymptotics.pvalue(name, statistic, fit.df_resid)
    return ChiSquareTest(float(statistic), pvalue, fit.df_resid)


def mcar_test(fit: Fit) -> ChiSquareTest:
    """The saturated fit against a separate table for each pattern of gaps (Fuchs 1982)."""
    hypothesis = fit.hypothesis.saturated()
    codes, counts = fit.counts
    strata = hypothesis.strata
    saturated = fit.saturated.fitted
    stratum = strata.locate(codes)
    expected = saturated.at(codes) / hypothesis.totals[stratum]
    df = 0
    for observed, rows in gap_patterns(codes):
        sizes = np.bincount(stratum[rows], counts[rows], len(strata))
        expected[rows] *= sizes[stratum[rows]]
        margin = Margins(strata, (tuple(a for a in observed if a not in strata.axes),))
        cells = np.count_nonzero(saturated.margins(margin).reshape(len(strata), -1), axis=1)
        df += int((cells - 1)[sizes > 0].sum())
    df -= saturated.count_positive() - int(np.count_nonzero(hypothesis.totals))
    if not fit.has_complete_cases:
        data = Observations.of(hypothesis.whole.space, fit.counts)
        information = data.expected_information(saturated.margins(data.space), strata)
        unidentified = null_space(information, hypothesis, saturated)
        df += 0 if unidentified is None else unidentified.rank
    statistic = max(2 * float(counts @ np.log(counts / expected)), 0.0)
    return ChiSquareTest(statistic, fit.asymptotics.mcar_pvalue(statistic, df), int(df))
