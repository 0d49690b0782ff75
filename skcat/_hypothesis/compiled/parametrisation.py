"""A hypothesis in the parameters θ of its joint part, on a list of cells.

With no joint part, each cell of the support has a parameter of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.margins import Information
from skcat._hypothesis.compiled.constraints import Constraints, constraints_of
from skcat._hypothesis.compiled.tangent_space import TangentSpace
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import Basis, MatrixDesign
from skcat._limits import DENSE_CELLS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import (
    compact,
    dense,
    divide,
    inverse_root,
    is_faster_dense,
    row_batches,
    times,
)
from skcat._numerics.settings import LOG_RANGE
from skcat._typing import Array, Sparse

_COVARIANCE = "The covariance of this fit to incomplete data"
_FEWER_CELLS = (
    "Leave out variables that the model does not need, add a loglinear part, or use "
    "results.bootstrap()."
)
# Past this share of parameters outside a diagonal block, eliminating that block saves nothing.
_MOST_COUPLED = 0.9


class Span(NamedTuple):
    """Independent changes in the logs of some `cells`, enough to move given sums at least cost."""

    cells: Array
    columns: Sparse

    @classmethod
    def of(cls, sums: Sparse, cells: Array, variances: Array | float = 1.0) -> "Span | None":
        """`variances` are those of the cells' logs. None if each cell needs its own column."""
        sums = sparse.csr_array(sums * cells)
        sums = sums[abs(sums).sum(axis=1) > 0]
        n_cells = int(cells.sum())
        if sums.shape[0] >= n_cells:
            return None
        DENSE_CELLS.check(sums.shape[0], _COVARIANCE, _FEWER_CELLS)
        design = MatrixDesign(sparse.csr_array(sums.T)).restrict(cells).design
        return cls(cells, sparse.csr_array(sparse.diags_array(variances * cells) @ design.matrix))

    @property
    def n_left_out(self) -> int:
        return int(self.cells.sum()) - self.columns.shape[1]


