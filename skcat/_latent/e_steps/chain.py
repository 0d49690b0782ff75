"""The E-step for a hidden Markov chain, for all the starts at once.

It is the scaled forward-backward algorithm (Baum, Petrie, Soules and Weiss 1970; Rabiner 1989),
whose backward pass here needs only the filtered probabilities.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._latent.e_steps.general import EStep, UsedColumns, used_columns, weighted_squares
from skcat._latent.network import Network
from skcat._numerics.linear_algebra import IN_CACHE, TINY, dense
from skcat._typing import Array, Axes, Sparse

# Rows are taken in batches of about this many state probabilities a wave, which stay in the cache.
_STATES_IN_CACHE = 12_000
_FEWEST_ROWS = 100


class _Emission(NamedTuple):
    """One item at one wave. A gap is one more answer, which every state gives for certain."""

    factor: int
    answers: Array


class _Filtered(NamedTuple):
    """A batch of rows after the forward pass."""

    rows: slice
    transitions: dict[int, Array]
    # The rows' log probabilities, as (start, row).
    logs: Array
    # Each wave's state given the answers so far, as (wave, start, state, row).
    states: Array


class ChainEStep(EStep):
    """A factor gives the first state, one each move, and one each item of each wave.

    The first state and the moves may also depend on observed variables.
    """

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        states = network.states
        self._n_states = network.shape[states[0]]
        self._moves = [0] * (len(states) - 1)
        self._move_context: Array | None = None
        self._emissions: list[list[_Emission]] = [[] for _ in states]
        uses, self._constant = self._split_off_constant()
        for factor, axes in uses:
            if axes[-1] == states[0]:
                self._initial = factor
                self._context = cell_keys(codes, network.shape, axes[:-1])
            elif axes[-1] in states:
                self._moves[states.index(axes[-2])] = factor
                if len(axes) > 2:
                    self._move_context = cell_keys(codes, network.shape, axes[:-2])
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

    def _transitions(self, tables: list[Array], rows: slice) -> dict[int, Array]:
        """Each factor of moves as (start, from, to), and by row too if the rows have their own."""
        if self._move_context is None:
            return {factor: tables[factor] for factor in set(self._moves)}
        shape = len(tables[0]), -1, self._n_states, self._n_states
        return {
            factor: np.ascontiguousarray(
                tables[factor].reshape(shape)[:, self._move_context[rows]].transpose(0, 2, 3, 1)
            )
            for factor in set(self._moves)
        }

    def _forward(self, tables: list[Array], width: int = 1) -> Iterator[_Filtered]:
        """In batches that suit `width` numbers for each start, state and row."""
        n_waves = len(self._emissions)
        n_starts = len(tables[0])
        certain = np.ones((n_starts, self._n_states))
        responses = {
            factor: np.dstack([tables[factor], certain]) for factor, _ in self._emissions[0]
        }
        size = max(min(_STATES_IN_CACHE, IN_CACHE // max(width, 1)) // certain.size, _FEWEST_ROWS)
        # One array serves every batch, since fresh memory costs more than the arithmetic.
        store = np.empty(n_waves * certain.size * min(size, len(self.codes)))
        for first in range(0, len(self.codes), size):
            rows = slice(first, first + size)
            logs = self._constant[rows]
            shape = (n_waves, n_starts, self._n_states, len(logs))
            states = store[: math.prod(shape)].reshape(shape)
            states[0] = tables[self._initial].mT[:, :, self._context[rows]]
            transitions = self._transitions(tables, rows)
            for wave, now in enumerate(states):
                if wave:
                    move = transitions[self._moves[wave - 1]]
                    now[:] = _times(move.swapaxes(1, 2), states[wave - 1])
                for factor, answers in self._emissions[wave]:
                    now *= responses[factor].take(answers[rows], axis=2)
                scale = now.sum(axis=1)
                now *= 1 / scale[:, None]
                logs = logs + np.log(scale)
            yield _Filtered(rows, transitions, logs, states)

    def _backward(self, batch: _Filtered, weights: Array) -> dict[int, Array]:
        """Turn the states into the weights times their probabilities given all the answers.

        The result is the expected numbers of moves, in the shape of the batch's transitions.
        """
        states = batch.states
        states[-1] *= weights
        sums = {factor: np.zeros(move.shape) for factor, move in batch.transitions.items()}
        for wave, factor in reversed(list(enumerate(self._moves))):
            now = states[wave]
            move = batch.transitions[factor]
            # TINY keeps a state that cannot be reached from dividing zero by zero.
            ratios = states[wave + 1] / (_times(move.swapaxes(1, 2), now) + TINY)
            sums[factor] += now @ ratios.mT if move.ndim == 3 else now[:, :, None] * ratios[:, None]
            now *= _times(move, ratios)
        return {factor: own * batch.transitions[factor] for factor, own in sums.items()}

    def _add_moves(self, counts: Array, moves: Array, rows: slice) -> None:
        if self._move_context is None:
            counts += moves
            return
        by_context = counts.reshape(len(counts), -1, self._n_states**2)
        by_row = moves.reshape(len(counts), self._n_states**2, -1)
        _add_by_context(by_context, by_row, self._move_context[rows])

    def expected_counts(self, probabilities: Array) -> tuple[Array, Array]:
        return self._expected_counts(probabilities, self.weights)

    def _expected_counts(self, probabilities: Array, weights: Array) -> tuple[Array, Array]:
        tables = self._tables(np.ascontiguousarray(probabilities.T))
        log_likelihoods = np.zeros(probabilities.shape[1])
        stacked = np.zeros(probabilities.shape[::-1])
        counts = self._tables(stacked)
        widths = {factor: tables[factor].shape[2] for factor, _ in self._emissions[0]}
        indicators = {factor: np.eye(width + 1, width) for factor, width in widths.items()}
        for batch in self._forward(tables):
            rows = batch.rows
            states = batch.states
            log_likelihoods += batch.logs @ weights[rows]
            for factor, moves in self._backward(batch, weights[rows]).items():
                self._add_moves(counts[factor], moves, rows)
            _add_by_context(counts[self._initial], states[0], self._context[rows])
            for now, emissions in zip(states, self._emissions, strict=True):
                for factor, answers in emissions:
                    counts[factor] += now @ indicators[factor].take(answers[rows], axis=0)
        return log_likelihoods, stacked.T

    def moments(
        self, probabilities: Array, statistics: Array | Sparse, weights: Array
    ) -> tuple[Array, Array]:
        """The covariance is the squares of T's terms, plus their products, less its mean's square.

        The products of each term with all before it come from the forward smoothing recursion
        (Cappé, Moulines and Rydén 2005).
        """
        counts = self._expected_counts(probabilities[:, None], weights)[1][:, 0]
        covariance = weighted_squares(statistics, counts)
        cells = map(self.network.cells, range(len(self.network.factors)))
        terms = [used_columns(statistics[own]) for own in cells]
        tables = self._tables(probabilities[None])
        for batch in self._forward(tables, statistics.shape[1]):
            products, means = self._products(batch, terms, weights[batch.rows], len(covariance))
            covariance += products + products.T - weighted_squares(means.T, weights[batch.rows])
        return counts, covariance

    def _products(
        self, batch: _Filtered, terms: list[UsedColumns], weights: Array, width: int
    ) -> tuple[Array, Array]:
        """The weighted expectation of each term of T times those before it, and the rows' means."""
        n_states = self._n_states
        rows = batch.rows
        filtered = batch.states[:, 0].copy()
        self._backward(batch, weights)
        smoothed = batch.states[:, 0]
        products = np.zeros((width, width))
        # The mean of the terms so far, given the present state: (state, column, row).
        so_far = np.zeros((n_states, width, len(weights)))
        columns, values = terms[self._initial]
        so_far[:, columns] = _by_row(values, self._context[rows], n_states)
        moves = {}
        for factor in set(self._moves):
            context = np.zeros(1, int) if self._move_context is None else self._move_context[rows]
            by_cell = _by_row(terms[factor].values, context, n_states**2)
            moves[factor] = by_cell.reshape(n_states, n_states, *by_cell.shape[1:])
        for wave, emissions in enumerate(self._emissions):
            if wave:
                factor = self._moves[wave - 1]
                columns = terms[factor].columns
                move = batch.transitions[factor][0].reshape(n_states, n_states, -1)
                # The last state given this one: (last, this, row).
                backward = filtered[wave - 1, :, None] * move
                backward /= backward.sum(axis=0) + TINY
                term = np.einsum("ijr,ijcr->icr", backward * smoothed[wave], moves[factor])
                products[:, columns] += (so_far @ term.mT).sum(axis=0)
                so_far = np.einsum("ijr,icr->jcr", backward, so_far)
                so_far[:, columns] += np.einsum("ijr,ijcr->jcr", backward, moves[factor])
            for factor, answers in emissions:
                columns, values = terms[factor]
                n_answers = values.shape[0] // n_states
                by_answer = dense(values).reshape(n_states, n_answers, len(columns)).mT
                with_gap = np.dstack([by_answer, np.zeros(by_answer.shape[:2])])
                term = with_gap.take(answers[rows], axis=2)
                products[:, columns] += (so_far @ (term * smoothed[wave, :, None]).mT).sum(axis=0)
                so_far[:, columns] += term
        return products, np.einsum("jr,jcr->cr", filtered[-1], so_far)

    def posterior(self, probabilities: Array, axes: Axes) -> Array:
        if axes != self.network.states:
            return super().posterior(probabilities, axes)
        tables = self._tables(probabilities[None])
        posteriors = []
        for batch in self._forward(tables):
            self._backward(batch, np.ones(1))
            posteriors.append(batch.states[:, 0].mT.copy())
        return np.concatenate(posteriors, axis=1)


def _times(matrices: Array, states: Array) -> Array:
    """Each start's matrix, or each start's and row's, times the `states` (start, state, row)."""
    return matrices @ states if matrices.ndim == 3 else np.einsum("sijr,sjr->sir", matrices, states)


def _by_row(values: Array | Sparse, context: Array, n_cells: int) -> Array:
    """The rows of `values` for the `n_cells` cells of each row's context: (cell, column, row)."""
    cells = context * n_cells + np.arange(n_cells)[:, None]
    return dense(values[cells.ravel()]).reshape(*cells.shape, values.shape[1]).mT.copy()


def _add_by_context(counts: Array, values: Array, context: Array) -> None:
    """Add `values` (start, cell, row) to `counts` (start, context, cell) at each row's context."""
    if counts.shape[1] == 1:
        counts[:, 0] += values.sum(axis=2)
        return
    order = np.argsort(context, kind="stable")
    contexts, first = np.unique(context[order], return_index=True)
    if len(contexts) == len(context):
        counts[:, context] += values.mT
    else:
        counts[:, contexts] += np.add.reduceat(values[:, :, order], first, axis=2).mT
