"""The likelihood of independent answers. Its maximum starts the other fits and shows separation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skcat._numerics import sqp
from skcat._numerics.linear_algebra import inverse_root
from skcat._numerics.objective import ConstraintExpansion, Expansion, LastValue
from skcat._numerics.settings import Settings
from skcat._numerics.variance import ModelBased, UnitScores, Variance
from skcat._regression.inverse_links import RowLikelihood
from skcat._regression.linear_predictor import BatchDesign
from skcat._regression.panel import Batch
from skcat._regression.panel_model import PanelModel, RegressionEstimate, covariance_and_sandwich
from skcat._typing import Array

# Under separation the information for each answer falls towards zero along some direction. Below
# this the direction counts as flat, and the parameters along it have no finite estimate.
_FLAT = 1e-9
# This much information is added to every direction, to scale the solver's steps.
_RIDGE = 1e-11
# A flat direction shows only if the fit goes on to this tolerance.
_LOOSEST_TOL = 1e-8
# A linear predictor of this size may move twice as far in a step as one of zero.
_LARGE_PREDICTOR = 6.0


class IndependenceLikelihood:
    """The `Objective` of independent answers. Its loss is convex."""

    def __init__(self, model: PanelModel) -> None:
        self.model = model
        self.total = model.panel.total
        self._rows_at = LastValue(self._rows)

    def _rows(self, params: Array) -> tuple[Array, RowLikelihood]:
        values = self.model.predictor.values(params)
        return values, self.model.inverse.likelihood(values, self.model.panel.chosen)

    def log_likelihood(self, params: Array) -> float:
        """Its value, which is −inf if some answer is impossible."""
        probabilities = self._rows_at(params)[1].probability
        if not probabilities.min() > 0:
            return -np.inf
        return float(self.model.panel.row_weights @ np.log(probabilities))

    def score(self, params: Array) -> Array:
        gradients = self._rows_at(params)[1].gradient
        return self.model.predictor.gradient(gradients * self.model.panel.row_weights)

    def information(self, params: Array) -> Array:
        """The observed information."""
        informations = self._rows_at(params)[1].information
        return self.model.predictor.information(informations * self.model.panel.row_weights)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        return -self.log_likelihood(params), np.zeros(0)

    def expand(self, params: Array) -> Expansion:
        information = self.information(params)
        root = inverse_root(information + _RIDGE * self.total * np.eye(len(params)))
        values = self._rows_at(params)[0]

        def relative_change(step: Array) -> Array:
            change = self.model.predictor.values(root @ step)
            return np.abs(change) / (1 + np.abs(values) / _LARGE_PREDICTOR)

        return Expansion(
            loss=-self.log_likelihood(params),
            root=root,
            score=self.score(params) @ root,
            hessian=lambda _: root.T @ information @ root,
            log_change=relative_change,
            constraints=ConstraintExpansion.none(len(params)),
            is_convex=lambda: True,
        )


class IndependenceFit(NamedTuple):
    """The maximum. The columns of `free` and `flat` are directions with and without information."""

    params: Array
    log_likelihood: float
    information: Array
    free: Array
    flat: Array
    converged: bool
    n_iter: int


def fit_independence(model: PanelModel, overall: Array, settings: Settings) -> IndependenceFit:
    """Maximise the likelihood, starting where every row has the `overall` linear predictors."""
    panel, predictor, _ = model
    likelihood = IndependenceLikelihood(model)
    start = predictor.least_squares(overall[:, None], panel.row_weights)
    found = sqp.minimise(likelihood, start, replace(settings, tol=min(settings.tol, _LOOSEST_TOL)))
    information = likelihood.information(found.params)
    sizes, axes = np.linalg.eigh(information / panel.total)
    is_free = sizes > _FLAT
    if not is_free.all() and (panel.chosen * model.probabilities(found.params)).sum(0).min() > 0.5:
        # Every answer is classified rightly: the separation is complete (Albert and Anderson 1984).
        is_free[:] = False
    free = axes[:, is_free]
    # One more Newton step costs nothing now, and takes the estimate to full precision.
    last_step = free @ (likelihood.score(found.params) @ free / sizes[is_free]) / panel.total
    return IndependenceFit(
        params=found.params + last_step * found.converged,
        log_likelihood=-found.loss,
        information=information,
        free=free,
        flat=axes[:, ~is_free],
        converged=found.converged,
        n_iter=found.n_iter,
    )


def independence_estimate(
    model: PanelModel, fit: IndependenceFit, variance: Variance
) -> RegressionEstimate:
    """The fit with its covariance, which is the same under both methods.

    The sandwich has the expected information, as estimating equations do. A model-based covariance
    has the observed one, and so has the sandwich if cumulative probabilities cross.
    """
    panel, predictor, inverse = model
    values = predictor.values(fit.params)
    rows = inverse.likelihood(values, panel.chosen)
    information = fit.information
    keeps_observed = inverse.is_canonical or isinstance(variance, ModelBased)
    if not keeps_observed and inverse.probabilities(values).min() > 0:
        rows = rows._replace(information=inverse.expected_information(values))
        information = predictor.information(rows.information * panel.row_weights)
    scores = partial(_subject_scores, model, rows)
    covariance, sandwich = covariance_and_sandwich(variance, information, scores, fit.free)
    return RegressionEstimate(
        params=fit.params,
        covariance=covariance,
        sandwich=sandwich,
        converged=fit.converged,
        n_iter=fit.n_iter,
        log_likelihood=fit.log_likelihood,
    )


def _subject_scores(model: PanelModel, rows: RowLikelihood) -> Iterator[UnitScores]:
    panel, predictor, _ = model
    n_params = predictor.n_params
    n_components = predictor.n_components

    def informations(batch: Batch, design: BatchDesign) -> Array:
        own = batch.take(rows.information)
        identity = np.broadcast_to(np.eye(n_components)[:, :, None, None], own.shape)
        factors = design.by_params(own), design.by_params(identity)
        return np.einsum("pktm,qktm->mpq", *factors, optimize=True)

    for batch in panel.batches(lambda size: n_params * max(size * n_components, n_params)):
        design = predictor.of_batch(batch)
        scores = design.by_params(batch.take(rows.gradient)).sum(axis=1)
        weights = panel.weights[batch.subjects]
        yield UnitScores(batch.subjects, weights, scores, partial(informations, batch, design))
