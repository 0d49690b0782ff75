"""Variances from replicate weights: a jackknife, half-samples or a bootstrap (Wolter 2007)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd

from skcat._checks import is_collection
from skcat._numerics.linear_algebra import dense
from skcat._numerics.variance import SignedRoot
from skcat._survey.variances import SurveyVariance, first_rows, indicators, sum_by
from skcat._typing import Array, Sparse

# R's survey package takes the rank of replicate weights at this tolerance, which allows for
# rounded weights.
_RANK_TOLERANCE = 1e-5
# Replicate weights are worked on in blocks of this many rows, so that they are never copied whole.
_BLOCK_ROWS = 4096
# A jackknife or balanced half-samples reweight the rows in at most about two ways a replicate.
_PATTERNS_PER_REPLICATE = 3


class Patterns(NamedTuple):
    """The few distinct ways in which replicates reweight a row, which stand for its cluster.

    `factors` has a row for each pattern and a column for each replicate. `units` has a row for
    each pattern, and is positive for the units that have it.
    """

    factors: Array
    units: Sparse


@dataclass(frozen=True, eq=False)
class Replicates(SurveyVariance):
    """`totals` has a row for each replicate and a column for each unit, and `full` the sample's.

    No model is fitted again. The replicates give the covariance of the units' weights, and the
    delta method carries that to the estimates. They are centred on `full` if `mse`, and otherwise
    on their mean. `calibration` describes how they were raked, if they were.
    """

    totals: Array
    full: Array
    scales: Array
    mse: bool
    patterns: Patterns | None
    calibration: str = ""

    @property
    def weights(self) -> Array:
        return self.full

    def regrouped(self, groups: Sparse) -> Self:
        patterns = self.patterns and self.patterns._replace(units=self.patterns.units @ groups)
        # One replicate at a time, since SciPy would copy the whole array to transpose it.
        totals = np.empty((len(self.totals), groups.shape[1]))
        for number, row in enumerate(self.totals):
            totals[number] = row @ groups
        return replace(self, totals=totals, full=self.full @ groups, patterns=patterns)

    def df_within(self, groups: Array, n_groups: int) -> Array:
        """The rank of each group's replicate weights, less one."""
        if self.patterns is None:
            return np.full(n_groups, self.df)
        factors = self.patterns.factors
        present = dense(self.patterns.units @ indicators(groups, n_groups)).T > 0
        ranks = np.array([_rank(factors[rows].T @ factors[rows]) for rows in present])
        return np.clip(ranks - 1, 0, self.df)

    def root_of_totals(self) -> SignedRoot:
        return self._centred(self.totals.copy())

    def root_of_shares(self) -> SignedRoot:
        """Each replicate is scaled to the sample's size, so the variance of a share is exact."""
        sizes = self.totals.sum(axis=1, keepdims=True)
        return self._centred(self.totals * (self.full.sum() / sizes))

    def _centred(self, totals: Array) -> SignedRoot:
        """The root from a copy of the totals, which is overwritten to save memory."""
        is_used = self.scales > 0
        totals -= self.full if self.mse else is_used @ totals / is_used.sum()
        totals *= np.sqrt(self.scales)[:, None]
        return SignedRoot([(1, totals)])

    def describe(self) -> str:
        text = f"{len(self.totals):,} sets of replicate weights"
        if self.mse:
            text += ", centred on the full sample"
        return f"{text}; each {self.calibration}" if self.calibration else text

    def clustered(self, task: str) -> NoReturn:
        raise ValueError(
            f"{task} needs the survey's clusters, and replicate weights do not show them. Give "
            "stratum= and cluster= in place of replicates=."
        )


