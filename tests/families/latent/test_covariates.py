"""Covariates of latent classes and chains, against poLCA's figures and plain likelihoods."""

import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.model_selection import cross_val_score

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    SupplementedMarginsModel,
    Table,
)
from skcat._latent.logit import LogitFactor
from skcat.datasets import load_election
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.model_selection import compare
from tests.families.latent import studies

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
QUICK = {"n_init": 4, "random_state": 0}
ITEMS = list("abcde")
CHEATING = pd.read_csv(Path(__file__).parents[2] / "data" / "cheating.csv")


def test_cheating_by_grade():
    with pytest.warns(DataWarning, match="4 of 319 rows lack a covariate"):
        results = LatentClassModel(covariates="GPA", **QUICK).fit(CHEATING).results_
    assert (round(results.llf, 4), results.df_model, results.nobs) == (-429.6384, 10, 315)
    assert_allclose(results.class_sizes["estimate"], [0.8219, 0.1781], atol=1e-4)
    assert_allclose(results.membership["estimate"], [0.1134, -0.8425], atol=1e-4)
    assert results.membership.index.tolist() == [(1, "Intercept"), (1, "GPA")]


@pytest.mark.parametrize(
    ("items", "n", "llf", "sizes", "logits"),
    [
        (12, 1300, -16222.3234, [0.3859, 0.3405, 0.2736], [-3.818, 0.7933, 1.162, -0.5744]),
        (0, 1760, -20609.2728, [0.3958, 0.3234, 0.2809], [-3.771, 0.7796, 1.238, -0.6018]),
    ],
)
def test_ratings_by_party(items, n, llf, sizes, logits):
    X = load_election().iloc[:, :13]
    X = X.dropna(subset=[*X.columns[:items], "party"])
    results = LatentClassModel(3, covariates="party", **QUICK).fit(X).results_
    assert (results.nobs, results.df_model) == (n, 112)
    assert results.llf == pytest.approx(llf, abs=1e-4)
    assert_allclose(results.class_sizes["estimate"], sizes, atol=1e-4)
    assert_allclose(results.membership["estimate"], logits, rtol=5e-4)
    text = str(results.summary())
    assert "Likelihood ratio" not in text
    assert all(word in text for word in ("BIC", "Entropy", "Smallest class", "dependent=[("))


def maximise(log_likelihood, start):
    found = optimize.minimize(lambda point: -log_likelihood(point), start, options={"gtol": 1e-5})
    return found.x, -found.fun


def delta_errors(function, point, covariance):
    slopes = optimize.approx_fprime(point, function, 1e-7)
    return np.sqrt(np.diag(slopes @ covariance @ slopes.T))


def test_classes_with_gaps_strata_and_weights():
    X = studies.with_covariate(300, missing=0.1).assign(g=np.arange(300) % 2)
    X = X.dropna(subset=ITEMS, how="all")
    weights = 1 + np.arange(len(X)) % 3
    design = np.column_stack([np.ones(len(X)), X["x"], X["g"]])

    def joint(point):
        second = special.expit(design @ point[:3])
        yes = special.expit(point[3:]).reshape(-1, 2)
        return studies.answers(X[ITEMS], yes) * np.column_stack([1 - second, second])

    def log_likelihood(point):
        return weights @ np.log(joint(point).sum(axis=1))

    def sizes(point):
        by_group = np.eye(2)[X["g"]].T * weights
        return by_group @ special.expit(design @ point[:3]) / by_group.sum(axis=1)

    point, llf = maximise(log_likelihood, [-0.7, 1, 0, *special.logit(studies.YES).ravel()])
    covariance = studies.covariance(log_likelihood, point)
    model = LatentClassModel(covariates="x", strata="g", smoothing=0, **QUICK)
    model = pickle.loads(pickle.dumps(model.fit(X, sample_weight=weights)))
    results = model.results_
    assert (results.llf, results.df_model) == (pytest.approx(llf, abs=1e-6), 13)
    assert results.membership.loc[1].index.tolist() == ["Intercept", "x", "g[T.1]"]
    assert_allclose(results.membership["estimate"], point[:3], atol=1e-4)
    assert_allclose(results.membership["se"], np.sqrt(covariance.diagonal()[:3]), rtol=1e-3)
    assert_allclose(results.class_sizes["estimate"][1::2], sizes(point), atol=1e-5)
    errors = delta_errors(sizes, point, covariance)
    assert_allclose(results.class_sizes["se"][1::2], errors, rtol=1e-3)
    posterior = joint(point) / joint(point).sum(axis=1, keepdims=True)
    assert_allclose(model.transform(X.iloc[:, ::-1]), posterior, atol=1e-4)
    assert model.score(X, sample_weight=weights) == pytest.approx(llf / weights.sum())
    assert model.sample(3).columns.tolist() == X.columns.tolist()


