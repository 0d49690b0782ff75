"""A regression on a survey: its weights, and the design-based variance of its subjects' scores.

The estimate maximises the weighted likelihood, or solves the weighted equations (Binder 1983).
Propensity and dropout weights are a design with no strata, and are taken as known.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from skcat._regression.panel import Panel
from skcat._regression.rows import Roles, Rows
from skcat._survey.reading import DesignOptions, Frequencies, Sample
from skcat._survey.resampling import clusters_to_resample
from skcat._survey.variances import ClusterSample, SurveyVariance, first_rows
from skcat._table.labels import show
from skcat._table.reading.columns import read_numbers
from skcat._table.reading.source import Source, is_column_name
from skcat._typing import Array

# Weights that differ by less than this share are equal but for rounding.
_EQUAL = 1e-9

# Gives each subject's weight in one resample.
Draw = Callable[[np.random.Generator], Array]


class SubjectSample:
    """A simple random sample of subjects. `SurveySample` overrides what a design changes."""

    is_simple = True
    # The rows outside the domain, or with no weight.
    n_outside = 0

    def n_subjects(self, panel: Panel) -> float:
        return float(panel.weights.sum())

    def sizes(self, panel: Panel) -> Array:
        """The number of answers that each subject has."""
        return panel.sizes

    def complete_df(self, df_resid: float) -> float:
        """The denominator df of an F test, and the complete-data df for pooling imputations."""
        return df_resid

    def bootstrap(self, panel: Panel) -> Draw:
        return partial(_draw_subjects, panel.weights)

    def describe_method(self, method: str) -> str:
        return method

    def describe_errors(self) -> str:
        """Where the standard errors come from, if `cov_type` does not say."""
        return ""


@dataclass(frozen=True, eq=False)
class SurveySample(SubjectSample):
    """A survey's subjects. The panel has their weights, so their frequencies are kept here."""

    variance: SurveyVariance
    n_sampled: float
    answers_by_subject: Array
    # The sampling weight of one answer in each row of the panel.
    answer_weights: Array
    n_outside: int

    is_simple = False

    def n_subjects(self, panel: Panel) -> float:
        return self.n_sampled

    def sizes(self, panel: Panel) -> Array:
        return self.answers_by_subject

    def complete_df(self, df_resid: float) -> float:
        return self.variance.df

    def bootstrap(self, panel: Panel) -> Draw:
        return partial(_draw_clusters, panel.weights, clusters_to_resample(self.variance))

    def describe_method(self, method: str) -> str:
        return f"weighted {method}"

    def describe_errors(self) -> str:
        design = self.variance
        return f"by linearisation, for a survey design with {design.df:,} df: {design.describe()}"


def _draw_subjects(frequencies: Array, rng: np.random.Generator) -> Array:
    """How often each subject is drawn."""
    return rng.multinomial(max(round(frequencies.sum()), 1), frequencies / frequencies.sum())


def _draw_clusters(weights: Array, design: ClusterSample, rng: np.random.Generator) -> Array:
    """Each subject's weight in a resample of a survey."""
    return weights * design.resample(rng) / design.weights


