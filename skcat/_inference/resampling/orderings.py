"""What makes a table extreme in an exact test, whether its set is enumerated or sampled."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skcat._cells.counts import Counts
from skcat._inference.fit import Fit
from skcat._inference.resampling.bootstrap import distance, refit, sampled_pvalue, table_for
from skcat._inference.resampling.enumeration import Outcomes, Sums, bins, enumerate_outcomes
from skcat._inference.resampling.reference_set import ReferenceSet
from skcat._inference.resampling.samplers import Draws, Sampler, find_sampler
from skcat._inference.resampling.terms import TERMS
from skcat._numerics.linear_algebra import TINY
from skcat._typing import Array

# Tables are drawn in batches of about this many occupied cells.
_BATCH = 500_000
# This many refits are always allowed, however few resamples were asked for.
_REFITS = 2_000
# Linear statistics this close are equal, once their largest coefficient is one.
_RESOLUTION = 1e-8
# With fewer draws of each value on average, frequencies cannot stand for probabilities.
_DRAWS_PER_VALUE = 50
# Enumerated distances this close are merged.
_DISTANCE_RESOLUTION = 1e-11
# Scores that differ only by rounding error are ties.
_LOG_TIE = 1e-9  # in the log of a probability
_SUM_TIE = 1e-13  # for each individual, in a sum over the cells
_REFIT_TIE = 1e-8  # relative to a statistic from an iterative refit
_NO_PROBABILITY = (
    "There are too many tables to enumerate, and the wider model's sufficient statistics take too "
    'many values to estimate their probabilities. Use statistic="likelihood_ratio" or "pearson", '
    "or a one-sided alternative."
)


@dataclass(frozen=True)
class ExactTestResult:
    """The outcome of `Results.exact_test`.

    Attributes
    ----------
    statistic : float
        The observed statistic.
    pvalue : float
        The conditional probability of a statistic at least as extreme.
    method : {"enumerated", "sampled"}
        If sampled, the p-value is (1 + hits)/(1 + n_resamples).
    n_resamples : int
        The number of tables drawn; 0 if they were enumerated.
    """

    statistic: float
    pvalue: float
    method: str
    n_resamples: int


class Ordering(ABC):
    """A statistic, by way of scores that are large for extreme tables."""

    fit: Fit

    @abstractmethod
    def enumerate(
        self, tables: ReferenceSet, n_resamples: int, rng: np.random.Generator
    ) -> ExactTestResult:
        """The test over the whole reference set. Raises LimitError if that is too large."""

    @abstractmethod
    def _scores(self, draws: Draws, sampler: Sampler) -> Array:
        """A score for each table drawn."""

    @abstractmethod
    def _statistic(self, score: float, sampler: Sampler) -> float:
        """The observed statistic, from its score."""

    def _tie(self, score: float) -> float:
        """How far below `score` another may be and still count as equal."""
        return _REFIT_TIE * (1 + abs(score)) + _SUM_TIE * self.fit.data.total

    def _ranked(self, scores: Array) -> Array:
        """The final scores, from those of the observed table and then of all the draws."""
        return scores

    def sample(
        self, sampler: Sampler, n_resamples: int, rng: np.random.Generator
    ) -> ExactTestResult:
        """The test on `n_resamples` tables drawn from the reference set."""
        table = self.fit.counts
        alone = Draws(np.zeros(len(table.values), dtype=np.intp), *table)
        batches = [self._scores(alone, sampler)]
        size = max(_BATCH // min(int(self.fit.data.total), self.fit.n_positive), 1)
        batches += [
            self._scores(sampler.draw(table, min(size, n_resamples - start), rng), sampler)
            for start in range(0, n_resamples, size)
        ]
        scores = self._ranked(np.concatenate(batches))
        observed = float(scores[0])
        hits = scores[1:] >= observed - self._tie(observed)
        statistic = self._statistic(observed, sampler)
        return ExactTestResult(statistic, sampled_pvalue(hits), "sampled", int(n_resamples))


def _enumerated(statistic: float, outcomes: Outcomes, hits: Array) -> ExactTestResult:
    probabilities = np.exp(outcomes.log_probabilities)
    pvalue = float(probabilities[hits].sum() / probabilities.sum())
    return ExactTestResult(statistic, pvalue, "enumerated", 0)


def _unit_rows(rows: Array) -> Array:
    return rows / np.abs(rows).max(axis=1, keepdims=True, initial=TINY)


def _linear_sums(rows: Array) -> Sums:
    rows = _unit_rows(rows)
    return Sums(lambda cell, counts: np.outer(counts - counts[0], rows[:, cell]), _RESOLUTION)


@dataclass
class Distance(Ordering):
    """The table's own probability, G² or X². All tables in the set have the same fit."""

    fit: Fit
    name: str

    def enumerate(
        self, tables: ReferenceSet, n_resamples: int, rng: np.random.Generator
    ) -> ExactTestResult:
        term = TERMS[self.name]
        sums = Sums(lambda cell, counts: term(counts, tables.logs[cell]), _DISTANCE_RESOLUTION)
        outcomes = enumerate_outcomes(tables, sums)
        score = float(term(tables.counts, tables.logs).sum())
        # The fit's own error moves each term by a share of it, and of the count's deviation.
        tie = _LOG_TIE * (1 + score / 10) + 3 * _SUM_TIE * math.sqrt(self.fit.data.total)
        statistic = math.exp(outcomes.observed) if self.name == "probability" else score
        return _enumerated(statistic, outcomes, outcomes.changes[:, 0] >= -tie)

    def _scores(self, draws: Draws, sampler: Sampler) -> Array:
        """Each table's distance less that of an empty table, which needs only occupied cells."""
        term = TERMS[self.name]
        logs = self.fit.fitted.log_at(draws.codes)
        return np.bincount(draws.numbers, term(draws.counts, logs) - term(0 * logs, logs))

    def _tie(self, score: float) -> float:
        return _LOG_TIE + _SUM_TIE * (abs(score) + self.fit.data.total)

    def _statistic(self, score: float, sampler: Sampler) -> float:
        if self.name == "probability":
            return math.exp(sampler.log_probability(self.fit.counts))
        return distance(self.name, self.fit, None)


