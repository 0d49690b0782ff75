"""EM for a table that is free on each clique of a tree. Its cost is linear in the cliques."""

from typing import NamedTuple

import numpy as np

from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._hypothesis.loglinear.cliques import Cliques
from skcat._numerics.accelerated_em import accelerate
from skcat._numerics.settings import Settings
from skcat._typing import Array

# The cycles between two searches for cells that vanish.
_STAGE = 5
# A shrinking cell is set to zero below this share, both of its context and of the lightest row.
_VANISHED = 1e-4
# A cell shrinks or grows if one step changes it by more than this share.
_MOVING = 1e-6
# To see whether a cell stays at zero, it is given this probability and followed for some steps.
_TRACE, _TRIAL_STEPS = 1e-12, 4
# A cell that is brought back starts at this probability, and must gain this much for each person.
_FRESH, _GAIN = 1e-2, 1e-12
# Counts stay above this, so that none underflows and passes for a zero.
_LEAST_COUNT = 1e-200


class Climb(NamedTuple):
    """`counts` give each clique's conditional distribution. They need not agree across cliques."""

    counts: Array
    n_iter: int = 0
    converged: bool = False


class TreeEM:
    """The likelihood of the `evidence` and of complete individuals whose table is `added`."""

    def __init__(self, cliques: Cliques, evidence: Evidence, added: Array) -> None:
        self._cliques, self._evidence, self._added = cliques, evidence, added
        self._doubtful = evidence.whole_counts + added == 0
        self._last: tuple[Array, Posterior] | None = None

    def _posterior(self, counts: Array) -> Posterior:
        """The last is kept, since a step often starts where the likelihood was just found."""
        if self._last is None or self._last[0] is not counts:
            self._last = counts, Posterior(self._evidence, self._cliques.conditionals(counts))
        return self._last[1]

    def _update(self, counts: Array) -> Array:
        """Rows that say nothing of a clique are not counted there, or dropout would slow EM."""
        expected = self._posterior(counts).informative_counts() + self._added
        return np.maximum(expected, _LEAST_COUNT) * (counts > 0)

    def _log_likelihood(self, counts: Array) -> float:
        logs = np.log(np.where(counts > 0, self._cliques.conditionals(counts), 1.0))
        return self._posterior(counts).log_likelihood + float(self._added @ logs)

    def approach(self, start: Climb, cycles: int, tol: float) -> Climb:
        """At most `cycles` of accelerated EM, with no change in the cells that are zero."""
        counts, used = accelerate(self._update, self._log_likelihood, start.counts, cycles, tol / 3)
        return Climb(counts, start.n_iter + used, used < cycles)

    def maximise(self, start: Array, settings: Settings) -> Climb:
        """A maximum, with exact zeros in the cells that vanish there."""
        best = self._converge(Climb(start), settings)
        while best.converged and (rising := self._would_rise(best.counts)).any():
            revived = self._cliques.conditionals(best.counts) + _FRESH * rising + _TRACE
            other = self._converge(Climb(revived, best.n_iter), settings)
            gain = self._log_likelihood(other.counts) - self._log_likelihood(best.counts)
            if gain <= _GAIN * self._evidence.weights.sum() * len(self._cliques.sizes):
                break
            best = other
        return best

    def _converge(self, climb: Climb, settings: Settings) -> Climb:
        while not climb.converged and climb.n_iter < settings.max_iter:
            cycles = min(_STAGE, settings.max_iter - climb.n_iter)
            climb = self.approach(climb, cycles, settings.tol)
            if settings.verbose:
                change = np.abs(self._update(climb.counts) - climb.counts).sum()
                settings.report("em", climb.n_iter, change / climb.counts.sum())
            if (vanished := self._vanished(climb.counts)).any():
                climb = Climb(self._update(climb.counts * ~vanished), climb.n_iter)
        return climb

    def _vanished(self, counts: Array) -> Array:
        shares = self._cliques.conditionals(counts)
        small = self._doubtful & (counts > 0) & (shares < _VANISHED)
        small &= counts < _VANISHED * self._evidence.weights.min()
        if not small.any():
            return small
        following = self._update(counts)
        shrinks = self._cliques.conditionals(following) < (1 - _MOVING) * shares
        return small & (shrinks | (following <= _LEAST_COUNT))

    def _would_rise(self, counts: Array) -> Array:
        """The cells at zero in which a trace of probability would grow."""
        if counts.all():
            return counts == 0
        trial = self._cliques.conditionals(counts) + _TRACE * (counts == 0)
        for _ in range(_TRIAL_STEPS):
            before, trial = trial, self._cliques.conditionals(self._update(trial))
        is_reached = self._cliques.probabilities(trial) > _TRACE**1.5
        return (counts == 0) & is_reached & (trial > (1 + _MOVING) * before)
