"""Score and likelihood-ratio tests that a quantity has a given value, by fitting under it.

With m̂ the model's fit and m₀ its fit under the constraint, the likelihood-ratio statistic is
2 Σ n log(m̂/m₀), and the score statistic is Pearson's Σ (m̂ − m₀)²/m₀ (Lang 2008; Agresti and Ryu
2010). Where the fit m̂ is the counts, that equals Σ n (m̂/m₀ − 1) over the observed rows. This second
form is asymptotically the same under any model, and serves where the first cannot.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.moments.margin import held_as
from skcat._cells.strata import Strata
from skcat._fitting.methods import solve
from skcat._fitting.solution import Solution
from skcat._hypothesis.block import Block
from skcat._hypothesis.engine import Engine
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._limits import LISTED_CELLS
from skcat._numerics.boundary import typical_count
from skcat._numerics.inversion import Estimand
from skcat._numerics.linear_algebra import IN_CACHE, divide, row_batches
from skcat._numerics.restarts import ContradictionError
from skcat._numerics.settings import Settings
from skcat._typing import Array, Axes
from skcat.measures._binding import BoundMeasure
from skcat.measures._functions import LogContrast, component

# The margins that are fitted together. A larger batch waits too long for its slowest fit.
_BATCH = 64
# A search often tries values that no table has, so a slow fit is soon checked for that. A batch
# that is as slow is split, to find the fits that hold it up.
_PATIENCE = 60
# Where the data leave a measure undefined, the constrained fit may be a limit of the form 0/0. This
# count in each cell, as a share of a typical one, keeps the fit just inside that limit.
_ADDED_COUNT = 1e-7
# However large the sample, a constraint on shares is met to within this many individuals.
_COUNT_TOLERANCE = 0.01


def _for_constrained_fit(settings: Settings, counts: Counts) -> Settings:
    tol = min(settings.tol, _COUNT_TOLERANCE / counts.values.sum())
    return replace(settings, patience=_PATIENCE, tol=tol)


def _row_terms(counts: Counts, log_ratios: Array, is_score: bool) -> Array:
    """Each observed row's term of the statistic, from its log(m̂/m₀)."""
    with np.errstate(over="ignore"):
        return counts.values * (np.expm1(log_ratios) if is_score else 2 * log_ratios)


class _Baseline(NamedTuple):
    """The data, and the fit m̂ that the constrained fits are compared with."""

    counts: Counts
    fitted: Distribution
    # The cells over which Pearson's statistic is summed, or None for the observed rows.
    cells: Margins | None


@dataclass(frozen=True, eq=False)
class ModelTests:
    """Tests within any model. `restricted(k, value)` is `hypothesis` with estimand k at `value`."""

    estimands: Sequence[Estimand]
    restricted: Callable[[int, float], Hypothesis]
    is_score: bool
    hypothesis: Hypothesis
    counts: Counts
    fitted: Distribution
    settings: Settings
    _baselines: dict[Axes, _Baseline] = field(default_factory=dict)

    def statistics(self, which: Array, values: Array) -> Array:
        pairs = zip(which.tolist(), values.tolist(), strict=True)
        return np.array([self._statistic(self.restricted(k, value)) for k, value in pairs])

    def _statistic(self, restricted: Hypothesis) -> float:
        axes = self._axes_that_matter(restricted)
        if axes not in self._baselines:
            self._baselines[axes] = self._baseline(axes)
        counts, wide, cells = self._baselines[axes]
        try:
            solution = solve(restricted, counts, _for_constrained_fit(self.settings, counts), wide)
        except ContradictionError:
            return np.inf
        if not solution.converged:
            return np.nan
        narrow = solution.fitted
        if cells is not None:
            expected = narrow.margins(cells)
            return float(divide((wide.margins(cells) - expected) ** 2, expected).sum())
        log_ratios = wide.log_at(counts.codes) - narrow.log_at(counts.codes)
        # Totals differ under Poisson sampling, and otherwise by the solvers' tolerance.
        excess = (narrow.total - wide.total) * (1 if self.is_score else 2)
        return float(_row_terms(counts, log_ratios, self.is_score).sum() + excess)

    def _axes_that_matter(self, restricted: Hypothesis) -> Axes:
        """In complete data, a model of margins alone says nothing of the other variables."""
        strata = restricted.strata
        if restricted.joint is not None or len(restricted.zeros) or self.counts.has_gaps:
            return strata.other_axes
        used = {axis for block in restricted.blocks for axes in block.margins for axis in axes}
        return tuple(axis for axis in strata.other_axes if axis in used)

    def _baseline(self, axes: Axes) -> _Baseline:
        hypothesis = self.hypothesis
        strata = hypothesis.strata
        counts = self.counts
        fitted = self.fitted
        if axes != strata.other_axes:
            counts = counts.merged(strata.shape, strata.axes + axes)
            fitted = solve(hypothesis, counts, self.settings).fitted
        cells = Margins(strata, (axes,))
        is_by_cell = self.is_score and not counts.has_gaps and LISTED_CELLS.allows(cells.size)
        is_by_cell = is_by_cell and _sums_over_cells(hypothesis, counts, fitted)
        return _Baseline(counts, fitted, cells if is_by_cell else None)


