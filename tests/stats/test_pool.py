import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skcat import LoglinearModel, MarginalHomogeneity, Table
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.stats import estimate, pool

pytestmark = pytest.mark.filterwarnings("error")
TABLES = [[18, 7], [9, 16]], [[17, 8], [10, 15]], [[19, 6], [9, 16]]


def four_fits(**extra):
    pairs = (1.2, 0.16), (0.9, 0.2), (1.5, 0.18), (1.1, 0.15)
    return [SimpleNamespace(params=np.array([q]), bse=np.sqrt([u]), **extra) for q, u in pairs]


def test_large_samples_agree_with_mitools():
    row = pool(four_fits()).iloc[0]
    shown = [row["estimate"], row["se"] ** 2, row["df"], row["missing_information"]]
    assert_allclose(shown, [1.175, 0.250625, 30.873792, 0.3523585638])


def test_small_samples_have_barnard_and_rubins_df():
    row = pool(four_fits(df_resid=20), alpha=0.1).iloc[0]
    observed = 21 / 23 * 20 * 0.1725 / 0.250625
    df = 30.873792 * observed / (30.873792 + observed)
    assert row["df"] == pytest.approx(df)
    assert_allclose(row[["lower", "upper"]], stats.t.interval(0.9, df, 1.175, 0.250625**0.5))
    assert row["pvalue"] == pytest.approx(2 * stats.t.sf(1.175 / 0.250625**0.5, df))


def test_a_table_pools_as_the_logistic_regression_does():
    models = [LoglinearModel("x0*x1").fit(Table(counts)) for counts in TABLES]
    ours = pool(model.results_ for model in models)
    pd.testing.assert_frame_equal(ours, pool(models))
    assert list(ours) == [*models[0].results_.summary_frame(), "df", "missing_information"]
    records = [Table(counts).to_records().astype(float) for counts in TABLES]
    peers = [sm.Logit(each["x1"], sm.add_constant(each["x0"])).fit(disp=0) for each in records]
    for peer in peers:
        peer._results.df_resid = 50 - 3
    assert_allclose(ours.iloc[-1], pool(peers).loc["x0"], rtol=1e-6)


def test_statsmodels_arrays_and_matrices_are_named():
    rng = np.random.default_rng(0)
    x, ys = sm.add_constant(rng.normal(size=60)), rng.integers(3, size=(2, 60))
    assert list(pool(sm.OLS(y, x).fit() for y in ys).index) == ["const", "x1"]
    fits = [sm.MNLogit(y, pd.DataFrame(x, columns=["a", "b"])).fit(disp=0) for y in ys]
    expected = np.mean([fit.params.loc["a", 1] for fit in fits])
    assert pool(fits)["estimate"][1, "a"] == pytest.approx(expected)


def test_parameters_are_matched_by_name():
    first, second = (LoglinearModel(f).fit(Table(TABLES[0])) for f in ("x0 + x1", "x1 + x0"))
    pooled = pool([first, second])
    assert_allclose(pooled[["estimate", "se"]], first.results_.summary_frame()[["estimate", "se"]])
    with pytest.raises(ValueError, match="different parameters: x0"):
        pool([first, LoglinearModel("x0*x1").fit(Table(TABLES[0]))])


def test_a_table_with_more_cells_than_individuals_has_df():
    draws = np.random.default_rng(0).integers(3, size=(2, 200, 6))
    pooled = pool(MarginalHomogeneity().fit(draw) for draw in draws)
    assert pooled["df"].between(0.1, 200).all()


@pytest.mark.parametrize("n_people", [70, 80])
def test_the_free_association_of_a_marginal_model_costs_no_df(n_people):
    # The model has 74 free parameters, and reports the three common shares.
    fit = MarginalHomogeneity().fit(np.random.default_rng(0).integers(3, size=(n_people, 4)))
    pd.testing.assert_frame_equal(pool([fit, fit]), pool([fit, fit], df=n_people - 3))


def test_failures_are_reported():
    fits = [LoglinearModel("x0*x1").fit(Table(TABLES[0]))]
    with pytest.warns(BoundaryWarning):
        fits.append(LoglinearModel("x0*x1").fit(Table([[9, 8], [7, 0]])))
    with pytest.warns(DataWarning, match="cannot be pooled"):
        assert pool(fits).iloc[-1].isna().all()
    with pytest.warns(ConvergenceWarning):
        pool(four_fits(converged=False))
    with pytest.raises(ValueError, match="two or more"):
        pool(fits[:1])
    for wrong in (fits[0].results_, [LoglinearModel()] * 2):
        with pytest.raises(TypeError, match="pool takes"):
            pool(wrong)


