"""A distribution as a product of conditional tables, some of which may serve several times.

The tables' cells are stacked in one vector of *chances*. They sum to one in each *context*, which
is a cell of the variables that a table is given. A second axis, if any, runs over the starts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.junction_tree import Tree, junction_tree
from skcat._cells.tree.posterior import Posterior
from skcat._cells.tree.product import Product
from skcat._limits import LISTED_CELLS
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Axes, Sparse

FEWER_TIES = "Use fewer classes, or drop terms that tie many variables together."


@dataclass(frozen=True, eq=False)
class Factor:
    """One conditional table. Each of its `uses` lists `n_given` variables, and then the others.

    Its logs are design θ + offset, up to a constant in each context. With no design it is free.
    """

    uses: tuple[Axes, ...]
    n_given: int
    design: Array | None = None
    offset: Array | float = 0.0
    allowed: Array | bool = True
    # What random starts lean towards, as a multiplier for each cell.
    likely: Array | float = 1.0


class Network:
    """The product of the `factors`, on variables of this `shape`."""

    def __init__(self, shape: tuple[int, ...], factors: tuple[Factor, ...]) -> None:
        self.shape, self.factors = shape, factors
        sizes = [count_cells(shape, factor.uses[0]) for factor in factors]
        LISTED_CELLS.check(sum(sizes), "This model", FEWER_TIES)
        self.starts = np.cumsum([0, *sizes])
        self.size = int(self.starts[-1])
        widths = [count_cells(shape, factor.uses[0][factor.n_given :]) for factor in factors]
        self._widths = np.repeat(widths, np.array(sizes) // widths)
        self._first_cells = np.cumsum(self._widths) - self._widths
        self.contexts = np.repeat(np.arange(len(self._widths)), self._widths)
        self.uses = [(number, axes) for number, each in enumerate(factors) for axes in each.uses]

    def cells(self, factor: int) -> slice:
        return slice(*self.starts[factor : factor + 2])

    def width(self, factor: int) -> int:
        """The number of cells in each of a table's contexts."""
        return int(self._widths[self.contexts[self.starts[factor]]])

    def stack(self, values: list) -> Array:
        """One vector from a value or a vector for each factor."""
        return np.concatenate(list(map(np.broadcast_to, values, np.diff(self.starts))))

    @cached_property
    def offset(self) -> Array:
        return self.stack([factor.offset for factor in self.factors]).astype(float)

    @cached_property
    def allowed(self) -> Array:
        """The cells that the model lets be positive."""
        return self.reached(self.stack([factor.allowed for factor in self.factors]))

    @cached_property
    def is_estimated(self) -> Array:
        """The allowed cells of the tables that have parameters."""
        has_params = [each.design is None or each.design.size > 0 for each in self.factors]
        return self.allowed & self.stack(has_params)

    # Within contexts

    def context_sums(self, values: Array) -> Array:
        """For each cell, the sum over its context."""
        return np.add.reduceat(values, self._first_cells)[self.contexts]

    def normalised(self, counts: Array) -> Array:
        """Chances in proportion to `counts`; zero in a context that has none."""
        return divide(counts, self.context_sums(counts))

    def softmax(self, logs: Array, support: Array) -> Array:
        """Chances with these logs, up to a constant in each context, and zero off `support`."""
        logs = np.where(support, logs.T, -np.inf).T
        highest = np.nan_to_num(np.maximum.reduceat(logs, self._first_cells), neginf=0.0)
        return self.normalised(np.exp(logs - highest[self.contexts]))

    def centred(self, columns: Array, chances: Array) -> Array:
        """The columns less their means in each context."""
        return columns - self.context_sums(columns * chances[:, None])

    def largest(self, values: Array) -> Array:
        """Marks one cell in each context: the first with its highest value."""
        is_largest = np.zeros(self.size, dtype=bool)
        is_largest[np.lexsort((-values, self.contexts))[self._first_cells]] = True
        return is_largest

    def cell_of(self, use: int, codes: Array) -> Array:
        """For rows with no gap in a use's variables, their cells among the chances."""
        factor, axes = self.uses[use]
        return self.starts[factor] + cell_keys(codes, self.shape, axes)

    # On the junction tree

    @cached_property
    def tree(self) -> Tree:
        return junction_tree(tuple(axes for _, axes in self.uses))

    @cached_property
    def cliques(self) -> Margins:
        cliques = Margins(Strata.none(self.shape), self.tree.cliques)
        LISTED_CELLS.check(cliques.size, "This model", FEWER_TIES)
        return cliques

    @cached_property
    def placement(self) -> Sparse:
        """The 0/1 matrix that adds the logs of the chances into those of the cliques' tables."""
        cliques, rows, columns = self.cliques, [], []
        homes = {
            axis: home for home, axes in reversed(list(enumerate(cliques.axes))) for axis in axes
        }
        for factor, axes in self.uses:
            home = max(homes[axis] for axis in axes)
            held, cells = cliques.axes[home], cliques.positions(home)[0]
            sizes = [self.shape[axis] for axis in held]
            codes = codes_of_cells(cells - cells[0], sizes)
            rows.append(cells)
            columns.append(self.starts[factor] + cell_keys(codes, sizes, [*map(held.index, axes)]))
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.ones(len(places[0])), places), shape=(cliques.size, self.size))

    def potentials(self, chances: Array) -> Array:
        """Tables on the cliques whose product is the distribution."""
        with np.errstate(divide="ignore"):
            return np.exp(self.placement @ np.log(chances))

    @cached_property
    def _nothing_observed(self) -> Evidence:
        return Evidence(self.shape, self.tree, np.full((1, len(self.shape)), -1, dtype=np.int8))

    def _in_cliques(self, chances: Array) -> Array:
        return Posterior(self._nothing_observed, self.potentials(chances)).counts()

    def expected(self, chances: Array) -> Array:
        """How often one individual is expected to use each cell."""
        return self.placement.T @ self._in_cliques(chances)

    def reached(self, support: Array) -> Array:
        """The cells of `support` whose contexts can occur."""
        return support if support.all() else self.expected(support * 1.0) > 0

    def product(self, chances: Array, total: float) -> Product:
        """The expected counts of `total` individuals."""
        parts = np.split(total * self._in_cliques(chances), self.cliques.starts[1:-1])
        tables = [
            part.reshape(1, *(self.shape[axis] for axis in axes))
            for part, axes in zip(parts, self.tree.cliques, strict=True)
        ]
        return Product(self.cliques.strata, self.tree, tables)

    def read(self, table: Distribution) -> Array:
        """The chances that a table of the network's variables has, pooled over each one's uses."""
        assert table.product is not None
        counts = np.zeros(self.size)
        for factor, axes in self.uses:
            counts[self.cells(factor)] += table.product.margin(axes).ravel()
        return self.normalised(counts)
