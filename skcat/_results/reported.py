"""The parameters that a family reports, under their names."""

from functools import cached_property

import numpy as np

from skcat._inference.cell_estimates import CellParameters, Cells
from skcat._inference.fit import Fit
from skcat._inference.parameters.scores import NormalisedParameters
from skcat._inference.parameters.stacked import Parameters
from skcat._inference.parameters.survey import SurveyParameters
from skcat._inference.statement import Labels
from skcat._latent.parameters import latent_parameters
from skcat._latent.statement import LatentStatement
from skcat._table import list_cells
from skcat._typing import Array


class Reported:
    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __reduce__(self) -> tuple:
        # What is cached holds closures, and is quick to compute again.
        return Reported, (self._fit,)

    @cached_property
    def _all(self) -> Parameters | CellParameters | NormalisedParameters:
        if self._fit.statement.labels is None:
            return CellParameters(Cells(self._fit, list_cells(self._fit.data)))
        if isinstance(self._fit.statement, LatentStatement):
            return latent_parameters(self._fit, self._fit.statement.conditionals)
        linear = (SurveyParameters if self._fit.data.survey else Parameters)(self._fit)
        if self._fit.statement.hypothesis.is_multiplicative:
            return NormalisedParameters(self._fit, linear)
        return linear

    @cached_property
    def labels(self) -> Labels:
        if (labels := self._fit.statement.parameter_labels()) is not None:
            return labels
        data = self._fit.data
        rows = list_cells(data).tolist()
        return Labels.of(
            [":".join(str(data.labels[a][c]) for a, c in enumerate(row)) for row in rows]
        )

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
