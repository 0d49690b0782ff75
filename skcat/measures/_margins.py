"""From margins and a measure as users give them, to functions bound to a table's variables."""

from collections.abc import Sequence
from itertools import chain, combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from skcat._checks import is_collection
from skcat._limits import LimitError
from skcat._table import TableData, align, check_order, pool_ridits, variable_scores
from skcat._table.labels import positions
from skcat._table.scores import sharing_ridits
from skcat._typing import Array, Axes
from skcat._warn import captured_warnings
from skcat.measures._binding import BoundMeasure, MarginInfo, Measure, bind
from skcat.measures._moments import Moments

# Up to this many cells, listing a margin is faster than searching it for the cells that matter.
FEW_CELLS = 250


class MeasureSpec(NamedTuple):
    """A measure of some margins, in each stratum or `pooled` over them."""

    measure: Measure
    margins: tuple[Axes, ...]
    link: str = "identity"
    pooled: bool = False


def find_axes(data: TableData, variables: Any, what: str) -> Axes:
    """The axes of one variable or of a list of them."""
    if isinstance(variables, set | frozenset | dict):
        raise TypeError(f"{what} must be a variable or a list of variables, in order.")
    axes = tuple(map(data.axis, variables if is_collection(variables) else [variables]))
    if len(set(axes)) < len(axes):
        raise ValueError(f"{what} names a variable twice: {list(variables)!r}.")
    return axes


def list_margins(margins: Any) -> list[Any]:
    """One margin or several as a list, checked as far as that can be without a table."""
    if isinstance(margins, set | frozenset | dict) or margins is None:
        raise TypeError("margins must be a list of variables or of tuples of variables.")
    margins = list(margins) if is_collection(margins) else [margins]
    if not margins or any(is_collection(margin) and not len(margin) for margin in margins):
        raise ValueError("margins must list at least one margin, and each needs a variable.")
    return margins


def find_margins(data: TableData, margins: Any, measure: Measure, strata: Axes) -> tuple[Axes, ...]:
    """The axes of each margin. The measure decides the default, and if two names are a pair."""
    if margins is None:
        return _default_margins(data, measure, strata)
    if measure.arity == 2 and len(listed := list_margins(margins)) == 2:
        margins = margins if any(map(is_collection, listed)) else [listed]
    return given_margins(data, margins, strata)


def given_margins(data: TableData, margins: Any, strata: Axes) -> tuple[Axes, ...]:
    """The axes of the margins that the user listed, or of all pairs."""
    is_keyword = isinstance(margins, str) and margins == "pairs" and "pairs" not in data.names
    if not is_keyword:
        return tuple(find_axes(data, margin, "A margin") for margin in list_margins(margins))
    others = [axis for axis in range(len(data.names)) if axis not in strata]
    if len(others) < 2:
        raise ValueError(
            'margins="pairs" needs two or more variables besides the strata, but there is only '
            f"{data.names[others[0]]!r}."
        )
    return tuple(combinations(others, 2))


def _default_margins(data: TableData, measure: Measure, strata: Axes) -> tuple[Axes, ...]:
    others = tuple(axis for axis in range(len(data.names)) if axis not in strata)
    # In a table of long data, the variables beside the times are not further answers.
    time_of = data.occasions.time_of if data.occasions else {}
    times = tuple(axis for axis in others if data.names[axis] in time_of)
    others = times if len(times) > 1 else others
    if measure.arity == 2:
        if len(others) != 2:
            raise ValueError(
                f"{measure.name} is a measure of two variables, and the table has {len(others)} "
                "besides the strata. Say which pairs: margins=[('a', 'b'), ('c', 'd')], or "
                'margins="pairs" for all of them.'
            )
        return (others,)
    singles = tuple((axis,) for axis in others)
    if measure.arity == 1 or len(others) == 1 or measure.is_cellwise:
        return singles
    # A matrix or a function that does not take one variable is meant for all of them.
    with captured_warnings():
        try:
            aligned = align(data, compared_axes(data, singles, measure))
            bind(measure, margin_info(aligned, singles[0], None))
        except LimitError:
            raise
        except (ValueError, IndexError, TypeError):
            return (others,)
    return singles


