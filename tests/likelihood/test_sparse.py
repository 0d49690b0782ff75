"""Gaps in sparse tables, where the saturated fit reproduces each row and can be no guide."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import (
    LatentClassModel,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    OrderRestrictedModel,
    SupplementedMarginsModel,
    Table,
    TableClassifier,
    stats,
)
from skcat._fitting import choice
from skcat._inference.resampling.bootstrap import Population
from skcat._numerics.interior_point import newton_systems
from skcat._numerics.interior_point.program import NonlinearProgram
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.model_selection import compare

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")


def noise(n_rows, n_items, share_missing, seed=0, n_categories=2):
    """Independent, uniform items, with gaps completely at random."""
    rng = np.random.default_rng(seed)
    answers = rng.integers(n_categories, size=(n_rows, n_items))
    X = pd.DataFrame(answers * 1.0, columns=list("abcdefghijkl"[:n_items]))
    return X.mask(rng.random(X.shape) < share_missing)


def panel(n_waves, seed=0, n_rows=270, loading=0.75, trend=0.0):
    """Exchangeable answers in three categories. A quarter drop out, completely at random."""
    rng = np.random.default_rng(seed)
    traits = loading * rng.normal(size=(n_rows, 1)) + np.linspace(0, trend, n_waves)
    traits += np.sqrt(1 - loading**2) * rng.normal(size=traits.shape)
    X = pd.DataFrame(np.digitize(traits, [0, 0.9]) * 1.0).add_prefix("w")
    last = np.where(rng.random(n_rows) < 0.25, rng.integers(2, n_waves, n_rows), n_waves)
    return X.mask(np.arange(n_waves) >= last[:, None])


def fit(formula, X):
    return SupplementedMarginsModel(LoglinearModel(formula)).fit(X).results_


def with_unit_weights(X):
    return Table.from_survey(X.assign(weight=1.0), weights="weight")


@pytest.fixture
def no_saturated_fit(monkeypatch):
    def refuse(*_):
        pytest.fail("The saturated fit was made.")

    monkeypatch.setattr(choice, "_fit_saturated", refuse)


# Information


def test_unit_weights_have_no_design_effect():
    X = noise(200, 9, 0.25)
    narrow = fit(None, with_unit_weights(X))
    nested = narrow.rao_scott(against=fit(list(pairwise(X)), with_unit_weights(X)))
    assert_allclose(nested["design_effect"], 1, atol=0.03)
    assert_allclose(narrow.rao_scott()["design_effect"], 1, atol=0.03)


def test_a_latent_model_of_unit_weights_has_no_design_effect():
    table = with_unit_weights(panel(7).clip(upper=1))
    narrow, wide = (
        LatentClassModel(dependent=pairs, n_init=2, random_state=0).fit(table).results_
        for pairs in (None, [("w4", "w5")])
    )
    assert_allclose(narrow.rao_scott(against=wide)["design_effect"], 1, atol=0.05)


@pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")
def test_a_conditional_residual_is_the_root_of_the_likelihood_ratio():
    X = noise(400, 10, 0.3)
    narrow, wide = fit(None, X), fit([("a", "b"), *X], X)
    frame = narrow.measure("local_log_odds_ratios", [("a", "b")], against=wide)
    statistic = wide.compare_lr_test(narrow).statistic
    assert frame["resid_adjusted"].item() ** 2 == pytest.approx(statistic, rel=0.03)


# The bootstrap


def test_the_observed_deviance_lies_among_those_of_its_resamples():
    """Resamples that lost their gaps would have a G² higher by a half."""
    found = fit(None, noise(100, 9, 0.2)).bootstrap(8, random_state=0)
    assert found.statistics.mean() == pytest.approx(found.statistic, rel=0.12)


@pytest.mark.parametrize("share_missing", [0.0, 0.1])
def test_a_survey_cannot_resample_the_rows_that_it_lacks(share_missing):
    results = fit(None, with_unit_weights(noise(100, 9, share_missing)))
    with pytest.warns(DataWarning, match="p-value is too large"):
        results.bootstrap(1, random_state=0)


def test_resamples_keep_each_pattern_and_the_causes_of_gaps():
    X = noise(1000, 10, 0.1)
    X["j"] = np.arange(1000) % 2
    X["a"] = X["a"].mask((X["j"] == 1) & (np.arange(1000) % 4 == 1))
    population = Population(fit(None, X)._fit)
    codes, counts = population.draw(np.random.default_rng(0))
    drawn = pd.DataFrame(np.repeat(codes, counts.astype(int), axis=0), columns=X.columns)
    assert (drawn < 0).value_counts().to_dict() == X.isna().value_counts().to_dict()
    rates = [(each["a"].fillna(-1) < 0).groupby(each["j"]).mean() for each in (drawn, X)]
    assert_allclose(*rates, atol=0.06)


# No saturated fit unasked


@pytest.mark.usefixtures("no_saturated_fit")
def test_a_fit_on_the_boundary_needs_no_saturated_fit():
    X = panel(10, n_rows=1000)
    X.loc[(X["w0"] == 0) & (X["w1"] == 2), "w1"] = 1
    with pytest.warns(BoundaryWarning, match="Tests use df"):
        fit(list(pairwise(X)), X)


@pytest.mark.usefixtures("no_saturated_fit")
def test_reports_on_a_large_table_need_no_saturated_fit():
    X = noise(1000, 9, 0.2, n_categories=5)
    X.loc[(X["a"] == 0) & (X["b"] == 4), "b"] = 3
    models = [SupplementedMarginsModel(LoglinearModel(each)) for each in (None, list(pairwise(X)))]
    narrow, wide = (model.fit(X).results_ for model in models)
    assert wide.compare_lr_test(narrow).df == 16 * 8
    assert "need the saturated fit" in " ".join(str(wide.summary()).split())
    assert not narrow.bootstrap(1, against=wide, random_state=0).n_failed
    frame = compare(models, X)
    assert frame["deviance"].isna().all() and frame["bic"].notna().all()


# Equal margins under dropout


@pytest.mark.parametrize(("n_waves", "is_sparse"), [(4, False), (8, True)])
def test_homogeneity_warns_only_if_dropouts_are_unmatched(n_waves, is_sparse):
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        SupplementedMarginsModel(MarginalHomogeneity()).fit(panel(n_waves))
    call = 'stats.stuart_maxwell(X, missing="available")'
    assert any(call in str(each.message) for each in caught) == is_sparse


def test_a_survey_with_unmatched_dropouts_is_sent_to_a_regression():
    survey = Table.from_survey(panel(8).assign(weight=1.0), weights="weight")
    with pytest.warns(DataWarning, match=r"MarginalRegression\(.*survey=design"):
        SupplementedMarginsModel(MarginalHomogeneity()).fit(survey)


def test_the_score_test_has_its_mean_under_dropout():
    tests = [stats.stuart_maxwell(panel(10, seed), missing="available") for seed in range(40)]
    statistics, _, df = np.transpose(tests)
    assert (df == 18).all() and abs(statistics.sum() - df.sum()) < 2.6 * np.sqrt(2 * df.sum())


@pytest.mark.parametrize("loading", [0.3, 0.95])
def test_the_score_test_gains_on_the_complete_cases(loading):
    X = panel(8, n_rows=20_000, loading=loading, trend=0.2)
    available = stats.stuart_maxwell(X, missing="available")
    assert available.statistic > stats.stuart_maxwell(X.dropna()).statistic


def test_the_score_test_is_stuart_and_maxwells_as_the_gaps_vanish():
    X = panel(4).dropna()
    with_gap = pd.concat([X, X[:1].assign(w3=np.nan)])
    weights = np.append(np.ones(len(X)), 1e-9)
    test = stats.stuart_maxwell(with_gap, missing="available", sample_weight=weights)
    assert_allclose(test, stats.stuart_maxwell(X), rtol=1e-6)


def test_the_score_test_ignores_the_order_of_variables_and_categories():
    X = panel(5)
    changed = X[X.columns[::-1]].replace({0.0: 7.0})
    assert_allclose(*(stats.stuart_maxwell(each, missing="available") for each in (X, changed)))


def test_the_score_test_takes_gaps_only_when_told():
    with pytest.raises(ValueError, match="missing values"):
        stats.stuart_maxwell(panel(4))
    with pytest.raises(ValueError, match="needs complete data"):
        stats.stuart_maxwell(panel(4), missing="available", exchangeable=True)


# The classifier


def test_rows_that_show_only_their_class_count_towards_its_share():
    X = pd.DataFrame({"x": ["u", "v", "u", "v", None]})
    model = SupplementedMarginsModel(LoglinearModel("x*y"), strata="y", smoothing=0)
    fitted = TableClassifier(model).fit(X, list("AABBB"), sample_weight=[30, 30, 10, 10, 40])
    assert_allclose(fitted.predict_proba(X), 0.5, atol=1e-4)


# Newton's step with many rows that have gaps


@pytest.mark.filterwarnings("ignore::skcat.exceptions.DataWarning")
@pytest.mark.parametrize(
    "inner",
    [
        MarginalHomogeneity(list("bcde")),
        MarginalHomogeneity(list("bcde"), strata="a"),
        MarginalModel([("b", "c"), ("d", "e")], measure="kappa", formula="1", strata="a"),
        OrderRestrictedModel(list("bcde"), measure="cumulative_logits"),
    ],
    ids=["linear", "strata", "curved", "order"],
)
def test_every_way_to_newtons_step_gives_one_fit(monkeypatch, inner):
    X = noise(300, 5, 0.15, n_categories=3).dropna(subset="a")

    def figures():
        results = SupplementedMarginsModel(inner).fit(X).results_
        return results.llf, results.deviance, results.boundary.sum(), *results.params

    by_woodbury = figures()
    monkeypatch.setattr(newton_systems, "_BySums", newton_systems._ByUnknowns)
    assert_allclose(by_woodbury, figures(), rtol=1e-6)
    monkeypatch.setattr(newton_systems, "_DIRECT_SIZE", 0)
    monkeypatch.setattr(NonlinearProgram, "has_sparse_factor", False)
    assert_allclose(by_woodbury, figures(), rtol=1e-6)
