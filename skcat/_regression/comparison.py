"""Comparing regressions: information criteria and the likelihood-ratio test."""

import numpy as np

from skcat._inference.reference import ChiSquareTest, chi2_pvalue, chi2_test
from skcat._regression.fit import RegressionFit
from skcat._regression.independence import IndependenceLikelihood
from skcat._warn import warn
from skcat.exceptions import DataWarning

# The residual, in root mean square, of linear predictors that lie in a model.
_ROUNDING = 1e-6


def count_parameters(fit: RegressionFit) -> int:
    """The number of parameters in the likelihood, including any correlation."""
    return len(fit.estimate.params) + (fit.options.association != "independence")


def quasi_information_criterion(fit: RegressionFit) -> float:
    """Pan's (2001) QIC, with the likelihood and information of independence at the estimate."""
    likelihood = IndependenceLikelihood(fit.panel_model)
    penalty = (likelihood.information(fit.estimate.params) * fit.estimate.sandwich).sum()
    return float(-2 * likelihood.log_likelihood(fit.estimate.params) + 2 * penalty)


def likelihood_ratio(wide: RegressionFit, narrow: RegressionFit) -> ChiSquareTest:
    _check_same_answers(wide, narrow)
    associations = narrow.options.association, wide.options.association
    df = count_parameters(wide) - count_parameters(narrow)
    if associations[0] not in ("independence", associations[1]) or not _is_nested(wide, narrow):
        hint = " Call compare_lr_test on the larger model." if df < 0 else " Compare their aic."
        raise ValueError(f"The restricted model is not nested in this one.{hint}")
    if associations[1] == "independence" and wide.panel.largest > 1:
        warn(
            "This test takes a subject's answers as independent, and is wrong if they are not. "
            "Fit both models with an association, or use wald_test.",
            DataWarning,
        )
    gain = float(wide.estimate.log_likelihood or 0) - float(narrow.estimate.log_likelihood or 0)
    test = chi2_test(max(2 * gain, 0.0), df)
    if associations[0] == associations[1]:
        return test
    # A correlation of 0 is on the boundary, so the statistic has a mixture of two chi-square
    # distributions (Self and Liang 1987).
    at_edge = (
        chi2_pvalue(test.statistic, df - 1) if df > 1 else float(wide.estimate.bound == "lower")
    )
    return test._replace(pvalue=(test.pvalue + at_edge) / 2)


def _check_same_answers(wide: RegressionFit, narrow: RegressionFit) -> None:
    def totals(fit: RegressionFit) -> list[float]:
        panel = fit.panel
        return list(panel.chosen @ panel.row_weights)

    is_alike = wide.model.categories == narrow.model.categories
    if not (is_alike and np.allclose(totals(wide), totals(narrow), rtol=1e-12)):
        raise ValueError(
            "The two models were fitted to different answers. Fit both to the same rows: drop "
            "those that lack a covariate of either."
        )
    if narrow.options.association != "independence" and not np.isclose(
        wide.n_subjects, narrow.n_subjects, rtol=1e-12
    ):
        raise ValueError("The two models have different subjects, so neither is nested.")


def _is_nested(wide: RegressionFit, narrow: RegressionFit) -> bool:
    """Whether the wide model can give any linear predictors that the narrow one can."""
    if len(wide.model.categories) > 2 and type(wide.model.inverse) is not type(
        narrow.model.inverse
    ):
        return False
    # If one arbitrary point of the narrow model is in the wide one, then all are.
    params = np.random.default_rng(0).normal(size=len(narrow.estimate.params))
    if np.array_equal(wide.rows.response.codes, narrow.rows.response.codes):
        target = narrow.model.predictor.values(params)[:, np.argsort(narrow.panel.order)]
    elif set(narrow.rows.covariates) <= set(wide.rows.covariates):
        predictor, _ = narrow.model.predictor_of(wide.rows.covariates, len(wide.rows.weights))
        target = predictor.values(params)
    else:
        return False
    target = target[:, wide.panel.order]
    outer = wide.model.predictor
    rest = target - outer.values(outer.least_squares(target, wide.panel.row_weights))
    return bool(np.sqrt((rest**2).mean()) < _ROUNDING)