def test_statsmodels_fits_keep_the_df_of_their_own_tests():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 120))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) % 6}, "use_t": True}
    fit = sm.OLS(y, sm.add_constant(x)).fit(**clustered)
    assert_allclose(pool([fit, fit])["df"], 5 * 6 / 8)
    cells = sm.GLM([180, 70, 90], np.tri(3), family=sm.families.Poisson())
    with warnings.catch_warnings(action="ignore"):
        saturated = cells.fit()
    assert_allclose(pool([saturated, saturated])["pvalue"], saturated.pvalues)


def imputed_fits():
    imputed = [[18, 7], [9, 16]], [[17, 8], [10, 15]], [[19, 6], [9, 16]]
    return [LoglinearModel("x0*x1").fit(Table(counts)).results_ for counts in imputed]


def test_frames_pool_as_their_fits_do_whatever_the_order_of_their_rows():
    fits = imputed_fits()
    frames = [fit.summary_frame() for fit in fits]
    frames[1] = frames[1].iloc[::-1]
    pd.testing.assert_frame_equal(pool(frames, df=47), pool(fits))
    rows = [frame.loc["x0[T.1]:x1[T.1]"] for frame in frames]
    pd.testing.assert_frame_equal(pool(rows, df=47), pool(fits).tail(1))


def test_frames_follow_rubins_large_sample_rules():
    frames = [pd.DataFrame({"estimate": [value], "se": 0.5}) for value in (1.0, 2.0, 3.0)]
    row, between = pool(frames).iloc[0], 4 / 3
    assert row["se"] == pytest.approx(np.sqrt(0.25 + between))
    assert row["df"] == pytest.approx(2 * (1 + 0.25 / between) ** 2)


def test_ratios_are_pooled_on_the_log_scale():
    fits = imputed_fits()
    logs = pool([fit.summary_frame() for fit in fits])
    ratios = pool([fit.summary_frame(exp=True) for fit in fits])
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(ratios[limits], np.exp(logs[limits]))
    np.testing.assert_allclose(ratios[["se_log", "pvalue"]], logs[["se", "pvalue"]])
    labelled = [pd.DataFrame({"estimate": np.exp(fit.params), "se_log": fit.bse}) for fit in fits]
    pd.testing.assert_frame_equal(pool(labelled), ratios)


def test_frames_that_cannot_be_pooled_are_refused():
    fit = imputed_fits()[0]
    with pytest.raises(ValueError, match="different scales"):
        pool([fit.summary_frame(), fit.summary_frame(exp=True)])
    with pytest.raises(ValueError, match="columns estimate and se"):
        pool([fit.measure()] * 2)
    with pytest.raises(TypeError, match="a list of"):
        pool(fit.summary_frame())


@pytest.mark.parametrize("interval", ["wald", "score"])
def test_ratio_measures_are_pooled_as_their_logarithms(interval):
    tables = [Table(counts) for counts in TABLES]
    ratios = [estimate(table, "odds_ratios", interval=interval) for table in tables]
    logs = pool([estimate(table, "local_log_odds_ratios") for table in tables])
    limits = ["estimate", "lower", "upper"]
    for frames in ratios, [frame.iloc[0] for frame in ratios]:
        assert_allclose(pool(frames)[limits], np.exp(logs[limits]))
        assert_allclose(pool(frames)["pvalue"], logs["pvalue"])


def test_ratios_are_known_without_their_tests_but_not_once_logged_by_hand():
    fits = [LoglinearModel("x0*x1").fit(Table(counts)).results_ for counts in TABLES]
    columns = ["estimate", "se", "lower", "upper"]
    frames = [fit.summary_frame(exp=True)[columns].tail(1) for fit in fits]
    expected = pool([fit.summary_frame().tail(1) for fit in fits])
    assert_allclose(pool(frames)["lower"], np.exp(expected["lower"]))
    for logged in (["estimate"], ["estimate", "lower", "upper"]):
        by_hand = [frame.assign(**np.log(frame[logged]))[[*logged, "se"]] for frame in frames]
        assert_allclose(pool(by_hand)["lower"], expected["lower"])


def test_a_surveys_frames_carry_the_designs_df():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.integers(2, size=200), "cluster": np.arange(200) // 20})
    tables = [
        Table.from_survey(
            X.assign(b=rng.integers(2, size=200), w=1), weights="w", cluster="cluster"
        )
        for _ in "123"
    ]
    fits = [LoglinearModel().fit(table).results_ for table in tables]
    for frames in [
        [estimate(table, "odds_ratios") for table in tables],
        [estimate(table, "totals", ["b"]).tail(1) for table in tables],
        [fit.estimate() for fit in fits],
        [fit.summary_frame(exp=True) for fit in fits],
    ]:
        pd.testing.assert_frame_equal(pool(frames), pool(frames, df=9))


def test_score_limits_with_no_events_are_not_pooled_in_silence():
    frames = [estimate(Table([k, 30 - k]), "probabilities", interval="score") for k in (0, 0, 1)]
    with pytest.warns(DataWarning, match="standard error of zero"):
        pool(frames)
