"""Tests made from the fits of symmetry and quasi-symmetry."""

import warnings
from typing import Any

from skcat._families.symmetry import SymmetryFamily
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._results.results import Results
from skcat._table import TableData
from skcat.exceptions import BoundaryWarning
from skcat.stats._data import repeated_table


def bowker(X: Any, *, sample_weight: Any = None, categories: Any = None) -> ChiSquareTest:
    """Bowker's test of symmetry: Σ (n_ij − n_ji)²/(n_ij + n_ji) over the pairs i < j.

    This is Pearson's X² of `SymmetryFamily`, which extends it to more than two variables.

    Parameters
    ----------
    X, sample_weight, categories
        As for `stuart_maxwell`.

    Returns
    -------
    tuple
        ``statistic``, ``pvalue`` and ``df``, by name or by position. A pair of cells that are
        both empty adds no degree of freedom.

    Examples
    --------
    >>> from skcat.datasets import load_vision
    >>> from skcat.stats import bowker
    >>> test = bowker(load_vision())
    >>> round(test.statistic, 4), test.df
    (19.1066, 6)
    """
    results = _fit("symmetry", repeated_table(X, sample_weight, categories, "bowker"))
    return chi2_test(results.pearson_chi2, results.df_resid)


def caussinus(X: Any, *, sample_weight: Any = None, categories: Any = None) -> ChiSquareTest:
    """Caussinus's (1965) test of marginal homogeneity, given that quasi-symmetry holds.

    The statistic is the G² of symmetry less that of quasi-symmetry.

    Parameters
    ----------
    X, sample_weight, categories
        As for `stuart_maxwell`.

    Returns
    -------
    tuple
        ``statistic``, ``pvalue`` and ``df``, by name or by position. The degrees of freedom
        count the parameters that quasi-symmetry adds on the cells that symmetry fits above zero.

    Examples
    --------
    >>> from skcat.datasets import load_vision
    >>> from skcat.stats import caussinus
    >>> test = caussinus(load_vision())
    >>> round(test.statistic, 3), test.df
    (11.978, 3)
    """
    data = repeated_table(X, sample_weight, categories, "caussinus")
    narrow, wide = _fit("symmetry", data), _fit("quasi_symmetry", data)
    return wide.compare_lr_test(narrow)


def _fit(kind: str, data: TableData) -> Results:
    with warnings.catch_warnings():
        # The test reports its own degrees of freedom, and no parameters.
        warnings.simplefilter("ignore", BoundaryWarning)
        return SymmetryFamily(kind).fit(data).results_
