"""A forest plot of parameters or effects."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skcat._checks import check_alpha
from skcat._limits import DRAWN_ESTIMATES
from skcat._results.side_by_side import SideBySide
from skcat._typing import Array
from skcat.plotting._canvas import (
    DARK_GREY,
    LINE,
    PLAIN_TEXT,
    add_legend_above,
    get_axes,
    label_rows,
    series_style,
    text_size,
    wrap,
    write_beside,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of a row that the fits' points spread over.
_SPREAD = 0.75
# If some interval is narrower than this, the figures have three decimals in place of two.
_NARROW = 0.05


def plot_params(
    fits: Any, *, exp: bool = False, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """Draw a forest plot: a row for each parameter or effect, with its estimate and interval.

    Ratios are drawn on a logarithmic axis, with a line at 1. An arrow marks an infinite limit.
    Intercepts and thresholds are left out, unless a fit has nothing else or is given as a frame.

    Parameters
    ----------
    fits : results or data frame, or a list or dict of them
        A frame has the columns ``estimate``, ``lower`` and ``upper``, as those from
        ``summary_frame``, ``effects`` and `skcat.stats.estimate` do. To choose the
        parameters, give those rows of ``summary_frame()``. A dict's keys go in the legend.
    exp : bool, default=False
        Exponentiate, which turns log odds ratios into odds ratios. A frame that already holds
        ratios, as ``summary_frame(exp=True)`` does, is left as it is. Parameters that are
        probabilities are left out.
    alpha : float, default=0.05
        One minus the confidence level. A frame keeps its own limits.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import MarginalRegression
    >>> from skcat.datasets import load_ohio
    >>> from skcat.plotting import plot_params
    >>> results = MarginalRegression("resp ~ age + smoke", subject="id").fit(load_ohio()).results_
    >>> ax = plot_params(results, exp=True)
    >>> ax.get_xscale(), [label.get_text() for label in ax.get_yticklabels()]
    ('log', ['age', 'smoke'])
    """
    check_alpha(alpha)
    estimates = SideBySide(fits, exp, alpha, intercepts=False)
    named = estimates.fits
    frames = estimates.frames
    labels = estimates.labels
    is_ratio = estimates.are_ratios[0]
    if len(set(estimates.are_ratios)) > 1:
        raise ValueError(
            "Some of the fits hold ratios and some do not, so they cannot share an axis. If the "
            "others are logarithms, give exp=True."
        )
    if not labels:
        raise ValueError("There are no parameters to draw.")
    DRAWN_ESTIMATES.check(
        len(labels) * len(frames), "This plot", "Give some rows of summary_frame() as the fits."
    )
    ticks = wrap(labels, 36)
    stacked = pd.concat(frames)
    is_narrow = (stacked["upper"] - stacked["lower"]).between(0, _NARROW, inclusive="neither")
    texts = [[*map(_typeset, own)] for own in estimates.texts(digits=3 if is_narrow.any() else 2)]
    heading = wrap([estimates.heading], 50) if estimates.heading else []
    label_width, label_height = text_size(ticks)
    text_width = text_size([text for own in texts for text in own])[0]
    pitch = max(label_height + 0.08, LINE * len(frames) / _SPREAD + 0.04)
    legend_rows = math.ceil(len(frames) / 2) * (len(frames) > 1)
    height = pitch * len(labels) + 1.0 + 0.3 * legend_rows + LINE * len(heading)
    ax = get_axes(ax, label_width + text_width + 4.4, height)
    given = [fit for fit in named.values() if isinstance(fit, pd.DataFrame)]
    is_tested = any("pvalue" in fit for fit in given) or len(given) < len(named)
    _lay_out_scale(ax, stacked.to_numpy(), is_ratio, is_ratio or is_tested)
    entries = []
    for number, (name, frame, own) in enumerate(zip(named, frames, texts, strict=True)):
        rows = frame.index.to_numpy() + (number - (len(frames) - 1) / 2) * _SPREAD / len(frames)
        style = series_style(number)
        points = _draw_intervals(ax, rows, frame, **style)
        write_beside(ax, rows, own, text_width, style["color"] if len(frames) > 1 else DARK_GREY)
        entries.append((points, str(name) + " (not converged)" * _has_failed(named[name])))
    for row in range(1, len(labels) if len(frames) > 1 else 0, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    label_rows(ax, np.arange(len(labels)), ticks)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    level = "confidence" if given else f"{100 * (1 - alpha):.10g}%"
    quantity = f"{'ratio' if is_ratio else 'estimate'}, with {level} interval"
    ax.set_xlabel("\n".join([*heading, quantity]), **PLAIN_TEXT)
    if len(frames) > 1 or any(map(_has_failed, named.values())):
        add_legend_above(ax, entries, 2)
    return ax


def _has_failed(fit: Any) -> bool:
    return not (isinstance(fit, pd.DataFrame) or getattr(fit, "converged", True))


def _typeset(text: str) -> str:
    return re.sub("^NaN", "no estimate", text).replace("-", "−").replace("inf", "∞")


def _lay_out_scale(ax: "Axes", values: Array, is_ratio: bool, shows_null: bool) -> None:
    """Fit the axis to the finite values, and if `shows_null` to the line of no effect as well."""
    from matplotlib import ticker

    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.log(values) if is_ratio else values
    shown = scaled[np.isfinite(scaled)]
    if shows_null or not len(shown):
        shown = np.append(shown, 0.0)
    margin = 0.06 * np.ptp(shown) or 1.0
    ends = np.array([shown.min() - margin, shown.max() + margin])
    ax.axvline(float(is_ratio), color=DARK_GREY, linewidth=0.8)
    if not is_ratio:
        ax.set_xlim(*ends)
        ax.locator_params(axis="x", nbins=6)
        return
    ax.set_xscale("log")
    ax.set_xlim(*np.exp(ends.clip(-700, 700)))
    decades = np.ptp(ends) / np.log(10)
    steps = (1, 2, 5) if decades < 3 else (1,)
    locator: ticker.Locator = ticker.LogLocator(subs=steps, numticks=8)
    if decades < 0.9:
        locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _draw_intervals(ax: "Axes", rows: Array, frame: pd.DataFrame, color: str, marker: str) -> Any:
    """Draw one fit, and return the line that stands for it in the legend."""
    left, right = ax.get_xlim()
    estimate, lower, upper = frame.to_numpy().T
    ax.hlines(rows, lower.clip(left, right), upper.clip(left, right), color=color, linewidth=1.3)
    for is_open, end, arrow in ((lower < left, left, "<"), (upper > right, right, ">")):
        if is_open.any():
            ax.plot([end] * is_open.sum(), rows[is_open], arrow, color=color, ms=5, clip_on=False)
    points = np.where((left < estimate) & (estimate < right), estimate, np.nan)
    return ax.plot(points, rows, marker, color=color, ms=5, zorder=3)[0]