@dataclass
class OneSided(Ordering):
    """One linear statistic of the reference set's cells, in one tail."""

    fit: Fit
    tables: ReferenceSet
    row: Array
    sign: int

    def enumerate(
        self, tables: ReferenceSet, n_resamples: int, rng: np.random.Generator
    ) -> ExactTestResult:
        sums = _linear_sums(self.row[None])
        outcomes = enumerate_outcomes(tables, sums)
        hits = self.sign * outcomes.changes[:, 0] >= -sums.resolution
        return _enumerated(float(self.row @ tables.counts), outcomes, hits)

    def _scores(self, draws: Draws, sampler: Sampler) -> Array:
        return self.sign * self.tables.totals(self.row, draws)

    def _tie(self, score: float) -> float:
        return _SUM_TIE * float(np.abs(self.row).max()) * self.fit.data.total

    def _statistic(self, score: float, sampler: Sampler) -> float:
        return self.sign * score


@dataclass
class Within(Ordering):
    """G² or X² against a wider model, or the probability of the statistics that it adds.

    Each depends on a table only through the `added` sufficient statistics, so one refit serves
    all tables that share them.
    """

    fit: Fit
    name: str
    wider: Fit
    tables: ReferenceSet | None
    added: Array
    _known: dict[bytes, float] = field(default_factory=dict)

    def _distance(self, table: Counts) -> float:
        fit = replace(self.fit, data=self.fit.data.with_counts(*table))
        value = distance(self.name, fit, refit(self.wider, fit, table))
        if math.isnan(value):
            raise ValueError(
                "The wider model puts mass where this one has none, which leaves the conditional "
                'X² undefined. Use statistic="likelihood_ratio".'
            )
        return value

    def enumerate(
        self, tables: ReferenceSet, n_resamples: int, rng: np.random.Generator
    ) -> ExactTestResult:
        sums = _linear_sums(self.added)
        outcomes = enumerate_outcomes(tables, sums)
        logs = outcomes.log_probabilities
        if self.name == "probability":
            same = (np.abs(outcomes.changes) <= sums.resolution).all(axis=1)
            observed = float(np.logaddexp.reduce(logs[same]))
            return _enumerated(math.exp(observed), outcomes, logs <= observed + _LOG_TIE)
        observed = self._distance(self.fit.counts)

        def hits(chosen: Array) -> Array:
            scores = [self._distance(Counts(tables.codes, outcomes.table(i))) for i in chosen]
            return np.array(scores) >= observed - self._tie(observed)

        if len(logs) <= max(n_resamples, _REFITS):
            return _enumerated(observed, outcomes, hits(np.arange(len(logs))))
        drawn = rng.choice(len(logs), n_resamples, p=np.exp(logs))
        chosen, which = np.unique(drawn, return_inverse=True)
        pvalue = sampled_pvalue(hits(chosen)[which])
        return ExactTestResult(observed, pvalue, "sampled", int(n_resamples))

    @cached_property
    def _closed_form(self) -> Sampler | None:
        return find_sampler(self.wider.hypothesis)

    @property
    def _by_frequency(self) -> bool:
        return self.name == "probability" and self._closed_form is None

    def _score(self, table: Counts, sampler: Sampler) -> float:
        if self.name != "probability":
            return self._distance(table)
        if self._closed_form is None:
            return len(self._known)  # Only a label, until `_ranked` has counted them.
        data = table_for(self.wider, self.fit, table)
        given_wider = self._closed_form.log_probability(Counts(data.codes, data.counts))
        return given_wider - sampler.log_probability(table)

    def _scores(self, draws: Draws, sampler: Sampler) -> Array:
        if self.tables is None:
            if self._by_frequency:
                raise ValueError(_NO_PROBABILITY)
            return np.array([self._score(table, sampler) for table in draws.tables()])
        totals = np.zeros((draws.numbers[-1] + 1, len(self.added)))
        for column, row in enumerate(_unit_rows(self.added)):
            totals[:, column] = self.tables.totals(row, draws)
        keys = [key.tobytes() for key in bins(totals / _RESOLUTION)]
        for key, table in zip(keys, draws.tables(), strict=True):
            if key not in self._known:
                self._known[key] = self._score(table, sampler)
        return np.array([self._known[key] for key in keys])

    def _ranked(self, scores: Array) -> Array:
        """With no formula for the probabilities, minus the log of each value's frequency."""
        # Counting the observed table among the draws keeps the test's level.
        if not self._by_frequency:
            return scores
        _, which, counts = np.unique(scores, return_inverse=True, return_counts=True)
        if len(counts) * _DRAWS_PER_VALUE > len(scores):
            raise ValueError(_NO_PROBABILITY)
        return -np.log(counts[which] / len(scores))

    def _statistic(self, score: float, sampler: Sampler) -> float:
        return math.exp(-score) if self.name == "probability" else score
