"""What a method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from skcat._regression.core.logits import Inverse
from skcat._regression.core.panel import Panel
from skcat._regression.core.predictor import Predictor
from skcat._typing import Array


class Problem(NamedTuple):
    """Answers and a model for their probabilities, in orthonormal columns."""

    panel: Panel
    predictor: Predictor
    inverse: Inverse

    def probabilities(self, params: Array) -> Array:
        return self.inverse.probabilities(self.predictor.logits(params))


class Association(NamedTuple):
    """Estimates of association, on a scale where they are about normal.

    `report` is the rising function that takes them to the scale of `name`, and `slopes` are its
    derivatives. If there are several, `occasions` and `cuts` say which pairs each belongs to.
    """

    name: str
    values: Array
    errors: Array
    report: Callable[[Array], Array]
    slopes: Array | float = 1.0
    occasions: Array | None = None
    cuts: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """A finished fit."""

    params: Array
    covariance: Array
    sandwich: Array  # the plain one, whichever `covariance` was asked for
    converged: bool
    n_iter: int
    association: Association | None = None
    log_likelihood: float | None = None
    is_weakened: bool = False  # the working association was too strong to use as estimated
    bound: str | None = None  # "lower" or "upper", if the correlation ended there
