"""Cross-validation of a table, and the scorers of held-out individuals."""

import inspect
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from skcat._estimators.base import ConstraintFitter, check_model
from skcat._typing import Array, RandomState
from skcat.measures._margins import given_margins, list_margins
from skcat.model_selection._candidates import Candidates, fit_copy, run_fits
from skcat.model_selection._folds import Fold

Scorer = Callable[..., Any]


class FoldScore(NamedTuple):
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


def fit_and_score(
    model: ConstraintFitter,
    fold: Fold,
    scorers: Mapping[str, Scorer],
    parts: Sequence[str] = ("test",),
    catch_errors: bool = False,
) -> FoldScore:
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
        if not catch_errors:
            raise
        return FoldScore({}, time.perf_counter() - start, 0.0, f"{type(error).__name__}: {error}")
    return FoldScore(scores, fitted - start, time.perf_counter() - fitted)


def cross_validate_all(
    models: Sequence[ConstraintFitter],
    folds: Sequence[Fold],
    n_jobs: int | None,
    verbose: int,
    *settings: Any,
) -> list[list[FoldScore]]:
    """A row of scores for each model. `settings` are the last arguments of `fit_and_score`."""
    tasks = [(model, fold, *settings) for model in models for fold in folds]
    done = iter(run_fits(fit_and_score, tasks, n_jobs, verbose, "Cross-validation"))
    return [[next(done) for _ in folds] for _ in models]


def held_out_scores(
    candidates: Candidates, cv: Any, scoring: Any, n_jobs: int | None, verbose: int
) -> Array:
    """A row for each model and a column for each fold."""
    scorers = {"score": check_scorer(scoring)}
    rows = cross_validate_all(candidates.models, candidates.split(cv), n_jobs, verbose, scorers)
    return np.array([[fold.scores["test_score"] for fold in row] for row in rows])


def fold_std(scores: Array, ddof: int = 0) -> Array:
    """The standard deviation over the folds; NaN if a score is infinite."""
    return np.where(np.isfinite(scores), scores, math.nan).std(axis=-1, ddof=ddof)


def cross_val_table(
    model: Any,
    X: Any,
    *,
    cv: int = 5,
    scoring: Any = None,
    random_state: RandomState = None,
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
        The frequency of each row. The fractional part of a cell's count is held out as one
        individual with that weight.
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


def margin_scorer(margins: Any) -> Callable[..., float]:
    """Make a scorer of the mean log probability of some margins only.

    A marginal model leaves the rest of the table free, and on a sparse table that free part
    swamps the ordinary score. This one sums the smoothed fit over all other variables.

    Parameters
    ----------
    margins : list or "pairs"
        Variables, or tuples of them: ``["a", "b"]`` is two margins, and ``[("a", "b")]`` one.
        ``"pairs"`` is every pair of variables outside the strata.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None, sample_weight=None)``: the log probability of an
        individual's cell in a margin, given the stratum, averaged over individuals and margins.
        The estimator may be a model, a fitted search, or a Pipeline that ends in either. It
        serves as `scoring` here and in scikit-learn.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_vision
    >>> from skcat.model_selection import margin_scorer
    >>> model = MarginalHomogeneity().fit(load_vision())
    >>> round(margin_scorer(["right", "left"])(model, load_vision()), 2)
    -1.32
    """
    return _MarginScorer(margins if isinstance(margins, str) else list_margins(margins))


@dataclass(repr=False, eq=False)
class _MarginScorer:
    margins: str | list[Any]

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        model, X = _unwrap(estimator, X)
        rows = model._encode(X, sample_weight, tabulate=True)
        fit = model.results_._fit
        margins = given_margins(fit.data, self.margins, fit.hypothesis.strata.axes)
        logs = [model._log_probabilities(rows, axes) for axes in margins]
        return float(np.average(np.mean(logs, axis=0), weights=rows.weights))

    def __repr__(self) -> str:
        return f"margin_scorer({self.margins!r})"

    def _accept_sample_weight(self) -> bool:
        """Given several scorers, scikit-learn's searches ask this of each, its own or not."""
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        """Weights are frequencies, so routing always hands them on."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request


def _unwrap(estimator: Any, X: Any) -> tuple[ConstraintFitter, Any]:
    """The model inside pipelines and searches, and X as it reaches that model."""
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            X = X if step is None or step == "passthrough" else step.transform(X)
        return _unwrap(estimator[-1], X)
    if hasattr(estimator, "best_estimator_"):
        return _unwrap(estimator.best_estimator_, X)
    return check_model(estimator, "What margin_scorer scores"), X
