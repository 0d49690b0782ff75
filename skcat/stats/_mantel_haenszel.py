"""Tests of conditional independence from the margins of each stratum."""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.strata import Strata
from skcat._checks import check_choice
from skcat._estimators.study import find_strata
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._limits import CONSTRAINTS
from skcat._numerics.linear_algebra import row_batches
from skcat._table import TableData, check_scores, variable_scores
from skcat._table.labels import show
from skcat._typing import Array, Axes, Sparse
from skcat.stats._classical import quadratic_test, simple_table

# Whether the first and the second variable enter by their scores.
_SCORED = {"general": (False, False), "means": (False, True), "correlation": (True, True)}
# Proportions sum to one individual, but for rounding.
_ONE_INDIVIDUAL = 1 + 1e-9


def mantel_haenszel(
    X: Any,
    strata: Any = None,
    *,
    kind: Literal["general", "means", "correlation"] = "general",
    scores: Any = None,
    sample_weight: Any = None,
    categories: Any = None,
) -> ChiSquareTest:
    """The generalized Mantel-Haenszel test that two variables are independent in every stratum.

    It conditions on each stratum's margins, so the strata can be many and small. One in which
    either variable is constant contributes nothing. There is no continuity correction.

    Parameters
    ----------
    X : data frame, array or Table
        Records or counts of two variables and the strata.
    strata : variable or list of variables, optional
        By default every variable after the first two.
    kind : {"general", "means", "correlation"}, default="general"
        The alternative: any association; that the second variable's mean score differs between
        the categories of the first; or that the scores of the two are correlated.
    scores : dict, optional
        Maps a variable to numbers, or to ``"ridit"`` for its ridits in the whole sample. By
        default numeric labels are their own scores, and others score 1, 2, … in order.
    sample_weight : array or column name, optional
        The frequency of each row.
    categories : dict, optional
        Maps a variable to its labels in order.

    Returns
    -------
    tuple
        ``statistic``, ``pvalue`` and ``df``, by name or by position. The degrees of freedom are
        the rank of the covariance, which empty margins can lower.

    Examples
    --------
    >>> from skcat.datasets import load_verdicts
    >>> from skcat.stats import mantel_haenszel
    >>> test = mantel_haenszel(load_verdicts(), strata="moral")
    >>> round(test.statistic, 4), test.df
    (35.2683, 1)
    """
    check_choice("kind", kind, list(_SCORED))
    beyond_the_pair = slice(2, None) if strata is None else strata
    data = simple_table(X, sample_weight, categories, "mantel_haenszel", beyond_the_pair)
    check_scores(data, scores)
    if len(data.zeros):
        raise ValueError(
            "mantel_haenszel assumes that every cell can occur, but this table has structural "
            "zeros. Test quasi-independence with LoglinearModel."
        )
    groups = Strata.of(data.shape, _strata_axes(data, strata), data.codes)
    rows, stratum = _informative(data, groups)
    if not len(rows):
        return chi2_test(0.0, 0)
    counts = data.counts[rows]
    first, second = (
        _Variable.of(
            data.codes[rows, axis],
            stratum,
            counts,
            variable_scores(data, axis, scores) if scored else None,
        )
        for axis, scored in zip(groups.other_axes, _SCORED[kind], strict=True)
    )
    return _test(first, second, counts, np.bincount(stratum, counts))


def _strata_axes(data: TableData, strata: Any) -> Axes:
    axes = tuple(range(2, len(data.names))) if strata is None else find_strata(data, strata)
    others = [name for axis, name in enumerate(data.names) if axis not in axes]
    if len(others) != 2:
        raise ValueError(
            f"mantel_haenszel needs exactly two variables besides the strata, but X has "
            f"{len(others)}: {show(others)}. Each column must be one of the two or in strata."
        )
    return axes


def _informative(data: TableData, strata: Strata) -> tuple[Array, Array]:
    """The rows of the strata in which both variables vary, and those strata numbered afresh."""
    stratum = strata.locate(data.codes)
    _, leading = np.unique(stratum, return_index=True)
    varies = np.ones(len(strata), dtype=bool)
    for codes in data.codes.T[list(strata.other_axes)]:
        varies &= np.bincount(stratum, codes != codes[leading][stratum]) > 0
    totals = np.bincount(stratum, data.counts)
    if (small := np.flatnonzero(varies & (totals <= _ONE_INDIVIDUAL))).size:
        where = data.describe_cell(strata.codes[small[0]], strata.axes)
        raise ValueError(
            f"The weights of {f'the stratum {where}' if where else 'X'} sum to "
            f"{totals[small[0]]:.6g}, but mantel_haenszel takes them for frequencies and needs "
            "more than one individual. Give counts, not proportions."
        )
    rows = np.flatnonzero(varies[stratum])
    return rows, (np.cumsum(varies) - 1)[stratum[rows]]


class _Variable(NamedTuple):
    """Indicators of the categories, or the one score: for each row, and summed by stratum."""

    values: Sparse
    sums: Sparse
    squares: Sparse

    @classmethod
    def of(cls, codes: Array, stratum: Array, counts: Array, scores: Array | None) -> "_Variable":
        rows = np.arange(len(codes))
        if scores is None:
            columns = np.unique(codes, return_inverse=True)[1]
            entries = np.ones(len(codes))
        else:
            # From an origin inside each stratum, equal scores are exactly zero and large ones
            # lose no digits.
            origins = scores[codes[np.unique(stratum, return_index=True)[1]]]
            columns = np.zeros_like(rows)
            entries = scores[codes] - origins[stratum]
        values = sparse.csr_array((entries, (rows, columns)))
        totalling = sparse.csr_array((counts, (stratum, rows)))
        return cls(values, totalling @ values, totalling @ (values * values))

    def scatter(self, strata: slice, totals: Array) -> Array:
        """The centred sums of squares and products, flattened to a row for each stratum."""
        sums = self.sums[strata].toarray()
        squares = self.squares[strata].toarray()
        raw = squares[:, :, None] * np.eye(sums.shape[1])
        centring = sums[:, :, None] * (sums / totals[strata, None])[:, None, :]
        return (raw - centring).reshape(len(sums), -1)


def _test(first: _Variable, second: _Variable, counts: Array, totals: Array) -> ChiSquareTest:
    """The sums of products against their mean and covariance under permutation."""
    height = first.values.shape[1]
    width = second.values.shape[1]
    CONSTRAINTS.check(
        height * width, "This test", 'Merge categories, or use kind="means" or "correlation".'
    )

    def products(left: Sparse, weights: Array, right: Sparse) -> Array:
        return (left.T @ sparse.diags_array(weights) @ right).toarray().ravel()

    observed = products(first.values, counts, second.values)
    expected = products(first.sums, 1 / totals, second.sums)
    covariance = np.zeros((height**2, width**2))
    for strata in row_batches(len(totals), sum(covariance.shape)):
        weighted = first.scatter(strata, totals) / (totals[strata, None] - 1)
        covariance += weighted.T @ second.scatter(strata, totals)
    covariance = covariance.reshape(height, height, width, width).swapaxes(1, 2)
    sizes = products(first.squares, 1 / (totals - 1), second.squares)
    return quadratic_test(observed - expected, covariance.reshape(len(sizes), -1), sizes)
