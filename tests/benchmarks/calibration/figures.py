"""What a row takes from a fit. Every figure is a p-value, uniform if all is well."""

import math
import re
from typing import NamedTuple

from scipy import special

Z_95 = special.ndtri(0.975)
# An estimate this near its true value, or a residual this near zero, is fixed by the model.
FIXED = 1e-7
# Words by which a summary's notes warn.
TESTS_IN_DOUBT = "too small for the chi-square|table is sparse"
INTERVALS_IN_DOUBT = "intervals can be too short"
DIVISORS_IN_DOUBT = "statistics divide by the counts"


class Figure(NamedTuple):
    """A p-value under a true hypothesis; for an interval, that of the true value.

    `kind` is the report's column: "fit", "nested", "interval", "residual" or "bootstrap". Figures
    of one kind and `label` are judged together, so within a sample they must be independent.
    `df` is given if the p-value is a chi-square tail, which makes the check on its mean sharper.
    Only the rate of rejections of a `discrete` p-value is judged, and a `conservative` one may also
    reject too seldom. `doubted` says that the user was warned in some way other than by a warning.
    `statistic` serves where many df make a p-value too near 1 to give it back.
    """

    kind: str
    label: str
    pvalue: float
    df: int = 1
    discrete: bool = False
    conservative: bool = False
    doubted: bool = False
    statistic: float = math.nan


def pvalue(label, value, df=1, *, kind="nested", **options):
    """Any test of a true hypothesis, as a list. One on no degrees of freedom tests nothing."""
    return [Figure(kind, label, float(value), df, **options)] if df > 0 else []


def interval(label, lower, upper, truth, *, kind="interval", **options):
    """A 95% interval, as a list. Its p-value is below 0.05 just when it misses the truth."""
    if lower == -math.inf or upper == math.inf:
        return [Figure(kind, label, float(lower <= truth <= upper), **options)]
    error, half = abs((lower + upper) / 2 - truth), (upper - lower) / 2
    if max(error, half) < FIXED * (1 + abs(truth)):
        return []
    z = Z_95 * error / half if half else math.inf
    return [Figure(kind, label, float(2 * special.ndtr(-z)), **options)]


def intervals(source, truth, **options):
    """The intervals of the names in `truth`, from results or from a frame with lower and upper."""
    frame = source.conf_int() if hasattr(source, "conf_int") else source[["lower", "upper"]]
    limits = dict(zip(frame.index, frame.to_numpy(float), strict=True))
    return [
        figure
        for name, value in truth.items()
        for figure in interval(str(name), *limits[name], value, **options)
    ]


def residuals(values, **options):
    """A Series of standard normal values, leaving out those that the model forces to zero."""
    return [
        Figure("residual", str(label), float(2 * special.ndtr(-abs(z))), **options)
        for label, z in values.items()
        if not abs(z) < FIXED
    ]


def notes_of(results, full=False):
    return " ".join((results.summary(full=full).extra_txt or "").split())


def doubted(figures, pattern, notes):
    """The figures, marked as doubted if the pattern is in a summary's notes."""
    found = bool(re.search(pattern, notes))
    return [figure._replace(doubted=figure.doubted or found) for figure in figures]


def tests_of_fit(results, doubted=None, **options):
    """Every row of `gof`. Unless `doubted` is given, the summary is read for it."""
    if doubted is None:
        doubted = bool(re.search(TESTS_IN_DOUBT, notes_of(results)))
    options |= {"kind": "fit", "doubted": doubted}
    return [
        figure
        for row in results.gof.itertuples()
        for figure in pvalue(row.Index, row.pvalue, row.df, statistic=row.statistic, **options)
    ]
