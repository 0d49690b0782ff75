"""A model of margins, stated as a nonlinear program for the interior-point method.

The unknowns are the occupied cells and the mass in the empty ones. That mass matters only through
its margins. So in place of a list of empty cells there is one *free table* for each clique of the
margins' junction tree, and neighbouring tables must agree on their separator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution, possible_cells
from skcat._cells.margins import Margins
from skcat._cells.tree.junction_tree import Tree, junction_tree
from skcat._cells.tree.product import Product
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._hypothesis.compiled.equations import CellSumMask
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._limits import CONSTRAINTS, MATRIX_ENTRIES
from skcat._numerics.interior_point.program import (
    LIKELIHOOD,
    ConstraintJacobian,
    Criterion,
    NonlinearProgram,
    PartialCounts,
)
from skcat._numerics.linear_algebra import is_faster_dense, padded_places, times
from skcat._typing import Array, Sparse

_OTHER_METHODS = (
    "Maximum likelihood needs the joint table of margins that overlap in cycles. Use "
    'method="wls" or method="gee", which need only the occupied cells.'
)


class Unknowns(NamedTuple):
    """The non-negative unknowns x, and how they add up.

    In each batch, `incidence @ x` gives the constraints' features and then `n_links` differences
    between neighbouring free tables, which must be zero. `counts` is zero for the free unknowns.
    `costs @ x` is the table's total, and `table(x)` the table itself.
    """

    counts: Array
    costs: Array
    batches: Array
    incidence: Array | Sparse
    n_links: int
    table: Callable[[Array], Distribution]


def on_cells(constraints: Constraints, cells: Counts) -> Unknowns:
    """One unknown for each of the given cells."""
    margins = constraints.margins
    n_cells = len(cells.values)
    MATRIX_ENTRIES.check(n_cells * margins.n_entries, "This model", "Leave out some variables.")
    positions, values = (part.ravel() for part in margins.entries(cells.codes))
    columns = np.repeat(np.arange(n_cells), margins.n_entries)
    incidence = _matrix(positions, columns, values, (margins.size, n_cells), margins)
    batches = margins.strata.locate(cells.codes)
    table = partial(_listed_table, margins.shape, cells.codes)
    return Unknowns(
        cells.values, np.ones(n_cells), batches, constraints.to_features(incidence), 0, table
    )


def _listed_table(shape: tuple[int, ...], codes: Array, values: Array) -> Distribution:
    return Distribution(shape, Counts(codes, values))


def _matrix(
    rows: Array, columns: Array, values: Array | float, shape: tuple[int, int], margins: Margins
) -> Array | Sparse:
    """A matrix from its entries, dense or sparse, whichever is faster."""
    is_full = len(rows) >= shape[0] * shape[1]
    if len(margins.strata) == 1 and (is_full or is_faster_dense(shape)):
        matrix = np.zeros(shape)
        matrix[rows, columns] = values
        return matrix
    return sparse.csr_array((np.broadcast_to(values, len(rows)), (rows, columns)), shape=shape)


def with_empty_cells(hypothesis: Hypothesis, constraints: Constraints, counts: Counts) -> Unknowns:
    """Unknowns for the occupied cells and for the empty ones: as free tables, or else listed."""
    if len(counts.values) == hypothesis.n_cells:
        return on_cells(constraints, counts)
    strata = hypothesis.strata
    inner = tuple(
        tuple(axis for axis in axes if axis not in strata.axes) for axes in constraints.margins.axes
    )
    tree = junction_tree(inner)
    if len(hypothesis.zeros) or tree.cliques == (strata.other_axes,):
        _check_free_cells(hypothesis.n_cells, constraints)
        space = Margins.whole(strata)
        cells = np.flatnonzero(possible_cells(space, hypothesis.zeros))
        return on_cells(constraints, Counts(space.cell_codes(cells), space.tabulate(counts)[cells]))
    if not tree.cliques:
        return on_cells(constraints, counts)
    return _with_free_tables(hypothesis, constraints, counts, tree, inner)


def _check_free_cells(n_cells: int, constraints: Constraints) -> None:
    # An entry of the incidence matrix is held several times over while the solver runs.
    MATRIX_ENTRIES.check(4 * n_cells * constraints.margins.n_entries, "This model", _OTHER_METHODS)


def _with_free_tables(
    hypothesis: Hypothesis,
    constraints: Constraints,
    counts: Counts,
    tree: Tree,
    inner: tuple[tuple[int, ...], ...],
) -> Unknowns:
    """The occupied cells, then a free table for each clique. `inner` are the margins' own axes."""
    strata = hypothesis.strata
    margins = constraints.margins
    free = Margins(strata, tree.cliques)
    _check_free_cells(free.size // len(tree.cliques), constraints)
    links = Margins(strata, tuple(map(tree.separator, range(1, len(tree.cliques)))))
    n_occupied = len(counts.values)
    batch_of_stratum = margins.strata.locate(strata.cell_codes((), np.arange(len(strata))))
    slots, strata_per_batch = padded_places(batch_of_stratum)
    n_links = strata_per_batch * links.width
    CONSTRAINTS.check(constraints.width + n_links, "This model", _OTHER_METHODS)

    def row_of_margin(positions: Array) -> Array:
        return positions + positions // margins.width * n_links

    def row_of_link(positions: Array) -> Array:
        positions = slots[positions // links.width] * links.width + positions % links.width
        return positions + (positions // n_links + 1) * margins.width

    # The entries, as (rows, columns, sign): occupied cells, free cells in margins, and in links.
    codes = [Margins(strata, (clique,)).cell_codes() for clique in tree.cliques]
    columns = [n_occupied + free.positions(clique).ravel() for clique in range(len(codes))]
    occupied = row_of_margin(margins.locate_all(counts.codes).T)
    entries = [(occupied.ravel(), np.tile(np.arange(n_occupied), len(margins.axes)), 1.0)]
    for margin, axes in enumerate(inner):
        home = next(c for c, clique in enumerate(tree.cliques) if set(axes).issubset(clique))
        entries.append((row_of_margin(margins.locate(codes[home], margin)), columns[home], 1.0))
    for link, parent in enumerate(tree.parents[1:]):
        # A clique with no parent shares only its total, with the first.
        for clique, sign in (link + 1, 1.0), (max(parent, 0), -1.0):
            entries.append((row_of_link(links.locate(codes[clique], link)), columns[clique], sign))
    incidence = _matrix(
        np.concatenate([rows for rows, _, _ in entries]),
        np.concatenate([column for _, column, _ in entries]),
        np.repeat([sign for _, _, sign in entries], [len(rows) for rows, _, _ in entries]),
        (margins.size + constraints.n_batches * n_links, n_occupied + free.size),
        margins,
    )
    if constraints.transform is not None:
        keep = sparse.eye_array(n_links)
        incidence = sparse.csr_array(sparse.block_diag([constraints.transform, keep])) @ incidence
    free_batches = np.repeat(batch_of_stratum, free.width)
    return Unknowns(
        np.append(counts.values, np.zeros(free.size)),
        np.append(np.ones(n_occupied), np.full(free.size, 1 / len(tree.cliques))),
        np.append(margins.strata.locate(counts.codes), free_batches),
        incidence,
        n_links,
        partial(_spread_table, counts.codes, free, tree),
    )


def _spread_table(codes: Array, free: Margins, tree: Tree, values: Array) -> Distribution:
    """The occupied cells, plus the free mass spread as the product of its tables."""
    listed = Counts(codes, values[: len(codes)])
    mass = values[len(codes) :]
    if not mass.any():
        return Distribution(free.shape, listed)
    tables = [
        mass[free.positions(clique)].reshape(-1, *(free.shape[axis] for axis in axes))
        for clique, axes in enumerate(tree.cliques)
    ]
    product = Product(free.strata, tree, tables).calibrated()
    return Distribution(
        free.shape, listed, Product.spread(free.strata, tree, product.tables, product.totals)
    )


@dataclass(frozen=True, eq=False)
class MarginalProblem:
    """A hypothesis's constraints on its unknowns, with any partly classified counts.

    `extra_costs` discourage mass in some unknowns.
    """

    unknowns: Unknowns
    constraints: Constraints
    criterion: Criterion = LIKELIHOOD
    partial: PartialCounts | None = None
    extra_costs: Array | float = 0.0

    @cached_property
    def program(self) -> NonlinearProgram:
        unknowns = self.unknowns
        total = unknowns.counts.sum() + (0.0 if self.partial is None else self.partial.counts.sum())
        return NonlinearProgram(
            counts=unknowns.counts,
            costs=unknowns.costs,
            batches=unknowns.batches,
            incidence=unknowns.incidence,
            equations=_LinkedEquations(self.constraints, unknowns.n_links, total),
            criterion=self.criterion,
            partial=self.partial,
            extra_costs=self.extra_costs,
        )

    def features(self, values: Array) -> Array:
        return self.program.sums(values)[:, : self.constraints.width].ravel()

    def zero_cell_sums(self, values: Array) -> CellSumMask:
        return self.constraints.zero_cell_sums(self.features(values))

    def raising(self, cell_sums: CellSumMask, features: Array) -> Array:
        """Marks the unknowns whose growth from `features` would raise some of `cell_sums`."""
        marks = self.constraints.raising(cell_sums, features).astype(float)
        marks = marks.reshape(self.constraints.n_batches, -1)
        marks = np.pad(marks, ((0, 0), (0, self.unknowns.n_links)))
        return self.unknowns.incidence.T @ marks.ravel() > 0


class _LinkedEquations:
    """The constraints on the features, and then that each link is zero, as a share of a batch."""

    def __init__(self, constraints: Constraints, n_links: int, total: float) -> None:
        self._constraints = constraints
        self._n_links = n_links
        self._width = constraints.width
        self._link_scale = constraints.n_batches / total
        self.is_linear = constraints.is_linear
        self.shared = np.pad(constraints.shared, ((0, 0), (0, n_links), (0, 0)))
        self.one_sided = np.pad(constraints.one_sided, ((0, 0), (0, n_links)))

    def violation(self, sums: Array) -> Array:
        if not self.is_linear or self.shared.size:
            return self._violation(sums)
        slopes, at_zero = self._affine
        return times(slopes.jacobian, sums) + at_zero

    def slopes(self, sums: Array) -> ConstraintJacobian:
        return self._affine[0] if self.is_linear else self._slopes(sums)

    def curvature(self, sums: Array, multipliers: Array) -> Array:
        own = multipliers[:, : multipliers.shape[1] - self._n_links]
        return self._constraints.curvature(sums[:, : self._width].ravel(), own)

    @cached_property
    def _affine(self) -> tuple[ConstraintJacobian, Array]:
        zero = np.zeros((len(self.shared), self._width + self._n_links))
        return self._slopes(zero), self._violation(zero)

    def _violation(self, sums: Array) -> Array:
        violation = self._constraints.violation(sums[:, : self._width].ravel())
        return np.hstack([violation, sums[:, self._width :] * self._link_scale])

    def _slopes(self, sums: Array) -> ConstraintJacobian:
        jacobian, sizes = self._constraints.jacobian(sums[:, : self._width].ravel())
        if not self._n_links:
            return ConstraintJacobian(jacobian, sizes)
        _, height, width = jacobian.shape
        padding = (0, 0), (0, self._n_links), (0, self._n_links)
        jacobian = np.pad(jacobian, padding)
        sizes = np.pad(sizes, padding)
        links = np.arange(self._n_links)
        jacobian[:, height + links, width + links] = self._link_scale
        sizes[:, height + links, width + links] = self._link_scale**2
        return ConstraintJacobian(jacobian, sizes)