class Parametrisation:
    """log m = Xθ + offset on `support`, subject to the blocks and the fixed totals."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        support: Array,
        with_totals: bool = True,
        information: Information | None = None,
        table: Array | None = None,
    ) -> None:
        """`information`, taken at `table`, saves parameters where there is no joint part."""
        self.component = hypothesis.whole
        self.support = support
        self.constraints: Constraints | None = None
        self.incidence = sparse.csr_array((0, len(support)))
        if hypothesis.blocks or (with_totals and not hypothesis.poisson):
            constraints = constraints_of(hypothesis)
            on_margins = constraints.margins.incidence(self.component.space.cell_codes())
            self.incidence = sparse.csr_array(constraints.to_features(on_margins))
            self.constraints = constraints.at_boundary(self.incidence @ support.astype(float))
        # With no joint part: the cells that have information of their own, and those that have
        # none. Each is None unless its cells share fewer parameters than they number.
        self.informed: Span | None = None
        self.uninformed: Span | None = None
        self.basis = (
            self._cell_basis(information, table) if self.component.design is None else self._basis()
        )
        self.design = self.basis.design
        self.n_uninformed = 0 if self.uninformed is None else self.uninformed.n_left_out
        MATRIX_ENTRIES.check(
            self.incidence.shape[0] * self.design.n_params,
            "This model",
            "Use fewer strata, margins or loglinear terms.",
        )

    def _basis(self) -> Basis:
        design = self.component.design
        assert design is not None
        if design.groups is None:
            return self.component.basis_on(self.support)
        return design.ungrouped().restrict(self.support)

    def _cell_basis(self, information: Information | None, table: Array | None) -> Basis:
        """A parameter for each cell, or fewer where the cells interact only through a few sums.

        The changes that this leaves out touch neither a partial row nor a constraint.
        """
        alone = self.support.copy()
        spans = []
        if information is not None and information.rows is not None:
            sums = sparse.csr_array(sparse.vstack([information.rows, self.incidence]))
            is_informed = information.diagonal > 0
            variances = divide(1.0, information.diagonal * table)
            self.informed = Span.of(sums, self.support & is_informed, variances)
            self.uninformed = Span.of(sums, self.support & ~is_informed)
            spans = [span for span in (self.informed, self.uninformed) if span is not None]
        for span in spans:
            alone &= ~span.cells
        cells = sparse.eye_array(len(alone), format="csc")[:, alone]
        columns = sparse.hstack([*(span.columns for span in spans), cells], format="csr")
        DENSE_CELLS.check(columns.shape[1], _COVARIANCE, _FEWER_CELLS)
        return Basis(MatrixDesign(columns), None, np.zeros((0, 0)))

    def table(self, params: Array) -> Array:
        return (
            np.exp((self.design.apply(params) + self.component.offset).clip(*LOG_RANGE))
            * self.support
        )

    def params(self, table: Array) -> Array:
        """The θ whose logs are nearest to those of `table`, weighted by it."""
        logs = np.log(np.where(self.support, table, 1.0))
        return self.design.project(table * self.support, logs - self.component.offset)

    def violation(self, table: Array) -> Array:
        if self.constraints is None:
            return np.zeros(0)
        return self.constraints.violation(self.incidence @ table).ravel()


def _compact_inverse_root(information: Array) -> Array:
    """`inverse_root`, as a sparse matrix if the information ends in a large diagonal block.

    That block holds the parameters of single cells, or of groups of cells as in symmetry.
    Eliminating it first leaves the Schur complement of the others to factor.
    """
    if is_faster_dense(information.shape):
        return inverse_root(information)
    split = np.flatnonzero(np.triu(information, 1).any(axis=1)).max(initial=-1) + 1
    if split > _MOST_COUPLED * len(information):
        return inverse_root(information)
    scales = information.diagonal()[split:, None] ** -0.5
    cross = scales * information[split:, :split]
    root = inverse_root(information[:split, :split] - cross.T @ cross)
    columns = sparse.csr_array(np.vstack([root, -scales * (cross @ root)]))
    diagonal = sparse.diags_array(
        scales.ravel(), offsets=-split, shape=(len(information), len(scales))
    )
    return compact(sparse.hstack([columns, diagonal]))


class Linearisation(TangentSpace):
    """The model near one table, in coordinates s of unit information: θ = `root` s."""

    def __init__(self, parametrisation: Parametrisation, table: Array) -> None:
        self.parametrisation = parametrisation
        self.table = table
        sums = parametrisation.incidence
        super().__init__(_compact_inverse_root(parametrisation.design.information(table)))
        if parametrisation.constraints is not None:
            self._linearise(
                parametrisation.constraints, sums @ table, self.response(sums), sums**2 @ table
            )

    def response(self, rows: Sparse) -> Array:
        """How `rows @ m` moves with s."""
        return self.parametrisation.design.combine(rows * self.table) @ self.root

    def gradient(self, slope: Array) -> Array:
        """A gradient by the cells, as one by s."""
        return self.root.T @ self.parametrisation.design.totals(self.table * slope)

    def change(self, step: Array) -> Array:
        """The change in log m."""
        return self.parametrisation.design.apply(self.root @ step) * self.parametrisation.support

    def constraint_gradient(self, multipliers: Array) -> Array | float:
        """Hλ, by the cells."""
        if self.parametrisation.constraints is None:
            return 0.0
        return self.parametrisation.incidence.T @ self._gradient_by_features(multipliers)

    def violation_change(self, move: Array) -> Array:
        """The linear change in the violation when the table moves by `move`."""
        if self.parametrisation.constraints is None:
            return np.zeros(0)
        features = (self.parametrisation.incidence @ move).reshape(len(self._slopes), -1)
        return self._batched(times(self._slopes, features)).ravel()

    def precision(self, information: Information, curvature: Array | float = 0.0) -> Array:
        """Information on the cells, as information on s, less diag(`curvature`) on the logs."""
        design = self.parametrisation.design
        table = self.table
        matrix = design.information(information.diagonal * table * table - curvature)
        if information.rows is not None:
            rows = sparse.csr_array(information.rows * table)
            for batch in row_batches(rows.shape[0], design.n_params):
                if isinstance(design, MatrixDesign):
                    moves = compact(rows[batch] @ design.matrix)
                else:
                    moves = design.combine(rows[batch])
                matrix += dense(moves.T @ moves)
        return self.root.T @ matrix @ self.root

    def hessian(self, information: Information, score: Array, multipliers: Array) -> Array:
        """Minus the Hessian of the Lagrangian by s, given the likelihood's `score` by the cells."""
        matrix = self.precision(
            information, self.table * (score + self.constraint_gradient(multipliers))
        )
        return matrix - self._constraint_curvature(multipliers)

    def multipliers(self, score: Array) -> Array:
        """The multipliers that best balance a score by the cells."""
        return self.balance(self.gradient(score))
