"""The default engine, which ties fitting, inference and results together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.choice import likelihood_of
from skcat._fitting.methods import METHODS, Method
from skcat._fitting.solution import Solution
from skcat._hypothesis.block import Block
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.restrictions import with_parameter
from skcat._inference.asymptotics import Asymptotics, asymptotics_of
from skcat._inference.fit import Fit
from skcat._inference.nested import check_nested
from skcat._inference.parameters.stacked import Parameters
from skcat._likelihood.likelihood import Estimate, Likelihood
from skcat._numerics.settings import Settings
from skcat._results.reported import Estimates
from skcat._results.results import Results
from skcat._typing import Array


@dataclass(frozen=True)
class LinearEngine:
    """The `Engine` of equations that are linear in their parameters, on the observed table.

    Another kind of model subclasses it, overrides what differs, and puts an instance on its
    hypothesis.
    """

    # The kind of model, for error messages.
    name: ClassVar[str] = "linear models"
    # False if `with_block` refuses, so that no message advises a score interval.
    has_score_intervals: ClassVar[bool] = True

    @property
    def linear(self) -> "LinearEngine":
        """The engine of the linear hypotheses derived from this one, such as the saturated."""
        return LinearEngine()

    def solve(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        """Estimate the expected counts.

        The solution may hold a linear hypothesis that approximates the stated one at the estimate.
        Its engine then supplies `likelihood` and `asymptotics`.
        """
        return METHODS[settings.method].estimate(hypothesis, counts, settings, start)

    def likelihood(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, saturated: Estimate | None
    ) -> Likelihood:
        """The likelihood of the counts. `saturated` is the saturated fit, if already known."""
        return likelihood_of(hypothesis, counts, settings, saturated)

    def asymptotics(
        self, solution: Solution, likelihood: Likelihood, method: Method
    ) -> Asymptotics:
        """The asymptotic distribution of the estimate, under simple random sampling."""
        return asymptotics_of(solution, likelihood, method)

    def parameters(self, fit: Fit) -> Estimates:
        """The estimates of the parameters that the statement's labels refer to."""
        return fit.data.design.parameters(fit, Parameters)

    def align(self, fit: Fit, names: Sequence[str], values: Array, like: Array) -> Array:
        """A refit's parameter `values`, with arbitrary signs and orders matched to `like`."""
        return values

    def with_block(self, fit: Fit, block: Block) -> Hypothesis:
        """The stated hypothesis with one more constraint, for a score or profile interval."""
        hypothesis = fit.statement.hypothesis
        return replace(hypothesis, blocks=(*hypothesis.blocks, block))

    def with_parameter(self, fit: Fit, place: int, value: float) -> Hypothesis:
        """The stated hypothesis with one of `parameters` held at a value, for the same."""
        return with_parameter(fit.statement.hypothesis, place, value)

    def results(self, fit: Fit) -> Results:
        """The object that users find in ``results_``."""
        return Results(fit)

    def check_nested(self, wider: Fit, restricted: Fit) -> None:
        """Raise unless `restricted` has a chi-square test within `wider`, whose engine this is."""
        check_nested(wider, restricted)
