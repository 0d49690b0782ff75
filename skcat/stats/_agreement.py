"""Chance-corrected agreement among raters who each see some of the subjects (Gwet 2014).

Every coefficient is (observed − chance)/(1 − chance). They differ in the agreement that they expect
by chance. Variances come from each subject's linearised contribution, with the raters held fixed.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._checks import check_alpha, is_collection
from skcat._inference.reference import reference_on
from skcat._numerics.linear_algebra import divide
from skcat._progress import with_progress
from skcat._results.intervals import FEWEST_EVENTS
from skcat._table import TableData, align, as_table, check_order
from skcat._table.declare import declared_apart, is_ordered_collection
from skcat._table.labels import positions
from skcat._table.reading.intake import table_data, table_of_records
from skcat._table.reading.records import read_records
from skcat._table.reading.source import as_source
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._input_checks import warn_of_counts
from skcat.measures._margins import margin_info
from skcat.measures._options import Kappa

# Agreement this near 1 is perfect, apart from rounding.
_ROUNDING = 1e-12


class _Coefficient(NamedTuple):
    estimate: float
    se: float
    n_subjects: float
    least: float  # the lower end of its range


@with_progress("estimating agreement")
def agreement(
    X: Any,
    *,
    weights: Any = None,
    categories: Any = None,
    sample_weight: Any = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Inter-rater agreement: Fleiss' kappa, Gwet's AC, Krippendorff's alpha and others.

    Every rating is used, whichever raters are missing. The formulas and standard errors are those
    of Gwet (2014): the subjects are a random sample, and the raters are fixed.

    Parameters
    ----------
    X : data frame, array or Table
        A row for each subject and a column for each rater, or a table from `Table.from_long` with
        the rater as its ``time``.
    weights : {"linear", "quadratic"} or array-like, optional
        How much each pair of categories disagrees, as for `skcat.measures.Kappa`. By default all
        disagreements count alike.
    categories : list or dict, optional
        The categories of the scale, in order. Declare any that nobody used, since ``gwet_ac`` and
        ``brennan_prediger`` depend on their number.
    sample_weight : array or column name, optional
        The frequency of each row.
    alpha : float, default=0.05
        One minus the confidence level.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``. The rows are ``percent`` (as a share),
        ``fleiss_kappa``, ``gwet_ac`` (AC1, or with weights AC2), ``brennan_prediger`` and
        ``krippendorff_alpha``. The limits use t on the subjects less one, and are cut to the range.

    Warns
    -----
    DataWarning
        If fewer than five subjects have ratings that disagree, or fewer than five have any that
        agree. The intervals are then too short.

    Notes
    -----
    Subjects with one rating widen Gwet's standard errors, except for Krippendorff's alpha, which
    leaves them out. If there are many, the other four intervals are too long.

    Examples
    --------
    >>> from skcat.datasets import load_carcinoma
    >>> from skcat.stats import agreement
    >>> agreement(load_carcinoma()).round(3)
                        estimate     se  lower  upper
    percent                0.757  0.021  0.715  0.799
    fleiss_kappa           0.512  0.041  0.430  0.593
    gwet_ac                0.517  0.043  0.431  0.602
    brennan_prediger       0.514  0.042  0.431  0.597
    krippendorff_alpha     0.512  0.041  0.431  0.594
    """
    check_alpha(alpha)
    kappa = Kappa(weights)
    data = _read_ratings(X, sample_weight, categories)
    data.design.check("agreement")
    raters = _find_raters(data)
    warn_of_counts(data, raters, "agreement")
    # Only the labels need to be aligned, which spares recoding the rows.
    scale = align(replace(data, codes=data.codes[:0], counts=data.counts[:0]), [raters])
    ratings = _count_ratings(data, raters, scale.labels[raters[0]])
    credit = _agreement_weights(kappa, scale, raters[0])

    sizes = ratings.sum(axis=1)
    if data.counts[sizes > 1].sum() < 2:
        raise ValueError("agreement needs at least two subjects who have two or more ratings each.")
    with np.errstate(divide="ignore", invalid="ignore"):
        coefficients = _coefficients(ratings[sizes > 0], data.counts[sizes > 0], credit)
        coefficients["krippendorff_alpha"] = _krippendorff(
            ratings[sizes > 1], data.counts[sizes > 1], credit
        )
    estimate, se, n_subjects, least = np.transpose(list(coefficients.values()))
    _warn_of_small_counts(ratings[sizes > 1], data.counts[sizes > 1], credit, estimate)
    half_width = se * [reference_on(n - 1).quantile(alpha) for n in n_subjects]
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": np.maximum(estimate - half_width, np.minimum(least, estimate)),
        "upper": np.minimum(estimate + half_width, 1.0),
    }
    return pd.DataFrame(columns, index=list(coefficients))


