"""Maximum likelihood for a hierarchical model with gaps or constraints, on its junction tree.

No cells are listed, so the cost is linear in the cliques. A decomposable model is fitted by EM,
with the E-step by message passing (Lauritzen 1995). Any other model, or one on which EM is slow,
is finished by Newton's method with the observed information of Louis (1982).
"""

from dataclasses import dataclass

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._fitting.barrier_path import BarrierPath, OptimisationResult
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import one_sided_rows
from skcat._hypothesis.compiled.tree_parametrisation import (
    TreeLinearisation,
    TreeParametrisation,
    TreePoint,
)
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques, cliques_of
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.boundary import first_barrier
from skcat._numerics.inequalities import unmet
from skcat._numerics.objective import Expansion
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._numerics.squarem import FLOOR, EMStep, accelerate, maximise_with_zeros
from skcat._typing import Array

# EM that needs more cycles than this is too slow, and Newton's method takes over.
_EM_PATIENCE = 100
# Newton's method starts after these cycles of EM, with this share of a typical count in each cell.
_START_CYCLES = 3
_START_COUNT = 0.1
# A given start gets this share of that count, since EM cannot move a cell from zero.
_WARM_START_SHARE = 1e-2


def fit_on_tree(
    hypothesis: Hypothesis,
    counts: Counts,
    settings: Settings,
    start: Distribution | None = None,
    smoothing: float = 0.0,
) -> Solution:
    """The fit to the counts, and to `smoothing` more individuals spread evenly over the cells."""
    cliques = cliques_of(hypothesis.hierarchy)
    cliques.check_size()
    evidence = cliques.evidence(counts)
    added = smoothing * cliques.even
    total = counts.values.sum() + smoothing
    widest = cliques.sizes.max()
    support = _possible_cells(hypothesis, cliques) | (added > 0)
    unit = first_barrier(counts.values, widest)
    spread = _START_COUNT * unit * widest * cliques.spread_over(support)
    guess = evidence.whole_counts + spread
    if start is not None:
        guess = (start.margins(cliques.margins) + _WARM_START_SHARE * spread) * support

    conditionals = cliques.conditionals(guess)
    n_iter = 0
    if n_cycles := _max_em_cycles(hypothesis, cliques, evidence, settings):
        em = _TreeEM(cliques, evidence, added, guess > 0)
        end = maximise_with_zeros(em, conditionals, n_cycles, settings, evidence.weights.min())
        n_iter = end.n_iter
        if end.converged or n_iter >= settings.max_iter:
            fitted = cliques.distribution(total * cliques.probabilities(end.values))
            return Solution(hypothesis, fitted, "em", end.converged, n_iter)

    em = _TreeEM(cliques, evidence, added + spread, guess > 0)
    end = accelerate(em, conditionals, min(_START_CYCLES, settings.max_iter - n_iter), settings)
    near = OptimisationResult(total * cliques.probabilities(end.values), n_iter + end.n_iter)
    best, losses = _TreePath(hypothesis, cliques, evidence, added, settings, near).best()
    fitted = cliques.distribution(best.table)
    # The solver has the name that it would have on a list of the cells.
    solver = "em" if counts.has_gaps else "lagrange" if hypothesis.blocks else "newton"
    return Solution(hypothesis, fitted, solver, best.converged, best.n_iter, losses)


def _possible_cells(hypothesis: Hypothesis, cliques: Cliques) -> Array:
    """The cells outside the empty strata, unless constraints on Poisson counts may fill those."""
    if hypothesis.poisson and hypothesis.blocks:
        return np.ones(cliques.margins.size, dtype=bool)
    return cliques.within(hypothesis.strata)


def _max_em_cycles(
    hypothesis: Hypothesis, cliques: Cliques, evidence: Evidence, settings: Settings
) -> int:
    """The cycles in which EM may converge; 0 if Newton's method is needed in any case."""
    if hypothesis.blocks or not cliques.is_decomposable:
        return 0
    if not FACTORED_PARAMETERS.allows(cliques.hierarchy.n_params):
        return settings.max_iter
    # EM has one start, and can stop at a saddle point if some clique is never fully observed.
    seen = np.add.reduceat(evidence.whole_counts, cliques.margins.starts[:-1])
    return min(settings.max_iter, _EM_PATIENCE) if settings.n_init == 1 and seen.all() else 0


