"""A formula's terms, and the operators of Wilkinson and Rogers (1973) that combine them.

The size of each operation is checked against the limits before it is carried out.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations
from math import comb
from operator import or_
from typing import TypeAlias, TypeVar

from skcat._limits import FORMULA_STEPS, FORMULA_TERMS

INTERCEPT = "Intercept"
# A factor of a term, in whatever form its formula keeps it.
F = TypeVar("F")


@dataclass(frozen=True)
class TermFactor:
    """A plain name (kind "factor"), or a function of names, such as `linear` or `diag`.

    `option` is a last argument that is no variable: the exponent of `power`, or the name of the
    levels of `topo`.
    """

    kind: str
    variables: tuple[str, ...]
    option: str | None = None

    def __str__(self) -> str:
        listed = ", ".join(self.variables + (() if self.option is None else (self.option,)))
        return listed if self.kind == "factor" else f"{self.kind}({listed})"

    @property
    def is_scored(self) -> bool:
        """Whether it is one slope in a function of its variable's scores."""
        return self.kind in ("linear", "power")


Term: TypeAlias = tuple[TermFactor, ...]
# A term's key has one bit for each of its factors, so that a:b and b:a are one term.
TermSet: TypeAlias = dict[int, Term]


@dataclass(frozen=True)
class Formula:
    """Distinct terms, in order of degree, and whether there is an intercept.

    `collapsed` lists the factors that the text multiplied by themselves, which changes nothing.
    """

    terms: tuple[Term, ...]
    intercept: bool
    collapsed: tuple[TermFactor, ...] = field(default=(), compare=False)

    @property
    def factors(self) -> list[TermFactor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for term in self.terms for part in term for name in part.variables)

    @property
    def sloped(self) -> frozenset[str]:
        """The variables in whose scores some term has a slope."""
        return frozenset(factor.variables[0] for factor in self.factors if factor.is_scored)

    @property
    def is_plain(self) -> bool:
        """Whether every term that has columns is a product of plain names."""
        return all(factor.kind in ("factor", "uniform") for term in self.terms for factor in term)


def term_name(term: Term) -> str:
    """Name a term, with backticks round a variable that would pass for another term."""
    return ":".join(f"`{factor}`" if _is_ambiguous(factor) else str(factor) for factor in term)


def _is_ambiguous(factor: TermFactor) -> bool:
    name = factor.variables[0]
    return factor.kind == "factor" and (name == INTERCEPT or ":" in name)


def check_terms(count: int) -> None:
    FORMULA_TERMS.check(count, "The formula", "Use fewer variables or lower-order interactions.")


def close_hierarchy(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Add the lower-order relatives of every term of plain factors."""
    closed: dict[frozenset[TermFactor], Term] = {}
    for term in terms:
        if all(factor.kind == "factor" for factor in term):
            for relative in new_relatives(term, closed):
                closed[frozenset(relative)] = relative
        else:
            closed.setdefault(frozenset(term), term)
        check_terms(len(closed) - (frozenset() in closed))
    return tuple(sorted(filter(None, closed.values()), key=len))


def new_relatives(term: tuple[F, ...], known: Container[frozenset[F]]) -> list[tuple[F, ...]]:
    """List the subsets of `term` that are not known, by degree and then as written.

    Subsets of a known set must be known too, so the search stops where it meets one.
    """
    check_terms(2 ** len(term) - 1)
    found: list[tuple[int, ...]] = []
    layer = {tuple(range(len(term)))}
    while layer:
        new = [at for at in layer if frozenset(term[i] for i in at) not in known]
        found = sorted(new) + found
        layer = {below for at in new if at for below in combinations(at, len(at) - 1)}
    return [tuple(term[i] for i in at) for at in found]


class TermAlgebra:
    """Operations on the sets of terms of one formula. They may reuse their left operand."""

    def __init__(self) -> None:
        self._bits: dict[TermFactor, int] = {}
        self._steps = 0

    def main_effects(self, factors: list[TermFactor]) -> TermSet:
        check_terms(len(factors))
        self._spend(len(factors))
        return {self._bits.setdefault(f, 1 << len(self._bits)): (f,) for f in factors}

    def add(self, left: TermSet, right: TermSet) -> TermSet:
        self._spend(len(right))
        new = {key: term for key, term in right.items() if key not in left}
        check_terms(len(left) + len(new))
        left.update(new)
        return left

    def remove(self, left: TermSet, right: TermSet) -> TermSet:
        for key in right:
            left.pop(key, None)
        return left

    def interact(self, left: TermSet, right: TermSet) -> TermSet:
        pairs = len(left) * len(right)
        degree = _degree(left) + _degree(right)
        check_terms(min(pairs, _count_subsets(_count_factors([*left, *right]), degree)))
        self._spend(pairs * (1 + degree // 16))
        product: TermSet = {}
        for left_key, first in left.items():
            for right_key, second in right.items():
                if (key := left_key | right_key) not in product:
                    product[key] = (
                        _join([first, second]) if left_key & right_key else first + second
                    )
        return product

    def cross(self, left: TermSet, right: TermSet) -> TermSet:
        product = self.interact(left, right)
        return self.add(self.add(left, right), product)

    def nest(self, left: TermSet, right: TermSet) -> TermSet:
        self._spend(len(left) * _degree(left))
        parent = {reduce(or_, left, 0): _join(left.values())}
        return self.add(left, self.interact(parent, right))

    def power(self, base: TermSet, exponent: int) -> TermSet:
        by_factors = _count_subsets(_count_factors(base), exponent * _degree(base))
        check_terms(min(_count_subsets(len(base), exponent), by_factors))
        self._spend(len(base))
        result = dict(base)
        newest = base
        for _ in range(min(exponent, len(base)) - 1):
            product = self.interact(newest, base)
            newest = {key: term for key, term in product.items() if key not in result}
            result.update(newest)
        return result

    def _spend(self, steps: int) -> None:
        self._steps += steps
        FORMULA_STEPS.check(self._steps, "The formula", "Write it with fewer overlapping products.")


def _join(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


def _degree(terms: TermSet) -> int:
    return max(map(len, terms.values()), default=0)


def _count_factors(keys: Iterable[int]) -> int:
    return reduce(or_, keys, 0).bit_count()


def _count_subsets(n_items: int, largest: int) -> int:
    """Count the non-empty subsets up to a size; past 64 the count so far is enough to refuse."""
    return sum(comb(n_items, size) for size in range(1, min(n_items, largest, 64) + 1))
