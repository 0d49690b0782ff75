"""Gaps in tables far too large to list, against closed forms and the conditions for a maximum."""

import itertools
import pickle
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import skcat
from skcat import LoglinearModel, MarginalHomogeneity, SimultaneousModel, SupplementedMarginsModel
from skcat._cells.counts import Counts
from skcat._cells.strata import Strata
from skcat._fitting import choice
from skcat._likelihood.missingness import SequentialMissingness
from skcat.exceptions import DataWarning

LEAVING = np.array([0.0, 0.03, 0.1])


def panel(size=1500, n_waves=18, leaving=LEAVING, skipping=0.0, seed=0):
    rng = np.random.default_rng(seed)
    answers = rng.integers(3, size=(size, n_waves))
    gone = np.zeros(answers.shape, dtype=bool)
    for wave in range(1, n_waves):
        last = answers[:, wave - 1]
        answers[:, wave] = np.where(rng.random(size) < 0.5, last, answers[:, wave])
        gone[:, wave] = gone[:, wave - 1] | (rng.random(size) < leaving[last])
    return pd.DataFrame(answers).add_prefix("w").mask(gone | (rng.random(gone.shape) < skipping))


def chain(X):
    return LoglinearModel(list(pairwise(X)))


@pytest.fixture(scope="module")
def dropout():
    X = panel()
    return X, SupplementedMarginsModel(chain(X)).fit(X)


def test_dropout_has_the_closed_form_of_each_transition_among_those_who_stay(dropout):
    X, model = dropout
    results, first = model.results_, X.w0.value_counts().sort_index().to_numpy()
    margin = first / len(X)
    llf, covariance = first @ np.log(margin), (np.diag(margin) - np.outer(margin, margin)) / len(X)
    for before, after in pairwise(X):
        counts = pd.crosstab(X[before], X[after]).to_numpy()
        moves = counts / counts.sum(axis=1, keepdims=True)
        weights = margin**2 / counts.sum(axis=1)
        own = np.diag(weights @ moves) - (moves.T * weights) @ moves
        llf, margin = llf + xlogy(counts, moves).sum(), margin @ moves
        covariance = moves.T @ covariance @ moves + own
    assert results.llf == pytest.approx(llf) and results.df_model == 2 + 17 * 6
    assert_allclose(results.measure("probabilities", ["w17"])["fitted"], margin)
    assert_allclose(results.cov_measure("probabilities", ["w17"]), covariance, rtol=1e-6)
    name, corner = "w16[T.1]:w17[T.1]", counts[:2, :2]
    assert results.params[name] == pytest.approx(np.log(corner).ravel() @ [1, -1, -1, 1])
    assert results.bse[name] == pytest.approx(np.sqrt((1 / corner).sum()))


def test_what_needs_the_saturated_fit_is_nan_and_the_summary_says_why(dropout):
    results = pickle.loads(pickle.dumps(dropout[1])).results_
    assert results.gof[["statistic", "pvalue"]].isna().all(axis=None)
    assert np.isnan(results.deviance) and np.isfinite(results.bic)
    assert results.occupied["fitted"].gt(0).all() and results.occupied["resid_pearson"].isna().all()
    assert "too large for one" in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="compare_lr_test"):
        _ = results.mcar_test


def test_imputations_follow_the_transitions(dropout):
    X, model = dropout
    (draw,) = model.impute(X, 1, random_state=0)
    assert draw.notna().all(axis=None) and draw.where(X.notna()).astype(float).equals(
        X.astype(float)
    )
    stays, imputed = draw.diff(axis=1) == 0, X.isna()
    assert stays[imputed].mean(axis=None) == pytest.approx(2 / 3, abs=0.03)
    assert model.transform(X).notna().all(axis=None) and model.sample(5, 0).shape == (5, 18)


def test_the_bootstrap_gives_intervals_and_a_pvalue_within_a_wider_model(dropout):
    X, model = dropout
    alone = model.results_.bootstrap(3, random_state=0)
    assert np.isnan(alone.pvalue) and not alone.n_failed and alone.params.notna().all(axis=None)
    restricted = SupplementedMarginsModel(LoglinearModel()).fit(X).results_
    test = restricted.bootstrap(9, against=model.results_, random_state=0)
    assert test.pvalue == 0.1 and test.statistics.mean() == pytest.approx(17 * 4, rel=0.2)


