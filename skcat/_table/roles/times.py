"""Times: when each answer of long data was given, in what order, and how far apart."""

import re
from collections.abc import Hashable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._table.checks.missing_codes import missing_codes_among_ids
from skcat._table.checks.numbers_as_text import numbers_as_text, parse_number
from skcat._table.data import TableData
from skcat._table.dates import DAYS_SINCE_EPOCH, elapsed_time, placeholder_dates, unread_dates
from skcat._table.labels import (
    is_alphabetical,
    loose_key,
    near_duplicates,
    numeric_values,
    positions,
    show,
)
from skcat._table.reading.columns import Column, read_column
from skcat._table.roles.answers import in_order
from skcat._table.roles.subjects import Subjects
from skcat._table.rows import MISSING, recode
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_STAGES = "screening, baseline/pre/before/start, mid/during, post/after/end/final, followup"
_STAGE_RANKS = {
    word: rank for rank, words in enumerate(_STAGES.split(", ")) for word in words.split("/")
}
# A time with one row is a mistake only if others have this many, and it is this many times theirs.
_SHARED = 10
_FAR = 10
# Calendar months differ in length by this many days, and still count as evenly spaced.
_UNEVEN_MONTHS = 3


class Times(NamedTuple):
    """Each row's time, among labels that are in order, and the number that each label stands for.

    `numbers` is None for labels that have only an order.
    """

    column: Column
    numbers: Array | None
    is_declared: bool = False

    def of_rows(self, rows: Array) -> "Times":
        return self._replace(column=self.column._replace(codes=self.column.codes[rows]))

    @property
    def positions(self) -> Array:
        """Each time's number, or else its rank."""
        ranks = np.arange(len(self.column.labels), dtype=float)
        return ranks if self.numbers is None else self.numbers


def read_times(
    values: Any, name: Hashable, declared: tuple | None = None, is_used: Array | None = None
) -> Times:
    """Read and check the times of the rows that are used, by default all.

    Numbers and dates sort by value, and other text with "wave 2" before "wave 10". A Categorical
    or `declared` labels keep their own order.
    """
    column = read_column(values, name)
    if is_used is not None:
        column = column._replace(codes=np.where(is_used, column.codes, MISSING))
    if declared is not None:
        return Times(in_order(column, declared, name), _numbers_of(declared), is_declared=True)
    times = _sorted(column, _numbers_of(column.labels))
    if message := _misread_times(name, times):
        warn(message, DataWarning)
    return times


def _numbers_of(labels: tuple) -> Array | None:
    if elapsed := elapsed_time(labels):
        return elapsed.numbers
    if (numbers := numeric_values(labels)) is not None:
        return np.array(numbers)
    # Numbers that are not written plainly, such as "0.50" and "07".
    parsed = np.array([parse_number(label) for label in labels])
    return parsed if not np.isnan(parsed).any() and len(set(parsed)) == len(parsed) else None


def _sorted(column: Column, numbers: Array | None) -> Times:
    if column.ordered:
        return Times(column, numbers)
    if numbers is not None:
        # Two ways of writing one date become one time.
        distinct, first, ranks = np.unique(numbers, return_index=True, return_inverse=True)
        labels = tuple(column.labels[code] for code in first)
        return Times(Column(recode(column.codes, ranks), labels, True), distinct)
    labels, is_known = _sorted_by_their_numbers(column.labels)
    codes = recode(column.codes, positions(column.labels, labels))
    return Times(Column(codes, labels, is_known), None)


def _sorted_by_their_numbers(labels: tuple) -> tuple[tuple, bool]:
    """Labels such as "wave 2" in order, and whether that is surely their order in time."""
    labels = tuple(sorted(labels, key=_text_and_numbers))
    parts = [_text_and_numbers(label) for label in labels]
    if len({tuple(own[::2]) for own in parts}) != 1 or unread_dates("", labels):
        return labels, False
    places = range(1, len(parts[0]), 2)
    varying = [place for place in places if len({own[place] for own in parts}) > 1]
    years = [place for place in varying if all(1900 <= own[place] <= 2100 for own in parts)]
    if years and len(varying) == 2:  # "Q4 2023" comes before "Q1 2024".
        return tuple(sorted(labels, key=lambda label: _text_and_numbers(label)[years[0]])), True
    # The larger unit comes first in "cycle 1 day 8" and in "9:30", but perhaps not in "13/01".
    return labels, all(re.search(r"[^\W\d_]|:", parts[0][place - 1]) for place in varying[1:])


def _text_and_numbers(label: Any) -> list:
    """A label's runs of digits, at the odd places, and the text between them."""
    parts = re.split(r"([0-9]+)", str(label))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _misread_times(name: Hashable, times: Times) -> str | None:
    codes = times.column.codes
    sizes = np.bincount(codes[codes >= 0], minlength=len(times.column.labels))
    is_used = sizes > 0
    if not is_used.any():
        return None
    labels = tuple(compress(times.column.labels, is_used))
    sizes = sizes[is_used]
    texts = [label for label in labels if isinstance(label, str)]
    misspelt = [label for group in near_duplicates(texts) for label in group]
    if suspects := misspelt or _outlying_times(labels, sizes) or _coded_times(labels, sizes):
        return (
            f"Column {name!r} has the labels {show(suspects)}, which look like mistakes, but each "
            "was taken as a time. Correct or drop those rows, or list the times in categories=."
        )
    if times.numbers is not None:
        return placeholder_dates(name, times.numbers[is_used])
    if not texts:
        return None
    return unread_dates(name, labels) or numbers_as_text(name, labels, sizes)


