"""Maximum likelihood on a listed table with gaps: accelerated EM, finished by Newton's method.

EM (Dempster, Laird and Rubin 1977) fits the loglinear part alone, and is only a start. It is quick
far from the estimate, but slow near it and near the boundary.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.joint import fit_joint
from skcat._fitting.loglinear import newton
from skcat._fitting.marginal.fit import solve_problem
from skcat._fitting.marginal.problem import MarginalProblem, on_cells
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._likelihood.observations import Observations
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.interior_point.program import PartialCounts
from skcat._numerics.linear_algebra import inverse_root, padded_places
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._numerics.squarem import EMStep, accelerate
from skcat._typing import Array

_FEWER_VARIABLES = "Leave out variables that the model does not need, or add a loglinear part."
# EM slows down near the estimate, and most near the boundary, so Newton's method soon takes over.
_CYCLES = 6
_INTERIOR_CYCLES = 18
# Shares of a uniform table that keep tables positive: at most in every step of EM, in a start
# that was given, and in the first completed table.
_PRIOR = 1e-2
_IN_GUESS = 1e-6
_IN_FIRST_TABLE = 1e-3
# A loglinear fit that is only a start, or one M-step, need not be close.
_ROUGH_TOLERANCE = 1e3
_ROUGH_STEPS = 20
# An M-step reuses the information until some cell has changed by this share.
_LARGEST_DRIFT = 0.1
# A scoring step that moves a log further than this needs a line search.
_SAFE_STEP = 0.5


def fit_incomplete(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None = None
) -> Solution:
    """`start` is a nearby estimate, such as the fit that a bootstrap sample was drawn from."""
    data = Observations.of(hypothesis.whole.space, counts)
    table, n_iter = em_start(hypothesis, data, settings, start)
    if hypothesis.joint is not None:
        solution = fit_joint(hypothesis, data, settings, table, n_iter)
    else:
        remaining = replace(settings, max_iter=settings.max_iter - n_iter)
        solution = _fit_cells(hypothesis, data, remaining, table)
        solution = replace(solution, n_iter=solution.n_iter + n_iter)
    return replace(solution, solver="em")


def _fit_cells(
    hypothesis: Hypothesis, data: Observations, settings: Settings, start: Array
) -> Solution:
    """With no joint part, the partial rows join the constrained problem as further terms."""
    cells = hypothesis.whole.allowed
    if hypothesis.blocks:
        constraints = constraints_of(hypothesis)
    else:
        # The saturated estimate meets the totals by itself, and has no mass where nobody can be.
        constraints = constraints_of(replace(hypothesis, poisson=True))
        cells = cells & (data.completed(start) > 0)
    positions = np.flatnonzero(cells)
    unknowns = on_cells(constraints, Counts(data.space.cell_codes(positions), data.complete[cells]))
    rows, length = padded_places(constraints.margins.strata.locate(data.partial.codes))
    counts = np.zeros((constraints.n_batches, length))
    counts.flat[rows] = data.partial.values
    padding = sparse.eye_array(counts.size, format="csr")[:, rows]
    partial = PartialCounts(counts, padding @ data.incidence[:, positions])
    problem = MarginalProblem(unknowns, constraints, partial=partial)
    if hypothesis.blocks:
        task = "A model of margins on incomplete data"
        size = problem.program.dense_size
        FACTORED_PARAMETERS.check(size, task, _FEWER_VARIABLES)
        MATRIX_ENTRIES.check(size * counts.size, task, _FEWER_VARIABLES)
    return solve_problem(hypothesis, problem, settings, start[cells])


def em_start(
    hypothesis: Hypothesis,
    data: Observations,
    settings: Settings,
    start: Distribution | None = None,
) -> tuple[Array, int]:
    """A positive table near the estimate under the joint part alone, and its cycles of EM."""
    component = hypothesis.whole
    allowed = component.allowed
    occupied = data.complete > 0
    total = data.complete.sum() + data.partial.values.sum()
    uniform = allowed * (total / allowed.sum())
    step = None if component.design is None else _Scoring(component)
    if step is not None and not len(data.partial.values):
        return step.fit(data.complete + uniform / 2), 0
    is_interior = (
        step is not None and occupied.any() and facial_set(component, occupied)[allowed].all()
    )
    # A little mass in every cell keeps EM off the boundary, which Newton's method settles.
    prior = uniform * (0.0 if is_interior else min(_PRIOR, 1 / total))

    guess = uniform if start is None else start.margins(component.space) + _IN_GUESS * uniform
    table = data.completed(guess) + _IN_FIRST_TABLE * uniform
    table = table if step is None else step.fit(table)
    cycles = min(_INTERIOR_CYCLES if is_interior else _CYCLES, settings.max_iter)
    end = accelerate(_TableEM(data, prior, table > 0, step), table, cycles, settings)
    return end.values, end.n_iter


@dataclass(frozen=True, eq=False)
class _TableEM:
    """EM for a listed table on `support`, with the counts `prior` added to the data."""

    data: Observations
    prior: Array
    support: Array
    m_step: "_Scoring | None"

    def step(self, table: Array) -> EMStep:
        counts = (self.data.complete + self.prior)[self.support]
        of_complete = float(counts @ np.log(table[self.support]) - table.sum())
        completed = self.data.completed(table) + self.prior
        updated = completed if self.m_step is None else self.m_step(completed, table)
        return EMStep(of_complete - self.data.partial_loss(table), completed, updated)

    def from_logs(self, logs: Array) -> Array:
        return np.exp(logs.clip(*LOG_RANGE)) * self.support


class _Scoring:
    """An M-step for a loglinear model: one scoring step, with the information of a recent table."""

    def __init__(self, component: LoglinearComponent) -> None:
        self._component = component
        self._design = component.basis.design
        self._at: Array | None = None

    def fit(self, counts: Array, start: Array | None = None, max_iter: int = _ROUGH_STEPS) -> Array:
        component = self._component
        settings = Settings(tol=_ROUGH_TOLERANCE, max_iter=max_iter)
        fit = newton(self._design, component.offset, counts, component.allowed, settings, start)
        return fit.values

    def __call__(self, completed: Array, table: Array) -> Array:
        design = self._design
        if design.groups is None:
            if self._at is None or (np.abs(table - self._at) > _LARGEST_DRIFT * table).any():
                self._at = table
                self._root = inverse_root(design.information(table))
            change = design.apply(self._root @ (self._root.T @ design.totals(completed - table)))
            if np.abs(change[self._component.allowed]).max() < _SAFE_STEP:
                return table * np.exp(change * self._component.allowed)
        return self.fit(completed, table, max_iter=1)
