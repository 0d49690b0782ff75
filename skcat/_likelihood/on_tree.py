"""Counts as evidence on the junction tree of a hierarchical model, whose cells are never listed."""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.completions import count_completions
from skcat._cells.counts import Counts, cell_keys, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques, cliques_of
from skcat._hypothesis.loglinear.designs import Design, MatrixDesign
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._likelihood.base import Estimate, Expectation
from skcat._likelihood.complete import CompleteCounts
from skcat._likelihood.gaps import CountsWithGaps
from skcat._limits import LISTED_CELLS, MATRIX_ENTRIES, LimitError, format_size
from skcat._typing import Array, Sparse

# With more cells the saturated fit and its covariance take seconds or minutes, and gigabytes.
_QUICK_CELLS = 100_000


def can_be_listed(hypothesis: Hypothesis, counts: Counts) -> bool:
    """Whether the cells, and every completion of every row, are within the limits."""
    strata = hypothesis.strata
    if not LISTED_CELLS.allows(len(strata) * count_cells(strata.shape, strata.other_axes)):
        return False
    return MATRIX_ENTRIES.allows(int(count_completions(counts.codes, strata.shape).sum()))


class _OnTree:
    hypothesis: Hypothesis
    counts: Counts

    @cached_property
    def cliques(self) -> Cliques:
        assert isinstance(self.hypothesis.joint, Hierarchy)
        return cliques_of(self.hypothesis.joint)

    @cached_property
    def evidence(self) -> Evidence:
        return self.cliques.evidence(self.counts)


class CompleteOnTree(_OnTree, CompleteCounts):
    pass


class GapsOnTree(_OnTree, CountsWithGaps):
    """The saturated fit still lists its cells, and so may be out of reach."""

    @cached_property
    def can_fit_saturated(self) -> bool:
        return can_be_listed(self.hypothesis, self.counts)

    @property
    def has_saturated(self) -> bool:
        return self.hypothesis.n_cells <= _QUICK_CELLS and self.can_fit_saturated

    @cached_property
    def terms(self) -> Margins:
        """The margins of the model's highest terms."""
        return Margins(self.cliques.margins.strata, self.cliques.generators)

    @cached_property
    def seen_in_terms(self) -> Array:
        """The counts in those margins, each from the rows that observe all of it."""
        terms, (codes, counts) = self.terms, self.counts
        seen, codes = np.zeros(terms.size), np.asfortranarray(codes)
        for number, axes in enumerate(terms.axes):
            shown = counts * (codes[:, axes] >= 0).all(axis=1)
            # A row with a gap has no weight, wherever its code of −1 puts it.
            cells = np.maximum(cell_keys(codes, terms.shape, axes), 0)
            places = terms.positions(number)[0]
            seen[places] = np.bincount(cells, shown, len(places))
        return seen

    def expected_in_terms(self, table: Distribution) -> Array:
        """What `table` expects of `seen_in_terms`, if the gaps fall at random."""
        starts = self.terms.starts
        sizes = np.repeat(np.add.reduceat(self.seen_in_terms, starts[:-1]), np.diff(starts))
        return table.margins(self.terms) * sizes / table.total

    @cached_property
    def saturated(self) -> Estimate:
        if not self.can_fit_saturated:
            raise LimitError(
                "It is measured from the saturated fit, and with gaps in a table of "
                f"{format_size(self.hypothesis.n_cells)} cells that fit is past the limit. Test "
                "the model within a wider one by compare_lr_test, or fit fewer variables."
            )
        return self.fit_saturated()

    def expectation(self, fitted: Distribution) -> Expectation:
        if self.can_fit_saturated:
            return super().expectation(fitted)
        unknown = np.full(len(self.counts.values), np.nan)
        return Expectation(unknown, unknown, np.nan)

    def sum_expectations(
        self,
        weights: Sparse,
        codes: Array,
        table: Distribution,
        margins: Margins,
        design: Design | None,
    ) -> Array | Sparse:
        cliques = self.cliques
        if margins.axes != cliques.margins.axes or not isinstance(design, MatrixDesign):
            return super().sum_expectations(weights, codes, table, margins, design)
        potentials = cliques.conditionals(table.margins(margins))
        posterior = Posterior(Evidence(cliques.shape, cliques.tree, codes), potentials)
        return weights @ posterior.means(sparse.csr_array(design.matrix))
