"""Newton's method for a network, under its constraints and with probabilities that may vanish."""

import numpy as np

from skcat._fitting.barrier_path import BarrierPath, OptimisationResult
from skcat._latent.e_steps import EStep
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.parametrisation import NetworkLinearisation, NetworkParametrisation
from skcat._numerics.boundary import VANISHING_ELASTICITY, first_barrier
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.settings import Settings
from skcat._typing import Array

# The log barrier's weights τ. A heavier one would draw a start away from the maximum that EM found.
_BARRIERS = (1e-2, 1e-3, 1e-5, 1e-7)
# A probability is negligible if its log is below minus this.
_NEGLIGIBLE_LOG = 10.0


class NetworkObjective:
    """Minus the log-likelihood of the rows, and of `added` pseudo-counts in the cells."""

    def __init__(
        self, parametrisation: NetworkParametrisation, e_step: EStep, added: Array
    ) -> None:
        self._parametrisation = parametrisation
        self._e_step = e_step
        self._added = added
        # The likelihood, and its rounding error, grow with the factors as with the individuals.
        self.total = parametrisation.total * len(e_step.network.uses)

    def _loss(self, probabilities: Array, log_likelihood: float) -> float:
        has_count = self._added > 0
        with np.errstate(divide="ignore"):
            logs = np.log(probabilities[has_count])
        return -log_likelihood - float(self._added[has_count] @ logs)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        probabilities = self._parametrisation.probabilities(params)
        logs = self._e_step.log_probabilities(probabilities)
        loss = self._loss(probabilities, float(self._e_step.weights @ logs))
        return loss, self._parametrisation.violation(probabilities)

    def barrier_score(self, params: Array) -> Array:
        in_context = self._e_step.network.contexts.sums(self._added)
        expected = self._parametrisation.probabilities(params) * in_context
        return self._parametrisation.design.T @ (self._added - expected)

    def expand(self, params: Array) -> Expansion:
        e_step = self._e_step
        parametrisation = self._parametrisation
        probabilities = parametrisation.probabilities(params)
        log_likelihoods, expected = e_step.expected_counts(probabilities[:, None])
        counts = expected[:, 0] + self._added
        # Coefficients that separate the classes are held once they are as good as infinite.
        held = parametrisation.diverging(probabilities)
        local = NetworkLinearisation(parametrisation, probabilities, counts, held)
        # Until then they may grow geometrically: a negligible probability that has no barrier may
        # change by a share of its log.
        depths = -parametrisation.log_probabilities(params) * ~e_step.network.may_vanish
        relevance = 1 / np.maximum(depths / _NEGLIGIBLE_LOG, 1.0)

        def hessian(multipliers: Array) -> Array:
            return local.information(e_step, e_step.weights, self._added) - local.curvature(
                multipliers
            )

        violation = parametrisation.violation(probabilities)
        return Expansion(
            loss=self._loss(probabilities, float(log_likelihoods[0])),
            root=local.root,
            score=local.statistics.T @ counts,
            hessian=hessian,
            log_change=lambda step: relevance * (local.statistics @ step),
            constraints=ConstraintExpansion(violation, local.scales, local.jacobian),
        )


class NetworkNewton(BarrierPath[NetworkParametrisation]):
    """The barrier method, from the `probabilities` that EM reached in `n_iter` iterations."""

    def __init__(
        self,
        hypothesis: LatentHypothesis,
        e_step: EStep,
        settings: Settings,
        probabilities: Array,
        n_iter: int,
    ) -> None:
        self._hypothesis = hypothesis
        self._e_step = e_step
        self._near = probabilities
        self._network = network = hypothesis.network
        may_vanish = network.may_vanish
        unit = first_barrier(e_step.weights, may_vanish.sum())
        parametrisation = NetworkParametrisation(hypothesis, network.allowed, probabilities)
        table = parametrisation.total * probabilities + _BARRIERS[0] * unit * may_vanish
        start = OptimisationResult(table, n_iter)
        super().__init__(parametrisation, start, settings, may_vanish, unit)

    def maximise(self) -> OptimisationResult:
        """The maximum that the start leads to."""
        near = self._follow_barrier(self._start, _BARRIERS)
        fit = self._drop_vanishing_cells(near)
        if near.elasticity is None or np.isfinite(fit.loss):
            return fit
        # A constraint on probabilities given a class is undefined once that class is empty. The
        # maximum is then a limit, and the cells of that class keep the last τ.
        network = self._network
        support = network.allowed & (near.elasticity < VANISHING_ELASTICITY)
        support |= network.allowed & self._cells_of_empty_classes(self._face(support).support)
        limit = self._minimise(self._face(support), near, _BARRIERS[-1] * self._unit)
        limit = limit if limit.converged else near
        logs = self._e_step.log_probabilities(network.contexts.normalised(limit.table))
        return limit._replace(loss=-float(self._e_step.weights @ logs))

    def _minimise(
        self, parametrisation: NetworkParametrisation, start: OptimisationResult, count: float = 0.0
    ) -> OptimisationResult:
        end = super()._minimise(parametrisation, start, count)
        if end.elasticity is None:
            return end
        return end._replace(elasticity=end.elasticity * self._may_vanish)

    def _cells_of_empty_classes(self, support: Array) -> Array:
        """Marks the cells that have a class which nobody can be in, given the `support`."""
        network = self._network
        joint = network.product(network.contexts.normalised(support * 1.0))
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

    def _objective(self, parametrisation: NetworkParametrisation, count: float) -> NetworkObjective:
        added = count * (self._network.may_vanish & parametrisation.support)
        return NetworkObjective(parametrisation, self._e_step, added)

    def _face(self, support: Array) -> NetworkParametrisation:
        return NetworkParametrisation(self._hypothesis, self._network.closure(support), self._near)

    def _violation(self, params: Array) -> tuple[Array, Array]:
        probabilities = self._parametrisation.probabilities(params)
        local = NetworkLinearisation(self._parametrisation, probabilities)
        values = self._parametrisation.violation(probabilities)
        by_steps = local.jacobian.T @ (np.nan_to_num(values) * local.scales)
        return values, np.linalg.solve(local.root.T, by_steps)
