"""From a formula's terms to the columns of a design, for the fitted rows and later for new ones."""

import copy
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from skcat._formula.covariate_terms import CovariateTerm, CovariateTerms
from skcat._formula.design import added_products, product_names
from skcat._formula.parser import warn_of_collapsed_slopes
from skcat._formula.terms import Formula, TermFactor
from skcat._limits import DESIGN_ENTRIES, FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import from_triplets
from skcat._table.declare import declared_categories
from skcat._table.labels import positions, show
from skcat._table.reading.columns import Column, read_column
from skcat._table.roles.answers import in_order, without_unused
from skcat._table.roles.covariates import CategoryScores, Covariate, Covariates, take
from skcat._table.rows import UNKNOWN, recode
from skcat._typing import Array, Sparse
from skcat._warn import warn
from skcat.exceptions import DataWarning

# Up to this many, rows are repeated by their frequencies for transforms to learn from.
_MOST_REPEATED = 2_000_000
# A term whose factors have this many combinations of levels is faster as a sparse matrix.
_MANY_CELLS = 30
_FEWER_LEVELS = "Drop an identifier, read numbers as numbers, or merge categories."


class _Coding(NamedTuple):
    """A factor of a product. It is reduced if it leaves out its first level, the reference."""

    factor: str
    is_reduced: bool


class _Block(NamedTuple):
    """The columns from `start` on: all products of the factors' columns, the first fastest."""

    codings: tuple[_Coding, ...]
    start: int


