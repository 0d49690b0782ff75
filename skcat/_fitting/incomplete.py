"""Maximum likelihood on partly classified counts: accelerated EM, finished by Newton's method."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.em import em_start
from skcat._fitting.joint import fit_joint
from skcat._fitting.marginal.fit import solve_problem
from skcat._fitting.marginal.problem import MarginalProblem, on_cells
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._likelihood.observations import Observations
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.interior_point.program import PartialCounts
from skcat._numerics.linear_algebra import padded_places
from skcat._numerics.settings import Settings
from skcat._typing import Array

_FEWER_VARIABLES = "Leave out variables that the model does not need, or add a loglinear part."


def fit_incomplete(
    hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None = None
) -> Solution:
    """`start` is a nearby estimate, such as the fit that a bootstrap sample was drawn from."""
    data = Observations.of(hypothesis.whole.space, counts)
    table, n_iter = em_start(hypothesis, data, settings, start)
    if hypothesis.joint is not None:
        solution = fit_joint(hypothesis, data, settings, table, n_iter)
    else:
        solution = _fit_cells(
            hypothesis, data, replace(settings, max_iter=settings.max_iter - n_iter), table
        )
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
        # The saturated estimate meets the totals unasked, and has no mass where nobody can be.
        constraints = constraints_of(replace(hypothesis, poisson=True))
        cells = cells & (data.completed(start) > 0)
    positions = np.flatnonzero(cells)
    unknowns = on_cells(constraints, Counts(data.space.cell_codes(positions), data.complete[cells]))
    rows, length = padded_places(constraints.margins.strata.locate(data.partial.codes))
    counts = np.zeros((constraints.n_batches, length))
    counts.flat[rows] = data.partial.values
    placing = sparse.csr_array(
        (np.ones(len(rows)), (rows, np.arange(len(rows)))), (counts.size, len(rows))
    )
    partial = PartialCounts(counts, placing @ data.incidence[:, positions])
    problem = MarginalProblem(unknowns, constraints, partial=partial)
    if hypothesis.blocks:
        task, size = "A model of margins on incomplete data", problem.program.dense_size
        FACTORED_PARAMETERS.check(size, task, _FEWER_VARIABLES)
        MATRIX_ENTRIES.check(size * counts.size, task, _FEWER_VARIABLES)
    return solve_problem(hypothesis, problem, settings, start[cells])
