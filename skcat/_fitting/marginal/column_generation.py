"""Column generation (Dantzig and Wolfe 1960), for a model of a few moments of many items.

The empty cells are too many to list, and hardly any are positive at the maximum. So the fit is made
on the occupied cells and a few candidates. Its multipliers give each cell a dual price, which is
the gain from putting one individual there, at a cost of one. Cells with a higher price become
candidates. Once an exact search finds none, the fit is a maximum over all the cells.
"""

import math
from functools import partial

import numpy as np

from skcat._cells.counts import Counts, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.moments.cell_search import CellSearch
from skcat._cells.moments.margin import MomentMargin
from skcat._fitting.marginal.problem import Unknowns, on_cells
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._typing import Array

# A price this little above the cost is the solver's error.
_LEAST_GAIN = 1e-6
# Random candidates in each stratum, for a model that the first ones cannot meet.
_RANDOM_CELLS = 200
# The most cells over which a candidate's mass is spread.
_MOST_COPIES = 1_000


class CandidateCells:
    """The occupied cells, followed by the empty ones that have been found so far."""

    def __init__(self, hypothesis: Hypothesis, constraints: Constraints, counts: Counts) -> None:
        self._constraints = constraints
        self._counts = counts
        self._strata = hypothesis.strata
        self._shape = hypothesis.shape
        self._margins = constraints.margins
        self._search = CellSearch(self._margins, self._strata)
        held = {axis for axes in self._margins.axes for axis in axes}
        self._held = [axis for axis in self._strata.other_axes if axis in held]
        self._others = [axis for axis in self._strata.other_axes if axis not in held]
        # A cell that the margins cannot tell from an occupied one is of no use.
        occupied = counts.codes.copy()
        occupied[:, self._others] = 0
        self._codes = counts.codes
        self._known = set(_keys(occupied))
        self._add(np.vstack([*self._extremes(), *self._in_empty_margins()]))

    @property
    def unknowns(self) -> Unknowns:
        counts = np.pad(self._counts.values, (0, len(self._codes) - len(self._counts.values)))
        unknowns = on_cells(self._constraints, Counts(self._codes, counts))
        return unknowns._replace(table=partial(self._table, self._codes))

    def add_improving(self, prices: Array) -> bool:
        """Add each stratum's highest-priced cell and its neighbours, if their prices exceed one.

        `prices` are those of the features. Returns whether any cell was added.
        """
        transform = self._constraints.transform
        weights = prices if transform is None else transform.T @ prices

        def improving(codes: Array) -> Array:
            positions, values = self._margins.entries(codes)
            return codes[(weights[positions] * values).sum(axis=1) > 1 + _LEAST_GAIN]

        ties = self._search.best(weights)
        if not self._add(improving(ties.reshape(-1, len(self._shape)))):
            return False
        if len(ties) == 1:
            self._add(improving(self._neighbours(ties[0])))
        return True

    def add_random(self) -> None:
        codes = self._in_each_stratum(_RANDOM_CELLS)
        rng = np.random.default_rng(0)
        for axis in self._held:
            codes[:, axis] = rng.integers(self._shape[axis], size=len(codes))
        self._add(codes)

    def _add(self, codes: Array) -> bool:
        codes = codes.astype(self._codes.dtype)
        new = {key: row for row, key in enumerate(_keys(codes)) if key not in self._known}
        self._known.update(new)
        self._codes = np.vstack([self._codes, codes[list(new.values())]])
        return bool(new)

    def _in_each_stratum(self, n_rows: int) -> Array:
        return self._strata.cell_codes((), np.arange(len(self._strata)).repeat(n_rows))

    def _extremes(self) -> list[Array]:
        """Cells in which the items agree most, and least. With them a measure has its range."""
        margins = [margin for margin in self._margins.axes if isinstance(margin, MomentMargin)]
        most = max(self._shape[axis] for margin in margins for axis in margin.items)
        ranks = np.tile(np.arange(most), len(self._strata))
        agreeing = self._in_each_stratum(most)
        differing = self._in_each_stratum(most)
        for margin in margins:
            pairs = zip(margin.items, margin.moments.squared, strict=True)
            for place, (axis, values) in enumerate(pairs):
                by_rank = np.argsort(values[:, -1], kind="stable")
                agreeing[:, axis] = by_rank[ranks * len(values) // most]
                differing[:, axis] = by_rank[(ranks + place) % len(values)]
        return [agreeing, differing]

    def _in_empty_margins(self) -> list[Array]:
        """A cell for each empty cell of an ordinary margin, whose logarithm may be needed."""
        strata = self._strata
        found = []
        example = np.zeros((len(strata), len(self._shape)), dtype=self._codes.dtype)
        example[strata.locate(self._codes)] = self._codes
        for number, margin in enumerate(self._margins.axes):
            axes = tuple(axis for axis in margin if axis not in strata.axes)
            if axes and not isinstance(margin, MomentMargin):
                n_cells = len(strata) * count_cells(self._shape, axes)
                codes = strata.cell_codes(axes, np.arange(n_cells))
                every, seen = (self._margins.locate(rows, number) for rows in (codes, self._codes))
                codes = codes[~np.isin(every, seen)]
                rest = [axis for axis in self._held if axis not in axes]
                codes[:, rest] = example[strata.locate(codes)][:, rest]
                found.append(codes)
        return found

    def _neighbours(self, cells: Array) -> Array:
        """The cells that differ from one of these in a single variable."""
        changes = [(axis, code) for axis in self._held for code in range(self._shape[axis])]
        axes, codes = np.transpose(changes)
        neighbours = np.repeat(cells[:, None], len(changes), axis=1)
        neighbours[:, np.arange(len(changes)), axes] = codes
        return neighbours.reshape(-1, len(self._shape))

    def _table(self, codes: Array, values: Array) -> Distribution:
        """The fit, with the candidates' mass spread evenly over the variables in no margin."""
        n_occupied = len(self._counts.values)
        sizes = [self._shape[a] for a in self._others]
        added = Counts(codes[n_occupied:], values[n_occupied:]).select(values[n_occupied:] > 0)
        if math.prod(sizes) <= _MOST_COPIES:
            spread = np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T
        else:  # These cells leave at least each variable's own margin even.
            spread = np.arange(min(math.lcm(*sizes), _MOST_COPIES))[:, None] % sizes
        copies = added.codes.repeat(len(spread), axis=0)
        copies[:, self._others] = np.tile(spread, (len(added.values), 1))
        values = np.append(values[:n_occupied], added.values.repeat(len(spread)) / len(spread))
        return Distribution(self._shape, Counts(np.vstack([self._counts.codes, copies]), values))


def _keys(codes: Array) -> list[bytes]:
    rows = np.ascontiguousarray(codes)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()
