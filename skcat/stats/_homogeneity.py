"""The classical tests of marginal homogeneity and of symmetry, for repeated variables."""

import math
import warnings
from typing import Any, Literal

import numpy as np
from scipy import special

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._checks import check_choice
from skcat._families.symmetry import SymmetryFamily
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._limits import CONSTRAINTS
from skcat._numerics.linear_algebra import dense
from skcat._progress import watched
from skcat._results.results import Results
from skcat._table import TableData
from skcat._table.labels import show
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.stats._classical import quadratic_test, repeated_table
from skcat.stats._incomplete_homogeneity import score_test_with_gaps

# A sum of weights this near a whole number is one.
_WHOLE = 1e-8
# If centring leaves less than this share of a variance, it leaves only rounding error.
_NO_VARIANCE = 1e-9


def mcnemar(
    X: Any, *, exact: bool = False, sample_weight: Any = None, categories: Any = None
) -> ChiSquareTest:
    """McNemar's (1947) test that two paired binary variables have the same distribution.

    Parameters
    ----------
    X : data frame, array or Table
        Records or counts of two variables, which are aligned by label.
    exact : bool, default=False
        Take the two-sided p-value from the binomial distribution of the discordant pairs.
    sample_weight : array or column name, optional
        The frequency of each row.
    categories : dict, optional
        Maps a variable to its labels in order.

    Returns
    -------
    tuple
        ``statistic``, ``pvalue`` and ``df``, by name or by position. The statistic is always
        (b − c)²/(b + c). With no discordant pair it is 0 on 0 df, and the p-value is 1.

    Examples
    --------
    >>> from skcat import Table
    >>> from skcat.stats import mcnemar
    >>> table = Table([[20, 3], [12, 18]])
    >>> mcnemar(table).statistic, round(mcnemar(table, exact=True).pvalue, 4)
    (5.4, 0.0352)
    """
    data = repeated_table(X, sample_weight, categories, "mcnemar")
    used = [data.labels[0][code] for code in np.unique(data.codes)]
    if len(data.names) > 2 or len(used) > 2:
        raise ValueError(
            f"mcnemar needs two variables with the same two categories, but X has the variables "
            f"{show(data.names)} and the categories {show(used)}. Use stuart_maxwell for more."
        )
    first, second = data.codes.T
    b, c = (float(data.counts[side].sum()) for side in (first < second, first > second))
    if b + c == 0:
        return chi2_test(0.0, 0)
    test = chi2_test((b - c) ** 2 / (b + c), 1)
    return test._replace(pvalue=_binomial_pvalue(b, c)) if exact else test


def _binomial_pvalue(b: float, c: float) -> float:
    fewer, more = sorted((round(b), round(c)))
    if max(abs(b - round(b)), abs(c - round(c))) > _WHOLE or not more:
        raise ValueError(
            f"The exact test needs whole counts, but the discordant ones are {b:.10g} and "
            f"{c:.10g}. Use exact=False."
        )
    return min(2 * float(special.betainc(more, fewer + 1, 0.5)), 1.0)


@watched("testing homogeneity")
def stuart_maxwell(
    X: Any,
    *,
    exchangeable: bool = False,
    missing: Literal["error", "available"] = "error",
    sample_weight: Any = None,
    categories: Any = None,
) -> ChiSquareTest:
    """The Stuart-Maxwell score test that repeated variables have the same distribution.

    The differences between the margins are set against their covariance under the hypothesis
    (Stuart 1955; for more than two variables, Bergsma 1997, section 3.4.1). No cells are listed,
    so there can be many variables.

    Parameters
    ----------
    X : data frame, array or Table
        Records or counts of two or more variables, which are aligned by label.
    exchangeable : bool, default=False
        Assume also that every order of an individual's answers is equally likely. This gives
        Madansky's statistic, which for binary variables is Cochran's Q. It needs fewer
        individuals, but rejects too often if some variables are more alike than others, as
        neighbouring waves of a panel are. For two variables it changes nothing.
    missing : {"error", "available"}, default="error"
        Refuse gaps, or use every answer that was given. The statistic is then a generalised score
        test (Boos 1992), which assumes that values are missing completely at random. Unlike G², it
        keeps its level and power when the table is sparse, as in a long panel with dropout.
    sample_weight : array or column name, optional
        The frequency of each row.
    categories : dict, optional
        Maps a variable to its labels in order.

    Returns
    -------
    tuple
        ``statistic``, ``pvalue`` and ``df``, by name or by position. The degrees of freedom are
        the rank of the covariance, which empty cells can lower.

    Examples
    --------
    >>> from skcat.datasets import load_vision
    >>> from skcat.stats import stuart_maxwell
    >>> test = stuart_maxwell(load_vision())
    >>> round(test.statistic, 4), test.df
    (11.9566, 3)
    """
    check_choice("missing", missing, ("error", "available"))
    data = repeated_table(X, sample_weight, categories, "stuart_maxwell", missing == "available")
    if data.has_gaps and exchangeable:
        raise ValueError("exchangeable=True needs complete data. With gaps, leave it out.")
    if data.has_gaps:
        return score_test_with_gaps(data)
    return (_exchangeable_test if exchangeable else _score_test)(*_moments(data))


