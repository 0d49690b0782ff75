"""The pass for one latent variable, given which the tables are independent.

A *case* is what a row shows of one table's variables. With a column of zeros and ones for each
case, the E-step for all the starts is one matrix product, and the M-step another.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from skcat._cells.completions import list_completions
from skcat._cells.counts import cell_keys
from skcat._latent.e_steps.listed import NEVER, finite_logs
from skcat._latent.e_steps.on_tree import Pass
from skcat._latent.network import Network
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.linear_algebra import IN_MEMORY, dense, divide
from skcat._progress import report_progress
from skcat._typing import Array, Axes

# Rows are taken in batches of about this many posterior probabilities, which stay in the cache.
_IN_CACHE = 60_000
# With more columns than this for each table, the rows multiply faster as a sparse matrix.
_MOST_DENSE_CASES = 16
# A class that is this far behind in logs has no weight, and denormal numbers are slow.
_NEGLIGIBLE = -500.0


def _links(network: Network, codes: Array) -> list[int]:
    """The variables with gaps that several tables share."""
    n_uses = Counter(axis for _, axes in network.uses for axis in axes)
    return [axis for axis, count in n_uses.items() if count > 1 and codes[:, axis].min() < 0]


class Mixture(Pass):
    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        (self._latent,) = _links(network, codes)
        self._n_classes = network.shape[self._latent]
        columns, sums, self._n_cases = [], [], 0
        for use in range(len(network.uses)):
            case, incidence = self._cases(use)
            columns.append(np.where(case < 0, -1, case + self._n_cases))
            sums.append(incidence)
            self._n_cases += incidence.shape[0] // self._n_classes
        # It sums the chances into the probability of each case in each class.
        self._sums = sparse.vstack(sums, format="csr")
        self._parts = sparse.csr_array(self._sums.T)
        self._shown = self._one_hot(np.column_stack(columns))

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        links = _links(network, codes)
        return len(links) == 1 and bool(codes[:, links].max() < 0)

    def _cases(self, use: int) -> tuple[Array, sparse.csr_array]:
        """Each row's case, or −1 if it says nothing; and the cells of each case in each class."""
        network, n_classes = self.network, self._n_classes
        factor, axes = network.uses[use]
        own, sizes = self.codes[:, list(axes)], [network.shape[axis] for axis in axes]
        outcome = slice(network.factors[factor].n_given, None)
        is_silent = (own[:, outcome] < 0).all(axis=1) & (self._latent not in axes[outcome])
        keys = cell_keys(own + 1, [size + 1 for size in sizes], range(len(axes)))
        example = np.full(keys.max() + 1, -1)
        example[keys[~is_silent]] = np.flatnonzero(~is_silent)
        case = np.where(is_silent, -1, np.cumsum(example >= 0)[keys] - 1)
        shown = np.repeat(own[example[example >= 0]].astype(np.intp), n_classes, axis=0)
        if self._latent in axes:
            shown[:, axes.index(self._latent)] = np.arange(len(shown)) % n_classes
        rows, cells = list_completions(shown, sizes)
        entries = np.ones(len(rows)), (rows, network.starts[factor] + cells)
        return case, sparse.csr_array(entries, shape=(len(shown), network.size))

    def _one_hot(self, cases: Array) -> Array | sparse.csr_array:
        is_case = cases >= 0
        pointers = np.append(0, np.cumsum(is_case.sum(axis=1)))
        entries = np.ones(pointers[-1]), cases[is_case], pointers
        matrix = sparse.csr_array(entries, shape=(len(cases), self._n_cases))
        is_dense = self._n_cases <= _MOST_DENSE_CASES * cases.shape[1]
        return matrix.toarray() if is_dense else matrix

    def _slices(self, size: int) -> Iterator[slice]:
        size = max(size, 200)
        return (slice(first, first + size) for first in range(0, len(self.codes), size))

    def _posterior(self, case_logs: Array, rows: slice) -> tuple[Array, Array, Array]:
        """The rows' logs (start, row), unnormalised posteriors (class, start, row), their sums."""
        values = np.ascontiguousarray(case_logs.T @ self._shown[rows].T)
        values = values.reshape(self._n_classes, -1, values.shape[1])
        highest = values.max(axis=0)
        values -= highest
        np.exp(np.maximum(values, _NEGLIGIBLE, out=values), out=values)
        sums = values.sum(axis=0)
        sums[highest < NEVER / 2] = np.inf
        return np.where(np.isinf(sums), -np.inf, np.log(sums) + highest), values, sums

    def _case_logs(self, chances: Array) -> Array:
        """A row for each case, and a column for each class and start."""
        return finite_logs(self._sums @ chances).reshape(self._n_cases, -1)

    def logs(self, chances: Array) -> Array:
        return self._posterior(self._case_logs(chances), slice(None))[0][0]

    def expect(self, chances: Array) -> tuple[Array, Array]:
        case_logs = self._case_logs(chances)
        likelihoods, in_cases = np.zeros(chances.shape[1]), np.zeros(case_logs.shape[::-1])
        for rows in self._slices(_IN_CACHE // case_logs.shape[1]):
            logs, values, sums = self._posterior(case_logs, rows)
            likelihoods += logs @ self.weights[rows]
            values *= self.weights[rows] / sums
            in_cases += values.reshape(len(in_cases), -1) @ self._shown[rows]
        return likelihoods, self._in_cells(chances, in_cases.T.reshape(-1, chances.shape[1]))

    def _in_cells(self, chances: Array, in_cases: Array) -> Array:
        """Share the count of each case in each class among its cells."""
        return chances * (self._parts @ divide(in_cases, self._sums @ chances))

    def _case_means(self, chances: Array, statistics: Array) -> Array:
        """Each case's part of the mean of T, in each class."""
        totals = self._sums @ (statistics * chances[:, None])
        return divide(totals, (self._sums @ chances)[:, None])

    def _shares(self, chances: Array) -> Array:
        """The posterior probability of each class, for each row: (class, row)."""
        _, values, sums = self._posterior(self._case_logs(chances), slice(None))
        return values[:, 0] / sums

    def classes(self, chances: Array, axes: Axes) -> Array:
        if axes != (self._latent,):
            return super().classes(chances, axes)
        return self._shares(chances).T[None]

    def means(self, chances: Array, statistics: Array) -> Array:
        of_cases, means = self._case_means(chances, statistics), np.zeros(1)
        for number, shares in enumerate(self._shares(chances)):
            means = means + shares[:, None] * (self._shown @ of_cases[number :: self._n_classes])
        return means

    def moments(self, chances: Array, statistics: Array, weights: Array) -> tuple[Array, Array]:
        """The covariance is that within the cases, plus that of their means between the classes."""
        n_classes, size = self._n_classes, self._sums.shape[0]
        if not FACTORED_PARAMETERS.allows(size // 2):
            return super().moments(chances, statistics, weights)
        shares, between = self._shares(chances), np.zeros((size, size))
        in_cases = ((shares * weights) @ self._shown).T.ravel()
        for rows in self._slices(IN_MEMORY // size):
            report_progress(
                f"Still finding standard errors: row {rows.start:,} of {len(weights):,}"
            )
            shown = dense(self._shown[rows])
            for number, own in enumerate(shares[:, rows]):
                block = between[number::n_classes, number::n_classes]
                block += _weighted_squares(shown, own * weights[rows])
            spread = shown[:, :, None] * shares[:, rows].T[:, None, :]
            between -= _weighted_squares(spread.reshape(len(shown), size), weights[rows])
        counts, of_cases = self._in_cells(chances, in_cases), self._case_means(chances, statistics)
        between[np.diag_indices(size)] -= in_cases
        return counts, of_cases.T @ between @ of_cases + _weighted_squares(statistics, counts)


def _weighted_squares(rows: Array, weights: Array) -> Array:
    """rowsᵀ diag(weights) rows. A matrix times its own transpose takes half the work."""
    if weights.min() < 0:
        return (rows.T * weights) @ rows
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
