"""Scores on held-out individuals."""

import inspect
import math
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from skcat._estimators.base import ConstraintFitter
from skcat._typing import Array
from skcat.model_selection._candidates import Candidates, fit_copy
from skcat.model_selection._folds import Fold
from skcat.model_selection._tasks import run_fits

Scorer = Callable[..., Any]


class Trial(NamedTuple):
    """One model on one fold. `scores` is keyed as in "test_score", and empty after an `error`."""

    scores: dict[str, float]
    fit_time: float
    score_time: float
    error: str | None = None


def own_score(estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
    return estimator.score(X, y, sample_weight)


def check_scorer(scoring: Any) -> Scorer:
    if scoring is None:
        return own_score
    if not callable(scoring):
        raise TypeError(
            "scoring must be None, for the mean log probability, or a callable (estimator, X) "
            f"such as margin_scorer's, not {scoring!r}."
        )
    return scoring


def call_scorer(scorer: Scorer, model: Any, X: Any, **weights: Any) -> float:
    """Pass y=None only to a scorer that cannot do without it."""
    try:
        inspect.signature(scorer).bind(model, X, **weights)
        arguments: tuple = (model, X)
    except TypeError:
        arguments = (model, X, None)
    score = scorer(*arguments, **weights)
    if not isinstance(score, Real):
        raise TypeError(f"scoring must return a number, but {scorer!r} gave {score!r}.")
    return float(score)


def run_trial(
    model: ConstraintFitter,
    fold: Fold,
    scorers: Mapping[str, Scorer],
    parts: Sequence[str] = ("test",),
    survive: bool = False,
) -> Trial:
    start = time.perf_counter()
    try:
        model = fit_copy(model, fold.train, warn_of_boundary=False)
        fitted = time.perf_counter()
        scores = {
            f"{part}_{name}": call_scorer(scorer, model, getattr(fold, part))
            for name, scorer in scorers.items()
            for part in parts
        }
    except Exception as error:
        if not survive:
            raise
        return Trial({}, time.perf_counter() - start, 0.0, f"{type(error).__name__}: {error}")
    return Trial(scores, fitted - start, time.perf_counter() - fitted)


def run_trials(
    models: Sequence[ConstraintFitter],
    folds: Sequence[Fold],
    n_jobs: int | None,
    verbose: int,
    *settings: Any,
) -> list[list[Trial]]:
    """A row of trials for each model. `settings` are the last arguments of `run_trial`."""
    tasks = [(model, fold, *settings) for model in models for fold in folds]
    trials = run_fits(run_trial, tasks, n_jobs, verbose, "Cross-validation")
    return [trials[start : start + len(folds)] for start in range(0, len(trials), len(folds))]


def held_out_scores(
    candidates: Candidates, cv: Any, scoring: Any, n_jobs: int | None, verbose: int
) -> Array:
    """A row for each model and a column for each fold."""
    scorers = {"score": check_scorer(scoring)}
    trials = run_trials(candidates.models, candidates.split(cv), n_jobs, verbose, scorers)
    return np.array([[trial.scores["test_score"] for trial in row] for row in trials])


def spread(scores: Array, ddof: int = 0) -> Array:
    """The standard deviation over the folds; NaN if a score is infinite."""
    return np.where(np.isfinite(scores), scores, math.nan).std(axis=-1, ddof=ddof)


def cross_val_table(
    model: Any,
    X: Any,
    *,
    cv: int = 5,
    scoring: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    sample_weight: Any = None,
    verbose: int = 0,
) -> Array:
    """Cross-validate a model by splitting the individuals of a table.

    Each individual is held out once, evenly within each stratum and pattern of gaps. The table is
    never expanded to records, so the cost does not grow with its total, and every fold keeps all
    the categories. Boundary warnings of the folds are silenced.

    Parameters
    ----------
    model : skcat model
        It is copied, not changed.
    X : data frame, array or Table
        Records, or a table of counts.
    cv : int, default=5
        The number of folds.
    scoring : callable, optional
        ``scoring(estimator, X)`` or ``scoring(estimator, X, y)``, where X is the held-out
        `Table` and y is None. By default the model's ``score``.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, which do not depend on `n_jobs`.
    n_jobs : int, optional
        The number of parallel jobs, on joblib's current backend.
    sample_weight : array or column name, optional
        The frequency of each row. What is left of a cell's count after its whole individuals is
        held out as one lighter individual.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    ndarray of shape (cv,)
        The score of each fold.

    Examples
    --------
    >>> from skcat import SymmetryFamily
    >>> from skcat.datasets import load_vision
    >>> from skcat.model_selection import cross_val_table
    >>> scores = cross_val_table(SymmetryFamily(), load_vision(), random_state=0)
    >>> print(scores.shape, scores.mean().round(2))
    (5,) -2.19
    """
    candidates = Candidates.of([model], X, sample_weight, random_state)
    return held_out_scores(candidates, cv, scoring, n_jobs, verbose)[0]
