"""The summary's notes on why a figure is NaN, or why a test may not hold its level."""

import math

import numpy as np
import pandas as pd

from skcat._cells.counts import count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block
from skcat._inference.diagnostics import has_few_individuals
from skcat._inference.fit import Fit
from skcat._inference.reference import PERFECT_FIT
from skcat._inference.resampling.exact import is_testable
from skcat._results.diagnostics import listing
from skcat._results.fit_statistics import FitStatistics
from skcat._results.reported import ReportedParameters
from skcat._results.summary.draft import Draft, Priority
from skcat._results.summary.formatting import counted, rounded
from skcat._typing import Array

_CHEAP_TO_LIST = 1_000_000
# An expected count of exactly 5 may be computed as a little less.
_ROUNDING = 1e-6
# Cochran's rule is too lenient for a statistic that divides by the observed counts.
_LEAST_DIVISOR = 10


def on_saturated_fit(fit: Fit, draft: Draft) -> None:
    if not fit.saturated.converged:
        draft.note(
            "The saturated fit did not converge. The tests of fit, the MCAR test and the "
            "residuals are measured from it, so they are not to be trusted.",
            Priority.CRITICAL,
        )


def on_convergence(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    if len(fit.solution.losses) > 1 and len(optima := results.local_optima) > 1:
        draft.note(
            f"The starts reached {len(optima)} different optima, with the statistics "
            f"{listing([rounded(value, 4) for value in optima])}. The best is reported, and "
            "there may be a better one: raise n_init."
        )


def on_degrees_of_freedom(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    if results.df_nominal != results.df_resid:
        # The note on the boundary has said so already.
        is_repeated = fit.has_zeros and fit.statement.labels is not None
        draft.note(
            "The nominal df counts the model's constraints. Tests use df, which leaves out "
            "those that empty cells or the patterns of missing values make untestable.",
            Priority.DETAIL if is_repeated else Priority.EXPLANATION,
        )
    if results.df_resid:
        return
    untestable = "With no degrees of freedom left, the fit cannot be tested."
    if fit.method.maximises_likelihood and results.deviance > PERFECT_FIT:
        draft.note(
            f"{untestable} G² is still positive, since the estimate is on the boundary and "
            "does not reproduce the data. The p-values are NaN; results.bootstrap() gives one."
        )
    else:
        draft.explain(untestable)


def on_statistics(results: FitStatistics, shown: list[str], draft: Draft) -> None:
    """Why a test among those `shown` is NaN or infinite."""
    fit = results._fit
    gof = results.gof.loc[shown]
    statistics = gof["statistic"]
    if fit.fitted.is_negative:
        draft.note(
            "Some fitted cells are negative, since this method takes one linear step. They are "
            "not a distribution, so the log-likelihood, AIC, BIC and the statistics that need one "
            'are NaN. method="ml" gives no negative cell.'
        )
    if math.isnan(statistics.get("neyman", 0.0)) and fit.expectation.elsewhere:
        draft.explain(
            "The Neyman, discrimination and symmetric statistics are NaN: they divide by each "
            "count or take its logarithm, and some empty cells have a positive fitted value."
        )
    if math.isnan(statistics.get("wald", 0.0)):
        draft.explain(f"The Wald statistic is NaN. {results._wald[1]}")
    if math.isinf(statistics.get("pearson", 0.0)):
        draft.explain(
            "X² is infinite: an occupied cell has a fitted value too near zero to divide by."
        )
    by_counts = statistics.filter(["neyman", "discrimination", "symmetric"]).notna().any()
    if by_counts and fit.df_resid > 0 and fit.counts.values.min() < _LEAST_DIVISOR:
        draft.note(
            "The Neyman, discrimination and symmetric statistics divide by the counts, and reject "
            f"too often if some are below {_LEAST_DIVISOR}, as here. Prefer G²."
        )
    if not all(map(fit.asymptotics.is_chi_square, shown)):
        draft.explain(
            "Only this method's own test has a p-value. At its estimate the other statistics "
            "do not follow the chi-square distribution."
        )


def on_parameters(
    fit: Fit, reported: ReportedParameters, frame: pd.DataFrame, letter: str, draft: Draft
) -> None:
    """Why a parameter, its standard error or its test is NaN, unless `diagnose` has said so."""
    converged = fit.solution.converged
    unknown = reported.names_where("on_boundary")
    if unknown and fit.statement.labels is None:
        draft.explain(
            f"These probabilities are NaN, since their stratum is empty: {listing(unknown)}."
        )
    elif unknown and (len(fit.data.zeros) or not (fit.has_zeros and converged)):
        strata = fit.hypothesis.strata
        causes = {
            "empty strata": len(strata) < count_cells(strata.shape, strata.axes),
            "structural zeros": len(fit.data.zeros),
            "cells fitted at zero": fit.has_zeros,
            "columns of the design that depend on each other": True,
        }
        cause = ", or ".join(name for name, applies in causes.items() if applies)
        draft.explain(
            f"Because of {cause}, these have no unique value and are NaN: {listing(unknown)}."
        )
    if not converged and (names := reported.names_where("unidentified")):
        draft.explain(
            f"The patterns of missing values leave these parameters NaN: {listing(names)}."
        )
    if names := list(frame.index[frame["estimate"].notna() & frame["se"].isna()]):
        draft.note(
            f"The information is singular, so these have no standard error: {listing(names)}."
        )
    is_tested = ~frame.index.isin(reported.labels.probabilities)
    if names := list(frame.index[is_tested & frame["se"].notna() & frame["statistic"].isna()]):
        draft.explain(
            f"{letter} is NaN for parameters with no variance, which the model, the sampling "
            f"scheme or empty cells fix: {listing(names)}."
        )


def on_small_counts(fit: Fit, draft: Draft) -> None:
    """Cochran's (1954) rule: no expected count below 1, and at most a fifth below 5."""
    blocks = fit.statement.hypothesis.blocks
    if fit.df_resid <= 0 and not blocks and fit.statement.labels is not None:
        return
    margins = np.concatenate([np.zeros(0), *(fitted_margins(fit, block) for block in blocks)])
    in_cells = sparse_cells(fit)
    in_margins = too_small(margins, "marginal cells")
    messages = _notes_on_tests(fit, in_cells, in_margins) if fit.df_resid > 0 else []
    cause = _why_intervals_are_short(fit, in_cells, in_margins or _empty_margins(fit, margins))
    if cause and draft.interval == "wald":
        messages = messages or [f"Expected counts are small: {cause}."]
        messages[0] += " The Wald intervals can be too short."
        if fit.engine == fit.engine.linear and fit.method.maximises_likelihood:
            messages[0] += ' Use interval="score".'
    # Small margins imply a sparse table, so the second note adds only detail.
    for note, priority in zip(messages, (Priority.CAUTION, Priority.DETAIL), strict=False):
        draft.note(note, priority)


def _empty_margins(fit: Fit, margins: Array) -> str:
    """Marginal cells fitted at zero add nothing to a variance, as in an arm with no events."""
    n_empty = int((margins == 0).sum())
    n_small = int((margins < 5 - _ROUNDING).sum())
    if len(fit.data.zeros) or not n_empty or 5 * n_small <= len(margins):
        return ""
    return f"of the {len(margins):,} marginal cells, {n_empty:,} fitted at zero add no variance"


def _notes_on_tests(fit: Fit, in_cells: str, in_margins: str) -> list[str]:
    note = "Expected counts are too small for the chi-square approximation (Cochran's rule)"
    if fit.statement.hypothesis.joint is not None and in_cells:
        remedy = "results.bootstrap()" + " or results.exact_test()" * is_testable(fit)
        return [f"{note}: {in_cells}. For a p-value that does not rest on it, use {remedy}."]
    messages = []
    if in_margins:
        messages.append(f"{note}: {in_margins}. Use results.bootstrap() for the p-value.")
    if in_cells:
        messages.append(
            f"The full table is sparse: {in_cells}. X² sums over these cells and is "
            "unreliable. G² and the Wald statistic suffer less, but can be too large if "
            "there are many constraints or many small strata. results.bootstrap() checks this."
        )
    return messages


def _why_intervals_are_short(fit: Fit, in_cells: str, in_margins: str) -> str:
    """The small counts that shorten intervals, if any. Loglinear parameters keep their coverage."""
    if fit.statement.labels is None:
        return in_cells or "cells fitted at zero add no variance" * fit.has_zeros
    if not fit.hypothesis.blocks:
        return ""
    return in_margins or (in_cells if has_few_individuals(fit) else "")


def fitted_margins(fit: Fit, block: Block) -> Array:
    strata = Strata.none(fit.data.shape) if block.pooled else fit.hypothesis.strata
    values = fit.fitted.margins(Margins(strata, block.listed_margins))
    if block.matrix is None:
        return values
    return (abs(block.matrix.sign()) @ values.reshape(-1, block.matrix.shape[1]).T).ravel()


def sparse_cells(fit: Fit) -> str:
    """How the whole table breaks Cochran's rule, or empty text."""
    n_cells = fit.hypothesis.n_cells
    if n_cells <= _CHEAP_TO_LIST:
        expected = fit.fitted.margins(Margins.whole(fit.hypothesis.strata))
        # With gaps, only the most complete rows distinguish the cells.
        n_gaps = (fit.data.codes < 0).sum(axis=1)
        share = np.average(n_gaps == n_gaps.min(), weights=fit.data.counts)
        found = too_small(share * expected, "cells")
        return f"{found} among the most complete rows" if found and share < 1 else found
    # A cell that expects 5 is hardly ever empty, so the occupied ones are enough to look at.
    n_large = int((fit.fitted.at(fit.counts.complete.codes) >= 5).sum())
    if 5 * n_large >= 4 * fit.n_positive:
        return ""
    return f"of {counted(n_cells, 'cell')}, {n_large:,} are occupied and expect 5 or more"


def too_small(expected: Array, what: str) -> str:
    """How the counts break Cochran's rule, or empty text. Cells fitted at zero enter no test."""
    what += " not fitted at zero" * (not expected.all())
    expected = expected[expected != 0]
    below_five = int((expected < 5 - _ROUNDING).sum())
    below_one = int((expected < 1 - _ROUNDING).sum())
    if not below_one and 5 * below_five <= len(expected):
        return ""
    return f"of the {len(expected):,} {what}, {below_five:,} expect less than 5" + (
        f" and {below_one:,} less than 1" if below_one else ""
    )
