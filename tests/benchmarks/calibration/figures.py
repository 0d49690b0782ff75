"""What a row takes from a fit: p-values, which are uniform if all is well, and ratios."""

import math
from typing import Any, NamedTuple

from scipy import special, stats

Z_95 = special.ndtri(0.975)
# An estimate this near its true value, or a residual this near zero, is fixed by the model.
FIXED = 1e-7


class Figure(NamedTuple):
    """A p-value under a true hypothesis; for an interval, that of the true value.

    Attributes
    ----------
    kind : {"fit", "nested", "interval", "residual", "bootstrap"}
        The report's column.
    label : str
        Figures of one kind and label are judged together, so within a sample they must be
        independent.
    df : int
        Given if the p-value is a chi-square tail, which makes the check on its mean sharper.
    discrete : bool
        Whether only its rates of rejection can be judged, and not its mean.
    conservative : bool
        Whether it may reject too seldom, as an exact test does.
    source : results, optional
        The fit whose summary the user would read beside the figure. In a small sample, its notes
        count as warnings.
    statistic : float
        Serves where many df make a p-value too near 1 to give it back.
    per_df : float
        The statistic over its df, if the p-value is a t or F tail. The limit stage sums this.
    """

    kind: str
    label: str
    pvalue: float
    df: int = 1
    discrete: bool = False
    conservative: bool = False
    source: Any = None
    statistic: float = math.nan
    per_df: float = math.nan


class Ratio(NamedTuple):
    """Two numbers whose totals over the samples must have a ratio within `limits`."""

    label: str
    value: float
    reference: float
    limits: tuple[float, float]


def ratio(label, value, reference, within=0.02, *, limits=None):
    """Two ways to one number, as a list. No warning excuses a difference between them."""
    return [Ratio(label, float(value), float(reference), limits or (1 / (1 + within), 1 + within))]


def pvalue(label, value, df=1, *, kind="nested", **options):
    """Any test of a true hypothesis, as a list. One on no degrees of freedom tests nothing."""
    return [Figure(kind, label, float(value), df, **options)] if df > 0 else []


def interval(label, lower, upper, truth, *, kind="interval", t_df=None, **options):
    """A 95% interval, as a list. Its p-value is below 0.05 just when it misses the truth.

    `t_df` is given if the limits should come from a t distribution.
    """
    if lower == -math.inf or upper == math.inf:
        covers = float(lower <= truth <= upper)
        return [Figure(kind, label, covers, **options | {"discrete": True})]
    error, half = abs((lower + upper) / 2 - truth), (upper - lower) / 2
    if max(error, half) < FIXED * (1 + abs(truth)):
        return []
    distance = error / half if half else math.inf
    if t_df is None:
        return [Figure(kind, label, float(2 * special.ndtr(-Z_95 * distance)), **options)]
    t = stats.t.ppf(0.975, t_df) * distance
    return [Figure(kind, label, float(2 * special.stdtr(t_df, -t)), per_df=t**2, **options)]


def intervals(estimates, truth, **options):
    """The intervals of the names in `truth`, from results or from a frame with lower and upper."""
    if hasattr(estimates, "summary"):
        options = {"source": estimates} | options
    frame = (
        estimates.conf_int() if hasattr(estimates, "conf_int") else estimates[["lower", "upper"]]
    )
    limits = dict(zip(frame.index, frame.to_numpy(float), strict=True))
    return [
        figure
        for name, value in truth.items()
        for figure in interval(str(name), *limits[name], value, **options)
    ]


def pooled_errors(figures, within=0.2):
    """Many intervals, with the ratio of their squared errors to their variances. It shows a fault
    that they all share long before any one of them does."""
    squares = [special.chdtri(1, f.pvalue) for f in figures if not math.isnan(f.pvalue)]
    return [*figures, *ratio("the mean squared z", sum(squares), len(squares), within)]


def around(label, estimate, se, truth, **options):
    """The normal interval of an estimate that has only a standard error."""
    return interval(label, estimate - Z_95 * se, estimate + Z_95 * se, truth, **options)


def residuals(values, prefix="", t_df=math.inf, **options):
    """A Series of standard normal or t values, leaving out those that the model forces to zero."""
    return [
        Figure(
            "residual", f"{prefix}{label}", 2 * special.stdtr(t_df, -abs(z)), per_df=z**2, **options
        )
        for label, z in values.items()
        if not abs(z) < FIXED
    ]


def tests_of_fit(results, **options):
    """Every row of `gof`."""
    options = {"kind": "fit", "source": results} | options
    return [
        figure
        for row in results.gof.itertuples()
        for figure in pvalue(row.Index, row.pvalue, row.df, statistic=row.statistic, **options)
    ]
