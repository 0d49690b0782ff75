"""Covariates: numbers, dates and durations are slopes, and any other column is a factor."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skcat._table.checks.labels import ticked_or_blank
from skcat._table.checks.missing_codes import codes_taken_as_numbers, missing_codes_among_numbers
from skcat._table.checks.numbers_as_text import numbers_as_text, parse_number
from skcat._table.dates import (
    TimeUnit,
    elapsed_time,
    may_be_compact_dates,
    placeholder_dates,
    unread_dates,
)
from skcat._table.labels import is_missing, numeric_values
from skcat._table.reading.columns import Column, factorize, is_dictionary, read_column
from skcat._table.roles.answers import as_variables, in_order, without_unused
from skcat._table.rows import recode
from skcat._table.scores import variable_scores
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# A slope's column is an array of floats with NaN for gaps, and a factor is coded.
Covariate: TypeAlias = Array | Column
Covariates: TypeAlias = dict[str, Covariate]

_BOXED_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True)
class CovariateReader:
    """How each covariate of a fit was read, so that new rows are read in the same way."""

    factors: frozenset[str]
    units: dict[str, TimeUnit]  # of the dates, durations and periods

    def read(self, values: Any, name: str) -> Covariate:
        """A slope's column comes back coded if it does not hold numbers, for its user to refuse."""
        if name in self.factors:
            return read_column(values, name)
        if isinstance(values, pd.Categorical):
            values = np.asarray(values)
        unit = self.units.get(name)
        numbers = _numbers(values, name)
        if numbers is not None and unit is None:
            return numbers
        codes, labels = _distinct(values, name)
        if unit and (elapsed := elapsed_time(labels, unit.layout)):
            if elapsed.unit.name != unit.name:
                raise ValueError(
                    f"Column {name!r} was fitted in {unit.name}, but now holds {elapsed.unit.name}."
                )
            return _by_row(elapsed.numbers, codes)
        parsed = np.array([parse_number(label) for label in labels])
        return read_column(values, name) if np.isnan(parsed).any() else _by_row(parsed, codes)


class CategoryScores(NamedTuple):
    """A factor's labels and their scores, as in a table: numbers are their own, others 1, 2, …"""

    name: str
    labels: tuple
    scores: Array

    @classmethod
    def of(cls, column: Column, name: str) -> "CategoryScores":
        return cls(name, column.labels, variable_scores(as_variables({name: column}), 0, None))

    def by_row(self, column: Column) -> Array:
        """The score of each row. A new label has one only if labels are their own scores."""
        column = without_unused(column)
        if numeric_values(self.labels) and (numbers := numeric_values(column.labels)):
            return _by_row(np.array(numbers), column.codes)
        return _by_row(self.scores, in_order(column, self.labels, self.name).codes)


def read_covariates(
    columns: Mapping[str, Any], factors: Collection[str] = (), subjects: Array | None = None
) -> tuple[Covariates, CovariateReader]:
    """Read and check the covariates of a fit.

    `factors` are those that the user called factors, and so need no check that they were meant
    as numbers. `subjects` has each row's subject, if rows repeat their subject's values. The labels
    of factors are left to `check_answers`.
    """
    covariates: Covariates = {}
    units = {}
    for name, values in columns.items():
        covariates[name], unit = _read(values, name, name in factors)
        if unit:
            units[name] = unit
        elif name not in factors and isinstance(numbers := covariates[name], np.ndarray):
            for message in _check_numbers(numbers, name, subjects):
                warn(message, DataWarning)
    coded = frozenset(name for name, own in covariates.items() if isinstance(own, Column))
    return covariates, CovariateReader(coded, units)


def is_absent(covariate: Covariate) -> Array:
    return covariate.codes < 0 if isinstance(covariate, Column) else np.isnan(covariate)


def take(covariate: Covariate, rows: Array | slice) -> Covariate:
    if isinstance(covariate, Column):
        return covariate._replace(codes=covariate.codes[rows])
    return covariate[rows]


