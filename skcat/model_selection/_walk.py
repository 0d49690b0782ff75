"""The walk of a stepwise search: from a model to its best neighbour, until none is better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcat._estimators.base import ConstraintFitter
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._limits import LimitError
from skcat._table import Table
from skcat._typing import Axes
from skcat._warn import warn
from skcat.model_selection._criteria import Statistics, as_frame, excess, fit_statistics
from skcat.model_selection._folds import Fold
from skcat.model_selection._hierarchies import Hierarchies, Terms
from skcat.model_selection._tasks import run_fits
from skcat.model_selection._validation import own_score, run_trial


class Assessment(NamedTuple):
    fit: Statistics
    cv_score: float


class Step(NamedTuple):
    """`terms` is the model reached by the `action` on `term`."""

    action: str
    term: Axes
    terms: Terms


def assess(model: ConstraintFitter, table: Table, folds: Sequence[Fold]) -> Assessment | LimitError:
    try:
        fit = fit_statistics(model, table, warn_of_boundary=False)
        trials = [run_trial(model, fold, {"score": own_score}) for fold in folds]
    except LimitError as error:
        return error
    scores = [trial.scores["test_score"] for trial in trials]
    return Assessment(fit, float(np.mean(scores)) if scores else math.nan)


@dataclass
class Walk:
    """`search` supplies the settings; `key` names the formula among the parameters of `model`."""

    search: Any
    model: ConstraintFitter
    key: str
    space: Hierarchies
    table: Table
    folds: Sequence[Fold]
    known: dict[Terms, Assessment] = field(default_factory=dict)
    refused: dict[Terms, LimitError] = field(default_factory=dict)

    @property
    def max_order(self) -> int:
        return min(self.search.max_order or len(self.space.axes), len(self.space.axes))

    def model_of(self, terms: Terms) -> ConstraintFitter:
        return clone(self.model).set_params(**{self.key: self.space.formula(terms)})

    def run(self, from_widest: bool) -> list[Step]:
        start = self._widest() if from_widest else self._start_at(self.space.given)
        path = [Step("start", (), start)]
        while step := self._next_step(path):
            path.append(step)
        if self.refused:
            warn(
                f"The search skipped {len(self.refused)} model(s) past a limit. The first: "
                f"{next(iter(self.refused.values()))}",
                UserWarning,
            )
        return path

    def _assess(self, models: Sequence[Terms], label: str) -> None:
        new = [terms for terms in models if terms not in self.known and terms not in self.refused]
        tasks = [(self.model_of(terms), self.table, self.folds) for terms in new]
        n_jobs, verbose = self.search.n_jobs, self.search.verbose
        outcomes = run_fits(assess, tasks, n_jobs, verbose, label)
        for terms, outcome in zip(new, outcomes, strict=True):
            if isinstance(outcome, LimitError):
                self.refused[terms] = outcome
            else:
                self.known[terms] = outcome

    def _start_at(self, terms: Terms) -> Terms:
        self._assess([terms], "Start")
        if terms in self.refused:
            raise self.refused.pop(terms)
        return terms

    def _widest(self) -> Terms:
        """All the terms up to the highest order that is within the limits."""
        refusal = None
        for order in range(self.max_order, 0, -1):
            try:
                terms = self._start_at(self.space.up_to(order))
                break
            except LimitError as error:
                if order == 1:
                    raise
                refusal = error
        if refusal:
            warn(
                f"The search starts from all terms of order {order}, since order {order + 1} is "
                f"past a limit: {refusal}",
                UserWarning,
            )
        return terms

    def _next_step(self, path: list[Step]) -> Step | None:
        here, direction = path[-1].terms, self.search.direction
        steps = []
        if direction != "forward":
            steps += [Step("drop", term, here - {term}) for term in self.space.removals(here)]
        if direction != "backward":
            additions = self.space.additions(here, self.max_order)
            steps += [Step("add", term, here | {term}) for term in additions]
        visited = {step.terms for step in path}
        steps = [step for step in steps if step.terms not in visited]
        self._assess([step.terms for step in steps], f"Step {len(path)}")
        steps = [step for step in steps if step.terms in self.known]
        self._check_defined([here, *(step.terms for step in steps)])
        by_test = self.search.criterion in ("lr", "likelihood_ratio")
        return self._by_test(here, steps) if by_test else self._by_loss(here, steps)

    def _check_defined(self, models: Sequence[Terms]) -> None:
        for terms in models:
            if math.isnan(self.known[terms].fit.llf):
                raise ValueError(
                    f"The fit of {self.space.formula(terms)!r} has a negative count, so no "
                    'likelihood to compare. Use method="ml".'
                )
        if self.folds and not any(math.isfinite(self.known[terms].cv_score) for terms in models):
            raise ValueError(
                "No model has a finite held-out score, since the folds have cells that their "
                "training data lack. Give the estimator a positive smoothing."
            )

    def _by_loss(self, here: Terms, steps: list[Step]) -> Step | None:
        """The step that lowers the criterion most. A tie goes to the simpler model."""
        assessed = [self.known[terms] for terms in (here, *(step.terms for step in steps))]
        nobs = assessed[0].fit.nobs
        if self.folds:
            current, *losses = (-2 * nobs * each.cv_score for each in assessed)
        else:
            current, *losses = excess([each.fit for each in assessed], self.search.criterion)
        rounding = 1e-6 + 1e-13 * nobs
        best, least = None, current
        for step, loss in zip(steps, losses, strict=True):
            if loss < least + (rounding if best is None and step.action == "drop" else -rounding):
                best, least = step, loss
        return best

    def _by_test(self, here: Terms, steps: list[Step]) -> Step | None:
        """Drop the least significant term if one is not significant; else add the most."""
        tests = {step: self._test(here, step) for step in steps}
        # P-values underflow in large samples, where the statistic still tells terms apart.
        ranked = sorted(steps, key=lambda s: (tests[s].pvalue, tests[s].df - tests[s].statistic))
        alpha = self.search.alpha
        drops = [s for s in reversed(ranked) if s.action == "drop" and tests[s].pvalue > alpha]
        adds = [s for s in ranked if s.action == "add" and tests[s].pvalue <= alpha]
        return next(iter(drops + adds), None)

    def _test(self, before: Terms, step: Step) -> ChiSquareTest:
        narrow, wide = (self.known[terms].fit for terms in sorted([before, step.terms], key=len))
        df = max(narrow.df_resid - wide.df_resid, 0)
        return chi2_test(max(narrow.deviance - wide.deviance, 0.0), df)

    def describe(self, path: list[Step]) -> pd.DataFrame:
        assessed = [self.known[step.terms] for step in path]
        frame = as_frame([each.fit for each in assessed], ["deviance", "df_resid", "aic", "bic"])
        frame.insert(0, "action", [step.action for step in path])
        frame.insert(1, "term", [self.space.name(step.term) for step in path])
        frame.insert(2, "formula", [self.space.formula(step.terms) for step in path])
        tests = map(self._test, (step.terms for step in path), path[1:])
        frame["pvalue"] = [math.nan, *(test.pvalue for test in tests)]
        if self.folds:
            frame["cv_score"] = [each.cv_score for each in assessed]
        return frame.rename_axis("step")
