"""Recognise a plain function that is C log(A p), by calling it on symbols in place of numbers.

Logits and log odds ratios are infinite or undefined at empty cells. A solver can follow them there
only if it knows the sums under the logarithms, as it does for the named measures.
"""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np

from skcat._typing import Array
from skcat.measures._functions import Affine, LogContrast

# Each symbol lists a weight for every cell, so larger margins would take long to trace.
_MOST_CELLS = 400

# The weight of each cell in a sum, the largest being 1.
Sum: TypeAlias = tuple[float, ...]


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


def as_log_contrast(function: Callable[[Array], Any], shape: tuple[int, ...]) -> LogContrast | None:
    """The function's formula, if it takes logarithms of sums of cells and nothing else."""
    n_cells = math.prod(shape)
    if n_cells > _MOST_CELLS:
        return None
    symbols = np.array([_Product.of_sum(cell) for cell in np.eye(n_cells)], dtype=object)
    try:
        with warnings.catch_warnings(action="error"):
            products = [each.of for each in np.ravel(function(symbols.reshape(shape)))]
            constants = np.array([math.log(each.factor) for each in products])
    except Exception:  # whatever it raises, the function never promised to take symbols
        return None
    sums = sorted({each for product in products for each in product.powers}, reverse=True)
    if not sums or min(map(min, sums)) < 0:
        return None
    powers = np.array([[product.powers.get(each, 0.0) for each in sums] for product in products])
    # The total makes each row a function of proportions, and e times the total carries a constant.
    contrasts = np.column_stack([powers, -powers.sum(axis=1) - constants, constants])
    matrix = np.vstack([sums, np.ones(n_cells), np.full(n_cells, math.e)])
    used = contrasts.any(axis=0)
    return LogContrast(contrasts[:, used], Affine(matrix[used]))
