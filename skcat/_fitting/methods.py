"""The estimation methods. Each says how it fits, and what its estimate may be tested by."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.choice import likelihood_of, maximise_likelihood, minimise_on_occupied_cells
from skcat._fitting.least_squares import (
    FindStage,
    SingularCovarianceError,
    by_pattern,
    from_saturated_fit,
    least_squares,
    uses_whole_patterns,
)
from skcat._fitting.solution import LeastSquares, Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import nominal_df
from skcat._likelihood.likelihood import Likelihood
from skcat._numerics.settings import Settings
from skcat._progress import watched

_INFORMATION = {
    "observed": "observed, which is valid when values are missing at random",
    "expected": "expected, which assumes that the design fixed the size of each pattern",
}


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
        return least_squares(hypothesis, likelihood, from_saturated_fit, lambda: solution.fitted)

    def is_chi_square(self, test: str, likelihood: Likelihood) -> bool:
        """Whether a row of `gof` has a chi-square distribution at this method's estimate."""
        return True

    def weighs_residuals(self, likelihood: Likelihood) -> bool:
        """Whether the estimating equations are linear in the residuals from the saturated fit."""
        return self.maximises_likelihood or likelihood.is_complete

    def information_in_words(self, likelihood: Likelihood) -> str:
        """Where the standard errors come from, if the data have gaps."""
        return _INFORMATION[likelihood.information_kind]

    def harm_unless_mcar(self, likelihood: Likelihood) -> str:
        """What goes wrong unless values are missing completely at random, and the remedy."""
        if likelihood.information_kind != "expected":
            return ""
        return 'information="expected" then gives wrong standard errors: use "observed"'

    def _refuse_likelihood_solvers(self, settings: Settings) -> None:
        if settings.solver in ("ipf", "newton", "em"):
            raise ValueError(
                f'solver="{settings.solver}" maximises the likelihood, so it needs method="ml".'
            )


class MaximumLikelihood(Method):
    maximises_likelihood = True

    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        return maximise_likelihood(hypothesis, counts, settings, start)


class TwoStage(Method):
    """One step of weighted least squares from the saturated ML fit."""

    weighs_by_counts = True

    def _first_stage(self, likelihood: Likelihood) -> FindStage:
        return from_saturated_fit

    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        self._refuse_likelihood_solvers(settings)
        likelihood = likelihood_of(hypothesis, counts, settings)
        find_stage = self._first_stage(likelihood)
        step = least_squares(hypothesis, likelihood, find_stage, lambda: table_on_model(likelihood))
        if step.absorbed:
            raise SingularCovarianceError("the model constrains cells that no pattern tells apart")
        _require_variance(hypothesis, step)
        return Solution(hypothesis, step.fitted, "least squares", step.converged, step=step)

    def wald(self, solution: Solution, likelihood: Likelihood) -> LeastSquares:
        assert solution.step is not None
        return solution.step


class WeightedLeastSquares(TwoStage):
    """With gaps, each pattern is a sample of its own, which estimates what it observes."""

    def _first_stage(self, likelihood: Likelihood) -> FindStage:
        return from_saturated_fit if likelihood.is_complete else by_pattern

    def is_chi_square(self, test: str, likelihood: Likelihood) -> bool:
        """An estimate from the patterns' measures alone is too far from the counts for the rest."""
        is_efficient = likelihood.is_complete or uses_whole_patterns(likelihood.hypothesis)
        return is_efficient or test == self.own_test

    def information_in_words(self, likelihood: Likelihood) -> str:
        return "each pattern is its own sample, which needs gaps completely at random"

    def harm_unless_mcar(self, likelihood: Likelihood) -> str:
        if likelihood.is_complete:
            return ""
        return 'method="wls" then has a bias in its estimates and tests: use "two_stage" or "ml"'


class MinimumDistance(Method):
    """The table nearest to the counts by the method's criterion. Empty cells stay at zero."""

    def estimate(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        self._refuse_likelihood_solvers(settings)
        likelihood = likelihood_of(hypothesis, counts, settings)
        if not likelihood.is_complete:
            raise ValueError(
                f'method="{self.name}" needs a fully classified table. On incomplete data use '
                '"ml", "two_stage" or "wls".'
            )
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
        step = least_squares(hypothesis, likelihood, from_saturated_fit)
        _require_variance(hypothesis, step)
        return step


class MinimumDiscrimination(MinimumDistance):
    def _check_occupied_cells_suffice(
        self, hypothesis: Hypothesis, likelihood: Likelihood
    ) -> LeastSquares:
        try:
            return least_squares(hypothesis, likelihood, from_saturated_fit)
        except SingularCovarianceError as error:
            raise ValueError(
                f'{error.reason} method="mdi" keeps empty cells at zero, which this model cannot '
                'do. Use method="ml".'
            ) from None


def table_on_model(likelihood: Likelihood) -> Distribution | None:
    """An estimate with no negative cell that meets the model exactly; None if none is found.

    Some constraints are redundant only where the model holds. Equal log probabilities of four
    categories are three constraints on the model, and four anywhere else. So a method whose own
    estimate only comes near the model takes its ranks at this table.
    """
    hypothesis = likelihood.hypothesis
    counts = likelihood.counts
    try:
        if likelihood.is_complete:
            # Unlike the ML fit, this needs only the occupied cells, however the margins overlap.
            solution = minimise_on_occupied_cells(hypothesis, counts, Settings(method="mdi"))
        else:
            solution = maximise_likelihood(hypothesis, counts, Settings())
    except ValueError:  # The constraints contradict each other, or the fit is past a limit.
        return None
    return solution.fitted if solution.converged else None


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


@watched("fitting")
def solve(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None = None
) -> Solution:
    """Estimate the expected counts by the method that `settings` names."""
    return hypothesis.engine.solve(hypothesis, counts, settings, start)
