"""`NonlinearModel`: any smooth function of the parameters, for log counts or for a measure."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts import loglinear_formula as formulas
from skcat._families.parts.marginal_design import StackedMeasure
from skcat._families.parts.marginal_statement import (
    compared_in,
    describe_levels,
    describe_measure,
    stack_measure,
)
from skcat._formula import Formula, warn_of_collapsed_slopes
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.statement import Labels
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._nonlinear.engine import NonlinearEngine
from skcat._nonlinear.function_term import FunctionTerm, PredictorFunction
from skcat._nonlinear.predictor import AdditivePredictor
from skcat._nonlinear.statement import NonlinearStatement, TermNames, with_joint_predictor
from skcat._nonlinear.submodels import MeasurePredictor
from skcat._table import TableData, check_crossings
from skcat._table.labels import show
from skcat._typing import Array, Axes, Sparse
from skcat.measures._binding import MeasureLike, as_measure
from skcat.measures._links import invert_link
from skcat.measures._margins import MeasureSpec


@dataclass(repr=False, eq=False)
class NonlinearModel(ConstraintFitter):
    """The log counts, or a measure of the margins, follow any smooth function of parameters.

    This is the general predictor of Bergsma (1997, chapter 6). Derivatives are found numerically.
    Degrees of freedom come from the rank of the Jacobian, and parameters that are not identified
    are NaN. Standard errors use the expected information.

    Parameters
    ----------
    predictor : callable
        Takes the parameters by keyword, and returns an array. With no `measure`, that is broadcast
        to the table's shape, with categories in the table's order. With one, it has a value for
        each stratum, margin and component of the measure: stacked in that order, or with an axis
        for each of the `strata`, for the margins and for the components, if there are several.
    start : dict
        Maps each argument of `predictor` to a number or an array, its starting value. The
        parameters are named ``phi``, or ``phi[0]``, ``phi[1]``, ….
    formula : str, optional
        Linear terms to add to the predictor: those of `LoglinearModel`, or with a `measure` those
        of `MarginalModel`. By default there are none but the constants that the sampling needs.
    margins : list, optional
        With a `measure`: its variables, or tuples of them, as in `MarginalModel`.
    measure : str, measure or callable, optional
        Model this measure of the margins, and not the log counts.
    link : {"identity", "log", "logit", "probit", "log_hyperbolic"}, default="identity"
        Applied to the `measure`.
    n_init : int, default=10
        The number of starts. The first is `start`, and the others are drawn around it.
    **shared
        The other keyword parameters of `ConstraintFitter`. The method must be ``"ml"``.

    Examples
    --------
    Hardy-Weinberg equilibrium for the blood groups A, B, AB and O (Clarke et al. 1959):

    >>> import numpy as np
    >>> from skcat import NonlinearModel, Table
    >>> def blood_groups(p, q):
    ...     r = 1 - p - q
    ...     return np.log([p**2 + 2 * p * r, q**2 + 2 * q * r, 2 * p * q, r**2])
    >>> model = NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}).fit(Table([186, 38, 13, 284]))
    >>> model.results_.params[["p", "q"]].round(4).tolist(), model.results_.df_resid
    ([0.2136, 0.0501], 1)
    """

    predictor: Callable[..., Any]
    start: Mapping[str, Any]
    _: KW_ONLY
    formula: Any = None
    margins: Any = None
    measure: MeasureLike | None = None
    link: Literal["identity", "log", "logit", "probit", "log_hyperbolic"] = "identity"
    n_init: int = 10

    def _count_column(self) -> Hashable | None:
        return formulas.count_column(self.formula) if self.measure is None else None

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        if self.measure is None:
            return formulas.compared_by(self.formula, data, tuple(range(len(data.names))))
        return compared_in(data, strata, self.margins, self.measure)

    def _state(self, study: Study) -> NonlinearStatement:
        function = PredictorFunction.of(self.predictor, self.start)
        if self.measure is not None:
            return self._state_for_measure(study, function)
        if self.margins is not None or self.link != "identity":
            raise ValueError(
                "margins and link apply to a measure, and there is none: the predictor is then of "
                'the log counts of the whole table. Give one, such as measure="logits".'
            )
        return self._state_for_table(study, function)

    def _state_for_table(self, study: Study, function: PredictorFunction) -> NonlinearStatement:
        data = study.data
        axes = tuple(range(len(data.names)))
        check_crossings(data, [axes])
        space = Margins.whole(Strata.none(data.shape))
        values = function.at_start()
        places = _broadcast_places(values, [data.shape])
        if places is None:
            raise ValueError(
                f"predictor returns the shape {values.shape}, which does not broadcast to the "
                f"table's shape {data.shape}. Its axes are {_describe_axes(data, axes)}."
            )
        places = np.where(study.saturated.uniform_table.margins(space) > 0, places, -1)
        _check_finite(values, places, lambda row: _describe_cell(data, space, row))
        formula = self._loglinear_formula(study)
        linear, labels = _loglinear_design(formula, study, space.cell_codes())
        predictor = AdditivePredictor(linear, (FunctionTerm(places, values.shape, function),))
        _check_size(predictor)
        hypothesis = with_joint_predictor(study.saturated, predictor)
        if hypothesis.needs_totals:
            raise ValueError(
                f"The formula {self.formula!r} lacks the constants for the totals that the "
                'sampling fixes. Keep its intercept, or give sampling="poisson".'
            )
        terms = formulas.in_words(formula) if formula.terms else ""
        description = (
            f"The logarithms of the expected counts follow {_with_function(terms, function)}, "
            f"whose axes are {_describe_axes(data, axes)}."
        )
        return _statement(hypothesis, description, labels, function)

    def _loglinear_formula(self, study: Study) -> Formula:
        """It need not name every variable, since the predictor may account for the others."""
        data = study.data
        strata = study.strata.axes
        if self.formula is None:
            if study.saturated.poisson:
                return Formula((), False)
            return formulas.read_formula([], data, strata, strata)
        axes = tuple(range(len(data.names)))
        try:
            formula = formulas.read_formula(self.formula, data, axes, strata)
        except formulas.UnusedVariablesError as error:
            used = tuple(axis for axis in axes if study.name(axis) not in error.names)
            formula = formulas.read_formula(self.formula, data, used, strata)
        warn_of_collapsed_slopes(formula)
        return formula

    def _state_for_measure(self, study: Study, function: PredictorFunction) -> NonlinearStatement:
        link = self.link
        if self.formula is None and as_measure(self.measure).name == "probabilities":
            # Probabilities sum to one, and a linearised predictor keeps to that only on their
            # own scale.
            function = replace(function, transform=partial(invert_link, link))
            link = "identity"
        stack = stack_measure(study, self.margins, self.measure, link)
        values = function.at_start()
        places = _stacked_places(values, stack)
        _check_finite(values, places, lambda row: f"row {row} of the stacked measure")
        if self.formula is None:
            linear = sparse.csr_array((stack.size, 0))
            labels = Labels.of()
        else:
            linear, labels = stack.formula_design(self.formula, None, "dummy")
        predictor = MeasurePredictor(linear, (FunctionTerm(places, values.shape, function),))
        _check_size(predictor)
        # The Jacobian shows the checks of small strata which parameters the strata share.
        design = sparse.csc_array(predictor.jacobian(predictor.generic))
        block = replace(stack.block(link, design, np.zeros(stack.size)), predictor=predictor)
        claim = _with_function(self.formula or "", function)
        measure = describe_measure(stack, self.link)
        description = f"{measure} follows {claim}.{describe_levels(stack)}"
        spec = MeasureSpec(stack.measure, stack.margins, self.link)
        hypothesis = replace(study.saturated, blocks=(block,))
        return _statement(hypothesis, description, labels, function, (spec,))


def _statement(
    hypothesis: Hypothesis,
    description: str,
    linear: Labels,
    function: PredictorFunction,
    measures: tuple[MeasureSpec, ...] = (),
) -> NonlinearStatement:
    names = function.names
    if repeated := set(names) & set(linear.names):
        raise ValueError(f"{repeated.pop()!r} names a parameter of the formula too. Rename it.")
    return NonlinearStatement(
        replace(hypothesis, engine=NonlinearEngine()),
        description,
        Labels.of([*linear.names, *names], linear.terms),
        measures,
        terms=(TermNames("predictor", {}, {}, parameters=tuple(names)),),
    )


def _loglinear_design(formula: Formula, study: Study, codes: Array) -> tuple[Sparse, Labels]:
    if not (formula.terms or formula.intercept):
        return sparse.csr_array((len(codes), 0)), Labels.of()
    design = formulas.as_design(formula, study, codes, "dummy")
    return design.matrix, Labels.of(design.names, design.terms)


# The shape of the predictor's values


def _broadcast_places(values: Array, shapes: Sequence[tuple[int, ...]]) -> Array | None:
    """Each row's place in `values`, which are flat, or broadcast to the first shape that fits."""
    places = np.arange(values.size).reshape(values.shape)
    if values.shape == (math.prod(shapes[0]),):
        return places
    for shape in shapes:
        with suppress(ValueError):
            return np.broadcast_to(places, shape).ravel()
    return None


