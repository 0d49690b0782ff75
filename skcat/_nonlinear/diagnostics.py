"""When the estimates of a nonlinear term are missing or not normal, and tests not chi-square.

Where a term or one of its dimensions is zero, its scores are not identified. Tests at such a table
do not follow chi-square (Haberman 1981), and estimates near it are not normal.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcat._cells.distribution import Distribution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.fit import Fit
from skcat._nonlinear.linearised import LinearisedPredictor, linearised_predictors
from skcat._nonlinear.newton import fit_predictor, fully_classified
from skcat._nonlinear.statement import TermNames, multiplicative_terms, names_of_terms
from skcat._nonlinear.submodels import LogCountSubmodel, submodels_of
from skcat._numerics.settings import Settings
from skcat._typing import Array

# A table whose G² for each individual is below this lies in a model.
_EXACT_FIT = 1e-9
# A few starts, since a local maximum would overstate a term's G².
_FEW_STARTS = Settings(n_init=3)
# Intervals keep their level once a term's G² is this many times its number of parameters ...
_CLEAR_RATIO = 4.0
# ... and is this large in any case.
_CLEAR_STATISTIC = 40.0
# Two dimensions rotate into each other unless their strengths differ by this many standard errors.
_CLEAR_GAP = 3.0


class TermDeviance(NamedTuple):
    """G² of the model without a term's last dimension, and the parameters that it lacks."""

    statistic: float
    df: int


def term_deviances(hypothesis: Hypothesis, table: Distribution) -> list[TermDeviance]:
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
            deviances.append(TermDeviance(2 * best.loss, rank - best.inner.rank))
    return deviances


def check_chi_square(wider: Hypothesis, restricted: Distribution) -> None:
    """Refuse a test within `wider` if one of its terms is zero at the `restricted` fit."""
    deviances = term_deviances(wider, restricted)
    if any(each.statistic < _EXACT_FIT * restricted.total for each in deviances):
        raise ValueError(
            "This test does not follow chi-square. The restricted model lacks a log-multiplicative "
            "term or dimension of the wider one, whose scores then have no meaning. For a p-value, "
            "use restricted.bootstrap(against=wider), with the two models' results_."
        )


def fitted_terms(fit: Fit) -> Iterator[tuple[TermNames, LinearisedPredictor, Array]]:
    """Each term's names, its predictor, and the places there of its parameters of interest."""
    terms = [
        (linear, span.start + term.reported)
        for linear in linearised_predictors(fit).values()
        for term, span in linear.predictor.placed_terms
    ]
    for names, (linear, places) in zip(names_of_terms(fit.statement), terms, strict=True):
        yield names, linear, places


def divergence(fit: Fit) -> str:
    terms = [term for term, linear, _ in fitted_terms(fit) if linear.diverges]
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
    for term, linear, places in fitted_terms(fit):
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
    """A note for each of the user's predictors that has more parameters than the fit can tell."""
    for term, linear, places in fitted_terms(fit):
        if not term.is_multiplicative and linear.unidentified[places].any():
            yield (
                f"The model has {linear.predictor.n_params} parameters, of which "
                f"{linear.inner.rank} are free, so those that are NaN are not identified. The fit "
                "and its tests hold. To estimate them, fix some inside the predictor, such "
                "as a first score at 0 and a last at 1."
            )


def is_weak(statistic: float, df: int) -> bool:
    """Whether a term with this G² and these df is too near zero for normal theory."""
    return statistic < max(_CLEAR_RATIO * df, _CLEAR_STATISTIC)


def weak_terms(fit: Fit, design_effects: pd.Series) -> Iterator[str]:
    """A note for each term that is too near zero for its estimates to be normal."""
    deviances = term_deviances(fit.statement.hypothesis, fit.fitted)
    for term, (statistic, df) in zip(multiplicative_terms(fit.statement), deviances, strict=True):
        effects = design_effects.filter([*term.strengths.values(), *term.scores.values()])
        effect = effects.mean() if len(effects) else 1.0
        if is_weak(statistic / effect, df):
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
