"""What a formula says, apart from how it was written."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import TypeAlias

from skcat._limits import FORMULA_TERMS

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Factor:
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


Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """Distinct terms, in order of degree, and whether there is an intercept.

    `collapsed` lists the factors that the text multiplied by themselves, which changes nothing.
    """

    terms: tuple[Term, ...]
    intercept: bool
    collapsed: tuple[Factor, ...] = field(default=(), compare=False)

    @property
    def factors(self) -> list[Factor]:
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


def _is_ambiguous(factor: Factor) -> bool:
    name = factor.variables[0]
    return factor.kind == "factor" and (name == INTERCEPT or ":" in name)


def check_terms(count: int) -> None:
    FORMULA_TERMS.check(count, "The formula", "Use fewer variables or lower-order interactions.")


def close_hierarchy(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Add the lower-order relatives of every term of plain factors."""
    closed: dict[frozenset[Factor], Term] = {}
    for term in terms:
        if all(factor.kind == "factor" for factor in term):
            for relative in new_relatives(term, closed):
                closed[frozenset(relative)] = relative
        else:
            closed.setdefault(frozenset(term), term)
        check_terms(len(closed) - (frozenset() in closed))
    return tuple(sorted(filter(None, closed.values()), key=len))


def new_relatives(term: Term, known: Container[frozenset[Factor]]) -> list[Term]:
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
