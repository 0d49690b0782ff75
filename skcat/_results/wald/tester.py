"""Wald statistics from estimates that may be missing and a covariance that may be singular.

A joint test uses a generalised inverse, on the rank of the covariance (Moore 1977).
"""

import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from skcat._inference.reference import ChiSquareTest, NormalReference, Reference, chi2_test
from skcat._results.diagnostics import listing
from skcat._results.wald.restrictions import Restrictions
from skcat._typing import Array

# A contrast's variance below this fraction of its largest possible value is rounding error.
_NO_VARIANCE = 1e-11
# A fixed parameter equals its hypothesised value if it does so to the solvers' accuracy.
_EQUAL = 1e-7
# The share of a departure that rounding can put in a direction with no variance.
_ROUNDING_SHARE = 1e-3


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


class WaldTester:
    """Tests in statsmodels' result classes. `covariance` is called only if a test needs it."""

    def __init__(
        self, values: Array, errors: Array, covariance: Callable[[], Array], reference: Reference
    ) -> None:
        self._values = values
        self._errors = errors
        self._covariance = covariance
        self._reference = reference
        self._is_normal = isinstance(reference, NormalReference)
        # statsmodels prints this name. W is not called F, since only a multiple of it is one.
        self._statistic_name = "chi2" if self._is_normal else "W"

    def t_test(self, hypothesis: Restrictions) -> ContrastResults:
        effects, covariance, scales = self._moments(hypothesis)
        variances = covariance.diagonal()
        errors = np.sqrt(np.where(variances > _NO_VARIANCE * scales**2, variances, 0 * scales))
        statistics = (effects - hypothesis.values) / np.where(errors > 0, errors, np.nan)
        if self._is_normal:
            results = Contrasts(
                effect=effects, sd=errors, statistic=statistics, distribution="norm"
            )
        else:
            results = Contrasts(
                effect=effects, sd=errors, t=statistics, df_denom=self._reference.df
            )
        results.c_names = list(hypothesis.labels)
        return SingleContrast(results) if len(effects) == 1 else results

    def wald_test(self, hypothesis: Restrictions) -> ContrastResults:
        statistic, _, df = self._chi_square(hypothesis)
        results = Contrasts(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
        results.pvalue = self._reference.joint_pvalue(statistic, df)
        results.df = df
        results.distribution = self._statistic_name
        return results

    def f_test(self, hypothesis: Restrictions, residual_df: float) -> ContrastResults:
        """On `residual_df`, unless the reference distribution has an F of its own."""
        statistic, _, df = self._chi_square(hypothesis)
        if isinstance(self._reference, NormalReference):
            return Contrasts(F=statistic / max(df, 1), df_num=df, df_denom=residual_df)
        value, denominator = self._reference.f_statistic(statistic, df)
        return Contrasts(F=value, df_num=df, df_denom=denominator)

    def term_tests(self, terms: Sequence[tuple[str, Restrictions]]) -> WaldTestResults:
        tests = [self._chi_square(hypothesis) for _, hypothesis in terms]
        rows = [(value, self._reference.joint_pvalue(value, df), df) for value, _, df in tests]
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(np.reshape(rows, (-1, 3)), [name for name, _ in terms], columns)
        table = table.astype({"df_constraint": int})
        results = TermTests(None, self._statistic_name, None, table=table)
        results.pvalue = results.pvalues
        results.df = results.df_constraints
        return results

    @cached_property
    def _matrix(self) -> Array:
        return self._covariance()

    def _moments(self, hypothesis: Restrictions) -> tuple[Array, Array, Array]:
        """Rβ, its covariance, and the largest standard error that each row could have."""
        columns = hypothesis.columns
        matrix = hypothesis.matrix
        values = self._values[columns]
        errors = self._errors[columns]
        if len(columns) == 1:
            # A model too large for its covariance matrix still has standard errors.
            covariance = errors[:, None] ** 2
        else:
            covariance = self._matrix[np.ix_(columns, columns)]
        covariance = np.where(np.outer(errors > 0, errors > 0), covariance, 0.0)
        return (
            _weighted_sums(matrix, values),
            matrix @ covariance @ matrix.T,
            _weighted_sums(np.abs(matrix), errors),
        )

    def _chi_square(self, hypothesis: Restrictions) -> ChiSquareTest:
        """The quadratic form in a generalised inverse, on the rank of the covariance.

        It is NaN if the hypothesis departs from the estimate in a direction with no variance,
        since it then depends on the choice of inverse. It is also NaN if the covariance was
        estimated on fewer degrees of freedom than there are constraints.
        """
        effects, covariance, scales = self._moments(hypothesis)
        departures = effects - hypothesis.values
        df = self._reference.df
        is_too_large = len(departures) > df and np.linalg.matrix_rank(hypothesis.matrix) > df
        if is_too_large or np.isnan(departures + scales).any():
            return chi2_test(np.nan, int(np.linalg.matrix_rank(hypothesis.matrix)))
        varies = scales > 0
        scales = scales[varies]
        fixed_departures = departures[~varies]
        variances, axes = np.linalg.eigh(covariance[varies][:, varies] / np.outer(scales, scales))
        parts = (departures[varies] / scales) @ axes
        free = variances > _NO_VARIANCE
        is_possible = np.allclose(fixed_departures, 0, atol=_EQUAL) and (
            np.linalg.norm(parts[~free]) <= _ROUNDING_SHARE * max(float(np.linalg.norm(parts)), 1.0)
        )
        statistic = (parts[free] ** 2 / variances[free]).sum()
        return chi2_test(statistic if is_possible and free.any() else np.nan, int(free.sum()))


def _weighted_sums(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, in which a NaN reaches only the rows that give it a weight."""
    return np.where(matrix != 0, matrix * vector, 0.0).sum(axis=1)
