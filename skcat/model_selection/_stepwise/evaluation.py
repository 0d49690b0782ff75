"""The exact effect of a step on the criterion.

`Refits` fits the model that the step leads to, which serves any model and any data. `ClosedForm`
serves decomposable models of complete counts with no fit but the first: the estimate is a product
of observed margins, so a step's G² and df are those of a test of conditional independence in the
one clique that it changes (Frydenberg and Lauritzen 1989).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.counts import count_cells
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import junction_tree
from skcat._cells.tree.product import Product
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.options import check_options
from skcat._formula.terms import check_terms
from skcat._hypothesis.loglinear.structure import FEWER_CELLS
from skcat._inference.fit import Fit
from skcat._inference.nested import nested_test
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._limits import PARAMETERS, LimitError
from skcat._results.results import Results
from skcat._table import TableData
from skcat._table.declare import declare
from skcat._warn import warn
from skcat.model_selection._candidates import run_fits
from skcat.model_selection._folds import Fold
from skcat.model_selection._stepwise.hierarchies import Hierarchies, Step, Terms, highest
from skcat.model_selection._stepwise.marginal_counts import MarginalCounts
from skcat.model_selection._stepwise.rules import StepOutcome
from skcat.model_selection._validation import fit_and_score, own_score

# The fits of up to this many steps are kept, so that the winner need not be fitted again.
_KEPT = 12

PathRow = dict[str, Any]


class Loss(NamedTuple):
    """A criterion as value + weight × df_model, which stays exact where the df are huge."""

    value: float
    df_model: int = 0


class Evaluation(NamedTuple):
    loss: Loss
    cv_score: float
    test: ChiSquareTest | None
    results: Results | None


@dataclass
class Refits:
    """`model_of` gives an unfitted model with some terms. `results` are the present model's."""

    space: Hierarchies
    model_of: Callable[[Terms], ConstraintFitter]
    data: TableData
    criterion: str
    folds: Sequence[Fold]
    n_jobs: int | None

    def start(self, terms: Terms) -> PathRow:
        """Make `terms` the present model, and give its row of the path."""
        evaluation = evaluate_model(self.model_of(terms), self.data, self.criterion, self.folds)
        if isinstance(evaluation, LimitError):
            raise evaluation
        self._check(terms, evaluation)
        return self._move_to(evaluation, math.nan)

    def evaluate(self, terms: Terms, steps: Sequence[Step]) -> list[StepOutcome | LimitError]:
        """What each step from the present model, `terms`, does; or why it cannot be taken."""
        outcomes: list[StepOutcome | LimitError] = []
        keep = len(self._tried) + len(steps) <= _KEPT
        tasks = [self._task(terms, step, keep) for step in steps]
        fits = run_fits(evaluate_model, tasks, self.n_jobs if len(tasks) > 1 else None, 0, "Models")
        for step, evaluation in zip(steps, fits, strict=True):
            if isinstance(evaluation, LimitError):
                outcomes.append(evaluation)
                continue
            self._check(step.taken_from(terms), evaluation)
            self._tried[step] = evaluation
            outcomes.append(StepOutcome(self._improvement(evaluation.loss), evaluation.test))
        return outcomes

    def take(self, terms: Terms, step: Step) -> PathRow:
        """Move on from the present model, `terms`, and give the next row of the path."""
        evaluation: Any = self._tried.get(step)
        if evaluation is None or evaluation.results is None:
            evaluation = evaluate_model(*self._task(terms, step, keep=True))
            if isinstance(evaluation, LimitError):
                raise evaluation
        _share_saturated(self.fit, evaluation.results._fit)
        test = evaluation.test or _test(self.fit, evaluation.results._fit, step.action)
        return self._move_to(evaluation, test.pvalue)

    def check_scores(self) -> None:
        """Refuse a search that ended where it did only because nothing could be scored."""
        losses = [self._loss, *(each.loss for each in self._tried.values())]
        if self.folds and not any(math.isfinite(loss.value) for loss in losses):
            raise ValueError(
                "No model has a finite held-out score, since the folds have cells that their "
                "training data lack. Give the estimator a positive smoothing."
            )

    @property
    def fit(self) -> Fit:
        return self.results._fit

    def _task(self, terms: Terms, step: Step, keep: bool) -> tuple[Any, ...]:
        model = self.model_of(step.taken_from(terms))
        return model, self.data, self.criterion, self.folds, self.fit, step.action, keep

    def _improvement(self, loss: Loss) -> float:
        weight = math.log(self.fit.data.total) if self.criterion == "bic" else 2.0
        return self._loss.value - loss.value + weight * (self._loss.df_model - loss.df_model)

    def _check(self, terms: Terms, evaluation: Evaluation) -> None:
        if self.criterion == "bic" and math.isnan(evaluation.loss.value):
            raise ValueError(
                f"The model {self.space.formula(terms)!r:.80} has no BIC, so the search cannot "
                f'compare it. {self.data.design.why_no_bic} Use criterion="aic" or '
                'criterion="lr", which allow for the design too.'
            )

    def _move_to(self, evaluation: Evaluation, pvalue: float) -> PathRow:
        assert evaluation.results is not None
        self.results = results = evaluation.results
        self._loss = evaluation.loss
        self._tried: dict[Step, Evaluation] = {}
        row = {
            "deviance": results._if_quick("deviance"),
            "df_resid": results.df_resid,
            "aic": results.aic,
            "bic": results.bic,
            "pvalue": pvalue,
        }
        if self.folds:
            row["cv_score"] = evaluation.cv_score
        return row


