"""One fit in unlabelled arrays: the estimate, and the costly quantities derived from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.choice import table_on_model
from skcat._fitting.methods import METHODS, Method, solve
from skcat._fitting.solution import Solution
from skcat._hypothesis.engine import Engine
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.asymptotics import Asymptotics, asymptotics_of
from skcat._inference.covariance import TableCovariance
from skcat._inference.statement import Statement
from skcat._likelihood.likelihood import Estimate, Expectation, Likelihood
from skcat._numerics.settings import Settings
from skcat._table import TableData


@dataclass(frozen=True, eq=False)
class Fit:
    """A hypothesis fitted to a table.

    `data` has the rows that bear on the hypothesis. Those in `blank` observed no response.
    """

    data: TableData
    statement: Statement
    settings: Settings
    solution: Solution
    title: str = ""
    scores: Any = None
    blank: Counts | None = None

    def refit(self, data: TableData, statement: Statement | None = None) -> "Fit":
        """Fit other counts of the same variables, or another statement, from this estimate."""
        statement = statement or self.statement
        counts = Counts(data.codes, data.counts)
        hypothesis = statement.hypothesis.with_totals_of(counts)
        start = None if self.fitted.is_negative else self.fitted
        solution = solve(hypothesis, counts, self.settings, start)
        return replace(self, data=data, statement=statement, solution=solution)

    def fit_of_part(self, statement: Statement) -> "Fit":
        """One part of a simultaneous model, fitted alone. The two share their saturated fit."""
        part = self.refit(self.data, statement)
        saturated = part.solution.saturated or self.saturated
        return replace(part, solution=replace(part.solution, saturated=saturated))

    # The parts that differ between kinds of model, method, data and design

    @property
    def engine(self) -> Engine:
        """That of the stated hypothesis, which the solution may have replaced by a linear one."""
        return self.statement.hypothesis.engine

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method]

    @cached_property
    def likelihood(self) -> Likelihood:
        if not self.data.design.is_simple:
            return self.without_design.likelihood
        known = self.solution.step.saturated if self.solution.step else self.solution.saturated
        if self.hypothesis.is_saturated and self.method.maximises_likelihood:
            known = self.solution
        return self.hypothesis.engine.likelihood(self.hypothesis, self.counts, self.settings, known)

    @cached_property
    def asymptotics(self) -> Asymptotics:
        if self.data.design.is_simple:
            return self.hypothesis.engine.asymptotics(self.solution, self.likelihood, self.method)
        return self.data.design.asymptotics(self.without_design.asymptotics, self.data.variance)

    @cached_property
    def without_design(self) -> "Fit":
        """The fit to the weighted counts, as if they were frequencies."""
        if self.data.design.is_simple:
            return self
        return replace(self, data=self.data.as_simple_sample())

    # The data and the estimate

    @cached_property
    def counts(self) -> Counts:
        return Counts(self.data.codes, self.data.counts)

    @property
    def n_individuals(self) -> float:
        """Those who were fitted. Once rows are left out, a survey's weights no longer sum to it."""
        data = self.data
        return data.total if data.design.is_simple else round(data.design.individuals(data).sum())

    @property
    def n_blank(self) -> float:
        return 0.0 if self.blank is None else float(self.blank.values.sum())

    @property
    def hypothesis(self) -> Hypothesis:
        return self.solution.hypothesis

    @property
    def is_ordered(self) -> bool:
        """Whether inequalities shaped the estimate, which then is not normal."""
        return self.statement.hypothesis.has_inequalities

    @property
    def fitted(self) -> Distribution:
        return self.solution.fitted

    @property
    def point(self) -> Distribution:
        """The table at which derivatives are taken."""
        return self.solution.point

    @property
    def saturated(self) -> Estimate:
        """The unconstrained ML estimate: the counts, or their fit under missingness at random."""
        return self.likelihood.saturated

    @property
    def reference(self) -> Distribution:
        """The method's own estimate under no constraint, from which residuals are measured."""
        step = self.solution.step
        return step.pooled if step and step.pooled else self.saturated.fitted

    @cached_property
    def expectation(self) -> Expectation:
        return self.likelihood.expectation(self.fitted)

    @cached_property
    def n_positive(self) -> int:
        return self.point.count_positive()

    @property
    def has_zeros(self) -> bool:
        return self.n_positive < self.hypothesis.n_cells

    @property
    def has_complete_cases(self) -> bool:
        """Whether every stratum that has individuals has some who are fully classified."""
        complete = self.hypothesis.strata.totals(self.counts.complete)
        return bool(complete[self.hypothesis.totals > 0].all())

    @cached_property
    def _with_blank_rows(self) -> "Fit | None":
        if not self.hypothesis.strata.axes:
            return None
        self.data.design.check("stratum_sizes")
        if self.blank is None:
            return None
        placed = self.blank.select((self.blank.codes >= 0).any(axis=1))
        if (self.hypothesis.strata.locate(placed.codes) < 0).any():
            raise ValueError(
                "In some stratum nobody has a response, so the data say nothing of margins that "
                "add the strata together. Drop that stratum's rows."
            )
        everyone = self.data.with_counts(*Counts.concatenate([self.counts, placed]))
        return replace(self.refit(everyone), blank=None) if len(placed.values) else None

    def for_whole_strata(self) -> "Fit":
        """The fit with each stratum at its full size, for what adds the strata together."""
        return self._with_blank_rows or self

    def require_distribution(self, purpose: str) -> None:
        if self.fitted.is_negative:
            raise ValueError(
                f'method="{self.method.name}" gave a negative fitted count, so the fit is no '
                f'distribution to {purpose} from. Use method="ml".'
            )

    # The asymptotic distribution of the estimate

    @property
    def df_resid(self) -> int:
        return self.asymptotics.df_resid

    @property
    def df_nominal(self) -> int:
        return self.asymptotics.df_nominal

    @property
    def df_model(self) -> int:
        return self.hypothesis.n_saturated_params - self.df_nominal

    @property
    def covariance(self) -> TableCovariance:
        return self.asymptotics.covariance

    @cached_property
    def unconstrained(self) -> Asymptotics:
        """The asymptotics of the saturated estimate, taken at that estimate."""
        if self.saturated is self.solution:
            return self.asymptotics
        solution = Solution(self.hypothesis.saturated(), self.saturated.fitted, "")
        settings = replace(self.settings, method="ml")
        return replace(self, settings=settings, solution=solution).asymptotics

    @cached_property
    def on_model(self) -> Asymptotics | None:
        """Asymptotics of an efficient estimate at a table on the model, if one is found.

        Only there does a residual that the model forces to zero have no variance at all.
        """
        if self.method.maximises_likelihood or self.hypothesis.is_saturated:
            return None
        if (table := table_on_model(self.hypothesis, self.counts)) is None:
            return None
        return asymptotics_of(Solution(self.hypothesis, table, ""), self.likelihood, METHODS["ml"])
