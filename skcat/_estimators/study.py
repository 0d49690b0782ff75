"""A table and how it was sampled: all that a family needs to state its hypothesis."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.strata import Strata
from skcat._checks import is_collection
from skcat._fitting.methods import METHODS
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.statement import Statement
from skcat._results.engine import LinearEngine
from skcat._table import TableData, check_crossings
from skcat._typing import Axes
from skcat.measures._margins import find_axes


class WrongSizeError(ValueError):
    """A user's matrix or vector does not have the size that the table calls for."""


@dataclass(frozen=True, eq=False)
class Study:
    """A table with its sampling scheme. A family adds its constraints to `saturated`."""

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
        saturated = Hypothesis(strata, totals, poisson, data.zeros, LinearEngine())
        return cls(data, saturated, scores, method)

    @property
    def strata(self) -> Strata:
        return self.saturated.strata

    def name(self, axis: int) -> str:
        return str(self.data.names[axis])

    def stratum_names(self) -> list[str]:
        """A prefix for the parameters of each stratum; empty if there are no strata."""
        data = self.data
        axes = self.strata.axes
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


def set_aside_blank_rows(
    data: TableData, strata: Axes, explains_gaps: bool = False
) -> tuple[TableData, Counts | None]:
    """The rows that observe some response, and the others if there are any.

    To a model that `explains_gaps` every row is data, if its stratum is known.
    """
    if not data.has_gaps:
        return data, None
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
    if explains_gaps:
        informative = seen[:, list(strata)].all(axis=1)
    rows = Counts(data.codes, data.counts)
    blank = None
    if not informative.all():
        data = data.with_counts(*rows.select(informative))
        blank = rows.select(~informative)
    if data.has_gaps:
        check_crossings(data, [[axis for axis in range(len(data.names)) if axis not in strata]])
    return data, blank


def state_in_full(
    state: Callable[[Study], Statement], study: Study, blank: Counts | None
) -> tuple[TableData, Counts | None, Statement]:
    """A family's statement, with all the data that bear on it, and the rows that still do not.

    Individuals who show only their stratum, and strata with no individuals, say nothing of the
    probabilities within a stratum. They are data as soon as the strata's sizes matter.
    """
    statement = state(study)
    hypothesis = study.saturated
    data = study.data
    axes = hypothesis.strata.axes
    _check_suits_design(study, statement)
    if (
        axes
        and blank is not None
        and (hypothesis.poisson or statement.hypothesis.depends_on_totals)
    ):
        is_placed = (blank.codes >= 0).any(axis=1)
        codes, counts = blank.select(is_placed)
        data = data.with_counts(np.vstack([data.codes, codes]), np.append(data.counts, counts))
        study = Study.of(data, axes, hypothesis.poisson, study.scores, study.method)
        statement = state(study)
        blank = blank.select(~is_placed)
    if hypothesis.poisson and statement.hypothesis.depends_on_counts and hypothesis.n_empty_strata:
        strata = Strata.possible(data.shape, axes, data.zeros)
        totals = strata.totals(Counts(data.codes, data.counts))
        every = replace(study, saturated=replace(hypothesis, strata=strata, totals=totals))
        # A matrix with rows for just the occupied strata says that only those are modelled.
        with suppress(WrongSizeError):
            statement = state(every)
    return data, blank, statement


def _check_suits_design(study: Study, statement: Statement) -> None:
    design = study.data.design
    if study.saturated.poisson:
        design.check("poisson")
    if not METHODS[study.method].maximises_likelihood:
        design.check("other_method", method=study.method)
    if study.strata.axes and statement.hypothesis.depends_on_totals:
        design.check("stratum_sizes")
