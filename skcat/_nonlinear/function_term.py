"""A term that the user gives as a Python function, with derivatives by finite differences."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from skcat._families.parts.user_matrices import as_numbers
from skcat._nonlinear.predictor import Entries, NonlinearTerm
from skcat._numerics.line_search import halvings
from skcat._typing import Array

_EPSILON = np.finfo(float).eps
# For central differences this relative step balances truncation against rounding.
_STEP = _EPSILON ** (1 / 3)
# A step is shortened if its second difference is above this share of its first.
_MOST_CURVATURE = 3e-5
_MOST_SHORTENINGS = 8
# A difference within this multiple of the values' precision is rounding.
_ROUNDING = 20 * _EPSILON
# Second differences need longer steps than first ones.
_SECOND_STEP = 10.0
# Random starts and points in general position differ from `start` by these multiples of its size.
_START_NOISE = 1.0
_GENERIC_NOISE = 0.3
_SLIGHT_NOISE = 0.01
# Noise is halved until the term is finite, and has moved by less than this multiple of its size.
_LARGEST_CHANGE = 5.0


@dataclass(frozen=True, eq=False)
class PredictorFunction:
    """The user's function of named arrays, as a function of one vector of parameters."""

    function: Callable[..., Any]
    start_values: dict[str, Array]
    # Applied to the function's values, once they are known to be numbers.
    transform: Callable[[Array], Array] = np.asarray

    @classmethod
    def of(cls, function: Any, start: Any) -> "PredictorFunction":
        if not callable(function):
            raise TypeError(f"predictor must be a function of the parameters, not {function!r}.")
        if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
            raise TypeError(
                "start must map each argument of predictor to a number or an array, such as "
                f'{{"a": 0.5, "b": [0, 1]}}, not {start!r}.'
            )
        values = {name: as_numbers(value, f"start[{name!r}]") for name, value in start.items()}
        if not any(value.size for value in values.values()):
            raise ValueError("start has no parameter. For a fixed predictor, use an offset.")
        return cls(function, values)

    @cached_property
    def start(self) -> Array:
        return np.concatenate([value.ravel() for value in self.start_values.values()])

    @cached_property
    def scales(self) -> Array:
        """For each parameter, the largest starting value of its argument, or else one."""
        values = self.start_values.values()
        largest = [np.abs(value).max(initial=0.0) or 1.0 for value in values]
        return np.repeat(largest, [value.size for value in values])

    @property
    def names(self) -> list[str]:
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, value in self.start_values.items()
            for index in np.ndindex(value.shape)
        ]

    def __call__(self, params: Array) -> Any:
        arguments = {}
        end = 0
        for name, value in self.start_values.items():
            # A copy, since the function may write to its arguments.
            arguments[name] = params[end : end + value.size].reshape(value.shape).copy()[()]
            end += value.size
        return self.function(**arguments)

    def at_start(self) -> Array:
        """The values at `start`, with a clear error if the function cannot give any."""
        try:
            with np.errstate(all="ignore"):
                values = self(self.start)
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            shapes = ", ".join(f"{name} {value.shape}" for name, value in self.start_values.items())
            raise kind(
                f"predictor failed at start: {error}. It is called with these keyword arguments, "
                f"of these shapes: {shapes}."
            ) from error
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.empty(0, dtype=object)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"predictor must return an array of real numbers, not {values!r}.")
        if array.dtype.kind == "f" and array.dtype.itemsize < 8:
            raise TypeError(
                f"predictor returns {array.dtype}, which is too coarse to differentiate. Compute "
                "it in float64."
            )
        return array.astype(float)


