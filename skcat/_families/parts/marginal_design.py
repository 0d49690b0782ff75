"""The design of a marginal model: a row for each stratum, margin and component of the measure."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._cells.counts import count_cells
from skcat._cells.moments.margin import held_as
from skcat._checks import is_collection
from skcat._estimators.study import Study
from skcat._families.parts.user_matrices import as_matrix, as_numbers, as_vector, design_labels
from skcat._formula import (
    Categorical,
    Formula,
    Numeric,
    as_factor,
    build_design,
    parse,
    response_of,
    warn_of_collapsed_slopes,
)
from skcat._hypothesis.block import Block, block_of_all_strata
from skcat._inference.statement import Labels
from skcat._table import variable_scores
from skcat._table.data import Occasions
from skcat._table.labels import show
from skcat._table.roles.times import uneven_times
from skcat._typing import Array, Axes, Sparse
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._binding import BoundMeasure, Measure
from skcat.measures._margins import margin_name
from skcat.measures._ridits import on_ridits

ROW_ORDER = "values of the measure (by stratum, then margin, then component)"


@dataclass(frozen=True, eq=False)
class StackedMeasure:
    """A measure bound to each of some margins."""

    study: Study
    measure: Measure
    margins: tuple[Axes, ...]
    bounds: list[BoundMeasure]

    @property
    def height(self) -> int:
        return sum(bound.function.size for bound in self.bounds)

    @property
    def size(self) -> int:
        return self.height * len(self.study.strata)

    @property
    def margin_names(self) -> list[str]:
        return [margin_name(self.study.data, axes) for axes in self.margins]

    @property
    def arguments(self) -> tuple[Axes, ...]:
        """The margins as the bound measures take them, which may be by their moments."""
        pairs = zip(self.margins, self.bounds, strict=True)
        return tuple(held_as(axes, bound.moments) for axes, bound in pairs)

    def block(self, link: str, design: Sparse, offset: Array) -> Block:
        """link(measure) = design β + offset, where `link` is that of the bound measures."""
        data = self.study.data
        strata = self.study.strata
        margins = self.margins
        tied = on_ridits(
            data, margins, self.measure, self.bounds, link, self.study.scores, len(strata)
        )
        if tied is None:
            functions = tuple(bound.function for bound in self.bounds)
            return Block(self.arguments, functions, design, offset, self.bounds[0].on_counts)
        return block_of_all_strata(strata, margins, tied, design, offset)

    def common_levels(self) -> list:
        """The components' labels, which must be the same in every margin to be compared."""
        first = self.bounds[0].labels
        for name, bound in zip(self.margin_names, self.bounds, strict=True):
            one_association = self.measure.arity == 2 and len(first) == len(bound.labels) == 1
            if bound.labels != first and not one_association:
                raise ValueError(
                    f"The margins {self.margin_names[0]!r} and {name!r} are compared category by "
                    f"category, but their {self.measure.name} have different labels: {first[:6]} "
                    f"and {bound.labels[:6]}. Relabel the variables alike, or give them the same "
                    "list in categories=."
                )
        return first

    def equal_margins(self) -> tuple[Sparse, Labels]:
        """One parameter for each stratum and component, common to the margins."""
        levels = self.common_levels()
        n_margins = len(self.margins)
        rows = np.arange(self.size).reshape(-1, n_margins, len(levels)).transpose(0, 2, 1).ravel()
        entries = np.ones(self.size), rows, np.arange(0, self.size + 1, n_margins)
        names = [f"{prefix}{level}" for prefix in self.study.stratum_names() for level in levels]
        return sparse.csc_array(entries, shape=(self.size, len(names))), Labels.of(names)

    def occupied_rows(self, given: int) -> tuple[int, Array | slice]:
        """Users' matrices may have rows for every stratum, or only for those with individuals."""
        strata = self.study.strata
        every = count_cells(strata.shape, strata.axes) * self.height
        if given != every or every == self.size:
            return self.size, slice(None)
        return every, (strata.keys[:, None] * self.height + np.arange(self.height)).ravel()

    def given_design(self, design: Any) -> tuple[Sparse, Labels]:
        shape = design.shape if sparse.issparse(design) else as_numbers(design, "design").shape
        size, rows = self.occupied_rows(shape[0] if shape else 0)
        matrix = as_matrix(design, "design", size, ROW_ORDER, axis=0)
        return matrix[rows], design_labels(design, matrix.shape[1])

    def offset(self, offset: Any) -> Array:
        size, rows = self.occupied_rows(0 if offset is None else as_numbers(offset, "offset").size)
        return as_vector(offset, "offset", size, ROW_ORDER)[rows]

    def read(self, text: str, covariates: Any) -> Formula:
        return parse(text, ["level", *self._columns(covariates)])

    def formula_design(self, text: Any, covariates: Any, coding: str) -> tuple[Sparse, Labels]:
        if not isinstance(text, str):
            raise TypeError(f"formula must be text, such as 'level + margin', not {text!r}.")
        if "~" in text and response_of(text) is not None:
            raise ValueError(
                "A marginal formula has no left-hand side. Name the responses in margins, and "
                "pass counts as sample_weight."
            )
        columns = self._columns(covariates)
        numeric = {name: own for name, own in columns.items() if isinstance(own, Numeric)}
        formula = self._parse(text, ["level", *columns], list(numeric), covariates)
        warn_of_collapsed_slopes(formula, numeric)
        columns |= {
            as_factor(name): own.as_categorical()
            for name, own in numeric.items()
            if as_factor(name) in formula.variables
        }
        if "level" in formula.variables:
            columns["level"] = self._levels()
        elif (
            self.measure.is_logit
            and self.height > len(self.margins)
            and (formula.terms or formula.intercept)
        ):
            warn(
                f"The formula {text!r} has no 'level' term, so it gives all the "
                f"{self.measure.name} of one variable the same value. Add 'level +' if not meant.",
                DataWarning,
            )
        design = build_design(formula, columns, self.size, coding)
        return design.matrix, Labels.of(design.names, design.terms)

    def _parse(self, text: str, known: list[str], numeric: list[str], covariates: Any) -> Formula:
        """Read a formula, and say what to do if it names a column that it cannot use."""
        data = self.study.data
        time = [str(data.occasions.name)] if data.occasions else []
        if time and (covariates is None or time[0] not in covariates):
            # A full stop stands for the margin, and so not for its time as well.
            with suppress(ValueError):
                return parse(text, [name for name in known if name not in time], (), numeric)
        try:
            return parse(text, known, (), numeric)
        except ValueError:
            outside = [name for name in [*map(str, data.names), *time] if name not in known]
            named = _variables_if_valid(text, [*known, *outside])
            if not (unusable := [name for name in outside if name in named]):
                raise
        if unusable == time:
            raise ValueError(
                f"The formula names {time[0]!r}, but not every margin is at one time. List only "
                f"such margins, or give each margin a value in covariates={{{time[0]!r}: [...]}}."
            )
        predictors = [data.axis(name) for name in unusable if name not in time]
        strata = [data.names[axis] for axis in (*self.study.strata.axes, *predictors)]
        raise ValueError(
            f"The formula names an unknown variable, {unusable[0]!r}: a marginal formula has only "
            f"{show(known)}. A predictor belongs in strata, so give the model strata={strata!r}."
        )

    def _levels(self) -> Categorical:
        levels = self.common_levels()
        positions = self.bounds[0].level_scores

        def scores() -> Array:
            if positions is None:
                return np.arange(1.0, len(levels) + 1)
            return _used_scores(self.study, self.margins[0][0], positions)

        return Categorical(np.arange(self.size) % len(levels), levels, scores)

    def _margin_scores(self) -> Array:
        """1, 2, … in order, whatever the margins are called."""
        _warn_if_uneven("margin", self.study.data.times_of(self.margins) or self.margin_names)
        return np.arange(1.0, len(self.margins) + 1)

    def _columns(self, covariates: Any) -> dict[str, Categorical | Numeric]:
        study = self.study
        n_margins = len(self.margins)
        sizes = [bound.function.size for bound in self.bounds]
        margin = np.tile(np.repeat(np.arange(n_margins), sizes), len(study.strata))
        columns: list[tuple[str, Categorical | Numeric]] = [
            ("margin", Categorical(margin, self.margin_names, self._margin_scores))
        ]
        for axis, codes in zip(study.strata.axes, study.strata.codes.T, strict=True):
            used, codes = np.unique(codes, return_inverse=True)
            labels = [study.data.labels[axis][code] for code in used]
            scores = partial(_used_scores, study, axis, used)
            column = Categorical(np.repeat(codes, self.height), labels, scores)
            columns.append((study.name(axis), column))
        if covariates is not None and not hasattr(covariates, "items"):
            raise TypeError("covariates must map each name to one value for each margin.")
        given = {} if covariates is None else dict(covariates.items())
        for name, values in given.items():
            columns.append((str(name), _covariate(name, values, self.margin_names, margin)))
        occasions = study.data.occasions
        times = study.data.times_of(self.margins)
        if occasions and times and str(occasions.name) not in map(str, given):
            columns.append((str(occasions.name), _time(occasions, times, margin)))
        names = ["level", *(name for name, _ in columns)]
        if clash := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(
                f"The name {clash!r} has two meanings in a marginal formula, where 'level', "
                "'margin', the strata, the time and the covariates must all differ. Rename the "
                "column or the covariate."
            )
        return dict(columns)


