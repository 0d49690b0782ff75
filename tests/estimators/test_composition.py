"""Cloning, pickling, searching, routing and pipelines."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.naive_bayes import CategoricalNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OrdinalEncoder
from sklearn.utils import estimator_html_repr

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    TableClassifier,
)
from tests.estimators.cases import FAMILIES, families, survey

X = survey()
WEIGHTS = np.random.default_rng(1).integers(1, 6, len(X)) * np.where(X.a == X.b, 3, 1)


@pytest.mark.parametrize("name", FAMILIES)
def test_clone_and_pickle(name):
    data = X.assign(b=X.b.mask(X.index < 50)) if name == "supplemented" else X
    model = pickle.loads(pickle.dumps(families()[name])).fit(data)
    assert not hasattr(clone(model), "results_")
    fresh = pickle.dumps(model)
    results = model.results_
    members = ("bse", "gof", "resid_adjusted", "probabilities_se", "occupied")
    expected = [getattr(results, member) for member in members]
    results.measure("probabilities", ["a"])
    score = model.score(data)
    for copy in (pickle.loads(fresh), pickle.loads(pickle.dumps(model)), clone(model).fit(data)):
        assert copy.score(data) == pytest.approx(score)
        for member, values in zip(members, expected, strict=True):
            assert_allclose(getattr(copy.results_, member), values, atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_grid_search_scores_the_held_out_rows(name):
    model = families()[name]
    search = GridSearchCV(model, {"smoothing": [1.0, 50.0]}, cv=2, error_score="raise").fit(X)
    by_hand = model.set_params(smoothing=50.0).fit(X[300:]).score(X[:300])
    assert search.cv_results_["split0_test_score"][1] == pytest.approx(by_hand)


@pytest.mark.parametrize("name", FAMILIES)
def test_notebook_display(name):
    model = families()[name]
    assert "Not fitted" in estimator_html_repr(model)
    page = estimator_html_repr(model.fit(X))
    assert type(model).__name__ in page and "Not fitted" not in page


def test_a_classifier_pickles_and_displays():
    model = TableClassifier(LoglinearModel("y * .")).fit(X[["a", "g"]], X.b)
    expected = model.predict_proba(X[["a", "g"]]), model.results_.bse
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict_proba(X[["a", "g"]]), expected[0])
    assert_allclose(copy.results_.bse, expected[1])
    assert "LoglinearModel" in estimator_html_repr(model)


def test_nested_formulas_are_searched():
    grid = {"model__formula": [".", "a*b + a*g"]}
    search = GridSearchCV(SupplementedMarginsModel(LoglinearModel()), grid, cv=3).fit(X)
    assert search.best_params_ == {"model__formula": "a*b + a*g"}
    grid = {"model__formula": [".", "y*a + g"]}
    search = GridSearchCV(TableClassifier(LoglinearModel()), grid, cv=3).fit(X[["a", "g"]], X.b)
    assert search.best_params_ == {"model__formula": "y*a + g"}


def test_parts_are_set_by_name():
    parts = [("same", MarginalHomogeneity()), SymmetryFamily("quasi_symmetry")]
    model, pair = SimultaneousModel(parts), X[["a", "b"]]
    assert model.get_params()["symmetryfamily__kind"] == "quasi_symmetry"
    symmetry = SymmetryFamily().fit(pair).results_.deviance
    assert model.fit(pair).results_.deviance == pytest.approx(symmetry)
    other = clone(model).set_params(symmetryfamily=LoglinearModel(), symmetryfamily__formula="a*b")
    homogeneity = MarginalHomogeneity().fit(pair).results_.deviance
    assert other.fit(pair).results_.deviance == pytest.approx(homogeneity)
    assert clone(model).set_params(same__measure="mean").get_params()["same"].measure == "mean"
    assert parts[0][1].measure == "probabilities" and not hasattr(parts[0][1], "results_")
    with pytest.raises(ValueError, match="Invalid parameter 'nobody'"):
        model.set_params(nobody__kind="symmetry")


def test_a_wrapper_takes_its_parts_values_unless_it_has_its_own():
    inner = SymmetryFamily(strata="g", smoothing=30)
    assert SupplementedMarginsModel(inner).get_params()["smoothing"] is None
    assert SupplementedMarginsModel(inner).fit(X).score(X) == pytest.approx(inner.fit(X).score(X))
    own = SupplementedMarginsModel(inner, smoothing=0).fit(X)
    assert own.score(X) == pytest.approx(inner.results_.llf / len(X))


def test_parts_that_disagree_are_refused():
    parts = [MarginalHomogeneity(strata="g", tol=1e-6), SymmetryFamily(strata=["g"], tol=1e-7)]
    with pytest.raises(ValueError, match="set tol to different values"):
        SimultaneousModel(parts).fit(X)
    assert SimultaneousModel(parts, tol=1e-8).fit(X).results_.df_resid == 6


def test_feature_names():
    model = LoglinearModel().fit(X)
    assert model.feature_names_in_.tolist() == ["a", "b", "g"] and model.n_features_in_ == 3
    assert_allclose(model.score_samples(X[["g", "b", "a"]]), model.score_samples(X))
    with pytest.raises(ValueError, match="lacks 'g'"):
        model.score(X.rename(columns={"g": "h"}))
    assert not hasattr(model.fit(X.to_numpy()), "feature_names_in_")
    assert model.fit(Table.from_records(X)).feature_names_in_.tolist() == ["a", "b", "g"]


def test_a_column_of_weights_is_known_again():
    weighted = X.assign(w=WEIGHTS)
    model = LoglinearModel().fit(weighted, sample_weight="w")
    assert model.score(weighted) == pytest.approx(model.score(X, sample_weight=WEIGHTS))
    assert_allclose(model.score_samples(weighted), model.score_samples(X))


def test_a_lazy_frame_is_scored_row_by_row():
    model = LoglinearModel().fit(X)
    assert_allclose(model.score_samples(pl.from_pandas(X).lazy()), model.score_samples(X))


@pytest.mark.parametrize("kind", ["model", "wrapper", "classifier"])
def test_weights_are_routed_to_fit_and_score(kind):
    model, data, y = LoglinearModel("a*b + g"), X, X.b
    if kind == "wrapper":
        model = SupplementedMarginsModel(model)
    elif kind == "classifier":
        model, data = TableClassifier(), X[["a", "g"]]
    train, test = (np.repeat(rows, WEIGHTS[rows]) for rows in next(KFold(2).split(data)))
    expected = clone(model).fit(data.iloc[train], y[train]).score(data.iloc[test], y[test])
    params = {"sample_weight": WEIGHTS}
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(SupplementedMarginsModel(), model)
        # In older scikit-learn a pipeline must ask for itself, whatever its last step asks for.
        for estimator in (model, pipeline.set_score_request(sample_weight=True)):
            scores = cross_validate(estimator, data, y, cv=KFold(2), params=params)
            assert scores["test_score"][0] == pytest.approx(expected)
        search = GridSearchCV(model, {}, cv=KFold(2)).fit(data, y, **params)
        assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected)


def test_after_an_encoder():
    pipeline = make_pipeline(OrdinalEncoder(), LoglinearModel("x0*x1 + x2")).fit(X)
    assert pipeline.score(X) == pytest.approx(LoglinearModel("a*b + g").fit(X).score(X))


def test_after_binning_some_columns():
    data = pd.DataFrame({"age": np.random.default_rng(2).normal(X.a, 1), "g": X.g})
    bins = KBinsDiscretizer(3, encode="ordinal", strategy="uniform")
    columns = ColumnTransformer(
        [("bins", bins, ["age"])], remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    binned = pd.DataFrame({"age": pd.cut(data.age, 3), "g": X.g})
    pipeline = make_pipeline(columns, LoglinearModel("age*g")).fit(data)
    assert pipeline.score(data) == pytest.approx(LoglinearModel("age*g").fit(binned).score(binned))
    pipeline = make_pipeline(bins, TableClassifier()).fit(data[["age"]], X.a)
    direct = TableClassifier().fit(binned[["age"]], X.a)
    assert_allclose(pipeline.predict_proba(data[["age"]]), direct.predict_proba(binned[["age"]]))


@pytest.mark.parametrize("last", [TableClassifier(), CategoricalNB()], ids=repr)
def test_the_imputer_before_a_classifier(last):
    gappy, y = X[["a", "b"]].assign(b=X.b.mask(X.index % 4 == 0)), X.g
    filled = gappy.assign(b=gappy.b.fillna(gappy.a))
    pipeline = make_pipeline(SupplementedMarginsModel(), last).fit(gappy, y)
    assert_allclose(pipeline.predict_proba(gappy), clone(last).fit(filled, y).predict_proba(filled))


@pytest.mark.parametrize("model", [LoglinearModel(), SupplementedMarginsModel(), TableClassifier()])
def test_a_failed_fit_leaves_no_results(model):
    model.fit(X, X.a)
    with pytest.raises(ValueError, match="negative"):
        model.fit(X, X.a, sample_weight=-WEIGHTS)
    assert vars(model).keys() == vars(clone(model)).keys() and not hasattr(model, "results_")
    with pytest.raises(NotFittedError):
        model.score(X, X.a)
