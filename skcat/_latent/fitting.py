"""Maximum likelihood for a latent model, which may have many local maxima.

Short runs of EM explore all the starts, and only the promising ones are finished (Biernacki, Celeux
and Govaert 2003). EM finishes them where it can, and otherwise Newton's method.
"""

import numpy as np

from skcat._cells.counts import Counts, cell_keys, count_cells
from skcat._cells.distribution import Distribution
from skcat._fitting.barrier_path import OptimisationResult
from skcat._fitting.solution import Solution
from skcat._latent.e_steps import e_step_for
from skcat._latent.em import NetworkEM, Starts
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.label_switching import relabelled
from skcat._latent.likelihoods import CompletedCounts
from skcat._latent.newton import NetworkNewton
from skcat._numerics.restarts import ContradictionError
from skcat._numerics.settings import Settings
from skcat._typing import Array

# Two log-likelihoods are the same maximum if they differ by less than this for each individual.
# That tolerance is capped, but never below the rounding error for each individual.
_SAME_PER_INDIVIDUAL = 1e-5
_LARGEST_TOLERANCE = 1e-2
_ROUNDING_PER_INDIVIDUAL = 1e-10
# The cycles of EM for each start, and for one that constraints will move in any case.
_CYCLES = 150
_CYCLES_BEFORE_CONSTRAINTS = 30
# After this many more cycles Newton's method takes over; sooner if its steps are cheap.
_FINISHING_CYCLES = 200
_FINISHING_CYCLES_IF_CHEAP = 20
# With more unknowns, one step of Newton's method costs as much as hundreds of cycles.
_MOST_FOR_NEWTON = 1_500
# At most this many starts are finished, and none that trails the best by this many tolerances.
_MOST_FINISHED = 4
_FAR_BEHIND = 100.0
# Starts whose probabilities are all this close lead to one maximum.
_CLOSE = 1e-2
# A given start has this much added to each probability, since EM cannot move one from zero.
_OFF_BOUNDARY = 1e-3
# A logit is near EM's bound if it gives a smaller probability than this.
_NEAR_BOUND = 1e-50


def fit_latent(
    hypothesis: LatentHypothesis, counts: Counts, settings: Settings, start: Distribution | None
) -> Solution:
    """The best of `n_init` starts. A given `start` is the first, and its classes' numbers stay."""
    if settings.solver not in ("auto", "em"):
        raise ValueError(
            f'solver="{settings.solver}" does not fit latent variables or missingness=. '
            'Use solver="auto".'
        )
    given = None if start is None else hypothesis.probabilities_in(start)
    search = _Multistart(hypothesis, counts, settings)
    best, losses = search.finish(search.explore(given))
    probabilities = hypothesis.network.contexts.normalised(best.table)
    fitted = hypothesis.table(relabelled(hypothesis, probabilities, given))
    completed = CompletedCounts(fitted, counts, hypothesis.strata) if hypothesis.marked else None
    return Solution(
        hypothesis, fitted, "em", best.converged, best.n_iter, losses, saturated=completed
    )


