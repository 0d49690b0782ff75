"""The pass that suits any network: messages on its junction tree."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.counts import count_cells
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._latent.network import Network
from skcat._limits import LimitError
from skcat._typing import Array, Axes, Sparse


class Pass:
    """Some rows with gaps, ready to be weighed under many values of the network's chances.

    T stands for the sum, over the cells that an individual uses, of their rows of `statistics`.
    A pass may leave out a table whose outcome a row does not show and nothing else depends on. That
    changes no derivative of the likelihood, and makes EM quicker.
    """

    # Whether a pass and its derivatives cost next to nothing.
    is_cheap = False

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        self.network, self.codes = network, codes
        self.weights = np.ones(len(codes)) if weights is None else weights

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        return True

    def logs(self, chances: Array) -> Array:
        """The log probability of each row."""
        return np.concatenate([posterior.logs for _, posterior in self._posteriors(chances)])

    def expect(self, chances: Array) -> tuple[Array, Array]:
        """The E-step, for a start in each column: the log-likelihoods and the expected counts."""
        likelihoods, counts = np.zeros(chances.shape[1]), np.zeros(chances.shape)
        for start, own in enumerate(chances.T):
            for _, posterior in self._posteriors(own):
                likelihoods[start] += posterior.log_likelihood
                counts[:, start] += self.network.placement.T @ posterior.counts()
        return likelihoods, counts

    def means(self, chances: Array, statistics: Array) -> Array:
        """Each row's expectation of T; zero for an impossible row."""
        placed = self._placed(statistics)
        return np.vstack([posterior.means(placed) for _, posterior in self._posteriors(chances)])

    def moments(self, chances: Array, statistics: Array, weights: Array) -> tuple[Array, Array]:
        """For weights of either sign: the expected counts, and Σ weight × Cov(T | row)."""
        placed, counts = self._placed(statistics), np.zeros(self.network.size)
        spread = np.zeros((statistics.shape[1],) * 2)
        for rows, posterior in self._posteriors(chances):
            counts += self.network.placement.T @ posterior.counts(weights[rows])
            spread += posterior.covariance(placed, weights[rows])
        return counts, spread

    def classes(self, chances: Array, axes: Axes) -> Array:
        """Each row's distribution of some variables: (variable, row, category), padded with 0."""
        network, width = self.network, max(self.network.shape[axis] for axis in axes)
        cliques, rows, columns = network.cliques, [], []
        for number, axis in enumerate(axes):
            home = next(place for place, held in enumerate(cliques.axes) if axis in held)
            held = cliques.axes[home]
            rows.append(cliques.positions(home)[0])
            step = count_cells(network.shape, held[held.index(axis) + 1 :])
            columns.append(number * width + np.arange(len(rows[-1])) // step % network.shape[axis])
        places = np.concatenate(rows), np.concatenate(columns)
        shape = cliques.size, len(axes) * width
        indicators = sparse.csr_array((np.ones(len(places[0])), places), shape=shape)
        means = np.vstack([each.means(indicators) for _, each in self._posteriors(chances)])
        return means.reshape(-1, len(axes), width).transpose(1, 0, 2)

    def _placed(self, statistics: Array) -> Sparse:
        return self.network.placement @ sparse.csr_array(statistics)

    def _posteriors(self, chances: Array) -> Iterator[tuple[Array, Posterior]]:
        potentials = self.network.potentials(chances)
        return ((rows, Posterior(evidence, potentials)) for rows, evidence in self._batches)

    @cached_property
    def _batches(self) -> list[tuple[Array, Evidence]]:
        """The rows in order, in as few parts as the limit on memory allows."""
        network, waiting, batches = self.network, [np.arange(len(self.codes))], []
        while waiting:
            rows = waiting.pop()
            try:
                evidence = Evidence(
                    network.shape, network.tree, self.codes[rows], self.weights[rows]
                )
                batches.append((rows, evidence))
            except LimitError:
                if len(rows) == 1:
                    raise
                waiting += np.array_split(rows, 2)[::-1]
        return batches