def evaluate_model(
    model: ConstraintFitter,
    data: TableData,
    criterion: str,
    folds: Sequence[Fold],
    present: Fit | None = None,
    action: str = "",
    keep: bool = True,
) -> Evaluation | LimitError:
    """Fit a model, which `action` leads to from the `present` one, and find what a rule needs."""
    try:
        fit = _fit(model, data)
        results = fit.engine.results(fit)
        test = None
        cv_score = math.nan
        if present is not None:
            _share_saturated(present, fit)
        if criterion in ("aic", "bic"):
            loss = Loss(-2 * results.llf + results._correction(criterion), results.df_model)
        elif criterion == "cv":
            scored = [fit_and_score(model, fold, {"score": own_score}) for fold in folds]
            cv_score = float(np.mean([fold.scores["test_score"] for fold in scored]))
            loss = Loss(-2 * results._fit.data.total * cv_score)
        else:
            loss = Loss(0.0)
            test = None if present is None else _test(present, fit, action)
    except LimitError as error:
        return error
    return Evaluation(loss, cv_score, test, results if keep else None)


def _fit(model: ConstraintFitter, data: TableData) -> Fit:
    """Fit the model, with no warning but that it did not converge."""
    options = model._options()
    check_options(options)
    fit = model._fit_table(declare(data, options.categories, options.structural_zeros), options)
    if fit.fitted.is_negative:
        raise ValueError(
            "A model in the search has a negative count, so no likelihood to compare. Use "
            'method="ml".'
        )
    if not fit.solution.converged:
        warn(
            "Some fits in the search did not converge, so its choice is not to be trusted. Raise "
            "the estimator's max_iter, or lower max_order.",
            ConvergenceWarning,
        )
    return fit


def _share_saturated(source: Fit, target: Fit) -> None:
    """With gaps the saturated fit is costly, and it is the same for all the models."""
    if "saturated" in vars(source.likelihood):
        vars(target.likelihood).setdefault("saturated", source.likelihood.saturated)


def _test(present: Fit, other: Fit, action: str) -> ChiSquareTest:
    """The test that `compare_lr_test` gives; NaN where that would refuse."""
    wider, restricted = (other, present) if action == "add" else (present, other)
    try:
        return nested_test(wider, restricted)
    except ValueError as error:
        warn(f"A step of the search could not be tested. {error}", UserWarning)
        return ChiSquareTest(math.nan, math.nan, 0)


class ClosedForm:
    """The interface of `Refits`, given the first model's `row` of the path and its `df_model`."""

    def __init__(
        self, margins: MarginalCounts, criterion: str, row: PathRow, df_model: int
    ) -> None:
        self._observed = margins
        self._criterion = criterion
        self._row = row
        self._df_model = df_model
        self._weights = {"aic": 2.0, "bic": math.log(margins.data.total)}

    def evaluate(self, terms: Terms, steps: Sequence[Step]) -> list[StepOutcome | LimitError]:
        return [self._outcome(terms, step) for step in steps]

    def _outcome(self, terms: Terms, step: Step) -> StepOutcome | LimitError:
        if step.action == "add":
            n_params = self._df_model + step.n_params(self._observed.shape)
            try:
                PARAMETERS.check(n_params + 1, "This loglinear model", FEWER_CELLS)
                check_terms(len(terms) + 2 ** len(step.given))
            except LimitError as error:
                return error
        is_weighted = self._criterion in self._weights
        improvement = (
            self._improvement(step, self._weights[self._criterion]) if is_weighted else math.nan
        )
        return StepOutcome(improvement, self._test(step))

    def _test(self, step: Step) -> ChiSquareTest:
        return chi2_test(*self._observed.independence(step.term, step.given)[:2])

    def _improvement(self, step: Step, weight: float) -> float:
        """The fall in G² + weight × df_model."""
        excess = self._test(step).statistic - weight * step.n_params(self._observed.shape)
        return excess if step.action == "add" else -excess

    def take(self, terms: Terms, step: Step) -> PathRow:
        before = self._row
        self._df_model += (1 if step.action == "add" else -1) * step.n_params(self._observed.shape)
        self._row = {
            "deviance": max(before["deviance"] - self._improvement(step, 0.0), 0.0),
            "df_resid": self._df_resid(step.taken_from(terms)),
            **{
                name: before[name] - self._improvement(step, w) for name, w in self._weights.items()
            },
            "pvalue": self._test(step).pvalue,
        }
        return self._row

    def _df_resid(self, terms: Terms) -> int:
        """The cells fitted above zero, less the model's dimension on them."""
        margins = self._observed
        tree = junction_tree(tuple(highest(terms)))
        tables = [margins.table(axes)[None] for axes in tree.cliques]
        separators = [margins.table(tree.separator(clique)) for clique in range(1, len(tables))]
        n_occupied = sum(int((table > 0).sum()) for table in tables)
        dimension = n_occupied - sum(int((table > 0).sum()) for table in separators)
        if n_occupied == sum(table.size for table in tables):
            return count_cells(margins.shape, range(len(margins.shape))) - dimension
        return Product(Strata.none(margins.shape), tree, tables).count_positive() - dimension
