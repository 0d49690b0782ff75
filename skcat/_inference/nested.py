"""Comparisons between two fits to the same data."""

import math
from dataclasses import replace

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution, recoded
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.summed_out import SummedOut
from skcat._inference.asymptotics import Asymptotics
from skcat._inference.fit import Fit
from skcat._inference.goodness import likelihood_ratio, log_likelihood, rounding_of_likelihood
from skcat._inference.reference import ChiSquareTest
from skcat._table import decode, encode, list_cells
from skcat._table.labels import positions
from skcat._table.rows import MISSING, UNKNOWN
from skcat._typing import Array

GAPS_IN_ONE_ONLY = (
    "With missingness= the likelihood covers the gaps too, so it cannot be compared with one that "
    "does not. Give every model missingness=; missingness={} says that the gaps depend on nothing."
)


def check_nested(wider: Fit, restricted: Fit) -> None:
    """Refuse a comparison of fits that cannot be nested models of the same data."""
    if wider.hypothesis.explains_gaps != restricted.hypothesis.explains_gaps:
        raise ValueError(GAPS_IN_ONE_ONLY)
    if not _have_same_data(wider, restricted):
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
    by_likelihood = wider.method.maximises_likelihood and restricted.method.maximises_likelihood
    gain = log_likelihood(restricted) - log_likelihood(wider) if by_likelihood else 0.0
    if wider.df_model < restricted.df_model or gain > rounding_of_likelihood(wider.data.total):
        raise ValueError(
            "The restricted model is not nested in the wider one: it has more parameters or fits "
            "better. Check their order; if they are nested, raise the wider one's n_init."
        )


def nested_test(wider: Fit, restricted: Fit, name: str = "likelihood_ratio") -> ChiSquareTest:
    """Test one model within another, by "likelihood_ratio" or by "pearson"."""
    df = df_between(wider, restricted)
    statistic = CONDITIONAL_STATISTICS[name](wider, restricted)
    pvalue = restricted.asymptotics.pvalue_within(
        name, statistic, df, wider.asymptotics, lambda: at_restricted_fit(wider, restricted)
    )
    return ChiSquareTest(statistic, pvalue, df)


def at_restricted_fit(wider: Fit, restricted: Fit) -> tuple[Asymptotics, Array]:
    """The wider model's asymptotics at the restricted fit, and that fit's rows in its codes."""
    table = fitted_as_in(restricted, wider) or wider.fitted
    asymptotics = wider.asymptotics.at(replace(wider.solution, fitted=table))
    return asymptotics, recode(restricted, wider, restricted.counts.codes)


def df_between(wider: Fit, restricted: Fit) -> int:
    """The degrees of freedom of a conditional test.

    Both models are counted at the restricted fit, since that is where the test's null
    distribution is taken. Zeros that only the wider fit has then cost no df.
    """
    wider.engine.check_nested(wider, restricted)
    # The other methods fit every model on the same cells, which are the occupied ones.
    by_likelihood = wider.method.maximises_likelihood and restricted.method.maximises_likelihood
    may_differ = wider.has_zeros or restricted.has_zeros or wider.asymptotics.may_be_unidentified
    table = fitted_as_in(restricted, wider) if by_likelihood and may_differ else None
    return max(restricted.asymptotics.df_within(wider.asymptotics, table), 0)


def fitted_as_in(source: Fit, target: Fit) -> Distribution | None:
    """One fit's table in another's order of variables and labels; None if it has no place there."""
    first = source.data
    second = target.data
    if len(source.hypothesis.strata) != len(target.hypothesis.strata):
        return None
    if (first.names, first.labels) == (second.names, second.labels):
        return source.fitted
    axes = [second.names.index(name) for name in first.names]
    places = [np.array(positions(first.labels[a], second.labels[b])) for a, b in enumerate(axes)]
    for axis, own in enumerate(places):
        if source.fitted.margins(Margins(Strata.none(first.shape), ((axis,),)))[own < 0].any():
            return None
    places = [own.clip(min=0) for own in places]
    if isinstance(source.fitted, SummedOut):
        return source.fitted.recoded(second.shape, axes, places)
    return recoded(source.fitted, second.shape, axes, places)


def _have_same_data(first: Fit, second: Fit) -> bool:
    one = _responses(first)
    other = _responses(second)
    if set(first.data.names) != set(second.data.names) or len(one.values) != len(other.values):
        return False
    one = one._replace(codes=recode(first, second, one.codes))
    one, other = (rows.select(np.lexsort(rows.codes.T)) for rows in (one, other))
    is_same = np.array_equal(one.codes, other.codes) and np.allclose(one.values, other.values)
    return is_same and first.data.variance.df == second.data.variance.df


def _responses(fit: Fit) -> Counts:
    """The rows that observe something outside the strata, which every model keeps."""
    others = list(fit.hypothesis.strata.other_axes)
    return fit.counts.select((fit.counts.codes[:, others] >= 0).any(axis=1))


def recode(source: Fit, target: Fit, codes: Array) -> Array:
    """Cells of one fit's table in another's codes, which alignment may have changed."""
    if (source.data.names, source.data.labels) == (target.data.names, target.data.labels):
        return codes
    return encode(target.data, decode(source.data, codes))[0]


def conditional_likelihood_ratio(wider: Fit, restricted: Fit) -> float:
    """The difference in G². With gaps the saturated fit cancels from it, and is not made."""
    if restricted.likelihood.is_complete:
        difference = likelihood_ratio(restricted) - likelihood_ratio(wider)
    else:
        difference = 2 * (log_likelihood(wider) - log_likelihood(restricted))
    return float(np.maximum(difference, 0.0))


def conditional_pearson(wider: Fit, restricted: Fit) -> float:
    """Σ (m₁ − m₂)²/m₂, over the cells or, with gaps, over the observed rows."""
    if wider.fitted.is_negative or restricted.fitted.is_negative:
        return math.nan
    if wider.n_blank != restricted.n_blank:
        wider = wider.for_whole_strata()
        restricted = restricted.for_whole_strata()
    is_complete = restricted.likelihood.is_complete
    cells = list_cells(restricted.data) if is_complete else restricted.counts.codes
    in_wider = recode(restricted, wider, cells)
    narrow = restricted.fitted.at(cells)
    wide = wider.fitted.at(in_wider.clip(min=MISSING)) * (in_wider != UNKNOWN).all(axis=1)
    if not is_complete:
        scale = restricted.expectation.values / narrow
        wide = np.append(wide * scale, wider.expectation.elsewhere)
        narrow = np.append(narrow * scale, restricted.expectation.elsewhere)
    if (wide[narrow == 0] > 0).any():
        return math.nan
    return float(((wide - narrow)[narrow > 0] ** 2 / narrow[narrow > 0]).sum())


CONDITIONAL_STATISTICS = {
    "likelihood_ratio": conditional_likelihood_ratio,
    "pearson": conditional_pearson,
}
