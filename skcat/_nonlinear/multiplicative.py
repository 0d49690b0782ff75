"""`LogMultiplicativeModel`: association models whose scores or strengths are estimated."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._checks import is_collection
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts import loglinear_formula as formulas
from skcat._formula import (
    Formula,
    TermFactor,
    close_hierarchy,
    contrast_names,
    quote,
    term_name,
    warn_of_collapsed_slopes,
)
from skcat._formula.coding import COMPARISONS, MULTIPLICATIVE, check_coding
from skcat._hypothesis.block import Block, logarithms
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.statement import Labels
from skcat._limits import CONSTRAINTS, FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._nonlinear.engine import NonlinearEngine
from skcat._nonlinear.predictor import AdditivePredictor
from skcat._nonlinear.results import MultiplicativeResults
from skcat._nonlinear.statement import NonlinearStatement, TermNames, with_joint_predictor
from skcat._nonlinear.terms import Homogeneous, RowColumn, Unidiff
from skcat._table import TableData, check_crossings
from skcat._typing import Array, Axes, Coding
from skcat.measures._binding import as_measure
from skcat.measures._margins import MeasureSpec, find_axes, margin_name

# The name under which a formula knows which of several margins a cell is in.
_MARGIN = "margin"


class NamedPredictor(NamedTuple):
    predictor: AdditivePredictor
    labels: Labels
    terms: tuple[TermNames, ...]


@dataclass(repr=False, eq=False)
class LogMultiplicativeModel(ConstraintFitter):
    """A loglinear model with association terms whose scores or strengths are estimated.

    Parameters
    ----------
    formula : str, optional
        A formula of `LoglinearModel` with one or more of these terms. By default it is ``rc`` of
        a table of two variables.

        - ``rc(a, b)`` is φ μ(a) ν(b) (Goodman 1979), and ``rc(a, b, 2)`` a sum of two such.
        - ``homogeneous(a, b)`` is φ μ(a) μ(b), for variables with the same categories.
        - ``unidiff(a, b, layer)`` is β(layer) ψ(a, b) (Erikson and Goldthorpe 1992; Xie 1992).

        The first two bring in ``a + b``, and the last ``a*layer + b*layer``.
    margin : list of variables, or list of such lists, optional
        Model this margin only, and leave the rest of the table free. Several margins follow one
        formula, which names the variables of the first. Each keeps one-way distributions of its
        own, and shares all other terms but those crossed with the factor ``margin``.
    coding : {"dummy", "effect"}, default="dummy"
        Contrasts with the first category, or with the mean of all.
    levels : dict, optional
        The matrix of each ``topo`` term, as in `LoglinearModel`.
    n_init : int, default=10
        The number of starts. The first is from the singular values of the log table.
    **shared
        The other keyword parameters of `ConstraintFitter`. The method must be ``"ml"``.

    Attributes
    ----------
    results_ : MultiplicativeResults
        With ``scores`` and ``strengths``.

    Examples
    --------
    >>> from skcat import LogMultiplicativeModel
    >>> from skcat.datasets import load_mental_health
    >>> results = LogMultiplicativeModel("rc(ses, health)").fit(load_mental_health()).results_
    >>> round(results.deviance, 4), results.df_resid
    (3.5706, 8)
    >>> results.scores.xs("health", level="variable")["estimate"].round(2).tolist()
    [-1.68, -0.14, 0.14, 1.41]
    """

    formula: Any = None
    _: KW_ONLY
    margin: Any = None
    coding: Coding = "dummy"
    levels: Any = None
    n_init: int = 10

    if TYPE_CHECKING:
        results_: MultiplicativeResults = field(init=False)

    def _count_column(self) -> Hashable | None:
        return formulas.count_column(self.formula)

    def _margins(self, data: TableData) -> tuple[Axes, ...]:
        if self.margin is None:
            return (tuple(range(len(data.names))),)
        are_several = is_collection(self.margin) and any(map(is_collection, self.margin))
        given = self.margin if are_several else [self.margin]
        margins = tuple(find_axes(data, margin, "margin") for margin in given)
        if len({*map(len, margins)}) > 1 or len({*margins}) < len(margins):
            raise ValueError(
                "The margins must differ, and have equally many variables, in corresponding "
                f"order, but they are {self.margin!r}."
            )
        return margins

    def _read(self, data: TableData, strata: Axes) -> tuple[Formula, TableData]:
        """The formula, and the variables that it may name."""
        first, *others = margins = self._margins(data)
        text = self.formula
        if text is None:
            if len(first) != 2:
                raise ValueError(
                    f"With no formula the table must have two variables, not {len(first)}. Give "
                    'one, such as "rc(a, b) + c", or name two variables in margin=.'
                )
            text = "rc({}, {})".format(*(quote(str(data.names[axis])) for axis in first))
        if not isinstance(text, str):
            raise TypeError(f'formula must be text, such as "rc(a, b)", or None, not {text!r}.')
        if not others:
            return formulas.read_formula(text, data, first, strata), data
        stacked = _with_margin_factor(data, margins)
        axis = len(data.names)
        names = [quote(str(data.names[each])) for each in first]
        text = f"{text} + ({' + '.join(names)}) * {_MARGIN}"
        return formulas.read_formula(text, stacked, (*first, axis), strata), stacked

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        """Each variable goes with its counterparts in the other margins."""
        formula, _ = self._read(data, strata)
        margins = self._margins(data)
        groups = {str(data.names[axes[0]]): axes for axes in zip(*margins, strict=True)}
        compared = [f.variables for f in formula.factors if f.kind in (*COMPARISONS, "homogeneous")]
        joined = [sum((groups.get(name, ()) for name in names), ()) for names in compared]
        distinct = [tuple(dict.fromkeys(axes)) for axes in (*groups.values(), *joined)]
        return [axes for axes in distinct if len(axes) > 1]

    def _state(self, study: Study) -> NonlinearStatement:
        check_coding(self.coding)
        data = study.data
        margins = self._margins(data)
        formula, variables = self._read(data, study.strata.axes)
        warn_of_collapsed_slopes(formula)
        is_whole = len(margins) == 1 and len(margins[0]) == len(data.names)
        if is_whole:
            check_crossings(data, margins)
            space = Margins.whole(Strata.none(data.shape))
        else:
            space = Margins(Strata.none(data.shape), margins)
            task = "A log-multiplicative model of margins"
            CONSTRAINTS.check(space.size, task, "Fit it to table.margin(…).")
        named = _as_predictor(
            formula, replace(study, data=variables), _codes(space), self.coding, self.levels
        )
        _check_dimensions(named, _may_be_positive(study, space))
        if is_whole:
            hypothesis = with_joint_predictor(study.saturated, named.predictor)
        else:
            hypothesis = _on_margins(study.saturated, space, named)
        hypothesis = replace(hypothesis, engine=NonlinearEngine())
        names = " and ".join(margin_name(data, axes) for axes in margins)
        where = "" if is_whole else f" in the margin{'s' * (len(margins) > 1)} {names}"
        spec = () if is_whole else (MeasureSpec(as_measure("frequencies"), margins, pooled=True),)
        return NonlinearStatement(
            hypothesis,
            f"The logarithms of the expected counts{where} follow {formulas.in_words(formula)}.",
            named.labels,
            spec,
            terms=named.terms,
        )


def _with_margin_factor(data: TableData, margins: tuple[Axes, ...]) -> TableData:
    """The table's variables with no rows, and a last one whose categories are the margins."""
    if any(data.names[axis] == _MARGIN for axis in margins[0]):
        raise ValueError(
            f"With several margins a formula has the factor {_MARGIN!r}. Rename the variable of "
            "that name."
        )
    # A variable outside the first margin is never named, but may have the factor's name.
    names = tuple(f"{name} " if name == _MARGIN else name for name in data.names)
    labels = tuple(margin_name(data, axes) for axes in margins)
    nothing = np.zeros((0, len(names) + 1), dtype=np.intp)
    return TableData(
        (*names, _MARGIN),
        (*data.labels, labels),
        nothing,
        np.zeros(0),
        nothing,
        (*data.ordered, True),
    )


