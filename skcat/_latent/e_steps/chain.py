"""The E-step for a hidden Markov chain, for all the starts at once.

It is the scaled forward-backward algorithm (Baum, Petrie, Soules and Weiss 1970; Rabiner 1989),
whose backward pass here needs only the filtered probabilities.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._latent.e_steps.general import EStep
from skcat._latent.network import Network
from skcat._numerics.linear_algebra import TINY
from skcat._typing import Array, Axes

# Rows are taken in batches of about this many state probabilities a wave, which stay in the cache.
_IN_CACHE = 12_000
_FEWEST_ROWS = 100


class _Emission(NamedTuple):
    """One item at one wave. A gap is one more answer, which every state gives for certain."""

    factor: int
    answers: Array


class ChainEStep(EStep):
    """A factor gives the first state, one each move, and one each item of each wave.

    The first state may also depend on observed variables.
    """

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        states = network.states
        self._n_states = network.shape[states[0]]
        self._moves = [0] * (len(states) - 1)
        self._emissions: list[list[_Emission]] = [[] for _ in states]
        uses, self._constant = self._split_off_constant()
        for factor, axes in uses:
            if axes[-1] == states[0]:
                self._initial = factor
                self._context = cell_keys(codes, network.shape, axes[:-1])
            elif axes[-1] in states:
                self._moves[states.index(axes[-2])] = factor
            else:
                state, item = axes
                answers = codes[:, item].astype(np.intp)
                answers[answers < 0] = network.shape[item]
                self._emissions[states.index(state)].append(_Emission(factor, answers))

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        states = list(network.states)
        if not states or codes[:, states].max() >= 0:
            return False
        given = {axis for each in network.factors for axis in each.uses[0][: each.n_given]}
        return bool(codes[:, list(given - set(states))].min(initial=0) >= 0)

    def _tables(self, values: Array) -> list[Array]:
        """Each factor's part of `values` (start, cell), as a view (start, context, outcome)."""
        network = self.network
        return [
            values[:, network.cells(number)].reshape(len(values), len(factor.contexts.widths), -1)
            for number, factor in enumerate(network.factors)
        ]

    def _forward(self, tables: list[Array]) -> Iterator[tuple[slice, Array, Array]]:
        """Batches of rows, their log probabilities (start, row), and each wave's state given the
        answers so far (wave, start, state, row)."""
        n_waves = len(self._emissions)
        n_starts = len(tables[0])
        certain = np.ones((n_starts, self._n_states))
        responses = {
            factor: np.dstack([tables[factor], certain]) for factor, _ in self._emissions[0]
        }
        size = max(_IN_CACHE // certain.size, _FEWEST_ROWS)
        # One array serves every batch, since fresh memory costs more than the arithmetic.
        store = np.empty(n_waves * certain.size * min(size, len(self.codes)))
        for first in range(0, len(self.codes), size):
            rows = slice(first, first + size)
            logs = self._constant[rows]
            shape = (n_waves, n_starts, self._n_states, len(logs))
            states = store[: math.prod(shape)].reshape(shape)
            states[0] = tables[self._initial].mT[:, :, self._context[rows]]
            for wave, now in enumerate(states):
                if wave:
                    np.matmul(tables[self._moves[wave - 1]].mT, states[wave - 1], out=now)
                for factor, answers in self._emissions[wave]:
                    now *= responses[factor].take(answers[rows], axis=2)
                scale = now.sum(axis=1)
                now *= 1 / scale[:, None]
                logs = logs + np.log(scale)
            yield rows, logs, states

    def _backward(
        self, tables: list[Array], states: Array, weights: Array, counts: list[Array]
    ) -> None:
        """Turn `states` into the weights times each state's probability given all the answers.

        The expected numbers of moves are added to `counts`.
        """
        states[-1] *= weights
        for wave in reversed(range(len(self._moves))):
            now = states[wave]
            move = tables[self._moves[wave]]
            # TINY keeps a state that cannot be reached from dividing zero by zero.
            ratios = states[wave + 1] / (move.mT @ now + TINY)
            counts[self._moves[wave]] += move * (now @ ratios.mT)
            now *= move @ ratios

    def expected_counts(self, probabilities: Array) -> tuple[Array, Array]:
        tables = self._tables(np.ascontiguousarray(probabilities.T))
        log_likelihoods = np.zeros(probabilities.shape[1])
        stacked = np.zeros(probabilities.shape[::-1])
        counts = self._tables(stacked)
        widths = {factor: tables[factor].shape[2] for factor, _ in self._emissions[0]}
        indicators = {factor: np.eye(width + 1, width) for factor, width in widths.items()}
        for rows, logs, states in self._forward(tables):
            log_likelihoods += logs @ self.weights[rows]
            self._backward(tables, states, self.weights[rows], counts)
            _add_by_context(counts[self._initial], states[0], self._context[rows])
            for now, emissions in zip(states, self._emissions, strict=True):
                for factor, answers in emissions:
                    counts[factor] += now @ indicators[factor].take(answers[rows], axis=0)
        return log_likelihoods, stacked.T

    def posterior(self, probabilities: Array, axes: Axes) -> Array:
        if axes != self.network.states:
            return super().posterior(probabilities, axes)
        tables = self._tables(probabilities[None])
        unused = self._tables(np.zeros((1, len(probabilities))))
        batches = []
        for _, _, states in self._forward(tables):
            self._backward(tables, states, np.ones(1), unused)
            batches.append(states[:, 0].mT.copy())
        return np.concatenate(batches, axis=1)


def _add_by_context(counts: Array, values: Array, context: Array) -> None:
    """Add `values` (start, cell, row) to `counts` (start, context, cell) at each row's context."""
    if counts.shape[1] == 1:
        counts[:, 0] += values.sum(axis=2)
        return
    order = np.argsort(context, kind="stable")
    contexts, first = np.unique(context[order], return_index=True)
    counts[:, contexts] += np.add.reduceat(values[:, :, order], first, axis=2).mT
