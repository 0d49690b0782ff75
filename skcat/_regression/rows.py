"""Reading X: each answer with its subject, time, frequency and covariates."""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skcat._limits import RESPONSE_CATEGORIES
from skcat._table import TableData
from skcat._table.checks.labels import warn_of_labels
from skcat._table.declare import declared_categories
from skcat._table.labels import how_to_reread, numeric_values, positions, show
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.intake import is_table
from skcat._table.reading.long import (
    Subjects,
    find_columns,
    placed_rows,
    read_subjects,
    read_times,
    refuse_repeats,
    subject_weights,
    with_index_as_columns,
)
from skcat._table.reading.records import as_source, column_names, is_column_name, select_values
from skcat._table.rows import MISSING, UNKNOWN, recode, stack
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# A numeric column is an array of floats with NaN for gaps, and any other is coded.
Covariate: TypeAlias = Array | Column
Covariates: TypeAlias = dict[str, Covariate]

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


class Source:
    """The columns of any frame or array, known by their names as text."""

    def __init__(self, X: Any) -> None:
        if is_table(X):
            raise TypeError(
                "MarginalRegression takes a row for each answer, not a Table. Pass "
                "table.to_frame() with sample_weight='count', or use MarginalModel."
            )
        self._source = with_index_as_columns(as_source(X))
        self.is_array = isinstance(self._source, np.ndarray)
        self.labels = column_names(self._source)
        self.names = [str(label) for label in self.labels]

    def find(self, keys: Any) -> list[str]:
        """The names of none, one or several columns, given by name or position."""
        return [str(label) for label in find_columns(self.labels, keys)]

    def select(self, names: Iterable[str]) -> dict[str, Any]:
        """The columns' values. With no names it is the first column, which counts the rows."""
        names = list(dict.fromkeys(names)) or self.names[:1]
        if lacking := [name for name in names if name not in self.names]:
            raise self.error_for(show(lacking))
        values = select_values(self._source, [self.labels[self.names.index(n)] for n in names])
        return dict(zip(names, values.values(), strict=True))

    def error_for(self, lacking: str) -> ValueError:
        columns = f"Its columns are {show(self.names, 40)}.{how_to_reread(self.names)}"
        return ValueError(f"X lacks {lacking}. {columns}")


def read_covariate(values: Any, name: str) -> Covariate:
    series = pd.Series(values, copy=False, dtype=object if values.dtype == object else None)
    is_boxed = series.dtype == object and pd.api.types.infer_dtype(series) in _NUMBERS
    if not (is_boxed or series.dtype.kind in "iuf"):
        return read_column(values, name)
    numbers = series.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise ValueError(f"Column {name!r} is infinite in row {np.isinf(numbers).argmax()}.")
    return numbers


def is_absent(covariate: Covariate) -> Array:
    return covariate.codes < 0 if isinstance(covariate, Column) else np.isnan(covariate)


def take(covariate: Covariate, rows: Array) -> Covariate:
    if isinstance(covariate, Column):
        return covariate._replace(codes=covariate.codes[rows])
    return covariate[rows]


def in_order(column: Column, labels: Sequence | None, name: str) -> Column:
    """The column with the declared `labels`, if there are any."""
    if labels is None:
        return column
    codes = recode(column.codes, positions(column.labels, labels))
    if (is_lost := codes == UNKNOWN).any():
        lost = [column.labels[code] for code in np.unique(column.codes[is_lost])]
        raise ValueError(
            f"Column {name!r} has the labels {show(lost)}, which are not among its categories: "
            f"{show(labels)}."
        )
    return Column(codes, tuple(labels), True)


def without_unused(column: Column) -> Column:
    """For a column with no gaps."""
    is_used = np.bincount(column.codes, minlength=len(column.labels)) > 0
    labels = tuple(column.labels[code] for code in np.flatnonzero(is_used))
    return Column((np.cumsum(is_used) - 1)[column.codes], labels, column.ordered)


