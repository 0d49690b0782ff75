"""Equally correlated normals, which are independent given one normal that they share.

The integrand over that normal is log-concave and smooth, so the trapezoid rule converges
exponentially (Trefethen and Weideman 2014). Each subject has nodes where its integrand is not
negligible, spaced for its greatest possible curvature. That also works for large subjects and for
correlations near 1, where the integrand is almost a step and Gauss-Hermite quadrature fails.
"""

import numpy as np

from skcat._regression.copula.normal_intervals import Integrals, interval
from skcat._regression.panel import Batch, Panel
from skcat._typing import Array

# The nodes cover the integrand down to e^-20 of its height. At a spacing of 0.9 times the width of
# its sharpest peak, the rule's own error is as small.
_DEPTH = 20.0
_SPACING = 0.9
# Newton's method only places the nodes, so it can stop once the log integrand is this near its aim.
_NEAR_TOP = 0.5
_NEAR_END = 8.0
_STEPS = 50


class ExchangeableNormals:
    """One correlation for every pair of answers."""

    unit = typical_lag = 1.0

    def __init__(self, panel: Panel) -> None:
        self._panel = panel

    def integrate(self, lower: Array, upper: Array, correlation: float) -> Integrals:
        result = Integrals.empty(self._panel)
        spread = np.sqrt(1 - correlation)
        loading = np.sqrt(correlation) / spread
        lower = lower / spread
        upper = upper / spread
        counts = self._panel.counts
        for group in self._panel.groups:
            start, end = _support(group.take(lower), group.take(upper), group.take(counts), loading)
            spacing = _SPACING / np.sqrt(1 + self._panel.sizes[group.subjects] * loading**2)
            for n_nodes, alike in group.by_node_count((end - start) / spacing + 1):
                for batch in alike.split(4 * n_nodes * group.size):
                    nodes = np.linspace(start[batch.members], end[batch.members], n_nodes)
                    _integrate(batch, lower, upper, batch.take(counts), nodes, loading, result)
        logs, by_lower, by_upper, by_correlation = result
        return Integrals(logs, by_lower / spread, by_upper / spread, by_correlation / spread**2)


def _integrate(
    batch: Batch,
    lower: Array,
    upper: Array,
    counts: Array,
    nodes: Array,
    loading: float,
    result: Integrals,
) -> None:
    """Fill in the result for one batch, whose `nodes` have the shape (nodes, members)."""
    shifts = loading * nodes
    logs, at_lower, at_upper = interval(
        batch.take(lower)[:, None] - shifts, batch.take(upper)[:, None] - shifts
    )
    heights = np.einsum("tkm,tm->km", logs, counts) - nodes**2 / 2
    top = heights.max(axis=0)
    posterior = np.exp(heights - top)
    mass = posterior.sum(axis=0)
    posterior /= mass
    result.logs[batch.subjects] = top + np.log(mass * (nodes[1] - nodes[0]) / np.sqrt(2 * np.pi))
    batch.put(result.by_lower, -np.einsum("tkm,km->tm", at_lower, posterior))
    batch.put(result.by_upper, np.einsum("tkm,km->tm", at_upper, posterior))
    # A normal density's derivative by a correlation is its mixed one by the pair (Plackett 1954).
    scores = at_lower - at_upper
    counted = scores * counts[:, None]
    mixed = (counted.sum(axis=0) ** 2 - np.einsum("tkm,tkm->km", counted, scores)) / 2
    result.by_correlation[batch.subjects] = (mixed * posterior).sum(axis=0)


def _log_integrand(
    lower: Array, upper: Array, counts: Array, loading: float, at: Array
) -> tuple[Array, ...]:
    """Its value, its slope and minus its second derivative, at one point for each subject."""
    lower = lower - loading * at
    upper = upper - loading * at
    logs, at_lower, at_upper = interval(lower, upper)
    scores = at_lower - at_upper
    curvatures = np.clip(scores**2 + upper * at_upper - lower * at_lower, 0.0, 1.0)
    return (
        (counts * logs).sum(axis=0) - at**2 / 2,
        loading * (counts * scores).sum(axis=0) - at,
        loading**2 * (counts * curvatures).sum(axis=0) + 1,
    )


def _support(lower: Array, upper: Array, counts: Array, loading: float) -> tuple[Array, Array]:
    """For each subject, two points outside which the integrand is negligible."""

    def at(members: Array | slice, points: Array) -> tuple[Array, ...]:
        return _log_integrand(
            lower[:, members], upper[:, members], counts[:, members], loading, points
        )

    centre = np.zeros(lower.shape[1])
    top, slope, curvature = at(slice(None), centre)
    length = np.ones_like(centre)
    for _ in range(_STEPS):
        if not len(todo := np.flatnonzero(slope**2 > 2 * _NEAR_TOP * curvature)):
            break
        trial = (centre + length * slope / curvature)[todo]
        found = at(todo, trial)
        rose = found[0] > top[todo]
        length[todo] = np.where(rose, 1.0, length[todo] / 2)
        for kept, new in zip((centre, top, slope, curvature), (trial, *found), strict=True):
            kept[todo[rose]] = new[rose]

    def end(side: float) -> Array:
        points = centre + slope / curvature + side * np.sqrt(2 * _DEPTH / curvature)
        todo = np.arange(len(points))
        for _ in range(_STEPS):
            height, rise, _ = at(todo, points[todo])
            # The log integrand has a curvature of at least 1, so a parabola with curvature 1 lies
            # above it. Where that is low enough, so is the integrand.
            excess = height - top[todo] + _DEPTH
            fall = -side * rise
            points[todo] += side * (np.sqrt(np.maximum(fall**2 + 2 * excess, 0.0)) - fall)
            if not len(todo := todo[np.abs(excess) > _NEAR_END]):
                break
        return points

    return end(-1.0), end(1.0)
