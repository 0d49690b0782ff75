"""A user's plain function of a margin's probabilities: traced, or differentiated numerically."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from skcat._typing import Array
from skcat.measures._arithmetic import quiet
from skcat.measures._differences import differentiate
from skcat.measures._functions import Function
from skcat.measures._measure import Components, MarginInfo, Measure
from skcat.measures._tracing import as_log_contrast

_IMAGINARY_STEP = 1e-60
_CHECK_STEP = 1e-6
# Two derivatives agree within this share, or within this share of the value's own rounding.
# The differences that check them are found a little more closely.
_AGREEMENT = 1e-6
_ROUNDING_OF_VALUE = 1e-14
_DIFFERENCES_TOLERANCE = 1e-7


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
        traced = as_log_contrast(self.function, margin.shape)
        function = traced if traced is not None and numerical.agrees_with(traced) else numerical
        return Components(function, list(range(function.size)) if function.size > 1 else None)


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
