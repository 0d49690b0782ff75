"""Latent fits against likelihoods written by hand, a general optimiser, and each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    datasets,
)
from skcat._latent import e_steps
from tests.families.latent import studies

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
QUICK = {"n_init": 4, "random_state": 0}


def maximise(log_likelihood, start, constraints=()):
    found = optimize.minimize(
        lambda point: -log_likelihood(point) / 1000,
        start,
        method="SLSQP",
        bounds=[(0.001, 0.999)] * len(start),
        constraints=[{"type": "eq", "fun": each} for each in constraints],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return found.x, -1000 * found.fun


def with_last(shares):
    """All the shares of each distribution. They stay one, wherever the optimiser strays."""
    every = np.concatenate([shares, 1 - shares.sum(axis=-1, keepdims=True)], axis=-1).clip(1e-9)
    return every / every.sum(axis=-1, keepdims=True)


def tabulated(X):
    counts = X.value_counts(dropna=False)
    return counts.index.to_frame(index=False).astype(float), counts.to_numpy()


@pytest.fixture(params=["listed", "own", "tree"])
def any_e_step(request, monkeypatch):
    """Small data, sent through the E-steps that large data take."""
    skipped = {
        "listed": [],
        "own": [e_steps.ListedEStep],
        "tree": [e_steps.ListedEStep, e_steps.ChainEStep, e_steps.MixtureEStep],
    }
    for kind in skipped[request.param]:
        monkeypatch.setattr(kind, "suits", lambda network, codes: False)


def test_classes_with_gaps(any_e_step):
    X = studies.classes(missing=0.15)
    rows, counts = tabulated(X)

    def joint(point, rows=rows):
        return studies.answers(rows, point[1:].reshape(-1, 2)) * [point[0], 1 - point[0]]

    def log_likelihood(point):
        return counts @ np.log(joint(point).sum(axis=1))

    point, llf = maximise(log_likelihood, np.append(0.6, studies.YES))
    model = LatentClassModel(**QUICK).fit(X)
    results = model.results_
    frame = pd.concat([results.class_sizes[:1], results.response_probabilities[1::2]])
    assert results.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose(frame["estimate"], point, atol=1e-5)
    assert_allclose(frame["se"], studies.standard_errors(log_likelihood, point), rtol=1e-3)
    posterior = joint(point, X) / joint(point, X).sum(axis=1, keepdims=True)
    assert_allclose(model.predict_proba(X), posterior, atol=1e-4)
    entropy = -(posterior * np.log2(posterior)).sum(axis=1)[X.notna().any(axis=1)]
    assert results.entropy == pytest.approx(1 - entropy.mean(), abs=1e-4)


def test_free_transitions_in_strata_with_gaps(any_e_step):
    X = studies.chain(3000, 3, missing=0.1, seed=1).dropna(how="all")
    X["group"] = np.arange(len(X)) % 2
    rows, counts = tabulated(X)

    def joint(point, rows=rows):
        pairs = np.column_stack([point[:6], 1 - point[:6]])
        responses = with_last(point[6:].reshape(2, 2))
        initial = pairs[rows["group"].astype(int)]
        return studies.paths(rows.iloc[:, :3], initial, pairs[2:].reshape(2, 2, 2), responses)

    def log_likelihood(point):
        return counts @ np.log(joint(point)[1].sum(axis=1))

    point, llf = maximise(log_likelihood, [0.6, 0.6, 0.8, 0.15, 0.8, 0.15, 0.7, 0.2, 0.1, 0.2])
    model = LatentMarkovModel(transitions="free", strata="group", n_init=2, random_state=0).fit(X)
    results = model.results_
    first = results.class_sizes.xs(("w0", 0), level=("wave", "class"))
    frame = pd.concat(
        [first, results.transitions[::2], results.response_probabilities.drop(2, level=1)]
    )
    assert results.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose(frame["estimate"], point, atol=1e-4)
    assert_allclose(frame["se"], studies.standard_errors(log_likelihood, point), rtol=2e-3)
    assert results.class_sizes.index.names == ["group", "wave", "class"]
    assert results.transitions.index[0] == ("w1", 0, 0)
    every, chances = joint(point, X[:40])
    in_second = (chances @ every).T / chances.sum(axis=1)
    assert_allclose(model.predict_proba(X[:40])[:, :, 1], in_second, atol=1e-3)
    assert model.predict(X[:40]).shape == (40, 3)


@pytest.mark.parametrize("no_change", [False, True])
def test_whether_a_latent_opinion_changed(no_change):
    """Bergsma's question. Two binary margins are equal if the cells off the diagonal are."""
    X = studies.two_waves()
    rows, counts = tabulated(X)

    def log_likelihood(point):
        turnover, yes = with_last(point[:3]), point[3:].reshape(3, 2)
        first, second = (studies.answers(rows.iloc[:, k : k + 3], yes) for k in (0, 3))
        return counts @ np.log(((first @ turnover.reshape(2, 2)) * second).sum(axis=1))

    start = np.append([0.45, 0.1, 0.1], studies.YES[:3])
    point, llf = maximise(log_likelihood, start, [lambda p: p[1] - p[2]] * no_change)
    results = studies.equal_measurement(no_change).fit(X).results_
    assert results.llf == pytest.approx(llf, abs=1e-6)
    assert results.df_model == 9 - no_change
    turnover = results.measure("probabilities", [("X1", "X2")])[:3]
    assert_allclose(turnover["fitted"], point[:3], atol=1e-5)
    assert turnover[["observed", "resid_adjusted"]].isna().all().all()
    free = np.delete(np.eye(9), [2] * no_change, axis=1)
    free[2] += no_change * free[1]
    errors = studies.standard_errors(
        lambda step: log_likelihood(point + free @ step), np.zeros(free.shape[1])
    )
    assert_allclose(turnover["se"], (free @ errors)[:3], rtol=1e-3)


