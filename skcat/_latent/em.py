"""EM from many starts at once, with squared extrapolation (Varadhan and Roland 2008)."""

from typing import NamedTuple

import numpy as np

from skcat._latent.e_steps import Pass
from skcat._latent.parametrization import design_on
from skcat._numerics.linear_algebra import divide, times
from skcat._numerics.settings import Settings
from skcat._typing import Array

# No chance falls below this, so that none underflows and passes for a zero.
_FLOOR = 1e-100
# A start has settled once a cycle gains less than this share of the difference between maxima.
_SETTLED = 1e-3
# A start is given up if this many cycles at its present pace would not bring it to the best.
_HORIZON = 300
# The longest leap, in steps of EM, at first and at most. It grows and shrinks by this factor.
_FIRST_REACH, _MOST_REACH, _REACH_FACTOR = 4.0, 1e4, 4.0
# The most that an M-step may raise or lower a log chance in a table with a design.
_LARGEST_RISE, _LARGEST_FALL = 2.0, 10.0
# That step is damped by this share of the sample, so that vanishing cells stop falling.
_RIDGE = 1e-9
# Its starts are taken in batches of about this many numbers.
_IN_MEMORY = 4_000_000
# A shrinking cell is taken to vanish below this share, of its context and of a typical row.
_VANISHING = 1e-2
# A cell shrinks or grows if one step changes it by more than this share.
_MOVING = 1e-6
# A vanished cell is kept at a trace, to see whether it would grow. If so, it gets this chance.
_TRACE, _FRESH = 1e-30, 1e-4


class Starts(NamedTuple):
    """Where each start stands: a column of `chances`, and an entry of each other array."""

    chances: Array
    losses: Array
    n_iter: Array
    settled: Array


class _Cycle(NamedTuple):
    chances: Array
    likelihoods: Array
    reach: Array
    # Of the cycle's first step: its counts, the change in each log chance, and their mean size.
    counts: Array
    change: Array
    pace: Array


