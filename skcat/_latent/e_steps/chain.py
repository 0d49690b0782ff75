"""The E-step for a hidden Markov chain: forwards and backwards, for all the starts at once."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._latent.e_steps.on_tree import Pass
from skcat._latent.network import Network
from skcat._numerics.linear_algebra import TINY
from skcat._typing import Array, Axes

# Rows are taken in batches of about this many state probabilities a wave, which stay in the cache.
_IN_CACHE, _FEWEST_ROWS = 12_000, 100


class Chain(Pass):
    """The last table gives each wave's answer from its state. Those before it start and move it."""

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        waves = network.factors[-1].uses
        (self._initial, first), *moves = network.uses[-2 * len(waves) : -len(waves)]
        self._moves = [factor for factor, _ in moves]
        self._n_states, self._n_answers = (network.shape[axis] for axis in waves[0])
        # A gap is one more answer, which every state gives for certain.
        answers = codes[:, [answer for _, answer in waves]].T.astype(np.intp)
        self._answers = np.where(answers < 0, self._n_answers, answers)
        self._stratum = cell_keys(codes, network.shape, first[:-1])

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        waves = network.factors[-1].uses
        if len(waves) < 2:
            return False
        states = [state for state, _ in waves]
        first, *moves = (axes for _, axes in network.uses[-2 * len(waves) : -len(waves)])
        is_hidden = codes[:, states].max() < 0 and codes[:, list(first[:-1])].min(initial=0) >= 0
        return bool(is_hidden) and moves == list(pairwise(states))

    def _table(self, values: Array, factor: int) -> Array:
        """One table's part of `values`, as a view (start, context, outcome)."""
        factor %= len(self.network.factors)
        part = values[:, self.network.cells(factor)]
        return part.reshape(len(values), -1, self.network.width(factor))

    def _transitions(self, chances: Array) -> list[Array]:
        tables = {factor: self._table(chances, factor) for factor in set(self._moves)}
        return [tables[factor] for factor in self._moves]

    def _forwards(self, chances: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Batches of rows, their log probabilities given their strata (start, row), and each
        wave's state given the answers so far (wave, start, state, row)."""
        n_states, n_starts = self._n_states, len(chances)
        initial, moves = self._table(chances, self._initial), self._transitions(chances)
        responses = np.dstack([self._table(chances, -1), np.ones((n_starts, n_states))])
        size = max(_IN_CACHE // (n_starts * n_states), _FEWEST_ROWS)
        # One array serves every batch, since fresh memory costs more than the arithmetic.
        store = np.empty(len(self._answers) * n_starts * n_states * min(size, len(self.codes)))
        for first in range(0, len(self.codes), size):
            answers = self._answers[:, (rows := slice(first, first + size))]
            shape = (len(answers), n_starts, n_states, answers.shape[1])
            states, logs = store[: math.prod(shape)].reshape(shape), np.zeros(1)
            states[0] = initial.mT[:, :, self._stratum[rows]]
            for wave, now in enumerate(states):
                if wave:
                    np.matmul(moves[wave - 1].mT, states[wave - 1], out=now)
                now *= responses.take(answers[wave], axis=2)
                scale = now.sum(axis=1)
                now *= 1 / scale[:, None]
                logs = logs + np.log(scale)
            yield rows, logs, states

    def _backwards(self, chances: Array, states: Array, weights: Array) -> Array:
        """Turn `states` into the rows' weights times each state's chance given all the answers.

        The result is the expected counts of the transitions, in their places among the chances.
        """
        counts, moves = np.zeros(chances.shape), self._transitions(chances)
        states[-1] *= weights
        for wave in reversed(range(len(moves))):
            now, move = states[wave], moves[wave]
            # TINY keeps a state that cannot be reached from dividing zero by zero.
            surprise = states[wave + 1] / (move.mT @ now + TINY)
            self._table(counts, self._moves[wave])[:] += move * (now @ surprise.mT)
            now *= move @ surprise
        return counts

    def expect(self, chances: Array) -> tuple[Array, Array]:
        chances = np.ascontiguousarray(chances.T)
        likelihoods, counts = np.zeros(len(chances)), np.zeros(chances.shape)
        initial, responses = self._table(counts, self._initial), self._table(counts, -1)
        categories = np.eye(self._n_answers + 1, self._n_answers)
        for rows, logs, states in self._forwards(chances):
            likelihoods += logs @ self.weights[rows]
            counts += self._backwards(chances, states, self.weights[rows])
            in_stratum = self._stratum[rows, None] == np.arange(initial.shape[1])
            initial += (states[0] @ in_stratum.astype(float)).mT
            for now, answers in zip(states, self._answers[:, rows], strict=True):
                responses += now @ categories.take(answers, axis=0)
        if self._initial:
            shares = np.bincount(self._stratum, self.weights, initial.shape[1])
            counts[:, self.network.cells(0)] = shares
            likelihoods += np.log(chances[:, np.flatnonzero(shares)]) @ shares[shares > 0]
        return likelihoods, counts.T

    def classes(self, chances: Array, axes: Axes) -> Array:
        found = []
        for _, _, states in self._forwards(chances[None]):
            self._backwards(chances[None], states, np.ones(1))
            found.append(states[:, 0].mT.copy())
        return np.concatenate(found, axis=1)
