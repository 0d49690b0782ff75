"""Greedy search: from a model to its best neighbour, until none is better."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._formula.terms import check_terms
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._limits import LimitError
from skcat._progress import report_progress, with_progress
from skcat._table import TableData
from skcat._typing import Array
from skcat._warn import warn
from skcat.model_selection._compare import as_frame
from skcat.model_selection._folds import Fold
from skcat.model_selection._stepwise import screening
from skcat.model_selection._stepwise.evaluation import ClosedForm, PathRow, Refits
from skcat.model_selection._stepwise.hierarchies import DecomposableModels, Hierarchies, Step, Terms
from skcat.model_selection._stepwise.marginal_counts import MarginalCounts
from skcat.model_selection._stepwise.rules import CriterionRule, Rule, SignificanceRule, StepOutcome

# Up to this many steps are all refitted, with no screening.
FEW_STEPS = 12
# After the most promising step, the others are refitted this many at a time.
_BATCH = 3
# Once some step is known to help, others are tried until this many have been refitted.
_MOST_REFITS = 7
# With more variables, fits are costly and near-ties common, so the first step that helps is taken.
_FEW_VARIABLES = 12
# Held-out scores and a survey's criteria differ from the screening by up to this share of G².
_INDIRECT_ERROR = 0.3
# The least design effect that the screening assumes, since one margin estimates it poorly.
_LEAST_EFFECT = 0.05


class GreedySearch:
    """`search` supplies the settings, and `model_of` an unfitted model with some terms."""

    def __init__(
        self,
        search: Any,
        space: Hierarchies,
        model_of: Callable[[Terms], ConstraintFitter],
        data: TableData,
        folds: Sequence[Fold],
    ) -> None:
        self._search = search
        self._space = space
        self._folds = folds
        self._max_order = min(search.max_order or len(space.axes), len(space.axes))
        self._refits = Refits(space, model_of, data, search.criterion, folds, search.n_jobs)
        self._evaluator: Refits | ClosedForm = self._refits
        self._observed = MarginalCounts(data)
        self._refused: dict[Terms, LimitError] = {}
        # For each step that was refitted: its approximate gain, and the exact one less that.
        self._screening_errors: dict[Step, tuple[float, float]] = {}
        self._visited: set[Terms] = set()
        self._rows: list[PathRow] = []

    @with_progress("searching")
    def run(self, from_largest: bool) -> tuple[Terms, pd.DataFrame]:
        """The chosen model, and the path to it."""
        terms, row = self._largest() if from_largest else self._start_at(self._space.given)
        self._prepare(row)
        self._record(Step("start", ()), terms, row)
        while step := self._next_step(terms):
            row = self._evaluator.take(terms, step)
            terms = step.taken_from(terms)
            self._record(step, terms, row)
        self._refits.check_scores()
        if self._refused:
            warn(
                f"The search skipped {len(self._refused)} model(s) past a limit. The first: "
                f"{next(iter(self._refused.values()))}",
                UserWarning,
            )
        return terms, as_frame(self._rows).rename_axis("step")

    def _record(self, step: Step, terms: Terms, row: PathRow) -> None:
        name = self._space.name(step.term)
        formula = self._space.formula(terms)
        self._report(f"{step.action} {name}")
        self._rows.append({"action": step.action, "term": name, "formula": formula, **row})
        self._visited.add(terms)

    def _report(self, message: str) -> None:
        report_progress(f"Stepwise search, step {len(self._rows)}: {message}", self._search.verbose)

    # The start

    def _start_at(self, terms: Terms) -> tuple[Terms, PathRow]:
        return terms, self._refits.start(terms)

    def _largest(self) -> tuple[Terms, PathRow]:
        """All the terms up to the highest order that is within the limits."""
        if isinstance(self._space, DecomposableModels):
            return self._largest_decomposable()
        refusal = None
        for order in range(self._max_order, 0, -1):
            try:
                start = self._start_at(self._space.up_to(order))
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
        return start

    def _largest_decomposable(self) -> tuple[Terms, PathRow]:
        """Saturated; or under `max_order`, the strongest edges in turn until none can be added."""
        space = self._space
        terms = self._space.given
        try:
            if self._max_order == len(space.axes):
                return self._start_at(space.up_to(self._max_order))
            while steps := space.additions(terms, self._max_order):
                approximate = screening.screen_edges(steps, self._observed)
                terms = steps[np.argmax(approximate.statistics - approximate.df)].taken_from(terms)
                check_terms(len(terms))
            return self._start_at(terms)
        except LimitError as error:
            raise LimitError(
                f"A backward search cannot start from cliques of {self._max_order} variables. Use "
                f'direction="both", or a smaller max_order such as 2. {error}'
            ) from error

    def _prepare(self, row: PathRow) -> None:
        """Choose the rule, and whether closed forms can replace refits, from the first fit."""
        search = self._search
        fit = self._refits.fit
        by_test = search.criterion in ("lr", "likelihood_ratio")
        self._rule: Rule = (
            SignificanceRule(search.alpha)
            if by_test
            else CriterionRule(search.criterion, fit.data.total)
        )
        # The fit has set aside the rows that observe nothing, and may order labels its own way.
        hypothesis = fit.hypothesis
        self._observed = MarginalCounts(fit.data)
        self._is_hierarchical_ml = (
            isinstance(hypothesis.joint, Hierarchy)
            and not (hypothesis.blocks or hypothesis.explains_gaps)
            and fit.method.maximises_likelihood
        )
        # Then an edge's G² is that of conditional independence in the clique that holds it.
        self._has_exact_edge_tests = (
            isinstance(self._space, DecomposableModels)
            and self._is_hierarchical_ml
            and not len(hypothesis.zeros)
        )
        # The closed forms need a likelihood that factorises over the cliques, as no survey's does.
        factorises = fit.asymptotics.splits_into_components and not hypothesis.n_empty_strata
        if self._has_exact_edge_tests and factorises and not self._folds:
            self._evaluator = ClosedForm(self._observed, search.criterion, row, fit.df_model)

    # A step

    def _next_step(self, terms: Terms) -> Step | None:
        direction = self._search.direction
        for actions in self._rule.rounds:
            steps = []
            if "drop" in actions and direction != "forward":
                steps += self._space.removals(terms)
            if "add" in actions and direction != "backward":
                steps += self._space.additions(terms, self._max_order)
            is_few = len(steps) <= FEW_STEPS
            outcomes = self._try(terms, steps) if is_few else self._try_screened(terms, steps)
            # Ties are settled in one order, whichever steps were tried first.
            order = sorted(outcomes, key=lambda step: (step.action == "add", step.term))
            if step := self._rule.choose({step: outcomes[step] for step in order}):
                return step
        return None

    def _try(self, terms: Terms, steps: Sequence[Step]) -> dict[Step, StepOutcome]:
        """The outcomes of those steps that lead to a new model within the limits."""
        reached = {step: step.taken_from(terms) for step in steps}
        new = [s for s in steps if not (reached[s] in self._visited or reached[s] in self._refused)]
        outcomes = {}
        for step, outcome in zip(new, self._evaluator.evaluate(terms, new), strict=True):
            if isinstance(outcome, LimitError):
                self._refused[reached[step]] = outcome
            else:
                outcomes[step] = outcome
        return outcomes

    def _try_screened(self, terms: Terms, steps: list[Step]) -> dict[Step, StepOutcome]:
        """Try steps by their approximate gains, while one could beat the best so far."""
        approximate, upper_bounds = self._screen(terms, steps)
        waiting = np.argsort(-self._corrected(steps, approximate), kind="stable")
        most = _MOST_REFITS if len(self._space.axes) <= _FEW_VARIABLES else 1
        outcomes: dict[Step, StepOutcome] = {}
        best = 0.0
        while len(waiting := waiting[upper_bounds[waiting] >= best - self._rule.rounding]):
            places, waiting = np.split(waiting, [_BATCH if outcomes else 1])
            outcomes |= self._try(terms, [steps[place] for place in places])
            for place in (place for place in places if steps[place] in outcomes):
                gain = self._rule.gain(steps[place], outcomes[steps[place]])
                self._screening_errors[steps[place]] = approximate[place], gain - approximate[place]
                best = max(best, gain)
            if len(outcomes) >= most and self._rule.choose(outcomes):
                break
            if len(outcomes) > _MOST_REFITS:
                self._report(f"{len(outcomes)} models fitted, at most {len(waiting)} to go")
        return outcomes

    def _screen(self, terms: Terms, steps: list[Step]) -> tuple[Array, Array]:
        """Each step's approximate gain, and an upper bound on it."""
        margins = self._observed
        fit = self._refits.fit
        if isinstance(self._space, DecomposableModels):
            statistics, errors, df = screening.screen_edges(steps, margins)
            errors = errors if self._has_exact_edge_tests else np.full(len(steps), math.inf)
        else:
            statistics, errors, df = screening.screen_terms(
                steps, margins, terms, fit.fitted, self._is_hierarchical_ml
            )
        if isinstance(self._rule, CriterionRule):
            df = np.array([step.n_params(margins.shape) for step in steps], dtype=float)
        effects = np.ones(len(steps))
        if not fit.data.design.is_simple:
            effects = np.maximum([margins.design_effect(step) for step in steps], _LEAST_EFFECT)
        if not fit.data.design.is_simple or self._folds:
            errors = errors + _INDIRECT_ERROR * (statistics + df * effects)
        is_add = np.array([step.action == "add" for step in steps])
        bounds = np.where(is_add, statistics + errors, np.maximum(statistics - errors, 0.0))
        return (
            self._rule.approximate_gains(is_add, statistics, df, effects),
            self._rule.approximate_gains(is_add, bounds, df, effects),
        )

    def _corrected(self, steps: list[Step], approximate: Array) -> Array:
        """Correct an approximation by its last known error, unless it has changed by more since."""
        corrected = approximate.copy()
        for place, step in enumerate(steps):
            if step in self._screening_errors:
                earlier, error = self._screening_errors[step]
                if abs(approximate[place] - earlier) < abs(error):
                    corrected[place] += error
        return corrected
