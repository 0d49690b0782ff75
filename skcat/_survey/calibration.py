"""Weights raked to known population totals, and variances that allow for it.

A calibrated estimate has the variance of its residuals from a regression on the indicators of the
raked categories (Deville and Särndal 1992). Individuals who are alike in every raked variable form
a *cell*, and share one raking factor.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.ipf import TargetMargin, rake
from skcat._numerics.linear_algebra import compact, dense
from skcat._numerics.settings import Settings
from skcat._numerics.variance import SignedRoot
from skcat._results.summary.formatting import counted
from skcat._survey.variances import (
    Clusters,
    ClusterSample,
    first_true,
    indicators,
    number_pairs,
    residual_root,
)
from skcat._table.labels import positions
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.source import column_names, find_columns, select_values
from skcat._table.rows import group_rows
from skcat._typing import Array, Sparse
from skcat._warn import warn
from skcat.exceptions import DataWarning

# Two margins' totals agree if they differ by less than this share, which is rounding error.
_AGREE = 1e-9
# A raking factor that is this many times above or below the average is extreme.
_EXTREME = 5.0
# An eigenvalue of the indicators' correlations below this marks a redundant indicator.
_REDUNDANT = 1e-11
# Newton's method gets few steps, so that it cannot meet the totals by taking a weight to zero. It
# factors a matrix of the categories, so it is tried only if they are not too many.
_NEWTON_STEPS = 12
_NEWTON_CATEGORIES = 1000
# It has converged when the weights move, and the totals are missed, by less than this share.
_NEWTON_TOL = 1e-9


class RakingError(ValueError):
    """These weights cannot be raked to the totals."""


class KnownMargin(NamedTuple):
    """The population `totals` of the categories of some variables, and each cell's category."""

    variables: tuple[Hashable, ...]
    descriptions: list[str]
    totals: Array
    categories: Array

    @property
    def name(self) -> str:
        return " × ".join(map(str, self.variables))

    def sums(self, by_cell: Array) -> Array:
        return np.bincount(self.categories, by_cell, len(self.totals))


@dataclass(frozen=True, eq=False)
class Raking:
    """Iterative proportional fitting of the weights to some margins (Deming and Stephan 1940)."""

    margins: tuple[KnownMargin, ...]

    @property
    def n_cells(self) -> int:
        return len(self.margins[0].categories)

    def describe(self) -> str:
        return f"raked to the totals of {', '.join(margin.name for margin in self.margins)}"

    def factors(self, cells: Array, weights: Array, whose: str = "the sample") -> Array:
        """Each cell's raking factor, for individuals who are in `cells` with these weights."""
        start = np.bincount(cells, weights, self.n_cells)
        for margin in self.margins:
            if (empty := first_true(margin.sums(start) <= 0)) is not None:
                raise RakingError(
                    f"{margin.descriptions[empty]} has no weight in {whose}, which cannot be "
                    "raked to its total. Merge that category with another."
                )
        targets = [
            TargetMargin(margin.totals, margin.sums, partial(np.take, indices=margin.categories))
            for margin in self.margins
        ]
        fitted = rake(start, targets, Settings())
        raked = fitted.values if fitted.converged else self._finish_by_newton(fitted.values)
        if raked is None:
            raise RakingError(self._describe_failure(fitted.values, whose))
        return np.divide(raked, start, out=np.ones(len(start)), where=start != 0)

    def _finish_by_newton(self, weights: Array) -> Array | None:
        """The cells' raked weights, if there are any (Deville, Särndal and Sautory 1993).

        Proportional fitting is slow if two margins are nearly the same variable.
        """
        totals = np.concatenate([margin.totals for margin in self.margins])
        if len(totals) > _NEWTON_CATEGORIES or not np.isfinite(weights).all():
            return None
        for _ in range(_NEWTON_STEPS):
            if (sums := weights @ self.columns).min() <= 0:
                return None
            step = self.columns @ (_inverse_gram(self.columns, weights) @ (totals - sums))
            length = np.abs(step[weights != 0]).max()
            if length < _NEWTON_TOL:
                return weights if np.allclose(sums, totals, rtol=_NEWTON_TOL, atol=0) else None
            weights = weights * np.exp(np.where(weights != 0, step, 0.0) / max(length, 1.0))
        return None

    def _describe_failure(self, raked: Array, whose: str) -> str:
        ratios = [margin.sums(raked) / margin.totals for margin in self.margins]
        number = int(np.argmax([np.abs(each - 1).max() for each in ratios]))
        worst = int(np.argmax(np.abs(ratios[number] - 1)))
        margin = self.margins[number]
        return (
            f"Raking did not converge in {whose}: the weights of {margin.descriptions[worst]} sum "
            f"to {ratios[number][worst] * margin.totals[worst]:.10g}, but its total is "
            f"{margin.totals[worst]:.10g}. The combinations of categories that occur cannot meet "
            "all the totals at once. Merge that category with another, or leave out a margin."
        )

    def warn_if_extreme(self, cells: Array, weights: Array, factors: Array) -> None:
        """Name the cell whose factor is furthest from the average, if it is far."""
        raked = weights * factors[cells]
        relative = factors * weights.sum() / raked.sum()
        cell = int(np.argmax(np.abs(np.log(relative))))
        if not 1 / _EXTREME <= relative[cell] <= _EXTREME:
            where = ", ".join(each.descriptions[each.categories[cell]] for each in self.margins)
            warn(
                f"Some raked weights are extreme: raking multiplies those with {where} by "
                f"{relative[cell]:.3g} times the average factor. Estimates may then rest on a few "
                "rows, and their standard errors be too small. Check the totals, or merge small "
                "categories.",
                DataWarning,
            )

    @cached_property
    def columns(self) -> sparse.csr_array:
        """The indicators of every margin's categories, with a row for each cell."""
        parts = [indicators(margin.categories, len(margin.totals)) for margin in self.margins]
        return sparse.hstack(parts, format="csr")


