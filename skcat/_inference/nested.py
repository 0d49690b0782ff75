"""Comparisons between two fits to the same data."""

import math

import numpy as np

from skcat._hypothesis.ranks import effective_df
from skcat._inference.fit import Fit
from skcat._inference.goodness import log_likelihood
from skcat._table import decode, encode, list_cells
from skcat._typing import Array


def check_nested(wider: Fit, restricted: Fit) -> None:
    """Refuse a comparison of fits that cannot be nested models of the same data."""
    first, second = wider.data, restricted.data
    same = set(first.names) == set(second.names) and len(first.counts) == len(second.counts)
    if same:
        codes = recode(wider, restricted, first.codes)
        order = np.lexsort(codes.T[::-1]), np.lexsort(second.codes.T[::-1])
        same = np.array_equal(codes[order[0]], second.codes[order[1]]) and np.allclose(
            first.counts[order[0]], second.counts[order[1]]
        )
    if not same:
        raise ValueError(
            "The two models were fitted to different data, so they cannot be compared."
        )
    schemes = [
        (fit.hypothesis.poisson, {fit.data.names[axis] for axis in fit.hypothesis.strata.axes})
        for fit in (wider, restricted)
    ]
    if schemes[0] != schemes[1]:
        raise ValueError(
            "The two models have different strata or sampling, so they are not nested."
        )
    by_likelihood = wider.settings.method == restricted.settings.method == "ml"
    gain = log_likelihood(restricted) - log_likelihood(wider) if by_likelihood else 0.0
    if wider.df_model < restricted.df_model or gain > 1e-5 + 1e-11 * first.total:
        raise ValueError(
            "The restricted model is not nested in the wider one: it has more parameters or fits "
            "better. Check their order; if they are nested, raise the wider one's n_init."
        )


def df_between(wider: Fit, restricted: Fit) -> int:
    """The degrees of freedom of a conditional test.

    Both models are counted at the restricted fit, since that is where the test's null
    distribution is taken. Zeros that only the wider fit has then void nothing.
    """
    check_nested(wider, restricted)
    df = wider.df_resid
    alike = (wider.data.names, wider.data.labels) == (restricted.data.names, restricted.data.labels)
    if alike and restricted.has_complete_cases and (wider.has_zeros or restricted.has_zeros):
        df = effective_df(wider.hypothesis, restricted.point)
    return max(restricted.df_resid - df, 0)


def recode(source: Fit, target: Fit, codes: Array) -> Array:
    """Cells of one fit's table in another's codes, which alignment may have changed."""
    if (source.data.names, source.data.labels) == (target.data.names, target.data.labels):
        return codes
    return encode(target.data, decode(source.data, codes))[0]


def conditional_pearson(wider: Fit, restricted: Fit) -> float:
    """Σ (m₁ − m₂)²/m₂, over the cells or, with gaps, over the observed rows."""
    if wider.fitted.is_negative or restricted.fitted.is_negative:
        return math.nan
    cells = restricted.counts.codes if restricted.data.has_gaps else list_cells(restricted.data)
    in_wider = recode(restricted, wider, cells)
    narrow = restricted.fitted.at(cells)
    wide = wider.fitted.at(in_wider.clip(min=-1)) * (in_wider >= -1).all(axis=1)
    if restricted.data.has_gaps:
        scale = restricted.expectation.values / narrow
        wide = np.append(wide * scale, wider.expectation.elsewhere)
        narrow = np.append(narrow * scale, restricted.expectation.elsewhere)
    if (wide[narrow == 0] > 0).any():
        return math.nan
    return float(((wide - narrow)[narrow > 0] ** 2 / narrow[narrow > 0]).sum())
