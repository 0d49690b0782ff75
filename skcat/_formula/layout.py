"""Which blocks of columns a formula has, in the order and coding of statsmodels' formulas.

Terms are grouped by their slopes, among which every function counts. Within a group a term
adds only the products of contrasts that earlier terms lack, and a factor gets a column for each
level where that merges two such products into one block.
"""

from collections.abc import Iterator
from heapq import heappop, heappush
from typing import NamedTuple

from skcat._formula.coding import Columns, Numeric
from skcat._formula.terms import Factor, Formula, Term, check_terms, new_relatives

Factors = frozenset[Factor]


class Block(NamedTuple):
    """The product of `factors`, a part of `term`; those in `full` have a column a level."""

    term: Term
    factors: Term
    full: Factors


def lay_out(formula: Formula, columns: Columns) -> Iterator[Block]:
    """Yield the design's blocks from left to right."""
    spanned: dict[Factors, set[Factors]] = {}
    for slopes, terms in _group_by_slopes(formula, columns).items():
        known = spanned[slopes] = _spanned_by_levels(slopes, spanned)
        for term in terms:
            categorical = tuple(factor for factor in term if not _is_slope(factor, columns))
            new = new_relatives(categorical, known)
            known.update(map(frozenset, new))
            check_terms(len(known) - 1)
            for kept, full in _merge(new, categorical):
                factors = tuple(f for f in term if f in kept or f not in categorical)
                yield Block(term, factors, full)


def _is_slope(factor: Factor, columns: Columns) -> bool:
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
        plain = {Factor("factor", factor.variables) for factor in replaced}
        products = spanned.get(slopes.difference(replaced), set())
        found.update(product for product in products if product | plain in products)
    return found


def _merge(products: list[Term], order: Term) -> list[tuple[Term, Factors]]:
    """Absorb each product, leftmost first, into the first that has just one more contrast."""
    if len(products) < 2:
        return [(product, frozenset()) for product in products]
    places = [frozenset(map(order.index, product)) for product in products]
    rank = {place: index for index, place in enumerate(places)}
    full: dict[frozenset[int], frozenset[int]] = dict.fromkeys(places, frozenset())
    pending = list(range(len(places)))
    while pending:
        short = places[heappop(pending)]
        for extra in range(len(order)) if short in full else ():
            if extra not in short and full.get(long := short | {extra}) == full[short]:
                full[long] = full.pop(short) | {extra}
                # The changed product may now absorb, or be absorbed, where it could not before.
                for place in [long, *(long - {i} for i in long)]:
                    if place in full:
                        heappush(pending, rank[place])
                break
    return [(products[rank[at]], frozenset(order[i] for i in full[at])) for at in full]
