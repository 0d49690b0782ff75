"""Hierarchical models as sets of terms, the steps between them, and their formulas."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

from skcat._families.loglinear import LoglinearModel
from skcat._families.parts.loglinear_formula import read_formula
from skcat._formula import Factor, Term, quote
from skcat._formula.terms import check_terms
from skcat._table import TableData
from skcat._typing import Axes

# Each term is its axes in order, and comes with all its lower-order relatives.
Terms: TypeAlias = frozenset[Axes]


@dataclass(frozen=True)
class Hierarchies:
    """The models of the variables in `axes` that keep the `required` and `special` terms."""

    names: list[str]
    axes: Axes
    required: Terms
    given: Terms
    special: list[str]
    response: str

    @classmethod
    def around(cls, model: LoglinearModel, data: TableData, strata: Axes) -> "Hierarchies":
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
        return cls(names, axes, required, required | plain(formula.terms), special, response)

    def up_to(self, order: int) -> Terms:
        sizes = range(1, order + 1)
        check_terms(sum(math.comb(len(self.axes), size) for size in sizes))
        return self.required.union(*(combinations(self.axes, size) for size in sizes))

    def additions(self, terms: Terms, max_order: int) -> list[Axes]:
        """The absent terms whose lower-order relatives are all present."""
        wider = (
            (*term, axis)
            for term in terms
            for axis in self.axes
            if axis > term[-1] and len(term) < max_order
        )
        return sorted(term for term in wider if term not in terms and terms >= _below(term))

    def removals(self, terms: Terms) -> list[Axes]:
        return [term for term in _highest(terms) if term not in self.required]

    def name(self, term: Axes, joint: str = ":") -> str:
        return joint.join(quote(self.names[axis]) for axis in term)

    def formula(self, terms: Terms) -> str:
        written = [self.name(term, "*") for term in _highest(terms)]
        return self.response + " + ".join(written + self.special)


def _below(term: Axes) -> set[Axes]:
    return set(combinations(term, len(term) - 1))


def _highest(terms: Terms) -> list[Axes]:
    return sorted(terms.difference(*map(_below, terms)))


def _is_special(term: Term) -> bool:
    """Not plain, and not a function of one variable, which its main effect covers."""
    variables = {name for factor in term for name in factor.variables}
    return len(variables) > 1 and any(factor.kind != "factor" for factor in term)


def _written(factor: Factor) -> str:
    option = quote(str(factor.option)) if factor.kind == "topo" else factor.option
    return str(Factor(factor.kind, tuple(map(quote, factor.variables)), option))
