"""The model for one answer: a measure as a linear function of the design's columns."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skcat._formula.covariate_design import CovariateDesign
from skcat._inference.statement import Labels
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import solve_definite
from skcat._regression.design_matrix import DesignMatrix, design_matrix
from skcat._regression.inverse_links import (
    BinaryInverse,
    ContinuationInverse,
    CumulativeInverse,
    InverseLink,
    SoftmaxInverse,
)
from skcat._regression.linear_predictor import LinearPredictor
from skcat._regression.links import ProbabilityLink
from skcat._regression.panel import Panel
from skcat._regression.rows import Rows
from skcat._table import check_order
from skcat._table.labels import show
from skcat._table.reading.columns import Column
from skcat._table.roles.answers import as_variables
from skcat._table.roles.covariates import Covariates
from skcat._typing import Array
from skcat.measures._binding import MarginInfo, Measure, as_measure, bind

# A column's weight in a combination, or a row's miss of it, below this share is rounding error.
_NEGLIGIBLE = 1e-7


def find_measure(spec: Any) -> Measure:
    try:
        if (measure := as_measure(spec)).is_logit:
            return measure
    except ValueError:
        pass
    raise ValueError(
        "measure must be one of 'logits', 'cumulative_logits', 'adjacent_logits', "
        f"'continuation_logits', not {spec!r:.60}."
    )


class Alias(NamedTuple):
    """A column of the design that is left out, since this `contrast` of the columns is zero.

    The contrast is −1 at that column.
    """

    column: int
    contrast: Array


class AnswerModel:
    """The measure, the design, and the place of each named parameter among the solver's.

    The solver has the columns `kept`, made orthonormal by `mixing` (sparse ones only roughly),
    so that no covariate's unit or origin can harm it, and one tolerance suits every parameter.
    `to_named` takes its parameters to those of `labels`, and has a row of NaN for one whose column
    is left out.
    """

    def __init__(
        self,
        measure: Measure,
        link: ProbabilityLink,
        design: CovariateDesign,
        rows: Rows,
        panel: Panel,
        own_terms: Collection[str] = (),
    ) -> None:
        """`own_terms` get a parameter for each component, though the formula does not ask it."""
        self.measure = measure
        self.design = design
        self.categories = rows.response.labels
        self._offset = rows.offset
        self._bind(rows, link)
        shares_slopes = measure.ordinal and len(self.components) > 1
        self.is_own = np.array(
            [term.is_own or term.name in own_terms or not shares_slopes for term in design.terms]
        )
        if shares_slopes and design.terms[0].factors:
            raise ValueError(
                f"Under {measure.name} each component needs its own intercept. Leave the 0 or -1 "
                "out of the formula."
            )
        self.predictor = self._fitted_predictor(rows, panel)
        self._label()

    def _bind(self, rows: Rows, link: ProbabilityLink) -> None:
        """The measure itself names the components and fixes their signs."""
        name = rows.response_name
        labels = self.categories
        if self.measure.ordinal:
            check_order(as_variables({name: rows.response}), [0], self.measure.name)
        margin = MarginInfo((name,), (labels,), lambda _: np.arange(len(labels)))
        bound: Any = bind(self.measure, margin)
        self.components = bound.labels
        shares = np.bincount(rows.response.codes, rows.weights) / rows.weights.sum()
        logits = bound.function.value(shares[None])[0]
        self.overall = logits if link.name == "logit" else link.quantile(special.expit(logits))
        self.inverse = self._inverse_link(link, bound.function, name)

    def _inverse_link(self, link: ProbabilityLink, function: Any, response: str) -> InverseLink:
        measure = self.measure.name
        if len(self.categories) == 2:
            is_second = function.value(np.array([[0.25, 0.75]])).item() > 0
            return BinaryInverse(link, event=int(is_second))
        problem = f"link={link.name!r} is for two categories"
        if np.isfinite(link.highest):
            raise ValueError(
                f"{problem}, but {response!r} has {len(self.categories)}. Merge them into two, or "
                "use link='logit', and results.effects for ratios or differences."
            )
        if measure == "cumulative_logits":
            return CumulativeInverse(link)
        if measure == "continuation_logits":
            return ContinuationInverse(link)
        if link.name != "logit":
            raise ValueError(
                f"Under measure={measure!r}, {problem}, but {response!r} has "
                f"{len(self.categories)}. Use link='logit'; or, if they are ordered, "
                "measure='cumulative_logits' or 'continuation_logits'."
            )
        return SoftmaxInverse(function.contrasts)

    def _offset_of(self, covariates: Covariates, rows: Array | slice) -> Array | float:
        if self._offset is None:
            return 0.0
        if isinstance(offset := covariates[self._offset], Column):
            raise ValueError(
                f"The offset {self._offset!r} must be numbers, but it holds the labels "
                f"{show(offset.labels, 6)}. Convert it with astype(float)."
            )
        return offset[rows]

    def _matrix_of(self, covariates: Covariates, n_rows: int) -> DesignMatrix:
        is_sparse = self.design.is_sparse
        return design_matrix(*self.design.split_columns(covariates, n_rows, is_sparse), is_sparse)

    def _fitted_matrix(self, rows: Rows, panel: Panel) -> DesignMatrix:
        matrix = self._matrix_of(rows.covariates, len(rows.weights))
        matrix.reorder(panel.order)
        return matrix

    def _fitted_predictor(self, rows: Rows, panel: Panel) -> LinearPredictor:
        """Choose the columns `kept` and their `mixing`, and find the `aliases` of the others."""
        matrix = self._fitted_matrix(rows, panel)
        # Own columns come first, as the predictor has them, and so are the last to be dropped.
        order = np.argsort(~self.is_own, kind="stable")
        factor = matrix.triangular_factor(panel.row_weights)
        is_aliased = matrix.find_aliased(order, factor)
        self.kept = order[~is_aliased]
        if not len(self.kept):
            raise ValueError("Every column of the formula's design is zero.")
        aliased = np.array([c for c in order[is_aliased] if not self.design.is_spare(c)], dtype=int)
        left_out = matrix.select(aliased)
        self.mixing = matrix.find_mixing(self.kept, factor)
        matrix = matrix.mixed(self.kept, self.mixing)
        self.aliases = list(self._aliases(matrix, left_out, aliased, panel.row_weights))
        n_components = len(self.components)
        n_own = int(self.is_own[self.kept].sum())
        offset = self._offset_of(rows.covariates, panel.order)
        predictor = LinearPredictor(matrix, n_own, n_components, offset)
        task = "This regression"
        remedy = "Use fewer terms, or merge categories."
        FACTORED_PARAMETERS.check(predictor.n_params, task, remedy)
        MATRIX_ENTRIES.check(len(rows.weights) * n_components**2, task, remedy)
        return predictor

    def _aliases(
        self, matrix: DesignMatrix, left_out: DesignMatrix, columns: Array, weights: Array
    ) -> Iterator[Alias]:
        """Regress each of the `columns` that are `left_out` on the solver's `matrix`."""
        if not len(columns):
            return
        weights = weights / weights.sum()
        gram = matrix.gram(weights)
        unmixing = np.linalg.inv(self.mixing)
        lengths = np.sqrt((unmixing * (gram @ unmixing)).sum(axis=0))
        products = [matrix.cross(left_out.times(unit) * weights) for unit in np.eye(len(columns))]
        fits = solve_definite(gram, np.transpose(products)).T
        for column, fit, product in zip(columns.tolist(), fits, products, strict=True):
            slopes = self.mixing @ fit
            is_partner = np.abs(slopes) * lengths > _NEGLIGIBLE * np.sqrt(abs(fit @ product))
            contrast = np.zeros(len(self.design.names))
            contrast[self.kept] = slopes * is_partner
            contrast[column] = -1.0
            yield Alias(column, contrast)

    def _label(self) -> None:
        slots = self.predictor.slots
        names: list[str] = []
        places = []
        self.column_of = []
        terms: dict[str, list[int]] = {}
        among_kept = {column: at for at, column in enumerate(self.kept.tolist())}
        for column, (name, term) in enumerate(
            zip(self.design.names, self.design.terms, strict=True)
        ):
            if column not in among_kept and self.design.is_spare(column):
                continue
            has_several = self.is_own[column] and len(self.components) > 1
            endings = [f"[{label}]" for label in self.components] if has_several else [""]
            for component, ending in enumerate(endings):
                terms.setdefault(term.name, []).append(len(names))
                names.append(name + ending)
                places.append(slots[component, among_kept[column]] if column in among_kept else -1)
                self.column_of.append(column)
        self.labels = Labels.of(names, terms)
        to_kept = self.predictor.for_params(self.mixing)
        self.to_named = np.vstack([to_kept, np.full(len(to_kept), np.nan)])[places]

    def predictor_with(self, is_chosen: Array, rows: Rows, panel: Panel) -> LinearPredictor:
        """The predictor of the fitted rows with only some of the columns `kept`."""
        chosen = self.kept[is_chosen]
        matrix = self._fitted_matrix(rows, panel)
        mixing = matrix.find_mixing(chosen, matrix.triangular_factor(panel.row_weights))
        n_own = int(self.is_own[chosen].sum())
        return replace(self.predictor, matrix=matrix.mixed(chosen, mixing), n_own=n_own)

    def predictor_of(self, covariates: Covariates, n_rows: int) -> tuple[LinearPredictor, Array]:
        """The solver's predictor for new rows, and whether each keeps the fitted rows' aliases.

        The fit says nothing of a row that does not, such as one in an interaction's empty cell.
        """
        matrix = self._matrix_of(covariates, n_rows)
        is_covered = np.ones(n_rows, dtype=bool)
        largest = matrix.largest()[self.kept] if self.aliases else np.zeros(0)
        for _, contrast in self.aliases:
            size = np.abs(contrast[self.kept]) @ largest
            is_covered &= np.abs(matrix.times(contrast)) <= _NEGLIGIBLE * size
        matrix = matrix.mixed(self.kept, self.mixing)
        offset = self._offset_of(covariates, slice(None))
        return replace(self.predictor, matrix=matrix, offset=offset), is_covered
