"""Explore by EM from many starts, finish those that matter, and number the classes."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.barrier_path import OptimisationResult
from skcat._fitting.solution import Solution
from skcat._latent.e_steps import pass_over
from skcat._latent.em import NetworkEM, Starts
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.informative_gaps import Completed
from skcat._latent.labels import relabelled
from skcat._latent.newton import NetworkNewton
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.boundary import typical_count
from skcat._numerics.restarts import ContradictionError
from skcat._numerics.settings import Settings
from skcat._typing import Array

# Log-likelihoods are the same maximum within this much for each individual, up to a largest gap.
_SAME, _LARGEST_GAP, _ROUNDING = 1e-5, 1e-2, 1e-10
# The cycles of EM for each start, and for one that constraints will move in any case.
_CYCLES, _CYCLES_BEFORE_CONSTRAINTS = 150, 30
# EM that needs more cycles than this to finish a start is creeping, and Newton's method takes over.
_FINISHING_CYCLES = {True: 20, False: 200}
# Of the starts that EM leaves unsettled, this many are finished, and none further behind than this.
_MOST_FINISHED, _BEHIND = 4, 100.0
# Starts whose chances are all this close lead to one maximum.
_CLOSE = 1e-2
# A given start has this much added to each chance, since EM cannot move one from zero.
_WARM = 1e-3


def fit_latent(
    hypothesis: LatentHypothesis, counts: Counts, settings: Settings, start: Distribution | None
) -> Solution:
    """The best of `n_init` starts. A given `start` is the first, and its classes' numbers stay."""
    if settings.solver not in ("auto", "em"):
        raise ValueError(
            f'solver="{settings.solver}" does not fit latent variables or missingness=. '
            'Use solver="auto".'
        )
    given = None if start is None else hypothesis.network.read(start)
    search = _Search(hypothesis, counts, settings)
    best, losses = search.best(search.explore(given))
    chances = relabelled(hypothesis, hypothesis.network.normalised(best.table), given)
    fitted = hypothesis.table(chances)
    reference = Completed(fitted, counts, hypothesis.strata) if hypothesis.marked else None
    return Solution(
        hypothesis, fitted, "em", best.converged, best.n_iter, losses, saturated=reference
    )


class _Search:
    def __init__(self, hypothesis: LatentHypothesis, counts: Counts, settings: Settings) -> None:
        self._hypothesis, self._settings = hypothesis, settings
        self._rows = pass_over(hypothesis.network, hypothesis.widen(counts.codes), counts.values)
        self._em = NetworkEM(self._rows, settings)
        total = float(counts.values.sum())
        self._resolution = max(min(_SAME * total, _LARGEST_GAP), _ROUNDING * total)
        self._is_constrained = hypothesis.constraints is not None

    def explore(self, given: Array | None) -> Starts:
        settings = self._settings
        chances = self._em.random_starts(settings.n_init, np.random.default_rng(settings.seed))
        if given is not None:
            chances[:, :1] = self._em.within_model(np.log(given + _WARM)[:, None])
        cycles = _CYCLES_BEFORE_CONSTRAINTS if self._is_constrained else _CYCLES
        return self._em.explore(chances, min(cycles, settings.max_iter), self._resolution)

    def best(self, starts: Starts) -> tuple[OptimisationResult, tuple[float, ...]]:
        """The highest maximum, and the loss of each start whose end is known, best first."""
        ends: dict[int, OptimisationResult] = {}
        losses = []
        for start in np.argsort(starts.losses).tolist():
            twin = next((each for each in ends if self._are_twins(starts, start, each, ends)), None)
            if twin is None and self._is_worth_finishing(starts, start, ends):
                ends[twin := start] = self._finish(starts.chances[:, start], starts.n_iter[start])
            if twin is not None and ends[twin].converged:
                losses.append(ends[twin].loss)
            elif twin is None and starts.settled[start]:
                losses.append(starts.losses[start])
        best = min(ends.values(), key=lambda end: (not end.converged, end.loss))
        if self._is_constrained and not best.converged and best.n_iter < self._settings.max_iter:
            # A start may be so near the boundary that the constraints are undefined around it.
            uniform = self._em.within_model(np.zeros((len(starts.chances), 1)))
            points = uniform[:, 0], starts.chances[:, 0]
            if not any(self._newton(point, 0).is_feasible() for point in points):
                raise ContradictionError
        return best, self._merged(losses) if best.converged else ()

    def _are_twins(
        self, starts: Starts, start: int, other: int, ends: dict[int, OptimisationResult]
    ) -> bool:
        """Whether a start ends where another did. Constraints may tell their labels apart."""
        if self._is_constrained:
            return bool(np.abs(starts.chances[:, start] - starts.chances[:, other]).max() < _CLOSE)
        is_level = starts.losses[start] - starts.losses[other] < self._resolution
        return bool(is_level) and ends[other].converged

    def _is_worth_finishing(
        self, starts: Starts, start: int, ends: dict[int, OptimisationResult]
    ) -> bool:
        found = [end.loss for end in ends.values() if end.converged]
        if self._is_constrained or not ends:
            return True
        if not found or len(ends) >= _MOST_FINISHED:
            return len(ends) < _MOST_FINISHED
        is_near = starts.losses[start] - min(found) < _BEHIND * self._resolution
        return bool(is_near or (self._rows.is_cheap and not starts.settled[start]))

    def _merged(self, losses: list[float]) -> tuple[float, ...]:
        """In order, with each made equal to the lowest of those that it cannot be told from."""
        merged: list[float] = []
        for loss in sorted(map(float, losses)):
            merged.append(merged[-1] if merged and loss - merged[-1] < self._resolution else loss)
        return tuple(merged)

    def _newton(self, chances: Array, n_iter: int) -> NetworkNewton:
        return NetworkNewton(self._hypothesis, self._rows, self._settings, chances, n_iter)

    def _finish(self, chances: Array, n_iter: int) -> OptimisationResult:
        """By EM where that is quick, since its steps cost far less than Newton's."""
        rows, left = self._rows, self._settings.max_iter - n_iter
        if self._is_constrained or not self._em.has_closed_steps:
            return self._newton(chances, int(n_iter)).climb()
        is_small = FACTORED_PARAMETERS.allows(rows.network.size)
        cycles = min(_FINISHING_CYCLES[rows.is_cheap], left) if is_small else left
        found, used = self._em.finish(chances, cycles, typical_count(rows.weights))
        n_iter = int(n_iter + used)
        if found is not None and not (is_small and self._may_end_a_ridge(found)):
            likelihoods, _ = rows.expect(found[:, None])
            return OptimisationResult(found, n_iter, True, -float(likelihoods[0]))
        if not is_small or n_iter >= self._settings.max_iter:
            return OptimisationResult(chances, n_iter)
        return self._newton(chances, n_iter).climb()

    def _may_end_a_ridge(self, chances: Array) -> bool:
        """Zeros at the end of a ridge of maxima would hide it. The barrier leads to its middle."""
        has_zeros = (self._rows.network.allowed & (chances == 0)).any()
        return bool(has_zeros) and not self._hypothesis.is_identified
