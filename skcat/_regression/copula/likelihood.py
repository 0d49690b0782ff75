"""The likelihood of a marginal regression under a Gaussian copula (Song 2000), and its maximum.

The normals are cut at the quantiles of the regression's cumulative probabilities, so the
regression stays marginal. A point holds the regression's parameters and then −log(1 − ρ), in which
the likelihood is about as regular near ρ = 1 as near 0.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from skcat._numerics import sqp
from skcat._numerics.line_search import halvings
from skcat._numerics.linear_algebra import TINY, cholesky, invert_lower
from skcat._numerics.objective import ConstraintExpansion, Expansion, LastValue
from skcat._numerics.settings import Settings
from skcat._numerics.variance import UnitScores, Variance
from skcat._regression.copula.normal_intervals import FAR, Integrals, density, interval, quantile
from skcat._regression.independence import IndependenceFit
from skcat._regression.linear_predictor import BatchDesign
from skcat._regression.panel import Batch
from skcat._regression.panel_model import (
    AssociationEstimate,
    Covariances,
    OnEdgeError,
    PanelModel,
    RegressionEstimate,
)
from skcat._typing import Array

# The correlation of neighbouring answers: the range of its start, and the most that it can be.
_START_RANGE = (0.01, 0.98)
_HIGHEST = 0.999
# The error that quadrature leaves in the log-likelihood, for each answer.
_QUADRATURE_ERROR = 1e-9
# The last coordinate is on a bound if it is this close to it.
_ON_BOUND = 1e-9
# The second derivative by the correlation is a limit at 0, so it is taken here.
_NEARLY_ZERO = 1e-11
# The solver lets a linear predictor move by 3 in a step; the last coordinate may move by 1.
_STEP_WEIGHT = 3.0


class CorrelationStructure(Protocol):
    """How the normals of one subject are correlated.

    The parameter is the correlation of two answers that are `unit` apart in time, and neighbouring
    answers are usually `typical_lag` such units apart.
    """

    unit: float
    typical_lag: float

    def integrate(
        self, batch: Batch, limits: Array, slopes: Array, correlation: float
    ) -> Integrals:
        """The probability that each of a member's normals lies within its `limits`.

        These have the shape (2, answers, members), and `slopes` has their derivatives along each
        of some axes, which are zero at an infinite limit.
        """

    def mean_product(self, values: Array) -> float:
        """The mean product of the rows' `values`, over the pairs at about the typical lag."""


class _BatchDerivatives(NamedTuple):
    """The members' log probabilities, scores (coordinates, members) and observed informations."""

    logs: Array
    scores: Array
    informations: Array


class _Derivatives(NamedTuple):
    """The log-likelihood, its score and observed information, and the scores of each batch."""

    value: float
    score: Array
    information: Array
    batch_scores: list[Array]


