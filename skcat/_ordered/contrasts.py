"""The contrasts of a stacked measure that state an order, with their names."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._families.parts.marginal_design import ROW_ORDER, StackedMeasure
from skcat._families.parts.user_matrices import as_matrix, as_numbers, as_vector
from skcat._results.diagnostics import listing
from skcat._table.scores import check_order
from skcat._typing import Array, Sparse
from skcat.measures._margins import find_axes

# With rows of length one, inequalities that miss each other by less than this are compatible.
_ROUNDING = 1e-9


class Order(NamedTuple):
    """contrasts @ measure ≥ lower. The `description` follows the measure's name."""

    contrasts: Sparse
    lower: Array
    names: list[str]
    description: str


def given(stack: StackedMeasure, contrasts: Any, offset: Any) -> Order:
    """The user's own matrix, which may have columns for strata that are empty."""
    shape = (contrasts if sparse.issparse(contrasts) else as_numbers(contrasts, "contrasts")).shape
    size, columns = stack.occupied_rows(shape[-1] if shape else 0)
    full = as_matrix(contrasts, "contrasts", size, ROW_ORDER, axis=1)
    matrix = full[:, columns]
    if matrix.nnz < full.nnz:
        raise ValueError("contrasts involve a stratum with no individuals. Leave it out of them.")
    if not matrix.shape[0] or not np.diff(matrix.indptr).all():
        raise ValueError("contrasts need at least one row, and no row may be all zero.")
    names = [f"c{row}" for row in range(matrix.shape[0])]
    if isinstance(contrasts, pd.DataFrame) and not isinstance(contrasts.index, pd.RangeIndex):
        names = [str(name) for name in contrasts.index]
    if len(set(names)) < len(names):
        raise ValueError(f"The rows of contrasts must have different names, not {names}.")
    lower = as_vector(offset, "offset", len(names), "inequalities")
    _check_compatible(matrix, lower, names)
    return Order(matrix, lower, names, f"has given contrasts of at least {_in_words(lower)}")


def signs(stack: StackedMeasure, is_positive: bool, offset: Any) -> Order:
    """Each value is at least its offset, or at most."""
    sign = 1.0 if is_positive else -1.0
    minus = "" if is_positive else "-"
    side = "least" if is_positive else "most"
    names = [
        f"{minus}{stratum}{margin}{suffix}"
        for stratum in stack.study.stratum_names()
        for margin, bound in zip(stack.margin_names, stack.bounds, strict=True)
        for suffix in _suffixes(bound.labels)
    ]
    bounds = as_vector(offset, "offset", len(names), "inequalities")
    description = f"is at {side} {_in_words(bounds)}{stack.study.within_strata}"
    contrasts = sign * sparse.eye_array(stack.size, format="csr")
    # Adding zero turns −0 into 0.
    return Order(contrasts, sign * bounds + 0.0, names, description)


def along_margins(stack: StackedMeasure, rises: bool, offset: Any) -> Order:
    """Each component steps from one margin to the next, within each stratum."""
    study = stack.study
    margins = stack.margin_names
    if len(margins) < 2:
        variable = study.data.names[study.strata.axes[0]] if study.strata.axes else "group"
        raise ValueError(
            f"An order along the margins needs two or more, but there is only {margins[0]!r}. To "
            f"order groups, give across={variable!r} with that variable among the strata; to fix "
            'a sign, give order="positive" or "negative".'
        )
    suffixes = _suffixes(stack.common_levels())
    places = np.arange(stack.size).reshape(-1, len(margins), len(suffixes))
    names = [
        stratum + _difference(before + suffix, after + suffix, rises)
        for stratum in study.stratum_names()
        for before, after in pairwise(margins)
        for suffix in suffixes
    ]
    where = f"from each to the next{study.within_strata}"
    return _steps(stack, places[:, :-1], places[:, 1:], names, rises, offset, where)


