"""What a label is: which values are missing, which are the same, and how they sort."""

import datetime
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skcat._table.rows import UNKNOWN

# No leading or trailing zeros: "007" and "1.10" are codes, which 7 and 1.1 would not identify.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.0|\.[0-9]{0,16}[1-9])?")
_BOOLEANS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
# The typographic punctuation and invisible characters of word processors and web forms.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("‘’‚‛ʼ′´`", "'")
    | dict.fromkeys("“”„‟″«»", '"')
    | dict.fromkeys("‐‑‒–—―−", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\0\xad\ufeff\u200b\u200e\u200f\u2060", "")
    | {"…": "..."}
)
_LOOSE_NUMBER = re.compile(r"[+-]?([0-9]{1,15}([.,][0-9]*)?|[.,][0-9]+)")
# Accents, apostrophes, joins between letters, and spaces except those between two numbers.
_TYPOS = re.compile(
    r"(?<=[a-z])[\u0300-\u036f]+|(?<=[^\W\d])['_/,-](?=[^\W\d]| )|(?<!\d) | (?!\d)|(?<=[^.])[.!]$"
)
# What may separate the columns of a file.
SEPARATORS = ";\t,|"
NEAR_DIFFERENCES = "case, spacing, accents, a hyphen, a full stop or the form of a number"


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python value that it stands for."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def clean_text(text: str) -> str:
    """Text without outer spaces, and with plain quotes and dashes."""
    is_plain = text.isascii() and "`" not in text and "\0" not in text
    return (text if is_plain else text.translate(_TYPOGRAPHY)).strip()


def is_missing(label: Any) -> bool:
    if isinstance(label, str | bytes):
        return not (clean_text(label) if isinstance(label, str) else label.strip())
    return pd.isna(label) is True


def label_key(label: Any) -> Any:
    """A value that is equal for all the spellings that files give one label: 1, 1.0 and "1"."""
    if isinstance(label, str):
        if match := _NUMBER.fullmatch(text := label.strip().replace("−", "-")):
            return float(text) if match[2] not in (None, ".0") else int(text.removesuffix(".0"))
        return _BOOLEANS.get(label, unicodedata.normalize("NFC", label))
    if isinstance(label, Decimal):
        is_whole = label.is_finite() and label == label.to_integral_value()
        return int(label) if is_whole else float(label)
    if type(label) is datetime.date:
        return datetime.datetime(label.year, label.month, label.day)
    return label


def spelling_key(label: Any) -> Any:
    """As `label_key`, and equal too for text that differs in outer spaces or typography."""
    return label_key(clean_text(label) if isinstance(label, str) else label)


def spelt_apart(lists: Iterable[Iterable[Any]]) -> frozenset:
    """The spelling keys of labels that some list has in two spellings, and so tells apart."""
    texts = ({label_key(x) for x in labels if isinstance(x, str)} for labels in lists)
    counts = (Counter(map(spelling_key, own)) for own in texts)
    return frozenset(key for own in counts for key, count in own.items() if count > 1)


def merge_spellings(labels: Iterable[Any], apart: Collection[Any] = ()) -> list[Any]:
    """The distinct labels, each in the plainest of its spellings, unless they are kept `apart`."""
    distinct = distinct_labels(labels)
    if all(label == clean_text(label) for label in distinct if isinstance(label, str)):
        return distinct
    groups = defaultdict(list)
    for label in distinct:
        key = spelling_key(label)
        groups[key, label if key in apart else None].append(label)
    return [own[0] if len(own) == 1 else min(own, key=_spelling_rank) for own in groups.values()]


def _spelling_rank(label: Any) -> tuple:
    return (
        isinstance(label, str),
        str(label) != clean_text(str(label)),
        len(str(label)),
        str(label),
    )