def complete_rows(covariates: Covariates, rows: Array, repeats: Array | None = None) -> Array:
    """Which of `rows` have every covariate. It warns if some have not.

    `repeats` is the number of the user's rows that each stands for, if they have been tabulated.
    """
    gaps = {name: is_absent(covariate)[rows] for name, covariate in covariates.items()}
    is_complete = ~np.any([np.zeros(len(rows), dtype=bool), *gaps.values()], axis=0)
    if not is_complete.all():
        sizes = np.ones(len(rows)) if repeats is None else repeats
        counts = ", ".join(f"{n!r} in {sizes @ gap:,.0f}" for n, gap in gaps.items() if gap.any())
        if not is_complete.any():
            raise ValueError(f"Every row with an answer lacks a covariate: {counts}.")
        warn(
            f"{sizes @ ~is_complete:,.0f} of {sizes.sum():,.0f} rows lack a covariate and were "
            f"dropped: {counts}.",
            DataWarning,
        )
    return is_complete


def _read(values: Any, name: str, is_factor: bool) -> tuple[Covariate, TimeUnit | None]:
    if isinstance(values, pd.Categorical) or is_dictionary(values):
        return read_column(values, name), None
    numbers = _numbers(values, name)
    if numbers is not None and (is_factor or not may_be_compact_dates(numbers)):
        return numbers, None
    if is_factor:
        return read_column(values, name), None
    codes, labels = _distinct(values, name)
    if elapsed := elapsed_time(labels):
        if message := placeholder_dates(name, elapsed.numbers):
            warn(message, DataWarning)
        return _by_row(elapsed.numbers, codes), elapsed.unit
    if numbers is not None:
        return numbers, None
    parsed = np.array([parse_number(label) for label in labels])
    # Text that is all numbers may be a factor on purpose, but not beside real numbers, nor if a
    # cell of spaces is all that kept a file's column from being read as numbers.
    if len(labels) and not np.isnan(parsed).any():
        is_mixed = not all(isinstance(label, str) for label in labels)
        if is_mixed or any(isinstance(blank, str) and blank for blank in values[codes < 0]):
            return _by_row(parsed, codes), None
    sizes = np.bincount(codes[codes >= 0], minlength=len(labels))
    if cause := unread_dates(name, labels) or numbers_as_text(name, list(labels), sizes):
        warn(
            f"{cause} As it is, it is a factor with {len(labels):,} levels; write C({name}) if "
            "that is meant.",
            DataWarning,
        )
    distinct = read_column(labels, name)
    return distinct._replace(codes=recode(codes, distinct.codes)), None


def _numbers(values: Any, name: str) -> Array | None:
    """The values as floats, if their type is a number's."""
    series = pd.Series(values, copy=False, dtype=object if values.dtype == object else None)
    if series.dtype == object:
        is_numeric = pd.api.types.infer_dtype(series) in _BOXED_NUMBERS
    else:
        is_numeric = series.dtype.kind in "iuf" or series.dtype.name.startswith("decimal")
    if not is_numeric:
        return None
    if series.dtype.kind == "O":
        series = series.astype(object)
    numbers = series.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise ValueError(f"Column {name!r} is infinite in row {np.isinf(numbers).argmax()}.")
    return numbers


def _distinct(values: Any, name: str) -> tuple[Array, Any]:
    """A code for each row, and the distinct values without any blank text."""
    codes, found = factorize(values, name)
    if found.dtype.kind in "iufbmM":
        return codes, found
    is_kept = np.array([not is_missing(label) for label in found], dtype=bool)
    if is_kept.all():
        return codes, found
    return recode(codes, np.where(is_kept, np.cumsum(is_kept) - 1, -1)), found[is_kept]


def _by_row(numbers: Array, codes: Array) -> Array:
    return np.append(numbers, np.nan)[codes]


def _check_numbers(numbers: Array, name: str, subjects: Array | None) -> Iterator[str]:
    is_gap = np.isnan(numbers)
    if is_gap.all():
        return
    if is_gap.any() and np.nanmin(numbers) == np.nanmax(numbers) == 1:
        yield ticked_or_blank(name, 1)
    if codes := missing_codes_among_numbers(name, numbers, subjects):
        yield codes_taken_as_numbers(name, codes)
