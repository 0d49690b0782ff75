"""`Results`: every fit's labelled estimates, tests and residuals."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from skcat._checks import check_alpha
from skcat._inference import goodness
from skcat._inference.cell_estimates import Cells
from skcat._inference.fit import Fit
from skcat._inference.goodness import ChiSquareTest, chi2_pvalue, chi2_test, penalised
from skcat._inference.nested import conditional_pearson, df_between
from skcat._limits import format_size
from skcat._results.measuring import Measurement, choose_focus
from skcat._results.reported import Reported
from skcat._results.resampling import Resampling
from skcat._results.wald import WaldTests
from skcat._table import cell_index, list_cells
from skcat._typing import Array

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_RESIDUALS = ("resid_response", "resid_pearson", "resid_deviance", "resid_adjusted", "resid_log")


class Results(WaldTests, Resampling):
    """The results of a fit, found in an estimator's ``results_``.

    Vectors are labelled Series, and whatever is costly is computed on first use. Vectors over
    the cells have the last variable changing fastest and leave out structural zeros; past the
    listing limit they are refused, and `occupied` serves in their place.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_vision
    >>> results = MarginalHomogeneity().fit(load_vision()).results_
    >>> round(results.deviance, 4), results.df_resid
    (11.9872, 3)
    >>> results.resid_adjusted["highest"].round(3).tolist()
    [0.0, 1.467, 2.733, 3.179]
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._reported = Reported(fit)

    def __repr__(self) -> str:
        size = f"{self.nobs:.10g} individuals, {format_size(self._fit.data.n_cells)} cells"
        return (
            f"<Results of {self._fit.title}: {size}{'' if self.converged else ', NOT converged'}>"
        )

    # Parameters

    @cached_property
    def params(self) -> pd.Series:
        """The parameters; NaN for those that cannot be estimated."""
        return self._reported.series(self._reported.values)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors under the sampling scheme."""
        return self._reported.series(self._reported.standard_errors)

    @property
    def tvalues(self) -> pd.Series:
        """Parameters over their standard errors; NaN for one that has no variance."""
        size, share = self.params.abs(), self.bse / self.bse.max()
        # A parameter that the model fixes has rounding error for its standard error.
        fixed = self.bse <= 1e-7 * size / math.sqrt(max(self.nobs, 1.0))
        fixed |= (share < 1e-13) | ((share < 1e-6) & (size < 1e-4 * self.bse))
        return self.params / self.bse.mask(fixed)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of the parameters."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the parameters.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, as in statsmodels.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> results = SymmetryFamily("conditional").fit(load_mobility()).results_
        >>> results.conf_int().round(3).to_numpy()
        array([[0.144, 0.319]])
        """
        margin = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the parameters.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> SymmetryFamily("two_ratios").fit(load_mobility()).results_.cov_params().shape
        (2, 2)
        """
        return self._reported.covariance

    # Fit

    @property
    def converged(self) -> bool:
        """Whether the solver reached a maximum."""
        return self._fit.solution.converged

    @property
    def nobs(self) -> float:
        """The number of individuals, leaving out any with nothing observed."""
        return self._fit.data.total

    @cached_property
    def deviance(self) -> float:
        """G², against the saturated fit; with gaps, the one under missingness at random."""
        return goodness.likelihood_ratio(self._fit)

    @property
    def deviance_pvalue(self) -> float:
        """The p-value of `deviance` on `df_resid`: the likelihood-ratio test of fit."""
        return chi2_pvalue(self.deviance, self.df_resid)

    @cached_property
    def pearson_chi2(self) -> float:
        """Pearson's X²."""
        return goodness.pearson(self._fit)

    @property
    def df_resid(self) -> int:
        """The degrees of freedom of tests: the constraints that empty cells do not void."""
        return self._fit.df_resid

    @property
    def df_nominal(self) -> int:
        """The number of independent constraints."""
        return self._fit.df_nominal

    @property
    def df_model(self) -> int:
        """The number of free parameters, of which a fixed total is not one."""
        return self._fit.df_model

    @cached_property
    def llf(self) -> float:
        """Σ n log p, or under Poisson sampling the full Poisson log-likelihood."""
        return goodness.log_likelihood(self._fit)

    @property
    def aic(self) -> float:
        """−2 llf + 2 df_model; NaN if too large to keep its decimals."""
        return penalised(-2 * self.llf, self.df_model, 2.0)

    @property
    def bic(self) -> float:
        """−2 llf + df_model log(nobs); NaN if too large to keep its decimals."""
        return penalised(-2 * self.llf, self.df_model, math.log(self.nobs))

    @property
    def aic_deviance(self) -> float:
        """G² − 2 df_nominal."""
        return penalised(self.deviance, self.df_nominal, -2.0)

    @property
    def bic_deviance(self) -> float:
        """G² − df_nominal log(nobs)."""
        return penalised(self.deviance, self.df_nominal, -math.log(self.nobs))

    @property
    def local_optima(self) -> Array:
        """The distinct optima that the starts reached, best first: G², or what was minimised."""
        losses = 2 * np.array(self._fit.solution.losses or (0.0,))
        distinct = np.append(True, np.diff(losses) > 1e-5 + 1e-11 * self.nobs)
        own = {"mdi": "discrimination", "gee": "neyman"}.get(self._fit.settings.method)
        best = goodness.STATISTICS[own](self._fit) if own else self.deviance
        return best + (losses - losses[0])[distinct]

    # Tests

    @cached_property
    def gof(self) -> pd.DataFrame:
        """Six tests of fit, with the columns ``statistic``, ``df`` and ``pvalue``."""
        values = [statistic(self._fit) for statistic in goodness.STATISTICS.values()]
        df = self.df_resid
        columns = {
            "statistic": values,
            "df": np.array([df] * len(values), dtype=np.int64 if df < 2**63 else object),
            "pvalue": [chi2_pvalue(value, df) for value in values],
        }
        return pd.DataFrame(columns, index=list(goodness.STATISTICS))

    @cached_property
    def mcar_test(self) -> ChiSquareTest:
        """The likelihood-ratio test that values are missing completely at random."""
        return goodness.mcar_test(self._fit)

    def compare_lr_test(self, restricted: "Results") -> ChiSquareTest:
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
        df = df_between(self._fit, fit_of(restricted, "restricted"))
        return chi2_test(np.maximum(restricted.deviance - self.deviance, 0.0), df)

    def compare_pearson_test(self, restricted: "Results") -> ChiSquareTest:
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
        df = df_between(self._fit, fit_of(restricted, "restricted"))
        return chi2_test(conditional_pearson(self._fit, restricted._fit), df)

    # Cells

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._fit, list_cells(self._fit.data))

    def _by_cell(self, values: Array, name: str) -> pd.Series:
        return pd.Series(
            values, cell_index(self._fit.data, self._cells.codes), name=name, copy=True
        )

    def _column(self, name: str) -> pd.Series:
        return self._by_cell(getattr(self._cells, name), name)

    @property
    def observed(self) -> pd.Series:
        """The fully classified counts."""
        return self._column("observed")

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected counts, which with gaps are for the whole sample."""
        return self._column("fitted")

    @property
    def probabilities(self) -> pd.Series:
        """Cell probabilities, which sum to one in each stratum."""
        return self._column("probabilities")

    @property
    def probabilities_se(self) -> pd.Series:
        """Standard errors of the cell probabilities."""
        return self._by_cell(np.sqrt(self._cells.probability_variances), "probabilities_se")

    @property
    def boundary(self) -> pd.Series:
        """True for each cell that is fitted at zero."""
        return self._by_cell(self._cells.fitted == 0, "boundary")

    @property
    def completed(self) -> pd.Series:
        """The counts, with each partial count shared among its cells as the fit expects."""
        return self._column("completed")

    @property
    def occupied(self) -> pd.DataFrame:
        """The cells that have counts, with their fitted values and residuals, at any size."""
        cells = Cells(self._fit, self._fit.counts.complete.codes)
        columns = {name: getattr(cells, name) for name in ("observed", "fitted", *_RESIDUALS)}
        return pd.DataFrame(columns, index=cell_index(self._fit.data, cells.codes))

    # Residuals

    @property
    def resid_response(self) -> pd.Series:
        """n − m. With gaps, the saturated fit stands for n in every residual."""
        return self._column("resid_response")

    @property
    def resid_pearson(self) -> pd.Series:
        """(n − m)/√m."""
        return self._column("resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed root of each cell's share of G²."""
        return self._column("resid_deviance")

    @property
    def resid_adjusted(self) -> pd.Series:
        """n − m over its standard error, which is standard normal if the model holds."""
        return self._column("resid_adjusted")

    @property
    def resid_log(self) -> pd.Series:
        """√(m/(1 − p)) log(n/m); NaN for an empty cell."""
        return self._column("resid_log")

    # Any measure

    def measure(
        self, measure: Any = None, margins: Any = None, against: "Results | None" = None
    ) -> pd.DataFrame:
        """A measure of some margins, observed and fitted.

        Parameters
        ----------
        measure : str, measure or callable, optional
            By default the model's own, before any link, or else ``"probabilities"``.
        margins : list, optional
            Variables, or tuples of them. By default the model's own if the measure suits them.
            A margin is taken in each stratum, unless some margin holds a stratum variable.
        against : Results, optional
            A wider model's results. The residuals are then of its fit from this one.

        Returns
        -------
        DataFrame
            ``observed``, ``fitted``, ``se`` and ``resid_adjusted``, indexed by the strata,
            ``margin`` and ``level``.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity
        >>> from skcat.datasets import load_vision
        >>> results = MarginalHomogeneity().fit(load_vision()).results_
        >>> results.measure().loc["right", "resid_adjusted"].round(3).tolist()
        [2.391, 0.879, -1.362, -2.031]
        >>> results.measure("kappa")[["observed", "fitted"]].round(3).to_numpy()
        array([[0.595, 0.595]])
        """
        wider = None if against is None else fit_of(against, "against")
        return Measurement(self._fit, choose_focus(self._fit, measure, margins)).frame(wider)

    def cov_measure(self, measure: Any = None, margins: Any = None) -> pd.DataFrame:
        """The covariance matrix of a fitted measure.

        Parameters
        ----------
        measure, margins
            As for `measure`.

        Returns
        -------
        DataFrame
            Labelled like the rows of `measure`.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity
        >>> from skcat.datasets import load_vision
        >>> MarginalHomogeneity().fit(load_vision()).results_.cov_measure("mean").shape
        (2, 2)
        """
        return Measurement(self._fit, choose_focus(self._fit, measure, margins)).covariance()

    # Report

    def summary(self, alpha: float = 0.05) -> "Summary":
        """A report of the hypothesis, the tests and the estimates, with notes on what to doubt.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level of the parameters' intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` (for booktabs) and ``as_csv``.
            Long tables are cut, and a note says where the rest is.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity
        >>> from skcat.datasets import load_vision
        >>> print(MarginalHomogeneity().fit(load_vision()).results_.summary())
        MarginalHomogeneity results
        ...
        Likelihood ratio G²    11.9872    3    0.0074
        ...
        """
        from skcat._results.summary import summarise

        check_alpha(alpha)
        return summarise(self, alpha)


def fit_of(results: Any, argument: str) -> Fit:
    if not isinstance(results, Results):
        raise TypeError(
            f"{argument} must be a fitted model's results_, not {type(results).__name__}."
        )
    return results._fit


def normal_quantile(alpha: float) -> float:
    check_alpha(alpha)
    return float(-special.ndtri(float(alpha) / 2))
