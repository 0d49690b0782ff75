"""Wald, score and profile intervals (Lang 2008), and the checks on Wald intervals."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.strata import Strata
from skcat._checks import check_choice
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.restrictions import cell_probability, parameter_unit
from skcat._inference.constrained import ModelTests
from skcat._inference.fit import Fit
from skcat._inference.reference import reference_on
from skcat._numerics.inversion import Estimand, InvertibleTests, confidence_limits, signed_roots
from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import Settings
from skcat._results.diagnostics import listing
from skcat._results.ratios import marked_as_ratios
from skcat._results.reported import ReportedParameters
from skcat._table import TableData, list_cells
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._binding import BoundMeasure, Measure, invert_link

Interval = Literal["wald", "score", "profile"]
# The key in a frame's `attrs` for the df of its standard errors.
DF_MARK = "df_of_se"
# The usual rule for a Wald interval of a share: at least this many events and non-events.
FEWEST_EVENTS = 5

# A width or an overshoot below this fraction of its estimate is rounding error.
_ROUNDING = 1e-10
# A standard error below this fraction of the largest is zero, to the solver's accuracy.
_ZERO_SE = 1e-6
# The pseudo-count that is spread over a margin's cells to move its measure off the boundary.
_PSEUDO_COUNT = 2.0
# A standard error that is short by this factor turns 95% coverage into 90%.
_SE_INFLATION = 1.2
# Groups whose mean weights differ by this factor are weighted unevenly.
_UNEVEN = 2.0
_USE_SCORE = 'Use interval="score", which holds at small counts.'


def check_interval(interval: str) -> None:
    check_choice("interval", interval, get_args(Interval))


def stratum_quantiles(data: TableData, strata: Strata, alpha: float) -> Array:
    """Each stratum's critical value. Under a design, its df count only its own clusters."""
    dfs = data.variance.df_within(strata.locate(data.codes), len(strata))
    if (dfs < 1).any():
        names = [data.describe_cell(codes, strata.axes) for codes in strata.codes[dfs < 1]]
        warn(
            "These groups lie in at most one cluster of each of the design's strata, which leaves "
            f"them no degrees of freedom and no interval: {listing(names)}. Merge them with "
            "others.",
            DataWarning,
        )
    distinct, places = np.unique(dfs, return_inverse=True)
    quantiles = [reference_on(df).quantile(alpha) if df >= 1 else np.nan for df in distinct]
    return np.array(quantiles)[places]


def inverted_limits(tests: InvertibleTests, quantiles: Array | float, index: pd.Index) -> Array:
    """The score or profile limits of the estimands that `index` labels, a row each."""
    limits = confidence_limits(tests, quantiles)
    has_limits = np.array([each.has_limits for each in tests.estimands], dtype=bool)
    is_lost = has_limits & np.isfinite(quantiles) & np.isnan(limits).any(axis=1)
    has_no_effect = np.isnan([each.design_effect for each in tests.estimands])
    reasons = {
        "The fits near them failed, or the quantity has a pole there": is_lost & ~has_no_effect,
        "The likelihood fixes these quantities, which vary only through the survey's design, so "
        'use interval="wald"': is_lost & has_no_effect,
    }
    for reason, rows in reasons.items():
        if rows.any():
            warn(
                f"Some limits were not found, and are NaN. {reason}: {name_rows(index, rows)}.",
                ConvergenceWarning,
            )
    return limits


def inverted_statistics(tests: InvertibleTests, limits: Array, index: pd.Index) -> Array:
    """The signed roots of the tests of zero, which agree with these `limits`."""
    roots = signed_roots(tests, limits)
    if (is_lost := np.isnan(roots) & (limits[:, 0] < limits[:, 1])).any():
        warn(
            "The fit with a parameter at zero failed, so its test is NaN: "
            f"{name_rows(index, is_lost)}.",
            ConvergenceWarning,
        )
    return roots


