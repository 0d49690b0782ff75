"""Tests between nested latent models."""

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._inference.goodness import log_likelihood, rounding_of_likelihood
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._latent.covariates import own_strata, patterns_of
from skcat._table import decode


def check_same_classes(wider: Fit, restricted: Fit) -> None:
    """A model with fewer classes has no chi-square test within one with more."""
    wide, narrow = (
        sorted(size for size in fit.hypothesis.latent_sizes if size > 1)
        for fit in (wider, restricted)
    )
    if wide and wide != narrow:
        raise ValueError(
            "The two models have different numbers of classes or of latent variables. The "
            "smaller lies on the boundary of the larger, where the statistic is not "
            "chi-square. Use restricted.bootstrap(against=wider), or compare their BIC."
        )


def check_nested_covariates(wider: Fit, restricted: Fit) -> None:
    wide = patterns_of(wider.data)
    narrow = patterns_of(restricted.data)
    if narrow is not None and (wide is None or not wide.spans(narrow)):
        raise ValueError(
            f"The restricted model is not nested in the wider one, which lacks some of its "
            f"covariates {narrow.formula!r}. Check their order, or compare their AIC."
        )


def differ_in_covariates(first: Fit, second: Fit) -> bool:
    has_covariates = any(patterns_of(fit.data) for fit in (first, second))
    return has_covariates and set(first.data.names) != set(second.data.names)


def compare_covariates(wider: Fit, restricted: Fit, name: str) -> ChiSquareTest:
    """The likelihood-ratio test between fits whose covariates, and so whose tables, differ."""
    check_same_classes(wider, restricted)
    check_nested_covariates(wider, restricted)
    if name != "likelihood_ratio" or np.isfinite(wider.data.design.df):
        raise ValueError(
            "Models with different covariates have different tables, which only the plain "
            "likelihood-ratio test can compare. Test the covariates by wald_test_terms() of the "
            "wider model, which also allows for a survey's design."
        )
    if not _answers(wider).equals(_answers(restricted)):
        raise ValueError(
            "The two models were fitted to different rows, items or strata, so they cannot be "
            "compared. Give both only the rows that have every covariate, and leave out of X the "
            "covariates that a model does not use."
        )
    gain = log_likelihood(wider) - log_likelihood(restricted)
    df = wider.df_model - restricted.df_model
    if df < 0 or gain < -rounding_of_likelihood(wider.data.total):
        raise ValueError(
            "The restricted model has more parameters or fits better than the wider one. Check "
            "their order; if they are nested, raise the wider one's n_init."
        )
    return chi2_test(max(2 * gain, 0.0), df)


def _answers(fit: Fit) -> pd.DataFrame:
    """The counts of the items and strata, in a form that does not depend on their order."""
    data = fit.data
    strata = own_strata(data, fit.hypothesis.strata.axes)
    axes = [*strata, *fit.hypothesis.strata.other_axes]
    names = [f"{axis in strata} {data.names[axis]}" for axis in axes]
    rows = decode(data, data.codes).iloc[:, axes].set_axis(names, axis=1).astype(object).map(str)
    counts = pd.Series(data.counts).groupby([rows[name] for name in sorted(names)]).sum()
    return counts.round(9).reset_index()
