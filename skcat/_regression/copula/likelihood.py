"""The likelihood of a marginal regression under a Gaussian copula (Song 2000), and its maximum.

The normals are cut at the quantiles of the regression's cumulative probabilities, so the
regression stays marginal. A point holds the regression's parameters and then −log(1 − ρ), in which
the likelihood is about as regular near ρ = 1 as near 0.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from skcat._numerics import sqp
from skcat._numerics.linear_algebra import cholesky, inverse_root
from skcat._numerics.objective import ConstraintExpansion, Expansion, LastValue
from skcat._numerics.settings import Settings
from skcat._numerics.variance import UnitScores, Variance, add_outer_products
from skcat._regression.copula.normal_intervals import FAR, Integrals, density, quantile
from skcat._regression.independence import IndependenceFit
from skcat._regression.panel_model import (
    AssociationEstimate,
    Covariances,
    OnEdgeError,
    PanelModel,
    RegressionEstimate,
)
from skcat._typing import Array

# The correlation of neighbouring answers: where the search starts, and the most that it can be.
_START = 0.4
_HIGHEST = 0.999
# The step of the differences that give the information from the exact scores. It balances their
# error against that of the quadrature.
_DIFFERENCE = 1e-5
# The error that quadrature leaves in the log-likelihood, for each answer.
_QUADRATURE_ERROR = 1e-9
# The information at one point serves for all points within this distance.
_NEAR = 1e-4
# The scores' outer products are a fair first guess at the information (Berndt, Hall, Hall and
# Hausman 1974), given so many subjects for each coordinate.
_SUBJECTS_FOR_A_GUESS = 5
# After so many BFGS updates the information is computed afresh.
_MOST_UPDATES = 15
# The last coordinate is on a bound if it is this close to it.
_ON_BOUND = 1e-9
# The solver lets a linear predictor move by 3 in a step; the last coordinate may move by 1.
_STEP_WEIGHT = 3.0


class CorrelationStructure(Protocol):
    """How the normals of one subject are correlated.

    The parameter is the correlation of two answers that are `unit` apart in time, and neighbouring
    answers are usually `typical_lag` such units apart.
    """

    unit: float
    typical_lag: float

    def integrate(self, lower: Array, upper: Array, correlation: float) -> Integrals:
        """The probability that each of a subject's normals lies between its row's two limits."""


class Derivatives(NamedTuple):
    """The log-likelihood, and its derivatives by one answer's η and by the last coordinate.

    The shapes are (components, rows) and (subjects,).
    """

    value: float
    by_predictors: Array
    by_correlation: Array


class CopulaLikelihood:
    """The `Objective`, whose parameters move only along the columns of `free`.

    Its Hessian needs an integration for each coordinate, so far from the maximum it is
    approximated by BFGS updates (Nocedal and Wright 2006, chapter 6).
    """

    def __init__(self, model: PanelModel, structure: CorrelationStructure, free: Array) -> None:
        self.model = model
        self.total = model.panel.total
        self.highest = _coordinate(_HIGHEST, structure.typical_lag)
        self.free = np.pad(free, ((0, 1), (0, 1)))
        self.free[-1, -1] = 1.0
        self._structure = structure
        batches = model.panel.batches(model.predictor.batch_entries)
        self._batches = [(batch, model.predictor.of_batch(batch)) for batch in batches]
        self._n_axes = max(design.n_params for _, design in self._batches)
        self._up_to_answer = model.panel.chosen[::-1].cumsum(axis=0)[::-1]
        self._derivatives_at = LastValue(self._derivatives)
        # The last point that was expanded, its score, and the information as approximated there.
        self._previous: tuple[Array, Array, Array] | None = None
        self._n_updates = 0
        # The last point whose information was computed, and that information.
        self._measured: tuple[Array, Array] | None = None

    # The log-likelihood and its scores

    def _derivatives(self, point: Array) -> Derivatives:
        return self._integrate(self.model.predictor.values(point[:-1]), point[-1])

    def _integrate(self, values: Array, coordinate: float) -> Derivatives:
        panel, _, inverse = self.model
        probabilities = inverse.probabilities(values)
        own = (panel.chosen * probabilities).sum(axis=0)
        if own.min() <= 0 or (probabilities[list(inverse.constrained)] <= 0).any():
            return Derivatives(-np.inf, np.nan * values, np.nan * panel.weights)
        jacobian = inverse.jacobian(values, probabilities)
        lower, lower_slopes = _cut(self._up_to_answer - panel.chosen, probabilities, jacobian)
        upper, upper_slopes = _cut(self._up_to_answer, probabilities, jacobian)
        integrals = self._structure.integrate(lower, upper, -np.expm1(-max(coordinate, 0.0)))
        return Derivatives(
            value=float(panel.weights @ integrals.logs),
            by_predictors=integrals.by_lower * lower_slopes + integrals.by_upper * upper_slopes,
            by_correlation=integrals.by_correlation * np.exp(-coordinate),
        )

    def _total_score(self, derivatives: Derivatives) -> Array:
        panel, predictor, _ = self.model
        by_params = predictor.gradient(derivatives.by_predictors * panel.row_weights)
        return np.append(by_params, derivatives.by_correlation @ panel.weights)

    def _scores_of(self, number: int, derivatives: Derivatives) -> Array:
        """The scores of one of the batches, of shape (its coordinates, members)."""
        batch, design = self._batches[number]
        by_predictors = batch.take(derivatives.by_predictors) * batch.take(self.model.panel.counts)
        by_params = design.by_params(by_predictors).sum(axis=1)
        return np.vstack([by_params, derivatives.by_correlation[batch.subjects]])

    def subject_scores(self, point: Array) -> Iterator[UnitScores]:
        derivatives = self._derivatives_at(point)

        @cache
        def all_changes() -> dict[int, list[Array]]:
            changes = defaultdict(list)
            for number, _, change in self._score_changes(point):
                changes[number].append(change)
            return changes

        def informations(number: int) -> Array:
            matrices = np.transpose(all_changes()[number])
            return (matrices + matrices.mT) / 2

        for number, (batch, design) in enumerate(self._batches):
            yield UnitScores(
                units=batch.subjects,
                weights=self.model.panel.weights[batch.subjects],
                values=self._scores_of(number, derivatives),
                informations=partial(informations, number),
                places=design.places_and(len(point) - 1),
            )

    # The information

    def _score_changes(self, point: Array) -> Iterator[tuple[int, int, Array]]:
        """For each batch and axis, minus the derivatives of its scores, by forward differences.

        Every subject is moved along its own first axis at once, then along its second, and so on.
        So a factor of many levels costs no more than one slope.
        """
        here = self._derivatives_at(point)
        values = self.model.predictor.values(point[:-1])
        for axis in [*range(self._n_axes), -1]:
            moved = [k for k, (_, design) in enumerate(self._batches) if axis < design.n_params]
            shift = np.zeros_like(values)
            for batch, design in (self._batches[k] for k in moved if axis >= 0):
                batch.put(shift, _DIFFERENCE * design.change(axis))
            there = self._integrate(values + shift, point[-1] + _DIFFERENCE * (axis < 0))
            for k in moved:
                yield k, axis, (self._scores_of(k, here) - self._scores_of(k, there)) / _DIFFERENCE

    def _is_measured_near(self, point: Array) -> bool:
        return self._measured is not None and np.abs(point - self._measured[0]).max() <= _NEAR

    def information(self, point: Array) -> Array:
        """The observed information."""
        if self._measured is None or not self._is_measured_near(point):
            matrix = np.zeros((len(point), len(point)))
            for number, axis, change in self._score_changes(point):
                batch, design = self._batches[number]
                weights = self.model.panel.weights[batch.subjects]
                if (places := design.places_and(len(point) - 1)) is None:
                    matrix[axis] += change @ weights
                else:
                    np.add.at(matrix, (places[axis], places), change * weights)
            if not np.isfinite(matrix).all() and self.model.inverse.constrained:
                raise OnEdgeError
            self._measured = point, (matrix + matrix.T) / 2
        self._n_updates = 0
        return self._measured[1]

    def _approximate_information(self, point: Array, score: Array) -> Array:
        if self._previous is None:
            is_small = len(self.model.panel.weights) <= _SUBJECTS_FOR_A_GUESS * len(point)
            if is_small or self._n_axes < len(point) / 2:
                return self.information(point)
            guess = np.zeros((len(point), len(point)))
            for each in self.subject_scores(point):
                add_outer_products(guess, each.values[:, None], each.weights, each.places)
            return guess
        last_point, last_score, matrix = self._previous
        step = point - last_point
        fall = last_score - score
        expected = matrix @ step
        is_arriving = np.abs(step).max() <= _NEAR or self._is_measured_near(point)
        if (
            is_arriving
            or self._n_updates >= _MOST_UPDATES
            or min(step @ fall, step @ expected) <= 0
        ):
            return self.information(point)
        self._n_updates += 1
        added = np.outer(fall, fall) / (step @ fall)
        return matrix + added - np.outer(expected, expected) / (step @ expected)

    # The objective

    def _margins(self, point: Array) -> Array:
        """How far the last coordinate is inside each of its bounds."""
        return np.array([point[-1], self.highest - point[-1]])

    def bound(self, point: Array) -> str | None:
        """The bound that the correlation is on, if any."""
        to_lower, to_upper = self._margins(point)
        return "lower" if to_lower < _ON_BOUND else "upper" if to_upper < _ON_BOUND else None

    def evaluate(self, point: Array) -> tuple[float, Array]:
        return -self._derivatives_at(point).value, self._margins(point)

    def expand(self, point: Array) -> Expansion:
        if self.model.is_on_edge(point[:-1]):
            raise OnEdgeError
        derivatives = self._derivatives_at(point)
        score = self._total_score(derivatives)
        information = self._approximate_information(point, score)
        self._previous = point, score, information
        root = self.free @ _scaling(self.free.T @ information @ self.free)
        scale = np.linalg.norm(root[-1])

        def change(step: Array) -> Array:
            return _STEP_WEIGHT * np.abs(root @ step)

        return Expansion(
            loss=-derivatives.value,
            root=root,
            score=score @ root,
            hessian=lambda _: root.T @ information @ root,
            log_change=change,
            constraints=ConstraintExpansion(
                violation=self._margins(point),
                scales=np.full(2, scale),
                jacobian=np.outer([1, -1], root[-1] / scale),
                one_sided=np.ones(2, dtype=bool),
            ),
            loss_error=_QUADRATURE_ERROR,
        )


def _scaling(information: Array) -> Array:
    """An inverse root of the information, whose negative eigenvalues are first made positive."""
    if cholesky(information) is None:
        sizes, axes = np.linalg.eigh(information)
        information = (axes * (np.abs(sizes) + _QUADRATURE_ERROR * np.abs(sizes).max())) @ axes.T
    return inverse_root(information)


def _cut(is_below: Array, probabilities: Array, jacobian: Array) -> tuple[Array, Array]:
    """The normal quantile above the categories marked `is_below`, and its derivatives by η."""
    below = (is_below * probabilities).sum(axis=0)
    above = ((1 - is_below) * probabilities).sum(axis=0)
    cuts = quantile(below, above)
    slopes = (is_below * jacobian).sum(axis=1) / density(cuts)
    is_first = is_below[0] == 0
    is_last = is_below[-1] == 1
    return np.select([is_first, is_last], [-FAR, FAR], cuts), slopes * ~(is_first | is_last)


def maximise_copula_likelihood(
    model: PanelModel,
    structure: CorrelationStructure,
    start: IndependenceFit,
    variance: Variance,
    settings: Settings,
) -> RegressionEstimate:
    likelihood = CopulaLikelihood(model, structure, start.free)
    point = np.append(start.params, _coordinate(_START, structure.typical_lag))
    # Two answers that differ at almost the same time can be impossible at that correlation.
    while not np.isfinite(likelihood.evaluate(point)[0]) and point[-1] > _DIFFERENCE:
        point = np.append(start.params, point[-1] / 2)
    found = sqp.minimise(likelihood, point, settings)
    point = found.params
    bound = likelihood.bound(point)
    # A correlation on a bound is held there for the standard errors.
    free = likelihood.free[:, :-1] if bound else likelihood.free
    scores = partial(likelihood.subject_scores, point)
    information = likelihood.information(point)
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
