"""Score and likelihood-ratio tests of one parameter, which `conf_int` inverts for its limits.

Each test refits the model with the parameter held at the tested value. If the fit's variance is
not the one that its likelihood or equations imply, the statistic is divided by the ratio of the
two, which is the parameter's design effect (Rao and Scott 1984; Rotnitzky and Jewell 1990).
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from skcat._inference.reference import PERFECT_FIT
from skcat._numerics import sqp
from skcat._numerics.inversion import Estimand
from skcat._numerics.linear_algebra import divide, solve_definite
from skcat._numerics.variance import ModelBased
from skcat._regression.copula.likelihood import CopulaLikelihood
from skcat._regression.fit import RegressionFit
from skcat._regression.gee.equations import EstimatingEquations
from skcat._regression.independence import (
    IndependenceLikelihood,
    barriers_of,
    constrained,
    independence_estimate,
    independence_objective,
    into_range,
    maximise_independence,
    valid_start,
)
from skcat._regression.methods import correlation_structure, working_association
from skcat._regression.panel_model import OnEdgeError
from skcat._regression.survey import SurveySample
from skcat._results.intervals import Interval
from skcat._typing import Array

# A fit far from the estimate, or along a flat direction, needs more iterations than the first.
_MOST_ITERATIONS = 200
# This share of the information is added before inverting it, since some direction may be flat.
_RIDGE = 1e-14
# An answer on the edge of its range has infinite information, for which this stands.
_MOST_INFORMATION = 1e6
# In standard errors, how near an estimate on the edge of its range comes to the edge itself.
_SAME_VALUE = 1e-5
# A direction whose cosine with a parameter's is below this changes it only by rounding.
_ORTHOGONAL = 1e-8
# Near separation a penalised likelihood can have several maxima. They are sought if a statistic is
# below this share of Wald's, from further starts that include this multiple of the estimate.
_FLAT_PROFILE = 0.6
_STRETCH = 3.0
# A separated parameter's design effect is taken this share of the way to the fit. There the
# separated rows dominate its variance, which is still finite.
_TOWARDS_SEPARATION = 0.25


class _RestrictedFits(ABC):
    """One method's fits with a linear function of the parameters held at a value."""

    def __init__(self, fit: RegressionFit) -> None:
        self._fit = fit
        self._settings = replace(fit.options.settings, max_iter=_MOST_ITERATIONS)
        # The estimate, and its covariances by the method's own model and as they are reported.
        self.params = fit.estimate.params
        self.model_covariance = fit.estimate.covariances.model
        self.covariance = fit.estimate.covariance

    @abstractmethod
    def statistic(self, weights: Array, value: float, start: Array) -> tuple[float, Array]:
        """The chi-square statistic, which is NaN if the fit fails, and the restricted estimate."""

    def design_effects(self, functions: Array) -> Array:
        """One for each row of `functions`; 0 or NaN if it has no variance."""
        own, assumed = (
            ((functions @ matrix) * functions).sum(axis=1)
            for matrix in (self.covariance, self.model_covariance)
        )
        return divide(own, assumed)


class _IndependenceFits(_RestrictedFits):
    def __init__(self, fit: RegressionFit, interval: Interval) -> None:
        super().__init__(fit)
        model = fit.panel_model
        self._interval = interval
        self.params = fit.start.params
        self.model_covariance = independence_estimate(model, fit.start, ModelBased()).covariance
        self.covariance = self.model_covariance
        if fit.panel.largest > 1 or not fit.has_likelihood:
            has_association = fit.estimate.association is not None
            variance = fit.panel.sampling if has_association else fit.variance
            self.covariance = independence_estimate(model, fit.start, variance).covariance
        objective = independence_objective(model, barriers_of(model)[-1], fit.options.penalty)
        self._least_loss = objective.evaluate(self.params)[0]

    def statistic(self, weights: Array, value: float, start: Array) -> tuple[float, Array]:
        model = self._fit.panel_model
        found = maximise_independence(
            model,
            start,
            self._settings,
            barriers_of(model),
            self._fit.options.penalty,
            [(weights, value)],
        )
        if found.stationary is None:
            # Where the likelihood is flat the solver may wander, yet the value loses nothing.
            is_as_good = found.loss - self._least_loss < PERFECT_FIT
            is_reached = np.isclose(weights @ found.params, value)
            return (0.0 if is_as_good and is_reached else np.nan), found.params
        if self._interval == "profile":
            return 2 * (found.loss - self._least_loss), found.params
        # The score is the constraint's multiplier times its weights (Aitchison and Silvey 1958).
        variance = weights @ np.linalg.solve(self._information(found.params), weights)
        return found.stationary.multipliers[-1] ** 2 * variance, found.params

    def _information(self, params: Array) -> Array:
        """The expected information; or the observed, where cumulative probabilities cross."""
        model = self._fit.panel_model
        panel, predictor, inverse = model
        if model.probabilities(params).min() < 0:
            information = IndependenceLikelihood(model).information(params)
        else:
            by_eta = inverse.expected_information(predictor.values(params))
            if inverse.constrained:
                by_eta = np.minimum(by_eta, _MOST_INFORMATION / panel.shares.min())
            information = predictor.information(by_eta * panel.row_weights)
        return information + _RIDGE * max(information.trace(), panel.total) * np.eye(len(params))


