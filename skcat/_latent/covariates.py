"""Covariates of a latent model: reading them with the regression's formulas, and their patterns.

The covariates of a table are replaced by one variable, which numbers their combinations that occur.
That variable is a stratum, so the likelihood is conditional on the covariates.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._cells.counts import cell_keys, find_keys
from skcat._formula.aliasing import find_aliased
from skcat._formula.covariate_design import CovariateDesign
from skcat._formula.covariate_terms import CovariateFormula, CovariateTerms
from skcat._table import TableData
from skcat._table.design import SIMPLE_RANDOM
from skcat._table.labels import show
from skcat._table.reading.columns import Column
from skcat._table.roles.answers import check_answers
from skcat._table.roles.covariates import complete_rows, is_absent, read_covariates, take
from skcat._table.rows import MISSING, group_rows, stack
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning

# A numeric covariate with more distinct values than this is taken for continuous.
_FEW_VALUES = 12
# Even two classes have no finite logits unless each column has more individuals than this.
_INDIVIDUALS_PER_COLUMN = 2


def covariate_terms(formula: Any, columns: Sequence[str]) -> CovariateTerms:
    if not isinstance(formula, str):
        raise TypeError(
            f"covariates must be the right side of a formula, such as 'party + age', not "
            f"{formula!r:.60}."
        )
    parsed = CovariateFormula.of(formula, columns)
    if parsed.response is not None:
        raise ValueError(
            "covariates is only the right side of a formula, since the response is the class. "
            f"Write {formula.partition('~')[2].strip()!r}."
        )
    terms = parsed.expand(columns, [])
    if lacking := [name for name in terms.variables if name not in columns]:
        raise ValueError(f"covariates names {show(lacking)}, but X has only {show(columns, 40)}.")
    return terms


def _check_width(design: CovariateDesign, n_individuals: float, n_rows: int) -> None:
    """Refuse a design with nearly a column for each individual, as an identifier gives."""
    n_columns = len(design.names)
    if n_columns * _INDIVIDUALS_PER_COLUMN > max(n_individuals, n_rows):
        widest = Counter(term.name for term in design.terms).most_common(1)[0][0]
        raise ValueError(
            f"covariates has {n_columns:,} columns for {n_individuals:,.0f} individuals, which is "
            f"too many to estimate. The widest term is {widest}. Leave it out if it is an "
            "identifier, and otherwise merge its categories."
        )


class CovariatePatterns:
    """The combinations of covariates and `strata` that occur in `data`, and their design.

    `matrix` has a row for each pattern, and `names` and `terms` an entry for each of its columns.
    Beside the formula's columns, each stratum has an intercept.
    """

    def __init__(self, data: TableData, formula: str, strata: Axes) -> None:
        names = [str(name) for name in data.names]
        terms = covariate_terms(formula, names)
        self.formula = formula
        self.strata = strata
        # A comparison of models marks the covariates of them all, so that each has the same rows.
        used = {*terms.variables, *data.covariates}
        self._axes = {name: axis for axis, name in enumerate(names) if name in used}
        self._variables = sorted({*self._axes.values(), *strata})
        # The axes of `data` that stay variables. The pattern follows them.
        self.kept = [axis for axis, name in enumerate(names) if name not in used or axis in strata]
        self.axis = len(self.kept)
        items = [axis for axis in self.kept if axis not in strata]
        if not items:
            raise ValueError("Every variable is a covariate or a stratum, which leaves no item.")
        # The variables as they came, by which new rows are read.
        self.source = replace(data, codes=data.codes[:0], counts=np.zeros(0), design=SIMPLE_RANDOM)

        values = {name: self._values(columns_of(data), name) for name in self._axes}
        covariates, self._reader = read_covariates(values, terms.called_factors)
        factors = {name: own for name, own in covariates.items() if isinstance(own, Column)}
        declared = {n: data.labels[self._axes[n]] for n in factors if data.ordered[self._axes[n]]}
        if factors:
            check_answers(factors, declared)
        answered = np.flatnonzero((data.codes[:, items] >= 0).any(axis=1))
        if not len(answered):
            raise ValueError("No row has an observed response, so there is nothing to fit.")
        individuals = data.design.individuals(data)
        rows = answered[complete_rows(covariates, answered, individuals[answered])]
        self.n_dropped = float(individuals[answered].sum() - individuals[rows].sum())
        covariates = {name: take(own, rows) for name, own in covariates.items()}
        self._design = CovariateDesign(terms, covariates, individuals[rows], declared)
        _check_width(self._design, float(individuals[rows].sum()), len(rows))

        _, first = np.unique(self._row_numbers(data.codes[rows]), return_index=True)
        # A row of `data` with each pattern.
        self.examples = data.codes[rows[first]]
        self._covariates = {name: take(own, first) for name, own in covariates.items()}
        self._stratum_keys = np.unique(cell_keys(self.examples, data.shape, strata))
        matrix = self._all_columns(self._covariates, self.examples)
        self._is_independent = self._independent_columns(matrix)
        self.matrix = matrix[:, self._is_independent]
        term_names = [term.name for term in self._design.terms]
        labelled = [*zip(self._design.names, term_names, strict=True), *self._stratum_labels()]
        self.names = [labelled[column][0] for column in np.flatnonzero(self._is_independent)]
        self.terms = [labelled[column][1] for column in np.flatnonzero(self._is_independent)]

    def _values(self, columns: Sequence[Column], name: str) -> Any:
        return decoded(columns[self._axes[name]], name in self.source.categorical)

    def _row_numbers(self, codes: Array) -> Array:
        if not self._variables:
            return np.zeros(len(codes), dtype=np.intp)
        sizes = [self.source.shape[axis] for axis in self._variables]
        return group_rows(list(codes.T[self._variables]), sizes)[1]

    # The design

    def _all_columns(self, covariates: dict[str, Any], codes: Array) -> Array:
        stratum = find_keys(self._stratum_keys, cell_keys(codes, self.source.shape, self.strata))
        if (is_new := (stratum < 0) | (codes[:, list(self.strata)] < MISSING).any(axis=1)).any():
            raise ValueError(
                f"Row {is_new.argmax()} is in a stratum that the fitted rows did not have, so "
                "there is no estimate for it."
            )
        intercepts = stratum[:, None] == np.arange(1, len(self._stratum_keys))
        return np.hstack([self._design.columns(covariates, len(codes)).T, intercepts])

    def _stratum_labels(self) -> list[tuple[str, str]]:
        """The name and the term of each stratum's intercept."""
        data = self.source
        keys = cell_keys(self.examples, data.shape, self.strata)
        term = ":".join(str(data.names[axis]) for axis in self.strata)
        return [
            (":".join(f"{data.names[a]}[T.{data.labels[a][row[a]]}]" for a in self.strata), term)
            for row in self.examples[np.unique(keys, return_index=True)[1][1:]]
        ]

    def _independent_columns(self, matrix: Array) -> Array:
        columns = sparse.csc_array(matrix)
        is_aliased = find_aliased(columns[:, :0], columns)
        design = self._design
        dropped = [
            name
            for column, name in enumerate(design.names)
            if is_aliased[column] and not design.is_spare(column)
        ]
        if dropped:
            warn(
                f"The covariates {show(dropped)} are collinear with those before them, and were "
                "left out.",
                DataWarning,
            )
        return ~is_aliased

    def design_of(self, columns: Sequence[Column], codes: Array) -> tuple[Array, Array]:
        """Which of some new rows have every covariate, and the design matrix of those."""
        covariates = {n: self._reader.read(self._values(columns, n), n) for n in self._axes}
        gaps = [*map(is_absent, covariates.values()), *(codes.T[list(self.strata)] == MISSING)]
        has_covariates = ~np.any([np.zeros(len(codes), dtype=bool), *gaps], axis=0)
        covariates = {name: take(own, has_covariates) for name, own in covariates.items()}
        matrix = self._all_columns(covariates, codes[has_covariates])
        return has_covariates, matrix[:, self._is_independent]

    def design_with(self, fixed: dict[int, int]) -> Array:
        """`matrix` if every pattern had these codes on some axes of `source`."""
        codes = self.examples.copy()
        codes[:, list(fixed)] = list(fixed.values())
        return self.design_of(columns_of(replace(self.source, codes=codes)), codes)[1]

    @property
    def axes(self) -> dict[str, int]:
        """The axis in `source` of each covariate and stratum variable."""
        return {str(self.source.names[axis]): axis for axis in self._variables}

    @property
    def continuous(self) -> list[int]:
        """The axes of the numeric covariates that have too many values to show one by one."""
        return [
            axis
            for name, axis in self._axes.items()
            if not isinstance(self._covariates[name], Column)
            and axis not in self.strata
            and len(np.unique(self.examples[:, axis])) > _FEW_VALUES
        ]

    def numbers(self, axis: int) -> Array:
        """A numeric covariate's value in each pattern. Dates and durations are numbers too."""
        return np.asarray(self._covariates[str(self.source.names[axis])])

    def spans(self, other: "CovariatePatterns") -> bool:
        """Whether the columns of the `other` design lie in the span of this one."""
        if not set(other._design.variables) <= set(self._design.variables):
            return False
        theirs = other._design.columns(self._covariates, len(self.matrix)).T
        return bool(find_aliased(sparse.csc_array(self.matrix), sparse.csc_array(theirs)).all())

    # The table

    def tabulate(self, data: TableData) -> TableData:
        """`data` with the pattern in place of its covariates, less the rows that lack one."""
        n_patterns = len(self.examples)
        shape = [*(data.shape[axis] for axis in self.kept), n_patterns]
        items = [axis for axis in self.kept if axis not in self.strata]

        def recode(codes: Array) -> Array:
            numbers = self._row_numbers(np.vstack([self.examples, codes]))
            patterns = np.full(numbers.max() + 1, MISSING)
            patterns[numbers[:n_patterns]] = np.arange(n_patterns)
            recoded = stack([*codes.T[self.kept], patterns[numbers[n_patterns:]]], shape)
            recoded[(codes[:, items] < 0).all(axis=1)] = MISSING
            return recoded

        codes = recode(data.codes)
        is_kept = (codes[:, -1] >= 0) | (codes < 0).all(axis=1)
        own = {each.name: getattr(data, each.name) for each in fields(TableData)}
        own.update(
            names=(*(data.names[axis] for axis in self.kept), self._name()),
            labels=(*(data.labels[axis] for axis in self.kept), self._labels()),
            zeros=codes[:0],
            ordered=(*(data.ordered[axis] for axis in self.kept), True),
            design=data.design.recoded(recode),
            covariates=frozenset(),
        )
        table = PatternTable(**own, patterns=self)
        return table.with_counts(codes[is_kept], data.counts[is_kept])

    def _name(self) -> Hashable:
        name = ", ".join(str(self.source.names[axis]) for axis in self._variables)
        return name if set(self._variables) - set(self.strata) else "covariates"

    def _labels(self) -> tuple:
        columns = [
            [self.source.labels[axis][code] for code in self.examples[:, axis].tolist()]
            for axis in self._variables
        ]
        return tuple(columns[0]) if len(columns) == 1 else tuple(zip(*columns, strict=True)) or (0,)

    def variables(self) -> TableData:
        """An empty table of the variables that make up a pattern."""
        source = self.source
        axes = self._variables
        return TableData(
            names=tuple(source.names[axis] for axis in axes),
            labels=tuple(source.labels[axis] for axis in axes),
            codes=source.codes[:, axes],
            counts=source.counts,
            zeros=source.codes[:, axes],
            ordered=tuple(source.ordered[axis] for axis in axes),
        )

    def expanded(self, records: pd.DataFrame) -> pd.DataFrame:
        """Records whose last column is the pattern, with the covariates in its place."""
        codes = self.examples[records.iloc[:, -1].cat.codes]
        columns = list(map(Column, codes.T, self.source.labels, self.source.ordered))
        values = {axis: self._values(columns, name) for name, axis in self._axes.items()}
        values |= {axis: records.iloc[:, place] for place, axis in enumerate(self.kept)}
        return pd.DataFrame({name: values[axis] for axis, name in enumerate(self.source.names)})

    def input_table(self, fitted: TableData) -> TableData:
        """The variables as they came, with any labels that the fit added to the items."""
        labels = list(self.source.labels)
        for axis, own in zip(self.kept, fitted.labels, strict=False):
            labels[axis] = own
        return replace(self.source, labels=tuple(labels))


@dataclass(frozen=True, eq=False)
class PatternTable(TableData):
    """A table whose last observed variable is the covariate pattern."""

    patterns: CovariatePatterns | None = None

    @property
    def pattern_variables(self) -> TableData | None:
        return None if self.patterns is None else self.patterns.variables()


def patterns_of(data: TableData) -> CovariatePatterns | None:
    return data.patterns if isinstance(data, PatternTable) else None


def columns_of(data: TableData) -> list[Column]:
    return list(map(Column, data.codes.T, data.labels, data.ordered))


def decoded(column: Column, is_categorical: bool) -> Any:
    """A column's values as they were before it was coded."""
    labels = pd.Index(column.labels, tupleize_cols=False)
    if is_categorical:
        return pd.Categorical.from_codes(column.codes, labels)
    return pd.Series(labels).reindex(column.codes).to_numpy()


def own_strata(data: TableData, strata: Axes) -> Axes:
    """The strata that the user named, without the covariate pattern."""
    patterns = patterns_of(data)
    return strata if patterns is None else tuple(axis for axis in strata if axis != patterns.axis)
