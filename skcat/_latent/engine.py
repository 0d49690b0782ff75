"""The engine of models with latent variables, or with a mechanism for the gaps."""

from dataclasses import replace
from typing import cast

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.methods import Method
from skcat._fitting.solution import Solution
from skcat._hypothesis.block import Block
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.asymptotics import Asymptotics
from skcat._inference.fit import Fit
from skcat._latent.asymptotics import InformativeAsymptotics, LatentAsymptotics
from skcat._latent.estimates import latent_parameters
from skcat._latent.fitting import fit_latent
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.likelihoods import InformativeGaps
from skcat._latent.nested import check_nested_covariates, check_same_classes
from skcat._latent.results import IncompleteResults, LatentResults
from skcat._likelihood.likelihood import SMALL_TABLE, Estimate, Likelihood
from skcat._numerics.settings import Settings
from skcat._results.engine import LinearEngine
from skcat._results.reported import Estimates
from skcat._results.results import Results

_NO_PROFILE = (
    "Models with latent variables or missingness= have no score or profile intervals. Their "
    "likelihood has several maxima, and a constraint can move the fit from one to another. Use "
    "results.bootstrap()."
)


class LatentEngine(LinearEngine):
    name = "latent variables"
    has_score_intervals = False

    def solve(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        return fit_latent(cast(LatentHypothesis, hypothesis), counts, settings, start)

    def likelihood(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, saturated: Estimate | None
    ) -> Likelihood:
        likelihood = super().likelihood(hypothesis, counts, settings, saturated)
        if hypothesis.explains_gaps:
            return InformativeGaps(
                hypothesis, counts, likelihood.fit_saturated, saturated, settings.information
            )
        # Beyond a small table the saturated fit would take far longer than the latent one.
        most = SMALL_TABLE
        if cast(LatentHypothesis, hypothesis).has_covariates:
            # With a few rows to each covariate pattern, it would say nothing of their gaps.
            most = min(most, int(hypothesis.totals.sum()))
        return replace(likelihood, is_on_tree=False, max_saturated_cells=most)

    def asymptotics(
        self, solution: Solution, likelihood: Likelihood, method: Method
    ) -> Asymptotics:
        kind = InformativeAsymptotics if solution.hypothesis.explains_gaps else LatentAsymptotics
        return kind(solution, likelihood, method)

    def parameters(self, fit: Fit) -> Estimates:
        return latent_parameters(fit)

    def with_block(self, fit: Fit, block: Block) -> Hypothesis:
        raise ValueError(_NO_PROFILE)

    def with_parameter(self, fit: Fit, place: int, value: float) -> Hypothesis:
        raise ValueError(_NO_PROFILE)

    def results(self, fit: Fit) -> Results:
        return LatentResults(fit) if fit.hypothesis.latent_sizes else IncompleteResults(fit)

    def check_nested(self, wider: Fit, restricted: Fit) -> None:
        check_same_classes(wider, restricted)
        super().check_nested(wider, restricted)
        check_nested_covariates(wider, restricted)