def test_a_chain_with_several_items_and_a_covariate():
    X = studies.panel(400, missing=0.1)
    waves = [(f"a{t}", f"b{t}") for t in (1, 2, 3)]
    paths = np.array(list(product(range(2), repeat=3)))
    design = np.column_stack([np.ones(len(X)), X["x"]])

    def path_probabilities(point):
        first, *moves = special.expit(point[:6].reshape(3, 2) @ design.T)
        probabilities = np.where(paths[:, :1], first, 1 - first)
        for before, after in zip(paths.T, paths.T[1:], strict=False):
            moving = np.array(moves)[before]
            probabilities = probabilities * np.where((before != after)[:, None], moving, 1 - moving)
        return probabilities.T

    def joint(point):
        yes = special.expit(point[6:]).reshape(2, 2)
        answers = [studies.answers(X[list(w)], yes)[:, paths[:, t]] for t, w in enumerate(waves)]
        return path_probabilities(point) * np.prod(answers, axis=0)

    def log_likelihood(point):
        return np.log(joint(point).sum(axis=1)).sum()

    def averages(point):
        """The second class at each wave, and the share of the first that moves."""
        shares = path_probabilities(point).mean(axis=0)
        in_first = paths[:, :-1] == 0
        moving = (in_first & (paths[:, 1:] == 1)).sum(axis=1)
        return np.append(shares @ paths, shares @ moving / (shares @ in_first.sum(axis=1)))

    start = [*studies.PANEL_LOGITS.ravel(), *special.logit(studies.YES[:2]).ravel()]
    point, llf = maximise(log_likelihood, start)
    covariance = studies.covariance(log_likelihood, point)
    model = LatentMarkovModel(waves=waves, covariates="x", smoothing=0, **QUICK).fit(X)
    results = model.results_
    logits = pd.concat([results.membership, results.transition_effects.droplevel("from")])
    assert (results.llf, results.df_model) == (pytest.approx(llf, abs=1e-6), 10)
    assert_allclose(logits["estimate"], point[:6], atol=1e-3)
    assert_allclose(logits["se"], np.sqrt(covariance.diagonal()[:6]), rtol=2e-3)
    assert results.transition_effects.index[1] == (0, 1, "x")
    yes = results.response_probabilities["estimate"].xs(1, level="category")
    assert yes.index.tolist() == list(product("ab", range(2)))
    assert_allclose(yes, special.expit(point[6:]), atol=1e-4)
    shown = np.vstack([results.class_sizes[1::2], results.transitions[1:2]])
    assert_allclose(shown[:, 0], averages(point), atol=1e-4)
    assert_allclose(shown[:, 1], delta_errors(averages, point, covariance), rtol=2e-3)
    posterior = (joint(point) @ paths).T / joint(point).sum(axis=1)
    assert_allclose(model.predict_proba(X)[:, :, 1], posterior, atol=1e-3)
    assert model.score(X) == pytest.approx(llf / len(X))
    assert "Logits of each class against class 0, and of moves" in str(results.summary())

    long = pd.wide_to_long(X.reset_index(), ["a", "b"], i="index", j="t").reset_index()
    table = Table.from_long(long, subject="index", time="t", response=["a", "b"], by="x")
    free = LatentMarkovModel(covariates="x", transitions="free", **QUICK).fit(table).results_
    constant = LatentMarkovModel(covariates="x", **QUICK).fit(table).results_
    assert constant.llf == pytest.approx(llf)
    assert free.transition_effects.index.names == ["wave", "from", "to", "term"]
    assert free.compare_lr_test(constant).df == 4


