"""Newton's method for a network, under its constraints and with chances that may vanish."""

import numpy as np

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._fitting.barrier_path import BarrierPath, OptimisationResult
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import Piece
from skcat._latent.e_steps import Pass
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.parametrization import NetworkLocal, NetworkSurface
from skcat._numerics.boundary import VANISHING_ELASTICITY, first_barrier
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.settings import Settings
from skcat._typing import Array

# The values of τ. A heavier one would draw a start away from the maximum that EM found for it.
_BARRIERS = (1e-2, 1e-3, 1e-5, 1e-7)


class _Problem:
    """The likelihood of the rows, and of `added` more uses of each cell."""

    def __init__(self, surface: NetworkSurface, rows: Pass, added: Array) -> None:
        self._surface, self._rows, self._added = surface, rows, added
        # The likelihood, and its rounding error, grow with the tables as with the individuals.
        self.total = surface.total * len(surface.network.uses)

    def _loss(self, chances: Array, likelihood: float) -> float:
        with np.errstate(divide="ignore"):
            logs = np.log(chances[self._added > 0])
        return -likelihood - float(self._added[self._added > 0] @ logs)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        chances = self._surface.chances(params)
        likelihood = float(self._rows.weights @ self._rows.logs(chances))
        return self._loss(chances, likelihood), self._surface.violation(chances)

    def barrier_score(self, params: Array) -> Array:
        surface = self._surface
        expected = surface.chances(params) * surface.network.context_sums(self._added)
        return surface.columns.T @ (self._added - expected)

    def expand(self, params: Array) -> Expansion:
        surface, rows = self._surface, self._rows
        chances = surface.chances(params)
        likelihoods, counts = rows.expect(chances[:, None])
        counts = counts[:, 0] + self._added
        local = NetworkLocal(surface, chances, counts)

        def hessian(multipliers: Array) -> Array:
            of_barrier = local.complete_information(self._added)
            return local.information(rows, rows.weights) + of_barrier - local.curvature(multipliers)

        return Expansion(
            loss=self._loss(chances, float(likelihoods[0])),
            root=local.root,
            score=local.statistics.T @ counts,
            hessian=hessian,
            log_change=local.statistics.__matmul__,
            constraints=ConstraintExpansion(
                surface.violation(chances), local.scales, local.jacobian
            ),
        )


class NetworkNewton(BarrierPath[NetworkSurface]):
    """Any estimated chance may vanish, so each gets the count τ."""

    def __init__(
        self,
        hypothesis: LatentHypothesis,
        rows: Pass,
        settings: Settings,
        chances: Array,
        n_iter: int,
    ) -> None:
        self._hypothesis, self._rows, self._near = hypothesis, rows, chances
        network = self._network = hypothesis.network
        doubtful = network.is_estimated
        unit = first_barrier(rows.weights, doubtful.sum())
        surface = NetworkSurface(hypothesis, network.allowed, chances)
        start = OptimisationResult(surface.total * chances + _BARRIERS[0] * unit * doubtful, n_iter)
        super().__init__(surface, start, settings, doubtful, unit)

    def climb(self) -> OptimisationResult:
        """The maximum that the start leads to."""
        near = self._follow_barrier(self._start, _BARRIERS)
        fit = self._drop_vanishing_cells(near)
        if near.elasticity is None or np.isfinite(fit.loss):
            return fit
        # A constraint on probabilities given a class is undefined once that class is empty. The
        # maximum is then a limit, and the cells that lead into the class keep the last τ.
        network = self._network
        support = self._face(network.allowed & (near.elasticity < VANISHING_ELASTICITY)).support
        kept = (near.elasticity < VANISHING_ELASTICITY) | self._cells_of_empty_classes(support)
        face = self._face(network.allowed & kept)
        limit = self._descend(face, near, _BARRIERS[-1] * self._unit)
        limit = limit if limit.converged else near
        probabilities = network.normalised(limit.table)
        return limit._replace(loss=-float(self._rows.weights @ self._rows.logs(probabilities)))

    def _cells_of_empty_classes(self, support: Array) -> Array:
        """Marks the cells that have a class which nobody can be in, given the `support`."""
        network = self._network
        joint = network.product(network.normalised(support * 1.0), 1.0)
        marks = []
        for factor in network.factors:
            axes = factor.uses[0]
            codes = np.indices([network.shape[axis] for axis in axes]).reshape(len(axes), -1)
            is_empty = np.zeros(codes.shape[1], dtype=bool)
            for axis in set(axes) & set(self._hypothesis.latent_axes):
                is_empty |= joint.margin((axis,))[0, codes[axes.index(axis)]] == 0
            marks.append(is_empty)
        return network.stack(marks)

    def is_feasible(self) -> bool:
        """Whether some point near the start meets the constraints."""
        # The search may stray to where probabilities underflow, and counts that as a failure.
        with np.errstate(all="ignore"):
            return self._is_feasible()

    def _objective(self, surface: NetworkSurface, count: float) -> _Problem:
        return _Problem(surface, self._rows, count * (self._doubtful & surface.support))

    def _face(self, lasting: Array) -> NetworkSurface:
        network, kept = self._network, lasting | (self._parametrisation.support & ~self._doubtful)
        for number, factor in enumerate(network.factors):
            cells = network.cells(number)
            if factor.design is not None and factor.design.size:
                contexts = network.contexts[cells] - network.contexts[cells.start]
                space = Margins(Strata.none(network.shape), factor.uses[:1])
                piece = Piece(space, MatrixDesign(factor.design, contexts), network.allowed[cells])
                kept[cells] = facial_set(piece, kept[cells])
        return NetworkSurface(self._hypothesis, network.reached(kept), self._near)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        surface = self._parametrisation
        chances = surface.chances(params)
        local = NetworkLocal(surface, chances, surface.total * self._network.expected(chances))
        values = surface.violation(chances)
        by_steps = local.jacobian.T @ (np.nan_to_num(values) * local.scales)
        return values, np.linalg.solve(local.root.T, by_steps)
