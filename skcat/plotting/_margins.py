"""Observed and fitted values of a measure, with intervals."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._limits import DRAWN_SERIES
from skcat._results.fit_statistics import fit_of
from skcat._results.measuring import choose_focus
from skcat._results.results import Results
from skcat._typing import Array
from skcat.plotting._canvas import (
    COLOURS,
    INK,
    PLAIN,
    add_legend,
    extent,
    get_axes,
    label_slots,
    recede,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With seven colours, six shapes give each of 42 series a pair of its own.
_MARKERS = "os^DvP"
# From this many margins on, they are taken for a sequence and joined by lines.
_MANY_MARGINS = 7


class _Factor(NamedTuple):
    """What tells the rows of a measure apart, and each row's place among its labels."""

    title: str
    labels: list[str]
    codes: Array

    @classmethod
    def of(cls, index: pd.MultiIndex, levels: list[int]) -> "_Factor":
        places: dict[tuple, int] = {}
        codes = [places.setdefault(tuple(row[k] for k in levels), len(places)) for row in index]
        title = " / ".join(str(index.names[level]) for level in levels)
        return cls(title, [" / ".join(map(str, key)) for key in places], np.array(codes))


def plot_margins(
    results: Results,
    measure: Any = None,
    margins: Any = None,
    *,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a measure of some margins as observed, and as fitted with Wald intervals.

    Of the margins, the measure's levels and the strata, the most numerous run along the axis,
    and the others are told apart by colour and shape. Infinite or undefined values are left
    out, and the legend counts them.

    Parameters
    ----------
    results : Results
        A fitted model's ``results_``.
    measure, margins
        As for `Results.measure`: by default the model's own, or else the probabilities of each
        variable.
    alpha : float, default=0.05
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_vision
    >>> from skcat.plotting import plot_margins
    >>> results = MarginalHomogeneity().fit(load_vision()).results_
    >>> plot_margins(results, "cumulative_logits").get_ylabel()
    'cumulative logits'
    """
    quantile = results._reference.quantile(alpha)
    name = choose_focus(fit_of(results, "results"), measure, margins).measure.name
    frame = results.measure(measure, margins)
    frame = frame.where(np.isfinite(frame))
    along, series = _arrange(frame.index)
    DRAWN_SERIES.check(len(series.labels), "This plot", "Choose fewer or smaller margins.")
    ax = get_axes(
        ax,
        np.clip(0.2 * len(frame) + 3.5, 5.8, 11) + extent(wrap(series.labels))[0] + 0.6,
        max(4.2 + extent(wrap(along.labels))[0], 0.23 * len(series.labels) + 1.5),
    )
    joined = along.title == "margin" and len(along.labels) >= _MANY_MARGINS
    places = along.codes + _dodge(along.codes) * (0.4 if joined else 0.7)
    size = 5.0 if len(frame) <= 60 else 3.0
    entries = []
    for code, label in enumerate(series.labels):
        own = series.codes == code
        rows = frame[own]
        style: dict[str, Any] = {
            "color": COLOURS[code % len(COLOURS)],
            "marker": _MARKERS[code % len(_MARKERS)],
        }
        ax.plot(places[own], rows["observed"], ls="", ms=1.7 * size, mfc="none", mew=0.9, **style)
        half = quantile * rows["se"]
        bars = ax.errorbar(
            places[own], rows["fitted"], half, ls="-" if joined else "", lw=1.1, ms=size, **style
        )
        entries.append((bars.lines[0], label))
    ax.set_xlim(-0.6, len(along.labels) - 0.4)
    ax.set_ylabel(name.replace("_", " ").strip(), **PLAIN)
    label_slots(ax, "x", along.labels, along.title)
    recede(ax, "y")
    add_legend(ax, _legend(entries, frame, alpha), series.title)
    return ax


def _arrange(index: pd.MultiIndex) -> tuple[_Factor, _Factor]:
    """The factor along the axis, and the combinations of the others that vary."""
    *strata, margin, level = range(index.nlevels)
    choices = [[margin], [level], strata]
    longest = max(choices, key=lambda levels: len(_Factor.of(index, levels).labels))
    others = [k for k in range(index.nlevels) if k not in longest and len(index.unique(k)) > 1]
    return _Factor.of(index, longest), _Factor.of(index, others)


def _dodge(slots: Array) -> Array:
    """Offsets within ±1/2 that set the points of one slot side by side."""
    counts = np.bincount(slots)
    ranks = pd.Series(slots).groupby(slots).cumcount().to_numpy()
    return (ranks - (counts[slots] - 1) / 2) / max(counts.max(), 3)


def _legend(series: list[tuple], frame: pd.DataFrame, alpha: float) -> list[tuple]:
    """The series if there are several, and then what the symbols mean."""
    from matplotlib.lines import Line2D

    style: dict[str, Any] = {"color": INK if len(series) > 1 else COLOURS[0], "ls": ""}
    entries = [*series, (Line2D([], [], **style), "")] if len(series) > 1 else []
    entries += [
        (Line2D([], [], marker="o", ms=8.5, mfc="none", mew=0.9, **style), "observed"),
        (Line2D([], [], marker="o", ms=5, **style), "fitted"),
        (Line2D([], [], marker="|", ms=11, mew=1.1, **style), f"{100 * (1 - alpha):g}% interval"),
    ]
    if n_lost := int(frame[["observed", "fitted"]].isna().to_numpy().sum()):
        entries.append((Line2D([], [], **style), f"{n_lost} not finite, not drawn"))
    return entries
