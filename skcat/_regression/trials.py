"""A response that counts the events among some number of trials."""

from typing import Any

import numpy as np

from skcat._table.checks.missing_codes import codes_taken_as_numbers, missing_codes_among_numbers
from skcat._table.labels import numeric_values, show
from skcat._table.reading.columns import Column, read_column
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# The categories of such a response: no event, and an event.
OUTCOMES = (0, 1)
# Small groups often have 8 or 9 members, so only a longer number is taken for a missing code.
_LEAST_CODE = 99


def read_trials(events: Column, trials: Any, events_name: str, trials_name: str) -> Array:
    """Each row's non-events and events, of shape (2, rows). A row with no response has none."""
    remedy = f"If it is a share, multiply it by {trials_name!r} and round it."
    hits = _counts(events, events_name, f"the number of events. {remedy}")
    totals = _counts(read_column(trials, trials_name), trials_name, "the number of trials.")
    is_answered = ~np.isnan(hits)
    if (is_unknown := is_answered & np.isnan(totals)).any():
        raise ValueError(
            f"Column {trials_name!r} is missing in row {is_unknown.argmax()}, which has a count of "
            f"{events_name!r}. Fill it in, or drop the row."
        )
    if (is_above := hits > totals).any():
        row = int(is_above.argmax())
        raise ValueError(
            f"{events_name!r} is above its trials {trials_name!r} in {is_above.sum():,} rows: row "
            f"{row} has {hits[row]:g} of {totals[row]:g}. trials must count events and non-events "
            f"together; if {trials_name!r} has only the non-events, add {events_name!r} to it."
        )
    if is_answered.any():
        found = missing_codes_among_numbers(trials_name, totals[is_answered], None)
        if codes := [code for code in found if code >= _LEAST_CODE]:
            warn(codes_taken_as_numbers(trials_name, codes), DataWarning)
    return np.where(is_answered, [totals - hits, hits], 0.0)


def _counts(column: Column, name: str, meaning: str) -> Array:
    numbers = numeric_values(column.labels)
    if numbers is None or any(number < 0 or number % 1 for number in numbers):
        wrong = [
            label
            for label in column.labels
            if (own := numeric_values([label])) is None or own[0] < 0 or own[0] % 1
        ]
        raise ValueError(
            f"Column {name!r} has {show(wrong, 3)}, but with trials= it must hold whole numbers "
            f"that are not negative: {meaning}"
        )
    return np.append(numbers, np.nan)[np.maximum(column.codes, -1)]


def split_by_outcome(counts: Array, rows: Array) -> tuple[Array, Array, Array]:
    """A row for each outcome that each of `rows` has: its place in `rows`, outcome and count."""
    places, outcomes = np.nonzero(counts[:, rows].T)
    return places, outcomes, counts[outcomes, rows[places]]
