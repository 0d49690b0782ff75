"""Degrees of freedom and covariances of a hierarchical model whose cells are not listed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._cells.tree.posterior import Posterior
from skcat._hypothesis.compiled.tree_parametrisation import (
    TreeLinearisation,
    TreeParametrisation,
    TreePoint,
)
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques, cliques_of
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.asymptotics.complete import Asymptotics
from skcat._inference.asymptotics.gaps import AsymptoticsWithGaps
from skcat._inference.covariance import HIDDEN_SHARE, Forms, TableCovariance, Term
from skcat._likelihood.on_tree import CompleteOnTree, GapsOnTree
from skcat._numerics.linear_algebra import dense, divide
from skcat._typing import Array

# The nominal df are counted at the fit mixed with this share of an even spread.
_OFF_BOUNDARY = 0.1
# A cell that expects this many individuals is empty by chance less than once in 1,000 times.
_SURELY_SEEN = 7.0


def _near(hypothesis: Hypothesis, cliques: Cliques, table: Array) -> TreeLinearisation:
    parametrisation = TreeParametrisation(hypothesis, cliques, table > 0)
    return TreeLinearisation(TreePoint(parametrisation, parametrisation.params(table)))


def _term(local: TreeLinearisation, steps: Array) -> Term:
    parametrisation = local.point.parametrisation
    return Term(
        1, parametrisation.cliques.margins, local.unnormalised(steps), parametrisation.design
    )


class AsymptoticsOnTree(Asymptotics):
    likelihood: CompleteOnTree | GapsOnTree

    def _counts_in_cliques(self, table: Distribution) -> Array:
        return table.margins(self.likelihood.cliques.margins)

    @cached_property
    def _local(self) -> TreeLinearisation:
        return self._local_under(self.hypothesis)

    def _local_under(self, hypothesis: Hypothesis) -> TreeLinearisation:
        assert isinstance(hypothesis.joint, Hierarchy)
        cliques = cliques_of(hypothesis.joint)
        return _near(hypothesis, cliques, self.point.margins(cliques.margins))

    # Degrees of freedom

    def _n_free(self, table: Array) -> int:
        """The dimension of the model near a table of the cliques, on its positive cells."""
        hypothesis, cliques = self.hypothesis, self.likelihood.cliques
        if not hypothesis.blocks:
            return cliques.dimension(table > 0) - hypothesis.n_totals
        return _near(hypothesis, cliques, table).n_free

    @cached_property
    def _own_n_free(self) -> int:
        if self.hypothesis.blocks:
            return self._local.n_free
        return self._n_free(self._counts_in_cliques(self.point))

    @cached_property
    def df_complete(self) -> int:
        return self.point.count_positive() - self.hypothesis.n_totals - self._own_n_free

    @cached_property
    def df_nominal(self) -> int:
        hypothesis, cliques = self.hypothesis, self.likelihood.cliques
        if self.point.count_positive() >= hypothesis.n_cells:
            return self.df_complete
        table = self._counts_in_cliques(self.point)
        covers_all = hypothesis.poisson and not hypothesis.blocks
        even = (
            cliques.even if covers_all else cliques.spread_over(cliques.within(hypothesis.strata))
        )
        mixed = (1 - _OFF_BOUNDARY) * table + _OFF_BOUNDARY * cliques.total(table) * even
        n_free = self._n_free(mixed * (even > 0))
        return max(hypothesis.n_cells - hypothesis.n_totals - n_free, self.df_complete)

    def df_at(self, table: Distribution) -> int:
        n_free = self._n_free(self._counts_in_cliques(table))
        return table.count_positive() - self.hypothesis.n_totals - n_free

    # Covariances

    def _splits(self, hypothesis: Hypothesis) -> bool:
        return False

    def _has_tree(self, hypothesis: Hypothesis) -> bool:
        return (
            isinstance(hypothesis.joint, Hierarchy) and len(cliques_of(hypothesis.joint).sizes) > 1
        )

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if not self._has_tree(hypothesis):
            return super().covariance_under(hypothesis)
        local = self._local if hypothesis is self.hypothesis else self._local_under(hypothesis)
        return self._projection(local)

    def _projection(self, local: TreeLinearisation) -> TableCovariance:
        """The coordinates have unit information, so any orthonormal basis is a root."""
        return TableCovariance(self.point, [_term(local, local.tangent)])


@dataclass(frozen=True, eq=False)
class _Hidden(TableCovariance):
    """`log_moves` has the change in the logs of the cliques' counts along each hidden direction."""

    log_moves: Array = None  # type: ignore[assignment]


