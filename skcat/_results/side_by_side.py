"""The estimates of several fits in common rows, for `compare_params` and `plot_params`."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skcat._results.parameters import ParameterResults
from skcat._results.ratios import errors_of_logs

# A colon between the variables of an interaction, and not within a level or a call.
_INTERACTION = re.compile(r":(?![^\[(]*[\])])")
# An intercept, also of one component or class; statsmodels' name for it; a marginal model's cuts.
# The part of a simultaneous model may come first.
_INTERCEPT = re.compile(r"(\w+__)?((.*\]:)?Intercept(\[.*\])?|const|level\[[^\]]*\])")
_COLUMNS = ["estimate", "lower", "upper"]
# An interval that rounding would hide gets enough decimals to span this many units of the last.
_LEAST_SPAN = 5


class SideBySide:
    """The ``estimate``, ``lower`` and ``upper`` of each of the `fits`, under common row `labels`.

    Each of the `frames` is indexed by positions among the labels. `heading` holds the levels of
    the frames' index that all rows share. Only results lose their `intercepts`; frames stay whole.
    """

    def __init__(self, fits: Any, exp: bool, alpha: float, intercepts: bool = True) -> None:
        self.fits = _named_fits(fits)
        frames = [
            fit if isinstance(fit, pd.DataFrame) else _parameters(fit, exp, alpha, intercepts)
            for fit in self.fits.values()
        ]
        self.are_ratios = [bool(exp) or errors_of_logs(frame) is not None for frame in frames]
        frames = [_estimates(frame, exp) for frame in frames]
        frames, self.heading = _without_constant_levels(frames, isinstance(fits, Mapping))
        self.labels, self.frames = _aligned(frames)

    def texts(self, digits: int) -> list[pd.Series]:
        """Each frame's rows as text, such as ``1.30 (0.92, 1.85)``."""
        texts = []
        for frame, is_ratio in zip(self.frames, self.are_ratios, strict=True):
            rows = [_with_interval(row, digits, is_ratio) for row in frame.to_numpy()]
            texts.append(pd.Series(rows, frame.index, object))
        return texts


