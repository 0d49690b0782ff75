"""Estimates with intervals along an axis, in series told apart by colour and shape."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from skcat._checks import check_alpha, is_collection
from skcat._limits import DRAWN_PANELS, DRAWN_SERIES
from skcat._progress import with_progress
from skcat._results.plot_data import FEW_PLACES, Dimension, PlotData
from skcat._typing import Array
from skcat.measures._binding import MeasureLike
from skcat.plotting._canvas import (
    COLOURS,
    DARK_GREY,
    FONT_SIZE,
    LEGEND_WIDTH,
    LINE,
    MARKERS,
    PLAIN_TEXT,
    add_legend,
    get_axes,
    inner_size,
    label_axis,
    leave_room,
    new_figure,
    set_ticks,
    style_frame,
    text_size,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from skcat._regression.results import RegressionResults
    from skcat._results.results import Results

_DASHES = ("-", "--", ":", "-.")
# One Axes is crowded with more series than this, or twice this if they differ in one way only.
_FEW_SERIES = 6
# Bands hide each other, so fewer of them make a crowd if they differ in several ways.
_FEW_BANDS = 3
_MOST_PANELS_IN_ROW = 4


@with_progress("plotting")
def plot_margins(
    results: "Results | RegressionResults",
    measure: MeasureLike | Literal["cumulative"] | None = None,
    margins: Any = None,
    *,
    x: Any = None,
    by: Any = None,
    panels: Any = "auto",
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a measure of some margins as observed, and as fitted with Wald intervals.

    Points are joined only along something ordered, such as time. Infinite or undefined values
    are left out, and the legend counts them.

    A regression's predictions are averaged over the covariates that are not shown, as in
    `RegressionResults.predicted`. Where the axis is a factor or a few values of `time`, and `by`
    has few values, the observed shares are drawn too. These are not adjusted, so confounding or
    dropout can set them apart from the fit.

    For a latent model with a continuous covariate, the default is each class's share along it, at
    the first wave of a Markov model. The shares too are averaged over the covariates not shown. A
    continuous covariate in `by` or `panels` is shown at its quartiles.

    Parameters
    ----------
    results : Results or RegressionResults
        A fitted model's ``results_``.
    measure, margins
        As for `Results.measure`: by default the model's own, or else the probabilities of each
        variable. A regression takes ``"probabilities"``, ``"cumulative"`` or ``"mean"``, and no
        `margins`.
    x : name, optional
        What runs along the axis: a stratum variable, ``"margin"`` or ``"level"``. For a table
        from `Table.from_long`, the last two are also known by the names of the time and the
        response. For a regression, a covariate or the response. By default the time, or else
        whichever has the most values.
    by : name or list of names, optional
        What is told apart by colour, named as for `x`. Whatever else varies is told apart by
        shape. By default every series has its own colour and shape.
    panels : name, list of names, "auto" or None, default="auto"
        What gets an Axes each, named as for `x`. ``"auto"`` makes panels if no `ax` is given and
        one Axes would be crowded.
    alpha : float, default=0.05
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes
        The first, if there are panels. The others are in its ``figure.axes``.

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
    if not hasattr(results, "_plot_data"):
        raise TypeError(f"results must be a fitted model's results_, not {type(results).__name__}.")
    grouped = _names(by) + ([] if _is_auto(panels) else _names(panels))
    data = results._plot_data(measure, margins, _names(x), grouped, alpha)
    return draw_estimates(data, x, by, alpha, ax, panels)


class _Layout(NamedTuple):
    """The dimensions along the axis, and those shown by colour, by shape alone and by panel."""

    on_axis: list[Dimension]
    coloured: list[Dimension]
    shaped: list[Dimension]
    panelled: list[Dimension]


def draw_estimates(
    data: PlotData, x: Any, by: Any, alpha: float, ax: "Axes | None", panels: Any = None
) -> "Axes":
    """`x`, `by` and `panels` name dimensions of the data, and are as in `plot_margins`."""
    frame = data.frame.where(np.isfinite(data.frame))
    layout = _arrange(data, x, by, None if _is_auto(panels) and ax is not None else panels)
    in_legend = layout.coloured + layout.shaped
    along = _combine(layout.on_axis, len(frame))
    series = _combine(in_legend, len(frame))
    groups = _combine(layout.panelled, len(frame))
    DRAWN_SERIES.check(len(series.labels), "This plot", "Choose fewer or smaller margins.")
    DRAWN_PANELS.check(len(groups.labels), "This plot", "Choose fewer or smaller margins.")
    if layout.panelled and ax is not None:
        raise ValueError("Panels need a figure of their own: give either panels or ax.")
    title, names = _series_names(in_legend, series)
    if layout.panelled:
        axes = _new_panels(layout.panelled, groups, along, [title, *names])
    else:
        axes = [_single_axes(ax, along, [title, *names], len(frame))]
    bands = _has_bands(data, along)
    styles = _styles(layout, series, along, bands)
    lines = {}
    for panel, own in enumerate(axes):
        slots, spacing = _lay_out_axis(own, along)
        rows = np.flatnonzero(groups.codes == panel)
        spread = 0.0 if bands else 0.4 if along.ordered else 0.7
        places = slots[along.codes[rows]] + _dodge(along.codes[rows]) * spread * spacing
        for code in np.unique(series.codes[rows]):
            chosen = np.flatnonzero(series.codes[rows] == code)
            chosen = chosen[np.argsort(places[chosen], kind="stable")]
            style = styles[code] | {"ms": 5.0 if len(rows) <= 60 else 3.0}
            lines[code] = _draw_series(own, places[chosen], frame.iloc[rows[chosen]], style, bands)
        style_frame(own, "y")
    entries = _legend([(lines[code], name) for code, name in enumerate(names)], frame, alpha, bands)
    if layout.panelled:
        _label_panels(axes, data.quantity, entries, title)
    else:
        axes[0].set_ylabel(wrap([data.quantity], 45)[0], **PLAIN_TEXT)
        add_legend(axes[0], entries, title)
    return axes[0]


def _has_bands(data: PlotData, along: Dimension) -> bool:
    is_scale = along.values is not None or len(along.labels) > FEW_PLACES
    return data.bands and along.ordered and is_scale and len(along.labels) > 1


def _styles(layout: _Layout, series: Dimension, along: Dimension, bands: bool) -> list[dict]:
    """Each series' colour, marker and dashes, which are the same in every panel."""
    n_rows = len(series.codes)
    first_rows = np.unique(series.codes, return_index=True)[1]
    colours = _combine(layout.coloured, n_rows).codes[first_rows]
    shapes = _combine(layout.shaped or layout.coloured, n_rows).codes[first_rows]
    is_curve = bands and len(along.labels) > FEW_PLACES
    return [
        {
            "color": COLOURS[colour % len(COLOURS)],
            "marker": "" if is_curve else MARKERS[shape % len(MARKERS)],
            "ls": _DASHES[shape % len(_DASHES) if layout.shaped else 0] if along.ordered else "",
        }
        for colour, shape in zip(colours, shapes, strict=True)
    ]


