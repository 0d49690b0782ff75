"""Reading X: each answer with its subject, time, frequency and covariates."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcat._formula.covariate_terms import CovariateTerms
from skcat._limits import RESPONSE_CATEGORIES
from skcat._regression.trials import OUTCOMES, read_trials, split_by_outcome
from skcat._survey.reading import within_domain
from skcat._table import check_order
from skcat._table.checks.weights import warn_of_row_weights
from skcat._table.declare import declared_categories
from skcat._table.labels import numeric_values, show
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.intake import is_table
from skcat._table.reading.source import Source, is_column_name, warn_of_other_order
from skcat._table.roles.answers import (
    as_variables,
    check_answers,
    in_order,
    read_response,
    without_unused,
)
from skcat._table.roles.covariates import (
    CovariateReader,
    Covariates,
    complete_rows,
    read_covariates,
    take,
)
from skcat._table.roles.subjects import Subjects, check_no_subject, check_numbering, read_subjects
from skcat._table.roles.times import Times, check_spacing, placed_rows, read_times, refuse_repeats
from skcat._table.roles.weights import read_weights
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_FOR_SAMPLING_WEIGHTS = (
    'Pass survey={"weights": ...} in place of sample_weight, with any "stratum" and "cluster".'
)
# With this many rows at each time, two people under one id would be refused as repeated rows.
_SHARED_TIME = 20


def source_of(X: Any) -> Source:
    """The columns of X, which must have a row for each answer."""
    if is_table(X):
        raise TypeError(
            f"MarginalRegression takes a row for each answer, not a Table. {_advice(X)}"
        )
    source = Source(X)
    if not source.labels:
        raise ValueError(
            f"X has no columns: found 0 feature(s) (shape=({len(X)}, 0)) while a minimum of 1 is "
            "required."
        )
    return source


def _advice(table: Any) -> str:
    """How to fit a Table's data, without losing what the table knows."""
    data = table._data
    if not data.design.is_simple:
        return "Pass the records themselves, and the survey's design in survey=."
    if long := data.occasions:
        return (
            f"Pass the long data that it was made from, with subject={long.subject!r} and "
            f"time={long.name!r}."
        )
    return (
        "Pass table.to_frame() with sample_weight='count'. Each variable is then a factor, so "
        "write linear(x) for a slope."
    )


@dataclass(frozen=True)
class Roles:
    """The columns that are not covariates, by name."""

    response: str | None  # None if it is given as y
    subject: list[str]
    time: str | None
    weight: str | None
    trials: str | None
    offset: str | None
    design: Sequence[str] = ()  # the columns of a survey
    has_clusters: bool = False  # whether that design already says which rows go together

    @classmethod
    def of(cls, source: Source, response: str | None, estimator: Any, weights: Any) -> "Roles":
        def one(role: str, key: Any) -> str | None:
            if np.ndim(key) and len(key) > len(source.labels):
                raise ValueError(f"{role} must name a column of X: add these values to X as one.")
            if len(names := source.find(key)) > 1:
                raise ValueError(f"{role} must name one column, not {show(names)}.")
            return names[0] if names else None

        roles = cls(
            response=response,
            subject=source.find(estimator.subject),
            time=one("time", estimator.time),
            weight=one("sample_weight", weights if is_column_name(weights) else None),
            trials=one("trials", estimator.trials),
            offset=one("offset", estimator.offset),
        )
        if twice := [name for name in roles.names if roles.names.count(name) > 1]:
            raise ValueError(
                f"Column {twice[0]!r} is named twice among the response, subject, time, trials and "
                "sample_weight."
            )
        return roles

    @property
    def names(self) -> list[str]:
        named = [self.response, *self.subject, self.time, self.weight, self.trials]
        return [name for name in named if name is not None]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are fitted, in the order of X. Events and non-events have a row each."""

    response_name: str
    response: Column  # with only the categories that occur
    classes: tuple  # those and any others that were declared
    subjects: Array  # codes from 0
    all_subjects: Array  # other codes, for all the rows of X; -1 if there is none
    schedule: Times | None  # each row's time, among those that occur
    counts: Array  # the answers that each row stands for: 1, unless there are trials
    weights: Array  # those counts times the subjects' frequencies
    covariates: Covariates  # with the offset
    offset: str | None
    positions: Array  # each row's place in X
    index: pd.Index  # the labels of all the rows of X
    reader: CovariateReader  # reads new rows as these were read
    declared: dict[str, tuple]
    n_blank: int  # the rows of X with no response
    n_dropped: int  # those that had one, but lacked a covariate

    @property
    def times(self) -> Array | None:
        """Each row's time as a number."""
        return (
            None if self.schedule is None else self.schedule.positions[self.schedule.column.codes]
        )

    @property
    def time_labels(self) -> tuple:
        """The distinct times, in order."""
        return () if self.schedule is None else without_unused(self.schedule.column).labels


