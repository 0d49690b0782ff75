"""Firth's (1993) penalty: half the log determinant of the expected information.

It is the Jeffreys prior, and keeps the estimates finite under separation (Kosmidis and Firth 2021).
"""

import numpy as np

from skcat._numerics.linear_algebra import cholesky, invert_lower
from skcat._numerics.objective import LastValue
from skcat._regression.links import ProbabilityLink
from skcat._regression.panel_model import PanelModel
from skcat._regression.penalty import Penalty
from skcat._typing import Array

# The step of the differences that give the derivatives of a row's information, and the Hessian.
_DIFFERENCE = 1e-5
# The most rows times parameters squared for which the Hessian is computed in full.
_SMALL_PROBLEM = 50_000


class FirthPenalty(Penalty):
    name = "firth"
    description = "Firth's penalised likelihood"

    def __init__(self, model: PanelModel) -> None:
        super().__init__(model)
        self._factor_at = LastValue(self._factor)
        self._variances_at = LastValue(self._variances)

    @classmethod
    def check_link(cls, link: ProbabilityLink) -> None:
        if np.isfinite(link.highest):
            raise ValueError(
                f"penalty='firth' has no maximum under link={link.name!r}, whose information is "
                "infinite at the edge of its range. Use link='logit', and results.effects for a "
                "risk ratio or a risk difference."
            )

    def _factor(self, params: Array) -> Array | None:
        """The Cholesky factor of the expected information, if it has one."""
        panel, predictor, inverse = self._model
        eta = predictor.values(params)
        if panel.n_categories > 2 and inverse.probabilities(eta).min() < 0:
            return None
        return cholesky(
            predictor.information(inverse.expected_information(eta) * panel.row_weights)
        )

    def _variances(self, params: Array) -> Array:
        """The covariance of each row's η. Times the row's information, it gives the hat value."""
        if (factor := self._factor_at(params)) is None:
            return np.zeros(())
        root = invert_lower(factor)
        return self._model.predictor.covariances(root.T @ root)

    def value(self, params: Array) -> float:
        factor = self._factor_at(params)
        return np.inf if factor is None else -float(np.log(factor.diagonal()).sum())

    def gradient(self, params: Array) -> Array:
        panel, predictor, inverse = self._model
        eta = predictor.values(params)
        slopes = np.empty_like(eta)
        for component, shift in enumerate(_DIFFERENCE * np.eye(len(eta))[:, :, None]):
            change = inverse.expected_information(eta + shift)
            change -= inverse.expected_information(eta - shift)
            slopes[component] = (change * self._variances_at(params)).sum(axis=(0, 1))
        return -predictor.gradient(slopes * panel.row_weights) / (4 * _DIFFERENCE)

    def hessian(self, params: Array) -> Array:
        """By differences in a small sample, where the penalty matters most; else approximately."""
        if len(params) ** 2 * self._model.predictor.matrix.n_rows > _SMALL_PROBLEM:
            return self._approximate_hessian(params)
        gradient = self.gradient(params)
        moved = [self.gradient(params + step) for step in _DIFFERENCE * np.eye(len(params))]
        changes = (moved - gradient) / _DIFFERENCE
        return (changes + changes.T) / 2

    def _approximate_hessian(self, params: Array) -> Array:
        """The information of Heinze and Schemper's (2002) pseudo-observations.

        Each row has as many of these as its hat value. That is exact in a saturated logit model.
        """
        panel, predictor, inverse = self._model
        information = inverse.expected_information(predictor.values(params))
        hat_values = (information * self._variances_at(params)).sum(axis=(0, 1)) * panel.row_weights
        share = (1 + predictor.n_components) / (2 * predictor.n_components)
        return predictor.information(information * share * hat_values)
