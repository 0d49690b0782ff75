"""The parameters of several fits, as a table for a paper."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skcat._checks import check_alpha
from skcat._results.side_by_side import TextTable, aligned, estimates_of, named_fits, with_interval

_CRITERIA = {"AIC": "aic", "BIC": "bic", "QIC": "qic"}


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
        The number of decimals.

    Returns
    -------
    DataFrame
        Text such as ``1.30 (0.92, 1.85)``, with a column for each fit and a row for each
        parameter; blank where a fit lacks it. The last rows are ``N`` and those of ``Subjects``,
        ``AIC``, ``BIC`` and ``QIC`` that some fit has, and ``Converged`` if some fit did not.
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
    named = named_fits(fits)
    labels, frames = aligned([estimates_of(fit, exp, alpha)[0] for fit in named.values()])
    columns = [_column(frame, len(labels), digits) for frame in frames]
    facts = pd.DataFrame([_facts(fit) for fit in named.values()], dtype=object)
    facts = facts.reindex(columns=["N", "Subjects", *_CRITERIA, "Converged"])
    if not (facts["Converged"] == "NO").any():
        del facts["Converged"]
    facts = facts.dropna(axis=1, how="all").fillna("")
    return TextTable(
        np.hstack([np.array(columns, dtype=object), facts.to_numpy()]).T,
        index=[*labels, *facts.columns],
        columns=list(named),
    )


def _column(frame: pd.DataFrame, n_rows: int, digits: int) -> list[str]:
    texts = [""] * n_rows
    for place, (estimate, lower, upper) in zip(frame.index, frame.to_numpy(), strict=True):
        texts[place] = with_interval(estimate, lower, upper, digits)
    return texts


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
