"""Newton's method on a tree, for models that are not decomposable or have constraints too."""

import numpy as np

from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._fitting.barrier_path import BarrierPath, Reached
from skcat._hypothesis.compiled.constraints import one_sided_rows
from skcat._hypothesis.compiled.tree_surface import TreeLocal, TreePoint, TreeSurface
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques
from skcat._numerics import sqp
from skcat._numerics.barrier import first_barrier
from skcat._numerics.inequalities import unmet
from skcat._numerics.settings import Settings
from skcat._typing import Array


class TreeProblem:
    """The Poisson likelihood of the `evidence` and of complete individuals in the table `added`.

    A hierarchy holds the term of the strata, so its maximum is the multinomial's too.
    """

    def __init__(self, surface: TreeSurface, evidence: Evidence, added: Array) -> None:
        self._surface, self._evidence, self._added = surface, evidence, added
        self._size = float(evidence.weights.sum()) + surface.cliques.total(added)
        # The likelihood, and its rounding error, grow with the cliques as with the individuals.
        self.total = self._size * len(surface.cliques.sizes)

    def _loss(self, point: TreePoint, posterior: Posterior) -> float:
        logs = posterior.log_likelihood + float(self._added @ point.log_potentials)
        return point.total - self._size * point.shift - logs

    def evaluate(self, params: Array) -> tuple[float, Array]:
        point = TreePoint(self._surface, params)
        return self._loss(point, Posterior(self._evidence, point.potentials)), point.violation

    def push(self, params: Array) -> Array:
        return TreePoint(self._surface, params).gradient(self._added)

    def expand(self, params: Array) -> sqp.Expansion:
        return self.expand_at(TreeLocal(TreePoint(self._surface, params)))

    def expand_at(self, local: TreeLocal) -> sqp.Expansion:
        point, surface = local.point, self._surface
        posterior = Posterior(self._evidence, point.potentials)
        score = point.gradient(posterior.counts() + self._added) - point.total * surface.log_total

        def hessian(multipliers: Array) -> Array:
            hidden = posterior.covariance(surface.design.matrix)
            return local.hessian(hidden, self._size, multipliers)

        return sqp.Expansion(
            self._loss(point, posterior),
            point.violation,
            local.root,
            local.root.T @ score,
            local.scales,
            local.jacobian,
            hessian,
            local.change,
            one_sided=one_sided_rows(surface.constraints),
        )


class TreeNewton(BarrierPath[TreeSurface]):
    """τ is spread evenly over the whole table, so that each cell of each clique has a share."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        cliques: Cliques,
        evidence: Evidence,
        added: Array,
        settings: Settings,
        start: Reached,
    ) -> None:
        self._hypothesis, self._cliques = hypothesis, cliques
        self._evidence, self._added = evidence, added
        support, widest = start.table > 0, int(cliques.sizes.max())
        self._barrier = widest * cliques.spread_over(support)
        doubtful = support & (evidence.whole_counts + added == 0)
        unit = first_barrier(evidence.weights, widest)
        super().__init__(self._on(support), start, settings, doubtful, unit)

    def _on(self, support: Array) -> TreeSurface:
        return TreeSurface(self._hypothesis, self._cliques, support, with_totals=False)

    def _problem(self, surface: TreeSurface, count: float) -> TreeProblem:
        return TreeProblem(surface, self._evidence, self._added + count * self._barrier)

    def _face(self, lasting: Array) -> TreeSurface:
        kept = lasting | (self._surface.support & ~self._doubtful)
        return self._on(self._cliques.probabilities(kept * 1.0) > 0)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        point = TreePoint(self._surface, params)
        values = unmet(point.violation, one_sided_rows(self._surface.constraints))
        pull = TreeLocal(point).pull(np.nan_to_num(values))
        return values, point.gradient(point.given_margins.counts(pull))