class _CopulaFits(_RestrictedFits):
    """The profile likelihood, with the correlation estimated afresh in each fit."""

    def __init__(self, fit: RegressionFit, coordinate: Array) -> None:
        super().__init__(fit)
        structure = correlation_structure(fit.options.association, fit.panel)
        self._likelihood = CopulaLikelihood(fit.panel_model, structure, fit.start.free)
        self._coordinate = coordinate

    def statistic(self, weights: Array, value: float, start: Array) -> tuple[float, Array]:
        objective = constrained(self._likelihood, [(np.append(weights, 0.0), value)])
        found = sqp.minimise(objective, np.append(start, self._coordinate), self._settings)
        loss = found.loss if found.converged else np.nan
        return 2 * (loss + self._fit.estimate.log_likelihood), found.params[:-1]


class _EquationFits(_RestrictedFits):
    """The score test of estimating equations, with their working association."""

    def __init__(self, fit: RegressionFit) -> None:
        super().__init__(fit)
        is_ordered = fit.model.measure.ordinal
        self._working = working_association(fit.options.association, fit.panel, is_ordered)

    def statistic(self, weights: Array, value: float, start: Array) -> tuple[float, Array]:
        if not np.isclose(weights @ start, value):
            return np.nan, start
        free = self._fit.start.free
        others = free @ linalg.null_space((weights @ free)[None])
        equations = EstimatingEquations(self._fit.panel_model, copy(self._working))
        root = equations.solve(start, others, self._settings)
        if not root.converged:
            return np.nan, root.params
        score = root.value @ free
        return score @ np.linalg.solve(free.T @ root.information @ free, score), root.params


