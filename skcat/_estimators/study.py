"""A table and how it was sampled: all that a family needs to state its hypothesis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.strata import Strata
from skcat._checks import is_collection
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._table import TableData
from skcat._typing import Axes
from skcat.measures._margins import find_axes


@dataclass(frozen=True, eq=False)
class Study:
    """`saturated` is the hypothesis that says nothing, for a family to add to."""

    data: TableData
    saturated: Hypothesis
    scores: Any
    method: str

    @classmethod
    def of(
        cls, data: TableData, strata_axes: Axes, poisson: bool, scores: Any, method: str
    ) -> "Study":
        strata = Strata.of(data.shape, strata_axes, data.codes)
        totals = strata.totals(Counts(data.codes, data.counts))
        return cls(data, Hypothesis(strata, totals, poisson, data.zeros), scores, method)

    @property
    def strata(self) -> Strata:
        return self.saturated.strata

    def name(self, axis: int) -> str:
        return str(self.data.names[axis])

    def stratum_names(self) -> list[str]:
        """A prefix for the parameters of each stratum; empty if there are no strata."""
        data, axes = self.data, self.strata.axes
        return [
            "".join(
                f"{data.names[a]}[{data.labels[a][c]}]:" for a, c in zip(axes, row, strict=True)
            )
            for row in self.strata.codes.tolist()
        ]

    @property
    def within_strata(self) -> str:
        names = ", ".join(map(self.name, self.strata.axes))
        return f", within each stratum of {names}" if names else ""


def find_strata(data: TableData, strata: Any) -> Axes:
    if strata is None or (is_collection(strata) and not len(strata)):
        return ()
    axes = find_axes(data, strata, "strata")
    if len(axes) == len(data.names):
        raise ValueError("Every variable is among the strata, which leaves no response to model.")
    return axes


def drop_blank_rows(data: TableData, strata: Axes) -> tuple[TableData, float]:
    """Set aside the rows that observe no response, and say how many individuals they hold."""
    seen = data.codes >= 0
    unplaced = ~seen[:, list(strata)] & seen.any(axis=1, keepdims=True)
    if unplaced.any():
        name = data.names[strata[int(unplaced.any(axis=0).argmax())]]
        raise ValueError(
            f"The stratum variable {name!r} has missing values. The design fixed each stratum's "
            "total, so every individual's stratum must be known. Drop those rows, or take the "
            "variable out of strata to model it as a response."
        )
    informative = np.delete(seen, strata, axis=1).sum(axis=1) > 0
    if not informative.any():
        raise ValueError("No row has an observed response, so there is nothing to fit.")
    if informative.all():
        return data, 0.0
    kept = data.with_counts(data.codes[informative], data.counts[informative])
    return kept, float(data.counts[~informative].sum())
