"""Columns of numbers that were read as text, often because of a single cell."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from skcat._table.checks.names import is_group_name, is_id_name
from skcat._table.labels import clean_text, show
from skcat._typing import Array

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
# A decimal comma, marks for thousands, a currency or a unit.
_FORMATTED = re.compile(r"[+(-]?[$€£¥]? ?[+-]?\d[\d.,' ]*\)? ?(%|[$€£¥]|[a-zµ°/]{1,6}[23²]?)?")
_CLOCK = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?")
_OPEN_ENDED = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(\+|(or|and) \w+)|\d+ ?(-|to) ?\d+")
# A factor seldom has this many levels that are numbers, unless they are codes.
_MANY_VALUES = 12
# Among fewer values, text is a typo only if it is in no more than this share of the rows.
_RARE = 0.02


def parse_number(label: Any) -> float:
    """The number that a label is or spells, or NaN."""
    if isinstance(label, str):
        text = clean_text(label)
        return float(text) if _PLAIN.fullmatch(text) else np.nan
    try:
        return np.nan if isinstance(label, bool | bytes) else float(label)
    except (TypeError, ValueError):
        return np.nan


def numbers_as_text(name: Hashable, labels: Sequence[Any], sizes: Array) -> str | None:
    """A warning's cause and remedy, if labels with these numbers of rows look like numbers."""
    numbers = np.array([parse_number(label) for label in labels])
    is_text = np.isnan(numbers)
    texts = [labels[at] for at in np.flatnonzero(is_text).tolist()]
    may_be_codes = is_group_name(name) or is_id_name(name)
    has_many = len(labels) >= _MANY_VALUES and not may_be_codes
    if not texts:
        if not has_many or _are_codes(labels, numbers):
            return None
        return (
            f"Column {name!r} holds numbers as text, such as {show(labels[:3])}. Convert it with "
            f"pandas.to_numeric(X[{name!r}])."
        )
    if has_many and all(_CLOCK.fullmatch(clean_text(str(label))) for label in labels):
        return (
            f"Column {name!r} holds durations or times of day as text, such as {show(texts[:3])}. "
            f"Write them as hours:minutes:seconds, and use pandas.to_timedelta(X[{name!r}])."
        )
    are_formatted = all(_FORMATTED.fullmatch(clean_text(str(text))) for text in texts)
    has_commas = all(re.fullmatch(r"-?\d+,\d+", str(text).strip()) for text in texts)
    if 2 * len(texts) > len(labels) and ((has_many and are_formatted) or has_commas):
        return (
            f"Column {name!r} holds numbers as text, such as {show(texts[:3])}. Read the file "
            "with decimal=',' or thousands=',', and take out any units."
        )
    is_rare = sizes[is_text].sum() <= max(1, _RARE * sizes.sum()) and sizes.sum() >= 10
    is_typo = is_rare and not all(_OPEN_ENDED.fullmatch(clean_text(str(text))) for text in texts)
    if 2 * len(texts) < len(labels) and (has_many or is_typo):
        return (
            f"Column {name!r} is numeric but for {show(texts, 6)}, in "
            f"{sizes[is_text].sum():,} of {sizes.sum():,} rows, so it was read as text. Correct "
            "those cells, or make them missing with "
            f"pandas.to_numeric(X[{name!r}], errors='coerce')."
        )
    return None


def _are_codes(labels: Sequence[Any], numbers: Array) -> bool:
    """Whether numbers only name groups: they count from 0 or 1, or are long and of one length."""
    if (numbers % 1).any():
        return False
    lengths = {len(str(label).strip()) for label in labels}
    are_padded = any(re.match(r"0\d", str(label).strip()) for label in labels)
    are_serial = numbers.min() in (0, 1) and numbers.max() < 1.25 * len(numbers)
    return are_padded or are_serial or (len(lengths) == 1 and min(lengths) > 3)
