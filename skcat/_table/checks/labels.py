"""Warnings of labels that look like mistakes."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from itertools import islice

from skcat._table.checks.missing_codes import READ_AS_NAN, missing_value_labels
from skcat._table.data import TableData
from skcat._table.labels import NEAR_DIFFERENCES, loose_key, near_duplicates, show
from skcat._table.rows import MISSING, UNKNOWN
from skcat._warn import warn
from skcat.exceptions import DataWarning

_MOST_WARNINGS = 5
# With one gap, or fewer than this share, a column of one label is a constant and not a tick box.
_LEAST_UNTICKED = 0.05
# A rater may give this many ratings that are all alike.
_MOST_ALIKE = 20
# Words for an amount. A scale that starts at one of the small ones has "None" below it. Not so one
# that starts at "Mild", which may grade a disease that everyone has.
_SMALL_AMOUNTS = frozenset(["Some", "Slight", "Little", "A little", "Few", "A few", "Partial"])
_AMOUNTS = _SMALL_AMOUNTS | {"Moderate", "Marked", "Severe", "Much", "Many", "Most", "A lot"}
_AMOUNTS |= {"A great deal", "Considerable", "Substantial", "Complete", "Full", "All"}


def warn_of_labels(data: TableData, declared: Collection[int]) -> None:
    """Warn of suspect labels, except in the variables whose categories the user `declared`."""
    for message in islice(_messages(data, declared), _MOST_WARNINGS):
        warn(message, DataWarning)


def _messages(data: TableData, declared: Collection[int]) -> Iterator[str]:
    if message := repeated_header(data):
        yield message
        return
    for axis, labels in enumerate(data.labels):
        name = data.names[axis]
        if unread := _read_as_missing(data, axis):
            yield (
                f"Variable {name!r} has missing values, and no row in its category {show(unread)}, "
                "which pandas reads as NaN. If that is what happened, read the file with "
                "keep_default_na=False, na_values=['']."
            )
        if axis in declared:
            continue
        if _lacks_none(data, axis):
            yield (
                f"Variable {name!r} has missing values, and the labels {show(labels)} but no "
                "'None', which pandas reads as NaN. If that is what happened, read the file with "
                "keep_default_na=False, na_values=['']. If not, list its labels in categories=."
            )
        elif _is_tick_box(data, axis):
            yield ticked_or_blank(name, labels[0]) + " If not, list its labels in categories=."
        if any(isinstance(label, str) for label in labels) and (groups := near_duplicates(labels)):
            yield (
                f"Variable {name!r} has labels that differ only in {NEAR_DIFFERENCES}: "
                f"{'; '.join(map(show, groups[:10]))}. They were kept apart: clean them, or "
                "list them in categories= if they do differ."
            )
        if marks := missing_value_labels(data, axis):
            yield (
                f"Variable {name!r} has the label {show(marks)}, which was taken as a category. "
                f"If it marks a missing value, use X.mask(X.isin({marks!r})) on that column, or "
                "na_values= when reading the file. If it is an answer, list it in categories=."
            )


def repeated_header(data: TableData) -> str | None:
    """A warning, if files were joined with their headers, so that some row holds the names."""
    names = [str(name) for name in data.names]
    pairs = list(zip(names, data.labels, strict=True))
    if len(names) > 1 and all(name in labels for name, labels in pairs):
        header = [labels.index(name) for name, labels in pairs]
        if (data.codes == header).all(axis=1).any():
            return f"A row repeats the header ({show(names)}), and was counted as data."
    return None


def ticked_or_blank(name: Hashable, label: object) -> str:
    return (
        f"Column {name!r} is either {label!r} or blank, and its blanks were taken as missing. If "
        f"a blank means a box that was not ticked, use X[{name!r}].notna()."
    )


def _is_tick_box(data: TableData, axis: int) -> bool:
    """Whether a variable has one label and gaps, and is not just a rater who rated little."""
    if data.shape[axis] != 1:
        return False
    is_ticked = data.codes[:, axis] >= 0
    # A spreadsheet's empty lines say nothing of any one column.
    is_row = (data.codes >= 0).any(axis=1) | (len(data.names) == 1)
    n_ticked = data.counts @ is_ticked
    n_rows = data.counts @ is_row
    if not n_ticked or n_rows - n_ticked < max(2, _LEAST_UNTICKED * n_rows):
        return False
    is_on_a_scale = any(len(own) > 1 and data.labels[axis][0] in own for own in data.labels)
    return bool(n_ticked > _MOST_ALIKE or not is_on_a_scale)


def _read_as_missing(data: TableData, axis: int) -> list[str]:
    """The categories that never occur, if pandas may have read them as the variable's gaps."""
    labels = data.labels[axis]
    codes = data.codes[:, axis]
    unused = [x for code, x in enumerate(labels) if x in READ_AS_NAN and code not in codes]
    return unused if unused and MISSING in codes else []


def _lacks_none(data: TableData, axis: int) -> bool:
    """Whether a variable has gaps, and is a scale of amounts with no zero."""
    labels = set(data.labels[axis])
    is_scale = len(labels) > 1 and labels <= _AMOUNTS and not labels.isdisjoint(_SMALL_AMOUNTS)
    return is_scale and MISSING in data.codes[:, axis]


def warn_of_misspelt(name: Hashable, new: tuple, places: Sequence[int], known: tuple) -> None:
    """Warn of labels in new rows that the fit lacks, but nearly has."""
    unseen = [label for label, place in zip(new, places, strict=True) if place == UNKNOWN]
    by_key = {loose_key(label): label for label in known} if unseen else {}
    if pairs := {label: by_key[key] for label in unseen if (key := loose_key(label)) in by_key}:
        warn(
            f"Variable {name!r} has the new labels {show(pairs)}, which differ only in "
            f"{NEAR_DIFFERENCES} from the fit's {show(pairs.values())}. They were taken as "
            "labels that the fit never saw. If they are the same, use "
            f"replace({dict(islice(pairs.items(), 10))!r}) on that column.",
            DataWarning,
        )
