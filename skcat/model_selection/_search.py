"""The base of the estimators that choose a model, and the grid search."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin, MetaEstimatorMixin, clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import ParameterGrid
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skcat._estimators.base import ConstraintFitter, check_model
from skcat._estimators.schema import Schema, forget_fit
from skcat._results.intervals import Interval
from skcat._typing import Array, RandomState
from skcat._warn import warn
from skcat.model_selection._candidates import Candidates, EachWarningOnce
from skcat.model_selection._validation import (
    FoldScore,
    Scorer,
    call_scorer,
    check_scorer,
    cross_validate_all,
    fold_std,
)


def _model_has(method: str) -> Callable[["Selector"], bool]:
    def check(selector: "Selector") -> bool:
        return hasattr(getattr(selector, "best_estimator_", selector.estimator), method)

    return check


class Selector(MetaEstimatorMixin, DensityMixin, BaseEstimator):
    """An estimator that chooses a model, and then acts as the model that it chose."""

    # Weights are frequencies, so routing always hands them on.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    estimator: Any
    best_estimator_: Any

    def _best(self) -> Any:
        check_is_fitted(self, "n_features_in_")
        if not hasattr(self, "best_estimator_"):
            raise AttributeError("With refit=False there is no best_estimator_ to use.")
        return self.best_estimator_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The chosen model's mean log probability per individual."""
        return self._best().score(X, y, sample_weight)

    def score_samples(self, X: Any) -> Array:
        """The chosen model's log probability of each row."""
        return self._best().score_samples(X)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        full: bool = False,
        exp: bool = False,
        interval: Interval = "wald",
    ) -> Any:
        """The report of the chosen model's fit, whose tests make no allowance for the choice."""
        return self._best().summary(alpha, full=full, exp=exp, interval=interval)

    @available_if(_model_has("predict"))
    def predict(self, X: Any) -> Array:
        """The chosen model's prediction for each row, such as its latent class."""
        return self._best().predict(X)

    @available_if(_model_has("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        """The chosen model's probabilities of the classes for each row."""
        return self._best().predict_proba(X)

    @available_if(_model_has("transform"))
    def transform(self, X: Any) -> Any:
        """X with its gaps filled by the chosen model, or a latent model's class probabilities."""
        return self._best().transform(X)

    @available_if(_model_has("transform"))
    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Choose a model, and `transform` X with it."""
        return self.fit(X, y, sample_weight).transform(X)

    @available_if(_model_has("impute"))
    def impute(
        self,
        X: Any,
        n_draws: int = 5,
        random_state: RandomState = None,
        *,
        tilt: Mapping[Any, Any] | None = None,
    ) -> list[Any]:
        """Make multiple imputations with the chosen model, whose formula every draw keeps."""
        return self._best().impute(X, n_draws, random_state, tilt=tilt)

    @available_if(_model_has("transform"))
    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns."""
        return self._best().get_feature_names_out(input_features)

    # Not from TransformerMixin, which would make a transformer of every search.
    @available_if(_model_has("transform"))
    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of frame that `transform` returns, as in scikit-learn."""
        self.estimator = clone(self.estimator).set_output(transform=transform)
        if hasattr(self, "best_estimator_"):
            self.best_estimator_.set_output(transform=transform)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_model = isinstance(self.estimator, ConstraintFitter)
        inner = get_tags(self.estimator if is_model else ConstraintFitter())
        tags.input_tags = inner.input_tags
        tags.transformer_tags = inner.transformer_tags
        return tags


@dataclass(repr=False, eq=False)
class TableSearchCV(Selector):
    """Search a grid of parameters by cross-validation over the individuals of a table.

    It is scikit-learn's ``GridSearchCV`` with the folds of `cross_val_table`. All candidates get
    the same folds and the same categories, and must have the same strata and sampling.

    Parameters
    ----------
    estimator : skcat model
        The model whose parameters vary.
    param_grid : dict or list of dicts
        Maps each parameter's name to the values to try.
    cv : int, default=5
        The number of folds.
    scoring : callable or dict, optional
        As for `cross_val_table`, or a dict that names several such scorers.
    random_state, n_jobs, verbose
        As for `cross_val_table`.
    refit : bool, str or callable, default=True
        Whether to fit the best candidate to all the data. With several scorers, the name of the
        one that decides. A callable takes ``cv_results_`` and returns the index of its choice.
    error_score : float or "raise", default=nan
        The score of a candidate on a fold where it fails.
    return_train_score : bool, default=False
        Whether to score the training folds too.

    Attributes
    ----------
    cv_results_ : dict
        Columns with a row for each candidate, named as in ``GridSearchCV``.
    best_estimator_ : skcat model
        The best candidate, fitted to all the data.
    best_params_, best_score_, best_index_
        Its parameters, its mean held-out score, and its row in ``cv_results_``.
    scorer_, multimetric_, n_splits_, refit_time_, n_features_in_, feature_names_in_
        As in ``GridSearchCV``.

    Examples
    --------
    >>> from skcat import LoglinearModel
    >>> from skcat.datasets import load_vision
    >>> from skcat.model_selection import TableSearchCV
    >>> grid = {"formula": [".", ". + symm(right, left)"]}
    >>> TableSearchCV(LoglinearModel(), grid, random_state=0).fit(load_vision()).best_params_
    {'formula': '. + symm(right, left)'}
    """

    estimator: Any
    param_grid: Any
    _: KW_ONLY
    cv: int = 5
    scoring: Any = None
    random_state: RandomState = None
    n_jobs: int | None = None
    refit: Any = True
    error_score: Any = np.nan
    verbose: int = 0
    return_train_score: bool = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Run the search.

        Parameters
        ----------
        X, y, sample_weight
            As for a model's ``fit``.

        Returns
        -------
        self
            The fitted search.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_vision
        >>> from skcat.model_selection import TableSearchCV
        >>> search = TableSearchCV(SymmetryFamily(), {"smoothing": [1, 2]}, random_state=0)
        >>> search.fit(load_vision()).n_splits_
        5
        """
        forget_fit(self)
        check_model(self.estimator, "estimator")
        scorers = self._scorers()
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid is empty: give at least one candidate.")
        models = [clone(self.estimator).set_params(**clone(own, safe=False)) for own in grid]
        candidates = Candidates.of(models, X, sample_weight, self.random_state)
        with EachWarningOnce():
            self.cv_results_ = self._evaluate(candidates, grid, scorers)
            self.multimetric_ = isinstance(self.scoring, Mapping)
            self.scorer_: Any = scorers if self.multimetric_ else scorers["score"]
            self.n_splits_ = int(self.cv)
            if self.refit or not self.multimetric_:
                self._choose()
            if self.refit:
                start = time.perf_counter()
                best = candidates.models[self.best_index_]
                self.best_estimator_ = candidates.refit(best, X, sample_weight)
                self.refit_time_ = time.perf_counter() - start
        Schema.of(candidates.data, X, None).describe(self)
        return self

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The best model's score on X, by the scorer that chose it."""
        best = self._best()
        if self.multimetric_ and callable(self.refit):
            raise ValueError("With several scorers, score needs refit to name one of them.")
        scorer = self.scorer_[self.refit] if self.multimetric_ else self.scorer_
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return call_scorer(scorer, best, X, **weights)

    def _scorers(self) -> dict[str, Scorer]:
        if not isinstance(self.scoring, Mapping):
            return {"score": check_scorer(self.scoring)}
        if not self.scoring:
            raise ValueError("scoring is an empty dict: name at least one scorer.")
        if self.refit and not callable(self.refit) and self.refit not in self.scoring:
            raise ValueError(
                f"With several scorers, refit must name one of {list(self.scoring)}, or be a "
                f"callable or False, not {self.refit!r}."
            )
        return {name: check_scorer(scorer) for name, scorer in self.scoring.items()}

    def _evaluate(
        self, candidates: Candidates, grid: list[dict], scorers: dict[str, Scorer]
    ) -> dict[str, Any]:
        catch_errors = isinstance(self.error_score, Real)
        if not catch_errors and self.error_score != "raise":
            raise ValueError(f'error_score must be a number or "raise", not {self.error_score!r}.')
        parts = ("test", "train") if self.return_train_score else ("test",)
        folds = candidates.split(self.cv)
        rows = cross_validate_all(
            candidates.models, folds, self.n_jobs, self.verbose, scorers, parts, catch_errors
        )
        _report_failures([fold for row in rows for fold in row], self.error_score)
        results: dict[str, Any] = {}
        for key in ("fit_time", "score_time"):
            times = np.array([[getattr(fold, key) for fold in row] for row in rows])
            results |= {f"mean_{key}": times.mean(axis=1), f"std_{key}": fold_std(times)}
        results |= _parameter_columns(grid) | {"params": grid}
        for key in (f"{part}_{name}" for name in scorers for part in parts):
            scores = [[fold.scores.get(key, self.error_score) for fold in row] for row in rows]
            results |= _score_columns(key, np.array(scores, dtype=float))
        return results

    def _choose(self) -> None:
        results = self.cv_results_
        if callable(self.refit):
            index = self.refit(results)
            if not isinstance(index, Integral) or not 0 <= int(index) < len(results["params"]):
                raise ValueError(f"refit must return the index of a candidate, not {index!r}.")
        else:
            key = f"test_{self.refit if self.multimetric_ else 'score'}"
            index = results[f"rank_{key}"].argmin()
            self.best_score_ = float(results[f"mean_{key}"][index])
            if not np.isfinite(self.best_score_):
                warn(
                    "No candidate has a finite score on every fold, so the choice is arbitrary. "
                    "With smoothing=0, a cell that a training fold lacks scores minus infinity.",
                    UserWarning,
                )
        self.best_index_ = int(index)
        self.best_params_ = results["params"][self.best_index_]


def _report_failures(fold_scores: Sequence[FoldScore], error_score: Any) -> None:
    errors = Counter(fold_score.error for fold_score in fold_scores if fold_score.error)
    causes = "\n".join(f"{count} × {error}" for error, count in errors.most_common(10))
    n_fits = len(fold_scores)
    if errors.total() == n_fits:
        raise ValueError(f"All the {n_fits} fits failed:\n{causes}")
    if errors:
        warn(
            f"{errors.total()} of {n_fits} fits failed, and score {error_score}:\n{causes}",
            FitFailedWarning,
        )


def _parameter_columns(grid: Sequence[dict]) -> dict[str, Any]:
    """A column for each parameter, masked where a candidate does not set it."""
    columns = {}
    for name in dict.fromkeys(name for own in grid for name in own):
        values = {row: own[name] for row, own in enumerate(grid) if name in own}
        is_numeric = all(isinstance(value, Real) for value in values.values())
        dtype = np.array(list(values.values())).dtype if is_numeric else object
        column = np.zeros(len(grid), dtype)
        for row, value in values.items():
            column[row] = value
        columns[f"param_{name}"] = np.ma.MaskedArray(column, [name not in own for own in grid])
    return columns


def _score_columns(key: str, scores: Any) -> dict[str, Any]:
    columns = {f"split{fold}_{key}": column for fold, column in enumerate(scores.T)}
    columns |= {f"mean_{key}": scores.mean(axis=1), f"std_{key}": fold_std(scores)}
    if key.startswith("test_"):
        means = pd.Series(columns[f"mean_{key}"])
        ranks = means.rank(method="min", ascending=False, na_option="bottom")
        columns[f"rank_{key}"] = ranks.to_numpy(np.int32)
    return columns
