"""Statistics of fit and information criteria of several models, side by side."""

import math
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._progress import with_progress
from skcat._regression.estimator import MarginalRegression
from skcat._table import Table
from skcat._typing import Array, RandomState
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.model_selection._candidates import Candidates, EachWarningOnce, fit_copy, run_fits
from skcat.model_selection._regressions import Regressions
from skcat.model_selection._validation import fold_std, held_out_scores

_COLUMNS = ["deviance", "pearson_chi2", "df_resid", "deviance_pvalue", "aic", "bic", "aic_deviance"]


@with_progress("comparing fits")
def compare(
    models: Any,
    X: Any,
    *,
    cv: int | None = None,
    scoring: Any = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    sample_weight: Any = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Fit models of any family to one table, and set their statistics side by side.

    If one model aligns or declares labels and so enlarges the table, all are fitted to the
    enlarged table, which keeps their criteria comparable. For a survey the p-values and criteria
    allow for the design, and cross-validation holds out whole clusters.

    Regressions are compared with each other, on the rows that all of them can use. Their columns
    are ``nobs``, ``df_model``, and those of ``llf``, ``aic``, ``bic`` and ``qic`` that they have,
    with the deltas and ``converged``. Cross-validation holds out whole subjects. Under a survey
    they have only ``qic``, whose penalty then allows for the design.

    Parameters
    ----------
    models : list or dict of skcat models
        They must have the same strata and sampling. They are copied, not changed.
    X : data frame, array or Table
        Records, or a table of counts.
    cv : int, optional
        Also cross-validate every model on the same folds, this many.
    scoring, random_state, n_jobs, sample_weight, verbose
        As for `cross_val_table`.

    Returns
    -------
    DataFrame
        A row for each model, in the order given and named by its key or its ``repr``. The
        columns are ``deviance``, ``pearson_chi2``, ``df_resid``, ``pvalue`` (of the deviance),
        ``aic``, ``bic``, ``aic_deviance``, ``delta_aic``, ``delta_bic`` and ``converged``. The
        deltas are distances from the best model, and are exact even where the table is so large
        that ``aic`` and ``bic`` are NaN. With `cv` there are also ``cv_score``, the mean over
        the folds, and ``cv_se``, their standard deviation over √cv. Latent models add ``llf``,
        ``entropy`` and ``smallest_class``. If some have covariates, none takes those columns for
        items, and all are fitted to the rows that have them.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity, SymmetryFamily
    >>> from skcat.datasets import load_vision
    >>> from skcat.model_selection import compare
    >>> models = {"symmetry": SymmetryFamily(), "homogeneity": MarginalHomogeneity()}
    >>> compare(models, load_vision())[["deviance", "df_resid", "delta_aic"]].round(2)
                 deviance  df_resid  delta_aic
    model
    symmetry        19.25         6       1.26
    homogeneity     11.99         3       0.00
    """
    names, models = _name(models)
    if cv is None and scoring is not None:
        raise ValueError("scoring applies to held-out folds: give their number, as in cv=5.")
    if any(isinstance(model, MarginalRegression) for model in models):
        with EachWarningOnce():
            regressions = Regressions(models, X, sample_weight, n_jobs, verbose)
            scores = None if cv is None else regressions.held_out_scores(cv, scoring, random_state)
            return _labelled(regressions.statistics(), names, scores)
    candidates = Candidates.of(models, X, sample_weight, random_state)
    with EachWarningOnce():
        tasks = [(model, candidates.table) for model in candidates.models]
        fits = run_fits(_fit_summary, tasks, n_jobs, verbose, "Models")
        scores = None if cv is None else held_out_scores(candidates, cv, scoring, n_jobs, verbose)
    frame = as_frame([{name: fit.figures[name] for name in _COLUMNS} for fit in fits])
    for criterion in "aic", "bic":
        frame[f"delta_{criterion}"] = _differences(fits, criterion)
    reason = candidates.data.design.why_no_bic
    if reason and 0 < (n_lacking := frame["delta_bic"].isna().sum()) < len(fits):
        warn(
            f"{n_lacking} of the {len(fits)} models have no BIC, so delta_bic ranks only the "
            f"others. {reason} Compare them all by delta_aic.",
            DataWarning,
        )
    if any(fit.omits_empty for fit in fits) and any(fit.counts_empty for fit in fits):
        warn(
            "Some category, or combination of categories, is empty. The AIC and BIC of the latent "
            "models leave out its parameters and those of the other models count them, which "
            "favours the latent ones. Drop or merge unused categories, or compare by cv=.",
            DataWarning,
        )
    for name in dict.fromkeys(name for fit in fits for name in fit.added):
        frame[name] = [(fit.figures | fit.added).get(name, math.nan) for fit in fits]
    frame["converged"] = [fit.figures["converged"] for fit in fits]
    frame = frame.rename(columns={"deviance_pvalue": "pvalue"})
    return _labelled(frame, names, scores)


def _labelled(frame: pd.DataFrame, names: list[Any], scores: Array | None) -> pd.DataFrame:
    """The frame with the models' names, and with the mean of any held-out scores."""
    if scores is not None:
        frame["cv_score"] = scores.mean(axis=1)
        frame["cv_se"] = fold_std(scores, ddof=1) / math.sqrt(scores.shape[1])
    return frame.set_axis(pd.Index(names, name="model", tupleize_cols=False))


def _name(models: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(models, str) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list or dict of skcat models, not {models!r}.")
    listed = list(models.values() if isinstance(models, Mapping) else models)
    if not listed:
        raise ValueError("models is empty: give at least one.")
    return list(models) if isinstance(models, Mapping) else _distinct_reprs(listed), listed


def _distinct_reprs(models: Sequence[Any]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for model in models:
        name = " ".join(line.strip() for line in repr(model).splitlines())
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names


class FitSummary(NamedTuple):
    """What `compare` needs of a fit, which is small enough to send between processes."""

    figures: dict[str, Any]
    # The columns that the kind of model adds.
    added: dict[str, float]
    # The AIC and BIC as exact fractions, which keep their decimals under a huge penalty.
    exact: dict[str, Fraction]
    # Whether df_model leaves out, or counts, parameters of empty margins.
    omits_empty: bool
    counts_empty: bool


def _fit_summary(model: ConstraintFitter, table: Table) -> FitSummary:
    results = fit_copy(model, table).results_
    figures = {name: results._if_quick(name) for name in (*_COLUMNS, "llf", "converged")}
    exact = {}
    for name, weight in ("aic", 2.0), ("bic", math.log(results._fit.data.total)):
        if math.isfinite(loss := -2 * results.llf + results._correction(name)):
            exact[name] = Fraction(loss) + Fraction(weight) * results.df_model
    added = results._comparison_figures()
    is_latent = bool(results._fit.hypothesis.latent_sizes)
    counts_empty = not is_latent and figures["df_resid"] < results.df_nominal
    return FitSummary(figures, added, exact, results._omits_empty_margins, counts_empty)


def _differences(fits: Sequence[FitSummary], criterion: str) -> list[float]:
    """Each "aic" or "bic" less the smallest."""
    values = [fit.exact.get(criterion) for fit in fits]
    least = min((value for value in values if value is not None), default=0)
    differences = [math.nan if value is None else value - least for value in values]
    return [math.inf if each > sys.float_info.max else float(each) for each in differences]


def as_frame(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """A frame of the rows, in which degrees of freedom past 64 bits stay Python integers."""
    columns = {}
    for name in rows[0]:
        values = [row[name] for row in rows]
        is_huge = any(isinstance(each, int) and each > np.iinfo(np.int64).max for each in values)
        columns[name] = pd.Series(values, dtype=object if is_huge else None)
    return pd.DataFrame(columns)