def _tick_height(along: Dimension) -> float:
    """The inches that the axis's labels take if they have to be turned."""
    return 0.0 if along.values else text_size(wrap(along.labels))[0]


def _legend_size(names: list[str]) -> tuple[float, float]:
    """The inches that a legend takes, with these texts and the key to the symbols."""
    texts = wrap([*names, "95% interval"], LEGEND_WIDTH)
    height = sum(1.1 * text_size([text])[1] + 0.07 for text in texts) + 1.1
    return text_size(texts)[0] + 0.6, height


def _single_axes(ax: "Axes | None", along: Dimension, names: list[str], n_points: int) -> "Axes":
    legend_width, legend_height = _legend_size(names)
    width = np.clip(0.2 * n_points + 3.0, 5.2, 6.5 if along.values else 10.5)
    height = max(4.2 + _tick_height(along), legend_height)
    return get_axes(ax, width + legend_width, height, beside=legend_width)


def _new_panels(
    dimensions: list[Dimension], groups: Dimension, along: Dimension, names: list[str]
) -> list["Axes"]:
    """A titled Axes for each group, on one scale. Of two dimensions, the last makes the columns."""
    n_panels = len(groups.labels)
    n_columns = math.ceil(n_panels / math.ceil(n_panels / _MOST_PANELS_IN_ROW))
    if len(dimensions) > 1 and 1 < len(dimensions[-1].labels) <= _MOST_PANELS_IN_ROW + 1:
        n_columns = len(dimensions[-1].labels)
    elif n_panels == _MOST_PANELS_IN_ROW:
        n_columns = 2
    n_points = len(along.labels) * (1 if along.ordered else len(names))
    width = float(np.clip(0.17 * n_points + 1.0, 2.8, 3.4 if along.values else 6.0))
    n_columns = min(n_columns, max(int(15 / width), 1))
    n_rows = math.ceil(n_panels / n_columns)
    first_rows = np.unique(groups.codes, return_index=True)[1]
    titles = [
        "\n".join(wrap([_named(each, row) for each in dimensions], int(11 * width)))
        for row in first_rows
    ]
    legend_width, legend_height = _legend_size(names)
    height = n_rows * (2.2 + text_size(titles)[1]) + _tick_height(along) + 4 * LINE
    figure = new_figure(n_columns * width + legend_width + 0.7, max(height, legend_height))
    margins = leave_room(figure, legend_width)
    axes = list(
        figure.subplots(n_rows, n_columns, sharey=True, squeeze=False, gridspec_kw=margins).flat
    )
    for ax in axes[n_panels:]:
        ax.remove()
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, fontsize=FONT_SIZE, weight="bold", **PLAIN_TEXT)
    return axes[:n_panels]


