"""Labels that probably stand for a missing value, such as 99 or "N/A"."""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from skcat._table.checks.names import is_period_name
from skcat._table.data import TableData
from skcat._table.labels import clean_text, label_key, show, whole_numbers
from skcat._typing import Array

_MISSING_TEXT = re.compile(
    r"[<(\[#]?(nan|nat|null|n[./]? ?a|missing|blank|empty|sysmis|undefined)[.!]?[>)\]]?"
    r"|(system )?missing( value| data)?|no data|not (available|recorded)"
    r"|#(div/0!|value!|ref!|num!|name\?)|\\n|\?+|\.+|-+|\.[a-z]"
)
_REAL_WORDS = ("Na", "Nat", "Nan", "Empty", "empty")
# What pandas' readers turn into NaN unless told not to, and could be a real answer.
READ_AS_NAN = frozenset(["None", "NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>", "#N/A"])

_LONG_CODE = re.compile(r"9+[6-9]|66+|77+|88+|99+\.9+")
# Stata stores its missing values at the top of each type's range, and SPSS at the bottom.
_RESERVED = ((32_741, 32_767), (2_147_483_621, 2_147_483_648), (1e37, math.inf))
# A value is a missing code if the empty stretch before it is less probable than this.
# Real scales reach 7, 8 and 9 far more often than they reach 99.
_CHANCE_OF_DIGIT = 1e-4
_CHANCE = 1e-3
# A covariate with no more values than this may have them by design, as doses and weeks are.
_FEW_VALUES = 12


def missing_value_labels(data: TableData, axis: int) -> list[Any]:
    """The labels of a variable that look like text or codes for a missing value."""
    labels = data.labels[axis]
    keys = list(map(label_key, labels))
    texts = [label for label, key in zip(labels, keys, strict=True) if isinstance(key, str)]
    marks = [text for text in texts if _is_missing_text(clean_text(text), texts)]
    numbers = {key: code for code, key in enumerate(keys) if type(key) in (int, float)}
    if len(texts) - len(marks) >= 2:
        # Among words, as when a file labels all its values but the codes.
        codes = list(numbers) if all(v < 0 or _is_long_code(v) for v in numbers) else []
    elif numbers and _ends_in_code(min(numbers), max(numbers)):
        seen = data.codes[:, axis] >= 0
        weights = np.maximum(data.counts[seen], 1)
        counts = np.bincount(data.codes[seen, axis], weights, data.shape[axis])
        by_value = {value: counts[code] for value, code in numbers.items()}
        codes = _outlying_codes(by_value, set(data.labels))
    else:
        codes = []
    return marks + [labels[numbers[value]] for value in codes]


def missing_codes_among_numbers(name: Hashable, numbers: Array, subjects: Array | None) -> list:
    """The values of a numeric column that look like codes for a missing value."""
    if not _ends_in_code(float(np.nanmin(numbers)), float(np.nanmax(numbers))):
        return []
    seen = ~np.isnan(numbers)
    values, codes = np.unique(numbers[seen], return_inverse=True)
    if subjects is not None:
        # One old subject is no more evidence for having many rows.
        codes = np.unique((subjects[seen].astype(np.int64) + 1) * len(values) + codes) % len(values)
    counts = dict(zip(whole_numbers(values.tolist()), np.bincount(codes).tolist(), strict=True))
    found = _outlying_codes(counts, ())
    if len(values) > _FEW_VALUES or not found:
        return whole_numbers(found)
    usual = np.mean([count for value, count in counts.items() if value not in found])
    is_rare = max(counts[value] for value in found) < usual / 2 and not is_period_name(name)
    return whole_numbers([value for value in found if is_rare or abs(value) >= 99])


def codes_taken_as_numbers(name: Hashable, codes: list) -> str:
    return (
        f"Column {name!r} has the value {show(codes)}, far from its others, which was taken "
        f"as a number. If it marks a missing value, use X.mask(X.isin({codes!r})) on that "
        "column, or na_values= when reading the file."
    )


def missing_codes_among_ids(distinct: Array) -> list:
    """The lowest or highest of some distinct ids or times, if it is a usual code and stands apart.

    A small number may well be an id, so a high code has two nines or more.
    """
    if len(distinct) < 4:
        return []
    ends = np.partition(distinct, [0, 1, -2, -1])[[0, 1, -2, -1]].tolist()
    lowest, second_lowest, second_highest, highest = whole_numbers(ends)
    found = []
    if _is_low_code(lowest) and second_lowest >= 0:
        found.append(lowest)
    if highest >= max(99, 2 * second_highest) and _is_long_code(highest):
        found.append(highest)
    return found


