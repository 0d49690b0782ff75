"""Criteria and cross-validated scores of several regressions, all on the same rows."""

import math
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcat._checks import is_same
from skcat._random import as_generator
from skcat._regression.estimator import MarginalRegression
from skcat._regression.results import RegressionResults
from skcat._regression.rows import Rows, source_of
from skcat._table.reading.source import is_column_name
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.model_selection._candidates import run_fits
from skcat.model_selection._folds import split_frequencies
from skcat.model_selection._validation import Scorer, call_scorer, check_scorer

_CRITERIA = ["aic", "bic", "qic"]


class Regressions:
    """Copies of the `models`, fitted to the rows that all of them can use."""

    def __init__(
        self, models: list[Any], X: Any, sample_weight: Any, n_jobs: int | None, verbose: int
    ) -> None:
        _check_models(models)
        self._models = models
        self._survey = models[0].survey
        self._parallel = n_jobs, verbose
        self._X = X
        self._weights = sample_weight
        self._fits = self._fit_all()
        rows = [fit._fit.rows for fit in self._fits]
        _check_responses(rows)
        used = [np.unique(own.positions) for own in rows]
        common = reduce(np.intersect1d, used)
        if n_lost := max(map(len, used)) - len(common):
            warn(
                f"The models' covariates have gaps in different rows. To be comparable, all are "
                f"fitted to the {len(common):,} rows that all can use, which leaves out up to "
                f"{n_lost:,} more.",
                DataWarning,
            )
            self._keep(common)
            self._fits = self._fit_all()

    def _fit_all(self) -> list[RegressionResults]:
        tasks = [(model, self._X, self._weights) for model in self._models]
        return run_fits(_fit, tasks, *self._parallel, "Models")

    def _keep(self, rows: Array) -> None:
        X = _as_frame(self._X)
        if self._survey is not None:
            # The other rows still shape the design, so they only leave the domain.
            domain = self._survey.get("domain") or "rows that all models can use"
            self._X = X.copy()
            self._X[domain] = np.isin(np.arange(len(X)), rows)
            survey = {**self._survey, "domain": domain}
            self._models = [clone(model).set_params(survey=survey) for model in self._models]
            return
        self._X = X.iloc[rows]
        if self._weights is not None and not is_column_name(self._weights):
            self._weights = np.asarray(self._weights)[rows]

    def statistics(self) -> pd.DataFrame:
        """A row for each model. A criterion that no model has is left out."""
        names = ["nobs", "df_model", "llf", *_CRITERIA]
        rows = [{name: getattr(fit, name, math.nan) for name in names} for fit in self._fits]
        frame = pd.DataFrame(rows).dropna(axis=1, how="all")
        criteria = frame.filter(_CRITERIA)
        if not criteria.notna().all().any():
            remedy = 'method="gee"' if self._survey else "one method, or compare them with cv="
            warn(
                "No criterion is defined for all of these models, so each delta ranks only some. "
                f"Fit all by {remedy}.",
                DataWarning,
            )
        frame = frame.join((criteria - criteria.min()).add_prefix("delta_"))
        return frame.assign(converged=[fit.converged for fit in self._fits])

    def held_out_scores(self, cv: Any, scoring: Any, random_state: Any) -> Array:
        """A row for each model and a column for each fold. A subject is held out whole."""
        if self._survey is not None:
            raise ValueError(
                "cv holds out subjects, which would split a survey's clusters. Leave it out, and "
                "compare the models by qic, which allows for the design."
            )
        scorer = check_scorer(scoring)
        rows = min((fit._fit.rows for fit in self._fits), key=lambda own: own.subjects.max())
        positions, first = np.unique(rows.positions, return_index=True)
        X = _as_frame(self._X).iloc[positions]
        subjects = rows.subjects[first]
        frequencies = np.zeros(subjects.max() + 1)
        frequencies[subjects] = (rows.weights / rows.counts)[first]
        held_out = split_frequencies(frequencies, cv, as_generator(random_state))
        column = self._weights if is_column_name(self._weights) else None
        splits = [((frequencies - test)[subjects], test[subjects]) for test in held_out]
        tasks = [(model, X, column, *split, scorer) for model in self._models for split in splits]
        scores = run_fits(_score, tasks, *self._parallel, "Cross-validation")
        return np.reshape(scores, (len(self._models), -1))


def _check_models(models: list[Any]) -> None:
    if not all(isinstance(model, MarginalRegression) for model in models):
        raise TypeError(
            "A regression's likelihood is of the answers given the covariates, so it cannot be "
            "compared with that of a table. Give only regressions, or only models of a table."
        )
    if not all(is_same(model.survey, models[0].survey) for model in models):
        raise ValueError("Models can be compared only under one design: give all the same survey=.")


def _check_responses(rows: list[Rows]) -> None:
    if len(names := list(dict.fromkeys(own.response_name for own in rows))) > 1:
        raise ValueError(f"Models of different responses cannot be compared: these have {names}.")


def _as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    source = source_of(X)
    return pd.DataFrame(source.select(source.names))


def _fit(model: MarginalRegression, X: Any, sample_weight: Any) -> RegressionResults:
    return clone(model).fit(X, sample_weight=sample_weight).results_


def _score(
    model: MarginalRegression,
    X: pd.DataFrame,
    column: Any,
    train: Array,
    test: Array,
    scorer: Scorer,
) -> float:
    """Fit with the `train` frequencies, and score with the `test` ones."""

    def select(frequencies: Array) -> tuple[pd.DataFrame, dict[str, Any]]:
        rows = X[frequencies > 0].copy()
        frequencies = frequencies[frequencies > 0]
        if column is not None:
            rows[column] = frequencies
            return rows, {"sample_weight": column}
        return rows, {} if (frequencies == 1).all() else {"sample_weight": frequencies}

    rows, weights = select(train)
    fitted = clone(model).fit(rows, **weights)
    rows, weights = select(test)
    return call_scorer(scorer, fitted, rows, **weights)