def _codes(space: Margins) -> Array:
    """The cells of each margin in the first one's variables, with the margin's number last."""
    cells = Margins(space.strata, space.axes[:1]).cell_codes()
    numbers = np.repeat(np.arange(len(space.axes)), len(cells))
    return np.column_stack([np.tile(cells, (len(space.axes), 1)), numbers])


def _may_be_positive(study: Study, space: Margins) -> Array:
    """Marks the cells of `space` that are possible, and lie in no empty category."""
    data = study.data
    codes = _codes(space)
    marks = study.saturated.uniform_table.margins(space) > 0
    for counterparts in zip(*space.axes, strict=True):
        seen = data.codes[:, list(counterparts)]
        marks &= np.isin(codes[:, counterparts[0]], seen) | (seen < 0).all()
    return marks


def _on_margins(saturated: Hypothesis, space: Margins, named: NamedPredictor) -> Hypothesis:
    block = Block(
        space.axes,
        (logarithms(space.size // len(space.axes)),) * len(space.axes),
        named.predictor.placeholder_design(),
        np.zeros(space.size),
        on_counts=True,
        pooled=True,
        predictor=named.predictor,
    )
    return replace(saturated, blocks=(block,))


# From the formula to the predictor


def _split_formula(formula: Formula) -> tuple[Formula, list[TermFactor]]:
    """The linear terms, with all that the others bring in; and the log-multiplicative terms."""
    linear: list[tuple[TermFactor, ...]] = []
    factors: dict[tuple[bool, frozenset[str], tuple[str, ...]], TermFactor] = {}
    for term in formula.terms:
        if not any(factor.kind in MULTIPLICATIVE for factor in term):
            linear.append(term)
            continue
        if len(term) > 1:
            raise ValueError(
                f"A log-multiplicative term must stand alone, but the formula has {term_name(term)}"
                ". For an association whose strength differs by layer, use unidiff(a, b, layer), "
                "or NonlinearModel if it is a product of scores."
            )
        (factor,) = term
        row, column, *layer = (TermFactor("factor", (name,)) for name in factor.variables)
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


def _as_predictor(
    formula: Formula, study: Study, codes: Array, coding: str, levels: Any
) -> NamedPredictor:
    """The predictor of the cells in `codes`."""
    linear, factors = _split_formula(formula)
    design = formulas.as_design(linear, study, codes, coding, levels)
    terms = tuple(_as_term(factor, study.data, codes, coding) for factor in factors)
    predictor = AdditivePredictor.of(design.matrix, terms)
    task = "This log-multiplicative model"
    remedy = "Merge categories, or drop terms."
    if predictor.layers is None:
        FACTORED_PARAMETERS.check(predictor.n_params, task, remedy)
    else:
        MATRIX_ENTRIES.check(predictor.n_params**2, task, remedy)
    places = {name: place for place, name in enumerate(design.names)}
    associations = []
    for factor, term, (_, span) in zip(factors, terms, predictor.placed_terms, strict=True):
        association, own = _name_parameters(factor, term, study.data)
        places |= {name: span.start + int(place) for name, place in own.items()}
        associations.append(association)
    # No Wald test that a whole term is zero is valid, so these terms are not among the labels'.
    labels = Labels(list(places), list(places.values()), design.terms)
    return NamedPredictor(predictor, labels, tuple(associations))


def _as_term(factor: TermFactor, data: TableData, codes: Array, coding: str) -> RowColumn | Unidiff:
    axes = [_axis(data, name) for name in factor.variables]
    own = codes[:, axes].astype(np.intp)
    shape = tuple(data.shape[axis] for axis in axes)
    n_dimensions = int(factor.option or 1)
    most = min(shape[:2]) - 1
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
    factor: TermFactor, term: RowColumn | Unidiff, data: TableData
) -> tuple[TermNames, dict[str, int]]:
    """The term's names, and the place of each parameter that it reports."""
    axes = [_axis(data, name) for name in factor.variables]
    variables = [(data.names[axis], data.labels[axis]) for axis in axes]
    if isinstance(term, Unidiff):
        return _name_layers(str(factor), term, variables)
    association = TermNames(str(factor), {}, {})
    names = {}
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
) -> tuple[TermNames, dict[str, int]]:
    *pair, (layer, layers) = variables
    beta, psi = term.places()
    strengths = {label: f"{name}:{layer}[{label}]" for label in layers}
    rows, columns = (contrast_names(str(each), labels, term.coding) for each, labels in pair)
    coded = psi[1:, 1:] if term.coding == "dummy" else psi[:-1, :-1]
    names = [*strengths.values(), *(f"{name}:{a}:{b}" for b, a in product(columns, rows))]
    places = dict(zip(names, np.append(beta, coded.T), strict=True))
    return TermNames(name, strengths, {}, layer), places


def _check_dimensions(named: NamedPredictor, cells: Array) -> None:
    """Refuse a term whose last dimension adds nothing on the `cells` that can be positive."""
    predictor = named.predictor.on(cells)
    for number, association in enumerate(named.terms):
        if predictor.simpler(number).rank == predictor.rank:
            raise ValueError(
                f"{association.last_part} adds nothing that the table can hold: on the cells that "
                "are possible, and whose categories are not empty, the rest of the formula already "
                "gives any pattern that it could. Use fewer dimensions, or drop the other terms in "
                "its variables."
            )
