"""Estimates with intervals along an axis, in series told apart by colour and shape."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skcat._checks import check_alpha, is_collection
from skcat._limits import DRAWN_SERIES
from skcat._results.profile import Dimension, Profile
from skcat._typing import Array
from skcat.plotting._canvas import (
    COLOURS,
    DARK_GREY,
    PLAIN_TEXT,
    add_legend,
    get_axes,
    inner_size,
    label_axis,
    set_ticks,
    style_frame,
    text_size,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With seven colours, six shapes give each of 42 series a pair of its own.
_MARKERS = "os^DvP"
_DASHES = ("-", "--", ":", "-.")
# Past this many places on a scale, the axis has round numbers for ticks, and a band no markers.
_FEW_PLACES = 12


def plot_margins(
    results: Any,
    measure: Any = None,
    margins: Any = None,
    *,
    x: Any = None,
    by: Any = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a measure of some margins as observed, and as fitted with Wald intervals.

    Points are joined only along something ordered, such as time. Infinite or undefined values
    are left out, and the legend counts them.

    Parameters
    ----------
    results : Results
        A fitted model's ``results_``.
    measure, margins
        As for `Results.measure`: by default the model's own, or else the probabilities of each
        variable.
    x : name, optional
        What runs along the axis: a stratum variable, ``"margin"`` or ``"level"``. For a table
        from `Table.from_long`, the last two are also known by the names of the time and the
        response. By default the time, or else whichever has the most values.
    by : name or list of names, optional
        What is told apart by colour, named as for `x`. Whatever else varies is told apart by
        shape. By default every series has its own colour and shape.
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
    check_alpha(alpha)
    if not hasattr(results, "_profile"):
        raise TypeError(f"results must be a fitted model's results_, not {type(results).__name__}.")
    return draw_profile(results._profile(measure, margins, x, by, alpha), x, by, alpha, ax)


def draw_profile(profile: Profile, x: Any, by: Any, alpha: float, ax: "Axes | None") -> "Axes":
    """`x` and `by` name dimensions of the profile, and are as in `plot_margins`."""
    frame = profile.frame.where(np.isfinite(profile.frame))
    on_axis, coloured, shaped = _arrange(profile, x, by)
    along, colours, shapes, series = (
        _combine(dimensions, len(frame))
        for dimensions in (on_axis, coloured, shaped or coloured, coloured + shaped)
    )
    DRAWN_SERIES.check(len(series.labels), "This plot", "Choose fewer or smaller margins.")
    names = _series_names(coloured + shaped, series)
    tick_room = 0.0 if along.values else text_size(wrap(along.labels))[0]
    ax = get_axes(
        ax,
        np.clip(0.2 * len(frame) + 3.5, 5.8, 7 if along.values else 11)
        + text_size(wrap(names))[0]
        + 0.6,
        max(4.2 + tick_room, 0.23 * len(names) + 1.5),
    )
    slots, spacing = _lay_out_axis(ax, along)
    bands = profile.bands and along.ordered and len(slots) > 1
    spread = 0.0 if bands else 0.4 if along.ordered else 0.7
    places = slots[along.codes] + _dodge(along.codes) * spread * spacing
    entries = []
    for code, name in enumerate(names):
        rows = np.flatnonzero(series.codes == code)
        rows = rows[np.argsort(places[rows], kind="stable")]
        shape = shapes.codes[rows[0]]
        dashes = _DASHES[shape % len(_DASHES) if shaped else 0]
        style = {
            "color": COLOURS[colours.codes[rows[0]] % len(COLOURS)],
            "marker": "" if bands and len(slots) > _FEW_PLACES else _MARKERS[shape % len(_MARKERS)],
            "ls": dashes if along.ordered else "",
            "ms": 5.0 if len(frame) <= 60 else 3.0,
        }
        entries.append((_draw_series(ax, places[rows], frame.iloc[rows], style, bands), name))
    ax.set_ylabel(profile.quantity, **PLAIN_TEXT)
    style_frame(ax, "y")
    title = series.title if len(coloured + shaped) == 1 else ""
    add_legend(ax, _legend(entries, frame, alpha, bands), title)
    return ax


def _arrange(
    profile: Profile, x: Any, by: Any
) -> tuple[list[Dimension], list[Dimension], list[Dimension]]:
    """The dimensions along the axis, those shown by colour, and those left to shape alone."""
    dimensions = profile.dimensions
    n_rows = len(profile.frame)
    on_axis = _find(dimensions, x, "x")
    coloured = _find(dimensions, by, "by")
    if twice := set(on_axis) & set(coloured):
        raise ValueError(f"{dimensions[twice.pop()].title!r} cannot be both x and by.")
    if not on_axis:
        singles = [[place] for place in range(len(dimensions))]
        for choices in (profile.axis_choices, singles):
            free = [[place for place in choice if place not in coloured] for choice in choices]
            sizes = [len(_combine([dimensions[k] for k in each], n_rows).labels) for each in free]
            on_axis = free[int(np.argmax(sizes))]
            if max(sizes) > 1:
                break
    others = [
        place
        for place, dimension in enumerate(dimensions)
        if place not in on_axis + coloured and len(dimension.labels) > 1
    ]
    groups = (on_axis, coloured, others) if coloured else (on_axis, others, [])
    first, second, third = ([dimensions[place] for place in group] for group in groups)
    return first, second, third


def _find(dimensions: Sequence[Dimension], names: Any, argument: str) -> list[int]:
    """The places of the dimensions that the user named. A title comes before an alias."""
    places = {alias: k for k, each in enumerate(dimensions) for alias in each.aliases}
    places |= {each.title: k for k, each in reversed(list(enumerate(dimensions)))}
    names = [] if names is None else list(names) if is_collection(names) else [names]
    if unknown := [name for name in names if str(name) not in places]:
        raise ValueError(
            f"{argument} must be one of {', '.join(map(repr, sorted(places)))}, not "
            f"{unknown[0]!r}. To plot by another variable of the table, fit the model with it "
            "in strata."
        )
    return list(dict.fromkeys(places[str(name)] for name in names))


def _combine(dimensions: Sequence[Dimension], n_rows: int) -> Dimension:
    """The combinations that occur, as one dimension. Only a single one keeps its order."""
    if len(dimensions) == 1:
        return dimensions[0]
    keys = [tuple(each.codes[row] for each in dimensions) for row in range(n_rows)]
    combined = Dimension.of(" / ".join(each.title for each in dimensions), keys, sorted(set(keys)))
    labels = [
        " / ".join(str(each.labels[code]) for each, code in zip(dimensions, key, strict=True))
        for key in combined.labels
    ]
    return combined._replace(labels=labels, ordered=False)


def _series_names(dimensions: Sequence[Dimension], series: Dimension) -> list[str]:
    """The legend's title names a single dimension. Several are named in each entry."""
    if len(dimensions) == 1:
        return [str(label) for label in series.labels]
    first_rows = np.unique(series.codes, return_index=True)[1]
    return [
        ", ".join(f"{each.title} = {each.labels[each.codes[row]]}" for each in dimensions)
        for row in first_rows
    ]


