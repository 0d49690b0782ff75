"""`MarginalRegression`: the scikit-learn estimator."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skcat._checks import check_count
from skcat._estimators.schema import forget_fit
from skcat._formula.covariate_terms import CovariateFormula
from skcat._numerics.settings import Settings
from skcat._progress import with_progress
from skcat._regression.classes import as_encoded, class_labels
from skcat._regression.fit import fit_regression
from skcat._regression.links import LinkName
from skcat._regression.methods import FitOptions
from skcat._regression.model import find_measure
from skcat._regression.prediction import probabilities_of
from skcat._regression.results import RegressionResults
from skcat._regression.rows import Roles, read_rows, source_of
from skcat._regression.survey import RegressionSurvey
from skcat._regression.trials import read_trials, split_by_outcome
from skcat._results.intervals import Interval
from skcat._table.labels import positions, show
from skcat._table.reading.columns import read_column
from skcat._table.reading.source import Source, is_column_name
from skcat._table.roles.answers import read_response
from skcat._table.roles.covariates import Covariates, complete_rows, is_absent, take
from skcat._table.roles.subjects import Subjects
from skcat._table.roles.weights import read_weights
from skcat._table.rows import recode
from skcat._typing import Array
from skcat._warn import warn
from skcat.measures._measure import Measure

# Rounding, and the quadrature of the likelihood, allow no smaller tolerance.
_LEAST_TOL = 1e-10
# As in scikit-learn's log loss, one answer that the model rules out leaves a score finite.
_LEAST_SCORED = float(np.finfo(float).eps)


@dataclass(repr=False, eq=False)
class MarginalRegression(ClassifierMixin, BaseEstimator):
    """Regression for a categorical response that is repeated within subjects.

    The model is of each answer's probabilities, given that row's covariates, so its parameters
    compare populations. The association within subjects is modelled apart.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ trt * day + bs(age, df=4)"``. With no left side, the response is `y` in
        `fit`. Numbers and dates are slopes, and any other column a factor. It may call ``C``,
        ``linear``, ``log``, ``sqrt``, ``power``, ``center``, ``scale``, ``poly``, ``bs`` and
        ``cr``, and never runs Python.
        ``level:x`` gives x a slope for each component of the measure.
    subject : column or list of columns, optional
        Whose answer each row is. By default the rows are independent.
    time : column, optional
        When it was given: numbers, dates (counted in days) or ordered labels (a step apart).
        ``"ar1"``, ``"unstructured"`` and the check on dropout need it.
    measure : str, default="logits"
        ``"logits"`` against the first category, each with its own slopes; or
        ``"cumulative_logits"``, ``"adjacent_logits"`` or ``"continuation_logits"``, which share
        theirs. Each component has its own intercept.
    association : {"exchangeable", "independence", "ar1", "unstructured"}, default="exchangeable"
        Under ``"gee"`` it is a working one: correlations for two categories, and for more local
        odds ratios, which have no ``"ar1"``. Under ``"ml"``, which has no ``"unstructured"``, it
        is the correlation of normals from which binary or ordered answers are cut.
    method : {"gee", "ml"}, default="gee"
        Estimating equations hold whatever the true association, if answers are missing
        completely at random. Maximum likelihood holds when they are missing at random, as when
        dropout depends on earlier answers, if the association is about right.
    cov_type : {"robust", "bias_reduced", "model"}, optional
        The sandwich; Mancl and DeRouen's correction of it, for few subjects; or the inverse
        information. By default ``"model"`` under ``"ml"`` with an association, or under a penalty,
        and otherwise ``"robust"``.
    categories : dict or list, optional
        Maps the response, a factor or the time to its labels in order. A list is the response's.
    link : {"logit", "probit", "cloglog", "log", "identity"}, default="logit"
        It replaces the logit in the measure. ``"probit"`` and ``"cloglog"`` are for two categories
        and for the cumulative and continuation measures. ``"log"`` gives risk ratios and
        ``"identity"`` risk differences, for two categories, within the range of valid risks.
    trials : column, optional
        The response is then the number of events among so many answers. The results are those of
        a row for each answer, with the categories 0 and 1.
    offset : column, optional
        It is added to each component's linear predictor, in the fit and in predictions.
    survey : dict, optional
        A sampling design, as the arguments of `Table.from_survey`, with ``domain`` as a column.
        ``{"weights": "w"}`` alone gives inverse-probability weights. With no ``cluster``, the
        subjects are the clusters, or else the rows. Standard errors are then design-based, and
        tests are t and F on the design's df. Rows that are left out still shape the design.
        Weights may vary within a subject only under ``association="independence"``.
    penalty : {"firth"}, optional
        Firth's penalised likelihood, for independent rows. Its estimates are finite under
        separation. Report them with ``interval="profile"``.
    use_t : bool, default=False
        Refer tests and intervals to t and F, on the subjects less the parameters.
    tol : float, default=1e-8
        The fit ends when a step would change the linear predictors by about this little.
    max_iter : int, default=100
        The most iterations.

    Attributes
    ----------
    results_ : RegressionResults
        Estimates, tests and predicted probabilities.
    classes_ : ndarray
        The categories, sorted as scikit-learn sorts them. The model keeps their own order. A
        declared category that nobody has is among them, which some scorers reject.
    converged_ : bool
        Whether the solver reached a solution.
    n_iter_ : int
        The iterations that it took.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names that are all text.

    Examples
    --------
    >>> from skcat import MarginalRegression
    >>> from skcat.datasets import load_koch
    >>> model = MarginalRegression("y ~ trt + day", subject="id", time="day",
    ...                            measure="cumulative_logits")
    >>> model.fit(load_koch()).results_.params.round(2).to_dict()
    {'Intercept[1]': -3.6, 'Intercept[2]': -0.84, 'trt': 1.16, 'day': 0.2}
    """

    formula: str
    _: KW_ONLY
    subject: Any = None
    time: Any = None
    measure: (
        Literal["logits", "cumulative_logits", "adjacent_logits", "continuation_logits"] | Measure
    ) = "logits"
    association: Literal["independence", "exchangeable", "unstructured", "ar1"] = "exchangeable"
    method: Literal["gee", "ml"] = "gee"
    cov_type: Literal["robust", "bias_reduced", "model"] | None = None
    categories: Any = None
    link: LinkName = "logit"
    trials: Any = None
    offset: Any = None
    survey: Mapping[str, Any] | None = None
    penalty: Literal["firth"] | None = None
    use_t: bool = False
    tol: float = 1e-8
    max_iter: int = 100

    # Weights are frequencies, so routing always hands them on.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def _options(self) -> FitOptions:
        check_count("max_iter", self.max_iter)
        if not isinstance(self.tol, Real) or not 0 <= float(self.tol) < np.inf:
            raise ValueError(f"tol must be a finite number that is not negative, not {self.tol!r}.")
        settings = Settings(tol=max(float(self.tol), _LEAST_TOL), max_iter=int(self.max_iter))
        options = FitOptions.of(self, settings)
        if options.needs_time and (self.time is None or self.subject is None):
            raise ValueError(
                f"association={self.association!r} needs time= and subject=, the columns that say "
                "when each answer was given, and by whom."
            )
        if options.needs_time and self.trials is not None:
            raise ValueError(
                f"association={self.association!r} allows a subject one answer at a time, and "
                "trials= gives it several. Use 'exchangeable' or 'independence'."
            )
        return options

    @with_progress("fitting")
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : data frame or array
            A row for each answer, in any order. Columns that nothing names are ignored. A row
            with no response counts as absent, and one that lacks a covariate is dropped with a
            warning.
        y : array of shape (n_rows,), optional
            The response, if the formula names none that X has. scikit-learn's meta-estimators
            replace its labels by codes, so an ordered response is safer in X and the formula.
            `y` then only gives the categories their names in `classes_`.
        sample_weight : array or column name, optional
            The frequency of each row's subject. Sampling and propensity weights go in `survey`.

        Returns
        -------
        self
            The fitted model.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> X = load_ohio()
        >>> MarginalRegression("age + smoke", subject="id").fit(X, X.pop("resp")).converged_
        True
        """
        forget_fit(self)
        options = self._options()
        measure = find_measure(self.measure)
        source = source_of(X)
        formula = CovariateFormula.of(self.formula, source.names)
        column = _response_column(formula.response, source, y)
        roles = Roles.of(source, column, self, sample_weight)
        survey = None if self.survey is None else RegressionSurvey(source, self.survey)
        if survey:
            roles = replace(roles, design=survey.names, has_clusters=survey.has_clusters)
        named = [*roles.names, roles.offset, *roles.design]
        reserved = [name for name in named if name and name != roles.time]
        terms = formula.expand(source.names, [*reserved, *source.index_names])
        name = formula.response or _name_of(y, terms.variables)
        categories = self.categories
        if column is None:
            categories = as_encoded(categories, y, name)
        is_inside = survey.is_inside if survey else None
        rows = read_rows(source, roles, terms, name, y, sample_weight, categories, is_inside)
        classes = class_labels(rows, source, column, None if roles.trials else y)
        results = RegressionResults(
            fit_regression(self.formula, terms, roles, rows, measure, options, survey)
        )
        for message, category in results._diagnostics:
            warn(message, category)
        self.results_ = results
        self.classes_, self._class_places = classes
        self._columns = [str(label) for label in source.columns]
        self._is_from_array = source.is_array
        self.converged_ = results.converged
        self.n_iter_ = results._fit.estimate.n_iter
        self.n_features_in_ = len(source.columns)
        if not source.is_array and all(isinstance(label, str) for label in source.columns):
            self.feature_names_in_ = np.array(source.columns, dtype=object)
        return self

    def _read(self, X: Any) -> tuple[Source, Covariates, int]:
        check_is_fitted(self, "results_")
        source = source_of(X)
        variables = list(self.results_._fit.rows.covariates)
        is_unnamed = self._is_from_array and set(self._columns).isdisjoint(source.names)
        if source.is_array or is_unnamed:
            # As in scikit-learn, the columns are then matched by position, with a warning.
            validate_data(self, X, reset=False, skip_check_array=True)
            source.names = self._columns
        values = source.select(variables)
        reader = self.results_._fit.rows.reader
        covariates = {name: reader.read(values[name], name) for name in variables}
        return source, covariates, len(next(iter(values.values())))

    @with_progress("predicting")
    def predict_proba(self, X: Any) -> Array:
        """The probability of each category, given the row's covariates and no other answer.

        Parameters
        ----------
        X : data frame or array
            Rows with the formula's covariates and any offset.
            They need no subject and no response.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            A column for each of `classes_`.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> model = MarginalRegression("resp ~ age", subject="id").fit(load_ohio())
        >>> model.predict_proba({"age": [-2, 1]}).round(2)
        array([[0.83, 0.17],
               [0.87, 0.13]])
        """
        _, covariates, n_rows = self._read(X)
        if gaps := [name for name, covariate in covariates.items() if is_absent(covariate).any()]:
            raise ValueError(
                f"X has missing values (NaN, None or blank text) in {show(gaps)}. Drop those rows "
                "or fill them in: a prediction needs every covariate."
            )
        return probabilities_of(self.results_._fit, covariates, n_rows)[self._class_places].T

    def predict(self, X: Any) -> Array:
        """The likeliest category.

        Parameters
        ----------
        X : data frame or array
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            One of `classes_` for each row.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_koch
        >>> model = MarginalRegression("y ~ trt + day", subject="id").fit(load_koch())
        >>> model.predict({"trt": [0, 1], "day": [3, 14]}).tolist()
        [3, 1]
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log probability of a row's answer, given its covariates.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
            Higher is better. An answer that the model rules out counts as log 2⁻⁵².

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> model = MarginalRegression("resp ~ age", subject="id").fit(load_ohio())
        >>> round(model.score(load_ohio()), 3)
        -0.425
        """
        source, covariates, n_rows = self._read(X)
        fit = self.results_._fit
        name = fit.rows.response_name
        if _response_column(fit.roles.response, source, y) is None:
            answers = read_response(y, name, n_rows)
        else:
            answers = read_column(source.select([name])[name], name)
        if not len(rows := np.flatnonzero(answers.codes >= 0)):
            raise ValueError(f"There is nothing to score: no row has an answer to {name!r}.")
        if is_column_name(sample_weight):
            (sample_weight,) = source.select(source.find(sample_weight)).values()
        rows = rows[complete_rows(covariates, rows)]
        weights = read_weights(sample_weight, Subjects.each_alone(n_rows), rows)
        rows = rows[weights > 0]
        weights = weights[weights > 0]
        if (trials := fit.roles.trials) is None:
            codes = recode(answers.codes[rows], positions(answers.labels, fit.rows.classes))
        else:
            by_outcome = read_trials(answers, source.select([trials])[trials], name, trials)
            places, codes, counts = split_by_outcome(by_outcome, rows)
            rows = rows[places]
            weights = weights[places] * counts
        covariates = {name: take(covariate, rows) for name, covariate in covariates.items()}
        probabilities = probabilities_of(fit, covariates, len(rows))[codes, np.arange(len(rows))]
        logs = np.log(np.maximum(probabilities * (codes >= 0), _LEAST_SCORED))
        return float(np.average(logs, weights=weights))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        full: bool = False,
        exp: bool = False,
        interval: Interval = "wald",
    ) -> Any:
        """The report of the fit: ``results_.summary()``.

        Parameters
        ----------
        alpha, full, exp, interval
            As for `Results.summary`.

        Examples
        --------
        >>> from skcat import MarginalRegression
        >>> from skcat.datasets import load_ohio
        >>> model = MarginalRegression("resp ~ age", subject="id").fit(load_ohio())
        >>> "537 subjects" in str(model.summary())
        True
        """
        check_is_fitted(self, "results_")
        return self.results_.summary(alpha, full=full, exp=exp, interval=interval)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.required = "~" not in str(self.formula).lstrip("~ ")
        return tags


def _response_column(name: str | None, source: Source, y: Any) -> str | None:
    """The column of X that has the answers, or None if y has them."""
    if name in source.names:
        return name
    if y is not None:
        return None
    if name is None:
        raise ValueError(
            "MarginalRegression requires y to be passed, but the target y is None. Pass it, or "
            "name the response on the left of the formula, as in 'y ~ x'."
        )
    raise source.error_for(f"the response {name!r}")


def _name_of(y: Any, covariates: list[str]) -> str:
    """A name for a response that the formula does not name: y's own if it has one."""
    own = getattr(y, "name", None)
    names = [own if isinstance(own, str) and own else "y", "y", "response"]
    return next((name for name in names if name not in covariates), "the response")
