"""Normals whose correlation falls with the time between them: a Markov chain.

The forward-backward algorithm (Baum et al. 1970) runs over Gauss-Legendre nodes inside each
answer's interval. An answer that is close in time to a neighbour needs finer nodes, so its interval
is cut into several segments, and a segment is joined only to those that one step can reach. Each
segment's two ends are nodes of no weight, for the density at an end is the derivative by it.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from skcat._numerics.linear_algebra import IN_CACHE, IN_MEMORY, divide
from skcat._regression.copula.normal_intervals import FAR, Integrals, density
from skcat._regression.links import LEAST_PROBABILITY
from skcat._regression.panel import Panel
from skcat._typing import Array

# An infinite interval is cut this far out, which loses 1e-10 of the probability.
_REACH = 6.4
# Nodes for each standard deviation of a step that fits in the interval, and some to spare.
_NODES_PER_STEP = 2.0
_SPARE_NODES = 6
# In those standard deviations: the longest interval that stays whole, the length of a segment if
# any is longer, and the longest step that is thought possible.
_LONGEST_WHOLE = 18.0
_SEGMENT_SPAN = 13.0
_LONGEST_STEP = _REACH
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
        for group in panel.groups:
            starts, ends = _finite(group.take(lower), group.take(upper))
            lags = np.diff(group.take(panel.times), axis=0) / self.unit
            correlations = np.minimum(correlation**lags, _HIGHEST)
            slopes = np.where(
                correlations < _HIGHEST, lags * max(correlation, _LOWEST) ** (lags - 1), 0.0
            )
            n_segments, n_nodes = _segments(ends - starts, correlations)
            # The kernels of one step should fit in the cache, and those of all steps in memory.
            for_a_step = int(n_nodes**2 * np.mean(n_segments * np.minimum(n_segments, 2)))
            for batch in group.split(for_a_step * max(group.size * IN_CACHE // IN_MEMORY, 1)):
                own = batch.members
                chain = _Chain(
                    starts[:, own], ends[:, own], correlations[:, own], n_segments[:, own], n_nodes
                )
                logs, by_lower, by_upper, by_steps = chain.integrate()
                result.logs[batch.subjects] = logs
                batch.put(result.by_lower, by_lower)
                batch.put(result.by_upper, by_upper)
                result.by_correlation[batch.subjects] = (by_steps * slopes[:, own]).sum(axis=0)
        return result


def _segments(widths: Array, correlations: Array) -> tuple[Array, int]:
    """The number of segments in each interval (answers, members), and of nodes in any segment."""
    spreads = np.pad(np.sqrt(1 - correlations**2), ((1, 1), (0, 0)), constant_values=1.0)
    spans = widths / np.minimum(spreads[:-1], spreads[1:])
    longest = spans.max()
    if longest > _LONGEST_WHOLE:
        longest = _SEGMENT_SPAN
    n_segments = np.maximum(np.ceil(spans / longest), 1).astype(np.intp)
    return n_segments, int(np.ceil(_NODES_PER_STEP * longest)) + _SPARE_NODES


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


def _runs(lengths: Array) -> tuple[Array, Array, Array]:
    """For items in runs of these lengths: each one's run, its place there, and the runs' bounds."""
    bounds = np.concatenate([[0], np.cumsum(lengths)])
    runs = np.repeat(np.arange(len(lengths)), lengths)
    return runs, np.arange(bounds[-1]) - bounds[runs], bounds


class _Chain:
    """One batch. Its answers are numbered by time and then member, and its segments by answer.

    A link joins a segment, its source, to one of the member's next answer, its target.
    """

    def __init__(
        self, starts: Array, ends: Array, correlations: Array, n_segments: Array, n_nodes: int
    ) -> None:
        self._size, self._n_members = starts.shape
        starts = starts.ravel()
        n_segments = n_segments.ravel()
        widths = (ends.ravel() - starts) / n_segments
        self._answers, places, self._first_segments = _runs(n_segments)
        points, shares = _rule(n_nodes)
        own_widths = widths[self._answers, None]
        self._nodes = starts[self._answers, None] + own_widths * (places[:, None] + points)
        self._weights = own_widths * shares
        self._correlations = correlations.ravel()
        self._spreads = np.sqrt(1 - self._correlations**2)

        answers = self._answers[: self._first_segments[correlations.size]]
        following = answers + self._n_members

        def target(node: int, side: int) -> Array:
            """The segment in which the longest step from a source's end lands, or the nearest."""
            mean = self._correlations[answers] * self._nodes[: len(answers), node]
            distance = mean + side * _LONGEST_STEP * self._spreads[answers] - starts[following]
            place = np.clip(divide(distance, widths[following]), 0, n_segments[following] - 1)
            return self._first_segments[following] + place.astype(np.intp)

        lowest = target(0, -1)
        self._sources, shifts, self._first_links = _runs(target(-1, 1) - lowest + 1)
        self._targets = lowest[self._sources] + shifts

    def _segments_at(self, time: int) -> slice:
        return slice(*self._first_segments[[time * self._n_members, (time + 1) * self._n_members]])

    def _step(self, time: int) -> tuple[slice, Array, Array, Array]:
        """The links from this time, and a step's kernel exp(−e²/2): (links, sources, targets).

        The standardised innovation e is a difference of the other two results, by node.
        """
        segments = self._segments_at(time)
        links = slice(self._first_links[segments.start], self._first_links[segments.stop])
        answers = self._answers[self._sources[links], None]
        spreads = self._spreads[answers]
        before = self._nodes[self._sources[links]] * (self._correlations[answers] / spreads)
        after = self._nodes[self._targets[links]] / spreads
        kernel = after[:, None] - before[:, :, None]
        np.square(kernel, out=kernel)
        np.minimum(kernel, 1000.0, out=kernel)  # underflow is slow
        kernel *= -0.5
        return links, before, after, np.exp(kernel, out=kernel)

    def integrate(self) -> tuple[Array, Array, Array, Array]:
        """Each member's log probability, and its derivatives by the ends and the correlations."""
        n_members = self._n_members
        n_nodes = self._nodes.shape[1]
        scales = 1 / (np.sqrt(2 * np.pi) * self._spreads)
        # `forward` is the density of each normal given the earlier answers, over the probability
        # with which its own answer then came, which is in `masses`.
        forward = np.empty_like(self._nodes)
        masses = np.empty((self._size, n_members))
        steps = []
        for time in range(self._size):
            own = self._segments_at(time)
            members = self._answers[own] - time * n_members
            if time:
                links, _, _, kernel = step = self._step(time - 1)
                steps.append(step)
                sources = self._sources[links]
                leaving = (
                    forward[sources] * self._weights[sources] * scales[self._answers[sources], None]
                )
                cells = (self._targets[links, None] - own.start) * n_nodes + np.arange(n_nodes)
                arriving = np.bincount(
                    cells.ravel(), (leaving[:, None] @ kernel).ravel(), forward[own].size
                )
                forward[own] = arriving.reshape(-1, n_nodes)
            else:
                forward[own] = density(self._nodes[own])
            mass = np.bincount(members, np.einsum("sk,sk->s", forward[own], self._weights[own]))
            masses[time] = np.maximum(mass, LEAST_PROBABILITY)
            forward[own] /= masses[time, members, None]

        backward = np.ones_like(forward)
        by_steps = np.empty((self._size - 1, n_members))
        for time in reversed(range(self._size - 1)):
            own = self._segments_at(time)
            links, before, after, kernel = steps.pop()
            sources = self._sources[links]
            targets = self._targets[links]
            answers = self._answers[sources, None]
            members = answers - time * n_members
            ahead = (
                backward[targets]
                * self._weights[targets]
                * (scales[answers] / masses[time + 1, members])
            )
            powers = np.stack([ahead, ahead * after, ahead * after**2], axis=2)
            total, first, second = np.moveaxis(kernel @ powers, 2, 0)
            backward[own] = np.add.reduceat(total, self._first_links[own] - links.start)
            # The log density's derivative by the correlation r is (r (1 − e²) + e z s) / s².
            mean = first - before * total
            square = second - before * (first + mean)
            spreads = self._spreads[answers]
            change = (
                self._correlations[answers] * (total - square)
                + mean * self._nodes[sources] * spreads
            )
            by_link = (forward[sources] * self._weights[sources] * change / spreads**2).sum(axis=1)
            by_steps[time] = np.bincount(members[:, 0], by_link)

        is_possible = masses.min(axis=0) > LEAST_PROBABILITY
        posterior = forward * backward
        return (
            np.where(is_possible, np.log(masses).sum(axis=0), -np.inf),
            -posterior[self._first_segments[:-1], 0].reshape(masses.shape),
            posterior[self._first_segments[1:] - 1, -1].reshape(masses.shape),
            by_steps,
        )
