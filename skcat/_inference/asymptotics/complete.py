"""Degrees of freedom and covariances for complete counts (Aitchison and Silvey 1958; Lang 1996)."""

from functools import cached_property

from skcat._cells.distribution import Distribution
from skcat._hypothesis.compiled.whitened import WhitenedConstraints
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import linearise
from skcat._inference.asymptotics import projections
from skcat._inference.asymptotics.base import Asymptotics
from skcat._inference.covariance import TableCovariance


class CompleteAsymptotics(Asymptotics):
    """The covariance of the fit is a projection of that of the counts."""

    is_linear_in_residuals = True

    @cached_property
    def _weights(self) -> Distribution:
        """The table whose covariance the method takes for that of the counts."""
        return self.likelihood.saturated.fitted if self.method.weighs_by_counts else self.point

    @cached_property
    def _linearisation(self) -> WhitenedConstraints:
        return linearise(self.hypothesis, self.point, self._weights)

    @cached_property
    def df_complete(self) -> int:
        if self.hypothesis.is_marginal:
            return self._linearisation.df
        return self.df_complete_at(self.point)

    @property
    def splits_into_components(self) -> bool:
        return self._splits(self.hypothesis)

    def _splits(self, hypothesis: Hypothesis) -> bool:
        return hypothesis.is_loglinear and not self.method.weighs_by_counts

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if self._splits(hypothesis):
            return projections.loglinear(hypothesis, self.point)
        if hypothesis.joint is not None:
            information = self.likelihood.information(self._weights, hypothesis.whole.space)
            return projections.along_model(hypothesis, self.point, information)
        if hypothesis.is_saturated:
            return projections.unconstrained(hypothesis, self._weights)
        own = hypothesis is self.hypothesis
        linear = self._linearisation if own else linearise(hypothesis, self.point, self._weights)
        return projections.under_constraints(linear, self._weights)
