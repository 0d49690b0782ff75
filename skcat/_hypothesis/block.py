"""A model of some margins, as one part of a hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from skcat._cells.counts import count_cells
from skcat._cells.margins import Margins
from skcat._cells.moments.margin import MomentMargin
from skcat._cells.strata import Strata
from skcat._typing import Array, Axes, Sparse
from skcat.measures._functions import Affine, Function, LogContrast


class NonlinearPredictor(Protocol):
    """A function u(θ) in place of design β. Only the hypothesis's engine evaluates it."""

    def on(self, rows: Array) -> "NonlinearPredictor":
        """The predictor of the rows that a mask selects."""


@dataclass(frozen=True, eq=False)
class Block:
    """function(margin) = design β + offset, stacked by stratum, then margin, then component.

    A function takes its margin divided by the stratum's total, or as it is if `on_counts`. A
    `pooled` block adds the strata together. With a `matrix` there is one function, which takes
    the stacked margins multiplied by it.

    With `contrasts`, the left side is contrasts @ function(margin). With `lower`, that side is
    also at least `lower`, and the design must leave it free otherwise.

    With a `predictor`, that is the right side, and the design only counts its parameters.
    """

    margins: tuple[Axes, ...]
    functions: tuple[Function, ...]
    design: Sparse
    offset: Array
    on_counts: bool = False
    pooled: bool = False
    matrix: Sparse | None = None
    contrasts: Sparse | None = None
    lower: Array | None = None
    predictor: NonlinearPredictor | None = None

    @property
    def n_values(self) -> int:
        """The number of the functions' values, over all the strata."""
        return len(self.offset) if self.contrasts is None else self.contrasts.shape[1]

    @property
    def listed_margins(self) -> tuple[Axes, ...]:
        """The margins that are held by their cells, and not by a few moments."""
        return tuple(axes for axes in self.margins if not isinstance(axes, MomentMargin))

    @property
    def arguments(self) -> list[tuple[Axes, ...]]:
        """The margins that each function takes."""
        return [(axes,) for axes in self.margins] if self.matrix is None else [self.margins]


def block_of_all_strata(
    strata: Strata, margins: Sequence[Axes], function: Function, design: Sparse, offset: Array
) -> Block:
    """A block with one function, which takes the counts of every margin in every stratum."""
    # Each margin is crossed with the strata, and a matrix sorts the cells by stratum.
    crossed = Margins(Strata.none(strata.shape), tuple(strata.axes + axes for axes in margins))
    sizes = [count_cells(strata.shape, axes) for axes in margins]
    pairs = zip(crossed.starts, sizes, strict=False)
    cells = np.hstack([at + strata.keys[:, None] * size + np.arange(size) for at, size in pairs])
    entries = np.ones(cells.size), cells.ravel(), np.arange(cells.size + 1)
    sorting = sparse.csr_array(entries, shape=(cells.size, crossed.size))
    return Block(crossed.axes, (function,), design, offset, True, pooled=True, matrix=sorting)


def logarithms(size: int) -> LogContrast:
    return LogContrast(np.eye(size), Affine(np.eye(size)))