def _variables_if_valid(text: str, names: list[str]) -> Collection[str]:
    try:
        return parse(text, names).variables
    except ValueError:
        return ()


def _used_scores(study: Study, axis: int, used: Array) -> Array:
    return variable_scores(study.data, axis, study.scores)[used]


def _warn_if_uneven(name: str, times: Sequence) -> None:
    """Warn if a slope takes the margins as a step apart, though their `times` are not."""
    if (numbers := uneven_times(times)) is not None:
        listed = ", ".join(f"{number:.10g}" for number in numbers)
        warn(
            f"A slope in {name!r} spaces the margins evenly, as 1, 2, 3, …, but their names are "
            "unevenly spaced. For a slope in those numbers, give the model "
            f"covariates={{'time': [{listed}]}} and write time in place of linear({name}).",
            DataWarning,
        )


def _time(occasions: Occasions, times: list, margin: Array) -> Categorical | Numeric:
    """The time column of long data: a slope if the times are numbers, and otherwise a factor."""
    if values := occasions.values:
        return Numeric(np.array([values[time] for time in times])[margin])
    used, codes = np.unique([occasions.times.index(time) for time in times], return_inverse=True)

    def scores() -> Array:
        if not occasions.ordered:
            warn(
                f"The order of {occasions.name!r} matters for its scores, but none was declared, "
                f"so this order was used: {show(occasions.times)}. Give Table.from_long "
                f"categories={{{occasions.name!r}: [...]}}.",
                DataWarning,
            )
        if uneven_times(occasions.times) is not None:
            _warn_if_uneven(str(occasions.name), times)
        return used + 1.0

    return Categorical(codes[margin], [occasions.times[place] for place in used], scores)


def _covariate(
    name: Any, values: Any, margins: Sequence[str], margin: Array
) -> Categorical | Numeric:
    is_labelled = isinstance(values, pd.Series) and set(values.index) == set(margins)
    if isinstance(values, Mapping) or is_labelled:
        by_name = {
            ":".join(map(str, k)) if isinstance(k, tuple) else str(k): v for k, v in values.items()
        }
        values = [by_name.get(each) for each in margins]
    if not is_collection(values) or len(values) != len(margins) or pd.Series(values).isna().any():
        raise ValueError(
            f"The covariate {name!r} needs one value for each of the {len(margins)} margins "
            f"({', '.join(margins[:10])}), not {values!r}."
        )
    series = pd.Series(values)
    if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_bool_dtype(series):
        return Numeric(as_numbers(series, f"The covariate {name!r}")[margin])
    factor = pd.Categorical(series).remove_unused_categories()
    order = partial(np.arange, 1.0, len(factor.categories) + 1)
    return Categorical(factor.codes[margin], list(factor.categories), order)
