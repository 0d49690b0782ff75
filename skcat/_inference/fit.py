"""One fit in unlabelled arrays: the estimate, and the costly quantities derived from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._fitting.choice import solve
from skcat._fitting.first_stage import first_stage
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.linearised import Linearisation
from skcat._hypothesis.ranks import effective_df, linearise, nominal_df
from skcat._inference import asymptotics
from skcat._inference.covariance import TableCovariance
from skcat._inference.statement import Statement
from skcat._likelihood.observations import Observations
from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import Settings
from skcat._table import TableData
from skcat._typing import Array


class Expectation(NamedTuple):
    """What the fit expects of each observed row, and the mass that it puts elsewhere."""

    values: Array
    logs: Array
    elsewhere: float


@dataclass(frozen=True, eq=False)
class Fit:
    """`data` has only informative rows; `n_blank` more individuals observed nothing."""

    data: TableData
    statement: Statement
    settings: Settings
    solution: Solution
    title: str = ""
    scores: Any = None
    n_blank: float = 0.0

    def refit(self, data: TableData, statement: Statement | None = None) -> "Fit":
        """Fit other counts of the same variables, or another statement, from this estimate."""
        statement = statement or self.statement
        counts = Counts(data.codes, data.counts)
        hypothesis = statement.hypothesis.with_totals_of(counts)
        start = None if self.fitted.is_negative else self.fitted
        solution = solve(hypothesis, counts, self.settings, start)
        return replace(self, data=data, statement=statement, solution=solution)

    @property
    def hypothesis(self) -> Hypothesis:
        return self.solution.hypothesis

    @property
    def fitted(self) -> Distribution:
        return self.solution.fitted

    @cached_property
    def counts(self) -> Counts:
        return Counts(self.data.codes, self.data.counts)

    @property
    def point(self) -> Distribution:
        """The table at which derivatives are taken."""
        return self.solution.point or self.fitted

    @cached_property
    def observations(self) -> Observations:
        return Observations.of(self.hypothesis.whole.space, self.counts)

    @cached_property
    def saturated(self) -> Solution:
        """The unconstrained ML estimate: the counts, or their fit under missingness at random."""
        hypothesis, settings = self.hypothesis, self.settings
        if hypothesis.is_saturated and settings.method == "ml":
            return self.solution
        own = Settings(tol=min(settings.tol, Settings.tol))
        return solve(hypothesis.saturated(), self.counts, own)

    @property
    def reference(self) -> Distribution:
        """The method's own estimate under no constraint, from which residuals are measured."""
        return self.solution.pooled or self.saturated.fitted

    @cached_property
    def expectation(self) -> Expectation:
        """With gaps, a row's count is scaled by the ratio of its two fitted probabilities.

        That leaves the missingness as it was, whatever observed values it depends on.
        """
        codes, counts = self.counts
        if self.fitted.is_negative:
            values, logs = self.fitted.at(codes), np.full(len(counts), np.nan)
        else:
            logs = self.fitted.log_at(codes)
            values = np.exp(logs)
        if self.data.has_gaps:
            ratio = counts / self.saturated.fitted.at(codes)
            values, logs = values * ratio, logs + np.log(ratio)
        elsewhere = self.fitted.total - float(values.sum())
        if self.data.has_gaps:
            is_zero = elsewhere < 1e-7 * self.data.total
        else:
            is_zero = self.n_positive <= len(counts)
        return Expectation(values, logs, 0.0 if is_zero else max(elsewhere, 1e-300))

    @cached_property
    def n_positive(self) -> int:
        return self.point.count_positive()

    @property
    def has_zeros(self) -> bool:
        return self.n_positive < self.hypothesis.n_cells

    @cached_property
    def has_complete_cases(self) -> bool:
        """Whether every stratum has some, so that the patterns alone identify every model."""
        return bool(self.hypothesis.strata.totals(self.counts.complete).all())

    @cached_property
    def may_be_flat(self) -> bool:
        """False if the complete cases alone pin down every parameter."""
        if not self.data.has_gaps:
            return False
        piece = self.hypothesis.whole
        support = self.point.margins(piece.space) > 0
        occupied = piece.space.tabulate(self.counts.complete) > 0
        return not occupied.any() or piece.dimension(occupied) < piece.dimension(support)

    @cached_property
    def df_nominal(self) -> int:
        if not (self.has_zeros or self.hypothesis.is_loglinear):
            return self.df_complete
        return max(nominal_df(self.hypothesis, self.point, self.df_complete), self.df_complete)

    @cached_property
    def df_complete(self) -> int:
        if self.hypothesis.joint is None and self.hypothesis.blocks:
            return self._linearisation.df
        return effective_df(self.hypothesis, self.point)

    @cached_property
    def df_resid(self) -> int:
        """Constraints on what the patterns cannot see are void, like those on empty cells."""
        if self.has_complete_cases:
            return self.df_complete
        wide, narrow = (
            asymptotics.on_surface(
                each, self.point, self._expected_information(each)
            ).n_unidentified
            for each in (self.hypothesis.saturated(), self.hypothesis)
        )
        return self.df_complete - (wide - narrow)

    @property
    def df_model(self) -> int:
        return self.hypothesis.n_cells - self.hypothesis.n_totals - self.df_nominal

    @cached_property
    def _weights(self) -> Distribution:
        """The table whose covariance the method takes for that of the counts."""
        return (
            Distribution(self.data.shape, self.counts)
            if self.settings.method == "gee"
            else self.point
        )

    @cached_property
    def _linearisation(self) -> Linearisation:
        return linearise(self.hypothesis, self.point, self._weights)

    def _expected_information(self, hypothesis: Hypothesis) -> Information:
        space = hypothesis.whole.space
        data = Observations.of(space, self.counts)
        return data.expected_information(self.point.margins(space), hypothesis.strata)

    def _information(self, hypothesis: Hypothesis) -> Information:
        """The counts' information on the cells that `hypothesis` lists."""
        space = hypothesis.whole.space
        if not self.data.has_gaps:
            return Information(divide(1.0, self._weights.margins(space)))
        if self.settings.method == "wls":
            stage = first_stage(self.hypothesis, self.counts, self.settings)
            return stage.on(self.hypothesis.whole.space, space).information
        if self.settings.information == "expected":
            return self._expected_information(hypothesis)
        counts = self.counts
        if self.settings.method == "ml":
            counts = Counts(counts.codes, self.expectation.values)
        return Observations.of(space, counts).observed_information(self.point.margins(space))

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        """The covariance that an estimate under this or a wider hypothesis has at this fit.

        All are projections in one metric, so differences between them are covariances too.
        """
        by_likelihood = hypothesis.is_loglinear and self.settings.method in ("ml", "mdi")
        if self.data.has_gaps or (hypothesis.joint is not None and not by_likelihood):
            return asymptotics.on_surface(hypothesis, self.point, self._information(hypothesis))
        if by_likelihood:
            return asymptotics.loglinear(hypothesis, self.point)
        if not hypothesis.blocks:
            return asymptotics.unconstrained(hypothesis, self._weights)
        own = hypothesis is self.hypothesis
        linear = self._linearisation if own else linearise(hypothesis, self.point, self._weights)
        return asymptotics.under_constraints(linear, self._weights)

    @cached_property
    def projection(self) -> TableCovariance:
        return self.covariance_under(self.hypothesis)

    @cached_property
    def saturated_covariance(self) -> TableCovariance:
        return self.covariance_under(self.hypothesis.saturated())

    @cached_property
    def covariance(self) -> TableCovariance:
        """The covariance behind the standard errors."""
        settings = self.settings
        if not (
            self.data.has_gaps and (settings.method, settings.information) == ("ml", "observed")
        ):
            return self.projection
        data = self.observations
        values = self.fitted.margins(data.space)
        score = divide(data.complete, values) + data.score(values) - 1
        information = data.observed_information(values)
        return asymptotics.on_surface(self.hypothesis, self.fitted, information, score)
