"""`ParameterResults`: labelled estimates and their tests, for tables and regressions alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from skcat._checks import check_alpha
from skcat._inference.reference import NormalReference, Reference
from skcat._inference.statement import Labels
from skcat._numerics.inversion import InvertibleTests
from skcat._progress import with_progress
from skcat._results.diagnostics import listing
from skcat._results.intervals import (
    Interval,
    check_interval,
    exponentiated,
    inverted_limits,
    inverted_statistics,
    marked_with_df,
)
from skcat._results.summary.draft import Draft, Parts, write_parameters, write_summary
from skcat._results.summary.formatting import counted
from skcat._results.wald.restrictions import Restrictions, read_restrictions
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# statsmodels is slow to import, so the methods that return its classes import it when called.
if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

    from skcat._results.wald.tester import WaldTester


class ParameterSource(Protocol):
    """The estimates and their covariance. Each may be computed on first use, and may hold NaN."""

    @property
    def labels(self) -> Labels: ...
    @property
    def values(self) -> Array: ...
    @property
    def standard_errors(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class GivenParameters:
    """Estimates whose covariance matrix is already at hand."""

    labels: Labels
    values: Array
    covariance: Array

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


class ModelNames(NamedTuple):
    """What statsmodels' ``summary_col`` reads from ``results.model``."""

    endog_names: str
    exog_names: list[str]