def _lay_out_axis(ax: "Axes", along: Dimension) -> tuple[Array, float]:
    """Label the axis, and give each label's place with the least distance between two."""
    slots = np.arange(len(along.labels), dtype=float)
    spacing = 1.0
    texts = [str(label) for label in along.labels]
    to_scale = False
    if along.values is not None and len(set(along.values)) == len(slots) > 1:
        values = np.array(along.values)
        least = float(np.diff(np.sort(values)).min())
        has_room = inner_size(ax)[0] * least / (np.ptp(values) + least) > text_size(texts)[0]
        # A few values that would crowd each other, such as tenfold doses, are spaced evenly.
        to_scale = has_room or len(slots) > _FEW_PLACES
        if to_scale:
            slots = values
            spacing = least
            ax.set_xlabel(along.title, **PLAIN_TEXT)
        if has_room and len(slots) <= _FEW_PLACES:
            set_ticks(ax.xaxis, slots, texts)
    if not to_scale:
        label_axis(ax, "x", along.labels, along.title)
    edge = max(0.6 * spacing, 0.01 * np.ptp(slots))
    ax.set_xlim(slots.min() - edge, slots.max() + edge)
    return slots, spacing


def _dodge(slots: Array) -> Array:
    """Offsets within ±1/2 that set the points of one slot side by side."""
    counts = np.bincount(slots)
    ranks = pd.Series(slots).groupby(slots).cumcount().to_numpy()
    return (ranks - (counts[slots] - 1) / 2) / max(counts.max(), 3)


def _draw_series(ax: "Axes", places: Array, rows: pd.DataFrame, style: dict, bands: bool) -> Any:
    """Draw one series, and return the line that stands for it in the legend."""
    estimate, lower, upper = (rows[name].to_numpy() for name in ("estimate", "lower", "upper"))
    if "observed" in rows:
        hollow: dict[str, Any] = style | {
            "ls": "",
            "ms": 1.7 * style["ms"],
            "mfc": "none",
            "mew": 0.9,
        }
        ax.plot(places, rows["observed"], **hollow)
    if bands:
        ax.fill_between(places, lower, upper, color=style["color"], alpha=0.15, lw=0)
        return ax.plot(places, estimate, lw=1.4, **style)[0]
    reach = np.maximum([estimate - lower, upper - estimate], 0.0)
    return ax.errorbar(places, estimate, reach, lw=1.1, **style).lines[0]


def _legend(series: list[tuple], frame: pd.DataFrame, alpha: float, bands: bool) -> list[tuple]:
    """The series if there are several, and then what the symbols mean."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    style: dict[str, Any] = {"color": DARK_GREY if len(series) > 1 else COLOURS[0], "ls": ""}
    entries = [*series, (Line2D([], [], **style), "")] if len(series) > 1 else []
    if "observed" in frame:
        entries += [
            (Line2D([], [], marker="o", ms=8.5, mfc="none", mew=0.9, **style), "observed"),
            (Line2D([], [], marker="o", ms=5, **style), "fitted"),
        ]
    band = Patch(color=style["color"], alpha=0.15, lw=0)
    bar = Line2D([], [], marker="|", ms=11, mew=1.1, **style)
    if frame["lower"].notna().any():
        entries.append((band if bands else bar, f"{100 * (1 - alpha):g}% interval"))
    if n_lost := int(frame.drop(columns=["lower", "upper"]).isna().to_numpy().sum()):
        entries.append((Line2D([], [], **style), f"{n_lost} not finite, not drawn"))
    return entries
