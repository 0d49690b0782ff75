"""The estimation methods. Each says how it fits, and what its estimate may be tested by."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.choice import (
    check_method,
    likelihood_of,
    maximise_likelihood,
    minimise_on_occupied_cells,
    table_on_model,
)
from skcat._fitting.least_squares import (
    SingularCovarianceError,
    least_squares,
)
from skcat._fitting.solution import LeastSquares, Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import nominal_df
from skcat._likelihood.likelihood import Likelihood
from skcat._numerics.settings import Settings
from skcat._progress import with_progress


@dataclass(frozen=True)
class Method(ABC):
    """`own_test` is the row of `gof` that the method minimises."""

    name: str
    words: str
    own_test: str

    maximises_likelihood = False
    # Whether the covariance of the counts is estimated from the counts, and not from the fit.
    weighs_by_counts = False

    @abstractmethod
    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        """The expected counts under the hypothesis. A nearby `start` may save time."""

    def wald(self, solution: Solution, likelihood: Likelihood) -> LeastSquares:
        """The step of weighted least squares whose minimum is the Wald statistic of fit."""
        hypothesis = solution.hypothesis
        return least_squares(hypothesis, likelihood, lambda: solution.fitted)


class MaximumLikelihood(Method):
    maximises_likelihood = True

    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        return maximise_likelihood(hypothesis, counts, settings, start)


class TwoStage(Method):
    """One step of weighted least squares from the saturated ML fit."""

    weighs_by_counts = True
    by_pattern = False

    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        check_method(counts, settings)
        likelihood = likelihood_of(hypothesis, counts, settings)
        on_model = partial(table_on_model, hypothesis, counts)
        step = least_squares(hypothesis, likelihood, on_model, self.by_pattern)
        if step.absorbed:
            raise SingularCovarianceError("the model constrains cells that no pattern tells apart")
        _require_variance(hypothesis, step)
        return Solution(hypothesis, step.fitted, "least squares", step.converged, step=step)

    def wald(self, solution: Solution, likelihood: Likelihood) -> LeastSquares:
        assert solution.step is not None
        return solution.step


class WeightedLeastSquares(TwoStage):
    """With gaps, each pattern is a sample of its own, which estimates what it observes."""

    by_pattern = True


class MinimumDistance(Method):
    """The table nearest to the counts by the method's criterion. Empty cells stay at zero."""

    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        check_method(counts, settings)
        likelihood = likelihood_of(hypothesis, counts, settings)
        step = self._check_occupied_cells_suffice(hypothesis, likelihood)
        if hypothesis.is_saturated:
            return Solution(hypothesis, step.fitted, "least squares", step=step)
        return minimise_on_occupied_cells(hypothesis, counts, settings)

    @abstractmethod
    def _check_occupied_cells_suffice(
        self, hypothesis: Hypothesis, likelihood: Likelihood
    ) -> LeastSquares:
        """Take one linear step, which shows whether the model can be met with no new cell."""


class MinimumChiSquare(MinimumDistance):
    weighs_by_counts = True

    def _check_occupied_cells_suffice(
        self, hypothesis: Hypothesis, likelihood: Likelihood
    ) -> LeastSquares:
        step = least_squares(hypothesis, likelihood)
        _require_variance(hypothesis, step)
        return step


class MinimumDiscrimination(MinimumDistance):
    def _check_occupied_cells_suffice(
        self, hypothesis: Hypothesis, likelihood: Likelihood
    ) -> LeastSquares:
        try:
            return least_squares(hypothesis, likelihood)
        except SingularCovarianceError as error:
            raise ValueError(
                f'{error.reason} method="mdi" keeps empty cells at zero, which this model cannot '
                'do. Use method="ml".'
            ) from None


def _require_variance(hypothesis: Hypothesis, step: LeastSquares) -> None:
    if step.point.count_positive() < hypothesis.n_cells:
        lost = nominal_df(hypothesis, step.point, step.df) - step.df
        if lost > 0:
            raise SingularCovarianceError(
                f"empty cells leave {lost} constraint(s) with no variance"
            )


METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        MaximumLikelihood("ml", "maximum likelihood", "likelihood_ratio"),
        WeightedLeastSquares("wls", "weighted least squares (Grizzle, Starmer and Koch)", "wald"),
        MinimumChiSquare(
            "gee",
            "estimating equations with the observed covariance (Neyman's minimum chi-square)",
            "neyman",
        ),
        MinimumDiscrimination("mdi", "minimum discrimination information", "discrimination"),
        TwoStage(
            "two_stage", "two stages: the saturated ML fit, then weighted least squares", "wald"
        ),
    )
}


@with_progress("fitting")
def solve(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None = None
) -> Solution:
    """Estimate the expected counts by the method that `settings` names."""
    return hypothesis.engine.solve(hypothesis, counts, settings, start)
