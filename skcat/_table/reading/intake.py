"""The way in for data: to make a table, or to be coded as an earlier table was."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from skcat._checks import is_collection
from skcat._table.checks.labels import warn_of_labels, warn_of_respelt
from skcat._table.checks.layout import warn_of_layout
from skcat._table.checks.totals import settle_totals
from skcat._table.checks.weights import warn_of_weights
from skcat._table.data import TableData
from skcat._table.declare import declare, declared_apart, declared_categories
from skcat._table.labels import default_names, positions, show, spelt_apart, tidy
from skcat._table.reading.columns import Column, check_any_count
from skcat._table.reading.counts import read_counts
from skcat._table.reading.new_rows import NewRows
from skcat._table.reading.records import (
    Records,
    as_eager,
    as_source,
    column_names,
    is_column_name,
    read_records,
    tabulate_records,
)
from skcat._table.rows import recode, stack
from skcat._typing import Array


def as_table(
    X: Any,
    sample_weight: Any = None,
    *,
    categories: Any = None,
    structural_zeros: Any = None,
    count_column: Hashable | None = None,
    strata: Any = None,
    asked: Any = None,
) -> TableData:
    """Tabulate records, or take a Table's data. Gaps are kept.

    In an array, a row of zero weight is as good as absent. In a frame it still declares its
    labels, as the empty cells of a listed table should. `strata` may be small and many, as
    matched pairs are, without a warning that they look like identifiers. If `asked` lists
    variables, the labels of the others are neither doubted nor fit for use.
    """
    if (data := _own_data(X, sample_weight)) is not None:
        data = data.with_design_variable([*_as_list(strata), *_as_list(asked)])
        data = declare(data, categories, structural_zeros)
        if categories is not None:
            warn_of_labels(data, range(len(data.names)))
        return data
    weights = choose_weights(sample_weight, count_column)
    apart = declared_apart(categories)
    records = read_records(as_source(X), weights, merge=True, apart=apart, asked=asked)
    return table_of_records(records, categories, structural_zeros, strata)


def table_of_records(
    records: Records, categories: Any, structural_zeros: Any, strata: Any = None
) -> TableData:
    data = tabulate_records(records)
    declared = declared_categories(data.names, categories)
    if records.weighted:
        data = settle_totals(data, declared)
        warn_of_weights(data, records)
    data = declare(data, categories, structural_zeros)
    # In the wrong layout, counts and identifiers would be doubted again as labels.
    if not warn_of_layout(data, records, declared, _known_axes(data, strata)):
        warn_of_labels(data, {*declared, *records.spare})
    return data


def _known_axes(data: TableData, variables: Any) -> list[int]:
    """The axes of a variable, a list or a slice. A wrong name is left for its user to refuse."""
    if isinstance(variables, slice):
        return list(range(len(data.names))[variables])
    with suppress(ValueError):
        return [data.axis(name) for name in _as_list(variables)]
    return []


def _as_list(variables: Any) -> list[Any]:
    return list(variables) if is_collection(variables) else [variables]


def table_of_counts(counts: Any, names: Any, categories: Any) -> TableData:
    """Tabulate an array, a crosstab or a Series of counts, which may all be zero."""
    records = read_counts(counts, names, categories)
    data = tabulate_records(records)
    declared = declared_categories(data.names, categories)
    # A bare array's categories must label every row, so they do not vouch for a total.
    data = settle_totals(data, declared if records.labelled else {})
    warn_of_weights(data, records)
    data = declare(data, categories if records.labelled else None, None)
    warn_of_labels(data, declared)
    return data


def encode(data: TableData, X: Any, *args: Any, **options: Any) -> tuple[Array, Array]:
    """Codes and weights of new rows, with -1 for a gap and -2 for a label that `data` lacks."""
    rows = read_new_rows(data, X, *args, **options)
    return rows.codes, rows.weights


def read_new_rows(
    data: TableData,
    X: Any,
    sample_weight: Any = None,
    *,
    count_column: Hashable | None = None,
    tabulate: bool = False,
    by_position: bool = False,
) -> NewRows:
    """Rows with the variables of `data`.

    New rows need not have the `count_column`. With `tabulate`, equal rows may be merged. An
    array's columns are always taken `by_position`.
    """
    if (own := _own_data(X, sample_weight)) is not None:
        records = _stored_rows(own)
    else:
        source = as_source(X) if tabulate else as_eager(X)
        weights = choose_weights(sample_weight, present_counts(data, source, count_column))
        records = read_records(source, weights, merge=tabulate, apart=spelt_apart(data.labels))
        if tabulate:
            records = _stored_rows(tabulate_records(records))._replace(named=records.named)
    places = match_columns(data.names, records.names, by_position or not records.named)
    columns = [records.columns[place] for place in places]
    codes = list(map(_codes_among, data.names, columns, data.labels))
    weights = np.ones(len(codes[0])) if records.weights is None else records.weights
    return NewRows(columns, stack(codes, data.shape), weights)


def _codes_among(name: Hashable, column: Column, labels: tuple) -> Array:
    if column.labels is labels:
        return column.codes
    places = positions(column.labels, labels)
    warn_of_respelt(name, column.labels, places, labels)
    return recode(column.codes, places)


def present_counts(data: TableData, source: Any, count_column: Hashable | None) -> Hashable | None:
    """The count column, if new records have it beside the variables."""
    names = column_names(source)
    by_position = isinstance(source, np.ndarray) and len(names) == len(data.names)
    return None if by_position or str(count_column) not in map(str, names) else count_column


def is_table(X: Any) -> bool:
    return isinstance(getattr(X, "__dict__", {}).get("_data", X), TableData)


def _own_data(X: Any, sample_weight: Any) -> TableData | None:
    if not is_table(X):
        return None
    data = getattr(X, "_data", X)
    if sample_weight is not None:
        raise ValueError("A Table holds its own counts, so it takes no sample_weight.")
    check_any_count(data.counts)
    return data


def choose_weights(sample_weight: Any, count_column: Hashable | None) -> Any:
    if count_column is None:
        return sample_weight
    if sample_weight is None or (is_column_name(sample_weight) and sample_weight == count_column):
        return count_column
    raise ValueError(
        f"The model takes its counts from column {count_column!r}, and sample_weight gives "
        "others. Use one or the other."
    )


def _stored_rows(data: TableData) -> Records:
    columns = list(map(Column, data.codes.T, data.labels, data.ordered))
    return Records(data.names, columns, data.counts)


def match_columns(names: tuple, given: tuple, by_position: bool) -> Sequence[int]:
    """Where each variable is among the `given` columns of new records."""
    numbered = given == tuple(range(len(names))) and names == default_names(len(names))
    if by_position or numbered:
        if len(given) != len(names):
            raise ValueError(
                f"X has {len(given)} features, but the model is expecting {len(names)} features "
                f"as input: {show(names)}."
            )
        return range(len(names))
    found = {str(name): place for place, name in enumerate(given)}
    if found.keys() != set(map(str, names)):
        # A header's outer spaces may differ from one file to the next.
        known = {tidy(str(name)): str(name) for name in names if str(name) not in found}
        found = {known.pop(tidy(name), name): place for name, place in found.items()}
    wanted = [str(name) for name in names]
    if found.keys() != set(wanted):
        lacking = [name for name in wanted if name not in found]
        extra = [name for name in found if name not in wanted]
        raise ValueError(
            f"The columns of X must be the variables {show(names)}."
            + (f" It lacks {show(lacking)}." if lacking else "")
            + (f" It also has {show(extra)}." if extra else "")
        )
    return [found[name] for name in wanted]
