"""A measure on ridit scores (Bross 1958), which are themselves a function of the table.

Ridits are those of all strata together, and variables that are compared share theirs. So such a
measure is not a function of one margin at a time: it takes every margin of every stratum at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from skcat._limits import MATRIX_ENTRIES
from skcat._table import TableData
from skcat._table.scores import sharing_ridits
from skcat._typing import Array, Axes
from skcat.measures._arithmetic import quiet, weigh
from skcat.measures._binding import BoundMeasure, MarginInfo, Measure, bind
from skcat.measures._functions import Affine, Function, Ratio
from skcat.measures._links import apply_link

# Ridits lie between 0 and 1, and this step leaves about ten digits in a central difference.
_STEP = 1e-5
# A slope this far below the terms that it sums is the error of those differences.
_CANCELLED = 1e-8


@dataclass(frozen=True, eq=False)
class _Term:
    """The measure of one margin, and the ridits that it needs.

    Within a stratum's stacked cells, the margin is at `cells`, and `ridits` is a function of those
    at `pool`. `places` says where each ridit-scored variable finds its scores among the ridits.
    """

    measure: Measure
    names: tuple[str, ...]
    labels: tuple[Sequence, ...]
    fixed_scores: dict[int, Array]
    places: dict[int, slice]
    ridits: Function
    cells: slice
    pool: slice
    rows: slice

    def given(self, ridits: Array) -> Function:
        """The measure as a function of the margin's counts, with the ridits held fixed."""
        scores = self.fixed_scores | {place: ridits[at] for place, at in self.places.items()}
        margin = MarginInfo(self.names, self.labels, scores.__getitem__)
        return bind(self.measure, margin, poisson=True).function

    def pooled(self, table: Array) -> Array:
        return table[:, self.pool].sum(axis=0, keepdims=True)

    def value(self, table: Array) -> Array:
        return self.given(self.ridits.value(self.pooled(table))[0]).value(table[:, self.cells])

    def add_jacobian(self, total: Array, table: Array) -> None:
        """Add to `total`, whose axes are stratum, component, stratum, cell."""
        own = table[:, self.cells]
        pooled = self.pooled(table)
        each = np.arange(len(table))
        ridits = self.ridits.value(pooled)[0]
        differences = [up.value(own) - down.value(own) for up, down in self._either_side(ridits)]
        by_ridit = np.stack(differences, axis=2) / (2 * _STEP)
        direct = self.given(ridits).jacobian(own)
        slopes = total[:, self.rows]
        slopes[each, :, each, self.cells] += direct
        slopes[..., self.pool] += (by_ridit @ self.ridits.jacobian(pooled))[:, :, None]
        # A mean on its own ridits is a constant, and must not count as a constraint.
        slopes[np.abs(slopes) < _CANCELLED * np.abs(direct).max(axis=2)[:, :, None, None]] = 0.0

    def add_curvature(self, total: Array, table: Array, weights: Array) -> None:
        """Add to `total`, whose axes are stratum, cell, stratum, cell."""
        own = table[:, self.cells]
        pooled = self.pooled(table)
        each = np.arange(len(table))
        ridits = self.ridits.value(pooled)[0]
        ridit_jacobian = self.ridits.jacobian(pooled)[0]
        total[each, self.cells, each, self.cells] += self.given(ridits).curvature(own, weights)

        sides = self._either_side(ridits)
        differences = [weigh(weights, up.jacobian(own) - down.jacobian(own)) for up, down in sides]
        mixed = np.stack(differences, axis=2) / (2 * _STEP) @ ridit_jacobian
        total[:, self.cells, :, self.pool] += mixed[:, :, None]
        total[:, self.pool, :, self.cells] += mixed.transpose(2, 0, 1)

        gradient, hessian = self._derivatives_by_ridits(own, weights, ridits)
        curvature = (
            ridit_jacobian.T @ hessian @ ridit_jacobian
            + self.ridits.curvature(pooled, gradient[None])[0]
        )
        total[:, self.pool, :, self.pool] += curvature[:, None]

    def _either_side(self, ridits: Array) -> list[tuple[Function, Function]]:
        steps = _STEP * np.eye(len(ridits))
        return [(self.given(ridits + step), self.given(ridits - step)) for step in steps]

    def _derivatives_by_ridits(
        self, own: Array, weights: Array, ridits: Array
    ) -> tuple[Array, Array]:
        """The gradient and Hessian of the weighted sum of the measure, by forward differences."""

        def summed(step: Array | float) -> float:
            return float(np.nansum(weights * self.given(ridits + step).value(own)))

        steps = _STEP * np.eye(len(ridits))
        base = summed(0.0)
        differences = np.array([summed(step) - base for step in steps])
        second = np.empty_like(steps)
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            second[i, j] = second[j, i] = (
                summed(steps[i] + steps[j]) - base - differences[i] - differences[j]
            )
        return (differences - second.diagonal() / 2) / _STEP, second / _STEP**2


