"""The estimation methods, the associations that each has, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcat._checks import check_choice
from skcat._limits import UNSTRUCTURED_TIMES
from skcat._numerics.settings import Settings
from skcat._progress import watched
from skcat._regression.core.independence import Independent, fit_independent
from skcat._regression.core.panel import Panel
from skcat._regression.core.problem import Estimate, Problem
from skcat._regression.core.sandwich import covariance
from skcat._regression.gee.correlations import Autoregressive, Exchangeable, Unstructured
from skcat._regression.gee.equations import solve_equations
from skcat._regression.gee.odds_ratios import ExchangeableOddsRatios, UnstructuredOddsRatios
from skcat._regression.gee.working import Working
from skcat._regression.ml.autoregressive import NormalChain
from skcat._regression.ml.exchangeable import SharedNormal
from skcat._regression.ml.maximum import maximise_likelihood
from skcat._typing import Array

_CORRELATIONS = {"exchangeable": Exchangeable, "unstructured": Unstructured, "ar1": Autoregressive}
_ODDS_RATIOS = {"exchangeable": ExchangeableOddsRatios, "unstructured": UnstructuredOddsRatios}
_NORMALS: dict[str, Callable[[Panel], Any]] = {"exchangeable": SharedNormal, "ar1": NormalChain}
# The fit under independence is only a start for the others, but must go on long enough for a
# covariate that separates the answers to show.
_FOR_A_START = Settings(tol=1e-5, max_iter=200)


@dataclass(frozen=True)
class Choice:
    """How a model is to be fitted."""

    method: str
    association: str
    cov_type: str
    settings: Settings

    @classmethod
    def of(cls, method: Any, association: Any, cov_type: Any, settings: Settings) -> "Choice":
        check_choice("method", method, ("gee", "ml"))
        check_choice("association", association, ("independence", *_CORRELATIONS))
        if cov_type is None:
            cov_type = "model" if method == "ml" and association != "independence" else "robust"
        check_choice("cov_type", cov_type, ("robust", "bias_reduced", "model"))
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
    problem: Problem, overall: Array, is_ordered: bool, choice: Choice
) -> tuple[Independent, Estimate]:
    """The fit under independence, and the chosen one, which starts from it."""
    panel, name, options = problem.panel, choice.association, (choice.cov_type, choice.settings)
    is_independent = name == "independence"
    start = fit_independent(problem, overall, choice.settings if is_independent else _FOR_A_START)
    if not start.free.size:
        nothing = np.zeros_like(start.information)
        return start, Estimate(
            start.params, nothing, nothing, start.converged, start.n_iter, None, 0.0
        )
    if is_independent:
        return start, _independent(problem, start, choice)
    if choice.method == "ml":
        return start, maximise_likelihood(problem, _NORMALS[name](panel), start, *options)
    if panel.n_categories == 2:
        return start, solve_equations(problem, _CORRELATIONS[name](panel), start, *options)
    return start, solve_equations(problem, _ODDS_RATIOS[name](panel, is_ordered), start, *options)


def _independent(problem: Problem, fit: Independent, choice: Choice) -> Estimate:
    """The two methods now have one estimate, and so are given one covariance."""
    no_steps = choice.cov_type, replace(choice.settings, max_iter=0)
    if problem.probabilities(fit.params).min() < 0:
        # Where cumulative probabilities cross there is no expected information for the bread.
        found = maximise_likelihood(problem, None, fit, *no_steps)
    else:
        found = solve_equations(problem, Working(problem.panel), fit, *no_steps)
    matrix = found.covariance
    if choice.cov_type == "model":
        matrix = covariance("model", fit.information, [], fit.free)
    return Estimate(
        fit.params, matrix, found.sandwich, fit.converged, fit.n_iter, None, fit.log_likelihood
    )