def as_variables(columns: Mapping[str, Column]) -> TableData:
    """The columns as a table with a cell for each row, as the checks of labels take them."""
    codes, labels, ordered = zip(*columns.values(), strict=True)
    cells = stack(codes, [len(own) for own in labels])
    return TableData(tuple(columns), labels, cells, np.ones(len(cells)), cells[:0], ordered)


def read_response(y: Any, name: str, n_rows: int) -> Column:
    """A response that was given apart from X."""
    if not isinstance(y, pd.Series) and np.ndim(y) == 1 and hasattr(y, "to_frame"):
        y = y.to_frame()
    elif hasattr(y, "to_pandas") and not hasattr(y, "columns"):
        y = y.to_pandas()
    source = Source(y if hasattr(y, "columns") else pd.DataFrame(y).reset_index(drop=True))
    values = source.select(source.names[-1:])[source.names[-1]]
    if len(values) != n_rows or (np.ndim(y) > 1 and np.shape(y)[1] != 1):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {n_rows} rows, and y has the "
            f"shape {np.shape(y)}. y needs one answer for each row."
        )
    return read_column(values, name)


def read_weights(weights: Any, subjects: Subjects, rows: Array) -> Array:
    """The frequency of each of `rows`."""
    if weights is None:
        return np.ones(len(rows))
    if np.shape(weights) != subjects.codes.shape:
        raise ValueError(
            f"sample_weight.shape == {np.shape(weights)}, expected {subjects.codes.shape}: give a "
            "weight for each row of X, or the name of a column."
        )
    codes = np.full(len(subjects.codes), MISSING)
    codes[rows], present = pd.factorize(subjects.codes[rows])
    return subject_weights(weights, Subjects(codes, len(present), subjects.columns), rows)[
        codes[rows]
    ]


def each_alone(n_rows: int) -> Subjects:
    return Subjects(np.arange(n_rows), n_rows, {"row": np.arange(n_rows)})


def complete_rows(covariates: Covariates, rows: Array) -> Array:
    """Which of `rows` have every covariate. It warns if some have not."""
    gaps = {name: is_absent(covariate)[rows] for name, covariate in covariates.items()}
    is_complete = ~np.any([np.zeros(len(rows), dtype=bool), *gaps.values()], axis=0)
    if n_dropped := np.count_nonzero(~is_complete):
        counts = ", ".join(f"{name!r} in {gap.sum():,}" for name, gap in gaps.items() if gap.any())
        if n_dropped == len(rows):
            raise ValueError(f"Every row with an answer lacks a covariate: {counts}.")
        warn(
            f"{n_dropped:,} of {len(rows):,} rows lack a covariate and were dropped: {counts}.",
            DataWarning,
        )
    return is_complete


