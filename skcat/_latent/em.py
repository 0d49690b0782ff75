"""The EM algorithm for a network (Dempster, Laird and Rubin 1977), from many starts at once."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skcat._latent.e_steps import EStep
from skcat._numerics.boundary import typical_count
from skcat._numerics.linear_algebra import IN_MEMORY
from skcat._numerics.settings import Settings
from skcat._numerics.squarem import FIRST_BOUND, EMStep, maximise_with_zeros, squarem_cycle
from skcat._typing import Array

# A start has settled once a cycle gains less than this share of the difference between maxima.
_SETTLED = 1e-3
# A start is given up if this many cycles at its present gain would not bring it to the best.
_CYCLES_TO_CATCH_UP = 300
# About how many arrays the size of the probabilities one step has at a time.
_ARRAYS_IN_A_STEP = 8


class Starts(NamedTuple):
    """Where each start stands: a column of `unknowns`, and an entry of each other array."""

    unknowns: Array
    losses: Array
    n_iter: Array
    is_settled: Array


class NetworkEM:
    """The `EMMap` whose unknowns are those of the network's factors, stacked."""

    def __init__(self, e_step: EStep, settings: Settings) -> None:
        self._e_step = e_step
        self._settings = settings
        self._network = e_step.network
        parts = self._network.parts
        ends = np.cumsum([0, *(factor.n_unknowns for factor, _ in parts)]).tolist()
        # Each factor, with the places of its cells and of its unknowns.
        self._parts = [
            (factor, cells, slice(*own))
            for (factor, cells), own in zip(parts, pairwise(ends), strict=True)
        ]

    def random_starts(self, count: int, rng: np.random.Generator) -> Array:
        network = self._network
        logs = np.log(rng.uniform(size=(network.size, count)))
        weights = network.stack([factor.start_weights for factor in network.factors])
        logs[:, ::2] += np.log(weights)[:, None]
        return self.nearest(logs)

    def nearest(self, logs: Array) -> Array:
        """The unknowns whose log probabilities are nearest to `logs`."""
        return _stacked([factor.nearest(logs[cells]) for factor, cells, _ in self._parts])

    def from_logs(self, logs: Array) -> Array:
        return _stacked([factor.from_logs(logs[own]) for factor, _, own in self._parts])

    def probabilities(self, unknowns: Array) -> Array:
        return _stacked([factor.probabilities(unknowns[own]) for factor, _, own in self._parts])

    def step(self, unknowns: Array) -> EMStep:
        probabilities = self.probabilities(unknowns)
        log_likelihoods, counts = self._e_step.expected_counts(probabilities)
        weights = [factor.weights(counts[cells]) for factor, cells, _ in self._parts]
        updated = [
            factor.m_step(unknowns[own], probabilities[cells], counts[cells])
            for factor, cells, own in self._parts
        ]
        return EMStep(log_likelihoods, _stacked(weights), _stacked(updated))

    def explore(self, unknowns: Array, n_cycles: int, resolution: float) -> Starts:
        """Climb from each column, until maxima that differ by `resolution` can be told apart."""
        count = unknowns.shape[1]
        # glibc returns each step's arrays to the system, at a cost above that of the arithmetic,
        # unless it has seen a larger one freed (M_MMAP_THRESHOLD in mallopt(3)).
        np.empty(min(_ARRAYS_IN_A_STEP * self._network.size * count, IN_MEMORY))
        unknowns = unknowns.copy()
        log_likelihoods = np.full(count, -np.inf)
        last_gains = np.full(count, np.inf)
        bounds = np.full(count, FIRST_BOUND)
        n_iter = np.zeros(count, dtype=int)
        is_settled = np.zeros(count, dtype=bool)
        active = np.arange(count)
        for number in range(n_cycles):
            cycle = squarem_cycle(self, unknowns[:, active], bounds[active])
            gains = np.abs(cycle.log_likelihood - log_likelihoods[active])
            # An extrapolation that fails gains little, so two cycles must agree.
            recent = np.maximum(gains, last_gains[active])
            last_gains[active] = gains
            unknowns[:, active] = cycle.values
            log_likelihoods[active] = cycle.log_likelihood
            bounds[active] = cycle.bound
            n_iter[active] = number + 1
            is_settled[active] = recent < _SETTLED * resolution
            is_hopeless = (
                _CYCLES_TO_CATCH_UP * recent < log_likelihoods.max() - cycle.log_likelihood
            )
            self._settings.report("em", number, float(recent.max()))
            active = active[~is_settled[active] & (self._e_step.is_cheap | ~is_hopeless)]
            if not len(active):
                break
        return Starts(unknowns, -log_likelihoods, n_iter, is_settled)

    def finish(self, unknowns: Array, n_cycles: int) -> tuple[Array | None, int]:
        """The probabilities at the maximum near one start, with exact zeros, and the cycles used.

        They are None if `n_cycles` are not enough.
        """
        row_weight = typical_count(self._e_step.weights)
        end = maximise_with_zeros(self, unknowns[:, None], n_cycles, self._settings, row_weight)
        if not end.converged:
            return None, end.n_iter
        network = self._network
        found = self.probabilities(end.values)[:, 0]
        support = network.reachable((found > 0) & network.allowed)
        return network.contexts.normalised(found * support), end.n_iter


def _stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
