"""The likelihood of independent answers. Its maximum starts the other fits and shows separation."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skcat._numerics import sqp
from skcat._numerics.linear_algebra import inverse_root
from skcat._numerics.objective import (
    ConstraintExpansion,
    Expansion,
    LastValue,
    LinearFunction,
    Objective,
    Penalised,
    Profiled,
)
from skcat._numerics.settings import Settings
from skcat._numerics.variance import ModelBased, UnitScores, Variance
from skcat._regression.links import RowLikelihood
from skcat._regression.panel_model import Covariances, PanelModel, RegressionEstimate
from skcat._regression.penalty import Penalty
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
# The weights of the barrier, each of whose maxima starts the next (Fiacco and McCormick 1968).
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-8)
# A start is sought this far inside the valid range, as a share of the overall η's distance.
_START_MARGINS = (1e-1, 1e-3, 1e-6)


class IndependenceLikelihood:
    """The `Objective` of independent answers. Its loss is convex.

    With a `barrier`, each row also has that fraction of an answer in each constrained category, in
    proportion to its share. This logarithmic barrier keeps their probabilities positive.
    """

    def __init__(self, model: PanelModel, barrier: float = 0.0) -> None:
        self.model = model
        self.total = model.panel.total
        self._barrier = barrier
        self._rows_at = LastValue(self._rows)
        self.score = LastValue(self._score)
        self.information = LastValue(self._information)

    def _rows(self, params: Array) -> tuple[Array, RowLikelihood]:
        panel, predictor, inverse = self.model
        values = predictor.values(params)
        rows = inverse.likelihood(values, panel.chosen)
        for category in inverse.constrained if self._barrier else ():
            chosen = np.eye(panel.n_categories)[:, [category]]
            weight = self._barrier * panel.shares[category]
            pairs = zip(rows, inverse.likelihood(values, chosen), strict=True)
            with np.errstate(invalid="ignore"):
                rows = RowLikelihood(*(own + weight * added for own, added in pairs))
        return values, rows

    def log_likelihood(self, params: Array) -> float:
        """Its value, which is −inf if some answer is impossible."""
        value = float(self.model.panel.row_weights @ self._rows_at(params)[1].log_probability)
        return -np.inf if np.isnan(value) else value

    def _score(self, params: Array) -> Array:
        gradients = self._rows_at(params)[1].gradient
        return self.model.predictor.gradient(gradients * self.model.panel.row_weights)

    def _information(self, params: Array) -> Array:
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
            change = self.model.predictor.change(root @ step)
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


def barriers_of(model: PanelModel) -> Sequence[float]:
    """The barrier's weights, in turn. Most links have no range to keep to, and so need none."""
    return _BARRIERS if model.inverse.constrained else (0.0,)


def constrained(objective: Objective, equations: Iterable[tuple[Array, float]]) -> Objective:
    """The objective, with some linear functions of its parameters held at given values."""
    for weights, value in equations:
        objective = Profiled(objective, LinearFunction(weights), value)
    return objective


def independence_objective(
    model: PanelModel, barrier: float, penalty: type[Penalty] | None
) -> Objective:
    likelihood = IndependenceLikelihood(model, barrier)
    return Penalised(likelihood, penalty(model)) if penalty else likelihood


def maximise_independence(
    model: PanelModel,
    start: Array,
    settings: Settings,
    barriers: Sequence[float],
    penalty: type[Penalty] | None = None,
    equations: Sequence[tuple[Array, float]] = (),
) -> sqp.Result:
    """The maximum under each of the `barriers` in turn, perhaps with a penalty."""
    found = sqp.Result(start, n_iter=0)
    for barrier in barriers:
        objective = independence_objective(model, barrier, penalty)
        own = sqp.minimise(constrained(objective, equations), found.params, settings)
        found = own._replace(n_iter=found.n_iter + own.n_iter)
    return found


def valid_start(model: PanelModel, overall: Array) -> Array:
    """Parameters that give every row about the `overall` η, and a valid probability."""
    start = model.predictor.least_squares(overall[:, None], model.panel.row_weights)
    if not model.is_on_edge(start):
        return start
    # An offset, or the lack of an intercept, has put some rows outside the range.
    if (inside := into_range(model, overall, start, np.eye(len(start)))) is None:
        raise ValueError(
            f"Under link={model.inverse.link.name!r} no parameters give every row a probability "
            "between 0 and 1. Check the offset, keep the intercept, or use link='logit'."
        )
    return inside


