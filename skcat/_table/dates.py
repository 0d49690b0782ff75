"""Dates, durations and periods as numbers, including dates that a file left as text."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._table.labels import show
from skcat._typing import Array

DAYS = "days"
DAYS_SINCE_EPOCH = "days since 1970-01-01"
MONTHS_SINCE_EPOCH = "months since January 1970"

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC").as_unit("s")
_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d[-.]\d\d[-.]\d\d|\d\d?\.?[- /]?{_NAME}[-, /]*(?:\d\d)?\d\d"
    rf"|{_NAME}[- ]\d\d?,?[- ]\d{{4}}|{_NAME}[- ](?:\d\d)?\d\d|(?:19|20)\d\d-\d\d)"
    r"(?:[T ]+(?P<clock>\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
# The order of a date's fields, once they are separated by spaces and months are abbreviated.
_DAY_LAYOUTS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y"),
)
_MONTH_LAYOUTS = ("%Y %m", "%b %Y", "%b %y")
_COMPACT = "%Y%m%d"
_FIRST_COMPACT = 1900_01_01
_LAST_COMPACT = 2100_12_31


class TimeUnit(NamedTuple):
    """What the numbers count, and the layout of the text that they were read from, if any."""

    name: str
    layout: str | None = None


class Elapsed(NamedTuple):
    numbers: Array
    unit: TimeUnit


def elapsed_time(values: Any, layout: str | None = None) -> Elapsed | None:
    """Distinct values as numbers, or None unless they are all dates, durations or periods.

    Periods are counted in their own unit, and the others in days. Text is read if only one
    layout fits all of it. A `layout` that is known from earlier rows settles any ambiguity.
    """
    first = next(iter(values), "")
    if isinstance(first, str) and not _DATE.fullmatch(first.strip()):
        return None
    index = _as_index(values)
    if isinstance(index, pd.PeriodIndex):
        ordinals = np.array([period.ordinal for period in index], dtype=float)
        return Elapsed(ordinals, TimeUnit(f"periods ({index.freqstr}) since 1970"))
    kind = index.inferred_type
    if kind in ("timedelta", "timedelta64"):
        return Elapsed(np.asarray(pd.to_timedelta(index) / _DAY), TimeUnit(DAYS))
    if kind in ("date", "datetime", "datetime64"):
        return Elapsed(_days(pd.to_datetime(index, utc=True)), TimeUnit(DAYS_SINCE_EPOCH))
    if kind == "string":
        readings = _readings(index)
        known = [reading for reading in readings if reading.unit.layout == layout]
        return (known or readings)[0] if len(known or readings) == 1 else None
    if index.dtype.kind in "iuf" and may_be_compact_dates(index.to_numpy()):
        dates = pd.to_datetime(index.astype(int).astype(str), format=_COMPACT, errors="coerce")
        if not dates.hasnans:
            return Elapsed(_days(dates.tz_localize("UTC")), TimeUnit(DAYS_SINCE_EPOCH, _COMPACT))
    return None


def may_be_compact_dates(numbers: Array) -> bool:
    """Whether numbers are in the range of dates written as 20230109. NaN is passed over."""
    is_outside = (numbers < _FIRST_COMPACT) | (numbers > _LAST_COMPACT)
    return not (is_outside.any() or np.isnan(numbers).all() or (numbers % 1 > 0).any())


def unread_dates(name: Hashable, labels: Any) -> str | None:
    """A warning's cause and remedy, if labels that `elapsed_time` refused are mostly dates."""
    texts = [str(label).strip() for label in labels]
    others = [text for text in texts if not _DATE.fullmatch(text)]
    if 2 * len(others) >= len(texts):
        return None
    dates = pd.Index([text for text in texts if _DATE.fullmatch(text)])
    if _are_school_years(dates):
        return None
    if others:
        cause = f"holds dates as text, but also {show(others, 4)}"
    elif _readings(dates):
        cause = f"holds dates as text, such as {dates[0]!r}, with either the day or the month first"
    else:
        cause = f"holds dates as text ({show(dates, 4)}), but no one layout fits them all"
    return (
        f"Column {name!r} {cause}. They were taken as labels, with no order or spacing in time. "
        f"Convert them, as with pandas.to_datetime(X[{name!r}], format='%d/%m/%Y')."
    )


def _as_index(values: Any) -> pd.Index:
    dtype = getattr(values, "dtype", np.dtype(object))
    is_boxed = isinstance(dtype, pd.ArrowDtype) or dtype == np.dtype(object)
    return pd.Index(list(values) if is_boxed else values, tupleize_cols=False)


def _days(dates: pd.DatetimeIndex) -> Array:
    return np.asarray((dates - _EPOCH) / _DAY, dtype=float)


def _are_school_years(texts: pd.Index) -> bool:
    """Whether labels such as "2010-11" are each a pair of years, and not a month."""
    pairs = (re.fullmatch(r"(\d{4})-(\d\d)", text) for text in texts)
    return all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in pairs)


def _readings(texts: pd.Index) -> list[Elapsed]:
    """The different ways in which all the texts can be read as dates."""
    matches = []
    for text in texts:
        if not (match := _DATE.fullmatch(text.strip())):
            return []
        matches.append(match)
    if _are_school_years(texts):
        return []
    fields = [" ".join(re.findall(r"\d+|(?<![a-z])[a-z]{3}", m["date"].lower())) for m in matches]
    time_of_day = _time_of_day([match["clock"] for match in matches])
    readings: dict[bytes, Elapsed] = {}
    for layout in (*_DAY_LAYOUTS, *_MONTH_LAYOUTS):
        if pd.isna(pd.to_datetime(fields[0], format=layout, errors="coerce")):
            continue
        dates = pd.to_datetime(fields, format=layout, errors="coerce", utc=True)
        if layout in _MONTH_LAYOUTS:
            months = np.asarray(12 * (dates.year - 1970) + dates.month - 1, dtype=float)
            reading = Elapsed(months, TimeUnit(MONTHS_SINCE_EPOCH, layout))
        else:
            reading = Elapsed(_days(dates) + time_of_day, TimeUnit(DAYS_SINCE_EPOCH, layout))
        if not np.isnan(reading.numbers).any():
            readings.setdefault(reading.numbers.tobytes(), reading)
    return list(readings.values())


def _time_of_day(clocks: list[str | None]) -> Array:
    """Times such as "14:30" or "2:30 PM" as fractions of a day; 0 where there is none."""
    codes, distinct = pd.factorize(pd.Index([f"1970-01-01 {clock or '0:00'}" for clock in clocks]))
    return _days(pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True))[codes]
