"""statsmodels' result classes, with plain numbers where there is one test."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from skcat._inference.goodness import ChiSquareTest
from skcat._typing import Array


class SingleContrast(ContrastResults):
    """One z test. statsmodels' tables index the statistic, so they come from a vector of one."""

    def __init__(self, vector: ContrastResults) -> None:
        self.__dict__.update(vars(vector))
        self._vector = vector
        self.statistic, self.pvalue = vector.statistic.item(), vector.pvalue.item()

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return self._vector.summary(xname, alpha, title)

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        return self._vector.summary_frame(xname, alpha)


def z_results(effects: Array, errors: Array, statistics: Array) -> ContrastResults:
    results = ContrastResults(effect=effects, sd=errors, statistic=statistics, distribution="norm")
    return SingleContrast(results) if len(effects) == 1 else results


def chi2_results(test: ChiSquareTest) -> ContrastResults:
    results = ContrastResults(
        statistic=test.statistic, df_denom=test.df, distribution="chi2", dist_args=(test.df,)
    )
    results.pvalue, results.df = test.pvalue, test.df
    return results


def term_results(names: list[str], tests: list[ChiSquareTest]) -> WaldTestResults:
    table = pd.DataFrame(
        np.reshape(tests, (-1, 3)), index=names, columns=["statistic", "pvalue", "df_constraint"]
    )
    results = WaldTestResults(None, "chi2", None, table=table.astype({"df_constraint": int}))
    results.pvalue, results.df = results.pvalues, results.df_constraints
    return results
