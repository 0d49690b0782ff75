"""A network in parameters θ, in which its log probabilities are linear, and its derivatives.

The observed information is that of complete data less that which the gaps hide (Louis 1982).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from skcat._cells.tree.summed_out import margins_as_rows
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._hypothesis.compiled.tangent_space import TangentSpace
from skcat._latent.e_steps import EStep, e_step_for
from skcat._latent.e_steps.general import weighted_squares
from skcat._latent.factors import LEAST_LOG, SMALLER_MODEL, log_where_positive
from skcat._latent.hypothesis import LatentHypothesis
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.linear_algebra import (
    compact,
    dense,
    inverse_root,
    is_faster_dense,
    scaled_rows,
    solve_definite,
)
from skcat._numerics.squarem import FLOOR
from skcat._typing import Array, Sparse

# In a least-squares fit to log probabilities, no cell weighs less than this.
_LEAST_WEIGHT = 1e-4
# A context that nobody is expected in counts as this share of the sample, to scale its parameters.
_LEAST_SHARE = 1e-9
# Smaller blocks of a matrix are quicker to invert together than one by one.
_SMALLEST_BLOCK = 150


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
        logs = self.design @ params + network.offset
        least = np.exp(LEAST_LOG) * (self.support & ~network.may_vanish)
        return np.maximum(network.contexts.softmax(logs, self.support), least)

    def log_probabilities(self, params: Array) -> Array:
        """Up to the log of a context's width, and without underflow."""
        logs = self.design @ params + self.network.offset
        return logs - self.network.contexts.maxima(logs)

    def diverging(self, probabilities: Array) -> Array:
        """The factors' directions of θ that have run to infinity, a column each."""
        parts = [factor.diverging(probabilities[cells]) for factor, cells in self.network.parts]
        rows = [self.starts[number] + np.arange(len(part)) for number, part in enumerate(parts)]
        return _joined(parts, rows, self.n_params)

    def table(self, params: Array) -> Array:
        return self.total * self.probabilities(params)

    def params(self, table: Array) -> Array:
        """The θ whose log probabilities are nearest to those of `table`, where it has most mass."""
        contexts = self.network.contexts
        probabilities = contexts.normalised(table * self.support)
        logs = log_where_positive(probabilities) - self.network.offset
        # A logit far out has underflowed, and the other patterns give its coefficients.
        is_known = self.support & (self.network.may_vanish | (probabilities > FLOOR))
        weights = contexts.normalised(np.maximum(probabilities, _LEAST_WEIGHT) * is_known)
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
    completions is that row's score. No step moves θ along a column of `held`.
    """

    def __init__(
        self,
        parametrisation: NetworkParametrisation,
        probabilities: Array,
        counts: Array | None = None,
        held: Array | None = None,
    ) -> None:
        self.parametrisation = parametrisation
        self.probabilities = probabilities
        self.network = network = parametrisation.network
        if counts is None:
            counts = parametrisation.total * network.expected(probabilities)
        centred = network.contexts.centred(parametrisation.design, probabilities)
        centred = scaled_rows(centred, parametrisation.support)
        in_context = network.contexts.sums(counts) + _LEAST_SHARE * parametrisation.total
        information = weighted_squares(centred, probabilities * in_context)
        super().__init__(_inverse_root(information, held))
        self.jacobian = self.jacobian[:, : self.root.shape[1]]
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

    def information(self, rows: EStep, weights: Array, added: Array | float = 0.0) -> Array:
        """Minus the Hessian by s of the rows' weighted log probabilities, and of those of the cells
        weighted by `added`."""
        counts, hidden = rows.moments(self.probabilities, self.statistics, weights)
        expected = self.probabilities * self.network.contexts.sums(counts + added)
        return weighted_squares(self.statistics, expected) - hidden

    def invert(self, precision: Array) -> tuple[Array, Array]:
        """Block by block, as when the strata share nothing or every row's class is certain."""
        blocks = _diagonal_blocks(precision)
        if self.constraints is not None or len(blocks) == 1:
            return super().invert(precision)
        parts = (precision[np.ix_(block, block)] for block in blocks)
        inverses = [TangentSpace(np.eye(len(part))).invert(part) for part in parts]
        roots, flat = zip(*inverses, strict=True)
        return _joined(roots, blocks, len(precision)), _joined(flat, blocks, len(precision))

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


def _inverse_root(information: Array, held: Array | None) -> Array:
    """By blocks, in the directions that are orthogonal to the orthonormal columns of `held`."""
    if held is None or not held.size:
        blocks = _diagonal_blocks(information)
        roots = [inverse_root(information[np.ix_(block, block)]) for block in blocks]
        return _joined(roots, blocks, len(information))
    # The other factors' parameters stay as they are, so that their derivatives stay sparse.
    is_touched = held.any(axis=1)
    touched = np.flatnonzero(is_touched)
    others = np.flatnonzero(~is_touched)
    rest = np.linalg.qr(held[touched], mode="complete")[0][:, held.shape[1] :]
    free = _joined([rest, np.eye(len(others))], [touched, others], len(held))
    return free @ _inverse_root(free.T @ information @ free, None)


def _diagonal_blocks(matrix: Array) -> list[Array]:
    """Sets of rows of a symmetric matrix, between which it is zero. Small ones are merged."""
    if len(matrix) <= _SMALLEST_BLOCK or np.count_nonzero(matrix[0]) == len(matrix):
        return [np.arange(len(matrix))]
    _, component = csgraph.connected_components(sparse.csr_array(matrix != 0), directed=False)
    sizes = np.bincount(component)
    block = ((np.cumsum(sizes) - sizes) // _SMALLEST_BLOCK)[component]
    return [np.flatnonzero(block == number) for number in np.unique(block)]


def _joined(parts: Sequence[Array], blocks: list[Array], height: int) -> Array:
    """The matrices side by side, each in the rows of its block."""
    ends = np.cumsum([part.shape[1] for part in parts])
    joined = np.zeros((height, ends[-1]))
    for part, rows, end in zip(parts, blocks, ends, strict=True):
        joined[rows, end - part.shape[1] : end] = part
    return joined
