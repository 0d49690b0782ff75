"""Fully and partly classified counts on a list of cells, and the information that they carry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.completions import count_completions, list_completions
from skcat._cells.counts import Counts, cell_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information, Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.loglinear.cliques import cliques_of
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Sparse


def compatible_cells(space: Margins, codes: Array) -> Sparse:
    """A 0/1 matrix with a row for each row of codes: the cells that it may belong to."""
    if not len(codes):
        return sparse.csr_array((0, space.size))
    (axes,) = space.axes
    sizes = count_completions(codes, space.shape)
    MATRIX_ENTRIES.check(
        int(sizes.sum()),
        "Completing these gaps",
        "Leave out variables that the model does not need, or rows that observe very little.",
    )
    rows, cells = list_completions(codes[:, list(axes)], [space.shape[axis] for axis in axes])
    if space.strata.axes:
        cells += space.width * space.strata.locate(codes)[rows]
    pointers = np.append(0, np.cumsum(sizes, dtype=np.intp))
    return sparse.csr_array((np.ones(len(cells)), cells, pointers), shape=(len(codes), space.size))


@dataclass(frozen=True, eq=False)
class Observations:
    """`complete` has a count for each cell of `space`, and `partial` the rows with gaps.

    If `kept` marks some of the cells, every vector of cells holds only those.
    """

    space: Margins
    complete: Array
    partial: Counts
    kept: Array | None = None

    @classmethod
    def of(cls, space: Margins, counts: Counts) -> "Observations":
        has_gap = (counts.codes < 0).any(axis=1)
        partial = counts.select(has_gap)
        complete = space.tabulate(counts.select(~has_gap))
        return cls(space, complete, partial)

    def on(self, kept: Array) -> "Observations":
        return Observations(self.space, self.complete[kept], self.partial, kept)

    @cached_property
    def incidence(self) -> Sparse:
        """The 0/1 matrix that sums cells to the partial rows."""
        whole = compatible_cells(self.space, self.partial.codes)
        return whole if self.kept is None else whole[:, self.kept]

    def score(self, fitted: Array) -> Array:
        """The gradient of the partial rows' log-likelihood."""
        return self.incidence.T @ divide(self.partial.values, self.incidence @ fitted)

    def completed(self, fitted: Array) -> Array:
        """The E-step: each partial count shared among its cells in proportion to `fitted`."""
        return self.complete + fitted * self.score(fitted)

    def partial_loss(self, fitted: Array) -> float:
        counts = self.partial.values
        return -float(counts @ np.log(self.incidence @ fitted / counts))

    def observed_information(self, fitted: Array) -> Information:
        """Minus the Hessian of the log-likelihood by the cells."""
        weights = divide(np.sqrt(self.partial.values), self.incidence @ fitted)
        rows = sparse.diags_array(weights) @ self.incidence if len(weights) else None
        return Information(divide(divide(self.complete, fitted), fitted), rows)

    def louis_information(self, fitted: Array) -> Information:
        """The complete-data information less the missing information (Louis 1982).

        This is the observed information on loglinear parameters, at any table. Its diagonal can be
        negative, so it serves only along a model with far fewer parameters than cells.
        """
        diagonal = divide(1 - self.score(fitted), fitted)
        return self.observed_information(fitted)._replace(diagonal=diagonal)

    def expected_information(self, fitted: Array, strata: Strata) -> Information:
        """The information if the design had fixed each pattern's size in each stratum."""
        cells = np.flatnonzero(fitted)
        codes = self.space.cell_codes(cells)
        stratum = strata.locate(codes)
        totals = np.bincount(stratum, fitted[cells], len(strata))
        diagonal = np.zeros(len(fitted))
        complete = np.bincount(stratum, self.complete[cells], len(strata))
        diagonal[cells] = divide(complete, totals)[stratum] / fitted[cells]
        patterns = gap_patterns(self.partial.codes) if len(self.partial.values) else []
        MATRIX_ENTRIES.check(
            len(patterns) * len(cells), "Expected information", 'Use information="observed".'
        )
        rows = [sparse.csr_array((0, len(fitted)))]
        for observed, members in patterns:
            margin = Margins(strata, (tuple(a for a in observed if a not in strata.axes),))
            share = divide(strata.totals(self.partial.select(members)), totals)
            places = margin.locate(codes)
            sums = np.bincount(places, fitted[cells], margin.size)
            entries = np.sqrt(share[stratum] / sums[places]), (places, cells)
            rows.append(sparse.csr_array(entries, shape=(margin.size, len(fitted))))
        return Information(diagonal, sparse.vstack(rows, format="csr"))


@dataclass(frozen=True, eq=False)
class AvailableMargins:
    """The `counts` in some `margins`, each from the rows that observe all its variables."""

    margins: Margins
    counts: Array

    @classmethod
    def of_terms(cls, hierarchy: Hierarchy, rows: Counts) -> "AvailableMargins":
        """The margins of a hierarchical model's highest terms."""
        margins = Margins(Strata.none(hierarchy.shape), cliques_of(hierarchy).generators)
        counts = np.zeros(margins.size)
        codes = np.asfortranarray(rows.codes)
        for number, axes in enumerate(margins.axes):
            weights = rows.values * (codes[:, axes] >= 0).all(axis=1)
            # A row with a gap has no weight, wherever its code of −1 puts it.
            cells = np.maximum(cell_keys(codes, margins.shape, axes), 0)
            places = margins.positions(number)[0]
            counts[places] = np.bincount(cells, weights, len(places))
        return cls(margins, counts)

    @property
    def sizes(self) -> Array:
        """The number of individuals who observe each margin."""
        return np.add.reduceat(self.counts, self.margins.starts[:-1])

    def expected(self, table: Distribution) -> Array:
        """What `table` expects of the counts, if values are missing completely at random."""
        sizes = np.repeat(self.sizes, np.diff(self.margins.starts))
        return table.margins(self.margins) * sizes / table.total
