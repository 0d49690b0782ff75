"""Strata and numbers that training lacked, against statsmodels and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
    TableClassifier,
)

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

STRATA = ["a", "b"]
THREE = Table([[[80, 20], [50, 50]], [[50, 50], [0, 0]]], ["a", "b", "y"])
FOURTH = pd.DataFrame({"a": [1, 1], "b": [1, 1], "y": [0, 1]})


def logit(formula, strata=STRATA, **options):
    return GeneralizedLoglinear(["y"], formula=formula, strata=strata, **options)


@pytest.mark.parametrize(
    ("model", "chance"),
    [
        (logit("a + b"), 0.8),
        (logit("a + b", method="wls", smoothing=0), 0.8),
        (logit("a + b", sampling="poisson", coding="effect"), 0.8),
        (logit("a + b", measure="cumulative_logits"), 0.8),
        (logit("a + b", offset=[0, 0, 0, np.log(4)]), 16 / 17),
        (logit(None, design=[[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]), 0.8),
        (logit("a * b"), 0.5),
        (LoglinearModel("a*y + b*y", strata=STRATA, smoothing=0), 0.8),
        (LoglinearModel("a*y + b*y", strata=STRATA, smoothing=1e-7), 0.8),
        (SimultaneousModel([LoglinearModel("a*y + b*y")], strata=STRATA), 0.8),
        (MarginalModel(["y"], measure="mean", formula="a + b", strata=STRATA), 0.8),
        (MarginalModel(["y"], formula="level * (a + b)", strata=STRATA), 0.8),
    ],
)
def test_every_use_follows_the_formula_into_a_new_stratum(model, chance):
    expected = np.array([1 - chance, chance])
    fitted = pickle.loads(pickle.dumps(model.fit(THREE)))
    assert np.exp(fitted.score_samples(FOURTH)) == approx(expected, rel=1e-5)
    assert fitted.score(FOURTH) == approx(np.log(expected).mean(), rel=1e-5)
    imputer = SupplementedMarginsModel(model).fit(THREE)
    assert imputer.transform(FOURTH.assign(y=np.nan)).y.tolist() == [expected.argmax()] * 2
    if chance != 0.5:
        X = THREE.to_records()
        classifier = TableClassifier(model).fit(X[STRATA], X.y)
        assert classifier.predict_proba(FOURTH[STRATA])[0] == approx(expected, rel=1e-5)


def test_imputations_are_drawn_from_the_formula():
    rows = pd.DataFrame({"a": 1, "b": 1, "y": [np.nan] * 200})
    draws = SupplementedMarginsModel(logit("a + b")).fit(THREE).impute(rows, 10, random_state=0)
    assert pd.concat(draws).y.mean() == approx(0.8, abs=0.07)


def test_margins_alone_leave_the_table_open_but_with_independence_they_fix_it():
    by_stratum = np.array([[[0.8, 0.2], [0.5, 0.5]], [[0.5, 0.5], [0, 0]]])
    table = Table(np.einsum("abi,abj->abij", by_stratum, by_stratum) * 300, [*STRATA, "y", "z"])
    row, margins = FOURTH[1:].assign(z=1), GeneralizedLoglinear(formula="a + b", strata=STRATA)
    assert np.exp(margins.fit(table).score(row)) == approx(1 / 4)
    for independent in (
        LoglinearModel("a*b*y + a*b*z"),
        GeneralizedLoglinear(measure="local_log_odds_ratios", formula="0"),
    ):
        both = SimultaneousModel([independent, margins]).fit(table)
        assert np.exp(both.score(row)) == approx(0.64, rel=1e-5)


def study():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.choice([0, 1, 2, 5, 8], 500), "g": rng.choice(["f", "m"], 500)})
    latent = 0.5 * X.x - 0.05 * X.x**2 + (X.g == "m") + rng.logistic(size=500)
    return X, np.digitize(latent, [0.5, 2])


NEW = pd.DataFrame({"x": [3, 6.5, -2, 12, 2, 3], "g": list("fmfmfm")})


def columns(X, degree):
    return np.column_stack([X.g == "m", *(X.x**k for k in range(1, degree + 1))]).astype(float)


@pytest.mark.parametrize("origin", [0, 2000])
@pytest.mark.parametrize("curve", ["linear(x)", "linear(x) + power(x, 2)"])
def test_a_classifier_follows_its_curve_to_new_numbers(curve, origin):
    (X, y), degree = study(), curve.count("x")
    theirs = sm.MNLogit(y, sm.add_constant(columns(X, degree))).fit(disp=0)
    expected = theirs.predict(sm.add_constant(columns(NEW, degree)))
    X, new = X.assign(x=X.x + origin), NEW.assign(x=NEW.x + origin)
    for model in (
        logit(f"level * (g + {curve})", ["x", "g"]),
        LoglinearModel(f"x*g + y*g + y:({curve})"),
        LoglinearModel(f"y*g + y:({curve})", strata=["g", "x"]),
    ):
        ours = TableClassifier(model.set_params(smoothing=0)).fit(X, y)
        assert ours.predict_proba(new) == approx(expected, abs=1e-5)
        if model.strata:
            assert np.exp(ours.model_.score_samples(new.assign(y=2))) == approx(
                expected[:, 2], 1e-3
            )


def test_proportional_odds_at_new_numbers():
    X, y = study()
    model = logit("level + g + linear(x)", ["x", "g"], measure="cumulative_logits", smoothing=0)
    theirs = OrderedModel(y, columns(X, 1), distr="logit").fit(method="newton", disp=0)
    far = pd.concat([NEW, pd.DataFrame({"x": [300, -300], "g": "f"})])
    ours = TableClassifier(model).fit(X, y).predict_proba(far)
    assert ours == approx(theirs.predict(columns(far, 1)), abs=1e-5)


def test_a_smoothed_loglinear_model_keeps_to_one_line():
    X, y = study()
    ours = TableClassifier(LoglinearModel("x + y*g + y:linear(x)", smoothing=20)).fit(X, y > 0)
    chances = ours.predict_proba(pd.DataFrame({"x": [2, 5, 3, 3], "g": ["f", "f", "f", "?"]}))
    low, high, between, _ = special.logit(chances[:, 1])
    assert between == approx(low + (high - low) / 3)
    assert chances[3, 1] > chances[2, 1] + 0.02
    assert ours.predict(pd.DataFrame({"x": [1e6, -1e6], "g": "f"})).tolist() == [True, False]


def test_new_labels_need_scores():
    X, y = study()
    model, new = logit("linear(x)", "x", smoothing=0), pd.DataFrame({"x": [3]})
    line = TableClassifier(model).fit(X[["x"]], y > 0).predict_proba(new)
    model.set_params(scores={"x": {k: 2 * k for k in range(9)}})
    assert TableClassifier(model).fit(X[["x"]], y > 0).predict_proba(new) == approx(line)
    model.set_params(scores={"x": [1, 2, 3, 4, 5]})
    unscored = TableClassifier(model).fit(X[["x"]], y > 0).predict_proba(new)
    assert unscored[0, 1] == approx(np.mean(y > 0))


def test_later_parameters_do_not_change_a_fitted_model():
    model = logit("a + b").fit(THREE).set_params(formula="1")
    assert np.exp(model.score(FOURTH[1:])) == approx(0.8)
