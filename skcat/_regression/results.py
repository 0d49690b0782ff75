"""`RegressionResults`: what a fitted `MarginalRegression` reports."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skcat._inference.reference import ChiSquareTest, Reference, ResidualReference, reference_on
from skcat._progress import with_progress
from skcat._regression import comparison, summary
from skcat._regression.diagnostics import diagnose_regression
from skcat._regression.effects import (
    EffectScale,
    Prediction,
    Versus,
    effects_frame,
    predicted_frame,
)
from skcat._regression.fit import RegressionFit
from skcat._regression.intervals import ParameterTests
from skcat._regression.plot_data import plot_data
from skcat._regression.residuals import RowResiduals
from skcat._results.diagnostics import Diagnostic
from skcat._results.intervals import Interval
from skcat._results.parameters import GivenParameters, ParameterResults
from skcat._results.plot_data import PlotData
from skcat._results.summary.draft import Draft, Parts, Priority
from skcat._results.summary.formatting import counted, rounded
from skcat._table.labels import whole_numbers
from skcat._typing import RandomState

if TYPE_CHECKING:
    from skcat._results.bootstrap import BootstrapResult

_NO_LIKELIHOOD = (
    "Estimating equations and surveys have no likelihood, so use wald_test. Without survey=, there "
    "is one for independent rows, and under method='ml'."
)

# A design effect below this is zero.
_NO_VARIANCE = 1e-10


class RegressionResults(ParameterResults):
    """The results of a `MarginalRegression`, with the parameter members of `Results`.

    Attributes
    ----------
    nobs, n_subjects : int
        The answers that were fitted, and their subjects, counted with their frequencies.
    df_model, df_resid : int
        The regression's parameters, and the subjects less that number.
    converged : bool
        Whether the solver reached a solution.
    cov_type : str
        The kind of standard errors.

    Examples
    --------
    >>> from skcat import MarginalRegression
    >>> from skcat.datasets import load_ohio
    >>> results = MarginalRegression("resp ~ age", subject="id").fit(load_ohio()).results_
    >>> results.nobs, results.n_subjects
    (2148, 537)
    """

    def __init__(self, fit: RegressionFit) -> None:
        matrix = np.where(fit.is_unbounded[:, None], np.nan, fit.model.to_named)
        covariance = matrix @ fit.estimate.covariance @ matrix.T
        if not fit.sample.is_simple:
            # Raking may fix a parameter, whose variance is then rounding error of either sign.
            simple = ((matrix @ fit.estimate.covariances.model) * matrix).sum(axis=1)
            is_known = np.abs(covariance.diagonal()) < _NO_VARIANCE * simple
            covariance = covariance * np.outer(~is_known, ~is_known)
        # A fit that has not converged need not have a proper covariance.
        is_proper = np.where(covariance.diagonal() >= 0, 1.0, np.nan)
        covariance = (covariance + covariance.T) / 2 * np.outer(is_proper, is_proper)
        super().__init__(GivenParameters(fit.model.labels, fit.params, covariance))
        self._fit = fit
        self.nobs, self.n_subjects = whole_numbers([round(fit.panel.total, 6), fit.n_subjects])
        self.df_model = len(fit.estimate.params)
        self.df_resid = self.n_subjects - self.df_model
        self.converged = fit.estimate.converged
        self.cov_type = fit.options.cov_type

    @property
    def _reference(self) -> Reference:
        df = self._fit.variance.df
        return ResidualReference(df) if self._fit.options.use_t else reference_on(df)

    @property
    def _complete_df(self) -> float:
        return self._fit.sample.complete_df(self.df_resid)

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return list(diagnose_regression(self._fit))

    def _parameter_tests(self, interval: Interval) -> ParameterTests:
        return ParameterTests(self._fit, interval)

    # The association

    @property
    def association(self) -> pd.DataFrame:
        """The association within subjects: ``estimate``, ``se``, and a 95% ``lower`` and ``upper``.

        It has no rows under independence. That of ``ar1`` is for one unit of time. A row's label
        names any pair of times that it belongs to, and for unordered categories the two
        neighbouring pairs of them whose odds ratio it is.
        """
        return self._association(0.05)

    def _association(self, alpha: float) -> pd.DataFrame:
        fit = self._fit
        names = ["estimate", "se", "lower", "upper"]
        if (found := fit.estimate.association) is None:
            return pd.DataFrame(columns=names, dtype=float)
        labels = [found.name] * len(found.values)
        if found.occasions is not None:
            times = fit.rows.time_labels
            labels = [f"{found.name}[{times[s]}, {times[t]}]" for s, t in found.occasions]
        if found.cuts is not None:
            own = fit.model.categories
            labels = [
                f"{label}[{own[j]}/{own[j + 1]}, {own[k]}/{own[k + 1]}]"
                for label, (j, k) in zip(labels, found.cuts, strict=True)
            ]
        reach = self._reference.quantile(alpha) * found.errors
        with np.errstate(over="ignore"):
            limits = [found.report(found.values + side * reach) for side in (-1, 1)]
        columns = [found.report(found.values), found.errors * found.slopes, *limits]
        return pd.DataFrame(dict(zip(names, columns, strict=True)), index=labels)

    # Comparing models

    @cached_property
    def qic(self) -> float:
        """Pan's (2001) criterion for choosing a formula under ``gee``. Lower is better."""
        if self._fit.options.method != "gee":
            other = "aic" if self._fit.has_likelihood else "wald_test"
            raise AttributeError(f"Only a fit with method='gee' has qic. Use {other}.")
        return comparison.quasi_information_criterion(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood, under ``ml`` or of independent rows. It leaves out any penalty."""
        if not self._fit.has_likelihood:
            raise AttributeError(_NO_LIKELIHOOD)
        return self._fit.estimate.log_likelihood

    @cached_property
    def llnull(self) -> float:
        """`llf` of the model with only intercepts, and the same offset and association."""
        if not self._fit.has_likelihood:
            raise AttributeError(_NO_LIKELIHOOD)
        return comparison.null_log_likelihood(self._fit)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R², which is 1 − `llf` / `llnull`."""
        return 1 - self.llf / self.llnull

    @property
    def aic(self) -> float:
        """−2 `llf` + 2 k, where k counts the parameters and the correlation."""
        return -2 * self.llf + 2 * comparison.count_parameters(self._fit)

    @property
    def bic(self) -> float:
        """−2 `llf` + k log `n_subjects`, since subjects are the independent units."""
        return -2 * self.llf + math.log(self.n_subjects) * comparison.count_parameters(self._fit)

    def compare_lr_test(self, restricted: "RegressionResults") -> ChiSquareTest:
        """Test a restricted model against this one by their likelihoods, if both have `llf`.

        Parameters
        ----------
        restricted : RegressionResults
            The fit of a nested model to the same rows. If it drops the association, the p-value
            allows for a correlation of 0 being on the boundary. Under Firth's penalty it is
            refitted with this model's penalty.

        Returns
        -------
        tuple
            ``statistic``, ``pvalue`` and ``df``, by name or by position.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> wide, narrow = (
        ...     MarginalRegression(formula, subject="id", method="ml").fit(load_ohio()).results_
        ...     for formula in ("resp ~ age * smoke", "resp ~ age")
        ... )
        >>> wide.compare_lr_test(narrow).df
        2
        """
        if not isinstance(restricted, RegressionResults):
            raise TypeError(
                "restricted must be the results_ of a MarginalRegression, not "
                f"{type(restricted).__name__}."
            )
        if not (self._fit.has_likelihood and restricted._fit.has_likelihood):
            raise ValueError(_NO_LIKELIHOOD)
        return comparison.likelihood_ratio(self._fit, restricted._fit)

    def proportional_odds_test(self) -> pd.DataFrame:
        """Test that each term, and all together, has one slope in every component of the measure.

        The wider models have ``level:`` before the term. The test is the likelihood ratio if the
        rows are independent or ``ml`` has an association, and otherwise Wald's.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``, for each term that has one slope, and ``all``.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_koch
        >>> model = MarginalRegression("y ~ trt + day", subject="id", measure="cumulative_logits")
        >>> model.fit(load_koch()).results_.proportional_odds_test()["df"].to_dict()
        {'trt': 1, 'day': 1, 'all': 2}
        """
        return comparison.proportional_odds_tests(
            self._fit, lambda wide, contrasts: RegressionResults(wide).wald_test(contrasts)
        )

    def bootstrap(
        self, n_resamples: int = 999, *, random_state: RandomState = None, n_jobs: int | None = None
    ) -> "BootstrapResult":
        """Draw subjects with replacement and refit them, for percentile intervals.

        Parameters
        ----------
        n_resamples : int, default=999
            The number of samples to draw. Each has as many subjects as the fit, with all their
            answers. Without `subject`, the answers themselves are drawn. A survey's clusters are
            drawn within their strata, and raked again.
        random_state : int, RandomState or Generator, optional
            Seeds the samples, which do not depend on `n_jobs`.
        n_jobs : int, optional
            The number of workers on joblib's current backend.

        Returns
        -------
        BootstrapResult
            With ``conf_int()``, ``n_failed`` and the resampled ``params``. It has no test of fit.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> results = MarginalRegression("resp ~ age", subject="id").fit(load_ohio()).results_
        >>> lower, upper = results.bootstrap(49, random_state=0).conf_int().loc["age"]
        >>> bool(lower < results.params["age"] < upper)
        True
        """
        from skcat._regression.bootstrap import bootstrap_subjects

        return bootstrap_subjects(self._fit, n_resamples, random_state, n_jobs)

    # The fitted rows

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The probabilities of the rows of X that were fitted, under their labels.

        With two categories it is a Series, of the second. With more it has a column for each.
        """
        return RowResiduals(self._fit).fitted()

    @property
    def resid_response(self) -> pd.Series | pd.DataFrame:
        """Each row's indicator of a category, or its share of events, less `fittedvalues`."""
        return RowResiduals(self._fit).response()

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """`resid_response` over √(p (1 − p) / n), where n is the row's trials, or 1."""
        return RowResiduals(self._fit).pearson()

    # Probabilities

    @with_progress("predicting")
    def predicted(
        self, at: Any, alpha: float = 0.05, *, measure: Prediction = "probabilities"
    ) -> pd.DataFrame:
        """Each category's probability at chosen covariates, averaged over the fitted rows.

        Parameters
        ----------
        at : dict
            Maps columns of the formula to a value or a list of values. The other columns stay as
            each row has them.
        alpha : float, default=0.05
            One minus the confidence level.
        measure : {"probabilities", "cumulative", "mean"}, default="probabilities"
            Each category's probability; that of each category but the last, or a lower one; or
            the mean score. Numeric labels are their own scores, and others score 1, 2, ….

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, for each combination of the values and
            then each category. The other columns are taken as fixed, and a probability's interval
            is symmetric in its logit. A combination that the data cannot tell is NaN.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> model = MarginalRegression("resp ~ age + smoke", subject="id").fit(load_ohio())
        >>> model.results_.predicted({"smoke": [0, 1]})["estimate"].round(3).tolist()
        [0.86, 0.14, 0.825, 0.175]
        """
        return predicted_frame(self._fit, self._reference, at, alpha, measure)

    @with_progress("finding effects")
    def effects(
        self,
        variable: Any,
        *,
        at: Any = None,
        scale: EffectScale = "difference",
        versus: Versus = "first",
        measure: Prediction = "probabilities",
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Adjusted differences, ratios or average slopes, such as a risk difference.

        The variable is set in every fitted row, the predictions are averaged over the rows with
        their weights, and the averages are compared (Lane and Nelder 1982).

        Parameters
        ----------
        variable : column or dict
            A factor, whose levels are compared. A numeric column, for its average slope, or its
            two values if it has no others. Or the values to compare, as in ``{"age": [30, 60]}``.
        at : dict, optional
            As for `predicted`: there is a comparison at each combination of these values. It may
            also hold the values at which a slope is taken.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How two averages are compared. A slope is always a difference.
        versus : {"first", "previous", "pairs"}, default="first"
            Each later level is compared with the first, the one before it, or every earlier one.
        measure : {"probabilities", "cumulative", "mean"}, default="probabilities"
            As for `predicted`.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, such as ``"holm"``. It adds the column
            ``pvalue_adjusted``, with all the rows as one family, and leaves the limits alone.
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``statistic``, ``pvalue``, ``lower`` and ``upper``, by the
            columns of `at`, the comparison and the category. Of two categories only the second is
            listed. A ratio is tested on the log scale, and has ``se_log`` in place of ``se``. The
            covariates count as fixed. A comparison that the data cannot tell is NaN.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> model = MarginalRegression("resp ~ age + smoke", subject="id").fit(load_ohio())
        >>> model.results_.effects("smoke", scale="ratio")[["estimate", "lower", "upper"]].round(2)
                         estimate  lower  upper
        comparison resp
        1 vs 0     1         1.25   0.93   1.67
        """
        return effects_frame(
            self._fit,
            self._reference,
            variable,
            at=at,
            scale=scale,
            versus=versus,
            measure=measure,
            adjust=adjust,
            alpha=alpha,
        )

    def _plot_data(
        self, measure: Any, margins: Any, x: list[str], by: list[str], alpha: float
    ) -> PlotData:
        if margins is not None:
            raise ValueError(
                "A regression has no margins to choose: name its covariates in x and by."
            )
        measure = "probabilities" if measure is None else measure
        return plot_data(self._fit, self._reference, measure, x, by, alpha)

    # The summary

    def _model_name(self) -> str:
        return self._fit.formula

    def _repr_facts(self) -> list[str]:
        facts = [counted(self.nobs, "answer")]
        if self.n_subjects != self.nobs:
            facts.append(counted(self.n_subjects, "subject"))
        facts += super()._repr_facts()
        return facts if self.converged else [*facts, "NOT converged"]

    def _summary_title(self) -> str:
        return "MarginalRegression results"

    def _summary_facts(self) -> dict[str, str]:
        facts = summary.facts(self._fit)
        if self._fit.has_likelihood:
            llf, aic, bic = (rounded(value, 3) for value in (self.llf, self.aic, self.bic))
            facts["Log-likelihood"] = f"{llf} (AIC {aic}, BIC {bic})"
        if self._fit.options.method == "gee" and not self._fit.options.penalty:
            facts["QIC"] = rounded(self.qic, 3)
        return facts

    def _summary_parts(self) -> Parts:
        added = {"table of associations": self._write_association, "notes": self._write_diagnostics}
        return super()._summary_parts() | added

    def _write_association(self, draft: Draft) -> None:
        if len(frame := self._association(draft.alpha)):
            draft.add_frame("Association within subjects", frame, "results.association")
        summary.write_association_notes(self._fit, draft)

    def _write_diagnostics(self, draft: Draft) -> None:
        for message, category in self._diagnostics:
            draft.note(
                message, Priority.CRITICAL if category is ConvergenceWarning else Priority.CAUTION
            )
