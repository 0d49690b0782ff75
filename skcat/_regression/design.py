"""From a formula to the columns of a design, for the fitted rows and later for new ones."""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._formula import Factor, Formula, parse, response_of
from skcat._formula.parser import warn_of_collapsed_slopes
from skcat._formula.terms import INTERCEPT
from skcat._formula.transforms import Transform, mask_calls
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._regression.rows import Covariate, Covariates, Rows, in_order, take, without_unused
from skcat._table.declare import declared_categories
from skcat._table.labels import positions, show
from skcat._table.reading.columns import Column, read_column
from skcat._table.rows import UNKNOWN, recode
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

LEVEL = "level"
# formulaic has the other functions.
_FUNCTIONS = {"sqrt": np.sqrt, "power": np.power}
_LEARNS = re.compile(r"\b(center|scale|poly|bs|cr)\(")
# Up to this many, rows are repeated by their frequencies for transforms to learn from.
_MOST_REPEATED = 2_000_000
_FEWER = "Drop an identifier, read numbers as numbers, or merge categories."


class Term(NamedTuple):
    """A product of columns and transforms. It `is_own` if each component has its own parameters."""

    factors: tuple[str, ...]
    is_own: bool

    @property
    def name(self) -> str:
        return ":".join(self.factors) or INTERCEPT

    @property
    def has_curve(self) -> bool:
        return any(factor.startswith(("poly(", "bs(", "cr(")) for factor in self.factors)


@dataclass(frozen=True)
class Written:
    """A formula, once its calls are screened."""

    response: str | None
    masked: str
    transforms: dict[str, Transform]

    @classmethod
    def of(cls, formula: Any, columns: Sequence[str]) -> "Written":
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text, such as 'y ~ trt * day', not {formula!r:.60}.")
        masked, transforms = mask_calls(formula, columns)
        return cls(response_of(masked), masked, transforms)

    def expand(self, columns: Sequence[str], reserved: Sequence[str]) -> "Terms":
        """`.` stands for the columns that are not `reserved`."""
        listed = [name for name in columns if name not in reserved]
        formula = parse(self.masked, listed, [*reserved, *self.transforms, LEVEL])
        level_is_column = LEVEL in listed
        terms = {frozenset[str](): Term((), True)} if formula.intercept else {}
        for product in formula.terms:
            names = tuple(factor.variables[0] for factor in product)
            if level_is_column and LEVEL in names and len(names) > 1:
                raise ValueError(
                    f"In {':'.join(names)}, {LEVEL!r} could be the column of X or the components "
                    "of the measure. Rename the column."
                )
            factors = tuple(name for name in names if name != LEVEL or level_is_column)
            earlier = terms.get(frozenset(factors), Term(factors, False))
            terms[frozenset(factors)] = earlier._replace(is_own=earlier.is_own or factors != names)
        used = dict.fromkeys(name for term in terms.values() for name in term.factors)
        transforms = {name: self.transforms[name] for name in used if name in self.transforms}
        expanded = Terms(sorted(terms.values(), key=lambda t: len(t.factors)), transforms, formula)
        if not terms:
            raise ValueError("The formula has no terms, so there is nothing to estimate.")
        if self.response in expanded.variables:
            raise ValueError(f"The response {self.response!r} is on both sides of the formula.")
        return expanded


class Terms(NamedTuple):
    terms: list[Term]
    transforms: dict[str, Transform]
    formula: Formula

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.factors))

    def variables_of(self, factor: str) -> tuple[str, ...]:
        return self.transforms[factor].variables if factor in self.transforms else (factor,)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in self.variables_of(f)))