def _inverse_gram(columns: Sparse, weights: Array) -> Array:
    """A generalized inverse of Xᵀ diag(weights) X, for indicators X that may be redundant."""
    gram = dense((columns.T * weights) @ columns)
    scales = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    return np.linalg.pinv(gram / scales, rtol=_REDUNDANT, hermitian=True) / scales


@dataclass(frozen=True, eq=False)
class Calibrated(ClusterSample):
    """A `sample` whose weights are raked, by the cells' `factors`.

    The units of `sample` are finer *parts*, each of which lies in one of `cells` and in one of the
    `n_units` `units`. Rows outside the domain shape the raking too; their unit is −1.
    """

    sample: ClusterSample
    raking: Raking
    factors: Array
    cells: Array
    units: Array
    n_units: int

    @property
    def _to_units(self) -> sparse.csr_array:
        return indicators(self.units, self.n_units)

    @cached_property
    def weights(self) -> Array:
        return self.sample.weights @ self._to_units

    @property
    def first_stage(self) -> Clusters:
        return self.sample.first_stage.regrouped(self._to_units)

    def regrouped(self, groups: Sparse) -> Self:
        n_units = groups.shape[1]
        new_units = np.append(groups @ np.arange(1, n_units + 1), 0).astype(np.intp) - 1
        parts, units, cells = number_pairs(new_units[self.units], self.cells)
        sample = self.sample.regrouped(indicators(parts, len(units)))
        return replace(self, sample=sample, cells=cells, units=units, n_units=n_units)

    def root_of_totals(self) -> SignedRoot:
        """The regression is weighted by the weights before raking, as in R's survey package."""
        columns = self.raking.columns[self.cells]
        to_units = self._to_units
        MATRIX_ENTRIES.check(
            columns.shape[1] * max(self.n_units, columns.shape[1]),
            "The variance of these raked weights",
            "Rake to fewer categories, or take a margin of the table.",
        )
        unraked = self.sample.weights / self.factors[self.cells]
        coefficients = _inverse_gram(columns, unraked) @ compact((columns.T * unraked) @ to_units)
        blocks = self.sample.root_of_totals().blocks
        root = SignedRoot((sign, compact(block @ to_units)) for sign, block in blocks)
        return residual_root(root, [compact(block @ columns) for _, block in blocks], coefficients)

    def describe(self) -> str:
        return f"{self.sample.describe()}; {self.raking.describe()}"

    def resample(self, rng: np.random.Generator) -> Array:
        """Each resample is raked again."""
        weights = self.sample.resample(rng)
        factors = self.raking.factors(self.cells, weights, "a resample")
        # The totals are on the population's scale, and the weights on that of the sample.
        scale = self.sample.weights.sum() / self.raking.margins[0].totals.sum()
        return (weights * factors[self.cells] * scale) @ self._to_units

    def divided_by_stratum(self) -> tuple[Self, Array, Array]:
        sample, parts, part_strata = self.sample.divided_by_stratum()
        is_inside = self.units[parts] >= 0
        numbers, units, strata = number_pairs(self.units[parts][is_inside], part_strata[is_inside])
        new_units = np.full(len(parts), -1)
        new_units[is_inside] = numbers
        divided = replace(
            self, sample=sample, cells=self.cells[parts], units=new_units, n_units=len(units)
        )
        return divided, units, strata


# Reading the totals


def read_raking(source: Any, calibrate: Any, rows: Array) -> tuple[Raking, Array]:
    """The raking that `calibrate` states, and the cell of each of the `rows` that have weight."""
    if not isinstance(calibrate, Mapping) or not calibrate:
        raise TypeError(
            "calibrate must map each variable to its population totals, as in "
            f"{{'sex': {{'f': 5100, 'm': 4900}}}}, not {calibrate!r:.60}."
        )
    known = column_names(source)
    variables = [tuple(find_columns(known, key)) for key in calibrate]
    names = list(dict.fromkeys(name for own in variables for name in own))
    values = select_values(source, names)
    columns = {name: _read_raked_variable(values[name], name, rows) for name in names}
    shape = [len(column.labels) for column in columns.values()]
    codes, cells = group_rows([column.codes for column in columns.values()], shape)
    by_cell = {name: columns[name]._replace(codes=codes[:, k]) for k, name in enumerate(names)}
    margins = [
        _read_margin({name: by_cell[name] for name in own}, totals)
        for own, totals in zip(variables, calibrate.values(), strict=True)
    ]
    for first, second in combinations(margins, 2):
        _check_agreement(first, second, by_cell)
    # Any difference that is left would keep the raking from converging.
    size = margins[0].totals.sum()
    margins = [each._replace(totals=each.totals * (size / each.totals.sum())) for each in margins]
    return Raking(tuple(margins)), cells


