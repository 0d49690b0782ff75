"""Comparing regressions: information criteria, and tests of nested models."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from skcat._inference.reference import ChiSquareTest, chi2_pvalue, chi2_test
from skcat._regression.design_matrix import DesignMatrix
from skcat._regression.fit import RegressionFit
from skcat._regression.independence import (
    IndependenceLikelihood,
    independence_objective,
    maximise_independence,
)
from skcat._regression.inverse_links import CumulativeInverse
from skcat._regression.linear_predictor import LinearPredictor
from skcat._regression.model import AnswerModel
from skcat._regression.panel_model import PanelModel
from skcat._table.labels import show
from skcat._typing import Array
from skcat._warn import captured_warnings, warn
from skcat.exceptions import BoundaryWarning, DataWarning

# The residual, in root mean square, of linear predictors that lie in a model.
_ROUNDING = 1e-6


def count_parameters(fit: RegressionFit) -> int:
    """The number of parameters in the likelihood, including any correlation."""
    return len(fit.estimate.params) + (fit.options.association != "independence")


def quasi_information_criterion(fit: RegressionFit) -> float:
    """Pan's (2001) QIC, with the likelihood and information of independence at the estimate."""
    likelihood = IndependenceLikelihood(fit.panel_model)
    penalty = (
        likelihood.information(fit.estimate.params) * fit.estimate.covariances.sandwich
    ).sum()
    return float(-2 * likelihood.log_likelihood(fit.estimate.params) + 2 * penalty)


def null_log_likelihood(fit: RegressionFit) -> float:
    """That of the model with only intercepts, and the same offset and association."""
    predictor = fit.model.predictor
    intercepts = replace(
        predictor, matrix=DesignMatrix(np.ones((1, len(fit.panel.codes)))), n_own=1
    )
    plain = replace(fit, options=replace(fit.options, penalty=None))
    null = plain.refit(fit.panel_model._replace(predictor=intercepts))
    return null.estimate.log_likelihood


def likelihood_ratio(wide: RegressionFit, narrow: RegressionFit) -> ChiSquareTest:
    _check_same_answers(wide, narrow)
    if wide.options.penalty is not narrow.options.penalty:
        raise ValueError("Only one of the two models has a penalty. Give it to both or neither.")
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
    gain = wide.estimate.log_likelihood - narrow.estimate.log_likelihood
    if wide.options.penalty:
        gain = _penalised_gain(wide, narrow)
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


def _predictor_on_rows_of(wide: RegressionFit, narrow: RegressionFit) -> LinearPredictor | None:
    """The narrow model's predictor for the rows of the wide one's panel, if they can be matched."""
    if np.array_equal(wide.rows.response.codes, narrow.rows.response.codes):
        return narrow.model.predictor.take(np.argsort(narrow.panel.order)[wide.panel.order])
    if set(narrow.rows.covariates) <= set(wide.rows.covariates):
        predictor, _ = narrow.model.predictor_of(wide.rows.covariates, len(wide.rows.weights))
        return predictor.take(wide.panel.order)
    return None


def _is_nested(wide: RegressionFit, narrow: RegressionFit) -> bool:
    """Whether the wide model can give any probabilities that the narrow one can."""
    own = wide.model.inverse
    other = narrow.model.inverse
    if type(own) is not type(other) or own.link.name != other.link.name:
        return False
    is_symmetric = own.link.name in ("logit", "probit", "identity")
    if not is_symmetric and getattr(own, "event", None) != getattr(other, "event", None):
        return False
    if (inner := _predictor_on_rows_of(wide, narrow)) is None:
        return False
    # If one arbitrary point of the narrow model is in the wide one, then all are.
    target = inner.values(np.random.default_rng(0).normal(size=inner.n_params))
    outer = wide.model.predictor
    rest = target - outer.values(outer.least_squares(target, wide.panel.row_weights))
    return bool(np.sqrt((rest**2).mean()) < _ROUNDING)


