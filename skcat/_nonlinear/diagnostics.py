"""When the estimates of a nonlinear term are missing or not normal, and tests not chi-square.

A table is a *singular point* of a model if the model has no single tangent space there, as
independence is for a product of scores. Tests at such a table do not follow chi-square (Haberman
1981; Drton 2009), and estimates near it are not normal. Nor are they if the predictor is sharply
curved on the scale of their standard errors (Bates and Watts 1980).
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from skcat._cells.distribution import Distribution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._inference.fit import Fit
from skcat._nonlinear.function_term import FunctionTerm
from skcat._nonlinear.linearised import LinearisedPredictor, linearised_predictors
from skcat._nonlinear.newton import EXACT_FIT, fit_least_squares, fit_predictor, fully_classified
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._nonlinear.statement import TermNames, multiplicative_terms, names_of_terms
from skcat._nonlinear.submodels import LogCountSubmodel, Submodel, submodels_of
from skcat._numerics.settings import Settings
from skcat._results.diagnostics import listing
from skcat._typing import Array

# A table whose G² for each individual is below this lies in a model.
_ZERO_DEVIANCE = 1e-9
# A few starts, since a local maximum would overstate a term's G².
_FEW_STARTS = Settings(n_init=3)
# Intervals keep their level once a term's G² is this many times its number of parameters ...
_CLEAR_RATIO = 4.0
# ... and is this large in any case.
_CLEAR_STATISTIC = 40.0
# Two dimensions rotate into each other unless their strengths differ by this many standard errors.
_CLEAR_GAP = 3.0
# The exact fits whose tangent spaces are compared.
_SEVERAL_STARTS = Settings(n_init=5, max_iter=100)
# Two tangent spaces differ if some angle between them is wider than this, in radians.
_SAME_SPACE = 0.02
# Curvature is measured this many standard errors from the estimate, at the limits of an interval.
_INTERVAL = 2.0
# A limit that curvature moves by more than this many standard errors misleads.
_LARGEST_SHIFT = 0.5


# Estimates that are missing


def _fitted_terms(fit: Fit) -> Iterator[tuple[TermNames, LinearisedPredictor, Array]]:
    """Each term's names, its predictor, and the places there of its parameters of interest."""
    terms = [
        (linear, span.start + term.reported)
        for linear in linearised_predictors(fit).values()
        for term, span in linear.predictor.placed_terms
    ]
    for names, (linear, places) in zip(names_of_terms(fit.statement), terms, strict=True):
        yield names, linear, places


def divergence(fit: Fit) -> str:
    terms = [term for term, linear, _ in _fitted_terms(fit) if linear.diverges]
    if not any(term.is_multiplicative for term in terms):
        return (
            "The fit did not converge: the likelihood is highest at infinity, or at the edge of "
            "the predictor's domain, so its parameters have no estimate and are NaN. G² is near "
            "its limit, but its df and p-value are not to be trusted. The usual cause is empty "
            "cells that the predictor can fit exactly. Merge sparse categories, or fix some "
            "parameters."
        )
    names = ", ".join(term.name for term in terms)
    return (
        f"The fit did not converge: it diverges to infinity. The likelihood keeps rising as the "
        f"parameters of {names} grow without end, so they have no estimate and are NaN. G² is near "
        "its limit, but its df and p-value are not to be trusted. The usual cause is empty cells "
        "that extreme scores can fit exactly. Merge sparse categories, use fewer dimensions or "
        "terms, or give the scores, as in LoglinearModel with linear(a):linear(b)."
    )


def unidentified_parameters(fit: Fit) -> Iterator[str]:
    """Parameters that cells fitted at zero leave unidentified are reported with the boundary."""
    for term, linear, places in _fitted_terms(fit):
        if not term.is_multiplicative:
            if not linear.is_regular:
                yield (
                    "At the estimate, some parameters of the predictor have no effect that they "
                    "have elsewhere, so the standard errors are NaN. Try another start, or a "
                    "simpler predictor."
                )
            continue
        if not linear.is_regular:
            yield (
                "A log-multiplicative term, or a dimension of one, is estimated at exactly zero. "
                "Its scores or strengths are NaN, and so are the standard errors. Leave it out."
            )
            return
        if linear.unidentified[places].any() and not fit.has_zeros:
            yield (
                f"Some scores or strengths of {term.name} are not identified, and are NaN: other "
                "terms or structural zeros leave too few cells to tell them apart."
            )


