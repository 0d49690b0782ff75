"""The engine of order-restricted models."""

from dataclasses import replace

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.fit import Fit
from skcat._numerics.settings import Settings
from skcat._ordered.results import OrderRestrictedResults
from skcat._results.engine import LinearEngine


class OrderedEngine(LinearEngine):
    name = "order restrictions"

    def solve(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Solution:
        """Inequalities change the estimate, but neither the parameters nor their number.

        So the solution holds the hypothesis without them.
        """
        solution = super().solve(hypothesis, counts, settings, start)
        blocks = tuple(replace(block, lower=None) for block in solution.hypothesis.blocks)
        unordered = replace(solution.hypothesis, engine=self.linear, blocks=blocks)
        return replace(solution, hypothesis=unordered)

    def results(self, fit: Fit) -> OrderRestrictedResults:
        return OrderRestrictedResults(fit)