def into_range(model: PanelModel, overall: Array, start: Array, directions: Array) -> Array | None:
    """A point inside the link's range, reached along the columns of `directions`, if there is one.

    It minimises the squared distances by which the rows' η lie outside a slightly smaller range.
    """
    from scipy.optimize import minimize

    link = model.inverse.link

    def excess(step: Array, margin: float) -> tuple[float, Array]:
        lowest, highest = (1 - margin) * np.array([link.lowest, link.highest]) + margin * overall
        values = model.predictor.values(start + directions @ step)
        outside = (values - np.clip(values, lowest, highest)) / margin
        gradient = model.predictor.gradient(outside) @ directions / margin
        return float((outside**2).sum() / 2), gradient

    step = np.zeros(directions.shape[1])
    for margin in _START_MARGINS if len(step) else ():
        step = minimize(excess, step, (margin,), jac=True, method="L-BFGS-B").x
        if model.margin(start + directions @ step) > _BARRIERS[-1]:
            return start + directions @ step
    return None


def fit_independence(
    model: PanelModel, overall: Array, settings: Settings, penalty: type[Penalty] | None = None
) -> IndependenceFit:
    """Maximise the likelihood, starting where every row has the `overall` linear predictors."""
    panel = model.panel
    settings = replace(settings, tol=min(settings.tol, _LOOSEST_TOL))
    first, *later = barriers_of(model)
    likelihood = IndependenceLikelihood(model, first)
    objective = Penalised(likelihood, penalty(model)) if penalty else likelihood
    found = sqp.minimise(objective, valid_start(model, overall), settings)
    params = found.params
    # Flat directions are sought before a weak barrier can make the information ill-conditioned.
    information = likelihood.information(params)
    sizes, axes = model.predictor.principal_axes(information, panel.row_weights)
    is_free = (sizes > _FLAT) | (penalty is not None)
    if not is_free.all() and (panel.chosen * model.probabilities(params)).sum(axis=0).min() > 0.5:
        # Every answer is classified rightly: the separation is complete (Albert and Anderson 1984).
        is_free[:] = False
    free = axes[:, is_free]
    n_iter = found.n_iter
    if later:
        found = maximise_independence(model, params, settings, later)
        params = found.params
        n_iter += found.n_iter
        likelihood = IndependenceLikelihood(model)
        information = likelihood.information(params)
    log_likelihood = likelihood.log_likelihood(params)
    if found.converged and not (later or penalty):
        # One more Newton step costs nothing now, and takes the estimate to full precision.
        params = params + free @ (likelihood.score(params) @ free / sizes[is_free]) / panel.total
    return IndependenceFit(
        params=params,
        log_likelihood=log_likelihood,
        information=information,
        free=free,
        flat=axes[:, ~is_free],
        converged=found.converged,
        n_iter=n_iter,
    )


def independence_estimate(
    model: PanelModel,
    fit: IndependenceFit,
    variance: Variance,
    penalty: type[Penalty] | None = None,
) -> RegressionEstimate:
    """The fit with its covariance, which is the same under both methods.

    The sandwich has the expected information, as estimating equations do. So has the model-based
    covariance, as in a generalized linear model, unless there are more than two categories and no
    penalty. Where cumulative probabilities cross there is only the observed information.
    """
    panel, predictor, inverse = model
    values = predictor.values(fit.params)
    rows = inverse.likelihood(values, panel.chosen)
    information = fit.information
    is_observed = isinstance(variance, ModelBased) and panel.n_categories > 2 and not penalty
    if not (is_observed or inverse.is_canonical) and inverse.probabilities(values).min() > 0:
        rows = rows._replace(information=inverse.expected_information(values))
        information = predictor.information(rows.information * panel.row_weights)
    scores = partial(_subject_scores, model, rows)
    covariances = Covariances.of(variance, information, scores, fit.free)
    return RegressionEstimate(
        params=fit.params,
        covariances=covariances,
        converged=fit.converged,
        n_iter=fit.n_iter,
        log_likelihood=fit.log_likelihood,
    )


def _subject_scores(model: PanelModel, rows: RowLikelihood) -> Iterator[UnitScores]:
    panel, predictor, _ = model
    gradients = panel.counted(rows.gradient)
    by_eta = panel.counted(rows.information)
    for batch in panel.batches(predictor.batch_entries):
        design = predictor.of_batch(batch)
        yield UnitScores(
            units=batch.subjects,
            weights=panel.weights[batch.subjects],
            values=design.scores(batch.take(gradients)),
            informations=partial(design.informations, batch.take(by_eta)),
            places=design.places,
        )
