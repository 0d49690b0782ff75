"""Choose the likelihood from the data, and the fitter from the hypothesis and the likelihood."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from skcat._cells.completions import count_completions
from skcat._cells.counts import Counts, count_cells
from skcat._cells.distribution import Distribution
from skcat._fitting.incomplete import em_start, fit_incomplete
from skcat._fitting.joint import fit_joint
from skcat._fitting.loglinear import fit_loglinear
from skcat._fitting.marginal.fit import fit_constrained
from skcat._fitting.on_tree import fit_on_tree
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import cliques_of
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._likelihood.likelihood import Estimate, Likelihood
from skcat._likelihood.observations import Observations
from skcat._limits import FACTORED_PARAMETERS, LISTED_CELLS, MATRIX_ENTRIES
from skcat._numerics.settings import Settings
from skcat._progress import with_progress

# Up to this many cells a list is faster, since each clique costs a fixed time in Python.
# The time for a list also grows with the parameters, once they are more than a few.
FEW_CELLS = 20_000
_FEW_PARAMETERS = 50
# A list also wins unless the table has this many times the cells of its cliques.
LEAST_SAVING = 10

_CHAIN = "LoglinearModel(list(itertools.pairwise(X.columns)))"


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
        is_on_tree=_uses_tree(hypothesis, counts, settings),
    )


@with_progress("fitting the saturated model")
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
    if _uses_tree(hypothesis, counts, settings):
        return fit_on_tree(hypothesis, counts, settings, start)
    if counts.has_gaps:
        _require_listable(hypothesis, counts, settings)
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


def table_on_model(hypothesis: Hypothesis, counts: Counts) -> Distribution | None:
    """An estimate with no negative cell that meets the model exactly; None if none is found.

    Some constraints are redundant only where the model holds. Equal log probabilities of four
    categories are three constraints on the model, and four anywhere else. So a method whose own
    estimate only comes near the model takes its ranks at this table.
    """
    try:
        if not counts.has_gaps:
            # Unlike the ML fit, this needs only the occupied cells, however the margins overlap.
            solution = minimise_on_occupied_cells(hypothesis, counts, Settings(method="mdi"))
        else:
            solution = maximise_likelihood(hypothesis, counts, Settings())
    except ValueError:  # The constraints contradict each other, or the fit is past a limit.
        return None
    return solution.fitted if solution.converged else None


def _fit_joint(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    data = Observations.of(hypothesis.whole.space, counts)
    solution = fit_joint(hypothesis, data, settings, em_start(hypothesis, data, settings)[0])
    return replace(solution, solver="lagrange") if settings.solver == "lagrange" else solution


def check_method(counts: Counts, settings: Settings) -> None:
    """Refuse a solver or data that a method other than maximum likelihood cannot use."""
    if settings.solver in ("ipf", "newton", "em"):
        raise ValueError(
            f'solver="{settings.solver}" maximises the likelihood, so it needs method="ml".'
        )
    if settings.method in ("gee", "mdi") and counts.has_gaps:
        raise ValueError(
            f'method="{settings.method}" needs a fully classified table. On incomplete data use '
            '"ml", "two_stage" or "wls".'
        )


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
    if _uses_tree(hypothesis, counts, settings):
        return fit_on_tree(hypothesis, counts, settings, solution.fitted, smoothing).fitted
    if not counts.has_gaps:
        return fit_loglinear(hypothesis, counts, settings, solution.fitted, smoothing).fitted
    cells = np.flatnonzero(hypothesis.whole.allowed)
    codes = np.vstack([counts.codes, hypothesis.whole.space.cell_codes(cells)])
    values = np.append(counts.values, np.full(len(cells), smoothing / len(cells)))
    return fit_incomplete(hypothesis, Counts(codes, values), settings, solution.fitted).fitted


# A junction tree, or a list of the cells


def _uses_tree(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> bool:
    """Whether the tree can fit this, and nothing else does it faster."""
    joint = hypothesis.joint
    if not isinstance(joint, Hierarchy) or _remedy_for_listing(hypothesis, counts, settings):
        return False
    n_cells = math.prod(joint.shape)
    if n_cells * max(joint.n_params, _FEW_PARAMETERS) <= FEW_CELLS * _FEW_PARAMETERS:
        return False
    if not counts.has_gaps and not hypothesis.blocks:
        # Complete counts are fitted by components, unless a long cycle makes a component too large.
        n_cells = max(count_cells(joint.shape, axes) for axes in joint.tree.cliques)
        if LISTED_CELLS.allows(n_cells):
            return False
    cliques = cliques_of(joint)
    return len(cliques.tree.cliques) > 1 and n_cells >= LEAST_SAVING * cliques.margins.size


def _remedy_for_listing(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> str:
    """What to change so that a hierarchical model needs no list of cells; empty if nothing."""
    if settings.method != "ml":
        return 'Use method="ml".'
    if counts.has_gaps and settings.information != "observed":
        return 'Use information="observed".'
    if len(hypothesis.zeros):
        return "Leave out the structural zeros: margins that nobody is in are fitted at zero."
    if any(block.matrix is not None for block in hypothesis.blocks):
        return "Join one loglinear model with models of small margins, given with no matrices."
    return ""


def _require_listable(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> None:
    """Refuse a fit to data with gaps that would list too much, and say what works in its place."""
    remedy = (
        "A loglinear model with small cliques lists only those. For a chain through the "
        f"columns, fit SupplementedMarginsModel({_CHAIN}) to X."
    )
    if isinstance(hypothesis.joint, Hierarchy):
        remedy = _remedy_for_listing(hypothesis, counts, settings) or remedy
    elif hypothesis.is_marginal:
        remedy = (
            "Join it with a model of the association, which lists only its cliques. For a chain "
            f"through the columns, fit SupplementedMarginsModel(SimultaneousModel([{_CHAIN}, "
            "model])) to X, and test it against the chain alone by compare_lr_test."
        )
    strata = hypothesis.strata
    task = "With gaps this model"
    n_cells = strata.n_cells
    LISTED_CELLS.check(n_cells, task, remedy)
    if hypothesis.is_marginal:
        MATRIX_ENTRIES.check(n_cells * constraints_of(hypothesis).margins.n_entries, task, remedy)
        # Each distinct row with a gap adds an unknown to Newton's step in its stratum.
        partial_rows = counts.codes[(counts.codes < 0).any(axis=1)]
        n_rows = np.bincount(constraints_of(hypothesis).margins.strata.locate(partial_rows)).max()
        FACTORED_PARAMETERS.check(min(int(n_rows), n_cells // len(strata)), task, remedy)
    MATRIX_ENTRIES.check(int(count_completions(counts.codes, strata.shape).sum()), task, remedy)
