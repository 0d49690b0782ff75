"""The tables that the tests take."""

from typing import Any

from skcat._table import TableData, align, as_table, require_complete


def complete_table(
    X: Any, sample_weight: Any, categories: Any, who: str, strata: Any = None
) -> TableData:
    data = as_table(X, sample_weight, categories=categories, strata=strata)
    require_complete(data, who)
    return data


def repeated_table(X: Any, sample_weight: Any, categories: Any, who: str) -> TableData:
    """Two or more variables, on the union of their labels."""
    data = complete_table(X, sample_weight, categories, who)
    if len(data.names) < 2:
        raise ValueError(f"{who} compares variables, but X has only {data.names[0]!r}.")
    return align(data, [range(len(data.names))])
