"""The exact distribution of sums over the cells, across a whole reference set."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._inference.resampling.reference_set import ReferenceSet
from skcat._inference.resampling.terms import minus_log_poisson
from skcat._limits import ENUMERATION_STEPS, LISTED_CELLS
from skcat._numerics.keys import number_rows
from skcat._numerics.linear_algebra import IN_CACHE
from skcat._typing import Array

# The tolerance for rounding error in a count, or in a total of rows scaled to one.
_SLACK = 1e-8
# For each cell, tables are left out whose total probability is below exp(−this) times that of
# the observed table. They are too rare to show in a p-value.
_NEGLIGIBLE_LOG = 40
# Beyond this many standard deviations plus this many counts, a probability underflows.
_UNDERFLOW_DEVIATIONS = 40
_UNDERFLOW_COUNTS = 800
# The steps that a partial table costs, beside one for each number that it holds.
_OVERHEAD = 10


class Sums(NamedTuple):
    """Statistics that add up over the cells. Values within `resolution` count as equal.

    `shares(cell, counts)` gives a cell's terms: a row for each count, a column for each sum.
    """

    shares: Callable[[int, Array], Array]
    resolution: float


class Outcomes(NamedTuple):
    """The distribution of the sums, as `changes` from their observed values.

    `observed` is the log probability of the observed table, and `table(i)` has the outcome i.
    """

    changes: Array
    log_probabilities: Array
    observed: float
    table: Callable[[int], Array]


def enumerate_outcomes(tables: ReferenceSet, sums: Sums) -> Outcomes:
    """Every value that the sums take. Raises LimitError as soon as the work passes its limit."""
    walk = _along_line if tables.moves.shape[1] == 1 else _cell_by_cell
    gains, table = walk(tables, sums)
    total = float(special.logsumexp(gains[:, 0]))
    return Outcomes(gains[:, 1:], gains[:, 0] - total, -total, table)


def _gains(tables: ReferenceSet, sums: Sums, cell: int, steps: Array) -> Array:
    """What changes in a cell's count add to the log weight, in column 0, and to the sums."""
    counts = tables.counts[cell] + np.append(0.0, steps)
    log_weights = -minus_log_poisson(counts, tables.logs[cell])
    both = np.column_stack([log_weights, sums.shares(cell, counts)])
    return both[1:] - both[0]


def _ranges(tables: ReferenceSet) -> tuple[Array, Array]:
    """How far each count can fall and rise, in tables that Bernstein's bound does not rule out."""
    means = np.exp(tables.logs)
    log_bound = minus_log_poisson(tables.counts, tables.logs).sum() + _NEGLIGIBLE_LOG
    reach = np.sqrt(2 * log_bound * means) + log_bound
    highest = means + reach
    for row in tables.rows[(tables.rows >= 0).all(axis=1)]:
        highest[row > 0] = np.minimum(highest[row > 0], row @ tables.counts / row[row > 0])
    lowest = np.maximum(means - reach, 0.0)
    return np.floor(lowest) - tables.counts, np.floor(highest + 0.5) - tables.counts


