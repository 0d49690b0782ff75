"""How a frame of estimates shows that it holds ratios, which are pooled and drawn as logarithms.

A frame with ``se_log`` says so itself. One with ``se`` is marked in its ``attrs``. Since pandas
keeps those through any arithmetic, and drops them on export, the figures are consulted as well.
"""

from typing import Literal

import numpy as np
import pandas as pd

_MARK = "ratios_with_se_of"


def marked_as_ratios(frame: pd.DataFrame, se_of: Literal["ratio", "logarithm"]) -> pd.DataFrame:
    frame.attrs[_MARK] = se_of
    return frame


def errors_of_logs(frame: pd.DataFrame) -> pd.Series | None:
    """The standard errors of the estimates' logarithms; None if the estimates are not ratios."""
    if "se_log" in frame:
        return frame["se_log"].astype(float)
    figures = frame.reindex(columns=["estimate", "se", "statistic", "lower", "upper"]).astype(float)
    se_of = frame.attrs.get(_MARK) if _could_be_ratios(figures) else None
    if se_of == "ratio":
        return figures["se"] / figures["estimate"]
    return figures["se"] if se_of or _tests_logarithms(figures) else None


def _could_be_ratios(figures: pd.DataFrame) -> bool:
    """Whether there are limits, none negative, that lie around the estimates and are skewed."""
    below = figures["estimate"] - figures["lower"]
    above = figures["upper"] - figures["estimate"]
    is_impossible = (figures["lower"] < 0) | (below < 0) | (above < 0)
    is_skewed = (figures["lower"] < figures["upper"]) & ~np.isclose(below, above, atol=0.0)
    return bool(is_skewed.any() and not is_impossible.any())


def _tests_logarithms(figures: pd.DataFrame) -> bool:
    """Whether each statistic, times its standard error, is nearer the estimate's logarithm."""
    tested = figures[["estimate", "se", "statistic"]]
    estimates, errors, statistics = tested[np.isfinite(tested).all(axis=1)].to_numpy().T
    if not len(estimates) or (estimates <= 0).any():
        return False
    implied = statistics * errors
    return bool((np.abs(implied - np.log(estimates)) < np.abs(implied - estimates)).all())
