"""A table of expected counts at any size: some listed cells, plus a product along a tree."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product as pairs

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts, cell_keys, find_keys
from skcat._cells.margins import Margins
from skcat._cells.moments.margin import MomentMargin, listed_axes, per_cell
from skcat._cells.moments.sweep import sweep
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import Tree
from skcat._cells.tree.product import Product
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import compact, divide, from_triplets
from skcat._typing import Array, Sparse

# Below this many cells, listing a product costs less than walking its tree.
_FEW_CELLS = 3_000
# A product of two dense matrices does about this many multiplications in the time of a sparse one.
_DENSE_SPEEDUP = 60


@dataclass(frozen=True, eq=False)
class Distribution:
    """The sum of `listed` and `product`, either of which may be absent."""

    shape: tuple[int, ...]
    listed: Counts | None = None
    product: Product | None = None
    _moments: dict[tuple[Margins, Margins], Sparse] = field(default_factory=dict, repr=False)

    @classmethod
    def on(cls, space: Margins, values: Array) -> "Distribution":
        """From a vector over every cell of every stratum."""
        (axes,) = space.axes
        table = values.reshape(len(space.strata), *(space.shape[axis] for axis in axes))
        return cls(space.shape, product=Product(space.strata, Tree((axes,), (-1,)), [table]))

    @classmethod
    def uniform(cls, strata: Strata, totals: Array, zeros: Array) -> "Distribution":
        """Each stratum's total spread evenly over its possible cells."""
        if not len(zeros):
            return cls(strata.shape, product=Product.spread(strata, Tree((), ()), [], totals))
        space = Margins.whole(strata)
        allowed = possible_cells(space, zeros).reshape(len(strata), -1)
        return cls.on(space, allowed * (totals / allowed.sum(axis=1))[:, None])

    @cached_property
    def total(self) -> float:
        listed = self.listed.values.sum() if self.listed else 0.0
        return float(listed + (self.product.totals.sum() if self.product else 0.0))

    @property
    def is_negative(self) -> bool:
        """Whether some cell is negative, as a linearised estimate's may be."""
        arrays = [self.listed.values] if self.listed else []
        arrays += self.product.tables if self.product else []
        return any(array.min(initial=0.0) < 0 for array in arrays)

    def count_positive(self) -> int:
        """The number of cells not fitted at zero."""
        if self.listed is None:
            return self.product.count_positive() if self.product else 0
        positive = self.listed.values != 0
        if self.product is None:
            return int(positive.sum())
        alone = positive & np.isneginf(self.product.log_at(self.listed.codes))
        return self.product.count_positive() + int(alone.sum())

    def margins(self, margins: Margins) -> Array:
        """The stacked marginal tables."""
        stacked = margins.tabulate(self.listed) if self.listed else np.zeros(margins.size)
        if self.product is None:
            return stacked
        own = self.product.strata
        if margins.has_moments and len(self.product.tables) == 1:
            return stacked + margins.tabulate(self.product.entries(own.other_axes))
        by_stratum = stacked.reshape(len(margins.strata), -1)
        for margin, axes in enumerate(margins.axes):
            if isinstance(axes, MomentMargin):
                codes, values = sweep(self.product, [axes], axes.by + margins.strata.axes)
                is_used = values[:, 0] != 0
                np.add.at(stacked, margins.spans(codes[is_used], margin), values[is_used])
            elif margins.strata.axes == own.axes and not set(axes) & set(own.axes):
                cells = slice(margins.starts[margin], margins.starts[margin + 1])
                by_stratum[:, cells] += self.product.margin(axes).reshape(len(own), -1)
            else:
                codes, values = self.product.entries(axes + margins.strata.axes)
                np.add.at(stacked, margins.locate(codes, margin), values)
        return stacked

    def _is_lookup(self, codes: Array) -> bool:
        """Whether the product is one table, in which whole cells can be looked up."""
        return (self.product is None or len(self.product.tables) == 1) and codes.min(initial=0) >= 0

    def at(self, codes: Array) -> Array:
        """Expected count of each row, summed over its gaps."""
        values = self._listed_at(codes)
        if self.product is None:
            return values
        if not self._is_lookup(codes):
            return values + np.exp(self.product.log_at(codes))
        positions = Margins(self.product.strata, self.product.tree.cliques).locate(codes)
        return values + self.product.tables[0].ravel()[np.maximum(positions, 0)] * (positions >= 0)

    def log_at(self, codes: Array) -> Array:
        """The logarithm of `at`, free of underflow."""
        with np.errstate(divide="ignore"):
            if self.product is None or self._is_lookup(codes):
                return np.log(self.at(codes))
            return np.logaddexp(np.log(self._listed_at(codes)), self.product.log_at(codes))

    def _listed_at(self, codes: Array) -> Array:
        values = np.zeros(len(codes))
        if self.listed is None or not len(codes):
            return values
        if codes is self.listed.codes:
            return self.listed.values
        for observed, rows in gap_patterns(codes):
            keys = cell_keys(self.listed.codes, self.shape, observed)
            known, cells = np.unique(keys, return_inverse=True)
            sums = np.append(np.bincount(cells, self.listed.values), 0.0)
            values[rows] = sums[find_keys(known, cell_keys(codes[rows], self.shape, observed))]
        return values

    def moments(self, left: Margins, right: Margins) -> Sparse:
        """A diag(m) Bᵀ, where A and B sum the cells into `left` and `right`."""
        if (left, right) not in self._moments:
            parts = [_listed_moments(self.listed, left, right)] if self.listed else []
            if self.product is not None:
                parts.append(_product_moments(self.product, left, right))
            if len(self._moments) > 8:
                self._moments.clear()
            self._moments[left, right] = compact(sum(parts[1:], parts[0]))
        return self._moments[left, right]

    def draw(self, strata: Strata, sizes: Array, rng: np.random.Generator) -> Counts:
        """Draw `sizes[s]` individuals in each stratum. Rows of the result may repeat."""
        listed = self.listed
        product = self.product
        if product is not None and product.strata.axes != strata.axes:
            listed, product = self._split_by(strata)
        drawn = []
        if product is not None:
            totals = product.totals + (strata.totals(listed) if listed else 0.0)
            unlisted = rng.binomial(sizes, np.minimum(divide(product.totals, totals), 1.0))
            drawn.append(product.draw(unlisted, rng))
            sizes = sizes - unlisted
        if listed is not None:
            drawn.append(_draw_listed(listed, strata, sizes, rng))
        return Counts.concatenate(drawn)

    def _split_by(self, strata: Strata) -> tuple[Counts | None, Product]:
        """The same table with its product held stratum by stratum."""
        assert self.product is not None
        tree = self.product.tree
        # The strata lie in one clique, so conditioning on them keeps the tree.
        cliques = tuple(tuple(a for a in axes if a not in strata.axes) for axes in tree.cliques)
        alone = Distribution(self.shape, product=self.product)
        tables = [
            alone.margins(Margins(strata, (axes,))).reshape(-1, *(self.shape[a] for a in axes))
            for axes in cliques
        ]
        return self.listed, Product(strata, Tree(cliques, tree.parents), tables)


