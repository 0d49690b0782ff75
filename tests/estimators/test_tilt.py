"""Tilted imputations, against the exact distribution of each row's completions."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skcat import LatentClassModel, LoglinearModel, SupplementedMarginsModel, Table

SCORES = np.array([0.0, 1.0, 3.0])
CELLS = pd.DataFrame(product(SCORES, repeat=3), columns=list("abc"))
SIZE = 4000


def population():
    """So many people that the draw of the parameters adds nothing to the variance."""
    logs = 0.3 * CELLS["a"] * CELLS["b"] - 0.2 * CELLS["b"] * CELLS["c"] - 0.3 * CELLS["b"]
    return CELLS.assign(count=(1e8 * special.softmax(logs)).round())


def fitted(model=None, **options):
    return SupplementedMarginsModel(model, **options).fit(Table.from_records(population(), "count"))


def lacking_b_and_c(size=SIZE):
    return pd.DataFrame({"a": np.ones(size), "b": np.nan, "c": np.nan})


MODELS = {
    "listed": None,
    "on a tree": LoglinearModel(list(pairwise("abc"))),
    "in strata": LoglinearModel(list(pairwise("abc")), strata="a"),
    "latent": LatentClassModel(2, n_init=1, random_state=0),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MODELS)
def test_each_completion_is_multiplied_by_its_factor(name):
    model = fitted(MODELS[name])
    deltas = np.tile([-0.5, 0.7], SIZE // 2)
    (draw,) = model.impute(lacking_b_and_c(), 1, 0, tilt={"b": deltas, "c": 0.4, "a": 5})
    plain = model.results_.probabilities.to_numpy().reshape(3, 3, 3)[1]
    for delta in -0.5, 0.7:
        expected = plain * np.exp(delta * SCORES[:, None] + 0.4 * SCORES)
        own = draw[deltas == delta]
        shares = pd.crosstab(own["b"], own["c"], normalize=True)
        assert_allclose(shares, expected / expected.sum(), atol=0.035)
    assert (draw["a"] == 1).all()


@pytest.mark.parametrize("name", ["listed", "on a tree"])
def test_no_tilt_changes_no_draw_and_a_large_one_is_the_worst_case(name):
    model, X = fitted(MODELS[name]), lacking_b_and_c(50)
    (plain,), (untilted,) = model.impute(X, 1, 0), model.impute(X, 1, 0, tilt={"b": 0})
    pd.testing.assert_frame_equal(plain, untilted)
    (extreme,) = model.impute(X, 1, 0, tilt={"b": 1e6, "c": -1e6})
    assert (extreme["b"] == 3).all() and (extreme["c"] == 0).all()


def test_declared_scores_are_used():
    (draw,) = fitted(scores={"b": [0, 5, 1]}).impute(lacking_b_and_c(50), 1, 0, tilt={"b": 20})
    assert (draw["b"] == 1).all()


def test_no_tilt_fills_a_structural_zero():
    X = pd.DataFrame({"a": [0, 0, 1, 1, 1, 0], "b": [0, 0, 0, 1, 1, np.nan]})
    model = SupplementedMarginsModel(structural_zeros=[(0, 1)]).fit(X)
    assert model.impute(X, 1, 0, tilt={"b": 1e4})[0]["b"].iloc[-1] == 0


def test_a_row_with_a_count_gives_its_delta_to_each_of_its_individuals():
    model = SupplementedMarginsModel().fit(population(), sample_weight="count")
    X = pd.DataFrame({"a": [3.0, 0.0, 3.0, 1.0], "b": [np.nan] * 3 + [1.0], "c": 1.0})
    X["count"] = [2, 3, 4, 1]
    (draw,) = model.impute(X, 1, 0, tilt={"b": [99, 99, -99, np.nan]})
    assert draw.astype(int).value_counts(["a", "b"]).to_dict() == {
        (3, 3): 2,
        (0, 3): 3,
        (3, 0): 4,
        (1, 1): 1,
    }


@pytest.mark.parametrize(
    ("tilt", "message"),
    [
        (0.5, "must map variables"),
        ({"z": 1}, "'z'"),
        ({"b": [1, 2]}, "one for each of the 3 rows"),
        ({"b": "high"}, "must be numbers"),
        ({"b": [0, np.nan, 0]}, "must be finite"),
        ({"b": pd.Series([1, 2, 3], index=[2, 1, 0])}, "another index"),
    ],
)
def test_a_bad_tilt_is_refused(tilt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted().impute(lacking_b_and_c(3), tilt=tilt)
