"""Population totals and design effects, which `estimate` gives for a survey."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special

from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.strata import Strata
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.inversion import Estimand
from skcat._numerics.linear_algebra import divide
from skcat._results.intervals import (
    FEWEST_EVENTS,
    Interval,
    design_effects,
    effects_if_no_variance,
    inverted_limits,
)
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning


def _members(data: TableData, strata: Strata, axes: Axes, by_cell: bool) -> sparse.csr_array:
    """Indicators of the rows that have a margin, with a column for each stratum or each cell."""
    rows = np.flatnonzero((data.codes[:, list(axes)] >= 0).all(axis=1))
    columns = strata.locate(data.codes[rows])
    width = count_cells(data.shape, axes) if by_cell else 1
    MATRIX_ENTRIES.check(len(strata) * width, "These totals", "Use smaller margins.")
    if by_cell:
        columns = columns * width + cell_keys(data.codes[rows], data.shape, axes)
    shape = len(data.codes), len(strata) * width
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _side_by_side(parts: Sequence[Array], widths: Sequence[int]) -> Array:
    """From a value for each margin and stratum, to one for each row of an estimate frame."""
    return np.repeat(np.column_stack(parts), widths, axis=1).ravel()


def effects_against_simple_sample(
    data: TableData,
    strata: Strata,
    margins: Sequence[Axes],
    widths: Sequence[int],
    variances: Array,
    as_frequencies: Array,
) -> Array:
    """Kish's (1965) design effects, against as many individuals drawn with replacement.

    `as_frequencies` are the variances if the weighted counts were frequencies. In a stratum those
    need not sum to its number of individuals.
    """
    ratios = []
    for axes in margins:
        members = _members(data, strata, axes, by_cell=False)
        ratios.append(divide(data.design.simple_sizes(data, members), data.counts @ members))
    with np.errstate(divide="ignore", invalid="ignore"):
        effects = variances * _side_by_side(ratios, widths) / as_frequencies
    return np.where(as_frequencies > 0, effects, np.nan)


class Totals:
    """The Horvitz–Thompson totals of the cells of some margins, within strata.

    It is also their `InvertibleTests`. A count is tested as binomial if the design fixes its
    stratum's total, which gives the interval of its share times that total, and otherwise as
    Poisson.
    """

    def __init__(
        self, data: TableData, strata: Strata, margins: Sequence[Axes], interval: Interval
    ) -> None:
        self._interval = interval
        widths = [count_cells(data.shape, axes) for axes in margins]
        cells = [_members(data, strata, axes, by_cell=True) for axes in margins]
        wholes = [_members(data, strata, axes, by_cell=False) for axes in margins]
        # The estimate frame has each stratum's margins together.
        stratum = np.concatenate([np.repeat(range(len(strata)), width) for width in widths])
        members = sparse.hstack(cells, format="csr")[:, np.argsort(stratum, kind="stable")]
        self._expansion, root = data.design.root_of_totals(data)
        self._counts = data.counts @ members
        self._variances = root.variances(members)
        self._sizes = _side_by_side([data.counts @ each for each in wholes], widths)
        self._is_fixed = _side_by_side([root.variances(each) == 0 for each in wholes], widths)
        self._if_no_variance = effects_if_no_variance(data, strata, margins, widths)

        self.values = self._counts * self._expansion
        self.errors = np.sqrt(self._variances) * self._expansion
        self._binomial = self._counts * divide(self._sizes - self._counts, self._sizes)
        self.design_effects = effects_against_simple_sample(
            data, strata, margins, widths, self._variances, self._binomial
        )
        sampled = data.design.simple_sizes(data, members)
        in_stratum = _side_by_side([data.design.simple_sizes(data, w) for w in wholes], widths)
        self.has_small_counts = (sampled < FEWEST_EVENTS) | (
            self._is_fixed & (in_stratum - sampled <= FEWEST_EVENTS)
        )
        greatest = np.where(self._is_fixed, self._sizes * self._expansion, np.inf)
        self.ranges = np.array([np.zeros(len(greatest)), greatest])

    @property
    def estimands(self) -> list[Estimand]:
        simple = np.where(self._is_fixed, self._binomial, self._counts)
        effects = design_effects(self._variances, simple, self._if_no_variance)
        errors = np.sqrt(simple.clip(0.0)) * self._expansion
        scales = np.maximum(errors, self._expansion)
        columns = self.values, errors, scales, self.values, self.ranges.T, effects
        return [Estimand(*row) for row in zip(*(each.tolist() for each in columns), strict=True)]

    def statistics(self, which: Array, values: Array) -> Array:
        def distance(observed: Array, expected: Array) -> Array:
            if self._interval == "profile":
                return 2 * special.kl_div(observed, expected)
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(observed == expected, 0.0, (observed - expected) ** 2 / expected)

        observed = self._counts[which]
        expected = values / self._expansion
        rest = [(self._sizes[which] - each).clip(0.0) for each in (observed, expected)]
        return distance(observed, expected) + np.where(self._is_fixed[which], distance(*rest), 0.0)

    def frame(self, quantiles: Array, index: pd.Index) -> pd.DataFrame:
        limits = self.values[:, None] + np.outer(quantiles * self.errors, [-1, 1])
        if self._interval != "wald":
            limits = inverted_limits(self, quantiles, index)
        columns = {"estimate": self.values, "se": self.errors}
        return pd.DataFrame(columns | {"lower": limits[:, 0], "upper": limits[:, 1]}, index)


def warn_of_totals_left_out(data: TableData, axes: Sequence[int]) -> None:
    has_gap = (data.codes[:, list(axes)] < 0).any(axis=1)
    if has_gap.any():
        warn(
            "The totals leave out those with missing values, who are "
            f"{data.counts[has_gap].sum() / data.total:.1%} of the population, so they are too "
            "small. To impute in proportion, multiply the shares by the population's size.",
            DataWarning,
        )