def _read_ratings(X: Any, sample_weight: Any, categories: Any) -> TableData:
    """One list of categories serves every rater, and a rater who saw nobody is left out."""
    is_one_list = is_ordered_collection(categories) and not any(map(is_collection, categories))
    if (data := table_data(X, sample_weight)) is not None:
        raters = [data.names[axis] for axis in _find_raters(data)]
        return as_table(
            X, categories=dict.fromkeys(raters, categories) if is_one_list else categories
        )
    apart = declared_apart([categories] if is_one_list else categories)
    records = read_records(as_source(X), sample_weight, merge=True, apart=apart)
    if is_one_list:
        categories = dict.fromkeys(records.names, categories)
    elif categories is None and (kept := [k for k, c in enumerate(records.columns) if c.labels]):
        records = records._replace(
            names=tuple(records.names[k] for k in kept), columns=[records.columns[k] for k in kept]
        )
    return table_of_records(records, categories, None)


def _find_raters(data: TableData) -> Axes:
    """Every variable, but for those that a table of long data has beside its raters."""
    names = set(data.occasions.times if data.occasions else data.names)
    raters = tuple(axis for axis, name in enumerate(data.names) if name in names)
    if len(raters) < 2:
        raise ValueError(
            "agreement needs a column for each of two or more raters. If X has a row for each "
            "rating, read it with Table.from_long, with the rater as the time."
        )
    return raters


def _count_ratings(data: TableData, raters: Axes, labels: tuple) -> Array:
    """For each row of the table, the number of raters who chose each category."""
    ratings = np.zeros((len(data.codes), len(labels)))
    for axis in raters:
        codes = data.codes[:, axis]
        rows = np.flatnonzero(codes >= 0)
        ratings[rows, np.array(positions(data.labels[axis], labels), dtype=int)[codes[rows]]] += 1
    return ratings


def _agreement_weights(kappa: Kappa, scale: TableData, axis: int) -> Array:
    """The credit for each pair of categories: 1 for the same, and 0 for the most distant."""
    if scale.shape[axis] < 2:
        raise ValueError(
            f"Every rating is {scale.labels[axis][0]!r}, so there is no chance agreement to "
            "correct for. List the categories of the scale in categories=."
        )
    check_order(scale, kappa._ordered((axis,)), "the weights")
    disagreement = kappa._disagreement(margin_info(scale, (axis, axis), None))
    return 1 - (disagreement + disagreement.T) / (disagreement + disagreement.T).max()


def _agreeing_pairs(ratings: Array, credit: Array) -> Array:
    """For each subject, the share of its pairs of ratings that agree; 0 if it has one rating."""
    sizes = ratings.sum(axis=1)
    return divide((ratings * (ratings @ credit - 1)).sum(axis=1), sizes * (sizes - 1))


