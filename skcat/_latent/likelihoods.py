"""The likelihood when the model explains the gaps, so that they are not ignorable."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells, count_completions, list_completions
from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.summed_out import SummedOut
from skcat._likelihood.likelihood import Expectation, Likelihood
from skcat._limits import COMPLETIONS
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Sparse

# Less than this share of the total in the rows that nobody gave is rounding error.
_NO_MASS = 1e-12


def joint_counts(table: SummedOut, codes: Array, space: Margins) -> Sparse:
    """The expected count of those who give each row and belong to each cell of `space`."""
    size = int(count_completions(codes, table.shape).sum())
    COMPLETIONS.check(size, "Completing these gaps", "Use fewer variables.")
    rows, numbers = list_completions(codes, table.shape)
    cells = codes_of_cells(numbers, table.shape)
    wide = table.widen(codes)[rows]
    wide[:, : len(table.shape)] = cells
    entries = table.whole.at(wide), (rows, space.locate(cells))
    return sparse.csr_array(entries, shape=(len(codes), space.size))


@dataclass(frozen=True, eq=False)
class CompletedCounts:
    """The counts, shared among the cells as a fit expects. They stand in for a saturated fit,
    since the data alone do not say what the gaps hide."""

    table: SummedOut
    counts: Counts
    strata: Strata
    converged: bool = True

    @cached_property
    def fitted(self) -> Distribution:
        space = Margins.whole(self.strata)
        joint = joint_counts(self.table, self.counts.codes, space)
        return Distribution.on(space, divide(self.counts.values, joint.sum(axis=1)) @ joint)


class InformativeGaps(Likelihood):
    """Each row is one cell of a table in which "missing" is a category. Fits are `SummedOut`."""

    is_complete = False
    # The model states the mechanism, so no saturated fit has to estimate it.
    has_sparse_gaps = False

    def _logs(self, fitted: Distribution) -> Array:
        table = cast(SummedOut, fitted)
        return table.whole.log_at(table.widen(self.counts.codes))

    def log_likelihood(self, fitted: Distribution) -> float:
        hypothesis = self.hypothesis
        codes, counts = self.counts
        totals = hypothesis.totals[hypothesis.strata.locate(codes)]
        return float(counts @ (self._logs(fitted) - np.log(totals)))

    def expectation(self, fitted: Distribution) -> Expectation:
        values = np.exp(logs := self._logs(fitted))
        elsewhere = fitted.total - float(values.sum())
        return Expectation(values, logs, elsewhere * (elsewhere > _NO_MASS * fitted.total))

    def completed(self, fitted: Distribution) -> Distribution:
        return CompletedCounts(cast(SummedOut, fitted), self.counts, self.hypothesis.strata).fitted

    def draw(self, fitted: Distribution, sizes: Array, rng: np.random.Generator) -> Counts:
        table = cast(SummedOut, fitted)
        whole, counts = table.draw_whole(self.hypothesis.strata, sizes, rng)
        codes = whole[:, : len(table.shape)].copy()
        marked = list(table.marked)
        codes[:, marked] = np.where(whole[:, -len(marked) :], -1, codes[:, marked])
        return Counts(codes, counts)
