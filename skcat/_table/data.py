"""The plain data behind a table."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcat._numerics.variance import Variance
from skcat._table.dates import elapsed_time
from skcat._table.design import SIMPLE_RANDOM, SamplingDesign
from skcat._table.labels import find_name, numeric_values, show
from skcat._table.rows import MISSING, merge_rows, recode, stack
from skcat._typing import Array


class Occasions(NamedTuple):
    """What a table remembers of long data: which variables are a response at several times."""

    name: Hashable  # of the column of times
    responses: tuple  # the names of the columns of answers
    times: tuple  # in order
    ordered: bool  # False where the order of the times is a guess, as it is for raters
    subject: Hashable | list[Hashable] = None  # the column or columns that told the subjects apart

    @property
    def response(self) -> Hashable:
        """What to call the answers in a title."""
        return self.responses[0] if len(self.responses) == 1 else "answers"

    @property
    def waves(self) -> list[tuple]:
        """For each time, the variable of each response. A margin may have summed some out."""
        if len(self.responses) == 1:
            return [(time,) for time in self.times]
        return [tuple(f"{item}_{time}" for item in self.responses) for time in self.times]

    @property
    def time_of(self) -> dict[Hashable, Hashable]:
        """The time of each variable of `waves`."""
        pairs = zip(self.times, self.waves, strict=True)
        return {name: time for time, wave in pairs for name in wave}

    @property
    def values(self) -> dict[Hashable, float] | None:
        """Each time as a number, if they all are numbers. Those like 20230109 count in days."""
        if (values := numeric_values(self.times)) is None:
            return None
        dates = elapsed_time(self.times)
        return dict(zip(self.times, dates.numbers.tolist() if dates else values, strict=True))


@dataclass(frozen=True, eq=False)
class TableData:
    """The occupied cells of a table. Its arrays are read-only."""

    names: tuple[Hashable, ...]
    labels: tuple[tuple, ...]
    codes: Array  # distinct rows, sorted with the last variable fastest; -1 is a gap
    counts: Array  # positive floats, one for each row of codes
    zeros: Array  # codes of the structural zeros, distinct and sorted
    ordered: tuple[bool, ...]  # False where the order of the labels is a guess
    occasions: Occasions | None = None
    design: SamplingDesign = SIMPLE_RANDOM
    # The variables that a model takes as covariates, and so not as answers.
    covariates: frozenset[str] = frozenset()
    # Those that came as a Categorical, and so are factors even if their labels are numbers.
    categorical: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        for array in (self.codes, self.counts, self.zeros):
            array.setflags(write=False)

    def __reduce__(self) -> tuple:
        # Through the constructor, so that the arrays of a copy are read-only too.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels)

    @cached_property
    def n_cells(self) -> int:
        """The number of cells, structural zeros included."""
        return math.prod(self.shape)

    @cached_property
    def total(self) -> float:
        return self.design.total(self.counts)

    @property
    def pattern_variables(self) -> "TableData | None":
        """If one variable numbers the combinations of some covariates, an empty table of those."""
        return None

    @cached_property
    def variance(self) -> Variance:
        """How the counts vary under the design. Its units are the rows of `codes`."""
        return self.design.variance(self.codes, self.counts, self.shape)

    def as_simple_sample(self) -> "TableData":
        """The same counts, taken as frequencies."""
        return replace(self, design=SIMPLE_RANDOM)

    @cached_property
    def has_gaps(self) -> bool:
        return bool((self.codes == MISSING).any())

    def axis(self, key: Any) -> int:
        """A variable's position. An integer is a position unless some name is an integer."""
        try:
            return find_name(self.names, key)
        except ValueError:
            self.design.refuse_as_variable(key)
            raise

    def with_design_variable(self, keys: Sequence[Any]) -> "TableData":
        """The table with the design's stratum as its last variable, if one of `keys` names it."""
        unknown = [key for key in keys if isinstance(key, str) and key not in self.names]
        if (found := self.design.variable(unknown)) is None:
            return self
        n_labels = len(found.column.labels)
        zeros = np.repeat(self.zeros, n_labels, axis=0)
        in_strata = np.tile(np.arange(n_labels, dtype=found.codes.dtype), len(self.zeros))
        wider = replace(
            self,
            names=(*self.names, found.name),
            labels=(*self.labels, found.column.labels),
            zeros=np.column_stack([zeros, in_strata]),
            ordered=(*self.ordered, found.column.ordered),
            design=found.design,
        )
        return wider.with_counts(found.codes, found.counts)

    def by_variable(self, given: Any) -> Any:
        """A mapping by variable, in which a response of long data stands for every time."""
        if not (self.occasions and isinstance(given, Mapping)):
            return given
        responses = self.occasions.responses
        repeated = {
            name: given[response]
            for wave in self.occasions.waves
            for response, name in zip(responses, wave, strict=True)
            if response in given and name in self.names
        }
        return repeated | {key: value for key, value in given.items() if key not in responses}

    def times_of(self, margins: Sequence[Sequence[int]]) -> list[Hashable] | None:
        """Each margin's time, if the table came from long data and each has just one."""
        time_of = self.occasions.time_of if self.occasions else {}
        names = [[self.names[axis] for axis in axes] for axes in margins]
        found = [{time_of[name] for name in own if name in time_of} for own in names]
        return [own.pop() for own in found] if all(len(own) == 1 for own in found) else None

    def describe_cell(self, codes: Sequence[int] | Array, axes: Sequence[int] | None = None) -> str:
        """Name a cell of the table, or of its margin on `axes`, for a message."""
        return ", ".join(
            f"{self.names[axis]}={self.labels[axis][code] if code >= 0 else 'NaN'}"
            for axis, code in zip(range(len(codes)) if axes is None else axes, codes, strict=True)
        )

    def with_counts(self, codes: Array, counts: Array) -> "TableData":
        """The same variables with other rows, which need not be distinct or sorted."""
        codes, counts = merge_rows(list(np.asarray(codes).T), self.shape, counts)
        return replace(self, codes=codes, counts=counts)


