"""A user's own function of a margin's probabilities, as a measure.

Logits and log odds ratios are infinite or undefined at empty cells, where a solver needs the sums
under the logarithms. So the function is first called on symbols, to see if it is C log(A p). Any
other is differentiated by complex steps (Squire and Trapp 1998), or else by finite differences.
"""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np

from skcat._typing import Array
from skcat.measures._arithmetic import differentiate, quiet
from skcat.measures._functions import Affine, Function, LogContrast
from skcat.measures._measure import Components, MarginInfo, Measure

_IMAGINARY_STEP = 1e-60
_CHECK_STEP = 1e-6
# Two derivatives agree within this share, or within this share of the value's own rounding.
# The differences that check them are found a little more closely.
_AGREEMENT = 1e-6
_ROUNDING_OF_VALUE = 1e-14
_DIFFERENCES_TOLERANCE = 1e-7
# Each symbol lists a weight for every cell, so larger margins would take long to trace.
_MOST_CELLS = 400

# The weight of each cell in a sum, the largest being 1.
Sum: TypeAlias = tuple[float, ...]


class UserMeasure(Measure):
    """A user's function of the margin's probability array."""

    function: Callable[[Array], Any]

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._set(function=function)

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _build(self, margin: MarginInfo) -> Components:
        margin.check_size(4 * margin.cells)
        numerical = UserFunction(self.function, self.name, margin.shape)
        formulas = _trace(self.function, margin.shape)
        traced = _as_log_contrast(formulas, margin.cells)
        function = traced if traced is not None and numerical.agrees_with(traced) else numerical
        labels = list(range(function.size)) if function.size > 1 else None
        is_nonnegative = bool(formulas) and all(map(_is_nonnegative, formulas))
        return Components(function, labels, range=(0, math.inf) if is_nonnegative else None)


class UserFunction(Function):
    """function(p / sum(p)), with p in the margin's shape."""

    is_scale_free = True

    def __init__(self, function: Callable[[Array], Any], name: str, shape: tuple[int, ...]) -> None:
        self.function = function
        self.name = name
        self.shape = shape
        # Uneven, so that no symmetry hides a wrong derivative.
        self.probe = np.random.default_rng(0).uniform(0.5, 1.5, math.prod(shape))
        self.size = self._count_components()
        self.is_analytic = self._takes_complex_steps()

    @quiet
    def value(self, p: Array) -> Array:
        return np.array([self._real_value(point) for point in p]).reshape(len(p), self.size)

    @quiet
    def jacobian(self, p: Array) -> Array:
        return np.stack([self._point_jacobian(point) for point in p])

    def agrees_with(self, other: Function) -> bool:
        points = np.array([self.probe, self.probe[::-1] ** 8])
        return other.size == self.size and np.allclose(self.value(points), other.value(points))

    def _call(self, point: Array) -> Array:
        return np.ravel(self.function((point / point.sum()).reshape(self.shape)))

    @quiet
    def _count_components(self) -> int:
        try:
            result = self._call(self.probe)
        except Exception as error:
            error.add_note(f"The measure {self.name} was given an array of shape {self.shape}.")
            raise
        if result.dtype.kind not in "fiub" or not result.size:
            raise TypeError(
                f"The measure {self.name} must return a real number or an array of them, "
                f"but returned {result.tolist()!r:.60}."
            )
        return result.size

    def _real_value(self, point: Array) -> Array:
        if not point.sum() > 0:
            return np.full(self.size, np.nan)
        try:
            result = self._call(point)
        except (ArithmeticError, ValueError):
            # Python's own arithmetic raises at an empty cell where NumPy's gives NaN.
            if point.all():
                raise
            return np.full(self.size, np.nan)
        if result.size != self.size:
            raise ValueError(
                f"The measure {self.name} returned {self.size} values for one table and "
                f"{result.size} for another. It must always return the same number."
            )
        return result.astype(float)

    def _point_jacobian(self, point: Array) -> Array:
        if self.is_analytic:
            jacobian = self._complex_step(point)
            # The function may take another branch here than it did at the probe.
            move = _CHECK_STEP * point * self.probe
            above = self._real_value(point + move)
            below = self._real_value(point - move)
            slack = _AGREEMENT * np.abs(jacobian) @ move + _ROUNDING_OF_VALUE * np.abs(above)
            if (np.abs((above - below) / 2 - jacobian @ move) <= slack).all():
                return jacobian
        return differentiate(self.value, point, tolerance=_DIFFERENCES_TOLERANCE)

    def _complex_step(self, point: Array) -> Array:
        points = point + 1j * _IMAGINARY_STEP * np.eye(point.size)
        try:
            values = np.array([self._call(moved) for moved in points], dtype=complex)
            return values.reshape(point.size, self.size).imag.T / _IMAGINARY_STEP
        except Exception:  # whatever it raises, the function never promised to take complex numbers
            return np.full((self.size, point.size), np.nan)

    @quiet
    def _takes_complex_steps(self) -> bool:
        with warnings.catch_warnings(action="error"):
            jacobian = self._complex_step(self.probe)
        differences = differentiate(self.value, self.probe, tolerance=_DIFFERENCES_TOLERANCE)
        slack = _AGREEMENT * np.abs(differences).max(axis=1, keepdims=True)
        return bool((np.abs(jacobian - differences) <= slack).all())


