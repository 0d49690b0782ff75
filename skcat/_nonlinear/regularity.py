"""Whether large-sample theory holds for a predictor that the user gives as a function.

A table is a *singular point* of a model if the model has no single tangent space there, as
independence is for a product of scores. Tests at such a table do not follow chi-square (Drton
2009), and estimates near it are not normal. Nor are they if the predictor is sharply curved on the
scale of their standard errors (Bates and Watts 1980).
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from skcat._cells.distribution import Distribution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._inference.fit import Fit
from skcat._nonlinear.diagnostics import fitted_terms, is_weak
from skcat._nonlinear.function_term import FunctionTerm
from skcat._nonlinear.linearised import LinearisedPredictor
from skcat._nonlinear.newton import EXACT_FIT, fit_least_squares
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._nonlinear.submodels import Submodel, submodels_of
from skcat._numerics.settings import Settings
from skcat._results.diagnostics import listing
from skcat._typing import Array

_SEVERAL_STARTS = Settings(n_init=5, max_iter=100)
# Two tangent spaces differ if some angle between them is wider than this, in radians.
_SAME_SPACE = 0.02
# Curvature is measured this many standard errors from the estimate, at the limits of an interval.
_INTERVAL = 2.0
# A limit that curvature moves by more than this many standard errors misleads.
_LARGEST_SHIFT = 0.5


def _with_functions(hypothesis: Hypothesis) -> list[Submodel]:
    submodels = submodels_of(hypothesis)
    return [each for each in submodels if isinstance(each.predictor.terms[0], FunctionTerm)]


def _is_singular(predictor: AdditivePredictor, response: Response) -> bool:
    """Whether exact fits from several starts lose rank, or have different tangent spaces."""
    spaces = []
    for fit in fit_least_squares(predictor, response, _SEVERAL_STARTS):
        if fit.loss < EXACT_FIT * response.total:
            design = fit.inner.design_at(fit.params)
            spaces.append(design.apply(design.information_root()))
            if spaces[-1].shape[1] < fit.inner.rank:
                return True
    angles = (linalg.subspace_angles(spaces[0], other).max() for other in spaces[1:])
    return any(angle > _SAME_SPACE for angle in angles)


def check_regular(wider: Hypothesis, restricted: Distribution) -> None:
    """Refuse a test within `wider` if the `restricted` fit is a singular point of it."""
    for submodel in _with_functions(wider):
        if _is_singular(submodel.predictor, submodel.response(restricted)):
            raise ValueError(
                "This test does not follow chi-square. Under the restricted model, some parameters "
                "of the wider one's predictor have no effect. For a p-value, use "
                "restricted.bootstrap(against=wider), with the two models' results_."
            )


def weak_predictors(fit: Fit, design_effect: float) -> Iterator[str]:
    """A note if a predictor is nearly constant beside the linear terms, and singular if it is."""
    for submodel in _with_functions(fit.statement.hypothesis):
        response = submodel.response(fit.fitted)
        predictor = submodel.predictor.on(response.support)
        response = response.on_support()
        columns = sparse.hstack([predictor.linear, np.ones((predictor.n_rows, 1))], format="csr")
        design = MatrixDesign(columns).restrict(response.support).design
        nearest = design.apply(design.project(response.weights, response.values))
        statistic = response.weights @ (response.values - nearest) ** 2 / design_effect
        if is_weak(statistic, predictor.rank - design.n_params) and _is_singular(
            predictor, response._replace(values=nearest)
        ):
            yield (
                "The predictor is weak beside chance, and where it vanishes some of its parameters "
                "have no effect. So its intervals and the tests of fit are rough. Use "
                "results.bootstrap()."
            )


def curved_parameters(fit: Fit, bse: pd.Series) -> Iterator[str]:
    """A note on the parameters whose Wald intervals the predictor's curvature would move."""
    names = []
    for term, linear, places in fitted_terms(fit):
        if not term.is_multiplicative:
            errors = bse[list(term.parameters)]
            shifts = _shifts_of_limits(linear, places, errors.to_numpy())
            names += list(errors.index[~(shifts <= _LARGEST_SHIFT)])
    if names:
        yield (
            "The predictor is far from linear, or is not defined, within two standard errors of "
            f"these parameters, so their intervals and p-values are rough: {listing(names)}. Use "
            "results.bootstrap(), or state them on another scale, such as their logarithms."
        )


def _shifts_of_limits(linear: LinearisedPredictor, places: Array, errors: Array) -> Array:
    """How far curvature moves some parameters' Wald limits, in their standard `errors`.

    It is NaN where the predictor is not defined at a limit, and zero if there are no limits.
    """
    predictor = linear.inner
    weights = linear.response.on_support().weights
    design = predictor.design_at(linear.params)
    root = design.information_root(weights)
    centre = predictor.values(linear.params)
    shifts = np.zeros(len(places))
    for number in np.flatnonzero(errors > 0):
        covariances = root @ root[places[number]]
        step = _INTERVAL * errors[number] * covariances / covariances[places[number]]
        ends = [predictor.values(linear.params + sign * step) for sign in (-1, 1)]
        departure = np.mean(ends, axis=0) - centre
        shifts[number] = abs(covariances @ design.totals(weights * departure)) / errors[number]
    return shifts
