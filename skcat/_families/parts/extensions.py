"""A fitted formula's design in strata that the data lacked, for predicting there."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._estimators.study import Study
from skcat._families.parts.loglinear_formula import as_design
from skcat._families.parts.marginal_design import StackedMeasure
from skcat._formula import Formula
from skcat._hypothesis.block import Block, logarithms
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._inference.statement import Extension
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat._warn import captured_warnings


def extend_loglinear(
    formula: Formula, study: Study, levels: Any, joint: Hierarchy | LoglinearComponent
) -> Extension:
    offset = None
    if isinstance(joint, LoglinearComponent) and np.any(joint.offset):
        offset = np.asarray(joint.offset)
    block = partial(_loglinear_block, formula, study, deepcopy(levels), offset)
    return Extension(block, _axes_of(formula.sloped, study), up_to_constant=True)


def _loglinear_block(
    formula: Formula,
    study: Study,
    levels: Any,
    offset: Array | None,
    data: TableData,
    strata: Strata,
) -> Block | None:
    if not _can_restate(study, data, has_rows=offset is not None):
        return None
    given = {study.name(axis) for axis in strata.axes}
    # A term in the strata alone is a constant within each.
    terms = [term for term in formula.terms if any(set(f.variables) - given for f in term)]
    space = Margins.whole(strata)
    codes = space.cell_codes()
    try:
        with captured_warnings():
            within = Formula(tuple(terms), formula.intercept)
            design = as_design(within, replace(study, data=data), codes, "dummy", levels).matrix
    except ValueError:  # A term has no value at a new label.
        return None
    shift = np.zeros(len(codes))
    if offset is not None:
        shift = offset[cell_keys(codes, data.shape, range(len(data.shape)))]
    return Block(space.axes, (logarithms(space.width),), design, shift, on_counts=True)


def extend_marginal(
    stack: StackedMeasure, link: str, formula: Any, covariates: Any, design: Any, offset: Any
) -> Extension | None:
    """None if there are no strata, or if each has parameters of its own."""
    if not stack.study.strata.axes or (formula is None and design is None):
        return None
    names = frozenset() if formula is None else stack.read(formula, covariates).sloped
    block = partial(_marginal_block, stack, link, formula, *deepcopy((covariates, design, offset)))
    return Extension(block, _axes_of(names, stack.study))


def _marginal_block(
    stack: StackedMeasure,
    link: str,
    formula: Any,
    covariates: Any,
    design: Any,
    offset: Any,
    data: TableData,
    strata: Strata,
) -> Block | None:
    study = stack.study
    has_rows = design is not None or np.size(offset) > 1
    if strata.axes != study.strata.axes or not _can_restate(study, data, has_rows):
        return None
    saturated = replace(study.saturated, strata=strata, totals=np.ones(len(strata)))
    stack = replace(stack, study=replace(study, data=data, saturated=saturated))
    try:
        with captured_warnings():
            if design is None:
                matrix = stack.formula_design(formula, covariates, "dummy")[0]
            else:
                matrix = stack.given_design(design)[0]
        return stack.block(link, matrix, stack.offset(offset))
    except ValueError:  # A design or an offset has no rows there, or a term has no value.
        return None


def _can_restate(study: Study, data: TableData, has_rows: bool) -> bool:
    """Whether new data have the same variables, and the same labels if the user gave a matrix."""
    return data.names == study.data.names and not (has_rows and data.shape != study.data.shape)


def _axes_of(names: frozenset[str], study: Study) -> Axes:
    return tuple(axis for axis in range(len(study.data.names)) if study.name(axis) in names)
