"""Score and profile intervals, the test of proportional odds, residuals and the bootstrap."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from skcat import MarginalRegression, Table
from skcat.datasets import load_respiratory
from skcat.exceptions import BoundaryWarning
from skcat.stats import estimate
from tests.data import read_frame
from tests.regression.studies import FORMULA, fit, study

pytestmark = pytest.mark.filterwarnings("error", "ignore:There are too few subjects")

WINE = read_frame("wine").drop(columns="judge")
CUMULATIVE = {"measure": "cumulative_logits"}
PANEL = study(np.random.default_rng(0), 60, 3, gaps=0.1)
ORDINAL = study(np.random.default_rng(0), 80, 3, 3, "cumulative_logits")
CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_wine_agrees_with_ordinal_under_either_method(method):
    model = MarginalRegression("rating ~ temp + contact", method=method, **CUMULATIVE)
    results = model.fit(WINE).results_
    assert (results.llf, results.llnull) == pytest.approx((-86.49192, -103.7191), abs=1e-4)
    assert results.prsquared == pytest.approx(1 - 86.49192 / 103.7191, abs=1e-6)
    limits = results.conf_int(interval="profile").iloc[4:].to_numpy()
    assert limits.ravel() == pytest.approx([-3.595, -1.510, -2.492, -0.616], abs=1e-3)
    with pytest.warns(BoundaryWarning, match="on the boundary for 'temp', 'all'"):
        tests = results.proportional_odds_test()
    assert tests["statistic"].iloc[:2].tolist() == pytest.approx([3.1750, 0.5667], abs=1e-4)
    assert tests["df"].to_dict() == {"temp": 3, "contact": 3, "all": 6}


@pytest.mark.parametrize(
    ("counts", "link", "score", "profile"),
    [
        ((12, 40, 4, 38), "logit", [1.10115, 11.8949], [1.12911, 14.1816]),
        ((12, 40, 4, 38), "log", [1.07806, 7.89112], [1.10131, 9.51587]),
        ((5, 102, 0, 98), "log", [1.27861, np.inf], [2.08455, np.inf]),
        ((5, 102, 0, 98), "identity", [0.01040, 0.10966], [0.01511, 0.10241]),
    ],
)
def test_two_groups_have_the_classical_limits(counts, link, score, profile):
    """The score limits are Cornfield's, Koopman's and Mee's."""
    rows = pd.DataFrame({"x": [1, 0], "events": counts[::2], "n": counts[1::2]})
    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        results = MarginalRegression("events ~ x", trials="n", link=link).fit(rows).results_
    for interval, expected in ("score", score), ("profile", profile):
        frame = results.summary_frame(exp=link != "identity", interval=interval)
        assert frame.loc["x", ["lower", "upper"]].tolist() == pytest.approx(expected, 2e-5, 1e-5)


def test_an_infinite_estimate_has_its_finite_limit():
    rows = read_frame("endometrial")
    with pytest.warns(BoundaryWarning, match="separated"):
        results = MarginalRegression("HG ~ NV + PI + EH").fit(rows).results_
    lower, upper = results.conf_int(interval="profile").loc["NV"]
    held = sm.GLM.from_formula(
        "HG ~ PI + EH", rows, offset=lower * rows["NV"], family=sm.families.Binomial()
    )
    assert upper == np.inf
    assert 2 * (results.llf - held.fit().llf) == pytest.approx(CRITICAL, abs=1e-4)


def test_the_remedy_for_separation_among_subjects_gives_a_finite_limit():
    rows = PANEL.assign(flag=(PANEL["id"] < 8) * 1, y=PANEL["y"] * (PANEL["id"] >= 8))
    with pytest.warns(BoundaryWarning, match="separated by flag.*interval='score'"):
        clustered = fit(rows, "y ~ trt + flag").conf_int(interval="score").loc["flag"]
    with pytest.warns(BoundaryWarning, match="separated"):
        alone = MarginalRegression("y ~ trt + flag").fit(rows.drop(columns="id")).results_
    assert clustered[0] == -np.inf
    assert alone.conf_int(interval="score").loc["flag", 1] < clustered[1] < 0


