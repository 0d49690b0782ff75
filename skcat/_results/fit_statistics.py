"""The likelihood, criteria, tests of fit and tests of nested models in `Results`."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skcat._inference import goodness
from skcat._inference.fit import Fit
from skcat._inference.goodness import penalised, rounding_of_likelihood
from skcat._inference.nested import nested_test
from skcat._inference.reference import ChiSquareTest
from skcat._progress import with_progress
from skcat._typing import Array

_FROM_SATURATED_FIT = {
    "deviance",
    "deviance_pvalue",
    "pearson_chi2",
    "aic_deviance",
    "bic_deviance",
}


class FitStatistics:
    """Likelihood, degrees of freedom, information criteria and tests of fit."""

    _fit: Fit

    @property
    def converged(self) -> bool:
        """Whether the solver reached a maximum."""
        return self._fit.solution.converged

    @property
    def nobs(self) -> float:
        """The number of individuals, leaving out any with nothing observed."""
        return self._fit.n_individuals

    @cached_property
    def deviance(self) -> float:
        """G², against the saturated fit; with gaps, the one under missingness at random.

        It is NaN, like all of `gof`, if gaps make that fit too large to list.
        """
        return goodness.likelihood_ratio(self._fit)

    @property
    @with_progress("testing the fit")
    def deviance_pvalue(self) -> float:
        """The p-value of `deviance` on `df_resid`: the likelihood-ratio test of fit."""
        return goodness.fit_test(self._fit, "likelihood_ratio", self.deviance).pvalue

    @cached_property
    def pearson_chi2(self) -> float:
        """Pearson's X²."""
        return goodness.pearson(self._fit)

    @property
    @with_progress("counting degrees of freedom")
    def df_resid(self) -> int:
        """The degrees of freedom of tests: the constraints that empty cells leave testable."""
        return self._fit.df_resid

    @property
    def df_nominal(self) -> int:
        """The number of independent constraints."""
        return self._fit.df_nominal

    @property
    @with_progress("counting degrees of freedom")
    def df_model(self) -> int:
        """The number of free parameters, of which a fixed total is not one."""
        return self._fit.df_model

    @cached_property
    def llf(self) -> float:
        """Σ n log p, or under Poisson sampling the full Poisson log-likelihood."""
        return goodness.log_likelihood(self._fit)

    @property
    def aic(self) -> float:
        """−2 llf + 2 df_model; NaN if too large to keep its decimals.

        In a survey each parameter costs its design effect (Lumley and Scott 2015).
        """
        return penalised(-2 * self.llf, self.df_model, 2.0) + self._correction("aic")

    @property
    def bic(self) -> float:
        """−2 llf + df_model log(nobs); NaN if too large to keep its decimals.

        In a survey it is Lumley and Scott's (2015), which is NaN if the Wald test of fit is.
        """
        value = penalised(-2 * self.llf, self.df_model, math.log(self._fit.data.total))
        return value + self._correction("bic")

    def _if_quick(self, name: str) -> Any:
        """An attribute, or NaN if it would need a slow saturated fit."""
        if name in _FROM_SATURATED_FIT and not self._fit.likelihood.has_saturated:
            return math.nan
        return getattr(self, name)

    @property
    def _omits_empty_margins(self) -> bool:
        """Whether `df_model` leaves out the parameters of some margin that nobody is in."""
        return False

    def _comparison_figures(self) -> dict[str, float]:
        """The columns that this kind of model adds to ``model_selection.compare``."""
        return {}

    @with_progress("finding information criteria")
    def _correction(self, criterion: str) -> float:
        return goodness.criterion_correction(self._fit, criterion)

    @property
    @with_progress("finding information criteria")
    def aic_deviance(self) -> float:
        """G² − 2 df_nominal."""
        value = penalised(self.deviance, self.df_nominal, -2.0)
        return value + self._fit.asymptotics.aic_deviance_correction()

    @property
    def bic_deviance(self) -> float:
        """G² − df_nominal log(nobs)."""
        value = penalised(self.deviance, self.df_nominal, -math.log(self._fit.data.total))
        return value + self._correction("bic")

    @property
    def local_optima(self) -> Array:
        """The distinct optima that the starts reached, best first: G², or what was minimised.

        Where there is no G², they are −2 `llf`.
        """
        losses = 2 * np.array(self._fit.solution.losses or (0.0,))
        distinct = np.append(True, np.diff(losses) > rounding_of_likelihood(self._fit.data.total))
        is_one_step = self._fit.solution.step is not None
        name = "likelihood_ratio" if is_one_step else self._fit.method.own_test
        best = goodness.STATISTICS[name](self._fit)
        if math.isnan(best):
            best = -2 * self.llf
        return best + (losses - losses[0])[distinct]

    # Tests

    @cached_property
    def _wald(self) -> tuple[float, str]:
        """The Wald statistic of fit, and the reason if it is NaN."""
        return goodness.wald_and_reason(self._fit)

    @cached_property
    @with_progress("testing the fit")
    def gof(self) -> pd.DataFrame:
        """Six tests of fit, with the columns ``statistic``, ``df`` and ``pvalue``."""
        values = {
            name: self._wald[0] if name == "wald" else statistic(self._fit)
            for name, statistic in goodness.STATISTICS.items()
        }
        df = self.df_resid
        columns = {
            "statistic": list(values.values()),
            "df": np.array([df] * len(values), dtype=np.int64 if df < 2**63 else object),
            "pvalue": [goodness.fit_test(self._fit, *each).pvalue for each in values.items()],
        }
        return pd.DataFrame(columns, index=list(goodness.STATISTICS))

    @cached_property
    @with_progress("testing the gaps")
    def mcar_test(self) -> ChiSquareTest:
        """The likelihood-ratio test that values are missing completely at random."""
        return goodness.mcar_test(self._fit)

    @with_progress("comparing fits")
    def compare_lr_test(self, restricted: "FitStatistics") -> ChiSquareTest:
        """Test a restricted model against this one by the difference in G².

        Parameters
        ----------
        restricted : Results
            The fit of a nested model to the same data.

        Returns
        -------
        tuple
            ``statistic``, ``pvalue`` and ``df``, by name or by position.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> wide = SymmetryFamily("quasi_symmetry").fit(load_mobility()).results_
        >>> test = wide.compare_lr_test(SymmetryFamily().fit(load_mobility()).results_)
        >>> round(test.statistic, 2), test.df
        (32.8, 4)
        """
        return self._compare(restricted, "likelihood_ratio")

    @with_progress("comparing fits")
    def compare_pearson_test(self, restricted: "FitStatistics") -> ChiSquareTest:
        """Test a restricted model against this one by Σ (m₁ − m₂)²/m₂, with m₂ its fit.

        Parameters
        ----------
        restricted : Results
            The fit of a nested model to the same data.

        Returns
        -------
        tuple
            ``statistic``, ``pvalue`` and ``df``, by name or by position.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> wide = SymmetryFamily("quasi_symmetry").fit(load_mobility()).results_
        >>> wide.compare_pearson_test(SymmetryFamily().fit(load_mobility()).results_).df
        4
        """
        return self._compare(restricted, "pearson")

    def _compare(self, restricted: "FitStatistics", name: str) -> ChiSquareTest:
        """Either fit may have a null distribution of its own, so each has a hook."""
        fit_of(restricted, "restricted")
        return restricted._test_within(self._fit, name)

    def _test_within(self, wider: Fit, name: str) -> ChiSquareTest:
        return nested_test(wider, self._fit, name)


def fit_of(results: Any, argument: str) -> Fit:
    if not isinstance(results, FitStatistics):
        raise TypeError(
            f"{argument} must be the results_ of a model of a table, not {type(results).__name__}."
        )
    return results._fit
