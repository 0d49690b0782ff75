"""Models ranked by one criterion."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from skcat._checks import check_choice
from skcat._typing import Array
from skcat.plotting._canvas import (
    COLOURS,
    DARK_GREY,
    LINE,
    add_legend_above,
    get_axes,
    label_axis,
    style_frame,
    text_size,
    wrap,
    write_beside,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Criterion = Literal[
    "aic",
    "bic",
    "qic",
    "cv_score",
    "aic_deviance",
    "deviance",
    "pearson_chi2",
    "pvalue",
    "delta_aic",
    "delta_bic",
    "delta_qic",
]

_TITLES = {
    "delta_aic": "AIC above the lowest",
    "delta_bic": "BIC above the lowest",
    "delta_qic": "QIC above the lowest",
    "aic_deviance": "G² − 2 df",
    "deviance": "G²",
    "pearson_chi2": "Pearson's X²",
    "pvalue": "p-value of the fit",
    "cv_score": "Cross-validated score",
}
# Differences keep their digits where the criteria themselves are too large to.
_DIFFERENCES = {"aic": "delta_aic", "bic": "delta_bic", "qic": "delta_qic"}
_HIGHER_IS_BETTER = ("pvalue", "cv_score")


def plot_comparison(
    frame: pd.DataFrame, criterion: Criterion = "bic", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw models in the order of a criterion, with the best at the top.

    Parameters
    ----------
    frame : DataFrame
        The result of `skcat.model_selection.compare`.
    criterion : str, default="bic"
        ``"aic"``, ``"bic"`` or ``"qic"``, drawn as the excess over the lowest; ``"cv_score"``,
        drawn with one standard error on each side; or ``"aic_deviance"``, ``"deviance"``,
        ``"pearson_chi2"`` or ``"pvalue"``.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from skcat.plotting import plot_comparison
    >>> frame = pd.DataFrame({"delta_bic": {"symmetry": 19.0, "conditional": 0.0}})
    >>> ax = plot_comparison(frame)
    >>> ax.get_yticklabels()[0].get_text()
    'conditional'
    """
    column = _find_column(frame, criterion)
    values = frame[column].to_numpy(dtype=float, na_value=np.nan)
    higher = column in _HIGHER_IS_BETTER
    order = np.argsort(-values if higher else values, kind="stable")
    frame = frame.iloc[order]
    values = values[order]
    width, height = text_size(wrap(list(frame.index), 36))
    ax = get_axes(ax, width + 5.5, min(len(frame) * (height + 1.2 * LINE), 40) + 1.3)
    entries = _draw_points(ax, values, "highest" if higher else "lowest")
    if column == "cv_score" and "cv_se" in frame:
        shown = np.isfinite(values)
        errors = frame["cv_se"].to_numpy(dtype=float)
        errors = np.where(np.isfinite(errors), errors, np.nan)[shown]
        bars = ax.errorbar(
            values[shown], np.flatnonzero(shown), xerr=errors, fmt="none", color=DARK_GREY
        )
        entries.append((bars, "± 1 standard error"))
    _write_values(ax, values, ".4f" if column == "cv_score" else ".3g" if higher else ",.1f")
    ax.set(ylim=(len(frame) - 0.5, -0.5), xlabel=_TITLES[column])
    label_axis(ax, "y", list(frame.index), "")
    style_frame(ax, "both")
    add_legend_above(ax, entries, 3)
    return ax


def _find_column(frame: Any, criterion: str) -> str:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be the data frame from compare, not {type(frame).__name__}.")
    check_choice("criterion", criterion, [*_DIFFERENCES, *_TITLES])
    column = _DIFFERENCES.get(criterion, criterion)
    if column not in frame:
        usable = [
            name for name in (*_DIFFERENCES, "cv_score") if _DIFFERENCES.get(name, name) in frame
        ]
        remedy = f"Use criterion={usable[0]!r}." if usable else "Pass the result of compare."
        remedy = "Give compare a cv=." if column == "cv_score" else remedy
        raise ValueError(f"frame has no column {column!r}. {remedy}")
    if frame.empty:
        raise ValueError("frame has no models to draw.")
    return column


def _draw_points(ax: "Axes", values: Array, superlative: str) -> list[tuple]:
    """Draw the sorted values, and give the entries of the legend."""
    finite = np.isfinite(values)
    best = finite & (values == values[0])
    entries: list[tuple] = []
    for label, rows, colour, marker in (
        (superlative, best, COLOURS[1], "D"),
        ("other models", finite & ~best, COLOURS[0], "o"),
    ):
        (points,) = ax.plot(values[rows], np.flatnonzero(rows), marker, color=colour, zorder=3)
        entries.append((points, label))
    return entries


def _write_values(ax: "Axes", values: Array, form: str) -> None:
    """A column of figures on the right, since close values cannot be read from the axis."""
    texts = [format(value, form if abs(value) < 1e7 else ".3g") for value in values]
    texts = ["undefined" if text == "nan" else text.replace("-", "−") for text in texts]
    write_beside(ax, range(len(texts)), texts, text_size(texts)[0])
