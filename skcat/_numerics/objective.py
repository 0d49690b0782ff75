"""The one interface between a model and the general optimiser, `sqp.minimise`.

An `Objective` is a loss, usually minus a log-likelihood, with smooth constraints h(θ) = 0 or
h(θ) ≥ 0. Any objective can be wrapped: `Penalised` adds a penalty to its loss, and `Profiled` holds
one function of its parameters at a given value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from skcat._numerics.line_search import ROUNDING
from skcat._typing import Array

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class ConstraintExpansion:
    """The constraints h at one θ, and their Jacobian by the coordinates s of an `Expansion`."""

    violation: Array
    # About the standard deviation of each constraint.
    scales: Array
    # The Jacobian of h / scales.
    jacobian: Array
    # Marks the rows of h that need only be non-negative.
    one_sided: Array = field(default_factory=lambda: np.zeros((), dtype=bool))

    @classmethod
    def none(cls, n_coordinates: int) -> "ConstraintExpansion":
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, n_coordinates)))

    def with_equation(self, violation: float, gradient: Array) -> "ConstraintExpansion":
        """These constraints, followed by one more equation with this gradient by s."""
        scale = float(np.linalg.norm(gradient)) or 1.0
        return ConstraintExpansion(
            violation=np.append(self.violation, violation),
            scales=np.append(self.scales, scale),
            jacobian=np.vstack([self.jacobian, gradient / scale]),
            one_sided=np.append(np.broadcast_to(self.one_sided, self.scales.shape), False),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Expansion:
    """The second-order expansion of an objective at one θ. Costly parts are functions.

    Derivatives are by coordinates s, in which a step leads to θ + `root` @ s. Choose `root` so that
    the information on s is about the identity, as `inverse_root(information)` does. It may have
    fewer columns than rows, to hold some directions of θ fixed.
    """

    loss: float
    root: Array
    # Minus the gradient of the loss.
    score: Array
    # From the multipliers λ to the Hessian of the Lagrangian, loss − λᵀh.
    hessian: Callable[[Array], Array]
    # From a step in s to the changes that it makes in log probabilities or in linear predictors.
    # The optimiser bounds those changes.
    log_change: Callable[[Array], Array]
    constraints: ConstraintExpansion
    # A cheap proof that the Hessian is positive definite, which spares the last one.
    is_convex: Callable[[], bool] = lambda: False
    # The numerical error of the loss over `total`: more than rounding if it needs quadrature.
    loss_error: float = ROUNDING


class Objective(Protocol):
    @property
    def total(self) -> float:
        """The sample size, against which errors are measured."""

    def evaluate(self, params: Array) -> tuple[float, Array]:
        """The loss and h. The optimiser rejects a trial at which either is not finite."""

    def expand(self, params: Array) -> Expansion:
        """The derivatives. The optimiser asks for them once at each point that it accepts."""


class LastValue(Generic[_Value]):
    """A function of θ that remembers its last result, so `expand` can reuse `evaluate`'s work."""

    def __init__(self, function: Callable[[Array], _Value]) -> None:
        self._function = function
        self._last: tuple[Array, _Value] | None = None

    def __call__(self, params: Array) -> _Value:
        if self._last is None or not np.array_equal(params, self._last[0]):
            self._last = params.copy(), self._function(params)
        return self._last[1]


class SmoothFunction(Protocol):
    """A real function of θ, to serve as a penalty or as the quantity that is profiled."""

    def value(self, params: Array) -> float: ...

    def gradient(self, params: Array) -> Array: ...

    def hessian(self, params: Array) -> Array | None:
        """The Hessian, or None to leave it out of Newton's step."""


@dataclass(frozen=True, eq=False)
class LinearFunction:
    """The function weightsᵀθ, such as one parameter or a contrast."""

    weights: Array

    def value(self, params: Array) -> float:
        return float(self.weights @ params)

    def gradient(self, params: Array) -> Array:
        return self.weights

    def hessian(self, params: Array) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Penalised:
    """An objective with `penalty` added to its loss."""

    objective: Objective
    penalty: SmoothFunction

    @property
    def total(self) -> float:
        return self.objective.total

    def evaluate(self, params: Array) -> tuple[float, Array]:
        loss, violation = self.objective.evaluate(params)
        if np.isfinite(loss):
            loss += self.penalty.value(params)
        return loss, violation

    def expand(self, params: Array) -> Expansion:
        inner = self.objective.expand(params)

        def hessian(multipliers: Array) -> Array:
            return inner.hessian(multipliers) + _hessian_by_steps(self.penalty, params, inner.root)

        return replace(
            inner,
            loss=inner.loss + self.penalty.value(params),
            score=inner.score - inner.root.T @ self.penalty.gradient(params),
            hessian=hessian,
            is_convex=lambda: False,
        )


@dataclass(frozen=True, eq=False)
class Profiled:
    """An objective with one more constraint, which comes last: `function` equals `value`.

    At the minimum, that constraint's multiplier is the derivative of the loss by `value`.
    """

    objective: Objective
    function: SmoothFunction
    value: float

    @property
    def total(self) -> float:
        return self.objective.total

    def evaluate(self, params: Array) -> tuple[float, Array]:
        loss, violation = self.objective.evaluate(params)
        return loss, np.append(violation, self.function.value(params) - self.value)

    def expand(self, params: Array) -> Expansion:
        inner = self.objective.expand(params)
        violation = self.function.value(params) - self.value
        gradient = inner.root.T @ self.function.gradient(params)

        def hessian(multipliers: Array) -> Array:
            curvature = _hessian_by_steps(self.function, params, inner.root)
            return inner.hessian(multipliers[:-1]) - multipliers[-1] * curvature

        return replace(
            inner,
            hessian=hessian,
            constraints=inner.constraints.with_equation(violation, gradient),
            is_convex=lambda: False,
        )


def _hessian_by_steps(function: SmoothFunction, params: Array, root: Array) -> Array | float:
    hessian = function.hessian(params)
    return 0.0 if hessian is None else root.T @ hessian @ root
