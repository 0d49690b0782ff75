"""The likelihood of the answers, and its derivatives by the parameters.

The normals are cut at the quantiles of the regression's cumulative probabilities, so the
regression stays marginal. A point has the parameters and then −log(1 − ρ), in which the likelihood
is about as regular near ρ = 1 as near 0.
"""

from typing import NamedTuple

import numpy as np

from skcat._regression.core.problem import Problem
from skcat._regression.ml.autoregressive import NormalChain
from skcat._regression.ml.exchangeable import SharedNormal
from skcat._regression.ml.intervals import FAR, cut, density, independent
from skcat._typing import Array

# The step of the differences that give the information from the exact scores. It balances their
# error against that of the quadrature.
_DIFFERENCE = 1e-5


class Evaluation(NamedTuple):
    """The log-likelihood at a point, its gradient, and the scores (coordinates, subjects)."""

    point: Array
    value: float
    gradient: Array
    scores: Array


class Likelihood:
    """With no `structure` the answers are independent, and the last coordinate does nothing."""

    def __init__(self, problem: Problem, structure: SharedNormal | NormalChain | None) -> None:
        self.panel, self._predictor, self._inverse = problem
        self._structure = structure
        self._up_to = self.panel.chosen[::-1].cumsum(axis=0)[::-1]

    def _end(self, under: Array, probabilities: Array, jacobian: Array) -> tuple[Array, Array]:
        """The cut above the categories marked `under`, and its derivatives by the logits."""
        below, above = ((side * probabilities).sum(axis=0) for side in (under, 1 - under))
        ends = cut(below, above)
        slopes = (under * jacobian).sum(axis=1) / density(ends)
        is_first, is_last = under[0] == 0, under[-1] == 1
        return np.select([is_first, is_last], [-FAR, FAR], ends), slopes * ~(is_first | is_last)

    def evaluate(self, point: Array) -> Evaluation:
        panel, logits = self.panel, self._predictor.logits(point[:-1])
        probabilities = self._inverse.probabilities(logits)
        if (panel.chosen * probabilities).sum(axis=0).min() <= 0:
            nowhere = np.full((len(point), len(panel.weights)), np.nan)
            return Evaluation(point, -np.inf, nowhere[:, 0], nowhere)
        jacobian = self._inverse.jacobian(logits, probabilities)
        lower, lower_slopes = self._end(self._up_to - panel.chosen, probabilities, jacobian)
        upper, upper_slopes = self._end(self._up_to, probabilities, jacobian)
        if self._structure is None:
            integrals = independent(panel, lower, upper)
        else:
            integrals = self._structure.integrate(lower, upper, -np.expm1(-point[-1]))
        by_logits = integrals.by_lower * lower_slopes + integrals.by_upper * upper_slopes
        by_params = panel.totals(self._predictor.by_params(by_logits))
        scores = np.vstack([by_params, integrals.by_correlation * np.exp(-point[-1])])
        value = float(panel.weights @ integrals.logs)
        return Evaluation(point, value, scores @ panel.weights, scores)

    def _changes(self, at: Evaluation, axis: int) -> Array:
        """Minus the derivatives of the scores along one axis."""
        moved = at.point + _DIFFERENCE * (np.arange(len(at.point)) == axis)
        return (at.scores - self.evaluate(moved).scores) / _DIFFERENCE

    def information(self, at: Evaluation) -> Array:
        """The observed information."""
        rows = np.array([self._changes(at, a) @ self.panel.weights for a in range(len(at.point))])
        return (rows + rows.T) / 2

    def informations(self, at: Evaluation) -> Array:
        """Each subject's own, of shape (subjects, coordinates, coordinates)."""
        rows = np.array([self._changes(at, axis) for axis in range(len(at.point))]).T
        return (rows + rows.mT) / 2