class ParameterTests:
    """The `InvertibleTests` of a regression's named parameters.

    One that separation makes infinite is tested under independence, whatever the association, and
    is given the largest design effect of the others, with its own effect of any unequal weights.
    A value is also tested under independence if estimating equations reach the edge of the link's
    range there, as the fit itself would be.
    """

    def __init__(self, fit: RegressionFit, interval: Interval) -> None:
        _check_interval(fit, interval)
        self._fit = fit
        self._functions = fit.model.to_named
        self._interval = interval
        self._own = _restricted_fits(fit, interval)
        self._finite_start = self._own.params
        if fit.start.flat.size:
            self._finite_start = valid_start(fit.panel_model, fit.model.overall)
        # For each parameter, the values that have been tested, with their restricted estimates.
        self._fitted: dict[int, dict[float, Array]] = defaultdict(dict)
        self.estimands = self._estimands()

    @cached_property
    def _under_independence(self) -> _RestrictedFits:
        if isinstance(self._own, _IndependenceFits):
            return self._own
        return _IndependenceFits(self._fit, self._interval)

    def _estimands(self) -> list[Estimand]:
        fit = self._fit
        functions = self._functions
        variances = ((functions @ self._own.model_covariance) * functions).sum(axis=1)
        errors = np.where(np.isnan(fit.params), np.nan, np.sqrt(np.abs(variances)))
        # The solver's columns have a mean square of 1, so this is 1 over a covariate's spread.
        rough = np.linalg.norm(functions, axis=1)
        if fit.panel_model.is_on_edge(fit.estimate.params):
            scales = rough / np.sqrt(fit.panel.total)
        else:
            scales = np.where(errors > 0, errors, rough)
        effects = np.where(np.isnan(fit.params), np.nan, self._own.design_effects(functions))
        effects = np.where(effects > 0, effects, self._borrowed_design_effects())
        starts = functions @ self._finite_start
        return [
            Estimand(estimate, error, scale, start, design_effect=effect, may_have_pole=False)
            for estimate, error, scale, start, effect in zip(
                fit.params, errors, scales, starts, effects, strict=True
            )
        ]

    def _borrowed_design_effects(self) -> Array:
        """For parameters that have none of their own: the largest of the others', reweighted."""
        fit = self._fit
        is_finite = ~np.isnan(fit.params)
        of_weights = self._effects_of_weights()
        fits = self._under_independence if fit.start.flat.size else self._own
        others = fits.design_effects(self._functions[is_finite])
        largest = float(divide(others, of_weights[is_finite]).max(initial=0.0))
        # If nothing has an estimate, a subject's answers are taken to count as one.
        return of_weights * (largest or fit.panel.total / fit.n_subjects)

    def _effects_of_weights(self) -> Array:
        """Each parameter's design effect if the answers were independent (Kish 1965).

        That of an infinite one comes from the separated rows, whose weights may be unlike the rest.
        """
        fit = self._fit
        if not (isinstance(fit.sample, SurveySample) and fit.start.flat.size):
            return np.ones(len(self._functions))
        panel, predictor, inverse = fit.panel_model
        params = self._finite_start + _TOWARDS_SEPARATION * (fit.start.params - self._finite_start)
        by_eta = inverse.expected_information(predictor.values(params)) * panel.row_weights
        influences = solve_definite(predictor.information(by_eta), self._functions.T).T
        of_scores = predictor.information(by_eta * fit.sample.answer_weights)
        variances = ((influences @ of_scores) * influences).sum(axis=1)
        return divide(variances, (influences * self._functions).sum(axis=1))

    def statistics(self, which: Array, values: Array) -> Array:
        return np.array([self._statistic(*pair) for pair in zip(which, values, strict=True)])

    def _statistic(self, parameter: int, value: float) -> float:
        fits = self._under_independence if self._fit.is_unbounded[parameter] else self._own
        weights = self._functions[parameter]
        estimand = self.estimands[parameter]
        if abs(value - estimand.estimate) < _SAME_VALUE * estimand.scale:
            return 0.0
        if not (starts := self._starts(parameter, value)):
            return np.inf
        try:
            statistic, params = fits.statistic(weights, value, starts[0])
        except OnEdgeError:
            if self._fit.options.method == "ml":  # independence would be biased by dropout
                return np.nan
            fits = self._under_independence
            statistic, _ = fits.statistic(weights, value, starts[0])
            # The caller divides by the design effect of the fit with the association.
            return statistic * estimand.design_effect / fits.design_effects(weights[None])[0]
        wald = ((value - estimand.estimate) / estimand.scale) ** 2
        if self._fit.options.penalty and not statistic >= _FLAT_PROFILE * wald:
            statistic, params = self._best_of(weights, value, [params, *starts[1:]])
        if np.isfinite(statistic):
            self._fitted[parameter][value] = params
        return statistic

    def _best_of(self, weights: Array, value: float, starts: list[Array]) -> tuple[float, Array]:
        """The test at the highest of the maxima that these starts lead to."""
        stretched = _along(_STRETCH * self._own.params, weights, weights, value)
        if np.isfinite(self._loss(stretched)):
            starts = [*starts, stretched]
        found = [self._own.statistic(weights, value, start) for start in starts]
        return min(found, key=lambda each: (np.isnan(each[0]), self._loss(each[1])))

    def _loss(self, params: Array) -> float:
        model = self._fit.panel_model
        objective = independence_objective(model, barriers_of(model)[0], self._fit.options.penalty)
        return objective.evaluate(params)[0]

    def _starts(self, parameter: int, value: float) -> list[Array]:
        """A few points with this value, likeliest first; none if it is outside the valid range."""
        weights = self._functions[parameter]
        fitted = self._fitted[parameter]
        nearest = [fitted[key] for key in sorted(fitted, key=lambda key: abs(key - value))[:2]]
        is_infinite = self._fit.is_unbounded[parameter]
        points = [*nearest, self._finite_start if is_infinite else self._own.params]
        lines = [(point, weights) for point in points]
        lines.append((points[0], self._own.model_covariance @ weights))
        lines += [(points[0], points[0] - point) for point in points[1:]]
        candidates = [
            _along(point, direction, weights, value)
            for point, direction in lines
            if abs(weights @ direction) > _ORTHOGONAL * norm(weights) * norm(direction)
        ]
        losses = np.array([self._loss(each) for each in candidates])
        if np.isfinite(losses).any():
            return [candidates[at] for at in np.argsort(losses) if np.isfinite(losses[at])]
        model = self._fit.panel_model
        if model.inverse.constrained:
            others = linalg.null_space(weights[None])
            inside = into_range(model, self._fit.model.overall, candidates[0], others)
            return [] if inside is None else [inside]
        # The loss is infinite there, as when cumulative probabilities cross. So the solver must
        # reach the value by itself.
        return points[:1]


def _along(point: Array, direction: Array, weights: Array, value: float) -> Array:
    """Where the line from `point` in `direction` gives the function `weights` this value."""
    return point + (value - weights @ point) / (weights @ direction) * direction


def _check_interval(fit: RegressionFit, interval: Interval) -> None:
    # Under independence a survey's equations are those of its weighted likelihood.
    is_weighted_likelihood = not fit.sample.is_simple and fit.options.association == "independence"
    has_equations = fit.options.method == "gee" and fit.panel.largest > 1
    if interval == "profile" and has_equations and not is_weighted_likelihood:
        raise ValueError(
            "Estimating equations have no likelihood to profile. Use interval='score'. A "
            "profile needs method='ml', with an association that it can fit."
        )
    if interval == "score" and not fit.has_score_test:
        raise ValueError(
            "The score test needs the expected information, which method='ml' has only under "
            "independence. Use interval='profile'."
        )


def _restricted_fits(fit: RegressionFit, interval: Interval) -> _RestrictedFits:
    if fit.estimate.association is None:
        return _IndependenceFits(fit, interval)
    if fit.options.method == "ml":
        return _CopulaFits(fit, fit.estimate.association.values)
    return _EquationFits(fit)
