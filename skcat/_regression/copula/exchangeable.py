"""Equally correlated normals, which are independent given one normal that they share.

The integrand over that normal is log-concave and smooth, so the trapezoid rule converges
exponentially (Trefethen and Weideman 2014). Each subject has nodes where its integrand is not
negligible, spaced for its greatest possible curvature. That also works for large subjects and for
correlations near 1, where the integrand is almost a step and Gauss-Hermite quadrature fails.

The Hessian is the posterior mean of the Hessian given the shared normal, plus the posterior
covariance of the score (Louis 1982).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import IN_CACHE, divide, row_batches
from skcat._regression.copula.normal_intervals import FAR, Integrals, interval
from skcat._regression.panel import Batch, Panel, member_products
from skcat._typing import Array

# The nodes cover the integrand down to e^-20 of its height. At a spacing of 0.9 times the width of
# its sharpest peak, the rule's own error is as small.
_DEPTH = 20.0
_SPACING = 0.9
# Newton's method only places the nodes, so it can stop once the log integrand is this near its aim.
_NEAR_TOP = 0.5
_NEAR_END = 8.0
_STEPS = 50
# Subjects are integrated together if their numbers of nodes agree within this factor.
_NODE_RATIO = 1.125


class _Answers(NamedTuple):
    """Some subjects' answers, in standard deviations given the shared normal.

    `limits` and `signs` (sides, answers, members) are as `interval` takes them.
    """

    limits: Array
    signs: Array
    counts: Array

    def take(self, members: Array) -> "_Answers":
        return _Answers(*(np.take(each, members, axis=-1) for each in self))


class ExchangeableNormals:
    """One correlation for every pair of answers."""

    unit = typical_lag = 1.0

    def __init__(self, panel: Panel) -> None:
        self._panel = panel

    def mean_product(self, values: Array) -> float:
        return self._panel.mean_product(values)

    def integrate(
        self, batch: Batch, limits: Array, slopes: Array, correlation: float
    ) -> Integrals:
        result = Integrals.impossible(slopes)
        is_finite = np.abs(limits) < FAR
        signs = np.broadcast_to(np.array([-1.0, 1.0])[:, None, None], limits.shape)
        if (is_finite.sum(axis=0) == 1).all():
            # Binary answers have one limit each, which halves the work.
            limits = (limits * is_finite).sum(axis=0, keepdims=True)
            slopes = slopes.sum(axis=1, keepdims=True)
            signs = (signs * is_finite).sum(axis=0, keepdims=True)
        spread = np.sqrt(1 - correlation)
        loading = np.sqrt(correlation) / spread
        answers = _Answers(limits / spread, signs, batch.take(self._panel.counts))
        start, end = _support(answers, loading)
        spacing = _SPACING / np.sqrt(1 + self._panel.sizes[batch.subjects] * loading**2)
        entries = 4 * len(limits) * batch.size
        for n_nodes, members in _by_node_count((end - start) / spacing + 1, entries):
            nodes = np.linspace(start[members], end[members], n_nodes)
            own_slopes = np.take(slopes, members, axis=-1) / spread
            result.put(members, _integrate(answers.take(members), own_slopes, nodes, correlation))
        return result._replace(by_limits=result.by_limits * is_finite)


def _by_node_count(needs: Array, entries: int) -> Iterator[tuple[int, Array]]:
    """Groups of members, each with enough nodes, for work of `entries` numbers for each node."""
    counts = np.ceil(_NODE_RATIO ** np.ceil(np.log(needs) / np.log(_NODE_RATIO))).astype(int)
    for count in np.unique(counts).tolist():
        members = np.flatnonzero(counts == count)
        for some in row_batches(len(members), count * entries, IN_CACHE):
            yield count, members[some]


def _integrate(answers: _Answers, slopes: Array, nodes: Array, correlation: float) -> Integrals:
    """The trapezoid rule on `nodes` (nodes, members).

    In subscripts, a is an axis, j and l are sides, t is an answer, k a node and m a member.
    """
    counts = answers.counts
    variance = 1 - correlation
    limits = answers.limits[:, :, None] - np.sqrt(correlation / variance) * nodes
    logs, by_limits = interval(limits, answers.signs[:, :, None])
    heights = np.einsum("tkm,tm->km", logs, counts) - nodes**2 / 2
    top = heights.max(axis=0)
    posterior = np.exp(heights - top)
    mass = posterior.sum(axis=0)
    posterior /= mass
    weighted = by_limits * posterior
    mean_by_limits = weighted.sum(axis=2)

    # The axes: the mean of each answer's own Hessian, and the covariance of the subject's score.
    counted_slopes = slopes * counts
    within = np.einsum("ajtm,jltm->altm", slopes, np.einsum("jtkm,ltkm->jltm", weighted, by_limits))
    within += slopes * np.einsum("jtkm,jtkm->jtm", weighted, limits)
    deviations = member_products(counted_slopes, np.moveaxis(by_limits, 2, 0))
    deviations -= deviations @ posterior.T[:, :, None]
    hessians = np.empty((len(mass), len(slopes) + 1, len(slopes) + 1))
    hessians[:, :-1, :-1] = (deviations * posterior.T[:, None]) @ deviations.mT
    hessians[:, :-1, :-1] -= member_products(counted_slopes, within)

    # A normal density's derivative by a correlation is its mixed one by the pair (Plackett 1954).
    own = by_limits.sum(axis=0)
    others = np.einsum("tkm,tm->km", own, counts) - own
    by_pairs = np.einsum("tkm,tkm,tm->km", own, others, counts) / (2 * variance)
    by_correlation = (by_pairs * posterior).sum(axis=0)
    by_pairs -= by_correlation
    mixed = np.einsum("jtkm,jtkm->jtm", weighted, by_pairs - others * (limits + own) / variance)
    hessians[:, -1, :-1] = hessians[:, :-1, -1] = np.einsum("ajtm,jtm->ma", counted_slopes, mixed)
    # The correlation also scales the limits, and is the variance of the shared normal.
    by_scale = np.einsum("jtm,jtm,tm->m", mixed, answers.limits, counts)
    by_shared = divide((by_pairs * nodes**2 * posterior).sum(axis=0), np.array(correlation))
    hessians[:, -1, -1] = (by_correlation + (by_scale + by_shared) / 2) / variance

    return Integrals(
        logs=top + np.log(mass * (nodes[1] - nodes[0]) / np.sqrt(2 * np.pi)),
        by_limits=mean_by_limits / np.sqrt(variance),
        by_correlation=by_correlation,
        hessians=hessians,
    )


def _log_integrand(answers: _Answers, loading: float, at: Array) -> tuple[Array, ...]:
    """Its value, its slope and minus its second derivative, at one point for each subject."""
    limits = answers.limits - loading * at
    logs, by_limits = interval(limits, answers.signs)
    scores = -by_limits.sum(axis=0)
    curvatures = np.clip(scores**2 + (limits * by_limits).sum(axis=0), 0.0, 1.0)
    return (
        (answers.counts * logs).sum(axis=0) - at**2 / 2,
        loading * (answers.counts * scores).sum(axis=0) - at,
        loading**2 * (answers.counts * curvatures).sum(axis=0) + 1,
    )


def _support(answers: _Answers, loading: float) -> tuple[Array, Array]:
    """For each subject, two points outside which the integrand is negligible."""
    centre = np.zeros(answers.counts.shape[1])
    top, slope, curvature = _log_integrand(answers, loading, centre)
    length = np.ones_like(centre)
    for _ in range(_STEPS):
        if not len(todo := np.flatnonzero(slope**2 > 2 * _NEAR_TOP * curvature)):
            break
        trial = (centre + length * slope / curvature)[todo]
        found = _log_integrand(answers.take(todo), loading, trial)
        rose = found[0] > top[todo]
        length[todo] = np.where(rose, 1.0, length[todo] / 2)
        for kept, new in zip((centre, top, slope, curvature), (trial, *found), strict=True):
            kept[todo[rose]] = new[rose]

    def end(side: float) -> Array:
        points = centre + slope / curvature + side * np.sqrt(2 * _DEPTH / curvature)
        todo = np.arange(len(points))
        for _ in range(_STEPS):
            height, rise, _ = _log_integrand(answers.take(todo), loading, points[todo])
            # The log integrand has a curvature of at least 1, so a parabola with curvature 1 lies
            # above it. Where that is low enough, so is the integrand.
            excess = height - top[todo] + _DEPTH
            fall = -side * rise
            points[todo] += side * (np.sqrt(np.maximum(fall**2 + 2 * excess, 0.0)) - fall)
            if not len(todo := todo[np.abs(excess) > _NEAR_END]):
                break
        return points

    return end(-1.0), end(1.0)
