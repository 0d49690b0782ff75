"""Estimates of the missingness mechanism: the probability of each pattern of gaps, given the cell.

Estimates and standard errors need none, since the mechanism is ignorable. Tests of fit, expected
information and the bootstrap do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skcat._cells.counts import Counts, cell_keys, find_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information, Margins
from skcat._cells.strata import Strata
from skcat._likelihood.observations import Observations
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Axes, Sparse

# The saturated fit meets its equations to better than this, so a smaller probability is 0.
_NO_PROBABILITY = 1e-5
# A group is taken to skip a question if chance would so seldom leave it with no complete case.
_RARE = 0.05
# Past this many individuals, gaps are drawn independently so that nobody needs a row of their own.
_MOST_INDIVIDUALS = 1_000_000


class _Pattern(NamedTuple):
    """The probability that only `axes` are observed, for each observed cell and then 0."""

    axes: Axes
    keys: Array
    probabilities: Array
    in_stratum: Array


class NonparametricMissingness:
    """The ML estimate of a mechanism that is missing at random, for any set of patterns.

    A pattern's probability, given what it shows, is that row's count over its saturated fit. By the
    likelihood equations these sum to one in each cell that the saturated fit gives mass to, and to
    no more in the others (Gill, van der Laan and Robins 1997). The remainder belongs to rows that
    could have been observed and happened not to be. It is small unless the data are sparse, and
    sparse data should not use this estimate.
    """

    def __init__(self, counts: Counts, strata: Strata, saturated: Distribution) -> None:
        self._counts = counts
        self._strata = strata
        self.probabilities = counts.values / saturated.at(counts.codes)

    @cached_property
    def _patterns(self) -> list[_Pattern]:
        """The observed patterns, the fullest last."""
        codes = self._counts.codes
        strata = self._strata
        patterns = []
        for axes, rows in sorted(gap_patterns(codes), key=lambda pattern: len(pattern[0])):
            keys = cell_keys(codes[rows], strata.shape, axes)
            order = np.argsort(keys)
            in_stratum = np.bincount(strata.locate(codes[rows]), minlength=len(strata)) > 0
            probabilities = np.append(self.probabilities[rows[order]], 0.0)
            patterns.append(_Pattern(axes, keys[order], probabilities, in_stratum))
        return patterns

    def information(self, data: Observations, table: Array) -> Information:
        """The information in every row that can be observed, if `table` is true.

        A cell has none of its own if its individuals never answer in full, as after a filter
        question. The degrees of freedom follow from this.
        """
        has_gap = (self._counts.codes < 0).any(axis=1)
        partial = self.probabilities[has_gap]
        complete = Counts(self._counts.codes, self.probabilities).complete
        whole = data.space.tabulate(complete).astype(float)
        left = 1 - whole - data.incidence.T @ partial
        cells = np.flatnonzero((left > _NO_PROBABILITY) & (table > 0))
        codes = data.space.cell_codes(cells)
        # A stratum that the data lack has the number −1, and so takes the last entry.
        has_complete = np.append(self._strata.totals(self._counts.complete) > 0, True)
        in_full = has_complete[self._strata.locate(codes)]
        whole[cells[in_full]] += left[cells[in_full]]
        rows = [sparse.diags_array(np.sqrt(partial)) @ data.incidence]
        if not in_full.all():
            rows += self._unobserved_rows(data.space, table, left * (left > _NO_PROBABILITY))
        stacked = sparse.vstack(rows, format="csr")
        scales = np.sqrt(divide(1.0, (stacked != 0) @ table))
        return Information(divide(whole, table), sparse.diags_array(scales) @ stacked)

    def _unobserved_rows(self, space: Margins, table: Array, left: Array) -> list[Sparse]:
        """In strata with no complete case, give the remaining probability to the fullest patterns.

        Each matrix sums cells to one pattern's rows, times the root of each row's probability.
        """
        strata = self._strata
        cells = np.flatnonzero(table)
        codes = space.cell_codes(cells)
        waiting = np.append(strata.totals(self._counts.complete) == 0, False)[strata.locate(codes)]
        cells = cells[waiting]
        codes = codes[waiting]
        stratum = strata.locate(codes)
        left = left[cells]
        rows = []
        MATRIX_ENTRIES.check(
            len(self._patterns) * len(cells) // 8,
            "Finding what these patterns of gaps can show",
            "Leave out variables that the model does not need.",
        )
        for pattern in reversed(self._patterns):
            _, row = np.unique(cell_keys(codes, strata.shape, pattern.axes), return_inverse=True)
            probabilities = np.full(row.max() + 1, np.inf)
            np.minimum.at(probabilities, row, left * pattern.in_stratum[stratum])
            used = np.flatnonzero(probabilities[row] > _NO_PROBABILITY)
            left[used] -= probabilities[row[used]]
            kept, place = np.unique(row[used], return_inverse=True)
            entries = np.sqrt(probabilities[row[used]]), (place, cells[used])
            rows.append(sparse.csr_array(entries, shape=(len(kept), space.size)))
        return rows

    def hide(self, complete: Counts, rng: np.random.Generator) -> Counts:
        """Give gaps to fully classified individuals. Rows of the result may repeat."""
        codes = complete.codes
        left = complete.values.astype(np.int64)
        stratum = self._strata.locate(codes)
        remaining = np.ones(len(left))
        shown = np.zeros((len(self._patterns), codes.shape[1]), dtype=bool)
        # Those left over take the fullest pattern, preferring one that has no estimate for them.
        fullest = np.full(len(left), -1)
        unestimated = np.full(len(left), -1)
        parts = []
        for number, (axes, keys, probabilities, in_stratum) in enumerate(self._patterns):
            shown[number, list(axes)] = True
            rate = probabilities[find_keys(keys, cell_keys(codes, self._strata.shape, axes))]
            taken = rng.binomial(left, divide(rate, np.maximum(remaining, rate)))
            left = left - taken
            remaining = remaining - rate
            parts.append((np.where(shown[number], codes[taken > 0], -1), taken[taken > 0]))
            fullest[in_stratum[stratum]] = number
            unestimated[in_stratum[stratum] & (rate == 0)] = number
        last = np.where(unestimated >= 0, unestimated, fullest)[left > 0]
        parts.append((np.where(shown[last], codes[left > 0], -1), left[left > 0]))
        return Counts.concatenate(parts)


def never_complete_cells(counts: Counts, strata: Strata, data: Observations) -> Array:
    """True for the cells of groups that are too large to lack complete cases by chance.

    The groups are the strata, each variable's categories, and the partial rows.
    """
    complete = counts.complete
    incomplete = 1 - divide(strata.totals(complete), strata.totals(counts))
    is_systematic = incomplete[strata.locate(data.partial.codes)] ** data.partial.values < _RARE
    codes = data.space.cell_codes()
    skipped = np.append(incomplete == 1, False)[strata.locate(codes)]
    skipped |= data.incidence.T @ is_systematic > 0
    overall = 1 - complete.values.sum() / counts.values.sum()
    for axis, size in enumerate(strata.shape):
        known = data.partial.select(data.partial.codes[:, axis] >= 0)
        is_rare = overall ** np.bincount(known.codes[:, axis], known.values, size) < _RARE
        is_rare[complete.codes[:, axis]] = False
        skipped |= is_rare[codes[:, axis]]
    return skipped


class SequentialMissingness:
    """Values go missing one variable at a time, depending only on what was observed before.

    This is a randomised monotone mechanism (Robins and Gill 1997), so it is missing at random.
    The variables are taken from the most complete to the least, which under dropout is the order
    of the waves.

    Each pattern of gaps keeps the size that it has in each stratum of the data. In a sparse table
    G² depends mostly on how many values were observed, so a test that let those sizes vary would
    be far too conservative. Who gets which pattern depends on the earlier answers that predict a
    gap in the data.
    """

    def __init__(self, counts: Counts, strata: Strata) -> None:
        self._strata = strata
        codes, weights = counts
        n_missing = weights @ (codes < 0)
        order = sorted(strata.other_axes, key=lambda axis: n_missing[axis])
        history = strata.locate(codes)
        self._steps = []
        for place, axis in enumerate(order):
            if n_missing[axis]:
                step = _GapModel(counts, strata.shape, axis, order[:place], history)
                history = step.extend(history, codes[:, axis] < 0)
                self._steps.append(step)

    def hide(self, complete: Counts, rng: np.random.Generator) -> Counts:
        """Give gaps to fully classified individuals. Rows of the result may repeat."""
        codes = complete.codes
        sizes = complete.values.astype(np.int64)
        is_listed = sizes.sum() <= _MOST_INDIVIDUALS
        if is_listed:
            codes = np.repeat(codes, sizes, axis=0)
            sizes = np.ones(len(codes), dtype=np.int64)
        history = self._strata.locate(codes)
        for step in self._steps:
            rates = step.rates(codes)
            shares = step.shares[history]
            if is_listed:
                lost = _pareto_sample(history, step.shares, rates, rng)
            else:
                lost = rng.binomial(sizes, np.where((shares > 0) & (shares < 1), rates, shares))
            rows = np.append(np.flatnonzero(lost < sizes), np.flatnonzero(lost))
            is_gap = np.arange(len(rows)) >= np.count_nonzero(lost < sizes)
            sizes = np.where(is_gap, lost[rows], (sizes - lost)[rows])
            codes = codes[rows]
            codes[is_gap, step.axis] = -1
            history = step.extend(history[rows], is_gap)
        return Counts(codes, sizes)


class _GapModel:
    """The model for the gaps in one variable.

    A history is a stratum with a pattern of gaps in the `earlier` variables, and `shares` has the
    proportion of gaps after each history. The predictors are chosen from the earlier variables by
    forward selection on BIC, and the rate of gaps is estimated in each of their cells.
    """

    def __init__(
        self, counts: Counts, shape: tuple[int, ...], axis: int, earlier: list[int], history: Array
    ) -> None:
        self.axis = axis
        self._radix = max(shape) + 1
        is_gap = counts.codes[:, axis] < 0
        sizes = np.bincount(history, counts.values)
        self.shares = np.bincount(history, counts.values * is_gap) / sizes
        self._histories = np.unique(2 * history + is_gap)

        # A history after which everyone or nobody has the gap says nothing about the predictors.
        at_risk = (self.shares[history] > 0) & (self.shares[history] < 1)
        codes, weights = counts.select(at_risk)
        gaps = weights * is_gap[at_risk]
        self._overall_rate = (gaps.sum() + 0.5) / (weights.sum() + 1)
        self._predictors: list[tuple[int, Array]] = []
        cells = np.zeros(len(codes), dtype=np.intp)
        while earlier and len(codes):
            crossed = (self._cross(cells, codes, each) for each in earlier)
            criteria = [_bic(each, weights, gaps) for each in crossed]
            if min(criteria) >= _bic(cells, weights, gaps):
                break
            best = earlier[int(np.argmin(criteria))]
            keys, cells = np.unique(self._cross(cells, codes, best), return_inverse=True)
            self._predictors.append((best, keys))
        # One individual at the overall rate keeps each cell's rate away from 0 and 1.
        smoothed = np.bincount(cells, gaps, 1) + self._overall_rate
        self._rates = smoothed / (np.bincount(cells, weights, 1) + 1)

    def _cross(self, cells: Array, codes: Array, axis: int) -> Array:
        return cells * self._radix + codes[:, axis] + 1

    def rates(self, codes: Array) -> Array:
        """The probability of a gap for each row; the overall rate in a cell that the data lack."""
        cells = np.zeros(len(codes), dtype=np.intp)
        for axis, keys in self._predictors:
            cells = find_keys(keys, self._cross(cells, codes, axis))
        return np.append(self._rates, self._overall_rate)[cells]

    def extend(self, history: Array, is_gap: Array) -> Array:
        """The histories that include this variable, numbered alike in the data and in resamples."""
        return find_keys(self._histories, 2 * history + is_gap)


def _bic(cells: Array, weights: Array, gaps: Array) -> float:
    """BIC of the binomial model that has one rate of gaps in each cell."""
    sizes = np.bincount(cells, weights)
    occupied = sizes > 0
    rates = (np.bincount(cells, gaps)[occupied] / sizes[occupied]).clip(0.0, 1.0)
    deviance = 2 * sizes[occupied] @ (special.entr(rates) + special.entr(1 - rates))
    return float(deviance + occupied.sum() * np.log1p(sizes.sum()))


def _pareto_sample(groups: Array, shares: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Mark a given share of each group with 1, by Pareto πps sampling (Rosén 1997).

    Within a group, an individual's odds of selection are nearly proportional to those of `rates`.
    """
    sizes = np.bincount(groups, minlength=len(shares))
    wanted = np.floor(shares * sizes + rng.random(len(shares)))
    order = np.lexsort((rng.logistic(size=len(groups)) - special.logit(rates), groups))
    ranks = np.empty(len(groups), dtype=np.intp)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return (ranks < wanted[groups]).astype(np.int64)
