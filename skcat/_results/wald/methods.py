"""The tests as methods of `Results`. statsmodels is imported when one is first called."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from skcat._results.diagnosis import listing
from skcat._results.reported import Reported
from skcat._results.wald.estimates import Estimates
from skcat._results.wald.restrictions import Restrictions, read_restrictions

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

    from skcat._results.results import Results


class WaldTests:
    """The part of `Results` that tests the parameters."""

    _reported: Reported

    def _estimates(self, covariance: Any = None) -> Estimates:
        return Estimates(cast("Results", self), covariance)

    def t_test(self, r_matrix: Any, cov_p: Any = None) -> "ContrastResults":
        """Test each row of Rβ = q on its own, against the normal distribution.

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
            with no estimate, or that the model does not let vary.

        Examples
        --------
        >>> from skcat import MarginalModel
        >>> from skcat.datasets import load_vision
        >>> model = MarginalModel(measure="mean", formula="0 + margin").fit(load_vision())
        >>> round(model.results_.t_test("margin[right] = margin[left]").statistic, 2)
        -3.46
        """
        from skcat._results.wald.contrasts import z_results

        hypothesis = read_restrictions(r_matrix, self._reported.labels.names)
        return z_results(*self._estimates(cov_p).each(hypothesis))

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, scalar: bool = True
    ) -> "ContrastResults":
        """Test all the rows of Rβ = q at once, against the chi-square distribution.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        scalar : ignored
            Accepted for statsmodels' sake. The statistic is always a number.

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
        from skcat._results.wald.contrasts import chi2_results

        hypothesis = read_restrictions(r_matrix, self._reported.labels.names)
        return chi2_results(self._estimates(cov_p).jointly(hypothesis))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        *,
        scalar: bool = True,
    ) -> "WaldTestResults":
        """For each term of the model, test that all its parameters are zero.

        Parameters
        ----------
        skip_single : bool, default=False
            Leave out the terms that have one parameter.
        extra_constraints : list of (name, r_matrix), optional
            More hypotheses, each as for `wald_test`.
        combine_terms : list of str, optional
            For each text, also test at once all the terms whose names contain it.
        scalar : ignored
            Accepted for statsmodels' sake.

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
        from skcat._results.wald.contrasts import term_results

        names, _, terms = self._reported.labels
        groups = [(term, at) for term, at in terms.items() if len(at) > int(skip_single)]
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            columns = [place for term, at in terms.items() if text in term for place in at]
            if not columns:
                raise ValueError(f"No term contains {text!r}. The terms: {listing(list(terms))}.")
            groups.append((text, columns))
        tested = [(name, Restrictions.all_zero(columns)) for name, columns in groups]
        tested += [(name, read_restrictions(r, names)) for name, r in extra_constraints or ()]
        estimates = self._estimates()
        return term_results([name for name, _ in tested], [estimates.jointly(r) for _, r in tested])