def _read_raked_variable(values: Any, name: Hashable, rows: Array) -> Column:
    column = read_column(values, name)
    codes = column.codes[rows]
    if len(gaps := rows[codes < 0]):
        raise ValueError(
            f"The raked variable {name!r} is missing in row {gaps[0]} "
            f"({counted(len(gaps), 'row')} in all). Every row with a weight is raked, even outside "
            "the domain. Impute it first, or make its gaps a category with a total."
        )
    return column._replace(codes=codes)


def _describe(names: Sequence[Hashable], labels: Sequence[Any]) -> str:
    return ", ".join(f"{name}={label}" for name, label in zip(names, labels, strict=True))


def _categories_of(columns: Mapping[Hashable, Column]) -> tuple[Array, Array, list[str]]:
    """The combinations of these variables that occur, each cell's, and their descriptions."""
    shape = [len(column.labels) for column in columns.values()]
    codes, categories = group_rows([column.codes for column in columns.values()], shape)
    labels = [[column.labels[c] for c in codes[:, k]] for k, column in enumerate(columns.values())]
    return codes, categories, [_describe(list(columns), own) for own in zip(*labels, strict=True)]


def _read_margin(columns: Mapping[Hashable, Column], given: Any) -> KnownMargin:
    names = tuple(columns)
    codes, categories, descriptions = _categories_of(columns)
    numbers = {tuple(row): number for number, row in enumerate(codes.tolist())}
    keys, values = _list_totals(names, given)
    places = [
        positions([key[axis] for key in keys], column.labels)
        for axis, column in enumerate(columns.values())
    ]
    totals = np.full(len(codes), np.nan)
    unsampled = []
    for key, value, row in zip(keys, values, zip(*places, strict=True), strict=True):
        where = _describe(names, key)
        if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise ValueError(f"The total of {where} must be a positive number, not {value!r}.")
        if row not in numbers:
            if value:
                unsampled.append(where)
        elif not np.isnan(totals[numbers[row]]):
            raise ValueError(f"calibrate gives two totals for {where}.")
        else:
            totals[numbers[row]] = value
    faults = []
    if (number := first_true(~(totals > 0))) is not None:
        where = descriptions[number]
        faults.append(f"{where} occurs in the sample, but calibrate gives it no positive total.")
    if unsampled:
        faults.append(f"{unsampled[0]} has a total, but nobody in the sample.")
    if faults:
        raise ValueError(
            f"{' '.join(faults)} The sample and the totals need the same categories: check the "
            "labels, or merge categories in both."
        )
    return KnownMargin(names, descriptions, totals, categories)


def _list_totals(names: tuple[Hashable, ...], given: Any) -> tuple[list[tuple], list[Any]]:
    """Each category, as a tuple with a label for each variable, and its total."""
    if isinstance(given, pd.DataFrame) and len(names) > 1:
        given = given.stack(future_stack=True)
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise TypeError(
            f"The totals of {', '.join(map(repr, names))} must be a dict or Series, from each "
            f"category to its population total, not {given!r:.60}."
        )
    if isinstance(given, pd.Series) and len(names) > 1 and set(given.index.names) == set(names):
        given = given.reorder_levels(list(names))
    keys = [key if isinstance(key, tuple) else (key,) for key, _ in given.items()]
    if wrong := [key for key in keys if len(key) != len(names)]:
        raise ValueError(
            f"Each total of {', '.join(map(repr, names))} needs a label for each of those "
            f"variables, but one has {wrong[0]!r}."
        )
    return keys, [value for _, value in given.items()]


def _check_agreement(
    first: KnownMargin, second: KnownMargin, columns: Mapping[Hashable, Column]
) -> None:
    """Two margins must have the same sum, and the same totals of the variables that they share."""
    groups = np.zeros_like(first.categories)
    descriptions = ["the whole population"]
    if shared := {name: columns[name] for name in first.variables if name in second.variables}:
        _, groups, descriptions = _categories_of(shared)
    sums = []
    for margin in (first, second):
        group_of_category = np.zeros(len(margin.totals), dtype=np.intp)
        group_of_category[margin.categories] = groups
        sums.append(np.bincount(group_of_category, margin.totals))
    if (group := first_true(np.abs(sums[0] / sums[1] - 1) > _AGREE)) is not None:
        raise ValueError(
            f"The totals disagree on {descriptions[group]}: those of {first.name} sum to "
            f"{sums[0][group]:.12g}, and those of {second.name} to {sums[1][group]:.12g}. If that "
            "is rounding, scale one to match the other."
        )
