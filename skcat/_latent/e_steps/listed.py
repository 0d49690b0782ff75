"""The pass for small problems, which lists every completion of every row."""

import math

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells, count_completions, list_completions
from skcat._latent.e_steps.on_tree import Pass
from skcat._latent.network import Network
from skcat._numerics.linear_algebra import compact, divide
from skcat._typing import Array

# With more completions than this, a pass that shares work between them is quicker.
_FEW_COMPLETIONS = 3_000
# The log of a chance of zero. It is finite, so that a matrix product may multiply it by zero.
NEVER = -1e100


def finite_logs(chances: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(chances), NEVER)


class Listed(Pass):
    is_cheap = True

    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        self._row, cells = list_completions(codes, network.shape)
        self._first = np.searchsorted(self._row, np.arange(len(codes)))
        whole, n_uses = codes_of_cells(cells, network.shape), len(network.uses)
        used = np.column_stack([network.cell_of(use, whole) for use in range(n_uses)])
        entries = np.ones(used.size), used.ravel(), np.arange(len(used) + 1) * n_uses
        self._uses = compact(sparse.csr_array(entries, shape=(len(used), network.size)))
        self._users = self._uses.T

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        is_few = count_completions(codes, network.shape).sum() <= _FEW_COMPLETIONS
        return bool(is_few) and math.prod(network.shape) < 2**63

    def _posterior(self, chances: Array) -> tuple[Array, Array]:
        """Each row's log probability, and each completion's share of it."""
        logs = self._uses @ finite_logs(chances)
        highest = np.maximum(np.maximum.reduceat(logs, self._first), NEVER / 2)
        values = np.exp(logs - highest[self._row])
        sums = np.add.reduceat(values, self._first)
        with np.errstate(divide="ignore"):
            return np.log(sums) + highest, divide(values, sums[self._row])

    def logs(self, chances: Array) -> Array:
        return self._posterior(chances)[0]

    def expect(self, chances: Array) -> tuple[Array, Array]:
        logs, shares = self._posterior(chances)
        return self.weights @ logs, self._users @ (shares * self.weights[self._row, None])

    def means(self, chances: Array, statistics: Array) -> Array:
        _, shares = self._posterior(chances)
        return np.add.reduceat(self._uses @ statistics * shares[:, None], self._first)

    def moments(self, chances: Array, statistics: Array, weights: Array) -> tuple[Array, Array]:
        (_, shares), values = self._posterior(chances), self._uses @ statistics
        values -= np.add.reduceat(values * shares[:, None], self._first)[self._row]
        flows = shares * weights[self._row]
        return self._users @ flows, (values.T * flows) @ values