def _named_fits(fits: Any) -> dict[Any, Any]:
    """One fit or estimate frame, or a list or dict of them, as a dict.

    A fitted model stands for its results.
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"Model {number}": fit for number, fit in enumerate(listed, 1)}
    if not fits:
        raise ValueError("fits is empty: give at least one.")
    named = {}
    for name, fit in fits.items():
        if isinstance(fit, pd.DataFrame):
            named[name] = fit
            continue
        named[name] = getattr(getattr(fit, "best_estimator_", fit), "results_", fit)
        if not hasattr(named[name], "conf_int") or not hasattr(named[name], "bse"):
            hint = " Fit it first." if hasattr(fit, "fit") else ""
            raise TypeError(
                "fits must be a fitted model's results_ or an estimate frame, or a list or dict "
                f"of them, not {type(fit).__name__}.{hint}"
            )
    return named


def _parameters(fit: Any, exp: bool, alpha: float, intercepts: bool) -> pd.DataFrame:
    """Those of skcat's or statsmodels' results. With `exp`, probabilities are left out."""
    limits = pd.DataFrame(fit.conf_int(alpha)).set_axis(["lower", "upper"], axis=1)
    frame = limits.assign(estimate=pd.Series(fit.params).to_numpy())
    if isinstance(fit, ParameterResults):
        # The interval of a parameter that the model fixes is rounding error.
        is_fixed = fit._without_variance().to_numpy()
        frame.loc[is_fixed, ["lower", "upper"]] = frame[["estimate"] * 2].to_numpy()[is_fixed]
    if exp and isinstance(fit, ParameterResults) and len(frame):
        frame = frame[~frame.index.isin(fit._reported.labels.probabilities)]
        if frame.empty:
            raise ValueError(
                "exp=True turns logarithms into ratios, but this fit's parameters are "
                "probabilities. Leave it out."
            )
    is_effect = [not _INTERCEPT.fullmatch(str(name)) for name in frame.index]
    return frame if intercepts or not any(is_effect) else frame[is_effect]


def _estimates(frame: pd.DataFrame, exp: bool) -> pd.DataFrame:
    """The estimates and limits, exponentiated if `exp` unless they are ratios already."""
    if lacking := [name for name in _COLUMNS if name not in frame]:
        raise ValueError(
            f"A frame of estimates needs the columns {_COLUMNS}, and this one lacks {lacking}."
        )
    values = frame[_COLUMNS].astype(float)
    with np.errstate(over="ignore"):
        return values.apply(np.exp) if exp and errors_of_logs(frame) is None else values


def _without_constant_levels(
    frames: list[pd.DataFrame], are_named: bool
) -> tuple[list[pd.DataFrame], str]:
    """The frames less the index levels that tell no rows apart, and the shared ones as text.

    If the frames `are_named`, a level that differs only between frames goes too. Two measures of
    the same groups then share their rows.
    """
    first, *others = (frame.index for frame in frames)
    if any(index.names != first.names for index in others) or first.nlevels == 1:
        return frames, ""
    rows = first.append(others)
    levels = range(rows.nlevels)
    shared = [k for k in levels if len(rows.unique(k)) == 1]
    constant = [k for k in levels if all(len(frame.index.unique(k)) == 1 for frame in frames)]
    dropped = constant if are_named and len(constant) < rows.nlevels else shared
    if len(dropped) in (0, rows.nlevels):
        return frames, ""
    heading = row_label([rows[0][k] for k in shared], [rows.names[k] for k in shared])
    return [frame.droplevel(dropped) for frame in frames], heading


def _aligned(frames: list[pd.DataFrame]) -> tuple[list[str], list[pd.DataFrame]]:
    """Every row's label in order of appearance, and the frames indexed by places among those.

    A label that a frame repeats gets a row each time. An interaction has one row, in whichever
    order the fits name its variables.
    """
    places: dict[tuple[str, int], int] = {}
    shown: dict[int, str] = {}
    indexed = []
    for frame in frames:
        names = frame.index.names
        rows = frame.index if len(names) > 1 else zip(frame.index)
        labels = [row_label(row, names) for row in rows]
        terms = pd.Series(map(_in_standard_order, labels), dtype=object)
        keys = zip(terms, terms.groupby(terms).cumcount(), strict=True)
        own = [places.setdefault(key, len(places)) for key in keys]
        shown = dict(zip(own, labels, strict=True)) | shown
        indexed.append(frame.set_axis(own))
    return [shown[place] for place in range(len(places))], indexed


def _in_standard_order(label: str) -> str:
    """An interaction, sorted by variable. With no level in brackets it may be a cell, as a:b is."""
    if "[" not in label:
        return label
    return ":".join(sorted(_INTERACTION.split(label), key=lambda part: part.partition("[")[0]))


def row_label(row: Sequence[Any], names: Sequence[Any]) -> str:
    """A row's levels as one text. A number says little without the name of its level."""
    return " / ".join(
        f"{name} = {part}" if name and isinstance(part, Real) else str(part)
        for name, part in zip(names, row, strict=True)
    )


def _with_interval(row: Sequence[float], digits: int, is_ratio: bool) -> str:
    """One row, to `digits` decimals unless its whole interval is narrower than the last."""
    estimate, lower, upper = row
    # Limits this close beside their size differ only by rounding.
    if 1e-9 * abs(estimate) + 1e-12 < upper - lower < 10.0**-digits:
        digits = math.ceil(-math.log10((upper - lower) / _LEAST_SPAN))
    text = _number(estimate, digits, is_ratio)
    if math.isnan(lower) and math.isnan(upper):
        return text
    return f"{text} ({_number(lower, digits, is_ratio)}, {_number(upper, digits, is_ratio)})"


def _number(value: float, digits: int, is_ratio: bool) -> str:
    if math.isnan(value):
        return "NaN"
    # A ratio of zero is a boundary estimate, so a small one must not look like it.
    if is_ratio and value > 0 and round(value, digits) == 0:
        return f"{value:.1g}"
    return f"{value:z.{digits}f}" if abs(value) < 1e7 else f"{value:.{min(digits, 2)}e}"
