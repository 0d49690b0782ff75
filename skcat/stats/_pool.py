"""Rubin's (1987) rules, which combine the fits to several imputed data sets."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skcat._checks import check_alpha
from skcat._results.diagnostics import listing
from skcat._results.intervals import DF_MARK
from skcat._results.parameters import ParameterResults
from skcat._results.ratios import errors_of_logs
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# A standard error this small beside its estimate is rounding error.
_NO_SPREAD = 1e-12
# A standard error this small beside the width of its interval is zero, to the solver's accuracy.
_ZERO_SE = 1e-6


class _Analysis(NamedTuple):
    """What pooling needs of one fit."""

    params: pd.Series
    bse: pd.Series
    complete_df: float
    converged: bool = True
    # Whether `params` are the logarithms of the estimates, and `bse` their standard errors.
    is_log: bool = False
    # The parameters whose interval has some width, although their standard error is zero.
    on_boundary: tuple = ()


def pool(results: Any, *, alpha: float = 0.05, df: float | None = None) -> pd.DataFrame:
    """Combine the fits to multiply imputed data by Rubin's rules.

    Tests and intervals use t, on Barnard and Rubin's (1999) degrees of freedom.

    Parameters
    ----------
    results : iterable
        Two or more fits of one model, one to each imputed data set: the ``results_`` of any skcat
        estimator, or statsmodels' results. Parameters are matched by name, and latent classes
        with those of the first fit that they are most like. Or two or more frames with the columns
        ``estimate`` and ``se``, as from `estimate` or ``summary_frame``, whose rows are matched by
        label. Ratios are pooled on the log scale: those of frames with ``se_log``, those of
        ``summary_frame(exp=True)``, and the measures ``ratio_of_proportions`` and ``odds_ratios``.
        Keep such a frame's limits, by which it is recognised.
    alpha : float, default=0.05
        One minus the confidence level.
    df : float, optional
        The degrees of freedom that the analysis would have with complete data. A fit knows its
        own, and so does a frame whose intervals use t, as a survey's do, unless it was rebuilt or
        read from a file. Otherwise they are infinite.

    Returns
    -------
    DataFrame
        The columns of `Results.summary_frame`, then ``df``, and ``missing_information``: the
        fraction of the information on each parameter that the gaps have cost. For ratios ``se_log``
        stands in place of ``se``, and the test is of a ratio of one.

    Notes
    -----
    The degrees of freedom of complete data are ``nobs - df_model`` for a table, ``design_df`` for
    a survey, the subjects less the parameters for a regression, and for statsmodels
    ``df_resid_inference`` or else ``df_resid``. They are infinite where statsmodels uses z and a
    row may stand for many individuals, as in a Poisson model. For a marginal model, or if a
    table's free parameters outnumber its individuals, only those in ``params`` are counted.

    Examples
    --------
    >>> from skcat import LoglinearModel, Table
    >>> from skcat.stats import pool
    >>> imputed = [[18, 7], [9, 16]], [[17, 8], [10, 15]], [[19, 6], [9, 16]]
    >>> fits = [LoglinearModel("x0*x1").fit(Table(counts)).results_ for counts in imputed]
    >>> pool(fits).iloc[-1][["estimate", "se", "df"]].round(2).tolist()
    [1.47, 0.69, 18.19]
    """
    check_alpha(alpha)
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise ValueError(f"df must be a positive number, not {df!r}.")
    analyses = _read_all(results)
    names = analyses[0].params.index
    n_fits = len(analyses)
    estimates = np.array([each.params.to_numpy() for each in analyses])
    variances = np.array([each.bse.to_numpy() for each in analyses]) ** 2
    _warn_of_failures(analyses, ~np.isfinite(estimates + variances))

    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = estimates.mean(axis=0)
        between = (1 + 1 / n_fits) * estimates.var(axis=0, ddof=1)
        total = variances.mean(axis=0) + between
        se = np.sqrt(total)
        varies = se > _NO_SPREAD * np.abs(estimate)
        share = np.where(varies, between / total, np.nan)
        complete_df = df or min(each.complete_df for each in analyses)
        pooled_df = _barnard_rubin(share, n_fits, complete_df)
        statistic = np.where(varies, estimate / se, np.nan)
    half_width = np.where(varies, stats.t.isf(alpha / 2, pooled_df), 0.0) * se
    columns = {
        "estimate": estimate,
        "se": se,
        "statistic": statistic,
        "pvalue": 2 * stats.t.sf(np.abs(statistic), pooled_df),
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "df": pooled_df,
        "missing_information": share + (1 - share) * 2 / (pooled_df + 3),
    }
    frame = pd.DataFrame(columns, index=names)
    if not analyses[0].is_log:
        return frame
    ratios = ["estimate", "lower", "upper"]
    with np.errstate(over="ignore"):
        frame[ratios] = np.exp(frame[ratios])
    return frame.rename(columns={"se": "se_log"})


def _barnard_rubin(share: Array, n_fits: int, complete_df: float) -> Array:
    """The degrees of freedom, given the share of the variance that lies between the fits."""
    observed_df = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
    return 1 / (share**2 / (n_fits - 1) + 1 / observed_df)


def _read_all(results: Any) -> list[_Analysis]:
    """Each fit's parameters, in the order of the first's."""
    if isinstance(results, pd.DataFrame) or not np.iterable(results):
        raise TypeError(
            "pool takes a list of fitted results, one for each imputed data set, not "
            f"{type(results).__name__}."
        )
    fits = [getattr(each, "results_", each) for each in results]
    analyses = [_read(fit, fits[0]) for fit in fits]
    if len(analyses) < 2:
        raise ValueError(
            f"pool needs the fits to two or more imputed data sets, but got {len(analyses)}."
        )
    if len({each.is_log for each in analyses}) > 1:
        raise ValueError("Only some of these frames hold ratios, so they are on different scales.")
    names = analyses[0].params.index
    if names.empty:
        raise ValueError("These fits have no parameters to pool.")
    for number, each in enumerate(analyses):
        if each.params.index.equals(names):
            continue
        odd = names.symmetric_difference(each.params.index, sort=False)
        if len(odd) or not (names.is_unique and each.params.index.is_unique):
            raise ValueError(
                f"Fits 0 and {number} have different parameters: {listing([*map(str, odd)])}. Fit "
                "one model to every data set, and declare the categories so that all have the same."
            )
        analyses[number] = each._replace(
            params=each.params.reindex(names), bse=each.bse.reindex(names)
        )
    return analyses


def _read(fit: Any, first: Any) -> _Analysis:
    if isinstance(fit, ParameterResults):
        params, bse = fit._estimates_like(first)
        bse = bse.mask(fit._without_variance(), 0.0)
        return _Analysis(params, bse, fit._complete_df, getattr(fit, "converged", True))
    if isinstance(fit, pd.Series):
        return _read_frame(fit.to_frame().T)
    if isinstance(fit, pd.DataFrame):
        return _read_frame(fit)
    if not (hasattr(fit, "params") and hasattr(fit, "bse")):
        raise TypeError(
            "pool takes the results of fitted skcat or statsmodels models, or frames of estimates, "
            f"not {type(fit).__name__}."
        )
    report = getattr(fit, "mle_retvals", None) or {}
    converged = report.get("converged", getattr(fit, "converged", True))
    return _Analysis(_labelled(fit.params, fit), _labelled(fit.bse, fit), _test_df(fit), converged)


def _read_frame(frame: pd.DataFrame) -> _Analysis:
    if "estimate" not in frame or not ("se_log" in frame or "se" in frame):
        raise ValueError(
            "A frame to pool needs the columns estimate and se, or se_log, but this one has "
            f"{listing([*map(str, frame.columns)])}."
        )
    estimates = frame["estimate"].astype(float)
    df = frame.attrs.get(DF_MARK, math.inf)
    errors = errors_of_logs(frame)
    is_log = errors is not None
    if errors is None:
        errors = frame["se"].astype(float)
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            estimates = pd.Series(np.log(estimates.to_numpy()), index=frame.index)
    limits = frame.reindex(columns=["lower", "upper"]).astype(float)
    is_on_boundary = errors < _ZERO_SE * (limits["upper"] - limits["lower"]).clip(upper=1.0)
    on_boundary = tuple(frame.index[is_on_boundary])
    return _Analysis(estimates, errors, df, is_log=is_log, on_boundary=on_boundary)


def _test_df(fit: Any) -> float:
    """The complete-data degrees of freedom of a statsmodels fit."""
    if (of_clusters := getattr(fit, "df_resid_inference", None)) is not None:
        return float(of_clusters)
    response = getattr(getattr(fit, "model", None), "endog", 0)
    if not getattr(fit, "use_t", True) and not np.isin(response, (0, 1)).all():
        # A row may be a cell of many individuals, and df_resid counts the rows.
        return math.inf
    return float(getattr(fit, "df_resid", math.inf))


def _labelled(values: Any, fit: Any) -> pd.Series:
    """statsmodels' numbers as a Series. Those of a multinomial logit come as a matrix."""
    if np.ndim(values) == 2:
        return pd.DataFrame(values).unstack()
    if isinstance(values, pd.Series):
        return values
    names = getattr(getattr(fit, "model", None), "exog_names", None) or ()
    return pd.Series(values, index=names if len(names) == len(values) else None)


def _warn_of_failures(analyses: list[_Analysis], is_unknown: Array) -> None:
    if failed := [str(number) for number, each in enumerate(analyses) if not each.converged]:
        warn(
            f"These fits did not converge, so the pooled figures are not to be trusted: "
            f"{listing(failed)}.",
            ConvergenceWarning,
        )
    if names := [str(name) for name in analyses[0].params.index[is_unknown.any(axis=0)]]:
        warn(
            "These parameters have no finite estimate or standard error in some of the fits, so "
            f"they cannot be pooled and have no test: {listing(names)}.",
            DataWarning,
        )
    if on_boundary := dict.fromkeys(str(name) for each in analyses for name in each.on_boundary):
        warn(
            "These estimates have a standard error of zero in some of the frames, as a risk does "
            "with no events. Rubin's rules use only the standard errors, and not score or profile "
            f"limits, so the pooled intervals are too short: {listing(list(on_boundary))}.",
            DataWarning,
        )
