"""A loglinear formula, in any of its forms, as terms; and those as a hierarchy or a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skcat._checks import is_collection
from skcat._estimators.study import Study
from skcat._formula import (
    Categorical,
    Formula,
    NamedDesign,
    Term,
    TermFactor,
    build_design,
    close_hierarchy,
    contrast_names,
    parse,
    quote,
    response_of,
    term_name,
)
from skcat._formula.coding import COMPARISONS
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.statement import Labels
from skcat._table import TableData, check_crossings, check_order, variable_scores
from skcat._table.labels import distinct_labels, plain, positions, show, sort_labels
from skcat._typing import Array, Axes
from skcat.measures._margins import find_axes


class UnusedVariablesError(ValueError):
    """A formula leaves out the variables with these `names`."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


def _plain(data: TableData, axes: Sequence[int]) -> Term:
    return tuple(TermFactor("factor", (str(data.names[axis]),)) for axis in axes)


def count_column(formula: Any) -> str | None:
    """The name to the left of `~`, if the formula is text and has one."""
    return response_of(formula) if isinstance(formula, str) and "~" in formula else None


def read_formula(formula: Any, data: TableData, axes: Axes, strata: Axes) -> Formula:
    """The terms on the variables in `axes`, with their relatives and the term of the strata."""
    if formula is None:
        read = Formula(tuple(_plain(data, [axis]) for axis in axes), True)
    elif isinstance(formula, str):
        saturated = Formula((_plain(data, axes),), True)
        names = [str(data.names[axis]) for axis in axes]
        read = saturated if formula == "saturated" else parse(formula, names)
    elif is_collection(formula):
        margins = [find_axes(data, margin, "A margin of the formula") for margin in formula]
        if outside := [data.names[a] for margin in margins for a in margin if a not in axes]:
            raise ValueError(f"The formula uses {outside[0]!r}, which is not in the margin.")
        read = Formula(tuple(_plain(data, margin) for margin in margins), True)
    else:
        raise TypeError(f"formula must be text, a list of margins or None, not {formula!r}.")
    fixed = _plain(data, [axis for axis in axes if axis in strata])
    terms = (*read.terms, fixed) if fixed else read.terms
    read = replace(read, terms=close_hierarchy(terms) if read.intercept else terms)
    used = read.variables
    if absent := [str(data.names[a]) for a in axes if str(data.names[a]) not in used]:
        first = quote(absent[0])
        raise UnusedVariablesError(
            f"The formula leaves out {', '.join(map(repr, absent[:10]))}, but every column is a "
            f"variable of the table. Add a term (+ {first}), give it no effect "
            f"(+ uniform({first})), drop the column, or name the variables to model in margin=. "
            f"If it holds counts, write '{first} ~ …' or pass it as sample_weight.",
            absent,
        )
    return read


def compared_by(formula: Any, data: TableData, axes: Axes) -> list[Axes]:
    """The groups of variables that a formula's terms compare. It is read in full only later."""
    if not isinstance(formula, str) or not any(name in formula for name in COMPARISONS):
        return []
    factors = parse(formula, [str(data.names[axis]) for axis in axes]).factors
    return [tuple(map(data.axis, f.variables)) for f in factors if f.kind in COMPARISONS]


def as_hierarchy(formula: Formula, data: TableData, coding: str) -> Hierarchy:
    axis_of = {str(name): axis for axis, name in enumerate(data.names)}
    terms = [term for term in formula.terms if term[0].kind == "factor"]
    axes = [tuple(axis_of[factor.variables[0]] for factor in term) for term in terms]
    check_crossings(data, axes)
    return Hierarchy(data.shape, ((), *axes), coding)


def hierarchy_labels(hierarchy: Hierarchy, data: TableData) -> Labels:
    """Names as in statsmodels, where a term's first factor changes fastest."""
    pairs = zip(data.names, data.labels, strict=True)
    levels = [contrast_names(str(name), labels, hierarchy.coding) for name, labels in pairs]
    names = ["Intercept"]
    terms = {"Intercept": [0]}
    for term in hierarchy.terms[1:]:
        own = [":".join(parts[::-1]) for parts in product(*(levels[a] for a in reversed(term)))]
        if own:
            terms[term_name(_plain(data, term))] = list(range(len(names), len(names) + len(own)))
        names += own
    return Labels.of(names, terms)