def test_a_curved_constraint_on_a_latent_margin():
    """The first item's odds ratio with the class is fixed, which an offset can say too."""
    X, formula = studies.classes(), "X * (a + b + c + d + e)"
    fixed = MarginalModel([("X", "a")], measure="local_log_odds_ratios", formula="0", offset=2.0)
    by_constraint = LatentModel(
        SimultaneousModel([LoglinearModel(formula), fixed]), latent={"X": 2}, **QUICK
    )
    cells = np.indices([2] * 6).reshape(6, -1)
    joint = LoglinearModel("a + X * (b + c + d + e)", offset=2.0 * cells[0] * cells[5])
    first, second = (
        model.fit(X).results_
        for model in (by_constraint, LatentModel(joint, latent={"X": 2}, **QUICK))
    )
    assert (first.df_resid, first.llf) == (second.df_resid, pytest.approx(second.llf))
    assert_allclose(first.response_probabilities, second.response_probabilities, atol=1e-6)


def test_one_model_stated_three_ways():
    X = studies.classes(missing=0.1)
    formula = LoglinearModel("X * (a*b + c + d + e)", coding="effect")
    short = LatentClassModel(dependent=["b", "a"], name="X", **QUICK)
    models = short, LatentModel(formula, latent={"X": 2}, **QUICK), SupplementedMarginsModel(short)
    first, *others = (model.fit(X).results_ for model in models)
    reordered = short.fit(X[list("edcba")]).results_
    for other in *others, reordered:
        assert_allclose(
            [other.deviance, other.aic, other.df_resid], [first.deviance, first.aic, 18]
        )
        assert_allclose(
            other.response_probabilities.sort_index(), first.response_probabilities, atol=1e-6
        )
    assert_allclose(others[0].resid_adjusted, first.resid_adjusted, atol=1e-5)
    odds = first.measure("local_log_odds_ratios", [("X", "c")]).iloc[0]
    found = others[0].summary_frame().loc["X[S.0]:c[S.0]"]
    assert_allclose(4 * found[["estimate", "se"]], odds[["fitted", "se"]], rtol=1e-5)


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_one_class_is_independence(missing):
    X = studies.classes(missing=missing)
    latent = LatentClassModel(1).fit(X).results_
    plain = SupplementedMarginsModel(LoglinearModel()).fit(X).results_
    assert (latent.df_resid, latent.deviance) == (plain.df_resid, pytest.approx(plain.deviance))
    assert_allclose(latent.resid_adjusted, plain.resid_adjusted, atol=1e-6)
    assert_allclose(latent.measure(), plain.measure(), atol=1e-6)
    assert np.isnan(latent.entropy)


@pytest.mark.parametrize("model", [None, LoglinearModel(), MarginalHomogeneity(), SymmetryFamily()])
def test_gaps_that_depend_on_nothing_are_at_random(model):
    """The likelihood then factors, and its part for the gaps is the test that they are MCAR."""
    at_random = SupplementedMarginsModel(model).fit(datasets.load_crime()).results_
    explained = (
        SupplementedMarginsModel(model, missingness={}, **QUICK).fit(datasets.load_crime()).results_
    )
    mcar = at_random.mcar_test
    assert explained.deviance == pytest.approx(at_random.deviance + mcar.statistic)
    assert explained.df_resid == at_random.df_resid + mcar.df
    assert_allclose(explained.params, at_random.params, atol=1e-6)
    assert_allclose(explained.cov_params(), at_random.cov_params(), atol=1e-7)


