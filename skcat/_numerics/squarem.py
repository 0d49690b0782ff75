"""EM, accelerated by squared extrapolation: SQUAREM (Varadhan and Roland 2008, scheme S3).

The unknowns are probabilities or expected counts. They are extrapolated on the log scale, which
keeps them positive and within a loglinear model. They may have a column for each of several starts.
"""

from typing import NamedTuple, Protocol

import numpy as np

from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import Settings
from skcat._typing import Array

# No unknown falls below this, so that none underflows and passes for an exact zero.
FLOOR = 1e-100
# The bound on the step length, in steps of EM: its first value, its range, and the factor by which
# it grows after a success and shrinks after a failure.
FIRST_BOUND = 4.0
_BOUND_RANGE = (2.0, 1e4)
_BOUND_FACTOR = 4.0
# A probability is small below this, if its expected count is below this share of a typical row.
_SMALL = 1e-2
# A probability shrinks or grows if one step changes its log by more than this.
_MOVING = 1e-6
# A probability that is taken to be zero is kept at this trace, to see whether it would grow.
_TRACE = 1e-30
# If it does grow, it restarts from this value, and is left alone for at least so many cycles.
_RESTART = 1e-4
_LEAST_SPARED = 5


class EMStep(NamedTuple):
    """The E-step's log-likelihood and expected counts, and the M-step's new unknowns."""

    log_likelihood: Array | float
    counts: Array
    updated: Array


class EMMap(Protocol):
    def step(self, values: Array) -> EMStep: ...

    def from_logs(self, logs: Array) -> Array:
        """Valid unknowns with about these logs: normalised, and zero where the model says so."""


class Cycle(NamedTuple):
    """Where a cycle ended, and the bound on the length of the next."""

    values: Array
    log_likelihood: Array
    bound: Array
    # Of its first EM step: the expected counts, the change in the logs, and their root mean square.
    counts: Array
    change: Array
    error: Array


def floored_logs(values: Array) -> Array:
    return np.log(np.maximum(values, FLOOR))


def squarem_cycle(
    em: EMMap, values: Array, bound: Array | float, held: Array | bool = False
) -> Cycle:
    """Two EM steps, an extrapolation through them, and a third step if that lost no likelihood.

    The unknowns that `held` marks are not extrapolated.
    """
    first = em.step(values)
    second = em.step(first.updated)
    start, middle, end = map(floored_logs, (values, first.updated, second.updated))
    change = middle - start
    curvature = end - 2 * middle + start
    weights = first.counts / first.counts.sum(axis=0)
    error = np.sqrt((weights * change**2).sum(axis=0))
    length = np.clip(divide(error, np.sqrt((weights * curvature**2).sum(axis=0))), 1.0, bound)
    extrapolated = start + 2 * length * change + length**2 * curvature
    third = em.step(em.from_logs(np.where(held, end, extrapolated)))

    rounding = 4 * np.spacing(np.abs(second.log_likelihood))
    is_accepted = third.log_likelihood >= second.log_likelihood - rounding
    raised = np.where(length == bound, bound * _BOUND_FACTOR, bound)
    return Cycle(
        values=np.where(is_accepted, third.updated, second.updated),
        log_likelihood=np.where(is_accepted, third.log_likelihood, second.log_likelihood),
        bound=np.where(is_accepted, raised, length / _BOUND_FACTOR).clip(*_BOUND_RANGE),
        counts=first.counts,
        change=change,
        error=error,
    )


class EMResult(NamedTuple):
    values: Array
    n_iter: int
    converged: bool


def accelerate(em: EMMap, values: Array, n_cycles: int, settings: Settings) -> EMResult:
    """At most `n_cycles` from one start. Unknowns that tend to zero stay positive."""
    bound: Array | float = FIRST_BOUND
    for n_iter in range(1, n_cycles + 1):
        cycle = squarem_cycle(em, values, bound)
        settings.report("em", n_iter, cycle.error.item())
        if cycle.error < settings.tol:
            return EMResult(cycle.values, n_iter, True)
        values = cycle.values
        bound = cycle.bound
    return EMResult(values, n_cycles, False)


def maximise_with_zeros(
    em: EMMap, probabilities: Array, n_cycles: int, settings: Settings, row_weight: float
) -> EMResult:
    """The maximum over conditional probabilities, with exact zeros where it is on the boundary.

    EM only approaches the boundary, so this is an active-set method. A small probability that
    shrinks is put at a trace. The zero stands if the trace does not grow, which is the
    Karush-Kuhn-Tucker condition. Otherwise it restarts, and is not put at a trace again until the
    run is twice as long: it may have grown only because the others had not yet converged.
    `row_weight` is the weight of a typical row of the data.
    """
    bound: Array | float = FIRST_BOUND
    spared_until = np.zeros(probabilities.shape, dtype=int)
    for n_iter in range(1, n_cycles + 1):
        is_trace = probabilities < np.sqrt(_TRACE)
        cycle = squarem_cycle(em, probabilities, bound, held=is_trace)
        settings.report("em", n_iter, cycle.error.item())
        is_small = (cycle.counts < _SMALL * row_weight) & (probabilities < _SMALL)
        is_trace &= is_small
        # Probabilities given something that has only a trace itself do not matter.
        matters = cycle.counts > np.sqrt(_TRACE) * row_weight * probabilities
        is_small &= matters & ~is_trace
        shrinks = is_small & (n_iter > spared_until) & (cycle.change < -_MOVING)
        grows = is_trace & (cycle.change > _MOVING)
        is_still = np.abs(cycle.change[is_small]).max(initial=0.0) < _MOVING
        if cycle.error < settings.tol and is_still and not (grows & matters).any():
            return EMResult(cycle.values * ~is_trace, n_iter, True)
        spared_until[grows] = 2 * n_iter + _LEAST_SPARED
        moved = np.where(grows, _RESTART, np.where(shrinks | is_trace, _TRACE, cycle.values))
        probabilities = em.from_logs(floored_logs(moved))
        bound = cycle.bound
    return EMResult(probabilities, n_cycles, False)
