"""What follows a fit: outcomes by class, bivariate residuals, and the test of invariance."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import LatentClassModel, LatentMarkovModel, LatentModel, LoglinearModel, Table
from skcat.datasets import load_election
from skcat.exceptions import DataWarning
from skcat.plotting import plot_classes
from tests.families.latent import studies
from tests.families.latent.test_covariates import CHEATING, ITEMS, QUICK

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")


def test_grades_by_class():
    X = CHEATING.dropna()
    model = LatentClassModel(**QUICK).fit(X.drop(columns="GPA"))
    frame = model.outcome(X.drop(columns="GPA"), X["GPA"].to_numpy())
    assert_allclose(frame[["estimate", "se"]], [[2.4626, 0.0844], [1.6258, 0.1865]], atol=1e-4)
    counted = X.value_counts().reset_index()
    for same in model.outcome(X, "GPA"), model.outcome(counted, "GPA", sample_weight="count"):
        assert_allclose(same, frame)
    with pytest.warns(DataWarning, match="4 of 319 rows lack the outcome"):
        assert_allclose(model.outcome(CHEATING, CHEATING["GPA"]), frame)
    shares = model.outcome(X, np.where(X["GPA"] > 1, "lower", "top"))
    assert shares.index.tolist() == [(0, "lower"), (0, "top"), (1, "lower"), (1, "top")]
    as_number = model.outcome(X.drop(columns="GPA"), (X["GPA"] == 1) * 1)
    assert_allclose(shares[1::2].iloc[:, :2], as_number.iloc[:, :2])


@pytest.mark.filterwarnings("ignore:The weights look like")
def test_an_outcome_is_unbiased_beside_a_covariate_that_bears_on_it():
    """The whole population is listed, with its shares as weights, so the answer is exact."""
    cells = pd.DataFrame(np.indices([2] * 7).reshape(7, -1).T, columns=[*ITEMS, "x", "class"])
    sizes = np.array([[0.8, 0.2], [0.3, 0.7]])[cells["x"], cells["class"]]
    weights = 1e4 * sizes * studies.answers(cells[ITEMS], studies.YES)[cells.index, cells["class"]]
    y = 2.0 * cells["class"] + 5 * cells["x"]
    X = cells.drop(columns="class")
    model = LatentClassModel(covariates="x", **QUICK).fit(X, sample_weight=weights)
    found = model.outcome(X, y, sample_weight=weights)["estimate"]
    assert_allclose(found, [5 * 0.3 / 1.1, 2 + 5 * 0.7 / 0.9], rtol=1e-6)


def test_an_outcome_in_a_survey():
    X = studies.classes().assign(psu=np.arange(600) // 20, w=1 + np.arange(600) % 4)
    X["y"] = X["a"] + X["psu"] % 3
    table = Table.from_survey(X, weights="w", cluster="psu")
    model = LatentClassModel(**QUICK).fit(table.margin(ITEMS))
    frame = model.outcome(table, "y")
    assigned = np.eye(2)[model.predict(X[ITEMS])]
    counts = (model.predict_proba(X[ITEMS]).T * X["w"].to_numpy()) @ assigned
    weights = assigned @ np.linalg.inv(counts / counts.sum(axis=1)[:, None]) * X[["w"]].to_numpy()
    means = X["y"] @ weights / weights.sum(axis=0)
    scores = pd.DataFrame(weights * (X[["y"]].to_numpy() - means) / weights.sum(axis=0))
    assert_allclose(frame["estimate"], means)
    assert_allclose(frame["se"], np.sqrt(30 * scores.groupby(X["psu"]).sum().var()))
    with pytest.raises(ValueError, match="fitted to a survey"):
        model.outcome(X[ITEMS], X["y"])


def test_a_chain_has_an_outcome_at_each_wave():
    X = studies.panel(3000)
    waves = [(f"a{t}", f"b{t}") for t in (1, 2, 3)]
    frame = LatentMarkovModel(waves=waves, **QUICK).fit(X.drop(columns="x")).outcome(X, "x")
    assert frame.index.tolist() == [(wave, k) for wave in (1, 2, 3) for k in (0, 1)]
    # At the first wave the logit of class 1 is x − 0.5, for x standard normal.
    assert_allclose(frame["estimate"][1], [-0.334, 0.505], atol=0.1)


def test_published_bivariate_residuals():
    results = LatentClassModel(**QUICK).fit(CHEATING.drop(columns="GPA")).results_
    expected = [0.036, 0.079, 0.131, 0.166, 0.086, 6.429]
    assert_allclose(results.bivariate_residuals, expected, atol=1e-3)
    assert results.bivariate_residuals.idxmax() == ("FRAUD", "COPYEXAM")


@pytest.mark.parametrize(
    "model",
    [
        LatentClassModel(dependent=["a", "b"], strata="g", **QUICK),
        LatentClassModel(strata="g", invariant=False, **QUICK),
        LatentMarkovModel(strata="g", **QUICK),
    ],
)
def test_bivariate_residuals_with_gaps_and_strata(model):
    X = studies.classes(missing=0.2).assign(g=np.arange(600) % 2)
    X.loc[:300:2, "c"] = np.nan
    results = model.fit(X).results_
    for pair in map(list, combinations(ITEMS, 2)):
        rows = X.dropna(subset=pair)
        fitted = results.probabilities.groupby(["g", *pair], observed=True).sum().to_numpy()
        expected = np.bincount(rows["g"]) @ fitted.reshape(2, -1)
        pearson = ((rows.groupby(pair).size().to_numpy() - expected) ** 2 / expected).sum()
        assert results.bivariate_residuals[tuple(pair)] == pytest.approx(pearson)


def test_each_stratum_has_its_own_answers():
    groups = [studies.classes(400, 0.05, share, g) for g, share in enumerate([0.3, 0.65, 0.4] * 2)]
    X = pd.concat(group.assign(g=g) for g, group in enumerate(groups))
    invariant, free = (
        LatentClassModel(strata="g", invariant=is_so, **QUICK).fit(X).results_
        for is_so in (True, False)
    )
    apart = [LatentClassModel(**QUICK).fit(group).results_ for group in groups]
    assert free.llf == pytest.approx(sum(each.llf for each in apart))
    assert free.compare_lr_test(invariant).df == 5 * 10
    frame = free.response_probabilities
    assert frame.index.names == ["g", "variable", "class", "category"]
    assert_allclose(frame.loc[0], apart[0].response_probabilities, atol=1e-5)
    assert_allclose(frame["estimate"][1::2], np.tile(studies.YES.ravel(), 6), atol=0.15)
    formula = LoglinearModel("X * g * (a + b + c + d + e)", strata="g")
    stated = LatentModel(formula, latent={"X": 2}, **QUICK).fit(X).results_
    assert_allclose(stated.response_probabilities, frame, atol=1e-5)


def test_invariance_beside_a_covariate():
    X = studies.with_covariate(800).assign(g=np.arange(800) % 2)
    invariant, free = (
        LatentClassModel(covariates="x", strata="g", invariant=is_so, **QUICK).fit(X).results_
        for is_so in (True, False)
    )
    test = free.compare_lr_test(invariant)
    assert test[::2] == (pytest.approx(2 * (free.llf - invariant.llf)), 10)
    assert_allclose(free.response_probabilities["estimate"][1][1::2], studies.YES.ravel(), atol=0.1)


def test_many_categories_are_grouped_by_item():
    X = load_election().iloc[:, :12]
    results = LatentClassModel(3, n_init=1, random_state=0).fit(X).results_
    ax = plot_classes(results)
    assert [label.get_text() for label in ax.get_xticklabels()] == list("1234") * 12
    assert [label.get_text() for label in ax.get_xticklabels(minor=True)] == list(X.columns)
    drawn = np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "o"])
    first = results.response_probabilities["estimate"].xs(0, level="class")
    assert_allclose(drawn[~np.isnan(drawn)], first)
