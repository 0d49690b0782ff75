"""Judge a step by fitting the model that it leads to. This serves any model and any data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.options import check_options
from skcat._inference.fit import Fit
from skcat._inference.nested import nested_test
from skcat._inference.reference import ChiSquareTest
from skcat._limits import LimitError
from skcat._results.results import Results
from skcat._table import TableData
from skcat._table.declare import declare
from skcat._warn import warn
from skcat.model_selection._folds import Fold
from skcat.model_selection._stepwise.hierarchies import Hierarchies, Step, Terms
from skcat.model_selection._stepwise.rules import Outcome
from skcat.model_selection._tasks import run_fits
from skcat.model_selection._validation import own_score, run_trial

# The fits of up to this many steps are kept, so that the winner need not be fitted again.
_KEPT = 12

Figures = dict[str, Any]


class Loss(NamedTuple):
    """A criterion as value + weight × df_model, which stays exact where the df are huge."""

    value: float
    df_model: int = 0


class Assessed(NamedTuple):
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

    def start(self, terms: Terms) -> Figures:
        """Make `terms` the present model, and give its row of the path."""
        assessed = assess(self.model_of(terms), self.data, self.criterion, self.folds)
        if isinstance(assessed, LimitError):
            raise assessed
        self._check(terms, assessed)
        return self._arrive(assessed, math.nan)

    def judge(self, terms: Terms, steps: Sequence[Step]) -> list[Outcome | LimitError]:
        """What each step from the present model, `terms`, does; or why it cannot be taken."""
        outcomes: list[Outcome | LimitError] = []
        keep = len(self._tried) + len(steps) <= _KEPT
        tasks = [self._task(terms, step, keep) for step in steps]
        fits = run_fits(assess, tasks, self.n_jobs if len(tasks) > 1 else None, 0, "Models")
        for step, assessed in zip(steps, fits, strict=True):
            if isinstance(assessed, LimitError):
                outcomes.append(assessed)
                continue
            self._check(step.taken_from(terms), assessed)
            self._tried[step] = assessed
            outcomes.append(Outcome(self._saving(assessed.loss), assessed.test))
        return outcomes

    def take(self, terms: Terms, step: Step) -> Figures:
        """Move on from the present model, `terms`, and give the next row of the path."""
        assessed: Any = self._tried.get(step)
        if assessed is None or assessed.results is None:
            assessed = assess(*self._task(terms, step, keep=True))
            if isinstance(assessed, LimitError):
                raise assessed
        _share_saturated(self.fit, assessed.results._fit)
        test = assessed.test or _test(self.fit, assessed.results._fit, step.action)
        return self._arrive(assessed, test.pvalue)

    def finish(self) -> None:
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

    def _saving(self, loss: Loss) -> float:
        weight = math.log(self.fit.data.total) if self.criterion == "bic" else 2.0
        return self._loss.value - loss.value + weight * (self._loss.df_model - loss.df_model)

    def _check(self, terms: Terms, assessed: Assessed) -> None:
        if self.criterion == "bic" and math.isnan(assessed.loss.value):
            raise ValueError(
                f"The model {self.space.formula(terms)!r:.80} has no BIC, so the search cannot "
                f'compare it. {self.data.design.why_no_bic} Use criterion="aic" or '
                'criterion="lr", which allow for the design too.'
            )

    def _arrive(self, assessed: Assessed, pvalue: float) -> Figures:
        assert assessed.results is not None
        self.results = results = assessed.results
        self._loss = assessed.loss
        self._tried: dict[Step, Assessed] = {}
        figures = {
            "deviance": results._unasked("deviance"),
            "df_resid": results.df_resid,
            "aic": results.aic,
            "bic": results.bic,
            "pvalue": pvalue,
        }
        if self.folds:
            figures["cv_score"] = assessed.cv_score
        return figures


def assess(
    model: ConstraintFitter,
    data: TableData,
    criterion: str,
    folds: Sequence[Fold],
    present: Fit | None = None,
    action: str = "",
    keep: bool = True,
) -> Assessed | LimitError:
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
            trials = [run_trial(model, fold, {"score": own_score}) for fold in folds]
            cv_score = float(np.mean([trial.scores["test_score"] for trial in trials]))
            loss = Loss(-2 * results.nobs * cv_score)
        else:
            loss, test = Loss(0.0), None if present is None else _test(present, fit, action)
    except LimitError as error:
        return error
    return Assessed(loss, cv_score, test, results if keep else None)


def _fit(model: ConstraintFitter, data: TableData) -> Fit:
    """Of all that a fit can warn of, only a failure to converge bears on the search."""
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