def _penalised_gain(wide: RegressionFit, narrow: RegressionFit) -> float:
    """The gain in penalised likelihood, where both fits have the wide model's penalty.

    The narrow model's own penalty would not be comparable (Heinze and Schemper 2002).
    """
    inner = _predictor_on_rows_of(wide, narrow) or narrow.model.predictor

    def as_wide(params: Array) -> Array:
        return wide.model.predictor.least_squares(inner.values(params), wide.panel.row_weights)

    start = as_wide(narrow.estimate.params)
    span = [as_wide(narrow.estimate.params + step) - start for step in np.eye(inner.n_params)]
    equations = [(weights, weights @ start) for weights in linalg.null_space(span).T]
    model = wide.panel_model
    penalty = wide.options.penalty
    found = maximise_independence(model, start, wide.options.settings, [0.0], penalty, equations)
    least_loss = independence_objective(model, 0.0, penalty).evaluate(wide.estimate.params)[0]
    return found.loss - least_loss if found.converged else np.nan


def proportional_odds_tests(
    fit: RegressionFit, wald_test: Callable[[RegressionFit, Array], Any]
) -> pd.DataFrame:
    """For each term and for all, test that its slopes are the same in every component.

    These are Peterson and Harrell's (1990) tests. `wald_test` tests some contrasts of a fit.
    """
    model = fit.model
    shared = [model.design.terms[column].name for column in model.kept if not model.is_own[column]]
    if not shared:
        raise ValueError(
            "No slope of this model is shared between components, so there is nothing to test. "
            "That needs a covariate, three or more categories, and an ordered measure such as "
            "'cumulative_logits'."
        )
    # A likelihood that takes a subject's answers as independent would give a wrong test.
    ignores_subjects = fit.panel.largest > 1 and fit.estimate.association is None
    has_likelihood = fit.has_likelihood and not ignores_subjects
    terms = list(dict.fromkeys(shared))
    rows = {}
    on_boundary = []
    unconverged = []
    # Each term and then all of them, which is the same test if there is only one.
    for chosen in dict.fromkeys([*((term,) for term in terms), tuple(terms)]):
        wide = _with_own_slopes(fit, chosen)
        if has_likelihood:
            test = likelihood_ratio(wide, fit)
        else:
            test = wald_test(wide, _equal_slopes(wide, chosen))
        df = len(wide.estimate.params) - len(fit.estimate.params)
        rows[chosen] = (test.statistic, df, test.pvalue)
        name = chosen[0] if len(chosen) == 1 else "all"
        is_crossed = wide.probabilities.min() < 0 or wide.panel_model.is_on_edge(
            wide.estimate.params
        )
        if not wide.estimate.converged:
            unconverged.append(name)
            rows[chosen] = (np.nan, df, np.nan)
        elif is_crossed or wide.start.flat.shape[1] > fit.start.flat.shape[1]:
            on_boundary.append(name)
    if unconverged:
        warn(
            f"The fit with separate slopes did not converge for {show(unconverged)}, so those "
            "tests are NaN. Merge sparse categories.",
            ConvergenceWarning,
        )
    if on_boundary:
        warn(
            f"The fit with separate slopes is on the boundary for {show(on_boundary)}: it gives "
            "some category no probability. A likelihood-ratio test is then rough, and Wald's may "
            "be NaN. Merge sparse categories.",
            BoundaryWarning,
        )
    tests = [*(rows[term,] for term in terms), rows[tuple(terms)]]
    return pd.DataFrame(tests, [*terms, "all"], ["statistic", "df", "pvalue"])


def _with_own_slopes(fit: RegressionFit, terms: Collection[str]) -> RegressionFit:
    """The fit in which `terms`, too, have a slope for each component."""
    old = fit.model
    with captured_warnings():  # they were given with the first fit
        model = AnswerModel(old.measure, fit.options.link, old.design, fit.rows, fit.panel, terms)
    wide = fit.refit(PanelModel(fit.panel, model.predictor, model.inverse), model)
    if wide.probabilities.min() < 0 and fit.has_likelihood and fit.panel.largest == 1:
        # Negative probabilities would let the others sum to more than 1, and inflate the statistic.
        in_order = CumulativeInverse(fit.options.link, tuple(range(fit.panel.n_categories)))
        return fit.refit(wide.panel_model._replace(inverse=in_order), model)
    return wide


def _equal_slopes(wide: RegressionFit, terms: Collection[str]) -> Array:
    """The differences between neighbouring components' slopes, for each column of the terms."""
    model = wide.model
    identity = np.eye(len(model.column_of))
    columns = [column for column in model.kept if model.design.terms[column].name in terms]
    return np.vstack([np.diff(identity[np.equal(model.column_of, c)], axis=0) for c in columns])