@watched("testing homogeneity")
def bhapkar(X: Any, *, sample_weight: Any = None, categories: Any = None) -> ChiSquareTest:
    """Bhapkar's (1966) Wald test that repeated variables have the same distribution.

    No cells are listed, so there can be many variables.

    Parameters
    ----------
    X, sample_weight, categories
        As for `stuart_maxwell`.

    Returns
    -------
    tuple
        ``statistic``, ``pvalue`` and ``df``, by name or by position. If the margins differ in a
        way that does not vary between individuals, the first two are NaN, with a warning.

    Examples
    --------
    >>> from skcat.datasets import load_drugs
    >>> from skcat.stats import bhapkar
    >>> test = bhapkar(load_drugs())
    >>> round(test.statistic, 4), test.df
    (6.5845, 2)
    """
    data = repeated_table(X, sample_weight, categories, "bhapkar")
    score = _score_test(*_moments(data))
    # Centring the covariance is a change of rank one, so it only rescales (Bennett 1967).
    share = 1 - score.statistic / data.total
    if share > _NO_VARIANCE:
        return chi2_test(score.statistic / share, score.df)
    warn(
        "Bhapkar's statistic is undefined: a difference between the margins is the same for "
        "every individual, so its covariance is singular. Use stuart_maxwell, or fit "
        "MarginalHomogeneity by maximum likelihood.",
        DataWarning,
    )
    return chi2_test(math.nan, score.df)


def _moments(data: TableData) -> tuple[Array, Array]:
    """The one-way margins as [variable, category], and the two-way as two such pairs of axes.

    Those who give one answer throughout add nothing to any difference, and are left out.
    """
    shape = len(data.names), data.shape[0]
    CONSTRAINTS.check(math.prod(shape), "This test", "Use fewer variables or categories.")
    changers = Counts(data.codes, data.counts).select((data.codes != data.codes[:, :1]).any(axis=1))
    margins = Margins(Strata.none(data.shape), tuple((axis,) for axis in range(shape[0])))
    pairs = dense(Distribution(data.shape, changers).moments(margins, margins))
    return pairs.diagonal().reshape(shape), pairs.reshape(*shape, *shape)


def _score_test(singles: Array, pairs: Array) -> ChiSquareTest:
    """From each later margin less the first."""
    differences = (singles[1:] - singles[0]).ravel()
    half = pairs[1:] - pairs[0]
    covariance = (half[:, :, 1:] - half[:, :, :1]).reshape(len(differences), -1)
    return quadratic_test(differences, covariance, (singles[1:] + singles[0]).ravel())


def _exchangeable_test(singles: Array, pairs: Array) -> ChiSquareTest:
    """From orthonormal contrasts of the margins, which are then uncorrelated."""
    from scipy.linalg import helmert

    n_variables = len(singles)
    totals = singles.sum(axis=0)
    covariance = (np.diag(totals) - pairs.sum(axis=(0, 2)) / n_variables) / (n_variables - 1)
    return quadratic_test(helmert(n_variables) @ singles, covariance, totals / n_variables)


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
    narrow = _fit("symmetry", data)
    wide = _fit("quasi_symmetry", data)
    return wide.compare_lr_test(narrow)


def _fit(kind: str, data: TableData) -> Results:
    with warnings.catch_warnings():
        # The test reports its own degrees of freedom, and no parameters.
        warnings.simplefilter("ignore", BoundaryWarning)
        return SymmetryFamily(kind).fit(data).results_