class RegressionSurvey:
    """The design that `survey=` states, for every row of X."""

    def __init__(self, source: Source, survey: Any) -> None:
        self._source = source
        self._options = _read_options(survey)
        self._sample = Sample(source.with_index, self._options, for_regression=True)
        self.names = [str(name) for name in self._sample.names]
        self.has_clusters = self._options.has_clusters
        self.is_inside = np.zeros(self._sample.n_rows, dtype=bool)
        self.is_inside[self._sample.rows] = True

    def weighted(
        self, rows: Rows, roles: Roles, association: str
    ) -> tuple[Rows, Callable[[Panel], SurveySample]]:
        """The rows with their final weights, and a function from their panel to its sample.

        The weights sum to the number of answers. Under independence each row becomes a subject of
        its own, if its weight or its place in the design is not simply that of its subject.
        """
        sample = self._sample
        sample.require_weights(rows.positions)
        # Where each fitted row is among the rows of `sample`.
        entries = rows.positions
        if roles.subject or roles.trials or (rows.weights != 1).any():
            frequencies, entries = self._frequencies(rows, roles)
            sample.expand(frequencies)
        weights = sample.weights[entries]
        scale = rows.weights.sum() / weights.sum()
        weighted = replace(rows, weights=weights * scale)
        first = first_rows(rows.subjects)
        if len(first) < len(rows.subjects):
            per_answer = weights / rows.counts
            varies = np.abs(per_answer / per_answer[first][rows.subjects] - 1) > _EQUAL
            if association == "independence":
                self._check_nesting(rows, entries, 1)
                if varies.any() or sample.n_stages > 1 or self._options.calibrate is not None:
                    weighted = replace(weighted, subjects=np.arange(len(weights)))
            else:
                self._refuse_varying_weights(rows.positions[varies], association)
                self._check_nesting(rows, entries, sample.n_stages)

        def sample_of(panel: Panel) -> SurveySample:
            copies = rows.weights / rows.counts if roles.subject else rows.weights
            return SurveySample(
                variance=sample.variance(entries[panel.order], panel.subjects, scale),
                n_sampled=float(copies[first].sum()),
                answers_by_subject=np.bincount(rows.subjects, rows.counts),
                answer_weights=(weighted.weights / rows.weights)[panel.order],
                n_outside=int(np.count_nonzero(~self.is_inside)),
            )

        return weighted, sample_of

    def _frequencies(self, rows: Rows, roles: Roles) -> tuple[Frequencies, Array]:
        """What each row of X stands for, and where the fitted rows are in that list.

        The rows that are not fitted are listed too, since they shape the design.
        """
        frequencies = rows.weights / rows.counts
        if (frequencies % 1).any():
            raise ValueError(
                "sample_weight is a frequency, so beside survey= it must be a whole number. Give "
                'sampling weights as survey={"weights": ...}.'
            )
        is_other = np.ones(len(self.is_inside), dtype=bool)
        is_other[rows.positions] = False
        others = np.flatnonzero(is_other)
        other_frequencies = self._counts_or_one(roles.weight, others)
        other_trials = self._counts_or_one(roles.trials, others)
        positions = np.append(rows.positions, others)
        counts = np.append(rows.weights, other_frequencies * other_trials)
        subjects = np.arange(len(positions))
        copies = counts
        if roles.subject:
            subjects = rows.all_subjects[positions]
            # A row with no subject has no answer either, and is not of the sample.
            counts = counts * (subjects >= 0)
            by_subject = np.ones(subjects.max() + 2)
            by_subject[subjects[len(frequencies) :]] = np.maximum(other_frequencies, 1)
            by_subject[subjects[: len(frequencies)]] = frequencies
            copies = by_subject[subjects]
        kept = np.flatnonzero(counts)
        kept = kept[np.argsort(positions[kept], kind="stable")]
        whole_copies = np.ceil(copies[kept]).astype(np.intp)
        found = Frequencies(positions[kept], counts[kept], subjects[kept], whole_copies)
        return found, np.argsort(kept)[: len(frequencies)]

    def _counts_or_one(self, name: str | None, rows: Array) -> Array:
        """A column of counts in rows that are not fitted, with 1 where it has none."""
        if name is None:
            return np.ones(len(rows))
        values = np.asarray(self._source.select([name])[name])[rows]
        numbers = read_numbers(values, lambda row: f"row {rows[row]} of column {name!r}")
        return np.where(np.isfinite(numbers) & (numbers >= 0), numbers, 1.0)

    def _refuse_varying_weights(self, rows: Array, association: str) -> None:
        if len(rows):
            what = f"The weight in column {self._options.weights!r}"
            if self._options.calibrate is not None:
                what = "The raked weight"
            raise ValueError(
                f"{what} varies within a subject, as in row {rows[0]}. With "
                f"association={association!r} that would bias the estimates, since each answer's "
                "weight would reach the subject's other answers. Use association='independence'."
            )

    def _check_nesting(self, rows: Rows, entries: Array, n_stages: int) -> None:
        first = first_rows(rows.subjects)
        for name, codes in self._sample.identifiers(n_stages).items():
            own = codes[entries]
            if len(strays := rows.positions[own != own[first][rows.subjects]]):
                row = strays[0]
                raise ValueError(
                    f"A subject must lie in one stratum and cluster, but that of row {row} has "
                    f"several values of {name!r}. If subjects are numbered afresh in each, add "
                    f"{name!r} to subject=."
                )


def _read_options(survey: Any) -> DesignOptions:
    names = [field.name for field in fields(DesignOptions)]
    if not isinstance(survey, Mapping):
        raise TypeError(
            "survey must be a dict of Table.from_survey's design arguments, such as "
            f'{{"weights": "w", "stratum": "h", "cluster": "psu"}}, not {survey!r:.60}.'
        )
    if unknown := [key for key in survey if key not in names]:
        raise ValueError(f"survey has no key {unknown[0]!r}. Its keys are {show(names)}.")
    options = DesignOptions(**survey)
    if options.domain is not None and not is_column_name(options.domain):
        raise TypeError(
            "In survey=, domain must name a column of X that is True for the rows to fit, so that "
            "it follows the rows when they are split or resampled."
        )
    return options
