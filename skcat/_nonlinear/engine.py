"""The engine of models with a nonlinear predictor."""

from collections.abc import Sequence

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.fit import Fit
from skcat._inference.nested import fitted_as_in
from skcat._nonlinear.associations import matched
from skcat._nonlinear.fit import fit_multiplicative
from skcat._nonlinear.parameters import NormalisedParameters
from skcat._nonlinear.results import MultiplicativeResults
from skcat._nonlinear.vanishing_terms import check_chi_square
from skcat._numerics.settings import Settings
from skcat._results.engine import LinearEngine
from skcat._results.reported import Estimates
from skcat._results.results import Results
from skcat._typing import Array


class NonlinearEngine(LinearEngine):
    name = "log-multiplicative terms"

    def solve(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        return fit_multiplicative(hypothesis, counts, settings)

    def parameters(self, fit: Fit) -> Estimates:
        return NormalisedParameters(fit, super().parameters(fit))

    def align(self, fit: Fit, names: Sequence[str], values: Array, like: Array) -> Array:
        order, signs = matched(fit.statement, names, values, like)
        return signs * values[order]

    def results(self, fit: Fit) -> Results:
        return MultiplicativeResults(fit)

    def check_nested(self, wider: Fit, restricted: Fit) -> None:
        super().check_nested(wider, restricted)
        table = fitted_as_in(restricted, wider) or wider.fitted
        check_chi_square(wider.statement.hypothesis, table)
