"""The adjusted residuals of a margin's cells, as a heat map or a mosaic (Friendly 1994)."""

import math
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys, count_cells
from skcat._limits import DRAWN_CELLS
from skcat._progress import with_progress
from skcat._results.fit_statistics import fit_of
from skcat._results.measuring import Measurement
from skcat._results.results import Results
from skcat._table import TableData
from skcat._typing import Array
from skcat.measures._binding import as_measure
from skcat.measures._margins import MeasureSpec, find_axes
from skcat.plotting._canvas import (
    CHARACTER,
    DARK_GREY,
    FONT_SIZE,
    LINE,
    PLAIN_TEXT,
    add_legend,
    add_legend_above,
    get_axes,
    horizontal_labels,
    inner_size,
    label_axis,
    set_ticks,
    text_size,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A mosaic has four sides to label.
_MOST_VARIABLES = 4
# The colours span at least this much, so that the residuals of a good fit look pale.
_LEAST_RANGE = 4.0
# From the highest residuals to the lowest, and then those that are undefined.
_SHADES: dict[str, dict[str, Any]] = {
    "above 4": {"facecolor": "#2166ac"},
    "2 to 4": {"facecolor": "#92c5de"},
    "−2 to 2": {"facecolor": "#eeeeee"},
    "−4 to −2": {"facecolor": "#f4a582"},
    "below −4": {"facecolor": "#b2182b"},
    "undefined": {"facecolor": "white", "hatch": "///"},
}
_EDGE: dict[str, Any] = {"edgecolor": "#777777", "linewidth": 0.5}
# The space round the unit square, for the lines that lead to the labels.
_BORDER = 0.035


class MarginCells(NamedTuple):
    """With gaps in the data, `observed` is the saturated fit."""

    names: list[str]
    labels: list[tuple]
    observed: Array
    residuals: Array
    impossible: Array


def _margin_cells(results: Any, margin: Any) -> MarginCells:
    """The margin is summed over every other variable, strata included."""
    fit = fit_of(results, "results")
    data = fit.data
    axes = _default_margin(data) if margin is None else find_axes(data, margin, "margin")
    if not axes:
        raise ValueError("margin must name at least one variable.")
    shape = [data.shape[axis] for axis in axes]
    size = math.prod(shape)
    DRAWN_CELLS.check(
        size, "This plot", "Choose fewer variables with margin=, or merge categories."
    )
    frame = Measurement(fit, MeasureSpec(as_measure("frequencies"), (axes,), pooled=True)).frame()
    n_zeros = np.bincount(cell_keys(data.zeros, data.shape, axes), minlength=size)
    impossible = np.array([n == data.n_cells // size for n in n_zeros.tolist()])
    return MarginCells(
        [str(data.names[axis]) for axis in axes],
        [data.labels[axis] for axis in axes],
        frame["observed"].to_numpy().reshape(shape),
        np.where(impossible, np.nan, frame["resid_adjusted"]).reshape(shape),
        impossible.reshape(shape),
    )


def _default_margin(data: TableData) -> tuple[int, ...]:
    axes = tuple(range(len(data.names)))
    is_small = len(axes) <= _MOST_VARIABLES and DRAWN_CELLS.allows(count_cells(data.shape, axes))
    return axes if is_small else axes[:2]


@with_progress("plotting")
def plot_residuals(results: Results, margin: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a heat map of the adjusted residuals of a margin.

    Blue cells hold more than the model expects, and red cells fewer. If the model holds, each
    residual is about standard normal.

    Parameters
    ----------
    results : Results
        A fitted model's ``results_``.
    margin : variable or list of variables, optional
        The first half make the rows, and the rest the columns. By default the whole table, or
        its first two variables if it has more than four or is too large to draw. Name a layer
        first, as in ``["country", "father", "son"]``, to stack the layers' tables.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_vision
    >>> from skcat.plotting import plot_residuals
    >>> ax = plot_residuals(MarginalHomogeneity().fit(load_vision()).results_)
    >>> ax.get_ylabel(), ax.get_xlabel()
    ('right', 'left')
    """
    cells = _margin_cells(results, margin)
    split = (len(cells.names) + 1) // 2
    rows = _combinations(cells.labels[:split])
    columns = _combinations(cells.labels[split:])
    values = cells.residuals.reshape(len(rows), len(columns))
    label_width, label_height = text_size(wrap(rows, 36))
    width = np.clip(0.65 * len(columns), 1.8, 10) + label_width + 2.2
    # Rows grow to hold labels of several lines, up to a height of 24 inches.
    height = max(np.clip(0.5 * len(rows), 2.2, 9), min(1.2 * label_height * len(rows), 24))
    ax = get_axes(ax, width, height + text_size(wrap(columns))[0] + 1.0, beside=label_width + 1.0)
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=_LEAST_RANGE))
    image = ax.imshow(
        values, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    label_axis(ax, "y", rows, " / ".join(cells.names[:split]))
    label_axis(ax, "x", columns, " / ".join(cells.names[split:]))
    _write_values(ax, values, limit)
    _draw_rules(ax, cells, split)
    _mark_blanks(ax, values, cells.impossible.reshape(values.shape))
    bar = ax.figure.colorbar(image, ax=ax, label="Adjusted residual", pad=0.03, aspect=25)
    bar.ax.tick_params(labelsize=FONT_SIZE)
    bar.ax.spines[:].set_visible(False)
    return ax


def _combinations(labels: list[tuple]) -> list[str]:
    return [" / ".join(map(str, combination)) for combination in product(*labels)]


def _write_values(ax: "Axes", values: Array, limit: float) -> None:
    """Print each residual in its cell, if there is room."""
    places = np.argwhere(np.isfinite(values))
    texts = [f"{values[row, column]:z.1f}".replace("-", "−") for row, column in places]
    room = np.divide(inner_size(ax), values.shape[::-1])
    if texts and (room >= 0.9 * np.array(text_size(texts))).all():
        for (row, column), text in zip(places, texts, strict=True):
            colour = "white" if abs(values[row, column]) > 0.6 * limit else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, size=FONT_SIZE)


def _draw_rules(ax: "Axes", cells: MarginCells, split: int) -> None:
    """White lines between the cells, wider between the categories of an outer variable."""
    shape = cells.residuals.shape
    for sizes, draw in ((shape[:split], ax.axhline), (shape[split:], ax.axvline)):
        count = math.prod(sizes)
        block = math.prod(sizes[1:])
        for place in range(1, count):
            width = 4.0 if block > 1 and place % block == 0 else min(1.0, 15 / count)
            draw(place - 0.5, color="white", linewidth=width)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)


def _mark_blanks(ax: "Axes", values: Array, impossible: Array) -> None:
    from matplotlib.patches import Rectangle

    entries = []
    for label, where, colour, hatch in (
        ("structural zero", impossible, "white", "xxx"),
        ("residual undefined", np.isnan(values) & ~impossible, "#d9d9d9", "///"),
    ):
        style: dict[str, Any] = {"fc": colour, "ec": "#999999", "hatch": hatch, "lw": 0}
        patches = [
            ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, **style))
            for row, column in np.argwhere(where)
        ]
        entries += [(patch, label) for patch in patches[:1]]
    if entries:
        add_legend_above(ax, entries, 2)


@with_progress("plotting")
def plot_mosaic(results: Results, margin: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a mosaic of a margin, shaded by its adjusted residuals.

    A tile's area is proportional to its count; with incomplete data, to the saturated fit's.
    Blue tiles hold more than the model expects, and red tiles fewer. A circle marks an empty
    cell, and a cross a structural zero.

    Parameters
    ----------
    results : Results
        A fitted model's ``results_``.
    margin : variable or list of variables, optional
        Up to four, which split the height and the width in turn, and are labelled on the left,
        top, right and bottom. By default the whole table, or its first two variables if it has
        more than four or is too large to draw.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import LoglinearModel
    >>> from skcat.datasets import load_verdicts
    >>> from skcat.plotting import plot_mosaic
    >>> results = LoglinearModel().fit(load_verdicts()).results_
    >>> len(plot_mosaic(results, ["fault", "verdict"]).patches)
    4
    """
    cells = _margin_cells(results, margin)
    shape = cells.observed.shape
    if len(shape) > _MOST_VARIABLES:
        raise ValueError(
            f"A mosaic shows at most {_MOST_VARIABLES} variables, and margin has {len(shape)}. "
            "Choose fewer, or use plot_residuals."
        )
    texts = [text_size(wrap(labels))[0] for labels in cells.labels]
    ax = get_axes(
        ax,
        np.clip(0.55 * np.prod(shape[1::2]), 4.6, 10) + sum(texts[::2]) + 2.2,
        np.clip(0.55 * np.prod(shape[::2]), 4.2, 10) + sum(texts[1::2]) + 0.8,
    )
    levels = _split(cells.observed)
    entries = _draw_tiles(ax, cells, *levels[-1])
    ax.set(xlim=(-_BORDER, 1 + _BORDER), ylim=(1 + _BORDER, -_BORDER), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.grid(False)
    for depth, boxes in enumerate(levels):
        _label_side(ax, cells, depth, *boxes)
    # The legend stands clear of the third variable's labels, which are on the right.
    clearance = text_size(wrap(cells.labels[2]))[0] + 3 * LINE if len(shape) > 2 else 0.0
    add_legend(ax, entries, "Adjusted residual", **_shifted_right(ax, clearance))
    return ax


def _split(counts: Array) -> list[tuple[Array, Array]]:
    """After each variable, the corners and sizes of the boxes, with (y, x) on the last axis."""
    gaps = np.zeros(counts.ndim)
    spans = np.zeros((counts.ndim + 1, 2))  # the gaps inside one box, at each depth
    for depth in reversed(range(counts.ndim)):
        side = depth % 2
        size = counts.shape[depth]
        n_gaps = np.prod(counts.shape[side : depth + 1 : 2])
        gaps[depth] = min(0.03 if depth < 2 < counts.ndim else 0.012, 0.13 / n_gaps)
        spans[depth] = spans[depth + 1]
        spans[depth, side] = size * spans[depth + 1, side] + (size - 1) * gaps[depth]
    # Gaps are set aside first, so that they take nothing from the proportions of the areas.
    corners = np.zeros(2)
    free = 1 - spans[0]
    levels = []
    for depth, size in enumerate(counts.shape):
        side = depth % 2
        parts = counts.sum(axis=tuple(range(depth + 1, counts.ndim)))
        parts = np.where(parts.any(axis=-1, keepdims=True), parts, 1.0)
        corners, free = (np.repeat(each[..., None, :], size, axis=-2) for each in (corners, free))
        free[..., side] *= parts / parts.sum(axis=-1, keepdims=True)
        sizes = free + spans[depth + 1]
        steps = sizes[..., side] + gaps[depth]
        corners[..., side] += np.cumsum(steps, axis=-1) - steps
        levels.append((corners, sizes))
    return levels


def _shade(residual: float) -> str:
    if np.isnan(residual):
        return "undefined"
    strength = int(abs(residual) > 2) + int(abs(residual) > 4)
    return list(_SHADES)[2 - strength if residual > 0 else 2 + strength]


def _draw_tiles(ax: "Axes", cells: MarginCells, corners: Array, sizes: Array) -> list[tuple]:
    """Draw every cell, and give the entries of the legend."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch, Rectangle

    empty = (cells.observed == 0) & ~cells.impossible
    for cell in map(tuple, np.argwhere(cells.observed > 0)):
        y, x = corners[cell]
        height, width = sizes[cell]
        style = _SHADES[_shade(cells.residuals[cell])]
        ax.add_patch(Rectangle((x, y), width, height, **style, **_EDGE))
    entries: list[tuple] = [(Patch(**style, **_EDGE), name) for name, style in _SHADES.items()]
    if not np.isnan(cells.residuals[~cells.impossible]).any():
        entries.pop()
    centres = (corners + sizes / 2)[..., ::-1]
    key: dict[str, Any] = {"color": DARK_GREY, "ls": "", "ms": 5, "mew": 0.8, "mfc": "none"}
    if empty.any():
        colours = [_SHADES[_shade(residual)]["facecolor"] for residual in cells.residuals[empty]]
        x, y = centres[empty].T
        ax.scatter(x, y, s=20, c=colours, edgecolors=DARK_GREY, linewidths=0.6, zorder=3)
        entries.append((Line2D([], [], marker="o", **key), "empty cell"))
    if cells.impossible.any():
        (crosses,) = ax.plot(*centres[cells.impossible].T, marker="x", **key)
        entries.append((crosses, "structural zero"))
    return entries


def _label_side(ax: "Axes", cells: MarginCells, depth: int, corners: Array, sizes: Array) -> None:
    """Label one variable along the boxes that touch its side: left, top, right or bottom."""
    side = depth % 2
    is_far = depth >= 2
    touching = tuple(slice(None) if d % 2 == side else -is_far for d in range(depth + 1))
    centres = (corners + sizes / 2)[touching][..., side].ravel()
    labels = cells.labels[depth] * (len(centres) // len(cells.labels[depth]))
    texts, turned, places = _place_labels(labels, centres, inner_size(ax)[1 - side], bool(side))
    ends = np.array([0.006, _BORDER])
    for centre, place in zip(centres, places, strict=True):
        line = (1 + ends if is_far else -ends, np.array([centre, place]))
        ax.plot(*(line[::-1] if side else line), color="#999999", linewidth=0.6)
    if is_far:
        host = ax.secondary_xaxis("bottom") if side else ax.secondary_yaxis("right")
        host.spines[:].set_visible(False)
    axis: Any = getattr(host if is_far else ax, "xaxis" if side else "yaxis")
    if depth == 1:
        axis.set_ticks_position("top")
        axis.set_label_position("top")
    axis.set_tick_params(length=0, pad=2)
    set_ticks(axis, places, texts, turned)
    axis.set_label_text(cells.names[depth], fontweight="bold", **PLAIN_TEXT)


def _place_labels(
    labels: tuple, centres: Array, length: float, horizontal: bool
) -> tuple[list[str], bool, Array]:
    """The texts, whether they are turned to stay near their boxes, and their places."""
    texts, turned = (
        horizontal_labels(labels, length / len(labels)) if horizontal else (wrap(labels), False)
    )
    if horizontal and not turned:
        places = _spread(centres, (text_size(texts)[0] + CHARACTER) / length)
        if np.abs(places - centres).max() < 0.1:
            return texts, False, places
        texts = wrap(labels)
    return texts, horizontal, _spread(centres, 1.3 * text_size(texts)[1] / length)


def _spread(centres: Array, distance: float) -> Array:
    """The places in [0, 1] nearest to `centres` that are `distance` apart, or else evenly apart."""
    from scipy.optimize import isotonic_regression

    offsets = np.arange(len(centres)) * min(distance, 1 / max(len(centres) - 1, 1))
    return np.clip(isotonic_regression(centres - offsets).x, 0, 1 - offsets[-1]) + offsets


def _shifted_right(ax: "Axes", clearance: float) -> dict[str, Any]:
    from matplotlib.transforms import ScaledTranslation

    shift = ScaledTranslation(clearance, 0, ax.figure.dpi_scale_trans)
    return {"bbox_transform": ax.transAxes + shift}
