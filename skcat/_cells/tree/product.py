"""Expected counts that factor along a junction tree, used without listing their cells.

Margins come from sum-product messages between the cliques (Lauritzen and Spiegelhalter 1988).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skcat._cells.counts import Counts, cell_keys, count_cells
from skcat._cells.strata import Strata
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.junction_tree import Tree
from skcat._cells.tree.posterior import Posterior
from skcat._limits import LISTED_CELLS, LimitError
from skcat._numerics.linear_algebra import divide, row_batches
from skcat._typing import Array, Axes

# Sorted axes, and an array with a leading batch axis and then those.
Potential = tuple[Axes, Array]
# NumPy refuses probabilities that rounding takes past a sum of 1.
_JUST_BELOW_ONE = 1 - 1e-15


def sum_out(array: Array, axes: Axes, keep: Iterable[int]) -> Array:
    """Sum a potential over the axes not in `keep`, leaving them with length one."""
    keep = set(keep)
    dropped = tuple(place + 1 for place, axis in enumerate(axes) if axis not in keep)
    return array.sum(axis=dropped, keepdims=True)


@dataclass(frozen=True, eq=False)
class Product:
    """In each stratum, the product of the cliques' tables over that of their separators'."""

    strata: Strata
    tree: Tree
    tables: list[Array]
    _messages: dict[tuple[int, frozenset[int]], Potential] = field(default_factory=dict, repr=False)

    @classmethod
    def spread(cls, strata: Strata, tree: Tree, tables: list[Array], totals: Array) -> "Product":
        """Extend tables on some variables to all, uniformly over the others."""
        whole = tree.with_singletons(strata.other_axes)
        sizes = [strata.shape[axis] for (axis,) in whole.cliques[len(tables) :]]
        uniform = [np.repeat(totals[:, None] / size, size, axis=1) for size in sizes]
        return cls(strata, whole, tables + uniform)

    def calibrated(self) -> "Product":
        """Make tables that agree up to rounding agree exactly, in their zeros too."""
        tables = list(self.tables)
        totals = self.totals
        for clique, parent in reversed(list(enumerate(self.tree.parents))):
            is_positive = self._on_separator(tables[clique], clique, clique, parent) > 0
            if parent < 0:
                totals = totals * is_positive
            else:
                tables[parent] = tables[parent] * is_positive
        conditionals = Product(self.strata, self.tree, list(tables)).conditionals
        for clique, parent in enumerate(self.tree.parents):
            above = totals if parent < 0 else tables[parent]
            given = self._on_separator(above, clique, parent, clique)
            tables[clique] = conditionals[clique] * given
        return Product(self.strata, self.tree, tables)

    def _on_separator(self, table: Array, clique: int, source: int, target: int) -> Array:
        """Sum the `source` clique's table to the separator above `clique`, shaped for `target`."""
        cliques = (*self.tree.cliques, ())
        separator = self.tree.separator(clique)
        sizes = [self.strata.shape[axis] if axis in separator else 1 for axis in cliques[target]]
        return sum_out(table, cliques[source], separator).reshape(-1, *sizes)

    @cached_property
    def totals(self) -> Array:
        return self.tables[0].reshape(len(self.strata), -1).sum(axis=1)

    @cached_property
    def conditionals(self) -> list[Array]:
        """Each clique's distribution given its separator."""
        return [
            divide(table, sum_out(table, self.tree.cliques[clique], self.tree.separator(clique)))
            for clique, table in enumerate(self.tables)
        ]

    @cached_property
    def homes(self) -> dict[int, int]:
        return self.tree.homes()

    @cached_property
    def roots(self) -> dict[int, int]:
        """Each axis's root clique; axes with different roots are independent."""
        roots: list[int] = []
        for clique, parent in enumerate(self.tree.parents):
            roots.append(clique if parent < 0 else roots[parent])
        return {axis: roots[home] for axis, home in self.homes.items()}

    def _multiply(self, potentials: list[Potential], keep: Iterable[int]) -> Potential:
        shape = self.strata.shape
        union = tuple(sorted({axis for axes, _ in potentials for axis in axes}))
        size = len(potentials[0][1]) * count_cells(shape, union)
        LISTED_CELLS.check(size, "This margin of the fit", "Ask for fewer variables at a time.")
        product = None
        for axes, array in potentials:
            array = array.reshape(-1, *(shape[axis] if axis in axes else 1 for axis in union))
            product = array if product is None else product * array
        assert product is not None
        keep = set(keep)
        kept = tuple(axis for axis in union if axis in keep)
        summed = product if kept == union else sum_out(product, union, kept)
        return kept, summed.reshape(len(summed), *(shape[axis] for axis in kept))

    def margin(self, axes: Axes) -> Array:
        """The array (stratum, *axes). Messages are kept, so a chain's pairs cost a step each."""
        if not axes:
            return self.totals
        wanted: dict[int, frozenset[int]] = defaultdict(frozenset)
        incoming: dict[int, list[Potential]] = defaultdict(list)
        for axis in axes:
            wanted[self.homes[axis]] |= {axis}
        while (clique := max(wanted)) >= 0:
            held = self.tree.cliques[clique]
            carried = wanted.pop(clique)
            if all(axis in carried or axis in held for axis in axes):
                top = (held, self.tables[clique])
                break
            if (clique, carried) not in self._messages:
                potentials = [(held, self.conditionals[clique]), *incoming[clique]]
                keep = carried.union(self.tree.separator(clique))
                self._messages[clique, carried] = self._multiply(potentials, keep)
            parent = self.tree.parents[clique]
            incoming[parent].append(self._messages[clique, carried])
            wanted[parent] |= carried
        else:
            top = ((), self.totals)
        kept, table = self._multiply([top, *incoming[clique]], axes)
        return table.transpose(0, *(kept.index(axis) + 1 for axis in axes))

    def entries(self, axes: Iterable[int]) -> Counts:
        """The positive cells of the margin of the strata and `axes`."""
        inner = tuple(sorted(set(axes) - set(self.strata.axes)))
        values = self.margin(inner).ravel()
        positions = np.flatnonzero(values)
        return Counts(self.strata.cell_codes(inner, positions), values[positions])

    def log_at(self, codes: Array) -> Array:
        """Log expected count of each row, summed over its gaps."""
        own = codes[:, list(self.strata.axes)]
        if (own < 0).any():
            return self._log_over_strata(codes, own)
        stratum = self.strata.locate(codes)
        has_gap = (codes < 0).any(axis=1)
        # A linearised estimate can have negative cells, whose logarithm is NaN.
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(self.totals)[stratum]
            whole = np.flatnonzero(~has_gap) if has_gap.any() else slice(None)
            cells = codes[whole]
            for axes, table in zip(self.tree.cliques, self.conditionals, strict=True):
                logs[whole] += np.log(table[(stratum[whole], *(cells[:, axis] for axis in axes))])
        gaps = np.flatnonzero(has_gap)
        for rows, posterior in self.posteriors(codes[gaps]):
            logs[gaps[rows]] += posterior.logs
        return np.where(stratum >= 0, logs, -np.inf)

    def posteriors(
        self, codes: Array, log_factors: Mapping[int, Array] | None = None
    ) -> Iterator[tuple[Array, Posterior]]:
        """Batches of rows: their numbers, and the distribution of their gaps given their stratum.

        The number of the stratum joins each row as one more variable, which every clique holds.

        `log_factors` has, for some axes, each row's own factor on each category. Which of the
        distinct factors a row has is then a further variable, in a new leaf of the tree.
        """
        last = len(self.strata.shape)
        shape = [*self.strata.shape, len(self.strata)]
        cliques = [(*axes, last) for axes in self.tree.cliques]
        parents = list(self.tree.parents)
        tables = [self._stacked]
        stratum = np.maximum(self.strata.locate(codes), 0).astype(np.min_scalar_type(-shape[-1]))
        columns = [codes, stratum]
        for axis, logs in (log_factors or {}).items():
            distinct, groups = np.unique(logs, axis=0, return_inverse=True)
            cliques.append((axis, len(shape)))
            parents.append(self.homes[axis])
            shape.append(len(distinct))
            tables.append(np.exp(distinct).T.ravel())
            columns.append(groups.ravel())
        tree = Tree(tuple(cliques), tuple(parents))
        stacked = np.concatenate(tables)
        codes = np.column_stack(columns)
        batches = [np.arange(len(codes))]
        while len(codes) and batches:
            rows = batches.pop()
            try:
                yield rows, Posterior(Evidence(shape, tree, codes[rows]), stacked)
            except LimitError:
                if len(rows) == 1:
                    raise
                batches += np.array_split(rows, 2)[::-1]

    @cached_property
    def _stacked(self) -> Array:
        return np.concatenate([np.moveaxis(table, 0, -1).ravel() for table in self.conditionals])

    def _log_over_strata(self, codes: Array, own: Array) -> Array:
        logs = np.full(len(codes), -np.inf)
        for stratum in self.strata.codes:
            rows = np.flatnonzero(((own < 0) | (own == stratum)).all(axis=1))
            filled = codes[rows]
            filled[:, list(self.strata.axes)] = stratum
            logs[rows] = np.logaddexp(logs[rows], self.log_at(filled))
        return logs

    def draw(self, sizes: Array, rng: np.random.Generator) -> Counts:
        """A multinomial table with `sizes` individuals in the strata, never expanded to records."""
        shape = self.strata.shape
        stratum = np.flatnonzero(sizes)
        codes = self.strata.cell_codes((), stratum)
        counts = sizes[stratum]
        for clique, axes in enumerate(self.tree.cliques if len(stratum) else ()):
            given = self.tree.separator(clique)
            new = [axis for axis in axes if axis not in given]
            if not new:
                continue
            order = [axes.index(axis) + 1 for axis in (*given, *new)]
            table = self.conditionals[clique].transpose(0, *order)
            table = table.reshape(-1, count_cells(shape, new))
            context = stratum * count_cells(shape, given) + cell_keys(codes, shape, given)
            rows, cells, counts = _split(counts, table, context, rng)
            codes = codes[rows]
            stratum = stratum[rows]
            codes[:, new] = np.column_stack(np.unravel_index(cells, [shape[axis] for axis in new]))
        return Counts(codes, counts.astype(float))

    def count_positive(self) -> int:
        """How many cells have a positive expected count, as an exact integer."""
        if len(self.tables) == 1:
            return int(np.count_nonzero(self.tables[0]))
        ways = [(table > 0).astype(int).astype(object) for table in self.tables]
        total = np.ones(len(self.strata), dtype=object)
        for clique, parent in reversed(list(enumerate(self.tree.parents))):
            message = self._on_separator(ways[clique], clique, clique, parent)
            if parent < 0:
                total = total * message
            else:
                ways[parent] = ways[parent] * message
        return int(total.sum())


def _split(
    counts: Array, table: Array, context: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Split each count by its row of `table`: (which count, which column, how many)."""
    batches = []
    for part in row_batches(len(counts), table.shape[1]):
        drawn = rng.multinomial(counts[part], table[context[part]] * _JUST_BELOW_ONE)
        rows, cells = np.nonzero(drawn)
        batches.append((rows + part.start, cells, drawn[rows, cells]))
    rows, cells, values = map(np.concatenate, zip(*batches, strict=True))
    return rows, cells, values
