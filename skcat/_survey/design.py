"""A survey as the sampling design of a table: what it changes, and what it refuses."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._inference.parameters.stacked import Parameters
from skcat._inference.sandwich import Sandwich
from skcat._numerics.variance import SignedRoot, Variance
from skcat._results.summary.draft import Draft
from skcat._survey import results
from skcat._survey.asymptotics import SandwichParameters, SurveyAsymptotics
from skcat._survey.reading import StratumLabels, read_variable
from skcat._survey.resampling import ClusterPopulation, clusters_of, redraw, split_clusters
from skcat._survey.variances import Clusters, ClusterSample, SurveyVariance, indicators, sum_by
from skcat._table import TableData
from skcat._table.design import DesignVariable, SamplingDesign, Task
from skcat._table.rows import group_rows
from skcat._typing import Array, Sparse

_REFUSALS: dict[Task, str] = {
    "poisson": (
        "A survey estimates shares, and its design says how they vary. Leave out "
        'sampling="poisson".'
    ),
    "other_method": (
        'method="{method}" takes the counts for a simple random sample. For a survey use '
        'method="ml"; the Wald row of gof is the design-based test of least squares.'
    ),
    "stratum_sizes": (
        "In a survey the sizes of the groups in strata= are estimates, and what adds those groups "
        "together or counts their members would take them for fixed. Leave strata= out of the "
        "model."
    ),
    "order": (
        "The tests of an order are not corrected for a survey's design. Fit the measure with "
        "MarginalModel, and test each contrast with t_test."
    ),
    "missingness": (
        "missingness= has no design-based tests of fit, and a survey's weights usually allow for "
        "those who gave no answer already. Leave it out, and see stats.bounds."
    ),
    "exact_test": (
        "An exact test needs independent individuals, which a survey's are not. Use "
        "results.rao_scott() or, unless the design is of replicate weights, results.bootstrap()."
    ),
    "classical_test": (
        "{test} takes the individuals for independent, which a survey's are not. For a "
        "design-based test, fit {model}."
    ),
    "wald_bootstrap": (
        'A resample of a survey has no design of its own, which statistic="wald" needs. Choose '
        "another row of gof."
    ),
    "supplement": (
        "Supplemented counts have no weights or clusters. Give Table.from_survey those "
        "individuals as rows with gaps."
    ),
    "records": (
        "Records need counts that are whole numbers, and a survey's are sums of weights. Use the "
        "rows that were given to Table.from_survey, with only the variables' columns."
    ),
    "power": (
        "power is for simple random samples. Give the survey's estimated shares in a plain "
        "Table, and multiply the sample size by the design effect that rao_scott() reports."
    ),
    "outcome_in_records": (
        "The model was fitted to a survey, and these rows have no weights or design. Give "
        "Table.from_survey the outcome too, and pass that table with the outcome's name."
    ),
    "agreement": (
        "agreement takes the subjects for a simple random sample, which a survey's are not. "
        'For a design-based interval, use stats.estimate with "fleiss_kappa" or "kappa".'
    ),
}


@dataclass(frozen=True, eq=False)
class Survey(SamplingDesign):
    """`codes` are the units of `sample`, which are the table's rows.

    Some of them may since have been set aside. `columns` names the columns of the design. Of these
    only `stratum` can become a variable, since the clusters tell where each stratum's rows lie.
    `sizes` counts the sampled individuals of each stratum and unit. A count of one stands for
    `expansion` members of the population.
    """

    codes: Array
    sample: SurveyVariance
    sizes: Sparse
    expansion: float
    stratum: StratumLabels | None = None
    columns: tuple[Hashable, ...] = ()

    is_simple = False
    how_to_drop_rows = "leave those rows out of domain="

    @property
    def df(self) -> int:
        return int(self.sample.df)

    def check(self, task: Task, **words: str) -> None:
        raise ValueError(_REFUSALS[task].format(**words))

    # Following the table

    def recoded(self, recode: Callable[[Array], Array]) -> Self:
        return replace(self, codes=recode(self.codes))

    def margin(self, axes: Sequence[int], shape: Sequence[int]) -> Self:
        """Units that the margin does not tell apart are merged, which keeps the design small."""
        codes, units = group_rows(list(self.codes.T[list(axes)]), shape)
        return self._regrouped(codes, indicators(units, len(codes)))

    def reduced_to(self, data: TableData, axes: Sequence[int]) -> TableData:
        """Each variance costs a pass over the rows, so rows that agree on `axes` are merged."""
        if len(axes) == len(data.names) or len(data.zeros):
            return data
        is_kept = np.isin(np.arange(len(data.names)), axes)
        design = self.recoded(lambda codes: codes * is_kept)
        return replace(data, design=design).with_counts(data.codes * is_kept, data.counts)

    def _regrouped(self, codes: Array, groups: Sparse) -> Self:
        sample = self.sample.regrouped(groups)
        return replace(self, codes=codes, sample=sample, sizes=self.sizes @ groups)

    def _on_rows(self, codes: Array, counts: Array, shape: Sequence[int]) -> Self:
        """The design whose units are these rows, with the others outside the domain."""
        survey = self
        if not np.array_equal(self.codes, codes):
            distinct, numbers = group_rows(list(np.vstack([codes, self.codes]).T), shape)
            groups = indicators(numbers[len(codes) :], len(distinct))[:, numbers[: len(codes)]]
            survey = self._regrouped(codes, groups)
        if not np.allclose(survey.sample.weights, counts, rtol=1e-9, atol=0.0):
            raise ValueError("These counts are not those that the survey's design describes.")
        return survey

    def variable(self, keys: Sequence[Any]) -> DesignVariable | None:
        if self.stratum is None or not _is_among(self.stratum.name, keys):
            return None
        sample, units, strata = self.sample.clustered("strata=").divided_by_stratum()
        present, places = np.unique(strata, return_inverse=True)
        column = read_variable(self.stratum.values, self.stratum.name, present)
        codes = np.column_stack([self.codes[units], column.codes[places]])
        n_strata = self.sizes.shape[0]
        sizes = sum_by(strata, np.arange(len(units)), self.sizes[strata, units], n_strata)
        design = replace(self, codes=codes, sample=sample, sizes=sizes)
        return DesignVariable(self.stratum.name, column, codes, sample.weights, design)

    def refuse_as_variable(self, key: Any) -> None:
        if not _is_among(key, self.columns):
            return
        remedy = f"give Table.from_survey a copy of it, as in X.assign(copy=X[{key!r}])"
        if self.stratum is not None and key == self.stratum.name:
            remedy = f"name it in strata=, or in table.margin({key!r}, ...)"
        raise ValueError(
            f"Column {key!r} describes the survey's design, so it is not among the variables. To "
            f"analyse it too, {remedy}."
        ) from None

    # Inference

    def variance(self, codes: Array, counts: Array, shape: Sequence[int]) -> SurveyVariance:
        return self._on_rows(codes, counts, shape).sample

    def asymptotics(self, plain: Any, variance: Variance) -> Any:
        return SurveyAsymptotics(plain, variance)

    def parameters(self, fit: Fit, plain: Callable[[Fit], Parameters]) -> SandwichParameters:
        return SandwichParameters(plain(fit.without_design), cast(Sandwich, fit.covariance))

    def rao_scott(self, fit: Fit, wider: Fit | None) -> pd.DataFrame:
        return results.rao_scott(fit, wider)

    def root_of_totals(self, data: TableData) -> tuple[float, SignedRoot]:
        return self.expansion, cast(SurveyVariance, data.variance).root_of_totals()

    def total(self, counts: Array) -> float:
        """The weights were scaled to sum to a whole number."""
        return round(float(counts.sum()), 6)

    def individuals(self, data: TableData) -> Array:
        return self._on_rows(data.codes, data.counts, data.shape).sizes.sum(axis=0)

    def simple_sizes(self, data: TableData, members: Sparse) -> Array:
        """The sampled individuals less one, so that a simple random sample has no design effect."""
        return self.individuals(data) @ members - 1

    # Resampling

    def reweight(self, counts: Array, variance: Variance, rng: np.random.Generator) -> Array:
        return redraw(clusters_of(variance, "Multiple imputation"), rng)

    def population(self, fit: Fit, wider: Fit | None) -> ClusterPopulation:
        return ClusterPopulation(fit, wider)

    def folds(
        self, data: TableData, n_folds: int, rng: np.random.Generator
    ) -> list[tuple[TableData, TableData]]:
        whole = self._on_rows(data.codes, data.counts, data.shape)

        def table_of(sample: Clusters) -> TableData:
            counts = sample.weights
            kept = counts > 0
            design = replace(whole, sample=sample, stratum=None)
            return replace(data, codes=data.codes[kept], counts=counts[kept], design=design)

        folds = split_clusters(whole.sample, n_folds, rng)
        return [(table_of(train), table_of(test)) for train, test in folds]

    # The summary

    def describe(self, fit: Fit) -> dict[str, str]:
        return results.describe(fit, self.sample)

    def write_notes(self, fit: Fit, draft: Draft) -> None:
        results.write_design_effect(fit, draft)
        if not isinstance(self.sample, ClusterSample):
            draft.explain("The bootstrap needs the clusters, which replicate weights hide.")

    @property
    def why_no_bic(self) -> str:
        return (
            "A survey's BIC rests on the Wald test of fit, which needs a saturated fit, no latent "
            f"variable, no more constraints than the design's {self.df:,} df, and no empty cell "
            "among them."
        )


def _is_among(key: Any, names: Sequence[Any]) -> bool:
    """Only text is matched, since an integer may be a variable's position."""
    return isinstance(key, str) and any(isinstance(name, str) and name == key for name in names)
