"""Latent classes with covariates, on their way to a paper's table, plot and intervals."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

from skcat import LatentClassModel, Table
from skcat.model_selection import compare_params
from skcat.plotting import plot_classes, plot_margins, plot_params

ITEMS = list("abcd")
QUICK = {"n_init": 2, "random_state": 0}


def people(n=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(1, 3, n)})
    classes = rng.random(n) < special.expit(X["x"] - 1)
    for item in ITEMS:
        X[item] = (rng.random(n) < np.where(classes, 0.85, 0.15)).astype(int)
    return X.assign(w=rng.uniform(1, 3, n), psu=rng.integers(0, 60, n))


def test_odds_ratios_of_membership_come_without_the_probabilities():
    results = LatentClassModel(covariates="x", **QUICK).fit(people()[[*ITEMS, "x"]]).results_
    table = compare_params(results, exp=True)
    assert list(table.index) == ["class[1]:Intercept", "class[1]:x", "N", "AIC", "BIC"]
    assert table.iloc[1, 0].startswith(f"{np.exp(results.membership['estimate'].iloc[1]):.2f} (")
    assert len(plot_params(results, exp=True, ax=Figure().subplots()).get_yticks()) == 2


def test_each_covariate_and_group_is_named_in_a_plot():
    X = people()[[*ITEMS, "x", "sex"]].assign(x=lambda X: np.where(X["x"] > 0, "high", "low"))
    model = LatentClassModel(covariates="x", strata="sex", invariant=False, **QUICK)
    results = model.fit(X).results_
    ax = plot_margins(results, "mean", ["a"], x="x", by="sex", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["high", "low"]
    legend = plot_classes(results, ax=Figure().subplots()).get_legend()
    assert "class 0, sex = 1" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.filterwarnings("ignore:The bootstrap's p-value is too large")
def test_a_survey_is_resampled_though_each_row_has_its_own_covariate():
    design = {"weights": "w", "cluster": "psu", "calibrate": {"sex": {1: 500, 2: 700}}}
    survey = Table.from_survey(people(), **design).margin(*ITEMS, "x")
    results = LatentClassModel(covariates="x", **QUICK).fit(survey).results_
    resamples = results.bootstrap(40, random_state=0)
    assert resamples.n_failed == 0
    assert_allclose(resamples.params.std()[:2], results.bse[:2], rtol=0.3)
