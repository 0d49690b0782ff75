"""Start by EM, and finish by EM or by Newton's method, whichever the model needs."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.tree.evidence import Evidence
from skcat._fitting.barrier_path import OptimisationResult
from skcat._fitting.on_tree.em import TreeEM
from skcat._fitting.on_tree.newton import TreeNewton
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques, cliques_of
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.boundary import first_barrier
from skcat._numerics.settings import Settings
from skcat._numerics.squarem import accelerate, maximise_with_zeros
from skcat._typing import Array

# EM that needs more cycles than this is creeping, and Newton's method takes over.
_EM_PATIENCE = 100
# Newton's method starts after these cycles of EM, with this share of a typical count in each cell.
_START_CYCLES, _START_COUNT = 3, 0.1
# A given start gets this share of that count, since EM cannot move a cell from zero.
_WARM = 1e-2


def fit_on_tree(
    hypothesis: Hypothesis,
    counts: Counts,
    settings: Settings,
    start: Distribution | None = None,
    smoothing: float = 0.0,
) -> Solution:
    """The fit to the counts, and to `smoothing` more individuals spread evenly over the cells."""
    assert isinstance(hypothesis.joint, Hierarchy)
    cliques = cliques_of(hypothesis.joint)
    cliques.check_size()
    evidence, added = cliques.evidence(counts), smoothing * cliques.even
    total, widest = counts.values.sum() + smoothing, cliques.sizes.max()
    support = _possible(hypothesis, cliques) | (added > 0)
    unit = first_barrier(counts.values, widest)
    spread = _START_COUNT * unit * widest * cliques.spread_over(support)
    guess = evidence.whole_counts + spread
    if start is not None:
        guess = (start.margins(cliques.margins) + _WARM * spread) * support

    conditionals = cliques.conditionals(guess)
    n_iter = 0
    if n_cycles := _cycles_of_em_alone(hypothesis, cliques, evidence, settings):
        em = TreeEM(cliques, evidence, added, guess > 0)
        end = maximise_with_zeros(em, conditionals, n_cycles, settings, evidence.weights.min())
        n_iter = end.n_iter
        if end.converged or n_iter >= settings.max_iter:
            fitted = cliques.distribution(total * cliques.probabilities(end.values))
            return Solution(hypothesis, fitted, "em", end.converged, n_iter)

    em = TreeEM(cliques, evidence, added + spread, guess > 0)
    end = accelerate(em, conditionals, min(_START_CYCLES, settings.max_iter - n_iter), settings)
    near = OptimisationResult(total * cliques.probabilities(end.values), n_iter + end.n_iter)
    best, losses = TreeNewton(hypothesis, cliques, evidence, added, settings, near).best()
    solver = "em" if counts.has_gaps else "lagrange" if hypothesis.blocks else "newton"
    fitted = cliques.distribution(best.table)
    return Solution(hypothesis, fitted, solver, best.converged, best.n_iter, losses)


def _possible(hypothesis: Hypothesis, cliques: Cliques) -> Array:
    """The cells outside the empty strata, unless constraints on Poisson counts may fill those."""
    if hypothesis.poisson and hypothesis.blocks:
        return np.ones(cliques.margins.size, dtype=bool)
    return cliques.within(hypothesis.strata)


def _cycles_of_em_alone(
    hypothesis: Hypothesis, cliques: Cliques, evidence: Evidence, settings: Settings
) -> int:
    """How long EM may try to finish the fit; 0 if Newton's method is needed in any case."""
    if hypothesis.blocks or not cliques.is_decomposable:
        return 0
    if not FACTORED_PARAMETERS.allows(cliques.hierarchy.n_params):
        return settings.max_iter
    # EM has one start, and can rest on a saddle point if some clique is never seen whole.
    seen = np.add.reduceat(evidence.whole_counts, cliques.margins.starts[:-1])
    return min(settings.max_iter, _EM_PATIENCE) if settings.n_init == 1 and seen.all() else 0
