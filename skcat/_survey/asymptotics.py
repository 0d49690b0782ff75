"""The asymptotic distribution of an estimate from a survey.

The estimate maximises the likelihood that the weighted counts would have as frequencies, so all
is built on the *plain* distribution: that which a simple random sample would give it.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.least_squares import SingularCovarianceError
from skcat._fitting.solution import LeastSquares
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.asymptotics.base import Asymptotics, AtRestrictedFit, VariancesOf
from skcat._inference.covariance import Forms, TableCovariance, check_covariance_size
from skcat._inference.parameters.stacked import Parameters
from skcat._inference.reference import StudentReference, chi2_pvalue
from skcat._inference.sandwich import RowScores, Sandwich
from skcat._limits import LimitError
from skcat._numerics.variance import Variance
from skcat._survey.design_effects import (
    DesignEffects,
    DesignWald,
    design_effects,
    design_wald,
    deviations_of_all,
    difference,
    is_two_way_independence,
    trace,
    two_way_effects,
)
from skcat._typing import Array

# Counts of parameters are exact integers, and are capped at this so that they fit in a float.
_LARGEST = 10**300


class SurveyAsymptotics(Asymptotics):
    """It has the degrees of freedom of `plain`, and covariances and p-values of its own."""

    def __init__(self, plain: Asymptotics, variance: Variance) -> None:
        super().__init__(plain.solution, plain.likelihood, plain.method)
        self._plain = plain
        self.scores = RowScores(plain.likelihood, variance, *plain.likelihood.counts)
        self.reference = StudentReference(variance.df)
        self._wald: DesignWald | None = None

    # As in a simple random sample

    @property
    def plain(self) -> Asymptotics:
        return self._plain

    @cached_property
    def df_complete(self) -> int:
        return self.plain.df_complete

    @cached_property
    def df_nominal(self) -> int:
        return self.plain.df_nominal

    @property
    def df_resid(self) -> int:
        return self.plain.df_resid

    def df_within(self, wider: Asymptotics, table: Distribution | None) -> int:
        return self.plain.df_within(wider.plain, table)

    def information_share(self, codes: Array) -> Array | float:
        return self.plain.information_share(codes)

    @property
    def may_be_unidentified(self) -> bool:
        return self.plain.may_be_unidentified

    def is_unidentified(self, forms: Forms, covariance: TableCovariance) -> Array:
        own = covariance.plain if isinstance(covariance, Sandwich) else covariance
        return self.plain.is_unidentified(forms, own)

    # Covariances

    @cached_property
    def covariance(self) -> Sandwich:  # type: ignore[override]
        return Sandwich(self.plain.covariance, self.scores)

    def covariance_under(self, hypothesis: Hypothesis) -> Sandwich:
        return Sandwich(self.plain.covariance_under(hypothesis), self.scores)

    def residual_variances(
        self, variances_of: VariancesOf, wider: Hypothesis | None
    ) -> tuple[Array, Array]:
        """The two estimates are not efficient, so their variances cannot just be subtracted."""
        plain = self.plain
        of_wider = plain.saturated_covariance if wider is None else plain.covariance_under(wider)
        of_residual = Sandwich(difference(of_wider, plain.projection_within(wider)), self.scores)
        return variances_of(self, of_wider), variances_of(self, of_residual)

    # Tests

    @cached_property
    def effects(self) -> DesignEffects:
        """The design effects of the test of fit."""
        plain = self.plain
        df = self.df_resid
        if df <= 0 or not self.likelihood.can_fit_saturated:
            return DesignEffects(math.nan, math.nan, df, self.reference.df)
        if plain.splits_into_components and is_two_way_independence(self.hypothesis):
            return two_way_effects(self.scores, df)
        wider = plain.saturated_covariance
        own = plain.projection_within(None)
        return design_effects(wider, self.scores, own, self.scores, df)

    def effects_within(self, df: int, at_restricted_fit: AtRestrictedFit) -> DesignEffects:
        """The design effects of the test within a wider model."""
        if df <= 0:
            return DesignEffects(math.nan, math.nan, df, math.nan)
        if not self.likelihood.needs_observed_information and df == self.df_resid:
            return self.effects
        wider, codes = at_restricted_fit()
        scores = self.scores.recoded(wider.likelihood, codes)
        own = self.plain.projection_within(wider.hypothesis)
        return design_effects(wider.projection, scores, own, self.scores, df)

    def pvalue(self, test: str, statistic: float, df: int) -> float:
        if df <= 0 or math.isnan(statistic):
            return chi2_pvalue(statistic, df)
        if test == "wald":
            return self.reference.joint_pvalue(statistic, df)
        return self.effects.pvalue(statistic)

    def mcar_pvalue(self, statistic: float, df: int) -> float:
        """The patterns' tables have no design-based test."""
        return math.nan if df else chi2_pvalue(statistic, df)

    def pvalue_within(
        self,
        test: str,
        statistic: float,
        df: int,
        wider: Asymptotics,
        at_restricted_fit: AtRestrictedFit,
    ) -> float:
        if df <= 0 or math.isnan(statistic):
            return chi2_pvalue(statistic, df)
        return self.effects_within(df, at_restricted_fit).pvalue(statistic)

    def wald(self, find_step: Callable[[], LeastSquares]) -> float:
        return self._design_wald(find_step).statistic

    def _design_wald(self, find_step: Callable[[], LeastSquares]) -> DesignWald:
        if self.df_resid > self.reference.df:
            raise SingularCovarianceError(
                f"the design has {self.reference.df} df, which are fewer than the constraints"
            )
        if self._wald is None:
            self._wald = design_wald(find_step(), self.plain, self.scores)
        return self._wald

    # Information criteria (Lumley and Scott 2015)

    @cached_property
    def _effective_params(self) -> float:
        """The sum of the parameters' design effects."""
        return trace(deviations_of_all(self.plain.covariance, self.scores), self.scores)

    def parameters_effect(self, df_model: int) -> float:
        return self._effective_params / min(df_model, _LARGEST) if df_model else math.nan

    def aic_correction(self, df_model: int) -> float:
        """Each parameter costs its design effect."""
        return 2 * (self._effective_params - min(df_model, _LARGEST))

    def aic_deviance_correction(self) -> float:
        if self.df_resid <= 0:
            return 0.0
        return -2 * (self.effects.trace - min(self.df_nominal, _LARGEST))

    def bic_correction(self, find_step: Callable[[], LeastSquares]) -> float:
        """The Wald statistic stands for G², and the constraints count an effective sample size."""
        if self.df_resid <= 0:
            return 0.0
        if not self.likelihood.has_saturated:
            return math.nan
        try:
            wald = self._design_wald(find_step)
        except (SingularCovarianceError, LimitError):
            return math.nan
        value = self.likelihood.log_likelihood
        deviance = 2 * (value(self.likelihood.saturated.fitted) - value(self.point))
        return wald.statistic - deviance + float(np.log(wald.effects).sum())


class SandwichParameters(Parameters):
    """The values of the `plain` parameters, with their covariances from a sandwich."""

    def __init__(self, plain: Parameters, sandwich: Sandwich) -> None:
        self._fit = plain._fit
        self._groups = plain._groups
        self._sandwich = sandwich

    @cached_property
    def _deviations(self) -> Array:
        """A row for each parameter, and a column for each row of the variance's root."""
        none = np.zeros((0, len(self._sandwich.scores.signs)))
        stacked = np.vstack([none, *(group.deviations(self._sandwich) for group in self._groups)])
        return self._sandwich.scores.signed_root.without_rounding(stacked.T).T

    @cached_property
    def variances(self) -> Array:
        return np.maximum(self._deviations**2 @ self._sandwich.scores.signs, 0.0) * self._mask

    @cached_property
    def matrix(self) -> Array:
        check_covariance_size(len(self._deviations))
        matrix = (self._deviations * self._sandwich.scores.signs) @ self._deviations.T
        return (matrix + matrix.T) / 2 * np.outer(self._mask, self._mask)
