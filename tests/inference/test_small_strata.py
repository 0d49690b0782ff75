"""Strata with nuisance parameters of their own warn when they are small, and only then."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    MarginalRegression,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
)
from skcat.exceptions import DataWarning

LINE = {"formula": "level + linear(x)", "strata": "x"}
CUMULATIVE = {"measure": "cumulative_logits", **LINE}


def panel(sizes, n_waves=3, n_categories=2):
    """Independent answers, whose cumulative logits have the slope −1 in x."""
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(-1.5, 1.5, len(sizes)), sizes)
    latent = x[:, None] + rng.logistic(size=(len(x), n_waves))
    cuts = special.logit(np.arange(1, n_categories) / n_categories)
    return pd.DataFrame(np.digitize(latent, cuts), columns=list("abcde")[:n_waves]).assign(x=x)


def warns_of_bias(model, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X)
    return any("bias" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (GeneralizedLoglinear(**LINE), panel([1] * 40)),
        (GeneralizedLoglinear(**LINE), panel([4] * 20)),
        (GeneralizedLoglinear(**LINE), panel([100, *[1] * 30, 100])),
        (GeneralizedLoglinear(**CUMULATIVE), panel([16] * 6, 3, 4)),
        (GeneralizedLoglinear(**LINE | {"formula": "x + margin"}), panel([4] * 10)),
        (GeneralizedLoglinear(**LINE, method="gee"), panel([60] * 30)),
        (MarginalModel(measure="mean", **LINE), panel([4] * 20, 1, 5)),
        (MarginalModel(measure="mean", scores={"a": "ridit"}, **LINE), panel([4] * 8, 1, 4)),
        (SupplementedMarginsModel(GeneralizedLoglinear(**LINE)), panel([4] * 8, 2)),
    ],
)
def test_small_strata_warn_and_the_summary_says_so(model, X):
    assert warns_of_bias(model, X)
    assert "bias" in str(model.summary())


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (GeneralizedLoglinear(**LINE), panel([30] * 10)),
        (GeneralizedLoglinear(**LINE), panel([100, 1, 100])),
        (GeneralizedLoglinear(**LINE, method="wls"), panel([100] * 5)),
        (GeneralizedLoglinear(**LINE), panel([1] * 60, 1)),
        (GeneralizedLoglinear(**CUMULATIVE), panel([2] * 30, 1, 4)),
        (GeneralizedLoglinear(["a"], **CUMULATIVE), panel([3] * 20, 2, 3)),
        (MarginalHomogeneity(strata="x"), panel([4] * 10, 2)),
        (LoglinearModel("a*b + a:linear(x)", strata="x"), panel([2] * 30, 2)),
        (
            SimultaneousModel([LoglinearModel("x*a + x*b + a*b"), GeneralizedLoglinear(**LINE)]),
            panel([5] * 8, 2),
        ),
    ],
)
def test_other_models_are_silent(model, X):
    assert not warns_of_bias(model, X)


def test_the_remedies_work():
    X = panel([1] * 600)
    binned = X.assign(x=X.x.groupby(pd.qcut(X.x, 8), observed=True).transform("mean"))
    for data in (binned, X[["a", "x"]]):
        model = GeneralizedLoglinear(**LINE)
        assert not warns_of_bias(model, data)
        low, high = model.results_.conf_int().loc["linear(x)"]
        assert 0.6 < low < 1 < high < 1.4


def as_long(X):
    return X.rename(columns={"a": 1, "b": 2}).reset_index().melt(["index", "x"])


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("options", "X", "n_subjects", "slope"),
    [
        (LINE, panel([6] * 20).rename(columns={"a": "y", "b": "id", "c": "it's"}), 120, 1),
        (CUMULATIVE, panel([8] * 12, 2, 3), 96, -1),
        (CUMULATIVE, as_long(panel([8] * 12, 2, 3)), 96, -1),
    ],
)
def test_the_regression_that_the_warning_names_runs_as_printed(options, X, n_subjects, slope):
    roles = {"subject": "index", "time": "variable", "response": "value", "by": "x"}
    table = Table.from_long(X, **roles) if "value" in X else X
    with pytest.warns(DataWarning, match="strata are too small") as caught:
        GeneralizedLoglinear(**options).fit(table)
    (call,) = re.findall(
        r"use (MarginalRegression.*\)), with", "\n".join(str(w.message) for w in caught)
    )
    results = eval(call, {"MarginalRegression": MarginalRegression, "X": X}).results_
    low, high = results.conf_int().loc["x"]
    assert results.n_subjects == n_subjects
    assert low < slope < high < low + 0.8


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    "design",
    [
        {"weights": "w"},
        {"weights": "w", "stratum": "x", "cluster": "id"},
        {"weights": "w", "cluster": "id", "calibrate": {"sex": {0: 700, 1: 300}}},
    ],
)
def test_the_regression_that_the_warning_names_for_a_survey_keeps_its_design(design):
    X = panel([6] * 20).assign(w=1 + np.arange(120) % 4, sex=np.arange(120) % 2)
    X = X.assign(id=np.arange(120) // 2) if "cluster" in design else X
    table = Table.from_survey(X, **design)
    with pytest.warns(DataWarning, match="strata are too small") as caught:
        GeneralizedLoglinear(["a", "b", "c"], **LINE).fit(table)
    (call,) = re.findall(
        r"use (MarginalRegression.*\)), with", "\n".join(str(w.message) for w in caught)
    )
    names = {"MarginalRegression": MarginalRegression, "X": X, "design": design}
    results = eval(call, names).results_
    low, high = results.conf_int().loc["x"]
    assert results.n_subjects == 120
    assert f"survey design with {table.design_df} df" in " ".join(str(results.summary()).split())
    assert low < 1 < high < low + 0.8
