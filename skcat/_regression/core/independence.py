"""The fit that takes all answers as independent. It starts the others, and finds separation."""

from typing import NamedTuple

import numpy as np

from skcat._numerics.settings import Settings
from skcat._regression.core.problem import Problem
from skcat._typing import Array

# Information for each answer, along a direction of unit length. Below the first, the answers that
# bear on the direction are fitted as certain, and the solver stops following it to infinity. The
# second leaves room for the directions that were on their way there when it stopped.
_FROZEN, _FLAT = 1e-11, 1e-9
# A gain for each answer that is lost in rounding.
NO_GAIN = 1e-20
# Changes of a log-likelihood smaller than this, for each answer, are rounding error.
_NOISE = 1e-13
# A step moves a logit by at most this and half its size, so as not to leap to where it is flat.
_LONGEST_MOVE = 4.0
_HALVINGS = 40


class Independent(NamedTuple):
    """The maximum. The columns of `free` and `flat` are directions with and without information."""

    params: Array
    log_likelihood: float
    information: Array
    free: Array
    flat: Array
    converged: bool
    n_iter: int


def log_likelihood(problem: Problem, params: Array) -> tuple[float, Array, Array]:
    """Its value, gradient and observed information. It is −inf if an answer is impossible."""
    panel, predictor, inverse = problem
    rows = inverse.likelihood(predictor.logits(params), panel.chosen)
    weights, is_possible = panel.row_weights, rows.probability.min() > 0
    return (
        float(weights @ np.log(rows.probability)) if is_possible else -np.inf,
        predictor.gradient(rows.gradient * weights),
        predictor.information(rows.information * weights),
    )


def fit_independent(problem: Problem, overall: Array, settings: Settings) -> Independent:
    """Newton's method, from the `overall` logits. The log-likelihood is concave."""
    panel, predictor, _ = problem
    params = np.zeros(predictor.n_params)
    means = predictor.columns[: predictor.n_own].mean(axis=1)
    params[predictor.slots[:, : predictor.n_own]] = np.outer(overall, means)
    value, gradient, information = log_likelihood(problem, params)
    converged, n_iter = False, 0
    while True:
        sizes, axes = np.linalg.eigh(information / panel.total)
        live = sizes > _FROZEN
        step = axes[:, live] @ (gradient @ axes[:, live] / sizes[live]) / panel.total
        converged = np.abs(step).max() <= settings.tol or gradient @ step <= NO_GAIN * panel.total
        if converged or n_iter == settings.max_iter:
            break
        step, n_iter = _shortened(problem, params, step), n_iter + 1
        for halvings in range(_HALVINGS):
            trial = log_likelihood(problem, moved := params + step / 2**halvings)
            if trial[0] >= value - _NOISE * panel.total:
                params, (value, gradient, information) = moved, trial
                break
        else:
            break
    is_free = sizes > _FLAT
    if not is_free.all() and (panel.chosen * problem.probabilities(params)).sum(axis=0).min() > 0.5:
        # Every answer is told right, so the separation is complete and nothing has an estimate.
        is_free[:] = False
    free, flat = axes[:, is_free], axes[:, ~is_free]
    return Independent(params, value, information, free, flat, bool(converged), n_iter)


def _shortened(problem: Problem, params: Array, step: Array) -> Array:
    moves = np.abs(problem.predictor.logits(step))
    allowed = _LONGEST_MOVE + np.abs(problem.predictor.logits(params)) / 2
    return step / max((moves / allowed).max(), 1.0)
