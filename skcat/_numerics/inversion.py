"""Confidence limits by inverting a test on one degree of freedom (Lang 2008).

A limit is the value at which the root z of the test statistic reaches a quantile. The value is a
smooth function of z, even at the edge of its range, and at z = 0 its slope is the standard error.
So it is found by inverse Hermite interpolation, in about three tests, with bisection as a
safeguard. Each search is a generator that yields a value and is sent its z. That lets all the
searches advance together, so that their fits can be made in batches.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from skcat._typing import Array

# Distances are shares of the first trial's distance from the estimate.
# A limit is found once interpolants of two orders agree to this, with z this near its quantile.
_TOLERANCE = 1e-6
_NEAR_QUANTILE = 1e-3
# Where the statistic jumps, or no table has the value, bisection narrows the bracket to this.
_NARROWEST = 1e-6
# The shortest move that is tried from an estimate which may be at the end of its range.
_SHORTEST = 1e-3
# Until a limit is bracketed, each trial is at most this many times as far as the last.
_GROWTH = 4.0
# A limit is infinite if z is below its quantile this many standard errors away, and has risen by no
# more than this.
_FAR = 16.0
_FLAT = 1e-3
# A z below this has not begun to rise.
_NEAR_ZERO = 0.1
# In logs of the distance left to a finite end: the farthest first trial, and the last.
_FIRST_APPROACH = 3.0
_LAST_APPROACH = 12.0
# A fall in z that is beyond the error of the fits.
_FALL = 0.01
# A statistic diverges at zero if it grows by this factor between two values very near zero.
_DIVERGING = 1.05
# A search is given up after this many tests, or this many failed fits.
_MOST_TESTS = 60
_MOST_FAILURES = 6

Search = Generator[float, float, float]


class Estimand(NamedTuple):
    """A quantity whose limits are wanted.

    Attributes
    ----------
    estimate : float
        It may be infinite, or NaN if the maximum of the likelihood does not determine it.
    se : float
        Its standard error under the likelihood that the statistic comes from; 0 or NaN if none.
    scale : float
        A rough, positive standard error that does not vanish on the boundary.
    start : float
        Where to begin if the estimate is not finite. If this is NaN too, there are no limits.
    range : tuple
        The least and the greatest value that it can have, as far as they are known.
    design_effect : float
        The statistic is divided by this.
    may_have_pole : bool
        If so, a statistic that falls on the way out ends the search, with no limit.
    may_exclude_zero : bool
        Whether the model may rule out zero, as it does for the gap between two cumulative logits.
    """

    estimate: float
    se: float
    scale: float
    start: float = 0.0
    range: tuple[float, float] = (-math.inf, math.inf)
    design_effect: float = 1.0
    may_have_pole: bool = True
    may_exclude_zero: bool = False

    @property
    def has_limits(self) -> bool:
        return math.isfinite(self.estimate) or math.isfinite(self.start)


class InvertibleTests(Protocol):
    @property
    def estimands(self) -> Sequence[Estimand]: ...

    def statistics(self, which: Array, values: Array) -> Array:
        """The chi-square statistic for each hypothesis that estimand `which[i]` is `values[i]`.

        It is infinite if the model rules the value out, and NaN if the fit fails.
        """


def confidence_limits(tests: InvertibleTests, quantiles: Array | float) -> Array:
    """A row of two limits for each estimand. One that is not found is NaN."""
    estimands = tests.estimands
    critical = quantiles * np.sqrt([each.design_effect for each in estimands])
    wanted = [k for k, each in enumerate(estimands) if each.has_limits and critical[k] > 0]
    origins = _run(tests, [(k, _accepted_value(estimands[k], critical[k])) for k in wanted])
    sides = [
        (k, origin, side) for k, origin in zip(wanted, origins, strict=True) for side in (-1, 1)
    ]
    searches = [(k, _limit(estimands[k], origin, side, critical[k])) for k, origin, side in sides]
    limits = np.full((len(estimands), 2), np.nan)
    limits[wanted] = np.reshape(_run(tests, searches), (-1, 2))
    return limits


def signed_roots(tests: InvertibleTests, limits: Array) -> Array:
    """For each estimand, the signed root of the test that it is zero.

    `limits` are the estimands' own. One that the model fixes has no test, and gets NaN.
    """
    estimands = tests.estimands
    is_fixed = limits[:, 0] == limits[:, 1]
    has_test = np.array([each.has_limits for each in estimands], bool) & ~is_fixed
    rejects_zero = has_test & (np.sign(limits).prod(axis=1) > 0)
    statistics = np.full(len(estimands), np.nan)
    # A fit at a value that the model rules out is slow to fail, so zero is approached first.
    for k in np.flatnonzero(rejects_zero).tolist():
        if estimands[k].may_exclude_zero:
            statistics[k] = _statistic_towards_zero(tests, k, limits[k])
    which = np.flatnonzero(has_test & ~np.isinf(statistics))
    statistics[which] = tests.statistics(which, np.zeros(len(which)))
    for k in np.flatnonzero(rejects_zero & np.isnan(statistics)).tolist():
        statistics[k] = _statistic_towards_zero(tests, k, limits[k])
    estimates = np.array([each.estimate for each in estimands])
    # An estimate that diverges lies towards its infinite limit.
    towards = np.nan_to_num(limits / 2).sum(axis=1)
    signs = np.where(np.where(np.isnan(estimates), towards, estimates) < 0, -1.0, 1.0)
    return signs * np.sqrt(statistics.clip(0.0) / [each.design_effect for each in estimands])


def _statistic_towards_zero(tests: InvertibleTests, k: int, limits: Array) -> float:
    """What the statistic tends to, as the value goes from the nearer of the `limits` to zero."""
    values = min(limits, key=abs) * np.array([_SHORTEST, _SHORTEST**2])
    near, nearer = tests.statistics(np.array([k, k]), values)
    return math.inf if nearer > near * _DIVERGING else nearer


def _run(tests: InvertibleTests, searches: Sequence[tuple[int, Search]]) -> list[float]:
    """The result of each search, which comes with the number of its estimand."""
    results = [math.nan] * len(searches)
    replies: dict[int, float | None] = dict.fromkeys(range(len(searches)))
    while True:
        trials = {}
        for number, reply in replies.items():
            search = searches[number][1]
            try:
                trials[number] = next(search) if reply is None else search.send(reply)
            except StopIteration as finished:
                results[number] = finished.value
        if not trials:
            return results
        which = np.array([searches[number][0] for number in trials])
        statistics = tests.statistics(which, np.array(list(trials.values())))
        replies = dict(zip(trials, np.sqrt(statistics.clip(0.0)).tolist(), strict=True))


def _accepted_value(estimand: Estimand, quantile: float) -> Search:
    """A finite value that the test accepts: the estimate, or one found by walking downhill."""
    if math.isfinite(estimand.estimate):
        return estimand.estimate
    value = estimand.start
    z = yield value
    step = -estimand.scale if estimand.estimate < 0 else estimand.scale
    n_failures = 0
    for _ in range(_MOST_TESTS):
        if z < quantile or n_failures == _MOST_FAILURES:
            break
        least, greatest = estimand.range
        following = (yield value + step) if least < value + step < greatest else math.inf
        if following < z or (math.isfinite(following) and math.isnan(z)):
            value += step
            z = following
            step *= 2
        else:
            step = -step if math.isfinite(z) else -2 * step
            n_failures += 1
    return value if z < quantile else math.nan


def _limit(estimand: Estimand, origin: float, side: int, quantile: float) -> Search:
    """The limit on one `side` of the accepted value `origin`."""
    end = estimand.range[side > 0]
    room = side * (end - origin)
    if math.isnan(origin):
        return math.nan
    if estimand.estimate == end or room <= _NARROWEST**2 * estimand.scale:
        return end

    # The search runs in a distance that is 1 at the first trial, and infinite at the end.
    first_move = quantile * float(np.fmax(estimand.se, estimand.scale))
    if math.isfinite(room):
        unit = min(first_move / room, _FIRST_APPROACH)
        far = _LAST_APPROACH / unit
        slope = estimand.se / room / unit
    else:
        unit = first_move
        far = max(_FAR * math.sqrt(estimand.design_effect) / quantile, 2.0)
        slope = estimand.se / unit

    def value_at(distance: float) -> float:
        if math.isinf(room):
            return origin + side * unit * distance
        return end if math.isinf(distance) else origin - side * room * math.expm1(-unit * distance)

    bracket = _Bracket(quantile, far, math.isinf(room))
    if origin == estimand.estimate:
        bracket.start_at_estimate(slope, estimand.may_have_pole)
    while bracket.result is None:
        bracket.record((yield value_at(bracket.trial)))
    limit = value_at(bracket.result)
    # The search stops just inside an edge, and must not exclude zero by that much.
    return 0.0 if bracket.is_at_edge and abs(limit) < _NARROWEST * first_move else limit


class _Bracket:
    """The search for the distance at which z reaches `quantile`.

    Test `trial`, and `record` its z, until there is a `result`.
    """

    def __init__(self, quantile: float, far: float, is_unbounded: bool) -> None:
        self.trial = 1.0
        self.result: float | None = None
        # Whether the model allows nothing beyond the result.
        self.is_at_edge = False
        self._quantile = quantile
        self._far = far
        self._is_unbounded = is_unbounded
        # Pairs of z and distance, and the slope of the distance at z = 0 if it is known.
        self._points: list[tuple[float, float]] = []
        self._slope = math.nan
        self._is_from_estimate = False
        self._must_rise = False
        # The farthest trial that was accepted, and the nearest that was rejected.
        self._accepted = 0.0
        self._rejected = math.inf
        # The nearest trial that was rejected, or whose fit failed.
        self._outer = math.inf
        # How far each z has been from the quantile.
        self._errors = [math.inf, math.inf]
        self._n_failures = 0

    def start_at_estimate(self, slope: float, may_have_pole: bool) -> None:
        self._points.append((0.0, 0.0))
        self._slope = slope
        self._is_from_estimate = True
        self._must_rise = may_have_pole

    def record(self, z: float) -> None:
        nearer = [earlier for earlier, distance in self._points if distance < self.trial]
        if self._must_rise and z < min(self._quantile, max(nearer, default=0.0) - _FALL):
            # The accepted values are no interval, as when a ratio's denominator may be zero.
            self.result = math.nan
            return
        if z < self._quantile:
            is_flat = bool(self._points) and z <= self._points[-1][0] + _FLAT
            # Beside a finite estimate, a z that stays near zero only shows that the scale is short.
            is_flat &= z > _NEAR_ZERO or not self._is_from_estimate
            self._accepted = self.trial
            is_far = self.trial >= self._far and math.isinf(self._outer)
            if is_far and (is_flat or not self._is_unbounded):
                self.result = math.inf
                return
        else:
            self._outer = self.trial
            self._n_failures += math.isnan(z)
            if not math.isnan(z):
                self._rejected = self.trial
        if math.isfinite(z):
            self._points.append((z, self.trial))
        self._errors.append(abs(z - self._quantile))
        self._choose_trial(z)

    def _choose_trial(self, z: float) -> None:
        root, rougher = self._interpolate()
        size = min(self._outer, max(self._accepted, 1.0))
        is_bracketed = self._accepted - _TOLERANCE <= root <= self._outer + _TOLERANCE
        is_near = self._errors[-1] < _NEAR_QUANTILE and abs(root - rougher) < _TOLERANCE * size
        width = self._outer - self._accepted
        is_out_of_tests = self._n_failures == _MOST_FAILURES or len(self._errors) > _MOST_TESTS
        if is_bracketed and is_near:
            self.result = root
        elif width < _NARROWEST or is_out_of_tests:
            # Fits fail most often at the very edge of what the model allows.
            is_found = self._rejected - self._accepted <= _SHORTEST
            # Far out, a jump in z is a fit that has failed near a pole, and not such an edge.
            is_found &= self._accepted <= self._far or min(self._errors) < _NEAR_QUANTILE
            self.result = self._accepted if is_found else math.nan
            self.is_at_edge = is_found
        elif math.isinf(z) and not self._accepted and not self._slope > _NARROWEST:
            # With no standard error the estimate may be the end of a range that is not known.
            self.is_at_edge = self.trial <= _SHORTEST
            self.result = 0.0 if self.is_at_edge else None
            self.trial = _SHORTEST
        elif math.isinf(z) and not self._accepted:
            # The first trial left the range. Wald's limit may be far nearer.
            self.trial = min(width / 2, self._quantile * self._slope)
        elif math.isinf(width):
            farthest = _GROWTH * self.trial
            if self.trial < self._far:
                farthest = min(farthest, self._far)
            self.trial = root if self.trial < root < farthest else farthest
        # Interpolate while two steps at least halve the error, and otherwise bisect.
        elif is_bracketed and not self._errors[-1] >= self._errors[-3] / 2 and math.isfinite(z):
            self.trial = root
        else:
            self.trial = self._accepted + width / 2

    def _interpolate(self) -> tuple[float, float]:
        """The distance at the quantile, from the nearest few points, and from one point fewer."""
        nearest = sorted(dict(self._points).items(), key=lambda p: abs(p[0] - self._quantile))
        if math.isfinite(self._slope):
            # A repeated node stands for the slope there.
            at = next(place for place, (z, _) in enumerate(nearest) if z == 0)
            nearest.insert(at, nearest[at])
        nodes = [z for z, _ in nearest[:4]]
        differences = [distance for _, distance in nearest[:4]]
        if len(nodes) < 2:
            return math.nan, math.nan
        # Newton's divided differences.
        root = differences[0]
        product = 1.0
        for order in range(1, len(nodes)):
            differences = [
                (after - before) / (last - first) if last != first else self._slope
                for before, after, first, last in zip(
                    differences, differences[1:], nodes, nodes[order:], strict=False
                )
            ]
            product *= self._quantile - nodes[order - 1]
            rougher = root
            root += product * differences[0]
        return root, rougher