def _label_panels(axes: list["Axes"], quantity: str, entries: list[tuple], title: str) -> None:
    """Label only the outer sides of the panels, and put one legend beside them all."""
    grid: Any = axes[0].get_gridspec()
    for ax in axes[: -grid.ncols]:
        ax.tick_params(labelbottom=False)
        ax.set_xlabel("")
    for ax in axes[:: grid.ncols]:
        ax.set_ylabel(wrap([quantity], 26)[0], **PLAIN_TEXT)
    figure: Any = axes[0].figure
    add_legend(figure, entries, title, loc="outside right upper", bbox_to_anchor=None)


def _is_auto(panels: Any) -> bool:
    return isinstance(panels, str) and panels == "auto"


def _names(given: Any) -> list[str]:
    return [] if given is None else list(map(str, given if is_collection(given) else [given]))


def _arrange(data: PlotData, x: Any, by: Any, panels: Any) -> _Layout:
    """Give each dimension that varies its part in the plot."""
    dimensions = data.dimensions
    on_axis = _find(dimensions, x, "x")
    coloured = _find(dimensions, by, "by")
    panelled = _find(dimensions, None if _is_auto(panels) else panels, "panels")
    roles = {"x": on_axis, "by": coloured, "panels": panelled}
    for first, second in combinations(roles, 2):
        if twice := set(roles[first]) & set(roles[second]):
            title = dimensions[twice.pop()].title
            raise ValueError(f"{title!r} cannot be both {first} and {second}.")

    def combined(places: list[int]) -> Dimension:
        return _combine([dimensions[place] for place in places], len(data.frame))

    def count(places: list[int]) -> int:
        return len(combined(places).labels)

    if not on_axis:
        singles = [[place] for place in range(len(dimensions))]
        for choices in (data.axis_choices, singles):
            free = [[k for k in choice if k not in coloured + panelled] for choice in choices]
            on_axis = max(free, key=count)
            if count(on_axis) > 1:
                break
    taken = on_axis + coloured + panelled
    others = [k for k, each in enumerate(dimensions) if k not in taken and len(each.labels) > 1]
    few = _FEW_BANDS if _has_bands(data, combined(on_axis)) else _FEW_SERIES
    if _is_auto(panels) and count(coloured + others) > few:
        # Colour keeps what the user named; or else the last dimension, such as the categories.
        is_alone = len(others) == 1 and count(others) > 2 * _FEW_SERIES
        split = others if coloured or is_alone else others[:-1]
        if DRAWN_PANELS.allows(count(split)):
            panelled = split
            others = others[len(split) :]
    if not coloured:
        coloured = others
        others = []
    parts = on_axis, coloured, others, panelled
    return _Layout(*([dimensions[place] for place in part] for part in parts))


def _find(dimensions: Sequence[Dimension], names: Any, argument: str) -> list[int]:
    """The places of the dimensions that the user named. A title comes before an alias."""
    places = {alias: k for k, each in enumerate(dimensions) for alias in each.aliases}
    places |= {each.title: k for k, each in reversed(list(enumerate(dimensions)))}
    names = _names(names)
    if unknown := [name for name in names if name not in places]:
        raise ValueError(
            f"{argument} must be one of {', '.join(map(repr, sorted(places)))}, not "
            f"{unknown[0]!r}. To plot by another variable of the table, fit the model with it "
            "in strata."
        )
    return list(dict.fromkeys(places[name] for name in names))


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


def _series_names(dimensions: Sequence[Dimension], series: Dimension) -> tuple[str, list[str]]:
    """The legend's title and entries. Several dimensions are named in each entry, if that fits."""
    first_rows = np.unique(series.codes, return_index=True)[1]
    names = [", ".join(_named(each, row) for each in dimensions) for row in first_rows]
    if len(dimensions) > 1 and max(map(len, names)) <= LEGEND_WIDTH:
        return "", names
    return series.title, [str(label) for label in series.labels]


def _named(dimension: Dimension, row: int) -> str:
    """A row's label with its dimension's title. A variable's name speaks for itself."""
    label = dimension.labels[dimension.codes[row]]
    is_variable = dimension.title == "margin" and not dimension.ordered
    return str(label) if is_variable else f"{dimension.title} = {label}"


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
        to_scale = has_room or len(slots) > FEW_PLACES
        if to_scale:
            slots = values
            spacing = least
            ax.set_xlabel(along.title, **PLAIN_TEXT)
        if has_room and len(slots) <= FEW_PLACES:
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
        hollow: dict[str, Any] = {"ls": "", "ms": 1.7 * style["ms"], "mfc": "none", "mew": 0.9}
        ax.plot(places, rows["observed"], **(style | hollow))
    if bands:
        ax.fill_between(places, lower, upper, color=style["color"], alpha=0.15, lw=0)
        return ax.plot(places, estimate, lw=1.4, **style)[0]
    half_widths = np.maximum([estimate - lower, upper - estimate], 0.0)
    return ax.errorbar(places, estimate, half_widths, lw=1.1, **style).lines[0]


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
