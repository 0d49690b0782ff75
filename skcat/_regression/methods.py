"""The estimation methods, the associations that each has, and which of them fits a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcat._checks import check_choice
from skcat._limits import UNSTRUCTURED_TIMES
from skcat._numerics.settings import Settings
from skcat._numerics.variance import BiasReduced, Clustered, ModelBased, Variance
from skcat._progress import with_progress
from skcat._regression.copula.autoregressive import AutoregressiveNormals
from skcat._regression.copula.exchangeable import ExchangeableNormals
from skcat._regression.copula.likelihood import CorrelationStructure, maximise_copula_likelihood
from skcat._regression.firth import FirthPenalty
from skcat._regression.gee.correlations import (
    AutoregressiveCorrelation,
    ExchangeableCorrelation,
    UnstructuredCorrelation,
)
from skcat._regression.gee.equations import solve_equations
from skcat._regression.gee.odds_ratios import ExchangeableOddsRatios, UnstructuredOddsRatios
from skcat._regression.gee.working import WorkingAssociation
from skcat._regression.independence import IndependenceFit, fit_independence, independence_estimate
from skcat._regression.links import LINKS, ProbabilityLink
from skcat._regression.panel import Panel
from skcat._regression.panel_model import OnEdgeError, PanelModel, RegressionEstimate
from skcat._regression.penalty import Penalty
from skcat._typing import Array

_CORRELATIONS: dict[str, Callable[[Panel], WorkingAssociation]] = {
    "exchangeable": ExchangeableCorrelation,
    "unstructured": UnstructuredCorrelation,
    "ar1": AutoregressiveCorrelation,
}
_ODDS_RATIOS: dict[str, Callable[[Panel, bool], WorkingAssociation]] = {
    "exchangeable": ExchangeableOddsRatios,
    "unstructured": UnstructuredOddsRatios,
}
_NORMALS: dict[str, Callable[[Panel], CorrelationStructure]] = {
    "exchangeable": ExchangeableNormals,
    "ar1": AutoregressiveNormals,
}
_VARIANCES: dict[str, Callable[..., Variance]] = {
    "robust": Clustered,
    "bias_reduced": BiasReduced,
    "model": ModelBased,
}
_PENALTIES: dict[str, type[Penalty]] = {each.name: each for each in [FirthPenalty]}
# The fit under independence must go on long enough for separation to show, even as a start.
_ITERATIONS_FOR_A_START = 200


@dataclass(frozen=True)
class FitOptions:
    """How a model is to be fitted."""

    method: str
    association: str
    cov_type: str
    link: ProbabilityLink
    penalty: type[Penalty] | None
    use_t: bool
    settings: Settings

    @classmethod
    def of(cls, estimator: Any, settings: Settings) -> "FitOptions":
        """The checked options of a `MarginalRegression`."""
        method = estimator.method
        association = estimator.association
        check_choice("method", method, ("gee", "ml"))
        check_choice("association", association, ("independence", *_CORRELATIONS))
        check_choice("link", estimator.link, tuple(LINKS))
        link = LINKS[estimator.link]
        penalty = None
        if estimator.penalty is not None:
            check_choice("penalty", estimator.penalty, tuple(_PENALTIES))
            penalty = _PENALTIES[estimator.penalty]
            penalty.check_link(link)
        if not isinstance(estimator.use_t, bool | np.bool_):
            raise ValueError(f"use_t must be True or False, not {estimator.use_t!r}.")
        is_survey = estimator.survey is not None
        if (cov_type := estimator.cov_type) is None:
            has_full_model = penalty or (method == "ml" and association != "independence")
            cov_type = "model" if has_full_model and not is_survey else "robust"
        check_choice("cov_type", cov_type, tuple(_VARIANCES))
        if is_survey and penalty:
            raise ValueError(
                f"penalty={penalty.name!r} is for a likelihood, and weighted answers have none. "
                "Under survey=, merge the categories that separate the responses."
            )
        if is_survey and cov_type != "robust":
            raise ValueError(
                f"cov_type={cov_type!r} would ignore the design. Leave it out: survey= has its own "
                "sandwich, and allows for few clusters by t tests."
            )
        if method == "ml" and association == "unstructured":
            raise ValueError(
                "method='ml' has no association='unstructured', whose likelihood is an integral "
                "over all of a subject's answers at once. Use 'exchangeable' or 'ar1', or "
                "method='gee'."
            )
        # A survey has t tests of its own.
        use_t = bool(estimator.use_t) and not is_survey
        return cls(method, association, cov_type, link, penalty, use_t, settings)

    @property
    def needs_time(self) -> bool:
        return self.association in ("ar1", "unstructured")

    def variance(self, panel: Panel, n_params: int) -> Variance:
        n_subjects = float(panel.weights.sum())
        if self.use_t and n_subjects <= n_params:
            raise ValueError(
                f"use_t=True needs more subjects than parameters, but there are {n_subjects:g} "
                f"subjects for {n_params} parameters. Use fewer terms."
            )
        return _VARIANCES[self.cov_type](df=n_subjects - n_params if self.use_t else np.inf)

    def check(self, panel: Panel, is_ordered: bool) -> None:
        """Refuse an association or a penalty that these answers cannot have."""
        if self.penalty and panel.largest > 1:
            raise ValueError(
                f"penalty={self.penalty.name!r} is for independent rows, but subjects have up to "
                f"{panel.largest:,} answers. Fit one answer for each subject, such as the last. Or "
                "leave out the penalty: interval='score' then gives the finite limits."
            )
        has_many = panel.n_categories > 2
        is_nominal = has_many and not is_ordered
        if self.method == "ml" and self.association != "independence" and is_nominal:
            raise ValueError(
                "method='ml' cuts ordered answers from normals, but measure='logits' takes these "
                f"{panel.n_categories} categories as unordered. Use an ordered measure, such as "
                "'cumulative_logits', or association='independence', or method='gee'."
            )
        if self.method == "gee" and self.association == "ar1" and has_many:
            raise ValueError(
                "Under method='gee', association='ar1' is for two categories, and the response "
                f"has {panel.n_categories}. Use 'exchangeable' or 'unstructured'"
                + (", or method='ml'." if is_ordered else ".")
            )
        if self.association == "unstructured":
            remedy = "Group the times into visits, or use association='exchangeable'."
            UNSTRUCTURED_TIMES.check(panel.n_occasions, "association='unstructured'", remedy)


def correlation_structure(association: str, panel: Panel) -> CorrelationStructure:
    return _NORMALS[association](panel)


def working_association(association: str, panel: Panel, is_ordered: bool) -> WorkingAssociation:
    if panel.n_categories == 2:
        return _CORRELATIONS[association](panel)
    return _ODDS_RATIOS[association](panel, is_ordered)


@with_progress("fitting")
def estimate(
    model: PanelModel, overall: Array, is_ordered: bool, options: FitOptions, variance: Variance
) -> tuple[IndependenceFit, RegressionEstimate]:
    """The fit under independence, and the chosen one, which starts from it.

    If estimating equations reach the edge of the valid range, the estimate is that of working
    independence, which is consistent too.
    """
    name = options.association
    settings = options.settings
    first = (
        settings if name == "independence" else replace(settings, max_iter=_ITERATIONS_FOR_A_START)
    )
    start = fit_independence(model, overall, first, options.penalty)
    if name == "independence" or not start.free.size:
        return start, independence_estimate(model, start, variance, options.penalty)
    try:
        if model.is_on_edge(start.params):
            raise OnEdgeError
        if options.method == "ml":
            normals = correlation_structure(name, model.panel)
            return start, maximise_copula_likelihood(model, normals, start, variance, settings)
        working = working_association(name, model.panel, is_ordered)
        return start, solve_equations(model, working, start, variance, settings)
    except OnEdgeError:
        if options.method == "gee":
            return start, replace(independence_estimate(model, start, variance), fell_back=True)
        raise OnEdgeError(
            f"Under link={options.link.name!r} the estimate is on the edge of the valid range, "
            "where the likelihood with an association has no derivatives. Use link='logit', and "
            "results.effects for a risk ratio or a risk difference; or method='gee'."
        ) from None