class NetworkEM:
    def __init__(self, rows: Pass, settings: Settings) -> None:
        self._rows, self._settings, network = rows, settings, rows.network
        self._network, self._total = network, float(rows.weights.sum())
        self._designs = {
            number: design_on(network, number, network.allowed)
            for number, factor in enumerate(network.factors)
            if factor.design is not None
        }
        self._is_free = network.stack([factor.design is None for factor in network.factors])

    @property
    def has_closed_steps(self) -> bool:
        """Whether every table is free or fixed, so that the M-step is exact."""
        return not any(design.size for design in self._designs.values())

    def random_starts(self, count: int, rng: np.random.Generator) -> Array:
        """Every second start leans towards what the model thinks likely."""
        network = self._network
        logs = np.log(rng.uniform(size=(network.size, count)))
        logs[:, ::2] += np.log(network.stack([each.likely for each in network.factors]))[:, None]
        return self.within_model(logs)

    def within_model(self, logs: Array) -> Array:
        """The chances whose logs are nearest to these, among those that the designs allow."""
        network = self._network
        even = network.normalised(network.allowed * 1.0)
        for number, design in self._designs.items():
            cells = network.cells(number)
            offset, allowed = network.offset[cells, None], network.allowed[cells]
            centred = (design - self._means(number, design * even[cells, None]))[allowed]
            params = np.linalg.lstsq(centred, (logs[cells] - offset)[allowed])[0]
            logs[cells] = design @ params + offset
        return self._from_logs(logs)

    def _from_logs(self, logs: Array) -> Array:
        return self._floored(self._network.softmax(logs, self._network.allowed))

    def _floored(self, chances: Array) -> Array:
        return np.maximum(chances, _FLOOR * self._network.allowed[:, None])

    def _logs(self, chances: Array) -> Array:
        return np.log(np.maximum(chances, _FLOOR))

    # One step, and one cycle

    def _step(self, chances: Array) -> tuple[Array, Array, Array]:
        """The log-likelihoods and expected counts at these chances, and the next chances."""
        network = self._network
        likelihoods, counts = self._rows.expect(chances)
        uses = network.context_sums(counts)
        following = np.where(self._is_free[:, None] & (uses > 0), divide(counts, uses), chances)
        if self.has_closed_steps:
            return likelihoods, counts, self._floored(following)
        logs = self._logs(following)
        for number, design in self._designs.items():
            cells = network.cells(number)
            step = max(_IN_MEMORY // max(design.size, 1), 1)
            for first in range(0, chances.shape[1] * bool(design.size), step):
                part = cells, slice(first, first + step)
                logs[part] += self._scoring_step(number, chances[part], counts[part], uses[part])
        return likelihoods, counts, self._from_logs(logs)

    def _means(self, number: int, weighted: Array) -> Array:
        """For each cell of a table, the sum of the last two axes' rows over its context."""
        width, (*batch, n_cells, n_params) = self._network.width(number), weighted.shape
        by_context = weighted.reshape(*batch, n_cells // width, width, n_params)
        return np.repeat(by_context.sum(axis=-2), width, axis=-2)

    def _scoring_step(self, number: int, chances: Array, counts: Array, uses: Array) -> Array:
        """The change in the logs of one table with a design, by one step of Newton's method."""
        design = self._designs[number]
        centred = design - self._means(number, design * chances.T[:, :, None])
        information = (centred.mT * (chances * uses).T[:, None, :]) @ centred
        information += _RIDGE * self._total * (design.T @ design) / len(design)
        step = np.linalg.solve(information, times(centred.mT, counts.T)[:, :, None])[:, :, 0]
        change = times(centred, step).T
        excess = np.maximum(change.max(axis=0) / _LARGEST_RISE, -change.min(axis=0) / _LARGEST_FALL)
        return change / np.maximum(excess, 1.0)

    def _cycle(self, chances: Array, reach: Array) -> _Cycle:
        """Two steps, a leap along them, and a third step if the leap did no harm."""
        _, counts, once = self._step(chances)
        before, _, twice = self._step(once)
        start, middle, end = self._logs(chances), self._logs(once), self._logs(twice)
        first, second = middle - start, end - 2 * middle + start
        weights = counts / counts.sum(axis=0)
        pace, bend = (np.sqrt((weights * each**2).sum(axis=0)) for each in (first, second))
        length = np.clip(divide(pace, bend), 1.0, reach)
        after, _, leap = self._step(
            self._from_logs(start + 2 * length * first + length**2 * second)
        )
        is_good = after >= before - 4 * np.spacing(np.abs(before))
        reach = np.where(length == reach, reach * _REACH_FACTOR, reach)
        reach = np.where(is_good, reach, length / _REACH_FACTOR).clip(_FIRST_REACH / 2, _MOST_REACH)
        ends = np.where(is_good, leap, twice), np.where(is_good, after, before)
        return _Cycle(*ends, reach, counts, first, pace)

    # Whole runs

    def explore(self, chances: Array, cycles: int, resolution: float) -> Starts:
        """Climb from each column, until maxima that differ by `resolution` can be told apart."""
        count, chances = chances.shape[1], chances.copy()
        likelihoods, reach = np.full(count, -np.inf), np.full(count, _FIRST_REACH)
        n_iter, settled = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
        active, last_gains = np.arange(count), np.full(count, np.inf)
        for cycle in range(cycles):
            end = self._cycle(chances[:, active], reach[active])
            # A leap that fails gains little, so two cycles must agree.
            gains = np.abs(end.likelihoods - likelihoods[active])
            pace, last_gains[active] = np.maximum(gains, last_gains[active]), gains
            chances[:, active], likelihoods[active] = end.chances, end.likelihoods
            reach[active], n_iter[active] = end.reach, cycle + 1
            settled[active] = pace < _SETTLED * resolution
            is_hopeless = _HORIZON * pace < likelihoods.max() - end.likelihoods
            self._settings.report("em", cycle, float(pace.max()))
            active = active[~settled[active] & (self._rows.is_cheap | ~is_hopeless)]
            if not len(active):
                break
        return Starts(chances, -likelihoods, n_iter, settled)

    def finish(self, chances: Array, cycles: int, unit: float) -> tuple[Array | None, int]:
        """The maximum near one start, with exact zeros, or None if it takes longer; and the cycles.

        `unit` is the weight of a typical row.
        """
        chances, reach = chances[:, None], np.full(1, _FIRST_REACH)
        revived = np.zeros(chances.shape, dtype=bool)
        for cycle in range(1, cycles + 1):
            end = self._cycle(chances, reach)
            is_small = (end.counts < _VANISHING * unit) & (chances < _VANISHING)
            is_trace = is_small & (chances < np.sqrt(_TRACE))
            fading = is_small & ~is_trace & ~revived & (end.change < -_MOVING)
            rising = is_trace & (end.change > _MOVING)
            is_still = np.abs(end.change[is_small & ~is_trace]).max(initial=0.0) < _MOVING
            if end.pace[0] < self._settings.tol and is_still and not rising.any():
                support = self._network.reached((~is_trace)[:, 0] & self._network.allowed)
                return self._network.normalised(end.chances[:, 0] * support), cycle
            revived |= rising
            chances = np.where(rising, _FRESH, np.where(fading | is_trace, _TRACE, end.chances))
            chances, reach = self._from_logs(self._logs(chances)), end.reach
        return None, cycles
