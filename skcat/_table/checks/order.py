"""Whether the order that text labels came in was meant, or is an accident of the rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from skcat._table.labels import is_alphabetical, loose_key
from skcat._typing import Array

# Common scales, lowest first, with a slash between synonyms. They only ever decide whether to
# warn: no label is moved to agree with them.
_SCALES = (
    "none, very low, low/lo/lower, mid/middle/medium/med/moderate, high/hi/upper, very high",
    "none/absent/normal, slight/minimal, mild/light, moderate, severe/heavy/strong, very severe",
    "very poor/very bad, poor/bad, fair/average/ok, good, very good, excellent",
    "never, rarely/seldom, sometimes/occasionally, often/frequently, usually/very often, always",
    "strongly disagree, disagree, neutral/neither/undecided, agree, strongly agree",
    "very dissatisfied, dissatisfied, neutral/neither, satisfied, very satisfied",
    "much worse, worse, same/unchanged/no change, better/improved, much better",
    "none, few/little, some, many/much/most/marked, all",
    "small/short/young, medium/middle/mid, large/big/long/tall/old",
    "negative, neutral, positive",
    "primary, secondary, tertiary",
    "first, second, third, fourth, fifth",
)
_RANKS = [
    {
        loose_key(word): rank
        for rank, words in enumerate(scale.split(", "))
        for word in words.split("/")
    }
    for scale in _SCALES
]
# With fewer labels, an order that was meant is too often that of the rows as well.
_LABELS_TO_RULE_OUT_CHANCE = 4


def follows_a_scale(labels: Sequence[Any]) -> bool | None:
    """Whether labels rise or fall along a common scale, or by the numbers in them.

    None if they are on no scale that is known.
    """
    loose_keys = [loose_key(label) for label in labels]
    for ranks in _RANKS:
        if all(label in ranks for label in loose_keys):
            return _is_monotone([ranks[label] for label in loose_keys])
    # Units may differ, as in "6 months", "1 year", so numbers that fall prove nothing.
    if (numbers := _first_numbers(labels)) and _is_monotone(numbers):
        return True
    return None


def is_sorted_against_scale(labels: Sequence[Any]) -> bool:
    """Whether labels are in alphabetical order, and their words or numbers call for another.

    That is what ``ordered=True`` gives a Categorical whose categories were not listed.
    """
    if len(labels) < 3 or not is_alphabetical(labels):
        return False
    loose_keys = [loose_key(label) for label in labels]
    on_scales = [[ranks[label] for label in loose_keys if label in ranks] for ranks in _RANKS]
    orders: list[list[Any]] = [*on_scales, _first_numbers(labels)]
    return any(len(set(own)) > 2 and not _is_monotone(own) for own in orders)


def _first_numbers(labels: Sequence[Any]) -> list[float]:
    """The first number in each label, if they all have one."""
    found = [re.search(r"[0-9]+(\.[0-9]+)?", str(label)) for label in labels]
    return [float(number[0]) for number in found if number] if all(found) else []


def _is_monotone(values: list[Any]) -> bool:
    return values[0] != values[-1] and sorted(values) in (values, values[::-1])


def is_accidental(labels: Sequence[Any], codes: Array | None = None) -> bool:
    """Whether labels are out of their scale's order, or in order of appearance in shuffled rows.

    `codes` are those of a Categorical that is not marked as ordered.
    """
    if len(labels) < 3:
        return False
    if (follows := follows_a_scale(labels)) is not None:
        return not follows
    if codes is None or len(labels) < _LABELS_TO_RULE_OUT_CHANCE:
        return False
    highest = np.maximum.accumulate(codes)
    as_they_come = np.diff(highest, prepend=-1).max(initial=0) == 1
    if not as_they_come or highest[-1] < len(labels) - 1:
        return False
    # In sorted rows nearly every code is the last one, the next one, or 0.
    steps = np.diff(codes)
    return bool(np.mean((steps != 0) & (steps != 1) & (codes[1:] != 0)) > 0.1)