def test_resampled_gaps_keep_the_patterns_and_depend_on_the_last_answer():
    known = panel(20_000, 4).fillna(-1).to_numpy(np.int8)
    mechanism = SequentialMissingness(Counts(known, np.ones(len(known))), Strata.none((3,) * 4))
    cells = np.indices((3,) * 4).reshape(4, -1).T
    codes, counts = mechanism.hide(Counts(cells, np.full(81, 1000.0)), np.random.default_rng(0))
    assert counts.sum() == 81_000 and (np.diff((codes < 0).astype(int)) >= 0).all()
    rates = [np.average(codes[:, 3] < 0, weights=counts * (codes[:, 2] == k)) for k in range(3)]
    assert_allclose(rates, LEAVING, atol=0.012)


def test_a_joined_model_meets_its_constraints_and_is_tested_within_the_chain():
    X = panel(skipping=0.1)
    wider = SupplementedMarginsModel(chain(X)).fit(X).results_
    model = SupplementedMarginsModel(SimultaneousModel([chain(X), MarginalHomogeneity()])).fit(X)
    margins = model.results_.measure()["fitted"].unstack().to_numpy()
    assert_allclose(margins, np.tile(margins[0], (18, 1)), atol=1e-7)
    # In large samples the likelihood ratio is the Wald statistic from the chain alone.
    fitted = wider.measure("probabilities")["fitted"].to_numpy()
    contrasts = np.kron(np.diff(np.eye(18), axis=0), np.eye(3)[:2])
    covariance = contrasts @ wider.cov_measure("probabilities").to_numpy() @ contrasts.T
    test = wider.compare_lr_test(model.results_)
    wald = (contrasts @ fitted) @ np.linalg.solve(covariance, contrasts @ fitted)
    assert test.df == 34 and test.statistic == pytest.approx(wald, rel=0.05)
    assert f"{test.statistic:.4f}" in str(model.summary())


def test_halves_that_are_never_seen_together_leave_their_link_open():
    X = panel(leaving=np.zeros(3)).astype(float)
    X.iloc[:750, :9], X.iloc[750:, 9:] = np.nan, np.nan
    with pytest.warns(DataWarning, match=re.escape("w8[T.1]:w9[T.1]")):
        linked = SupplementedMarginsModel(chain(X)).fit(X).results_
    apart = LoglinearModel([pair for pair in pairwise(X) if pair[0] != "w8"])
    test = linked.compare_lr_test(SupplementedMarginsModel(apart).fit(X).results_)
    assert test.df == 0 and test.statistic < 1e-6
    assert_allclose(linked.measure("mean")["fitted"], X.mean(), rtol=1e-6)
    with pytest.warns(DataWarning, match="unidentified"):
        kappas = linked.measure("kappa", [("w7", "w8"), ("w8", "w9")])["fitted"]
    assert kappas.isna().tolist() == [False, True]


def test_a_cycle_too_long_to_list_fits_its_margins():
    X = panel(500, leaving=np.zeros(3))
    pairs = [*pairwise(X), ("w0", "w17")]
    results = LoglinearModel(pairs).fit(X).results_
    margins = results.measure("probabilities", pairs[-3:])
    assert_allclose(margins["fitted"], margins["observed"], rtol=1e-6)
    assert results.compare_lr_test(chain(X).fit(X).results_).df == 4


def test_a_comparison_is_the_same_on_the_tree_and_on_the_list(monkeypatch):
    def compare():
        models = chain(X), SimultaneousModel([chain(X), MarginalHomogeneity()])
        wider, restricted = (SupplementedMarginsModel(m).fit(X).results_ for m in models)
        return [*wider.compare_lr_test(restricted), restricted.deviance - wider.deviance]

    X = panel(400, 5, skipping=0.2)
    listed = compare()
    monkeypatch.setattr(choice, "FEW_CELLS", 0)
    monkeypatch.setattr(choice, "LEAST_SAVING", 0)
    assert_allclose(compare(), listed, rtol=1e-5)
    assert listed[0] == pytest.approx(listed[-1], rel=1e-5)


@pytest.mark.parametrize("model", [None, MarginalHomogeneity()])
def test_a_refusal_gives_a_call_that_works(dropout, model):
    X = dropout[0]
    with pytest.raises(ValueError, match="past the limit") as refusal:
        SupplementedMarginsModel(model).fit(X)
    call = re.search(r"fit (SupplementedMarginsModel\(.*\)) to X", str(refusal.value))[1]
    names = vars(skcat) | {"itertools": itertools, "X": X, "model": model}
    assert eval(call, names).fit(X).converged_


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"information": "expected"}, 'information="observed"'), ({"method": "wls"}, 'method="ml"')],
)
def test_options_that_list_the_cells_are_refused(dropout, options, remedy):
    X = dropout[0]
    with pytest.raises(ValueError, match=remedy):
        SupplementedMarginsModel(chain(X), **options).fit(X)
