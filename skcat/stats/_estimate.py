"""A measure of the table as it was observed."""

from typing import Any

import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._inference.reference import NormalReference
from skcat.stats._data import complete_table


def estimate(
    X: Any,
    measure: Any,
    margins: Any = None,
    *,
    alpha: float = 0.05,
    scores: Any = None,
    sample_weight: Any = None,
    categories: Any = None,
) -> pd.DataFrame:
    """Any measure of any margins, with its standard error and Wald interval.

    Standard errors are by the delta method under multinomial sampling. No cells are listed, so
    the table can be of any size.

    Parameters
    ----------
    X : data frame, array or Table
        Records, one row an individual, or a table of counts.
    measure : str, measure or callable
        A name, an object from `skcat.measures`, or a function of a margin's probability array.
    margins : list, optional
        Variables, or tuples of them. By default each variable in turn for a measure of one, and
        the table's pair for a measure of two.
    alpha : float, default=0.05
        One minus the confidence level.
    scores : dict, optional
        Maps a variable to numbers or ``"ridit"``. By default numeric labels are their own
        scores, and others score 1, 2, … in order.
    sample_weight : array or column name, optional
        The frequency of each row.
    categories : dict, optional
        Maps a variable to its labels in order.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by ``margin`` and ``level``. What
        the data leave undefined is NaN. The limits are not cut to the measure's range.

    Examples
    --------
    >>> from skcat.datasets import load_vision
    >>> from skcat.stats import estimate
    >>> estimate(load_vision(), "kappa").round(4)
                      estimate      se   lower   upper
    margin     level
    right:left kappa    0.5954  0.0073  0.5811  0.6097
    """
    quantile = NormalReference().quantile(alpha)
    data = complete_table(X, sample_weight, categories, "estimate")
    frame = ConstraintFitter(scores=scores).fit(data).results_.measure(measure, margins)
    value, se = frame["observed"], frame["se"]
    limits = {"lower": value - quantile * se, "upper": value + quantile * se}
    return pd.DataFrame({"estimate": value, "se": se, **limits})
