"""Choose the likelihood from the data, and the fitter from the hypothesis and the likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.incomplete import em_start, fit_incomplete
from skcat._fitting.joint import fit_joint
from skcat._fitting.loglinear import fit_loglinear
from skcat._fitting.marginal.fit import fit_constrained
from skcat._fitting.on_tree import fit_on_tree, require_listable, suits_tree
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._likelihood.likelihood import Estimate, Likelihood
from skcat._likelihood.observations import Observations
from skcat._numerics.settings import Settings
from skcat._progress import watched


def likelihood_of(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, saturated: Estimate | None = None
) -> Likelihood:
    """The likelihood of these counts. Its saturated fit is made when needed, unless it is given."""
    return Likelihood(
        hypothesis,
        counts,
        fit_saturated=partial(_fit_saturated, hypothesis, counts, settings),
        known_saturated=saturated,
        information_kind=settings.information if counts.has_gaps else "observed",
        is_on_tree=suits_tree(hypothesis, counts, settings),
    )


@watched()
def _fit_saturated(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Estimate:
    # A loose tolerance for the model must not spoil the reference that it is judged by.
    own = Settings(tol=min(settings.tol, Settings.tol))
    return maximise_likelihood(hypothesis.saturated(), counts, own)


def maximise_likelihood(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None = None
) -> Solution:
    """The ML estimate, by the quickest solver that the hypothesis allows."""
    if settings.solver != "lagrange":
        hypothesis = hypothesis.logit_as_joint
    _check_solver(hypothesis, settings.solver)
    if suits_tree(hypothesis, counts, settings):
        return fit_on_tree(hypothesis, counts, settings, start)
    if counts.has_gaps:
        require_listable(hypothesis, counts, settings)
        return fit_incomplete(hypothesis, counts, settings, start)
    if hypothesis.is_saturated:
        return Solution(hypothesis, Distribution(hypothesis.shape, counts), "closed form")
    if hypothesis.joint is None:
        return fit_constrained(hypothesis, counts, settings)
    if hypothesis.is_loglinear and settings.solver != "lagrange":
        return fit_loglinear(hypothesis, counts, settings, start)
    return _fit_joint(hypothesis, counts, settings)


def minimise_on_occupied_cells(
    hypothesis: Hypothesis, counts: Counts, settings: Settings
) -> Solution:
    """The estimate under the criterion that `settings` names, with empty cells kept at zero."""
    fitter = fit_constrained if hypothesis.joint is None else _fit_joint
    return fitter(hypothesis, counts, settings)


def _fit_joint(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    data = Observations.of(hypothesis.whole.space, counts)
    solution = fit_joint(hypothesis, data, settings, em_start(hypothesis, data, settings)[0])
    return replace(solution, solver="lagrange") if settings.solver == "lagrange" else solution


def _check_solver(hypothesis: Hypothesis, solver: str) -> None:
    if solver == "ipf" and not (
        hypothesis.is_loglinear and isinstance(hypothesis.joint, Hierarchy)
    ):
        raise ValueError(
            'solver="ipf" fits only hierarchical loglinear models of the whole table. '
            'Use solver="auto".'
        )
    if solver == "newton" and not (hypothesis.is_loglinear or hypothesis.is_saturated):
        raise ValueError(
            'solver="newton" fits only models that are loglinear in the cells, and this one has '
            'constraints of another kind. Use solver="lagrange" or "auto".'
        )


def fit_smoothed(
    solution: Solution, counts: Counts, settings: Settings, smoothing: float
) -> Distribution:
    """A loglinear model's fit to the counts plus `smoothing` spread evenly over the cells."""
    hypothesis = solution.hypothesis
    settings = Settings(tol=settings.tol, max_iter=settings.max_iter)
    if suits_tree(hypothesis, counts, settings):
        return fit_on_tree(hypothesis, counts, settings, solution.fitted, smoothing).fitted
    if not counts.has_gaps:
        return fit_loglinear(hypothesis, counts, settings, solution.fitted, smoothing).fitted
    cells = np.flatnonzero(hypothesis.whole.allowed)
    codes = np.vstack([counts.codes, hypothesis.whole.space.cell_codes(cells)])
    values = np.append(counts.values, np.full(len(cells), smoothing / len(cells)))
    return fit_incomplete(hypothesis, Counts(codes, values), settings, solution.fitted).fitted
