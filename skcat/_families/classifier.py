"""Any model of a table as a classifier of one of its variables."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from skcat._estimators.base import check_model
from skcat._estimators.class_probabilities import log_weights
from skcat._estimators.options import check_options
from skcat._estimators.prediction import Predictors
from skcat._estimators.schema import Schema, forget_fit
from skcat._estimators.wrapper import ModelSearch, template_of
from skcat._families.loglinear import LoglinearModel
from skcat._families.supplemented import wrapped_for_gaps
from skcat._progress import with_progress
from skcat._results.intervals import Interval
from skcat._results.results import Results
from skcat._table import TableData
from skcat._table.declare import declared_apart
from skcat._table.labels import label_key, plain, positions, show, spelt_apart
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.intake import choose_weights, is_table, table_of_records
from skcat._table.reading.records import Records, read_records
from skcat._table.reading.source import as_eager, series_values
from skcat._table.rows import MISSING, recode
from skcat._typing import Array


@dataclass(repr=False, eq=False)
class TableClassifier(ClassifierMixin, BaseEstimator):
    """Fit a model to the table of the features and the class, and predict from P(y | x).

    Parameters
    ----------
    model : skcat model, optional
        A model of the table whose last variable is the class. By default naive Bayes, which
        takes thousands of features. Predictions use the model's `smoothing`. A
        `StepwiseLoglinear` chooses the model from the training data.

        Gaps in the features are taken to be missing at random, unless the model has
        ``missingness=``. If training has any, the model is fitted inside a
        `SupplementedMarginsModel`; in new rows they are summed out.
    target : str, default="y"
        The name of the class in the table, for formulas. No column of X may have it.

    Attributes
    ----------
    classes_ : ndarray
        The classes, sorted. In the table a Categorical keeps its own order.
    model_ : skcat model
        The fitted clone of `model`, or of its wrapper if training had gaps.
    path_ : DataFrame
        If `model` is a search, the steps that it took.
    results_ : Results
        Its results. Unless `smoothing` is zero, `fit` does not warn of estimates on the boundary,
        which cannot harm predictions; `summary` reports them.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had names that are all text.

    Notes
    -----
    If training lacked a combination of labels, a loglinear model predicts from its formula, and so
    does a logit model that has the features as `strata`. With ``linear(x)`` or ``power(x, 2)``,
    both follow their fitted curve to a new value of x. Any other label that training lacked is
    summed out, like a gap. Where the fit says nothing of a row, as when it needs an interaction
    that training never saw, or a parameter that is infinite, the prediction is the share of each
    class in the fit. A class that would put the row in a structural zero has probability zero.

    Examples
    --------
    >>> from skcat import GeneralizedLoglinear, TableClassifier
    >>> from skcat.datasets import load_verdicts
    >>> X = load_verdicts().to_records()
    >>> y = X.pop("verdict")
    >>> TableClassifier().fit(X, y).predict_proba(X).shape
    (358, 2)
    >>> logit = GeneralizedLoglinear(["y"], formula="moral + fault", strata=["moral", "fault"])
    >>> TableClassifier(logit).fit(X, y).results_.df_resid
    2
    """

    model: Any = None
    _: KW_ONLY
    target: Hashable = "y"

    # Weights are frequencies, so routing always hands them on.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    @with_progress("fitting")
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to the features and the class.

        Parameters
        ----------
        X : data frame or array
            Categorical features, one row an individual.
        y : array of shape (n_rows,)
            The classes, with no gaps.
        sample_weight : array or column name, optional
            The frequency of each row, which may be fractional.

        Returns
        -------
        self
            The fitted classifier.

        Examples
        --------
        >>> from skcat import TableClassifier
        >>> TableClassifier().fit([["a"], ["b"]], ["no", "yes"]).classes_.tolist()
        ['no', 'yes']
        """
        forget_fit(self)
        if is_table(X):
            raise TypeError(
                "TableClassifier takes records and their classes. For a Table, pass the columns "
                "of table.to_frame() as X, y and sample_weight."
            )
        model = LoglinearModel() if self.model is None else template_of(self.model)
        model = clone(check_model(model, "model"))
        if model._covariate_names(X):
            raise ValueError(
                "TableClassifier takes every feature as a variable of one table, so its model "
                "cannot have covariates=. Leave that out, or use MarginalRegression."
            )
        options = model._options()
        check_options(options)
        weights = choose_weights(sample_weight, model._count_column())
        apart = declared_apart(options.categories)
        features = read_records(as_eager(X), weights, merge=False, apart=apart)
        column, classes = _read_classes(y, apart)
        records = self._join(features, column)
        if self.model is None:
            model.set_params(formula=[(name, self.target) for name in features.names])
        data = table_of_records(
            records, options.categories, options.structural_zeros, options.strata
        )
        if isinstance(self.model, ModelSearch):
            model, self.path_ = self.model._choose(data, lambda each: wrapped_for_gaps(each, data))
        model = wrapped_for_gaps(model, data)
        model._fit_data(data, options, warn_of_boundary=not options.smoothing)
        # If the class is a stratum, rows that show nothing else still count towards its share.
        model._predictors = Predictors(model.results_._fit.for_whole_strata())
        data = model.results_._fit.data
        self._schema = Schema.of(_without_target(data), X, weights)
        self._schema.describe(self)
        self.model_ = model
        self.classes_ = classes
        return self

    def _join(self, features: Records, column: Column) -> Records:
        if not isinstance(self.target, Hashable) or self.target is None:
            raise TypeError(f"target must be a name for the class, not {self.target!r}.")
        if str(self.target) in map(str, features.names):
            raise ValueError(
                f"X has a column {self.target!r}, which is the name that target gives the class. "
                "Drop the column if it is the class, or else choose another target."
            )
        if (n_rows := len(features.columns[0].codes)) != len(column.codes):
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {n_rows} and {len(column.codes)}."
            )
        names = (*features.names, self.target)
        columns = [*features.columns, column]
        return features._replace(names=names, columns=columns)

    @property
    def results_(self) -> Results:
        """The results of the fitted model."""
        check_is_fitted(self, "model_")
        return self.model_.results_

    def summary(
        self,
        alpha: float = 0.05,
        *,
        full: bool = False,
        exp: bool = False,
        interval: Interval = "wald",
    ) -> Any:
        """The report of the fitted model: ``results_.summary()``.

        Parameters
        ----------
        alpha, full, exp, interval
            As for `Results.summary`.

        Examples
        --------
        >>> from skcat import TableClassifier
        >>> "Hypothesis" in str(TableClassifier().fit([["a"], ["b"]], [0, 1]).summary())
        True
        """
        return self.results_.summary(alpha, full=full, exp=exp, interval=interval)

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of each class's probability, free of underflow.

        Parameters
        ----------
        X : data frame or array
            Rows with the features of the fit.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            A column for each of `classes_`.

        Examples
        --------
        >>> from skcat import TableClassifier
        >>> TableClassifier().fit([["a"], ["b"]], [0, 1]).predict_log_proba([["a"]]).round(3)
        array([[-0.182, -1.792]])
        """
        check_is_fitted(self, "model_")
        rows = self._schema.encode(self, X.to_records() if is_table(X) else X)
        classes = np.array(positions(self.classes_, self.results_._fit.data.labels[-1]))
        # The table of an array lacks a class whose rows all had zero weight.
        fitted = classes >= 0
        logs = np.full((len(rows.codes), len(classes)), -np.inf)
        logs[:, fitted] = log_weights(self.model_, rows, classes[fitted].tolist())
        return special.log_softmax(logs, axis=1)

    @with_progress("predicting")
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : data frame or array
            Rows with the features of the fit.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            A column for each of `classes_`.

        Examples
        --------
        >>> from skcat import TableClassifier
        >>> TableClassifier().fit([["a"], ["b"]], [0, 1]).predict_proba([["a"], ["new"]]).round(3)
        array([[0.833, 0.167],
               [0.5  , 0.5  ]])
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """The likeliest class.

        Parameters
        ----------
        X : data frame or array
            Rows with the features of the fit.

        Returns
        -------
        ndarray of shape (n_rows,)
            One of `classes_` for each row.

        Examples
        --------
        >>> from skcat import TableClassifier
        >>> TableClassifier().fit([["a"], ["b"]], ["no", "yes"]).predict([["b"]]).tolist()
        ['yes']
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of individuals whose class is predicted rightly.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
            The accuracy.

        Examples
        --------
        >>> from skcat import TableClassifier
        >>> TableClassifier().fit([["a"], ["b"]], [0, 1]).score([["a"], ["a"]], [0, 1], [3, 1])
        0.75
        """
        check_is_fitted(self, "model_")
        X = X.to_records() if is_table(X) else as_eager(X)
        likeliest = self.predict_proba(X).argmax(axis=1)
        weights = None
        if sample_weight is not None:
            weights = self._schema.encode(self, X, sample_weight).weights
        column, _ = _read_classes(y, spelt_apart([self.classes_]))
        classes = recode(column.codes, positions(column.labels, list(self.classes_)))
        check_consistent_length(classes, likeliest)
        return float(np.average(classes == likeliest, weights=weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = True
        return tags


def _read_classes(y: Any, apart: frozenset) -> tuple[Column, Array]:
    """The class as a variable of the table, and its sorted values."""
    if y is None:
        raise ValueError("TableClassifier requires y to be passed, but the target y is None.")
    values = column_or_1d(y, warn=True)
    column = read_column(series_values(y, values), "y", apart=apart)
    if len(gaps := np.flatnonzero(column.codes == MISSING)):
        raise ValueError(
            f"Input y contains NaN, None or blank text, first in row {gaps[0]}. Drop the rows "
            "whose class is unknown."
        )
    check_classification_targets(values)
    classes = np.unique(values)
    # Of spellings that the table merged, the class is the one that it kept.
    kept = set(map(label_key, column.labels))
    is_kept = [label_key(plain(each)) in kept or not isinstance(each, str) for each in classes]
    classes = classes[is_kept]
    if len(set(positions(classes, column.labels))) < len(classes):
        raise ValueError(f"y spells one class in two ways: {show(classes.tolist())}.")
    return column, classes


def _without_target(data: TableData) -> TableData:
    """The features' names and labels, with no rows."""
    none = data.codes[:0, :-1]
    return replace(
        data,
        names=data.names[:-1],
        labels=data.labels[:-1],
        ordered=data.ordered[:-1],
        codes=none,
        counts=data.counts[:0],
        zeros=none,
    )
