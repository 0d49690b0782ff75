"""The estimation methods, the associations that each has, and which of them fits a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from skcat._checks import check_choice
from skcat._limits import UNSTRUCTURED_TIMES
from skcat._numerics.settings import Settings
from skcat._numerics.variance import BiasReduced, Clustered, ModelBased, Variance
from skcat._progress import watched
from skcat._regression.copula.autoregressive import AutoregressiveNormals
from skcat._regression.copula.exchangeable import ExchangeableNormals
from skcat._regression.copula.likelihood import CorrelationStructure, maximise_copula_likelihood
from skcat._regression.gee.correlations import (
    AutoregressiveCorrelation,
    ExchangeableCorrelation,
    UnstructuredCorrelation,
)
from skcat._regression.gee.equations import solve_equations
from skcat._regression.gee.odds_ratios import ExchangeableOddsRatios, UnstructuredOddsRatios
from skcat._regression.gee.working import WorkingAssociation
from skcat._regression.independence import IndependenceFit, fit_independence, independence_estimate
from skcat._regression.panel import Panel
from skcat._regression.panel_model import PanelModel, RegressionEstimate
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
# The fit under independence must go on long enough for separation to show, even as a start.
_ITERATIONS_FOR_A_START = 200


@dataclass(frozen=True)
class FitOptions:
    """How a model is to be fitted."""

    method: str
    association: str
    cov_type: str
    settings: Settings

    @classmethod
    def of(cls, method: Any, association: Any, cov_type: Any, settings: Settings) -> "FitOptions":
        check_choice("method", method, ("gee", "ml"))
        check_choice("association", association, ("independence", *_CORRELATIONS))
        if cov_type is None:
            cov_type = "model" if method == "ml" and association != "independence" else "robust"
        check_choice("cov_type", cov_type, tuple(_VARIANCES))
        if method == "ml" and association == "unstructured":
            raise ValueError(
                "method='ml' has no association='unstructured', whose likelihood is an integral "
                "over all of a subject's answers at once. Use 'exchangeable' or 'ar1', or "
                "method='gee'."
            )
        return cls(method, association, cov_type, settings)

    @property
    def needs_time(self) -> bool:
        return self.association in ("ar1", "unstructured")

    def variance(self) -> Variance:
        return _VARIANCES[self.cov_type]()

    def check(self, panel: Panel, is_ordered: bool) -> None:
        """Refuse an association that these answers cannot have."""
        has_many = panel.n_categories > 2
        if self.method == "ml" and self.association != "independence" and has_many > is_ordered:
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


@watched()
def estimate(
    model: PanelModel, overall: Array, is_ordered: bool, options: FitOptions, variance: Variance
) -> tuple[IndependenceFit, RegressionEstimate]:
    """The fit under independence, and the chosen one, which starts from it."""
    panel = model.panel
    name = options.association
    settings = options.settings
    if name == "independence":
        start = fit_independence(model, overall, settings)
    else:
        start = fit_independence(
            model, overall, replace(settings, max_iter=_ITERATIONS_FOR_A_START)
        )
    if name == "independence" or not start.free.size:
        return start, independence_estimate(model, start, variance)
    if options.method == "ml":
        normals = _NORMALS[name](panel)
        return start, maximise_copula_likelihood(model, normals, start, variance, settings)
    if panel.n_categories == 2:
        working = _CORRELATIONS[name](panel)
    else:
        working = _ODDS_RATIOS[name](panel, is_ordered)
    return start, solve_equations(model, working, start, variance, settings)
