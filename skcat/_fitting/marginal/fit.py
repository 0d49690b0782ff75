"""Fit models of margins that have no joint part, by the interior-point method.

There are three levels. The outermost finds the logarithms of empty margins that tend to minus
infinity. The next tries several starts. The innermost runs the optimiser, and then sets to zero
the unknowns that only the barrier kept positive.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._fitting.marginal.column_generation import CandidateCells
from skcat._fitting.marginal.problem import MarginalProblem, on_cells, with_empty_cells
from skcat._fitting.solution import Solution
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.compiled.equations import CellSumMask, Equations
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._numerics.boundary import typical_count
from skcat._numerics.inequalities import complementarity_violation, unmet
from skcat._numerics.interior_point.iteration import (
    PrimalDualPoint,
    first_point,
    minimise,
    to_stationary_point,
)
from skcat._numerics.interior_point.program import CRITERIA, LIKELIHOOD, NonlinearProgram
from skcat._numerics.linear_algebra import times
from skcat._numerics.restarts import ContradictionError, best_of_starts, can_be_met
from skcat._numerics.settings import Settings
from skcat._typing import Array

# Extra costs on mass in empty cells: one that only breaks ties, and one that forbids.
_TIE_BREAK = 1e-4
_PROHIBITIVE = 100.0
# The set of empty margins usually settles in two rounds; more than this many would be a cycle.
_ROUNDS = 8
# Relative differences in loss: a tie, and one that is clear even before convergence.
_TIE = 1e-8
_CLEARLY_BETTER = 1e-4
# As a share of a typical count: a value, or a rise in loss, that counts as none.
_NEGLIGIBLE = 1e-6
# An occupied cell that is fitted below this share of its count is being forced to zero.
_FORCED_TO_ZERO = 1e-7
# A barrier this heavy keeps the empty cells well away from zero while the others settle.
_RETRY_BARRIER = 10.0
# Unknowns within this multiple of τ are too small for their removal to move the others.
_ORDER_OF_BARRIER = 1e3
# After unknowns are set to zero, a few steps restore the constraints, or the guess was wrong.
_POLISHING_STEPS = 20
# How far, in logs, to look for a table that meets the constraints: in occupied and empty cells.
_SEARCH_RADIUS = 11.0
_FREE_SEARCH_RADIUS = 30.0
# A combination of a measure's slopes this far below the largest is zero, also where they are
# found by differences.
_REDUNDANT = 1e-6
# The barrier, as a share of a typical count, with which to go on from a solution.
_SLIGHT_BARRIER = 1e-6


class _MarginalFit(NamedTuple):
    values: Array
    limit: Array  # the values, with zero for all that seem to tend to zero
    loss: float
    converged: bool
    n_iter: int
    infeasibility: float
    prices: Array  # the gradient of λᵀh by the features, less any extra costs on them
    losses: tuple[float, ...] = ()


def fit_constrained(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    constraints = constraints_of(hypothesis)
    criterion = CRITERIA[settings.method]
    if not criterion.fills_empty_cells:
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


def _best_fit(problem: MarginalProblem, settings: Settings, guess: Array | None) -> _MarginalFit:
    may_vanish = problem.constraints.can_vanish(problem.zero_cell_sums(problem.unknowns.counts))
    if may_vanish.any():
        return _Relaxations(problem, settings, guess, may_vanish).best()
    return _try_starts(problem, settings, guess)


def _fit_by_adding_cells(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> Solution:
    """Column generation: add empty cells to the occupied ones until no other would gain."""
    constraints = constraints_of(hypothesis)
    cells = CandidateCells(hypothesis, constraints, counts)
    guess = None
    n_iter = 0
    has_random = False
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
            if best.converged and cells.add_improving(best.prices):
                guess = best.values
                continue
            if best.converged or has_random or n_iter >= settings.max_iter:
                fitted = problem.unknowns.table(best.values)
                return Solution(hypothesis, fitted, "lagrange", best.converged, n_iter, best.losses)
        # These cells may be too few to meet the constraints.
        cells.add_random()
        guess = None
        has_random = True


class _Relaxations:
    """Fits in which the logarithms of some empty margins may go to minus infinity.

    Dropping the equations that hold those logarithms relaxes the problem. A relaxed fit is
    *consistent* if it leaves those margins empty. If the widest relaxation is, it is the extended
    estimate. If not, each further round relaxes only the margins that the last one emptied.
    """

    def __init__(
        self, problem: MarginalProblem, settings: Settings, guess: Array | None, widest: CellSumMask
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._guess = guess
        self._widest = widest
        self._observed = problem.features(problem.unknowns.counts)
        self._rounds: list[_MarginalFit] = []
        self._consistent: list[_MarginalFit] = []

    def best(self) -> _MarginalFit:
        bound = self._fit_without(self._widest, _TIE_BREAK)
        if self._consistent:
            return bound
        self._follow_empty_margins()
        size = 1 + abs(bound.loss)
        if not self._converged_within(bound.loss + _TIE * size):
            with suppress(ContradictionError):
                self._fit_without(self._widest, _PROHIBITIVE)
        # If an unconverged round found a clearly better table, no fit counts as converged.
        fits = self._consistent or self._rounds
        least = min(fit.loss + _CLEARLY_BETTER * size * (not fit.converged) for fit in fits)
        if tied := self._converged_within(least + _TIE * size):
            return max(tied, key=lambda fit: self._empty_at(fit.values).sum())
        return min(fits, key=lambda fit: fit.loss)._replace(converged=False)

    def _follow_empty_margins(self) -> None:
        cell_sums = self._widest
        for _ in range(_ROUNDS):
            emptied = self._problem.constraints.can_vanish(self._empty_at(self._rounds[-1].limit))
            if np.array_equal(emptied, cell_sums):
                return
            # Margins that emptied with their equations in place would fill again without them.
            self._fit_without(emptied, _PROHIBITIVE if (emptied & ~cell_sums).any() else _TIE_BREAK)
            cell_sums = emptied

    def _fit_without(self, cell_sums: CellSumMask, cost: float) -> _MarginalFit:
        """Drop the equations of `cell_sums`, and charge `cost` for mass that enters them."""
        problem = self._problem
        extra_costs = cost * problem.raising(cell_sums, self._observed)
        relaxed = replace(
            problem, constraints=problem.constraints.without(cell_sums), extra_costs=extra_costs
        )
        fit = _try_starts(relaxed, self._settings, self._guess)
        charged = cost * problem.constraints.raising(cell_sums, self._observed)
        fit = fit._replace(prices=fit.prices - charged)
        self._rounds.append(fit)
        if self._empty_at(fit.values)[cell_sums].all():
            self._consistent.append(fit)
        return fit

    def _empty_at(self, values: Array) -> CellSumMask:
        return self._widest & self._problem.zero_cell_sums(values)

    def _converged_within(self, loss: float) -> list[_MarginalFit]:
        return [fit for fit in self._consistent if fit.converged and fit.loss <= loss]


def _try_starts(problem: MarginalProblem, settings: Settings, guess: Array | None) -> _MarginalFit:
    program = problem.program
    is_convex = problem.constraints.is_linear

    def attempt(rng: np.random.Generator | None, is_retry: bool) -> _MarginalFit:
        start = first_point(program, guess)
        if is_retry and rng is None and not is_convex:
            point = _from_uniform_table(problem, start, settings)
            if point.converged:
                return _with_exact_zeros(problem, point, settings)
        if is_retry:
            start = first_point(program, guess, _RETRY_BARRIER)
        if rng is not None:
            start = _random_start(program, start.values, rng)
        point = minimise(program, start, settings, cautious=is_retry)
        return _with_exact_zeros(problem, point, settings)

    best, losses = best_of_starts(attempt, lambda: _is_feasible(program), settings, is_convex)
    # Constraints that empty an occupied cell can be met to any tolerance, yet never exactly.
    # A count that is itself negligible may be fitted far lower still.
    counts = program.counts.clip(max=1.0)
    is_counted = counts >= min(_NEGLIGIBLE * program.counts.max(), 1.0)
    is_forced_to_zero = (is_counted & (best.values < _FORCED_TO_ZERO * counts)).any()
    needs_check = is_forced_to_zero and (best.converged or settings.persists)
    if needs_check and problem.criterion is LIKELIHOOD and not _is_feasible(program):
        raise ContradictionError
    return best._replace(losses=losses)


def _random_start(
    program: NonlinearProgram, values: Array, rng: np.random.Generator
) -> PrimalDualPoint:
    """A random start between `values` and an even spread, with a random barrier."""
    perturbed = values ** rng.uniform(0.0, 1.0) * np.exp(rng.normal(0.0, 1.0, len(values)))
    perturbed = perturbed * values.sum() / perturbed.sum()
    return first_point(program, perturbed, 10 ** rng.uniform(-1, 0.5))


def _with_exact_zeros(
    problem: MarginalProblem, point: PrimalDualPoint, settings: Settings
) -> _MarginalFit:
    program = problem.program
    converged = point.converged
    slopes = program.equations.slopes(program.sums(point.values))
    prices = times(slopes.jacobian.mT, point.multipliers)[:, : problem.constraints.width].ravel()
    if converged:
        limit = point.values * ~point.vanishing
        point = _zero_vanishing(problem, point, settings) if point.vanishing.any() else point
    else:
        limit = point.values * (point.values > _NEGLIGIBLE * typical_count(program.all_counts))
    loss = program.loss(point.values)
    return _MarginalFit(
        point.values, limit, loss, converged, point.n_iter, point.infeasibility, prices
    )


def _zero_vanishing(
    problem: MarginalProblem, point: PrimalDualPoint, settings: Settings
) -> PrimalDualPoint:
    """Set the vanishing unknowns to zero and refit the rest; or `point`, if that fits worse."""
    program = problem.program
    # A logarithm whose equation is still in use must stay finite.
    features = problem.features(point.values * ~point.vanishing)
    in_logarithm = problem.raising(problem.constraints.zero_cell_sums(features), features)
    kept = ~point.vanishing | in_logarithm
    zeroed = replace(point, values=point.values * kept, duals=point.duals * kept)
    if point.values[~kept].max(initial=0.0) <= _ORDER_OF_BARRIER * point.barrier:
        violation = program.equations.violation(program.sums(zeroed.values))
        slack = complementarity_violation(violation, point.multipliers, program.equations.one_sided)
        if np.abs(slack).max(initial=0.0) <= settings.tol / 10:
            return zeroed
    few_steps = replace(settings, max_iter=point.n_iter + _POLISHING_STEPS)
    polished, _ = to_stationary_point(program, replace(zeroed, converged=False), few_steps)
    rise = program.loss(polished.values) - program.loss(point.values)
    is_as_good = polished.converged and rise <= _NEGLIGIBLE * typical_count(program.all_counts)
    return polished if is_as_good else point


def _is_feasible(program: NonlinearProgram) -> bool:
    """Whether some positive table comes near to meeting the constraints."""
    equations = program.equations
    if equations.is_linear:
        return program.largest_feasible_share() > np.exp(-_SEARCH_RADIUS)

    def violation(logs: Array) -> tuple[Array, Array]:
        sums = program.sums(np.exp(logs))
        values = unmet(equations.violation(sums), equations.one_sided)
        gradient = program.constraint_gradient(equations.slopes(sums), np.nan_to_num(values))
        return values, np.exp(logs) * gradient

    radius = np.where(program.counts > 0, _SEARCH_RADIUS, _FREE_SEARCH_RADIUS)
    return can_be_met(violation, np.log(first_point(program).values), radius)


def _from_uniform_table(
    problem: MarginalProblem, start: PrimalDualPoint, settings: Settings
) -> PrimalDualPoint:
    """Minimise from the uniform table that has the totals of `start`.

    Newton's method can fail between the data and a distant model. The uniform table meets most
    hypotheses of equality and independence, so from there the iterates stay feasible.
    """
    program = problem.program
    constraints = problem.constraints
    costs = program.costs
    batches = program.batches
    uniform = (np.bincount(batches, costs * start.values) / np.bincount(batches, costs))[batches]
    blocks = [_without_redundancy(block, problem.features(uniform)) for block in constraints.blocks]
    fewer = replace(problem, constraints=replace(constraints, blocks=tuple(blocks))).program
    point = minimise(fewer, first_point(fewer, uniform), settings)
    if all(new is old for new, old in zip(blocks, constraints.blocks, strict=True)):
        return point
    # If the equations left out were truly redundant, this is the solution already.
    restart = first_point(program, point.values, _SLIGHT_BARRIER)
    return minimise(program, replace(restart, n_iter=point.n_iter), settings)


def _without_redundancy(block: Equations, features: Array) -> Equations:
    """Free the combinations of a curved measure's components that have no slope at `features`.

    Independence written for every cell has more equations than it has degrees of freedom, but
    they are redundant only where they hold. Anywhere else they leave no step to take.
    """
    if block.one_sided or block.contrasts is not None:
        return block
    columns = []
    identity = sparse.eye_array(len(block.offset), format="csc")
    for part in block.parts:
        if part.function.is_linear:
            continue
        cells = part.argument(features)
        slopes = np.nan_to_num(part.function.jacobian(cells), posinf=0, neginf=0)
        # Keep only the slopes along moves that leave the total unchanged.
        slopes = slopes - slopes @ (cells / cells.sum(axis=1, keepdims=True))[:, :, None]
        for rows, left, values in zip(part.rows, *np.linalg.svd(slopes)[:2], strict=True):
            redundant = left[:, np.count_nonzero(values > _REDUNDANT * values[0]) :]
            if redundant.size:
                columns.append(identity[:, rows] @ sparse.csc_array(redundant))
    if not columns:
        return block
    return replace(block, design=sparse.hstack([block.design, *columns], format="csc"))
