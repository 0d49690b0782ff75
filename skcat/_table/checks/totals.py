"""Rows and columns of totals, which must not be counted as data."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from skcat._table.checks.weights import rounding_unit
from skcat._table.data import TableData, relabel
from skcat._table.labels import clean_text, has_natural_order, is_alphabetical, positions
from skcat._table.rows import MISSING, sum_matching
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_WORD = r"(sub[ -]?)?(total(s|es?|i)?|sums?|summe|suma|somme|(ins)?gesamt|totaal|totalt)"
_TOTAL = re.compile(
    rf"((grand|row|col|column) ?)?{_WORD}( (n|count|sample|general|général))?"
    r"|σ|zwischensumme|итого|всего|合计|合計|总计|総計|小计|小計"
)
# These are often real answers, as in none, some, all.
_PERHAPS_TOTAL = re.compile(
    rf"all( .*)?|overall|margins?|n|(un)?(weighted )?(base|n)|base .*|sample size|count|tot"
    rf"|ensemble|both( .*)?|combined|pooled|everyone|.* {_WORD}|{_WORD} .*"
)
# Beside these, even "total" is an answer unless the sums say otherwise.
_DEGREES = frozenset(["none", "some", "partial", "y", "s", "neither"])
# A total that misses the sum by less than this part of it may have been rounded or mistyped.
_NEAR = 0.05
# Totals do not add up by chance if their product, in the counts' largest common unit, exceeds this.
_CONVINCING = 500

# Totals add up if their relative error is below this.
_ADDS_UP = 1e-9
# Counts that were not rounded are treated as if rounded to this unit.
_FINEST_UNIT = 1e-4

Place = tuple[int, int]  # an axis and a code


class StatedTotals(NamedTuple):
    """The counts of some supposed totals, and the sums of the counts that they would cover."""

    stated: Array
    found: Array
    rounding: Array  # how far rounding to decimals could have moved them apart

    @property
    def errors(self) -> Array:
        return np.maximum(np.abs(self.found - self.stated) - self.rounding, 0) / self.stated

    @property
    def add_up(self) -> bool:
        return len(self.stated) > 0 and self.errors.max() < _ADDS_UP

    @property
    def nearly_add_up(self) -> bool:
        within_one = (np.abs(self.found - self.stated) <= 1) & (self.stated >= 10)
        return len(self.stated) > 0 and np.median(self.errors * ~within_one) < _NEAR


def _words(label: Any) -> str:
    """A text label as lower-case words, with no punctuation."""
    text = clean_text(label).casefold() if isinstance(label, str) else ""
    return " ".join(re.findall(r"[^\W_]+", text))


def _among_degrees(labels: Sequence[Any]) -> bool:
    """Whether labels are a scale such as none, partial, total."""
    return not _DEGREES.isdisjoint(map(_words, labels))


def is_total(label: Any, among: Sequence[Any] = ()) -> bool:
    """Whether a label plainly names a total, given the labels beside it."""
    return bool(_TOTAL.fullmatch(_words(label))) and not _among_degrees(among)


def may_be_total(label: Any) -> bool:
    words = _words(label)
    return bool(words and (_TOTAL.fullmatch(words) or _PERHAPS_TOTAL.fullmatch(words)))


def drop_totals(data: TableData, declared: Mapping[int, tuple]) -> TableData:
    """Drop the totals that are labelled as such and add up, and warn of any others."""
    totals = _labelled_totals(data, declared)
    # One sum that agrees may be chance, unless the label plainly says total.
    certain = [
        (axis, code)
        for (axis, code), sums in totals.items()
        if sums.add_up and data.shape[axis] > 2
        if len(sums.stated) > 1 or len(totals) > 1 or _TOTAL.fullmatch(_label(data, (axis, code)))
    ]
    if certain:
        warn(
            f"Dropped the totals {_describe(data, certain)}: they are sums of the other counts.",
            DataWarning,
        )
    if suspect := [place for place in totals if place not in certain]:
        are_sums = all(totals[place].add_up for place in suspect)
        warn(
            f"The counts of {_describe(data, suspect)} look like totals, but "
            f"{'may be answers' if are_sums else 'are not exactly the sums of the other counts'}, "
            "so they were kept as data. Remove them if they are totals, or else list them in "
            "categories=.",
            DataWarning,
        )
    data = _without(data, certain) if certain else data
    if not suspect and (message := _unlabelled_totals(data, declared)):
        warn(f"{message} They were kept as data: remove them if they are totals.", DataWarning)
    return data


def _label(data: TableData, place: Place) -> str:
    return _words(data.labels[place[0]][place[1]])


def _describe(data: TableData, places: list[Place]) -> str:
    return "; ".join(data.describe_cell([code], [axis]) for axis, code in places[:12])


def _labelled_totals(data: TableData, declared: Mapping[int, tuple]) -> dict[Place, StatedTotals]:
    """The labels whose names and counts both suggest totals."""
    places = [
        (axis, code)
        for axis, labels in enumerate(data.labels)
        for code, label in enumerate(labels)
        if len(labels) > 1 and may_be_total(label)
        if positions([label], declared.get(axis, ()))[0] < 0
    ]
    while places:
        totals = {place: _best_sums(data, place, places) for place in places}
        answers = [p for p in places if not _could_be_total(data, p, totals[p], places)]
        if not answers:
            return totals
        # A real answer that was left out of the sums spoils those of a true total.
        answers = [p for p in answers if not _TOTAL.fullmatch(_label(data, p))] or answers
        places = [place for place in places if place not in answers]
    return {}


def _could_be_total(data: TableData, place: Place, sums: StatedTotals, places: list[Place]) -> bool:
    words = _label(data, place)
    labels = data.labels[place[0]]
    is_plain = bool(_TOTAL.fullmatch(words))
    several = len(sums.stated) > 1
    if _among_degrees(labels):
        return len(labels) > 2 and sums.add_up and (several or is_plain)
    if len(labels) > 2 and (sums.add_up or (sums.nearly_add_up and (several or is_plain))):
        return True
    # Totals exceed the sums if rows were removed, or if they are the trials beside the events.
    on_both_sides = words == "all" and sum(_label(data, other) == words for other in places) > 1
    is_base = words in ("n", "base") and all(len(str(x)) > 1 for x in labels if _words(x) != words)
    exceed = several and np.all(sums.stated >= sums.found) and sums.found.any()
    return bool(exceed and (is_plain or on_both_sides or is_base))


def _best_sums(data: TableData, place: Place, places: list[Place]) -> StatedTotals:
    """A supposed total against whichever labels it comes closest to being the sum of."""
    axis, code = place
    marked = np.zeros(data.codes.shape, dtype=bool)
    for other_axis, other in places:
        marked[:, other_axis] |= data.codes[:, other_axis] == other
    is_plain = ~marked.any(axis=1)
    own = data.codes[:, axis] == code
    # Where totals cross, each is judged by its other rows.
    alone = own & (marked.sum(axis=1) == 1)
    rows = alone if alone.any() else own
    on_axis = [other for other_axis, other in places if other_axis == axis]
    tried = [
        _sums(data, rows, marked, is_plain & np.isin(data.codes[:, axis], cover))
        for cover in _candidate_ranges(data, place, on_axis)
    ]
    return min(tried, key=lambda sums: sums.errors.sum())


def _candidate_ranges(data: TableData, place: Place, totals: list[int]) -> Iterator[Sequence[int]]:
    """The codes that a total may sum: all, those that it names, or a run next to it."""
    axis, code = place
    yield range(MISSING, data.shape[axis])
    if not re.search(_WORD, words := _label(data, place)):
        return
    if group := re.sub(rf"\b({_WORD}|for|of)\b", "", words).strip():
        texts = (_words(str(label)) for label in data.labels[axis])
        yield [other for other, text in enumerate(texts) if f"{text} ".startswith(f"{group} ")]
    before = range(max((other for other in totals if other < code), default=-1) + 1, code)
    after = range(code + 1, min((o for o in totals if o > code), default=data.shape[axis]))
    yield from (run for run in (before, after) if len(run) > 1)


def _sums(data: TableData, rows: Array, summed: Array, covered: Array) -> StatedTotals:
    """The counts of `rows`, against those of `covered` that agree outside the `summed` entries.

    A gap in a row of totals is a blank that spans its variable, or else the label of the
    individuals who did not answer. Each row gets the reading that fits it best.
    """
    stated = data.counts[rows]
    counts = data.counts[covered]
    shape = np.add(data.shape, 1).tolist()
    gaps = (data.codes[rows] == MISSING) & ~summed[rows]
    # Shifted by one, a gap is a label like any other.
    queries = np.where(summed[rows] | gaps, MISSING, data.codes[rows].astype(np.intp) + 1)
    codes = data.codes[covered].astype(np.intp) + 1
    unclear = np.flatnonzero(gaps.any(axis=0) & (codes == 0).any(axis=0))[:4]
    found = []
    sizes = []
    for readings in product((MISSING, 0), repeat=len(unclear)):
        queries[:, unclear] = np.where(gaps[:, unclear], readings, queries[:, unclear])
        found.append(sum_matching(queries, codes, counts, shape))
        sizes.append(sum_matching(queries, codes, np.ones(len(counts)), shape))
    best = np.abs(np.array(found) - stated).argmin(axis=0), np.arange(len(stated))
    # Whole numbers are counts, which are not rounded.
    rounding = rounding_unit(data.counts) % 1 * (np.array(sizes)[best] + 1) / 2
    return StatedTotals(stated, np.array(found)[best], np.minimum(rounding, _NEAR * stated))


def _without(data: TableData, totals: list[Place]) -> TableData:
    labels = [
        tuple(label for code, label in enumerate(own) if (axis, code) not in totals)
        for axis, own in enumerate(data.labels)
    ]
    # A total at the end hid whether the other labels were merely sorted.
    ordered = tuple(
        known if new == old else has_natural_order(new) or (known and not is_alphabetical(new))
        for known, old, new in zip(data.ordered, data.labels, labels, strict=True)
    )
    return replace(
        relabel(data, labels, list(map(positions, data.labels, labels))), ordered=ordered
    )


def _unlabelled_totals(data: TableData, declared: Mapping[int, tuple]) -> str | None:
    """What holds the sums of the other counts, among first and last categories and blanks."""
    found: dict[Place, StatedTotals] = {}
    for axis, size in enumerate(data.shape):
        if size < 3 or axis in declared:
            continue
        for code in (0, size - 1):
            rows = data.codes[:, axis] == code
            if abs(2 * (data.counts @ rows) - data.total) < _NEAR * data.total / 5:
                summed = np.outer(rows, np.arange(len(data.shape)) == axis)
                if (sums := _sums(data, rows, summed, ~rows)).add_up:
                    found[axis, code] = sums
    if _is_convincing(data, list(found.values())):
        if list(found) == [(0, data.shape[0] - 1), (1, data.shape[-1] - 1)]:
            return "The last row and column hold the sums of the others."
        return f"The counts of {_describe(data, list(found))} are the sums of the others."
    gaps = data.codes == MISSING
    rows = gaps.any(axis=1)
    if rows.any() and data.counts @ rows > (0.5 - _NEAR) * data.total:
        sums = _sums(data, rows, gaps, ~rows)
        if sums.add_up and _is_convincing(data, [sums], blank=True):
            return "The counts whose labels are blank are the sums of the others."
    return None


def _is_convincing(data: TableData, found: list[StatedTotals], blank: bool = False) -> bool:
    """Whether sums that agree are more than chance, or the round numbers of a made-up table."""
    if not found or len(np.unique(data.counts)) < 4:
        return False
    unit = rounding_unit(data.counts) or _FINEST_UNIT
    if unit == 1 and data.counts.max() < 2**53:
        unit = np.gcd.reduce(data.counts.round().astype(np.int64))
    stated = np.concatenate([np.unique(sums.stated) for sums in found])
    needed = np.sqrt(_CONVINCING) if blank or len(found) > 1 else _CONVINCING
    return bool(np.log(stated / unit).sum() >= np.log(needed))