def test_a_gap_that_depends_on_its_own_value():
    counts = np.array([[300, 100, 60], [80, 200, 90]])
    X = pd.DataFrame({"a": [0, 0, 0, 1, 1, 1], "b": [0, 1, None] * 2})

    def log_likelihood(point):
        table = with_last(point[:3]).reshape(2, 2)
        return (
            counts * np.log(np.column_stack([table * (1 - point[3:]), table @ point[3:]]))
        ).sum()

    point, llf = maximise(log_likelihood, [0.4, 0.15, 0.1, 0.1, 0.3])
    model = SupplementedMarginsModel(missingness={"b": "b"}, smoothing=0, **QUICK)
    results = model.fit(X, sample_weight=counts.ravel()).results_
    assert (results.llf, results.df_resid) == (pytest.approx(llf), 0)
    assert_allclose(results.params[:3], point[:3], atol=1e-5)
    assert_allclose(results.bse[:3], studies.standard_errors(log_likelihood, point)[:3], rtol=1e-3)
    assert model.score(X, sample_weight=counts.ravel()) == pytest.approx(llf / counts.sum())
    # Those who withhold b are likelier to have b = 1 than those who give it.
    hidden = np.array([point[0], point[1]]) * point[3:]
    drawn = pd.concat(model.impute(X.iloc[[2] * 500], 12, random_state=0))["b"]
    assert drawn.mean() == pytest.approx(hidden[1] / hidden.sum(), abs=0.06)
    assert hidden[1] / hidden.sum() > 0.45


def test_items_never_asked_together_cost_degrees_of_freedom():
    X = studies.classes(3000).astype(float)
    X.loc[::2, "a"], X.loc[1::2, "b"] = np.nan, np.nan
    results = LatentClassModel(**QUICK).fit(X).results_
    # Two tables of four items, which share one of three.
    assert (results.df_model, results.df_resid) == (11, 15 + 15 - 7 - 11)
    assert results.bse.notna().all()


def test_design_based_errors_of_classes():
    X = studies.classes(900, missing=0.05).assign(psu=np.arange(900) % 6)
    X["w"] = 1 + X["a"].fillna(0) + X["psu"] / 4
    items, model = list("abcde"), LatentClassModel(n_init=2, random_state=0, tol=1e-11)

    def params(factors):
        return model.fit(X[items], sample_weight=X["w"] * factors).results_.params.to_numpy()

    moves = [params(1 + 1e-3 * (X.psu == c)) - params(1 - 1e-3 * (X.psu == c)) for c in range(6)]
    expected = np.sqrt(6 * (np.array(moves) / 2e-3).var(axis=0, ddof=1))
    results = model.fit(Table.from_survey(X, weights="w", cluster="psu")).results_
    assert_allclose(results.bse, expected, rtol=1e-3)
    assert_allclose(results.class_sizes["se"], expected[:2], rtol=1e-3)
    assert_allclose(results.measure("probabilities", ["class"])["se"], expected[:2], rtol=1e-3)
    assert 0 < results.deviance_pvalue < 1
    assert "Class sizes" in str(results.summary())


@pytest.mark.parametrize("kind", [LatentClassModel, LatentMarkovModel])
def test_gaps_are_filled_by_their_likeliest_values_summed_over_the_classes(kind):
    X = studies.chain(400, 5, missing=0.4).dropna(how="all")
    model = SupplementedMarginsModel(kind(3, n_init=1, random_state=0), smoothing=0).fit(X)
    table = model.results_.probabilities.to_numpy().reshape([3] * 5)
    filled = model.transform(X).to_numpy(dtype=int)
    for row, own in zip(X.to_numpy(), filled, strict=True):
        completions = table[tuple(slice(None) if np.isnan(code) else int(code) for code in row)]
        assert table[tuple(own)] == pytest.approx(np.max(completions))


def test_certain_classes_have_binomial_errors():
    rng = np.random.default_rng(0)
    member = (np.arange(400) < 150) * 1
    X = pd.DataFrame((rng.random((400, 150)) < np.array([[0.2], [0.8]])[member]) * 1)
    frame = LatentClassModel(**QUICK).fit(X).results_.response_probabilities[1::2]
    groups = X.groupby(member)
    assert_allclose(frame["estimate"], groups.mean().T.stack(), atol=1e-9)
    variances = groups.var(ddof=0) / groups.count()
    assert_allclose(frame["se"], np.sqrt(variances).T.stack(), rtol=1e-7)
