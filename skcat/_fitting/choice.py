"""Choose a solver from the hypothesis's structure, the data's gaps and the method."""

from dataclasses import replace

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.em import em_start
from skcat._fitting.first_stage import SingularCovarianceError
from skcat._fitting.incomplete import fit_incomplete
from skcat._fitting.joint import fit_joint
from skcat._fitting.least_squares import least_squares
from skcat._fitting.loglinear import fit_loglinear
from skcat._fitting.marginal import fit_constrained
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear_structure import Hierarchy
from skcat._hypothesis.ranks import nominal_df
from skcat._likelihood.observations import Observations
from skcat._numerics.settings import Settings


def solve(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None = None
) -> Solution:
    """Estimate the expected counts. Solvers that gain from a nearby `start` use it."""
    if settings.method == "ml" and settings.solver != "lagrange":
        hypothesis = hypothesis.logit_as_joint
    _check_solver(hypothesis, counts, settings)
    if settings.method != "ml":
        return _by_other_method(hypothesis, counts, settings)
    if counts.has_gaps:
        return fit_incomplete(hypothesis, counts, settings, start)
    if hypothesis.is_saturated:
        return Solution(hypothesis, Distribution(hypothesis.shape, counts), "closed form")
    if hypothesis.joint is None:
        return fit_constrained(hypothesis, counts, settings)
    if hypothesis.is_loglinear and settings.solver != "lagrange":
        return fit_loglinear(hypothesis, counts, settings, start)
    return _fit_joint(hypothesis, counts, settings)


def _fit_joint(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    data = Observations.of(hypothesis.whole.space, counts)
    solution = fit_joint(hypothesis, data, settings, em_start(hypothesis, data, settings)[0])
    return replace(solution, solver="lagrange") if settings.solver == "lagrange" else solution


def _check_solver(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> None:
    solver = settings.solver
    if solver in ("ipf", "newton", "em") and settings.method != "ml":
        raise ValueError(f'solver="{solver}" maximises the likelihood, so it needs method="ml".')
    if solver == "ipf" and not (
        hypothesis.is_loglinear and isinstance(hypothesis.joint, Hierarchy)
    ):
        raise ValueError(
            'solver="ipf" fits only hierarchical loglinear models of the whole table. '
            'Use solver="auto".'
        )
    if (
        solver == "newton"
        and not hypothesis.is_loglinear
        and (hypothesis.joint or hypothesis.blocks)
    ):
        raise ValueError(
            'solver="newton" fits only models that are loglinear in the cells, and this one has '
            'constraints of another kind. Use solver="lagrange" or "auto".'
        )
    if counts.has_gaps and settings.method in ("gee", "mdi"):
        raise ValueError(
            f'method="{settings.method}" needs a fully classified table. On incomplete data use '
            '"ml", "two_stage" or "wls".'
        )


def _by_other_method(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    """These methods keep empty cells at zero, so the linearised fit shows whether they can work."""
    try:
        linear = least_squares(hypothesis, counts, settings)
    except SingularCovarianceError as error:
        if settings.method != "mdi":
            raise
        raise ValueError(
            f'{error.finding} method="mdi" keeps empty cells at zero, which this model cannot do. '
            'Use method="ml".'
        ) from None
    if linear.absorbed:
        raise SingularCovarianceError("the model constrains cells that no pattern tells apart")
    if settings.method != "mdi" and linear.point.count_positive() < hypothesis.n_cells:
        lost = nominal_df(hypothesis, linear.point, linear.df) - linear.df
        if lost > 0:
            raise SingularCovarianceError(
                f"empty cells leave {lost} constraint(s) with no variance"
            )
    if settings.method in ("wls", "two_stage") or not (hypothesis.joint or hypothesis.blocks):
        return Solution(
            hypothesis,
            linear.fitted,
            "least squares",
            linear.converged,
            point=linear.point,
            pooled=linear.pooled,
        )
    if hypothesis.joint is None:
        return fit_constrained(hypothesis, counts, settings)
    return _fit_joint(hypothesis, counts, settings)


def fit_smoothed(
    solution: Solution, counts: Counts, settings: Settings, smoothing: float
) -> Distribution:
    """A loglinear model's fit to the counts plus `smoothing` spread evenly over the cells."""
    hypothesis, settings = (
        solution.hypothesis,
        Settings(tol=settings.tol, max_iter=settings.max_iter),
    )
    if not counts.has_gaps:
        return fit_loglinear(hypothesis, counts, settings, solution.fitted, smoothing).fitted
    cells = np.flatnonzero(hypothesis.whole.allowed)
    codes = np.vstack([counts.codes, hypothesis.whole.space.cell_codes(cells)])
    values = np.append(counts.values, np.full(len(cells), smoothing / len(cells)))
    return fit_incomplete(hypothesis, Counts(codes, values), settings, solution.fitted).fitted