class CopulaLikelihood:
    """The `Objective`, whose parameters move only along the columns of `free`."""

    def __init__(self, model: PanelModel, structure: CorrelationStructure, free: Array) -> None:
        self.model = model
        self.total = model.panel.total
        self.highest = _coordinate(_HIGHEST, structure.typical_lag)
        self.free = np.pad(free, ((0, 1), (0, 1)))
        self.free[-1, -1] = 1.0
        self._structure = structure
        batches = model.panel.batches(model.predictor.batch_entries)
        self._batches = [(batch, model.predictor.of_batch(batch)) for batch in batches]
        self.derivatives = LastValue(self._derivatives)

    def _derivatives(self, point: Array) -> _Derivatives:
        panel, predictor, _ = self.model
        values = predictor.values(point[:-1])
        size = len(point)
        total = 0.0
        score = np.zeros(size)
        information = np.zeros((size, size))
        batch_scores = []
        for batch, design in self._batches:
            if (own := self._of_batch(batch, design, values, point[-1])) is None:
                return _Derivatives(-np.inf, score, information, [])
            weights = panel.weights[batch.subjects]
            total += float(weights @ own.logs)
            batch_scores.append(own.scores)
            if (places := design.places_and(size - 1)) is None:
                score += own.scores @ weights
                information += np.tensordot(weights, own.informations, 1)
            else:
                np.add.at(score, places, own.scores * weights)
                cells = places.T[:, :, None] * size + places.T[:, None]
                weighted = weights[:, None, None] * own.informations
                np.add.at(information.reshape(-1), cells.ravel(), weighted.ravel())
        return _Derivatives(total, score, (information + information.T) / 2, batch_scores)

    def _of_batch(
        self, batch: Batch, design: BatchDesign, values: Array, coordinate: float
    ) -> _BatchDerivatives | None:
        """By the chain rule through the normals' limits. None if some answer is impossible."""
        panel, _, inverse = self.model
        grid = batch.size, len(batch.subjects)
        eta = batch.take(values).reshape(len(values), -1)
        codes = batch.take(panel.codes).ravel()
        probabilities = inverse.probabilities(eta)
        own = np.take_along_axis(probabilities, codes[None], axis=0)
        if own.min() <= 0 or (probabilities[list(inverse.constrained)] <= 0).any():
            return None
        is_below, limits, by_cumulative = _limits(codes, probabilities)
        jacobian = inverse.jacobian(eta, probabilities)
        by_eta = np.einsum("jcn,kcn->kjn", is_below, jacobian) * by_cumulative
        slopes = design.by_params(by_eta.reshape(len(eta), 2, *grid))

        correlation = -np.expm1(-max(coordinate, _NEARLY_ZERO))
        found = self._structure.integrate(batch, limits.reshape(2, *grid), slopes, correlation)
        if not np.isfinite(found.logs).all():
            return None
        by_limits = found.by_limits * batch.take(panel.counts)
        by_params = np.einsum("pjtm,jtm->pm", slopes, by_limits)
        by_coordinate = found.by_correlation * (1 - correlation)

        # The limits are not linear in η, nor the correlation in its coordinate.
        by_limits = by_limits.reshape(2, -1)
        by_probabilities = np.einsum("jcn,jn->cn", is_below, by_limits * by_cumulative)
        curvature = inverse.curvature(eta, jacobian, by_probabilities)
        curvature += np.einsum("kjn,ljn->kln", by_eta * (by_limits * limits), by_eta)
        hessians = found.hessians
        hessians[:, :-1, :-1] += design.informations(curvature.reshape(len(eta), -1, *grid))
        hessians[:, -1] *= 1 - correlation
        hessians[:, :, -1] *= 1 - correlation
        hessians[:, -1, -1] -= by_coordinate
        return _BatchDerivatives(found.logs, np.vstack([by_params, by_coordinate]), -hessians)

    def subject_scores(self, point: Array) -> Iterator[UnitScores]:
        values = self.model.predictor.values(point[:-1])

        def informations(batch: Batch, design: BatchDesign) -> Array:
            own = self._of_batch(batch, design, values, point[-1])
            assert own is not None
            return own.informations

        batch_scores = self.derivatives(point).batch_scores
        for (batch, design), scores in zip(self._batches, batch_scores, strict=True):
            yield UnitScores(
                units=batch.subjects,
                weights=self.model.panel.weights[batch.subjects],
                values=scores,
                informations=partial(informations, batch, design),
                places=design.places_and(len(point) - 1),
            )

    def _margins(self, point: Array) -> Array:
        """How far the last coordinate is inside each of its bounds."""
        return np.array([point[-1], self.highest - point[-1]])

    def bound(self, point: Array) -> str | None:
        """The bound that the correlation is on, if any."""
        to_lower, to_upper = self._margins(point)
        return "lower" if to_lower < _ON_BOUND else "upper" if to_upper < _ON_BOUND else None

    def evaluate(self, point: Array) -> tuple[float, Array]:
        return -self.derivatives(point).value, self._margins(point)

    def expand(self, point: Array) -> Expansion:
        value, score, information, _ = self.derivatives(point)
        if self.model.is_on_edge(point[:-1]) or not np.isfinite(value):
            raise OnEdgeError
        if self.free.shape[1] == len(point):
            root, hessian = _whiten(information)
        else:
            root, hessian = _whiten(self.free.T @ information @ self.free)
            root = self.free @ root
        scale = np.linalg.norm(root[-1])

        def change(step: Array) -> Array:
            return _STEP_WEIGHT * np.abs(root @ step)

        return Expansion(
            loss=-value,
            root=root,
            score=score @ root,
            hessian=lambda _: hessian,
            log_change=change,
            constraints=ConstraintExpansion(
                violation=self._margins(point),
                scales=np.full(2, scale),
                jacobian=np.outer([1, -1], root[-1] / scale),
                one_sided=np.ones(2, dtype=bool),
            ),
            loss_error=_QUADRATURE_ERROR,
        )


