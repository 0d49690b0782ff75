"""The distribution of each row's missing values given its observed ones, on a junction tree.

The sum-product algorithm collects messages to the roots and distributes them back (Lauritzen and
Spiegelhalter 1988), which is the E-step of Lauritzen (1995). Max-product messages give the
likeliest completions (Dawid 1992).
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells, draw_within, likeliest_within
from skcat._cells.tree.evidence import Cases, Evidence
from skcat._numerics.gram import OuterProducts
from skcat._numerics.linear_algebra import compact, divide, from_triplets
from skcat._typing import Array, Sparse

# With more messages than this at one clique, their product is taken in logs, against underflow.
_FEW_MESSAGES = 8

Matrix = Array | Sparse


class Posterior:
    """One pass of messages to the roots, under the product of the stacked `tables`.

    The tables need not be probabilities, nor agree with each other. Methods that sum over the rows
    take the evidence's own weights unless they are given others, which may be negative. A row that
    the tables hold impossible adds nothing to counts and moments.
    """

    def __init__(self, evidence: Evidence, tables: Array) -> None:
        self.evidence = evidence
        self._tables = tables
        self._shares, self._logs = _collect(evidence, tables, _sums)

    @property
    def logs(self) -> Array:
        """For each row, the logarithm of the product summed over the row's completions."""
        total = np.zeros(len(self.evidence.codes))
        for cases, logs in zip(self.evidence.cliques, self._logs, strict=True):
            total += logs[cases.of_row]
        return total

    @property
    def log_likelihood(self) -> float:
        """The weighted sum of `logs`, for positive weights."""
        return float(sum(map(np.dot, self.evidence.tally(), self._logs)))

    def counts(self, weights: Array | None = None) -> Array:
        """The E-step: the expected counts in the cliques' cells, stacked."""
        expected = np.concatenate(self._distribute(weights))
        return np.bincount(self.evidence.cells, expected, len(self._tables))

    def informative_counts(self) -> Array:
        """As `counts`, but each clique leaves out the rows that observe nothing at or below it.

        If each table is its clique's distribution given its separator, these serve the M-step
        as well, and EM then needs a single step where the only gaps are dropout.
        """
        expected = np.concatenate(self._distribute(None)) * ~self.evidence.is_barren
        return np.bincount(self.evidence.cells, expected, len(self._tables))

    def _tally(self, weights: Array | None) -> list[Array]:
        """The weight of the possible rows in each case of each clique."""
        if not np.isfinite(np.concatenate(self._logs)).all():
            given = self.evidence.weights if weights is None else weights
            weights = np.isfinite(self.logs) * given
        return self.evidence.tally(weights)

    def _distribute(self, weights: Array | None) -> list[Array]:
        """The pass back from the roots: the expected count in each entry of each clique."""
        evidence = self.evidence
        expected = []
        arriving: dict[int, Array] = {}
        for clique, tally in enumerate(self._tally(weights)):
            cases = evidence.cliques[clique]
            in_slots = (tally * cases.is_closed)[cases.case_of_slot] + arriving.pop(clique, 0.0)
            expected.append(in_entries := in_slots[cases.slots] * self._shares[clique])
            for child, link in cases.links.items():
                n_slots = evidence.cliques[child].n_slots
                arriving[child] = np.bincount(link, in_entries, n_slots + 1)[:-1]
        return expected

    def means(self, statistics: Sparse) -> Array:
        """Each row's expectation of T, a row of the result for each.

        `statistics` has a row for each stacked cell, and T is the sum of those rows over the
        cliques. The identity gives each row's probabilities of the cliques' cells, and a design
        gives the gradient of `logs` in the parameters of log(tables).
        """
        means = np.zeros((len(self.evidence.codes), statistics.shape[1]))
        for cases, _, _, in_slots in self._expect(statistics):
            rows = np.flatnonzero(cases.is_closed[cases.of_row])
            part = in_slots[cases.first_slot[cases.of_row[rows]]]
            if sparse.issparse(part):
                entries = sparse.coo_array(part)
                means[rows[entries.row], entries.col] += entries.data
            else:
                means[rows] += part
        means[np.isneginf(self.logs)] = 0.0
        return means

    def covariance(self, statistics: Sparse, weights: Array | None = None) -> Array:
        """Σ weight × Cov(T | row), with T as in `means`: the information that the gaps hide.

        For a design it is the Hessian of the weighted sum of `logs` (Louis 1982). Products of
        parts of T that a closed case keeps apart cancel, and are never formed.
        """
        statistics = sparse.csr_array(statistics)
        evidence = self.evidence
        expected = self._distribute(weights)
        tallies = self._tally(weights)
        total = OuterProducts(statistics.shape[1])
        in_cells = np.bincount(evidence.cells, np.concatenate(expected), len(self._tables))
        total.add(statistics, in_cells)
        for cases, clique, below, in_slots in self._expect(statistics):
            closed = np.flatnonzero(cases.is_closed)
            in_entries = expected[clique]
            total.add(in_slots[cases.first_slot[closed]], -tallies[clique][closed])
            if below is None:
                continue
            first, stop = evidence.starts[clique : clique + 2]
            by_cell = self._linked(cases, cases.cells - first, stop - first, in_entries)
            total.add_crossed(statistics[first:stop], by_cell @ below)
            if len(cases.links) > 1:
                # Given an entry the children are independent, so only their means are crossed.
                size = len(in_entries)
                each = self._linked(cases, np.arange(size), size, np.ones(size))
                total.add(each @ below, in_entries)
                total.add(below, -(each.T @ in_entries))
        return total.matrix()

    def _expect(self, statistics: Sparse) -> Iterator[tuple[Cases, int, Matrix | None, Matrix]]:
        """From the leaves: the mean of T's part at and below each clique, in each of its slots.

        With it come the clique's cases and number, and the same means for its children, stacked.
        """
        waiting: dict[int, Matrix] = {}
        for clique, cases in reversed(list(enumerate(self.evidence.cliques))):
            shares = self._shares[clique]
            below = None
            pointers = np.append(0, np.cumsum(np.bincount(cases.slots)))
            shape = (cases.n_slots, len(self._tables))
            means = sparse.csr_array((shares, cases.cells, pointers), shape=shape) @ statistics
            if cases.links:
                below = _stacked([waiting.pop(child) for child in cases.links])
                means = means + self._linked(cases, cases.slots, cases.n_slots, shares) @ below
            means = compact(means)
            if not cases.is_closed.all():
                waiting[clique] = means
            yield cases, clique, below, means

    def _linked(self, cases: Cases, rows: Array, n_rows: int, values: Array) -> Sparse:
        """A matrix with each entry's value in its one of `rows`, at each child's slot for it."""
        parts = []
        start = 0
        for child, link in cases.links.items():
            n_slots = self.evidence.cliques[child].n_slots
            is_open = link < n_slots
            parts.append((values[is_open], rows[is_open], start + link[is_open]))
            start += n_slots
        return from_triplets(parts, (n_rows, start))

    def draw(self, rng: np.random.Generator) -> Array:
        """The rows, each with one draw for its gaps. An impossible row keeps them."""
        return self._complete(self._shares, partial(draw_within, rng=rng))

    def likeliest(self) -> Array:
        """The rows, each with its likeliest joint completion. An impossible row keeps its gaps."""
        return self._complete(_collect(self.evidence, self._tables, _maxima)[0], likeliest_within)

    def _complete(
        self, shares: list[Array], choose: Callable[[Array, Array, Array], Array]
    ) -> Array:
        evidence = self.evidence
        completed = evidence.codes.copy()
        rows = np.flatnonzero(np.isfinite(self.logs))
        arriving: dict[int, Array] = {}
        for clique, cases in enumerate(evidence.cliques):
            axes = evidence.tree.cliques[clique]
            case = cases.of_row[rows]
            slots = np.where(cases.is_closed[case], cases.first_slot[case], arriving.pop(clique, 0))
            entries = choose(cases.slots, shares[clique], slots)
            cells = cases.cells[entries] - evidence.starts[clique]
            codes = codes_of_cells(cells, [evidence.shape[axis] for axis in axes])
            completed[rows[:, None], list(axes)] = codes
            arriving.update({child: link[entries] for child, link in cases.links.items()})
        return completed