def _outlying_times(labels: tuple, sizes: Array) -> list:
    """Times of one row each, among numbers that rows share: text, or a footer's sum."""
    is_single = sizes == 1
    if not is_single.any() or sizes.max() < _SHARED or is_single.sum() > max(3, len(sizes) / 3):
        return []
    shared = numeric_values(labels[code] for code in np.flatnonzero(~is_single))
    if not shared:
        return []
    largest = max(map(abs, shared))
    lone = {labels[code]: numeric_values([labels[code]]) for code in np.flatnonzero(is_single)}
    return [label for label, own in lone.items() if own is None or own[0] > _FAR * largest > 0]


def _coded_times(labels: tuple, sizes: Array) -> list:
    """A last time such as 999 that few rows have. A negative time is usual, as for screening."""
    if sizes[-1] >= np.median(sizes) / 2 or not set(map(type, labels)) <= {int, float}:
        return []
    return [code for code in missing_codes_among_ids(np.array(labels)) if code == labels[-1] > 0]


def uneven_times(labels: Sequence) -> Array | None:
    """The numbers that times stand for or hold, as "Week 10" does, if their steps are unequal.

    Dates are counted from the first.
    """
    tolerance = 0.0
    if elapsed := elapsed_time(labels):
        numbers = elapsed.numbers - elapsed.numbers.min()
        is_monthly = elapsed.unit.name == DAYS_SINCE_EPOCH and (np.diff(numbers) >= 28).all()
        tolerance = _UNEVEN_MONTHS if is_monthly else 0.0
    elif (values := numeric_values(labels)) is not None:
        numbers = np.array(values)
    else:
        parts = [_text_and_numbers(label) for label in labels]
        if {len(own) for own in parts} != {3} or len({(own[0], own[2]) for own in parts}) > 1:
            return None
        numbers = np.array([own[1] for own in parts], dtype=float)
    steps = np.diff(numbers)
    return None if np.allclose(steps, steps[:1], atol=tolerance) else numbers


def check_spacing(name: Hashable, times: Times, why: str) -> None:
    """Warn if `why` takes labels as a step apart, though the numbers in them say otherwise."""
    labels = times.column.labels
    if times.numbers is None and not times.is_declared and uneven_times(labels) is not None:
        warn(
            f"The times {show(labels)} were taken as evenly spaced for {why}. To space them by "
            f"their numbers, use X[{name!r}].str.extract(r'(\\d+)')[0].astype(int) as the time. "
            "If they are even, list them in categories=.",
            DataWarning,
        )


def placed_rows(subjects: Subjects, times: Column, answered: Array, time: Hashable) -> Any:
    """The rows that have a subject and a time, as an index. Each row `answered` must have both."""
    unplaced = (subjects.codes < 0) | (times.codes < 0)
    if not unplaced.any():
        return slice(None)
    lost = np.flatnonzero(unplaced & answered)
    if len(lost) or unplaced.all():
        row = int(lost[0]) if len(lost) else 0
        lacking = show(subjects.columns) if subjects.codes[row] < 0 else repr(time)
        raise ValueError(
            f"Row {row} has a missing value in {lacking}, but every answer needs its subject and "
            "its time. Fill them in (DataFrame.ffill, if a spreadsheet gives each only once), or "
            "drop those rows."
        )
    return np.flatnonzero(~unplaced)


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


def check_waves(data: TableData, axes: Sequence[int]) -> None:
    """Warn if variables that are taken as successive waves may not be, or may be out of order."""
    names = [data.names[axis] for axis in axes]
    if data.occasions:
        time_of = data.occasions.time_of
        times = list(dict.fromkeys(time_of[name] for name in names if name in time_of))
        if not data.occasions.ordered and times == [t for t in data.occasions.times if t in times]:
            warn(
                f"The order of the waves matters, but none was declared, so this order was used: "
                f"{show(times)}. Give Table.from_long "
                f"categories={{{data.occasions.name!r}: [...]}}.",
                DataWarning,
            )
    elif items := _repeated_items(names):
        warn(
            f"The columns look like the items {show(items)} at several waves, but each column was "
            "taken as a wave of one item. List each wave's items in waves=.",
            DataWarning,
        )
    elif is_alphabetical(names) and (in_time := _in_time_order(names)) != names:
        warn(
            f"The columns {show(names)} are in alphabetical order, which was taken as the order "
            f"of the waves. To put them in order of time, use X[{in_time!r}].",
            DataWarning,
        )


def _repeated_items(names: list) -> list:
    """The items, if the names cross two or more of them with two or more numbered waves."""
    pairs = []
    for name in names:
        text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
        if not (match := re.fullmatch(r"(.*?)(\d+)(\D*)", text)):
            return []
        pairs.append(((match[1] + match[3]).strip(" _.-"), match[2]))
    items, waves = (list(dict.fromkeys(own)) for own in zip(*pairs, strict=True))
    is_crossed = min(len(items), len(waves)) > 1 and len(items) * len(waves) == len(names)
    # Names such as "2020-01" and "year1_term2" are crossed too, but are all times.
    are_times = all(re.search(r"\d", item) for item in items) and not any(
        isinstance(name, tuple) for name in names
    )
    are_months = elapsed_time([str(name) for name in names]) is not None
    return items if is_crossed and not (are_times or are_months) else []


def _in_time_order(names: list) -> list:
    """The names in the order of the times in them, or as they are if they show none."""
    if all(loose_key(name) in _STAGE_RANKS for name in names):
        return sorted(names, key=lambda name: _STAGE_RANKS[loose_key(name)])
    column = Column(np.arange(len(names)), tuple(names), False)
    times = _sorted(column, _numbers_of(column.labels)).column
    return list(times.labels) if times.ordered else names
