"""`LatentResults`: the classes of a latent model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from skcat._latent import summary
from skcat._latent.frames import ClassTables, Layout
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.incomplete_results import IncompleteResults
from skcat._latent.labels import relabelled
from skcat._latent.posterior import relative_entropy
from skcat._latent.statement import LatentStatement
from skcat._limits import LimitError
from skcat._results.summary.draft import Draft, Gravity, Parts, insert_before
from skcat._results.summary.figures import rounded

# The intervals in the estimate frames are 95% ones.
_ALPHA = 0.05


class LatentResults(IncompleteResults):
    """The results of a model with latent variables.

    Cell vectors cover the observed variables, and `measure` can name the latent ones too. An
    estimate frame has the columns ``estimate``, ``se``, ``lower`` and ``upper``. The limits are
    95% Wald limits, kept within 0 and 1. A probability on the boundary has a standard error of
    zero, and one that the data do not identify is NaN.

    Examples
    --------
    >>> from skcat import LatentClassModel
    >>> from skcat.datasets import load_values
    >>> results = LatentClassModel(2, random_state=0).fit(load_values()).results_
    >>> results.class_sizes.round(3)
           estimate     se  lower  upper
    class
    0         0.721  0.058  0.607  0.835
    1         0.279  0.058  0.165  0.393
    """

    @cached_property
    def _tables(self) -> ClassTables:
        return ClassTables(self._fit)

    def _frame(self, layout: Layout, alpha: float = _ALPHA) -> pd.DataFrame:
        return self._tables.frame(layout, self._reference.quantile(alpha))

    @cached_property
    def class_sizes(self) -> pd.DataFrame:
        """Each class's share, by class. The strata lead the index, and then the wave of a Markov
        model, or the latent variable if there are several."""
        return self._frame(self._tables.sizes)

    @cached_property
    def response_probabilities(self) -> pd.DataFrame:
        """The chance of each answer in each class, by variable, class and category. A Markov model
        has no variable, and several latent variables lead the index. Groups that have classes of
        their own come first."""
        return self._frame(self._tables.responses)

    @cached_property
    def transitions(self) -> pd.DataFrame:
        """A Markov model's chance of each move, by ``from`` and ``to``. Free transitions are led
        by the wave that they arrive at."""
        if not self._tables.is_chain:
            raise AttributeError("Only the results of a LatentMarkovModel have transitions.")
        return self._frame(self._tables.transitions)

    @cached_property
    def entropy(self) -> float:
        """The relative entropy of classification: 1 if every individual's class is certain, 0 if
        the answers say nothing of it. NaN with one class."""
        return relative_entropy(self._fit)

    def _estimates_like(self, other: Any) -> tuple[pd.Series, pd.Series]:
        fit, hypothesis = self._fit, self._fit.hypothesis
        assert isinstance(hypothesis, LatentHypothesis)
        if not isinstance(other, LatentResults) or other._fit.data.names != fit.data.names:
            return self.params, self.bse
        if not other.params.index.equals(self.params.index):
            return self.params, self.bse
        own, like = (hypothesis.network.read(each._fit.fitted) for each in (self, other))
        fitted = hypothesis.table(relabelled(hypothesis, own, like))
        results = LatentResults(replace(fit, solution=replace(fit.solution, fitted=fitted)))
        return results.params, results.bse

    def _summary_facts(self) -> dict[str, str]:
        facts = super()._summary_facts()
        if not pd.isna(self.entropy):
            facts["Entropy"] = f"{rounded(self.entropy, 3)} (1 if every class is certain)"
        return facts

    def _summary_parts(self) -> Parts:
        added: Parts = {"table of classes": self._write_classes}
        return insert_before(super()._summary_parts(), "table of parameters", added)

    def _write_classes(self, draft: Draft) -> None:
        tables = self._tables
        try:
            frames = {"size": self.class_sizes, "": self.response_probabilities}
        except LimitError as error:
            draft.note(f"The classes have no standard errors. {error}", Gravity.GAP)
            layouts = {"size": tables.sizes, "": tables.responses}
            frames = {key: tables.frame(layout, None) for key, layout in layouts.items()}
        summary.by_class(draft, "Class sizes and chances of each answer", "class", frames)
        if tables.is_chain:
            summary.by_class(draft, "Transitions between classes", "to", {"": self.transitions})

    def _write_parameters(self, draft: Draft) -> None:
        """The table of classes has shown parameters that are its own probabilities."""
        statement = self._fit.statement
        assert isinstance(statement, LatentStatement)
        if draft.full or not statement.conditionals:
            super()._write_parameters(draft)
