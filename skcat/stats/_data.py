"""The tables that the tests take."""

from typing import Any

from skcat._table import TableData, align, as_table, require_complete

_HOMOGENEITY = "MarginalHomogeneity() and read results_.gof"
_FOR_SURVEYS = {
    "mcnemar": _HOMOGENEITY,
    "stuart_maxwell": _HOMOGENEITY,
    "bhapkar": _HOMOGENEITY,
    "bowker": "SymmetryFamily() and read results_.gof",
    "caussinus": 'SymmetryFamily("quasi_symmetry") and SymmetryFamily(), and use compare_lr_test',
    "mantel_haenszel": "LoglinearModel with and without the association, and use compare_lr_test",
}


def complete_table(
    X: Any, sample_weight: Any, categories: Any, who: str, strata: Any = None
) -> TableData:
    data = as_table(X, sample_weight, categories=categories, strata=strata)
    if data.survey is not None:
        raise ValueError(
            f"{who} takes the individuals for independent, which a survey's are not. For a "
            f"design-based test, fit {_FOR_SURVEYS[who]}."
        )
    require_complete(data, who)
    return data


def repeated_table(X: Any, sample_weight: Any, categories: Any, who: str) -> TableData:
    """Two or more variables, on the union of their labels."""
    data = complete_table(X, sample_weight, categories, who)
    if len(data.names) < 2:
        raise ValueError(f"{who} compares variables, but X has only {data.names[0]!r}.")
    return align(data, [range(len(data.names))])