def across_strata(stack: StackedMeasure, across: Any, rises: bool, offset: Any) -> Order:
    """Each value steps from one category of `across` to the next that has individuals."""
    data = stack.study.data
    strata = stack.study.strata
    axes = find_axes(data, across, "across")
    if len(axes) != 1:
        raise ValueError(f"across must be one variable, not {across!r}.")
    name = data.names[axes[0]]
    labels = data.labels[axes[0]]
    if axes[0] not in strata.axes:
        wanted = [*(data.names[axis] for axis in strata.axes), name]
        raise ValueError(f"across={name!r} must be a stratum variable: give strata={wanted!r}.")
    check_order(data, axes, f"an order across {name!r}")
    column = strata.axes.index(axes[0])
    steps = strata.codes[:, column]
    others = np.delete(strata.codes, column, axis=1)
    order = np.lexsort((steps, *others.T[::-1]))
    is_pair = (others[order[:-1]] == others[order[1:]]).all(axis=1)
    earlier = order[:-1][is_pair]
    later = order[1:][is_pair]
    if not len(earlier):
        raise ValueError(
            f"An order across {name!r} needs two or more of its categories to compare."
        )
    other_axes = [axis for axis in strata.axes if axis != axes[0]]
    values = _values_in_stratum(stack)
    names = [
        "".join(
            f"{data.names[a]}[{data.labels[a][c]}]:"
            for a, c in zip(other_axes, others[i], strict=True)
        )
        + _difference(f"{name}[{labels[steps[i]]}]", f"{name}[{labels[steps[j]]}]", rises)
        + value
        for i, j in zip(earlier, later, strict=True)
        for value in values
    ]
    places = np.arange(stack.size).reshape(len(strata), -1)
    within = ", ".join(map(stack.study.name, other_axes))
    where = f"from each {name} to the next" + (f", within each {within}" if within else "")
    return _steps(stack, places[earlier], places[later], names, rises, offset, where)


def _steps(
    stack: StackedMeasure,
    earlier: Array,
    later: Array,
    names: list[str],
    rises: bool,
    offset: Any,
    where: str,
) -> Order:
    """The differences between the values at two arrays of places."""
    identity = sparse.eye_array(stack.size, format="csr")
    rise = identity[later.ravel()] - identity[earlier.ravel()]
    lower = as_vector(offset, "offset", len(names), "inequalities")
    verb = "never falls" if rises else "never rises"
    if lower.any():
        verb = f"{'rises' if rises else 'falls'} by at least {_in_words(lower)}"
    return Order(rise if rises else -rise, lower, names, f"{verb} {where}")


def _difference(before: str, after: str, rises: bool) -> str:
    return f"{after} - {before}" if rises else f"{before} - {after}"


def _suffixes(levels: list) -> list[str]:
    """What tells a margin's components apart in a name; nothing if there is only one."""
    return [f"[{level}]" for level in levels] if len(levels) > 1 else [""]


def _values_in_stratum(stack: StackedMeasure) -> list[str]:
    """What tells a stratum's values apart in a name; nothing if there is only one."""
    pairs = zip(stack.margin_names, stack.bounds, strict=True)
    values = [
        f", {margin}{suffix}" for margin, bound in pairs for suffix in _suffixes(bound.labels)
    ]
    return values if len(values) > 1 else [""]


def _in_words(bounds: Array) -> str:
    return f"{bounds[0]:.6g}" if (bounds == bounds[0]).all() else "the offset"


def _check_compatible(contrasts: Sparse, lower: Array, names: list[str]) -> None:
    """Refuse rows that a positive mixture turns into 0 ≥ something positive (Farkas's lemma)."""
    from scipy.optimize import linprog

    if lower.max() <= 0:
        return
    lengths = np.sqrt((contrasts**2).sum(axis=1))
    equations = sparse.vstack([contrasts.T / lengths, np.ones((1, len(lower)))])
    mixture = linprog(
        -lower / lengths, A_eq=equations, b_eq=np.eye(1, equations.shape[0], contrasts.shape[1])[0]
    )
    if mixture.success and -mixture.fun > _ROUNDING:
        rows = listing([names[row] for row in np.flatnonzero(mixture.x > _ROUNDING)])
        raise ValueError(
            f"These inequalities contradict each other, whatever the data: {rows}. Check the "
            "signs of their contrasts and offsets."
        )