class OnRidits(Function):
    """From the counts of all margins to their measures, both stacked by stratum, then margin."""

    is_scale_free = True

    def __init__(self, terms: list[_Term], n_strata: int) -> None:
        self._terms = terms
        self._n_strata = n_strata
        self._height = terms[-1].rows.stop
        self._width = terms[-1].cells.stop
        self.size = n_strata * self._height

    def _tables(self, p: Array) -> Array:
        return p.reshape(len(p), self._n_strata, self._width)

    @quiet
    def value(self, p: Array) -> Array:
        values = [[term.value(table) for term in self._terms] for table in self._tables(p)]
        return np.reshape([np.hstack(each) for each in values], (len(p), self.size))

    @quiet
    def jacobian(self, p: Array) -> Array:
        totals = np.zeros((len(p), self._n_strata, self._height, self._n_strata, self._width))
        for total, table in zip(totals, self._tables(p), strict=True):
            for term in self._terms:
                term.add_jacobian(total, table)
        return totals.reshape(len(p), self.size, -1)

    @quiet
    def curvature(self, p: Array, weights: Array) -> Array:
        totals = np.zeros((len(p), *(self._n_strata, self._width) * 2))
        weights = weights.reshape(len(p), self._n_strata, self._height)
        for total, table, own in zip(totals, self._tables(p), weights, strict=True):
            for term in self._terms:
                term.add_curvature(total, table, own[:, term.rows])
        return totals.reshape(*p.shape, -1)


def on_ridits(
    data: TableData,
    margins: Sequence[Axes],
    measure: Measure,
    bounds: Sequence[BoundMeasure],
    link: str,
    scores: Any,
    n_strata: int,
) -> Function | None:
    """link(measure) of all margins at once, or None if no ridit enters the measure."""
    scored = {axes[i] for axes, bound in zip(margins, bounds, strict=True) for i in bound.scores}
    if not sharing_ridits(data, scored, scores):
        return None
    cells = _slices([int(np.prod([data.shape[axis] for axis in axes])) for axes in margins])
    rows = _slices([bound.function.size for bound in bounds])
    MATRIX_ENTRIES.check(
        n_strata**2 * rows[-1].stop * cells[-1].stop,
        "A measure on ridits, which are pooled over all strata,",
        "Use fewer strata or margins, or give numbers as scores.",
    )
    terms = []
    for axes, bound, own_cells, own_rows in zip(margins, bounds, cells, rows, strict=True):
        ridits, places = _ridits_of(data, axes, margins, measure, scores)
        names = tuple(str(data.names[axis]) for axis in axes)
        labels = tuple(data.labels[axis] for axis in axes)
        pool = slice(None) if measure.arity == 1 else own_cells
        terms.append(
            _Term(measure, names, labels, bound.scores, places, ridits, own_cells, pool, own_rows)
        )
    return apply_link(link, OnRidits(terms, n_strata), n_strata * cells[-1].stop, False)


def _slices(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def _ridits_of(
    data: TableData, axes: Axes, margins: Sequence[Axes], measure: Measure, scores: Any
) -> tuple[Function, dict[int, slice]]:
    """One margin's ridits as a function of the cells that they rest on, and whose each is."""
    sources = margins if measure.arity == 1 else [axes]
    groups = sharing_ridits(data, [axis for source in sources for axis in source], scores)
    if measure.arity != 1 and not measure.compares:
        groups = [(axis,) for group in groups for axis in group]
    groups = [group for group in groups if set(group) & set(axes)]
    answers = [np.hstack([_answers(data, source, group) for source in sources]) for group in groups]
    if not answers:
        # A margin with no ridit, beside others that have some, gets an unused placeholder.
        answers = [np.ones((1, sum(np.prod([data.shape[a] for a in each]) for each in sources)))]
    below = np.vstack([each.cumsum(axis=0) - each / 2 for each in answers])
    everyone = np.vstack([np.broadcast_to(each.sum(axis=0), each.shape) for each in answers])
    spans = _slices([data.shape[group[0]] for group in groups])
    places = {
        axes.index(axis): span
        for group, span in zip(groups, spans, strict=True)
        for axis in set(group) & set(axes)
    }
    return Ratio(Affine(below), Affine(everyone)), places


def _answers(data: TableData, margin: Axes, group: Axes) -> Array:
    """For each category and each cell of a margin, how many of the group's variables have it."""
    codes = np.indices([data.shape[axis] for axis in margin]).reshape(len(margin), -1)
    categories = np.arange(data.shape[group[0]])[:, None, None]
    return (codes[np.isin(margin, group)] == categories).sum(axis=1)
