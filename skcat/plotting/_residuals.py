"""The adjusted residuals of a margin's cells, and their heat map."""

import math
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys, count_cells
from skcat._limits import DRAWN_CELLS
from skcat._results.fit_statistics import fit_of
from skcat._results.measuring import Measurement
from skcat._results.results import Results
from skcat._table import TableData
from skcat._typing import Array
from skcat.measures._binding import as_measure
from skcat.measures._margins import MeasureSpec, find_axes
from skcat.plotting._canvas import (
    FONT_SIZE,
    add_legend,
    get_axes,
    inner_size,
    label_axis,
    text_size,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A mosaic has four sides to label.
MOST_VARIABLES = 4
# The colours span at least this much, so that the residuals of a good fit look pale.
_LEAST_RANGE = 4.0


class MarginCells(NamedTuple):
    """With gaps in the data, `observed` is the saturated fit."""

    names: list[str]
    labels: list[tuple]
    observed: Array
    residuals: Array
    impossible: Array


def margin_cells(results: Any, margin: Any) -> MarginCells:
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
    is_small = len(axes) <= MOST_VARIABLES and DRAWN_CELLS.allows(count_cells(data.shape, axes))
    return axes if is_small else axes[:2]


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
        its first two variables if it has more than four or is too large to draw.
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
    cells = margin_cells(results, margin)
    split = (len(cells.names) + 1) // 2
    rows = _combinations(cells.labels[:split])
    columns = _combinations(cells.labels[split:])
    values = cells.residuals.reshape(len(rows), len(columns))
    ax = get_axes(
        ax,
        np.clip(0.65 * len(columns), 1.8, 10) + text_size(wrap(rows, 36))[0] + 2.2,
        np.clip(0.5 * len(rows), 2.2, 9) + text_size(wrap(columns))[0] + 1.0,
    )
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
        add_legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderpad=0)