def test_the_profile_with_an_association_refits_the_correlation():
    results = fit(PANEL, "y ~ x", method="ml")
    for limit in results.conf_int(interval="profile").loc["x"]:
        held = fit(PANEL.assign(known=limit * PANEL["x"]), "y ~ 1", offset="known", method="ml")
        assert results.compare_lr_test(held).statistic == pytest.approx(CRITICAL, abs=1e-3)
    assert results.llnull == pytest.approx(fit(PANEL, "y ~ 1", method="ml").llf)


@pytest.mark.parametrize("association", ["independence", "exchangeable"])
def test_the_score_test_of_clustered_answers_nears_the_sandwichs_wald_test(association):
    results = fit(
        PANEL, time=None, association=association, sample_weight=np.full(len(PANEL), 10**4)
    )
    reach = results.conf_int(interval="score").sub(results.params, axis=0).div(results.bse, axis=0)
    assert reach.to_numpy() == pytest.approx(np.tile([-1.96, 1.96], (4, 1)), rel=0.05)


def test_an_interval_that_a_method_lacks_is_refused():
    with pytest.raises(ValueError, match="no likelihood to profile"):
        fit(PANEL).conf_int(interval="profile")
    with pytest.raises(ValueError, match="Use interval='profile'"):
        fit(PANEL, method="ml").conf_int(interval="score")


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_proportional_odds_is_tested_against_a_slope_for_each_level(method):
    options = CUMULATIVE | {"method": method}
    narrow, wide = (
        fit(ORDINAL, "y ~ trt + x", **options),
        fit(ORDINAL, "y ~ trt + level:x", **options),
    )
    test = wide.compare_lr_test(narrow) if method == "ml" else wide.wald_test("x[0] = x[1]")
    expected = [test.statistic, 1, test.pvalue]
    assert narrow.proportional_odds_test().loc["x"].tolist() == pytest.approx(expected, 1e-4)
    with pytest.raises(ValueError, match="nothing to test"):
        fit(PANEL).proportional_odds_test()


def test_the_wider_model_may_not_gain_from_negative_probabilities():
    counts = np.array([[10, 9, 8, 12], [14, 0, 6, 9]])
    cells = pd.DataFrame(np.indices(counts.shape).reshape(2, -1).T, columns=["x", "y"])
    model = MarginalRegression("y ~ x", **CUMULATIVE).fit(cells, sample_weight=counts.ravel())
    with pytest.warns(BoundaryWarning, match="on the boundary"):
        statistic = model.results_.proportional_odds_test().loc["all", "statistic"]
    saturated = -stats.entropy(counts, axis=1) @ counts.sum(axis=1)
    assert statistic == pytest.approx(2 * (saturated - model.results_.llf), abs=1e-4)


def test_residuals_of_trials_are_a_glms_and_keep_the_labels_of_the_rows():
    rows = read_frame("cbpp").drop(columns="herd").rename(index=lambda row: f"r{row}")
    rows.loc["r3", "incidence"] = np.nan
    results = MarginalRegression("incidence ~ period", trials="size").fit(rows).results_
    rows["rest"] = rows["size"] - rows["incidence"]
    glm = sm.GLM.from_formula(
        "incidence + rest ~ period", rows, family=sm.families.Binomial()
    ).fit()
    pd.testing.assert_series_equal(results.fittedvalues, glm.fittedvalues)
    pd.testing.assert_series_equal(results.resid_pearson, glm.resid_pearson)
    shares = (rows["incidence"] / rows["size"]).dropna()
    pd.testing.assert_series_equal(results.resid_response, shares - glm.fittedvalues)


def test_fitted_values_of_several_categories_follow_the_rows():
    rows = ORDINAL.sample(frac=1, random_state=0)
    model = MarginalRegression(FORMULA, subject="id", **CUMULATIVE).fit(rows)
    results = model.results_
    assert results.fittedvalues.to_numpy() == pytest.approx(model.predict_proba(rows))
    observed = results.fittedvalues + results.resid_response
    assert (observed.idxmax(axis=1) == rows["y"]).all()


