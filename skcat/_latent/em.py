"""EM from many starts at once, with squared extrapolation (Varadhan and Roland 2008)."""

from typing import NamedTuple

import numpy as np

from skcat._latent.e_steps import Pass
from skcat._latent.parametrization import design_on
from skcat._numerics.linear_algebra import divide, row_batches, times
from skcat._numerics.settings import Settings
from skcat._numerics.squarem import (
    FIRST_BOUND,
    FLOOR,
    EMStep,
    floored_logs,
    maximise_with_zeros,
    squarem_cycle,
)
from skcat._typing import Array

# A start has settled once a cycle gains less than this share of the difference between maxima.
_SETTLED = 1e-3
# A start is given up if this many cycles at its present pace would not bring it to the best.
_HORIZON = 300
# The most that an M-step may raise or lower a log chance in a table with a design.
_LARGEST_RISE, _LARGEST_FALL = 2.0, 10.0
# That step is damped by this share of the sample, so that vanishing cells stop falling.
_RIDGE = 1e-9


class Starts(NamedTuple):
    """Where each start stands: a column of `chances`, and an entry of each other array."""

    chances: Array
    losses: Array
    n_iter: Array
    settled: Array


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
        return self.from_logs(logs)

    def from_logs(self, logs: Array) -> Array:
        return self._floored(self._network.softmax(logs, self._network.allowed))

    def _floored(self, chances: Array) -> Array:
        return np.maximum(chances, FLOOR * self._network.allowed[:, None])

    def step(self, chances: Array) -> EMStep:
        """The log-likelihoods and expected counts at these chances, and the next chances."""
        network = self._network
        likelihoods, counts = self._rows.expect(chances)
        uses = network.context_sums(counts)
        following = np.where(self._is_free[:, None] & (uses > 0), divide(counts, uses), chances)
        if self.has_closed_steps:
            return EMStep(likelihoods, counts, self._floored(following))
        logs = floored_logs(following)
        for number, design in self._designs.items():
            cells = network.cells(number)
            for starts in row_batches(chances.shape[1] * bool(design.size), design.size):
                part = cells, starts
                logs[part] += self._scoring_step(number, chances[part], counts[part], uses[part])
        return EMStep(likelihoods, counts, self.from_logs(logs))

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

    # Whole runs

    def explore(self, chances: Array, cycles: int, resolution: float) -> Starts:
        """Climb from each column, until maxima that differ by `resolution` can be told apart."""
        count, chances = chances.shape[1], chances.copy()
        likelihoods, reach = np.full(count, -np.inf), np.full(count, FIRST_BOUND)
        n_iter, settled = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
        active, last_gains = np.arange(count), np.full(count, np.inf)
        for cycle in range(cycles):
            end = squarem_cycle(self, chances[:, active], reach[active])
            # A leap that fails gains little, so two cycles must agree.
            gains = np.abs(end.log_likelihood - likelihoods[active])
            pace, last_gains[active] = np.maximum(gains, last_gains[active]), gains
            chances[:, active], likelihoods[active] = end.values, end.log_likelihood
            reach[active], n_iter[active] = end.bound, cycle + 1
            settled[active] = pace < _SETTLED * resolution
            is_hopeless = _HORIZON * pace < likelihoods.max() - end.log_likelihood
            self._settings.report("em", cycle, float(pace.max()))
            active = active[~settled[active] & (self._rows.is_cheap | ~is_hopeless)]
            if not len(active):
                break
        return Starts(chances, -likelihoods, n_iter, settled)

    def finish(self, chances: Array, cycles: int, unit: float) -> tuple[Array | None, int]:
        """The maximum near one start, with exact zeros, or None if it takes longer; and the cycles.

        `unit` is the weight of a typical row.
        """
        end = maximise_with_zeros(self, chances[:, None], cycles, self._settings, unit)
        if not end.converged:
            return None, end.n_iter
        found = end.values[:, 0]
        support = self._network.reached((found > 0) & self._network.allowed)
        return self._network.normalised(found * support), end.n_iter