@dataclass(frozen=True, eq=False)
class FunctionTerm(NonlinearTerm):
    """The values of `function`, which have this `shape`. `codes` are places in them, flattened.

    A code of −1 marks a cell that can hold nobody, where the function need not be defined.
    """

    function: PredictorFunction

    @property
    def n_params(self) -> int:
        return len(self.function.start)

    def values(self, params: Array) -> Array:
        """Not finite outside the function's domain."""
        try:
            with np.errstate(all="ignore"):
                values = self.function.transform(np.asarray(self.function(params), dtype=float))
        except (ValueError, ArithmeticError):
            return np.full(len(self.codes), np.nan)
        if values.shape != self.shape:
            raise ValueError(
                f"predictor returned the shape {self.shape} at start, but later {values.shape}."
            )
        values = np.append(values, 0.0)[self.codes]
        return np.where(np.isfinite(values), values, np.nan)

    # Derivatives

    @cached_property
    def _last_differences(self) -> dict[bytes, tuple[Array, Array]]:
        """A Newton step asks for the Jacobian and the curvature at one point."""
        return {}

    def _differences(self, params: Array) -> tuple[Array, Array]:
        """The Jacobian, with a row for each parameter, and the step that gave each row."""
        if known := self._last_differences.get(params.tobytes()):
            return known
        centre = self.values(params)
        slopes = np.zeros((self.n_params, len(centre)))
        steps = _STEP * np.maximum(np.abs(params), self.function.scales)
        for number, unit in enumerate(np.eye(self.n_params)):
            slopes[number], steps[number] = self._partial(params, unit, steps[number], centre)
        self._last_differences.clear()
        self._last_differences[params.tobytes()] = slopes, steps
        return slopes, steps

    def _partial(
        self, params: Array, unit: Array, step: float, centre: Array
    ) -> tuple[Array, float]:
        """One partial derivative by central differences (Nocedal and Wright 2006, section 8.1).

        The step is shortened where the function is sharply curved or ends, as log(p) does near 0.
        """
        rounding = _ROUNDING * np.maximum(np.abs(centre), 1.0)
        for remaining in reversed(range(_MOST_SHORTENINGS)):
            up = self.values(params + step * unit) - centre
            down = centre - self.values(params - step * unit)
            excess = np.abs(up - down) - _MOST_CURVATURE * np.abs(up + down).max() - rounding
            if (excess <= 0).all() or not remaining:
                break
            step /= 8
        # At the very edge of the domain, only one side has a difference.
        change = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
        return np.where(np.abs(change) > rounding, change / step, 0.0), step

    def jacobian(self, params: Array) -> Entries:
        slopes, _ = self._differences(params)
        columns, rows = np.nonzero(slopes)
        return Entries(rows, columns, slopes[columns, rows])

    def curvature(self, params: Array, weights: Array) -> Array:
        """By forward differences, since it sets only the speed of convergence.

        Parameters that affect different rows move together (Curtis, Powell and Reid 1974).
        """
        slopes, steps = self._differences(params)
        steps = _SECOND_STEP * steps
        affects = slopes != 0
        groups = _independent_groups(affects)
        moves = [steps * group for group in groups]
        # The parameter of each group that affects each row.
        owners = [(affects & group[:, None]).argmax(axis=0) for group in groups]
        reached = [affects[group].any(axis=0) for group in groups]
        centre = self.values(params)
        singles = [self.values(params + move) - centre for move in moves]
        hessian = np.zeros((self.n_params, self.n_params))
        for a, b in combinations_with_replacement(range(len(groups)), 2):
            rows = reached[a] & reached[b]
            both = self.values(params + moves[a] + moves[b]) - centre
            second = np.nan_to_num(weights * (both - singles[a] - singles[b]))
            np.add.at(hessian, (owners[a][rows], owners[b][rows]), second[rows] / (1 + (a == b)))
        return (hessian + hessian.T) / np.outer(steps, steps)

    # Starts

    @cached_property
    def _at_start(self) -> Array:
        return self.values(self.function.start)

    def _perturbed(self, size: float, rng: np.random.Generator) -> Array:
        """Random parameters near `start`, at which the term is finite and not extreme."""
        start = self.function.start
        noise = size * self.function.scales * rng.normal(size=len(start))
        most = _LARGEST_CHANGE * max(np.abs(self._at_start).max(), 1.0)
        trials = (start + each for each in halvings(noise))
        return next((trial for trial in trials if self.magnitude(trial) <= most), start)

    def start(self, observed: Array, expected: Array, rng: np.random.Generator | None) -> Array:
        if rng is not None:
            return self._perturbed(_START_NOISE, rng)
        # With a parameter that has no effect, as in a product of zeros, Newton's method is stuck.
        slopes, _ = self._differences(self.function.start)
        if slopes.any(axis=1).all():
            return self.function.start
        return self._perturbed(_SLIGHT_NOISE, np.random.default_rng(0))

    def generic(self, rng: np.random.Generator) -> Array:
        return self._perturbed(_GENERIC_NOISE, rng)

    def magnitude(self, params: Array) -> float:
        """How far the term has moved from its values at `start`; infinite outside its domain."""
        change = float(np.abs(self.values(params) - self._at_start).max())
        return math.inf if math.isnan(change) else change


def _independent_groups(affects: Array) -> list[Array]:
    """Masks of parameters, no two of which affect one row, by greedy colouring."""
    groups: list[Array] = []
    covered: list[Array] = []
    for number, rows in enumerate(affects):
        place = next((at for at, own in enumerate(covered) if not (own & rows).any()), len(groups))
        if place == len(groups):
            groups.append(np.zeros(len(affects), dtype=bool))
            covered.append(np.zeros_like(rows))
        groups[place][number] = True
        covered[place] |= rows
    return groups