def union_of(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """The labels of all the lists, once each and in order of appearance."""
    return merge_spellings((label for labels in lists for label in labels), spelt_apart(lists))


def distinct_labels(labels: Iterable[Any]) -> list[Any]:
    """One spelling of each label, a number rather than its text, in order of appearance."""
    spelling: dict[Any, Any] = {}
    for label in labels:
        key = label_key(label)
        if key not in spelling or (isinstance(spelling[key], str) and not isinstance(label, str)):
            spelling[key] = label
    spelled = list(spelling.values())
    if has_natural_order(spelled) and not all(isinstance(label, str) for label in spelled):
        spelled = [label_key(label) if isinstance(label, str) else label for label in spelled]
    return whole_numbers(spelled)


def whole_numbers(labels: list[Any]) -> list[Any]:
    """Restore integer codes that a gap turned into floats."""
    if all(label.is_integer() for label in labels if isinstance(label, float)):
        return [int(label) if isinstance(label, float) else label for label in labels]
    return labels


def positions(labels: Iterable[Any], among: Sequence[Any]) -> list[int]:
    """The place of each label among others, in its own spelling if that is there; or UNKNOWN."""
    labels = [plain(label) for label in labels]
    exact = {label_key(label): code for code, label in enumerate(among)}
    places = [exact.get(label_key(label), UNKNOWN) for label in labels]
    if UNKNOWN not in places:
        return places
    loose: dict[Any, int] = {}
    for code, key in enumerate(map(spelling_key, among)):
        loose[key] = UNKNOWN if key in loose else code
    return [
        loose.get(spelling_key(label), UNKNOWN) if place == UNKNOWN else place
        for label, place in zip(labels, places, strict=True)
    ]


def numeric_values(labels: Iterable[Any]) -> list[float] | None:
    """The labels as numbers, if they all are."""
    keys = [label_key(label) for label in labels]
    if all(isinstance(key, Real) and math.isfinite(key) for key in keys):
        return [float(key) for key in keys]
    return None


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    try:
        return sorted(labels, key=label_key)
    except TypeError:
        return sorted(labels, key=_mixed_sort_key)


def _mixed_sort_key(label: Any) -> tuple[bool, Any]:
    key = label_key(label)
    return (False, key) if isinstance(key, Real) else (True, str(key))


def has_natural_order(labels: Iterable[Any]) -> bool:
    """Whether sorting means something, as it does for numbers, dates and intervals."""
    return not any(isinstance(label_key(label), str | bytes) for label in labels)


def is_alphabetical(labels: Sequence[Any]) -> bool:
    """Whether text labels are in an order that mere sorting would give."""
    if all(isinstance(label, str) for label in labels) and len(labels) > 1:
        in_text_order = list(labels) in (sorted(labels), sorted(labels, key=str.casefold))
        if has_natural_order(labels):
            return in_text_order and list(labels) != sort_labels(labels)
        return in_text_order
    return not has_natural_order(labels) and list(labels) == sort_labels(labels)


def loose_key(label: Any) -> Any:
    """A label without the differences that are probably typos, though they may be meant."""
    if not isinstance(label, str):
        return label_key(label)
    with suppress(UnicodeError):
        label = label.encode("cp1252").decode()  # UTF-8 that was read as Windows text
    text = " ".join(unicodedata.normalize("NFKD", clean_text(label)).split())
    if _LOOSE_NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    if len(text) == 2 and text[0].casefold() == text[1].casefold():
        return text  # a genotype: AA, Aa or aa
    text = _TYPOS.sub("", text.casefold().replace("&", "and"))
    return _BOOLEANS.get(text.upper(), text)


def near_duplicates(labels: Iterable[Any]) -> list[list[Any]]:
    """Groups of labels that `loose_key` makes equal."""
    groups = defaultdict(list)
    for label in labels:
        groups[loose_key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def show(values: Iterable[Any], most: int = 12) -> str:
    """A list for a message, cut short if it is long."""
    values = list(values)
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown}, … ({len(values):,} in all)"


def find_name(names: Sequence[Hashable], key: Any) -> int:
    """The position of a variable, given its name, its name as text, or its position."""
    key = plain(key)
    if isinstance(key, Hashable) and key in names:
        return names.index(key)
    if type(key) is int:
        if int not in set(map(type, names)) and -len(names) <= key < len(names):
            return key % len(names)
    elif isinstance(key, str):
        for texts in ([str(name) for name in names], [clean_text(str(name)) for name in names]):
            if key in texts:
                return texts.index(key)
    raise ValueError(
        f"Unknown variable {key!r}. The variables are {show(names, 40)}.{how_to_reread(names)}"
    )


def how_to_reread(names: Sequence[Hashable]) -> str:
    """A remedy, if these names show that a file's header was misread."""
    if len(names) == 1 and (marks := [mark for mark in SEPARATORS if mark in str(names[0])]):
        return f" Read the file with sep={marks[0]!r}."
    if any(str(name).startswith("Unnamed: ") for name in names[1:]):
        return " If the file has a title above its header, skip it with skiprows=."
    if any(str(name) != str(name).strip() for name in names):
        return " Strip the spaces from the names with X.columns = X.columns.str.strip()."
    return ""


def check_names(names: Iterable[Any]) -> tuple[Hashable, ...]:
    names = tuple(plain(name) for name in names)
    seen = set()
    for name in names:
        if str(name) in seen:
            raise ValueError(f"Duplicate variable name {name!r}: give each column its own name.")
        seen.add(str(name))
    return names


def default_names(n_variables: int) -> tuple[Hashable, ...]:
    return tuple(f"x{axis}" for axis in range(n_variables))
