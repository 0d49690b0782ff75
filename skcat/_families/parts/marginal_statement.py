"""link(measure(margins)) = design β + offset: the hypothesis of the marginal families."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from skcat._cells.counts import Counts, count_cells
from skcat._cells.margins import Margins
from skcat._estimators.study import Study
from skcat._families.parts.extensions import extend_marginal
from skcat._families.parts.marginal_design import StackedMeasure
from skcat._formula.coding import check_coding
from skcat._inference.statement import Statement
from skcat._limits import CONSTRAINTS
from skcat._table import TableData, check_crossings
from skcat._typing import Array, Axes, Sparse
from skcat.measures._binding import as_measure
from skcat.measures._functions import Affine, LogContrast
from skcat.measures._input_checks import warn_of_miscoded_ratings
from skcat.measures._margins import (
    MeasureSpec,
    bind_margins,
    compared_axes,
    find_margins,
    margin_name,
    uses_moments,
)
from skcat.measures._user import UserMeasure


def compared_in(data: TableData, strata: Axes, margins: Any, measure: Any) -> Sequence[Axes]:
    """The groups of variables that a measure of some margins compares label by label."""
    measure = as_measure(measure)
    if margins is None:
        # Choosing the default margins already binds the measure, which takes a square matrix.
        _check_width(data, [(axis,) for axis in range(len(data.names)) if axis not in strata])
    found = find_margins(data, margins, measure, strata)
    if listed := [axes for axes in found if not uses_moments(data, axes, measure)]:
        _check_width(data, listed)
    check_crossings(data, [sorted({axis for axes in found for axis in axes})])
    return compared_axes(data, found, measure)


def _check_width(data: TableData, margins: Sequence[Axes]) -> None:
    """Refuse what the solver would, before the margins' matrices are built."""
    sizes = {axes: count_cells(data.shape, axes) for axes in margins}
    largest = margin_name(data, max(sizes, key=sizes.__getitem__))
    CONSTRAINTS.check(
        sum(sizes.values()),
        "This model",
        f"Use fewer or smaller margins, or merge categories. The largest margin is {largest!r}.",
    )


def stack_measure(
    study: Study, margins: Any, measure: Any, link: str = "identity"
) -> StackedMeasure:
    data = study.data
    measure = as_measure(measure)
    found = find_margins(data, margins, measure, study.strata.axes)
    if fixed := [data.names[axis] for axes in found for axis in axes if axis in study.strata.axes]:
        raise ValueError(
            f"{fixed[0]!r} is a stratum variable, so it cannot be in a margin: margins are taken "
            "within each stratum. Use it in the formula, or take it out of strata."
        )
    if twice := [axes for place, axes in enumerate(found) if axes in found[:place]]:
        raise ValueError(f"The margin {margin_name(data, twice[0])!r} is listed twice.")
    bounds = bind_margins(data, found, measure, link, study.saturated.poisson, study.scores)
    warn_of_miscoded_ratings(data, MeasureSpec(measure, found), bounds)
    stack = StackedMeasure(study, measure, found, bounds)
    _check_defined(stack, link)
    return stack


def _observed_margin(study: Study, axes: Axes) -> Array:
    """A row for each stratum, of the counts that have no gap in the margin."""
    counts = Counts(study.data.codes, study.data.counts).available(axes)
    return Margins(study.strata, (axes,)).tabulate(counts).reshape(len(study.strata), -1)


def _check_cutpoints(stack: StackedMeasure, design: Sparse, offset: Array) -> None:
    """Refuse equal cumulative logits around an observed category, whose probability is then 0."""
    study = stack.study
    rows = design.tocsr()
    tied = (abs(rows[1:] - rows[:-1]).sum(axis=1) == 0) & (np.diff(offset) <= 0)
    ends = np.cumsum([bound.function.size for bound in stack.bounds])
    by_margin = np.split(np.append(tied, False).reshape(-1, stack.height), ends[:-1], axis=1)
    for axes, own in zip(stack.margins, by_margin, strict=True):
        if not own[:, :-1].any():
            continue
        emptied = (own[:, :-1] & (_observed_margin(study, axes)[:, 1:-1] > 0)).any(axis=0)
        if emptied.any():
            category = study.data.describe_cell([int(emptied.argmax()) + 1], axes)
            raise ValueError(
                f"The model contradicts the data: its cumulative logits do not rise at {category}, "
                "which leaves that observed category no probability. Add 'level +' to the "
                "formula, or give each level its own column or a rising offset."
            )


