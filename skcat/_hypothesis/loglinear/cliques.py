"""A hierarchical model as a product of tables on the cliques of its triangulation.

Everything here is a vector over the cliques' cells, stacked. A *table* holds the expected counts
in those cells. *Potentials* are any tables whose product is in proportion to the whole table.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import Counts, cell_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._cells.tree.product import Product
from skcat._hypothesis.loglinear.designs import Basis, MatrixDesign
from skcat._hypothesis.loglinear.structure import FEWER_CELLS, Hierarchy
from skcat._limits import LISTED_CELLS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import dense, divide, from_triplets
from skcat._typing import Array, Axes, Sparse


@dataclass(frozen=True, eq=False)
class CliqueDesign(MatrixDesign):
    """The logs of the potentials are Xθ, with each term in one clique.

    Adding a function of a separator to one clique and taking it from the next changes no cell of
    the whole table. The columns of `shifts` do that, and are eliminated from ranks and fits.
    """

    shifts: Sparse = None

    def _live_shifts(self, weights: Array) -> Sparse:
        return self.shifts[:, np.flatnonzero(abs(self.shifts).T @ weights)]

    def profile_information(self, weights: Array) -> Array:
        shifts = self._live_shifts(weights)
        weighted = shifts.T @ sparse.diags_array(weights)
        cross = dense(weighted @ self.matrix)
        explained = cross.T @ splu(sparse.csc_array(weighted @ shifts)).solve(cross)
        return self.information(weights) - explained

    def project(self, weights: Array, values: Array) -> Array:
        columns = sparse.hstack([self.matrix, self._live_shifts(weights)], format="csr")
        weighted = columns.T @ sparse.diags_array(weights)
        return splu(sparse.csc_array(weighted @ columns)).solve(weighted @ values)[: self.n_params]


class Cliques:
    """The cliques of a hierarchy's triangulation, and the conversions between their vectors."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.shape = hierarchy.shape
        self.tree = hierarchy.triangulation
        self.margins = Margins(Strata.none(self.shape), self.tree.cliques)
        self._bases: list[tuple[Array, Basis]] = []

    def check_size(self) -> None:
        LISTED_CELLS.check(self.margins.size, "This loglinear model", FEWER_CELLS)

    @cached_property
    def is_decomposable(self) -> bool:
        return self.hierarchy.sorted_terms.issuperset(self.tree.cliques)

    @cached_property
    def generators(self) -> tuple[Axes, ...]:
        """The terms that lie within no other."""
        terms = [tuple(sorted(term)) for term in self.hierarchy.terms]
        lower = {term[:at] + term[at + 1 :] for term in terms for at in range(len(term))}
        return tuple(term for term in terms if term not in lower)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.margins.starts)

    @cached_property
    def even(self) -> Array:
        """The table of one individual spread evenly over all the cells."""
        return np.repeat(1 / self.sizes, self.sizes)

    def home(self, axes: Axes) -> int:
        """The first clique that holds `axes`, which must lie within a term."""
        return max((self._homes[axis] for axis in axes), default=0)

    @cached_property
    def _homes(self) -> dict[int, int]:
        return self.tree.homes()

    def cells(self, clique: int) -> Array:
        return np.arange(*self.margins.starts[clique : clique + 2])

    def keys(self, clique: int, axes: Axes) -> Array:
        """For each cell of a clique, its cell in the margin of some of the clique's `axes`."""
        held = self.tree.cliques[clique]
        sizes = [self.shape[axis] for axis in held]
        codes = codes_of_cells(np.arange(self.sizes[clique]), sizes)
        return cell_keys(codes, sizes, [held.index(axis) for axis in axes])

    @cached_property
    def _separators(self) -> Margins:
        separators = map(self.tree.separator, range(len(self.sizes)))
        return Margins(self.margins.strata, tuple(separators))

    @cached_property
    def _contexts(self) -> Array:
        """Each cell's place among the stacked cells of the separators."""
        pairs = enumerate(zip(self._separators.starts, self._separators.axes, strict=False))
        return np.concatenate([start + self.keys(clique, axes) for clique, (start, axes) in pairs])

    def conditionals(self, counts: Array) -> Array:
        """Potentials that are each clique's shares of `counts`, given its separator."""
        return divide(counts, np.bincount(self._contexts, counts)[self._contexts])

    @cached_property
    def no_evidence(self) -> Evidence:
        return Evidence.none(self.shape, self.tree)

    def probabilities(self, potentials: Array) -> Array:
        """The table of one individual."""
        return Posterior(self.no_evidence, potentials).counts()

    def spread_over(self, support: Array) -> Array:
        """A table of total one on `support`, uniform in each clique given its separator."""
        return self.probabilities(self.conditionals(support.astype(float)))

    def evidence(self, counts: Counts) -> Evidence:
        return Evidence(self.shape, self.tree, *counts)

    def distribution(self, table: Array) -> Distribution:
        parts = zip(np.split(table, self.margins.starts[1:-1]), self.tree.cliques, strict=True)
        tables = [part.reshape(1, *(self.shape[axis] for axis in axes)) for part, axes in parts]
        return Distribution(self.shape, product=Product(self.margins.strata, self.tree, tables))

    def total(self, table: Array) -> float:
        return float(table[: self.sizes[0]].sum())

    def log_potentials(self, table: Array) -> Array:
        """Logs that sum to those of the whole table's expected counts; 0 where `table` is."""
        potentials = self.conditionals(table)
        potentials[: self.sizes[0]] *= self.total(table)
        return np.log(np.where(table > 0, potentials, 1.0))

    def within(self, strata: Strata) -> Array:
        """The cells that some of these `strata` reach."""
        clique = self.home(strata.axes)
        potentials = np.ones(self.margins.size)
        potentials[self.cells(clique)] = np.isin(self.keys(clique, strata.axes), strata.keys)
        return (potentials if potentials.all() else self.probabilities(potentials)) > 0

    @cached_property
    def design(self) -> CliqueDesign:
        """A column for each of the hierarchy's parameters, in its own coding."""
        hierarchy = self.hierarchy
        triplets = []
        MATRIX_ENTRIES.check(
            sum(int(self.sizes[self.home(term)]) for term in hierarchy.terms),
            "This model's design",
            FEWER_CELLS,
        )
        for term, start in zip(hierarchy.terms, hierarchy.starts, strict=False):
            # A term's first factor changes fastest.
            clique = self.home(term)
            axes = term[::-1]
            own = _contrasts(tuple(self.shape[axis] for axis in axes), hierarchy.coding)
            part = own[self.keys(clique, axes)].tocoo()
            triplets.append((part.data, part.row + self.margins.starts[clique], part.col + start))
        matrix = from_triplets(triplets, (self.margins.size, hierarchy.n_params))
        return CliqueDesign(matrix, shifts=self._shifts())

    def _shifts(self) -> Sparse:
        """A root other than the first shares a constant with the first."""
        separators = self._separators
        triplets = []
        for clique, parent in list(enumerate(self.tree.parents))[1:]:
            for sign, holder in ((1.0, clique), (-1.0, max(parent, 0))):
                columns = separators.starts[clique] + self.keys(holder, separators.axes[clique])
                triplets.append((np.full(len(columns), sign), self.cells(holder), columns))
        return from_triplets(triplets, (self.margins.size, separators.size))

    def basis_on(self, support: Array) -> Basis:
        """The design at full rank on the cells of `support`, which must agree across cliques."""
        if support.all():
            return Basis(self.design, None, np.zeros((self.design.n_params, 0)))
        for cells, basis in self._bases:
            if np.array_equal(cells, support):
                return basis
        self._bases = [*self._bases[-1:], (support.copy(), basis := self.design.restrict(support))]
        return basis

    def dimension(self, support: Array) -> int:
        """The number of free parameters on `support`, with one for the total."""
        if not self.is_decomposable:
            return self.hierarchy.n_params if support.all() else self.basis_on(support).rank
        return int(support.sum()) - len(np.unique(self._contexts[support])) + 1


@lru_cache(maxsize=4)
def cliques_of(hierarchy: Hierarchy) -> Cliques:
    return Cliques(hierarchy)


@lru_cache(maxsize=32)
def _contrasts(sizes: tuple[int, ...], coding: str) -> Sparse:
    """A term's columns on its own margin."""

    def of_variable(size: int) -> Sparse:
        contrasts = sparse.eye_array(size - 1, format="csr")
        if coding == "dummy":
            return sparse.vstack([sparse.csr_array((1, size - 1)), contrasts])
        return sparse.vstack([contrasts, sparse.csr_array(-np.ones((1, size - 1)))])

    product = sparse.csr_array(reduce(sparse.kron, map(of_variable, sizes), sparse.eye_array(1)))
    product.eliminate_zeros()
    return product
