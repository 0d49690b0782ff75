"""Fit models of margins that have no joint part, by the interior-point method.

From the outside in: settle which logarithms go to minus infinity, try several starts, and set to
zero what only the barrier kept positive.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._fitting.criteria import CRITERIA, fills_empty_cells
from skcat._fitting.marginal.empty_cells import Candidates
from skcat._fitting.marginal.even_start import from_even_table
from skcat._fitting.marginal.problem import MarginalProblem
from skcat._fitting.marginal.unknowns import on_cells, with_empty_cells
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.compiled.equations import Atoms
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._numerics.boundary import typical_count
from skcat._numerics.inequalities import complementarity_violation, unmet
from skcat._numerics.interior_point.iteration import (
    Point,
    first_point,
    minimise,
    to_stationary_point,
)
from skcat._numerics.interior_point.problem import LIKELIHOOD, Problem
from skcat._numerics.linear_algebra import times
from skcat._numerics.restarts import ContradictionError, best_of_starts, can_be_met
from skcat._numerics.settings import Settings
from skcat._typing import Array

# Extra costs on mass in empty cells: one that only breaks ties, and one that forbids.
_TIE_BREAK, _PROHIBITIVE = 1e-4, 100.0
# The set of empty margins usually settles in two rounds; more than this many would be a cycle.
_ROUNDS = 8
# Relative differences in loss: one that is a tie, and one that even an unfinished fit shows.
_TIE, _CLEARLY_BETTER = 1e-8, 1e-4
# As a share of a typical count: a value, or a rise in loss, that counts as none.
_NEGLIGIBLE = 1e-6
# An occupied cell fitted below this share of its count is being driven to zero.
_STARVED = 1e-7
# A barrier this heavy keeps the empty cells well away from zero while the others settle.
_RESCUE_BARRIER = 10.0
# Unknowns within this multiple of τ are too small for their removal to move the others.
_ORDER_OF_BARRIER = 1e3
# After unknowns are set to zero, a few steps take up the slack; needing more shows a wrong guess.
_POLISHING_STEPS = 20
# How far, in logs, to look for a table that meets the constraints: in occupied and empty cells.
_REACH, _FREE_REACH = 11.0, 30.0


class _Fit(NamedTuple):
    values: Array
    limit: Array  # the values with all that seem to be heading for zero set to zero
    loss: float
    converged: bool
    n_iter: int
    infeasibility: float
    prices: Array  # the gradient of λᵀh by the features, less any fines on them
    losses: tuple[float, ...] = ()


def fit_constrained(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    constraints, criterion = constraints_of(hypothesis), CRITERIA[settings.method]
    if not fills_empty_cells(criterion):
        unknowns = on_cells(constraints, counts)
    elif constraints.margins.has_moments and not len(hypothesis.zeros):
        return _fit_by_adding_cells(hypothesis, counts, settings)
    else:
        unknowns = with_empty_cells(hypothesis, constraints, counts)
    problem = MarginalProblem(unknowns, constraints, criterion)
    return solve_problem(hypothesis, problem, settings)


def solve_problem(
    hypothesis: Hypothesis, problem: MarginalProblem, settings: Settings, guess: Array | None = None
) -> Solution:
    """`guess` has a starting value for each unknown."""
    best = _best_fit(problem, settings, guess)
    fitted = problem.unknowns.table(best.values)
    return Solution(hypothesis, fitted, "lagrange", best.converged, best.n_iter, best.losses)


def _best_fit(problem: MarginalProblem, settings: Settings, guess: Array | None) -> _Fit:
    constraints, observed = problem.constraints, problem.features(problem.unknowns.counts)
    may_vanish = constraints.can_vanish(constraints.zero_atoms(observed))
    if may_vanish.any():
        return _Relaxations(problem, settings, guess, may_vanish).best()
    return _try_starts(problem, settings, guess)


def _fit_by_adding_cells(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    """Fit on the occupied cells and some empty ones, until no other empty cell would gain."""
    constraints = constraints_of(hypothesis)
    cells = Candidates(hypothesis, constraints, counts)
    guess, n_iter, has_random = None, 0, False
    while True:
        problem = MarginalProblem(cells.unknowns, constraints)
        if guess is not None:
            guess = np.pad(guess, (0, len(problem.unknowns.counts) - len(guess)))
        try:
            best = _best_fit(problem, replace(settings, max_iter=settings.max_iter - n_iter), guess)
        except ContradictionError:
            if has_random:
                raise
        else:
            n_iter += best.n_iter
            if best.converged and cells.add_overpriced(best.prices):
                guess = best.values
                continue
            if best.converged or has_random or n_iter >= settings.max_iter:
                fitted = problem.unknowns.table(best.values)
                return Solution(hypothesis, fitted, "lagrange", best.converged, n_iter, best.losses)
        # These cells may be too few to meet the constraints.
        cells.add_random()
        guess, has_random = None, True


class _Relaxations:
    """Fits in which the logarithms of some empty margins may go to minus infinity.

    Dropping the equations that hold those logarithms relaxes the problem. A relaxed fit is
    *consistent* if it leaves those margins empty. If the widest relaxation is, it is the extended
    estimate. If not, each further round relaxes only the margins that the last one emptied.
    """

    def __init__(
        self, problem: MarginalProblem, settings: Settings, guess: Array | None, widest: Atoms
    ) -> None:
        self._problem, self._settings, self._guess, self._widest = problem, settings, guess, widest
        self._observed = problem.features(problem.unknowns.counts)
        self._rounds: list[_Fit] = []
        self._consistent: list[_Fit] = []

    def best(self) -> _Fit:
        bound = self._fit_without(self._widest, _TIE_BREAK)
        if self._consistent:
            return bound
        self._follow_empty_margins()
        size = 1 + abs(bound.loss)
        if not self._converged_within(bound.loss + _TIE * size):
            with suppress(ContradictionError):
                self._fit_without(self._widest, _PROHIBITIVE)
        # A round that found a better table, but could not finish, leaves the optimum in doubt.
        fits = self._consistent or self._rounds
        least = min(fit.loss + _CLEARLY_BETTER * size * (not fit.converged) for fit in fits)
        if tied := self._converged_within(least + _TIE * size):
            return max(tied, key=lambda fit: self._empty_at(fit.values).sum())
        return min(fits, key=lambda fit: fit.loss)._replace(converged=False)

    def _follow_empty_margins(self) -> None:
        atoms = self._widest
        for _ in range(_ROUNDS):
            emptied = self._problem.constraints.can_vanish(self._empty_at(self._rounds[-1].limit))
            if np.array_equal(emptied, atoms):
                return
            # Margins that emptied with their equations in place would fill again without them.
            self._fit_without(emptied, _PROHIBITIVE if (emptied & ~atoms).any() else _TIE_BREAK)
            atoms = emptied

    def _fit_without(self, atoms: Atoms, cost: float) -> _Fit:
        """Drop the equations of `atoms`, and charge `cost` for mass that lifts them off zero."""
        problem = self._problem
        fines = cost * problem.feeding(atoms, self._observed)
        relaxed = replace(problem, constraints=problem.constraints.without(atoms), fines=fines)
        fit = _try_starts(relaxed, self._settings, self._guess)
        fined = cost * problem.constraints.feeding(atoms, self._observed)
        fit = fit._replace(prices=fit.prices - fined)
        self._rounds.append(fit)
        if self._empty_at(fit.values)[atoms].all():
            self._consistent.append(fit)
        return fit

    def _empty_at(self, values: Array) -> Atoms:
        return self._widest & self._problem.constraints.zero_atoms(self._problem.features(values))

    def _converged_within(self, loss: float) -> list[_Fit]:
        return [fit for fit in self._consistent if fit.converged and fit.loss <= loss]


def _try_starts(problem: MarginalProblem, settings: Settings, guess: Array | None) -> _Fit:
    numerical, is_convex = problem.numerical, problem.constraints.is_linear

    def attempt(rng: np.random.Generator | None, is_rescue: bool) -> _Fit:
        start = first_point(numerical, guess)
        if is_rescue and rng is None and not is_convex:
            point = from_even_table(problem, start, settings)
            if point.converged:
                return _with_exact_zeros(problem, point, settings)
        if is_rescue:
            start = first_point(numerical, guess, _RESCUE_BARRIER)
        if rng is not None:
            start = _shaken(numerical, start.values, rng)
        point = minimise(numerical, start, settings, cautious=is_rescue)
        return _with_exact_zeros(problem, point, settings)

    best, losses = best_of_starts(attempt, lambda: _is_feasible(numerical), settings, is_convex)
    # Constraints that empty an occupied cell can be met to any tolerance, yet never exactly.
    is_starved = (best.values < _STARVED * numerical.counts.clip(max=1.0)).any()
    if is_starved and problem.criterion is LIKELIHOOD and not _is_feasible(numerical):
        raise ContradictionError
    return best._replace(losses=losses)


def _shaken(problem: Problem, values: Array, rng: np.random.Generator) -> Point:
    """A random start between `values` and an even spread, with a random barrier."""
    shaken = values ** rng.uniform(0.0, 1.0) * np.exp(rng.normal(0.0, 1.0, len(values)))
    return first_point(problem, shaken * values.sum() / shaken.sum(), 10 ** rng.uniform(-1, 0.5))


def _with_exact_zeros(problem: MarginalProblem, point: Point, settings: Settings) -> _Fit:
    numerical, converged = problem.numerical, point.converged
    slopes = numerical.equations.slopes(numerical.sums(point.values))
    prices = times(slopes.jacobian.mT, point.multipliers)[:, : problem.constraints.width].ravel()
    if converged:
        limit = point.values * ~point.fading
        point = _zero_fading(problem, point, settings) if point.fading.any() else point
    else:
        limit = point.values * (point.values > _NEGLIGIBLE * typical_count(numerical.all_counts))
    loss = numerical.loss(point.values)
    return _Fit(point.values, limit, loss, converged, point.n_iter, point.infeasibility, prices)


def _zero_fading(problem: MarginalProblem, point: Point, settings: Settings) -> Point:
    """Set the fading unknowns to zero and take up the slack; or `point`, if that fits worse."""
    numerical = problem.numerical
    # A logarithm whose equation is still in use must stay finite.
    features = problem.features(point.values * ~point.fading)
    kept = ~point.fading | problem.feeding(problem.constraints.zero_atoms(features), features)
    zeroed = replace(point, values=point.values * kept, duals=point.duals * kept)
    if point.values[~kept].max(initial=0.0) <= _ORDER_OF_BARRIER * point.barrier:
        violation = numerical.equations.violation(numerical.sums(zeroed.values))
        slack = complementarity_violation(
            violation, point.multipliers, numerical.equations.one_sided
        )
        if np.abs(slack).max(initial=0.0) <= settings.tol / 10:
            return zeroed
    few_steps = replace(settings, max_iter=point.n_iter + _POLISHING_STEPS)
    polished, _ = to_stationary_point(numerical, replace(zeroed, converged=False), few_steps)
    rise = numerical.loss(polished.values) - numerical.loss(point.values)
    is_as_good = polished.converged and rise <= _NEGLIGIBLE * typical_count(numerical.all_counts)
    return polished if is_as_good else point


def _is_feasible(problem: Problem) -> bool:
    """Whether some positive table comes near to meeting the constraints."""

    def violation(logs: Array) -> tuple[Array, Array]:
        sums = problem.sums(np.exp(logs))
        values = unmet(problem.equations.violation(sums), problem.equations.one_sided)
        pull = problem.pull(problem.equations.slopes(sums), np.nan_to_num(values))
        return values, np.exp(logs) * pull

    reach = np.where(problem.counts > 0, _REACH, _FREE_REACH)
    return can_be_met(violation, np.log(first_point(problem).values), reach)