def relabel(
    data: TableData, labels: Sequence[tuple], mappings: Sequence[Sequence[int]]
) -> TableData:
    """Move each variable's code i to mapping[i] among new labels; a negative one drops rows."""
    shape = [len(own) for own in labels]

    def recode_columns(codes: Array) -> list[Array]:
        return [recode(old, mapping) for old, mapping in zip(codes.T, mappings, strict=True)]

    def move(codes: Array, weights: Array) -> tuple[Array, Array]:
        columns = recode_columns(codes)
        kept = ((np.array(columns) >= 0) | (codes.T == MISSING)).all(axis=0)
        return merge_rows([column[kept] for column in columns], shape, weights[kept])

    codes, counts = move(data.codes, data.counts)
    zeros, _ = move(data.zeros, np.ones(len(data.zeros)))
    design = data.design.recoded(lambda rows: stack(recode_columns(rows), shape))
    return replace(
        data, labels=tuple(labels), codes=codes, counts=counts, zeros=zeros, design=design
    )


def require_complete(
    data: TableData, who: str, remedy: str = "", axes: Sequence[int] | None = None
) -> None:
    """Refuse, on behalf of `who`, a table with gaps in any variable or in one of `axes`."""
    if not data.has_gaps:
        return
    gaps = data.codes == MISSING
    if axes is not None:
        gaps &= np.isin(np.arange(len(data.names)), axes)
    if names := [name for name, gap in zip(data.names, gaps.any(axis=0), strict=True) if gap]:
        drop = data.design.how_to_drop_rows
        usual = f"Use SupplementedMarginsModel to fit a model to incomplete data, or {drop}."
        raise ValueError(
            f"{who} needs complete data, but there are missing values (NaN, None or blank text) "
            f"in {show(names)}, for {data.counts[gaps.any(axis=1)].sum():.10g} of "
            f"{data.total:.10g} individuals. {remedy or usual}"
        )
