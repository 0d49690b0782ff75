"""A network in parameters θ, of which the logs of its chances are linear, and its derivatives."""

from functools import cached_property

import numpy as np
from scipy import linalg

from skcat._cells.tree.summed_out import margins_as_rows
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._hypothesis.compiled.tangent_space import TangentSpace
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._latent.e_steps import Pass, pass_over
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.network import FEWER_TIES, Network
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import inverse_root, solve_definite
from skcat._typing import Array

# In a fit to the logs of some chances, no cell weighs less than this.
_LEAST_WEIGHT = 1e-4
# A context that nobody is expected in counts as this share of the sample, to scale its parameters.
_LEAST_USE = 1e-9


def design_on(network: Network, factor: int, support: Array) -> Array:
    """Independent columns of a table's design, on its cells that `support` marks."""
    cells, design = network.cells(factor), network.factors[factor].design
    assert design is not None
    if not design.size:
        return design
    contexts = network.contexts[cells] - network.contexts[cells.start]
    basis = MatrixDesign(design, contexts).restrict(support[cells]).design
    assert isinstance(basis, MatrixDesign)
    return basis.matrix * support[cells, None]


class NetworkSurface:
    """The model on the cells of `support`. Free tables are measured from the largest of `near`.

    A *table* here is the chances times the number of individuals.
    """

    def __init__(self, hypothesis: LatentHypothesis, support: Array, near: Array) -> None:
        self.network, self.support = hypothesis.network, support
        self.total = float(hypothesis.totals.sum())
        self.columns = self._columns(support & ~self.network.largest(near * support))
        self.constraints: Constraints | None = None
        if (constraints := hypothesis.constraints) is not None:
            constraints = constraints.without_moments
            rows = margins_as_rows(constraints.margins, len(self.network.shape))
            self.margins = pass_over(self.network, rows)
            reached = np.isfinite(self.margins.logs(support * 1.0))
            self.constraints = constraints.at_boundary(constraints.to_features(reached * 1.0))

    def _columns(self, varied: Array) -> Array:
        network, blocks, task = self.network, [], "The information of this model"
        for number, factor in enumerate(network.factors):
            if factor.design is not None:
                blocks.append(design_on(network, number, self.support))
                continue
            own = varied[network.cells(number)]
            FACTORED_PARAMETERS.check(int(own.sum()), task, FEWER_TIES)
            blocks.append(np.arange(len(own))[:, None] == np.flatnonzero(own))
        width = sum(block.shape[1] for block in blocks)
        FACTORED_PARAMETERS.check(width, task, FEWER_TIES)
        MATRIX_ENTRIES.check(width * network.size, task, FEWER_TIES)
        return linalg.block_diag(*blocks).astype(float)

    def chances(self, params: Array) -> Array:
        return self.network.softmax(self.columns @ params + self.network.offset, self.support)

    def table(self, params: Array) -> Array:
        return self.total * self.chances(params)

    def params(self, table: Array) -> Array:
        """The θ whose logs are nearest to those of `table`, where that has most weight."""
        network = self.network
        chances = network.normalised(table * self.support)
        logs = np.log(np.where(chances > 0, chances, 1.0)) - network.offset
        weights = network.normalised(np.maximum(chances, _LEAST_WEIGHT) * self.support)
        weighted = (centred := network.centred(self.columns, weights)).T * weights
        return solve_definite(weighted @ centred, weighted @ logs)

    def margin_counts(self, chances: Array) -> Array:
        """The expected counts in the margins that the constraints use."""
        return self.total * np.exp(self.margins.logs(chances))

    def violation(self, chances: Array) -> Array:
        if self.constraints is None:
            return np.zeros(0)
        return self.constraints.violation(
            self.constraints.to_features(self.margin_counts(chances))
        ).ravel()


class NetworkLocal(TangentSpace):
    """The surface near some chances, in coordinates s of unit information in complete data.

    `counts` says about how often each cell is used. `statistics` is the Jacobian of the logs of
    the chances by s, so its mean over an observed row's completions is that row's score.
    """

    def __init__(self, surface: NetworkSurface, chances: Array, counts: Array) -> None:
        self.surface, self.chances, network = surface, chances, surface.network
        centred = network.centred(surface.columns, chances) * surface.support[:, None]
        weights = chances * (network.context_sums(counts) + _LEAST_USE * surface.total)
        super().__init__(inverse_root((centred.T * weights) @ centred))
        self.statistics = centred @ self.root
        if (constraints := surface.constraints) is not None:
            self._linearise_on_margins(constraints, self._margins, self._log_moves)

    @cached_property
    def _margins(self) -> Array:
        return self.surface.margin_counts(self.chances)

    @cached_property
    def _log_moves(self) -> Array:
        return self.surface.margins.means(self.chances, self.statistics)

    def complete_information(self, counts: Array) -> Array:
        """The information on s if these were the counts of the cells, with nothing hidden."""
        weights = self.chances * self.surface.network.context_sums(counts)
        return (self.statistics.T * weights) @ self.statistics

    def information(self, rows: Pass, weights: Array) -> Array:
        """Minus the Hessian by s of the rows' weighted logs: the complete less the hidden part."""
        counts, hidden = rows.moments(self.chances, self.statistics, weights)
        return self.complete_information(counts) - hidden

    def pull(self, multipliers: Array) -> Array:
        """The gradient of λᵀh by the logs of the margins."""
        assert self.constraints is not None
        pull, transform = self._gradient_by_features(multipliers), self.constraints.transform
        return (pull if transform is None else transform.T @ pull) * self._margins

    def curvature(self, multipliers: Array) -> Array | float:
        """The Hessian of λᵀh by s."""
        if not multipliers.any():
            return 0.0
        pull = self.pull(multipliers)
        of_logs = -self.information(self.surface.margins, pull)
        return (
            of_logs
            + (self._log_moves.T * pull) @ self._log_moves
            + self._constraint_curvature(multipliers)
        )
