"""A mosaic of observed counts, shaded by residuals (Friendly 1994)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skcat._results.results import Results
from skcat._typing import Array
from skcat.plotting._canvas import (
    CHARACTER,
    DARK_GREY,
    LINE,
    PLAIN_TEXT,
    add_legend,
    get_axes,
    horizontal_labels,
    inner_size,
    set_ticks,
    text_size,
    wrap,
)
from skcat.plotting._residuals import MOST_VARIABLES, MarginCells, margin_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    cells = margin_cells(results, margin)
    shape = cells.observed.shape
    if len(shape) > MOST_VARIABLES:
        raise ValueError(
            f"A mosaic shows at most {MOST_VARIABLES} variables, and margin has {len(shape)}. "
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
        (y, x) = corners[cell]
        (height, width) = sizes[cell]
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