def test_a_factor_is_a_stratum():
    X = studies.classes(missing=0.05).assign(g=np.arange(600) % 3)
    by_strata = LatentClassModel(strata="g", **QUICK).fit(X).results_
    for formula, rows in ("C(g)", X), ("g", X.astype({"g": "category"})):
        results = LatentClassModel(covariates=formula, **QUICK).fit(rows).results_
        assert (results.df_model, results.df_resid) == (by_strata.df_model, by_strata.df_resid)
        assert results.deviance == pytest.approx(by_strata.deviance)
        assert_allclose(results.response_probabilities, by_strata.response_probabilities, atol=1e-6)
        assert_allclose(results.bivariate_residuals, by_strata.bivariate_residuals, atol=1e-6)


def test_design_based_errors():
    X = studies.with_covariate(600, missing=0.05).assign(psu=np.arange(600) % 5)
    X["w"] = 1 + X["a"].fillna(0) + X["psu"] / 4
    X.loc[::50, "x"] = np.nan
    model = LatentClassModel(covariates="x", n_init=2, random_state=0, tol=1e-11)
    rows = X.dropna(subset="x")

    def logits(factors):
        model.fit(rows[[*ITEMS, "x"]], sample_weight=rows["w"] * factors)
        return model.results_.params.to_numpy()[:2]

    nudges = [1e-3 * (rows["psu"] == psu) for psu in range(5)]
    slopes = np.array([logits(1 + nudge) - logits(1 - nudge) for nudge in nudges]) / 2e-3
    with pytest.warns(DataWarning, match="lack a covariate"):
        results = model.fit(Table.from_survey(X, weights="w", cluster="psu")).results_
    assert_allclose(results.membership["se"], np.sqrt(5 * slopes.var(axis=0, ddof=1)), rtol=1e-3)
    assert "design" in str(results.summary())


@pytest.mark.filterwarnings("ignore:.*lack a covariate")
def test_models_with_different_covariates_are_compared_on_the_same_rows():
    X = studies.with_covariate(400).assign(z=np.arange(400) % 7 / 3)
    X.loc[:9, "z"] = np.nan
    models = {own: LatentClassModel(covariates=own, **QUICK) for own in (None, "x", "x + z")}
    table = compare(dict(zip(["none", "x", "both"], models.values(), strict=True)), X, cv=2)
    none, one, both = (
        model.fit(X.dropna()[ITEMS + names]).results_
        for model, names in zip(models.values(), [[], ["x"], ["x", "z"]], strict=True)
    )
    assert_allclose(table["llf"], [none.llf, one.llf, both.llf])
    assert table.loc["x", "entropy"] == pytest.approx(one.entropy)
    assert table.loc["x", "smallest_class"] == pytest.approx(one.class_sizes["estimate"].min())
    assert table["bic"].idxmin() == "x"
    assert table.loc["x", "cv_score"] > table.loc["none", "cv_score"]
    assert both.compare_lr_test(none)[::2] == (pytest.approx(2 * (both.llf - none.llf)), 2)
    assert np.isfinite(cross_val_score(models["x + z"], X, cv=2)).all()
    with pytest.raises(ValueError, match="lacks some of its covariates"):
        one.compare_lr_test(both)
    with pytest.raises(ValueError, match="different rows"):
        both.compare_lr_test(models[None].fit(X[ITEMS]).results_)
    with pytest.raises(ValueError, match="would take for answers"):
        compare([models["x"], LoglinearModel()], X)


