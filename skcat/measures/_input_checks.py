"""Warnings about data that a measure would misread."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, combinations
from typing import Any

import numpy as np

from skcat._numerics.linear_algebra import divide
from skcat._table import TableData
from skcat._table.labels import loose_key, numeric_values, positions, show
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._binding import BoundMeasure, bind
from skcat.measures._margins import MeasureSpec, margin_info

# Fewer subjects than this may have equal sums of ratings by chance.
_FEWEST_SUBJECTS = 8
# An item counts as reversed if its correlation with the others has a t statistic below this.
_REVERSED_T = -3.0


def warn_of_miscoded_ratings(
    data: TableData, spec: MeasureSpec, bounds: Sequence[BoundMeasure]
) -> None:
    """Warn if the ratings of a measure of agreement, or the items of a scale, look miscoded."""
    if spec.measure.compares:
        raters = sorted({axis for axes in spec.margins for axis in axes})
        warn_of_counts(data, raters, spec.measure.name)
    if spec.measure.sums_items:
        for axes, bound in zip(spec.margins, bounds, strict=True):
            _warn_of_reversed_items(data, axes, bound, spec.measure.name)


def _are_counts(data: TableData, axes: Sequence[int]) -> bool:
    """Whether each column counts the raters who chose a category, so that all rows sum alike."""
    if data.total < _FEWEST_SUBJECTS or len(data.codes) < 3:
        return False
    columns = []
    for axis in axes:
        values = numeric_values(data.labels[axis])
        if values is None:
            return False
        # A gap, whose code is −1, becomes NaN and fails every test below.
        columns.append(np.append(values, np.nan)[data.codes[:, axis]])
    counts = np.column_stack(columns)
    sums = counts.sum(axis=1)
    return bool(counts.min() == 0 and not (counts % 1).any() and sums.min() == sums.max() > 1)


def warn_of_counts(data: TableData, axes: Sequence[int], who: str) -> None:
    """Fleiss (1971) lays ratings out as counts, with a column for each category."""
    if _are_counts(data, axes):
        warn(
            f"In every row, {show([data.names[axis] for axis in axes])} have the same sum, so they "
            f"look like counts of the raters who chose each category. But {who} takes each column "
            "for one rater's answers. To turn counts into ratings, use "
            "X.apply(lambda row: pd.Series(row.index.repeat(row)), axis=1).",
            DataWarning,
        )


def _warn_of_reversed_items(data: TableData, axes: Axes, bound: BoundMeasure, who: str) -> None:
    """An item is reversed if it loads against the others on the first principal component."""
    items = np.column_stack(
        [_standardised(data, axis, bound.scores[place]) for place, axis in enumerate(axes)]
    )
    correlations = (items.T * data.counts) @ items / data.total
    loadings = np.linalg.eigh(correlations)[1][:, -1]
    agrees = loadings * loadings[0] >= 0
    if 2 * agrees.sum() < len(axes):
        agrees = ~agrees
    spread = np.sqrt(correlations[np.ix_(agrees, agrees)].sum())
    with_scale = correlations[:, agrees].sum(axis=1) * divide(1.0, spread)
    error = np.sqrt(np.maximum(1 - with_scale**2, 0) / max(data.total - 2, 1))
    places = np.flatnonzero(~agrees & (with_scale < _REVERSED_T * error))
    if len(places):
        names = [data.names[axes[place]] for place in places]
        own = bound.scores[places[0]]
        turned = ", ".join(f"{score:g}" for score in own.min() + own.max() - own)
        warn(
            f"These items correlate negatively with the rest of the scale, which lowers {who}: "
            f"{show(names)}. If they are worded in reverse, reverse their scores, as in "
            f"scores={{{names[0]!r}: [{turned}]}}.",
            DataWarning,
        )


def _standardised(data: TableData, axis: int, scores: Array) -> Array:
    """Each row's score on an item, with mean 0 and variance 1. A gap has the mean."""
    codes = data.codes[:, axis]
    counts = np.where(codes >= 0, data.counts, 0.0)
    shares = counts * divide(1.0, counts.sum())
    centred = np.where(codes >= 0, scores[codes] - shares @ scores[codes], 0.0)
    return centred * divide(1.0, np.sqrt(shares @ centred**2))


def warn_of_clashing_orders(data: TableData, spec: MeasureSpec, scores: Any = None) -> None:
    """Outside a model each variable keeps its own order, which reads as a difference or a sign."""
    if spec.measure.is_cellwise:
        return
    first: dict[frozenset, int] = {}
    for axis in dict.fromkeys(chain.from_iterable(spec.margins)):
        other = first.setdefault(frozenset(data.labels[axis]), axis)
        if data.labels[other] != data.labels[axis]:
            warn(
                f"{data.names[other]!r} and {data.names[axis]!r} have the same labels in different "
                f"orders, and {spec.measure.name} takes each in its own. Give both the same "
                "list in categories= if they are to be compared.",
                DataWarning,
            )
            return
    _warn_of_clashing_scores(data, spec, list(first.values()), scores)


def _warn_of_clashing_scores(
    data: TableData, spec: MeasureSpec, axes: list[int], scores: Any
) -> None:
    """A variable that lacks one of another's labels may score the rest differently."""
    given = {data.axis(name): own for name, own in data.by_variable(scores or {}).items()}
    by_place = [
        axis
        for axis in axes
        if isinstance(given.get(axis), str | None) and numeric_values(data.labels[axis]) is None
    ]
    loose_keys = {axis: list(map(loose_key, data.labels[axis])) for axis in by_place}
    for one, other in combinations(by_place, 2):
        places = positions(loose_keys[one], loose_keys[other])
        shifts = [at - own for own, at in enumerate(places) if at >= 0]
        # Unrelated variables may share one label, such as "other". Association ignores a shift.
        on_one_scale = len(shifts) >= min(2, data.shape[one], data.shape[other])
        differ = any(shifts) if spec.measure.arity == 1 else len(set(shifts)) > 1
        if on_one_scale and differ and _uses_places(data, spec):
            warn(
                f"{data.names[one]!r} and {data.names[other]!r} share labels, but give them "
                f"different places ({show(data.labels[one])} against {show(data.labels[other])}), "
                f"and {spec.measure.name} takes each in its own. Give both the same list in "
                "categories= if they are on one scale.",
                DataWarning,
            )
            return


def _uses_places(data: TableData, spec: MeasureSpec) -> bool:
    """Whether a measure scores the categories, or is a logit between them."""
    asked = []

    def record(place: int) -> Array:
        asked.append(place)
        return np.arange(1.0, info.shape[place] + 1)

    info = margin_info(data, spec.margins[0], None)
    bind(spec.measure, replace(info, scores=record), by_moments=True)
    return bool(asked) or spec.measure.is_logit
