"""Axes, legends and labels, with whatever the user wrote kept as plain text."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FONT_SIZE = 9
DARK_GREY = "#333333"
# Okabe and Ito's (2008) colours, which stay apart under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# With seven colours, six shapes give each of 42 series a pair of its own.
MARKERS = "os^DvP"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# The inches that a character and a line of text take.
CHARACTER = 0.6 * FONT_SIZE / 72
LINE = 1.25 * FONT_SIZE / 72
# The characters in a line of a legend.
LEGEND_WIDTH = 30
# A word is split over two lines only if it has more characters than this.
_LONGEST_WORD = 60


def get_axes(ax: "Axes | None", width: float, height: float, beside: float | None = None) -> "Axes":
    """The user's axes, or those of a new figure of this size in inches.

    `beside` is the part of the width that labels and legends will take.
    """
    if ax is not None:
        return ax
    figure = new_figure(width, height)
    return figure.subplots(gridspec_kw=None if beside is None else leave_room(figure, beside))


def leave_room(figure: "Figure", inches: float) -> dict[str, float]:
    """Provisional margins, so that tick labels are fitted to the width that the axes will keep."""
    return {"left": 0.01, "right": 1 - inches / figure.get_figwidth()}


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "skcat.plotting needs matplotlib, which the plot extra installs. In a clone of "
            'skcat, run: pip install ".[plot]"'
        ) from error
    figure = pyplot.figure(figsize=(width, height))
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.12)
    return figure


def inner_size(ax: "Axes") -> tuple[float, float]:
    """The width and height that the axes are likely to keep beside their labels and legend."""
    width, height = np.divide(ax.bbox.size, ax.figure.dpi)
    return 0.8 * width, 0.85 * height


def wrap(labels: Sequence[Any], width: int = 24) -> list[str]:
    """Long labels on several lines. Nothing is cut, since two may differ only at the end."""

    def fill(line: str) -> str:
        longest_word = min(max(map(len, line.split()), default=0), _LONGEST_WORD)
        room = max(width, len(line) // 3 + 6, longest_word)
        return textwrap.fill(line, room, break_on_hyphens=False)

    return ["\n".join(map(fill, str(label).split("\n"))) for label in labels]


def text_size(texts: Sequence[str]) -> tuple[float, float]:
    """The width and height in inches that would hold any of the texts."""
    lines = [text.split("\n") for text in texts]
    return CHARACTER * max(len(line) for own in lines for line in own), LINE * max(map(len, lines))


def horizontal_labels(labels: Sequence[Any], room: float) -> tuple[list[str], bool]:
    """Labels for a horizontal axis with `room` inches each, and whether they must be turned."""
    width = max(int(room / CHARACTER) - 1, 1)
    texts = [textwrap.fill(str(label), width, break_long_words=False) for label in labels]
    texts = [re.sub(r"\n/[ \n]", " /\n", text) for text in texts]
    wide, high = text_size(texts)
    if wide <= max(room - CHARACTER / 2, 2 * CHARACTER) and high <= 3 * LINE:
        return texts, False
    return wrap(labels, 24 if room > 2 * LINE else 48), True


def set_ticks(axis: Any, places: Any, texts: Sequence[str], turned: bool = False) -> None:
    axis.set_ticks(places, texts, fontsize=FONT_SIZE, rotation=90 * turned, **PLAIN_TEXT)


def label_axis(ax: "Axes", side: str, labels: Sequence[Any], title: str) -> None:
    """Label the places 0, 1, … of the "x" or "y" axis, or as many of them as can be read."""
    room = inner_size(ax)[side == "y"] / len(labels)
    texts, turned = horizontal_labels(labels, room) if side == "x" else (wrap(labels, 36), False)
    needed = text_size(texts)[side == "y" or turned]
    step = max(math.ceil(0.75 * needed / room), 1)
    axis = ax.xaxis if side == "x" else ax.yaxis
    set_ticks(axis, np.arange(len(labels))[::step], texts[::step], turned)
    axis.set_label_text(title, **PLAIN_TEXT)


def add_legend(
    ax: "Axes | Figure", entries: Sequence[tuple[Any, str]], title: str = "", **placing: Any
) -> None:
    """A legend of (handle, label) pairs, by default to the right of the axes."""
    placing = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0)} | placing
    handles, labels = zip(*entries, strict=True)
    # Labels go in afterwards, because matplotlib hides those that start with an underscore.
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize=FONT_SIZE, **placing)
    legend.set_title(wrap([title], LEGEND_WIDTH)[0])
    legend.set_alignment("left")
    legend.get_title().set(size=FONT_SIZE, weight="bold", **PLAIN_TEXT)
    for text, label in zip(legend.get_texts(), wrap(labels, LEGEND_WIDTH), strict=True):
        text.set(text=label, **PLAIN_TEXT)


def add_legend_above(
    ax: "Axes", entries: Sequence[tuple[Any, str]], n_columns: int, title: str = ""
) -> None:
    placing = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0}
    add_legend(ax, entries, title, ncols=n_columns, **placing)


def series_style(number: int) -> dict[str, Any]:
    """The colour and marker of a series."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def write_beside(
    ax: "Axes", rows: Any, texts: Sequence[str], width: float, colour: str = DARK_GREY
) -> None:
    """A column of figures, `width` inches wide, to the right of the axes."""
    for row, text in zip(rows, texts, strict=True):
        ax.annotate(
            text,
            (1, row),
            xycoords=ax.get_yaxis_transform(),
            xytext=(72 * width + 6, 0),
            textcoords="offset points",
            ha="right",
            va="center",
            size=FONT_SIZE,
            color=colour,
        )


def style_frame(ax: "Axes", grid: Any) -> None:
    """A light frame, with grid lines for the "x" or "y" axis."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="#e6e6e6", linewidth=0.8)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=FONT_SIZE)


def label_rows(ax: "Axes", rows: Any, texts: Sequence[str]) -> None:
    """The frame of a forest plot: labelled rows, with no vertical axis."""
    style_frame(ax, "x")
    set_ticks(ax.yaxis, rows, texts)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
