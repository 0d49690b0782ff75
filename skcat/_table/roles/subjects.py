"""Identifiers: the subjects of long data, and the strata and clusters of a survey's design."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._table.checks.identifiers import (
    misread_identifiers,
    numbered_within_groups,
    repeats_like_subjects,
)
from skcat._table.checks.names import is_group_name, is_id_name
from skcat._table.labels import label_key, plain
from skcat._table.reading.columns import factorize
from skcat._table.reading.source import Source
from skcat._table.rows import MISSING, recode, row_keys
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# So many subjects and columns are enough to show that an id stands for several people.
_SAMPLED_SUBJECTS = 200
_SAMPLED_COLUMNS = 30


class Subjects(NamedTuple):
    """Each row's subject, numbered from 0, and the columns that identify them."""

    codes: Array
    size: int
    columns: Mapping[Any, Any]

    @classmethod
    def each_alone(cls, n_rows: int) -> "Subjects":
        return cls(np.arange(n_rows), n_rows, {"row": np.arange(n_rows)})

    def describe(self, row: int) -> str:
        return ", ".join(f"{name}={values[row]}" for name, values in self.columns.items())


def read_subjects(columns: Mapping[Any, Any], times: Array | None = None) -> Subjects:
    """The subjects that one or more columns identify together. `times` has each row's code."""
    coded = [read_identifiers(values, name, times) for name, values in columns.items()]
    codes, size = coded[0]
    if len(coded) > 1:
        parts, sizes = zip(*coded, strict=True)
        keys = np.where(np.min(parts, axis=0) < 0, np.nan, pd.factorize(row_keys(parts, sizes))[0])
        codes, distinct = pd.factorize(keys)
        size = len(distinct)
    return Subjects(codes, size, columns)


def read_identifiers(values: Any, name: Hashable, times: Array | None = None) -> tuple[Array, int]:
    """A code for each identifier, -1 for a blank, and their number.

    Unlike labels, there may be millions of them, and they need no order.
    """
    codes, distinct = _identify(values, name)
    if message := misread_identifiers(name, distinct, codes, times):
        warn(message, DataWarning)
    return codes, len(distinct)


def _identify(values: Any, name: Hashable) -> tuple[Array, pd.Index]:
    codes, found = factorize(values, name)
    found = pd.Index(found)
    if found.dtype.kind in "iufbmM":
        return codes, found
    if found.inferred_type == "string":
        keys = found.str.strip()
    else:
        labels = (each.strip() if isinstance(each, str) else plain(each) for each in found)
        keys = pd.Index([label_key(label) for label in labels], object, tupleize_cols=False)
    mapping, distinct = keys.where(keys != "").factorize()
    return recode(codes, mapping), distinct


def constant_within(
    subjects: Subjects, codes: Array, labels: Sequence, rows: Any, what: str, remedy: str
) -> Array:
    """Each subject's one code, which may be given on only some of its `rows`."""
    given = np.arange(len(codes))[rows][codes[rows] >= 0]
    owners = subjects.codes[given]
    own = np.full(subjects.size, MISSING, codes.dtype)
    own[owners] = codes[given]
    if len(conflicting := given[own[owners] != codes[given]]):
        row = conflicting[0]
        both = sorted([codes[row], own[subjects.codes[row]]])
        raise ValueError(
            f"{what} must be constant within a subject, but {subjects.describe(row)} has both "
            f"{labels[both[0]]!r} and {labels[both[1]]!r}. {remedy}"
        )
    return own


def check_no_subject(source: Source, used: Collection[str], remedy: str) -> None:
    """Warn if rows were taken as independent, but a column that is not `used` repeats like an id.

    In `remedy`, ``{name}`` stands for the column.
    """
    for name in source.names:
        if name in used or not is_id_name(name):
            continue
        for codes in _codes_of(source.select([name])).values():
            if cause := repeats_like_subjects(name, codes):
                warn(f"{cause} {remedy.format(name=repr(name))}", DataWarning)
                return


def check_numbering(
    source: Source, subjects: Subjects, loaded: Collection[str], ignored: Collection[str]
) -> None:
    """Warn if subjects seem to be numbered afresh in each group, so that an id is several people.

    Any column may be evidence, except those `ignored`. Of a lazy frame, only the `loaded` ones
    and those named like a group are read.
    """
    names = [name for name in source.names if name not in ignored]
    likely = [name for name in names if is_group_name(name) or name in loaded]
    names = likely if source.is_lazy else list(dict.fromkeys([*likely, *names]))
    if not names or subjects.size == len(subjects.codes):
        return
    names = names[:_SAMPLED_COLUMNS]
    rows = np.flatnonzero((subjects.codes >= 0) & (subjects.codes < _SAMPLED_SUBJECTS))
    if source.is_lazy:
        sample = {name: values[rows] for name, values in source.select(names).items()}
    else:
        sample = source.select(names, rows)
    if group := numbered_within_groups(subjects.codes[rows], _codes_of(sample)):
        own = list(subjects.columns)
        warn(
            f"The same {', '.join(own)} occurs under several values of {group!r}, and those rows "
            f"were taken as one subject's. If subjects are numbered afresh in each {group}, pass "
            f"subject={[group, *own]!r}.",
            DataWarning,
        )


def _codes_of(columns: Mapping[str, Any]) -> dict[str, Array]:
    """Columns that nobody named are only evidence, so one that cannot be read is left out."""
    coded = {}
    for name, values in columns.items():
        with suppress(TypeError, ValueError):
            coded[name] = factorize(values, name)[0]
    return coded