class ParameterResults:
    """The members that all results share: parameters, their tests, and a summary.

    A subclass passes its parameters to the constructor, and may override the private hooks.
    """

    def __init__(self, reported: ParameterSource) -> None:
        self._reported = reported

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._model_name()}: {', '.join(self._repr_facts())}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def model(self) -> ModelNames:
        """The names of the model and of its parameters, for statsmodels' ``summary_col``."""
        return ModelNames(self._model_name(), list(self.params.index))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, as in a survey or under ``use_t=True``."""
        return math.isfinite(self._reference.df)

    # Hooks

    def _model_name(self) -> str:
        return "a model"

    def _repr_facts(self) -> list[str]:
        """The facts in the repr, which must be cheap to compute."""
        return [counted(len(self.params), "parameter")]

    @property
    def _reference(self) -> Reference:
        """The distribution behind every p-value and interval."""
        return NormalReference()

    @property
    def _complete_df(self) -> float:
        """The independent units less the parameters, or a design's df: for `pool` and `f_test`."""
        return self._reference.df

    def _without_variance(self) -> pd.Series:
        """True for each parameter that cannot vary, and so has no test."""
        return self.bse == 0

    def _parameter_tests(self, interval: Interval) -> InvertibleTests:
        """The score or likelihood-ratio tests that each parameter has any given value."""
        raise ValueError(f'These results have no likelihood for interval="{interval}". Use "wald".')

    def _check_wald_limits(self, limits: pd.DataFrame, alpha: float) -> None:
        """Warn of Wald intervals that may cover less often than they claim."""

    def _summary_parts(self) -> Parts:
        """The summary's parts in order: each one's name, and the function that writes it."""
        return {"overview": self._write_overview, "table of parameters": self._write_parameters}

    def _summary_title(self) -> str:
        return "Results"

    def _estimates_like(self, other: Any) -> tuple[pd.Series, pd.Series]:
        """`params` and `bse`, with arbitrary signs and class labels matched to another fit's."""
        return self.params, self.bse

    def _summary_facts(self) -> dict[str, str]:
        """The lines at the head of the summary, which say what was fitted, to what, and how."""
        return {"Parameters": str(len(self.params))}

    def _write_overview(self, draft: Draft) -> None:
        draft.add_table(self._summary_title(), (), self._summary_facts().items(), n_labels=2)

    def _write_parameters(self, draft: Draft) -> None:
        frame = self.summary_frame(draft.alpha, interval=draft.interval)
        write_parameters(draft, "Parameters", frame, self._reference)

    # Estimates

    @cached_property
    @with_progress("finding the parameters")
    def params(self) -> pd.Series:
        """The parameters; NaN for those that cannot be estimated."""
        names = pd.Index(self._reported.labels.names)
        return pd.Series(self._reported.values, names, dtype=float, copy=True)

    @cached_property
    @with_progress("finding standard errors")
    def bse(self) -> pd.Series:
        """Standard errors under the sampling scheme."""
        return pd.Series(self._reported.standard_errors, self.params.index, dtype=float, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Parameters over their standard errors; NaN for one that has no variance."""
        return self.params / self.bse.mask(self._without_variance())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the parameters: normal, or from t if `use_t`."""
        return self._reference.pvalues(self.tvalues)

    @with_progress("finding intervals")
    def conf_int(self, alpha: float = 0.05, *, interval: Interval = "wald") -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.
        interval : {"wald", "score", "profile"}, default="wald"
            Wald's interval is the estimate plus or minus a multiple of its standard error. The
            others hold the values that the score test or the likelihood-ratio test accepts. They
            take a few fits for each limit, keep their level at small counts, and give a parameter
            whose estimate is infinite its one finite limit. Where the parameters of a table are
            probabilities, or restate a measure with no constraint, Wald's warns as in
            `skcat.stats.estimate`.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1, as in statsmodels. A limit that
            is not found is NaN, with a warning.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> results = SymmetryFamily("conditional").fit(load_mobility()).results_
        >>> results.conf_int().round(3).to_numpy()
        array([[0.144, 0.319]])
        """
        limits = self._limits(alpha, interval)
        if interval == "wald":
            self._check_wald_limits(limits, alpha)
        return limits

    def _limits(self, alpha: float, interval: Interval) -> pd.DataFrame:
        check_interval(interval)
        quantile = self._reference.quantile(alpha)
        if self.params.empty:
            # statsmodels' summary_col cannot format an empty frame of floats.
            return pd.DataFrame(index=self.params.index, columns=[0, 1], dtype=object)
        if interval != "wald":
            limits = inverted_limits(self._parameter_tests(interval), quantile, self.params.index)
            return pd.DataFrame(limits, self.params.index)
        margin = quantile * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @with_progress("finding standard errors")
    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the parameters.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> SymmetryFamily("two_ratios").fit(load_mobility()).results_.cov_params().shape
        (2, 2)
        """
        names = self._reported.labels.names
        return pd.DataFrame(self._reported.covariance, index=names, columns=names, copy=True)

    @with_progress("finding intervals")
    def summary_frame(
        self, alpha: float = 0.05, *, exp: bool = False, interval: Interval = "wald"
    ) -> pd.DataFrame:
        """The parameters with their tests and intervals, as one table for a paper.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.
        exp : bool, default=False
            Exponentiate ``estimate``, ``lower`` and ``upper``, which turns log odds ratios into
            odds ratios. The other columns stay on the scale of the model. There is a warning if
            some parameters are probabilities.
        interval : {"wald", "score", "profile"}, default="wald"
            As for `conf_int`. ``statistic`` and ``pvalue`` are then the signed root and the
            p-value of the same test, so that they agree with the interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``statistic``, ``pvalue``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from skcat import LoglinearModel, Table
        >>> results = LoglinearModel("x0*x1").fit(Table([[18, 7], [9, 16]])).results_
        >>> odds_ratio = results.summary_frame(exp=True).iloc[-1]
        >>> odds_ratio[["estimate", "lower", "upper"]].round(2).tolist()
        [4.57, 1.38, 15.11]
        """
        frame = self._frame_with(self.conf_int(alpha, interval=interval), interval)
        if not exp:
            return frame
        probabilities = self._reported.labels.probabilities
        if names := [name for name in frame.index if name in probabilities]:
            warn(
                "exp=True turns logarithms into ratios, but these parameters are probabilities, "
                f"whose exponentials mean nothing: {listing(names)}. Read them without exp.",
                DataWarning,
            )
        return exponentiated(frame)

    def _frame_with(self, intervals: pd.DataFrame, interval: Interval) -> pd.DataFrame:
        limits = intervals.to_numpy()
        statistics = self.tvalues.to_numpy()
        if interval != "wald":
            tests = self._parameter_tests(interval)
            statistics = inverted_statistics(tests, limits, self.params.index)
        columns = {
            "estimate": self.params.to_numpy(),
            "se": self.bse.to_numpy(),
            "statistic": statistics,
            "pvalue": self._reference.pvalues(statistics),
            "lower": limits[:, 0],
            "upper": limits[:, 1],
        }
        return marked_with_df(pd.DataFrame(columns, index=self.params.index), self._reference.df)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        full: bool = False,
        exp: bool = False,
        interval: Interval = "wald",
    ) -> "Summary":
        """A report of the hypothesis, the tests and the estimates, with notes on their limits.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level of the parameters' intervals.
        full : bool, default=False
            Show every test and every row. By default the report aims to fit on a screen: it has
            the method's own test and at most two others, and omits uninformative rows.
        exp, interval
            As for `summary_frame`. They apply to the table of parameters.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` (for booktabs) and ``as_csv``.
            Long tables are cut, and a note says where the rest is.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity
        >>> from skcat.datasets import load_vision
        >>> print(MarginalHomogeneity().fit(load_vision()).results_.summary())
        MarginalHomogeneity results
        ...
        Likelihood ratio G²    11.9872    3    0.0074
        ...
        """
        check_alpha(alpha)
        check_interval(interval)
        return write_summary(self._summary_parts(), alpha, bool(full), bool(exp), interval)

    # Tests

    def _wald_tester(self, cov_p: Any = None) -> "WaldTester":
        from skcat._results.wald.tester import WaldTester

        values = self.params.to_numpy()
        if cov_p is None:
            errors = (self.bse * self.tvalues.notna()).to_numpy()
            return WaldTester(values, errors, lambda: self.cov_params().to_numpy(), self._reference)
        matrix = np.asarray(cov_p, dtype=float)
        if matrix.shape != (len(values),) * 2 or (matrix.diagonal() < 0).any():
            raise ValueError(f"cov_p must be a covariance matrix of the {len(values)} parameters.")
        return WaldTester(values, np.sqrt(matrix.diagonal()), lambda: matrix, self._reference)

    def t_test(self, r_matrix: Any, cov_p: Any = None) -> "ContrastResults":
        """Test each row of Rβ = q on its own, as `pvalues` tests each parameter.

        Parameters
        ----------
        r_matrix : array, tuple, str or list of str
            A vector or a matrix R with a column for each parameter (pandas objects are matched
            by name); a tuple (R, q); or constraints such as ``"a[T.x] = 2 * b[T.y]"``, in a list
            or separated by commas. A name that could be read as a number goes in backticks.
        cov_p : array, optional
            A covariance matrix to use in place of `cov_params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``conf_int()``, ``statistic`` and ``pvalue``. The last two
            are numbers if there is one row. They are NaN for a row that involves a parameter
            with no estimate, or that the model does not let vary. ``summary_frame()`` labels each
            row by its hypothesis.

        Examples
        --------
        >>> from skcat import MarginalModel
        >>> from skcat.datasets import load_vision
        >>> model = MarginalModel(measure="mean", formula="0 + margin").fit(load_vision())
        >>> round(model.results_.t_test("margin[right] = margin[left]").statistic, 2)
        -3.46
        """
        hypothesis = read_restrictions(r_matrix, self._reported.labels.names)
        return self._wald_tester(cov_p).t_test(hypothesis)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, scalar: bool = True
    ) -> "ContrastResults":
        """Test all the rows of Rβ = q at once, against chi-square.

        If `use_t`, the statistic is the same, and its p-value is that of `f_test`.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        scalar : ignored
            Accepted for compatibility with statsmodels. The statistic is always a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic``, ``pvalue`` and ``df``, which leaves out redundant rows. The test
            is NaN if it involves a parameter with no estimate, if nothing in it can vary, or if
            the model rules it out, as it does probabilities that do not sum to one.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> results = SymmetryFamily("two_ratios").fit(load_mobility()).results_
        >>> results.wald_test([[1, 0], [0, 1]]).df
        2
        """
        hypothesis = read_restrictions(r_matrix, self._reported.labels.names)
        return self._wald_tester(cov_p).wald_test(hypothesis)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> "ContrastResults":
        """Test all the rows of Rβ = q at once, against an F distribution.

        The statistic is that of `wald_test` over its df, and the denominator has the individuals
        or subjects less the parameters. In a survey it is Korn and Graubard's (1990) F.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_mobility
        >>> results = SymmetryFamily("two_ratios").fit(load_mobility()).results_
        >>> results.f_test([[1, 0], [0, 1]]).df_num
        2
        """
        hypothesis = read_restrictions(r_matrix, self._reported.labels.names)
        return self._wald_tester(cov_p).f_test(hypothesis, self._complete_df)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        *,
        scalar: bool = True,
    ) -> "WaldTestResults":
        """For each term of the model, test that all its parameters are zero.

        The test of a term that an interaction contains depends on the coding: under dummy coding
        it holds at the reference level of the interaction's other variables.

        Parameters
        ----------
        skip_single : bool, default=False
            Leave out the terms that have one parameter.
        extra_constraints : list of (name, r_matrix), optional
            More hypotheses, each as for `wald_test`.
        combine_terms : list of str, optional
            For each text, also test at once all the terms whose names contain it.
        scalar : ignored
            Accepted for compatibility with statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has the columns ``statistic``, ``pvalue`` and ``df_constraint``.

        Examples
        --------
        >>> from skcat import MarginalModel
        >>> from skcat.datasets import load_symbolism
        >>> model = MarginalModel(measure="mean", formula="group + margin", strata="group")
        >>> tests = model.fit(load_symbolism()).results_.wald_test_terms()
        >>> tests.table["df_constraint"].to_dict()
        {'Intercept': 1, 'group': 1, 'margin': 2}
        """
        names = self._reported.labels.names
        terms = self._reported.labels.terms
        groups = [(term, at) for term, at in terms.items() if len(at) > int(skip_single)]
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            columns = [place for term, at in terms.items() if text in term for place in at]
            if not columns:
                raise ValueError(f"No term contains {text!r}. The terms: {listing(list(terms))}.")
            groups.append((text, columns))
        tested = [(name, Restrictions.all_zero(columns)) for name, columns in groups]
        tested += [(name, read_restrictions(r, names)) for name, r in extra_constraints or ()]
        return self._wald_tester().term_tests(tested)
