"""What model choice needs from a fit, small enough to send between processes."""

import math
import sys
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._table import Table
from skcat.model_selection._candidates import fit_copy


class Statistics(NamedTuple):
    """The attributes of `Results` that have these names."""

    deviance: float
    pearson_chi2: float
    df_resid: int
    aic: float
    bic: float
    aic_deviance: float
    converged: bool
    llf: float
    df_model: int
    nobs: float
    deviance_pvalue: float
    # What a survey's design adds to "aic" and to "bic".
    corrections: dict[str, float]


def fit_statistics(model: ConstraintFitter, table: Table) -> Statistics:
    results = fit_copy(model, table).results_
    corrections = {name: results._correction(name) for name in ("aic", "bic")}
    figures = {name: results._unasked(name) for name in Statistics._fields[:-1]}
    return Statistics(**figures, corrections=corrections)


def excess(fits: Sequence[Statistics], criterion: str) -> list[float]:
    """Each "aic" or "bic" less the smallest, in exact arithmetic until the end."""
    weight = 2.0 if criterion == "aic" else math.log(fits[0].nobs)
    exact = {
        place: Fraction(-2 * fit.llf + fit.corrections[criterion]) + Fraction(weight) * fit.df_model
        for place, fit in enumerate(fits)
        if math.isfinite(fit.llf + fit.corrections[criterion])
    }
    differences = [math.nan] * len(fits)
    least = min(exact.values(), default=0)
    for place, value in exact.items():
        differences[place] = (
            float(value - least) if value - least < sys.float_info.max else math.inf
        )
    return differences


def as_frame(fits: Sequence[Statistics], names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({name: as_column([getattr(fit, name) for fit in fits]) for name in names})


def as_column(values: list[Any]) -> pd.Series:
    """Degrees of freedom past 64 bits stay Python integers."""
    is_huge = any(isinstance(value, int) and value > np.iinfo(np.int64).max for value in values)
    return pd.Series(values, dtype=object if is_huge else None)
