"""A network in parameters θ, in which its log probabilities are linear, and its derivatives.

The observed information is that of complete data less that which the gaps hide (Louis 1982).
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from skcat._cells.tree.summed_out import margins_as_rows
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._hypothesis.compiled.tangent_space import TangentSpace
from skcat._latent.e_steps import EStep, e_step_for
from skcat._latent.e_steps.mixture import weighted_squares
from skcat._latent.factors import SMALLER_MODEL, log_where_positive
from skcat._latent.hypothesis import LatentHypothesis
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.linear_algebra import (
    compact,
    dense,
    inverse_root,
    is_faster_dense,
    solve_definite,
)
from skcat._typing import Array, Sparse

# In a least-squares fit to log probabilities, no cell weighs less than this.
_LEAST_WEIGHT = 1e-4
# A context that nobody is expected in counts as this share of the sample, to scale its parameters.
_LEAST_SHARE = 1e-9


class NetworkParametrisation:
    """The model on the cells of `support`, for use near the probabilities `near`.

    A *table* here is the probabilities times the number of individuals.
    """

    def __init__(self, hypothesis: LatentHypothesis, support: Array, near: Array) -> None:
        self.network = network = hypothesis.network
        self.support = support
        self.total = float(hypothesis.totals.sum())
        blocks = [factor.design(support[cells], near[cells]) for factor, cells in network.parts]
        # Where the parameters of each of the network's parts begin.
        self.starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
        FACTORED_PARAMETERS.check(self.n_params, "The information of this model", SMALLER_MODEL)
        self.design: Array | Sparse
        if is_faster_dense((network.size, self.n_params)):
            self.design = linalg.block_diag(*map(dense, blocks))
        else:
            self.design = sparse.block_diag(list(map(sparse.csr_array, blocks)), format="csr")
        self.constraints: Constraints | None = None
        if (constraints := hypothesis.constraints) is not None:
            constraints = constraints.without_moments
            # Each cell of a margin that the constraints use is a row with gaps.
            rows = margins_as_rows(constraints.margins, len(network.shape))
            self.margins = e_step_for(network, rows)
            is_positive = np.isfinite(self.margins.log_probabilities(support * 1.0))
            self.constraints = constraints.at_boundary(constraints.to_features(is_positive * 1.0))

    @property
    def n_params(self) -> int:
        return int(self.starts[-1])

    def probabilities(self, params: Array) -> Array:
        network = self.network
        return network.contexts.softmax(self.design @ params + network.offset, self.support)

    def table(self, params: Array) -> Array:
        return self.total * self.probabilities(params)

    def params(self, table: Array) -> Array:
        """The θ whose log probabilities are nearest to those of `table`, where it has most mass."""
        contexts = self.network.contexts
        probabilities = contexts.normalised(table * self.support)
        logs = log_where_positive(probabilities) - self.network.offset
        weights = contexts.normalised(np.maximum(probabilities, _LEAST_WEIGHT) * self.support)
        centred = contexts.centred(self.design, weights)
        return solve_definite(weighted_squares(centred, weights), centred.T @ (weights * logs))

    def margin_counts(self, probabilities: Array) -> Array:
        """The expected counts in the margins that the constraints use."""
        return self.total * np.exp(self.margins.log_probabilities(probabilities))

    def violation(self, probabilities: Array) -> Array:
        if self.constraints is None:
            return np.zeros(0)
        features = self.constraints.to_features(self.margin_counts(probabilities))
        return self.constraints.violation(features).ravel()


class NetworkLinearisation(TangentSpace):
    """The model near some probabilities, in coordinates s of unit information in complete data.

    `counts` says about how often each cell is used, and is by default its expectation.
    `statistics` is the Jacobian of the log probabilities by s, so that its mean over a row's
    completions is that row's score.
    """

    def __init__(
        self,
        parametrisation: NetworkParametrisation,
        probabilities: Array,
        counts: Array | None = None,
    ) -> None:
        self.parametrisation = parametrisation
        self.probabilities = probabilities
        self.network = network = parametrisation.network
        if counts is None:
            counts = parametrisation.total * network.expected(probabilities)
        centred = network.contexts.centred(parametrisation.design, probabilities)
        centred = centred * parametrisation.support[:, None]
        in_context = network.contexts.sums(counts) + _LEAST_SHARE * parametrisation.total
        super().__init__(inverse_root(weighted_squares(centred, probabilities * in_context)))
        root = sparse.csr_array(self.root) if sparse.issparse(centred) else self.root
        self.statistics = compact(centred @ root)
        if (constraints := parametrisation.constraints) is not None:
            self._linearise_on_margins(constraints, self._margins, self._margin_scores)

    @cached_property
    def _margins(self) -> Array:
        return self.parametrisation.margin_counts(self.probabilities)

    @cached_property
    def _margin_scores(self) -> Array:
        return self.parametrisation.margins.means(self.probabilities, self.statistics)

    def complete_information(self, counts: Array) -> Array:
        """The information on s if these were the counts of the cells, with nothing hidden."""
        expected = self.probabilities * self.network.contexts.sums(counts)
        return weighted_squares(self.statistics, expected)

    def information(self, rows: EStep, weights: Array) -> Array:
        """Minus the Hessian by s of the rows' weighted log probabilities."""
        counts, hidden = rows.moments(self.probabilities, self.statistics, weights)
        return self.complete_information(counts) - hidden

    def curvature(self, multipliers: Array) -> Array | float:
        """The Hessian of λᵀh by s."""
        if self.constraints is None or not multipliers.any():
            return 0.0
        gradient = self._gradient_by_features(multipliers)
        if self.constraints.transform is not None:
            gradient = self.constraints.transform.T @ gradient
        by_logs = gradient * self._margins
        return (
            weighted_squares(self._margin_scores, by_logs)
            - self.information(self.parametrisation.margins, by_logs)
            + self._constraint_curvature(multipliers)
        )
