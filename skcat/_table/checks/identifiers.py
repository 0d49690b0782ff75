"""Subjects' ids: misspelt, shared by different people, or repeated in rows taken as independent."""

import re
import string
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from skcat._table.checks.missing_codes import is_missing_value_text, missing_codes_among_ids
from skcat._table.checks.names import (
    is_group_name,
    is_id_name,
    is_period_name,
    is_person_id_name,
    is_time_name,
    is_trait_name,
)
from skcat._table.checks.totals import is_total
from skcat._table.data import TableData
from skcat._table.labels import clean_text, show
from skcat._table.rows import merge_rows
from skcat._typing import Array

# Rows for each subject, on average. Fewer is an identifier with some duplicates.
LEAST_REPEATS = 1.15
LEAST_SUBJECTS = 10
# What does not tell two ids apart: a final ".0", punctuation unless between digits, leading zeros.
# Each pattern starts with the characters that it removes, which makes the search fast.
_INSIGNIFICANT = (
    re.compile(r"\.0+$", re.MULTILINE),
    re.compile(r"[ _./-](?:(?<=[^\d\n].)|(?!\d))"),
    re.compile(r"0(?<![\d.]0)0*(?=\d)"),
)
# An id's format is where it has capitals, where other letters or digits, and where punctuation.
_FORMAT = str.maketrans(string.ascii_uppercase + string.ascii_lowercase, "X" * 26 + "x" * 26)
_FORMAT |= str.maketrans(string.digits, "x" * 10)
# A float holds every whole number up to this one.
_LARGEST_EXACT = 2.0**53
_LONGEST_WORD = 16
# Some subjects move from one centre to another, but not this share of them.
_MOST_MOVING = 0.1
# A column is the time if no subject repeats its values, though chance would give this many repeats.
_EXPECTED_DUPLICATES = 12
# With no time, and no name like an id's, only many small groups of one size look like subjects.
_MANY_GROUPS = 20
_SMALL_GROUP = 12


def misread_identifiers(
    name: Hashable, distinct: pd.Index, codes: Array, times: Array | None
) -> str | None:
    """A warning, if some of the `distinct` ids are rounded, are no ids, or are one spelt twice."""
    if distinct.dtype.kind == "f" and len(distinct) and abs(distinct).max() > _LARGEST_EXACT:
        return (
            f"Column {name!r} holds ids as floating-point numbers, which keep only 15 digits, so "
            f"different ids may have become one. Read the file with dtype={{{name!r}: str}}."
        )
    if distinct.dtype.kind in "bmM":
        return None
    if distinct.dtype.kind in "iuf":
        return _not_ids_message(name, missing_codes_among_ids(distinct.to_numpy()))
    texts = distinct.tolist() if distinct.inferred_type == "string" else list(map(str, distinct))
    if message := _not_ids_message(name, _words_that_are_not_ids(name, texts)):
        return message
    groups = _spelt_alike(texts)
    if groups and times is not None:
        groups = [group for group in groups[:100] if not _share_a_time(group, codes, times)]
    if not groups:
        return None
    examples = "; ".join(show(distinct[group].tolist()) for group in groups[:3])
    return (
        f"Column {name!r} has ids that differ only in case, spacing or the form of a number: "
        f"{examples}. They were kept apart. If they are the same, spell them alike."
    )


def _words_that_are_not_ids(name: Hashable, texts: list[str]) -> list[str]:
    """Marks for a missing value, and the labels of a row of totals or of a repeated header."""
    words = [text for text in texts if text[-1] not in string.digits and len(text) <= _LONGEST_WORD]
    if len(words) > max(2, len(texts) / 2):
        return []  # Among ids that are words, such as initials, any word may be one.
    return [word for word in words if is_missing_value_text(word) or is_total(word) or word == name]


def _not_ids_message(name: Hashable, labels: list) -> str | None:
    if not labels:
        return None
    return (
        f"Column {name!r} has the label {show(labels)}, which was taken as an id like the others. "
        "Give those rows their ids, or drop them."
    )