def _whiten(information: Array) -> tuple[Array, Array]:
    """An inverse root R of the information J, with negative eigenvalues made positive; and RᵀJR."""
    if (factor := cholesky(information)) is not None:
        return invert_lower(factor).T, np.eye(len(information))
    values, axes = np.linalg.eigh(information)
    sizes = np.abs(values) + _QUADRATURE_ERROR * np.abs(values).max()
    return axes / np.sqrt(sizes), np.diag(values / sizes)


def _limits(codes: Array, probabilities: Array) -> tuple[Array, Array, Array]:
    """The two normal quantiles between which each answer lies, of shape (2, rows).

    Before them comes a mask (2, categories, rows) of the categories below each. After them come
    their derivatives by those categories' probability, which are zero at an infinite limit.
    """
    is_below = np.arange(len(probabilities))[:, None] < np.stack([codes, codes + 1])[:, None]
    below = (is_below * probabilities).sum(axis=1)
    above = (~is_below * probabilities).sum(axis=1)
    is_first = ~is_below[:, 0]
    is_last = is_below[:, -1]
    limits = quantile(below, above)
    slopes = ~(is_first | is_last) / density(limits)
    return is_below, np.select([is_first, is_last], [-FAR, FAR], limits), slopes


def _moment_correlation(model: PanelModel, structure: CorrelationStructure, params: Array) -> float:
    """A rough correlation, from the normals' means given the answers (Gourieroux et al. 1987).

    If those residuals have the variance v, their correlation c is about vρ near 0. Near 1, 1 − ρ is
    of the order of (1 − c)². A rational function joins the two.
    """
    panel = model.panel
    _, limits, _ = _limits(panel.codes, model.probabilities(params))
    residuals = -interval(limits, np.array([[-1.0], [1.0]]))[1].sum(axis=0)
    variance = np.average(residuals**2, weights=panel.row_weights) + TINY
    observed = np.clip(structure.mean_product(residuals) / variance, 0.0, _HIGHEST)
    shortfall = (1 - observed) ** 2 / (1 - (2 - 1 / min(variance, 1.0)) * observed)
    return float(np.clip(1 - shortfall, *_START_RANGE))


def maximise_copula_likelihood(
    model: PanelModel,
    structure: CorrelationStructure,
    start: IndependenceFit,
    variance: Variance,
    settings: Settings,
) -> RegressionEstimate:
    likelihood = CopulaLikelihood(model, structure, start.free)
    correlation = _moment_correlation(model, structure, start.params)
    # Two answers that differ at almost the same time can be impossible at that correlation.
    for coordinate in halvings(np.array([_coordinate(correlation, structure.typical_lag)])):
        point = np.append(start.params, coordinate)
        if np.isfinite(likelihood.evaluate(point)[0]):
            break
    found = sqp.minimise(likelihood, point, settings)
    point = found.params
    bound = likelihood.bound(point)
    # A correlation on a bound is held there for the standard errors.
    free = likelihood.free[:, :-1] if bound else likelihood.free
    scores = partial(likelihood.subject_scores, point)
    information = likelihood.derivatives(point).information
    covariances = Covariances.of(variance, information, scores, free)
    coordinate = np.zeros(1) if bound == "lower" else point[-1:]
    return RegressionEstimate(
        params=point[:-1],
        covariances=Covariances(*(matrix[:-1, :-1] for matrix in covariances)),
        converged=found.converged and cholesky(free.T @ information @ free) is not None,
        n_iter=found.n_iter,
        association=_association(coordinate, covariances.reported[-1, -1], structure.unit),
        log_likelihood=-found.loss,
        bound=bound,
    )


def _association(coordinate: Array, variance: float, lag: float) -> AssociationEstimate:
    report = partial(_correlation, lag=lag)
    error = np.sqrt([variance if variance > 0 else np.nan])
    slope = report(coordinate) / (lag * np.expm1(coordinate)) if coordinate[0] > 0 else np.nan
    return AssociationEstimate("correlation", coordinate, error, report, slope)


def _coordinate(correlation: float, lag: float) -> float:
    """The last coordinate of a point at which answers `lag` apart have this correlation."""
    return float(-np.log(-np.expm1(np.log(correlation) / lag)))


def _correlation(coordinates: Array, lag: float) -> Array:
    """The correlation for one unit of time, if the coordinates are for answers `lag` apart."""
    return (-np.expm1(-np.maximum(coordinates, 0.0))) ** (1 / lag)
