"""Liang and Zeger's (1986) estimating equations, solved by Fisher scoring."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from skcat._numerics.linear_algebra import divide, solve_definite
from skcat._numerics.settings import Settings
from skcat._regression.core.independence import Independent
from skcat._regression.core.problem import Estimate, Problem
from skcat._regression.core.sandwich import Shares, covariance
from skcat._regression.gee.working import TooStrongError, Working, standardise
from skcat._typing import Array

# Where cumulative probabilities cross, the working variances take every category as at least this
# likely. The estimates stay consistent, as they do under any working covariance.
_FLOOR_IF_CROSSED = 0.02
# The most that one step may change the logits, in root mean square.
_LONGEST_STEP = 1.0
# Steps that shrink by less than this factor call for another length.
_SLOW = 0.5


class _Standardised(NamedTuple):
    """The working probabilities, and the slopes by the logits and the residuals that they scale."""

    probabilities: Array
    slopes: Array
    residuals: Array


class Equations:
    """Σ Dᵀ V⁻¹ (y − μ) = 0, worked as a least-squares problem in whitened D and y − μ."""

    def __init__(self, problem: Problem, working: Working) -> None:
        self._problem, self._working = problem, working
        self._has_crossed = False

    def standardised(self, params: Array) -> _Standardised:
        panel, predictor, inverse = self._problem
        logits = predictor.logits(params)
        fitted = working = inverse.probabilities(logits)
        self._has_crossed = self._has_crossed or bool(fitted.min() < 0)
        if self._has_crossed:
            working = np.maximum(fitted, _FLOOR_IF_CROSSED)
            working /= working.sum(axis=0)
        slopes = standardise(inverse.jacobian(logits, fitted), working)
        return _Standardised(working, slopes, standardise(panel.chosen[None] - fitted, working)[0])

    def whitened(self, at: _Standardised) -> Iterator[tuple[Array, Array]]:
        """For each batch, its frequencies, and D with the residuals as its last row.

        The shape is (parameters + 1, components × answers, members).
        """
        panel, predictor, _ = self._problem
        height = predictor.n_params + 1

        def entries(size: int) -> int:
            own = height * max(size * predictor.n_components, height)
            return max(own, self._working.entries(size))

        for batch in panel.batches(entries):
            slopes = predictor.by_params(batch.take(at.slopes), batch.take(predictor.columns))
            vectors = np.concatenate([slopes, batch.take(at.residuals)[None]])
            if batch.size > 1:
                vectors = self._working.whiten(batch, at.probabilities, vectors)
            yield panel.weights[batch.subjects], vectors.reshape(height, -1, vectors.shape[-1])

    def totals(self, at: _Standardised) -> tuple[Array, Array]:
        """The equations' value and their information, with the association brought up to date."""
        while True:
            self._working.update(at.residuals)
            try:
                products = sum(_cross_products(*batch) for batch in self.whitened(at))
            except TooStrongError:
                self._working.weaken()
            else:
                return np.asarray(products)[:-1, -1], np.asarray(products)[:-1, :-1]

    def shares(self, at: _Standardised) -> Iterator[Shares]:
        for weights, vectors in self.whitened(at):
            scores = np.einsum("prm,rm->pm", vectors[:-1], vectors[-1])
            yield Shares(weights, scores, partial(_informations, vectors[:-1]))


def _cross_products(weights: Array, vectors: Array) -> Array:
    flat = (vectors * np.sqrt(weights)).reshape(len(vectors), -1)
    return flat @ flat.T


def _informations(slopes: Array) -> Array:
    by_member = np.ascontiguousarray(slopes.transpose(2, 0, 1))
    return by_member @ by_member.mT


def solve_equations(
    problem: Problem, working: Working, start: Independent, cov_type: str, settings: Settings
) -> Estimate:
    """Alternate a step in the parameters with a new estimate of the association."""
    equations, params, free = Equations(problem, working), start.params, start.free
    previous, length, n_iter = np.zeros_like(params), 1.0, 0
    while True:
        at = equations.standardised(params)
        value, information = equations.totals(at)
        step = free @ solve_definite(free.T @ information @ free, free.T @ value)
        size = float(np.linalg.norm(step))
        settings.report("scoring", n_iter, size)
        if size <= settings.tol or n_iter == settings.max_iter:
            break
        # There is no objective to search along, but a step that undoes the last one shows that it
        # was too long, and one that repeats it, too short.
        repeated = divide(step @ previous, previous @ previous)
        if abs(repeated) > _SLOW:
            length = length / 2 if repeated < 0 else min(1.25 * length, 1.0)
        params = params + min(length, _LONGEST_STEP / size) * step
        previous, n_iter = step, n_iter + 1
    matrices = {
        kind: covariance(kind, information, equations.shares(at), free)
        for kind in {cov_type, "robust"}
    }
    return Estimate(
        params,
        matrices[cov_type],
        matrices["robust"],
        converged=size <= settings.tol,
        n_iter=n_iter,
        association=working.association(at.residuals),
        is_weakened=working.strength < 1 or working.is_clipped,
    )