class AsymptoticsWithGapsOnTree(AsymptoticsOnTree, AsymptoticsWithGaps):
    """What concerns the saturated fit is left to the list of cells, if there can be one."""

    likelihood: GapsOnTree

    # Degrees of freedom

    def _count_void(self, table: Distribution) -> int:
        return super()._count_void(table) if self.likelihood.has_saturated else 0

    def _df_complete_at(self, table: Distribution) -> int:
        return AsymptoticsOnTree.df_at(self, table)

    def df_at(self, table: Distribution) -> int:
        return self._df_complete_at(table) - self._count_void(table)

    def df_within(self, wider: Asymptotics, table: Distribution | None) -> int:
        """The difference between the numbers of identified parameters needs no saturated fit."""
        if not isinstance(wider, AsymptoticsWithGapsOnTree):
            return super().df_within(wider, table)
        n_free = (
            wider._own_n_free if table is None else wider._n_free(wider._counts_in_cliques(table))
        )
        return (n_free - wider._n_flat) - (self._own_n_free - self._n_flat)

    @property
    def _n_flat(self) -> int:
        """Directions count if the gaps hide some term or cell by design, and not just by chance.

        In a sparse table a few individuals can nearly always take either of two empty cells.
        """
        data, seen = self.likelihood, self.likelihood.seen_in_terms
        by_design = not np.add.reduceat(seen, data.terms.starts[:-1]).all()
        by_design |= (data.expected_in_terms(self.point)[seen == 0] > _SURELY_SEEN).any()
        hidden = self.covariance.hidden if by_design else None
        return 0 if hidden is None else hidden.rank

    # Covariances

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        is_on_tree = self._uses_louis(hypothesis) and self._has_tree(hypothesis)
        if self.likelihood.has_saturated and not is_on_tree:
            return AsymptoticsWithGaps.covariance_under(self, hypothesis)
        return super().covariance_under(hypothesis)

    def _projection(self, local: TreeLinearisation) -> TableCovariance:
        return self._inverse_information(local, with_curvature=False)

    @cached_property
    def covariance(self) -> TableCovariance:
        return self._inverse_information(self._local, with_curvature=True)

    def _inverse_information(
        self, local: TreeLinearisation, with_curvature: bool
    ) -> TableCovariance:
        """The observed information, by Louis's formula, and perhaps the constraints' curvature."""
        point, cliques = local.point, local.point.parametrisation.cliques
        is_own = cliques is self.likelihood.cliques
        evidence = self.likelihood.evidence if is_own else cliques.evidence(self.likelihood.counts)
        posterior, multipliers = Posterior(evidence, point.potentials), np.zeros(len(local.scales))
        if with_curvature and self.hypothesis.blocks:
            multipliers = local.balance(local.root.T @ point.score(posterior.counts()))
        missing = posterior.covariance(point.parametrisation.design.matrix)
        root, flat = local.invert(local.hessian(missing, evidence.weights.sum(), multipliers))
        hidden = None
        if flat.size:
            moves = np.column_stack([local.change(direction) for direction in flat.T])
            hidden = _Hidden(self.point, [_term(local, flat)], rank=flat.shape[1], log_moves=moves)
        return TableCovariance(self.point, [_term(local, root)], hidden=hidden)

    # What the data do not identify

    def _may_be_flat_at(self, table: Distribution) -> bool:
        """False if some row observes each positive cell of each of the model's highest terms."""
        data = self.likelihood
        return bool(table.margins(data.terms)[data.seen_in_terms == 0].any())

    def left_open(self, forms: Forms, covariance: TableCovariance) -> Array:
        """Each form follows its own steepest hidden change, both ways, until some cell is empty."""
        hidden = covariance.hidden
        if not isinstance(hidden, _Hidden):
            return super().left_open(forms, covariance)
        slopes = dense(hidden.terms[0].loadings(forms, self.point))
        variances, steepness = covariance.of(forms).diagonal(), (slopes**2).sum(axis=1)
        whole = TableCovariance(self.point, [], with_diagonal=True).of(forms).diagonal()
        moves = slopes @ hidden.log_moves.T
        lengths = divide(1.0, np.abs(moves.max(axis=1))) + divide(1.0, np.abs(moves.min(axis=1)))
        return (steepness > HIDDEN_SHARE * whole) & ((steepness * lengths) ** 2 > variances)