def design_effects(
    variances: Array, simple_variances: Array, if_no_variance: Array | float = 1.0
) -> Array:
    """Variances under the design over those if the weighted counts were frequencies.

    The effect is `if_no_variance` where the design gives none, and NaN where only it gives any.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        effects = variances / simple_variances
    return np.select(
        [effects > 1 / _ROUNDING, effects > _ROUNDING], [np.nan, effects], if_no_variance
    )


def effects_if_no_variance(
    data: TableData, strata: Strata, margins: Sequence[Axes], widths: Sequence[int]
) -> Array:
    """For each row of an estimate frame, the design effect to use if its standard error is zero.

    It is the mean weight of those in the row's margin and stratum. Dividing by it undoes their
    weights, so that they have a design effect of 1 as a sample of their own number.
    """
    means = np.ones((len(strata), len(margins)))
    if not data.design.is_simple:
        places = strata.locate(data.codes)
        for own, axes in zip(means.T, margins, strict=True):
            has_margin = (data.codes[:, list(axes)] >= 0).all(axis=1)
            found = _mean_weights(data, np.where(has_margin, places, -1))
            own[: len(found)] = np.nan_to_num(found, nan=1.0)
    return np.repeat(means, widths, axis=1).ravel()


def _mean_weights(data: TableData, groups: Array) -> Array:
    """The mean weight in each group of rows, or NaN if it is empty. Group −1 is left out."""
    individuals = np.bincount(groups + 1, data.design.individuals(data))
    with np.errstate(invalid="ignore"):
        return (np.bincount(groups + 1, data.counts) / individuals)[1:]


def warn_of_uneven_weights(
    data: TableData, margins: Iterable[Axes], estimands: Sequence[Estimand]
) -> None:
    """Warn if a limit rests on a group that has no design effect, but may need one far from 1."""
    if data.design.is_simple:
        return
    is_infinite = any(each.has_limits and not np.isfinite(each.estimate) for each in estimands)
    for axes in (own for own in margins if len(own) > 1):
        codes = data.codes[:, list(axes)]
        cells = np.unique(codes[(codes >= 0).all(axis=1)], axis=0)
        for place, axis in enumerate(axes):
            has_unanimous_group = (np.bincount(cells[:, place]) == 1).any()
            means = _mean_weights(data, data.codes[:, axis])
            is_uneven = np.nanmax(means, initial=0.0) > _UNEVEN * np.nanmin(means, initial=np.inf)
            if is_uneven and (is_infinite or has_unanimous_group):
                warn(
                    "A group with no events has no design effect of its own, so these limits take "
                    "its weighted count for a frequency. They may be far too near or too far, "
                    "since the mean weight differs much between the categories of "
                    f"{data.names[axis]!r}. To compare those groups, scale the weights to average "
                    "1 in each.",
                    DataWarning,
                )
                return


def model_tests(
    fit: Fit,
    interval: Interval,
    estimands: Sequence[Estimand],
    restricted: Callable[[int, float], Hypothesis],
) -> ModelTests:
    """Tests of some estimands within a fitted model, which must be at its maximum."""
    if not fit.method.maximises_likelihood:
        raise ValueError(
            f'interval="{interval}" compares fits by maximum likelihood, and this one is by '
            f'method="{fit.method.name}". Use method="ml", or interval="wald".'
        )
    if not fit.solution.converged:
        raise ValueError(
            f'interval="{interval}" is measured from the maximum of the likelihood, and this fit '
            "has not converged to one."
        )
    if fit.is_ordered:
        raise ValueError(
            f'Under an order the statistic of interval="{interval}" is not chi-square. Take '
            "intervals from the model without the order."
        )
    settings = Settings(
        information=fit.settings.information, n_init=fit.settings.n_init, seed=fit.settings.seed
    )
    warn_of_uneven_weights(fit.data, [tuple(range(len(fit.data.names)))], estimands)
    hypothesis = fit.statement.hypothesis
    is_score = interval == "score"
    return ModelTests(estimands, restricted, is_score, hypothesis, fit.counts, fit.fitted, settings)


def parameter_tests(
    fit: Fit, reported: ReportedParameters, interval: Interval, is_fixed: Array
) -> InvertibleTests:
    """Tests that each parameter has a given value. `is_fixed` marks those with no variance."""
    cells = None if fit.statement.labels is not None else list_cells(fit.data)
    places = reported.labels.places

    def restricted(k: int, value: float) -> Hypothesis:
        if cells is None:
            return fit.engine.with_parameter(fit, places[k], value)
        return fit.engine.with_block(fit, cell_probability(fit.hypothesis, cells[k], value))

    if len(places):
        # An engine that cannot fix a parameter raises its error here, before any fit.
        restricted(0, 0.0)
    units = np.array([parameter_unit(fit.hypothesis, p) if cells is None else 1.0 for p in places])
    values = reported.values
    errors = ReportedParameters(fit.without_design).standard_errors
    effects = design_effects(reported.standard_errors**2, errors**2)
    typical = 1 / np.sqrt(fit.data.total)
    is_noise = errors / units < _ZERO_SE * np.nanmax(errors / units, initial=typical)
    errors = np.where(is_fixed | is_noise, 0.0, errors)
    scales = np.where(np.isfinite(values), units * typical, units)
    scales = np.where(errors > 0, errors, scales)
    # A probability is NaN only if its stratum is empty, and then it has no limits.
    start, limits = (0.0, (-np.inf, np.inf)) if cells is None else (np.nan, (0.0, 1.0))
    has_blocks = bool(fit.hypothesis.blocks)
    estimands = [
        Estimand(value, error, scale, start, limits, effect, may_exclude_zero=has_blocks)
        for value, error, scale, effect in zip(values, errors, scales, effects, strict=True)
    ]
    return model_tests(fit, interval, estimands, restricted)


def smoothed_estimates(bound: BoundMeasure, tables: Array) -> Array:
    """A measure of each row of `tables` with a pseudo-count added, and its standard error.

    Both are finite on the boundary, where they start the search for limits. They are NaN for an
    empty table.
    """
    if bound.moments is not None:
        # The measures of moments have no unit, and the first moment is the total.
        error = divide(1.0, np.sqrt(tables[:, :1]))
        return np.where(error > 0, [0 * error, error], np.nan)
    counts = tables + _PSEUDO_COUNT / tables.shape[1]
    scales = 1.0 if bound.on_counts else counts.sum(axis=1, keepdims=True)
    influences = centred_influences(bound.function.jacobian(counts / scales), counts[:, None, :])
    errors = np.sqrt(influences**2 @ counts[:, :, None])[:, :, 0] / scales
    estimates = [bound.function.value(counts / scales), np.where(errors > 0, errors, 1.0)]
    return np.where(tables.any(axis=1, keepdims=True), estimates, np.nan)


def measure_estimands(
    measure: Measure,
    bounds: Sequence[BoundMeasure],
    values: Array,
    simple_variances: Array,
    variances: Array,
    smoothed: Array,
    if_no_variance: Array,
) -> list[Estimand]:
    """A measure's values on the scale of its intervals. Arrays are stacked as the values are.

    `variances` are those under the design, and `simple_variances` those if the weighted counts were
    frequencies. `smoothed` is from `smoothed_estimates`.
    """
    values = values.ravel()
    variances = variances.ravel()
    simple_variances = simple_variances.ravel()
    errors = np.sqrt(simple_variances)
    starts, scales = smoothed.reshape(2, -1)
    ranges = stacked_ranges(bounds, len(values))
    if measure.interval_link == "log":
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = errors / values
            # A search spans many times its scale, and fits fail at odds of about exp(30).
            scales = np.minimum(scales / starts, 1.0)
            values, starts, ranges = map(np.log, (values, starts, ranges))
    effects = design_effects(variances, simple_variances, if_no_variance)
    columns = (values, errors, scales, starts, ranges.T, effects)
    return [Estimand(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def stacked_ranges(bounds: Sequence[BoundMeasure], size: int) -> Array:
    """The least and the greatest that each of a measure's `size` values can be, as two rows."""
    ranges = np.hstack([bound.range for bound in bounds])
    return np.tile(ranges, size // ranges.shape[1])


def estimate_frame(
    measure: Measure,
    values: Array,
    errors: Array,
    quantiles: Array | float,
    index: pd.Index,
    tests: InvertibleTests | None,
) -> pd.DataFrame:
    """A measure's estimates, with limits that invert the `tests`, or else with Wald's."""
    half_widths = np.outer([-1, 1], quantiles * errors)
    if tests is not None:
        limits = inverted_limits(tests, quantiles, index)
        lower, upper = invert_link(measure.interval_link, limits.T)
    elif measure.interval_link == "log":
        with np.errstate(all="ignore"):
            lower, upper = values * np.exp(half_widths / values)
    else:
        lower, upper = values + half_widths
    frame = pd.DataFrame({"estimate": values, "se": errors, "lower": lower, "upper": upper}, index)
    return marked_as_ratios(frame, "ratio") if measure.interval_link == "log" else frame


def marked_with_df(frame: pd.DataFrame, df: float) -> pd.DataFrame:
    """A frame that records any finite df of its standard errors, which `pool` needs."""
    if np.isfinite(df) and df > 0:
        frame.attrs[DF_MARK] = float(df)
    return frame


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of logarithms, with its estimates and limits as ratios."""
    with np.errstate(over="ignore"):
        ratios = frame.assign(**np.exp(frame.filter(["estimate", "lower", "upper"])))
    return marked_as_ratios(ratios, "logarithm")


def name_rows(index: pd.Index, marked: Array) -> str:
    labels = (label if isinstance(label, tuple) else (label,) for label in index[marked])
    return listing([", ".join(map(str, label)) for label in labels])


def small_count_remedy(fit: Fit) -> str:
    """What to use in place of a Wald interval under this model."""
    if fit.is_ordered or not fit.engine.has_score_intervals:
        return "Use results.bootstrap()."
    if not fit.method.maximises_likelihood:
        return 'Use method="ml" with interval="score", which holds at small counts.'
    return _USE_SCORE


def warn_of_wald_shares(frame: pd.DataFrame, remedy: str) -> None:
    """Check the intervals of probabilities, each in the simple sample that has its variance."""
    shares = frame["estimate"].to_numpy()
    rarer = np.minimum(shares, 1 - shares)
    # The effective size is p(1 − p)/se², which is multiplied out since se may be zero.
    has_few_events = rarer * shares * (1 - shares) <= FEWEST_EVENTS * frame["se"].to_numpy() ** 2
    ranges = np.repeat([[0.0], [1.0]], len(frame), axis=1)
    warn_of_wald_intervals(frame, ranges, has_few_events, remedy)


def warn_of_wald_intervals(
    frame: pd.DataFrame, ranges: Array, is_small: Array, remedy: str = _USE_SCORE
) -> None:
    """Name the intervals that cover less often than they claim, each under the first reason."""
    least, greatest = ranges
    lower = frame["lower"].to_numpy()
    upper = frame["upper"].to_numpy()
    rounding = _ROUNDING * np.abs(frame["estimate"].to_numpy())
    is_infinite = np.isinf(frame["estimate"]) | ((frame["estimate"] == 0) & np.isnan(lower))
    is_undefined = (is_infinite & ~(frame["se"] > 0)).to_numpy()
    reasons = {
        "are undefined, since a logarithm is infinite": is_undefined,
        # A design may fix an estimate, as a census does, so zero width alone is no reason.
        "have no width": is_small & (upper - lower <= rounding),
        "leave the measure's range": (lower < least - rounding) | (upper > greatest + rounding),
        "rest on small counts": is_small,
    }
    unnamed = least < greatest
    sentences = []
    for reason, applies in reasons.items():
        if (rows := applies & unnamed).any():
            sentences.append(f"These {reason}: {name_rows(frame.index, rows)}.")
            unnamed &= ~rows
    if sentences:
        warn(
            f"Some Wald intervals may cover less often than they claim. {' '.join(sentences)} "
            + remedy,
            DataWarning,
        )


def centred_influences(derivatives: Array, counts: Array) -> Array:
    """Derivatives less their mean over the individuals, with cells along the last axis.

    A derivative is infinite only in an empty cell, where it has no weight.
    """
    derivatives = np.where(np.isfinite(derivatives), derivatives, 0.0)
    shares = counts * divide(1.0, counts.sum(axis=-1, keepdims=True))
    return derivatives - (derivatives * shares).sum(axis=-1, keepdims=True)


def has_small_counts(influences: Array, counts: Array) -> Array:
    """Whether a variance is too poorly estimated for a Wald interval.

    It is if few individuals account for it, by Kish's effective number of the squared influences,
    which for a rare event is the number of events. Twice as many are needed if a cell is empty.
    It also is if one more individual, spread over all the cells, would add a fifth to the
    standard error.
    """
    squares = influences**2
    variances = (squares * counts).sum(axis=-1)
    has_empty_cell = ((counts == 0) & (squares > 0)).any(axis=-1)
    fewest = np.where(has_empty_cell, 2 * FEWEST_EVENTS, FEWEST_EVENTS)
    is_few = variances**2 <= fewest * (squares**2 * counts).sum(axis=-1)
    return is_few | (squares.mean(axis=-1) > (_SE_INFLATION**2 - 1) * variances)


def has_small_effective_counts(bound: BoundMeasure, tables: Array, variances: Array) -> Array:
    """`has_small_counts` under a model, whose fitted margins are the rows of `tables`.

    A model may borrow from other margins, and gaps or a design may lose information. So each margin
    counts as the simple random sample that would give the measure its `variances`.
    """
    if bound.moments is not None:
        return np.zeros(variances.shape, dtype=bool)
    counts = tables.clip(0.0)[:, None, :]
    scales = 1.0 if bound.on_counts else counts.sum(axis=2)
    with np.errstate(all="ignore"):
        influences = centred_influences(bound.function.jacobian(counts[:, 0] / scales), counts)
        own = (influences**2 * counts).sum(axis=2) / scales**2
        efficiency = np.where(own > 0, own / variances, 1.0)
        is_small = has_small_counts(influences, counts * efficiency[:, :, None])
    # A value that the model fixes has no variance to estimate.
    return is_small & (efficiency < 1 / _ROUNDING) & np.isfinite(variances)