@pytest.mark.parametrize("size", [200, 2000])
def test_a_covariate_that_separates_the_classes_is_named(size):
    X = studies.with_covariate(size).assign(site="town")
    X.loc[X[ITEMS].sum(axis=1).eq(0) & (X.index % 3 == 0), "site"] = "village"
    with pytest.warns(BoundaryWarning, match=r"separated by site.*class\[1\]:site\[T.village\]\."):
        model = LatentClassModel(covariates="x + site", **QUICK).fit(X)
    logits = model.results_.membership["se"][1]
    assert model.converged_
    assert logits.isna().tolist() == [False, False, True]
    assert_allclose(model.predict_proba(X[X["site"] == "village"])[:, 0], 1, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Only 1 of")
def test_a_threshold_that_separates_the_classes_is_reached():
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    X = pd.DataFrame((rng.random((300, 5)) < studies.YES.T[(x > 0.5) * 1]) * 1, columns=ITEMS)
    with pytest.warns(BoundaryWarning, match="separated by x"):
        model = LatentClassModel(covariates="x", **QUICK).fit(X.assign(x=x))
    shares = X.groupby(x > 0.5).transform("mean")
    assert model.converged_
    assert model.results_.membership["se"].isna().all()
    assert_allclose(model.results_.class_sizes["estimate"][1], np.mean(x > 0.5), atol=0.01)
    assert model.results_.llf > np.log(shares.where(X == 1, 1 - shares)).to_numpy().sum() - 0.5


def test_a_factor_of_many_levels_beside_a_badly_scaled_covariate():
    X = studies.with_covariate(1500).assign(site=np.arange(1500) % 15)
    design = np.column_stack([np.ones(1500), X["x"], np.eye(15)[X["site"], 1:]])
    model = LatentClassModel(covariates="year + C(site)", **QUICK)
    results = model.fit(X.assign(year=X["x"] + 1e5).drop(columns="x")).results_

    def log_likelihood(point):
        second = special.expit(design @ point[:16])
        answers = studies.answers(X[ITEMS], special.expit(point[16:]).reshape(-1, 2))
        return np.log((answers * np.column_stack([1 - second, second])).sum(axis=1)).sum()

    point, llf = maximise(log_likelihood, [0] * 16 + [*special.logit(studies.YES).ravel()])
    assert results.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose(results.membership["estimate"][1:], point[1:16], atol=1e-3)


def test_the_m_step_does_not_overshoot_at_a_rare_level():
    totals = np.array([990.0, 10.0])
    matrix = np.array([[1.0, 0.0], [1.0, 1.0]])
    factor = LogitFactor.on((2, 2), ((0, 1),), 1, matrix=matrix, columns=(), totals=totals)
    counts = np.repeat(totals / 2, 2)[:, None]
    start = factor.nearest(np.array([[0.0], [0.0], [0.0], [3.0]]))
    before = factor.probabilities(start)
    after = factor.probabilities(factor.m_step(start, before, counts))
    assert np.sum(counts * np.log(after / before)) > 0


def test_a_row_is_not_scored_without_its_stratum():
    X = studies.with_covariate(200).assign(g=np.arange(200) % 2)
    model = LatentClassModel(covariates="x", strata="g", **QUICK).fit(X)
    with pytest.raises(ValueError, match="missing values in g"):
        model.score_samples(X[:2].assign(g=np.nan))
    assert model.score_samples(X[:1] * np.nan) == pytest.approx(0)


def test_terms_are_those_of_the_covariates():
    results = LatentClassModel(covariates="x", **QUICK).fit(studies.with_covariate(300)).results_
    assert results.wald_test_terms().table.index.tolist() == ["class:Intercept", "class:x"]


def test_collinear_covariates_are_left_out():
    X = studies.with_covariate(300).assign(twice=lambda X: 2 * X["x"])
    with pytest.warns(DataWarning, match="'twice' are collinear"):
        results = LatentClassModel(covariates="x + twice", **QUICK).fit(X).results_
    assert results.df_model == 12


def test_an_identifier_is_refused_as_a_covariate():
    X = studies.with_covariate(300).assign(person=np.arange(300))
    with pytest.raises(ValueError, match=r"301 columns for 300 individuals.*C\(person\)"):
        LatentClassModel(covariates="x + C(person)").fit(X[[*ITEMS, "x", "person"]])


def test_a_table_of_a_covariate_points_to_covariates():
    X = load_election().iloc[:, :13].dropna()
    formula = f"X * ({' + '.join(X.columns[:12])}) + party + X:linear(party)"
    with pytest.raises(ValueError, match=r"LatentClassModel\(covariates="):
        LatentModel(LoglinearModel(formula), latent={"X": 3}).fit(X)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LatentClassModel(covariates="age"), "age"),
        (LatentClassModel(covariates="class ~ x"), "only the right side"),
        (LatentClassModel(covariates="."), "leaves no item"),
        (SupplementedMarginsModel(LatentClassModel(covariates="x")), "Fit it alone"),
        (LatentClassModel(covariates="x", invariant=False), "no strata"),
        (LatentMarkovModel(waves=[("a", "b"), ("c",)], covariates="x"), "wave 2 has 'c'"),
        (LatentMarkovModel(waves=[("a", "b"), ("c", "d")], covariates="x"), "'e' is not in waves"),
        (LatentMarkovModel(waves=["a", "b", "c", "d", "e", "a"], covariates="x"), "'a' twice"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(studies.with_covariate(100).assign(x=np.arange(100) % 3))


def test_items_out_of_order_are_named():
    model = LatentMarkovModel(waves=[("a1", "b1"), ("b2", "a2"), ("a3", "b3")], n_init=1)
    with pytest.warns(DataWarning, match="takes 'b2' for the same item as 'a1'"):
        model.fit(studies.panel(100).drop(columns="x"))


@pytest.mark.filterwarnings("ignore:Only 1 of")
def test_an_item_recoded_between_waves_is_named():
    X = studies.panel(100).drop(columns="x")
    model = LatentMarkovModel(waves=[("a1", "b1"), ("a2", "b2"), ("a3", "b3")], **QUICK)
    with pytest.warns(DataWarning, match="'b2' and 'b3' are one item.*0, 1 against 1, 2"):
        model.fit(X.assign(b3=X["b3"] + 1))


def test_an_item_that_one_wave_did_not_ask():
    X = studies.panel(400).drop(columns="x").assign(b2=np.nan)
    waves = [("a1", "b1"), ("a2", "b2"), ("a3", "b3")]
    results = LatentMarkovModel(waves=waves, categories={"b2": [0, 1]}, **QUICK).fit(X).results_
    assert (results.df_model, results.df_resid) == (7, 2**5 - 1 - 7)


def test_a_state_that_nobody_starts_in_is_not_called_empty():
    rng = np.random.default_rng(0)
    has_learned = np.arange(3) > rng.integers(3, size=(300, 1))
    is_right = rng.random((300, 3, 3)) < np.where(has_learned, 0.9, 0.1)[:, :, None]
    X = pd.DataFrame(is_right.reshape(300, 9), columns=[i + t for t in "123" for i in "abc"])
    X = X[X.iloc[:, :3].sum(axis=1) < 2]
    model = LatentMarkovModel(waves=X.columns.to_numpy().reshape(3, 3).tolist(), **QUICK)
    with pytest.warns(BoundaryWarning) as caught:
        assert model.fit(X).results_.class_sizes["estimate"][1, 1] == 0
    assert not any("empty" in str(each.message) for each in caught)
    with pytest.warns(BoundaryWarning, match="empty at some waves"):
        model.set_params(covariates="x").fit(X.assign(x=rng.normal(size=len(X))))
