"""Independent draws from a reference set, for the models whose sets have a closed form."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skcat._cells.counts import Counts, cell_keys
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._limits import URN
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Axes


class Draws(NamedTuple):
    """The occupied cells of several tables, sorted by the number of their table."""

    numbers: Array
    codes: Array
    counts: Array

    def tables(self) -> list[Counts]:
        cuts = np.flatnonzero(np.diff(self.numbers)) + 1
        return list(map(Counts, np.split(self.codes, cuts), np.split(self.counts, cuts)))


def _log_factorials(counts: Array) -> float:
    return float(special.gammaln(counts + 1).sum())


def _from_urns(balls: Array, urns: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """How many of each lot of `balls` are drawn, when `sizes[u]` are taken from each urn u.

    `urns` is sorted. Halving every urn at once takes a logarithmic number of steps.
    """
    before = np.append(0, np.cumsum(balls))
    taken = np.zeros_like(balls)
    edges = np.searchsorted(urns, np.arange(len(sizes) + 1))
    low = edges[:-1]
    high = edges[1:]
    URN.check(
        int(np.diff(before[edges]).max(initial=0)), "Exact sampling", "Use results.bootstrap()."
    )
    while len(sizes):
        single = high - low == 1
        taken[low[single]] = sizes[single]
        low, high, sizes = (each[~single & (sizes > 0)] for each in (low, high, sizes))
        middle = (low + high) // 2
        left = rng.hypergeometric(
            before[middle] - before[low], before[high] - before[middle], sizes
        )
        low = np.append(low, middle)
        high = np.append(middle, high)
        sizes = np.append(left, sizes - left)
    return taken


class Decomposable:
    """Draws tables with the margins of a decomposable model, a clique at a time.

    Among individuals who agree on a clique's separator, its other categories are dealt at random.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._shape = hierarchy.shape
        self._tree = hierarchy.tree

    def _margin(self, table: Counts, axes: Axes) -> Counts:
        codes, counts = table.merged(self._shape, axes)
        return Counts(codes, counts.astype(np.int64))

    def log_probability(self, table: Counts) -> float:
        """The log probability of a table, given its sufficient statistics."""
        cliques = self._tree.cliques
        separators = map(self._tree.separator, range(1, len(cliques)))
        above, below = (
            sum(_log_factorials(self._margin(table, axes).values) for axes in margins)
            for margins in (cliques, separators)
        )
        return above - below - _log_factorials(table.values)

    def draw(self, table: Counts, n_tables: int, rng: np.random.Generator) -> Draws:
        codes, counts = self._margin(table, self._tree.cliques[0])
        numbers = np.repeat(np.arange(n_tables), len(counts))
        draws = Draws(numbers, np.tile(codes, (n_tables, 1)), np.tile(counts, n_tables))
        for clique in range(1, len(self._tree.cliques)):
            draws = self._match(draws, table, clique, n_tables, rng)
        order = np.argsort(draws.numbers, kind="stable")
        return Draws(draws.numbers[order], draws.codes[order], draws.counts[order].astype(float))

    def _match(
        self, draws: Draws, table: Counts, clique: int, n_tables: int, rng: np.random.Generator
    ) -> Draws:
        """Extend the draws by the variables that `clique` adds, one of its cells at a time."""
        given = self._tree.separator(clique)
        new = [axis for axis in self._tree.cliques[clique] if axis not in given]
        margin = self._margin(table, (*given, *new))
        keys = cell_keys(margin.codes, self._shape, given)
        contexts, starts, widths = np.unique(keys, return_index=True, return_counts=True)
        context = np.searchsorted(contexts, cell_keys(draws.codes, self._shape, given))
        urns = draws.numbers * len(contexts) + context
        order = np.argsort(urns, kind="stable")
        urns = urns[order]
        left = draws.counts[order]
        parts = []
        for rank in range(widths.max()):
            cells = starts + np.minimum(rank, widths - 1)
            sizes = np.tile(margin.values[cells] * (rank < widths), n_tables)
            taken = left if rank + 1 == widths.max() else _from_urns(left, urns, sizes, rng)
            rows = order[taken > 0]
            left = left - taken
            codes = draws.codes[rows]
            codes[:, new] = margin.codes[:, new][cells[context[rows]]]
            parts.append((draws.numbers[rows], codes, taken[taken > 0]))
        return Draws(*map(np.concatenate, zip(*parts, strict=True)))


