"""The base classes of the latent estimators: the classes of rows, outcomes, and covariates."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcat._cells.strata import Strata
from skcat._checks import check_alpha
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.options import Options
from skcat._estimators.study import Study, find_strata
from skcat._inference.fit import Fit
from skcat._inference.statement import Labels
from skcat._latent.classification import FittedRows
from skcat._latent.covariates import CovariatePatterns, covariate_terms, patterns_of
from skcat._latent.engine import LatentEngine
from skcat._latent.factors import Factor, FreeFactor, ParameterLabel
from skcat._latent.hypothesis import LatentHypothesis, LatentStatement
from skcat._latent.logit import LogitFactor
from skcat._latent.outcomes import outcome_frame, read_outcome
from skcat._latent.results import LatentResults
from skcat._progress import with_progress
from skcat._table import TableData
from skcat._table.reading.intake import is_table, table_data
from skcat._table.reading.new_rows import NewRows
from skcat._table.reading.source import as_source, column_names
from skcat._table.rows import MISSING
from skcat._typing import Array, Axes, RandomState
from skcat._warn import warn
from skcat.exceptions import DataWarning


class ClassPredictor(ConstraintFitter):
    """The base of the estimators with latent variables."""

    _accepts_gaps = True
    results_: LatentResults

    @with_progress("predicting")
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, given what a row shows.

        Gaps and unknown answers say nothing. A row that no class can give goes to the classes
        that it contradicts least. A row that lacks a covariate starts from the average sizes,
        with a warning, and a level of a covariate that the fit did not have is an error.

        Parameters
        ----------
        X : data frame, array or Table
            Records with the variables of the fit. A Table has a row for each occupied cell.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            With several latent variables, such as the waves of a Markov model, the shape is
            (n_waves, n_rows, n_classes): the waves come first, not the rows, so scikit-learn's
            ``cross_val_predict`` rejects it. A variable with fewer classes than the others has
            zeros there.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> model = LatentClassModel(random_state=0).fit(load_values())
        >>> model.predict_proba([[2, 2, 2, 2], [2, None, None, None]]).round(2)
        array([[0.04, 0.96],
               [0.65, 0.35]])
        """
        probabilities = self._class_probabilities(X)
        return probabilities[0] if len(probabilities) == 1 else probabilities

    def predict(self, X: Any) -> Array:
        """Each row's likeliest class.

        Parameters
        ----------
        X : data frame, array or Table
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            With several latent variables there is a column for each, which has its own likeliest
            class.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> model = LatentClassModel(random_state=0).fit(load_values())
        >>> model.predict([[2, 2, 2, 2], [1, 1, 1, 1]]).tolist()
        [1, 0]
        """
        classes = self._class_probabilities(X).argmax(axis=2)
        return classes[0] if len(classes) == 1 else classes.T

    def _class_probabilities(self, X: Any) -> Array:
        return self._fitted_rows(self._encode(X)).class_probabilities()

    def _fitted_rows(self, rows: NewRows) -> FittedRows:
        return FittedRows.of(self.results_._fit, rows.codes)

    @with_progress("relating an outcome to the classes")
    def outcome(
        self, X: Any, y: Any, *, alpha: float = 0.05, sample_weight: Any = None
    ) -> pd.DataFrame:
        """An outcome's mean or shares in each class, corrected for misclassification.

        It is the method of Bolck, Croon and Hagenaars (2004), from each row's modal class and with
        the error rates taken as known. The outcome does not shape the classes. That modal class is
        found from the items alone, since strata and covariates may bear on the outcome too.

        Parameters
        ----------
        X : data frame, array or Table
            Records with the variables of the fit, and any others. A survey is given as its Table.
        y : array or str
            The outcome of each row, or the name of a variable of X. Rows that lack it are dropped.
        alpha : float, default=0.05
            One minus the confidence level.
        sample_weight : array or column name, optional
            The frequency of each row.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of the mean of a numeric outcome by class,
            or of the shares of any other by class and category. In a Markov model each wave has
            its classes, which are found from that wave's items.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_election
        >>> X = load_election().dropna()
        >>> model = LatentClassModel(random_state=0).fit(X.iloc[:, :12])
        >>> model.outcome(X, "party").round(2)
               estimate    se  lower  upper
        class
        0          5.11  0.07   4.96   5.25
        1          2.25  0.07   2.12   2.39
        """
        check_is_fitted(self, "results_")
        check_alpha(alpha)
        outcome = read_outcome(X, y, self._schema, sample_weight)
        if not is_table(X):
            self.results_._fit.data.design.check("outcome_in_records")
        rows = self._encode(outcome.X, sample_weight)
        frames = self.results_._frames
        return outcome_frame(frames, self._fitted_rows(rows), rows.weights, outcome, alpha)


