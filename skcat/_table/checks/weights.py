"""Warnings of counts or weights that are not numbers of individuals."""

import re
from collections.abc import Callable, Hashable
from functools import partial
from itertools import combinations

import numpy as np

from skcat._table.checks.names import is_count_name, is_survey_weight_name
from skcat._table.data import TableData
from skcat._table.labels import show
from skcat._table.reading.records import Records, describe_row
from skcat._table.rows import merge_rows
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_PERCENT = re.compile(r"((row|col|column|valid|cumulative) )?\(?(%|percent(age)?|pct)\)?")
# Fractional weights that sum to more than this estimate a population.
_POPULATION = 1e6
# Unnamed weights look like a survey's only with this many rows, and this mean weight.
_SURVEY_ROWS = 30
_SURVEY_WEIGHT = 10
# Printed shares miss their sum by rounding, but by no more than this part of it.
_MOST_ROUNDING = 0.02
# Relative errors: of one float, of a long sum, and the least that a file's rounding leaves.
_FLOAT_ERROR = 1e-12
_SUM_ERROR = 1e-9
_LEAST_ROUNDING = 1e-6
# Weights whose mean is this near 1 have been normalised.
_SCALED = 1e-3


def warn_of_weights(data: TableData, records: Records) -> None:
    """`data` is the table of `records`, without any totals."""
    if records.weights is None or not data.total:
        return
    weights = records.weights
    n_cells = len(data.counts)
    n_rows = records.n_rows or len(weights)
    message = _shares(data, records) or _thousands(
        weights,
        partial(describe_row, records),
        records.labelled and np.count_nonzero(weights) == n_cells,
    )
    # A table lists each cell once, where the rows of a survey repeat.
    are_individuals = n_rows >= max(_SURVEY_ROWS, 1.5 * n_cells)
    is_too_many = (records.labelled and data.total > _POPULATION) or (
        are_individuals and data.total >= _SURVEY_WEIGHT * n_rows
    )
    if not message and _are_sampling_weights(
        weights, records.weight_name, n_rows, data.total, is_too_many
    ):
        message = (
            f"{_taken_as_frequencies(n_rows, data.total)} Fit the model to Table.from_survey(X, "
            "weights=...), with the survey's stratum= and cluster= if it has them."
        )
    if message:
        warn(message, DataWarning)


def warn_of_row_weights(weights: Array, name: Hashable, remedy: str) -> None:
    """Check the frequencies of rows that are not tabulated, as in a regression.

    Elsewhere a sandwich allows for sampling weights, so users expect it to here. Any fractional
    weights are therefore suspect, unless they are named as counts.
    """
    n_rows = len(weights)
    total = float(weights.sum())
    are_shares = n_rows > 1 and abs(total - 1) < _MOST_ROUNDING and weights.max() < 1
    are_counts = is_count_name(name) and not _is_plain_weight_name(name) and total <= _POPULATION
    is_suspect = n_rows >= _SURVEY_ROWS and not are_counts
    if are_counts and (message := _thousands(weights, "row {}".format, lists_cells=False)):
        warn(message, DataWarning)
    elif are_shares or _are_sampling_weights(weights, name, n_rows, total, is_suspect):
        warn(f"{_taken_as_frequencies(n_rows, total)} {remedy}", DataWarning)


def rounding_unit(counts: Array) -> float:
    """1, 0.1, … if the counts were rounded to so many decimals, up to four; otherwise 0."""
    for decimals in range(5):
        if np.all(np.abs(counts - counts.round(decimals)) <= _FLOAT_ERROR * counts):
            return 10.0**-decimals
    return 0.0


