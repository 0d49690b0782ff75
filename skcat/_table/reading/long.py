"""Long data, with a row for each answer, as a table with a variable for each time."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._limits import LISTED_CODES
from skcat._table.checks.labels import warn_of_labels
from skcat._table.checks.long_data import warn_of_times
from skcat._table.checks.weights import warn_of_weights
from skcat._table.data import Occasions, TableData
from skcat._table.declare import declare, declared_apart, declared_categories, is_ordered_collection
from skcat._table.labels import check_names, find_name, label_key, plain, positions, show
from skcat._table.reading.columns import (
    Column,
    check_any_count,
    check_counts,
    factorize,
    read_column,
    read_numbers,
)
from skcat._table.reading.records import (
    Records,
    as_source,
    column_names,
    is_column_name,
    select_values,
    tabulate_records,
)
from skcat._table.rows import MISSING, UNKNOWN, code_dtype, recode, row_keys
from skcat._typing import Array


class Subjects(NamedTuple):
    """Each row's subject, numbered from 0, and the columns that identify them."""

    codes: Array
    size: int
    columns: dict[Hashable, Any]

    def describe(self, row: int) -> str:
        return ", ".join(f"{name}={values[row]}" for name, values in self.columns.items())


def table_of_long(
    X: Any, subject: Any, time: Any, response: Any, by: Any, weights: Any, categories: Any
) -> TableData:
    """A variable for each time, then those of `by`, with a record for each subject."""
    source = with_index_as_columns(as_source(X))
    names = column_names(source)
    subject, by = find_columns(names, subject), find_columns(names, by)
    time, response = names[find_name(names, time)], names[find_name(names, response)]
    weight = find_columns(names, weights) if is_column_name(weights) else []
    _check_roles(subject, [time, response], by, weight)
    values = select_values(source, list(dict.fromkeys([*subject, time, response, *by, *weight])))
    if not len(values[time]):
        raise ValueError("X has no rows.")

    subjects = read_subjects({name: values[name] for name in subject})
    times = read_times(values[time], time)
    declared = _declared([response, *by, time], times.labels, categories)
    apart = declared_apart(declared)
    answers = read_column(values[response], response, apart=apart)
    rows = placed_rows(subjects, times, answers, time)
    order = declared.pop(time, None)
    times = _in_order(times, rows, time, order)
    if order is None:
        warn_of_times(time, times.labels, times.codes[rows])
    if clash := [name for name in by if str(name) in map(str, times.labels)]:
        raise ValueError(f"{clash[0]!r} is both a column in by and a time. Rename the column.")

    columns = _spread(subjects, times, answers, rows, time)
    for name in by:
        column = read_column(values[name], name, apart=apart)
        codes = _constant(subjects, column.codes, column.labels, rows, f"Column {name!r}")
        columns.append(column._replace(codes=codes))
    if weights is not None:
        weights = subject_weights(values[weight[0]] if weight else weights, subjects, rows)
    records = Records(check_names([*times.labels, *by]), columns, weights)
    data = tabulate_records(records)
    warn_of_weights(data, records._replace(weight_name=next(iter(weight), None)))
    whose = subject if len(subject) > 1 else subject[0]
    data = replace(data, occasions=Occasions(time, response, times.labels, times.ordered, whose))
    if response in declared:
        declared |= dict.fromkeys(times.labels, declared.pop(response))
    data = declare(data, declared, None)
    _warn_of_columns(data, response, len(times.labels), declared)
    return data


def _warn_of_columns(data: TableData, response: Hashable, n_times: int, declared: dict) -> None:
    """Doubt the labels as the user has them: the answers in one column, and then the rest."""
    answers, others = data.codes[:, :n_times], data.codes[:, n_times:]
    codes = np.column_stack([answers.ravel(), others.repeat(n_times, axis=0)])
    kept = slice(n_times - 1, None)
    names = (response, *data.names[n_times:])
    counts = data.counts.repeat(n_times)
    long = TableData(names, data.labels[kept], codes, counts, codes[:0], data.ordered[kept])
    warn_of_labels(long, [axis for axis, name in enumerate(data.names[kept]) if name in declared])


