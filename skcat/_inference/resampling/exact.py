"""Exact conditional tests of loglinear models (Bergsma 1997, section 2.5)."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skcat._checks import check_choice, check_count
from skcat._fitting.methods import solve
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._inference.resampling.bootstrap import require_converged
from skcat._inference.resampling.orderings import (
    Distance,
    ExactTestResult,
    OneSided,
    Ordering,
    Within,
)
from skcat._inference.resampling.reference_set import NOT_NESTED, ReferenceSet
from skcat._inference.resampling.samplers import find_sampler
from skcat._inference.resampling.terms import TERMS
from skcat._limits import LimitError
from skcat._numerics.settings import Settings
from skcat._random import as_generator
from skcat._table import require_complete
from skcat._typing import Array

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}
_BOOTSTRAP = "Use results.bootstrap(), which works for every model."


def run_exact_test(
    fit: Fit,
    wider: Fit | None,
    statistic: str,
    alternative: str,
    n_resamples: int,
    random_state: Any,
) -> ExactTestResult:
    check_choice("statistic", statistic, list(TERMS))
    check_choice("alternative", alternative, list(_SIGNS))
    check_count("n_resamples", n_resamples)
    _check_testable(fit)
    fit = _by_likelihood(fit)
    if wider is not None:
        is_saturated = wider.hypothesis.is_saturated
        wider = None if is_saturated else _by_likelihood(wider)
    tables, ordering = _choose_ordering(fit, wider, statistic, _SIGNS[alternative])
    rng = as_generator(random_state)
    if tables is not None:
        with suppress(LimitError):
            return ordering.enumerate(tables, n_resamples, rng)
    if (sampler := find_sampler(fit.hypothesis)) is None:
        raise ValueError(
            "Too many tables share this model's sufficient statistics to enumerate them, and only "
            f"decomposable and symmetry models can be sampled exactly. {_BOOTSTRAP}"
        )
    return ordering.sample(sampler, n_resamples, rng)


def is_testable(fit: Fit) -> bool:
    """Whether the data and the hypothesis are of a kind that has an exact test."""
    try:
        _check_testable(fit)
    except ValueError:
        return False
    return True


def _check_testable(fit: Fit) -> None:
    data = fit.data
    hypothesis = fit.statement.hypothesis.logit_as_joint
    data.design.check("exact_test")
    require_complete(data, "An exact test", _BOOTSTRAP)
    if len(fractional := np.flatnonzero(data.counts % 1)):
        raise ValueError(
            f"An exact test needs whole counts, but cell "
            f"({data.describe_cell(data.codes[fractional[0]])}) has {data.counts[fractional[0]]}. "
            f"{_BOOTSTRAP}"
        )
    if hypothesis.is_saturated:
        raise ValueError("The saturated model has no constraint to test.")
    if not hypothesis.is_loglinear:
        raise ValueError(
            "An exact test conditions on sufficient statistics, so it needs a model that is "
            f"loglinear in the cells and reproduces the fixed totals. {_BOOTSTRAP}"
        )


def _by_likelihood(fit: Fit) -> Fit:
    """The ML fit at full precision and with no warnings, whose zeros and ties can be relied on."""
    own = fit.settings
    max_iter = max(own.max_iter, Settings.max_iter)
    settings = Settings(max_iter=max_iter, n_init=own.n_init, seed=own.seed)
    solution = solve(fit.statement.hypothesis, fit.counts, settings)
    return require_converged(replace(fit, settings=settings, solution=solution))


def _choose_ordering(
    fit: Fit, wider: Fit | None, statistic: str, sign: int
) -> tuple[ReferenceSet | None, Ordering]:
    """The reference set, unless it has too many cells, and what makes a table extreme."""
    is_loglinear = wider is None or wider.statement.hypothesis.logit_as_joint.is_loglinear
    if not is_loglinear and (sign or statistic == "probability"):
        raise ValueError(
            "The wider model is not loglinear, so it has no sufficient statistics to test. Use a "
            'two-sided test with statistic="likelihood_ratio" or "pearson".'
        )
    try:
        tables = ReferenceSet(fit)
        added = np.eye(len(tables.free))[tables.free]
        if wider is not None and is_loglinear:
            added = tables.added_by(wider)
    except LimitError as error:
        if sign:
            raise ValueError(f"The table is too large for a one-sided test. {error}") from None
        if wider is None:
            return None, Distance(fit, statistic)
        _check_terms(fit, wider)
        return None, Within(fit, statistic, wider, None, np.zeros((0, 0)))
    if sign:
        return tables, OneSided(fit, tables, _direction(fit, wider, tables, added), sign)
    if wider is not None and is_loglinear:
        added = tables.independent(added)
    if wider is None or (is_loglinear and len(added) == tables.free.sum()):
        return tables, Distance(fit, statistic)
    return tables, Within(fit, statistic, wider, tables, added)


def _check_terms(fit: Fit, wider: Fit) -> None:
    terms = [
        {frozenset(each.data.names[axis] for axis in term) for term in each.hypothesis.joint.terms}
        for each in (fit, wider)
        if isinstance(each.hypothesis.joint, Hierarchy)
    ]
    if len(terms) == 2 and not terms[0] <= terms[1]:
        raise ValueError(NOT_NESTED)


def _direction(fit: Fit, wider: Fit | None, tables: ReferenceSet, added: Array) -> Array:
    """The coefficients of the one statistic that a one-sided test is about."""
    df = fit.df_nominal - (wider.df_nominal if wider else 0)
    if df != 1:
        raise ValueError(
            f"A one-sided test needs a single direction, but this test has {df} degrees of "
            "freedom. Give against= a model with one more parameter, such as a linear-by-linear "
            'term, or use alternative="two-sided".'
        )
    if wider is None:
        return tables.first_count[0]
    changes = added @ tables.moves
    if (changes @ changes.T < 0).any():
        raise ValueError(
            "The wider model's parameters move in opposite directions, so neither side is "
            '"greater". State it as this model plus one term.'
        )
    return added[0] if len(added) else np.zeros(len(tables.free))