class ReplicateColumns:
    """The replicates of every row, beside its `weights`. Single values may be negative, as they
    are in the American Community Survey."""

    def __init__(self, columns: Mapping[Hashable, Array], weights: Array) -> None:
        self._names = list(columns)
        self._columns = list(columns.values())
        self._weights = weights
        self._multipliers = self._to_full_weights()

    def _stack(self, rows: Array) -> Array:
        return np.array([column[rows] for column in self._columns], dtype=float)

    def _to_full_weights(self) -> Array:
        """What to multiply each row's replicates by, to put them on the scale of the weights.

        Some agencies publish factors in place of weights. A row's factors average about 1,
        whereas its replicate weights average about its own weight.
        """
        rows = np.flatnonzero(self._weights)
        rows = rows[:: len(rows) // _BLOCK_ROWS + 1]
        means = self._stack(rows).mean(axis=0)
        ratio = means.sum() / self._weights[rows].sum()
        is_same_scale = 0.5 < ratio < 2 or ratio <= 0
        misfit_as_factors = np.abs(means - 1).sum()
        misfit_as_weights = np.abs(means - ratio * self._weights[rows]).sum()
        # On the weights' own scale, they are what they are called unless that clearly fails.
        if misfit_as_factors < misfit_as_weights * (0.5 if is_same_scale else 1.0):
            return self._weights
        return np.full(len(self._weights), 1.0 if is_same_scale else 1 / ratio)

    def totals(self, rows: Array, units: Array, adjust: Callable[[Array, str], Array]) -> Array:
        """Each replicate's weight in each unit. `adjust` makes a column's weights final."""
        totals = np.empty((len(self._columns), units.max() + 1))
        for number, (name, column) in enumerate(zip(self._names, self._columns, strict=True)):
            weights = adjust(column * self._multipliers, f"the replicate {name!r}")
            totals[number] = np.bincount(units, weights[rows])
            if totals[number].sum() <= 0:
                raise ValueError(
                    f"The replicate weights in column {name!r} are 0 in the domain, or have a "
                    "negative sum there."
                )
        return totals

    def df(self, rows: Array) -> int:
        """The rank of these rows' replicate weights, less one."""
        gram = np.zeros((len(self._columns),) * 2)
        for block in np.array_split(rows, len(rows) // _BLOCK_ROWS + 1):
            weights = self._stack(block) * self._multipliers[block]
            gram += weights @ weights.T
        return _rank(gram) - 1

    def patterns(self, rows: Array, units: Array) -> Patterns | None:
        """The distinct rows of replicate factors, unless they are too many to be clusters."""
        to_factors = self._multipliers[rows] / self._weights[rows]
        # Rows whose rounded factors are equal get equal keys, and others almost surely do not.
        coefficients = np.random.default_rng(0).random(len(self._columns))
        for count in (_BLOCK_ROWS, len(rows)):
            keys = np.zeros(len(rows[:count]))
            for coefficient, column in zip(coefficients, self._columns, strict=True):
                keys += coefficient * np.round(column[rows[:count]] * to_factors[:count], 2)
            codes, distinct = pd.factorize(keys)
            if len(distinct) > _PATTERNS_PER_REPLICATE * len(self._columns):
                return None
        first = first_rows(codes)
        factors = (self._stack(rows[first]) * to_factors[first]).T
        return Patterns(factors, sum_by(codes, units, np.ones(len(rows)), len(first)))


def _rank(gram: Array) -> int:
    """The rank of some replicate weights W, given WᵀW."""
    return int(np.linalg.matrix_rank(gram, rtol=_RANK_TOLERANCE**2, hermitian=True))


def read_scales(given: Any, names: Sequence[Hashable]) -> Array:
    """`replicate_scale`, as a number for each of the replicates `names`."""
    if isinstance(given, Mapping | pd.Series) and all(name in given for name in names):
        given = [given[name] for name in names]
    is_one = isinstance(given, Mapping) or not is_collection(given)
    scales = [given] * len(names) if is_one else list(given)
    if len(scales) != len(names):
        raise ValueError(
            f"replicate_scale has {len(scales)} values, but there are {len(names)} replicates. "
            "Give one number, or one for each."
        )
    is_valid = all(isinstance(each, Real) and 0 <= float(each) < np.inf for each in scales)
    if not (is_valid and any(scales)):
        raise ValueError(
            f"replicate_scale must be a positive number, not {given!r:.60}. The survey's guide "
            "gives it: for R replicates it is (R − 1)/R for a jackknife, 1/R for balanced "
            "half-samples, 1/(R (1 − ρ)²) for Fay's method and 4/R for successive differences. A "
            "stratified jackknife has one for each replicate, (m − 1)/m for its stratum's m "
            "clusters."
        )
    return np.array(scales, dtype=float)