def with_index_as_columns(source: Any) -> Any:
    """pandas users keep a panel's subject and time in the index."""
    if not isinstance(source, pd.DataFrame):
        return source
    levels = [name for name in source.index.names if name is not None and name not in source]
    return source.reset_index(levels) if levels else source


def find_columns(names: Sequence[Hashable], keys: Any) -> list[Hashable]:
    if keys is None:
        return []
    is_one = not is_ordered_collection(keys) or (isinstance(keys, tuple) and keys in names)
    return [names[find_name(names, key)] for key in ([keys] if is_one else keys)]


def _check_roles(subject: list, cell: list, by: list, weight: list) -> None:
    if not subject:
        raise ValueError("subject must name the column that tells whose answer each row is.")
    # A centre may both help to identify a subject and be a variable.
    for used in ([*subject, *cell, *weight], [*by, *cell, *weight]):
        if twice := [name for name in used if used.count(name) > 1]:
            raise ValueError(
                f"Column {twice[0]!r} is named twice among subject, time, response, by and weights."
            )


def read_subjects(columns: dict[Hashable, Any]) -> Subjects:
    coded = [identify(values, name) for name, values in columns.items()]
    codes, size = coded[0]
    if len(coded) > 1:
        parts, sizes = zip(*coded, strict=True)
        keys = np.where(np.min(parts, axis=0) < 0, np.nan, pd.factorize(row_keys(parts, sizes))[0])
        codes, size = identify(keys, "subject")
    return Subjects(codes, size, columns)


def identify(values: Any, name: Hashable) -> tuple[Array, int]:
    """A code for each identifier, and their number. There may be too many to treat as labels."""
    codes, found = factorize(values, name)
    found = pd.Index(found)
    if found.dtype.kind in "iufbmM":
        return codes, len(found)
    if found.inferred_type == "string":
        keys = found.str.strip()
    else:
        keys = pd.Index([label_key(plain(each)) for each in found], object, tupleize_cols=False)
    mapping, distinct = keys.where(keys != "").factorize()
    return recode(codes, mapping), len(distinct)


def read_times(values: Any, name: Hashable) -> Column:
    """The times in their own order if they have one, else with "wave 2" before "wave 10"."""
    times = read_column(values, name)
    if times.ordered:
        return times
    parts = [re.split(r"([0-9]+)", str(label)) for label in times.labels]
    keys = [[int(part) if i % 2 else part for i, part in enumerate(own)] for own in parts]
    labels = tuple(times.labels[code] for code in sorted(range(len(keys)), key=keys.__getitem__))
    numbered_alike = len({tuple(own[::2]) for own in parts}) == 1
    return Column(recode(times.codes, positions(times.labels, labels)), labels, numbered_alike)


def placed_rows(subjects: Subjects, times: Column, answers: Column, time: Hashable) -> Any:
    """The rows that have a subject and a time, as an index. Every answer must have both."""
    unplaced = (subjects.codes < 0) | (times.codes < 0)
    if not unplaced.any():
        return slice(None)
    lost = np.flatnonzero(unplaced & (answers.codes >= 0))
    if len(lost) or unplaced.all():
        row = int(lost[0]) if len(lost) else 0
        lacking = show(subjects.columns) if subjects.codes[row] < 0 else repr(time)
        raise ValueError(
            f"Row {row} has a missing value in {lacking}, but every answer needs its subject and "
            "its time. Fill them in (DataFrame.ffill, if a spreadsheet gives each only once), or "
            "drop those rows."
        )
    return np.flatnonzero(~unplaced)


def _declared(names: list[Hashable], times: tuple, categories: Any) -> dict[Hashable, tuple]:
    """The declared labels by column. `names` begins with the response, for which a time stands."""
    if categories is None:
        return {}
    if not isinstance(categories, Mapping):
        categories = {names[0]: categories}
    keys = [names[0] if key not in names and key in times else key for key in categories]
    declared = declared_categories(names, dict(zip(keys, categories.values(), strict=True)))
    return {names[place]: labels for place, labels in declared.items()}


