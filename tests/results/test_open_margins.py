"""A margin has a value unless gaps leave it open by more than its standard error."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalModel, SupplementedMarginsModel, Table
from skcat.exceptions import DataWarning

SEEN = np.array([[300, 200, 100], [100, 200, 300], [0, 0, 0]])
MODELS = [None, LoglinearModel(), LoglinearModel("a*b"), MarginalModel(["b"], measure="mean")]


def fit(model, n_hidden):
    table = Table(SEEN, ["a", "b"]).supplement("a", [0, 0, n_hidden])
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return SupplementedMarginsModel(model).fit(table).results_


def test_empty_cells_in_a_supplemented_row_leave_nothing_open():
    table = Table([[5, 0, 0], [3, 4, 2]], ["a", "b"]).supplement("a", [1, 10])
    frame = SupplementedMarginsModel(LoglinearModel()).fit(table).results_.measure(margins=["b"])
    assert_allclose(frame["observed"], (np.array([6, 0, 0]) + 19 * np.array([3, 4, 2]) / 9) / 25)
    assert frame.notna().all(axis=None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", MODELS)
def test_a_few_hidden_individuals_are_spread_evenly(model):
    frame = fit(model, 3).measure("mean", ["b"])
    assert_allclose(frame[["observed", "fitted"]], 1.0, atol=1e-4)
    assert frame["se"].item() == pytest.approx(np.sqrt(2 / 3 / 1200), rel=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_many_hidden_individuals_leave_the_margin_open_with_a_warning(model):
    # They can move the mean by 2 × 20/1220, and its standard error is 0.023.
    results = fit(model, 20)
    with pytest.warns(DataWarning, match="leave mean unidentified.*b, mean"):
        frame = results.measure("mean", ["a", "b"])
    assert frame["observed"].isna().tolist() == [False, True]
    is_tied_by_model = model is MODELS[1]
    assert frame["fitted"].notna().tolist() == [True, is_tied_by_model]


def test_parameters_of_margins_follow_the_same_rule():
    assert fit(MODELS[3], 3).params.item() == pytest.approx(1.0, abs=1e-4)
    assert np.isnan(fit(MODELS[3], 20).params.item())


@pytest.mark.filterwarnings("ignore::skcat.exceptions.DataWarning")
def test_a_sparse_questionnaire_with_few_gaps_has_all_its_means():
    rng = np.random.default_rng(0)
    answers = (rng.normal(size=(800, 1)) + rng.normal(size=(800, 5))).round().clip(-2, 2)
    X = pd.DataFrame(answers, columns=list("abcde")).mask(rng.random((800, 5)) < 0.01)
    frame = SupplementedMarginsModel().fit(X).results_.measure("mean")
    assert_allclose(frame["observed"], X.mean(), atol=0.01)
    assert_allclose(frame["se"], X.sem(), rtol=0.02)