class _Multistart:
    def __init__(self, hypothesis: LatentHypothesis, counts: Counts, settings: Settings) -> None:
        self._hypothesis = hypothesis
        self._counts = counts
        self._settings = settings
        self._network = hypothesis.network
        self._e_step = e_step_for(self._network, hypothesis.widen(counts.codes), counts.values)
        self._em = NetworkEM(self._e_step, settings)
        self._is_constrained = hypothesis.constraints is not None
        total = float(counts.values.sum())
        capped = min(_SAME_PER_INDIVIDUAL * total, _LARGEST_TOLERANCE)
        self._tolerance = max(capped, _ROUNDING_PER_INDIVIDUAL * total)

    def explore(self, given: Array | None) -> Starts:
        settings = self._settings
        unknowns = self._em.random_starts(settings.n_init, np.random.default_rng(settings.seed))
        chosen = self._starts_from_special_case() if given is None else [given]
        if chosen:
            logs = np.log(np.column_stack(chosen) + _OFF_BOUNDARY)
            unknowns[:, : len(chosen)] = self._em.nearest(logs)
        n_cycles = _CYCLES_BEFORE_CONSTRAINTS if self._is_constrained else _CYCLES
        n_cycles = min(n_cycles, settings.max_iter)
        starts = self._em.explore(unknowns, n_cycles, self._tolerance)
        if self._hypothesis.is_separable and settings.n_init > 1:
            starts = self._em.explore(self._best_in_each_stratum(starts), n_cycles, self._tolerance)
        return starts

    def _starts_from_special_case(self) -> list[Array]:
        """The fit of the invariant model, and random starts under that model.

        Strata that share some parameters must start with their classes matched. Those that share
        none need only the fit.
        """
        hypothesis = self._hypothesis
        if (special := hypothesis.special_case) is None:
            return []
        tables = [fit_latent(special, self._counts, self._settings, None).fitted]
        if not hypothesis.is_separable and self._settings.n_init > 1:
            em = _Multistart(special, self._counts, self._settings)._em
            rng = np.random.default_rng(self._settings.seed)
            starts = em.probabilities(em.random_starts(self._settings.n_init - 1, rng))
            tables += map(special.table, starts.T)
        return list(map(hypothesis.probabilities_in, tables))

    def _best_in_each_stratum(self, starts: Starts) -> Array:
        """New starts, of which the first joins the strata's best, the next their second best, ….

        With many strata, hardly any one start would be the best in them all.
        """
        strata = self._hypothesis.strata
        n_strata = count_cells(strata.shape, strata.axes)
        stratum = cell_keys(self._e_step.codes, strata.shape, strata.axes)
        logs = map(self._e_step.log_probabilities, self._em.probabilities(starts.unknowns).T)
        sums = [np.bincount(stratum, self._e_step.weights * own, n_strata) for own in logs]
        ranked = np.argsort(-np.array(sums).T, axis=1, kind="stable")
        sizes = [factor.n_unknowns // n_strata for factor in self._hypothesis.factors]
        sources = np.vstack([np.repeat(ranked, size, axis=0) for size in sizes])
        return np.take_along_axis(starts.unknowns, sources, axis=1)

    def finish(self, starts: Starts) -> tuple[OptimisationResult, tuple[float, ...]]:
        """The highest maximum, and the loss of each start whose end is known, best first."""
        ends: dict[int, OptimisationResult] = {}
        losses = []
        for start in np.argsort(starts.losses).tolist():
            end = self._same_maximum(starts, start, ends)
            if end is None and self._is_worth_finishing(starts, start, ends):
                end = self._finish_one(starts.unknowns[:, start], int(starts.n_iter[start]))
                ends[start] = end
            if end is not None and end.converged:
                losses.append(end.loss)
            elif end is None and starts.is_settled[start]:
                losses.append(starts.losses[start])
        best = min(ends.values(), key=lambda end: (not end.converged, end.loss))
        if self._is_constrained and not best.converged and best.n_iter < self._settings.max_iter:
            self._require_feasible(starts.unknowns[:, 0])
        return best, self._merged(losses) if best.converged else ()

    def _same_maximum(
        self, starts: Starts, start: int, ends: dict[int, OptimisationResult]
    ) -> OptimisationResult | None:
        """The end of a finished start that leads to the same maximum, if there is one."""
        for other, end in ends.items():
            if self._is_constrained:
                # Constraints may tell apart starts that differ only in their labels.
                distance = np.abs(starts.unknowns[:, start] - starts.unknowns[:, other]).max()
                if distance < _CLOSE:
                    return end
            elif end.converged and starts.losses[start] - starts.losses[other] < self._tolerance:
                return end
        return None

    def _is_worth_finishing(
        self, starts: Starts, start: int, ends: dict[int, OptimisationResult]
    ) -> bool:
        if self._is_constrained or not ends:
            return True
        found = [end.loss for end in ends.values() if end.converged]
        if not found or len(ends) >= _MOST_FINISHED:
            return len(ends) < _MOST_FINISHED
        is_near = starts.losses[start] - min(found) < _FAR_BEHIND * self._tolerance
        return bool(is_near or (self._e_step.is_cheap and not starts.is_settled[start]))

    def _merged(self, losses: list[float]) -> tuple[float, ...]:
        """The sorted losses, with those within the tolerance made equal: they are one maximum."""
        merged: list[float] = []
        for loss in sorted(map(float, losses)):
            merged.append(merged[-1] if merged and loss - merged[-1] < self._tolerance else loss)
        return tuple(merged)

    def _require_feasible(self, start: Array) -> None:
        # A start may be so near the boundary that the constraints are undefined around it.
        uniform = self._em.nearest(np.zeros((self._network.size, 1)))[:, 0]
        if not any(self._newton(point, 0).is_feasible() for point in (uniform, start)):
            raise ContradictionError

    def _probabilities(self, unknowns: Array) -> Array:
        return self._em.probabilities(unknowns[:, None])[:, 0]

    def _newton(self, unknowns: Array, n_iter: int) -> NetworkNewton:
        probabilities = self._probabilities(unknowns)
        return NetworkNewton(self._hypothesis, self._e_step, self._settings, probabilities, n_iter)

    def _finish_one(self, unknowns: Array, n_iter: int) -> OptimisationResult:
        """By EM where that is quick, since its steps cost far less than Newton's."""
        factors = self._network.factors
        if self._is_constrained or not all(factor.has_quick_m_step for factor in factors):
            return self._newton(unknowns, n_iter).maximise()
        suits_newton = len(unknowns) <= _MOST_FOR_NEWTON
        n_cycles = self._settings.max_iter - n_iter
        if suits_newton:
            most = _FINISHING_CYCLES_IF_CHEAP if self._e_step.is_cheap else _FINISHING_CYCLES
            n_cycles = min(n_cycles, most)
        found, n_used = self._em.finish(unknowns, n_cycles)
        n_iter += n_used
        if found is not None and not (suits_newton and self._needs_newton(found)):
            log_likelihoods, _ = self._e_step.expected_counts(found[:, None])
            return OptimisationResult(found, n_iter, True, -float(log_likelihoods[0]))
        if not suits_newton or n_iter >= self._settings.max_iter:
            return OptimisationResult(self._probabilities(unknowns), n_iter)
        return self._newton(unknowns, n_iter).maximise()

    def _needs_newton(self, probabilities: Array) -> bool:
        """Whether EM stopped at a point that Newton's method should check."""
        network = self._network
        # EM stops logits at a bound, which may be short of a finite maximum or beyond it.
        if (network.allowed & ~network.may_vanish & (probabilities < _NEAR_BOUND)).any():
            return True
        # Zeros at the end of a ridge of maxima would hide it. The barrier leads to its middle.
        has_zeros = (network.allowed & (probabilities == 0)).any()
        return bool(has_zeros) and not self._hypothesis.is_identified
