"""Checks of simple arguments."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be an integer of at least 1, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def is_collection(value: Any) -> bool:
    return not isinstance(value, str) and hasattr(value, "__len__") and hasattr(value, "__iter__")


def is_same(first: Any, second: Any) -> bool:
    """Whether two arguments are equal, through any nesting of dicts, lists and arrays."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(is_same(first[k], second[k]) for k in first)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if is_collection(first) and is_collection(second):
        return len(first) == len(second) and all(map(is_same, first, second))
    return not (is_collection(first) or is_collection(second)) and bool(np.all(first == second))
