"""Several models of one table, side by side."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.model_selection._candidates import Candidates
from skcat.model_selection._criteria import as_frame, excess, fit_statistics
from skcat.model_selection._tasks import EachWarningOnce, run_fits
from skcat.model_selection._validation import held_out_scores, spread


def compare(
    models: Any,
    X: Any,
    *,
    cv: int | None = None,
    scoring: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    sample_weight: Any = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Fit models of any family to one table, and set their statistics side by side.

    If one model aligns or declares labels and so enlarges the table, all are fitted to the
    enlarged table, which keeps their criteria comparable. For a survey the p-values and criteria
    allow for the design, and cross-validation holds out whole clusters.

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
        the folds, and ``cv_se``, their standard deviation over √cv.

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
    candidates = Candidates.of(models, X, sample_weight, random_state)
    with EachWarningOnce():
        tasks = [(model, candidates.table) for model in candidates.models]
        fits = run_fits(fit_statistics, tasks, n_jobs, verbose, "Models")
        scores = None if cv is None else held_out_scores(candidates, cv, scoring, n_jobs, verbose)
    frame = as_frame(fits, ["deviance", "pearson_chi2", "df_resid", "aic", "bic", "aic_deviance"])
    frame.insert(3, "pvalue", [fit.deviance_pvalue for fit in fits])
    frame["delta_aic"], frame["delta_bic"] = excess(fits, "aic"), excess(fits, "bic")
    reason = candidates.data.design.why_no_bic
    if reason and 0 < (n_lacking := frame["delta_bic"].isna().sum()) < len(fits):
        warn(
            f"{n_lacking} of the {len(fits)} models have no BIC, so delta_bic ranks only the "
            f"others. {reason} Compare them all by delta_aic.",
            DataWarning,
        )
    frame["converged"] = [fit.converged for fit in fits]
    if scores is not None:
        frame["cv_score"] = scores.mean(axis=1)
        frame["cv_se"] = spread(scores, ddof=1) / math.sqrt(scores.shape[1])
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