class Design:
    """What the fitted rows taught: the factors' levels, and the transforms' centres and knots.

    formulaic sees the numeric columns as x0, x1, … and the factors as f0, f1, …, with codes for
    labels. `names` and `terms` have an entry for each column of the design.
    """

    def __init__(self, terms: Terms, rows: Rows) -> None:
        from formulaic import Formula as Formulaic

        self.variables, self._terms = terms.variables, terms
        self._levels = dict(self._learn_levels(rows))
        slopes = [name for name in terms.factors if name not in self._levels]
        self._numeric = list(dict.fromkeys(v for name in slopes for v in terms.variables_of(name)))
        formula = terms.formula
        collapsed = tuple(Factor("factor", each.variables) for each in formula.collapsed)
        warn_of_collapsed_slopes(Formula(formula.terms, formula.intercept, collapsed), slopes)
        self._check_size(len(rows.weights))
        codes = [":".join(map(self._code, term.factors)) or "1" for term in terms.terms]
        self._spec: Any = Formulaic(codes, _ordering="none")
        teaching = rows.covariates, len(rows.weights)
        if _LEARNS.search(" ".join(codes)) and (repeats := _repeats(rows.weights)) is not None:
            teaching = {n: take(own, repeats) for n, own in rows.covariates.items()}, len(repeats)
        matrix = self._materialise(*teaching)
        self._spec = matrix.model_spec
        self.names: list[str] = []
        self.terms: list[Term] = []
        for term, places in zip(terms.terms, self._spec.term_indices.values(), strict=True):
            self.names += [self._name(self._spec.column_names[place]) for place in places]
            self.terms += [term] * len(places)
        self._first = self._checked(matrix) if teaching[0] is rows.covariates else None

    def _learn_levels(self, rows: Rows) -> Iterator[tuple[str, tuple]]:
        for name in self._terms.factors:
            transform, variable = (
                self._terms.transforms.get(name),
                self._terms.variables_of(name)[0],
            )
            covariate = rows.covariates[variable]
            if transform.code is None if transform else isinstance(covariate, Column):
                order = rows.declared.get(variable)
                if transform and transform.levels is not None:
                    order = declared_categories([variable], {variable: transform.levels})[0]
                labels = without_unused(
                    in_order(_coded(covariate, variable), order, variable)
                ).labels
                if len(labels) == 1:
                    warn(
                        f"Column {variable!r} is {labels[0]!r} in every fitted row, so it is "
                        "collinear with the intercept, and has no parameter.",
                        DataWarning,
                    )
                yield name, labels

    def _check_size(self, n_rows: int) -> None:
        widths = {name: len(labels) for name, labels in self._levels.items()}
        sizes = [np.prod([float(widths.get(f, 1)) for f in t.factors]) for t in self._terms.terms]
        widest = self._terms.terms[int(np.argmax(sizes))].name
        task = f"The formula's design, whose widest term is {widest},"
        FACTORED_PARAMETERS.check(int(min(sum(sizes), 1e18)), task, _FEWER)
        MATRIX_ENTRIES.check(int(sum(sizes)) * n_rows, task, _FEWER)

    def _code(self, factor: str) -> str:
        if factor in self._levels:
            return f"f{list(self._levels).index(factor)}"
        places = [f"x{self._numeric.index(name)}" for name in self._terms.variables_of(factor)]
        code = self._terms.transforms[factor].code if factor in self._terms.transforms else "{0}"
        return str(code).format(*places)

    def _name(self, column: str) -> str:
        """The user's name for a column that formulaic named."""
        if column == INTERCEPT:
            return column
        factors = {_bare(self._code(factor)): factor for factor in self._terms.factors}
        parts = []
        for part in column.split(":"):
            code, ending = re.fullmatch(r"(.*?)(\[[\w.]+\])?", part).groups("")  # type: ignore[union-attr]
            factor = factors[_bare(code)]
            if factor in self._levels:
                label = self._levels[factor][int(ending.strip("[T.]"))]
                ending = f"[T.{label}]" if "T." in ending else f"[{label}]"
            parts.append(factor + ending)
        return ":".join(parts)

    def _frame(self, covariates: Covariates, n_rows: int) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for place, name in enumerate(self._numeric):
            columns[f"x{place}"] = _numbers(covariates[name], name)
        for place, (factor, labels) in enumerate(self._levels.items()):
            name = self._terms.variables_of(factor)[0]
            column = _coded(covariates[name], name)
            codes = recode(column.codes, positions(column.labels, labels))
            if (is_new := codes == UNKNOWN).any():
                new = [column.labels[code] for code in np.unique(column.codes[is_new])]
                raise ValueError(
                    f"Column {name!r} has the labels {show(new)}, which the fitted rows did not "
                    f"have, so there is no estimate for them. They had {show(labels)}."
                )
            columns[f"f{place}"] = pd.Categorical.from_codes(codes, np.arange(len(labels)))
        return pd.DataFrame(columns, index=pd.RangeIndex(n_rows), copy=False)

    def _materialise(self, covariates: Covariates, n_rows: int) -> Any:
        from formulaic.errors import FormulaicError

        frame = self._frame(covariates, n_rows)
        try:
            with np.errstate(all="ignore"):
                return self._spec.get_model_matrix(
                    frame, context=_FUNCTIONS, output="numpy", na_action="ignore"
                )
        except FormulaicError as error:
            reason = re.sub(r"\bx(\d+)\b", lambda x: self._numeric[int(x[1])], str(error))
            raise ValueError(f"A function in the formula failed. {reason}") from None

    def _checked(self, matrix: Any) -> Array:
        columns = np.ascontiguousarray(np.asarray(matrix, dtype=float).T)
        if (n_bad := np.count_nonzero(~np.isfinite(columns), axis=1)).any():
            place = int(np.flatnonzero(n_bad)[0])
            raise ValueError(
                f"{self.names[place]} is infinite or undefined in {n_bad[place]:,} rows. log needs "
                "positive values, as in log(x + 1), sqrt ones that are not negative, and scale, "
                "poly and the splines a column with enough distinct values."
            )
        return columns

    def columns(self, covariates: Covariates, n_rows: int) -> Array:
        """The design of rows that have every covariate, of shape (columns, rows)."""
        return self._checked(self._materialise(covariates, n_rows))

    def fitted_columns(self, rows: Rows) -> Array:
        """`columns` of the rows that it learnt from, which the first call need not build again."""
        first, self._first = self._first, None
        return self.columns(rows.covariates, len(rows.weights)) if first is None else first

    def is_spare(self, column: int) -> bool:
        """Whether a column is the last of a ``cr`` spline, whose columns sum to one."""
        name, alike = self.names[column], " ".join(self.names)
        for spline in self.terms[column].factors:
            if spline.startswith("cr(") and "constraints" not in spline:
                last = max(map(int, re.findall(rf"{re.escape(spline)}\[(\d+)\]", alike)), default=0)
                if f"{spline}[{last}]" in name:
                    return True
        return False

    def levels_of(self, variable: str) -> tuple | None:
        """The labels of a column that the formula takes as a factor."""
        found = (
            own for name, own in self._levels.items() if variable in self._terms.variables_of(name)
        )
        return next(found, None)


def _bare(code: str) -> str:
    """A call without the spaces and parentheses that formulaic may rewrite."""
    return ast.unparse(ast.parse(code))


def _coded(covariate: Covariate, name: str) -> Column:
    return covariate if isinstance(covariate, Column) else read_column(covariate, name)


def _numbers(covariate: Covariate, name: str) -> Array:
    if isinstance(covariate, Column):
        raise ValueError(
            f"The formula needs numbers in column {name!r}, but it holds the labels "
            f"{show(covariate.labels, 6)}. Convert it with pandas.to_numeric."
        )
    return covariate


def _repeats(weights: Array) -> Array | None:
    """Each row as often as its frequency, if the frequencies are whole and differ from 1."""
    if (weights == 1).all() or (weights % 1).any() or weights.sum() > _MOST_REPEATED:
        return None
    return np.repeat(np.arange(len(weights)), weights.astype(np.intp))
