"""The models that a stepwise search can visit, the steps between them, and their formulas.

A hierarchical model is a set of terms. It is decomposable if its highest terms are the cliques of a
chordal graph. It stays so when an edge that lies in one clique only is dropped, or when two
variables are joined whose common neighbours separate them (Frydenberg and Lauritzen 1989).
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeAlias

from skcat._cells.tree.junction_tree import junction_tree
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
    def from_model(cls, model: LoglinearModel, data: TableData, strata: Axes) -> Self:
        """`given` holds the plain terms of the model's own formula."""
        names = [str(name) for name in data.names]
        axes = tuple(sorted(model._axes(data)))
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
        absent = sorted(term for term in wider if term not in terms and terms >= _lower_terms(term))
        return [Step("add", term) for term in absent]

    def removals(self, terms: Terms) -> list[Step]:
        return [Step("drop", term) for term in highest(terms) if term not in self.required]

    def name(self, term: Axes, separator: str = ":") -> str:
        return separator.join(self._quoted[axis] for axis in term)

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


def _lower_terms(term: Axes) -> set[Axes]:
    return set(combinations(term, len(term) - 1))


def highest(terms: Terms) -> list[Axes]:
    """The terms that lie within no other."""
    return sorted(terms.difference(*map(_lower_terms, terms)))


def _is_special(term: Term) -> bool:
    """Not plain, and not a function of one variable, which its main effect covers."""
    variables = {name for factor in term for name in factor.variables}
    return len(variables) > 1 and any(factor.kind != "factor" for factor in term)


def _written(factor: TermFactor) -> str:
    option = quote(str(factor.option)) if factor.kind == "topo" else factor.option
    return str(TermFactor(factor.kind, tuple(map(quote, factor.variables)), option))


class DecomposableModels(Hierarchies):
    """The decomposable ones among them. A step adds or drops one edge of the graph."""

    def check_start(self) -> None:
        if self.special:
            raise ValueError(
                f"A model with the special term {self.special[0]} is not decomposable. Leave it "
                "out of the formula, or use decomposable=False."
            )
        for clique in junction_tree(tuple(highest(self.given))).cliques:
            if clique not in self.given:
                raise ValueError(
                    "The search starts from the estimator's formula, which is not decomposable: "
                    f"it has a loop that needs a term such as {self.name(clique, '*')}. Leave "
                    "out the formula, or use decomposable=False."
                )

    def additions(self, terms: Terms, max_order: int) -> list[Step]:
        neighbours: dict[int, set[int]] = {axis: set() for axis in self.axes}
        for first, second in (term for term in terms if len(term) == 2):
            neighbours[first].add(second)
            neighbours[second].add(first)
        tree = junction_tree(tuple(highest(terms)))
        separators = sorted({tree.separator(clique) for clique in range(len(tree.cliques))})
        return [
            Step("add", pair, given)
            for given in separators
            if len(given) + 2 <= max_order
            for pair in _pairs_separated_by(given, neighbours)
        ]

    def removals(self, terms: Terms) -> list[Step]:
        cliques = highest(terms)
        n_cliques = Counter(pair for clique in cliques for pair in combinations(clique, 2))
        return [
            Step("drop", pair, tuple(axis for axis in clique if axis not in pair))
            for clique in cliques
            for pair in combinations(clique, 2)
            if n_cliques[pair] == 1 and pair not in self.required
        ]


def _pairs_separated_by(given: Axes, neighbours: dict[int, set[int]]) -> list[Axes]:
    """The pairs of common neighbours of `given` that no path joins but through `given`."""
    common = sorted(set(neighbours).intersection(*(neighbours[axis] for axis in given)))
    side: dict[int, int] = dict.fromkeys(given, -1)
    for origin in common:
        waiting = [origin]
        while waiting:
            if (axis := waiting.pop()) not in side:
                side[axis] = origin
                waiting += neighbours[axis]
    return [pair for pair in combinations(common, 2) if side[pair[0]] != side[pair[1]]]
