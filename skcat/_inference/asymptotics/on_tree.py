"""Degrees of freedom and covariances of a hierarchical model whose cells are not listed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._hypothesis.compiled.tree_parametrisation import (
    TreeLinearisation,
    TreeParametrisation,
    TreePoint,
)
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques, cliques_of
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._hypothesis.ranks import off_boundary
from skcat._inference.asymptotics.base import Asymptotics
from skcat._inference.asymptotics.complete import CompleteAsymptotics
from skcat._inference.asymptotics.gaps import IncompleteAsymptotics
from skcat._inference.covariance import (
    UNIDENTIFIED_SHARE,
    Forms,
    TableCovariance,
    Term,
    WeightedRows,
)
from skcat._likelihood.observations import AvailableMargins
from skcat._numerics.linear_algebra import compact, dense, divide
from skcat._typing import Array, Sparse


def _linearise(hypothesis: Hypothesis, cliques: Cliques, table: Array) -> TreeLinearisation:
    parametrisation = TreeParametrisation(hypothesis, cliques, table > 0)
    return TreeLinearisation(TreePoint(parametrisation, parametrisation.params(table)))


def _has_tree(hypothesis: Hypothesis) -> bool:
    return isinstance(hypothesis.joint, Hierarchy) and len(cliques_of(hypothesis.joint).sizes) > 1


class OnTree(Asymptotics):
    """Counts the model's dimension on the cliques of its junction tree, with or without gaps."""

    @cached_property
    def _cliques(self) -> Cliques:
        return cliques_of(self.hypothesis.hierarchy)

    def _counts_in_cliques(self, table: Distribution) -> Array:
        return table.margins(self._cliques.margins)

    @cached_property
    def _own_linearisation(self) -> TreeLinearisation:
        return _linearise(self.hypothesis, self._cliques, self._counts_in_cliques(self.point))

    def _linearisation_under(self, hypothesis: Hypothesis) -> TreeLinearisation:
        if hypothesis is self.hypothesis:
            return self._own_linearisation
        cliques = cliques_of(hypothesis.hierarchy)
        return _linearise(hypothesis, cliques, self.point.margins(cliques.margins))

    def _n_free(self, table: Array) -> int:
        """The dimension of the model near a table of the cliques, on its positive cells."""
        hypothesis = self.hypothesis
        cliques = self._cliques
        if not hypothesis.blocks:
            return cliques.dimension(table > 0) - hypothesis.n_totals
        return _linearise(hypothesis, cliques, table).n_free

    @cached_property
    def df_complete(self) -> int:
        if not self.hypothesis.blocks:
            return self.df_complete_at(self.point)
        n_free = self._own_linearisation.n_free
        return self.point.count_positive() - self.hypothesis.n_totals - n_free

    @cached_property
    def df_nominal(self) -> int:
        hypothesis = self.hypothesis
        cliques = self._cliques
        if self.point.count_positive() >= hypothesis.n_cells:
            return self.df_complete
        table = self._counts_in_cliques(self.point)
        even = cliques.even
        if hypothesis.blocks or not hypothesis.poisson:
            even = cliques.spread_over(cliques.within(hypothesis.strata))
        mixed = off_boundary(table, cliques.total(table) * even)
        n_free = self._n_free(mixed * (even > 0))
        return max(hypothesis.n_cells - hypothesis.n_totals - n_free, self.df_complete)

    def df_complete_at(self, table: Distribution) -> int:
        n_free = self._n_free(self._counts_in_cliques(table))
        return table.count_positive() - self.hypothesis.n_totals - n_free


class CompleteOnTree(OnTree, CompleteAsymptotics):
    """For a model with blocks, or with a component too large to list."""

    def _splits(self, hypothesis: Hypothesis) -> bool:
        return False

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if not _has_tree(hypothesis):
            return super().covariance_under(hypothesis)
        local = self._linearisation_under(hypothesis)
        parametrisation = local.point.parametrisation
        # The coordinates have unit information, so any orthonormal basis is a root.
        factor = local.unnormalised(local.tangent)
        term = Term(1, parametrisation.cliques.margins, factor, parametrisation.design)
        return TableCovariance(self.point, [term])


