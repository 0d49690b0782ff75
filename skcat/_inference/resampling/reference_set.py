"""The reference set of a loglinear fit: the tables that share its sufficient statistics."""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import TensorDesign
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._inference.nested import recode
from skcat._inference.resampling.samplers import Draws
from skcat._limits import ENUMERATED_CELLS, EXACT_CELLS, FACTORED_PARAMETERS
from skcat._typing import Array

# What elimination leaves of a row whose largest entry was one is rounding if below this.
_ZERO = 1e-10
# Fitted logs carry the solver's error too, so nesting is judged less strictly.
_FITTED_ZERO = 1e-7
NOT_NESTED = "This model is not nested in the one given as against."


class ReferenceSet:
    """The tables of whole counts n for which `rows @ n` is as observed.

    They have counts only in the cells that are fitted above zero, which `codes` lists in the order
    in which to fill them. A cell is `free` if those before it do not settle its count. `moves` has
    a column for each free cell: the change in every cell when that one grows by one.
    """

    def __init__(self, fit: Fit) -> None:
        _check_size(fit.hypothesis)
        ENUMERATED_CELLS.check(fit.n_positive, "Enumeration", "")
        self._fit = fit
        space = fit.hypothesis.whole.space
        codes = space.cell_codes(np.flatnonzero(fit.fitted.margins(space)))
        self._statistics = _sufficient_rows(fit.hypothesis, codes)
        rows = np.vstack([self._statistics, _fixed_margins(fit, codes, self._statistics)])
        order = _closing_order(rows != 0)
        self.codes = codes[order]
        self._statistics = self._statistics[:, order]
        self.counts = space.tabulate(fit.counts)[space.locate(self.codes)]
        self.logs = fit.fitted.log_at(self.codes)
        echelon, self.free, self.moves = _eliminate(self._statistics)
        # The redundant rows are there to cut off dead ends early.
        rows = np.vstack([_scaled(rows[:, order]), echelon]) + 0.0
        self.rows = np.array(list({row.tobytes(): row for row in rows}.values()))

    @cached_property
    def first_count(self) -> Array:
        """A row that picks out the first cell whose count varies, or else the first cell."""
        cells = np.lexsort((*self.codes.T[::-1], ~self.moves.any(axis=1)))
        return np.eye(1, len(cells), cells[0])

    def totals(self, row: Array, draws: Draws) -> Array:
        """A linear statistic of each of some tables in the set."""
        space = self._fit.hypothesis.whole.space
        row = np.bincount(space.locate(self.codes), row)
        return np.bincount(draws.numbers, draws.counts * row[space.locate(draws.codes)])

    def added_by(self, wider: Fit) -> Array:
        """The wider model's sufficient statistics that vary here, signed as its parameters."""
        _check_size(wider.hypothesis)
        component = wider.hypothesis.whole
        codes = recode(self._fit, wider, self.codes)
        places = component.space.locate(codes.clip(min=0))
        if min(codes.min(), places.min()) < 0 or not component.allowed[places].all():
            raise ValueError(NOT_NESTED)
        rows = _sufficient_rows(wider.hypothesis, codes)
        offset = np.broadcast_to(component.offset, component.space.size)[places]
        own = np.vstack([_scaled(self._statistics), self.logs - offset])
        if _varies(own, _eliminate(rows).basis, _FITTED_ZERO).any():
            raise ValueError(NOT_NESTED)
        return rows[_varies(_scaled(rows), self.moves)]

    def independent(self, rows: Array) -> Array:
        """Enough of these statistics to determine the others within the set."""
        changes = _scaled(rows) @ self.moves
        return rows[~_eliminate(changes.T).free] if len(rows) else rows


def _check_size(hypothesis: Hypothesis) -> None:
    EXACT_CELLS.check(hypothesis.n_cells, "Enumeration", "")
    FACTORED_PARAMETERS.check(hypothesis.whole.n_params, "Enumeration", "")