@dataclass(frozen=True, eq=False)
class _TreeEM:
    """EM for the `evidence`, and for complete individuals whose table is `added`.

    The unknowns are each clique's probabilities given its separator, on the cells of `support`.
    """

    cliques: Cliques
    evidence: Evidence
    added: Array
    support: Array

    def step(self, conditionals: Array) -> EMStep:
        posterior = Posterior(self.evidence, conditionals)
        of_added = float(self.added @ np.log(np.where(self.support, conditionals, 1.0)))
        # Rows that say nothing of a clique are not counted there, or dropout would slow EM.
        counts = posterior.informative_counts() + self.added
        return EMStep(posterior.log_likelihood + of_added, counts, self._normalised(counts))

    def from_logs(self, logs: Array) -> Array:
        return self._normalised(np.exp(logs.clip(*LOG_RANGE)))

    def _normalised(self, counts: Array) -> Array:
        conditionals = self.cliques.conditionals(np.maximum(counts, FLOOR) * self.support)
        return np.maximum(conditionals, FLOOR) * self.support


class TreeObjective:
    """The Poisson likelihood of the `evidence` and of complete individuals in the table `added`.

    A hierarchy holds the term of the strata, so its maximum is the multinomial's too.
    """

    def __init__(
        self, parametrisation: TreeParametrisation, evidence: Evidence, added: Array
    ) -> None:
        self._parametrisation = parametrisation
        self._evidence = evidence
        self._added = added
        self._size = float(evidence.weights.sum()) + parametrisation.cliques.total(added)
        # The likelihood, and its rounding error, grow with the cliques as with the individuals.
        self.total = self._size * len(parametrisation.cliques.sizes)

    def _loss(self, point: TreePoint, posterior: Posterior) -> float:
        logs = posterior.log_likelihood + float(self._added @ point.log_potentials)
        return point.total - self._size * point.shift - logs

    def evaluate(self, params: Array) -> tuple[float, Array]:
        point = TreePoint(self._parametrisation, params)
        return self._loss(point, Posterior(self._evidence, point.potentials)), point.violation

    def barrier_score(self, params: Array) -> Array:
        return TreePoint(self._parametrisation, params).gradient(self._added)

    def expand(self, params: Array) -> Expansion:
        return self.expand_at(TreeLinearisation(TreePoint(self._parametrisation, params)))

    def expand_at(self, local: TreeLinearisation) -> Expansion:
        point = local.point
        parametrisation = self._parametrisation
        posterior = Posterior(self._evidence, point.potentials)
        score = (
            point.gradient(posterior.counts() + self._added)
            - point.total * parametrisation.log_total
        )

        def hessian(multipliers: Array) -> Array:
            missing = posterior.covariance(parametrisation.design.matrix)
            return local.hessian(missing, self._size, multipliers)

        return Expansion(
            loss=self._loss(point, posterior),
            root=local.root,
            score=local.root.T @ score,
            hessian=hessian,
            log_change=local.change,
            constraints=local.constraint_expansion(point.violation),
        )


class _TreePath(BarrierPath[TreeParametrisation]):
    """τ is spread evenly over the whole table, so that each cell of each clique has a share."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        cliques: Cliques,
        evidence: Evidence,
        added: Array,
        settings: Settings,
        start: OptimisationResult,
    ) -> None:
        self._hypothesis = hypothesis
        self._cliques = cliques
        self._evidence = evidence
        self._added = added
        support = start.table > 0
        widest = int(cliques.sizes.max())
        self._barrier = widest * cliques.spread_over(support)
        may_vanish = support & (evidence.whole_counts + added == 0)
        unit = first_barrier(evidence.weights, widest)
        super().__init__(self._on(support), start, settings, may_vanish, unit)

    def _on(self, support: Array) -> TreeParametrisation:
        return TreeParametrisation(self._hypothesis, self._cliques, support, with_totals=False)

    def _objective(self, parametrisation: TreeParametrisation, count: float) -> TreeObjective:
        return TreeObjective(parametrisation, self._evidence, self._added + count * self._barrier)

    def _face(self, positive: Array) -> TreeParametrisation:
        kept = positive | (self._parametrisation.support & ~self._may_vanish)
        return self._on(self._cliques.probabilities(kept * 1.0) > 0)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        point = TreePoint(self._parametrisation, params)
        values = unmet(point.violation, one_sided_rows(self._parametrisation.constraints))
        constraint_gradient = TreeLinearisation(point).constraint_gradient(np.nan_to_num(values))
        return values, point.gradient(point.given_margins.counts(constraint_gradient))
