"""What every method of estimation is given, and what it returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcat._numerics.variance import BiasReduced, Clustered, ModelBased, UnitScores, Variance
from skcat._regression.inverse_links import InverseLink
from skcat._regression.linear_predictor import LinearPredictor
from skcat._regression.panel import Panel
from skcat._typing import Array

# A probability that is below this share of its category's overall one is on the edge of its range.
ON_EDGE = 1e-5


class OnEdgeError(ValueError):
    """A fit that needs the inside of the valid range has reached its edge."""


class PanelModel(NamedTuple):
    """The answers, and a model for each one's probabilities."""

    panel: Panel
    predictor: LinearPredictor
    inverse: InverseLink

    def probabilities(self, params: Array) -> Array:
        """The probabilities, of shape (categories, rows)."""
        return self.inverse.probabilities(self.predictor.values(params))

    def margin(self, params: Array) -> float:
        """The least constrained probability over its category's share; negative out of range."""
        if not (constrained := list(self.inverse.constrained)):
            return np.inf
        least = self.probabilities(params)[constrained].min(axis=1)
        return float((least / self.panel.shares[constrained]).min())

    def is_on_edge(self, params: Array) -> bool:
        return self.margin(params) < ON_EDGE


class AssociationEstimate(NamedTuple):
    """Estimates of the association within subjects, on a scale where they are about normal.

    `report` is the increasing function that takes them to the scale of `name`, and `slopes` are
    its derivatives. If there are several, `occasions` and `cuts` say which pairs each belongs to.
    """

    name: str
    values: Array
    errors: Array
    report: Callable[[Array], Array]
    slopes: Array | float = 1.0
    occasions: Array | None = None
    cuts: Array | None = None


class Covariances(NamedTuple):
    """The covariance that was asked for, the uncorrected sandwich, and the inverse information."""

    reported: Array
    sandwich: Array
    model: Array

    @classmethod
    def of(
        cls,
        variance: Variance,
        information: Array,
        scores: Callable[[], Iterable[UnitScores]],
        free: Array,
    ) -> "Covariances":
        reported = sandwich = variance.covariance(information, scores(), free)
        if isinstance(variance, ModelBased | BiasReduced):
            sandwich = Clustered().covariance(information, scores(), free)
        if isinstance(variance, ModelBased):
            return cls(reported, sandwich, reported)
        return cls(reported, sandwich, ModelBased().covariance(information, (), free))


@dataclass(frozen=True, kw_only=True)
class RegressionEstimate:
    """A finished fit, in the parameters of the `LinearPredictor`."""

    params: Array
    covariances: Covariances
    converged: bool
    n_iter: int
    association: AssociationEstimate | None = None
    # Estimating equations have none.
    log_likelihood: float = np.nan
    # Whether the working association was too strong to use as it was estimated.
    is_shrunk: bool = False
    # Whether it was given up for independence, at the edge of the valid range.
    fell_back: bool = False
    # "lower" or "upper", if the correlation of the copula ended on that bound.
    bound: str | None = None

    @property
    def covariance(self) -> Array:
        return self.covariances.reported
