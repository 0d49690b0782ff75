"""A small survey, and a model of each family for it."""

import itertools

import numpy as np
import pandas as pd
import pytest

from skcat import (
    ConstraintFitter,
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
)

CELLS = pd.DataFrame(itertools.product(range(3), range(3), "fm"), columns=["a", "b", "g"])


def survey(n=600, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.choice(["f", "m"], n, p=[0.4, 0.6])
    a = rng.binomial(2, np.where(g == "f", 0.4, 0.55))
    b = np.where(rng.random(n) < 0.4, a, rng.integers(3, size=n))
    return pd.DataFrame({"a": a, "b": b, "g": g})


def families(**shared):
    """By name, each with `g` as its strata."""
    shared["strata"] = "g"
    design = np.column_stack([CELLS.g == "f", CELLS.g == "m", CELLS.a == CELLS.b]).astype(float)
    if "structural_zeros" in shared:
        design = design[[tuple(row) not in shared["structural_zeros"] for row in CELLS.values]]
    parts = [MarginalHomogeneity(), LoglinearModel("a*b + a*g + b*g")]
    return {
        "saturated": ConstraintFitter(**shared),
        "loglinear": LoglinearModel("a*b + g", **shared),
        "special terms": LoglinearModel("a + b + diag(a, b) + g", **shared),
        "homogeneity": MarginalHomogeneity(**shared),
        "marginal": MarginalModel(measure="mean", formula="g", **shared),
        "symmetry": SymmetryFamily(**shared),
        "generalized": GeneralizedLoglinear(formula="level + g", **shared),
        "relational": RelationalModel(design, **shared),
        "simultaneous": SimultaneousModel(parts, **shared),
        "supplemented": SupplementedMarginsModel(LoglinearModel("a*b + g"), **shared),
    }


FAMILIES = list(families())


def run_check(estimator, check):
    """One of scikit-learn's checks, unless it breaks before it reaches the estimator."""
    try:
        check(estimator)
    except TypeError as error:
        if "positive_only" in repr(check) and "Cannot cast ufunc 'subtract'" in str(error):
            pytest.skip("in older scikit-learn this check cannot centre its own integer data")
        raise
