"""The profiles of latent classes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skcat._checks import check_alpha
from skcat._latent.results import LatentResults
from skcat._limits import DRAWN_SERIES
from skcat._progress import with_progress
from skcat._results.plot_data import Dimension, PlotData
from skcat._results.side_by_side import row_label
from skcat.plotting._canvas import (
    FONT_SIZE,
    LEGEND_WIDTH,
    PLAIN_TEXT,
    add_legend,
    get_axes,
    horizontal_labels,
    inner_size,
    series_style,
    set_ticks,
    style_frame,
    text_size,
    wrap,
)
from skcat.plotting._margins import draw_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = (-0.03, 1.03)


@with_progress("plotting")
def plot_classes(results: Any, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
    """Draw each latent class's probability of each answer, with Wald intervals.

    If every item has two categories, only the second is drawn. Otherwise the categories are
    grouped by item. The legend gives the classes' sizes, over all strata, and in a Markov model at
    the first wave.

    Parameters
    ----------
    results : Results
        The ``results_`` of a fitted model with latent variables.
    alpha : float, default=0.05
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import LatentClassModel
    >>> from skcat.datasets import load_values
    >>> from skcat.plotting import plot_classes
    >>> results = LatentClassModel(random_state=0).fit(load_values()).results_
    >>> [label.get_text() for label in plot_classes(results).get_xticklabels()]
    ['A = 2', 'B = 2', 'C = 2', 'D = 2']
    """
    check_alpha(alpha)
    if not isinstance(results, LatentResults):
        raise TypeError(
            "results must be the results_ of a fitted model with latent variables, such as "
            f"LatentClassModel, not {type(results).__name__}."
        )
    frame = results._frame(results._frames.responses, alpha)
    labels = frame.index.to_frame(index=False)
    classes = pd.Series(_classes(results, labels))
    answers = labels["category"].astype(str)
    order = None
    if "variable" in labels:
        items = labels.groupby([name for name in labels if name != "category"], sort=False)
        if (items.size() != 2).any():
            return _draw_by_item(frame, labels, classes, alpha, ax)
        is_shown = (items.cumcount() == 1).to_numpy()
        frame = frame[is_shown]
        classes = classes[is_shown]
        answers = (labels["variable"].astype(str) + " = " + answers)[is_shown]
        order = list(dict.fromkeys(answers))
    dimensions = [Dimension.of("", answers, order), Dimension.of("", list(classes))]
    data = PlotData("probability", frame[["estimate", "lower", "upper"]], dimensions, [[0]])
    ax = draw_estimates(data, None, None, alpha, ax)
    ax.set_ylim(*_LIMITS)
    return ax


def _draw_by_item(
    frame: pd.DataFrame, labels: pd.DataFrame, classes: pd.Series, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Each item is a band, named above, in which a line joins each class's categories."""
    answer, answers = pd.factorize(pd.MultiIndex.from_frame(labels[["variable", "category"]]))
    item, items = pd.factorize(answers.get_level_values(0))
    # One slot is left empty between items, which also breaks the lines.
    slots = np.arange(len(answers)) + item
    series, names = pd.factorize(classes)
    DRAWN_SERIES.check(len(names), "This plot", "Draw response_probabilities for some groups.")
    categories = [str(label) for label in answers.get_level_values(1)]
    width = np.clip(0.2 * slots[-1] + 2.5, 6.0, 16.0)
    width += text_size(wrap(list(names), LEGEND_WIDTH))[0]
    # Long labels are turned upright, above and below, and must not take the plot's height.
    height = 3.6 + text_size(wrap(categories))[0] + text_size(wrap(list(map(str, items))))[0]
    ax = get_axes(ax, width, height)
    values = frame[["estimate", "lower", "upper"]].to_numpy()
    entries = []
    for number, name in enumerate(names):
        rows = np.full((slots[-1] + 1, 3), np.nan)
        rows[slots[answer[series == number]]] = values[series == number]
        estimate, lower, upper = rows.T
        places = np.arange(len(rows)) + 0.4 * (number - (len(names) - 1) / 2) / len(names)
        style = series_style(number)
        ax.vlines(places, lower, upper, color=style["color"], lw=0.9)
        entries.append((ax.plot(places, estimate, lw=1.1, ms=3.5, **style)[0], name))

    sizes = np.bincount(item)
    centres = np.bincount(item, slots) / sizes
    for centre, half in zip(centres[1::2], (sizes[1::2] + 1) / 2, strict=True):
        ax.axvspan(centre - half, centre + half, color="#f2f2f2", lw=0, zorder=0)
    room = inner_size(ax)[0] / (slots[-1] + 2)
    set_ticks(ax.xaxis, slots, *horizontal_labels(categories, room))
    titles, turned = horizontal_labels(list(items), room * (sizes.min() + 1))
    ax.xaxis.remove_overlapping_locs = False
    ax.tick_params(axis="x", which="minor", length=0, labelbottom=False, labeltop=True)
    ax.set_xticks(centres, titles, minor=True, size=FONT_SIZE, rotation=90 * turned, **PLAIN_TEXT)
    ax.set(xlim=(-1, slots[-1] + 1), ylim=_LIMITS)
    ax.set_ylabel(f"probability, with {100 * (1 - alpha):g}% interval", **PLAIN_TEXT)
    style_frame(ax, "y")
    add_legend(ax, entries)
    return ax


def _classes(results: LatentResults, labels: pd.DataFrame) -> list[str]:
    """Each row's class with its size, and its latent variable if there are several."""
    sizes = results._frames.overall_sizes()
    names = labels["latent"] if "latent" in labels else [next(iter(sizes))] * len(labels)
    words = names if "latent" in labels else ["class"] * len(labels)
    classes = list(zip(words, names, labels["class"], strict=True))
    groups = labels.drop(columns=["latent", "variable", "class", "category"], errors="ignore")
    if len(groups.columns):
        cells = [row_label(row, groups.columns) for row in groups.itertuples(index=False)]
        return [f"{word} {k}, {cell}" for (word, _, k), cell in zip(classes, cells, strict=True)]
    return [f"{word} {k} ({sizes[name][k]:.0%})" for word, name, k in classes]