def possible_cells(space: Margins, zeros: Array) -> Array:
    """False at the structural zeros of a list of whole cells."""
    allowed = np.ones(space.size, dtype=bool)
    if len(zeros):
        positions = space.locate(zeros)
        allowed[positions[positions >= 0]] = False
    return allowed


def _draw_listed(cells: Counts, strata: Strata, sizes: Array, rng: np.random.Generator) -> Counts:
    cells = cells.select(cells.values > 0)
    stratum = strata.locate(cells.codes)
    order = np.argsort(stratum, kind="stable")
    counts = np.zeros(len(order))
    for rows in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
        weights = cells.values[rows]
        counts[rows] = rng.multinomial(sizes[stratum[rows[0]]], weights / weights.sum())
    return Counts(cells.codes, counts).select(counts > 0)


def _listed_moments(cells: Counts, left: Margins, right: Margins) -> Sparse:
    first = left.incidence(cells.codes)
    second = first if right is left else right.incidence(cells.codes)
    is_full = left.size * right.size <= _DENSE_SPEEDUP * left.n_entries * right.n_entries
    if is_full and MATRIX_ENTRIES.allows(len(cells.values) * max(left.size, right.size)):
        dense = first.toarray()
        return (dense * cells.values) @ (dense if right is left else second.toarray()).T
    return sparse.csr_array(first @ sparse.diags_array(cells.values) @ second.T)


