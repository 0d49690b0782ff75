"""Dates, durations and periods as numbers, including dates that a file left as text."""

import re
from collections.abc import Hashable, Sequence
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
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_OF_MONTH = r"\d\d?(?:\.|st|nd|rd|th)?"
_DATE = re.compile(
    rf"""(?:{_WEEKDAY},?[ ])?
    (?P<date>
        \d{{4}}[-/.]\d\d?[-/.]\d\d?                       # 2023-01-09
      | \d\d?[-/.]\d\d?[-/.]\d{{4}}                       # 9/1/2023
      | \d\d?/\d\d?/\d\d | \d\d[-.]\d\d[-.]\d\d           # 9/1/23, 09.01.23
      | {_DAY_OF_MONTH}[- /]?{_MONTH}[-, /]*(?:\d\d)?\d\d  # 09Jan2023
      | {_MONTH}[- ]{_DAY_OF_MONTH},?[- ]\d{{4}}          # January 9, 2023
      | {_MONTH}[- ](?:\d\d)?\d\d                         # Jan 2023
      | (?:19|20)\d\d-\d\d                                # 2023-01
      | (?:0?[1-9]|1[0-2])[-/](?:19|20)\d\d               # 1/2023
    )
    (?:[T ]+(?P<clock>\d\d?:\d\d.*))?""",
    re.IGNORECASE | re.VERBOSE,
)
# The order of a date's fields, once they are separated by spaces and months are abbreviated.
_DAY_LAYOUTS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y"),
)
_MONTH_LAYOUTS = ("%Y %m", "%m %Y", "%b %Y", "%b %y")
# Most dates like 13/01/23 fit this too, so it is a rival only if it puts them closer together.
_YEAR_FIRST = "%y %m %d"
_LAYOUTS = (*_DAY_LAYOUTS, *_MONTH_LAYOUTS, _YEAR_FIRST)
# Years of two digits are read as 1969 to 2068. If they then span more than this, some are in the
# wrong century, as dates of birth often are.
_LONGEST_SPAN_IN_YEARS = 50
_COMPACT = "%Y%m%d"
_FIRST_COMPACT = 1900_01_01
_LAST_COMPACT = 2100_12_31
# What spreadsheets and databases write for no date.
_PLACEHOLDERS = ("0001-01-01", "1753-01-01", "1899-12-30", "1900-01-01", "9999-12-31")
# No other date is this near a placeholder.
_DAYS_APART = 3650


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
        if layout and (known := _readings(index, [layout])):
            return known[0]
        readings = _readings(index)
        return readings[0] if len(readings) == 1 and not _has_unclear_century(readings[0]) else None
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
    if _are_ranges_of_years(dates):
        return None
    readings = [] if others else _readings(dates)
    remedy = f"Convert them, as with pandas.to_datetime(X[{name!r}], format='%d/%m/%Y')."
    if others:
        cause = f"but also {show(others, 4)}"
    elif not readings:
        cause = f"but no one layout fits them all: {show(dates, 4)}"
    elif len(readings) == 1:
        cause = f"such as {dates[0]!r}, whose years of two digits leave the century open"
        remedy = "Write the years with four digits."
    else:
        rival = "year" if readings[-1].unit.layout == _YEAR_FIRST else "month"
        cause = f"such as {dates[0]!r}, with either the day or the {rival} first"
    return (
        f"Column {name!r} holds dates as text, {cause}. They were taken as labels, with no order "
        f"or spacing in time. {remedy}"
    )


def placeholder_dates(name: Hashable, days: Array) -> str | None:
    """A warning, if one of some days since 1970 stands for no date, and is far from the others."""
    for date in _PLACEHOLDERS:
        distances = np.abs(days - np.datetime64(date).astype(float))
        if distances.min() == 0 < distances.max() and distances[distances > 0].min() > _DAYS_APART:
            return (
                f"Column {name!r} has the date {date}, far from its others, which was taken as a "
                "date. If it marks a missing value, read the file with it in na_values=."
            )
    return None


def _as_index(values: Any) -> pd.Index:
    dtype = getattr(values, "dtype", np.dtype(object))
    is_boxed = isinstance(dtype, pd.ArrowDtype) or dtype == np.dtype(object)
    return pd.Index(list(values) if is_boxed else values, tupleize_cols=False)


def _days(dates: pd.DatetimeIndex) -> Array:
    return np.asarray((dates - _EPOCH) / _DAY, dtype=float)


def _are_ranges_of_years(texts: pd.Index) -> bool:
    """Whether labels such as "2010-11" or "1960-64" are each a pair of years, and not a month."""
    if not all(re.fullmatch(r"\d{4}-\d\d", text) for text in texts):
        return False
    starts, ends = np.array([text.split("-") for text in texts], dtype=int).T
    lengths = (ends - starts) % 100
    if (lengths == 1).all():
        return True
    is_regular = len(set(lengths)) == 1 < len(texts)
    are_ranges = len(set(starts)) == len(texts) and lengths.max() < _LONGEST_SPAN_IN_YEARS
    return bool(are_ranges and (is_regular or ends.max() > 12))


def _has_unclear_century(reading: Elapsed) -> bool:
    per_year = 12 if reading.unit.name == MONTHS_SINCE_EPOCH else 365.25
    span = np.ptp(reading.numbers) / per_year
    return "%y" in str(reading.unit.layout) and bool(span > _LONGEST_SPAN_IN_YEARS)


def _readings(texts: pd.Index, layouts: Sequence[str] = _LAYOUTS) -> list[Elapsed]:
    """The different ways in which all the texts can be read as dates."""
    matches = []
    for text in texts:
        if not (match := _DATE.fullmatch(text.strip())):
            return []
        matches.append(match)
    if _are_ranges_of_years(texts):
        return []
    fields = [" ".join(re.findall(r"\d+|(?<![a-z])[a-z]{3}", m["date"].lower())) for m in matches]
    time_of_day = _time_of_day([match["clock"] for match in matches])
    readings: dict[bytes, Elapsed] = {}
    for layout in layouts:
        if pd.isna(pd.to_datetime(fields[0], format=layout, errors="coerce")):
            continue
        dates = pd.to_datetime(fields, format=layout, errors="coerce", utc=True)
        if layout in _MONTH_LAYOUTS:
            months = np.asarray(12 * (dates.year - 1970) + dates.month - 1, dtype=float)
            reading = Elapsed(months, TimeUnit(MONTHS_SINCE_EPOCH, layout))
        else:
            reading = Elapsed(_days(dates) + time_of_day, TimeUnit(DAYS_SINCE_EPOCH, layout))
        if layout == _YEAR_FIRST:
            shortest = min((np.ptp(own.numbers) for own in readings.values()), default=0.0)
            if np.ptp(reading.numbers) >= shortest:
                continue
        if not np.isnan(reading.numbers).any():
            readings.setdefault(reading.numbers.tobytes(), reading)
    return list(readings.values())


def _time_of_day(clocks: list[str | None]) -> Array:
    """Times such as "14:30" or "2:30 PM" as fractions of a day; 0 where there is none."""
    codes, distinct = pd.factorize(pd.Index([f"1970-01-01 {clock or '0:00'}" for clock in clocks]))
    return _days(pd.to_datetime(distinct, format="mixed", errors="coerce", utc=True))[codes]
