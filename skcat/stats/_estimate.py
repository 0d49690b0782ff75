"""A measure of the table as it was observed."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from skcat._cells.strata import Strata
from skcat._checks import check_alpha, check_choice, is_collection
from skcat._estimators.study import find_strata
from skcat._progress import with_progress
from skcat._results.intervals import (
    Interval,
    check_interval,
    estimate_frame,
    marked_with_df,
    stacked_ranges,
    stratum_quantiles,
    warn_of_wald_intervals,
)
from skcat._results.measuring import measure_index
from skcat._table import TableData, align, as_table, check_crossings, check_scores
from skcat._table.labels import show
from skcat._typing import Axes, Variables
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._binding import MeasureLike, as_measure
from skcat.measures._input_checks import warn_of_clashing_orders, warn_of_miscoded_ratings
from skcat.measures._margins import MeasureSpec, bind_margins, find_margins, margin_name
from skcat.stats._delta_method import DeltaMethod
from skcat.stats._inverted import observed_tests
from skcat.stats._totals import Totals, effects_against_simple_sample, warn_of_totals_left_out


@with_progress("estimating")
def estimate(
    X: Any,
    measure: MeasureLike | Literal["totals"],
    margins: Any = None,
    *,
    strata: Variables = None,
    missing: Literal["error", "available"] = "error",
    alpha: float = 0.05,
    scores: Any = None,
    sample_weight: Any = None,
    categories: Any = None,
    interval: Interval = "wald",
    deff: bool = False,
) -> pd.DataFrame:
    """Any measure of any margins, with its standard error and confidence interval.

    Standard errors are by the delta method under multinomial sampling. No cells are listed, so
    the table can be of any size.

    Parameters
    ----------
    X : data frame, array or Table
        Records, one row an individual, or a table of counts.
    measure : str, measure or callable
        A name, an object from `skcat.measures`, or a function of a margin's probability array.
        For a survey, ``"totals"`` gives the population's total in each cell.
    margins : list or "pairs", optional
        Variables, tuples of them, or every pair. By default each variable in turn for a measure
        of one, and the table's pair for a measure of two. Other columns may hold anything.
    strata : variable or list of variables, optional
        Estimate within each combination of these that occurs.
    missing : {"error", "available"}, default="error"
        What to do about gaps in the margins or strata: refuse them, or estimate each margin from
        the rows that have it. That assumes that values are missing completely at random. Gaps in
        other columns never matter.
    alpha : float, default=0.05
        One minus the confidence level.
    scores : dict, optional
        Maps a variable to numbers or ``"ridit"``. By default numeric labels are their own
        scores, and others score 1, 2, … in order.
    sample_weight : array or column name, optional
        The frequency of each row.
    categories : dict, optional
        Maps a variable to its labels in order.
    interval : {"wald", "score", "profile"}, default="wald"
        Wald's interval is the estimate plus or minus a multiple of its standard error, on the log
        scale for ``ratio_of_proportions`` and ``odds_ratios``. The others hold the values that
        Pearson's test or the likelihood-ratio test accepts (Lang 2008), with no continuity
        correction. ``"score"`` keeps its level best at small counts. It is Wilson's interval for a
        share, Mee's for a difference, Koopman's for a ratio and Tango's for a paired difference.
    deff : bool, default=False
        Add the column ``deff``: each variance over that in a simple random sample, with
        replacement, of as many individuals as the estimate uses.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the strata, ``margin`` and
        ``level``. What the data leave undefined is NaN. Wald limits are not cut to the measure's
        range. A score or profile limit may be infinite, and is NaN, with a warning, if not found.

    Warns
    -----
    DataWarning
        If a Wald interval has no width, leaves the measure's range, or rests on small counts.

    Examples
    --------
    >>> from skcat.datasets import load_vision
    >>> from skcat.stats import estimate
    >>> estimate(load_vision(), "kappa").round(4)
                      estimate      se   lower   upper
    margin     level
    right:left kappa    0.5954  0.0073  0.5811  0.6097
    >>> from skcat import Table
    >>> events = Table([[5, 97], [0, 98]])
    >>> estimate(events, "ratio_of_proportions", interval="score").iloc[0].round(3).tolist()
    [inf, nan, 1.279, inf]
    """
    check_choice("missing", missing, ("error", "available"))
    asked = None if margins is None else _listed([margins, strata])
    data = as_table(X, sample_weight, categories=categories, strata=strata, asked=asked)
    check_alpha(alpha)
    check_interval(interval)
    check_scores(data, scores)
    # Totals have the margins and the labels of probabilities.
    is_totals = isinstance(measure, str) and measure == "totals"
    measure = as_measure("probabilities" if measure is None or is_totals else measure)
    groups = find_strata(data, strata)
    spec = MeasureSpec(measure, find_margins(data, margins, measure, groups))
    used = {axis for axes in spec.margins for axis in axes}
    if both := [data.names[axis] for axis in groups if axis in used]:
        raise ValueError(
            f"{both[0]!r} is a stratum variable, so it cannot be in a margin: margins are taken "
            "within each stratum."
        )
    if missing == "error":
        _refuse_gaps(data, spec, sorted({*used, *groups}))
    elif loss := _describe_loss(data, spec):
        warn(loss, DataWarning)
    if is_totals:
        warn_of_totals_left_out(data, sorted({*used, *groups}))
    check_crossings(data, spec.margins)
    data = align(_with_known_strata(data, groups), spec.margins if measure.compares else ())
    bounds = bind_margins(data, spec.margins, measure, "identity", False, scores)
    warn_of_clashing_orders(data, spec, scores)
    warn_of_miscoded_ratings(data, spec, bounds)

    data = data.design.reduced_to(data, [*used, *groups])
    found = Strata.of(data.shape, groups, data.codes)
    widths = [bound.function.size for bound in bounds]
    quantiles = np.repeat(stratum_quantiles(data, found, alpha), sum(widths))
    index = measure_index(data, found, spec.margins, bounds)
    if is_totals:
        totals = Totals(data, found, spec.margins, interval)
        frame = marked_with_df(totals.frame(quantiles, index), data.design.df)
        if interval == "wald":
            warn_of_wald_intervals(frame, totals.ranges, totals.has_small_counts)
        return frame.assign(deff=totals.design_effects) if deff else frame

    estimates = DeltaMethod(data, found).measure(spec, bounds, scores)
    variances = estimates.variances.ravel()
    tests = None
    if interval != "wald":
        tests = observed_tests(data, found, spec, bounds, scores, variances, interval)
    values = estimates.values.ravel()
    frame = estimate_frame(measure, values, np.sqrt(variances), quantiles, index, tests)
    if tests is None:
        ranges = stacked_ranges(bounds, len(frame))
        warn_of_wald_intervals(frame, ranges, estimates.has_small_counts.ravel())
    if deff:
        simple = DeltaMethod(data.as_simple_sample(), found).measure(spec, bounds, scores)
        frame["deff"] = effects_against_simple_sample(
            data, found, spec.margins, widths, variances, simple.variances.ravel()
        )
    return marked_with_df(frame, data.design.df)


def _listed(variables: Any) -> list[Any]:
    """The variables in nested lists of them."""
    if is_collection(variables):
        return [name for each in variables for name in _listed(each)]
    return [] if variables is None else [variables]


def _describe_loss(data: TableData, spec: MeasureSpec) -> str:
    """Why the rows that have a whole margin are too few to stand for the data, or ""."""
    is_seen = data.codes >= 0
    individuals = data.design.individuals(data)
    # A pair that is never seen together is plainly NaN, unless nothing else is estimated.
    for axes in spec.margins if len(spec.margins) == 1 else (m for m in spec.margins if len(m) > 2):
        seen = is_seen[:, list(axes)].sum(axis=1)
        n_whole = individuals[seen == len(axes)].sum()
        n_usable = individuals[seen >= min(2, len(axes))].sum()
        if n_whole == 0 or 2 * n_whole < n_usable:
            who = (
                f"Only {n_whole:.10g} of {individuals.sum():.10g} individuals have"
                if n_whole
                else "No row has"
            )
            remedy = " stats.agreement uses every rating, whoever is missing."
            return (
                f"{who} every variable of the margin {margin_name(data, axes)!r:.80}, and "
                f"{spec.measure.name} uses only rows that do."
                f"{remedy if spec.measure.compares else ''}"
            )
    return ""


def _refuse_gaps(data: TableData, spec: MeasureSpec, axes: list[int]) -> None:
    gaps = data.codes[:, axes] < 0
    if gaps.any():
        names = [data.names[axes[place]] for place in np.flatnonzero(gaps.any(axis=0))]
        remedy = _describe_loss(data, spec) or (
            'missing="available" estimates each margin from the rows that have it.'
        )
        individuals = data.design.individuals(data)
        raise ValueError(
            "estimate needs complete data, but there are missing values (NaN, None or blank text) "
            f"in {show(names)}, for {individuals[gaps.any(axis=1)].sum():.10g} of "
            f"{individuals.sum():.10g} individuals. {remedy} If being missing may depend on other "
            "answers, fit SupplementedMarginsModel and call its results_.measure."
        )


def _with_known_strata(data: TableData, strata: Axes) -> TableData:
    """The table without the rows whose stratum is missing."""
    known = (data.codes[:, list(strata)] >= 0).all(axis=1)
    if not known.any():
        raise ValueError("No row has all of the strata observed, so there is nothing to estimate.")
    return data if known.all() else data.with_counts(data.codes[known], data.counts[known])
