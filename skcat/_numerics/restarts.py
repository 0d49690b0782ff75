"""Multistart optimisation, for problems with saddle points, local maxima or no solution."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from skcat._numerics.settings import Settings
from skcat._typing import Array

# Further starts if none has converged. More seldom help, and would delay the warning.
EXTRA_STARTS = 4
# The log of a squared violation that counts as none.
_MET = np.log(1e-13)
# Finite stand-ins for a squared violation of zero, and for the log of an undefined one.
_LEAST_SQUARE = 1e-20
_UNDEFINED = 1e10


class ContradictionError(ValueError):
    """No table with positive expected counts in the occupied cells meets the constraints."""

    def __str__(self) -> str:
        return (
            "The constraints contradict each other, the fixed totals or the data: no table that "
            "gives every observed cell a positive probability satisfies them all. Check the "
            "offsets and values, and that the parts of a simultaneous model can hold at once."
        )


class Attempt(Protocol):
    @property
    def converged(self) -> bool: ...
    @property
    def n_iter(self) -> int: ...


class ConstrainedAttempt(Attempt, Protocol):
    @property
    def loss(self) -> float: ...
    @property
    def infeasibility(self) -> float: ...


A = TypeVar("A", bound=Attempt)
C = TypeVar("C", bound=ConstrainedAttempt)


def multistart(
    attempt: Callable[[int, np.random.Generator], A],
    n_starts: int,
    settings: Settings,
    is_hopeless: Callable[[list[A]], bool] = lambda attempts: False,
) -> list[A]:
    """Make `n_starts` attempts, each of which is given its number and a random generator.

    While none has converged a few more are made, unless `max_iter` stopped one of them.
    """
    rng = np.random.default_rng(settings.seed)
    attempts = [attempt(number, rng) for number in range(n_starts)]
    for number in range(n_starts, n_starts + EXTRA_STARTS * settings.persists):
        is_over = any(each.converged or each.n_iter >= settings.max_iter for each in attempts)
        if is_over or is_hopeless(attempts):
            break
        attempts.append(attempt(number, rng))
    return attempts


def best_of_starts(
    attempt: Callable[[np.random.Generator | None, bool], C],
    is_feasible: Callable[[], bool],
    settings: Settings,
    is_convex: bool,
) -> tuple[C, tuple[float, ...]]:
    """The best converged attempt under constraints, and the losses of all that converged.

    `attempt` is given a generator, or None to start from the data. It is also told whether it is
    one of the extra starts, which should be more cautious.
    """
    n_starts = 1 if is_convex else settings.n_init

    def numbered_attempt(number: int, rng: np.random.Generator) -> C:
        result = attempt(None if number in (0, n_starts) else rng, number >= n_starts)
        has_stalled = not result.converged and result.n_iter < settings.max_iter
        if number == 0 and has_stalled and settings.persists and not is_feasible():
            raise ContradictionError
        return result

    attempts = multistart(numbered_attempt, n_starts, settings)
    found = sorted((each for each in attempts if each.converged), key=lambda each: each.loss)
    if not found:
        return min(attempts, key=lambda each: each.infeasibility), ()
    return found[0], tuple(each.loss for each in found)


def can_be_met(
    violation: Callable[[Array], tuple[Array, Array]], start: Array, radius: Array
) -> bool:
    """Whether some point within `radius` of `start` comes near to a zero of the violation.

    `violation` gives h and the gradient of half its squared length. The log of that length is
    minimised by L-BFGS-B, from three random points.
    """
    from scipy.optimize import minimize

    def objective(point: Array) -> tuple[float, Array]:
        values, gradient = violation(point)
        if not np.isfinite(values).all():
            return _UNDEFINED, np.zeros_like(point)
        size = float((values**2).sum()) + _LEAST_SQUARE
        return np.log(size), 2 * gradient / size

    if not len(start):
        return objective(start)[0] < _MET
    rng = np.random.default_rng(0)
    bounds = np.column_stack([start - radius, start + radius])
    for spread in (0.1, 0.5, 1.0):
        perturbed = start + spread * rng.standard_normal(len(start))
        result = minimize(
            objective,
            perturbed,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 1000, "ftol": 1e-12},
        )
        # A search that ran out of iterations was still making progress, so it proves nothing.
        if result.fun < _MET or result.status == 1:
            return True
    return False
