"""statsmodels' result classes, with plain numbers where there is one test."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from skcat._inference.reference import ChiSquareTest, NormalReference, Reference
from skcat._results.diagnostics import listing
from skcat._typing import Array


class Contrasts(ContrastResults):
    """statsmodels' results of a test, which show no class name in a console."""

    def __repr__(self) -> str:
        return str(self)


class SingleContrast(Contrasts):
    """One test. statsmodels' tables index the statistic, so they come from a vector of one."""

    def __init__(self, vector: ContrastResults) -> None:
        self.__dict__.update(vars(vector))
        self._vector = vector
        self.statistic = vector.statistic.item()
        self.pvalue = vector.pvalue.item()

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        return self._vector.summary(xname, alpha, title)

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        return self._vector.summary_frame(xname, alpha)


class TermTests(WaldTestResults):
    """A test for each term, with a note below the table on those that an interaction contains."""

    def __str__(self) -> str:
        factors = {name: set(str(name).split(":")) for name in self.table.index}
        inner = [a for a in factors if any(factors[a] < other for other in factors.values())]
        if not inner:
            return super().__str__()
        note = (
            f"These terms are also in an interaction: {listing(inner)}. Their tests depend on the "
            "coding: under dummy coding, each holds only at the reference level of the other "
            "variables, or where they are zero. To test a variable with its interactions, name it "
            "in combine_terms."
        )
        return f"{super().__str__()}\n\n{textwrap.fill(note, 88)}"

    __repr__ = __str__


def single_tests(
    effects: Array, errors: Array, statistics: Array, labels: Sequence[str], reference: Reference
) -> ContrastResults:
    if isinstance(reference, NormalReference):
        distribution: dict[str, Any] = {"statistic": statistics, "distribution": "norm"}
    else:
        distribution = {"t": statistics, "df_denom": reference.df}
    results = Contrasts(effect=effects, sd=errors, **distribution)
    results.c_names = list(labels)
    return SingleContrast(results) if len(effects) == 1 else results


def _statistic_name(reference: Reference) -> str:
    """statsmodels prints this name. W is not called F, since only a multiple of it is one."""
    return "chi2" if isinstance(reference, NormalReference) else "W"


def joint_test(test: ChiSquareTest, reference: Reference) -> ContrastResults:
    results = Contrasts(
        statistic=test.statistic, df_denom=test.df, distribution="chi2", dist_args=(test.df,)
    )
    results.pvalue = reference.joint_pvalue(test.statistic, test.df)
    results.df = test.df
    results.distribution = _statistic_name(reference)
    return results


def f_test(test: ChiSquareTest, reference: Reference, residual_df: float) -> ContrastResults:
    """On `residual_df`, unless the reference distribution has an F of its own."""
    if isinstance(reference, NormalReference):
        value = test.statistic / max(test.df, 1)
        denominator = residual_df
    else:
        value, denominator = reference.f_statistic(test.statistic, test.df)
    return Contrasts(F=value, df_num=test.df, df_denom=denominator)


def term_tests(
    names: list[str], tests: list[ChiSquareTest], reference: Reference
) -> WaldTestResults:
    rows = [(value, reference.joint_pvalue(value, df), df) for value, _, df in tests]
    table = pd.DataFrame(
        np.reshape(rows, (-1, 3)), index=names, columns=["statistic", "pvalue", "df_constraint"]
    ).astype({"df_constraint": int})
    results = TermTests(None, _statistic_name(reference), None, table=table)
    results.pvalue = results.pvalues
    results.df = results.df_constraints
    return results