class CovariatePredictor(ClassPredictor):
    """The base of the estimators whose classes can depend on `covariates`."""

    covariates: Any

    def _covariate_names(self, X: Any) -> list[str]:
        if self.covariates is None:
            return []
        if (data := table_data(X, None)) is None:
            names = column_names(as_source(X))
        else:
            # A survey's stratum becomes a variable where it is named.
            names = (*data.names, *data.design.columns)
        return covariate_terms(self.covariates, list(map(str, names))).variables

    def _fit_table(self, data: TableData, options: Options) -> Fit:
        if self.covariates is None and not data.covariates:
            return super()._fit_table(data, options)
        refuse_zeros(data, type(self).__name__)
        strata = find_strata(data, options.strata)
        formula = "1" if self.covariates is None else self.covariates
        table = CovariatePatterns(data, formula, strata).tabulate(data)
        with_pattern = [*(data.names[axis] for axis in strata), table.names[-1]]
        return super()._fit_table(table, replace(options, strata=with_pattern))

    def _input_table(self, fit: Fit) -> TableData:
        patterns = patterns_of(fit.data)
        return fit.data if patterns is None else patterns.input_table(fit.data)

    def _class_factor(self, augmented: Study, uses: tuple[Axes, ...], **fields: Any) -> Factor:
        """The distribution of a class, given any earlier class and the strata or covariates."""
        shape = augmented.data.shape
        if (patterns := patterns_of(augmented.data)) is None:
            if self.covariates is not None:
                raise ValueError(
                    f"{type(self).__name__} with covariates= cannot be part of another model, "
                    "whose table would cross the covariates. Fit it alone, gaps and all."
                )
            return FreeFactor.on(shape, uses, len(uses[0]) - 1, **fields)
        pattern = augmented.strata.codes[:, augmented.strata.axes.index(patterns.axis)]
        totals = np.bincount(pattern, augmented.saturated.totals)
        uses = tuple((patterns.axis, *(a for a in axes if a > patterns.axis)) for axes in uses)
        columns = tuple(map(ParameterLabel, patterns.names, patterns.terms))
        fields |= {"matrix": patterns.matrix, "columns": columns, "totals": totals}
        return LogitFactor.on(shape, uses, len(uses[0]) - 1, **fields)

    def _fitted_rows(self, rows: NewRows) -> FittedRows:
        fit = self.results_._fit
        if (patterns := patterns_of(fit.data)) is None:
            return super()._fitted_rows(rows)
        return FittedRows.with_covariates(fit, patterns, rows)

    def _class_probabilities(self, X: Any) -> Array:
        rows = self._fitted_rows(self._encode(X))
        if n_lacking := np.count_nonzero(~rows.has_covariates):
            warn(
                f"{n_lacking:,} rows lack a covariate, so their classes' probabilities rest on "
                "their answers and the average sizes.",
                DataWarning,
            )
        return rows.class_probabilities()

    def _encode(self, X: Any, sample_weight: Any = None, tabulate: bool = False) -> NewRows:
        """Only `score` tabulates. Like the fit, it leaves out the rows that lack a covariate."""
        rows = super()._encode(X, sample_weight, tabulate)
        if not tabulate or (patterns := patterns_of(self.results_._fit.data)) is None:
            return rows
        has_covariates, _ = patterns.design_of(rows.columns, rows.codes)
        return replace(rows, weights=rows.weights * has_covariates)

    def _log_probabilities(self, rows: NewRows, margin: Axes | None = None) -> Array:
        fit = self.results_._fit
        if (patterns := patterns_of(fit.data)) is None:
            return super()._log_probabilities(rows, margin)
        is_empty = (rows.codes == MISSING).all(axis=1)
        for axis in patterns.strata:
            if (rows.codes[~is_empty, axis] == MISSING).any():
                raise ValueError(
                    f"X has missing values in {patterns.source.names[axis]}, but a row is scored "
                    "given its stratum. Drop those rows."
                )
        items = fit.hypothesis.strata.other_axes
        scored = self._fitted_rows(rows).without([a for a in items if a not in (margin or items)])
        logs = np.where(is_empty, 0.0, scored.log_probabilities())
        if not self.smoothing:
            return logs
        # As in any table, smoothing spreads some more individuals evenly over the answers.
        uniform = (scored.codes[:, items] != MISSING) @ -np.log(np.take(fit.data.shape, items))
        share = self.smoothing / (self.smoothing + fit.data.total)
        return np.logaddexp(logs + math.log1p(-share), uniform + math.log(share))

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> pd.DataFrame:
        """Draw complete records from the fit, without smoothing.

        Parameters
        ----------
        n_samples : int, default=1
            The number of individuals. Their strata and covariates are those of fitted rows.
        random_state : int, RandomState or Generator, optional
            By default the estimator's own.

        Returns
        -------
        DataFrame
            A Categorical column for each item and stratum, and any covariates as they came.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> LatentClassModel(random_state=0).fit(load_values()).sample(5).shape
        (5, 4)
        """
        records = super().sample(n_samples, random_state)
        patterns = patterns_of(self.results_._fit.data)
        return records if patterns is None else patterns.expanded(records)


def state_factors(
    study: Study, augmented: Study, factors: Sequence[Factor], description: str, **details: Any
) -> LatentStatement:
    """A statement whose parameters are those of the `factors`. `details` go to its hypothesis."""
    if (patterns := patterns_of(study.data)) is not None:
        description += f" The classes follow a logit model in {patterns.formula}."
        details["has_covariates"] = True
    return LatentStatement(
        hypothesis=LatentHypothesis.of(
            LatentEngine(), study.saturated, augmented.saturated, tuple(factors), **details
        ),
        description=description,
        labels=partial(_labels, factors, augmented.data, augmented.strata),
        latent_names=augmented.data.names[len(study.data.names) :],
        reports_factors=True,
    )


def _labels(factors: Sequence[Factor], data: TableData, strata: Strata) -> Labels:
    labels = [label for factor in factors for label in factor.parameter_labels(data, strata)]
    probabilities = [place for place, label in enumerate(labels) if label.is_probability]
    # Probabilities cannot all be zero, so where there are coefficients only they form terms.
    has_coefficients = len(probabilities) < len(labels)
    terms: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        if not (has_coefficients and label.is_probability):
            terms.setdefault(label.term, []).append(place)
    return Labels.of([label.name for label in labels], terms).as_probabilities(probabilities)


def refuse_zeros(data: TableData, family: str) -> None:
    if len(data.zeros):
        raise ValueError(
            f"Structural zeros tie answers together within a class, which {family} rules out. "
            "State the model as LatentModel(LoglinearModel(...), latent=...)."
        )