def _in_order(times: Column, rows: Any, name: Hashable, declared: tuple | None) -> Column:
    """The times that occur, in the declared order if there is one."""
    used = np.flatnonzero(np.bincount(times.codes[rows], minlength=len(times.labels)))
    labels = [times.labels[code] for code in used]
    if declared is not None:
        places = positions(labels, declared)
        if lost := [x for x, place in zip(labels, places, strict=True) if place == UNKNOWN]:
            raise ValueError(
                f"Column {name!r} has the labels {show(lost)}, which are not among its "
                f"categories: {show(declared)}."
            )
        labels = [declared[place] for place in sorted(places)]
    codes = recode(times.codes, positions(times.labels, labels))
    return Column(codes, tuple(labels), times.ordered or declared is not None)


def _spread(
    subjects: Subjects, times: Column, answers: Column, rows: Any, time: Hashable
) -> list[Column]:
    """The answers at each time, as a column with an entry for each subject."""
    shape = len(times.labels), subjects.size
    LISTED_CODES.check(
        shape[0] * shape[1],
        f"A variable for each of the {shape[0]:,} values of {time!r}",
        "Group the times into visits that subjects share (pandas.cut).",
    )
    places = times.codes[rows].astype(np.intp) * subjects.size + subjects.codes[rows]
    wide = np.full(shape[0] * shape[1], UNKNOWN, code_dtype([len(answers.labels) + 1]))
    wide[places] = answers.codes[rows]
    if len(places) > np.count_nonzero(wide != UNKNOWN):
        refuse_repeats(subjects, times, rows, time)
    return [answers._replace(codes=codes) for codes in np.maximum(wide, MISSING).reshape(shape)]


def refuse_repeats(subjects: Subjects, times: Column, rows: Any, time: Hashable) -> None:
    """Raise an error that names the first subject with two of `rows` at one time, if any has."""
    places = pd.Index(times.codes[rows].astype(np.intp) * subjects.size + subjects.codes[rows])
    if (repeated := places.duplicated()).any():
        row = np.arange(len(times.codes))[rows][repeated.argmax()]
        raise ValueError(
            f"The subject {subjects.describe(row)} has more than one row at "
            f"{time}={times.labels[times.codes[row]]} ({repeated.sum():,} repeated in all). Keep "
            "one row for each subject and time. If subjects are numbered afresh in each group, "
            "list the group's column in subject too."
        )


def _constant(subjects: Subjects, codes: Array, labels: Sequence, rows: Any, what: str) -> Array:
    """Each subject's one code, which may be given on only some of its rows."""
    given = np.arange(len(codes))[rows][codes[rows] >= 0]
    owners, own = subjects.codes[given], np.full(subjects.size, MISSING, codes.dtype)
    own[owners] = codes[given]
    for row in given[own[owners] != codes[given]][:1]:
        both = sorted([codes[row], own[subjects.codes[row]]])
        raise ValueError(
            f"{what} must be constant within a subject, but {subjects.describe(row)} has both "
            f"{labels[both[0]]!r} and {labels[both[1]]!r}. Give each subject one value, such as "
            "its first."
        )
    return own


def subject_weights(weights: Any, subjects: Subjects, rows: Any) -> Array:
    """Each subject's frequency."""
    if np.shape(weights) != subjects.codes.shape:
        raise ValueError(
            f"weights has shape {np.shape(weights)}, but X has {len(subjects.codes)} rows: give a "
            "weight for each row of X, or the name of a column."
        )

    def place(code: int) -> str:
        return f"the subject {subjects.describe(int(np.argmax(subjects.codes == code)))}"

    codes, found = pd.factorize(read_numbers(weights, lambda row: f"row {row}"))
    own = np.append(found, np.nan)[_constant(subjects, codes, found.tolist(), rows, "The weight")]
    check_counts(own, place)
    check_any_count(own)
    return own