def _sums(cases: Cases, values: Array) -> Array:
    return np.bincount(cases.slots, values, cases.n_slots)


def _maxima(cases: Cases, values: Array) -> Array:
    highest = np.zeros(cases.n_slots)
    np.maximum.at(highest, cases.slots, values)
    return highest


def _collect(
    evidence: Evidence, tables: Array, combine: Callable[[Cases, Array], Array]
) -> tuple[list[Array], list[Array]]:
    """For each clique: each entry's share of its slot, and the log of each case's scale."""
    shares = []
    logs = []
    messages: dict[int, Array] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for clique, cases in reversed(list(enumerate(evidence.cliques))):
            values = tables[cases.cells]
            shift: Array | float = 0.0
            received = (messages.pop(child)[link] for child, link in cases.links.items())
            if len(cases.links) > _FEW_MESSAGES:
                values, shift = _scaled_by_case(cases, sum(map(np.log, received), np.log(values)))
            else:
                for message in received:
                    values *= message
            combined = combine(cases, values)
            # Rescaling each message keeps a long product from underflowing.
            scale = np.add.reduceat(combined, cases.first_slot)
            messages[clique] = np.append(divide(combined, scale[cases.case_of_slot]), 1.0)
            shares.append(divide(values, combined[cases.slots]))
            logs.append(np.log(scale) + shift)
    return shares[::-1], logs[::-1]


def _scaled_by_case(cases: Cases, logs: Array) -> tuple[Array, Array]:
    """exp(logs) over the largest in its case, and the log of that largest."""
    case = cases.case_of_slot[cases.slots]
    highest = np.full(len(cases.is_closed), -np.inf)
    np.maximum.at(highest, case, logs)
    return np.exp(logs - np.nan_to_num(highest, neginf=0.0)[case]), highest


def _stacked(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return compact(sparse.vstack([sparse.csr_array(part) for part in parts], format="csr"))