def compared_axes(data: TableData, margins: Sequence[Axes], measure: Measure) -> list[Axes]:
    """Variables to align: in a margin of agreement, and in one place if they share labels."""
    groups = list(margins) if measure.compares else []
    if measure.sums_items:
        groups += [group for axes in margins for group in _sharing_labels(data, axes)]
    for size in {len(axes) for axes in margins}:
        for in_one_place in zip(*(axes for axes in margins if len(axes) == size), strict=True):
            groups += _sharing_labels(data, in_one_place)
    return groups


def _sharing_labels(data: TableData, axes: Axes) -> list[Axes]:
    kinds: dict[tuple, list[int]] = {}
    for axis in axes:
        kinds.setdefault(data.labels[axis], []).append(axis)
    if [len(labels) for labels in kinds] == [1, 1]:
        return [axes]  # Everyone changed from one answer to another.
    listed = list(kinds.items())
    overlaps = [
        (first[0], second[0])
        for place, (labels, first) in enumerate(listed)
        for others, second in listed[:place]
        if max(positions(labels, others)) >= 0
    ]
    return [*map(tuple, kinds.values()), *(pair[::-1] for pair in overlaps)]


def margin_name(data: TableData, axes: Axes) -> str:
    return ":".join(str(data.names[axis]) for axis in axes)


def margin_info(data: TableData, axes: Axes, scores: Any) -> MarginInfo:
    return MarginInfo(
        tuple(str(data.names[axis]) for axis in axes),
        tuple(data.labels[axis] for axis in axes),
        lambda place: variable_scores(data, axes[place], scores),
    )


def bind_margins(
    data: TableData,
    margins: Sequence[Axes],
    measure: Measure,
    link: str,
    poisson: bool,
    scores: Any,
) -> list[BoundMeasure]:
    """The measure of each margin. Margins alike share a function, which is then called once."""
    check_order(data, chain.from_iterable(map(measure._ordered, margins)), measure.name)
    if measure.arity == 1 and scores:
        scores = pool_ridits(data, [axes[0] for axes in margins], scores)
    alike: dict[tuple, BoundMeasure] = {}
    kinds: dict[tuple, int] = {}
    kind_of = [
        kinds.setdefault(own, len(kinds)) for own in zip(data.labels, data.ordered, strict=True)
    ]
    bounds = []
    for axes in margins:
        key = axes if scores else tuple(map(kind_of.__getitem__, axes))
        if key not in alike:
            own = pool_ridits(data, axes, scores) if measure.compares else scores
            by_moments = uses_moments(data, axes, measure, scores)
            alike[key] = bind(measure, margin_info(data, axes, own), link, poisson, by_moments)
        bounds.append(alike[key])
    return bounds


def uses_moments(data: TableData, axes: Axes, measure: Measure, scores: Any = None) -> bool:
    """Whether a margin is held as a few moments. Ridits move with the cells, and so need those."""
    if not measure.has_moments or prod(data.shape[axis] for axis in axes) <= FEW_CELLS:
        return False
    return not (measure.sums_items and sharing_ridits(data, axes, scores))


def moments_in(aligned: TableData, data: TableData, axes: Axes, moments: Moments) -> Moments:
    """The `moments` of a margin of `aligned`, by the codes of the `data` that it is a copy of."""
    return moments.recoded([positions(data.labels[axis], aligned.labels[axis]) for axis in axes])


def places_in(aligned: TableData, data: TableData, axes: Axes) -> Array:
    """Where each cell of a margin of `data` lies in that margin of its aligned copy."""
    places = np.zeros((), dtype=np.intp)
    for axis in axes:
        own = np.array(positions(data.labels[axis], aligned.labels[axis]))
        places = places[..., None] * aligned.shape[axis] + own
    return places.ravel()
