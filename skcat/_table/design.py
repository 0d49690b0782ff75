"""How the individuals of a table were sampled."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from skcat._numerics.variance import ModelBased, SignedRoot, Variance
from skcat._table.reading.columns import Column
from skcat._typing import Array, Sparse

# What is valid for a simple random sample, and which another design may refuse.
Task = Literal[
    "poisson",
    "other_method",
    "stratum_sizes",
    "order",
    "missingness",
    "exact_test",
    "classical_test",
    "wald_bootstrap",
    "supplement",
    "records",
    "power",
    "agreement",
    "outcome_in_records",
]


class DesignVariable(NamedTuple):
    """A column of the design as one more variable: its name, and the table's rows with it."""

    name: Hashable
    column: Column
    codes: Array
    counts: Array
    design: "SamplingDesign"


class SamplingDesign:
    """A simple random sample. A subclass overrides what its design changes.

    Every table carries one, and this is the only way in which the core reaches a survey's code.
    `data`, `fit`, `plain` and `draft` are objects of later layers, which are passed through unread.
    """

    is_simple = True
    how_to_drop_rows = "drop those rows"
    # The columns of the records that describe the design.
    columns: tuple[Hashable, ...] = ()

    @property
    def df(self) -> float:
        """The degrees of freedom of the variances."""
        return math.inf

    def check(self, task: Task, **words: str) -> None:
        """Refuse a task that is not valid under this design. `words` complete the message."""

    # Following the table

    def recoded(self, recode: Callable[[Array], Array]) -> Self:
        """The design once the table's rows of codes have gone through `recode`."""
        return self

    def margin(self, axes: Sequence[int], shape: Sequence[int]) -> Self:
        """The design of the table's margin on `axes`, which has this `shape`."""
        return self

    def reduced_to(self, data: Any, axes: Sequence[int]) -> Any:
        """The table on which estimates that use only `axes` are quickest to make."""
        return data

    def variable(self, keys: Sequence[Any]) -> DesignVariable | None:
        """The column of the design that can be a variable too, if one of `keys` names it."""
        return None

    def refuse_as_variable(self, key: Any) -> None:
        """Explain why `key` is no variable, if it names a column of the design."""

    # Inference

    def variance(self, codes: Array, counts: Array, shape: Sequence[int]) -> Variance:
        """The variance whose units are these rows of the table."""
        return ModelBased()

    def asymptotics(self, plain: Any, variance: Variance) -> Any:
        """An estimate's asymptotic distribution, from that in a simple random sample."""
        return plain

    def parameters(self, fit: Any, plain: Callable[[Any], Any]) -> Any:
        """A fit's parameters, from a function that gives them in a simple random sample."""
        return plain(fit)

    def rao_scott(self, fit: Any, wider: Any) -> Any:
        """The frame that `Results.rao_scott` returns."""
        raise ValueError(
            "Rao and Scott's tests correct for a survey's design, and these data have none. Fit "
            "the model to Table.from_survey(...), or use gof."
        )

    def root_of_totals(self, data: Any) -> tuple[float, SignedRoot]:
        """The members of the population that a count of one stands for, and how the counts vary."""
        raise ValueError(
            'The measure "totals" estimates the totals of a population, which needs sampling '
            "weights: use Table.from_survey. For the counts themselves, use table.margin(...)."
        )

    def total(self, counts: Array) -> float:
        return float(counts.sum())

    def individuals(self, data: Any) -> Array:
        """How many sampled individuals each row of the table holds, whatever their weights."""
        return data.counts

    def simple_sizes(self, data: Any, members: Sparse) -> Array:
        """For each column's group of rows, the n in its variance σ²/n under simple sampling."""
        return data.counts @ members

    # Resampling

    def reweight(self, counts: Array, variance: Variance, rng: np.random.Generator) -> Array:
        """Random counts for a proper imputation: Rubin's (1981) Bayesian bootstrap."""
        return rng.gamma(counts)

    def population(self, fit: Any, wider: Any) -> Any:
        """What the bootstrap draws from, if that is not the fitted distribution."""
        return None

    def folds(self, data: Any, n_folds: int, rng: np.random.Generator) -> list[Any] | None:
        """The training and test data of each fold, if individuals cannot be split at random."""
        return None

    # The summary

    def describe(self, fit: Any) -> dict[str, str]:
        """The lines of the summary's head that the design replaces or adds."""
        return {}

    def write_notes(self, fit: Any, draft: Any) -> None:
        """Add to the summary what the design does to the tests."""

    @property
    def why_no_bic(self) -> str:
        """The reason that a fit can lack a BIC under this design, if there is one."""
        return ""


SIMPLE_RANDOM = SamplingDesign()
