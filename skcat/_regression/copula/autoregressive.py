"""Normals whose correlation falls with the time between them: a Markov chain.

The forward-backward algorithm (Baum et al. 1970) runs over Gauss-Legendre nodes inside each
answer's interval. The interval's two ends are included as nodes of no weight, for the density there
is the derivative by that end.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from skcat._regression.copula.normal_intervals import FAR, Integrals, density
from skcat._regression.links import LEAST_PROBABILITY
from skcat._regression.panel import Batch, Panel
from skcat._typing import Array

# An infinite interval is cut this far out, which loses 1e-10 of the probability.
_REACH = 6.4
# Nodes for each standard deviation of a step that fits in the interval, and some to spare.
_NODES_PER_STEP = 2.0
_SPARE_NODES = 6
# Two answers at all but the same time would need nodes without end, so they are held this far
# from perfect correlation.
_HIGHEST = 0.9999
# At 0 itself a lag only just above the shortest has no slope, so slopes are taken from here.
_LOWEST = 1e-6


class AutoregressiveNormals:
    """`correlation` is that of the closest two answers, which are `unit` apart."""

    def __init__(self, panel: Panel) -> None:
        lags = panel.lags(panel.pairs(1))
        self._panel = panel
        self.unit = float(lags.min())
        self.typical_lag = float(np.median(lags)) / self.unit

    def integrate(self, lower: Array, upper: Array, correlation: float) -> Integrals:
        panel = self._panel
        result = Integrals.empty(panel)
        lower = lower.copy()
        upper = upper.copy()
        for group in panel.groups:
            ends = _finite(group.take(lower), group.take(upper))
            group.put(lower, ends[0])
            group.put(upper, ends[1])
            lags = np.diff(group.take(panel.times), axis=0) / self.unit
            correlations = np.minimum(correlation**lags, _HIGHEST)
            slopes = np.where(
                correlations < _HIGHEST, lags * max(correlation, _LOWEST) ** (lags - 1), 0.0
            )
            steps = np.sqrt(1 - correlations.max(axis=0, initial=0.0) ** 2)
            needs = _NODES_PER_STEP * (ends[1] - ends[0]).max(axis=0) / steps + _SPARE_NODES
            for n_nodes, alike in group.by_node_count(needs):
                for batch in alike.split(n_nodes * max(n_nodes, group.size // 8)):
                    own = batch.members
                    by_steps = _recur(batch, lower, upper, correlations[:, own], n_nodes, result)
                    result.by_correlation[batch.subjects] = (by_steps * slopes[:, own]).sum(axis=0)
        return result


def _finite(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The intervals, cut where even the subject's most extreme answer could not draw the chain."""
    least_size = np.maximum(np.maximum(lower, -upper), 0.0).max(axis=0)
    reach = np.hypot(least_size, _REACH)
    return np.clip(lower, -reach, FAR), np.clip(upper, -FAR, reach)


@lru_cache
def _rule(n_nodes: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1), between the two ends."""
    nodes, weights = special.roots_legendre(n_nodes)
    return np.concatenate([[0.0], (nodes + 1) / 2, [1.0]]), np.pad(weights / 2, 1)


def _recur(
    batch: Batch, lower: Array, upper: Array, correlations: Array, n_nodes: int, result: Integrals
) -> Array:
    """Fill in the result for one batch, and return the derivatives by each step's correlation."""
    points, shares = _rule(n_nodes)
    starts = batch.take(lower)[:, :, None]
    widths = batch.take(upper)[:, :, None] - starts
    nodes = starts + widths * points
    weights = widths * shares
    correlations = correlations[:, :, None]
    spreads = np.sqrt(1 - correlations**2)
    origins = correlations * nodes[:-1] / spreads
    targets = nodes[1:] / spreads

    def kernel(step: int) -> Array:
        """exp(−e²/2) for the standard innovation e: (members, nodes before, nodes after)."""
        values = targets[step][:, None] - origins[step][:, :, None]
        np.square(values, out=values)
        np.minimum(values, 1000.0, out=values)  # underflow is slow
        values *= -0.5
        return np.exp(values, out=values)

    # `forward` is the density of each normal given the earlier answers, over the `masses` with
    # which the answer then came.
    forward = np.empty_like(nodes)
    masses = np.empty_like(starts)
    scales = 1 / (np.sqrt(2 * np.pi) * spreads)
    for t in range(batch.size):
        if t:
            reached = ((forward[t - 1] * weights[t - 1])[:, None] @ kernel(t - 1))[:, 0]
        forward[t] = reached * scales[t - 1] if t else density(nodes[0])
        masses[t] = np.maximum(
            (forward[t] * weights[t]).sum(axis=1, keepdims=True), LEAST_PROBABILITY
        )
        forward[t] /= masses[t]

    backward = np.ones_like(nodes)
    by_steps = np.empty(correlations.shape[:2])
    for t in reversed(range(batch.size - 1)):
        ahead = backward[t + 1] * weights[t + 1] * scales[t] / masses[t + 1]
        powers = np.stack([ahead, ahead * targets[t], ahead * targets[t] ** 2], axis=2)
        backward[t], first, second = np.moveaxis(kernel(t) @ powers, 2, 0)
        # The log density's derivative by the correlation r is (r (1 − e²) + e z s) / s².
        mean = first - origins[t] * backward[t]
        square = second - origins[t] * (first + mean)
        change = correlations[t] * (backward[t] - square) + mean * nodes[t] * spreads[t]
        by_steps[t] = (forward[t] * weights[t] * change / spreads[t] ** 2).sum(axis=1)

    is_possible = masses.min(axis=(0, 2)) > LEAST_PROBABILITY
    result.logs[batch.subjects] = np.where(is_possible, np.log(masses).sum(axis=(0, 2)), -np.inf)
    batch.put(result.by_lower, -forward[:, :, 0] * backward[:, :, 0])
    batch.put(result.by_upper, forward[:, :, -1] * backward[:, :, -1])
    return by_steps
