"""Parameters of a fit to a survey: the usual values, with design-based covariances."""

from functools import cached_property

import numpy as np

from skcat._inference.asymptotics.sandwich import Sandwich
from skcat._inference.covariance import check_covariance_size
from skcat._inference.fit import Fit
from skcat._inference.parameters.stacked import Parameters
from skcat._typing import Array


class SurveyParameters(Parameters):
    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.without_design)
        assert isinstance(fit.covariance, Sandwich)
        self._sandwich = fit.covariance

    @cached_property
    def _deviations(self) -> Array:
        """A row for each parameter, and a column for each row of the design's spread."""
        none = np.zeros((0, len(self._sandwich.scores.signs)))
        return np.vstack([none, *(group.deviations(self._sandwich) for group in self._groups)])

    @cached_property
    def variances(self) -> Array:
        return np.maximum(self._deviations**2 @ self._sandwich.scores.signs, 0.0) * self._mask

    @cached_property
    def matrix(self) -> Array:
        check_covariance_size(len(self._deviations))
        matrix = (self._deviations * self._sandwich.scores.signs) @ self._deviations.T
        return (matrix + matrix.T) / 2 * np.outer(self._mask, self._mask)
