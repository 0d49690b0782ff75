"""Liang and Zeger's (1986) estimating equations, solved by Fisher scoring."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from skcat._numerics.line_search import halvings
from skcat._numerics.linear_algebra import divide, solve_definite
from skcat._numerics.settings import Settings
from skcat._numerics.variance import UnitScores, Variance, add_outer_products
from skcat._regression.gee.working import ImproperCovarianceError, WorkingAssociation, standardise
from skcat._regression.independence import IndependenceFit
from skcat._regression.linear_predictor import BatchDesign
from skcat._regression.panel import Batch
from skcat._regression.panel_model import (
    Covariances,
    OnEdgeError,
    PanelModel,
    RegressionEstimate,
)
from skcat._typing import Array

# Where cumulative probabilities cross, the working variances take every category as at least this
# likely. The estimates stay consistent, as they do under any working covariance.
_FLOOR_IF_CROSSED = 0.02
# The most that one step may change the linear predictors, in root mean square.
_LONGEST_STEP = 1.0
# Steps that shrink by less than this factor call for another length.
_SLOW = 0.5
# A step keeps at least this share of the distance to the edge of the valid range.
_LEAST_MARGIN_LEFT = 0.1


class _Standardised(NamedTuple):
    """The working probabilities, and the standardised derivatives by η and residuals."""

    probabilities: Array
    slopes: Array
    residuals: Array


class _Solution(NamedTuple):
    """Where scoring ended, with the equations' value and information there."""

    params: Array
    at: _Standardised
    value: Array
    information: Array
    converged: bool
    n_iter: int


class EstimatingEquations:
    """Σ Dᵀ V⁻¹ (y − μ) = 0, worked as a least-squares model in whitened D and y − μ."""

    def __init__(self, model: PanelModel, working: WorkingAssociation) -> None:
        self._model = model
        self._working = working
        self._has_crossed = False

    def standardised(self, params: Array) -> _Standardised:
        panel, predictor, inverse = self._model
        values = predictor.values(params)
        fitted = working = inverse.probabilities(values)
        self._has_crossed = self._has_crossed or bool(fitted.min() < 0)
        if self._has_crossed:
            working = np.maximum(fitted, _FLOOR_IF_CROSSED)
            working /= working.sum(axis=0)
        slopes = standardise(inverse.jacobian(values, fitted), working)
        return _Standardised(working, slopes, standardise(panel.chosen[None] - fitted, working)[0])

    def whitened(self, at: _Standardised) -> Iterator[tuple[Batch, BatchDesign, Array]]:
        """Each batch, its design, and its D with the residuals as its last row.

        The shape is (parameters + 1, components × answers, members).
        """
        panel, predictor, _ = self._model

        def entries(size: int) -> int:
            return max(predictor.batch_entries(size), self._working.entries(size))

        for batch in panel.batches(entries):
            design = predictor.of_batch(batch)
            slopes = design.by_params(batch.take(at.slopes))
            vectors = np.concatenate([slopes, batch.take(at.residuals)[None]])
            if batch.size > 1 or panel.has_counts:
                vectors = self._working.whiten(batch, at.probabilities, vectors)
            yield batch, design, vectors.reshape(len(vectors), -1, vectors.shape[-1])

    def totals(self, at: _Standardised) -> tuple[Array, Array]:
        """The equations' value and their information, with the association brought up to date."""
        panel, predictor, _ = self._model
        while True:
            self._working.update(at.residuals)
            products = np.zeros((predictor.n_params + 1,) * 2)
            try:
                for batch, design, vectors in self.whitened(at):
                    places = design.places_and(predictor.n_params)
                    add_outer_products(products, vectors, panel.weights[batch.subjects], places)
            except ImproperCovarianceError:
                self._working.shrink()
            else:
                return products[:-1, -1], products[:-1, :-1]

    def solve(self, params: Array, free: Array, settings: Settings) -> _Solution:
        """Alternate a step along the columns of `free` with a new estimate of the association."""
        previous = np.zeros_like(params)
        length = 1.0
        for n_iter in range(settings.max_iter + 1):
            at = self.standardised(params)
            value, information = self.totals(at)
            step = free @ solve_definite(free.T @ information @ free, free.T @ value)
            size = float(np.linalg.norm(step))
            settings.report("scoring", n_iter, size)
            if size <= settings.tol or n_iter == settings.max_iter:
                break
            # There is no objective for a line search. But a step that undoes the last one shows
            # that it was too long, and one that repeats it, that it was too short.
            repeated = divide(step @ previous, previous @ previous)
            if abs(repeated) > _SLOW:
                length = length / 2 if repeated < 0 else min(1.25 * length, 1.0)
            params = _within_range(self._model, params, min(length, _LONGEST_STEP / size) * step)
            previous = step
        return _Solution(params, at, value, information, size <= settings.tol, n_iter)

    def subject_scores(self, at: _Standardised) -> Iterator[UnitScores]:
        for batch, design, vectors in self.whitened(at):
            weights = self._model.panel.weights[batch.subjects]
            scores = np.einsum("prm,rm->pm", vectors[:-1], vectors[-1])
            informations = partial(_informations, vectors[:-1])
            yield UnitScores(batch.subjects, weights, scores, informations, design.places)


def _informations(slopes: Array) -> Array:
    by_member = np.ascontiguousarray(slopes.transpose(2, 0, 1))
    return by_member @ by_member.mT


def _within_range(model: PanelModel, params: Array, step: Array) -> Array:
    """The next point, after a step that goes only part of the way to the edge of the range."""
    least = _LEAST_MARGIN_LEFT * model.margin(params)
    for trial in halvings(step):
        if model.margin(params + trial) >= least:
            break
    if model.is_on_edge(params + trial):
        raise OnEdgeError
    return params + trial


def solve_equations(
    model: PanelModel,
    working: WorkingAssociation,
    start: IndependenceFit,
    variance: Variance,
    settings: Settings,
) -> RegressionEstimate:
    equations = EstimatingEquations(model, working)
    root = equations.solve(start.params, start.free, settings)
    scores = partial(equations.subject_scores, root.at)
    return RegressionEstimate(
        params=root.params,
        covariances=Covariances.of(variance, root.information, scores, start.free),
        converged=root.converged,
        n_iter=root.n_iter,
        association=working.association(root.at.residuals),
        is_shrunk=working.strength < 1 or working.is_clipped,
    )
