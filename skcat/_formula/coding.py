"""The columns of one factor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from math import comb
from typing import Any, NamedTuple

import numpy as np

from skcat._formula.terms import TermFactor
from skcat._limits import PARAMETERS
from skcat._table.labels import whole_numbers
from skcat._typing import Array


@dataclass(frozen=True)
class Categorical:
    """A code for each row of the design. `scores()`, one a label, is called only if needed."""

    codes: Array
    labels: Sequence[Any]
    scores: Callable[[], Array]


@dataclass(frozen=True)
class Numeric:
    """A number for each row of the design, whose effect is a slope."""

    values: Array

    def as_categorical(self) -> Categorical:
        """A level for each value, in rising order."""
        values, codes = np.unique(self.values, return_inverse=True)
        return Categorical(codes, whole_numbers(values.tolist()), lambda: values)


# Keyed by name. The levels of a `topo` term are a Categorical under the name of the term.
Columns = Mapping[str, Categorical | Numeric]


class FactorColumns(NamedTuple):
    """A factor's columns. Row i holds `value[i]` in `span[i]` columns from `start[i]` on."""

    names: list[str]
    start: Array
    span: Array
    value: Array


def check_coding(coding: str) -> None:
    if not isinstance(coding, str) or coding not in ("dummy", "effect"):
        raise ValueError(f"coding must be 'dummy' or 'effect', not {coding!r}.")


def contrast_names(name: str, labels: Sequence[Any], coding: str) -> list[str]:
    """Name contrasts with the first level ("dummy") or the mean ("effect"), as statsmodels does."""
    check_coding(coding)
    if coding == "dummy":
        return [f"{name}[T.{label}]" for label in labels[1:]]
    return [f"{name}[S.{label}]" for label in labels[:-1]]


def code_factor(factor: TermFactor, columns: Columns, coding: str | None) -> FactorColumns:
    """Code a factor; a categorical one by contrasts or, with no coding, a column a level."""
    if factor.kind in COMPARISONS:
        return COMPARISONS[factor.kind](factor, *_aligned(factor, columns))
    if factor.kind in MULTIPLICATIVE:
        raise ValueError(f"{factor} is not linear in its parameters: use LogMultiplicativeModel.")
    if factor.kind == "topo":
        return _topological(factor, columns)
    column = columns[factor.variables[0]]
    if isinstance(column, Numeric):
        return _slope(factor, column.values)
    codes = np.asarray(column.codes, dtype=np.intp)
    if factor.is_scored:
        return _slope(factor, np.asarray(column.scores())[codes])
    if coding is None:
        return _indicators([f"{factor}[{label}]" for label in column.labels], codes)
    names = contrast_names(str(factor), column.labels, coding)
    if coding == "dummy":
        return _indicators(names, codes - 1)
    last = codes == len(names)
    return FactorColumns(
        names, codes * ~last, np.where(last, len(names), 1), np.where(last, -1.0, 1.0)
    )


def _indicators(names: list[str], positions: Array) -> FactorColumns:
    """Put a one in each row's column, or nothing where its position is negative."""
    return FactorColumns(
        names, positions, (positions >= 0).astype(np.intp), np.ones(len(positions))
    )


def _slope(factor: TermFactor, values: Array) -> FactorColumns:
    values = np.asarray(values, dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(f"The values of the slope {factor} must be finite.")
    if factor.kind == "power":
        values = _raised(factor, values)
    start = np.zeros(len(values), dtype=np.intp)
    return FactorColumns([str(factor)], start, (values != 0).astype(np.intp), values)


def _raised(factor: TermFactor, scores: Array) -> Array:
    with np.errstate(all="ignore"):
        values = scores ** float(str(factor.option))
    if len(bad := scores[~np.isfinite(values)]):
        raise ValueError(
            f"{factor} has no finite value where {factor.variables[0]!r} is {bad[0]:g}. Choose "
            "another power, or give the variable other scores."
        )
    return values


def _topological(factor: TermFactor, columns: Columns) -> FactorColumns:
    levels = columns.get(str(factor))
    if not isinstance(levels, Categorical):
        raise ValueError(f"{factor} is a term of loglinear formulas only.")
    # The first level comes last, so that it is the one that an intercept makes redundant.
    names = [f"{factor}[{label}]" for label in [*levels.labels[1:], levels.labels[0]]]
    return _indicators(names, (np.asarray(levels.codes, dtype=np.intp) - 1) % len(names))


def _aligned(factor: TermFactor, columns: Columns) -> tuple[Array, list[Any]]:
    """Return the codes, a column a variable, and the labels that the variables share."""
    compared = []
    for name in factor.variables:
        column = columns[name]
        if isinstance(column, Numeric):
            raise ValueError(f"{factor} compares categories, but {name!r} is numeric.")
        compared.append(column)
    labels = list(compared[0].labels)
    if any(list(column.labels) != labels for column in compared):
        raise ValueError(f"{factor} needs variables with the same categories in the same order.")
    return np.column_stack([column.codes for column in compared]).astype(np.intp), labels


def _diagonal(factor: TermFactor, codes: Array, labels: list[Any]) -> FactorColumns:
    positions = np.where((codes == codes[:, :1]).all(axis=1), codes[:, 0], -1)
    return _indicators([f"{factor}[{label}]" for label in labels], positions)


def _symmetric(factor: TermFactor, codes: Array, labels: list[Any]) -> FactorColumns:
    size = len(factor.variables)
    PARAMETERS.check(comb(len(labels) + size - 1, size), str(factor), "Merge some categories.")
    # The diagonal comes last, so that it is what main effects make redundant.
    sets = sorted(
        combinations_with_replacement(range(len(labels)), size), key=lambda at: at[0] == at[-1]
    )
    position = {at: index for index, at in enumerate(sets)}
    positions = [position[tuple(row)] for row in np.sort(codes, axis=1).tolist()]
    names = [f"{factor}[{':'.join(str(labels[i]) for i in at)}]" for at in sets]
    return _indicators(names, np.array(positions, dtype=np.intp))


def _crossings(factor: TermFactor, codes: Array, labels: list[Any]) -> FactorColumns:
    """A column for each barrier between adjacent categories, with a one if the cell crosses it."""
    names = [f"{factor}[{below}|{above}]" for below, above in pairwise(labels)]
    return FactorColumns(names, codes.min(axis=1), np.ptp(codes, axis=1), np.ones(len(codes)))


# The functions whose variables must have the same categories.
COMPARISONS = {"diag": _diagonal, "symm": _symmetric, "crossings": _crossings}
# The functions that multiply parameters together, and so have no columns.
MULTIPLICATIVE = ("rc", "homogeneous", "unidiff")
