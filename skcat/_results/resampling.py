"""The bootstrap and the exact test as methods of `Results`."""

from typing import TYPE_CHECKING, Literal

from skcat._inference.fit import Fit
from skcat._inference.nested import check_nested
from skcat._progress import watched
from skcat._results.fit_statistics import FitStatistics, fit_of
from skcat._typing import FitStatistic, RandomState

# The implementations are imported on first use, which keeps `import skcat` light.
if TYPE_CHECKING:
    from skcat._inference.resampling.exact import ExactTestResult
    from skcat._results.bootstrap import BootstrapResult


class Resampling:
    """The part of `Results` that resamples."""

    _fit: Fit

    def bootstrap(
        self,
        n_resamples: int = 999,
        *,
        statistic: FitStatistic = "likelihood_ratio",
        against: FitStatistics | None = None,
        random_state: RandomState = None,
        n_jobs: int | None = None,
    ) -> "BootstrapResult":
        """Draw tables from this fit and refit them, for a p-value and percentile intervals.

        Parameters
        ----------
        n_resamples : int, default=999
            The number of tables to draw.
        statistic : str, default="likelihood_ratio"
            Any row of `gof`.
        against : Results, optional
            A wider model's results, to test this model within that one. ``"pearson"`` is then
            the statistic of `compare_pearson_test`, and any other is this model's less the
            wider one's. The tables and the parameters are still this model's.
        random_state : int, RandomState or Generator, optional
            Seeds the tables, which do not depend on `n_jobs`.
        n_jobs : int, optional
            The number of workers on joblib's current backend.

        Returns
        -------
        BootstrapResult
            With ``statistic``, ``pvalue``, ``n_resamples``, ``n_failed``, ``conf_int()``, and
            the resampled ``statistics`` and ``params``.

        Notes
        -----
        Each stratum keeps its total, except under Poisson sampling. A fractional total is
        rounded to a whole number of individuals, at least one, who share it equally.

        On incomplete data the gaps are drawn too. A pattern's probability depends only on the
        values it shows, and is the maximum likelihood estimate under missingness at random; for
        dropout that is the observed rate after each history. Where the data leave part of a
        cell's probability unassigned, it goes to the fullest pattern in the stratum. Individuals
        with nothing observed are left out, as they are from the fit.

        A refit fails if it raises an error, does not converge or leaves the statistic
        undefined. Failures are counted and left out, with a warning.

        Examples
        --------
        >>> from skcat import SymmetryFamily
        >>> from skcat.datasets import load_vision
        >>> results = SymmetryFamily("conditional").fit(load_vision()).results_
        >>> bootstrap = results.bootstrap(99, random_state=0)
        >>> round(bootstrap.statistic, 2), bootstrap.n_failed, bootstrap.pvalue > 0.05
        (7.35, 0, True)
        >>> bootstrap.conf_int().shape
        (1, 2)
        """
        from skcat._results.bootstrap import run_bootstrap

        wider = self._wider(against)
        return run_bootstrap(self._fit, wider, statistic, n_resamples, random_state, n_jobs)

    @watched("finding an exact test")
    def exact_test(
        self,
        *,
        statistic: Literal["probability", "likelihood_ratio", "pearson"] = "probability",
        against: FitStatistics | None = None,
        alternative: Literal["two-sided", "greater", "less"] = "two-sided",
        n_resamples: int = 9999,
        random_state: RandomState = None,
    ) -> "ExactTestResult":
        """Test a loglinear model among the tables that share its sufficient statistics.

        A small set of such tables is enumerated. A large one is sampled exactly if the model is
        decomposable, or is symmetry, conditional symmetry or diagonals-parameter symmetry.
        Any other is refused, and `bootstrap` serves in its place.

        Parameters
        ----------
        statistic : {"probability", "likelihood_ratio", "pearson"}, default="probability"
            A table is extreme if its conditional probability is small, as in Fisher's test, or
            if its G² or X² is large. These use the ML fit, whatever the model's `method`.
        against : Results, optional
            A wider model's results. The statistic is then the probability of that model's
            sufficient statistics, or the conditional G² or X². If tables are sampled and that
            probability has no closed form, it is estimated from the same draws.
        alternative : {"two-sided", "greater", "less"}, default="two-sided"
            A one-sided test needs a single direction, and takes no account of `statistic`. If
            `against` has one more parameter, ``"greater"`` says that it is positive, and the
            statistic is its sufficient statistic. If this model has one degree of freedom, the
            statistic is the count of the first cell that can vary: ``"greater"`` is an odds
            ratio above one for independence, and more above the diagonal for symmetry.
        n_resamples : int, default=9999
            The number of tables to draw, if they are sampled.
        random_state : int, RandomState or Generator, optional
            Seeds those tables.

        Returns
        -------
        ExactTestResult
            With ``statistic``, ``pvalue``, ``method`` (``"enumerated"`` or ``"sampled"``) and
            ``n_resamples``.

        Examples
        --------
        Fisher's test, and the exact McNemar test:

        >>> from skcat import LoglinearModel, SymmetryFamily, Table
        >>> results = LoglinearModel().fit(Table([[3, 1], [1, 3]])).results_
        >>> round(results.exact_test(alternative="greater").pvalue, 4)
        0.2429
        >>> test = SymmetryFamily().fit(Table([[20, 12], [3, 18]])).results_.exact_test()
        >>> round(test.pvalue, 4), test.method
        (0.0352, 'enumerated')
        """
        from skcat._inference.resampling.exact import run_exact_test

        wider = self._wider(against)
        return run_exact_test(self._fit, wider, statistic, alternative, n_resamples, random_state)

    def _wider(self, against: FitStatistics | None) -> Fit | None:
        if against is None:
            return None
        wider = fit_of(against, "against")
        check_nested(wider, self._fit)
        return wider
