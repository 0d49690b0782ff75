"""Several starts for a problem that may have saddle points, local maxima or no solution."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np

from skcat._numerics.settings import Settings
from skcat._typing import Array

# Further starts if none has converged. More seldom help, and would delay the warning.
_RESCUES = 4
# The log of a squared violation that counts as none.
_MET = np.log(1e-13)
# Finite stand-ins for a squared violation of zero, and for the log of an undefined one.
_LEAST_SQUARE, _UNDEFINED = 1e-20, 1e10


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
    @property
    def loss(self) -> float: ...
    @property
    def infeasibility(self) -> float: ...


A = TypeVar("A", bound=Attempt)


def best_of_starts(
    attempt: Callable[[np.random.Generator | None, bool], A],
    is_feasible: Callable[[], bool],
    settings: Settings,
    is_convex: bool,
) -> tuple[A, tuple[float, ...]]:
    """The best converged attempt, and the losses of all that converged.

    An attempt that gets no generator starts from the data. If none of the `n_init` converges,
    a few more are made and told that they are rescues, unless `max_iter` stopped the first.
    """
    attempts = list(_attempts(attempt, is_feasible, settings, 1 if is_convex else settings.n_init))
    found = sorted((each for each in attempts if each.converged), key=lambda each: each.loss)
    if not found:
        return min(attempts, key=lambda each: each.infeasibility), ()
    return found[0], tuple(each.loss for each in found)


def _attempts(
    attempt: Callable[[np.random.Generator | None, bool], A],
    is_feasible: Callable[[], bool],
    settings: Settings,
    n_starts: int,
) -> Iterator[A]:
    first = attempt(None, False)
    yield first
    found = first.converged
    if found and n_starts == 1:
        return
    cut_short = first.n_iter >= settings.max_iter
    if not found and not cut_short and not is_feasible():
        raise ContradictionError
    rng = np.random.default_rng(settings.seed)
    for start in range(1, n_starts + _RESCUES):
        if start >= n_starts and (found or cut_short):
            return
        result = attempt(None if start == n_starts else rng, start >= n_starts)
        found = found or result.converged
        yield result


def can_be_met(
    violation: Callable[[Array], tuple[Array, Array]], start: Array, reach: Array
) -> bool:
    """Whether some point within `reach` of `start` comes near to a zero of the violation.

    `violation` gives h and the gradient of half its squared length.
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
    bounds = np.column_stack([start - reach, start + reach])
    for spread in (0.1, 0.5, 1.0):
        shaken = start + spread * rng.standard_normal(len(start))
        result = minimize(
            objective,
            shaken,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 1000, "ftol": 1e-12},
        )
        # A search that ran out of iterations was still making progress, so it proves nothing.
        if result.fun < _MET or result.status == 1:
            return True
    return False
