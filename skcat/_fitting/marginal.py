"""Fit blocks with no joint part: choose the unknowns, settle the boundary, try starts."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._fitting.criteria import CRITERIA
from skcat._fitting.interior_point import Point, first_point, loss, minimise, typical_count
from skcat._fitting.marginal_problem import Problem
from skcat._fitting.solution import Solution
from skcat._fitting.unknowns import on_cells, with_empty_cells
from skcat._hypothesis.constraints import Atoms, constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._numerics.restarts import ContradictionError, best_of_starts, can_be_met
from skcat._numerics.settings import ESCAPES, Settings
from skcat._typing import Array

# Extra costs on mass in empty cells: one that only breaks ties, and one that forbids.
_TIE_BREAK, _PROHIBITIVE = 1e-4, 100.0
_ROUNDS = 8


class _Attempt(NamedTuple):
    values: Array
    limit: Array
    loss: float
    converged: bool
    n_iter: int
    infeasibility: float
    losses: tuple[float, ...] = ()


def fit_constrained(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    constraints = constraints_of(hypothesis)
    if settings.method == "ml":
        unknowns = with_empty_cells(hypothesis, constraints, counts)
    else:
        unknowns = on_cells(constraints, counts)
    problem = Problem(unknowns, constraints, unknowns.costs, CRITERIA[settings.method])
    return solve_problem(hypothesis, problem, settings)


def solve_problem(
    hypothesis: Hypothesis, problem: Problem, settings: Settings, guess: Array | None = None
) -> Solution:
    best = _settle_boundary(problem, settings, guess)
    fitted = problem.unknowns.table(best.values)
    return Solution(hypothesis, fitted, "lagrange", best.converged, best.n_iter, best.losses)


def _settle_boundary(problem: Problem, settings: Settings, guess: Array | None) -> _Attempt:
    """Deal with logarithms of empty margins, which the model may let go to minus infinity.

    Dropping the equations that hold those logarithms relaxes the problem. If its solution
    leaves the margins empty, it is the extended estimate. If not, each further round relaxes
    only the margins that the last one emptied, and the best consistent round wins.
    """
    constraints = problem.constraints
    if constraints.is_linear:
        return _search(problem, settings, guess)
    observed = problem.features(problem.unknowns.counts)
    widest = constraints.can_vanish(constraints.zero_atoms(observed))
    if not _count(widest):
        return _search(problem, settings, guess)
    rounds: list[_Attempt] = []
    consistent: list[_Attempt] = []

    def empty_at(values: Array) -> list[Atoms]:
        return _both(widest, constraints.zero_atoms(problem.features(values)))

    def run(atoms: list[Atoms], cost: float) -> bool:
        """Fit without the equations of `atoms`, and say whether they stayed at zero."""
        costs = problem.costs + cost * problem.feeding(atoms, observed)
        relaxed = replace(problem, constraints=constraints.without(atoms), costs=costs)
        rounds.append(result := _search(relaxed, settings, guess))
        stayed = _count(_both(atoms, empty_at(result.values))) == _count(atoms)
        consistent.extend([result] * stayed)
        return stayed

    if run(atoms := widest, _TIE_BREAK):
        return rounds[0]
    for _ in range(_ROUNDS):
        following = constraints.can_vanish(empty_at(rounds[-1].limit))
        kept = _count(_both(atoms, following))
        if kept == _count(atoms) == _count(following):
            break
        # Margins that emptied with their equations in place would fill again without them.
        run(atoms := following, _PROHIBITIVE if _count(following) > kept else _TIE_BREAK)
    margin = 1e-8 * (1 + abs(rounds[0].loss))
    if not any(each.converged and each.loss <= rounds[0].loss + margin for each in consistent):
        with suppress(ContradictionError):
            run(widest, _PROHIBITIVE)
    # A round that found a better table, but could not finish, leaves the optimum in doubt.
    least = min(each.loss + 1e4 * margin * (not each.converged) for each in consistent or rounds)
    best = [each for each in consistent if each.converged and each.loss <= least + margin]
    if not best:
        return min(consistent or rounds, key=lambda each: each.loss)._replace(converged=False)
    return max(best, key=lambda each: _count(empty_at(each.values)))


def _count(atoms: list[Atoms]) -> int:
    return sum(int(flags.sum()) for of_block in atoms for flags in of_block if flags is not None)


def _both(first: list[Atoms], second: list[Atoms]) -> list[Atoms]:
    return [
        [None if a is None or b is None else a & b for a, b in zip(*pair, strict=True)]
        for pair in zip(first, second, strict=True)
    ]


def _search(problem: Problem, settings: Settings, guess: Array | None) -> _Attempt:
    def attempt(rng: np.random.Generator | None, is_rescue: bool) -> _Attempt:
        start = first_point(problem, guess)
        if is_rescue:
            # Heavy smoothing leads to an even table, which meets most hypotheses of equality.
            start = first_point(problem, guess, barrier=10.0)
        if rng is not None:
            start = first_point(problem, _shaken(start.values, rng), 10 ** rng.uniform(-1, 0.5))
        return _descend(problem, start, settings, is_rescue)

    best, losses = best_of_starts(
        attempt, lambda: _is_feasible(problem), settings, problem.is_convex
    )
    # Constraints that empty an occupied cell can be met to any tolerance, yet never exactly.
    starved = (best.values < 1e-7 * problem.unknowns.counts.clip(max=1.0)).any()
    if starved and problem.criterion is CRITERIA["ml"] and not _is_feasible(problem):
        raise ContradictionError
    return best._replace(losses=losses)


def _shaken(values: Array, rng: np.random.Generator) -> Array:
    """A random table, between the data and an even spread, with the same total."""
    shaken = values ** rng.uniform(0.0, 1.0) * np.exp(rng.normal(0.0, 1.0, len(values)))
    return shaken * values.sum() / shaken.sum()


def _descend(problem: Problem, start: Point, settings: Settings, cautious: bool) -> _Attempt:
    point = minimise(problem, start, settings, cautious)
    for _ in range(ESCAPES):
        if not point.converged or point.escape is None:
            break
        move = point.escape / np.maximum(np.abs(point.values), start.barrier)
        restart = first_point(problem, point.values * np.exp(0.5 * move / np.abs(move).max()), 0.01)
        point = minimise(problem, replace(restart, n_iter=point.n_iter), settings)
    converged = bool(point.converged) and point.escape is None
    limit = point.values * (point.values > 1e-6 * typical_count(problem))
    if converged:
        limit = point.values * ~point.fading
        point = _zero_fading(problem, point, limit, settings)
    values = point.values
    return _Attempt(
        values, limit, loss(problem, values), converged, point.n_iter, point.infeasibility
    )


def _zero_fading(problem: Problem, point: Point, limit: Array, settings: Settings) -> Point:
    """Set to zero what only the barrier kept positive, and take up the slack."""
    if np.array_equal(limit, point.values):
        return point
    constraints = problem.constraints
    if not constraints.is_linear:
        features = problem.features(limit)
        needed = problem.feeding(constraints.zero_atoms(features), features)
        limit = np.where(needed, point.values, limit)
    zeroed = replace(point, values=limit, duals=point.duals * (limit > 0))
    if (point.values - limit).max() <= 1e3 * point.barrier:
        slack = problem.violation(problem.sums(limit))
        if np.abs(slack).max(initial=0.0) <= 0.1 * settings.tol:
            return zeroed
    room = replace(settings, max_iter=point.n_iter + 20)
    polished = minimise(problem, replace(zeroed, converged=False), room)
    rise = loss(problem, polished.values) - loss(problem, point.values)
    return polished if polished.converged and rise <= 1e-6 * typical_count(problem) else point


def _is_feasible(problem: Problem) -> bool:
    start = first_point(problem).values

    def violation(logs: Array) -> tuple[Array, Array]:
        sums = problem.sums(np.exp(logs))
        values = problem.violation(sums)
        return values, np.exp(logs) * problem.pull(problem.slopes(sums), np.nan_to_num(values))

    return can_be_met(violation, np.log(start), np.where(problem.unknowns.counts > 0, 11.0, 30.0))