def _product_moments(product: Product, left: Margins, right: Margins) -> Sparse:
    strata = product.strata
    if strata.n_cells <= _FEW_CELLS or len(product.tables) == 1:
        return _listed_moments(product.entries(strata.other_axes), left, right)
    if left.has_moments or right.has_moments:
        return _swept_moments(product, left, right)
    left_sums, left_roots = _by_stratum(product, left)
    right_sums, right_roots = _by_stratum(product, right)
    # Margins under different roots are independent, so their joint table is an outer product.
    linked = np.array([[bool(a & b) for b in right_roots] for a in left_roots])
    outer = (left_sums @ sparse.diags_array(divide(1.0, product.totals)) @ right_sums.T).tocoo()
    free = ~linked[_margin_of(left, outer.row), _margin_of(right, outer.col)]
    triplets = [(outer.data[free], outer.row[free], outer.col[free])]
    for a, b in pairs(range(len(left.axes)), range(len(right.axes))):
        if linked[a, b]:
            axes = left.axes[a] + left.strata.axes + right.axes[b] + right.strata.axes
            codes, values = product.entries(axes)
            triplets.append((values, left.locate(codes, a), right.locate(codes, b)))
    return from_triplets(triplets, (left.size, right.size))


def _swept_moments(product: Product, left: Margins, right: Margins) -> Sparse:
    """As `_product_moments`, where some margins are held as moments."""
    triplets = []
    for (a, one), (b, other) in pairs(enumerate(left.axes), enumerate(right.axes)):
        axes = listed_axes(one) + left.strata.axes + listed_axes(other) + right.strata.axes
        if swept := [margin for margin in (one, other) if isinstance(margin, MomentMargin)]:
            codes, values = sweep(product, swept, axes)
        else:
            codes, values = product.entries(axes)
        values = values.reshape(len(codes), per_cell(one), per_cell(other))
        cell, row, column = np.nonzero(values)
        rows = left.locate(codes, a)[cell] + row
        columns = right.locate(codes, b)[cell] + column
        triplets.append((values[cell, row, column], rows, columns))
    return from_triplets(triplets, (left.size, right.size))


def _by_stratum(product: Product, margins: Margins) -> tuple[Sparse, list[set[int]]]:
    """The margins with a column for each of the product's strata, and the roots each touches."""
    triplets = []
    roots = []
    for margin, axes in enumerate(margins.axes):
        axes += margins.strata.axes
        codes, values = product.entries(axes)
        triplets.append((values, margins.locate(codes, margin), product.strata.locate(codes)))
        roots.append({product.roots[axis] for axis in axes if axis in product.roots})
    return from_triplets(triplets, (margins.size, len(product.strata))), roots


def _margin_of(margins: Margins, positions: Array) -> Array:
    return np.searchsorted(margins.starts, positions % margins.width, side="right") - 1


def recoded(
    table: Distribution, shape: tuple[int, ...], axes: Sequence[int], categories: Sequence[Array]
) -> Distribution:
    """Move each variable a to `axes[a]` of `shape`, and its category c to `categories[a][c]`."""

    def move(cells: Counts) -> Counts:
        codes = np.zeros((len(cells.values), len(shape)), dtype=np.intp)
        for old, new in enumerate(axes):
            codes[:, new] = categories[old][cells.codes[:, old]]
        return Counts(codes, cells.values)

    listed = None if table.listed is None else move(table.listed)
    if (product := table.product) is None:
        return Distribution(shape, listed)
    strata_axes = tuple(axes[axis] for axis in product.strata.axes)
    strata = Strata.of(shape, strata_axes, move(product.entries(())).codes)
    cliques = []
    tables = []
    for clique in product.tree.cliques:
        cliques.append(moved := tuple(sorted(axes[axis] for axis in clique)))
        cells = Margins(strata, (moved,)).tabulate(move(product.entries(clique)))
        tables.append(cells.reshape(-1, *(shape[axis] for axis in moved)))
    tree = Tree(tuple(cliques), product.tree.parents)
    return Distribution(shape, listed, Product(strata, tree, tables))
