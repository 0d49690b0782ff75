"""Normals whose correlation falls with the time between them: a Markov chain.

The forward-backward algorithm (Baum et al. 1970) runs over Gauss-Legendre nodes inside each
answer's interval. An answer that is close in time to a neighbour needs finer nodes, so its interval
is cut into several segments, and a segment is joined only to those that one step can reach. Each
segment's two ends are nodes of no weight, for the density at an end is the derivative by it.
The Hessian comes from differentiating the backward recursion (Lystig and Hughes 2002).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._numerics.linear_algebra import IN_CACHE, IN_MEMORY, divide, row_batches
from skcat._regression.copula.normal_intervals import FAR, Integrals, density
from skcat._regression.links import LEAST_PROBABILITY
from skcat._regression.panel import Batch, Panel, member_products
from skcat._typing import Array

# An infinite interval is cut this far out, which loses 1e-10 of the probability.
_REACH = 6.4
# The longest step that is thought possible, in its standard deviations.
_LONGEST_STEP = _REACH
# An answer's integrand varies on the scale of its normal's standard deviation given its two
# neighbours. There are so many nodes for each such unit in a segment, and some to spare.
_NODES_PER_UNIT = 1.4
_SPARE_NODES = 6
# In those units: the longest interval that stays whole, and a segment's length if any is longer.
_LONGEST_WHOLE = 26.0
_SEGMENT_SPAN = 20.0
# Two answers at all but the same time would need nodes without end, so they are held this far
# from perfect correlation.
_HIGHEST = 0.9999
# At 0 itself a lag only just above the shortest has no slope, so slopes are taken from here.
_LOWEST = 1e-6
# A probability falls with an interval's lower end, and rises with its upper end.
_SIGNS = np.array([-1.0, 1.0])[:, None]


class AutoregressiveNormals:
    """`correlation` is that of the closest two answers, which are `unit` apart."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self.unit, self.typical_lag = panel.lag_scale()

    def mean_product(self, values: Array) -> float:
        first, second = self._panel.pairs(1)
        weights = self._panel.row_weights[first]
        return float(np.average(values[first] * values[second], weights=weights))

    def integrate(
        self, batch: Batch, limits: Array, slopes: Array, correlation: float
    ) -> Integrals:
        starts, ends = _finite(*limits)
        lags = np.diff(batch.take(self._panel.times), axis=0) / self.unit
        steps = _step_correlations(correlation, lags)
        n_segments, n_nodes = _segments(ends - starts, steps[0])
        # The kernels of one step should fit in the cache, and those of all steps in memory.
        for_a_step = int(n_nodes**2 * np.mean(n_segments * np.minimum(n_segments, 2)))
        entries = for_a_step * max(batch.size * IN_CACHE // IN_MEMORY, 1)
        result = Integrals.impossible(slopes)
        for own in row_batches(len(batch.subjects), entries, IN_CACHE):
            chain = _Chain(
                starts[:, own], ends[:, own], steps[..., own], n_segments[:, own], n_nodes
            )
            result.put(own, chain.integrate(slopes[..., own]))
        return result


def _step_correlations(correlation: float, lags: Array) -> Array:
    """Those of neighbouring answers, stacked with their first two derivatives by `correlation`."""
    values = np.minimum(correlation**lags, _HIGHEST)
    base = max(correlation, _LOWEST)
    first = np.where(values < _HIGHEST, lags * base ** (lags - 1), 0.0)
    return np.stack([values, first, first * (lags - 1) / base])


def _segments(widths: Array, correlations: Array) -> tuple[Array, int]:
    """The number of segments in each interval (answers, members), and of nodes in any segment."""
    from_each_step = np.pad(correlations**2 / (1 - correlations**2), ((1, 1), (0, 0)))
    spans = widths * np.sqrt(1 + from_each_step[:-1] + from_each_step[1:])
    longest = spans.max()
    if longest > _LONGEST_WHOLE:
        longest = _SEGMENT_SPAN
    n_segments = np.maximum(np.ceil(spans / longest), 1).astype(np.intp)
    return n_segments, int(np.ceil(_NODES_PER_UNIT * longest)) + _SPARE_NODES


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


class _Step(NamedTuple):
    """The links from one time to the next.

    The standardised innovation e is `after` − `before`, and `kernel` (links, source's nodes,
    target's nodes) is exp(−e²/2). `answers` has each link's earlier answer, as a column.
    """

    sources: Array
    targets: Array
    answers: Array
    before: Array
    after: Array
    kernel: Array


def _hermite_sums(kernel: Array, values: Array, inner: Array, outer: Array, degree: int) -> Array:
    """Σ kernel × values × Heₙ(inner + outer) over the kernel's last axis, for n up to `degree`.

    Heₙ is Hermite's polynomial. It is expanded in powers of `outer`, so one product gives all.
    """
    terms = np.empty((degree + 1, *values.shape))
    terms[0] = values
    terms[1] = values * inner
    for n in range(1, degree):
        terms[n + 1] = inner * terms[n] - n * terms[n - 1]
    sums = np.empty_like(terms)
    np.matmul(terms.swapaxes(0, 1), kernel.mT, out=sums.swapaxes(0, 1))
    for n in range(degree):
        sums[n + 1 :] += outer * sums[n:-1]
    return sums


class _Chain:
    """One batch. Its answers are numbered by time and then member, and its segments by answer.

    A link joins a segment, its source, to one of the member's next answer, its target.
    """

    def __init__(
        self, starts: Array, ends: Array, steps: Array, n_segments: Array, n_nodes: int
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
        self._correlations, self._rates, self._accelerations = steps.reshape(3, -1)
        self._spreads = np.sqrt(1 - self._correlations**2)

        answers = self._answers[: self._first_segments[self._correlations.size]]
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

    def _ends_at(self, time: int) -> tuple[Array, Array]:
        """The index (2, members) of the intervals' two ends, among that time's nodes."""
        bounds = self._first_segments[time * self._n_members : (time + 1) * self._n_members + 1]
        return np.stack([bounds[:-1], bounds[1:] - 1]) - bounds[0], np.array([[0], [-1]])

    def _step(self, time: int) -> _Step:
        segments = self._segments_at(time)
        links = slice(self._first_links[segments.start], self._first_links[segments.stop])
        sources = self._sources[links]
        targets = self._targets[links]
        answers = self._answers[sources, None]
        spreads = self._spreads[answers]
        # Both are measured from the target's middle, so that their powers keep their digits.
        middle = self._nodes[targets, self._nodes.shape[1] // 2, None]
        before = (self._nodes[sources] * self._correlations[answers] - middle) / spreads
        after = (self._nodes[targets] - middle) / spreads
        ones = np.ones_like(after)
        left = np.stack([before, -0.5 * before**2, ones], axis=1)
        kernel = left.mT @ np.stack([after, ones, -0.5 * after**2], axis=1)
        np.maximum(kernel, -500.0, out=kernel)  # underflow is slow
        return _Step(sources, targets, answers, before, after, np.exp(kernel, out=kernel))

    def _forward(self) -> tuple[Array, Array, list[_Step]]:
        """Each normal's density given the earlier answers, over its own answer's probability.

        Those probabilities (answers, members) and the steps follow.
        """
        n_nodes = self._nodes.shape[1]
        forward = np.empty_like(self._nodes)
        masses = np.empty((self._size, self._n_members))
        steps = []
        for time in range(self._size):
            own = self._segments_at(time)
            members = self._answers[own] % self._n_members
            if time:
                step = self._step(time - 1)
                steps.append(step)
                arriving = self._leaving(step, forward)[:, None] @ step.kernel
                cells = (step.targets[:, None] - own.start) * n_nodes + np.arange(n_nodes)
                totals = np.bincount(cells.ravel(), arriving.ravel(), forward[own].size)
                forward[own] = totals.reshape(-1, n_nodes)
            else:
                forward[own] = density(self._nodes[own])
            mass = np.bincount(members, np.einsum("sk,sk->s", forward[own], self._weights[own]))
            masses[time] = np.maximum(mass, LEAST_PROBABILITY)
            forward[own] /= masses[time, members, None]
        return forward, masses, steps

    def _leaving(self, step: _Step, forward: Array) -> Array:
        """The mass at each link's source nodes, times the kernel's normalising constant."""
        constants = 1 / (np.sqrt(2 * np.pi) * self._spreads[step.answers])
        return forward[step.sources] * self._weights[step.sources] * constants

    def integrate(self, slopes: Array) -> Integrals:
        """The probability is a product of factors: each answer's interval, and each step.

        Its Hessian has each factor's own second derivatives, and the products of one factor's
        first derivatives with those of all later ones, which are carried backwards.
        """
        forward, masses, steps = self._forward()
        if masses.min() <= LEAST_PROBABILITY:
            return Integrals.impossible(slopes)
        size = len(slopes) + 1
        # At each interval's two ends: the normal's posterior density, its slope in the normal, and
        # its derivatives through the later factors.
        posterior = np.empty(slopes.shape[1:])
        posterior_slopes = np.zeros_like(posterior)
        posterior_changes = np.empty((size, *posterior.shape))
        # The steps' share of the Hessian, which is halved where the transpose will repeat it.
        with_steps = np.zeros((self._n_members, size))
        by_correlation = np.zeros(self._n_members)

        # At the current time's nodes: the probability of the later answers, its slope in the
        # normal, and its derivatives by the axes and the correlation.
        own = self._segments_at(self._size - 1)
        backward = np.ones_like(forward[own])
        backward_slope = np.zeros_like(backward)
        changes = np.zeros((len(backward), size, backward.shape[1]))
        for time in reversed(range(self._size)):
            segments, places = ends = self._ends_at(time)
            at_ends = forward[own][ends]
            posterior[:, time] = at_ends * backward[ends]
            posterior_slopes[:, time] = at_ends * backward_slope[ends]
            end_changes = np.moveaxis(changes[segments, :, places], 2, 0)
            posterior_changes[:, :, time] = at_ends * end_changes
            if not time:
                posterior_slopes[:, time] -= posterior[:, time] * self._nodes[own][ends]
                break

            # This answer's interval: weigh the nodes, and let the two ends move.
            ahead = backward * self._weights[own]
            changes *= self._weights[own, None]
            moved = _SIGNS * slopes[:, :, time] * backward[ends]
            changes[segments, :-1, places] = np.moveaxis(moved, 0, 2)

            # The step to this answer, crossed with the factors after it.
            step = steps.pop()
            members = step.answers[:, 0] % self._n_members
            targets = step.targets - own.start
            mass = masses[time, members, None]
            leaving = self._leaving(step, forward) / mass
            forward_slope, forward_change = self._forward_derivatives(step, leaving)
            slope_sums = [np.bincount(targets, forward_slope[:, at], len(ahead)) for at in (0, -1)]
            posterior_slopes[:, time] += np.array(slope_sums)[places, segments] * backward[ends]
            later = changes[targets]
            np.add.at(with_steps, members, np.einsum("lak,lk->la", later, forward_change))

            # The step's own derivatives, and the recursion through it to the time before.
            value, slope, first, second = self._backward_derivatives(step, ahead[targets])
            by_correlation += np.bincount(members, np.einsum("lk,lk->l", leaving, first))
            with_steps[:, -1] += np.bincount(members, np.einsum("lk,lk->l", leaving, second)) / 2
            later = later @ step.kernel.mT
            later[:, -1] += first
            own = self._segments_at(time - 1)
            firsts = self._first_links[own] - self._first_links[own.start]
            constants = 1 / (np.sqrt(2 * np.pi) * self._spreads[step.answers] * mass)
            backward = np.add.reduceat(value * constants, firsts)
            backward_slope = np.add.reduceat(slope * constants, firsts)
            changes = np.add.reduceat(later * constants[:, None], firsts)

        signed = _SIGNS[:, None] * slopes
        posterior_changes[:-1] += slopes * posterior_slopes / 2
        half = np.concatenate([member_products(signed, posterior_changes), with_steps[:, None]], 1)
        scores = np.vstack([(signed * posterior).sum(axis=(1, 2)), by_correlation]).T
        return Integrals(
            logs=np.log(masses).sum(axis=0),
            by_limits=_SIGNS[:, None] * posterior,
            by_correlation=by_correlation,
            hessians=half + half.mT - scores[:, :, None] * scores[:, None],
        )

    # A step from z has the mean r z and the variance s² = 1 − r². Its nth derivative by the mean
    # is Dⁿ = Heₙ(e) / sⁿ times its density, and by the heat equation that by r is z D − r D².

    def _forward_derivatives(self, step: _Step, leaving: Array) -> tuple[Array, Array]:
        """Those of the density at each link's target, by the normal and by the correlation."""
        spreads = self._spreads[step.answers]
        kernel = step.kernel.mT
        sums = _hermite_sums(kernel, leaving, -step.before, step.after, 2)
        moments = leaving * self._nodes[step.sources]
        by_mean = _hermite_sums(kernel, moments, -step.before, step.after, 1)[1] / spreads
        by_variance = self._correlations[step.answers] / spreads**2 * sums[2]
        return -sums[1] / spreads, self._rates[step.answers] * (by_mean - by_variance)

    def _backward_derivatives(self, step: _Step, ahead: Array) -> tuple[Array, ...]:
        """The integral of `ahead` from each link's source, with three of its derivatives.

        They are the slope in the normal, and the first two by the correlation in this step alone.
        """
        r = self._correlations[step.answers]
        z = self._nodes[step.sources]
        d = _hermite_sums(step.kernel, ahead, step.after, -step.before, 4)
        d /= self._spreads[step.answers] ** np.arange(5)[:, None, None]
        first = z * d[1] - r * d[2]
        second = (z**2 - 1) * d[2] - 2 * r * z * d[3] + r**2 * d[4]
        rates = self._rates[step.answers]
        accelerations = self._accelerations[step.answers]
        return d[0], r * d[1], rates * first, rates**2 * second + accelerations * first