def _spelt_alike(texts: list[str]) -> list[list[int]]:
    """The groups of ids that differ only in case, punctuation or leading zeros."""
    # One pass over the joined text is several times as fast as a pass for each id.
    joined = "\n".join(texts)
    formats = joined.translate(_FORMAT)
    if formats + "\n" == (formats.partition("\n")[0] + "\n") * len(texts):
        return []  # Another spelling would have another format.
    simplified = clean_text(joined).casefold()
    for pattern in _INSIGNIFICANT:
        simplified = pattern.sub("", simplified)
    if joined in (simplified, simplified.upper()):
        return []  # Distinct ids in one case, with nothing to remove, stay distinct.
    keys = simplified.split("\n")
    if len(keys) != len(texts) or len(set(keys)) == len(keys):
        return []
    groups = defaultdict(list)
    for code, key in enumerate(keys):
        groups[key].append(code)
    return [group for group in groups.values() if len(group) > 1]


def _share_a_time(group: list[int], codes: Array, times: Array) -> bool:
    """Whether two of these ids answered at one time, and so are different subjects."""
    own = times[np.isin(codes, group) & (times >= 0)]
    return len(np.unique(own)) < len(own)


def repeats_like_subjects(name: Hashable, codes: Array) -> str | None:
    """A warning's cause, if a column that is named like an id has several rows for each value."""
    n_rows = int(np.count_nonzero(codes >= 0))
    n_subjects = int(codes.max()) + 1
    if n_subjects < LEAST_SUBJECTS or n_rows < LEAST_REPEATS * n_subjects:
        return None
    if n_subjects < n_rows / n_subjects and not is_person_id_name(name):
        return None  # the id of a region, say
    return repeated_id_cause(name, n_subjects, n_rows)


def repeated_id_cause(name: Hashable, n_subjects: int, n_rows: float) -> str:
    return (
        f"{name!r} repeats like a subject's id: it has {n_subjects:,} values in {n_rows:,.0f} "
        "rows, each of which was taken as an independent individual."
    )


def numbered_within_groups(subjects: Array, columns: Mapping[str, Array]) -> str | None:
    """The column within whose values the subjects seem to be numbered afresh, if there is one.

    Such a column splits an id's rows into parts, as the period of a crossover trial also does.
    The difference is that what describes a person is constant in each part, and not in the id.
    """
    varying = {name: _share_varying(subjects, codes) for name, codes in columns.items()}
    has_constant = any(share == 0 and columns[name].max() > 0 for name, share in varying.items())
    splitting = [name for name, share in varying.items() if share >= _MOST_MOVING]
    if has_constant and not any(is_group_name(name) or is_trait_name(name) for name in splitting):
        return None
    for name in sorted(splitting, key=lambda name: (not is_group_name(name), columns[name].max())):
        group = columns[name] + 1
        parts = pd.factorize(subjects.astype(np.int64) * (group.max() + 1) + group)[0]
        if is_period_name(name) or len(parts) < 1.5 * (parts.max() + 1):
            continue
        personal = [
            other
            for other in splitting
            if _share_varying(parts, columns[other]) == 0 < _share_varying(group, columns[other])
        ]
        if is_group_name(name) and (personal or not has_constant):
            return name
        if any(map(is_trait_name, personal)) or (len(personal) >= 3 and not has_constant):
            return name
    return None


def _share_varying(groups: Array, codes: Array) -> float:
    """The share of the groups, numbered from 0, in which a column has several values."""
    groups = groups[codes >= 0]
    codes = codes[codes >= 0]
    if not len(codes):
        return 0.0
    one_value = np.zeros(int(groups.max()) + 1, dtype=codes.dtype)
    one_value[groups] = codes
    return float(np.mean(np.bincount(groups, one_value[groups] != codes) > 0))


# Long data that were passed as records


