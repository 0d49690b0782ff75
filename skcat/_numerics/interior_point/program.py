"""The problems that the interior-point method solves.

Minimise Σ (costs x − counts log x) over x ≥ 0, subject to h(Ax) = Gβ. Unknowns with no count are
*free*, and may end at zero. The *sums* Ax are few, and fall into batches that only β ties together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from skcat._numerics.gram import Gram
from skcat._numerics.linear_algebra import block_diagonal, divide, padded_places, times
from skcat._typing import Array, Sparse

# The status with which SciPy says that a linear program has no solution.
_INFEASIBLE = 2
# A factor is sparse if it takes at most this much work for each unknown. It never is if an unknown
# is on average in more partial terms than this.
_SPARSE_WORK = 40
_MOST_OVERLAP = 20


class ConstraintJacobian(NamedTuple):
    """The Jacobian of h by the sums, and the squared size of the terms in each of its entries."""

    jacobian: Array
    sizes: Array


class ConstraintFunction(Protocol):
    """h(sums) = Gβ. Every array has a leading axis for the batches."""

    @property
    def is_linear(self) -> bool: ...

    @property
    def shared(self) -> Array:
        """G, with orthonormal columns."""

    @property
    def one_sided(self) -> Array:
        """Marks the rows that need only be non-negative."""

    def violation(self, sums: Array) -> Array:
        """h − Gβ at the best β."""

    def slopes(self, sums: Array) -> ConstraintJacobian: ...

    def curvature(self, sums: Array, multipliers: Array) -> Array:
        """The Hessian of multipliersᵀh by the leading sums; h is linear in any others."""


class Criterion(NamedTuple):
    """A loss for each unknown, its slope and its inverse curvature, from its value and its count.

    Values are positive unless `signed`. Unless it `fills_empty_cells`, the loss is infinite for any
    mass where the count is zero.
    """

    loss: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    inverse_curvature: Callable[[Array, Array], Array]
    signed: bool = False
    fills_empty_cells: bool = False


LIKELIHOOD = Criterion(
    loss=lambda m, n: m - n - n * np.log(m / n),
    slope=lambda m, n: 1 - n / m,
    inverse_curvature=lambda m, n: m * m / n,
    fills_empty_cells=True,
)
# What each method minimises, in the fitted counts m and the observed counts n: half of G², the
# discrimination information (Kullback 1959), or half of Neyman's (1949) chi-square.
CRITERIA = {
    "ml": LIKELIHOOD,
    "mdi": Criterion(
        loss=lambda m, n: n - m + m * np.log(m / n),
        slope=lambda m, n: np.log(m / n),
        inverse_curvature=lambda m, n: m,
    ),
    "gee": Criterion(
        loss=lambda m, n: (m - n) ** 2 / (2 * n),
        slope=lambda m, n: m / n - 1,
        inverse_curvature=lambda m, n: n,
        signed=True,
    ),
}


class PartialCounts(NamedTuple):
    """Further terms −counts log(incidence @ x). The counts are padded with zeros to batches."""

    counts: Array
    incidence: Sparse


@dataclass(frozen=True, eq=False)
class NonlinearProgram:
    """`incidence` is A, and `batches` gives each unknown's batch.

    A `criterion` other than the likelihood allows no free unknowns and no `partial` terms. The
    `extra_costs` count while solving, but not in the `loss` by which solutions are compared.
    """

    counts: Array
    costs: Array
    batches: Array
    incidence: Array | Sparse
    equations: ConstraintFunction
    criterion: Criterion = LIKELIHOOD
    partial: PartialCounts | None = None
    extra_costs: Array | float = 0.0

    @property
    def n_batches(self) -> int:
        return len(self.equations.shared)

    @cached_property
    def all_counts(self) -> Array:
        return self.counts if self.partial is None else np.append(self.counts, self.partial.counts)

    @cached_property
    def total(self) -> float:
        return float(self.all_counts.sum())

    def sums(self, values: Array) -> Array:
        return (self.incidence @ values).reshape(self.n_batches, -1)

    def constraint_gradient(self, slopes: ConstraintJacobian, multipliers: Array) -> Array:
        """The gradient of multipliersᵀh by the unknowns."""
        return self.incidence.T @ times(slopes.jacobian.mT, multipliers).ravel()

    def loss(self, values: Array) -> float:
        occupied = self.counts > 0
        own = self.criterion.loss(values[occupied], self.counts[occupied]).sum()
        return float(own + self.costs[~occupied] @ values[~occupied] + self.partial_loss(values))

    def largest_feasible_share(self) -> float:
        """The largest t ≤ 1 for which some x ≥ t `counts` meets linear constraints, or 0 if none.

        This is a linear program, in x − t `counts`, t and β.
        """
        from scipy.optimize import linprog

        zero = self.sums(np.zeros(len(self.counts)))
        slopes = sparse.csr_array(block_diagonal(self.equations.slopes(zero).jacobian))
        slopes = slopes @ sparse.csr_array(self.incidence)
        shared = self.equations.shared.reshape(slopes.shape[0], self.equations.shared.shape[2])
        columns = [slopes * self.total, (slopes @ self.counts)[:, None], shared]
        matrix = sparse.hstack(list(map(sparse.csr_array, columns)), format="csr")
        target = -self.equations.violation(zero).ravel()
        one_sided = self.equations.one_sided.ravel()
        sizes = [len(self.counts), 1, shared.shape[1]]
        solution = linprog(
            c=np.repeat([0.0, -1.0, 0.0], sizes),
            A_ub=-matrix[one_sided],
            b_ub=-target[one_sided],
            A_eq=matrix[~one_sided],
            b_eq=target[~one_sided],
            bounds=np.repeat([[0.0, np.inf], [0.0, 1.0], [-np.inf, np.inf]], sizes, axis=0),
        )
        if solution.success:
            return -solution.fun
        # Any failure but infeasibility proves nothing.
        return 0.0 if solution.status == _INFEASIBLE else 1.0

    def partial_loss(self, values: Array) -> float:
        if self.partial is None:
            return 0.0
        seen = self.partial.counts.ravel() > 0
        counts = self.partial.counts.ravel()[seen]
        return -float(counts @ np.log((self.partial.incidence @ values)[seen] / counts))

    def partial_score(self, values: Array) -> Array | float:
        if self.partial is None:
            return 0.0
        incidence = self.partial.incidence
        return incidence.T @ divide(self.partial.counts.ravel(), incidence @ values)

    @cached_property
    def has_sparse_factor(self) -> bool:
        """Whether the Cholesky factor for the partial terms has little fill.

        Two terms cause none if they are disjoint or nested, as all are under monotone dropout.
        """
        if self.partial is None:
            return True
        incidence = self.partial.incidence
        n_terms, n_unknowns = incidence.shape
        if incidence.nnz > _MOST_OVERLAP * n_unknowns:
            return False
        sizes = incidence.sum(axis=1)
        shared = sparse.coo_array(incidence @ incidence.T)
        is_crossed = shared.data < np.minimum(sizes[shared.row], sizes[shared.col])
        return int(is_crossed.sum()) ** 2 <= _SPARSE_WORK * n_unknowns * n_terms

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.incidence, self.n_batches)

    @cached_property
    def slots(self) -> tuple[Array, int]:
        """Each unknown's place when the batches are padded to one length, and that length."""
        return padded_places(self.batches)

    @property
    def dense_size(self) -> int:
        """The order of the matrices that a step with curvature factors."""
        n_partial = 0 if self.partial is None else self.partial.counts.shape[1]
        return min(self.slots[1], self.incidence.shape[0] // self.n_batches + n_partial)
