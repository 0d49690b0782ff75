"""`Results`: every fit's labelled estimates, tests and residuals."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from skcat._inference.cell_estimates import Cells
from skcat._inference.fit import Fit
from skcat._inference.nested import check_nested
from skcat._inference.reference import Reference
from skcat._numerics.inversion import InvertibleTests
from skcat._progress import with_progress
from skcat._results.diagnostics import Diagnostic, diagnose
from skcat._results.fit_statistics import FitStatistics, fit_of
from skcat._results.intervals import (
    Interval,
    check_interval,
    parameter_tests,
    small_count_remedy,
    warn_of_wald_shares,
)
from skcat._results.measuring import Measurement, choose_spec
from skcat._results.parameters import ParameterResults
from skcat._results.plot_data import PlotData, measure_plot_data
from skcat._results.reported import ReportedParameters
from skcat._results.summary import missing_values, notes, sections
from skcat._results.summary.draft import Draft, Parts, Priority
from skcat._results.summary.formatting import convergence_mark, counted, rounded
from skcat._table import cell_index, list_cells
from skcat._typing import Array, FitStatistic, RandomState
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._binding import MeasureLike
from skcat.measures._margins import MeasureSpec

# The resampling code is imported on first use, which keeps `import skcat` quick.
if TYPE_CHECKING:
    from skcat._inference.resampling.exact import ExactTestResult
    from skcat._results.bootstrap import BootstrapResult

_RESIDUALS = ("resid_response", "resid_pearson", "resid_deviance", "resid_adjusted", "resid_log")

# The standard error of a parameter that the model fixes is only rounding error. It counts as zero
# below the first fraction of estimate / √N, or the second of the largest standard error.
_SE_OVER_ESTIMATE = 1e-7
_SE_OVER_LARGEST = 1e-13
# For a parameter fixed at zero a looser fraction will do, if its z is also this near zero.
_SE_OF_ZERO_OVER_LARGEST = 1e-6
_Z_OF_ZERO = 1e-4


class Results(ParameterResults, FitStatistics):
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

    _reported: ReportedParameters

    def __init__(self, fit: Fit) -> None:
        super().__init__(ReportedParameters(fit))
        self._fit = fit

    def _model_name(self) -> str:
        return self._fit.title

    def _repr_facts(self) -> list[str]:
        facts = [counted(self.nobs, "individual"), counted(self._fit.data.n_cells, "cell")]
        if not math.isnan(self.llf):
            facts.append(f"log-likelihood {rounded(self.llf, 2)}")
        return facts + ["NOT converged"] * (not self.converged)

    # Parameters

    @property
    def _reference(self) -> Reference:
        return self._fit.asymptotics.reference

    @property
    def _complete_df(self) -> float:
        if math.isfinite(self._reference.df):
            return self._reference.df
        hypothesis = self._fit.statement.hypothesis
        # As in GEE, the association that a marginal model leaves free costs no df.
        is_marginal = hypothesis.blocks and hypothesis.joint is None
        if is_marginal or self.df_model >= self.nobs:
            return max(self.nobs - len(self.params), 1.0)
        return self.nobs - self.df_model

    def _without_variance(self) -> pd.Series:
        size = self.params.abs()
        relative_se = self.bse / self.bse.max()
        root_n = math.sqrt(max(self._fit.data.total, 1.0))
        is_constant = self.bse <= _SE_OVER_ESTIMATE * size / root_n
        is_zero = (relative_se < _SE_OF_ZERO_OVER_LARGEST) & (size < _Z_OF_ZERO * self.bse)
        return is_constant | is_zero | (relative_se < _SE_OVER_LARGEST)

    def _parameter_tests(self, interval: Interval) -> InvertibleTests:
        is_fixed = self._without_variance().to_numpy()
        return parameter_tests(self._fit, self._reported, interval, is_fixed)

    def _check_wald_limits(self, limits: pd.DataFrame, alpha: float) -> None:
        fit = self._fit
        if fit.engine != fit.engine.linear or limits.empty:
            return
        if fit.statement.hypothesis.only_restates_measures:
            for spec in fit.statement.measures:
                self._measurement(spec).estimates(alpha, "wald")
        elif (is_share := limits.index.isin(self._reported.labels.probabilities)).any():
            frame = self._frame_with(limits, "wald")
            warn_of_wald_shares(frame[is_share], small_count_remedy(fit))

    # Surveys

    @with_progress("finding design effects")
    def rao_scott(self, against: "Results | None" = None) -> pd.DataFrame:
        """Rao and Scott's corrected chi-square tests, for a table from `Table.from_survey`.

        Parameters
        ----------
        against : Results, optional
            A wider model's results, to test this model within that one.

        Returns
        -------
        DataFrame
            The rows ``likelihood_ratio`` and ``pearson``. ``statistic`` is uncorrected, and
            ``design_effect`` is its expectation over its df. ``pvalue_first_order`` refers their
            ratio to chi-square. ``pvalue`` is the second-order test, on an F distribution with
            ``df_num`` and ``df_den``, and is the one that `gof` and `compare_lr_test` give.

        Examples
        --------
        >>> from skcat import LoglinearModel, Table
        >>> from skcat.datasets import load_nhanes
        >>> X = load_nhanes()
        >>> survey = Table.from_survey(X, weights="weight", stratum="stratum", cluster="psu")
        >>> results = LoglinearModel().fit(survey.margin("race", "sex")).results_
        >>> results.rao_scott().loc["pearson"].round(3).tolist()
        [10.138, 0.913, 0.011, 1.787, 28.591, 0.042]
        """
        wider = None if against is None else fit_of(against, "against")
        return self._fit.data.design.rao_scott(self._fit, wider)

    # Cells

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._fit, list_cells(self._fit.data))

    def _by_cell(self, values: Array, name: str) -> pd.Series:
        index = cell_index(self._fit.data, self._cells.codes)
        return pd.Series(values, index, name=name, copy=True)

    @with_progress("finding values for the cells")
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
    @with_progress("finding standard errors")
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
    @with_progress("finding values for the cells")
    def occupied(self) -> pd.DataFrame:
        """The cells that have counts, with their fitted values and residuals, at any size.

        With gaps the residuals are NaN if the saturated fit is too large to make.
        """
        cells = Cells(self._fit, self._fit.counts.complete.codes)
        names = ["observed", "fitted", *_RESIDUALS]
        known = names if self._fit.likelihood.can_fit_saturated else names[:2]
        columns = {name: getattr(cells, name) if name in known else np.nan for name in names}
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

    @with_progress("finding a measure")
    def measure(
        self,
        measure: MeasureLike | None = None,
        margins: Any = None,
        against: "Results | None" = None,
    ) -> pd.DataFrame:
        """A measure of some margins, observed and fitted.

        Parameters
        ----------
        measure : str, measure or callable, optional
            By default the model's own, before any link, or else ``"probabilities"``.
        margins : list or "pairs", optional
            Variables, tuples of them, or every pair. By default the model's own if the measure
            suits them. A margin is taken in each stratum, unless some margin holds a stratum
            variable.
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
        measurement = self._measurement(self._spec(measure, margins))
        frame = measurement.frame(wider)
        measurement.warn_if_unidentified(with_observed=wider is None)
        if wider is None and (message := measurement.residuals_warning):
            warn(message, DataWarning)
        return frame

    @with_progress("estimating")
    def estimate(
        self,
        measure: MeasureLike | None = None,
        margins: Any = None,
        *,
        alpha: float = 0.05,
        interval: Interval = "wald",
    ) -> pd.DataFrame:
        """A measure of some margins under the model, with its confidence interval.

        Parameters
        ----------
        measure, margins
            As for `measure`.
        alpha : float, default=0.05
            One minus the confidence level.
        interval : {"wald", "score", "profile"}, default="wald"
            As for `skcat.stats.estimate`, with the tests made within this model.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, labelled like the rows of `measure`.

        Warns
        -----
        DataWarning
            If a Wald interval has no width, leaves the measure's range, or rests on small counts.

        Examples
        --------
        >>> from skcat import SymmetryFamily, Table
        >>> results = SymmetryFamily("symmetry").fit(Table([[24, 1], [0, 25]])).results_
        >>> results.estimate("kappa", interval="score").round(3).to_numpy()
        array([[0.96 , 0.04 , 0.79 , 0.993]])
        """
        check_interval(interval)
        return self._measurement(self._spec(measure, margins)).estimates(alpha, interval)

    @with_progress("finding standard errors")
    def cov_measure(self, measure: MeasureLike | None = None, margins: Any = None) -> pd.DataFrame:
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
        return self._measurement(self._spec(measure, margins)).covariance()

    def _spec(self, measure: Any, margins: Any) -> MeasureSpec:
        return choose_spec(self._fit, measure, margins)

    def _measurement(self, spec: MeasureSpec) -> Measurement:
        return Measurement(self._fit, spec)

    # Resampling

    @with_progress("resampling")
    def bootstrap(
        self,
        n_resamples: int = 999,
        *,
        statistic: FitStatistic = "likelihood_ratio",
        against: FitStatistics | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
    ) -> "BootstrapResult":
        """Draw tables from this fit and refit them, for a p-value and percentile intervals.

        Parameters
        ----------
        n_resamples : int, default=999
            The number of tables to draw.
        statistic : str, default="likelihood_ratio"
            Any row of `gof`.
        against : Results, optional
            A wider model's results, to test this model within that one. ``"pearson"`` is then
            the statistic of `compare_pearson_test`, and any other is this model's less the
            wider one's. The tables and the parameters are still this model's.
        random_state : int, RandomState or Generator, optional
            Seeds the tables, which do not depend on `n_jobs`.
        n_jobs : int, optional
            The number of workers on joblib's current backend.

        Returns
        -------
        BootstrapResult
            With ``statistic``, ``pvalue``, ``n_resamples``, ``n_failed``, ``conf_int()``, and
            the resampled ``statistics`` and ``params``.

        Notes
        -----
        Each stratum keeps its total, except under Poisson sampling. A fractional total is
        rounded to a whole number of individuals, at least one, who share it equally.

        On incomplete data the gaps are drawn too. A pattern's probability depends only on the
        values it shows, and is the maximum likelihood estimate under missingness at random; for
        dropout that is the observed rate after each history. Where the data leave part of a
        cell's probability unassigned, it goes to the fullest pattern in the stratum. Individuals
        with nothing observed are left out, as they are from the fit.

        A refit fails if it raises an error, does not converge or leaves the statistic
        undefined. Failures are counted and left out, with a warning.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_vision
        >>> results = SymmetryFamily("conditional").fit(load_vision()).results_
        >>> bootstrap = results.bootstrap(99, random_state=0)
        >>> round(bootstrap.statistic, 2), bootstrap.n_failed, bootstrap.pvalue > 0.05
        (7.35, 0, True)
        >>> bootstrap.conf_int().shape
        (1, 2)
        """
        from skcat._results.bootstrap import run_bootstrap

        wider = self._wider(against)
        return run_bootstrap(self._fit, wider, statistic, n_resamples, random_state, n_jobs)

    @with_progress("finding an exact test")
    def exact_test(
        self,
        *,
        statistic: Literal["probability", "likelihood_ratio", "pearson"] = "probability",
        against: FitStatistics | None = None,
        alternative: Literal["two-sided", "greater", "less"] = "two-sided",
        n_resamples: int = 9999,
        random_state: RandomState = None,
    ) -> "ExactTestResult":
        """Test a loglinear model among the tables that share its sufficient statistics.

        A small set of such tables is enumerated. A large one is sampled exactly if the model is
        decomposable, or is symmetry, conditional symmetry or diagonals-parameter symmetry.
        Any other is refused, and `bootstrap` serves in its place.

        Parameters
        ----------
        statistic : {"probability", "likelihood_ratio", "pearson"}, default="probability"
            A table is extreme if its conditional probability is small, as in Fisher's test, or
            if its G² or X² is large. These use the ML fit, whatever the model's `method`.
        against : Results, optional
            A wider model's results. The statistic is then the probability of that model's
            sufficient statistics, or the conditional G² or X². If tables are sampled and that
            probability has no closed form, it is estimated from the same draws.
        alternative : {"two-sided", "greater", "less"}, default="two-sided"
            A one-sided test needs a single direction, and takes no account of `statistic`. If
            `against` has one more parameter, ``"greater"`` says that it is positive, and the
            statistic is its sufficient statistic. If this model has one degree of freedom, the
            statistic is the count of the first cell that can vary: ``"greater"`` is an odds
            ratio above one for independence, and more above the diagonal for symmetry.
        n_resamples : int, default=9999
            The number of tables to draw, if they are sampled.
        random_state : int, RandomState or Generator, optional
            Seeds those tables.

        Returns
        -------
        ExactTestResult
            With ``statistic``, ``pvalue``, ``method`` (``"enumerated"`` or ``"sampled"``) and
            ``n_resamples``.

        Examples
        --------
        Fisher's test, and the exact McNemar test:

        >>> from skcat import LoglinearModel, SymmetryFamily, Table
        >>> results = LoglinearModel().fit(Table([[3, 1], [1, 3]])).results_
        >>> round(results.exact_test(alternative="greater").pvalue, 4)
        0.2429
        >>> test = SymmetryFamily().fit(Table([[20, 12], [3, 18]])).results_.exact_test()
        >>> round(test.pvalue, 4), test.method
        (0.0352, 'enumerated')
        """
        from skcat._inference.resampling.exact import run_exact_test

        wider = self._wider(against)
        return run_exact_test(self._fit, wider, statistic, alternative, n_resamples, random_state)

    def _wider(self, against: FitStatistics | None) -> Fit | None:
        if against is None:
            return None
        wider = fit_of(against, "against")
        check_nested(wider, self._fit)
        return wider

    # Summary and plot

    def _diagnostics(self, thorough: bool = False) -> Iterator[Diagnostic]:
        """The warnings about this fit. The costly searches are made only if `thorough`."""
        return diagnose(self._fit, self._reported, thorough)

    def _plot_data(self, measure: Any, margins: Any, x: Any, by: Any, alpha: float) -> PlotData:
        """What `plot_margins` draws, given its arguments. A table's does not depend on x or by."""
        spec = self._spec(measure, margins)
        frame = self.measure(measure, margins)
        measurement = self._measurement(spec)
        return measure_plot_data(measurement._fit.data, spec, frame, measurement.quantiles(alpha))

    def _summary_title(self) -> str:
        return f"{self._fit.title} results{convergence_mark(self.converged)}"

    def _summary_facts(self) -> dict[str, str]:
        return dict(sections.overview(self._fit)) | self._fit.data.design.describe(self._fit)

    def _summary_parts(self) -> Parts:
        fit = self._fit
        parts: Parts = {
            "overview": self._write_overview,
            "search for boundary and unidentified parameters": self._write_diagnostics,
            "check of the saturated fit": partial(notes.on_saturated_fit, fit),
            "check of the starts": partial(notes.on_convergence, self),
            "table of tests": partial(sections.tests, self),
            "design effect": partial(fit.data.design.write_notes, fit),
            "check of expected counts": partial(notes.on_small_counts, fit),
            "partition of the test": partial(sections.partition, self),
            "table of information criteria": partial(sections.criteria, self),
            "table of missing values": partial(missing_values.patterns, fit),
            "MCAR test": partial(missing_values.mcar, self),
            "table of parameters": self._write_parameters,
            "table of margins": self._write_margins,
        }
        if not fit.likelihood.has_saturated:
            parts["table of tests"] = self._write_tests_without_saturated_fit
            parts["check of expected counts"] = partial(missing_values.on_small_margins, fit)
            for name in ("check of the saturated fit", "partition of the test", "MCAR test"):
                del parts[name]
        return parts

    def _write_tests_without_saturated_fit(self, draft: Draft) -> None:
        missing_values.tests_without_saturated_fit(self._fit, draft)

    def _write_diagnostics(self, draft: Draft) -> None:
        """What the fit warned of, and what a more thorough search finds."""
        priority = Priority.CAUTION if self.converged else Priority.CRITICAL
        for diagnostic in self._diagnostics(thorough=True):
            draft.note(diagnostic.message, priority)

    def _write_margins(self, draft: Draft) -> None:
        sections.margins(self._fit, self._fit.statement.measures, self._measurement, draft)

    def _write_parameters(self, draft: Draft) -> None:
        sections.parameters(self._fit, self._reported, self, draft)
