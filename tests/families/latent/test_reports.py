"""Latent classes with covariates, on their way to a paper's table, plot and intervals."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

from skcat import LatentClassModel, LatentMarkovModel, Table
from skcat.exceptions import DataWarning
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
    assert len(plot_params(results, exp=True, ax=Figure().subplots()).get_yticks()) == 1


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


def test_a_survey_counts_the_individuals_that_were_fitted():
    X = people()
    X.loc[X["w"] > 2.8, "x"] = np.nan
    X.loc[:99, "a"] = np.nan
    X.loc[:9, ITEMS] = np.nan
    survey = Table.from_survey(X, weights="w", cluster="psu").margin(*ITEMS, "x")
    with pytest.warns(DataWarning, match="lack a covariate"):
        results = LatentClassModel(covariates="x", **QUICK).fit(survey).results_
    assert results.nobs == X["x"][10:].count()
    text = str(results.summary(full=True))
    assert f"N = {results.nobs} individuals" in text
    assert "10 more individuals" in text
    assert re.search(rf"complete cases\)\s+{len(X.dropna())}\s", text)


def test_exponentials_of_probabilities_come_with_a_warning():
    results = LatentClassModel(**QUICK).fit(people()[ITEMS]).results_
    with pytest.warns(DataWarning, match="are probabilities"):
        results.summary_frame(exp=True)
    assert "are probabilities" in " ".join(str(results.summary(exp=True, full=True)).split())


def test_the_curve_of_a_class_is_the_logistic_one_with_its_wald_band():
    results = LatentClassModel(covariates="x", **QUICK).fit(people()[[*ITEMS, "x"]]).results_
    ax = plot_margins(results, ax=Figure().subplots())
    x, share = ax.lines[1].get_data()
    design = np.column_stack([np.ones(len(x)), x])
    assert_allclose(share, special.expit(design @ results.params[:2]))
    variances = np.diag(design @ results.cov_params().to_numpy()[:2, :2] @ design.T)
    upper = share + special.ndtri(0.975) * share * (1 - share) * np.sqrt(variances)
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose([band[band[:, 0] == each, 1].max() for each in x], upper.clip(0, 1))


def test_a_markov_curve_is_averaged_over_the_other_covariates():
    X = people()[[*ITEMS, "x", "w"]]
    results = (
        LatentMarkovModel(waves=ITEMS, covariates="x + w", n_init=1, random_state=0).fit(X).results_
    )
    x, share = plot_margins(results, x="x", ax=Figure().subplots()).lines[1].get_data()
    intercept, of_x, of_w = results.membership["estimate"]
    expected = [special.expit(intercept + of_x * each + of_w * X["w"]).mean() for each in x]
    assert_allclose(share, expected)
    assert len(plot_margins(results, x="x", by="w", ax=Figure().subplots()).lines) == 6
