"""The bootstrap against large-sample theory, closed forms and known mechanisms."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
)
from skcat._inference.resampling.bootstrap import Population
from skcat.datasets import load_crime, load_vision
from skcat.exceptions import BoundaryWarning, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

SQUARE = Table([[210, 95, 60], [80, 190, 110], [55, 120, 240]], names=["a", "b"])
DESIGN = [[2, 0], [1, 1], [0, 1]]


def assert_chi_square(bootstrap, df):
    assert bootstrap.n_failed == 0
    assert stats.kstest(bootstrap.statistics, stats.chi2(df).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "model, table",
    [
        (LoglinearModel(), SQUARE),
        (LoglinearModel(sampling="poisson"), SQUARE),
        (LoglinearModel(strata="a"), SQUARE),
        (LoglinearModel(), Table(SQUARE.to_numpy() * 10**6)),
        (LoglinearModel(), Table(SQUARE.to_numpy() / 3.3)),
        (SymmetryFamily("quasi_symmetry"), SQUARE),
        (MarginalHomogeneity(), SQUARE),
        (MarginalHomogeneity(sampling="poisson"), SQUARE),
        (MarginalHomogeneity(method="wls"), SQUARE),
        (MarginalHomogeneity(method="gee"), SQUARE),
        (MarginalHomogeneity(method="mdi"), SQUARE),
        (MarginalModel(measure="mean"), SQUARE),
        (GeneralizedLoglinear(["b"], formula="level", strata="a"), SQUARE),
        (RelationalModel(DESIGN), Table([80.2, 12.1, 64.1])),
        (SimultaneousModel([LoglinearModel(), MarginalHomogeneity()]), SQUARE),
        (SupplementedMarginsModel(MarginalHomogeneity()), load_crime()),
        (SupplementedMarginsModel(MarginalHomogeneity(), method="two_stage"), load_crime()),
    ],
)
def test_large_samples_agree_with_theory(model, table):
    results = model.fit(table).results_
    bootstrap = results.bootstrap(120, random_state=0)
    assert bootstrap.statistic == results.deviance
    assert_chi_square(bootstrap, results.df_resid)
    np.testing.assert_allclose(bootstrap.params.std(), results.bse, rtol=0.25, atol=1e-7)
    assert ((bootstrap.params.mean() - results.params).abs() < 0.45 * results.bse + 1e-9).all()


def test_pvalue_with_ties_matches_a_sum_of_binomials():
    bootstrap = LoglinearModel("uniform(x0)").fit(Table([7, 3])).results_.bootstrap(random_state=0)
    assert bootstrap.pvalue == pytest.approx(stats.binomtest(7, 10).pvalue, abs=0.05)
    assert bootstrap.pvalue == (1 + (bootstrap.statistics > 1.6).sum()) / 1000


@pytest.mark.parametrize("statistic", ["pearson", "wald", "neyman", "discrimination", "symmetric"])
def test_every_statistic(statistic):
    results = SymmetryFamily().fit(SQUARE).results_
    bootstrap = results.bootstrap(100, statistic=statistic, random_state=0)
    assert bootstrap.statistic == results.gof.statistic[statistic]
    assert_chi_square(bootstrap, 3)


@pytest.mark.parametrize("statistic, method", [("likelihood_ratio", "lr"), ("pearson", "pearson")])
def test_against_a_wider_model(statistic, method):
    results = SymmetryFamily().fit(SQUARE).results_
    wider = SymmetryFamily("quasi_symmetry").fit(SQUARE.margin("b", "a")).results_
    bootstrap = results.bootstrap(200, statistic=statistic, against=wider, random_state=0)
    assert bootstrap.statistic == getattr(wider, f"compare_{method}_test")(results).statistic
    assert_chi_square(bootstrap, 2)


def test_intervals_are_shaped_like_wald_intervals_and_near_them():
    results = LoglinearModel().fit(SQUARE).results_
    bootstrap = results.bootstrap(random_state=0)
    pd.testing.assert_frame_equal(bootstrap.conf_int(0.1), results.conf_int(0.1), atol=0.02)
    ordered = np.sort(bootstrap.params, axis=0)
    np.testing.assert_array_equal(bootstrap.conf_int().T, ordered[[24, -25]])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(bootstrap)).params, bootstrap.params)
    with pytest.raises(ValueError, match="alpha"):
        bootstrap.conf_int(95)


def test_infinite_estimates_widen_the_interval():
    def intervals(counts):
        results = LoglinearModel("saturated").fit(Table(counts)).results_
        bootstrap = results.bootstrap(200, random_state=0)
        assert (bootstrap.n_failed, bootstrap.pvalue) == (0, 1)
        return bootstrap.conf_int().to_numpy()

    with pytest.warns(BoundaryWarning, match=r"intervals infinite: x0\[T.1\]:x1\[T.1\]\. "):
        limits = intervals([[30, 20], [25, 1]])
    assert np.isfinite(limits[:3]).all() and limits[3, 0] == -np.inf
    assert np.isnan(intervals([[30, 20], [25, 0]])[3]).all()


def test_failed_refits_are_counted_and_reported():
    results = LoglinearModel().fit(Table([[9, 2], [3, 4]])).results_
    with pytest.warns(FitFailedWarning, match="of 100 refits failed.*undefined") as caught:
        bootstrap = results.bootstrap(100, statistic="neyman", random_state=0)
    assert len(caught) == 1
    assert 0 < bootstrap.n_failed == 100 - len(bootstrap.statistics) == 100 - len(bootstrap.params)
    assert f"n_failed={bootstrap.n_failed}" in repr(bootstrap)
    hits = (bootstrap.statistics >= bootstrap.statistic - 1e-9).sum()
    assert bootstrap.pvalue == (1 + hits) / (101 - bootstrap.n_failed)


def test_no_pvalue_if_no_refit_converges():
    # An even table is fitted by one cycle and confirmed by the next, and no other is.
    table = Table(np.full((3, 3, 3), 50))
    results = LoglinearModel(".**2", solver="ipf", max_iter=2).fit(table).results_
    with pytest.warns(FitFailedWarning, match="5 of 5.*did not converge"):
        bootstrap = results.bootstrap(5, random_state=0)
    assert np.isnan(bootstrap.pvalue) and bootstrap.conf_int().isna().all(axis=None)


def test_refusals():
    results = SymmetryFamily().fit(SQUARE).results_
    with pytest.raises(ValueError, match="statistic must"):
        results.bootstrap(statistic="probability")
    with pytest.raises(ValueError, match="n_resamples must"):
        results.bootstrap(0)
    with pytest.raises(TypeError, match="against must"):
        results.bootstrap(against=SymmetryFamily())
    with pytest.raises(ValueError, match="different data"):
        results.bootstrap(against=SymmetryFamily().fit(load_vision()).results_)
    with pytest.raises(ValueError, match="undefined"):
        LoglinearModel().fit(Table([[3, 0], [2, 4]])).results_.bootstrap(statistic="neyman")
    with pytest.warns(ConvergenceWarning):
        unfinished = MarginalHomogeneity(max_iter=1).fit(load_vision()).results_
    with pytest.raises(ValueError, match="did not converge"):
        unfinished.bootstrap()
    far = MarginalModel(measure="mean", formula="0", offset=[1.95], method="wls")
    with pytest.raises(ValueError, match="no distribution"):
        far.fit(Table([30, 30, 30])).results_.bootstrap()


def draws(results, n_tables):
    """The mean count of each row of codes."""
    population, rng = Population(results._fit), np.random.default_rng(0)
    tables = [population.draw(rng) for _ in range(n_tables)]
    rows = [tuple(row) for table in tables for row in table.codes.tolist()]
    counts = pd.Series(np.concatenate([table.values for table in tables]))
    return (counts.groupby(pd.Series(rows)).sum() / n_tables).to_dict()


def test_dropout_is_redrawn_at_its_rate_after_each_history():
    table = Table([[80, 20], [0, 30]], names=["a", "b"]).supplement(["a"], [25, 90])
    results = SupplementedMarginsModel(LoglinearModel()).fit(table).results_
    fitted, rates = results.fittedvalues.to_numpy().reshape(2, 2), [25 / 125, 90 / 120]
    expected = {(a, b): fitted[a, b] * (1 - rates[a]) for a in (0, 1) for b in (0, 1)}
    expected |= {(a, -1): fitted[a].sum() * rates[a] for a in (0, 1)}
    assert draws(results, 1000) == pytest.approx(expected, abs=0.7)


def test_any_patterns_are_redrawn_as_observed_under_the_saturated_model():
    results = SupplementedMarginsModel().fit(load_crime()).results_
    codes, counts = results._fit.counts
    expected = dict(zip(map(tuple, codes.tolist()), counts, strict=True))
    assert draws(results, 1000) == pytest.approx(expected, rel=0.04)


def test_no_pattern_is_drawn_that_the_design_lacks():
    records = pd.DataFrame({"a": [0, 1, None, None, None], "b": [None, None, 0, 1, 2]})
    model = SupplementedMarginsModel(MarginalHomogeneity())
    results = model.fit(records, sample_weight=[30, 20, 10, 20, 20]).results_
    means = draws(results, 500)
    assert all(row.count(-1) == 1 for row in means)
    assert means[2, -1] == pytest.approx(means[-1, 2], rel=0.1)


@pytest.mark.parametrize("family", ["chain", "homogeneity"])
def test_tables_too_large_to_list(family):
    records = pd.DataFrame(np.random.default_rng(0).integers(3, size=(400, 45))).add_prefix("v")
    chain = LoglinearModel([(f"v{i}", f"v{i + 1}") for i in range(44)])
    results = (chain if family == "chain" else MarginalHomogeneity()).fit(records).results_
    bootstrap = results.bootstrap(8, random_state=0)
    assert bootstrap.n_failed == 0
    assert np.median(bootstrap.params.std() / results.bse) == pytest.approx(1, abs=0.5)


def test_verbose_shows_a_bar_and_no_iterations(capsys):
    results = SymmetryFamily("conditional", verbose=1).fit(SQUARE).results_
    assert "iteration" in capsys.readouterr().out
    results.bootstrap(10, random_state=0)
    printed = capsys.readouterr()
    assert not printed.out and "10/10" in printed.err


@pytest.mark.parametrize("backend", ["loky", "threading", "dask"])
def test_workers_give_the_serial_answer(backend, request):
    results = SupplementedMarginsModel(MarginalHomogeneity()).fit(load_crime()).results_
    serial = results.bootstrap(12, random_state=3)
    options = {"client": request.getfixturevalue("dask_client")} if backend == "dask" else {}
    if options:
        before = options["client"].cluster.scheduler.n_tasks
    with joblib.parallel_config(backend=backend, **options):
        parallel = results.bootstrap(12, random_state=3, n_jobs=2)
    if options:
        assert options["client"].cluster.scheduler.n_tasks > before
    assert (parallel.pvalue, parallel.n_failed) == (serial.pvalue, 0)
    np.testing.assert_allclose(parallel.statistics, serial.statistics, rtol=1e-9)
    pd.testing.assert_frame_equal(parallel.params, serial.params, rtol=1e-9)
    assert not np.allclose(results.bootstrap(12, random_state=4).statistics, serial.statistics)


def test_a_rejection_that_unique_rows_could_explain_warns():
    """The items are independent, yet the resamples' G² fall short by about the 24 parameters."""
    X = pd.DataFrame(np.random.default_rng(0).integers(4, size=(100, 8))).add_prefix("item")
    results = LoglinearModel().fit(X).results_
    with pytest.warns(DataWarning, match="test of fit rejects too often"):
        assert results.bootstrap(39, random_state=0).pvalue <= 0.05
