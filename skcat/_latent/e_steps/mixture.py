"""The E-step for a finite mixture: one latent variable, given which the factors are independent.

A *case* is what a row shows of one factor's variables. With the rows coded one-hot, a column a
case, the E-step for all the starts is one matrix product and the expected counts are another.
Columns that few rows have, such as those of one rater in a crowd or of one stratum, stay sparse.
If the classes' sizes differ between many strata or covariate patterns, they multiply the result as
each row's prior.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.completions import list_completions
from skcat._cells.counts import cell_keys
from skcat._latent.e_steps.general import (
    LOG_ZERO,
    EStep,
    finite_logs,
    used_columns,
    weighted_squares,
)
from skcat._latent.network import Network, Use
from skcat._numerics.linear_algebra import IN_CACHE, compact, dense, divide, scaled_rows
from skcat._progress import report_progress
from skcat._typing import Array, Axes, Sparse

# A batch of rows stays in the cache, unless it would be smaller than this.
_FEWEST_ROWS = 200
# A factor's columns are dense if at least one in this many of their entries is filled.
_DENSE_ONE_IN = 16
# A class that is this far behind in logs has no weight, and denormal numbers are slow.
_NEGLIGIBLE = -500.0
# A smaller product of two classes' probabilities changes the information by less than rounding.
_CERTAIN = 1e-20


class _OneHot(NamedTuple):
    """Some of the `rows`, with their dense columns, which come first, and the sparse `cases`."""

    rows: slice
    frequent: Array
    cases: Array
    rare: Sparse
    rare_transposed: Sparse

    def times(self, by_case: Array) -> Array:
        """Sum the rows of `by_case` over each row's cases. The result has a column for each row."""
        sums = by_case[: self.frequent.shape[1]].T @ self.frequent.T
        if len(self.cases):
            sums += (self.rare @ by_case[self.cases]).T
        return sums

    def tally(self, by_row: Array, by_case: Array) -> None:
        """Add each column of `by_row` to the rows of `by_case` for that row's cases."""
        by_case[: self.frequent.shape[1]] += (by_row @ self.frequent).T
        if len(self.cases):
            by_case[self.cases] += self.rare_transposed @ by_row.T


class _Prior(NamedTuple):
    """The cells of a factor of class sizes, each row's context, and the sum of rows by context."""

    cells: slice
    context: Array
    incidence: Sparse


