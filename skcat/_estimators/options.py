"""The parameters that every estimator shares: their defaults, checks and merging."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from skcat._checks import check_choice, check_count, is_collection, is_same
from skcat._numerics.settings import Settings
from skcat._random import draw_seed
from skcat._typing import MethodName, RandomState, Sampling, SolverName, Variables

_CHOICES = {
    "sampling": get_args(Sampling),
    "method": get_args(MethodName),
    "solver": get_args(SolverName),
}


@dataclass(kw_only=True, repr=False, eq=False)
class Options:
    """The shared parameters, which `ConstraintFitter` documents."""

    strata: Variables = None
    sampling: Sampling = "multinomial"
    categories: Any = None
    structural_zeros: Any = None
    scores: Any = None
    method: MethodName = "ml"
    solver: SolverName = "auto"
    smoothing: float = 1.0
    tol: float = Settings.tol
    max_iter: int = Settings.max_iter
    n_init: int = 1
    random_state: RandomState = None
    verbose: int = 0


DEFAULTS = {field.name: field.default for field in fields(Options)}


def check_options(options: Options) -> None:
    for name, choices in _CHOICES.items():
        check_choice(name, getattr(options, name), choices)
    for name in ("max_iter", "n_init"):
        check_count(name, getattr(options, name))
    if not isinstance(options.verbose, Integral | np.bool_):
        raise ValueError(f"verbose must be an integer or a boolean, not {options.verbose!r}.")
    for name in ("smoothing", "tol"):
        value = getattr(options, name)
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}.")


def solver_settings(options: Options, information: str) -> Settings:
    return Settings(
        method=options.method,
        solver=options.solver,
        information=information,
        # Rounding allows no smaller tolerance.
        tol=max(float(options.tol), 1e-11),
        max_iter=int(options.max_iter),
        n_init=int(options.n_init),
        seed=draw_seed(options.random_state) if options.n_init > 1 else 0,
        verbose=int(options.verbose),
    )


def merge_options(wrapper: Options, parts: Sequence[Options]) -> Options:
    """The wrapper's value where it has one, else the one that its parts set."""
    merged = {}
    for name, default in DEFAULTS.items():
        if (own := getattr(wrapper, name)) is not None:
            merged[name] = own
            continue
        values = [getattr(part, name) for part in parts]
        values = [value for value in values if not is_same(value, default)]
        comparable = [v if name != "strata" or is_collection(v) else [v] for v in values]
        for value, other in zip(values[1:], comparable[1:], strict=True):
            if not is_same(other, comparable[0]):
                raise ValueError(
                    f"The parts set {name} to different values, {values[0]!r} and {value!r}. "
                    f"Set {name} once, on the model that wraps them."
                )
        merged[name] = values[0] if values else default
    return Options(**merged)
