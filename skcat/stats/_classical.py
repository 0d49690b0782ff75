"""What the classical tests share: their tables, and a quadratic form as the statistic."""

from typing import Any

import numpy as np

from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._numerics.linear_algebra import divide
from skcat._table import TableData, align, as_table, require_complete
from skcat._typing import Array

# For each dimension, an eigenvalue of the scaled covariance this small is rounding error.
_NO_VARIANCE = 1e-13

_HOMOGENEITY = "MarginalHomogeneity() and read results_.gof"
_DESIGN_BASED = {
    "mcnemar": _HOMOGENEITY,
    "stuart_maxwell": _HOMOGENEITY,
    "bhapkar": _HOMOGENEITY,
    "bowker": "SymmetryFamily() and read results_.gof",
    "caussinus": 'SymmetryFamily("quasi_symmetry") and SymmetryFamily(), and use compare_lr_test',
    "mantel_haenszel": "LoglinearModel with and without the association, and use compare_lr_test",
}


def simple_table(
    X: Any,
    sample_weight: Any,
    categories: Any,
    who: str,
    strata: Any = None,
    allow_gaps: bool = False,
) -> TableData:
    """The table of a simple random sample, for the test `who`."""
    data = as_table(X, sample_weight, categories=categories, strata=strata)
    data.design.check("classical_test", test=who, model=_DESIGN_BASED[who])
    if not allow_gaps:
        require_complete(data, who)
    return data


def repeated_table(
    X: Any, sample_weight: Any, categories: Any, who: str, allow_gaps: bool = False
) -> TableData:
    """Two or more variables, on the union of their labels."""
    data = simple_table(X, sample_weight, categories, who, allow_gaps=allow_gaps)
    if len(data.names) < 2:
        raise ValueError(f"{who} compares variables, but X has only {data.names[0]!r}.")
    return align(data, [range(len(data.names))])


def quadratic_test(deviations: Array, covariance: Array, sizes: Array) -> ChiSquareTest:
    """Σ d V⁻ dᵀ over the rows d of `deviations`, each on rank(V) degrees of freedom.

    `sizes` are the variances before any terms cancelled. They set the scale of rounding error.
    """
    scales = divide(1.0, np.sqrt(sizes))
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    varies = values > _NO_VARIANCE * len(values)
    components = (np.atleast_2d(deviations) * scales) @ vectors[:, varies]
    return chi2_test((components**2 / values[varies]).sum(), components.size)
