"""Hierarchical models as sets of terms, the steps between them, and their formulas."""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeAlias

from skcat._families.loglinear import LoglinearModel
from skcat._families.parts.loglinear_formula import read_formula
from skcat._formula import Term, TermFactor, quote
from skcat._formula.terms import check_terms
from skcat._limits import FORMULA_LENGTH
from skcat._table import TableData
from skcat._typing import Axes

# Each term is its axes in order, and comes with all its lower-order relatives.
Terms: TypeAlias = frozenset[Axes]


class Step(NamedTuple):
    """To "add" or "drop" `term`, together with its interactions with the variables in `given`."""

    action: str
    term: Axes
    given: Axes = ()

    def taken_from(self, terms: Terms) -> Terms:
        changed = {tuple(sorted(self.term + part)) for part in subsets(self.given)}
        return terms | changed if self.action == "add" else terms - changed

    def n_params(self, shape: Axes) -> int:
        """The parameters that come or go, if no cell is fitted at zero."""
        own = math.prod(shape[axis] - 1 for axis in self.term)
        return own * math.prod(shape[axis] for axis in self.given)


@dataclass(frozen=True)
class Hierarchies:
    """The models of the variables in `axes` that keep the `required` and `special` terms."""

    names: tuple[Hashable, ...]
    axes: Axes
    required: Terms
    given: Terms
    special: list[str]
    response: str

    @classmethod
    def around(cls, model: LoglinearModel, data: TableData, strata: Axes) -> Self:
        """`given` holds the plain terms of the model's own formula."""
        names, axes = [str(name) for name in data.names], tuple(sorted(model._axes(data)))
        formula = read_formula(model.formula, data, axes, strata)
        if not formula.intercept:
            raise ValueError("A stepwise search is over hierarchical models: keep the intercept.")

        def plain(terms: Iterable[Term]) -> Terms:
            return frozenset(
                tuple(sorted(names.index(factor.variables[0]) for factor in term))
                for term in terms
                if all(factor.kind == "factor" for factor in term)
            )

        required = plain(read_formula(None, data, axes, strata).terms)
        special = [":".join(map(_written, term)) for term in formula.terms if _is_special(term)]
        column = model._count_column()
        response = "" if column is None else f"{quote(str(column))} ~ "
        return cls(data.names, axes, required, required | plain(formula.terms), special, response)

    def up_to(self, order: int) -> Terms:
        sizes = range(1, order + 1)
        check_terms(sum(math.comb(len(self.axes), size) for size in sizes))
        return self.required.union(*(combinations(self.axes, size) for size in sizes))

    def additions(self, terms: Terms, max_order: int) -> list[Step]:
        """The absent terms whose lower-order relatives are all present."""
        partners: dict[Axes, list[int]] = {}
        for term in sorted(terms):
            if len(term) < max_order:
                partners.setdefault(term[:-1], []).append(term[-1])
        wider = (stem + pair for stem, ends in partners.items() for pair in combinations(ends, 2))
        absent = sorted(term for term in wider if term not in terms and terms >= _below(term))
        return [Step("add", term) for term in absent]

    def removals(self, terms: Terms) -> list[Step]:
        return [Step("drop", term) for term in highest(terms) if term not in self.required]

    def name(self, term: Axes, joint: str = ":") -> str:
        return joint.join(self._quoted[axis] for axis in term)

    @cached_property
    def _quoted(self) -> list[str]:
        return [quote(str(name)) for name in self.names]

    def formula(self, terms: Terms) -> str:
        written = [self.name(term, "*") for term in highest(terms)]
        return self.response + " + ".join(written + self.special)

    def as_argument(self, terms: Terms) -> Any:
        """The formula; or a list of margins, if that says the same and the text is too long."""
        text = self.formula(terms)
        if FORMULA_LENGTH.allows(len(text)) or self.special or self.response:
            return text
        return [tuple(self.names[axis] for axis in term) for term in highest(terms)]


def subsets(axes: Axes) -> Iterator[Axes]:
    """Every subset, from the empty one to the whole."""
    return (part for size in range(len(axes) + 1) for part in combinations(axes, size))


def _below(term: Axes) -> set[Axes]:
    return set(combinations(term, len(term) - 1))


def highest(terms: Terms) -> list[Axes]:
    """The terms that lie within no other."""
    return sorted(terms.difference(*map(_below, terms)))


def _is_special(term: Term) -> bool:
    """Not plain, and not a function of one variable, which its main effect covers."""
    variables = {name for factor in term for name in factor.variables}
    return len(variables) > 1 and any(factor.kind != "factor" for factor in term)


def _written(factor: TermFactor) -> str:
    option = quote(str(factor.option)) if factor.kind == "topo" else factor.option
    return str(TermFactor(factor.kind, tuple(map(quote, factor.variables)), option))
