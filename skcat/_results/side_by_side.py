"""Several fits side by side: their names, and a table of text that survives being exported."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skcat._results.parameters import ParameterResults
from skcat._results.ratios import errors_of_logs
from skcat._results.summary.formatting import printable, to_latex, to_spreadsheet

# Markdown leaves an underscore alone inside a word, and a bracket unless it closes a link.
_MARKDOWN = re.compile(r"[\\|*`<$~]|(?<![^\W_])_|_(?![^\W_])|\](?=\()|&(?=#?\w+;)")
# A colon between the variables of an interaction, and not within a level or a call.
_INTERACTION = re.compile(r":(?![^\[(]*[\])])")
_COLUMNS = ["estimate", "lower", "upper"]


def named_fits(fits: Any) -> dict[Any, Any]:
    """One fit or estimate frame, or a list or dict of them, as a dict.

    A fitted model stands for its results.
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"Model {number}": fit for number, fit in enumerate(listed, 1)}
    if not fits:
        raise ValueError("fits is empty: give at least one.")
    named = {}
    for name, fit in fits.items():
        if isinstance(fit, pd.DataFrame):
            named[name] = fit
            continue
        named[name] = getattr(getattr(fit, "best_estimator_", fit), "results_", fit)
        if not hasattr(named[name], "conf_int") or not hasattr(named[name], "bse"):
            hint = " Fit it first." if hasattr(fit, "fit") else ""
            raise TypeError(
                "fits must be a fitted model's results_ or an estimate frame, or a list or dict "
                f"of them, not {type(fit).__name__}.{hint}"
            )
    return named


def estimates_of(fit: Any, exp: bool, alpha: float) -> tuple[pd.DataFrame, bool]:
    """The ``estimate``, ``lower`` and ``upper`` to show, and whether they are ratios."""
    frame = fit if isinstance(fit, pd.DataFrame) else _parameters(fit, exp, alpha)
    if lacking := [name for name in _COLUMNS if name not in frame]:
        raise ValueError(
            f"A frame of estimates needs the columns {_COLUMNS}, and this one lacks {lacking}."
        )
    values = frame[_COLUMNS].astype(float)
    if errors_of_logs(frame) is not None:
        return values, True
    with np.errstate(over="ignore"):
        return (values.apply(np.exp) if exp else values), bool(exp)


def _parameters(fit: Any, exp: bool, alpha: float) -> pd.DataFrame:
    """Those of skcat's or statsmodels' results. With `exp`, probabilities are left out."""
    limits = pd.DataFrame(fit.conf_int(alpha)).set_axis(["lower", "upper"], axis=1)
    frame = limits.assign(estimate=pd.Series(fit.params).to_numpy())
    if not exp or not isinstance(fit, ParameterResults):
        return frame
    is_probability = frame.index.isin(fit._reported.labels.probabilities)
    if len(frame) and is_probability.all():
        raise ValueError(
            "exp=True turns logarithms into ratios, but this fit's parameters are probabilities. "
            "Leave it out."
        )
    return frame[~is_probability]


def aligned(frames: list[pd.DataFrame]) -> tuple[list[str], list[pd.DataFrame]]:
    """Every row's label in order of appearance, and the frames indexed by places among those.

    A label that a frame repeats gets a row each time. An interaction has one row, in whichever
    order the fits name its variables.
    """
    places: dict[tuple[str, int], int] = {}
    shown: dict[int, str] = {}
    indexed = []
    for frame in frames:
        names = frame.index.names
        rows = frame.index if len(names) > 1 else zip(frame.index)
        labels = [row_label(row, names) for row in rows]
        terms = pd.Series(map(_in_standard_order, labels), dtype=object)
        keys = zip(terms, terms.groupby(terms).cumcount(), strict=True)
        own = [places.setdefault(key, len(places)) for key in keys]
        shown = dict(zip(own, labels, strict=True)) | shown
        indexed.append(frame.set_axis(own))
    return [shown[place] for place in range(len(places))], indexed


def _in_standard_order(label: str) -> str:
    """An interaction, sorted by variable. With no level in brackets it may be a cell, as a:b is."""
    if "[" not in label:
        return label
    return ":".join(sorted(_INTERACTION.split(label), key=lambda part: part.partition("[")[0]))


def row_label(row: Sequence[Any], names: Sequence[Any]) -> str:
    """A row's levels as one text. A number says little without the name of its level."""
    return " / ".join(
        f"{name} = {part}" if name and isinstance(part, Real) else str(part)
        for name, part in zip(names, row, strict=True)
    )


def with_interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    """Text such as ``1.30 (0.92, 1.85)``. An estimate with no interval stands alone."""
    first, *limits = (_number(value, digits) for value in (estimate, lower, upper))
    return first if limits == ["NaN", "NaN"] else f"{first} ({', '.join(limits)})"


def _number(value: float, digits: int) -> str:
    if pd.isna(value):
        return "NaN"
    return f"{value:z.{digits}f}" if abs(value) < 1e7 else f"{value:.{digits}e}"


class TextTable(pd.DataFrame):
    """A data frame of text, whose labels stay text in LaTeX, Markdown and spreadsheets."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def _escaped(self, escape: Callable[[str], str], cells: bool) -> pd.DataFrame:
        def apply(value: Any) -> Any:
            return escape(printable(value)) if isinstance(value, str) else value

        frame = pd.DataFrame(self).rename(index=apply, columns=apply)
        return frame.map(apply) if cells else frame

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As in pandas, but with special characters escaped unless `escape` is given."""
        frame = pd.DataFrame(self) if "escape" in options else self._escaped(to_latex, cells=True)
        return frame.to_latex(*args, **{"escape": False} | options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """As in pandas, but with markup escaped, and no text read as a number."""
        frame = self._escaped(lambda text: _MARKDOWN.sub(r"\\\g<0>", text), cells=True)
        return frame.to_markdown(*args, **{"disable_numparse": True} | options)

    def to_excel(self, *args: Any, **options: Any) -> None:
        """As in pandas, but a label that starts with = is not written as a formula."""
        frame = self._escaped(lambda text: re.sub("^=", "'=", text), cells=True)
        frame.to_excel(*args, **options)

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """As in pandas, but a spreadsheet takes no label for a formula."""
        return self._escaped(to_spreadsheet, cells=False).to_csv(*args, **options)
