"""TableClassifier against scikit-learn's and statsmodels' classifiers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import CategoricalNB
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skcat import (
    ConstraintFitter,
    GeneralizedLoglinear,
    LoglinearModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    TableClassifier,
)
from skcat.exceptions import BoundaryWarning
from tests.estimators.cases import survey

DATA = survey()
X, y = DATA[["a", "g"]], DATA.b
DUMMIES = pd.get_dummies(X.astype(str), drop_first=True).astype(float)
SEEN = ~((X.a == 2) & (X.g == "f"))
LOGITS = {"formula": "level * (a + g)", "strata": ["a", "g"], "smoothing": 0}


def test_naive_bayes():
    codes, weights = X.assign(g=(X.g == "m").astype(int)), np.linspace(0.5, 2, len(X))
    ours = TableClassifier(LoglinearModel("y * .", smoothing=0)).fit(X, y, weights)
    theirs = CategoricalNB(alpha=1e-10).fit(codes, y, weights)
    assert_allclose(ours.predict_log_proba(X), theirs.predict_log_proba(codes), atol=1e-9)
    assert (ours.predict(X) == theirs.predict(codes)).all()
    default = TableClassifier().fit(X, y, weights)
    assert default.results_.deviance == pytest.approx(ours.results_.deviance)
    assert default.results_ is default.model_.results_ and default.model is None
    assert f"{default.results_.deviance:.1f}"[:-2] in str(default.summary())


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize("rows", [X.index, SEEN], ids=["all strata", "one unseen"])
@pytest.mark.parametrize(
    "model",
    [
        GeneralizedLoglinear(["y"], **LOGITS),
        GeneralizedLoglinear(["y"], measure="adjacent_logits", solver="lagrange", **LOGITS),
        LoglinearModel("a*g + y*a + y*g", smoothing=0),
        LoglinearModel("y*a + y*g", strata=["a", "g"], smoothing=0),
        SupplementedMarginsModel(GeneralizedLoglinear(["y"], **LOGITS)),
    ],
)
def test_logistic_regression(model, rows):
    ours = TableClassifier(model).fit(X.loc[rows], y.loc[rows])
    theirs = LogisticRegression(C=1e15, solver="newton-cg", tol=1e-10)
    theirs.fit(DUMMIES.loc[rows], y.loc[rows])
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(DUMMIES), atol=1e-6)


def test_proportional_odds_keep_the_order_of_a_categorical():
    words = pd.Series(pd.Categorical.from_codes(y, ["low", "mid", "high"], ordered=True))
    model = GeneralizedLoglinear(
        ["y"], measure="cumulative_logits", formula="level + a + g", strata=["a", "g"], smoothing=0
    )
    ours = TableClassifier(model).fit(X[SEEN], words[SEEN])
    theirs = OrderedModel(y[SEEN], DUMMIES[SEEN], distr="logit").fit(method="newton", disp=0)
    assert ours.classes_.tolist() == ["high", "low", "mid"]
    assert_allclose(ours.predict_proba(X)[:, [1, 2, 0]], theirs.predict(DUMMIES), atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        ConstraintFitter(smoothing=0),
        ConstraintFitter(strata=["a", "g"], smoothing=1e-9),
        GeneralizedLoglinear(["y"], **LOGITS | {"formula": "level * a * g"}),
        GeneralizedLoglinear(["y"], design=np.eye(10), strata=["a", "g"], smoothing=0),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_where_the_fit_says_nothing_the_shares_are_predicted(model):
    predicted = TableClassifier(model).fit(X[SEEN], y[SEEN]).predict_proba(X[~SEEN][:1])
    assert_allclose(predicted[0], np.bincount(y[SEEN]) / SEEN.sum())


@pytest.mark.parametrize("model", [None, GeneralizedLoglinear(["y"], **LOGITS)])
def test_an_unseen_label_is_summed_out(model):
    predicted = TableClassifier(model).fit(X, y).predict_proba(pd.DataFrame({"a": [1], "g": "?"}))
    counts = np.bincount(y[X.a == 1]) + (1 / 9 if model is None else 0)
    assert_allclose(predicted[0], counts / counts.sum())


def test_a_thousand_features_with_unseen_labels():
    rng = np.random.default_rng(0)
    classes = rng.integers(2, size=200)
    wide = rng.binomial(3, 0.3 + 0.4 * classes[:, None], (200, 1000))
    model = TableClassifier().fit(wide, classes)
    new = np.where(rng.random(wide.shape) < 0.01, 9, wide)
    expected = np.empty((200, 2))
    for c in (0, 1):
        counts = (wide[classes == c][:, :, None] == np.arange(4)).sum(axis=0) + 1 / 8
        logs = np.pad(np.log(counts / counts[0].sum()), ((0, 0), (0, 6)))
        expected[:, c] = logs[np.arange(1000), new].sum(axis=1) + np.log(counts[0].sum())
    assert expected.max() < -800
    assert_allclose(model.predict_log_proba(new), special.log_softmax(expected, axis=1), atol=1e-8)


def test_rows_with_gaps():
    gappy = X.assign(a=X.a.mask(X.index % 3 == 0))
    model = SupplementedMarginsModel(LoglinearModel("y * ."), smoothing=0)
    predicted = TableClassifier(model).fit(gappy, y).predict_proba(gappy)
    # Under naive Bayes each feature is estimated from the rows that have it.
    by_a, by_g = (pd.crosstab(gappy[name], y, normalize="columns") for name in gappy)
    joint = by_a.reindex(gappy.a).fillna(1).to_numpy() * by_g.loc[X.g].to_numpy() * np.bincount(y)
    assert_allclose(predicted, joint / joint.sum(axis=1, keepdims=True), atol=1e-6)
    bare = TableClassifier(LoglinearModel("y * .", smoothing=0))
    assert_allclose(bare.fit(gappy, y).predict_proba(gappy), predicted)
    alone = TableClassifier().fit(X[["g"]], y).predict_proba(X[["g"]])
    assert_allclose(TableClassifier().fit(X, y).predict_proba(X.assign(a=None)), alone)


def test_naive_bayes_with_gaps_in_many_features():
    rng = np.random.default_rng(0)
    classes, codes = rng.integers(2, size=400), rng.integers(-1, 5, size=(400, 40))
    features = np.where(codes < 0, np.nan, codes)
    naive = LoglinearModel([(f"x{column}", "y") for column in range(40)], smoothing=0)
    logs = np.tile(np.log(np.bincount(classes)), (400, 1))
    for column in codes.T:
        counts = pd.crosstab(column, classes).to_numpy()[1:]
        logs += np.log(np.vstack([counts / counts.sum(axis=0), [1, 1]]))[column]
    predicted = TableClassifier(naive).fit(features, classes).predict_log_proba(features)
    assert_allclose(predicted, special.log_softmax(logs, axis=1), atol=1e-6)
    assert TableClassifier().fit(features, classes).score(features, classes) > 0.6


def test_a_structural_zero_rules_a_class_out():
    kept = (X.a != 0) | (y != 2)
    model = SymmetryFamily(structural_zeros=[(0, 2)])
    predicted = TableClassifier(model).fit(X[kept][["a"]], y[kept]).predict_proba(X[["a"]])
    assert ((predicted[:, 2] == 0) == (X.a == 0)).all()


def test_a_column_of_weights():
    cells = DATA.value_counts().reset_index()
    model = TableClassifier().fit(cells.drop(columns="b"), cells.b, sample_weight="count")
    assert_allclose(model.predict_proba(X), TableClassifier().fit(X, y).predict_proba(X))
    assert len(model.predict(cells.drop(columns="b"))) == len(cells)


def test_the_boundary_is_a_warning_only_without_smoothing():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        TableClassifier().fit(X, X.a)
    with pytest.warns(BoundaryWarning):
        TableClassifier(LoglinearModel("y * .", smoothing=0)).fit(X, X.a)


def test_bad_input():
    with pytest.raises(ValueError, match="X has a column 'a'"):
        TableClassifier(target="a").fit(X, y)
    with pytest.raises(ValueError, match="first in row 4"):
        TableClassifier().fit(X, y.mask(y.index == 4))
    with pytest.raises(TypeError, match="must be a skcat model"):
        TableClassifier(CategoricalNB()).fit(X, y)
    with pytest.raises(TypeError, match="to_frame"):
        TableClassifier().fit(Table.from_records(X), y)


def test_a_model_of_missingness_makes_a_gap_evidence():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=5_000)
    b = pd.Series(rng.binomial(1, 0.2 + 0.6 * y)).mask(rng.random(5_000) < 0.1 + 0.6 * y)
    model = SupplementedMarginsModel(missingness={"b": ["y"]}, n_init=1, random_state=0)
    fitted = TableClassifier(model).fit(b.to_frame("b"), y)
    found = fitted.predict_proba(pd.DataFrame({"b": [0, 1, np.nan]}))[:, 1]
    shares = pd.Series(y).groupby(b, dropna=False).mean()
    np.testing.assert_allclose(found, shares, atol=0.02)
