import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcat import LatentClassModel, LoglinearModel, SupplementedMarginsModel
from skcat.datasets import load_crime, load_values
from skcat.model_selection import StepwiseLoglinear, TableSearchCV, cross_val_table, margin_scorer
from tests.estimators.cases import run_check

FORMULAS = [".", "a*b + b*c + d", "saturated"]
BY_ROWS = {"check_sample_weight_equivalence_on_dense_data": "it sets cv to lists of row numbers"}


def search(grid=None, **settings):
    grid = grid or {"formula": FORMULAS}
    return TableSearchCV(LoglinearModel(), grid, cv=3, random_state=0, **settings)


def test_the_best_candidate_is_refitted(chain):
    found = pickle.loads(pickle.dumps(search().fit(chain)))
    alone = [cross_val_table(LoglinearModel(f), chain, cv=3, random_state=0) for f in FORMULAS]
    assert_allclose(found.cv_results_["mean_test_score"], np.mean(alone, axis=1))
    assert_allclose(found.cv_results_["std_test_score"], np.std(alone, axis=1))
    assert (found.best_index_, found.best_params_) == (1, {"formula": FORMULAS[1]})
    assert found.best_score_ == pytest.approx(alone[1].mean())
    best = LoglinearModel(FORMULAS[1]).fit(chain)
    assert found.score(chain) == best.score(chain)
    assert_array_equal(found.score_samples(chain), best.score_samples(chain))
    assert not hasattr(found, "transform")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"refit": False},
        {"refit": lambda results: 0},
        {"scoring": {"a": margin_scorer("a"), "b": margin_scorer("b")}, "refit": "b"},
        {"scoring": {"a": margin_scorer("a")}, "refit": False, "return_train_score": True},
    ],
)
@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_attributes_are_those_of_grid_search(ragged, settings):
    grid = [{"formula": [".", [("a", "b")]]}, {"smoothing": [1, 2.5]}]
    X = ragged.sample(frac=1, random_state=0)
    ours = search(grid, **settings).fit(X)
    theirs = GridSearchCV(LoglinearModel(), grid, cv=3, **settings).fit(X)
    assert {name for name in vars(theirs) if name[-1] == "_"} <= set(vars(ours))
    for name in ("best_score_", "best_index_", "best_estimator_", "refit_time_"):
        assert hasattr(ours, name) == hasattr(theirs, name)
    assert list(ours.cv_results_) == list(theirs.cv_results_)
    columns = ["params", "param_formula", "param_smoothing"]
    pd.testing.assert_frame_equal(*(pd.DataFrame(s.cv_results_)[columns] for s in (ours, theirs)))
    assert list(ours.feature_names_in_) == ["a", "b"]


def test_refit_names_the_scorer_that_decides(chain):
    scoring = {"all": None, "size": lambda model, X: model.results_.df_model}
    found = search(scoring=scoring, refit="size", return_train_score=True).fit(chain)
    assert (found.best_index_, found.score(chain)) == (2, 255)
    assert found.cv_results_["rank_test_all"].argmin() == 1
    assert (np.diff(found.cv_results_["mean_train_all"]) > 0).all()
    with pytest.raises(ValueError, match="refit must name"):
        search(scoring=scoring).fit(chain)


def test_failures(chain):
    grid = {"formula": ["a +* ~", "a + z", "."]}
    with pytest.warns(FitFailedWarning, match="6 of 9"):
        found = search(grid).fit(chain)
    assert_array_equal(found.cv_results_["rank_test_score"], [2, 2, 1])
    with pytest.warns(FitFailedWarning):
        assert search(grid, error_score=-9).fit(chain).cv_results_["mean_test_score"][0] == -9
    with pytest.raises(ValueError, match="Cannot read the formula"):
        search(grid, error_score="raise").fit(chain)
    with pytest.raises(ValueError, match=r"(?s)All the 3 fits failed.*unknown variable"):
        search({"formula": ["z"]}).fit(chain)
    with pytest.raises(ValueError, match="different strata"):
        search({"strata": [None, "a"]}).fit(chain)
    with pytest.raises(AttributeError, match="refit=False"):
        search(refit=False).fit(chain).score(chain)


def test_a_column_of_counts_is_remembered(chain):
    cells = chain.to_frame()
    found = search().fit(cells, sample_weight="count")
    assert found.score(cells, sample_weight="count") == pytest.approx(found.score(chain))
    assert found.n_features_in_ == 4


def test_a_search_over_imputers_transforms():
    X = load_crime().to_records()
    grid = {"model__formula": [".", "saturated"]}
    found = TableSearchCV(SupplementedMarginsModel(LoglinearModel()), grid, random_state=0).fit(X)
    expected = SupplementedMarginsModel(LoglinearModel("saturated")).fit(X).transform(X)
    pd.testing.assert_frame_equal(found.transform(X), expected)
    (draw,) = found.impute(X, 1, random_state=0, tilt={"second": 50})
    assert (draw["second"][X["second"].isna()] == "victim").all()


@parametrize_with_checks(
    [
        TableSearchCV(LoglinearModel(), {"smoothing": [1, 2]}, cv=2, random_state=0),
        StepwiseLoglinear(max_order=1),
    ],
    expected_failed_checks=lambda estimator: BY_ROWS if hasattr(estimator, "param_grid") else {},
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_contract(estimator, check):
    run_check(estimator, check)


def test_a_search_predicts_if_its_model_does():
    X = load_values().to_records()
    model = LatentClassModel(n_init=1, random_state=0)
    search = TableSearchCV(model, {"n_classes": [1, 2]}, cv=2, random_state=0).fit(X)
    assert (search.predict(X) == search.best_estimator_.predict_proba(X).argmax(axis=1)).all()
    assert search.predict_proba(X).shape == (len(X), search.best_params_["n_classes"])
    assert not hasattr(TableSearchCV(LoglinearModel(), {}), "predict")
