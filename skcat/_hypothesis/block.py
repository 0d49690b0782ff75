"""A model of some margins, as one part of a hypothesis."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skcat._cells.moments.margin import MomentMargin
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


def logarithms(size: int) -> LogContrast:
    return LogContrast(np.eye(size), Affine(np.eye(size)))
