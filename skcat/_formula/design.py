"""From a Formula to a sparse design matrix, built straight from the category codes.

The columns come in blocks, in the order and coding of patsy and statsmodels. Terms are grouped by
their slopes, among which every function counts. Within a group a term adds only the products of
contrasts that earlier terms lack, and a factor gets a column for each level where that merges two
such products into one block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from heapq import heappop, heappush
from itertools import compress, product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._formula.aliasing import find_aliased
from skcat._formula.coding import Columns, FactorColumns, Numeric, check_coding, code_factor
from skcat._formula.terms import (
    INTERCEPT,
    F,
    Formula,
    Term,
    TermFactor,
    check_terms,
    new_relatives,
    term_name,
)
from skcat._limits import MATRIX_ENTRIES, PARAMETERS
from skcat._typing import Array, Sparse

Factors = frozenset[TermFactor]

_REMEDY = "Use fewer interactions, or merge some categories."


@dataclass(frozen=True)
class NamedDesign:
    """A CSC matrix, its columns' names, and the columns of each term that has any."""

    matrix: Sparse
    names: list[str]
    terms: dict[str, list[int]]


class _ColumnBlock(NamedTuple):
    """The product of `factors`, a part of `term`; those in `full` have a column a level."""

    term: Term
    factors: Term
    full: Factors


def build_design(formula: Formula, columns: Columns, n_rows: int, coding: str) -> NamedDesign:
    """Code a formula as statsmodels would, less the redundant columns of special terms."""
    check_coding(coding)
    blocks = list(_column_blocks(formula, columns))
    coded = _code_blocks(blocks, columns, coding)
    matrix = _assemble(coded, n_rows)
    names: list[str] = []
    owners: list[_ColumnBlock] = []
    for block, parts in zip(blocks, coded, strict=True):
        names += product_names([part.names for part in parts])
        owners += [block] * (len(names) - len(owners))
    if not formula.is_plain:
        keep = np.array([_is_plain(block) for block in owners], dtype=bool)
        # Either coding gives the plain terms the same span, and dummies are far sparser.
        plain = _code_blocks(list(filter(_is_plain, blocks)), columns, "dummy")
        keep[~keep] = ~find_aliased(_assemble(plain, n_rows), matrix[:, ~keep])
        matrix = matrix[:, keep]
        names = list(compress(names, keep))
        owners = list(compress(owners, keep))
    return NamedDesign(matrix, names, _columns_of_terms(owners))


def _is_plain(block: _ColumnBlock) -> bool:
    return all(factor.kind == "factor" for factor in block.term)


def _code_blocks(
    blocks: list[_ColumnBlock], columns: Columns, coding: str
) -> list[list[FactorColumns]]:
    @cache
    def code(factor: TermFactor, full: bool) -> FactorColumns:
        return code_factor(factor, columns, None if full else coding)

    return [[code(factor, factor in block.full) for factor in block.factors] for block in blocks]


def product_names(names: Sequence[Sequence[str]]) -> list[str]:
    """Name the products of some factors' columns, the first factor changing fastest."""
    return [":".join(each[::-1]) for each in product(*names[::-1])] if names else [INTERCEPT]


def _columns_of_terms(owners: list[_ColumnBlock]) -> dict[str, list[int]]:
    terms: dict[str, list[int]] = {}
    for column, block in enumerate(owners):
        if column == 0 or block is not owners[column - 1]:
            current = terms.setdefault(term_name(block.term) or INTERCEPT, [])
        current.append(column)
    return terms


def _assemble(blocks: list[list[FactorColumns]], n_rows: int) -> Sparse:
    """Set the blocks side by side, once their size is known to be within the limits."""
    widths = [prod(len(part.names) for part in parts) for parts in blocks]
    PARAMETERS.check(sum(widths), "The formula's design", _REMEDY)
    filled = []
    n_entries = 0
    for parts in blocks:
        per_row = prod((part.span for part in parts), start=np.ones(n_rows, dtype=np.intp))
        n_entries += int(per_row.sum())
        MATRIX_ENTRIES.check(n_entries, "The formula's design", _REMEDY)
        filled.append(per_row.nonzero()[0])
    if not blocks:
        return sparse.csc_array((n_rows, 0))
    offsets = np.cumsum([0, *widths])
    entries = map(_multiply, blocks, filled, offsets)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_array((values, (rows, columns)), shape=(n_rows, sum(widths)))