def _along_line(tables: ReferenceSet, sums: Sums) -> tuple[Array, Callable[[int], Array]]:
    """As `_cell_by_cell`, for one degree of freedom, where even huge counts leave few tables."""
    move = tables.moves[:, 0]
    cells = np.flatnonzero(move).tolist()
    ends = np.sort([bound[cells] / move[cells] for bound in _ranges(tables)], axis=0)
    first = ends[0].max()
    last = ends[1].min()
    if (move == move.round()).all():
        means = np.exp(tables.logs)
        centre = (means - tables.counts)[tables.free].item()
        reach = _UNDERFLOW_DEVIATIONS / math.sqrt((move**2 / means).sum()) + _UNDERFLOW_COUNTS
        first = max(first, centre - reach)
        last = min(last, centre + reach)
    LISTED_CELLS.check(int(last - first), "Enumeration", "")
    steps = np.arange(math.ceil(first - _SLACK), math.floor(last + _SLACK) + 1.0)
    for size in move[move != move.round()]:
        steps = steps[np.abs(steps * size - (steps * size).round()) < _SLACK]
    gains = [
        np.sum([_gains(tables, sums, i, (part * move[i]).round()) for i in cells], axis=0)
        for part in np.array_split(steps, len(steps) // IN_CACHE + 1)
    ]
    return np.vstack(gains), lambda i: tables.counts + (steps[i] * move).round()


class _PartialTables:
    """All partial tables, extended a cell at a time: Mehta and Patel's (1983) network algorithm.

    A fixed total is *open* while some of its cells are filled and some are not. A partial table is
    held as its `excess` over the observed table in each open total, and its `gains` in log weight
    and in the sums. Those that agree in excess and sums have the same future, and are merged.
    """

    def __init__(self, tables: ReferenceSet, sums: Sums) -> None:
        self._tables = tables
        self._sums = sums
        rows = tables.rows
        self._fall, self._rise = _ranges(tables)
        extremes = np.sort([rows * self._fall, rows * self._rise], axis=0)
        # The least and the most that the cells after each can add to each total.
        to_come = np.cumsum(extremes[..., ::-1], axis=2)[..., ::-1]
        self._to_come = np.concatenate([to_come[..., 1:], np.zeros((2, len(rows), 1))], axis=2)
        self._last_cells = rows.shape[1] - 1 - (rows[:, ::-1] != 0).argmax(axis=1)
        self._open = np.zeros(0, dtype=np.intp)
        self._excess = np.zeros((1, 0))
        self.gains = _gains(tables, sums, 0, np.zeros(1))
        self._work = 0
        # For each cell: the partial table that each new one extends, and its change in that cell.
        self._history: list[tuple[Array, Array]] = []

    def fill(self, cell: int) -> None:
        column = self._tables.rows[:, cell]
        free = self._tables.free
        opened = np.setdiff1d(np.flatnonzero(column), self._open)
        self._open = np.append(self._open, opened)
        self._excess = np.pad(self._excess, [(0, 0), (0, len(opened))])
        parents, steps = self._branches(cell)
        stays = self._last_cells[self._open] > cell
        self._open = self._open[stays]
        self._excess = self._excess[:, stays][parents] + np.outer(steps, column[self._open])
        distinct, which = np.unique(steps, return_inverse=True)
        self.gains = self.gains[parents] + _gains(self._tables, self._sums, cell, distinct)[which]
        # Merging pays only when a total has closed, and the next cell would branch again.
        if cell + 1 == len(free) or (free[cell + 1] and not stays.all()):
            kept = self._merge()
            parents = parents[kept]
            steps = steps[kept]
        self._history.append((parents, steps))

    def _branches(self, cell: int) -> tuple[Array, Array]:
        """Each change in this cell that the later cells can make up for, and its partial table."""
        column = self._tables.rows[:, cell]
        n_tables = len(self._excess)
        low = np.full(n_tables, self._fall[cell])
        high = np.full(n_tables, self._rise[cell])
        for place in np.flatnonzero(column[self._open]):
            row = self._open[place]
            least, most = np.sort(-self._to_come[:, row, cell] / column[row])
            shift = self._excess[:, place] / column[row]
            slack = _SLACK / min(abs(column[row]), 1.0)
            low = np.maximum(low, np.ceil(least - shift - slack))
            high = np.minimum(high, np.floor(most - shift + slack))
        widths = np.maximum(high - low + 1, 0)
        self._work += int(widths.sum()) * (len(self._open) + self.gains.shape[1] + _OVERHEAD)
        ENUMERATION_STEPS.check(self._work, "Enumeration", "")
        parents = np.repeat(np.arange(n_tables), widths.astype(np.intp))
        return parents, (low - np.cumsum(widths) + widths)[parents] + np.arange(len(parents))

    def _merge(self) -> Array:
        """Keep one of each set of like partial tables, with the set's weight; return which."""
        keys = np.hstack([self._excess / _SLACK, self.gains[:, 1:] / self._sums.resolution])
        kept, groups = _number_rows(bins(keys))
        weights = np.full(len(kept), -np.inf)
        np.logaddexp.at(weights, groups, self.gains[:, 0])
        self._excess = self._excess[kept]
        self.gains = self.gains[kept]
        self.gains[:, 0] = weights
        return kept

    def table(self, outcome: int) -> Array:
        """The counts of one table with this outcome."""
        counts = self._tables.counts.copy()
        for cell, (parents, steps) in reversed(list(enumerate(self._history))):
            counts[cell] += steps[outcome]
            outcome = parents[outcome]
        return counts


def _cell_by_cell(tables: ReferenceSet, sums: Sums) -> tuple[Array, Callable[[int], Array]]:
    """The gains of every outcome, and the map from an outcome to a table."""
    network = _PartialTables(tables, sums)
    for cell in range(len(tables.counts)):
        network.fill(cell)
    return network.gains, network.table


def bins(values: Array) -> Array:
    """Round to whole numbers; an irrational shift keeps simple fractions from the edges."""
    return np.floor(values + 1 / np.pi)


def _number_rows(values: Array) -> tuple[Array, Array]:
    """`number_rows` for floats, by their ranks in each column. There may be no column."""
    columns = [np.zeros(len(values), dtype=np.int8)]
    sizes = [1]
    for column in values.T:
        distinct = np.unique(column)
        columns.append(np.searchsorted(distinct, column))
        sizes.append(len(distinct))
    return number_rows(columns, sizes)
