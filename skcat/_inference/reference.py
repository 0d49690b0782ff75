"""The distributions that tests and intervals are referred to."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy import special

from skcat._checks import check_alpha
from skcat._warn import warn
from skcat.exceptions import DataWarning

# A statistic of fit below this is the solver's rounding.
PERFECT_FIT = 1e-4


class ChiSquareTest(NamedTuple):
    """A statistic, its p-value and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: int


def chi2_pvalue(statistic: float, df: int) -> float:
    """The upper tail. With no degrees of freedom a perfect fit has p = 1, and any other NaN."""
    if df <= 0 or math.isnan(statistic):
        return 1.0 if statistic < PERFECT_FIT else math.nan
    return float(special.chdtrc(min(df, 10**300) * 1.0, max(statistic, 0.0)))


def chi2_test(statistic: float, df: int) -> ChiSquareTest:
    return ChiSquareTest(float(statistic), chi2_pvalue(statistic, df), int(df))


@dataclass(frozen=True)
class NormalReference:
    """For large samples: the normal for one estimate, and chi-square for several at once."""

    letter = "z"
    df = math.inf

    def quantile(self, alpha: float) -> float:
        """How many standard errors a two-sided interval reaches on each side."""
        check_alpha(alpha)
        return float(-special.ndtri(float(alpha) / 2))

    def pvalues(self, statistics: Any) -> Any:
        """The two-sided p-values of estimates over their standard errors."""
        return 2 * special.ndtr(-abs(statistics))

    def joint_pvalue(self, statistic: float, df: int) -> float:
        """The p-value of a Wald statistic on `df` constraints."""
        return chi2_pvalue(statistic, df)


@dataclass(frozen=True)
class StudentReference:
    """For a covariance that is estimated on `df` degrees of freedom: t, and F for joint tests."""

    letter = "t"
    df: float

    def quantile(self, alpha: float) -> float:
        check_alpha(alpha)
        return float(-special.stdtrit(self.df, float(alpha) / 2))

    def pvalues(self, statistics: Any) -> Any:
        return 2 * special.stdtr(self.df, -abs(statistics))

    def joint_pvalue(self, statistic: float, df: int) -> float:
        """Korn and Graubard's (1990) test; NaN if there are more constraints than `self.df`."""
        if df <= 0:
            return chi2_pvalue(statistic, df)
        if df > self.df:
            warn(
                f"The test has {df} constraints, which is more than the {self.df:g} df of their "
                "covariance, so its p-value is NaN. Test fewer constraints at a time.",
                DataWarning,
            )
        ratio, denominator = self.f_statistic(statistic, df)
        return float(special.fdtrc(df, denominator, ratio))

    def f_statistic(self, statistic: float, df: int) -> tuple[float, float]:
        """A Wald statistic on `df` constraints as an F, and the df of its denominator."""
        if not 0 < df <= self.df:
            return math.nan, math.nan
        denominator = self.df - df + 1
        return max(statistic, 0.0) * denominator / (self.df * df), denominator


@dataclass(frozen=True)
class ResidualReference(StudentReference):
    """For a regression's residual degrees of freedom: t, and F on those df for any joint test."""

    def joint_pvalue(self, statistic: float, df: int) -> float:
        if df <= 0 or math.isnan(statistic):
            return chi2_pvalue(statistic, df)
        return float(special.fdtrc(df, self.df, max(statistic, 0.0) / df))

    def f_statistic(self, statistic: float, df: int) -> tuple[float, float]:
        return max(statistic, 0.0) / max(df, 1), self.df


Reference = NormalReference | StudentReference


def reference_on(df: float) -> Reference:
    """The distributions for a covariance that is estimated on `df` degrees of freedom."""
    return NormalReference() if math.isinf(df) else StudentReference(df)
