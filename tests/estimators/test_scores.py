"""Scores are log probabilities on one scale, and samples follow the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
)
from skcat.datasets import load_vision
from tests.estimators.cases import CELLS, FAMILIES, families, survey

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

X = survey()
ZEROS = [(0, 2, "f"), (2, 0, "f")]
IMPOSSIBLE = np.array([tuple(row) in ZEROS for row in CELLS.values])
SPARSE = X[(X.a - X.b).abs() < 2]


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_probabilities_are_positive_and_sum_to_one_in_each_stratum(name, zeros):
    model = families(**({"structural_zeros": ZEROS} if zeros else {}))[name].fit(SPARSE)
    logs = model.score_samples(CELLS)
    assert np.isfinite(logs).all()
    possible = np.exp(logs) * ~(IMPOSSIBLE & zeros)
    assert_allclose(pd.Series(possible).groupby(CELLS.g).sum(), 1, rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_new_labels_score_alike_for_all_candidates(name):
    model = families(structural_zeros=ZEROS)[name].fit(SPARSE)
    new = pd.DataFrame({"a": [7, 0], "b": [0, 0], "g": ["m", "other"]})
    in_stratum = (1 / 16) / ((SPARSE.g == "m").sum() + 9 / 16)
    assert_allclose(np.exp(model.score_samples(new)), [in_stratum, 1 / 9], rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_without_smoothing_the_score_is_the_likelihood(name):
    model = families(smoothing=0)[name].fit(X)
    assert model.score(X) == pytest.approx(model.results_.llf / model.results_.nobs)
    assert model.score(Table.from_records(X)) == pytest.approx(model.score_samples(X).mean())


def test_smoothing_by_hand():
    counts = np.array([[9.0, 0], [4, 7]])
    cells, smoothed = [[0, 0], [0, 1], [1, 0], [1, 1]], (counts + 0.5) / 22
    refitted = LoglinearModel(smoothing=2).fit(Table(counts)).score_samples(cells)
    assert_allclose(np.exp(refitted), np.outer(smoothed.sum(1), smoothed.sum(0)).ravel())
    mixed = SymmetryFamily(smoothing=2).fit(Table(counts)).score_samples(cells)
    assert_allclose(np.exp(mixed), ((smoothed + smoothed.T) / 2).ravel())


def test_score_of_a_table_by_hand():
    counts = load_vision().to_numpy()
    probabilities = ((counts + counts.T) / 2 + 1 / 16) / (counts.sum() + 1)
    score = SymmetryFamily().fit(load_vision()).score(load_vision())
    assert score == pytest.approx(np.average(np.log(probabilities), weights=counts))


@pytest.mark.parametrize("inner", [None, LoglinearModel("a*b + g"), SymmetryFamily()], ids=repr)
@pytest.mark.parametrize("smoothing", [0, 5])
def test_a_row_with_gaps_scores_what_was_observed(inner, smoothing):
    gappy = X.assign(a=X.a.mask(X.index % 7 == 0), b=X.b.mask(X.index % 7 == 1))
    model = SupplementedMarginsModel(inner, strata="g", smoothing=smoothing).fit(gappy)
    cells = CELLS.assign(p=np.exp(model.score_samples(CELLS)))
    assert_allclose(cells.groupby("g").p.sum(), 1)
    margin = cells.groupby(["a", "g"], as_index=False).p.sum()
    assert_allclose(np.exp(model.score_samples(margin[["a", "g"]].assign(b=None))), margin.p)
    if not smoothing:
        assert model.score(gappy) == pytest.approx(model.results_.llf / len(X))


def test_other_models_refuse_to_score_gaps():
    with pytest.raises(ValueError, match=r"missing values .* in b"):
        LoglinearModel().fit(X).score(X.assign(b=None))


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_follow_the_fit(name):
    model = families(structural_zeros=ZEROS)[name].fit(SPARSE)
    drawn = model.sample(20_000, random_state=0)
    counts = drawn.groupby(list(drawn), observed=False).size().to_numpy()
    assert not counts[IMPOSSIBLE].any()
    expected = model.results_.fittedvalues.to_numpy() * len(drawn) / len(SPARSE)
    assert (np.abs(counts[~IMPOSSIBLE] - expected) <= 4.5 * np.sqrt(expected)).all()


def test_samples_are_seeded():
    model = MarginalHomogeneity(random_state=3).fit(load_vision())
    assert model.sample(50).equals(model.sample(50, random_state=3))
    assert not model.sample(50).equals(model.sample(50, random_state=4))


@pytest.mark.parametrize("strata", [None, "x0"])
def test_samples_of_a_table_too_large_to_list(strata):
    rng = np.random.default_rng(0)
    chain = (rng.random((500, 40)) < 0.3).cumsum(axis=1) % 3
    model = LoglinearModel([(j, j + 1) for j in range(39)], strata=strata).fit(chain)
    drawn = model.sample(20_000, random_state=0)
    for j in (0, 20, 38):
        expected = pd.crosstab(chain[:, j], chain[:, j + 1]).to_numpy().ravel() * 40
        counts = pd.crosstab(drawn[f"x{j}"], drawn[f"x{j + 1}"]).to_numpy().ravel()
        assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-3
