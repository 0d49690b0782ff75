"""Type aliases that every layer uses."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Axes: TypeAlias = tuple[int, ...]
# SciPy's sparse arrays carry no usable annotations.
Sparse: TypeAlias = Any

# Arguments that several public names share.
RandomState: TypeAlias = int | np.integer | np.random.RandomState | np.random.Generator | None
Variables: TypeAlias = Hashable | Iterable[Hashable]
Sampling = Literal["multinomial", "poisson"]
MethodName = Literal["ml", "wls", "gee", "mdi", "two_stage"]
SolverName = Literal["auto", "ipf", "newton", "lagrange", "em"]
Coding = Literal["dummy", "effect"]
MeasureLink = Literal["identity", "log", "logit", "probit", "log_hyperbolic"]
FitStatistic = Literal[
    "likelihood_ratio", "pearson", "wald", "neyman", "discrimination", "symmetric"
]