def _stacked_places(values: Array, stack: StackedMeasure) -> Array:
    """Each stacked value's place in the predictor's, which may cover the empty strata too."""
    strata = stack.study.strata
    if values.shape == (stack.size,):
        return np.arange(stack.size)
    groups = tuple(strata.shape[axis] for axis in strata.axes)
    sizes = {bound.function.size for bound in stack.bounds}
    within = (len(stack.margins), *sizes) if len(sizes) == 1 else (stack.height,)
    shape = (*groups, *(size for size in within if size > 1))
    MATRIX_ENTRIES.check(math.prod(shape), "This predictor", "Return its stacked values.")
    places = _broadcast_places(values, [shape, (*groups, stack.height), (*groups, *within)])
    if places is None:
        raise ValueError(
            f"predictor returns the shape {values.shape}, but the measure has {stack.size} values. "
            "Stack them by stratum, then margin, then component, or return an array that "
            f"broadcasts to the shape {shape}."
        )
    return places.reshape(-1, stack.height)[strata.keys].ravel()


def _check_finite(values: Array, places: Array, describe: Callable[[int], str]) -> None:
    undefined = ~np.isfinite(values.ravel()[places]) & (places >= 0)
    if undefined.any():
        row = int(undefined.argmax())
        raise ValueError(
            f"predictor is not finite at start: it gives {values.ravel()[places[row]]} for "
            f"{describe(row)}. Choose a start at which it is finite."
        )


def _check_size(predictor: AdditivePredictor) -> None:
    remedy = "Merge categories, or use fewer parameters."
    FACTORED_PARAMETERS.check(predictor.n_params, "This nonlinear model", remedy)
    n_derivatives = predictor.n_rows * predictor.terms[0].n_params
    MATRIX_ENTRIES.check(n_derivatives, "Differentiating this predictor", remedy)


# Words


def _with_function(terms: str, function: PredictorFunction) -> str:
    predictor = f"a predictor in {', '.join(function.start_values)}"
    return f"{terms}, plus {predictor}" if terms else predictor


def _describe_axes(data: TableData, axes: Axes) -> str:
    return " × ".join(f"{data.names[axis]} ({show(data.labels[axis])})" for axis in axes)


def _describe_cell(data: TableData, space: Margins, row: int) -> str:
    (codes,) = space.cell_codes(np.array([row]))
    return f"the cell ({data.describe_cell(codes, tuple(range(len(codes))))})"
