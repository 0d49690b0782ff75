"""The three kinds of interval, and what a user is told of those that cannot be trusted."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skcat._checks import check_choice
from skcat._numerics.inversion import InvertibleTests, confidence_limits
from skcat._results.diagnostics import listing
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

Interval = Literal["wald", "score", "profile"]

# Beside its estimate, a width or an overshoot this small is rounding error.
_ROUNDING = 1e-10


def check_interval(interval: str) -> None:
    check_choice("interval", interval, get_args(Interval))


def inverted_limits(tests: InvertibleTests, quantiles: Array | float, index: pd.Index) -> Array:
    """The score or profile limits of the estimands that `index` labels, a row each."""
    limits = confidence_limits(tests, quantiles)
    is_wanted = np.array([each.has_limits for each in tests.estimands]) & np.isfinite(quantiles)
    if (is_lost := is_wanted & np.isnan(limits).any(axis=1)).any():
        warn(
            "The fits near some limits did not converge, so those limits are NaN: "
            f"{name_rows(index, is_lost)}.",
            ConvergenceWarning,
        )
    return limits


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of logarithms, with its estimates and limits as ratios."""
    with np.errstate(over="ignore"):
        return frame.assign(**np.exp(frame.filter(["estimate", "lower", "upper"])))


def name_rows(index: pd.Index, marked: Array) -> str:
    labels = (label if isinstance(label, tuple) else (label,) for label in index[marked])
    return listing([", ".join(map(str, label)) for label in labels])


def warn_of_wald_intervals(frame: pd.DataFrame, ranges: Array, has_small_counts: Array) -> None:
    """Name the intervals that cover less often than they claim, each under its plainest fault."""
    least, greatest = ranges
    lower = frame["lower"].to_numpy()
    upper = frame["upper"].to_numpy()
    rounding = _ROUNDING * np.abs(frame["estimate"].to_numpy())
    faults = {
        # A design may fix an estimate, as a census does, so no width alone is no fault.
        "have no width": has_small_counts & (upper - lower <= rounding),
        "leave the measure's range": (lower < least - rounding) | (upper > greatest + rounding),
        "rest on small counts": has_small_counts,
    }
    unnamed = least < greatest
    sentences = []
    for fault, applies in faults.items():
        if (rows := applies & unnamed).any():
            sentences.append(f"These {fault}: {name_rows(frame.index, rows)}.")
            unnamed &= ~rows
    if sentences:
        warn(
            f"Some Wald intervals may cover less often than they claim. {' '.join(sentences)}",
            DataWarning,
        )