def _indicators(keys: Array) -> Array:
    return (np.unique(keys)[:, None] == keys).astype(float)


def _sufficient_rows(hypothesis: Hypothesis, codes: Array) -> Array:
    """The design on some cells, with a row for each parameter and each group."""
    component = hypothesis.whole
    design = component.design
    places = component.space.locate(codes)
    assert design is not None
    entries = (np.ones(len(places)), places, np.arange(len(places) + 1))
    rows = design.combine(sparse.csr_array(entries, shape=(len(places), component.space.size))).T
    if isinstance(hypothesis.joint, Hierarchy) and hypothesis.joint.coding == "effect":
        # Of two categories, effect coding gives the first a parameter, and dummy coding the second.
        _, places_of_params = hypothesis.joint.layout(component.space.axes[0])
        rows = rows * (-1.0) ** np.count_nonzero(places_of_params, axis=1)[:, None]
    if design.groups is not None:
        rows = np.vstack([rows, _indicators(design.groups[places])])
    return rows[rows.any(axis=1)]


def _fixed_margins(fit: Fit, codes: Array, statistics: Array) -> Array:
    """Marginal totals that the statistics imply, such as those of reference categories."""
    design = fit.hypothesis.whole.design
    shape = fit.data.shape
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    margins = {(), fit.hypothesis.strata.axes, *combinations(axes, 1), *combinations(axes, 2)}
    margins.update(design.generators if isinstance(design, TensorDesign) else ())
    rows = np.vstack([_indicators(cell_keys(codes, shape, each)) for each in sorted(margins)])
    return rows[~_varies(rows, _eliminate(statistics).basis)]


def _scaled(rows: Array) -> Array:
    """The rows that are not zero, each divided by its largest entry."""
    rows = rows[rows.any(axis=1)]
    return rows / np.abs(rows).max(axis=1, keepdims=True, initial=0.0)


def _varies(rows: Array, moves: Array, tolerance: float = _ZERO) -> Array:
    """Marks the rows that some move changes."""
    return (np.abs(rows @ moves) > tolerance * np.abs(moves).sum(axis=0)).any(axis=1)


def _closing_order(holds: Array) -> Array:
    """An order of the cells that always completes the total with the fewest cells to go."""
    order: list[int] = []
    left = holds.sum(axis=1)
    waiting = np.ones(holds.shape[1], dtype=bool)
    while left.any():
        cells = np.flatnonzero(holds[np.where(left > 0, left, np.inf).argmin()] & waiting)
        order += cells.tolist()
        left = left - holds[:, cells].sum(axis=1)
        waiting[cells] = False
    return np.array([*order, *np.flatnonzero(waiting)], dtype=np.intp)


class _Elimination(NamedTuple):
    echelon: Array  # the independent equations, each solved for one unknown
    free: Array  # marks the other unknowns
    basis: Array  # a solution for each free unknown


def _eliminate(rows: Array) -> _Elimination:
    """Solve rows @ z = 0 by Gauss-Jordan elimination, with the earliest unknowns left free."""
    rows = _scaled(rows)
    free = np.ones(rows.shape[1], dtype=bool)
    unused = np.ones(len(rows), dtype=bool)
    pivots = []
    for column in reversed(range(len(free))):
        sizes = np.abs(rows[:, column]) * unused
        if sizes.max(initial=0.0) > _ZERO:
            pivot = int(sizes.argmax())
            equation = rows[pivot] / rows[pivot, column]
            touched = np.flatnonzero(rows[:, column])
            rows[touched] -= np.outer(rows[touched, column], equation)
            rows[pivot] = equation
            unused[pivot] = False
            free[column] = False
            pivots.append(pivot)
    echelon = rows[pivots[::-1]]
    echelon = np.where(np.abs(echelon - echelon.round()) < _ZERO, echelon.round(), echelon)
    moves = np.eye(len(free))[:, free]
    moves[~free] = -echelon[:, free]
    return _Elimination(echelon, free, moves)