@dataclass(frozen=True)
class Roles:
    """The columns that are not covariates, by name."""

    response: str | None  # None if it is given as y
    subject: list[str]
    time: str | None
    weight: str | None

    @classmethod
    def of(
        cls, source: Source, response: str | None, subject: Any, time: Any, weights: Any
    ) -> "Roles":
        times, weight = source.find(time), source.find(weights if is_column_name(weights) else None)
        if len(times) > 1:
            raise ValueError(f"time must name one column, not {show(times)}.")
        roles = cls(
            response, source.find(subject), *(own[0] if own else None for own in (times, weight))
        )
        if twice := [name for name in roles.names if roles.names.count(name) > 1]:
            raise ValueError(
                f"Column {twice[0]!r} is named twice among the response, subject, time and "
                "sample_weight."
            )
        return roles

    @property
    def names(self) -> list[str]:
        named = [self.response, *self.subject, self.time, self.weight]
        return [name for name in named if name is not None]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are fitted, in the order of X."""

    response_name: str
    response: Column  # with only the categories that occur
    classes: tuple  # those and any others that were declared
    subjects: Array  # codes from 0
    times: Array | None  # numbers
    time_labels: Column | None  # a label for each of the distinct times, in order
    weights: Array
    covariates: Covariates
    declared: dict[str, tuple]
    n_dropped: int


def read_rows(
    source: Source,
    roles: Roles,
    variables: Sequence[str],
    response_name: str,
    y: Any,
    weights: Any,
    categories: Any,
) -> Rows:
    """Leave out the rows with no answer or no weight, as if they were absent."""
    values = source.select([*roles.names, *variables])
    if not (n_rows := len(next(iter(values.values()), ()))):
        raise ValueError("X has no rows: found 0 sample(s), while a minimum of 1 is required.")
    declared = _read_declarations(categories, response_name, source.labels)
    if roles.response is None:
        response = read_response(y, response_name, n_rows)
    else:
        response = read_column(values[roles.response], response_name)
    response = in_order(response, declared.get(response_name), response_name)
    if not len(rows := np.flatnonzero(response.codes >= 0)):
        raise ValueError(f"The response {response_name!r} has only missing values.")

    subjects = each_alone(n_rows)
    if roles.subject:
        subjects = read_subjects({name: values[name] for name in roles.subject})
    times = Column(np.zeros(n_rows, dtype=np.int8), (0,), True)
    if roles.time is not None:
        times = read_times(values[roles.time], roles.time)
        times = in_order(_answered(times, response), declared.get(roles.time), roles.time)
    placed_rows(subjects, times, response, roles.time)
    frequencies = read_weights(values[roles.weight] if roles.weight else weights, subjects, rows)
    rows, frequencies = rows[frequencies > 0], frequencies[frequencies > 0]
    if roles.time is not None:
        refuse_repeats(subjects, times, rows, roles.time)

    covariates = {name: read_covariate(values[name], name) for name in variables}
    is_complete = complete_rows(covariates, rows)
    rows = rows[is_complete]
    factors = {name: own for name, own in covariates.items() if isinstance(own, Column)}
    labelled = as_variables({response_name: response} | factors)
    warn_of_labels(labelled, [at for at, name in enumerate(labelled.names) if name in declared])
    used_times = without_unused(times._replace(codes=times.codes[rows]))
    return Rows(
        response_name,
        _observed(response._replace(codes=response.codes[rows]), response_name),
        response.labels,
        pd.factorize(subjects.codes[rows])[0],
        None if roles.time is None else _as_numbers(times.labels)[times.codes[rows]],
        None if roles.time is None else used_times,
        frequencies[is_complete],
        {name: take(covariate, rows) for name, covariate in covariates.items()},
        declared,
        n_dropped=int(np.count_nonzero(~is_complete)),
    )


def _answered(times: Column, response: Column) -> Column:
    return times._replace(codes=np.where(response.codes >= 0, times.codes, MISSING))


def _read_declarations(
    categories: Any, response: str, columns: Sequence[Hashable]
) -> dict[str, tuple]:
    """The declared labels by column. A plain list is that of the response."""
    if categories is not None and not isinstance(categories, Mapping):
        categories = {response: categories}
    names = [*columns, *([] if response in map(str, columns) else [response])]
    return {str(names[at]): own for at, own in declared_categories(names, categories).items()}


def _observed(response: Column, name: str) -> Column:
    observed = without_unused(response)
    if len(observed.labels) < 2:
        raise ValueError(
            f"The response {name!r} has only one category, {observed.labels[0]!r}: a regression "
            "needs at least two (it cannot be fitted to one class)."
        )
    RESPONSE_CATEGORIES.check(
        len(observed.labels),
        f"The response {name!r}",
        "A continuous response is not categorical: bin it (pandas.cut), or merge categories.",
    )
    return observed


def _as_numbers(times: tuple) -> Array:
    """Numbers as they are, dates and durations in days, and other labels a step apart."""
    if (numbers := numeric_values(times)) is not None:
        return np.array(numbers)
    if all(isinstance(time, datetime.date | datetime.timedelta) for time in times):
        return np.array([(time - times[0]) / datetime.timedelta(days=1) for time in times])
    return np.arange(len(times), dtype=float)
