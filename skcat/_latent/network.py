"""A Bayesian network: a joint distribution that is a product of conditional ones.

The cells of all its factors are stacked in one vector of probabilities. Margins come from message
passing on a junction tree (Lauritzen and Spiegelhalter 1988).
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import cell_keys
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.junction_tree import Tree, junction_tree
from skcat._cells.tree.posterior import Posterior
from skcat._cells.tree.product import Product
from skcat._latent.factors import SMALLER_MODEL, Contexts, Factor, FreeFactor
from skcat._limits import LISTED_CELLS
from skcat._typing import Array, Axes, Sparse


class Use(NamedTuple):
    """One place of a factor in the product: the factor's number, and its variables there."""

    factor: int
    axes: Axes


class Part(NamedTuple):
    """A factor, or consecutive free ones as one, and where its cells are among the network's."""

    factor: Factor
    cells: slice


class Network:
    """The product of the `factors`, on variables of this `shape`.

    If the latent variables form a Markov chain, `states` has them in order.
    """

    def __init__(
        self, shape: tuple[int, ...], factors: tuple[Factor, ...], states: Axes = ()
    ) -> None:
        self.shape = shape
        self.factors = factors
        self.states = states
        self.starts = np.cumsum([0, *(factor.contexts.size for factor in factors)])
        self.size = int(self.starts[-1])
        LISTED_CELLS.check(self.size, "This model", SMALLER_MODEL)
        self.contexts = Contexts.joined([factor.contexts for factor in factors])
        self.uses = [Use(number, axes) for number, each in enumerate(factors) for axes in each.uses]

    def cells(self, factor: int) -> slice:
        return slice(*self.starts[factor : factor + 2])

    def cell_of(self, use: Use, codes: Array) -> Array:
        """The cell that each row has in one use, in whose variables it has no gap."""
        return self.starts[use.factor] + cell_keys(codes, self.shape, use.axes)

    def stack(self, values: Sequence[Array | float]) -> Array:
        """One vector from a value or a vector for each factor."""
        return np.concatenate(list(map(np.broadcast_to, values, np.diff(self.starts))))

    @cached_property
    def parts(self) -> list[Part]:
        parts = []
        start = 0
        for is_free, run in groupby(self.factors, lambda each: type(each) is FreeFactor):
            for factor in [FreeFactor.joined(list(run))] if is_free else run:
                parts.append(Part(factor, slice(start, start + factor.contexts.size)))
                start += factor.contexts.size
        return parts

    @cached_property
    def offset(self) -> Array:
        return self.stack([factor.offset for factor in self.factors]).astype(float)

    @cached_property
    def allowed(self) -> Array:
        """The cells that the model lets be positive."""
        return self.reachable(self.stack([factor.allowed for factor in self.factors]))

    @cached_property
    def may_vanish(self) -> Array:
        """The allowed cells that can be estimated at zero."""
        return self.allowed & self.stack([factor.has_boundary for factor in self.factors])

    def reachable(self, support: Array) -> Array:
        """The cells of `support` whose contexts can occur."""
        if support.all():
            return support
        return self.expected(self.contexts.normalised(support * 1.0)) > 0

    def closure(self, support: Array) -> Array:
        """The smallest support that the model can have around these cells."""
        parts = [factor.closure(support[cells]) for factor, cells in self.parts]
        return self.reachable(np.concatenate(parts))

    # On the junction tree

    @cached_property
    def tree(self) -> Tree:
        return junction_tree(tuple(use.axes for use in self.uses))

    @cached_property
    def cliques(self) -> Margins:
        cliques = Margins(Strata.none(self.shape), self.tree.cliques)
        LISTED_CELLS.check(cliques.size, "This model", SMALLER_MODEL)
        return cliques

    @cached_property
    def homes(self) -> dict[int, int]:
        return self.tree.homes()

    @cached_property
    def placement(self) -> Sparse:
        """The 0/1 matrix that adds the log probabilities into the cliques' log potentials."""
        rows = []
        columns = []
        for factor, axes in self.uses:
            home = max(self.homes[axis] for axis in axes)
            held = self.cliques.axes[home]
            cells = self.cliques.positions(home)[0]
            sizes = [self.shape[axis] for axis in held]
            codes = codes_of_cells(cells - cells[0], sizes)
            rows.append(cells)
            columns.append(self.starts[factor] + cell_keys(codes, sizes, [*map(held.index, axes)]))
        places = np.concatenate(rows), np.concatenate(columns)
        shape = self.cliques.size, self.size
        return sparse.csr_array((np.ones(len(places[0])), places), shape=shape)

    def potentials(self, probabilities: Array) -> Array:
        """Tables on the cliques whose product is the distribution."""
        with np.errstate(divide="ignore"):
            return np.exp(self.placement @ np.log(probabilities))

    @cached_property
    def _no_evidence(self) -> Evidence:
        return Evidence.none(self.shape, self.tree)

    def _clique_margins(self, probabilities: Array) -> Array:
        return Posterior(self._no_evidence, self.potentials(probabilities)).counts()

    def expected(self, probabilities: Array) -> Array:
        """How often one individual is expected to use each cell."""
        return self.placement.T @ self._clique_margins(probabilities)

    def product(self, probabilities: Array, total: float = 1.0) -> Product:
        """The expected counts of `total` individuals."""
        margins = np.split(total * self._clique_margins(probabilities), self.cliques.starts[1:-1])
        tables = [
            margin.reshape(1, *(self.shape[axis] for axis in axes))
            for margin, axes in zip(margins, self.tree.cliques, strict=True)
        ]
        return Product(self.cliques.strata, self.tree, tables)

    def probabilities_in(self, product: Product) -> Array:
        """The factors' probabilities in a table of all the variables, pooled over their uses."""
        counts = np.zeros(self.size)
        for factor, axes in self.uses:
            counts[self.cells(factor)] += product.margin(axes).ravel()
        return self.contexts.normalised(counts)
