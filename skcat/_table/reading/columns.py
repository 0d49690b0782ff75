"""One column of values, as codes and labels or as counts."""

import math
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from skcat._limits import CATEGORIES
from skcat._table.checks.order import is_accidental, is_sorted_against_scale
from skcat._table.labels import (
    has_natural_order,
    is_alphabetical,
    is_missing,
    merge_spellings,
    plain,
    positions,
    sort_labels,
    spelt_apart,
    whole_numbers,
)
from skcat._table.rows import MISSING, recode
from skcat._typing import Array

# Fits take products of counts, which must neither overflow nor vanish.
_SMALLEST_SCALE = 1e-100
_LARGEST_COUNT = 1e100


class Column(NamedTuple):
    codes: Array
    labels: tuple
    ordered: bool


def read_column(
    values: Any, name: Hashable, *, sort: bool = True, apart: Collection[Any] = ()
) -> Column:
    """Code an array. Labels take a Categorical's order, else are sorted or left as they come.

    Spellings of one label are merged, unless their key is in `apart` (see `spelt_apart`).
    """
    if is_dictionary(values):
        # Unless a dictionary is marked as ordered, its order is just that of the rows.
        values = as_categorical(values)
        values = values if values.ordered else np.asarray(values)
    declared = isinstance(values, pd.Categorical)
    codes, found = (values.codes, values.categories) if declared else factorize(values, name)
    CATEGORIES.check(
        len(found), f"Variable {name!r}", "Drop an identifier, and bin a continuous column."
    )
    if found.dtype.kind in "iub" or (found.dtype == float and np.isfinite(found).all()):
        # Nothing to clean, which matters when there are very many.
        order = np.argsort(found) if sort and not declared else np.arange(len(found))
        labels = whole_numbers(found[order].tolist())
        return Column(recode(codes, np.argsort(order)), tuple(labels), True)

    found = [plain(label) for label in found]
    _check_labels(found, name)
    labels = [label for label in found if not is_missing(label)]
    is_ordinal = declared and values.ordered
    labels = merge_spellings(labels, spelt_apart([labels]) if is_ordinal else apart)
    if is_ordinal:
        ordered = not is_sorted_against_scale(labels)
    elif declared or not sort:
        ordered = not (
            is_alphabetical(labels) or is_accidental(labels, codes if declared else None)
        )
    else:
        labels = sort_labels(whole_numbers(labels))
        ordered = has_natural_order(labels)
    mapping = np.maximum(positions(found, labels), MISSING)
    return Column(recode(codes, mapping), tuple(labels), bool(ordered))


def is_dictionary(values: Any) -> bool:
    """Whether an array is of Arrow's kind of categorical."""
    return isinstance(values.dtype, pd.ArrowDtype) and values.dtype.name.startswith("dictionary")


def as_categorical(dictionary: Any) -> pd.Categorical:
    return dictionary.__arrow_array__().to_pandas().array


def factorize(values: Any, name: Hashable) -> tuple[Array, Any]:
    """A code for each value, with -1 for a missing one, and the distinct values as they come."""
    if values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) < 8:
        # Through text, so that single-precision 0.1 is the label 0.1.
        codes, found = pd.factorize(pd.Series(values).to_numpy("float32", na_value=np.nan))
        return codes, found.astype(str).astype(float)
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        # read_stata(convert_missing=True) gives ".", ".a", … as objects that have no hash.
        if any(are_missing := [isinstance(value, StataMissingValue) for value in values]):
            return factorize(np.where(are_missing, np.array(None), values), name)
        raise TypeError(
            f"Variable {name!r} holds values that cannot be labels ({error}): each argument "
            "must be a string, a number, or another single value such as a date."
        ) from error


def _check_labels(labels: list[Any], name: Hashable) -> None:
    for label in labels:
        if isinstance(label, complex):
            raise ValueError(f"Complex data not supported: variable {name!r} holds {label}.")
        if isinstance(label, float) and math.isinf(label):
            raise ValueError(f"Variable {name!r} holds {label}: infinity is not a category.")


def read_numbers(values: Any, place: Callable[[int], str], advice: str = "") -> Array:
    """Counts as a flat array of floats, with NaN for blanks. `place` names an entry."""
    values = np.asarray(values).ravel()
    if values.dtype.kind in "iufb":
        return values.astype(float)
    numbers = np.empty(len(values))
    for entry, value in enumerate(values.tolist() if values.dtype.kind not in "mM" else values):
        try:
            numbers[entry] = np.nan if is_missing(value) else float(plain(value))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"Counts must be numbers, but {place(entry)} has {value!r}. {advice}"
                "pandas reads other number formats if given thousands= or decimal=."
            ) from None
    return numbers


def check_one_per_row(weights: Any, n_rows: int, argument: str) -> None:
    if np.shape(weights) != (n_rows,):
        raise ValueError(
            f"{argument}.shape == {np.shape(weights)}, expected {(n_rows,)}: give a weight for "
            "each row of X, or the name of a column."
        )


def check_counts(counts: Array, place: Callable[[int], str]) -> None:
    valid = (counts >= 0) & (counts <= _LARGEST_COUNT)
    if not valid.all():
        entry = int(valid.argmin())
        count = counts[entry]
        if np.isnan(count):
            fault = "missing (NaN). Write 0 for an empty cell, as fillna(0) does"
        elif count < 0:
            fault = f"negative: {count:g}"
        elif count == np.inf:
            fault = f"infinite: {count:g}"
        else:
            fault = f"too large to compute with (above {_LARGEST_COUNT:g}): {count:g}"
        raise ValueError(f"The count or weight of {place(entry)} is {fault}.")


def check_any_count(counts: Array) -> None:
    if not counts.any():
        raise ValueError("All counts or weights are zero: there is nothing to analyse.")
    if counts.max() < _SMALLEST_SCALE:
        raise ValueError(
            f"The counts or weights are too small to compute with: the largest is "
            f"{counts.max():g}. Scale them to sum to the number of individuals."
        )
