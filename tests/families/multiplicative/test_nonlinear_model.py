"""`NonlinearModel` against published fits, the built-in families and a general optimiser."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning

from skcat import (
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    MarginalModel,
    NonlinearModel,
    OrderRestrictedModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
    datasets,
)
from tests.data import read_table

BLOOD = Table([186, 38, 13, 284])


def blood_groups(p, q):
    r = 1 - p - q
    return np.log([p**2 + 2 * p * r, q**2 + 2 * q * r, 2 * p * q, r**2])


def diagonal_reference(w, mu):
    return w * mu[:, None] + (1 - w) * mu


def scores(a, b):
    return np.outer(np.append(0, a), np.concatenate([[0], b, [1]]))


def fit(model, data):
    return model.set_params(random_state=0).fit(data).results_


def notes(results):
    return " ".join(str(results.summary()).split())


def test_scores_with_a_strength_for_each_sex_agree_with_gnm():
    start = {"h": [-1, 0, 0, 1], "e": [-1, 1, 0, 0], "phi": [1, 1]}
    model = NonlinearModel(
        lambda h, e, phi: h[:, None, None] * e[:, None] * phi,
        start,
        formula="hair*sex + eye*sex",
        n_init=2,
    )
    results = fit(model, read_table("hair_eye"))
    assert (results.deviance, results.df_resid) == (pytest.approx(12.48265, abs=1e-5), 12)
    assert results.params[["h[0]", "e[3]", "phi[1]"]].isna().all()
    assert "not identified" in notes(results)


@pytest.mark.parametrize("shaped", [np.asarray, np.ravel, lambda values: values[..., None]])
def test_diagonal_reference_agrees_with_gnm(shaped):
    model = NonlinearModel(
        lambda w, mu: shaped(diagonal_reference(w, mu)),
        {"w": 0.5, "mu": np.zeros(5)},
        measure="logits",
        strata=["origin", "destination"],
        n_init=2,
    )
    results = fit(model, read_table("voting"))
    assert (results.deviance, results.df_resid) == (pytest.approx(21.87017, abs=1e-5), 19)
    assert [results.params["w"], results.bse["w"]] == pytest.approx([0.43911, 0.03970], abs=1e-5)
    assert "rough" not in notes(results)


@pytest.mark.parametrize(
    "model",
    [
        NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}),
        NonlinearModel(blood_groups, {"p": 0.001, "q": 0.99}, n_init=1),
        NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}, formula="1", sampling="poisson"),
        NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}, measure="probabilities", link="log"),
        NonlinearModel(
            lambda p, q: np.exp(blood_groups(p, q)), {"p": 0.3, "q": 0.3}, measure="probabilities"
        ),
    ],
)
def test_hardy_weinberg_however_it_is_stated(model):
    results = fit(model, BLOOD)
    assert (results.deviance, results.df_resid) == (pytest.approx(0.39176, abs=1e-5), 1)
    assert results.params[["p", "q"]].tolist() == pytest.approx([0.21359, 0.05015], abs=1e-5)
    assert results.bse[["p", "q"]].tolist() == pytest.approx([0.01353, 0.00685], abs=1e-5)
    assert "rough" not in notes(results)


def test_poisson_counts_get_no_constant_and_any_scale_of_parameter():
    """A decay curve whose rate is far from the scale of its start."""
    time = np.arange(6) * 1e5
    counts = Table([120, 70, 44, 21, 17, 6])
    model = NonlinearModel(
        lambda a, b: np.log(a * np.exp(b * time)), {"a": 1, "b": 0}, sampling="poisson"
    )
    results = fit(model, counts)
    design = np.column_stack([np.ones(6), time])
    linear = LoglinearModel(design=design, sampling="poisson").fit(counts).results_
    assert list(results.params.index) == ["a", "b"]
    assert results.df_resid == 4
    assert results.params["b"] == pytest.approx(linear.params.iloc[1], rel=1e-6)
    assert results.bse["b"] == pytest.approx(linear.bse.iloc[1], rel=1e-6)


def mental_health_with_gaps():
    X = datasets.load_mental_health().to_records()
    return X.assign(health=X["health"].mask(np.arange(len(X)) % 5 == 0))


def mental_health_with_a_zero():
    counts = datasets.load_mental_health().to_numpy().copy()
    counts[0, 1] = 0
    return Table(counts, ["ses", "health"], structural_zeros=[(0, 1)])


def mental_health_survey():
    X = datasets.load_mental_health().to_records()
    X = X.assign(psu=np.arange(len(X)) % 40, weight=1 + np.arange(len(X)) % 3)
    return Table.from_survey(X, weights="weight", cluster="psu")


@pytest.mark.parametrize(
    ("load", "options"),
    [
        (datasets.load_mental_health, {"strata": "ses"}),
        (mental_health_with_gaps, {}),
        (mental_health_with_a_zero, {}),
        (mental_health_survey, {}),
    ],
)
def test_row_column_scores_agree_with_the_built_in_term(load, options):
    start = {"a": np.linspace(0, 1, 5), "b": [0.3, 0.6]}
    models = [NonlinearModel(scores, start, formula="ses + health"), LogMultiplicativeModel()]
    fits = []
    for model in models:
        model.set_params(n_init=1, **options)
        has_gaps = load is mental_health_with_gaps
        fits.append(fit(SupplementedMarginsModel(model) if has_gaps else model, load()))
    own, built_in = fits
    assert own.df_resid == built_in.df_resid
    pd.testing.assert_frame_equal(own.gof, built_in.gof, atol=1e-5)
    np.testing.assert_allclose(own.probabilities_se, built_in.probabilities_se, atol=1e-7)
    assert own.bse.notna().all()


def test_a_curve_in_the_margins_of_a_panel_agrees_with_a_general_optimiser():
    counts = np.random.default_rng(1).multinomial(900, np.full(16, 1 / 16)).reshape(2, 2, 2, 2)
    counts[1] *= 4
    counts[:, 1] *= 2
    wave = np.arange(4)

    def curve(a, rate):
        return a * rate**wave

    model = NonlinearModel(curve, {"a": 1, "rate": 0.5}, measure="mean", link="logit")
    results = fit(model, Table(counts))
    ones = np.indices(counts.shape).reshape(4, -1)

    def violation(x):
        return special.logit(ones @ special.softmax(x[:16])) - curve(*x[16:])

    best = optimize.minimize(
        lambda x: -counts.ravel() @ special.log_softmax(x[:16]) / counts.sum(),
        np.append(np.log(counts.ravel()), [1, 0.5]),
        constraints={"type": "eq", "fun": violation},
        tol=1e-13,
    )
    assert results.df_resid == 2
    assert results.llf == pytest.approx(-best.fun * counts.sum(), abs=1e-5)
    np.testing.assert_allclose(results.params, best.x[16:], atol=1e-5)


def test_a_linear_predictor_gives_the_marginal_model():
    table = datasets.load_vision()
    shared = {"measure": "cumulative_logits"}
    shift = NonlinearModel(lambda b: [[0], [b]], {"b": 0}, formula="0 + level", **shared)
    results = fit(shift, table)
    linear = MarginalModel(formula="level + margin", **shared).fit(table).results_
    assert (results.deviance, results.df_resid) == (pytest.approx(linear.deviance), 2)
    assert results.params["b"] == pytest.approx(linear.params.iloc[-1])
    assert results.bse["b"] == pytest.approx(linear.bse.iloc[-1])
    test = results.compare_lr_test(MarginalHomogeneity().fit(table).results_)
    assert test.df == 1


def test_inside_a_simultaneous_model():
    def shared_scores(mu):
        return np.outer(np.append(0, mu), np.append(0, mu))

    table = datasets.load_vision()
    own = NonlinearModel(shared_scores, {"mu": [1, 2, 3]}, formula="right + left", n_init=1)
    built_in = LogMultiplicativeModel("homogeneous(right, left)", n_init=1)
    first, second = (
        fit(SimultaneousModel([("same", MarginalHomogeneity()), ("rc", part)]), table)
        for part in (own, built_in)
    )
    assert (first.deviance, first.df_resid) == (pytest.approx(second.deviance), second.df_resid)
    assert first.bse["rc__mu[2]"] > 0
    assert "rc__mu[2]" in notes(first)
    with pytest.raises(ValueError, match="cannot be joined"):
        SimultaneousModel([own, OrderRestrictedModel()]).fit(table)


def test_a_test_at_a_singular_point_is_refused_and_a_weak_predictor_noted():
    table = Table([[30, 28, 25, 20], [25, 30, 24, 27], [22, 24, 31, 29]], ["a", "b"])
    start = {"a": [0.1, 0.2], "b": [0.3, 0.6]}
    results = fit(NonlinearModel(scores, start, formula="a + b", n_init=2), table)
    with pytest.raises(ValueError, match="does not follow chi-square"):
        results.compare_lr_test(LoglinearModel().fit(table).results_)
    uniform = LoglinearModel("a + b + linear(a):linear(b)").fit(table).results_
    assert results.compare_lr_test(uniform).df == 3
    assert "weak beside chance" in notes(results)


def test_an_interval_that_leaves_the_domain_is_noted():
    results = fit(NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}), Table([60, 1, 1, 90]))
    assert "intervals and p-values are rough: q." in notes(results)


def test_a_start_at_a_saddle_point_is_left():
    def product(a, b):
        return np.outer(a, b)

    start = {"a": np.zeros(6), "b": np.zeros(4)}
    model = NonlinearModel(product, start, formula="ses + health", n_init=1)
    assert fit(model, datasets.load_mental_health()).deviance == pytest.approx(3.5706, abs=1e-4)


def test_a_maximum_on_the_edge_of_the_domain_is_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = fit(
            NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}, n_init=1), Table([186, 0, 0, 284])
        )
    assert not results.converged


def test_hopeless_starts_of_a_dose_response_curve_are_given_up(capsys):
    """Prentice's (1976) skewed logistic curve, for beetles killed by a gas (Bliss 1935)."""
    dose = np.array([1.69, 1.724, 1.755, 1.784, 1.811, 1.837, 1.861, 1.884])
    dead = np.array([6, 13, 18, 28, 52, 53, 61, 60])
    alive = np.array([53, 47, 44, 28, 11, 6, 1, 0])

    def risk(centre, spread, skew):
        return special.expit((dose - centre) / spread) ** skew

    def loss(point):
        return -np.sum(special.xlogy(dead, risk(*point)) + special.xlogy(alive, 1 - risk(*point)))

    start = {"centre": 1.8, "spread": 0.02, "skew": 0.5}
    model = NonlinearModel(risk, start, measure="mean", strata="dose", random_state=0, verbose=1)
    results = model.fit(Table(np.column_stack([alive, dead]), names=["dose", "dead"])).results_
    best = optimize.minimize(loss, list(start.values()), method="Nelder-Mead", tol=1e-9)
    assert results.params.to_numpy() == pytest.approx(best.x, rel=1e-4)
    assert capsys.readouterr().out.count("gauss-newton") < 30