def _check_defined(stack: StackedMeasure, link: str) -> None:
    """Refuse a measure that is 0/0 in the data, where every value would fit equally well."""
    study = stack.study
    for axes, name, bound in zip(stack.arguments, stack.margin_names, stack.bounds, strict=True):
        is_log = isinstance(bound.function, LogContrast)
        inner = bound.function.sums if isinstance(bound.function, LogContrast) else bound.function
        if isinstance(inner, Affine) and (not is_log or inner.matrix.min() >= 0):
            continue
        table = _observed_margin(study, axes)
        strata = np.flatnonzero(table.any(axis=1))
        sizes = table.sum(axis=1) if bound.moments is None else table[:, 0]
        table = table[strata] / (1.0 if bound.on_counts else sizes[strata, None])
        values = inner.value(table) if len(strata) else np.zeros((0, 1))
        undefined = np.isnan(values)
        if isinstance(stack.measure, UserMeasure) and undefined.any():
            # It may be an odds ratio, which is undefined only until the fit fills an empty cell.
            shape = [study.data.shape[axis] for axis in axes]
            undefined &= np.isnan(inner.value(_under_independence(table, shape)))
        undefined |= is_log & (values < 0)
        if undefined.any():
            codes = study.strata.codes[strata[undefined.any(axis=1).argmax()]]
            where = study.data.describe_cell(codes, study.strata.axes)
            linked = "" if link == "identity" else f" under the {link} link"
            raise ValueError(
                f"The data leave {stack.measure.name}{linked} undefined in the margin {name!r}"
                f"{f' of the stratum {where}' if where else ''}: a variable there has too few "
                "observed categories, or the value is out of range. Merge categories, leave that "
                "margin out, or choose another measure or link."
            )


def _under_independence(tables: Array, shape: list[int]) -> Array:
    """For each flattened table, the product of its one-way margins, with a total of one."""
    axes = set(range(len(shape)))
    products = []
    for table in (tables / tables.sum(axis=1, keepdims=True)).reshape(-1, *shape):
        margins = [table.sum(axis=tuple(axes - {axis})) for axis in range(len(shape))]
        products.append(reduce(np.kron, margins))
    return np.array(products)


def state_marginal(
    stack: StackedMeasure,
    link: str = "identity",
    formula: Any = None,
    covariates: Any = None,
    coding: str = "dummy",
    design: Any = None,
    offset: Any = None,
) -> Statement:
    check_coding(coding)
    study = stack.study
    if design is not None and formula is not None:
        raise ValueError("Give a formula or a design, not both.")
    if covariates is not None and formula is None:
        raise ValueError("covariates are for use in a formula, and there is none.")
    if design is not None:
        matrix, labels = stack.given_design(design)
        claim = "follows the given design"
    elif formula is not None:
        matrix, labels = stack.formula_design(formula, covariates, coding)
        claim = f"follows {formula}"
    else:
        matrix, labels = stack.equal_margins()
        claim = f"is the same{study.within_strata}" if len(stack.margins) > 1 else "is free"
    if not labels.names:
        claim = "is zero" if offset is None else "equals the offset"
    elif offset is not None:
        claim += ", apart from an offset"
    shift = stack.offset(offset)
    if stack.measure.is_cumulative and (link, study.method) == ("identity", "ml"):
        _check_cutpoints(stack, matrix, shift)
    if link == "identity" and stack.measure.range == (0, 1):
        labels = labels.as_probabilities(_columns_that_are_values(matrix, shift))
    block = stack.block(link, matrix, shift)
    description = f"{describe_measure(stack, link)} {claim}.{describe_levels(stack)}"
    spec = MeasureSpec(stack.measure, stack.margins, link)
    extension = extend_marginal(stack, link, formula, covariates, design, offset)
    hypothesis = replace(study.saturated, blocks=(block,))
    return Statement(hypothesis, description, labels, (spec,), extension=extension)


def _columns_that_are_values(design: Sparse, offset: Array) -> list[int]:
    """The parameters that equal a value of the measure, unlike an effect, which adds to one."""
    rows = design.tocsr(copy=True)
    rows.eliminate_zeros()
    sole_entries = rows.indptr[:-1][(np.diff(rows.indptr) == 1) & (offset == 0)]
    return np.unique(rows.indices[sole_entries[rows.data[sole_entries] == 1]]).tolist()


def describe_measure(stack: StackedMeasure, link: str) -> str:
    what = stack.measure.noun or f"measure {stack.measure.name}"
    what = what if link == "identity" else f"{link} link of the {what}"
    *others, last = stack.margin_names
    data = stack.study.data
    are_single = all(len(axes) == 1 for axes in stack.margins)
    if (
        data.occasions
        and are_single
        and {data.names[a] for (a,) in stack.margins} <= set(data.occasions.times)
    ):
        what += f" of {data.occasions.response} at {data.occasions.name}"
    else:
        what += " of"
    if len(others) > 5:
        return f"The {what} {others[0]}, {others[1]}, …, {last} ({len(others) + 1} margins)"
    return f"The {what} {', '.join(others)} and {last}" if others else f"The {what} {last}"


def describe_levels(stack: StackedMeasure) -> str:
    """A sentence that defines the components, since logits can be taken in either direction."""
    meaning = stack.measure._describe_level(stack.study.data.labels[stack.margins[0][0]])
    return f" Level j is {meaning}." if meaning else ""
