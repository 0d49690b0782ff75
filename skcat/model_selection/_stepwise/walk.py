"""The walk of a stepwise search: from a model to its best neighbour, until none is better."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._formula.terms import check_terms
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._limits import LimitError
from skcat._progress import report_progress, watched
from skcat._table import TableData
from skcat._typing import Array
from skcat._warn import warn
from skcat.model_selection._criteria import as_column
from skcat.model_selection._folds import Fold
from skcat.model_selection._stepwise import forecasts
from skcat.model_selection._stepwise.closed_form import ClosedForm
from skcat.model_selection._stepwise.graphs import DecomposableModels
from skcat.model_selection._stepwise.hierarchies import Hierarchies, Step, Terms
from skcat.model_selection._stepwise.refits import Figures, Refits
from skcat.model_selection._stepwise.rules import ByLoss, ByTest, Outcome, Rule
from skcat.model_selection._stepwise.tallies import Tallies

# Up to this many steps are all refitted, with no forecast.
FEW_STEPS = 12
# After the likeliest step, its rivals are refitted this many at a time.
_RIVALS = 3
# Once some step is known to help, rivals are tried until this many have been refitted.
_MOST_REFITS = 7
# With more variables, fits are dear and near-ties many, so the first step that helps is taken.
_FEW_VARIABLES = 12
# Held-out scores and a survey's criteria differ from their forecasts by up to this share of G².
_INDIRECT_ERROR = 0.3
# A design effect is foreseen as no less than this, whatever chance made of its margin.
_LEAST_EFFECT = 0.05


class Walk:
    """`search` supplies the settings, and `model_of` an unfitted model with some terms."""

    def __init__(
        self,
        search: Any,
        space: Hierarchies,
        model_of: Callable[[Terms], ConstraintFitter],
        data: TableData,
        folds: Sequence[Fold],
    ) -> None:
        self._search, self._space, self._folds = search, space, folds
        self._max_order = min(search.max_order or len(space.axes), len(space.axes))
        self._refits = Refits(space, model_of, data, search.criterion, folds, search.n_jobs)
        self._judge: Refits | ClosedForm = self._refits
        self._tallies = Tallies(data)
        self._refused: dict[Terms, LimitError] = {}
        # For each step that was refitted: its foreseen merit, and what that fell short by.
        self._surprises: dict[Step, tuple[float, float]] = {}
        self._visited: set[Terms] = set()
        self._rows: list[Figures] = []

    @watched()
    def run(self, from_widest: bool) -> tuple[Terms, pd.DataFrame]:
        """The chosen model, and the path to it."""
        terms, figures = self._widest() if from_widest else self._start_at(self._space.given)
        self._prepare(figures)
        self._record(Step("start", ()), terms, figures)
        while step := self._next_step(terms):
            figures = self._judge.take(terms, step)
            terms = step.taken_from(terms)
            self._record(step, terms, figures)
        self._judge.finish()
        if self._refused:
            warn(
                f"The search skipped {len(self._refused)} model(s) past a limit. The first: "
                f"{next(iter(self._refused.values()))}",
                UserWarning,
            )
        columns = {name: as_column([row[name] for row in self._rows]) for name in self._rows[0]}
        return terms, pd.DataFrame(columns).rename_axis("step")

    def _record(self, step: Step, terms: Terms, figures: Figures) -> None:
        name, formula = self._space.name(step.term), self._space.formula(terms)
        self._say(f"{step.action} {name}")
        self._rows.append({"action": step.action, "term": name, "formula": formula, **figures})
        self._visited.add(terms)

    def _say(self, news: str) -> None:
        report_progress(f"Stepwise search, step {len(self._rows)}: {news}", self._search.verbose)

    # The start

    def _start_at(self, terms: Terms) -> tuple[Terms, Figures]:
        return terms, self._refits.start(terms)

    def _widest(self) -> tuple[Terms, Figures]:
        """All the terms up to the highest order that is within the limits."""
        if isinstance(self._space, DecomposableModels):
            return self._widest_decomposable()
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

    def _widest_decomposable(self) -> tuple[Terms, Figures]:
        """Saturated; or under `max_order`, the strongest edges in turn until none can be added."""
        space, terms = self._space, self._space.given
        try:
            if self._max_order == len(space.axes):
                return self._start_at(space.up_to(self._max_order))
            while steps := space.additions(terms, self._max_order):
                foreseen = forecasts.of_edges(steps, self._tallies)
                terms = steps[np.argmax(foreseen.statistics - foreseen.df)].taken_from(terms)
                check_terms(len(terms))
            return self._start_at(terms)
        except LimitError as error:
            raise LimitError(
                f"A backward search cannot start from cliques of {self._max_order} variables. Use "
                f'direction="both", or a smaller max_order such as 2. {error}'
            ) from error

    def _prepare(self, figures: Figures) -> None:
        """The first fit shows what kind of model and data these are."""
        search, fit = self._search, self._refits.fit
        by_test = search.criterion in ("lr", "likelihood_ratio")
        self._rule: Rule = (
            ByTest(search.alpha) if by_test else ByLoss(search.criterion, fit.data.total)
        )
        # The fit has set aside the rows that observe nothing, and may order labels its own way.
        hypothesis, self._tallies = fit.hypothesis, Tallies(fit.data)
        self._is_plain = (
            isinstance(hypothesis.joint, Hierarchy)
            and not (hypothesis.blocks or hypothesis.explains_gaps)
            and fit.method.maximises_likelihood
        )
        self._has_edges = (
            isinstance(self._space, DecomposableModels)
            and self._is_plain
            and not len(hypothesis.zeros)
        )
        is_simple = fit.data.design.is_simple and not (
            fit.data.has_gaps or hypothesis.n_empty_strata
        )
        if self._has_edges and is_simple and not self._folds:
            self._judge = ClosedForm(self._tallies, search.criterion, figures, fit.df_model)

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
            outcomes = self._try(terms, steps) if is_few else self._try_the_best(terms, steps)
            # Ties are settled in one order, whichever steps were tried first.
            order = sorted(outcomes, key=lambda step: (step.action == "add", step.term))
            if step := self._rule.choose({step: outcomes[step] for step in order}):
                return step
        return None

    def _try(self, terms: Terms, steps: Sequence[Step]) -> dict[Step, Outcome]:
        """The outcomes of those steps that lead to a new model within the limits."""
        reached = {step: step.taken_from(terms) for step in steps}
        new = [s for s in steps if not (reached[s] in self._visited or reached[s] in self._refused)]
        outcomes = {}
        for step, outcome in zip(new, self._judge.judge(terms, new), strict=True):
            if isinstance(outcome, LimitError):
                self._refused[reached[step]] = outcome
            else:
                outcomes[step] = outcome
        return outcomes

    def _try_the_best(self, terms: Terms, steps: list[Step]) -> dict[Step, Outcome]:
        """Try steps in the order of their forecasts, while one could beat the best so far."""
        foreseen, hopes = self._foresee(terms, steps)
        waiting = np.argsort(-self._corrected(steps, foreseen), kind="stable")
        most = _MOST_REFITS if len(self._space.axes) <= _FEW_VARIABLES else 1
        outcomes: dict[Step, Outcome] = {}
        best = 0.0
        while len(waiting := waiting[hopes[waiting] >= best - self._rule.rounding]):
            places, waiting = np.split(waiting, [_RIVALS if outcomes else 1])
            outcomes |= self._try(terms, [steps[place] for place in places])
            for place in (place for place in places if steps[place] in outcomes):
                merit = self._rule.merit(steps[place], outcomes[steps[place]])
                self._surprises[steps[place]] = foreseen[place], merit - foreseen[place]
                best = max(best, merit)
            if len(outcomes) >= most and self._rule.choose(outcomes):
                break
            if len(outcomes) > _MOST_REFITS:
                self._say(f"{len(outcomes)} models fitted, at most {len(waiting)} to go")
        return outcomes

    def _foresee(self, terms: Terms, steps: list[Step]) -> tuple[Array, Array]:
        """Each step's likely merit, and the most that it can be hoped to have."""
        tallies, fit = self._tallies, self._refits.fit
        if isinstance(self._space, DecomposableModels):
            statistics, errors, df = forecasts.of_edges(steps, tallies)
            errors = errors if self._has_edges else np.full(len(steps), math.inf)
        else:
            statistics, errors, df = forecasts.of_terms(
                steps, tallies, terms, fit.fitted, self._is_plain
            )
        if isinstance(self._rule, ByLoss):
            df = np.array([step.n_params(tallies.shape) for step in steps], dtype=float)
        effects = np.ones(len(steps))
        if not fit.data.design.is_simple:
            effects = np.maximum([tallies.design_effect(step) for step in steps], _LEAST_EFFECT)
        if not fit.data.design.is_simple or self._folds:
            errors = errors + _INDIRECT_ERROR * (statistics + df * effects)
        is_add = np.array([step.action == "add" for step in steps])
        hoped = np.where(is_add, statistics + errors, np.maximum(statistics - errors, 0.0))
        return (
            self._rule.foresee(is_add, statistics, df, effects),
            self._rule.foresee(is_add, hoped, df, effects),
        )

    def _corrected(self, steps: list[Step], foreseen: Array) -> Array:
        """A forecast that has hardly changed since its step was refitted is as wrong as it was."""
        corrected = foreseen.copy()
        for place, step in enumerate(steps):
            if step in self._surprises:
                then, surprise = self._surprises[step]
                if abs(foreseen[place] - then) < abs(surprise):
                    corrected[place] += surprise
        return corrected