def _multiply(parts: list[FactorColumns], rows: Array, offset: int) -> tuple[Array, Array, Array]:
    """List the entries of the factors' row-wise product, the first factor changing fastest."""
    columns = np.full(len(rows), offset)
    values = np.ones(len(rows))
    stride = 1
    for part in parts:
        columns += stride * part.start[rows]
        values *= part.value[rows]
        counts = part.span[rows]
        if (total := counts.sum()) > len(rows):
            steps = np.arange(total) - (counts.cumsum() - counts).repeat(counts)
            rows = rows.repeat(counts)
            values = values.repeat(counts)
            columns = columns.repeat(counts) + stride * steps
        stride *= len(part.names)
    return rows, columns, values


def _column_blocks(formula: Formula, columns: Columns) -> Iterator[_ColumnBlock]:
    """Yield the design's blocks from left to right."""
    spanned: dict[Factors, set[Factors]] = {}
    for slopes, terms in _group_by_slopes(formula, columns).items():
        known = spanned[slopes] = _spanned_by_levels(slopes, spanned)
        for term in terms:
            for factors, full in added_products(term, slopes, known):
                yield _ColumnBlock(term, factors, full)


def added_products(
    term: tuple[F, ...], slopes: frozenset[F], known: set[frozenset[F]]
) -> Iterator[tuple[tuple[F, ...], frozenset[F]]]:
    """The products that a term adds, each with those of its factors that have a column a level.

    `known` has the sets of categorical factors that earlier terms with the same `slopes` span, and
    gains this term's.
    """
    categorical = tuple(factor for factor in term if factor not in slopes)
    new = new_relatives(categorical, known)
    known.update(map(frozenset, new))
    check_terms(len(known) - 1)
    for kept, full in _merge(new, categorical):
        yield tuple(factor for factor in term if factor in kept or factor in slopes), full


def _is_slope(factor: TermFactor, columns: Columns) -> bool:
    return factor.kind != "factor" or isinstance(columns[factor.variables[0]], Numeric)


def _group_by_slopes(formula: Formula, columns: Columns) -> dict[Factors, list[Term]]:
    groups: dict[Factors, list[Term]] = {frozenset(): [()] if formula.intercept else []}
    for term in formula.terms:
        if all(factor.kind != "uniform" for factor in term):
            slopes = frozenset(factor for factor in term if _is_slope(factor, columns))
            groups.setdefault(slopes, []).append(term)
    return groups


def _spanned_by_levels(slopes: Factors, spanned: dict[Factors, set[Factors]]) -> set[Factors]:
    """Find the products with these slopes that earlier groups span, as `a` spans `linear(a)`."""
    scored = [factor for factor in slopes if factor.is_scored]
    found: set[Factors] = set()
    for replaced in [scored, *([factor] for factor in scored)]:
        plain = {TermFactor("factor", factor.variables) for factor in replaced}
        products = spanned.get(slopes.difference(replaced), set())
        found.update(product for product in products if product | plain in products)
    return found


def _merge(
    products: list[tuple[F, ...]], order: tuple[F, ...]
) -> list[tuple[tuple[F, ...], frozenset[F]]]:
    """Absorb each product, leftmost first, into the first that has just one more contrast."""
    if len(products) < 2:
        return [(product, frozenset()) for product in products]
    places = [frozenset(map(order.index, product)) for product in products]
    rank = {place: index for index, place in enumerate(places)}
    full: dict[frozenset[int], frozenset[int]] = dict.fromkeys(places, frozenset())
    pending = list(range(len(places)))
    while pending:
        short = places[heappop(pending)]
        if short not in full:
            continue
        for extra in range(len(order)):
            if extra not in short and full.get(long := short | {extra}) == full[short]:
                full[long] = full.pop(short) | {extra}
                # The changed product may now absorb, or be absorbed, where it could not before.
                for place in [long, *(long - {i} for i in long)]:
                    if place in full:
                        heappush(pending, rank[place])
                break
    return [(products[rank[at]], frozenset(order[i] for i in full[at])) for at in full]
