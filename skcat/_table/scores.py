"""The order of a variable's categories, and the numbers that stand for them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcat._table.data import TableData
from skcat._table.declare import is_ordered_collection
from skcat._table.labels import numeric_values, positions, show
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning


def check_order(data: TableData, axes: Iterable[int], why: str) -> None:
    """Warn if `why`, which depends on the order of categories, would rest on a guess."""
    guessed = [a for a in dict.fromkeys(axes) if not data.ordered[a] and data.shape[a] > 2]
    if guessed:
        orders = "; ".join(f"{data.names[a]!r}: {show(data.labels[a])}" for a in guessed[:5])
        warn(
            f"The order of the categories matters for {why}, but none was declared, so this "
            f"order was used: {orders}{'; …' if len(guessed) > 5 else ''}. Set it with "
            f"categories={{{data.names[guessed[0]]!r}: [...]}} or an ordered pandas Categorical "
            "that lists them.",
            DataWarning,
        )


def variable_scores(data: TableData, axis: int, scores: Any) -> Array:
    """A variable's scores: as given, else its numeric labels, else 1, 2, … in order."""
    given = _by_axis(data, scores).get(axis)
    if given is None and (values := numeric_values(data.labels[axis])) is not None:
        return np.array(values)
    if not isinstance(given, Mapping | pd.Series):
        check_order(data, [axis], f"the scores of {data.names[axis]!r}")
    if given is None:
        return np.arange(1.0, data.shape[axis] + 1)
    return _given_scores(data, axis, given)


def has_score(data: TableData, axis: int, scores: Any) -> Callable[[Any], bool]:
    """A test of whether a label that the variable lacks has a score beside its own labels'."""
    given = _by_axis(data, scores).get(axis)
    if isinstance(given, Mapping | pd.Series):
        keys = list(given.keys())
        return lambda label: positions([label], keys)[0] >= 0
    by_label = given is None and numeric_values(data.labels[axis]) is not None
    return lambda label: by_label and numeric_values([label]) is not None


def check_scores(data: TableData, scores: Any) -> None:
    """Refuse scores that do not suit the table, whether or not a model uses them."""
    for axis, given in _by_axis(data, scores).items():
        if given is not None:
            _given_scores(data, axis, given)


def _by_axis(data: TableData, scores: Any) -> dict[int, Any]:
    if scores is None:
        return {}
    if not isinstance(scores, Mapping):
        raise TypeError(f"scores must map variables to numbers or 'ridit', not be {scores!r}.")
    return {data.axis(key): given for key, given in data.by_variable(scores).items()}


def _given_scores(data: TableData, axis: int, given: Any) -> Array:
    name = data.names[axis]
    labels = data.labels[axis]
    if isinstance(given, str) and given == "ridit":
        return _ridits(data, (axis,))
    if isinstance(given, Mapping | pd.Series):
        places = positions(labels, list(given.keys()))
        if lacking := [label for label, place in zip(labels, places, strict=True) if place < 0]:
            raise ValueError(f"The scores of {name!r} lack the labels {show(lacking)}.")
        listed = [value for _, value in given.items()]
        given = [listed[place] for place in places]
    if not is_ordered_collection(given):
        raise ValueError(f"The scores of {name!r} must be numbers or 'ridit', not {given!r}.")
    try:
        values = np.array(list(given), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The scores of {name!r} must be numbers, not {given!r}.") from error
    if values.shape != (len(labels),):
        raise ValueError(
            f"There are {values.size} scores for {name!r}, which has {len(labels)} categories: "
            f"{show(labels)}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"The scores of {name!r} must be finite, not {show(values.tolist())}.")
    return values


def sharing_ridits(data: TableData, axes: Iterable[int], scores: Any) -> list[Axes]:
    """Those of `axes` that ask for ridits, grouped by their labels."""
    given = _by_axis(data, scores)
    alike = defaultdict(list)
    for axis in axes:
        if isinstance(given.get(axis), str) and given[axis] == "ridit":
            alike[data.labels[axis]].append(axis)
    return [tuple(group) for group in alike.values()]


def pool_ridits(data: TableData, axes: Iterable[int], scores: Any) -> Any:
    """`scores` with common observed ridits for each group of `axes` that can share them.

    A variable's mean on its own ridits is one half whatever its distribution.
    """
    given = _by_axis(data, scores)
    for group in sharing_ridits(data, axes, scores):
        given |= dict.fromkeys(group, _ridits(data, group))
    return {data.names[axis]: value for axis, value in given.items()}


def _ridits(data: TableData, axes: Axes) -> Array:
    """The share of answers below each category, plus half of its own."""
    columns = (data.codes[:, axis] for axis in axes)
    size = data.shape[axes[0]]
    counts = sum(np.bincount(codes[codes >= 0], data.counts[codes >= 0], size) for codes in columns)
    if not np.any(counts):
        raise ValueError(
            f"Variable {data.names[axes[0]]!r} is never observed, so it has no ridits."
        )
    return (np.cumsum(counts) - counts / 2) / np.sum(counts)