def redundant_parameters(fit: Fit) -> Iterator[str]:
    """A note for each of the user's predictors whose parameters are not all identified."""
    for term, linear, places in _fitted_terms(fit):
        if not term.is_multiplicative and linear.unidentified[places].any():
            yield (
                f"The model has {linear.predictor.n_params} parameters, of which "
                f"{linear.inner.rank} are free, so those that are NaN are not identified. The fit "
                "and its tests hold. To estimate them, fix some inside the predictor, such "
                "as a first score at 0 and a last at 1."
            )


# Singular points


class _TermDeviance(NamedTuple):
    """G² of the model without a term's last dimension, and the parameters that it lacks."""

    statistic: float
    df: int


def _term_deviances(hypothesis: Hypothesis, table: Distribution) -> list[_TermDeviance]:
    """One for each log-multiplicative term, with the counts of `table` taken for data."""
    deviances = []
    for submodel in submodels_of(hypothesis):
        predictor = submodel.predictor
        if not (isinstance(submodel, LogCountSubmodel) and predictor.terms[0].is_homogeneous):
            continue
        counts = submodel.response(table).weights
        data = fully_classified(submodel.margins, counts)
        rank = predictor.on(counts > 0).rank
        for number in range(len(predictor.terms)):
            simpler = predictor.simpler(number)
            settings = _FEW_STARTS if simpler.terms else Settings()
            best = fit_predictor(simpler, counts > 0, data, settings)[0]
            deviances.append(_TermDeviance(2 * best.loss, rank - best.inner.rank))
    return deviances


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
    deviances = _term_deviances(wider, restricted)
    submodels = _with_functions(wider)
    if any(each.statistic < _ZERO_DEVIANCE * restricted.total for each in deviances):
        cause = (
            "The restricted model lacks a log-multiplicative term or dimension of the wider one, "
            "whose scores then have no meaning"
        )
    elif any(_is_singular(each.predictor, each.response(restricted)) for each in submodels):
        cause = (
            "Under the restricted model, some parameters of the wider one's predictor have no "
            "effect"
        )
    else:
        return
    raise ValueError(
        f"This test does not follow chi-square. {cause}. For a p-value, use "
        "restricted.bootstrap(against=wider), with the two models' results_."
    )


# Estimates that are not normal


def _is_weak(statistic: float, df: int) -> bool:
    """Whether a term with this G² and these df is too near zero for normal theory."""
    return statistic < max(_CLEAR_RATIO * df, _CLEAR_STATISTIC)


def weak_terms(fit: Fit, design_effects: pd.Series) -> Iterator[str]:
    """A note for each term that is too near zero for its estimates to be normal."""
    deviances = _term_deviances(fit.statement.hypothesis, fit.fitted)
    for term, (statistic, df) in zip(multiplicative_terms(fit.statement), deviances, strict=True):
        effects = design_effects.filter([*term.strengths.values(), *term.scores.values()])
        effect = effects.mean() if len(effects) else 1.0
        if _is_weak(statistic / effect, df):
            yield (
                f"{term.last_part} is weak beside chance, so its strength is overstated, "
                "its intervals are too short and tests of fit are too lenient. To test it, fit the "
                "model without it, and pass these results to that one's bootstrap(against=…)."
            )


def tied_dimensions(
    fit: Fit, params: pd.Series, covariance: Callable[[], pd.DataFrame]
) -> Iterator[str]:
    """A note for each term with two dimensions of about the same strength."""
    contrast = np.array([1.0, -1.0])
    for term in multiplicative_terms(fit.statement):
        if term.layer is not None:
            continue
        for pair in map(list, pairwise(term.strengths.values())):
            variance = contrast @ covariance().loc[pair, pair] @ contrast
            if (contrast @ params[pair]) ** 2 < _CLEAR_GAP**2 * variance:
                yield (
                    f"Two dimensions of {term.name} are about equally strong, so chance "
                    "decides how the scores are shared between them, and their intervals are too "
                    "short. Read the dimensions together, as a plane."
                )
                break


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
        if _is_weak(statistic, predictor.rank - design.n_params) and _is_singular(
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
    for term, linear, places in _fitted_terms(fit):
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
