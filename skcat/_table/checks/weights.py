"""Warnings of counts or weights that are not numbers of individuals."""

import re
from itertools import combinations

import numpy as np

from skcat._table.checks.names import names_survey_weights
from skcat._table.data import TableData
from skcat._table.labels import show
from skcat._table.reading.records import Records, describe_row
from skcat._table.rows import merge_rows
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

_PERCENT = re.compile(r"((row|col|column|valid|cumulative) )?\(?(%|percent(age)?|pct)\)?")
# No study has so many individuals and fractions of them too.
_POPULATION = 1e6
# Fewer rows are as likely a listed table, and a smaller mean weight a share of one individual.
_SURVEY_ROWS, _SURVEY_WEIGHT = 30, 10
# Printed shares miss their sum by rounding, but by no more than this part of it.
_MOST_ROUNDING = 0.02
# Shares of a number: its error as a float, that of a long sum, and the least that a file rounds.
# Weights whose mean is within the last of 1 have been scaled to it.
_FLOAT_ERROR, _SUM_ERROR, _LEAST_ROUNDING, _SCALED = 1e-12, 1e-9, 1e-6, 1e-3


def warn_of_weights(data: TableData, records: Records) -> None:
    """`data` is the table of `records`, without any totals."""
    if records.weights is None or not data.total:
        return
    doubt = (
        _shares(data, records)
        or _thousands(records, records.weights, len(data.counts))
        or _survey_weights(data, records, records.weights)
    )
    if doubt:
        warn(doubt, DataWarning)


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
    # A hundred individuals may be split in halves by ties, or have weights whose mean is 1.
    may_be_percent = (data.counts % 0.5).any() and records.n_rows != 100
    for whole, kind in ((1, "proportions"), (100, "percentages"))[: 1 + may_be_percent]:
        if (axes := _groups_that_sum_to(data, whole)) is not None:
            within = f" for each {show(data.names[axis] for axis in axes)}" if axes else ""
            return (
                f"The counts sum to {whole}{within}, as {kind} do, so tests and standard errors "
                f"will be those of {data.total:.0f} individual(s). Tabulate without normalize=, "
                "or multiply the shares by the numbers of individuals."
            )
    return None


def _groups_that_sum_to(data: TableData, whole: float) -> tuple[int, ...] | None:
    """The variables within whose categories the counts sum to `whole`: () for the whole table."""
    if data.counts.max() > whole * (1 + _SUM_ERROR) or data.total < whole * (1 - _MOST_ROUNDING):
        return None
    unit, every = rounding_unit(data.counts), range(len(data.names))

    def add_up(sums: Array | float, sizes: Array | int) -> bool:
        allowed = np.clip(unit * sizes / 2, _LEAST_ROUNDING * whole, _MOST_ROUNDING * whole)
        return bool(np.all(np.abs(sums - whole) <= allowed * (1 + _SUM_ERROR)))

    if add_up(data.total, len(data.counts)):
        return ()
    # Shares come from crosstabs, which have few variables.
    for size in range(1, len(every) if len(every) <= 5 else 0):
        for axes in combinations(every, size):
            columns, shape = [data.codes[:, a] for a in axes], [data.shape[a] for a in axes]
            if add_up(merge_rows(columns, shape, data.counts)[1], merge_rows(columns, shape)[1]):
                return axes
    return None


def _thousands(records: Records, weights: Array, n_cells: int) -> str | None:
    """pandas reads 1.350 as 1.35, and so a count past 999 as a small one with three decimals."""
    is_whole = weights % 1 == 0
    decimals, whole = weights[~is_whole], weights[is_whole & (weights > 0)]
    if not len(decimals) or decimals.min() < 1 or weights.max() >= 1000:
        return None
    unit = rounding_unit(decimals)
    # Halves, thirds and eighths are ties or corrections.
    if unit < 0.001 or np.all(np.abs(24 * decimals - (24 * decimals).round()) < 0.0121):
        return None
    if not len(whole):
        a_row_a_cell = len(decimals) == n_cells > 1
        # With no whole count beside them, only a file's that are all tiny are worth a doubt.
        is_suspect = unit == 0.001 and a_row_a_cell and records.labelled and decimals.max() < 10
    elif unit == 0.001:
        is_suspect = len(whole) >= len(decimals) / 20 and np.median(whole) >= 10
    else:
        is_suspect = decimals.max() < np.median(whole) / 5 and (unit < 0.1 or whole.max() >= 100)
    if not is_suspect:
        return None
    row = int(is_whole.argmin())
    return (
        f"The count of {describe_row(records, row)} is {weights[row]:.3f}, and none is above 999. "
        "If its point marks thousands, read the file with thousands='.' and decimal=','."
    )


def _survey_weights(data: TableData, records: Records, weights: Array) -> str | None:
    n_rows = records.n_rows or len(weights)
    mean, is_fractional = data.total / n_rows, bool((weights % 0.5).any())
    name = str(records.weight_name).casefold()
    # A table lists each cell once, where the rows of a survey repeat.
    are_individuals = n_rows >= max(_SURVEY_ROWS, 1.5 * len(data.counts))
    is_named = names_survey_weights(name) or (name in ("weight", "wt") and abs(mean - 1) < _SCALED)
    if not (
        (is_fractional and data.total > _POPULATION and records.labelled)
        or (is_fractional and are_individuals and mean >= _SURVEY_WEIGHT)
        or (is_named and n_rows >= _SURVEY_ROWS and (is_fractional or mean >= _SURVEY_WEIGHT))
    ):
        return None
    return (
        f"The weights look like survey weights, but were taken as frequencies: {n_rows:,} rows "
        f"count as {data.total:,.10g} independent individuals. The estimates are right, but "
        "tests and standard errors are not. Fit the model to Table.from_survey(X, weights=...), "
        "with the survey's stratum= and cluster= if it has them."
    )
