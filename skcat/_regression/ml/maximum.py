"""The maximum of the likelihood, with the correlation kept within its bounds."""

from functools import partial

import numpy as np

from skcat._numerics.linear_algebra import cholesky
from skcat._numerics.settings import Settings
from skcat._regression.core.independence import NO_GAIN, Independent
from skcat._regression.core.problem import Association, Estimate, Problem
from skcat._regression.core.sandwich import Shares, covariance
from skcat._regression.ml.autoregressive import NormalChain
from skcat._regression.ml.exchangeable import SharedNormal
from skcat._regression.ml.likelihood import Evaluation, Likelihood
from skcat._typing import Array

# The correlation of neighbouring answers: where the search starts, and the most that it can be.
_START, _HIGHEST = 0.4, 0.999
# Nearer to the maximum than this, the information is that of the maximum itself.
_NEAR = 1e-5
# The scores' cross-products are a fair first guess at the information, given so many subjects for
# each coordinate. Later guesses are replaced by the information itself every so many steps.
_SUBJECTS_FOR_A_GUESS, _STEPS_ON_A_GUESS = 5, 15
# Changes of the log-likelihood smaller than this, for each answer, are the quadrature's error.
_NOISE = 1e-9
_LONGEST_STEP, _HALVINGS = 1.0, 20
# Away from the maximum a curvature may vanish. None is taken as below this share of the largest.
_LEAST_CURVATURE = 1e-10


class _Search:
    """Quasi-Newton steps (BFGS) while far from the maximum, and Newton's when near."""

    def __init__(self, likelihood: Likelihood, start: Array, free: Array, highest: float) -> None:
        self._likelihood, self._highest = likelihood, highest
        self._axes = np.pad(free, ((0, 1), (0, 1)))
        self._axes[-1, -1] = 1.0
        self.at = likelihood.evaluate(start)
        while not np.isfinite(self.at.value) and self.at.point[-1] > _NEAR:
            self.at = likelihood.evaluate(np.append(start[:-1], self.at.point[-1] / 2))
        self.n_iter, self._measured_at = 0, np.full_like(start, np.inf)
        weights = likelihood.panel.weights
        if len(weights) > _SUBJECTS_FOR_A_GUESS * len(start):
            self.information = (self.at.scores * weights) @ self.at.scores.T
        else:
            self._measure()

    def _measure(self) -> None:
        self.information = self._likelihood.information(self.at)
        self._measured_at = self.at.point

    @property
    def _is_measured(self) -> bool:
        return bool(np.abs(self.at.point - self._measured_at).max() <= 10 * _NEAR)

    @property
    def bound(self) -> str | None:
        """The bound that holds the correlation, if one does."""
        value, rise = self.at.point[-1], self.at.gradient[-1]
        if value <= 0 and rise <= 0:
            return "lower"
        return "upper" if value >= self._highest and rise >= 0 else None

    @property
    def free(self) -> Array:
        return self._axes[:, :-1] if self.bound else self._axes

    def _step(self) -> Array:
        sizes, axes = np.linalg.eigh(self.free.T @ self.information @ self.free)
        sizes = np.maximum(np.abs(sizes), _LEAST_CURVATURE * np.abs(sizes).max())
        axes = self.free @ axes
        return axes @ (self.at.gradient @ axes / sizes)

    def _search_along(self, step: Array) -> Evaluation | None:
        step = step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        for halvings in range(_HALVINGS):
            point = self.at.point + step / 2**halvings
            point[-1] = np.clip(point[-1], 0.0, self._highest)
            trial = self._likelihood.evaluate(point)
            if trial.value >= self.at.value - _NOISE * self._likelihood.panel.total:
                return trial
        return None

    def _move_to(self, trial: Evaluation) -> None:
        moved, fall = trial.point - self.at.point, self.at.gradient - trial.gradient
        self.at, self.n_iter = trial, self.n_iter + 1
        expected = self.information @ moved
        if self._is_measured:
            return
        if self.n_iter % _STEPS_ON_A_GUESS == 0 or min(moved @ fall, moved @ expected) <= 0:
            self._measure()
        else:
            self.information += np.outer(fall, fall) / (moved @ fall)
            self.information -= np.outer(expected, expected) / (moved @ expected)

    def run(self, settings: Settings) -> bool:
        """Whether a maximum was reached. The information is then the observed one, either way."""
        while self.n_iter < settings.max_iter:
            step = self._step()
            gains = self.at.gradient @ step > NO_GAIN * self._likelihood.panel.total
            size = np.abs(step).max() if gains else 0.0
            settings.report("newton", self.n_iter, size)
            if size <= max(_NEAR, settings.tol) and not self._is_measured:
                self._measure()
            elif size <= settings.tol:
                return cholesky(self.free.T @ self.information @ self.free) is not None
            elif (trial := self._search_along(step)) is not None:
                self._move_to(trial)
            elif self._is_measured:
                break
            else:
                self._measure()
        self._measure()
        return False


def maximise_likelihood(
    problem: Problem,
    structure: SharedNormal | NormalChain | None,
    start: Independent,
    cov_type: str,
    settings: Settings,
) -> Estimate:
    """With no `structure` the answers are independent."""
    likelihood = Likelihood(problem, structure)
    first, highest = 0.0, 0.0
    if structure is not None:
        logs = np.log([_START, _HIGHEST]) / structure.typical_lag
        first, highest = -np.log(-np.expm1(logs))
    search = _Search(likelihood, np.append(start.params, first), start.free, highest)
    converged, at = search.run(settings), search.at
    shares = Shares(problem.panel.weights, at.scores, partial(likelihood.informations, at))
    matrix = covariance(cov_type, search.information, [shares], search.free)
    association = None
    if structure is not None:
        variance = matrix[-1, -1] if matrix[-1, -1] > 0 else np.nan
        association = _association(at.point[-1:], np.sqrt([variance]), structure.unit)
    return Estimate(
        at.point[:-1],
        matrix[:-1, :-1],
        covariance("robust", search.information, [shares], search.free)[:-1, :-1],
        converged,
        search.n_iter,
        association,
        log_likelihood=at.value,
        bound=None if structure is None else search.bound,
    )


def _association(value: Array, error: Array, lag: float) -> Association:
    report = partial(_correlation, lag=lag)
    slope = report(value) / (lag * np.expm1(value)) if value[0] > 0 else np.nan
    return Association("correlation", value, error, report, slope)


def _correlation(values: Array, lag: float) -> Array:
    """The correlation for one unit of time, from the last coordinate of a point."""
    return (-np.expm1(-np.maximum(values, 0.0))) ** (1 / lag)
