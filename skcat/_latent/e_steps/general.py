"""E-steps for any network: by message passing, or by listing the completions of a small problem."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells, count_completions, list_completions
from skcat._cells.counts import count_cells
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._latent.factors import FixedFactor
from skcat._latent.network import Network, Use
from skcat._limits import LimitError
from skcat._numerics.linear_algebra import compact, dense, divide, scaled_rows
from skcat._typing import Array, Axes, Sparse

# With more completions than this, it is quicker to share work between them.
_FEW_COMPLETIONS = 3_000
# The log of a probability of zero. It is finite, so that a matrix product may multiply it by zero.
LOG_ZERO = -1e100


def finite_logs(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(probabilities), LOG_ZERO)


def weighted_squares(rows: Array | Sparse, weights: Array) -> Array:
    """rowsᵀ diag(weights) rows. A dense matrix times its own transpose takes half the work."""
    if sparse.issparse(rows) or weights.min(initial=0.0) < 0:
        return dense(scaled_rows(rows, weights).T @ rows)
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


class UsedColumns(NamedTuple):
    """The `columns` of a matrix that are not all zero, and their `values`."""

    columns: Array
    values: Array | Sparse


def used_columns(matrix: Array | Sparse) -> UsedColumns:
    columns = np.flatnonzero(abs(matrix).sum(axis=0))
    return UsedColumns(columns, compact(matrix[:, columns]))


class EStep:
    """Rows with gaps, prepared for many values of the network's probabilities.

    This class passes messages on the junction tree (Lauritzen 1995), and its subclasses are quicker
    for special networks. T is a complete-data statistic: the sum of the rows of `statistics`, over
    the cells that an individual uses.

    A subclass may leave out a factor whose outcome a row lacks and nothing else depends on. That
    changes no derivative of the likelihood, and makes EM converge faster.
    """

    # Whether an E-step and its derivatives cost next to nothing.
    is_cheap = False

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        self.network = network
        self.codes = codes
        self.weights = np.ones(len(codes)) if weights is None else weights

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        return True

    def log_probabilities(self, probabilities: Array) -> Array:
        """The log probability of each row."""
        return np.concatenate([posterior.logs for _, posterior in self._posteriors(probabilities)])

    def expected_counts(self, probabilities: Array) -> tuple[Array, Array]:
        """For a start in each column: the log-likelihoods, and the cells' expected counts.

        The counts of a fixed factor may be left at zero.
        """
        log_likelihoods = np.zeros(probabilities.shape[1])
        counts = np.zeros(probabilities.shape)
        for start, own in enumerate(probabilities.T):
            for _, posterior in self._posteriors(own):
                log_likelihoods[start] += posterior.log_likelihood
                counts[:, start] += self.network.placement.T @ posterior.counts()
        return log_likelihoods, counts

    def means(self, probabilities: Array, statistics: Array | Sparse) -> Array:
        """Each row's expectation of T, which is zero for an impossible row."""
        placed = self._on_cliques(statistics)
        return np.vstack([each.means(placed) for _, each in self._posteriors(probabilities)])

    def moments(
        self, probabilities: Array, statistics: Array | Sparse, weights: Array
    ) -> tuple[Array, Array]:
        """For weights of either sign: the expected counts, and Σ weight × Cov(T | row)."""
        placed = self._on_cliques(statistics)
        counts = np.zeros(self.network.size)
        covariance = np.zeros((statistics.shape[1],) * 2)
        for rows, posterior in self._posteriors(probabilities):
            counts += self.network.placement.T @ posterior.counts(weights[rows])
            covariance += posterior.covariance(placed, weights[rows])
        return counts, covariance

    def posterior(self, probabilities: Array, axes: Axes) -> Array:
        """Each row's distribution of some variables: (variable, row, category), padded with 0."""
        network = self.network
        width = max(network.shape[axis] for axis in axes)
        rows = []
        columns = []
        for number, axis in enumerate(axes):
            home = network.homes[axis]
            held = network.cliques.axes[home]
            cells = network.cliques.positions(home)[0]
            stride = count_cells(network.shape, held[held.index(axis) + 1 :])
            rows.append(cells)
            columns.append(number * width + np.arange(len(cells)) // stride % network.shape[axis])
        places = np.concatenate(rows), np.concatenate(columns)
        shape = network.cliques.size, len(axes) * width
        indicators = sparse.csr_array((np.ones(len(places[0])), places), shape=shape)
        means = np.vstack([each.means(indicators) for _, each in self._posteriors(probabilities)])
        return means.reshape(-1, len(axes), width).transpose(1, 0, 2)

    def _split_off_constant(self) -> tuple[list[Use], Array]:
        """The uses that vary with the parameters or the gaps, and each row's log of the others."""
        varying = []
        constant = np.zeros(len(self.codes))
        for use in self.network.uses:
            factor = self.network.factors[use.factor]
            if isinstance(factor, FixedFactor) and self.codes[:, list(use.axes)].min() >= 0:
                cells = self.network.cell_of(use, self.codes) - self.network.starts[use.factor]
                with np.errstate(divide="ignore"):
                    constant += np.log(factor.values[cells])
            else:
                varying.append(use)
        return varying, constant

    def _on_cliques(self, statistics: Array | Sparse) -> Sparse:
        return self.network.placement @ sparse.csr_array(statistics)

    def _posteriors(self, probabilities: Array) -> Iterator[tuple[Array, Posterior]]:
        potentials = self.network.potentials(probabilities)
        return ((rows, Posterior(evidence, potentials)) for rows, evidence in self._evidence)

    @cached_property
    def _evidence(self) -> list[tuple[Array, Evidence]]:
        """The rows in order, in as few batches as the limit on memory allows."""
        shape = self.network.shape
        waiting = [np.arange(len(self.codes))]
        batches = []
        while waiting:
            rows = waiting.pop()
            try:
                evidence = Evidence(shape, self.network.tree, self.codes[rows], self.weights[rows])
                batches.append((rows, evidence))
            except LimitError:
                if len(rows) == 1:
                    raise
                waiting += np.array_split(rows, 2)[::-1]
        return batches


class ListedEStep(EStep):
    """Lists every completion of every row, with the cells that it uses."""

    is_cheap = True

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        self._row, cells = list_completions(codes, network.shape)
        self._first = np.searchsorted(self._row, np.arange(len(codes)))
        completions = codes_of_cells(cells, network.shape)
        used = np.column_stack([network.cell_of(use, completions) for use in network.uses])
        entries = np.ones(used.size), used.ravel(), np.arange(len(used) + 1) * len(network.uses)
        self._incidence = compact(sparse.csr_array(entries, shape=(len(used), network.size)))
        self._transposed = self._incidence.T

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        is_few = count_completions(codes, network.shape).sum() <= _FEW_COMPLETIONS
        return bool(is_few) and math.prod(network.shape) < 2**63

    def _shares(self, probabilities: Array) -> tuple[Array, Array]:
        """Each row's log probability, and each completion's share of it."""
        logs = self._incidence @ finite_logs(probabilities)
        highest = np.maximum(np.maximum.reduceat(logs, self._first), LOG_ZERO / 2)
        values = np.exp(logs - highest[self._row])
        sums = np.add.reduceat(values, self._first)
        with np.errstate(divide="ignore"):
            return np.log(sums) + highest, divide(values, sums[self._row])

    def log_probabilities(self, probabilities: Array) -> Array:
        return self._shares(probabilities)[0]

    def expected_counts(self, probabilities: Array) -> tuple[Array, Array]:
        logs, shares = self._shares(probabilities)
        return self.weights @ logs, self._transposed @ (shares * self.weights[self._row, None])

    def means(self, probabilities: Array, statistics: Array | Sparse) -> Array:
        _, shares = self._shares(probabilities)
        values = dense(self._incidence @ statistics)
        return np.add.reduceat(values * shares[:, None], self._first)

    def moments(
        self, probabilities: Array, statistics: Array | Sparse, weights: Array
    ) -> tuple[Array, Array]:
        _, shares = self._shares(probabilities)
        values = dense(self._incidence @ statistics)
        values -= np.add.reduceat(values * shares[:, None], self._first)[self._row]
        counts = shares * weights[self._row]
        return self._transposed @ counts, (values.T * counts) @ values