def _sums_over_cells(hypothesis: Hypothesis, counts: Counts, fitted: Distribution) -> bool:
    """Whether Pearson's statistic between two fits should be summed over the cells.

    It could be infinite if the fit has mass in an empty cell that another constraint would fit at
    zero. A common risk difference, say, puts events in a stratum that has none, unless it is zero.
    For a saturated model the sum over the observed rows is the same, and quicker.
    """
    if hypothesis.is_saturated:
        return False
    if hypothesis.joint is not None:
        return True
    margins = {axes for block in hypothesis.blocks for axes in block.margins}
    functions = [function for block in hypothesis.blocks for function in block.functions]
    if len(margins) == 1 and all(isinstance(each, LogContrast) for each in functions):
        return True
    return fitted.count_positive() <= len(counts.values)


class ObservedMargin(NamedTuple):
    """The counts of one margin in one stratum, and the measure of it."""

    counts: Counts
    shape: tuple[int, ...]
    bound: BoundMeasure


@dataclass(frozen=True, eq=False)
class MarginTests:
    """Tests under the saturated model, where only a measure's own margin needs to be fitted.

    Estimand k is the component `targets[k][1]` of the measure of the margin `targets[k][0]`. Tests
    of one function are made together, as the strata of a single model.
    """

    estimands: Sequence[Estimand]
    targets: Sequence[tuple[ObservedMargin, int]]
    is_score: bool
    engine: Engine

    def statistics(self, which: Array, values: Array) -> Array:
        alike: dict[tuple[int, int], list[int]] = defaultdict(list)
        for place, k in enumerate(which):
            margin, row = self.targets[k]
            alike[id(margin.bound), row].append(place)
        statistics = np.empty(len(which))
        for places in alike.values():
            margin, _ = self.targets[which[places[0]]]
            width = len(margin.counts.values)
            for batch in row_batches(len(places), max(width**2, IN_CACHE // _BATCH), IN_CACHE):
                own = places[batch]
                statistics[own] = self._test_together(which[own], values[own])
        return statistics

    def _test_together(self, which: Array, values: Array) -> Array:
        """The statistics from one fit. If that fails, each half is tried, down to single tests."""
        is_alone = len(which) == 1
        counts = _stacked([self._counts_to_fit(k) for k in which])
        settings = _for_constrained_fit(Settings(persists=is_alone), counts)
        try:
            solution = solve(self._hypothesis(which[0], counts, values), counts, settings)
        except ContradictionError:
            # Only the counts that were added may contradict the value, which proves nothing.
            failure = np.nan if self._has_added_counts(which[0]) else np.inf
        else:
            if solution.converged:
                return self._statistics_of(solution, which)
            failure = np.nan
        if is_alone:
            return np.array([failure])
        halves = zip(np.array_split(which, 2), np.array_split(values, 2), strict=True)
        return np.concatenate([self._test_together(*half) for half in halves])

    def _has_added_counts(self, k: int) -> bool:
        bound = self.targets[k][0].bound
        # The solver finds the limits of logarithms itself, and moments have too many cells.
        is_exempt = isinstance(bound.function, LogContrast) or bound.moments is not None
        return not is_exempt and np.isnan(self.estimands[k].estimate)

    def _counts_to_fit(self, k: int) -> Counts:
        (counts, shape, _), _ = self.targets[k]
        if not self._has_added_counts(k):
            return counts
        table = np.full(shape, _ADDED_COUNT * typical_count(counts.values))
        table[tuple(counts.codes.T)] = counts.values
        return Counts(np.argwhere(table), table.ravel())

    def _hypothesis(self, k: int, counts: Counts, values: Array) -> Hypothesis:
        """That the function of estimand k has one of the `values` in each stratum of `counts`."""
        (_, shape, bound), row = self.targets[k]
        strata = Strata((len(values), *shape), (0,), np.arange(len(values))[:, None])
        block = Block(
            margins=(held_as(strata.other_axes, bound.moments),),
            functions=(component(bound.function, row),),
            design=sparse.csc_array((len(values), 0)),
            offset=values,
            on_counts=bound.on_counts,
        )
        return replace(saturated(strata, counts, self.engine), blocks=(block,))

    def _statistics_of(self, solution: Solution, which: Array) -> Array:
        counts = _stacked([self.targets[k][0].counts for k in which])
        log_ratios = np.log(counts.values) - solution.fitted.log_at(counts.codes)
        terms = _row_terms(counts, log_ratios, self.is_score)
        hypothesis = solution.hypothesis
        excess = solution.fitted.margins(hypothesis.stratum_totals) - hypothesis.totals
        return np.bincount(counts.codes[:, 0], terms) + excess * (1 if self.is_score else 2)


def _stacked(parts: Sequence[Counts]) -> Counts:
    """One table, with a leading axis that numbers the parts."""
    numbers = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    codes = np.column_stack([numbers, np.vstack([part.codes for part in parts])])
    return Counts(codes, np.concatenate([part.values for part in parts]))


def saturated(strata: Strata, counts: Counts, engine: Engine) -> Hypothesis:
    """The hypothesis of a multinomial sample in each stratum, and of nothing else."""
    return Hypothesis(strata, strata.totals(counts), False, counts.codes[:0], engine)
