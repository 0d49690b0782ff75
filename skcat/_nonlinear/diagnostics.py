"""In words: why scores or strengths have no estimate, or one that should not be trusted."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._nonlinear.associations import associations_of
from skcat._nonlinear.fit import MultiplicativeSolution
from skcat._nonlinear.tangent import Tangent
from skcat._nonlinear.vanishing_terms import distances

# Intervals keep their level once a term's G² is this many times its number of parameters, and
# this large in any case.
_CLEAR_RATIO, _CLEAR_STATISTIC = 4.0, 40.0
# Two dimensions turn into each other unless their strengths differ by this many standard errors.
_CLEAR_GAP = 3.0


def _tangents(fit: Fit) -> list[Tangent]:
    solution = fit.solution
    return list(solution.tangents.values()) if isinstance(solution, MultiplicativeSolution) else []


def _terms(fit: Fit) -> Iterator[tuple[str, Tangent, np.ndarray]]:
    """Each term's name, its predictor's tangent, and where its scores and strengths are in that."""
    terms = [
        (tangent, span.start + term.reported)
        for tangent in _tangents(fit)
        for term, span in zip(tangent.predictor.terms, tangent.predictor.spans, strict=True)
    ]
    for association, term in zip(associations_of(fit.statement), terms, strict=True):
        yield association.name, *term


def running_off(fit: Fit) -> str:
    names = ", ".join(name for name, tangent, _ in _terms(fit) if tangent.runs_off)
    return (
        f"The fit did not converge: it runs off to infinity. The likelihood keeps rising as the "
        f"parameters of {names} grow without end, so they have no estimate and are NaN. G² is near "
        "its limit, but its df and p-value are not to be trusted. The usual cause is empty cells "
        "that extreme scores can fit exactly. Merge sparse categories, use fewer dimensions or "
        "terms, or give the scores, as in LoglinearModel with linear(a):linear(b)."
    )


def unidentified(fit: Fit) -> Iterator[str]:
    """What cells fitted at zero leave open has been said with the boundary."""
    for name, tangent, places in _terms(fit):
        if not tangent.is_regular:
            yield (
                "A log-multiplicative term, or a dimension of one, is estimated at exactly zero. "
                "Its scores or strengths are NaN, and so are the standard errors. Leave it out."
            )
            return
        if tangent.unknown[places].any() and not fit.has_zeros:
            yield (
                f"Some scores or strengths of {name} are not identified, and are NaN: other terms "
                "or structural zeros leave too few cells to tell them apart."
            )


def weak(fit: Fit, effects: pd.Series) -> Iterator[str]:
    """For each term that is too near to vanishing for its estimates to be normal.

    `effects` holds the design effect of each parameter that has one.
    """
    found = distances(fit.statement.hypothesis, fit.fitted)
    for association, (statistic, df) in zip(associations_of(fit.statement), found, strict=True):
        own = effects.filter([*association.strengths.values(), *association.scores.values()])
        effect = own.mean() if len(own) else 1.0
        if statistic / effect < max(_CLEAR_RATIO * df, _CLEAR_STATISTIC):
            yield (
                f"{association.last_part} is weak beside chance, so its strength is overstated, "
                "its intervals are too short and tests of fit are too lenient. To test it, fit the "
                "model without it, and pass these results to that one's bootstrap(against=…)."
            )


def tied(fit: Fit, params: pd.Series, covariance: pd.DataFrame) -> Iterator[str]:
    """For each term with two dimensions of about the same strength."""
    for association in associations_of(fit.statement):
        for pair in pairwise(association.strengths.values() if association.layer is None else ()):
            names, contrast = list(pair), np.array([1.0, -1.0])
            variance = contrast @ covariance.loc[names, names] @ contrast
            if (contrast @ params[names]) ** 2 < _CLEAR_GAP**2 * variance:
                yield (
                    f"Two dimensions of {association.name} are about equally strong, so chance "
                    "decides how the scores are shared between them, and their intervals are too "
                    "short. Read the dimensions together, as a plane."
                )
                break
