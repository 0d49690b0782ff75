"""A parametric model of the missingness mechanism, for resampling sparse or very large tables."""

import numpy as np
from scipy import special

from skcat._cells.counts import Counts, find_keys
from skcat._cells.strata import Strata
from skcat._typing import Array

# Past this many individuals, gaps are drawn independently so that nobody needs a row of their own.
_MOST_INDIVIDUALS = 1_000_000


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
                step = _Step(counts, strata.shape, axis, order[:place], history)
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


class _Step:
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
        self.shares = np.bincount(history, counts.values * is_gap)
        self.shares /= np.bincount(history, counts.values)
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
        self._rates = np.bincount(cells, gaps, 1) + self._overall_rate
        self._rates /= np.bincount(cells, weights, 1) + 1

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
