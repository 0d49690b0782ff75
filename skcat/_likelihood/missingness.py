"""The chance of each pattern of gaps, estimated with no model beyond missingness at random."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts, cell_keys, find_keys
from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._likelihood.observations import Observations
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Axes, Sparse

# The saturated fit meets its equations to better than this, so a smaller chance is none.
_NO_CHANCE = 1e-5
# A group is taken to skip a question if chance would so seldom leave it with no complete case.
_RARE = 0.05


class _Pattern(NamedTuple):
    """The chance that just `axes` are observed, for each of their observed cells and then 0."""

    axes: Axes
    keys: Array
    chances: Array
    in_stratum: Array


class Missingness:
    """The ML estimate of a mechanism that is missing at random, for any set of patterns.

    A pattern's chance, given what it shows, is that row's count over its saturated fit. By the
    likelihood equations these chances sum to one in each cell that the saturated fit gives mass
    to, and to no more in the others (Gill, van der Laan and Robins 1997). What is left of a
    cell's chance belongs to rows that could have been observed and happened not to be.
    """

    def __init__(self, counts: Counts, strata: Strata, saturated: Distribution) -> None:
        self._counts, self._strata = counts, strata
        self.chances = counts.values / saturated.at(counts.codes)

    @cached_property
    def _patterns(self) -> list[_Pattern]:
        """The observed patterns, the fullest last."""
        codes, strata, patterns = self._counts.codes, self._strata, []
        for axes, rows in sorted(gap_patterns(codes), key=lambda pattern: len(pattern[0])):
            keys = cell_keys(codes[rows], strata.shape, axes)
            order = np.argsort(keys)
            in_stratum = np.bincount(strata.locate(codes[rows]), minlength=len(strata)) > 0
            chances = np.append(self.chances[rows[order]], 0.0)
            patterns.append(_Pattern(axes, keys[order], chances, in_stratum))
        return patterns

    def information(self, data: Observations, table: Array) -> Information:
        """The information in every row that can be observed, if `table` is true.

        A cell has none of its own if its individuals never answer in full, as after a filter
        question. The degrees of freedom follow from this.
        """
        has_gap = (self._counts.codes < 0).any(axis=1)
        partial = self.chances[has_gap]
        whole = data.space.tabulate(Counts(self._counts.codes[~has_gap], self.chances[~has_gap]))
        whole = whole.astype(float)
        left = 1 - whole - data.incidence.T @ partial
        cells = np.flatnonzero((left > _NO_CHANCE) & (table > 0))
        codes = data.space.cell_codes(cells)
        # A stratum that the data lack has the number −1, and so takes the last entry.
        has_complete = np.append(self._strata.totals(self._counts.complete) > 0, True)
        in_full = has_complete[self._strata.locate(codes)]
        whole[cells[in_full]] += left[cells[in_full]]
        rows = [sparse.diags_array(np.sqrt(partial)) @ data.incidence]
        if not in_full.all():
            rows += self._unobserved_rows(data.space, table, left * (left > _NO_CHANCE))
        stacked = sparse.vstack(rows, format="csr")
        scales = np.sqrt(divide(1.0, (stacked != 0) @ table))
        return Information(divide(whole, table), sparse.diags_array(scales) @ stacked)

    def _unobserved_rows(self, space: Margins, table: Array, left: Array) -> list[Sparse]:
        """In strata with no complete case, deal the chance that is left to the fullest patterns.

        Each matrix sums cells to one pattern's rows, times the root of each row's chance.
        """
        strata, cells = self._strata, np.flatnonzero(table)
        codes = space.cell_codes(cells)
        waiting = np.append(strata.totals(self._counts.complete) == 0, False)[strata.locate(codes)]
        cells, codes = cells[waiting], codes[waiting]
        stratum, left, rows = strata.locate(codes), left[cells], []
        MATRIX_ENTRIES.check(
            len(self._patterns) * len(cells) // 8,
            "Finding what these patterns of gaps can show",
            "Leave out variables that the model does not need.",
        )
        for pattern in reversed(self._patterns):
            _, row = np.unique(cell_keys(codes, strata.shape, pattern.axes), return_inverse=True)
            chances = np.full(row.max() + 1, np.inf)
            np.minimum.at(chances, row, left * pattern.in_stratum[stratum])
            used = np.flatnonzero(chances[row] > _NO_CHANCE)
            left[used] -= chances[row[used]]
            kept, place = np.unique(row[used], return_inverse=True)
            entries = np.sqrt(chances[row[used]]), (place, cells[used])
            rows.append(sparse.csr_array(entries, shape=(len(kept), space.size)))
        return rows

    def hide(self, complete: Counts, rng: np.random.Generator) -> Counts:
        """Deal each cell's individuals among the patterns."""
        codes, left = complete.codes, complete.values.astype(np.int64)
        stratum, chance_left = self._strata.locate(codes), np.ones(len(left))
        shown = np.zeros((len(self._patterns), codes.shape[1]), dtype=bool)
        # Those left over take the fullest pattern, preferring one that has no estimate for them.
        fullest, unestimated = np.full(len(left), -1), np.full(len(left), -1)
        parts = []
        for number, (axes, keys, chances, in_stratum) in enumerate(self._patterns):
            shown[number, list(axes)] = True
            chance = chances[find_keys(keys, cell_keys(codes, self._strata.shape, axes))]
            taken = rng.binomial(left, divide(chance, np.maximum(chance_left, chance)))
            left, chance_left = left - taken, chance_left - chance
            parts.append((np.where(shown[number], codes[taken > 0], -1), taken[taken > 0]))
            fullest[in_stratum[stratum]] = number
            unestimated[in_stratum[stratum] & (chance == 0)] = number
        last = np.where(unestimated >= 0, unestimated, fullest)[left > 0]
        parts.append((np.where(shown[last], codes[left > 0], -1), left[left > 0]))
        return Counts(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def skipped_cells(counts: Counts, strata: Strata, data: Observations) -> Array:
    """True for the cells of groups that are too large to lack complete cases by chance.

    The groups are the strata, each variable's categories, and the partial rows.
    """
    complete = counts.complete
    incomplete = 1 - divide(strata.totals(complete), strata.totals(counts))
    is_beyond_chance = incomplete[strata.locate(data.partial.codes)] ** data.partial.values < _RARE
    codes = data.space.cell_codes()
    skipped = np.append(incomplete == 1, False)[strata.locate(codes)]
    skipped |= data.incidence.T @ is_beyond_chance > 0
    overall = 1 - complete.values.sum() / counts.values.sum()
    for axis, size in enumerate(strata.shape):
        known = data.partial.select(data.partial.codes[:, axis] >= 0)
        is_rare = overall ** np.bincount(known.codes[:, axis], known.values, size) < _RARE
        is_rare[complete.codes[:, axis]] = False
        skipped |= is_rare[codes[:, axis]]
    return skipped
