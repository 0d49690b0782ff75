"""Labels that probably stand for a missing value, such as 99 or "N/A"."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from skcat._table.data import TableData
from skcat._table.labels import label_key, tidy

_MARK = re.compile(
    r"[<(\[#]?(nan|nat|null|n[./]? ?a|missing|blank|empty|sysmis|undefined)[.!]?[>)\]]?"
    r"|(system )?missing( value| data)?|no data|not (available|recorded)"
    r"|#(div/0!|value!|ref!|num!|name\?)|\\n|\?+|\.+|-+|\.[a-z]"
)
_NOT_MARKS = ("Na", "Nat", "Nan", "Empty", "empty")
# What pandas' readers turn into NaN unless told not to, and could be a real answer.
READ_AS_NAN = frozenset(["None", "NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>", "#N/A"])

_LONG_CODE = re.compile(r"9+[6-9]|66+|77+|88+|99+\.9+")
# Stata stores its missing values at the top of each type's range, and SPSS at the bottom.
_RESERVED = ((32_741, 32_767), (2_147_483_621, 2_147_483_648), (1e37, math.inf))
# The most that a real scale's chance may be of having no answers between its end and a code.
# Real scales reach 7, 8 and 9 far more often than they reach 99.
_CHANCE_OF_DIGIT, _CHANCE = 1e-4, 1e-3


def missing_marks(data: TableData, axis: int) -> list[Any]:
    """The labels of a variable that look like marks or codes for a missing value."""
    labels = data.labels[axis]
    keys = list(map(label_key, labels))
    texts = [label for label, key in zip(labels, keys, strict=True) if isinstance(key, str)]
    marks = [text for text in texts if _is_mark(tidy(text), texts)]
    numbers = {key: code for code, key in enumerate(keys) if type(key) in (int, float)}
    if len(texts) - len(marks) >= 2:
        # Among words, as when a file labels all its values but the codes.
        codes = list(numbers) if all(v < 0 or _is_long_code(v) for v in numbers) else []
    else:
        codes = _codes_off_the_scale(data, axis, numbers)
    return marks + [labels[numbers[value]] for value in codes]


def _is_mark(text: str, texts: Sequence[str]) -> bool:
    if text in _NOT_MARKS or not _MARK.fullmatch(text.casefold()):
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


def _codes_off_the_scale(data: TableData, axis: int, numbers: dict[Any, int]) -> list[float]:
    """The most of the lowest and highest values that are usual codes, and stand apart."""
    values = sorted(numbers)
    low = list(takewhile(lambda v: v < 0 and (v in range(-9, 0) or _is_long_code(v)), values))
    high = list(takewhile(lambda v: v > 0 and (v in (7, 8, 9) or _is_long_code(v)), values[::-1]))
    has_room = any(later - earlier > 1 for earlier, later in pairwise(values))
    if not (has_room and (low or high)) or values == [-value for value in reversed(values)]:
        return []
    seen = data.codes[:, axis] >= 0
    weights = np.maximum(data.counts[seen], 1)
    counts = np.bincount(data.codes[seen, axis], weights, data.shape[axis])

    def stand_apart(codes: list[float], scale: list[float]) -> bool:
        if not codes:
            return True
        end, code = (scale[-1], codes[0]) if codes[0] > scale[-1] else (scale[0], codes[-1])
        n_coded = sum(counts[numbers[value]] for value in codes)
        n_empty = _empty_places(scale, end, code) if n_coded and codes != [7] else 0
        # Were the scale to run on evenly, some answers at its end would fall in the gap.
        chance = (2 / (2 + n_empty)) ** (n_coded + counts[numbers[end]])
        if chance > (_CHANCE if abs(code) > 9 else _CHANCE_OF_DIGIT):
            return False
        return abs(code) > 9 or not _is_scale_of_another(data, [*scale, code], (end + code) // 2)

    for start in range(len(low), -1, -1):
        for stop in range(len(values) - len(high), len(values) + 1):
            below, scale, above = values[:start], values[start:stop], values[stop:]
            if scale and stand_apart(below, scale) and stand_apart(above, scale):
                return below + above
    return []


def _empty_places(scale: list[float], end: float, code: float) -> float:
    """How many more values the scale has room for before a code, or 0 if the code may be one."""
    step = max((b - a for a, b in pairwise(scale)), default=1)
    n_empty = abs(code - end) / step - 1
    from_one = scale[0] in (0, 1)
    if abs(code) < 10:
        is_rating = len(scale) > 1 and step == 1 and (from_one or scale[0] == -scale[-1])
        return max(n_empty, 0) if is_rating else 0
    # Two-digit years and percentages come close to 99, and doses double or treble.
    is_far = abs(end) < 0.8 * abs(code) and n_empty >= 3
    return n_empty if is_far and (len(scale) > 1 or from_one) else 0


def _is_scale_of_another(data: TableData, values: list[float], between: float) -> bool:
    """Whether some variable has all these values, and the one `between` or else their opposites."""
    scales = ({*values, between}, {*values, *(-value for value in values)})
    return any(scale.issubset(labels) for labels in set(data.labels) for scale in scales)