def _coefficients(ratings: Array, frequencies: Array, credit: Array) -> dict[str, _Coefficient]:
    """The four coefficients that weigh all subjects alike.

    A subject with one rating says nothing of the observed agreement, but informs the chance one.
    """
    n_categories = len(credit)
    sizes = ratings.sum(axis=1)
    shares = ratings / sizes[:, None]
    prevalence = np.average(shares, axis=0, weights=frequencies)
    is_paired = sizes > 1
    # Those with a pair of ratings stand for everyone in the observed agreement.
    expansion = is_paired / np.average(is_paired, weights=frequencies)
    observed = _agreeing_pairs(ratings, credit)

    def coefficient(by_category: Array, least: float | None = None) -> _Coefficient:
        """`by_category` is the agreement that a rating in each category expects by chance.

        By default the `least` value is that for no observed agreement.
        """
        chance = prevalence @ by_category
        if chance > 1 - _ROUNDING:
            return _Coefficient(np.nan, np.nan, frequencies.sum(), np.nan)
        corrected = expansion * (observed - chance) / (1 - chance)
        estimate = np.average(corrected, weights=frequencies)
        # Chance agreement is quadratic in the prevalences, hence the factor 2.
        of_chance = 2 * (1 - estimate) * (shares @ by_category - chance) / (1 - chance)
        se = _standard_error(corrected - estimate - of_chance, frequencies)
        if least is None:
            least = 1 - 1 / (1 - chance)
        return _Coefficient(estimate, se, frequencies.sum(), least)

    return {
        "percent": coefficient(np.zeros(n_categories)),
        "fleiss_kappa": coefficient(credit @ prevalence, least=-1.0),
        "gwet_ac": coefficient(
            (1 - prevalence) * credit.sum() / (n_categories * (n_categories - 1)), least=-1.0
        ),
        "brennan_prediger": coefficient(np.full(n_categories, credit.mean())),
    }


def _krippendorff(ratings: Array, frequencies: Array, credit: Array) -> _Coefficient:
    """Krippendorff's alpha weighs all ratings alike, among subjects that have two or more."""
    sizes = ratings.sum(axis=1)
    n_ratings = frequencies @ sizes
    relative_sizes = sizes / np.average(sizes, weights=frequencies)
    prevalence = frequencies @ ratings / n_ratings
    chance = prevalence @ credit @ prevalence
    if chance > 1 - _ROUNDING:
        return _Coefficient(np.nan, np.nan, frequencies.sum(), np.nan)
    own_observed = _agreeing_pairs(ratings, credit)
    own_chance = ratings @ credit @ prevalence / sizes
    observed = np.average(own_observed, weights=frequencies * sizes)
    # Chance pairs are drawn without replacement, which makes this small-sample correction.
    corrected = observed + (1 - observed) / n_ratings
    estimate = (corrected - chance) / (1 - chance)
    uncorrected = (observed - chance) / (1 - chance)
    # Both agreements are ratio estimates, with the number of ratings as the denominator.
    of_observed = relative_sizes * own_observed - (relative_sizes - 1) * corrected - observed
    of_chance = relative_sizes * (own_chance - chance)
    influences = (of_observed - 2 * (1 - uncorrected) * of_chance) / (1 - chance)
    return _Coefficient(estimate, _standard_error(influences, frequencies), frequencies.sum(), -1.0)


def _standard_error(influences: Array, frequencies: Array) -> float:
    """The standard error of the mean of the subjects' influences."""
    return float(np.sqrt(np.average(influences**2, weights=frequencies) / (frequencies.sum() - 1)))


def _warn_of_small_counts(
    ratings: Array, frequencies: Array, credit: Array, estimates: Array
) -> None:
    observed = _agreeing_pairs(ratings, credit)
    n_disagreeing = frequencies @ (observed < 1 - _ROUNDING)
    n_agreeing = frequencies @ (observed > _ROUNDING)
    if not n_disagreeing:
        undefined = " Kappa and alpha are NaN, since all ratings are in one category."
        warn(
            "No two ratings of a subject disagree, so the standard errors and intervals do not "
            f"show the uncertainty.{undefined if np.isnan(estimates).any() else ''}",
            DataWarning,
        )
    elif (fewest := min(n_disagreeing, n_agreeing)) < FEWEST_EVENTS:
        warn(
            f"Only {fewest:.10g} of {frequencies.sum():,.10g} subjects have two ratings that "
            f"{'disagree' if fewest == n_disagreeing else 'agree'}, so these Wald intervals can be "
            'far too short. For complete ratings, stats.estimate has kappa with interval="score".',
            DataWarning,
        )
