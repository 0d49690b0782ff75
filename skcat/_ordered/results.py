"""`OrderRestrictedResults`: the results of a model with inequalities."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skcat._inference.fit import Fit
from skcat._inference.goodness import STATISTICS
from skcat._inference.reference import ChiSquareTest
from skcat._ordered import summary
from skcat._ordered.inference import OrderTests
from skcat._progress import with_progress
from skcat._random import as_generator
from skcat._results.fit_statistics import FitStatistics, fit_of
from skcat._results.reported import ReportedParameters
from skcat._results.results import Results
from skcat._results.summary.draft import Parts
from skcat._typing import Array, FitStatistic, RandomState
from skcat._warn import warn

if TYPE_CHECKING:
    from skcat._results.bootstrap import BootstrapResult


class _OrderedParameters(ReportedParameters):
    """Parameters with no standard errors. One that is at its bound is exactly so."""

    def __init__(self, fit: Fit, tests: OrderTests) -> None:
        super().__init__(fit)
        self._tests = tests

    def __reduce__(self) -> tuple:
        return _OrderedParameters, (self._fit, self._tests)

    @property
    def lower(self) -> Array:
        return self._pick(self._tests.lower)

    @property
    def active(self) -> Array:
        marks = np.isfinite(self._tests.lower)
        marks[marks.nonzero()] = self._tests.active
        return self._pick(marks)

    @property
    def values(self) -> Array:
        values = super().values
        return np.where(self.active & ~np.isnan(values), self.lower, values)

    @property
    def standard_errors(self) -> Array:
        return np.full(len(self.labels.names), np.nan)

    @property
    def covariance(self) -> Array:
        return np.outer(self.standard_errors, self.standard_errors)


class OrderRestrictedResults(Results):
    """The results of an `OrderRestrictedModel`, alone or inside another model.

    Estimates pile up on the bounds, so they are not normal: every standard error and adjusted
    residual is NaN, and so is the Wald test. The other tests follow chi-bar-square distributions,
    mixtures of chi-squares that are taken where all the inequalities hold as equations. An
    inequality takes no dimension from the model, so `df_resid` and `bic` count only equations.

    Examples
    --------
    >>> from skcat import OrderRestrictedModel
    >>> from skcat.datasets import load_vision
    >>> model = OrderRestrictedModel(measure="cumulative_logits", order="decreasing")
    >>> results = model.fit(load_vision()).results_
    >>> round(results.order_test.statistic, 2), results.active.tolist()
    (11.99, [False, False, False])
    """

    _reported: _OrderedParameters

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._tests = OrderTests(fit)
        self._reported = _OrderedParameters(fit, self._tests)

    # The order

    @property
    def active(self) -> pd.Series:
        """True for each inequality that binds, so that its contrast equals the offset."""
        marks = pd.Series(self._reported.active, self._reported.labels.names, name="active")
        return marks[np.isfinite(self._reported.lower)]

    @property
    @with_progress("testing the order")
    def chi_bar_weights(self) -> pd.Series:
        """The probability under equality that 0, 1, …, k contrasts are above their bounds.

        They are computed on first use. Past 12 linked inequalities, or if some depend on others,
        they come from seeded draws, and count the dimensions that are left free.
        """
        weights = self._checked_tests.weights
        return pd.Series(
            weights, pd.RangeIndex(len(weights), name="free"), name="weight", copy=True
        )

    @property
    @with_progress("testing the order")
    def order_test(self) -> ChiSquareTest:
        """The likelihood-ratio test of equality against the order.

        It has ``statistic``, ``pvalue`` and ``df``, which is the largest in the mixture. Read it
        with `deviance_pvalue`, which tests the order itself against any table.
        """
        return self._checked_tests.against_equality()

    @cached_property
    @with_progress("testing the order")
    def _checked_tests(self) -> OrderTests:
        if self._tests.why_no_mixture:
            warn(f"{self._tests.why_no_mixture}. {summary.NO_MIXTURE}", ConvergenceWarning)
        return self._tests

    # What the order changes

    @property
    def deviance_pvalue(self) -> float:
        """The p-value of `deviance`: the chi-bar-square test of the order against any table."""
        return self._checked_tests.pvalue_of_fit(self.deviance)

    @cached_property
    def gof(self) -> pd.DataFrame:
        """The tests of fit, with chi-bar-square p-values. ``df`` is the largest in the mixture."""
        tests = self._checked_tests
        values = [statistic(self._fit) for statistic in STATISTICS.values()]
        df = math.nan if tests.equality is None else tests.equality.df_resid
        columns = {"statistic": values, "df": df, "pvalue": list(map(tests.pvalue_of_fit, values))}
        return pd.DataFrame(columns, index=list(STATISTICS))

    @property
    def aic(self) -> float:
        """Anraku's (1999) criterion, in which an inequality counts as often as it is left free."""
        return super().aic

    @property
    def aic_deviance(self) -> float:
        """`aic` less that of the saturated model."""
        return super().aic_deviance + self._correction("aic")

    def _correction(self, criterion: str) -> float:
        return -2 * self._checked_tests.expected_n_binding if criterion == "aic" else 0.0

    def _compare(self, restricted: FitStatistics, name: str) -> ChiSquareTest:
        if not self._tests.is_equality(fit_of(restricted, "restricted")):
            raise ValueError(
                "Within an order, only its equality fit has a chi-bar-square test, which is "
                "order_test. For another model, use restricted.bootstrap(against=results)."
            )
        return self._checked_tests.against_equality(name)

    def _test_within(self, wider: Fit, name: str) -> ChiSquareTest:
        return self._checked_tests.within(wider, name)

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
        """As `Results.bootstrap`, but the p-value comes from tables drawn from the equality fit.

        That is where the statistic tends to be largest, so the test keeps its level. The parameters
        and their intervals come from as many further tables, drawn from this fit. Near a bound
        those intervals are rough.

        Examples
        --------
        >>> from skcat import OrderRestrictedModel
        >>> from skcat.datasets import load_malformation
        >>> model = OrderRestrictedModel(across="drinks", strata="drinks")
        >>> model.fit(load_malformation()).results_.bootstrap(19, random_state=0).pvalue > 0.5
        True
        """
        from skcat._results.bootstrap import run_bootstrap

        arguments = self._wider(against), statistic, n_resamples, as_generator(random_state), n_jobs
        test = run_bootstrap(self._fit, *arguments, source=self._tests.equality)
        if self._tests.equality is None:
            return test
        own = run_bootstrap(self._fit, *arguments)
        return replace(test, params=own.params, n_failed=max(test.n_failed, own.n_failed))

    def _summary_parts(self) -> Parts:
        parts = super()._summary_parts()
        parts.pop("partition of the test", None)
        return parts | {
            "table of tests": partial(summary.tests, self._tests),
            "check of expected counts": partial(summary.on_small_counts, self._tests),
            "table of parameters": partial(summary.parameters, self.params, self.active),
            "table of margins": partial(summary.margins, self._fit),
        }