def as_design(
    formula: Formula, study: Study, codes: Array, coding: str, levels: Any = None
) -> NamedDesign:
    """A row for each cell in `codes`. `levels` holds the matrices that `topo` terms name."""
    data = study.data
    columns = {
        study.name(axis): Categorical(
            codes[:, axis], labels, partial(variable_scores, data, axis, study.scores)
        )
        for axis, labels in enumerate(data.labels)
    }
    for factor in formula.factors:
        if factor.kind == "topo":
            columns[str(factor)] = _cell_levels(factor, levels, data, codes)
        elif factor.kind == "crossings":
            check_order(data, map(data.axis, factor.variables), str(factor))
    return build_design(formula, columns, len(codes), coding)


def in_words(formula: Formula) -> str:
    """The formula by its highest terms, each standing for its relatives too."""
    plain = [frozenset(t) for t in formula.terms if all(f.kind == "factor" for f in t)]
    lower = {term - {factor} for term in plain for factor in term} if formula.intercept else set()
    words = []
    for term in formula.terms:
        if frozenset(term) not in lower:
            is_crossing = formula.intercept and all(f.kind == "factor" for f in term)
            words.append(("*" if is_crossing else ":").join(map(str, term)))
    shown = words if len(words) <= 30 else [*words[:25], f"… ({len(words)} terms in all)"]
    return " + ".join(([] if formula.intercept else ["0"]) + shown)


def _cell_levels(factor: TermFactor, levels: Any, data: TableData, codes: Array) -> Categorical:
    """The level of each row of `codes`, with the levels' labels sorted."""
    axes = tuple(map(data.axis, factor.variables))
    matrix = _read_level_matrix(factor, levels, data, axes)
    labels = sort_labels(distinct_labels(map(plain, matrix.ravel())))
    places = np.reshape(positions(matrix.ravel(), labels), matrix.shape)
    scores = partial(np.arange, 1.0, len(labels) + 1)
    return Categorical(places[tuple(codes[:, list(axes)].T)], labels, scores)


def _read_level_matrix(factor: TermFactor, levels: Any, data: TableData, axes: Axes) -> Array:
    matrices = levels if isinstance(levels, Mapping) else {}
    by_name = {str(key): given for key, given in matrices.items()}
    if factor.option not in by_name:
        raise ValueError(
            f"{factor} needs a matrix with a level for each cell. Give the model "
            f"levels={{{factor.option!r}: matrix}}."
        )
    given = by_name[str(factor.option)]
    shape = tuple(data.shape[axis] for axis in axes)
    matrix = np.array(given, dtype=object)
    by_place = list(axes)
    if isinstance(given, pd.DataFrame) and len(axes) == 2:
        pairs = zip(given.axes, axes, strict=True)
        by_place = [a for index, a in pairs if min(positions(data.labels[a], list(index))) < 0]
        rows, columns = (
            _match_labels(factor, index, data, axis)
            for index, axis in zip(given.axes, axes, strict=True)
        )
        matrix = matrix[rows][:, columns]
    if matrix.shape != shape:
        raise ValueError(
            f"The levels of {factor} have shape {matrix.shape}, but the table of its variables "
            f"has shape {shape}."
        )
    if pd.isna(matrix).any():
        raise ValueError(f"The levels of {factor} have a missing value. Every cell needs a level.")
    check_order(data, by_place, f"the unlabelled matrix of {factor}")
    return matrix


def _match_labels(factor: TermFactor, index: pd.Index, data: TableData, axis: int) -> list[int]:
    """Where each category is in a frame's index. One that merely counts from 0 is in order."""
    places = positions(data.labels[axis], list(index))
    if min(places) >= 0:
        return places
    if index.equals(pd.RangeIndex(len(index))):
        return list(index)
    raise ValueError(
        f"The levels of {factor} are labelled {show(index)}, but the categories of "
        f"{data.names[axis]!r} are {show(data.labels[axis])}."
    )
