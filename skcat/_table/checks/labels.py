"""Warnings of labels that look like slips."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from itertools import islice

from skcat._table.checks.missing_codes import READ_AS_NAN, missing_marks
from skcat._table.data import TableData
from skcat._table.labels import NEAR_DIFFERENCES, fold, near_duplicates, show
from skcat._table.rows import MISSING, UNKNOWN
from skcat._warn import warn
from skcat.exceptions import DataWarning

_MOST_WARNINGS = 5


def warn_of_labels(data: TableData, declared: Collection[int]) -> None:
    """Declaring a variable's categories vouches for its labels."""
    for doubt in islice(_doubts(data, declared), _MOST_WARNINGS):
        warn(doubt, DataWarning)


def _doubts(data: TableData, declared: Collection[int]) -> Iterator[str]:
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
        if any(isinstance(label, str) for label in labels) and (groups := near_duplicates(labels)):
            yield (
                f"Variable {name!r} has labels that differ only in {NEAR_DIFFERENCES}: "
                f"{'; '.join(map(show, groups[:10]))}. They were kept apart: clean them, or "
                "list them in categories= if they do differ."
            )
        if marks := missing_marks(data, axis):
            yield (
                f"Variable {name!r} has the label {show(marks)}, which was taken as a category. "
                f"If it marks a missing value, use X.mask(X.isin({marks!r})) on that column, or "
                "na_values= when reading the file. If it is an answer, list it in categories=."
            )


def _read_as_missing(data: TableData, axis: int) -> list[str]:
    """The categories that never occur, if the variable's gaps could be they."""
    labels, codes = data.labels[axis], data.codes[:, axis]
    unused = [x for code, x in enumerate(labels) if x in READ_AS_NAN and code not in codes]
    return unused if unused and MISSING in codes else []


def warn_of_respelt(name: Hashable, new: tuple, places: Sequence[int], known: tuple) -> None:
    """Warn of labels in new rows that the fit lacks, but nearly has."""
    unseen = [label for label, place in zip(new, places, strict=True) if place == UNKNOWN]
    folded = {fold(label): label for label in known} if unseen else {}
    if pairs := {label: folded[fold(label)] for label in unseen if fold(label) in folded}:
        warn(
            f"Variable {name!r} has the new labels {show(pairs)}, which differ only in "
            f"{NEAR_DIFFERENCES} from the fit's {show(pairs.values())}. They were taken as "
            "labels that the fit never saw. If they are the same, use "
            f"replace({dict(islice(pairs.items(), 10))!r}) on that column.",
            DataWarning,
        )