def _shares(data: TableData, records: Records) -> str | None:
    for name, labels in zip(data.names, data.labels, strict=True):
        for label in labels:
            if isinstance(label, str) and _PERCENT.fullmatch(label.strip().casefold()):
                return (
                    f"The values under {label!r} look like percentages, but were taken as counts "
                    f"of a category of {name!r}. Drop them, and keep the counts."
                )
    if not (data.counts % 1).any():
        return None
    kinds = {1: "proportions"}
    # A hundred individuals may be split in halves by ties, or have weights whose mean is 1.
    if (data.counts % 0.5).any() and records.n_rows != 100:
        kinds[100] = "percentages"
    for whole, kind in kinds.items():
        if (axes := _groups_that_sum_to(data, whole)) is not None:
            within = f" for each {show(data.names[axis] for axis in axes)}" if axes else ""
            return (
                f"The counts sum to {whole}{within}, as {kind} do, so tests and standard errors "
                f"will be those of {data.total:.0f} individual(s). Tabulate without normalize=, "
                "or multiply the shares by the numbers of individuals. Only stats.power "
                "takes shares."
            )
    return None


def _groups_that_sum_to(data: TableData, whole: float) -> tuple[int, ...] | None:
    """The variables within whose categories the counts sum to `whole`: () for the whole table."""
    if data.counts.max() > whole * (1 + _SUM_ERROR) or data.total < whole * (1 - _MOST_ROUNDING):
        return None
    unit = rounding_unit(data.counts)
    every = range(len(data.names))

    def add_up(sums: Array | float, sizes: Array | int) -> bool:
        allowed = np.clip(unit * sizes / 2, _LEAST_ROUNDING * whole, _MOST_ROUNDING * whole)
        return bool(np.all(np.abs(sums - whole) <= allowed * (1 + _SUM_ERROR)))

    if add_up(data.total, len(data.counts)):
        return ()
    # Shares come from crosstabs, which have few variables.
    for size in range(1, len(every) if len(every) <= 5 else 0):
        for axes in combinations(every, size):
            columns = [data.codes[:, a] for a in axes]
            shape = [data.shape[a] for a in axes]
            if add_up(merge_rows(columns, shape, data.counts)[1], merge_rows(columns, shape)[1]):
                return axes
    return None


def _thousands(weights: Array, place: Callable[[int], str], lists_cells: bool) -> str | None:
    """pandas reads 1.350 as 1.35, and so a count past 999 as a small one with three decimals."""
    is_whole = weights % 1 == 0
    decimals = weights[~is_whole]
    whole = weights[is_whole & (weights > 0)]
    if not len(decimals) or decimals.min() < 1 or weights.max() >= 1000:
        return None
    unit = rounding_unit(decimals)
    # Halves, thirds and eighths are ties or corrections.
    if unit < 0.001 or np.all(np.abs(24 * decimals - (24 * decimals).round()) < 0.0121):
        return None
    if not len(whole):
        # With no whole count beside them, only a file's that are all tiny are suspect.
        is_suspect = unit == 0.001 and lists_cells and len(decimals) > 1 and decimals.max() < 10
    elif unit == 0.001:
        is_suspect = len(whole) >= len(decimals) / 20 and np.median(whole) >= 10
    else:
        is_suspect = decimals.max() < np.median(whole) / 5 and (unit < 0.1 or whole.max() >= 100)
    if not is_suspect:
        return None
    row = int(is_whole.argmin())
    return (
        f"The count of {place(row)} is {weights[row]:.3f}, and none is above 999. "
        "If its point marks thousands, read the file with thousands='.' and decimal=','."
    )


def _is_plain_weight_name(name: Hashable) -> bool:
    return str(name).casefold() in ("weight", "weights", "wt")


def _are_sampling_weights(
    weights: Array, name: Hashable, n_rows: int, total: float, is_suspect: bool
) -> bool:
    """Whether weights are fractional and otherwise suspect, or are named as sampling weights."""
    mean = total / n_rows
    is_fractional = bool((weights % 0.5).any())
    is_named = is_survey_weight_name(str(name).casefold()) or (
        _is_plain_weight_name(name) and abs(mean - 1) < _SCALED
    )
    if is_named and n_rows >= _SURVEY_ROWS:
        return is_fractional or mean >= _SURVEY_WEIGHT
    return is_fractional and is_suspect


def _taken_as_frequencies(n_rows: int, total: float) -> str:
    return (
        "The weights look like survey weights or propensity weights, but were taken as "
        f"frequencies: {n_rows:,} rows count as {total:,.10g} independent individuals. The "
        "estimates are right, but tests and standard errors are not."
    )