class Grouped:
    """Draws tables in which groups of cells keep their totals, as mirror cells do under symmetry.

    Each group is multinomial. But a parameter may fix the sum of one `marked` cell from each of
    several pairs, and those are hypergeometric. `urns` gives each marked cell's parameter, sorted.
    """

    def __init__(
        self, component: LoglinearComponent, groups: Array, marked: Array, urns: Array
    ) -> None:
        self._space = component.space
        self._groups = groups
        self._marked = marked
        self._urns = urns
        self._allowed = component.allowed
        offset = np.where(component.allowed, component.offset, -np.inf)
        totals = np.full(groups.max() + 1, -np.inf)
        np.logaddexp.at(totals, groups, offset)
        self._logs = offset - np.where(np.isfinite(totals), totals, 0.0)[groups]
        self._logs[np.isin(groups, groups[marked])] = 0.0

    @classmethod
    def of(cls, component: LoglinearComponent) -> "Grouped | None":
        """The sampler, or None if the model is not of this form."""
        design = component.design
        if not isinstance(design, MatrixDesign) or (groups := design.groups) is None:
            return None
        sizes = np.bincount(groups, component.allowed)
        cells, urns, values = sparse.find(sparse.csr_array(design.matrix))
        order = np.argsort(urns, kind="stable")
        order = order[(component.allowed & (sizes[groups] > 1))[cells[order]]]
        pairs = groups[cells[order]]
        if len(pairs) and (
            np.any(component.offset)
            or (values[order] != 1).any()
            or (sizes[pairs] != 2).any()
            or len(np.unique(pairs)) < len(pairs)
        ):
            return None
        return cls(component, groups, cells[order], urns[order])

    def _totals(self, counts: Array) -> tuple[Array, Array, Array]:
        """The totals of each group, of each marked cell's pair, and of each urn's marked cells."""
        groups = np.bincount(self._groups, counts).astype(np.int64)
        drawn = np.bincount(self._urns, counts[self._marked]).astype(np.int64)
        return groups, groups[self._groups[self._marked]], drawn

    def log_probability(self, table: Counts) -> float:
        """The log probability of a table, given its sufficient statistics."""
        groups, pairs, drawn = self._totals(self._space.tabulate(table))
        balls = np.bincount(self._urns, pairs)
        ways = _log_factorials(balls) - _log_factorials(drawn) - _log_factorials(balls - drawn)
        log_kernel = float(table.values @ self._logs[self._space.locate(table.codes)])
        return _log_factorials(groups) - _log_factorials(table.values) + log_kernel - ways

    def draw(self, table: Counts, n_tables: int, rng: np.random.Generator) -> Draws:
        totals, pairs, drawn = self._totals(self._space.tabulate(table))
        live = pairs > 0
        urns = (self._urns[live] + len(drawn) * np.arange(n_tables)[:, None]).ravel()
        taken = _from_urns(np.tile(pairs[live], n_tables), urns, np.tile(drawn, n_tables), rng)
        cells = [self._marked[live]]
        counts = [taken.reshape(n_tables, -1)]
        occupied = np.flatnonzero(totals)
        left = np.tile(totals[occupied], (n_tables, 1))
        left[:, np.searchsorted(occupied, self._groups[cells[0]])] -= counts[0]
        waiting = np.setdiff1d(np.flatnonzero(self._allowed & (totals[self._groups] > 0)), cells[0])
        while len(waiting):
            # The first waiting cell of each group takes its binomial share of what is left.
            groups = np.searchsorted(occupied, self._groups[waiting])
            own, first = np.unique(groups, return_index=True)
            probabilities = np.exp(self._logs[waiting])
            shares = divide(probabilities[first], np.bincount(groups, probabilities)[own])
            cells.append(waiting[first])
            counts.append(rng.binomial(left[:, own], np.minimum(shares, 1.0)))
            left[:, own] -= counts[-1]
            waiting = np.delete(waiting, first)
        table_counts = np.hstack(counts)
        numbers, places = np.nonzero(table_counts)
        codes = self._space.cell_codes(np.concatenate(cells))[places]
        return Draws(numbers, codes, table_counts[numbers, places].astype(float))


Sampler = Decomposable | Grouped


def find_sampler(hypothesis: Hypothesis) -> Sampler | None:
    """A sampler for the hypothesis's reference sets, or None if they have no closed form."""
    joint = hypothesis.joint
    if joint is None or not hypothesis.is_loglinear:
        return None
    if isinstance(joint, LoglinearComponent):
        return Grouped.of(joint)
    is_decomposable = all(component.design is None for _, component in hypothesis.components)
    return Decomposable(joint) if is_decomposable else None
