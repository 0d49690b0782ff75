"""Approximations to the G² that each step would gain or lose, which need no refit.

They are score statistics for additions and Wald statistics for removals, as in the fast stepwise
selection of Lawless and Singhal (1978). They only decide which steps are worth a refit: no figure
that a search reports comes from one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._cells.counts import count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._limits import LimitError
from skcat._numerics.ipf import TargetMargin, rake
from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import Settings
from skcat._typing import Array, Axes
from skcat.model_selection._stepwise.hierarchies import Step, Terms
from skcat.model_selection._stepwise.marginal_counts import MarginalCounts
from skcat.model_selection._stepwise.score_tests import ListedModel

# Past these sizes a list of the cells, or the information matrix, costs more than it saves.
_MOST_CELLS = 2_000_000
_MOST_PARAMS = 3_000
# A step with a larger margin than this is left to its refit, which may refuse it at once.
_MOST_MARGIN_CELLS = 100_000
# G² is within this share of what the score statistic adds to the deviance of the term's margin.
_SCORE_ERROR = 0.1
# G² is within this share of the Wald statistic.
_WALD_ERROR = 0.25
# A term's own margin gives a lower bound, and G² seldom exceeds it by more than this multiple.
_MARGIN_ERROR = 1.5
# Cycles of proportional fitting that bring a margin to the lower margins of the available cases.
_RAKINGS = 5


class Approximation(NamedTuple):
    """For each step: its G², how far off that may be, and the df of its test."""

    statistics: Array
    errors: Array
    df: Array


def screen_edges(steps: Sequence[Step], margins: MarginalCounts) -> Approximation:
    """In a decomposable model a step is a test of conditional independence in one margin.

    That is exact for complete data, and with gaps it is taken from the available cases.
    """
    tests = [margins.independence(step.term, step.given) for step in steps]
    statistics, df, shares = (np.array(column, dtype=float) for column in zip(*tests, strict=True))
    return Approximation(statistics, _error_from_gaps(statistics, shares), df)


def _error_from_gaps(statistics: Array, shares: Array) -> Array:
    """The rows that were left out add some evidence, and about two standard deviations of noise."""
    lacking = np.where(np.isclose(shares, 1.0), 0.0, 1 - shares)
    return statistics * lacking + 2 * np.sqrt(statistics * lacking)


def screen_terms(
    steps: Sequence[Step],
    margins: MarginalCounts,
    terms: Terms,
    fitted: Distribution,
    is_hierarchical_ml: bool,
) -> Approximation:
    """Score statistics for additions and Wald statistics for removals, at the present fit.

    `is_hierarchical_ml` says that `fitted` maximises the likelihood under `terms` and nothing
    else. Where the cells are too many to list, a term is judged by its own margin alone.
    """
    shape = margins.shape
    model = _listed(terms, fitted)
    df = np.array([step.n_params(shape) for step in steps], dtype=float)
    statistics = np.zeros(len(steps))
    errors = np.where(df > 0, math.inf, 0.0)
    alike = defaultdict(list)
    for place, step in enumerate(steps):
        if df[place] and count_cells(shape, step.term) <= _MOST_MARGIN_CELLS:
            alike[step.action, tuple(shape[axis] for axis in step.term)].append(place)
    for (action, _), places in alike.items():
        own = [steps[place].term for place in places]
        observed = np.array([margins.table(term) for term in own])
        shares = _sums(observed) / margins.data.total
        if action == "add":
            values, error = _additions(own, observed, shares, fitted, model, is_hierarchical_ml)
        elif model is not None:
            values = model.wald_statistics(own) * shares
            error = _WALD_ERROR * values if is_hierarchical_ml else np.full(len(own), math.inf)
        else:
            values = _deviances(observed, _raked(np.ones_like(observed), observed))
            error = np.full(len(own), math.inf)
        statistics[places] = values
        errors[places] = error + _error_from_gaps(values, shares)
    return Approximation(statistics, errors, df)


def _listed(terms: Terms, fitted: Distribution) -> ListedModel | None:
    axes = tuple(sorted(term[0] for term in terms if len(term) == 1))
    n_params = sum(Step("add", term).n_params(fitted.shape) for term in terms)
    if count_cells(fitted.shape, axes) > _MOST_CELLS or n_params > _MOST_PARAMS:
        return None
    return ListedModel(terms, axes, _margin(fitted, axes))


def _additions(
    terms: list[Axes],
    observed: Array,
    shares: Array,
    fitted: Distribution,
    model: ListedModel | None,
    is_hierarchical_ml: bool,
) -> tuple[Array, Array]:
    """G² for each of some terms of one shape, and its error.

    The deviance of the term's margin is exact if the term closes no cycle. It is scaled up by the
    ratio of the score statistic to that margin's X², which is more accurate than the score alone.
    """
    whole = model.margins(terms) if model else _fitted_margins(fitted, terms, observed)
    is_matched = is_hierarchical_ml and np.allclose(shares, 1.0)
    expected = whole if is_matched else _raked(whole, observed)
    deviance = _deviances(observed, expected)
    if model is None:
        return deviance, _MARGIN_ERROR * deviance
    residuals = divide(observed - expected, expected) * whole
    ratios = divide(model.score_statistics(terms, residuals), _sums(divide(residuals**2, whole)))
    statistics = deviance * np.maximum(ratios, 1.0)
    error = _SCORE_ERROR * (statistics - deviance)
    return statistics, error if is_hierarchical_ml else _MARGIN_ERROR * statistics


def _margin(fitted: Distribution, axes: Axes) -> Array:
    table = fitted.margins(Margins(Strata.none(fitted.shape), (axes,)))
    return table.reshape([fitted.shape[axis] for axis in axes])


def _fitted_margins(fitted: Distribution, terms: list[Axes], observed: Array) -> Array:
    """The fitted margins. For one past a size limit the observed stands in, and shows no gain."""
    tables = observed.copy()
    for place, term in enumerate(terms):
        with suppress(LimitError):
            tables[place] = _margin(fitted, term)
    return tables


def _sums(tables: Array) -> Array:
    return tables.reshape(len(tables), -1).sum(axis=1)


def _deviances(observed: Array, expected: Array) -> Array:
    """G² for each table of a batch."""
    terms = special.xlogy(observed, np.where(expected > 0, divide(observed, expected), 1.0))
    return np.maximum(2 * _sums(terms - observed + expected), 0.0)


def _raked(tables: Array, observed: Array) -> Array:
    """A batch of tables, scaled to all the lower-order margins of the `observed` ones."""
    margins = [TargetMargin.of_table(observed, (axis,)) for axis in range(1, tables.ndim)]
    return rake(tables, margins, Settings(max_iter=_RAKINGS)).values
