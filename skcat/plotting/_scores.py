"""Estimated scores and layer strengths, with intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skcat._checks import check_alpha
from skcat._nonlinear.results import MultiplicativeResults
from skcat._nonlinear.statement import TermNames
from skcat.plotting._canvas import (
    DARK_GREY,
    FONT_SIZE,
    LINE,
    PLAIN_TEXT,
    add_legend_above,
    get_axes,
    label_axis,
    label_rows,
    series_style,
    style_frame,
    text_size,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_POINTS: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "elinewidth": 1.2}


def plot_scores(
    results: Any,
    term: str | None = None,
    *,
    sort: bool = False,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the scores of a log-multiplicative term, or its strength in each layer.

    Each category has a row, under its variable, with a point and a Wald interval for each
    dimension. The strengths of a ``unidiff`` term run along the layers.

    Parameters
    ----------
    results : MultiplicativeResults
        The ``results_`` of a model with log-multiplicative terms.
    term : str, optional
        As it is named in ``results.strengths``. By default the first.
    sort : bool, default=False
        List the categories by their first score, and the layers by their strength. This suits
        labels with no order of their own, such as occupations or countries.
    alpha : float, default=0.05
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import LogMultiplicativeModel
    >>> from skcat.datasets import load_mental_health
    >>> from skcat.plotting import plot_scores
    >>> plot_scores(LogMultiplicativeModel().fit(load_mental_health()).results_).get_xlabel()
    'score, with 95% interval'
    """
    check_alpha(alpha)
    if not isinstance(results, MultiplicativeResults):
        raise TypeError(
            "results must be the results_ of a model with log-multiplicative terms, not "
            f"{type(results).__name__}."
        )
    if not results.converged:
        raise ValueError("The fit did not converge, so it has no scores or strengths to draw.")
    association = _choose(results._associations, term)
    frame = results.summary_frame(alpha)
    interval = f"with {100 * (1 - alpha):.10g}% interval"
    draw = _draw_scores if association.layer is None else _draw_strengths
    ax = draw(_sorted(association, frame["estimate"]) if sort else association, frame, interval, ax)
    if len(results._associations) > 1 and association.layer is not None:
        ax.set_title(association.name, fontsize=FONT_SIZE + 1, **PLAIN_TEXT)
    return ax


def _sorted(association: TermNames, estimates: pd.Series) -> TermNames:
    """The same term, with its layers, or each variable's categories, in rising order."""
    values = estimates.fillna(np.inf)
    if association.layer is not None:
        layers = sorted(association.strengths.items(), key=lambda item: values[item[1]])
        return association._replace(strengths=dict(layers))
    first = next(iter(association.scores))[1]
    scores = sorted(association.scores.items(), key=lambda s: (s[0][1] != first, values[s[1]]))
    return association._replace(scores=dict(scores))


def _choose(associations: list[TermNames], term: str | None) -> TermNames:
    for association in associations:
        if term is None or str(term).replace(" ", "") == association.name.replace(" ", ""):
            return association
    names = ", ".join(repr(association.name) for association in associations)
    raise ValueError(f"The model has no log-multiplicative term {term!r}. It has {names}.")


def _error_bars(frame: pd.DataFrame) -> Any:
    return np.abs(frame[["lower", "upper"]].to_numpy().T - frame["estimate"].to_numpy())


def _draw_scores(
    association: TermNames, frame: pd.DataFrame, interval: str, ax: "Axes | None"
) -> "Axes":
    headings, rows = _lay_out_rows(association)
    n_dimensions = len(association.strengths)
    texts = wrap([key[1] for key in rows], 36)
    label_width, label_height = text_size([*texts, *headings])
    pitch = max(1.35 * LINE, label_height + 0.04, 0.1 * n_dimensions + 0.1)
    last = max(rows.values())
    ax = get_axes(ax, 4.4 + label_width, pitch * (last + 1) + 1.1 + LINE * n_dimensions)
    ax.axvline(0.0, color=DARK_GREY, linewidth=0.6)
    entries = []
    for number, (dimension, strength) in enumerate(association.strengths.items()):
        own = frame.loc[[association.scores[dimension, *key] for key in rows]]  # type: ignore[index]
        shift = (number - (n_dimensions - 1) / 2) * 0.6 / n_dimensions
        places = np.array(list(rows.values())) + shift
        style = series_style(number) | _POINTS
        drawn = ax.errorbar(own["estimate"], places, xerr=_error_bars(own), **style)
        phi, se = frame.loc[strength, ["estimate", "se"]]
        symbol = f"φ{dimension}".translate(_SUBSCRIPTS) if n_dimensions > 1 else "φ"
        entries.append((drawn, f"{symbol} = {phi:.3f} ({se:.3f})"))
    label_rows(ax, [*rows.values(), *headings.values()], [*texts, *headings])
    for heading in ax.get_yticklabels()[len(rows) :]:
        heading.set_fontweight("bold")
    ax.set_ylim(last + 0.7, -0.7)
    ax.set_xlabel(f"score, {interval}", fontsize=FONT_SIZE + 1, **PLAIN_TEXT)
    add_legend_above(ax, entries, min(n_dimensions, 2), "Strength (standard error)")
    return ax


def _lay_out_rows(association: TermNames) -> tuple[dict[str, float], dict[tuple, float]]:
    """The height of each heading, and of each (variable, category). Shared scores appear once."""
    names: dict[Any, dict[Any, str]] = {}
    for (dimension, variable, category), name in association.scores.items():
        if dimension == 1:
            names.setdefault(variable, {})[category] = name
    first, second = names
    groups = {first: str(first), second: str(second)}
    if names[first] == names[second]:
        groups = {first: f"{first} and {second}"}
    rows: dict[Any, float] = {}
    headings = {}
    place = 0.0
    for variable, heading in groups.items():
        headings[wrap([heading])[0]] = place
        rows |= {(variable, each): place + n for n, each in enumerate(names[variable], 1)}
        place += len(names[variable]) + 1.5
    return headings, rows


def _draw_strengths(
    association: TermNames, frame: pd.DataFrame, interval: str, ax: "Axes | None"
) -> "Axes":
    layers = list(association.strengths)
    own = frame.loc[list(association.strengths.values())]
    ax = get_axes(ax, float(np.clip(0.45 * len(layers) + 2.2, 4.6, 11)), 3.6)
    ax.axhline(0.0, color=DARK_GREY, linewidth=0.6)
    ax.axhline(1.0, color=DARK_GREY, linewidth=0.6, linestyle="--")
    style = series_style(0) | _POINTS
    ax.errorbar(np.arange(len(layers)), own["estimate"], _error_bars(own), **style)
    style_frame(ax, "y")
    ax.set_xlim(-0.5, len(layers) - 0.5)
    label_axis(ax, "x", layers, str(association.layer))
    ax.set_ylabel(f"strength of association β,\n{interval}", **PLAIN_TEXT)
    return ax