def repeated_subjects(data: TableData, axes: Sequence[int], *, by_name: bool) -> str | None:
    """A warning, if one of `axes` repeats like a subject's id. Its name may stand as evidence."""
    if by_name:
        suspects = [a for a in axes if data.shape[a] > 2 and is_id_name(data.names[a])]
    else:
        # Long data have a subject, a time and an answer, and the subject has many labels.
        by_size = sorted(axes, key=lambda axis: -data.shape[axis])
        suspects = by_size[:2] if len(data.names) > 2 else []
    for axis in suspects:
        if data.shape[axis] < (3 if by_name else 6):
            continue
        sizes = _sizes(data, [axis])
        n_subjects = len(sizes)
        n_rows = max(sizes.sum(), len(data.counts))
        if n_subjects < 3 or n_rows < LEAST_REPEATS * n_subjects:
            continue
        time = _find_time(data, axis, sizes, 1 if by_name else _EXPECTED_DUPLICATES)
        if by_name:
            is_long = n_subjects >= max(LEAST_SUBJECTS, n_rows / n_subjects)
        else:
            is_long = n_subjects >= _MANY_GROUPS and sizes.min() == sizes.max() <= _SMALL_GROUP
        if is_long or time is not None:
            return long_data_message(data.names[axis], n_subjects, n_rows, _roles(data, axis, time))
    return None


def long_data_message(name: Hashable, n_subjects: int, n_rows: float, roles: str = "") -> str:
    return (
        f"{repeated_id_cause(name, n_subjects, n_rows)} For long data, use "
        f"Table.from_long(X, subject={name!r}, {roles or 'time=..., response=...'})."
    )


def _sizes(data: TableData, axes: list[int]) -> Array:
    """The number of rows with each combination that occurs of some variables' labels."""
    codes, sizes = merge_rows(list(data.codes.T[axes]), [data.shape[a] for a in axes], data.counts)
    return sizes[(codes >= 0).all(axis=1)]


def _n_pairs(sizes: Array) -> float:
    return float((sizes * (sizes - 1)).sum() / 2)


def _find_time(data: TableData, subject: int, sizes: Array, least_expected: float) -> int | None:
    """A variable whose labels hardly ever repeat within a subject, though by chance they would."""
    if (data.counts % 1).any():
        return None
    for axis in sorted(range(len(data.names)), key=lambda a: not is_time_name(data.names[a])):
        if axis != subject and 2 * data.shape[axis] * len(sizes) > sizes.sum():
            own = _sizes(data, [axis])
            expected = _n_pairs(sizes) * _n_pairs(own) / max(_n_pairs(own.sum(keepdims=True)), 1)
            if expected < least_expected:
                continue
            if _n_pairs(_sizes(data, [subject, axis])) < expected / 25:
                return axis
    return None


def _roles(data: TableData, subject: int, time: int | None) -> str:
    """The other arguments of from_long, as far as the data show them."""
    if time is None:
        return ""
    n_subjects = len(_sizes(data, [subject]))
    others = [axis for axis in range(len(data.names)) if axis not in (subject, time)]
    varying = [data.names[a] for a in others if len(_sizes(data, [subject, a])) > n_subjects]
    by = [data.names[axis] for axis in others if data.names[axis] not in varying]
    if len(varying) != 1:
        return f"time={data.names[time]!r}, response=..."
    roles = f"time={data.names[time]!r}, response={varying[0]!r}"
    return f"{roles}, by={by!r}" if by else roles


def compared_with_time(data: TableData, axes: Sequence[int]) -> str | None:
    """A warning, if variables that are compared are not all answers."""
    names = [data.names[axis] for axis in axes]
    if data.occasions:
        time_of = data.occasions.time_of
        others = [name for name in names if name not in time_of]
        if 0 < len(others) < len(names):
            return (
                f"{show(others)} was compared with {data.occasions.response!r} at each time, as if "
                f"it were one more answer. Give the model strata={others!r}, or leave it out "
                "with table.margin(...)."
            )
        return None
    for axis, name in zip(axes, names, strict=True):
        sizes = _sizes(data, [axis]) if is_time_name(name) else ()
        if len(sizes) > 1 and min(sizes) == max(sizes):
            return (
                f"{name!r} looks like the time of long data, but was compared with the answers. "
                f"Use Table.from_long(X, subject=..., time={name!r}, response=...)."
            )
    return None
