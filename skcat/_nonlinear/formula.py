"""A formula with log-multiplicative terms, as a predictor with names for its parameters."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from skcat._estimators.study import Study
from skcat._families.parts.loglinear_formula import as_design
from skcat._formula import Factor, Formula, close_hierarchy, contrast_names, term_name
from skcat._formula.coding import MULTIPLICATIVE
from skcat._inference.statement import Labels
from skcat._limits import FACTORED_PARAMETERS
from skcat._nonlinear.associations import Association
from skcat._nonlinear.predictor import Predictor
from skcat._nonlinear.terms import Homogeneous, RowColumn, Term, Unidiff
from skcat._table import TableData
from skcat._typing import Array


class Named(NamedTuple):
    predictor: Predictor
    labels: Labels
    associations: tuple[Association, ...]


def split_formula(formula: Formula) -> tuple[Formula, list[Factor]]:
    """The linear terms, with all that the others bring in; and the log-multiplicative terms."""
    linear: list[tuple[Factor, ...]] = []
    factors: dict[tuple[bool, frozenset[str], tuple[str, ...]], Factor] = {}
    for term in formula.terms:
        if not any(factor.kind in MULTIPLICATIVE for factor in term):
            linear.append(term)
            continue
        if len(term) > 1:
            raise ValueError(
                f"A log-multiplicative term must stand alone, but the formula has {term_name(term)}"
                ". For an association whose strength differs by layer, use unidiff(a, b, layer)."
            )
        (factor,) = term
        row, column, *layer = (Factor("factor", (name,)) for name in factor.variables)
        linear += [(row, *layer), (column, *layer)]
        key = factor.kind == "rc", frozenset(factor.variables[:2]), factor.variables[2:]
        if factors.setdefault(key, factor) is not factor:
            raise ValueError(
                f"The formula has both {factors[key]} and {factor}, which cannot be told apart. "
                "Keep one; rc(a, b, 2) has two dimensions."
            )
    if not factors:
        raise ValueError(
            "The formula has no rc(a, b), homogeneous(a, b) or unidiff(a, b, layer) term. Add one, "
            "or use LoglinearModel."
        )
    terms = close_hierarchy(linear) if formula.intercept else tuple(dict.fromkeys(linear))
    return replace(formula, terms=terms), list(factors.values())


def as_predictor(formula: Formula, study: Study, codes: Array, coding: str, levels: Any) -> Named:
    """The predictor of the cells in `codes`."""
    linear, factors = split_formula(formula)
    design = as_design(linear, study, codes, coding, levels)
    terms = tuple(_as_term(factor, study.data, codes, coding) for factor in factors)
    predictor = Predictor(design.matrix, terms)
    FACTORED_PARAMETERS.check(
        predictor.n_params, "This log-multiplicative model", "Merge categories, or drop terms."
    )
    places, associations = {name: place for place, name in enumerate(design.names)}, []
    for factor, term, span in zip(factors, terms, predictor.spans, strict=True):
        association, own = _name_parameters(factor, term, study.data)
        places |= {name: span.start + int(place) for name, place in own.items()}
        associations.append(association)
    # No Wald test that a whole term is zero is valid, so these terms are not among the labels'.
    labels = Labels(list(places), list(places.values()), design.terms)
    return Named(predictor, labels, tuple(associations))


def _as_term(factor: Factor, data: TableData, codes: Array, coding: str) -> Term:
    axes = [_axis(data, name) for name in factor.variables]
    own, shape = codes[:, axes].astype(np.intp), tuple(data.shape[axis] for axis in axes)
    n_dimensions, most = int(factor.option or 1), min(shape[:2]) - 1
    if n_dimensions > most:
        raise ValueError(
            f"{factor} asks for {n_dimensions} dimension{'s' * (n_dimensions > 1)}, but a table "
            f"of {shape[0]} × {shape[1]} categories holds at most {most}."
        )
    if factor.kind == "unidiff":
        return Unidiff(own, shape, coding)
    return (Homogeneous if factor.kind == "homogeneous" else RowColumn)(own, shape, n_dimensions)


def _axis(data: TableData, name: str) -> int:
    return [str(each) for each in data.names].index(name)


def _name_parameters(
    factor: Factor, term: Term, data: TableData
) -> tuple[Association, dict[str, int]]:
    """The term's association, and the place of each parameter that it reports."""
    axes = [_axis(data, name) for name in factor.variables]
    variables = [(data.names[axis], data.labels[axis]) for axis in axes]
    if isinstance(term, Unidiff):
        return _name_layers(str(factor), term, variables)
    assert isinstance(term, RowColumn)
    association, names = Association(str(factor), {}, {}), {}
    for dimension, (phi, *scales) in enumerate(zip(*term.places(), strict=True), 1):
        prefix = f"{factor}[{dimension}]" if term.n_dimensions > 1 else str(factor)
        association.strengths[dimension] = names[phi] = f"{prefix}:phi"
        for (variable, labels), places in zip(variables, scales, strict=True):
            for label, place in zip(labels, places, strict=True):
                name = names.setdefault(place, f"{prefix}:{variable}[{label}]")
                association.scores[dimension, variable, label] = name
    return association, {name: place for place, name in names.items()}


def _name_layers(
    name: str, term: Unidiff, variables: list[tuple[Any, tuple]]
) -> tuple[Association, dict[str, int]]:
    *pair, (layer, layers) = variables
    beta, psi = term.places()
    strengths = {label: f"{name}:{layer}[{label}]" for label in layers}
    rows, columns = (contrast_names(str(each), labels, term.coding) for each, labels in pair)
    coded = psi[1:, 1:] if term.coding == "dummy" else psi[:-1, :-1]
    names = [*strengths.values(), *(f"{name}:{a}:{b}" for b, a in product(columns, rows))]
    places = dict(zip(names, np.append(beta, coded.T), strict=True))
    return Association(name, strengths, {}, layer), places


def check_room(named: Named, cells: Array) -> None:
    """Refuse a term whose last dimension adds nothing on the `cells` that can be positive."""
    predictor = named.predictor.on(cells)
    for association, simpler in zip(named.associations, predictor.simpler(), strict=True):
        if simpler.rank == predictor.rank:
            raise ValueError(
                f"{association.last_part} adds nothing that the table can hold: on the cells that "
                "are possible, and whose categories are not empty, the rest of the formula already "
                "gives any pattern that it could. Use fewer dimensions, or drop the other terms in "
                "its variables."
            )
