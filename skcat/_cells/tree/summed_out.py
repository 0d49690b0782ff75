"""The table of the observed variables, as a margin of a product that also has latent ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcat._cells.counts import Counts, count_cells
from skcat._cells.distribution import Distribution, recoded
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.product import Product
from skcat._typing import Array, Axes

# Past this many cells those fitted at zero are not counted: among so many, they change no result.
_COUNTED_CELLS = 1_000_000


def with_gaps(codes: Array, width: int) -> Array:
    """The rows with gaps added at the end, up to `width` variables."""
    gaps = np.full((len(codes), width - codes.shape[1]), -1, dtype=np.int8)
    return np.hstack([codes, gaps])


def margins_as_rows(margins: Margins, width: int) -> Array:
    """Each cell of some margins as a row of `width` variables, with gaps outside its margin."""
    strata = margins.strata
    parts = []
    for axes in margins.axes:
        codes = Margins(strata, (axes,)).cell_codes()
        codes[:, [axis for axis in strata.other_axes if axis not in axes]] = -1
        parts.append(codes.reshape(len(strata), -1, len(strata.shape)))
    return with_gaps(np.concatenate(parts, axis=1).reshape(margins.size, -1), width)


def widened(codes: Array, width: int, marked: Axes) -> Array:
    """Observed rows with gaps for the latent variables, and a 1 for each gap in a `marked` one."""
    indicators = (codes[:, list(marked)] == -1).astype(np.int8)
    return np.hstack([with_gaps(codes, width - len(marked)), indicators])


@dataclass(frozen=True, eq=False)
class SummedOut(Distribution):
    """The margin of `product` on its first variables, whose sizes are `shape`.

    Latent variables follow those, and then an indicator of a gap for each of the `marked` ones.
    """

    product: Product = None  # type: ignore[assignment]
    marked: Axes = ()

    @cached_property
    def whole(self) -> Distribution:
        """The table of all the variables."""
        return Distribution(self.product.strata.shape, product=self.product)

    def widen(self, codes: Array) -> Array:
        return widened(codes, len(self.whole.shape), self.marked)

    def at(self, codes: Array) -> Array:
        return np.exp(self.log_at(codes))

    def log_at(self, codes: Array) -> Array:
        return self.whole.log_at(with_gaps(codes, len(self.whole.shape)))

    def recoded(self, shape: tuple[int, ...], axes: list[int], places: list[Array]) -> "SummedOut":
        """As `recoded`, for the observed variables. Each indicator follows its variable."""
        whole = self.whole
        marked = sorted(axes[axis] for axis in self.marked)
        unseen = whole.shape[len(self.shape) :]
        first = len(whole.shape) - len(marked)
        moved = [*axes, *range(len(axes), first)]
        moved += [first + marked.index(axes[axis]) for axis in self.marked]
        table = recoded(whole, shape + unseen, moved, [*places, *map(np.arange, unseen)])
        assert table.product is not None
        return SummedOut(shape, product=table.product, marked=tuple(marked))

    def count_positive(self) -> int:
        axes = tuple(range(len(self.shape)))
        n_cells = count_cells(self.shape, axes)
        if n_cells > _COUNTED_CELLS or all(table.all() for table in self.product.tables):
            return n_cells
        return int(np.count_nonzero(self.product.margin(axes)))

    def draw(self, strata: Strata, sizes: Array, rng: np.random.Generator) -> Counts:
        codes, counts = self.draw_whole(strata, sizes, rng)
        return Counts(codes[:, : len(self.shape)], counts)

    def draw_whole(self, strata: Strata, sizes: Array, rng: np.random.Generator) -> Counts:
        return self.whole.draw(Strata(self.whole.shape, strata.axes, strata.codes), sizes, rng)
