"""Near its estimate a log-multiplicative model is a linear one, whose design is the Jacobian.

The span of that design holds u(θ) itself, since each term is homogeneous, so there is no offset.
Degrees of freedom, residuals and covariances are those of the linear model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, sparse

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import Basis, MatrixDesign
from skcat._hypothesis.loglinear.structure import Piece
from skcat._nonlinear.predictor import Predictor, gram
from skcat._numerics.linear_algebra import dense, divide, solve_definite
from skcat._typing import Array, Sparse

# An entry of a null vector, or a change of a log along one, that is only rounding.
_ROUNDING = 1e-6
# How far to step aside from a point where the Jacobian loses rank, to count parameters.
_ASIDE = 0.1


@dataclass(frozen=True, eq=False)
class Site:
    """A part of a hypothesis that has a predictor. The joint part is number 0, then the blocks."""

    number: int
    predictor: Predictor
    margins: Margins
    matrix: Sparse | None = None

    def cells_of(self, table: Distribution) -> Array:
        """The table's counts in the predictor's cells."""
        return self.select(table.margins(self.margins))

    def select(self, stacked: Array) -> Array:
        return stacked if self.matrix is None else self.matrix @ stacked


def sites_of(hypothesis: Hypothesis) -> list[Site]:
    """Empty unless the hypothesis is log-multiplicative."""
    joint, sites = hypothesis.joint, []
    if isinstance(joint, Piece) and joint.predictor is not None:
        sites.append(Site(0, cast(Predictor, joint.predictor), joint.space))
    for number, block in enumerate(hypothesis.blocks, 1):
        if block.predictor is not None:
            margins = Margins(Strata.none(hypothesis.shape), block.margins)
            sites.append(Site(number, cast(Predictor, block.predictor), margins, block.matrix))
    return sites


def with_designs(hypothesis: Hypothesis, designs: dict[int, Sparse]) -> Hypothesis:
    """The linear hypothesis that has these designs at the sites of these numbers."""

    def linear(number: int, block: Block) -> Block:
        return replace(block, design=designs.get(number, block.design), predictor=None)

    joint = hypothesis.joint
    if 0 in designs:
        assert isinstance(joint, Piece)
        joint = Piece(joint.space, MatrixDesign.of(designs[0]), joint.allowed)
    blocks = tuple(linear(number, block) for number, block in enumerate(hypothesis.blocks, 1))
    return replace(hypothesis, engine=hypothesis.engine.linear, joint=joint, blocks=blocks)


@dataclass(frozen=True, eq=False)
class Tangent:
    """A predictor at normalised `params`, which fit `table`. `inner` is it on the positive cells.

    If the fit `runs_off` to infinity, the parameters are only where it stopped.
    """

    predictor: Predictor
    inner: Predictor
    params: Array
    table: Array
    runs_off: bool = False

    @cached_property
    def _at_params(self) -> tuple[Sparse, Basis]:
        return self._expand(self.params)

    def _expand(self, params: Array) -> tuple[Sparse, Basis]:
        jacobian = sparse.csr_array(self.predictor.jacobian(params))
        return jacobian, MatrixDesign(jacobian).restrict(self.table > 0)

    @property
    def is_regular(self) -> bool:
        """False at infinity, and where a term or a dimension vanishes."""
        return not self.runs_off and self._at_params[1].rank == self.inner.rank

    @cached_property
    def design(self) -> Sparse:
        """Columns that are independent on the positive cells, then any that are zero on them."""
        if self.is_regular:
            jacobian, basis = self._at_params
        else:
            near = self.params * (not self.runs_off)
            jacobian, basis = self._expand(near + _ASIDE * self.predictor.generic)
        assert isinstance(basis.design, MatrixDesign)
        if self.table.all():
            return basis.design.matrix
        beyond = (jacobian @ basis.null) * (self.table == 0)[:, None]
        beyond *= np.abs(beyond) > _ROUNDING
        # Their number is known, which keeps rounding from passing for one more.
        largest = linalg.qr(beyond[self.table == 0], mode="r", pivoting=True)[1]
        kept = np.sort(largest[: self.predictor.rank - self.inner.rank])
        return sparse.hstack([basis.design.matrix, sparse.csr_array(beyond[:, kept])], format="csr")

    @cached_property
    def _pinned(self) -> tuple[Sparse, Basis]:
        """The Jacobian on the positive cells, and its basis once the conditions are added."""
        inner, table = self.inner, self.table[self.table > 0]
        jacobian, rows = self._at_params[0][self.table > 0], []
        for term, span in zip(inner.terms, inner.spans, strict=True):
            by_params, by_logs = term.conditions(self.params[span], table, inner.known[span])
            slopes = dense(by_logs @ jacobian)
            slopes[:, span] += by_params
            rows.append(sparse.csr_array(divide(slopes, np.linalg.norm(slopes, axis=1)[:, None])))
        stacked = MatrixDesign(sparse.vstack([jacobian, *rows], format="csr"))
        return jacobian, stacked.restrict(np.ones(stacked.matrix.shape[0], dtype=bool))

    @cached_property
    def unknown(self) -> Array:
        """Marks the parameters that have no finite, unique estimate."""
        if self.runs_off:
            return np.ones(len(self.params), dtype=bool)
        return np.asarray((np.abs(self._pinned[1].null) > _ROUNDING).any(axis=1))

    @cached_property
    def slopes(self) -> Array:
        """How the normalised parameters move with those of `design`; NaN unless regular."""
        if not self.is_regular:
            return np.full((len(self.params), self.design.shape[1]), np.nan)
        jacobian, (pinned, lift, _) = self._pinned
        assert isinstance(pinned, MatrixDesign)
        pushes = dense(jacobian.T @ self.design[self.table > 0])
        if lift is None:
            return solve_definite(gram(pinned.matrix), pushes)
        return lift @ solve_definite(gram(pinned.matrix), lift.T @ pushes)
