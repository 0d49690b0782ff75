"""The classical tests of marginal homogeneity and of symmetry, for repeated variables."""

import math
import warnings
from typing import Any, Literal, NamedTuple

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
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import dense
from skcat._progress import with_progress
from skcat._results.results import Results
from skcat._table import TableData
from skcat._table.labels import show
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.stats._classical import quadratic_test, repeated_table

# A sum of weights this near a whole number is one.
_WHOLE = 1e-8
# If centring leaves less than this share of a variance, it leaves only rounding error.
_NO_VARIANCE = 1e-9
# Any working covariance gives a valid test, so EM need not converge.
_EM_STEPS = 10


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


@with_progress("testing homogeneity")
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
        raise ValueError("exchangeable=True needs complete data. Leave it out to use every row.")
    if data.has_gaps:
        return _score_test_with_gaps(data)
    return (_exchangeable_test if exchangeable else _score_test)(*_moments(data))


@with_progress("testing homogeneity")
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
    """The score test, from each later margin less the first."""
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


# The Stuart-Maxwell test with gaps


class _Prediction(NamedTuple):
    """Residuals with each gap predicted from its row, and the summed covariance of the errors."""

    residuals: Array
    error_covariance: Array


def _score_test_with_gaps(data: TableData) -> ChiSquareTest:
    """The generalised score test (Boos 1992) of estimating equations for the category indicators.

    Its variance is empirical, so it holds for any association if values are missing completely at
    random. The unstructured working covariance only adds power, by predicting a person's missing
    answers from the observed ones.
    """
    CONSTRAINTS.check(sum(data.shape), "This test", "Use fewer variables or categories.")
    is_observed = data.codes >= 0
    if not is_observed.any(axis=0).all():
        name = data.names[int(is_observed.any(axis=0).argmin())]
        raise ValueError(f"{name!r} has no observed value, so it has no margin to compare.")
    answered = is_observed.any(axis=1)
    codes = data.codes[answered]
    weights = data.counts[answered]
    categories = np.unique(codes[codes >= 0])[1:]
    if not len(categories):
        return chi2_test(0.0, 0)
    indicators = (codes[:, :, None] == categories).astype(float)
    precision, prediction = _fit_working_covariance(indicators, codes, weights)

    # Each individual's influence on the generalised least-squares estimates of the margins.
    information = weights.sum() * precision - precision @ prediction.error_covariance @ precision
    influence = prediction.residuals @ np.linalg.solve(information, precision).T
    influence = influence.reshape(indicators.shape)
    differences = (influence[:, 1:] - influence[:, :1]).reshape(len(codes), -1)
    sizes = weights @ (influence[:, 1:] ** 2 + influence[:, :1] ** 2).reshape(len(codes), -1)
    return quadratic_test(weights @ differences, (differences.T * weights) @ differences, sizes)


def _fit_working_covariance(
    indicators: Array, codes: Array, weights: Array
) -> tuple[Array, _Prediction]:
    """EM for a normal model with equal means (Little and Rubin 2002, chapter 11).

    It returns the inverse of the covariance, and the predictions under it.
    """
    n_rows, n_variables, n_categories = indicators.shape
    shares = weights @ indicators.sum(axis=1) / (weights @ (codes >= 0).sum(axis=1))
    # One more individual with independent answers keeps the covariance invertible.
    prior = np.kron(np.eye(n_variables), np.diag(shares) - np.outer(shares, shares))
    patterns = [
        (np.repeat(codes[rows[0]] < 0, n_categories), rows) for _, rows in gap_patterns(codes)
    ]
    covariance = prior
    for _ in range(_EM_STEPS):
        precision = np.linalg.inv(covariance)
        residuals = (indicators - shares).reshape(n_rows, -1)
        prediction = _predict_gaps(residuals, weights, patterns, precision)
        squares = (prediction.residuals.T * weights) @ prediction.residuals
        covariance = (squares + prediction.error_covariance + prior) / (weights.sum() + 1)
        shifts = np.average(prediction.residuals, axis=0, weights=weights)
        shares = shares + shifts.reshape(n_variables, n_categories).mean(axis=0)
    return precision, prediction


def _predict_gaps(
    residuals: Array, weights: Array, patterns: list[tuple[Array, Array]], precision: Array
) -> _Prediction:
    """The E-step: the best linear predictor of each row's missing residuals."""
    predicted = residuals.copy()
    error_covariance = np.zeros_like(precision)
    for is_missing, rows in patterns:
        block = np.ix_(is_missing, is_missing)
        conditional = np.linalg.inv(precision[block])
        slopes = -precision[np.ix_(~is_missing, is_missing)] @ conditional
        predicted[np.ix_(rows, is_missing)] = residuals[np.ix_(rows, ~is_missing)] @ slopes
        error_covariance[block] += weights[rows].sum() * conditional
    return _Prediction(predicted, error_covariance)
