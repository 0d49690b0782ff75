"""The distributions that Wald tests and intervals are referred to."""

import math
from dataclasses import dataclass
from typing import Any

from scipy import special

from skcat._checks import check_alpha
from skcat._inference.goodness import chi2_pvalue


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
        if df > self.df or math.isnan(statistic):
            return math.nan
        denominator = self.df - df + 1
        ratio = max(statistic, 0.0) * denominator / (self.df * df)
        return float(special.fdtrc(df, denominator, ratio))


Reference = NormalReference | StudentReference