@dataclass(frozen=True, eq=False)
class _TermWithGaps(Term):
    """A term on the cliques, whose expectation in each row comes from messages on the tree."""

    cliques: Cliques = field(kw_only=True)

    def deviations(self, table: Distribution, scores: WeightedRows) -> Array | Sparse:
        cliques = self.cliques
        potentials = cliques.conditionals(table.margins(cliques.margins))
        posterior = Posterior(Evidence(cliques.shape, cliques.tree, scores.codes), potentials)
        means = posterior.means(sparse.csr_array(cast(MatrixDesign, self.design).matrix))
        return compact(scores.root @ means @ self.factor)


@dataclass(frozen=True, eq=False)
class _NullSpace(TableCovariance):
    """`log_changes` has the change in the logs of the cliques' counts along each direction."""

    log_changes: Array = field(kw_only=True)


class IncompleteOnTree(OnTree, IncompleteAsymptotics):
    """Comparisons with the saturated fit are made on the list of cells, if there can be one."""

    @cached_property
    def _evidence(self) -> Evidence:
        return self._cliques.evidence(self.likelihood.counts)

    # Covariances

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if _has_tree(hypothesis) and self.uses_observed_information(hypothesis):
            return self._inverse_information(self._linearisation_under(hypothesis))
        return super().covariance_under(hypothesis)

    @cached_property
    def covariance(self) -> TableCovariance:
        return self._inverse_information(self._own_linearisation, with_curvature=True)

    def _inverse_information(
        self, local: TreeLinearisation, with_curvature: bool = False
    ) -> TableCovariance:
        """From the observed information (Louis 1982), and perhaps the constraints' curvature."""
        point = local.point
        cliques = point.parametrisation.cliques
        design = point.parametrisation.design
        is_own = cliques is self._cliques
        evidence = self._evidence if is_own else cliques.evidence(self.likelihood.counts)
        posterior = Posterior(evidence, point.potentials)
        multipliers = np.zeros(len(local.scales))
        if with_curvature and self.hypothesis.blocks:
            multipliers = local.balance(local.root.T @ point.score(posterior.counts()))
        missing = posterior.covariance(design.matrix)
        root, null = local.invert(local.hessian(missing, evidence.weights.sum(), multipliers))

        def terms(steps: Array) -> list[Term]:
            factor = local.unnormalised(steps)
            return [_TermWithGaps(1, cliques.margins, factor, design, cliques=cliques)]

        if not null.size:
            return TableCovariance(self.point, terms(root))
        log_changes = np.column_stack([local.change(direction) for direction in null.T])
        changes = _NullSpace(self.point, terms(null), rank=null.shape[1], log_changes=log_changes)
        return TableCovariance(self.point, terms(root), null_space=changes)

    # What the data do not identify

    def _n_unidentified(self, table: Distribution) -> int:
        return self._n_unidentified_by_terms()

    def _may_be_unidentified_at(self, table: Distribution) -> bool:
        """False if some row observes each positive cell of each of the model's highest terms."""
        terms = cast(AvailableMargins, self.term_margins)
        return bool(table.margins(terms.margins)[terms.counts == 0].any())

    def is_unidentified(self, forms: Forms, covariance: TableCovariance) -> Array:
        """Each form follows its steepest unidentified change, both ways, until a cell is empty."""
        changes = covariance.null_space
        if not isinstance(changes, _NullSpace):
            return super().is_unidentified(forms, covariance)
        slopes = dense(changes.terms[0].loadings(forms, self.point))
        steepness = (slopes**2).sum(axis=1)
        variances = covariance.of(forms).diagonal()
        whole = TableCovariance(self.point, [], with_diagonal=True).of(forms).diagonal()
        moves = slopes @ changes.log_changes.T
        lengths = divide(1.0, np.abs(moves.max(axis=1))) + divide(1.0, np.abs(moves.min(axis=1)))
        return (steepness > UNIDENTIFIED_SHARE * whole) & ((steepness * lengths) ** 2 > variances)
