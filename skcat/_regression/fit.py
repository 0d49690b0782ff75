"""One fit from its rows to its estimates, with what is needed to report it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcat._regression.core.independence import Independent
from skcat._regression.core.panel import Panel
from skcat._regression.core.problem import Estimate, Problem
from skcat._regression.design import Design
from skcat._regression.formula import Terms
from skcat._regression.methods import Choice, estimate
from skcat._regression.model import AnswerModel
from skcat._regression.rows import Roles, Rows, as_variables
from skcat._table import check_order
from skcat._typing import Array
from skcat.measures._measure import Measure

# A parameter with more than this share of its direction among the flat ones has no estimate.
_FLAT_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class RegressionFit:
    formula: str
    roles: Roles
    rows: Rows
    model: AnswerModel
    problem: Problem
    asked: Choice
    choice: Choice  # with no association if no subject has two answers
    start: Independent
    estimate: Estimate

    @property
    def n_subjects(self) -> float:
        return float(self.problem.panel.weights.sum())

    @cached_property
    def probabilities(self) -> Array:
        """Of the panel's rows."""
        return self.problem.probabilities(self.estimate.params)

    @cached_property
    def is_unbounded(self) -> Array:
        """True for each named parameter that separation leaves with no finite, unique estimate."""
        return self.is_flat(self.model.to_named)

    def is_flat(self, directions: Array) -> Array:
        """Whether each row, as a function of the parameters, changes where the likelihood won't."""
        along = np.linalg.norm(directions @ self.start.flat, axis=-1)
        return along > _FLAT_SHARE * np.linalg.norm(directions, axis=-1)


def fit_regression(
    formula: str, terms: Terms, roles: Roles, rows: Rows, measure: Measure, asked: Choice
) -> RegressionFit:
    response = rows.response
    panel = Panel(response.codes, len(response.labels), rows.subjects, rows.times, rows.weights)
    choice = asked if panel.largest > 1 else replace(asked, association="independence")
    choice.check(panel, measure.ordinal)
    if choice.association == "ar1" and rows.time_labels is not None:
        check_order(as_variables({str(roles.time): rows.time_labels}), [0], "association='ar1'")
    design = Design(terms, rows)
    model = AnswerModel(
        measure, design, design.columns(rows.covariates, len(rows.weights))[:, panel.order], rows
    )
    problem = Problem(panel, model.predictor, model.inverse)
    start, found = estimate(problem, model.overall, measure.ordinal, choice)
    return RegressionFit(formula, roles, rows, model, problem, asked, choice, start, found)