def test_results_pickle_and_bootstrap():
    results = fit(NonlinearModel(blood_groups, {"p": 0.3, "q": 0.3}, n_init=1), BLOOD)
    lower, upper = results.bootstrap(39, random_state=0).conf_int().loc["p"]
    assert 0.17 < lower < results.params["p"] < upper < 0.26
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(results)).bse, results.bse)


@pytest.mark.parametrize(
    ("predictor", "start", "options", "message"),
    [
        (lambda a: a, {"a": [1, 2, 3]}, {}, r"shape \(3,\).*shape \(4,\)"),
        (lambda a: a, {"a": [1, 2]}, {"measure": "logits"}, "the measure has 3 values"),
        (blood_groups, {"p": 0.0, "q": 0.3}, {}, "not finite at start.*x0"),
        (blood_groups, {"p": 0.3}, {}, "failed at start.*'q'"),
        (blood_groups, {"p": 0.3, "q": np.nan}, {}, r"start\['q'\] must be finite"),
        (blood_groups, [0.3, 0.3], {}, "start must map"),
        ("p * q", {"p": 0.3}, {}, "must be a function"),
        (lambda a: None, {"a": 1}, {}, "array of real numbers"),
        (lambda a: np.float32(a), {"a": 1}, {}, "float64"),
        (lambda: 0, {}, {}, "no parameter"),
        (lambda a: a, {"a": 1}, {"link": "log"}, "apply to a measure"),
        (lambda a: a, {"a": 1}, {"formula": "0 + linear(x0)"}, "lacks the constants"),
        (lambda Intercept: Intercept, {"Intercept": 1}, {}, "Rename"),
        (blood_groups, {"p": 0.3, "q": 0.3}, {"method": "wls"}, "maximum likelihood"),
    ],
)
def test_bad_input_is_named(predictor, start, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        NonlinearModel(predictor, start, **options).fit(BLOOD)