def test_a_bootstrap_refits_whole_subjects():
    rows = PANEL.assign(y=PANEL.groupby("id")["y"].transform("first"), rare=PANEL["id"] == 0)
    results = fit(rows, "y ~ trt", association="independence")
    bootstrap = results.bootstrap(150, random_state=0)
    assert bootstrap.n_failed == 0
    assert (bootstrap.params.std() / results.bse).between(0.9, 1.25).all()
    pd.testing.assert_frame_equal(results.bootstrap(3, random_state=0).params, bootstrap.params[:3])
    # A resample without the one subject who has a level cannot estimate it.
    rows.loc[rows["rare"].idxmax(), "y"] ^= 1
    sparse = fit(rows, "y ~ trt + rare").bootstrap(20, random_state=0)
    assert sparse.params.isna().any().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("link", "events", "interval"),
    [("log", (4, 0), "score"), ("log", (26, 28), "profile"), ("identity", (30, 0), "score")],
)
def test_limits_on_the_edge_are_those_of_the_table(link, events, interval):
    rows = pd.DataFrame({"x": [1, 0], "events": events, "n": [30, 28]})
    table = Table(np.column_stack([events, rows["n"] - rows["events"]]))
    measure = "ratio_of_proportions" if link == "log" else "difference_of_proportions"
    with warnings.catch_warnings(action="ignore"):
        expected = estimate(table, measure, interval=interval).iloc[0]
        results = MarginalRegression("events ~ x", trials="n", link=link).fit(rows).results_
        limits = results.conf_int(interval=interval).loc["x"].to_numpy()
    found = np.exp(limits) if link == "log" else limits
    assert found == pytest.approx(expected[["lower", "upper"]].to_numpy(float), rel=1e-3, abs=1e-4)


def nearly_separated(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=20), "g": rng.integers(2, size=20)})
    eta = (2 + seed % 2) * rows["x"] + 1.5 * rows["g"] - 0.5
    return rows.assign(y=1 * (eta + 0.7 * rng.logistic(size=20) > 0))


def test_complete_separation_can_leave_the_intercept_free_on_both_sides():
    with pytest.warns(BoundaryWarning, match="separated"):
        results = MarginalRegression("y ~ x + g", link="cloglog").fit(nearly_separated(5)).results_
    assert results.conf_int(interval="profile").loc["Intercept"].tolist() == [-np.inf, np.inf]


@pytest.mark.filterwarnings("ignore:There are too few subjects")
def test_a_penalised_profile_follows_the_highest_of_several_maxima():
    rows = nearly_separated(8)
    results = MarginalRegression("y ~ x + g", link="probit", penalty="firth").fit(rows).results_
    design = np.column_stack([np.ones(20), rows["x"], rows["g"]])

    def penalised(points):
        eta = points @ design.T
        logs = stats.norm.logcdf([eta, -eta])
        weights = np.exp(2 * stats.norm.logpdf(eta) - logs.sum(axis=0))
        determinants = np.linalg.slogdet((weights[:, None] * design.T) @ design)[1]
        return logs[0] @ rows["y"] + logs[1] @ (1 - rows["y"]) + determinants / 2

    upper = results.conf_int(interval="profile").loc["Intercept"].iloc[1]
    grid = np.meshgrid(upper, np.linspace(2, 22, 100), np.linspace(-1, 9, 50))
    fall = penalised(results.params.to_numpy()[None]) - penalised(np.reshape(grid, (3, -1)).T).max()
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_a_value_that_takes_the_equations_to_the_edge_is_tested_under_independence():
    model = MarginalRegression(
        "outcome ~ treat + baseline + C(centre) + age", subject=["centre", "id"], link="identity"
    )
    limits = model.fit(load_respiratory()).results_.conf_int(interval="score")
    independent = model.set_params(association="independence").fit(load_respiratory()).results_
    expected = independent.conf_int(interval="score")
    assert limits.loc["age"].tolist() == pytest.approx(expected.loc["age"].tolist(), rel=1e-4)
