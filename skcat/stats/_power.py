"""Power and sample size of a likelihood-ratio test, from the table that is expected."""

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize, stats
from sklearn.base import clone

from skcat._checks import check_alpha
from skcat._estimators.base import check_model
from skcat._estimators.options import check_options
from skcat._inference.reference import PERFECT_FIT
from skcat._progress import with_progress
from skcat._results.results import Results
from skcat._table import Table, as_table, require_complete
from skcat.exceptions import DataWarning

# The models are fitted to this many individuals, so that no count is small and G² has its digits.
_NOMINAL_SIZE = 1e6


@with_progress("finding the power")
def power(
    model: Any,
    expected: Any,
    *,
    n: float | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    against: Any = None,
) -> float | int:
    """The power of a model's G² test, or the sample size that gives a power.

    The model is fitted to the expected table as if that were data. Its G² is the noncentrality of
    the test's chi-square distribution, and grows in proportion to the sample size (Agresti 2013,
    section 6.6). This is a large-sample approximation, so it is rough if the study expects fewer
    than about five individuals in many cells.

    Parameters
    ----------
    model : skcat model
        The null hypothesis. It is not changed.
    expected : Table or array
        The shares that you expect, or the counts of a pilot study. Only their proportions matter.
        Strata keep their shares of the total, and so do patterns of gaps, which allows for dropout
        if the model is a `SupplementedMarginsModel`. The variables of an array are named x0, x1, …
    n : float, optional
        The total number of individuals, over all strata.
    power : float, optional
        The power that is wanted. Give either this or `n`.
    alpha : float, default=0.05
        The level of the test.
    against : skcat model, optional
        A wider model, for the test of `model` within it. By default the saturated one.

    Returns
    -------
    float or int
        Given `n`, the power. Given `power`, the least whole n that reaches it.

    Examples
    --------
    >>> from skcat import LoglinearModel, stats
    >>> risks = [[0.30, 0.70], [0.45, 0.55]]
    >>> round(stats.power(LoglinearModel(), risks, n=200), 3)
    0.594
    >>> stats.power(LoglinearModel(), risks, power=0.8)
    326
    """
    check_alpha(alpha)
    if (n is None) == (power is None):
        raise ValueError("Give either n, to find the power, or power, to find the sample size.")
    if n is not None and not (_is_number(n) and 0 < n < math.inf):
        raise ValueError(f"n must be a positive number, not {n!r}.")
    if power is not None and not (_is_number(power) and alpha < power < 1):
        raise ValueError(f"power must lie between alpha ({alpha:g}) and 1, not {power!r}.")
    effect, df = _effect_and_df(model, _as_expected(expected), against)
    critical = stats.chi2.isf(alpha, df)

    def power_at(size: float) -> float:
        return float(stats.ncx2.sf(critical, df, size * effect))

    if power is None:
        return power_at(float(n or 0))
    if not effect:
        raise ValueError(
            "The expected table meets the model, so no sample size gives the test more power than "
            "alpha. Give the table that you expect if the model is false."
        )
    most = 1 / effect
    while power_at(most) < power:
        most *= 2
    return math.ceil(optimize.brentq(lambda size: power_at(size) - power, 0, most))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _as_expected(expected: Any) -> Table:
    if isinstance(expected, Table):
        return expected
    if not isinstance(expected, np.ndarray | list | tuple):
        raise TypeError(
            f"expected must be a Table or an array, not {type(expected).__name__}. Use "
            "Table(crosstab), or Table.from_records(pilot)."
        )
    # Table warns of shares, which it would take for counts. Here they are as good.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The counts sum to", DataWarning)
        return Table(expected)


def _effect_and_df(model: Any, expected: Table, against: Any) -> tuple[float, int]:
    """The noncentrality for each individual, and the test's degrees of freedom."""
    results = _fit(model, "model", expected)
    if against is None:
        statistic = results.deviance
        df = results.df_resid
    else:
        statistic, _, df = _fit(against, "against", expected).compare_lr_test(results)
    if math.isnan(statistic):
        raise ValueError(
            "With missing values, this table is too large for a test of fit. Give a wider model "
            "as against=."
        )
    if df <= 0:
        raise ValueError(
            "The test has no degrees of freedom in this table, so it has no power. Check the "
            "model, and give a positive share to every cell that can occur."
        )
    return (statistic / _NOMINAL_SIZE if statistic >= PERFECT_FIT else 0.0), df


def _fit(model: Any, argument: str, expected: Table) -> Results:
    """A copy of the model, fitted to the expected shares at the nominal size."""
    model = clone(check_model(model, argument))
    options = model._options()
    check_options(options)
    data = as_table(
        expected,
        categories=options.categories,
        structural_zeros=options.structural_zeros,
        strata=options.strata,
    )
    data.design.check("power")
    if options.method != "ml":
        raise ValueError(f'power is that of the G² test, so {argument} needs method="ml".')
    if not model._accepts_gaps:
        require_complete(data, type(model).__name__)
    scaled = replace(data, counts=data.counts * (_NOMINAL_SIZE / data.total))
    results = model._fit_data(scaled, options).results_
    hypothesis = results._fit.statement.hypothesis
    if hypothesis.has_inequalities:
        raise ValueError(
            "A test of an order does not follow chi-square, so its power has no such formula. "
            "Simulate it, or find the power of a test for trend."
        )
    if hypothesis.depends_on_counts or not math.isclose(
        results._fit.fitted.total, results.nobs, rel_tol=1e-6
    ):
        raise ValueError(
            f"{argument} constrains the counts and not just their shares, so it is another "
            "hypothesis at each sample size. State it for shares."
        )
    return results
