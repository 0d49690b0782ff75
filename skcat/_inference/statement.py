"""A hypothesis together with the words and labels that report it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._table import TableData
from skcat._typing import Axes
from skcat.measures._margins import MeasureSpec


class Labels(NamedTuple):
    """The reported parameters: names, places among all parameters, and the members of each term.

    All parameters are the joint part's and then each block's. Those that are `probabilities` are
    named again, since it makes no sense to test that one is 0.
    """

    names: list[str]
    places: Sequence[int]
    terms: dict[str, list[int]]
    probabilities: frozenset[str] = frozenset()

    @classmethod
    def of(cls, names: Sequence[str] = (), terms: dict[str, list[int]] | None = None) -> "Labels":
        """The leading parameters; each is a term of its own unless `terms` groups them."""
        terms = {name: [i] for i, name in enumerate(names)} if terms is None else terms
        return cls(list(names), range(len(names)), terms)

    def as_probabilities(self, columns: Iterable[int] | None = None) -> "Labels":
        """The same, with these parameters marked as probabilities; by default all of them."""
        names = self.names if columns is None else [self.names[column] for column in columns]
        return self._replace(probabilities=frozenset(names))


class Extension(NamedTuple):
    """How to state a formula again within other strata, for predictions there.

    `block(data, strata)` returns None where it cannot. The data may have new labels on the
    `sloped` axes. If `up_to_constant`, the block omits a free constant in each stratum.
    """

    block: Callable[[TableData, Strata], Block | None]
    sloped: Axes
    up_to_constant: bool = False


@dataclass(frozen=True, eq=False)
class Statement:
    """What a family says of a table.

    `labels` may be a function, since a large model's names cost more than its fit; without
    labels the parameters are the cell probabilities. `refits_smoothed` marks a loglinear model,
    which predicts from its fit to the smoothed table.
    """

    hypothesis: Hypothesis
    description: str
    labels: Labels | Callable[[], Labels] | None
    measures: tuple[MeasureSpec, ...] = ()
    refits_smoothed: bool = False
    parts: dict[str, "Statement"] = field(default_factory=dict)
    extension: Extension | None = None

    def parameter_labels(self) -> Labels | None:
        return self.labels() if callable(self.labels) else self.labels
