"""Newton's method on a tree, for models that are not decomposable or have constraints too."""

import numpy as np

from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._fitting.barrier_path import BarrierPath, OptimisationResult
from skcat._hypothesis.compiled.constraints import one_sided_rows
from skcat._hypothesis.compiled.tree_parametrisation import (
    TreeLinearisation,
    TreeParametrisation,
    TreePoint,
)
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques
from skcat._numerics.boundary import first_barrier
from skcat._numerics.inequalities import unmet
from skcat._numerics.objective import Expansion
from skcat._numerics.settings import Settings
from skcat._typing import Array


class TreeObjective:
    """The Poisson likelihood of the `evidence` and of complete individuals in the table `added`.

    A hierarchy holds the term of the strata, so its maximum is the multinomial's too.
    """

    def __init__(
        self, parametrisation: TreeParametrisation, evidence: Evidence, added: Array
    ) -> None:
        self._parametrisation, self._evidence, self._added = parametrisation, evidence, added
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
        point, parametrisation = local.point, self._parametrisation
        posterior = Posterior(self._evidence, point.potentials)
        score = (
            point.gradient(posterior.counts() + self._added)
            - point.total * parametrisation.log_total
        )

        def hessian(multipliers: Array) -> Array:
            hidden = posterior.covariance(parametrisation.design.matrix)
            return local.hessian(hidden, self._size, multipliers)

        return Expansion(
            loss=self._loss(point, posterior),
            root=local.root,
            score=local.root.T @ score,
            hessian=hessian,
            log_change=local.change,
            constraints=local.constraint_expansion(point.violation),
        )


class TreeNewton(BarrierPath[TreeParametrisation]):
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
        self._hypothesis, self._cliques = hypothesis, cliques
        self._evidence, self._added = evidence, added
        support, widest = start.table > 0, int(cliques.sizes.max())
        self._barrier = widest * cliques.spread_over(support)
        doubtful = support & (evidence.whole_counts + added == 0)
        unit = first_barrier(evidence.weights, widest)
        super().__init__(self._on(support), start, settings, doubtful, unit)

    def _on(self, support: Array) -> TreeParametrisation:
        return TreeParametrisation(self._hypothesis, self._cliques, support, with_totals=False)

    def _objective(self, parametrisation: TreeParametrisation, count: float) -> TreeObjective:
        return TreeObjective(parametrisation, self._evidence, self._added + count * self._barrier)

    def _face(self, lasting: Array) -> TreeParametrisation:
        kept = lasting | (self._parametrisation.support & ~self._doubtful)
        return self._on(self._cliques.probabilities(kept * 1.0) > 0)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        point = TreePoint(self._parametrisation, params)
        values = unmet(point.violation, one_sided_rows(self._parametrisation.constraints))
        constraint_gradient = TreeLinearisation(point).constraint_gradient(np.nan_to_num(values))
        return values, point.gradient(point.given_margins.counts(constraint_gradient))
