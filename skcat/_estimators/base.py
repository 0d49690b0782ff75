"""The estimator that every family derives from. It takes the data to the results."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skcat._cells.counts import Counts
from skcat._checks import check_count
from skcat._estimators.options import Options, check_options, solver_settings
from skcat._estimators.prediction import Predictor, Predictors
from skcat._estimators.schema import Schema, forget_fit
from skcat._estimators.study import Study, find_strata, set_aside_blank_rows, state_in_full
from skcat._fitting.methods import solve
from skcat._inference.fit import Fit
from skcat._inference.statement import Statement
from skcat._limits import MATRIX_ENTRIES
from skcat._progress import with_progress
from skcat._random import as_generator
from skcat._results.intervals import Interval
from skcat._results.results import Results
from skcat._table import (
    TableData,
    align,
    as_table,
    check_scores,
    decode,
    require_complete,
)
from skcat._table.reading.intake import choose_weights
from skcat._table.reading.new_rows import NewRows
from skcat._table.rows import MISSING
from skcat._typing import Array, Axes, RandomState
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning


@dataclass(kw_only=True, repr=False, eq=False)
class ConstraintFitter(Options, DensityMixin, BaseEstimator):
    """The base of every model: a hypothesis about one table's probabilities, fitted to counts.

    Used alone it fits the saturated model. Every family takes these keyword parameters.

    Parameters
    ----------
    strata : variable or list of variables, optional
        Variables whose totals the design fixed (product-multinomial sampling). Probabilities
        sum to one in each stratum.
    sampling : {"multinomial", "poisson"}, default="multinomial"
        Under Poisson sampling no total is fixed, and `strata` only define the groups.
    categories : dict, optional
        Maps a variable to its labels in order. By default the data's own order, else sorted.
    structural_zeros : list of tuples or boolean array, optional
        Impossible cells. By default a Table's own.
    scores : dict, optional
        Maps a variable to numbers or ``"ridit"``. By default numeric labels are their own
        scores, and others score 1, 2, … in order.
    method : {"ml", "wls", "gee", "mdi", "two_stage"}, default="ml"
        Maximum likelihood; weighted least squares; Neyman's minimum chi-square; minimum
        discrimination information; or, for incomplete data, least squares after the saturated
        ML fit.
    solver : {"auto", "ipf", "newton", "lagrange", "em"}, default="auto"
        All that apply to a model reach the same estimate.
    smoothing : float, default=1.0
        Pseudo-observations spread evenly over the cells, for scores and predictions only.
    tol : float, default=1e-8
        The largest relative error allowed in the conditions for an optimum.
    max_iter : int, default=1000
        The most iterations from one start.
    n_init : int, default=1
        The number of starts, for models that can have several local maxima.
    random_state : int, RandomState or Generator, optional
        Seeds the starts after the first, and `sample` unless it is given its own.
    verbose : int, default=0
        If positive, print the solver's progress, and show a progress bar in long work.

    Attributes
    ----------
    results_ : Results
        Estimates, tests and residuals.
    converged_ : bool
        Whether the solver reached a maximum.
    n_iter_ : int
        The iterations that the best start took.
    n_features_in_ : int
        The number of variables.
    feature_names_in_ : ndarray of str
        Their names, if the data had names that are all text.

    Examples
    --------
    >>> from skcat import ConstraintFitter
    >>> from skcat.datasets import load_vision
    >>> ConstraintFitter().fit(load_vision()).results_.df_resid
    0
    """

    # Weights are frequencies, so routing always hands them on.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}
    _accepts_gaps: ClassVar[bool] = False

    if TYPE_CHECKING:
        results_: Results = field(init=False)

    def _state(self, study: Study) -> Statement:
        """The family's hypothesis about this table."""
        return Statement(study.saturated, "The saturated model: no constraint on the table.", None)

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        """Groups of variables whose labels must be aligned before the hypothesis is stated."""
        return ()

    def _count_column(self) -> Hashable | None:
        return None

    def _covariate_names(self, X: Any) -> list[str] | None:
        """The columns of X that are covariates, or None if the family cannot take any."""
        return None

    def _input_table(self, fit: Fit) -> TableData:
        """The variables by which new rows are read."""
        return fit.data

    def _options(self) -> Options:
        return self

    def _information(self) -> str:
        return "observed"

    def _explains_gaps(self) -> bool:
        """Whether being missing is an outcome, so that rows which observe nothing are data."""
        return False

    def _title(self) -> str:
        return type(self).__name__

    @with_progress("fitting")
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : data frame, array or Table
            Records, one row an individual, or a table of counts. Every column is a variable.
        y : ignored
            Accepted for scikit-learn's sake.
        sample_weight : array or column name, optional
            The frequency of each row, which may be fractional.

        Returns
        -------
        self
            The fitted model.

        Examples
        --------
        >>> from skcat import LoglinearModel, Table
        >>> round(LoglinearModel().fit(Table([[18, 7], [9, 16]])).results_.pearson_chi2, 4)
        6.5217
        """
        forget_fit(self)
        options = self._options()
        check_options(options)
        data = as_table(
            X,
            sample_weight,
            categories=options.categories,
            structural_zeros=options.structural_zeros,
            count_column=self._count_column(),
            strata=options.strata,
            covariates=self._covariate_names(X) or (),
        )
        return self._fit_data(data, options, X, sample_weight)

    def _fit_data(
        self,
        data: TableData,
        options: Options,
        X: Any = None,
        sample_weight: Any = None,
        warn_of_boundary: bool = True,
    ) -> Self:
        """Fit `data`, which was tabulated from X if there is one."""
        fit = self._fit_table(data, options)
        results = fit.engine.results(fit)
        # Finding the boundary is costly, and all that a converged fit of complete data can report.
        if warn_of_boundary or not fit.likelihood.is_complete or not results.converged:
            for message, category in results._diagnostics():
                if warn_of_boundary or category is not BoundaryWarning:
                    warn(message, category)
        counts = choose_weights(sample_weight, self._count_column())
        self._schema = Schema.of(self._input_table(fit), data if X is None else X, counts)
        self._schema.describe(self)
        self.results_ = results
        self._predictors = Predictors(fit)
        self.converged_ = results.converged
        self.n_iter_ = fit.solution.n_iter
        return self

    def _fit_table(self, data: TableData, options: Options) -> Fit:
        strata = find_strata(data, options.strata)
        if not self._accepts_gaps:
            require_complete(data, type(self).__name__)
            if options.method == "two_stage" or options.solver == "em":
                raise ValueError(
                    'method="two_stage" and solver="em" are for incomplete data. Wrap the model '
                    "in SupplementedMarginsModel, or choose another."
                )
        data, blank = set_aside_blank_rows(data, strata, self._explains_gaps())
        data = align(data, self._compared(data, strata))
        check_scores(data, options.scores)
        poisson = options.sampling == "poisson"
        study = Study.of(data, strata, poisson, options.scores, options.method)
        data, blank, statement = state_in_full(self._state, study, blank)
        settings = solver_settings(options, self._information())
        solution = solve(statement.hypothesis, Counts(data.codes, data.counts), settings)
        return Fit(data, statement, settings, solution, self._title(), options.scores, blank)

    def _encode(self, X: Any, sample_weight: Any = None, tabulate: bool = False) -> NewRows:
        """New rows in the codes of the fitted table, and their weights."""
        check_is_fitted(self, "results_")
        return self._schema.encode(self, X, sample_weight, tabulate)

    def _distribution(self) -> Predictor:
        options = self._options()
        check_options(options)
        return self._predictors.get(float(options.smoothing))

    @with_progress("scoring rows")
    def _log_probabilities(self, rows: NewRows, margin: Axes | None = None) -> Array:
        """Of each row's cell in the table or in a margin, given its stratum."""
        fit = self.results_._fit
        strata = fit.hypothesis.strata.axes
        every = range(len(fit.data.names))
        kept = every if margin is None else sorted({*margin, *strata})
        gaps = rows.codes == MISSING
        if self._accepts_gaps:
            gaps = gaps[~gaps.all(axis=1)]
        needed = strata if self._accepts_gaps else kept
        if names := [str(fit.data.names[axis]) for axis in needed if gaps[:, axis].any()]:
            raise ValueError(
                f"X has missing values (NaN, None or blank text) in {', '.join(names)}. Only "
                "SupplementedMarginsModel and the latent models score rows with gaps, and only "
                "outside the strata."
            )
        return self._distribution().log_probabilities(rows, np.isin(every, kept))

    def score_samples(self, X: Any) -> Array:
        """The log probability of each row, given its stratum and with `smoothing`.

        Parameters
        ----------
        X : data frame, array or Table
            Records with the variables of the fit. A Table has a row for each occupied cell.

        Returns
        -------
        ndarray of shape (n_rows,)
            Finite for any cell or label, unless `smoothing` is zero.

        Examples
        --------
        >>> from skcat import LoglinearModel, Table
        >>> model = LoglinearModel(smoothing=0).fit(Table([[10, 10], [10, 10]]))
        >>> model.score_samples([[0, 1]]).round(4)
        array([-1.3863])
        """
        return self._log_probabilities(self._encode(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log probability per individual, with `smoothing`.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
            Higher is better.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_vision
        >>> round(SymmetryFamily().fit(load_vision()).score(load_vision()), 3)
        -2.193
        """
        rows = self._encode(X, sample_weight, tabulate=True)
        return float(np.average(self._log_probabilities(rows), weights=rows.weights))

    @with_progress("sampling")
    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> pd.DataFrame:
        """Draw complete records from the fit, without smoothing.

        Parameters
        ----------
        n_samples : int, default=1
            The number of individuals. Strata are drawn in proportion to their totals.
        random_state : int, RandomState or Generator, optional
            By default the estimator's own.

        Returns
        -------
        DataFrame
            A Categorical column for each variable.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity
        >>> from skcat.datasets import load_vision
        >>> MarginalHomogeneity().fit(load_vision()).sample(5, random_state=0).shape
        (5, 2)
        """
        check_is_fitted(self, "results_")
        check_count("n_samples", n_samples)
        fit = self.results_._fit
        fit.require_distribution("sample")
        MATRIX_ENTRIES.check(
            n_samples * len(fit.data.names) // 8, "This sample", "Draw it in parts."
        )
        rng = as_generator(self._options().random_state if random_state is None else random_state)
        totals = fit.fitted.margins(fit.hypothesis.stratum_totals)
        sizes = rng.multinomial(n_samples, totals / totals.sum())
        codes, counts = fit.fitted.draw(fit.hypothesis.strata, sizes, rng)
        rows = rng.permutation(np.repeat(np.arange(len(counts)), counts.astype(np.intp)))
        return decode(fit.data, codes[rows])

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

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity
        >>> from skcat.datasets import load_vision
        >>> "11.987" in str(MarginalHomogeneity().fit(load_vision()).summary())
        True
        """
        check_is_fitted(self, "results_")
        return self.results_.summary(alpha, full=full, exp=exp, interval=interval)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = self._accepts_gaps
        return tags


def check_model(model: Any, what: str) -> ConstraintFitter:
    if not isinstance(model, ConstraintFitter):
        raise TypeError(
            f"{what} must be a skcat model of a table, such as LoglinearModel(), not {model!r}."
        )
    return model
