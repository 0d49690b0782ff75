"""The model for one answer: a measure's logits as a linear function of the design's columns."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcat._formula.aliasing import find_aliased
from skcat._formula.covariate_design import CovariateDesign
from skcat._inference.statement import Labels
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._regression.inverse_links import (
    ContinuationInverse,
    CumulativeInverse,
    InverseLink,
    SoftmaxInverse,
)
from skcat._regression.linear_predictor import LinearPredictor
from skcat._regression.panel import Panel
from skcat._regression.rows import Rows
from skcat._table import check_order
from skcat._table.roles.answers import as_variables
from skcat._table.roles.covariates import Covariates
from skcat._typing import Array
from skcat.measures._binding import MarginInfo, Measure, as_measure, bind

# A column's weight in a combination, or a row's miss of it, below this share is rounding error.
_NEGLIGIBLE = 1e-7
_ORDINAL_INVERSES = {
    "cumulative_logits": CumulativeInverse,
    "continuation_logits": ContinuationInverse,
}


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
    """A column of the design that is left out, being this combination of the kept ones."""

    column: int
    weights: Array
    partners: Array  # the columns that have a weight


class AnswerModel:
    """The measure, the design, and the place of each named parameter among the solver's.

    The solver has the columns `kept`, made orthonormal by `mixing`. `to_named` takes its parameters
    to those of `labels`, and has a row of NaN for one whose column is left out.
    """

    def __init__(self, measure: Measure, design: CovariateDesign, rows: Rows, panel: Panel) -> None:
        self.measure = measure
        self.design = design
        self.categories = rows.response.labels
        self._bind(rows)
        shares_slopes = measure.ordinal and len(self.components) > 1
        self.is_own = np.array([term.is_own or not shares_slopes for term in design.terms])
        if shares_slopes and design.terms[0].factors:
            raise ValueError(
                f"Under {measure.name} each component needs its own intercept. Leave the 0 or -1 "
                "out of the formula."
            )
        columns = design.columns(rows.covariates, len(rows.weights))[:, panel.order]
        self._drop_aliased(columns)
        plain = LinearPredictor(
            columns[self.kept], int(self.is_own[self.kept].sum()), len(self.components)
        )
        task, remedy = "This regression", "Use fewer terms, or merge categories."
        FACTORED_PARAMETERS.check(plain.n_params, task, remedy)
        MATRIX_ENTRIES.check(len(rows.weights) * len(self.components) ** 2, task, remedy)
        self.predictor, self._to_plain = plain.orthonormal(panel.row_weights)
        self.mixing = self._to_plain[np.ix_(plain.slots[0], plain.slots[0])]
        self._label(plain.slots)

    def _bind(self, rows: Rows) -> None:
        """The measure itself names the components and fixes their signs."""
        name, labels = rows.response_name, self.categories
        if self.measure.ordinal:
            check_order(as_variables({name: rows.response}), [0], self.measure.name)
        margin = MarginInfo((name,), (labels,), lambda _: np.arange(len(labels)))
        bound: Any = bind(self.measure, margin)
        self.components = bound.labels
        shares = np.bincount(rows.response.codes, rows.weights) / rows.weights.sum()
        self.overall = bound.function.value(shares[None])[0]
        kind = _ORDINAL_INVERSES.get(self.measure.name)
        self.inverse: InverseLink = kind() if kind else SoftmaxInverse(bound.function.contrasts)

    def _drop_aliased(self, columns: Array) -> None:
        """Own columns come first, as the predictor has them, and so are the last to be dropped."""
        order = np.argsort(~self.is_own, kind="stable")
        # The triangular factor has the same dependencies as the columns, and is small.
        root = np.asarray(np.linalg.qr(columns[order].T, mode="r"))
        is_aliased = find_aliased(sparse.csc_array((len(root), 0)), sparse.csc_array(root))
        self.kept, self.aliases = order[~is_aliased], []
        if not len(self.kept):
            raise ValueError("Every column of the formula's design is zero.")
        lengths = np.linalg.norm(root[:, ~is_aliased], axis=0)
        for column, target in zip(order[is_aliased], root.T[is_aliased], strict=True):
            if self.design.is_spare(column):
                continue
            weights = np.linalg.lstsq(root[:, ~is_aliased] / lengths, target)[0]
            is_partner = np.abs(weights) > _NEGLIGIBLE * np.linalg.norm(target)
            weights = np.where(is_partner, weights / lengths, 0.0)
            self.aliases.append(Alias(int(column), weights, np.sort(self.kept[is_partner])))

    def _label(self, slots: Array) -> None:
        names: list[str] = []
        places, self.column_of = [], []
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
        self.to_named = np.vstack([self._to_plain, np.full(len(self._to_plain), np.nan)])[places]

    def predictor_of(self, covariates: Covariates, n_rows: int) -> tuple[LinearPredictor, Array]:
        """The solver's predictor for new rows, and whether each keeps the fitted rows' aliases.

        The fit says nothing of a row that does not, such as one in an interaction's empty cell.
        """
        columns, own = self.design.columns(covariates, n_rows), self.predictor
        kept, is_covered = columns[self.kept], np.ones(n_rows, dtype=bool)
        for column, weights, _ in self.aliases:
            scale = np.abs(columns[column]) + np.abs(weights) @ np.abs(kept).max(axis=1)
            is_covered &= np.abs(columns[column] - weights @ kept) <= _NEGLIGIBLE * scale
        return LinearPredictor(self.mixing.T @ kept, own.n_own, own.n_components), is_covered
