"""The parameters that a family reports, under their names."""

from functools import cached_property
from typing import Protocol

import numpy as np

from skcat._inference.cell_estimates import CellParameters, Cells
from skcat._inference.fit import Fit
from skcat._inference.statement import Labels
from skcat._table import list_cells
from skcat._typing import Array


class Estimates(Protocol):
    """Unlabelled parameter estimates, with NaN where there is none."""

    @property
    def values(self) -> Array: ...

    @property
    def variances(self) -> Array: ...

    @property
    def matrix(self) -> Array:
        """The covariance matrix."""

    @property
    def on_boundary(self) -> Array:
        """Marks those that cells fitted at zero, or a dependent design, leave undetermined."""

    @property
    def unidentified(self) -> Array:
        """Marks the others along which the likelihood is flat."""


class ReportedParameters:
    """The estimates that a statement's labels select, in their order."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __reduce__(self) -> tuple:
        # What is cached holds closures, and is quick to compute again.
        return ReportedParameters, (self._fit,)

    @cached_property
    def _all(self) -> Estimates:
        if self._fit.statement.labels is None:
            return CellParameters(Cells(self._fit, list_cells(self._fit.data)))
        return self._fit.engine.parameters(self._fit)

    @cached_property
    def labels(self) -> Labels:
        if (labels := self._fit.statement.parameter_labels()) is not None:
            return labels
        data = self._fit.data
        rows = list_cells(data).tolist()
        return Labels.of(
            [":".join(str(data.labels[a][c]) for a, c in enumerate(row)) for row in rows]
        ).as_probabilities()

    def _pick(self, values: Array) -> Array:
        return values[np.asarray(self.labels.places, dtype=np.intp)]

    def names_where(self, flag: str) -> list[str]:
        flags = getattr(self._all, flag)
        if not flags.any():
            return []
        return [self.labels.names[place] for place in np.flatnonzero(self._pick(flags))]

    @property
    def values(self) -> Array:
        return self._pick(self._all.values)

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self._pick(self._all.variances))

    @property
    def covariance(self) -> Array:
        return self._pick(self._pick(self._all.matrix).T)
