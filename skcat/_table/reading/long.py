"""Long data, with a row for each answer, as a table with a variable for each time."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcat._limits import LISTED_CODES
from skcat._table.checks.labels import warn_of_labels
from skcat._table.checks.weights import warn_of_weights
from skcat._table.data import Occasions, TableData
from skcat._table.declare import declare, declared_apart, declared_categories
from skcat._table.labels import check_names, find_name
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.records import Records, tabulate_records
from skcat._table.reading.source import Source, find_columns, is_column_name, warn_of_other_order
from skcat._table.roles.answers import without_unused
from skcat._table.roles.subjects import Subjects, constant_within, read_subjects
from skcat._table.roles.times import placed_rows, read_times, refuse_repeats
from skcat._table.roles.weights import subject_weights
from skcat._table.rows import MISSING, UNKNOWN, code_dtype


def table_of_long(
    X: Any, subject: Any, time: Any, response: Any, by: Any, weights: Any, categories: Any
) -> TableData:
    """A variable for each time and response, then those of `by`, with a record for each subject."""
    source = Source(X)
    names = source.labels
    subject = find_columns(names, subject)
    by = find_columns(names, by)
    time = names[find_name(names, time)]
    responses = find_columns(names, response)
    if not responses:
        raise ValueError("response must name the column of answers, or list several.")
    weight = find_columns(names, weights) if is_column_name(weights) else []
    _check_roles(subject, [time, *responses], by, weight)
    used = list(dict.fromkeys([*subject, time, *responses, *by, *weight]))
    values = dict(zip(used, source.select(map(str, used)).values(), strict=True))
    if not len(values[time]):
        raise ValueError("X has no rows.")

    declared = _declared(responses, [*by, time], values[time], categories)
    apart = declared_apart(declared)
    answers = [read_column(values[name], name, apart=apart) for name in responses]
    times = read_times(values[time], time, declared.pop(time, None)).column
    subjects = read_subjects({name: values[name] for name in subject}, times.codes)
    is_answered = np.any([column.codes >= 0 for column in answers], axis=0)
    rows = placed_rows(subjects, times, is_answered, time)
    times = without_unused(times._replace(codes=np.where(subjects.codes < 0, MISSING, times.codes)))
    whose = subject if len(subject) > 1 else subject[0]
    occasions = Occasions(time, tuple(responses), times.labels, times.ordered, whose)
    variables = [name for wave in occasions.waves for name in wave]
    if clash := [name for name in by if str(name) in map(str, variables)]:
        raise ValueError(f"{clash[0]!r} is both a column in by and a time. Rename the column.")

    by_response = [_spread(subjects, times, column, rows, time) for column in answers]
    columns = [column for wave in zip(*by_response, strict=True) for column in wave]
    for name in by:
        column = read_column(values[name], name, apart=apart)
        remedy = "Give each subject one value, such as its first."
        codes = constant_within(
            subjects, column.codes, column.labels, rows, f"Column {name!r}", remedy
        )
        columns.append(column._replace(codes=codes))
    if weights is not None:
        warn_of_other_order(weights, source.frame, "weights")
        weights = subject_weights(values[weight[0]] if weight else weights, subjects, rows)
    records = Records(check_names([*variables, *by]), columns, weights, frame=source.frame)
    data = tabulate_records(records)
    warn_of_weights(data, records._replace(weight_name=next(iter(weight), None)))
    data = declare(replace(data, occasions=occasions), declared, None)
    _warn_of_columns(data, responses, len(times.labels), declared)
    return data


def _warn_of_columns(data: TableData, responses: list, n_times: int, declared: dict) -> None:
    """Check the labels as the user has them: each response in one column, and then the rest."""
    n_answers = n_times * len(responses)
    answers = data.codes[:, :n_answers].reshape(-1, len(responses))
    others = data.codes[:, n_answers:].repeat(n_times, axis=0)
    codes = np.column_stack([answers, others])
    kept = slice(n_answers - len(responses), None)
    names = (*responses, *data.names[n_answers:])
    counts = data.counts.repeat(n_times)
    long = TableData(names, data.labels[kept], codes, counts, codes[:0], data.ordered[kept])
    warn_of_labels(long, [axis for axis, name in enumerate(names) if name in declared])


def _check_roles(subject: list, cell: list, by: list, weight: list) -> None:
    if not subject:
        raise ValueError("subject must name the column that tells whose answer each row is.")
    # A centre may both help to identify a subject and be a variable.
    for used in ([*subject, *cell, *weight], [*by, *cell, *weight]):
        if twice := [name for name in used if used.count(name) > 1]:
            raise ValueError(
                f"Column {twice[0]!r} is named twice among subject, time, response, by and weights."
            )


def _declared(responses: list, others: list, times: Any, categories: Any) -> dict[Hashable, tuple]:
    """The declared labels by column. A plain list is that of every response."""
    if categories is None:
        return {}
    if not isinstance(categories, Mapping):
        categories = dict.fromkeys(responses, categories)
    names = [*responses, *others]
    keys = list(categories)
    if len(responses) == 1 and not set(keys) <= set(names):
        # A lone response's variables are named by the times, so a time may stand for it.
        labels = read_column(times, "time").labels
        keys = [names[0] if key not in names and key in labels else key for key in keys]
    declared = declared_categories(names, dict(zip(keys, categories.values(), strict=True)))
    return {names[place]: labels for place, labels in declared.items()}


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
