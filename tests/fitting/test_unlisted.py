"""Fits that list no cells: against the listed fit, and on tables too large to list."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcat import GeneralizedLoglinear, LoglinearModel, MarginalHomogeneity, MarginalModel, Table
from skcat.measures import Linear
from tests.fitting.cases import indicators

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")


def panel(people, waves, size, seed=0):
    """Each person keeps the last answer or draws a new one."""
    rng = np.random.default_rng(seed)
    answers = rng.integers(size, size=(people, waves))
    for wave in range(1, waves):
        stays = rng.random(people) < 0.5
        answers[stays, wave] = answers[stays, wave - 1]
    return pd.DataFrame(answers).add_prefix("w")


def check_same(model, listed, table):
    first, second = model.fit(table).results_, listed.fit(table).results_
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert first.df_resid == second.df_resid
    assert_allclose(first.deviance, second.deviance, **close)
    assert_allclose(first.occupied, second.occupied, **close)
    assert_allclose(first.measure("mean"), second.measure("mean"), **close)
    return first, second


@pytest.mark.parametrize("seed", range(6))
def test_marginal_fit_agrees_with_matrices(seed):
    table = Table.from_records(panel(150, 4, 3, seed))
    terms = [[(0,), (1,), (2,), (3,)], [(0, 1), (1, 2), (2, 3)], [(0, 1), (1, 2), (2, 3), (3, 0)]]
    terms = terms[seed % 3]
    sums = indicators(table.shape, terms).T
    design = np.tile(np.eye(3 ** len(terms[0])), (len(terms), 1))
    model = MarginalHomogeneity([tuple(f"w{axis}" for axis in term) for term in terms])
    listed = GeneralizedLoglinear(A=sums, design=design)
    first, second = check_same(model, listed, table)
    assert_allclose(first.bse, second.bse * np.exp(second.params), rtol=1e-4)
    assert_allclose(model.score(table), listed.score(table), rtol=1e-6)


@pytest.mark.parametrize("last", [(3,), (2, 3), (0, 3)])
def test_loglinear_fit_agrees_with_a_design(last, seed=0):
    records, terms = panel(40, 4, 3, seed), [(0, 1), (1, 2), (0, 2), last]
    model = LoglinearModel([tuple(f"w{axis}" for axis in term) for term in terms])
    listed = LoglinearModel(design=indicators((3,) * 4, terms))
    first, second = check_same(model, listed, records)
    assert_allclose(first.fittedvalues, second.fittedvalues, atol=1e-5)
    assert_allclose(first.probabilities_se, second.probabilities_se, atol=1e-6)
    unseen = panel(50, 4, 3, seed + 1)
    assert_allclose(model.score(unseen), listed.score(unseen), rtol=1e-5)


def bhapkar(indicators):
    """The Wald test that the columns have mean zero, and its degrees of freedom."""
    mean, covariance = indicators.mean(axis=0), np.cov(indicators.T, ddof=0)
    statistic = len(indicators) * mean @ np.linalg.pinv(covariance, 1e-10, hermitian=True) @ mean
    return statistic, np.linalg.matrix_rank(covariance, 1e-10, hermitian=True)


def differences(codes):
    return np.diff(np.eye(codes.max() + 1)[codes], axis=1).reshape(len(codes), -1)


def test_twenty_waves():
    records = panel(5000, 20, 5)
    model = MarginalHomogeneity().fit(records)
    results, (wald, df) = model.results_, bhapkar(differences(records.to_numpy()))
    assert results.df_resid == df == 76
    assert_allclose(results.gof.loc["wald", "statistic"], wald)
    assert_allclose(results.deviance, wald, rtol=0.05)
    assert_allclose(results.measure()["fitted"], np.tile(results.params, 20), rtol=1e-6)
    assert f"{results.deviance:.4f}" in str(model.summary())


def test_turnover_tables_of_forty_waves():
    records = panel(600, 40, 3)
    results = MarginalHomogeneity(list(itertools.pairwise(records))).fit(records).results_
    codes = records.to_numpy()
    wald, df = bhapkar(differences(3 * codes[:, :-1] + codes[:, 1:]))
    assert results.df_resid == df
    assert_allclose(results.gof.loc["wald", "statistic"], wald)
    assert_allclose(results.measure()["fitted"], np.tile(results.params, 39), rtol=1e-6)


def test_chain_of_a_hundred_variables():
    records = panel(400, 100, 3)
    results = LoglinearModel(list(itertools.pairwise(records))).fit(records).results_
    pairs = [records.value_counts(list(pair)) for pair in itertools.pairwise(records)]
    shared = [records[name].value_counts() for name in records.columns[1:-1]]
    llf = -400 * (sum(map(stats.entropy, pairs)) - sum(map(stats.entropy, shared)))
    assert_allclose(results.llf, llf)
    assert results.df_model == 2 + 99 * 6
    assert results.df_nominal == 3**100 - 1 - results.df_model
    last = pd.crosstab(records["w98"], records["w99"]).to_numpy()[:2, :2]
    assert_allclose(results.params["w98[T.1]:w99[T.1]"], np.diff(np.diff(np.log(last)).T)[0, 0])
    assert_allclose(results.bse["w98[T.1]:w99[T.1]"], np.sqrt((1 / last).sum()))


def test_all_pairs_of_twenty_items():
    records = pd.DataFrame(np.random.default_rng(0).integers(2, size=(1000, 20)))
    pairs = list(itertools.combinations(records, 2))
    model = MarginalModel(pairs, measure=Linear([np.eye(2).ravel()]))
    with pytest.raises(ValueError, match=r"wls|gee"):
        model.fit(records)
    agree = np.array([records[a] == records[b] for a, b in pairs], dtype=float).T
    wald, df = bhapkar(np.diff(agree))
    precision = np.linalg.inv(np.cov(agree.T, ddof=0) / len(agree))
    for method, statistic in [("wls", "wald"), ("gee", "neyman")]:
        results = model.set_params(method=method).fit(records).results_
        assert results.df_resid == df
        assert_allclose(results.gof.loc[statistic, "statistic"], wald, rtol=1e-5)
        assert_allclose(results.params, precision.sum(0) @ agree.mean(0) / precision.sum(), 1e-5)
        assert_allclose(results.bse, precision.sum() ** -0.5, rtol=1e-5)
