"""The parameters of several fits, as a table for a paper."""

import math
import re
from collections.abc import Callable
from numbers import Integral
from typing import Any

import pandas as pd

from skcat._checks import check_alpha
from skcat._results.side_by_side import SideBySide
from skcat._results.summary.formatting import printable, to_latex, to_spreadsheet

_CRITERIA = {"AIC": "aic", "BIC": "bic", "QIC": "qic"}
# Markdown leaves an underscore alone inside a word, and a bracket unless it closes a link.
_MARKDOWN = re.compile(r"[\\|*`<$~]|(?<![^\W_])_|_(?![^\W_])|\](?=\()|&(?=#?\w+;)")


def compare_params(
    fits: Any, *, exp: bool = False, alpha: float = 0.05, digits: int = 2
) -> pd.DataFrame:
    """Set the parameters of several fits side by side, each with its confidence interval.

    Parameters
    ----------
    fits : results or data frame, or a list or dict of them
        Of tables, of regressions, or from statsmodels. A dict's keys name the columns. A frame
        has the columns ``estimate``, ``lower`` and ``upper``, as those from ``summary_frame``,
        ``effects`` and `skcat.stats.estimate` do, and adds no last rows.
    exp : bool, default=False
        Exponentiate, which turns log odds ratios into odds ratios. Parameters that are
        probabilities are left out, and a frame that already holds ratios is left as it is.
    alpha : float, default=0.05
        One minus the confidence level. A frame keeps its own limits.
    digits : int, default=2
        The number of decimals. An interval that is narrower than the last of them gets more, and
        so does a ratio that would round to 0.

    Returns
    -------
    DataFrame
        Text such as ``1.30 (0.92, 1.85)``, with a column for each fit and a row for each
        parameter; blank where a fit lacks it. The last rows are ``N`` and those of ``Subjects``,
        ``AIC`` and ``BIC`` that some fit has; ``QIC`` unless all have an AIC; and ``Converged``
        if some fit did not converge. Criteria compare only fits to the same rows.
        Its ``to_latex``, ``to_markdown``, ``to_excel`` and ``to_csv`` keep the labels as text.

    Examples
    --------
    >>> from skcat import MarginalRegression
    >>> from skcat.datasets import load_ohio
    >>> from skcat.model_selection import compare_params
    >>> formulas = {"crude": "resp ~ smoke", "adjusted": "resp ~ smoke + age"}
    >>> fits = {
    ...     name: MarginalRegression(formula, subject="id").fit(load_ohio()).results_
    ...     for name, formula in formulas.items()
    ... }
    >>> compare_params(fits, exp=True).loc[["smoke", "age", "N"]]
                       crude           adjusted
    smoke  1.31 (0.93, 1.86)  1.30 (0.92, 1.85)
    age                       0.89 (0.82, 0.97)
    N                   2148               2148
    """
    check_alpha(alpha)
    if not isinstance(digits, Integral) or isinstance(digits, bool) or digits < 0:
        raise ValueError(f"digits must be a whole number that is not negative, not {digits!r}.")
    estimates = SideBySide(fits, exp, alpha)
    rows = pd.DataFrame(estimates.texts(digits), columns=range(len(estimates.labels)))
    facts = pd.DataFrame(map(_facts, estimates.fits.values()), dtype=object)
    facts = facts.reindex(columns=["N", "Subjects", *_CRITERIA, "Converged"])
    if not (facts["Converged"] == "NO").any():
        del facts["Converged"]
    if facts["AIC"].count() == facts["N"].count():
        del facts["QIC"]
    facts = facts.dropna(axis=1, how="all")
    cells = pd.concat([rows, facts], axis=1).T
    index = pd.Index([*estimates.labels, *facts.columns], name=estimates.heading or None)
    return TextTable(cells.to_numpy(object, na_value=""), index, list(estimates.fits))


def _facts(fit: Any) -> dict[str, str]:
    """The last rows of a fit's column, leaving out what it does not have."""
    if isinstance(fit, pd.DataFrame):
        return {}
    facts = {"N": f"{round(fit.nobs, 1):.15g}"}
    if getattr(fit, "n_subjects", fit.nobs) != fit.nobs:
        facts["Subjects"] = f"{round(fit.n_subjects, 1):.15g}"
    for label, name in _CRITERIA.items():
        value = getattr(fit, name, None)
        if isinstance(value, float) and math.isfinite(value):
            facts[label] = f"{value:.1f}"
    return facts | {"Converged": "yes" if getattr(fit, "converged", True) else "NO"}


class TextTable(pd.DataFrame):
    """A data frame of text, whose labels stay text in LaTeX, Markdown and spreadsheets."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def _escaped(self, escape: Callable[[str], str], cells: bool) -> pd.DataFrame:
        def apply(value: Any) -> Any:
            return escape(printable(value)) if isinstance(value, str) else value

        frame = pd.DataFrame(self).rename(index=apply, columns=apply).rename_axis(index=apply)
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