def is_missing_value_text(text: str) -> bool:
    return _is_missing_text(clean_text(text), [text])


def _is_missing_text(text: str, texts: Sequence[str]) -> bool:
    if text in _REAL_WORDS or not _MISSING_TEXT.fullmatch(text.casefold()):
        return False
    if text.startswith("-"):
        return not any("+" in other for other in texts)
    # Among codes of two capitals, NA is North America or Namibia.
    return text != "NA" or len(texts) < 3 or not all(re.fullmatch("[A-Z]{2}", t) for t in texts)


def _is_long_code(value: float) -> bool:
    size = abs(value)
    return any(low <= size <= high for low, high in _RESERVED) or bool(
        _LONG_CODE.fullmatch(str(size).removesuffix(".0"))
    )


def _is_low_code(value: float) -> bool:
    return value < 0 and (value in range(-9, 0) or _is_long_code(value))


def _is_high_code(value: float) -> bool:
    return value > 0 and (value in (7, 8, 9) or _is_long_code(value))


def _ends_in_code(lowest: float, highest: float) -> bool:
    return _is_low_code(lowest) or _is_high_code(highest)


def _outlying_codes(counts: Mapping[Any, float], others: Collection[tuple]) -> list[float]:
    """The lowest and highest values that are usual codes, and stand apart from the rest.

    `counts` has the count of each value, and `others` the labels of the table's variables.
    """
    values = sorted(counts)
    low = list(takewhile(_is_low_code, values))
    high = list(takewhile(_is_high_code, values[::-1]))
    has_room = any(later - earlier > 1 for earlier, later in pairwise(values))
    if not (has_room and (low or high)) or values == [-value for value in reversed(values)]:
        return []

    def are_outliers(codes: list[float], scale: list[float]) -> bool:
        if not codes:
            return True
        end, code = (scale[-1], codes[0]) if codes[0] > scale[-1] else (scale[0], codes[-1])
        # Alone, 7 is seldom a code. Nor is 8 in the long tail of a count that is mostly 0.
        is_skewed_count = len(scale) > 4 and 2 * counts.get(0, 0) > sum(counts.values())
        if codes == [7] or (codes == [8] and is_skewed_count):
            return False
        n_coded = sum(counts[value] for value in codes)
        n_empty = _empty_places(scale, end, code) if n_coded else 0
        # Were the scale to run on evenly, some answers at its end would fall in the gap.
        chance = (2 / (2 + n_empty)) ** (n_coded + counts[end])
        if chance > (_CHANCE if abs(code) > 9 else _CHANCE_OF_DIGIT):
            return False
        return abs(code) > 9 or not _is_scale_of_another(others, [*scale, code], (end + code) // 2)

    for start in range(len(low), -1, -1):
        for stop in range(len(values) - len(high), len(values) + 1):
            below = values[:start]
            scale = values[start:stop]
            above = values[stop:]
            if scale and are_outliers(below, scale) and are_outliers(above, scale):
                return below + above
    return []


def _empty_places(scale: list[float], end: float, code: float) -> float:
    """How many more values the scale has room for before a code, or 0 if the code may be one."""
    step = max((b - a for a, b in pairwise(scale)), default=1)
    n_empty = abs(code - end) / step - 1
    from_one = scale[0] in (0, 1)
    if code < 0 < end and len(scale) > _FEW_VALUES:
        return n_empty if n_empty >= 3 else 0  # a negative age or height
    if abs(code) < 10:
        is_rating = len(scale) > 1 and step == 1 and (from_one or scale[0] == -scale[-1])
        return max(n_empty, 0) if is_rating else 0
    # Two-digit years and percentages come close to 99, and doses double or treble.
    is_far = abs(end) < 0.8 * abs(code) and n_empty >= 3
    return n_empty if is_far and (len(scale) > 1 or from_one) else 0


def _is_scale_of_another(others: Collection[tuple], values: list[float], between: float) -> bool:
    """Whether some variable has all these values, and the one `between` or else their opposites."""
    scales = ({*values, between}, {*values, *(-value for value in values)})
    return any(scale.issubset(labels) for labels in others for scale in scales)