class CovariateDesign:
    """What is learnt from the fitted rows: factors' levels, and transforms' centres and knots.

    `weights` are the rows' frequencies, and `declared` has any labels that the user put in order.
    `names` and `terms` have an entry for each column of the design.
    """

    def __init__(
        self,
        terms: CovariateTerms,
        covariates: Covariates,
        weights: Array,
        declared: Mapping[str, tuple],
    ) -> None:
        self.variables = terms.variables
        self._terms = terms
        self._levels = dict(self._learn_levels(covariates, declared))
        self._scores = {
            name: CategoryScores.of(in_order(column, declared.get(name), name), name)
            for transform in terms.transforms.values()
            for name in transform.variables
            if transform.takes_scores and isinstance(column := covariates[name], Column)
        }
        slopes = [name for name in terms.factors if name not in self._levels]
        formula = terms.formula
        collapsed = tuple(TermFactor("factor", each.variables) for each in formula.collapsed)
        warn_of_collapsed_slopes(Formula(formula.terms, formula.intercept, collapsed), slopes)
        self._check_size(len(weights))
        self._states: dict[str, dict] = {}
        self._endings = {name: self._learn_transform(name, covariates, weights) for name in slopes}
        self.names: list[str] = []
        self.terms: list[CovariateTerm] = []
        self._blocks: list[_Block] = []
        for term, codings in self._products():
            self._add_block(term, codings)

    def _add_block(self, term: CovariateTerm, codings: tuple[_Coding, ...]) -> None:
        self._blocks.append(_Block(codings, len(self.names)))
        names = product_names([self._names_of(coding) for coding in codings])
        self.names += names
        self.terms += [term] * len(names)

    def _learn_levels(
        self, covariates: Covariates, declared: Mapping[str, tuple]
    ) -> Iterator[tuple[str, tuple]]:
        for name in self._terms.factors:
            transform = self._terms.transforms.get(name)
            variable = self._terms.variables_of(name)[0]
            covariate = covariates[variable]
            if not (transform.expression is None if transform else isinstance(covariate, Column)):
                continue
            order = declared.get(variable)
            if transform and transform.levels is not None:
                order = declared_categories([variable], {variable: transform.levels})[0]
            labels = without_unused(in_order(_coded(covariate, variable), order, variable)).labels
            if len(labels) == 1:
                warn(
                    f"Column {variable!r} is {labels[0]!r} in every fitted row, so it is "
                    "collinear with the intercept, and has no parameter.",
                    DataWarning,
                )
            yield name, labels

    def _learn_transform(self, factor: str, covariates: Covariates, weights: Array) -> list[str]:
        """Fix a numeric factor's centres or knots, and return the endings of its columns' names."""
        transform = self._terms.transforms.get(factor)
        if transform is None or not transform.is_stateful:
            return [""]
        repeats = _repeats(weights)
        covariates = {name: covariates[name] for name in transform.variables}
        if repeats is not None:
            covariates = {name: take(own, repeats) for name, own in covariates.items()}
        return list(self._numeric_columns(factor, covariates))

    def _check_size(self, n_rows: int) -> None:
        widths = {name: transform.width for name, transform in self._terms.transforms.items()}
        widths |= {name: len(labels) for name, labels in self._levels.items()}
        terms = self._terms.terms
        sizes = [math.prod(widths.get(name, 1) for name in term.factors) for term in terms]
        widest = terms[sizes.index(max(sizes))]
        if 2 * max(sizes) < sum(sizes) or not widest.factors:
            task = f"The formula's design, with {len(terms):,} terms and {n_rows:,} rows,"
            remedy = "Use fewer terms."
        else:
            task = f"The formula's design, whose widest term is {widest.name},"
            remedy = "Give its curves fewer df, or cross fewer of them."
            if any(name in self._levels for name in widest.factors):
                remedy = _FEWER_LEVELS
        FACTORED_PARAMETERS.check(sum(sizes), task, remedy)
        # A row of a sparse term has entries for only one of its cells.
        cells = [n if (n := self._n_cells(term)) >= _MANY_CELLS else 1 for term in terms]
        stored = sum(size // n for size, n in zip(sizes, cells, strict=True))
        DESIGN_ENTRIES.check(stored * n_rows, task, remedy)

    def _products(self) -> Iterator[tuple[CovariateTerm, tuple[_Coding, ...]]]:
        """The products that each term adds to those before it."""
        transforms = self._terms.transforms
        categorical = {*self._levels, *(n for n, own in transforms.items() if own.spans_intercept)}
        spanned: dict[frozenset[str], set[frozenset[str]]] = {}
        for term in self._terms.terms:
            slopes = frozenset(term.factors) - categorical
            known = spanned.setdefault(slopes, set())
            for factors, full in added_products(term.factors, slopes, known):
                yield term, tuple(_Coding(name, name not in full | slopes) for name in factors)

    def _names_of(self, coding: _Coding) -> list[str]:
        factor, is_reduced = coding
        if factor in self._levels:
            mark = "T." if is_reduced else ""
            return [f"{factor}[{mark}{label}]" for label in self._levels[factor][is_reduced:]]
        return [factor + ending for ending in self._endings[factor][is_reduced:]]

    def _numeric_columns(self, factor: str, covariates: Covariates) -> dict[str, Array]:
        if (transform := self._terms.transforms.get(factor)) is None:
            return {"": _numbers(covariates[factor], factor)}
        numbers = {
            name: self._scores[name].by_row(_coded(covariates[name], name))
            if transform.takes_scores and name in self._scores
            else _numbers(covariates[name], name)
            for name in transform.variables
        }
        try:
            return transform.evaluate(numbers, self._states)
        except (ValueError, TypeError, LookupError, RuntimeError) as error:
            raise ValueError(f"{factor} in the formula failed: {error}") from None

    def _codes(self, factor: str, covariates: Covariates) -> Array:
        name = self._terms.variables_of(factor)[0]
        labels = self._levels[factor]
        column = _coded(covariates[name], name)
        codes = recode(column.codes, positions(column.labels, labels))
        if (is_new := codes == UNKNOWN).any():
            new = [column.labels[code] for code in np.unique(column.codes[is_new])]
            raise ValueError(
                f"Column {name!r} has the labels {show(new)}, which the fitted rows did not "
                f"have, so there is no estimate for them. They had {show(labels)}."
            )
        return codes.astype(np.intp)

    def columns(self, covariates: Covariates, n_rows: int) -> Array:
        """The design of rows that have every covariate, of shape (columns, rows)."""
        MATRIX_ENTRIES.check(len(self.names) * n_rows, "The formula's design", _FEWER_LEVELS)
        return self.split_columns(covariates, n_rows, np.zeros(len(self.names), dtype=bool))[0]

    @property
    def is_sparse(self) -> Array:
        """Marks the columns of the terms whose factors have many levels."""
        terms = {term: self._n_cells(term) >= _MANY_CELLS for term in set(self.terms)}
        return np.array([terms[term] for term in self.terms], dtype=bool)

    def _n_cells(self, term: CovariateTerm) -> int:
        return math.prod(len(self._levels[name]) for name in term.factors if name in self._levels)

    def split_columns(
        self, covariates: Covariates, n_rows: int, is_sparse: Array
    ) -> tuple[Array, Sparse | None]:
        """The other columns as in `columns`, and those marked, if any, as (rows, columns)."""
        codes = {name: self._codes(name, covariates) for name in self._levels}
        numbers = {
            name: list(self._numeric_columns(name, covariates).values()) for name in self._endings
        }
        n_sparse_before = np.concatenate([[0], np.cumsum(is_sparse)])
        matrix = np.zeros((np.count_nonzero(~is_sparse), n_rows))
        entries: list = []
        for block in self._blocks:
            skipped = n_sparse_before[block.start]
            for columns, rows, values in self._entries(block, codes, numbers):
                if not np.isfinite(values).all():
                    raise self._undefined(block, values)
                values = values[rows] if np.ndim(values) else values
                if block.start < len(is_sparse) and is_sparse[block.start]:
                    own_columns = columns - block.start + skipped
                    entries.append(
                        np.broadcast_arrays(values, np.arange(n_rows)[rows], own_columns)
                    )
                else:
                    matrix[columns - skipped, rows] = values
        if not is_sparse.any():
            return matrix, None
        stored = from_triplets(entries, (n_rows, n_sparse_before[-1]))
        stored.eliminate_zeros()
        return matrix, stored

    def _entries(
        self, block: _Block, codes: dict[str, Array], numbers: dict[str, list[Array]]
    ) -> Iterator[tuple[Array | int, Array | slice, Array]]:
        """For each product of a block's numeric columns: the design's columns, rows and values.

        The categorical factors put each row in one column, or in none if it has a reference level.
        """
        start = np.array(block.start)
        stride = 1
        is_filled = np.array(True)
        choices = []
        for factor, is_reduced in block.codings:
            if factor in codes:
                start = start + stride * (codes[factor] - is_reduced)
                is_filled = is_filled & (codes[factor] >= is_reduced)
                stride *= len(self._levels[factor]) - is_reduced
            else:
                own = numbers[factor][is_reduced:]
                choices.append([(stride * place, column) for place, column in enumerate(own)])
                stride *= len(own)
        rows = np.flatnonzero(is_filled) if start.ndim else slice(None)
        first = start[rows] if start.ndim else block.start
        for chosen in itertools.product(*choices):
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.asarray(math.prod(column for _, column in chosen), dtype=float)
            yield first + sum(shift for shift, _ in chosen), rows, values

    def _undefined(self, block: _Block, values: Array) -> ValueError:
        name = ":".join(factor for factor, _ in block.codings if factor in self._endings)
        return ValueError(
            f"{name} is infinite or undefined in {np.count_nonzero(~np.isfinite(values)):,} rows. "
            "log needs positive values, as in log(x + 1), sqrt ones that are not negative, and "
            "scale, poly and the splines a column with enough distinct values."
        )

    def part(self, variables: Collection[str]) -> tuple["CovariateDesign", Array]:
        """The design of only the factors in `variables`, and its column in each of this design's.

        Each column here is its column there times its column in the part of the other variables,
        unless a transform `ties_to_others`.
        """
        own = {f for f in self._terms.factors if self._terms.variables_of(f)[0] in variables}
        part = copy.copy(self)
        part._levels = {name: levels for name, levels in self._levels.items() if name in own}
        part._endings = {name: endings for name, endings in self._endings.items() if name in own}
        part.names = []
        part.terms = []
        part._blocks = []
        starts: dict[tuple[_Coding, ...], int] = {}
        columns = []
        for block in self._blocks:
            codings = tuple(coding for coding in block.codings if coding.factor in own)
            if codings not in starts:
                starts[codings] = len(part.names)
                part._add_block(CovariateTerm(tuple(c.factor for c in codings), False), codings)
            places = np.array([starts[codings]])
            stride = 1
            for coding in block.codings:
                width = len(self._names_of(coding))
                steps = stride * np.arange(width) * (coding.factor in own)
                places = (steps[:, None] + places).ravel()
                stride *= width if coding.factor in own else 1
            columns.append(places)
        return part, np.concatenate(columns)

    def ties_to_others(self, variables: Collection[str]) -> bool:
        """Whether some transform takes both one of `variables` and another column."""
        inside = ({v in variables for v in t.variables} for t in self._terms.transforms.values())
        return any(len(kinds) > 1 for kinds in inside)

    def is_transformed(self, variable: str) -> bool:
        return any(variable in own.variables for own in self._terms.transforms.values())

    def is_spare(self, column: int) -> bool:
        """Whether a column is the last of a ``cr`` spline, whose columns sum to one."""
        return any(
            factor + self._endings[factor][-1] in self.names[column]
            for factor in self.terms[column].factors
            if factor in self._endings and factor.startswith("cr(") and "constraints" not in factor
        )

    def levels_of(self, variable: str) -> tuple | None:
        """The labels of a column that the formula takes as a factor, or by its scores."""
        found = (
            own for name, own in self._levels.items() if variable in self._terms.variables_of(name)
        )
        return next(found, self._scores[variable].labels if variable in self._scores else None)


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