def read_rows(
    source: Source,
    roles: Roles,
    terms: CovariateTerms,
    response_name: str,
    y: Any,
    weights: Any,
    categories: Any,
    is_inside: Array | None = None,
) -> Rows:
    """Read and check each column by its role.

    Rows with no answer or no weight count as absent, and so do those that `is_inside` leaves out.
    """
    variables = list(dict.fromkeys([*terms.variables, *filter(None, [roles.offset])]))
    values = source.select([*roles.names, *variables])
    if not (n_rows := len(next(iter(values.values()), ()))):
        raise ValueError("X has no rows: found 0 sample(s), while a minimum of 1 is required.")
    declared = _read_declarations(categories, response_name, source.labels)
    if roles.response is None:
        warn_of_other_order(y, source.frame, "y")
        response = read_response(y, response_name, n_rows)
    else:
        response = read_column(values[roles.response], response_name)
    n_outside = 0
    if is_inside is not None:
        response = within_domain(response, is_inside)
        n_outside = int(np.count_nonzero(~is_inside))
    is_answered = response.codes >= 0
    n_blank = int(np.count_nonzero(~is_answered)) - n_outside
    if roles.trials is None:
        response = in_order(response, declared.get(response_name), response_name)
    else:
        by_outcome = read_trials(response, values[roles.trials], response_name, roles.trials)
        is_answered = by_outcome.sum(axis=0) > 0
        response = Column(np.sign(by_outcome[1]).astype(np.int8), OUTCOMES, True)
    if not len(rows := np.flatnonzero(is_answered)):
        raise ValueError(f"The response {response_name!r} has only missing values.")

    times = None
    if roles.time is not None:
        times = read_times(values[roles.time], roles.time, declared.get(roles.time), is_answered)
    subjects = _read_subjects(source, roles, values, times, is_answered)
    warn_of_other_order(weights, source.frame, "sample_weight")
    frequencies = read_weights(values[roles.weight] if roles.weight else weights, subjects, rows)
    if weights is not None:
        name = roles.weight or getattr(weights, "name", None)
        warn_of_row_weights(frequencies, name, _FOR_SAMPLING_WEIGHTS)
    rows = rows[frequencies > 0]
    frequencies = frequencies[frequencies > 0]
    if times is not None and roles.trials is None:
        refuse_repeats(subjects, times.column, rows, roles.time)

    columns = {name: values[name] for name in variables}
    labelled = [name for name in declared if name in columns and values[name].dtype.kind == "O"]
    covariates, reader = read_covariates(
        columns, {*terms.called_factors, *labelled}, subjects.codes if roles.subject else None
    )
    coded = {name: own for name, own in covariates.items() if isinstance(own, Column)}
    check_answers({response_name: response} | coded, declared)
    if roles.weight and all(
        isinstance(values[n], pd.Categorical) for n in values if n != roles.weight
    ):
        _warn_of_table_cells({name: own for name, own in coded.items() if name in terms.factors})
    is_complete = complete_rows(covariates, rows)
    rows = rows[is_complete]
    frequencies = frequencies[is_complete]
    codes = response.codes[rows]
    counts = np.ones(len(rows))
    if roles.trials is not None:
        places, codes, counts = split_by_outcome(by_outcome, rows)
        rows = rows[places]
        frequencies = frequencies[places]
    return Rows(
        response_name=response_name,
        response=_observed(response._replace(codes=codes), response_name),
        classes=response.labels,
        subjects=pd.factorize(subjects.codes[rows])[0] if roles.subject else np.arange(len(rows)),
        all_subjects=subjects.codes,
        schedule=None if times is None else times.of_rows(rows),
        counts=counts,
        weights=frequencies * counts,
        covariates={name: take(covariate, rows) for name, covariate in covariates.items()},
        offset=roles.offset,
        positions=rows,
        index=source.frame.index
        if isinstance(source.frame, pd.DataFrame)
        else pd.RangeIndex(n_rows),
        reader=reader,
        declared=declared,
        n_blank=n_blank,
        n_dropped=int(np.count_nonzero(~is_complete)),
    )


def check_serial_times(rows: Rows, name: str) -> None:
    """Warn if a serial correlation would rest on a guess at the order or spacing of the times."""
    if rows.schedule is not None:
        times = as_variables({name: without_unused(rows.schedule.column)})
        check_order(times, [0], "association='ar1'")
        check_spacing(name, rows.schedule, "association='ar1'")


def _read_subjects(
    source: Source, roles: Roles, values: dict[str, Any], times: Times | None, is_answered: Array
) -> Subjects:
    n_rows = len(is_answered)
    when = Column(np.zeros(n_rows, dtype=np.int8), (0,), True) if times is None else times.column
    if roles.subject:
        ids = {name: values[name] for name in roles.subject}
        subjects = read_subjects(ids, None if times is None else when.codes)
    else:
        subjects = Subjects.each_alone(n_rows)
        if not roles.has_clusters:
            remedy = "Pass subject={name}, or drop the column if the rows are independent."
            check_no_subject(source, [*values, *roles.design], remedy)
    placed_rows(subjects, when, is_answered, roles.time)
    if roles.subject and (times is None or n_rows < _SHARED_TIME * len(when.labels)):
        check_numbering(source, subjects, loaded=values, ignored=[*roles.names, *roles.design])
    return subjects


def _warn_of_table_cells(factors: dict[str, Column]) -> None:
    """`Table.to_frame` makes every variable a Categorical, even one that was numbers."""
    for name, column in factors.items():
        if column.ordered and len(column.labels) > 2 and numeric_values(column.labels):
            warn(
                f"Column {name!r} is a Categorical of numbers, as Table.to_frame() gives, so it "
                f"was taken as a factor. Write C({name}) if that is meant, or linear({name}) for a "
                "slope.",
                DataWarning,
            )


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
            "needs at least two (it cannot be fitted to one class). If a blank means a box that "
            f"was not ticked, use X[{name!r}].notna()."
        )
    RESPONSE_CATEGORIES.check(
        len(observed.labels),
        f"The response {name!r}",
        "A continuous response is not categorical: bin it (pandas.cut), or merge categories. If it "
        "counts events, name the column of their trials with trials=.",
    )
    return observed