class MixtureEStep(EStep):
    def __init__(self, network: Network, codes: Array, weights: Array | None = None) -> None:
        super().__init__(network, codes, weights)
        (self._latent,) = _shared_gaps(network, codes)
        self._n_classes = network.shape[self._latent]
        uses, self._constant = self._split_off_constant()
        coded = [self._cases(use) for use in uses]
        widths = np.array([cells.shape[0] // self._n_classes for _, cells in coded])
        n_shown = np.array([(case >= 0).sum() for case, _ in coded])
        is_rare = widths * len(codes) > _DENSE_ONE_IN * n_shown
        self._prior = None
        order = np.argsort(is_rare, kind="stable")
        first = network.factors[uses[0].factor]
        if is_rare[0] and uses[0].axes[first.n_given :] == (self._latent,):
            self._prior = self._prior_of(uses[0])
            order = np.append(order[order > 0], 0)
        # It sums the network's probabilities into that of each case in each class.
        self._to_cases = sparse.vstack([coded[use][1] for use in order], format="csr")
        one_hot = _one_hot([coded[use][0] for use in order], widths[order])
        # The cases whose logs are summed. The prior's come after them.
        self._n_cases = one_hot.shape[1] - (widths[0] if self._prior else 0)
        self._to_summed = self._to_cases[: self._n_cases * self._n_classes]
        self._summed_cells = slice(self._prior.cells.stop if self._prior else 0, None)
        self._to_cells = sparse.csr_array(self._to_summed.T)[self._summed_cells]
        n_frequent = int(widths[~is_rare].sum())
        self._frequent = one_hot[:, :n_frequent].toarray()
        self._rare = one_hot[:, n_frequent:]
        self._batched: dict[int, list[_OneHot]] = {}

    @staticmethod
    def suits(network: Network, codes: Array) -> bool:
        shared = _shared_gaps(network, codes)
        return len(shared) == 1 and bool(codes[:, shared].max() < 0)

    def _prior_of(self, use: Use) -> _Prior | None:
        if self.codes[:, list(use.axes[:-1])].min(initial=0) < 0:
            return None
        context = cell_keys(self.codes, self.network.shape, use.axes[:-1])
        entries = np.ones(len(context)), (context, np.arange(len(context)))
        shape = len(self.network.factors[use.factor].contexts.widths), len(context)
        return _Prior(self.network.cells(use.factor), context, sparse.csr_array(entries, shape))

    def _cases(self, use: Use) -> tuple[Array, Sparse]:
        """Each row's case, or −1 if it says nothing; and the cells of each case in each class."""
        network = self.network
        codes = self.codes[:, list(use.axes)]
        sizes = [network.shape[axis] for axis in use.axes]
        outcome = slice(network.factors[use.factor].n_given, None)
        is_silent = (codes[:, outcome] < 0).all(axis=1) & (self._latent not in use.axes[outcome])
        keys = cell_keys(codes + 1, [size + 1 for size in sizes], range(len(sizes)))
        example = np.full(keys.max() + 1, -1)
        example[keys[~is_silent]] = np.flatnonzero(~is_silent)
        case = np.where(is_silent, -1, np.cumsum(example >= 0)[keys] - 1)
        shown = np.repeat(codes[example[example >= 0]].astype(np.intp), self._n_classes, axis=0)
        if self._latent in use.axes:
            shown[:, use.axes.index(self._latent)] = np.arange(len(shown)) % self._n_classes
        rows, cells = list_completions(shown, sizes)
        entries = np.ones(len(rows)), (rows, network.starts[use.factor] + cells)
        return case, sparse.csr_array(entries, shape=(len(shown), network.size))

    def _batches(self, width: int) -> list[_OneHot]:
        """The rows in batches that suit `width` numbers a row. Sizes are powers of 2, for reuse."""
        size = 2 ** int(np.log2(max(IN_CACHE / 2 / width, _FEWEST_ROWS)))
        if size not in self._batched:
            starts = range(0, len(self.codes), size)
            self._batched[size] = [self._batch(slice(start, start + size)) for start in starts]
        return self._batched[size]

    def _batch(self, rows: slice) -> _OneHot:
        frequent = self._frequent[rows]
        if self._n_cases == frequent.shape[1]:
            return _OneHot(rows, frequent, np.zeros(0, dtype=np.intp), self._rare, self._rare)
        rare = self._rare[rows]
        cases = np.unique(rare.indices)
        cases = cases[cases < self._n_cases - frequent.shape[1]]
        rare = rare[:, cases]
        return _OneHot(rows, frequent, frequent.shape[1] + cases, rare, rare.T)

    def _by_batch(self, probabilities: Array) -> Iterator[tuple[_OneHot, Array, Array, Array]]:
        """For each batch: the rows' logs (start, row), their unnormalised posteriors (class, start,
        row), and the sums of those."""
        width = probabilities[0].size * self._n_classes
        case_logs = finite_logs(self._to_summed @ probabilities).reshape(-1, width)
        for batch in self._batches(width):
            values = batch.times(case_logs)
            by_class = values.reshape(self._n_classes, -1, values.shape[1])
            highest = by_class.max(axis=0)
            by_class -= highest
            np.exp(np.maximum(values, _NEGLIGIBLE, out=values), out=values)
            if (prior := self._prior) is not None:
                # A negligible class must be exactly zero, since the prior may rule out the others.
                values -= np.exp(_NEGLIGIBLE)
                priors = probabilities[prior.cells].reshape(-1, width)
                values *= priors.take(prior.context[batch.rows], axis=0).T
            sums = by_class.sum(axis=0)
            with np.errstate(divide="ignore"):
                logs = np.log(sums)
            logs += highest
            logs += self._constant[batch.rows]
            is_impossible = logs < LOG_ZERO / 2
            logs[is_impossible] = -np.inf
            sums[is_impossible] = np.inf
            yield batch, logs, by_class, sums

    def log_probabilities(self, probabilities: Array) -> Array:
        return np.concatenate([logs[0] for _, logs, _, _ in self._by_batch(probabilities)])

    def expected_counts(self, probabilities: Array) -> tuple[Array, Array]:
        width = probabilities.shape[1] * self._n_classes
        log_likelihoods = np.zeros(probabilities.shape[1])
        case_counts = np.zeros((self._n_cases, width))
        by_row = np.empty((len(self.codes) if self._prior else 0, width))
        for batch, logs, values, sums in self._by_batch(probabilities):
            weights = self.weights[batch.rows]
            log_likelihoods += logs @ weights
            values *= weights / sums
            batch.tally(values.reshape(width, -1), case_counts)
            if self._prior:
                by_row[batch.rows] = values.reshape(width, -1).T
        in_cases = self._to_summed @ probabilities
        ratios = divide(case_counts.reshape(in_cases.shape), in_cases)
        counts = np.zeros(probabilities.shape)
        counts[self._summed_cells] = probabilities[self._summed_cells] * (self._to_cells @ ratios)
        if prior := self._prior:
            counts[prior.cells] = (prior.incidence @ by_row).reshape(-1, probabilities.shape[1])
        return log_likelihoods, counts

    def _class_shares(self, probabilities: Array) -> Array:
        """The posterior probability of each class, for each row: (class, row)."""
        batches = self._by_batch(probabilities)
        return np.hstack([values[:, 0] / sums for _, _, values, sums in batches])

    def posterior(self, probabilities: Array, axes: Axes) -> Array:
        if axes != (self._latent,):
            return super().posterior(probabilities, axes)
        return self._class_shares(probabilities).T[None]

    def _case_means(self, probabilities: Array, statistics: Array | Sparse) -> Array | Sparse:
        """Each case's term of the mean of T, in each class."""
        totals = self._to_cases @ scaled_rows(statistics, probabilities)
        return compact(scaled_rows(totals, divide(1.0, self._to_cases @ probabilities)))

    def means(self, probabilities: Array, statistics: Array | Sparse) -> Array:
        case_means = self._case_means(probabilities, statistics)
        n_frequent = self._frequent.shape[1]
        means = np.zeros((len(self.codes), statistics.shape[1]))
        for number, shares in enumerate(self._class_shares(probabilities)):
            own = case_means[number :: self._n_classes]
            means += (self._frequent * shares[:, None]) @ own[:n_frequent]
            if self._rare.shape[1]:
                means += dense((self._rare * shares[:, None]) @ own[n_frequent:])
        return means

    def moments(
        self, probabilities: Array, statistics: Array | Sparse, weights: Array
    ) -> tuple[Array, Array]:
        """The covariance is that within the cases, plus that of their means between classes."""
        shares = self._class_shares(probabilities)
        by_row = (shares * weights).T
        case_counts = np.vstack([self._frequent.T @ by_row, self._rare.T @ by_row])
        ratios = divide(case_counts.ravel(), self._to_cases @ probabilities)
        counts = probabilities * (self._to_cases.T @ ratios)
        case_means = self._case_means(probabilities, statistics)
        covariance = weighted_squares(statistics, counts)
        covariance -= weighted_squares(case_means, case_counts.ravel())
        self._add_between_classes(covariance, case_means, shares, weights)
        return counts, covariance

    def _add_between_classes(
        self, covariance: Array, case_means: Array | Sparse, shares: Array, weights: Array
    ) -> None:
        """Add the sum over rows and pairs of classes of weight × pₖ pₗ (Tₖ − Tₗ)(Tₖ − Tₗ)ᵀ.

        Tₖ has a term from the frequent cases and one from the rare, each in some of the columns.
        """
        n_classes = self._n_classes
        split = self._frequent.shape[1] * n_classes
        frequent_columns, of_frequent = used_columns(case_means[:split])
        rare_columns, of_rare = used_columns(case_means[split:])
        by_row = [compact(self._rare @ of_rare[number::n_classes]) for number in range(n_classes)]
        frequent_squares = np.zeros((len(frequent_columns),) * 2)
        rare_squares = np.zeros((len(rare_columns),) * 2)
        crossed = np.zeros((len(rare_columns), len(frequent_columns)))
        for first, second in combinations(range(n_classes), 2):
            report_progress(f"Still finding the information: classes {first} and {second}")
            products = shares[first] * shares[second]
            # With many items most rows are sure of their class, and add nothing.
            if not len(rows := np.flatnonzero(products > _CERTAIN)):
                continue
            own = weights[rows] * products[rows]
            frequent = self._frequent[rows]
            difference = of_frequent[first::n_classes] - of_frequent[second::n_classes]
            frequent_squares += difference.T @ (weighted_squares(frequent, own) @ difference)
            if len(rare_columns):
                rare = by_row[first][rows] - by_row[second][rows]
                rare_squares += weighted_squares(rare, own)
                crossed += (scaled_rows(rare, own).T @ frequent) @ difference
        covariance[np.ix_(frequent_columns, frequent_columns)] += frequent_squares
        covariance[np.ix_(rare_columns, rare_columns)] += rare_squares
        covariance[np.ix_(rare_columns, frequent_columns)] += crossed
        covariance[np.ix_(frequent_columns, rare_columns)] += crossed.T


def _shared_gaps(network: Network, codes: Array) -> list[int]:
    """The variables with gaps that several factors share."""
    n_uses = Counter(axis for use in network.uses for axis in use.axes)
    return [axis for axis, count in n_uses.items() if count > 1 and codes[:, axis].min() < 0]


def _one_hot(cases: list[Array], widths: Array) -> Sparse:
    """A column for each case of each factor, from each row's case or −1."""
    columns = np.column_stack(cases)
    is_shown = columns >= 0
    columns += np.cumsum(widths) - widths
    pointers = np.append(0, np.cumsum(is_shown.sum(axis=1)))
    entries = np.ones(pointers[-1]), columns[is_shown], pointers
    return sparse.csr_array(entries, shape=(len(columns), widths.sum()))
