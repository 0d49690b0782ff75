"""Identifiers that split one subject in two, or merge two subjects into one."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from skcat._table.checks.missing_codes import is_missing_mark
from skcat._table.checks.names import names_groups, names_occasions, names_people, names_traits
from skcat._table.checks.totals import is_total
from skcat._table.labels import show, tidy
from skcat._typing import Array

# Rows for each subject, on average. Fewer is an identifier with some duplicates.
LEAST_REPEATS = 1.15
_LEAST_SUBJECTS = 10
# What does not tell two ids apart: a final ".0", marks that do not part digits, and leading zeros.
# Each pattern starts with the characters that it removes, which makes the search fast.
_INSIGNIFICANT = (
    re.compile(r"\.0+$", re.MULTILINE),
    re.compile(r"[ _./-](?:(?<=[^\d\n].)|(?!\d))"),
    re.compile(r"0(?<![\d.]0)0*(?=\d)"),
)
# A float holds every whole number up to this one.
_LARGEST_EXACT = 2.0**53
_LONGEST_MARK = 16
# Some subjects move from one centre to another, but not this share of them.
_MOVERS = 0.1


def misread_identifiers(
    name: Hashable, distinct: pd.Index, codes: Array, times: Array | None
) -> str | None:
    """A warning, if some of the `distinct` ids are rounded, are no ids, or are one spelt twice."""
    if distinct.dtype.kind == "f" and len(distinct) and abs(distinct).max() > _LARGEST_EXACT:
        return (
            f"Column {name!r} holds ids as floating-point numbers, which keep only 15 digits, so "
            f"different ids may have become one. Read the file with dtype={{{name!r}: str}}."
        )
    if distinct.dtype.kind in "iufbmM":
        return None
    texts = list(map(str, distinct.to_numpy(dtype=object)))
    words = [text for text in texts if not text[-1].isdigit() and len(text) <= _LONGEST_MARK]
    # Among ids that are words, such as initials, any word may be one.
    if 2 * len(words) <= len(texts) or len(words) <= 2:
        strays = [word for word in words if is_missing_mark(word) or is_total(word) or word == name]
        if strays:
            return (
                f"Column {name!r} has the label {show(strays)}, which was taken as an id like the "
                "others. Give those rows their ids, or drop them."
            )
    groups = _spelt_alike(texts)
    if groups and times is not None:
        groups = [group for group in groups[:100] if not _meet(group, codes, times)]
    if not groups:
        return None
    examples = "; ".join(show(distinct[group].tolist()) for group in groups[:3])
    return (
        f"Column {name!r} has ids that differ only in case, spacing or the form of a number: "
        f"{examples}. They were kept apart. If they are the same, spell them alike."
    )


def _spelt_alike(texts: list[str]) -> list[list[int]]:
    # One pass over the joined text is several times as fast as a pass for each id.
    joined = tidy("\n".join(texts)).casefold()
    for pattern in _INSIGNIFICANT:
        joined = pattern.sub("", joined)
    keys = joined.split("\n")
    if len(keys) != len(texts) or len(set(keys)) == len(keys):
        return []
    groups = defaultdict(list)
    for code, key in enumerate(keys):
        groups[key].append(code)
    return [group for group in groups.values() if len(group) > 1]


def _meet(group: list[int], codes: Array, times: Array) -> bool:
    """Whether two of these ids answered at one time, and so are different subjects."""
    own = times[np.isin(codes, group) & (times >= 0)]
    return len(np.unique(own)) < len(own)


def repeats_like_subjects(name: Hashable, codes: Array) -> str | None:
    """A warning's cause, if a column that is named like an id has several rows for each value."""
    n_rows = int(np.count_nonzero(codes >= 0))
    n_subjects = int(codes.max()) + 1
    if n_subjects < _LEAST_SUBJECTS or n_rows < LEAST_REPEATS * n_subjects:
        return None
    if n_subjects < n_rows / n_subjects and not names_people(name):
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
    splitting = [name for name, share in varying.items() if share >= _MOVERS]
    if has_constant and not any(names_groups(name) or names_traits(name) for name in splitting):
        return None
    for name in sorted(splitting, key=lambda name: (not names_groups(name), columns[name].max())):
        group = columns[name] + 1
        parts = pd.factorize(subjects.astype(np.int64) * (group.max() + 1) + group)[0]
        if names_occasions(name) or len(parts) < 1.5 * (parts.max() + 1):
            continue
        personal = [
            other
            for other in splitting
            if _share_varying(parts, columns[other]) == 0 < _share_varying(group, columns[other])
        ]
        if names_groups(name) and (personal or not has_constant):
            return name
        if any(map(names_traits, personal)) or (len(personal) >= 3 and not has_constant):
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
