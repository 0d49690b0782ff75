"""What every asymptotic distribution answers for: degrees of freedom, p-values and covariances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._fitting.methods import Method
from skcat._fitting.solution import LeastSquares, Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import effective_df, nominal_df
from skcat._inference.covariance import Forms, TableCovariance
from skcat._inference.reference import NormalReference, Reference, chi2_pvalue
from skcat._likelihood.likelihood import Likelihood
from skcat._typing import Array

# The variances of some estimates, from an `Asymptotics` and one of its covariances.
VariancesOf = Callable[["Asymptotics", TableCovariance], Array]
# A wider model's asymptotics at a restricted fit, and that fit's rows in the wider model's codes.
AtRestrictedFit = Callable[[], tuple["Asymptotics", Array]]


class Asymptotics(ABC):
    """The asymptotic distribution of one estimate. Whatever is costly is computed on first use.

    A subclass gives `covariance_under`, and overrides the defaults that do not hold for it. They
    are those of an efficient estimate from a simple random sample that identifies it.
    """

    # The distribution behind intervals and the tests of parameters.
    reference: Reference = NormalReference()

    def __init__(self, solution: Solution, likelihood: Likelihood, method: Method) -> None:
        self.solution = solution
        self.likelihood = likelihood
        self.method = method
        self.hypothesis = solution.hypothesis
        self.point = solution.point

    @property
    def plain(self) -> "Asymptotics":
        """The distribution in a simple random sample."""
        return self

    def at(self, solution: Solution) -> "Asymptotics":
        """The distribution that the same model and data would have at another estimate."""
        return type(self.plain)(solution, self.likelihood, self.method)

    # Degrees of freedom

    @cached_property
    def df_complete(self) -> int:
        """The constraints that bind on the cells fitted above zero."""
        return self.df_complete_at(self.point)

    @cached_property
    def df_nominal(self) -> int:
        """The constraints that would bind if no cell were fitted at zero."""
        has_zeros = self.point.count_positive() < self.hypothesis.n_cells
        if not (has_zeros or self.hypothesis.is_loglinear):
            return self.df_complete
        return max(nominal_df(self.hypothesis, self.point, self.df_complete), self.df_complete)

    @property
    def df_resid(self) -> int:
        """The constraints on what can be observed, which tests count."""
        return self.df_complete

    def df_complete_at(self, table: Distribution) -> int:
        """`df_complete`, were the estimate another `table` that meets the hypothesis."""
        return effective_df(self.hypothesis, table)

    def df_at(self, table: Distribution) -> int:
        """`df_resid` at such a table."""
        return self.df_complete_at(table)

    def n_unobservable(self, table: Distribution) -> int:
        """The number of independent changes of `table` that no observable row can show."""
        return 0

    def df_within(self, wider: "Asymptotics", table: Distribution | None) -> int:
        """The df of this model within a `wider` one, counted at `table` or else at its own fit."""
        return self.df_resid - (wider.df_resid if table is None else wider.df_at(table))

    # Tests

    def is_chi_square(self, test: str) -> bool:
        """Whether a row of `gof` has a chi-square distribution at this estimate."""
        return True

    def pvalue(self, test: str, statistic: float, df: int) -> float:
        """The p-value of a row of `gof`."""
        return chi2_pvalue(statistic, df) if self.is_chi_square(test) else math.nan

    def mcar_pvalue(self, statistic: float, df: int) -> float:
        """The p-value of the test that values are missing completely at random."""
        return chi2_pvalue(statistic, df)

    def pvalue_within(
        self,
        test: str,
        statistic: float,
        df: int,
        wider: "Asymptotics",
        at_restricted_fit: AtRestrictedFit,
    ) -> float:
        """The p-value of such a statistic within a `wider` model."""
        return self.pvalue(test, statistic, df) if wider.is_chi_square(test) else math.nan

    def wald(self, find_step: Callable[[], LeastSquares]) -> float:
        """The Wald statistic of fit, from the step of least squares that meets the model."""
        return find_step().statistic

    # What the information criteria gain where the likelihood is not that of the data

    def aic_correction(self, df_model: int) -> float:
        return 0.0

    def aic_deviance_correction(self) -> float:
        return 0.0

    def bic_correction(self, find_step: Callable[[], LeastSquares]) -> float:
        return 0.0

    # Covariances

    @property
    def splits_into_components(self) -> bool:
        """Whether the fit factorises over the components of a loglinear model.

        The covariance is then a signed sum over them.
        """
        return False

    @property
    def is_linear_in_residuals(self) -> bool:
        """Whether the estimating equations are linear in the residuals from the saturated fit."""
        return self.method.maximises_likelihood

    @abstractmethod
    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        """The covariance that an estimate under this or a wider hypothesis has at this fit.

        All are projections in one metric, so differences between them are covariances too.
        """

    @cached_property
    def projection(self) -> TableCovariance:
        return self.covariance_under(self.hypothesis)

    @cached_property
    def saturated_covariance(self) -> TableCovariance:
        return self.covariance_under(self.hypothesis.saturated())

    def projection_within(self, wider: Hypothesis | None) -> TableCovariance:
        """`projection`, from the same information as that of `wider` (None is saturated)."""
        return self.projection

    @property
    def covariance(self) -> TableCovariance:
        """The covariance behind the standard errors."""
        return self.projection

    def residual_variances(
        self, variances_of: VariancesOf, wider: Hypothesis | None
    ) -> tuple[Array, Array]:
        """The variances of estimates under a wider model, and of their differences from this fit's.

        The wider model is by default the saturated one.
        """
        covariance = self.saturated_covariance if wider is None else self.covariance_under(wider)
        variances = variances_of(self, covariance)
        return variances, variances - variances_of(self, self.projection_within(wider))

    def information_share(self, codes: Array) -> Array | float:
        """The variance that each cell's count would have in complete data, over that in these."""
        return 1.0

    # What the data do not identify

    @property
    def may_be_unidentified(self) -> bool:
        """False if the likelihood surely identifies every parameter."""
        return False

    def is_unidentified(self, forms: Forms, covariance: TableCovariance) -> Array:
        """True for each form that equally likely tables move by more than its standard error."""
        return np.zeros(forms.weights.shape[0], dtype=bool)
