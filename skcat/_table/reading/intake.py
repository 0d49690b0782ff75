"""From records or counts to a table, with the input checks."""

from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from skcat._checks import is_collection
from skcat._table.checks.labels import warn_of_labels
from skcat._table.checks.layout import warn_of_layout
from skcat._table.checks.totals import drop_totals
from skcat._table.checks.weights import warn_of_weights
from skcat._table.data import TableData
from skcat._table.declare import declare, declared_apart, declared_categories
from skcat._table.reading.columns import check_any_count
from skcat._table.reading.counts import read_counts
from skcat._table.reading.records import Records, read_records, tabulate_records
from skcat._table.reading.source import as_source, is_column_name


def as_table(
    X: Any,
    sample_weight: Any = None,
    *,
    categories: Any = None,
    structural_zeros: Any = None,
    count_column: Hashable | None = None,
    strata: Any = None,
    asked: Any = None,
    covariates: Collection[str] = (),
) -> TableData:
    """Tabulate records, or take a Table's data. Gaps are kept.

    In an array, a row of zero weight is as good as absent. In a frame it still declares its
    labels, as the empty cells of a listed table should.

    The last three arguments spare some variables the checks. `strata` may be small and many, as
    matched pairs are, without being taken for ids. If `asked` lists variables, the others are not
    checked, and must not be used. The `covariates` are left for their own reader to check.
    """
    if (data := table_data(X, sample_weight)) is not None:
        data = data.with_design_variable([*_as_list(strata), *_as_list(asked), *covariates])
        data = declare(data, categories, structural_zeros)
        if categories is not None:
            warn_of_labels(data, range(len(data.names)))
        return replace(data, covariates=frozenset(covariates)) if covariates else data
    weights = choose_weights(sample_weight, count_column)
    apart = declared_apart(categories)
    records = read_records(as_source(X), weights, merge=True, apart=apart, asked=asked)
    return table_of_records(records, categories, structural_zeros, strata, covariates)


def table_of_records(
    records: Records,
    categories: Any,
    structural_zeros: Any,
    strata: Any = None,
    covariates: Collection[str] = (),
) -> TableData:
    data = replace(tabulate_records(records), covariates=frozenset(covariates))
    declared = declared_categories(data.names, categories)
    unchecked = {*declared, *(a for a, name in enumerate(data.names) if str(name) in covariates)}
    if records.weighted:
        data = drop_totals(data, declared)
        warn_of_weights(data, records)
    data = declare(data, categories, structural_zeros)
    # In the wrong layout, counts and identifiers would only be reported again as labels.
    if not warn_of_layout(data, records, unchecked, _known_axes(data, strata)):
        warn_of_labels(data, {*unchecked, *records.unused})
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
    # A bare array's categories must label every row, so listing a total there does not clear it.
    data = drop_totals(data, declared if records.labelled else {})
    warn_of_weights(data, records)
    data = declare(data, categories if records.labelled else None, None)
    warn_of_labels(data, declared)
    return data


def is_table(X: Any) -> bool:
    return isinstance(getattr(X, "__dict__", {}).get("_data", X), TableData)


def table_data(X: Any, sample_weight: Any) -> TableData | None:
    """The data of X if it is a Table, and otherwise None."""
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
