"""Wald intervals of parameters warn where those of the same measure would."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skcat import (
    ConstraintFitter,
    GeneralizedLoglinear,
    LatentClassModel,
    MarginalHomogeneity,
    MarginalModel,
    Table,
)
from skcat.datasets import load_values, load_vision
from skcat.exceptions import DataWarning

KAPPA = MarginalModel(measure="kappa", formula="1")


@pytest.mark.parametrize(
    ("model", "counts", "reason"),
    [
        (ConstraintFitter(), [30, 0], "have no width"),
        (ConstraintFitter(), [49, 1], "leave the measure's range"),
        (ConstraintFitter(), [96, 4], "rest on small counts"),
        (MarginalHomogeneity(), [[24, 1], [0, 1]], "leave the measure's range"),
        (KAPPA, [[24, 1], [0, 25]], "leave the measure's range"),
        (KAPPA, [[25, 0], [0, 25]], "have no width"),
    ],
)
def test_the_warning_names_score_intervals_and_they_are_silent(model, counts, reason):
    results = model.fit(Table(counts)).results_
    for limits in results.conf_int, results.summary_frame:
        with pytest.warns(DataWarning, match=f'These {reason}.*Use interval="score"'):
            limits()
    with warnings.catch_warnings(action="error"):
        assert 'interval="score"' in str(results.summary())
        lower, upper = results.conf_int(interval="score").to_numpy().T
    assert ((lower >= 0) & (lower < upper) & (upper <= 1)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [ConstraintFitter(), MarginalHomogeneity(), KAPPA])
def test_large_counts_are_silent(model):
    assert model.fit(load_vision()).results_.summary_frame().notna().all(axis=None)


@pytest.mark.filterwarnings("error")
def test_a_slope_over_many_small_strata_is_silent():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(200, size=400), "y": rng.integers(2, size=400)})
    model = GeneralizedLoglinear(formula="linear(x)", strata="x")
    assert model.fit(X).results_.conf_int().shape == (2, 2)


def test_a_model_with_no_score_intervals_names_the_bootstrap():
    results = LatentClassModel(random_state=0).fit(Table(load_values().to_numpy() // 3)).results_
    with pytest.warns(DataWarning, match=r"Use results.bootstrap\(\)"):
        results.estimate("probabilities", [("x0", "x1", "x2", "x3")])
