"""What a measure is, and what it is told about its margin."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from skcat._checks import is_same
from skcat._limits import MATRIX_ENTRIES
from skcat._typing import Array, Axes
from skcat.measures._functions import Function
from skcat.measures._links import LINKS
from skcat.measures._moments import Moments


@dataclass(frozen=True)
class MarginInfo:
    """A margin's variables. `scores(i)` gives the scores of the i-th, and may warn."""

    names: tuple[str, ...]
    labels: tuple[Sequence, ...]
    scores: Callable[[int], Array]

    def __str__(self) -> str:
        return repr(":".join(map(str, self.names)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def check_size(self, rows: int, columns: int | None = None) -> None:
        """Refuse a matrix too large to build. By default it has a column for each cell."""
        MATRIX_ENTRIES.check(
            rows * (columns or self.cells),
            f"A measure of the margin {self}",
            "Use a margin of fewer variables, or merge categories.",
        )


class Components(NamedTuple):
    """A measure of one margin, before any link."""

    function: Function
    labels: list | None = None  # by default a scalar, labelled with the measure's name
    positions: Array | None = None  # of the categories, where the components are categories
    moments: Moments | None = None  # what the function takes, if not the margin's cells
    range: tuple[float, float] | None = None  # if narrower than the measure's own


def cell_labels(labels: Sequence[Sequence]) -> list:
    """Label cells by their category, or as "i:j" if there are several variables."""
    if len(labels) == 1:
        return list(labels[0])
    return [":".join(map(str, cell)) for cell in itertools.product(*labels)]


class Measure(ABC):
    """An immutable description of a function of a margin's probabilities."""

    arity: int | None = None  # the number of variables in a margin; None for any
    fewest_categories: int = 1
    ordinal: bool = False  # depends on the order of the categories, apart from their scores
    compares: bool = False  # the variables must share their labels
    sums_items: bool = False  # variables that share labels must give each the same score
    has_moments: bool = False  # it needs only a few moments, so its margin may be of any size
    is_cellwise: bool = False  # each component is one cell's own, so labels need no order
    is_logit: bool = False
    interval_link: str = "identity"  # the scale of its intervals: "log" for a ratio
    is_cumulative: bool = False  # its components must rise from each category to the next
    range: tuple[float, float] = (-math.inf, math.inf)  # of each component, in any margin
    links: tuple[str, ...] = tuple(LINKS)
    takes_counts: bool = False  # under Poisson sampling
    always_counts: bool = False
    noun: str = ""  # for a hypothesis in words; by default "measure" and the name
    level_formula: str = ""  # the component j, where the name leaves its direction open

    @property
    @abstractmethod
    def name(self) -> str:
        """What summaries and messages call the measure."""

    @abstractmethod
    def _build(self, margin: MarginInfo) -> Components:
        """Give the measure of a margin whose arity and size have been checked."""

    def _describe_level(self, labels: Sequence) -> str:
        """What the component j is, for a variable with these categories; "" if it is plain."""
        return self.level_formula

    def _ordered(self, axes: Axes) -> Axes:
        """Those variables of a margin on whose order of categories the measure depends."""
        return axes if self.ordinal else ()

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A measure cannot be changed. Make a new one to set {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and is_same(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return self.name

    def __sklearn_clone__(self) -> Self:
        return self
