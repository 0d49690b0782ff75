"""Fit a predictor to given values by nonlinear weighted least squares, from several starts."""

import numpy as np

from skcat._nonlinear.newton import EXACT_FIT, PredictorFit, best_first
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._numerics import sqp
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.restarts import multistart
from skcat._numerics.settings import Settings
from skcat._typing import Array


class _SquaresObjective:
    """Half the weighted sum of squares of the response less the predictor."""

    def __init__(self, predictor: AdditivePredictor, response: Response) -> None:
        self._predictor = predictor
        self._response = response
        self.total = float(response.weights.sum()) * response.scale**2

    def _residuals(self, params: Array) -> Array:
        return self._response.values - self._predictor.values(params)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        return float(self._response.weights @ self._residuals(params) ** 2) / 2, np.zeros(0)

    def expand(self, params: Array) -> Expansion:
        weights = self._response.weights
        residuals = self._residuals(params)
        design = self._predictor.design_at(params)
        root = design.information_root(weights)[:, : self._predictor.rank]

        def hessian(multipliers: Array) -> Array:
            curvature = self._predictor.curvature(params, weights * residuals)
            return np.eye(root.shape[1]) - root.T @ curvature @ root

        loss = float(weights @ residuals**2) / 2
        return Expansion(
            loss=loss,
            root=root,
            score=root.T @ design.totals(weights * residuals),
            hessian=hessian,
            log_change=lambda step: design.apply(root @ step) / self._response.scale,
            constraints=ConstraintExpansion.none(root.shape[1]),
            is_convex=lambda: loss < EXACT_FIT * self.total,
        )


def fit_least_squares(
    predictor: AdditivePredictor, response: Response, settings: Settings
) -> list[PredictorFit]:
    """The fit from every start, best first. Its terms must not need counts to start from."""
    inner = predictor.on(response.support)
    own = response.on_support()
    objective = _SquaresObjective(inner, own)

    def fit(number: int, rng: np.random.Generator) -> PredictorFit:
        of_terms = [
            term.start(own.values, own.values, rng if number else None) for term in inner.terms
        ]
        result = sqp.minimise(objective, inner.with_linear_params(of_terms, own.values), settings)
        fitted = np.zeros(predictor.n_rows)
        fitted[response.support] = inner.values(result.params)
        return PredictorFit(
            predictor=predictor,
            inner=inner,
            params=result.params,
            response=response._replace(values=fitted),
            loss=result.loss,
            n_iter=result.n_iter,
            converged=result.converged,
            diverges=False,
        )

    return best_first(multistart(fit, settings.n_init, settings), objective.total)
