"""What the results of a fit to a survey report beside the usual."""

from typing import cast

import pandas as pd

from skcat._inference.fit import Fit
from skcat._inference.goodness import likelihood_ratio, pearson
from skcat._inference.nested import (
    at_restricted_fit,
    conditional_likelihood_ratio,
    conditional_pearson,
    df_between,
)
from skcat._limits import LimitError, format_size
from skcat._results.summary.draft import Draft
from skcat._results.summary.formatting import counted, rounded
from skcat._survey.asymptotics import SurveyAsymptotics
from skcat._survey.design_effects import DesignEffects
from skcat._survey.variances import SurveyVariance
from skcat._warn import warn
from skcat.exceptions import DataWarning


def _asymptotics_of(fit: Fit) -> SurveyAsymptotics:
    return cast(SurveyAsymptotics, fit.asymptotics)


def rao_scott(fit: Fit, wider: Fit | None) -> pd.DataFrame:
    asymptotics = _asymptotics_of(fit)
    if wider is None:
        effects = asymptotics.effects
        statistics = (likelihood_ratio(fit), pearson(fit))
    else:
        df = df_between(wider, fit)
        effects = asymptotics.effects_within(df, lambda: at_restricted_fit(wider, fit))
        try:
            statistics = conditional_likelihood_ratio(wider, fit), conditional_pearson(wider, fit)
        except LimitError:  # X² between two fits sums over every cell.
            statistics = conditional_likelihood_ratio(wider, fit), float("nan")
    if message := _too_many_constraints(effects):
        warn(message, DataWarning)
    rows = [
        {
            "statistic": statistic,
            "design_effect": effects.mean,
            "pvalue_first_order": effects.first_order_pvalue(statistic),
            "df_num": effects.df_num,
            "df_den": effects.df_num * effects.design_df,
            "pvalue": effects.pvalue(statistic),
        }
        for statistic in statistics
    ]
    return pd.DataFrame(rows, index=["likelihood_ratio", "pearson"])


def _too_many_constraints(effects: DesignEffects) -> str:
    if effects.df <= effects.design_df:
        return ""
    return (
        f"The test has {format_size(effects.df)} constraints, which is more than the design's "
        f"{effects.design_df} df. There is then no Wald test, and the Rao-Scott test rejects too "
        "seldom. Test fewer constraints at a time, by compare_lr_test."
    )


def describe(fit: Fit, sample: SurveyVariance) -> dict[str, str]:
    """The lines of the summary's head that a survey replaces or adds."""
    groups = ", ".join(str(fit.data.names[axis]) for axis in fit.hypothesis.strata.axes)
    within = f"; probabilities are within groups of {groups}" if groups else ""
    return {
        "Sample": f"N = {counted(fit.n_individuals, 'individual')}, weighted",
        "Sampling": f"survey design with {sample.df:,} df: {sample.describe()}; variances by "
        f"linearisation{within}",
        "Method": "weighted (pseudo) maximum likelihood, with design-based inference",
    }


def write_design_effect(fit: Fit, draft: Draft) -> None:
    asymptotics = _asymptotics_of(fit)
    if fit.df_resid <= 0 or not fit.likelihood.has_saturated:
        effect = asymptotics.parameters_effect(fit.df_model)
        draft.explain(f"The parameters' mean design effect is {rounded(effect, 3)}.")
        return
    effects = asymptotics.effects
    draft.explain(
        f"The design effect of the test is {rounded(effects.mean, 3)}. The statistics are shown "
        "uncorrected; their p-values are Rao and Scott's of second order, on "
        f"F({rounded(effects.df_num, 2)}, {rounded(effects.df_num * effects.design_df, 2)}), and "
        "the Wald test's is Korn and Graubard's. See results.rao_scott()."
    )
    if message := _too_many_constraints(effects):
        draft.note(message)