# Symbolic tracing


class _Symbol:
    """What both kinds of symbol derive from their own sums and products."""

    def __add__(self, other: Any) -> Any:
        raise NotImplementedError

    def __mul__(self, other: Any) -> Any:
        raise NotImplementedError

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1.0

    def __eq__(self, other: object = None) -> NoReturn:
        raise TypeError("A function that branches on its argument has no one formula.")

    __bool__ = __eq__


class _Product(_Symbol):
    """A number times powers of sums of cells. The sum of all cells is 1, and is left out."""

    def __init__(self, factor: float, powers: dict[Sum, float], n_cells: int) -> None:
        self.factor = factor
        self.n_cells = n_cells
        self.powers = {s: power for s, power in powers.items() if power and factor and min(s) < 1}

    @classmethod
    def of_sum(cls, weights: Array) -> "_Product":
        largest = float(weights[np.abs(weights).argmax()])
        return cls(largest, {tuple((weights / (largest or 1)).tolist()): 1.0}, len(weights))

    def _like(self, other: Any) -> "_Product":
        if isinstance(other, Real):
            return _Product(float(other), {}, self.n_cells)
        if isinstance(other, _Product):
            return other
        raise TypeError("A logarithm cannot be combined with a product.")

    def _weights(self) -> Array:
        """The product as one sum of cells, if it is one."""
        if list(self.powers.values()) not in ([], [1.0]):
            raise TypeError("This sum of products is no product of sums.")
        return self.factor * np.array(next(iter(self.powers), (1.0,) * self.n_cells))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._like(other)
        if not (self.factor and other.factor):
            return self if self.factor else other
        sums = {*self.powers, *other.powers}
        lower = {s: min(self.powers.get(s, 0.0), other.powers.get(s, 0.0)) for s in sums}
        common = _Product(1.0, lower, self.n_cells)
        return common * _Product.of_sum((self / common)._weights() + (other / common)._weights())

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = self._like(other)
        joined = {s: self.powers.get(s, 0.0) + power for s, power in other.powers.items()}
        return _Product(self.factor * other.factor, self.powers | joined, self.n_cells)

    def __pow__(self, exponent: float) -> "_Product":
        powers = {s: power * float(exponent) for s, power in self.powers.items()}
        return _Product(math.pow(self.factor, exponent), powers, self.n_cells)

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1.0 * other

    def sqrt(self) -> "_Product":
        return self**0.5

    def log(self) -> "_Logarithm":
        return _Logarithm(self)


class _Logarithm(_Symbol):
    def __init__(self, of: _Product) -> None:
        self.of = of

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return _Logarithm(
            self.of * (other.of if isinstance(other, _Logarithm) else math.exp(other))
        )

    def __mul__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, np.ndarray) else _Logarithm(self.of**other)


def _trace(function: Callable[[Array], Any], shape: tuple[int, ...]) -> list:
    """What the function returns if it is given symbols; nothing if it cannot take them."""
    n_cells = math.prod(shape)
    if n_cells > _MOST_CELLS:
        return []
    symbols = np.array([_Product.of_sum(cell) for cell in np.eye(n_cells)], dtype=object)
    try:
        with warnings.catch_warnings(action="error"):
            return list(np.ravel(function(symbols.reshape(shape))))
    except Exception:  # whatever it raises, the function never promised to take symbols
        return []


def _is_nonnegative(formula: Any) -> bool:
    """Whether it is a product of powers of sums with no negative weight, as a risk ratio is."""
    if not isinstance(formula, _Product):
        return False
    return formula.factor > 0 and all(min(weights) >= 0 for weights in formula.powers)


def _as_log_contrast(formulas: list, n_cells: int) -> LogContrast | None:
    """The traced function, if it takes logarithms of sums of cells and nothing else."""
    if not all(isinstance(each, _Logarithm) and _is_nonnegative(each.of) for each in formulas):
        return None
    products = [each.of for each in formulas]
    constants = np.array([math.log(each.factor) for each in products])
    sums = sorted({each for product in products for each in product.powers}, reverse=True)
    if not sums:
        return None
    powers = np.array([[product.powers.get(each, 0.0) for each in sums] for product in products])
    # The total makes each row a function of proportions, and e times the total carries a constant.
    contrasts = np.column_stack([powers, -powers.sum(axis=1) - constants, constants])
    matrix = np.vstack([sums, np.ones(n_cells), np.full(n_cells, math.e)])
    used = contrasts.any(axis=0)
    return LogContrast(contrasts[:, used], Affine(matrix[used]))
