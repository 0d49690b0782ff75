"""Intervals of measures where the data are awkward, against closed forms and general optimisers."""

import warnings
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.stats import chi2, t
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.proportion import proportion_confint

from skcat import LoglinearModel, MarginalModel, SupplementedMarginsModel, Table, stats
from skcat.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

CRITICAL = chi2.ppf(0.95, 1)
PAIR = [("x0", "x1")]


def limits(frame, row=0):
    return frame[["lower", "upper"]].to_numpy()[row]


def wilson(events, n, alpha=0.05):
    return np.transpose(proportion_confint(events, n, alpha, method="wilson"))


def best_table(loss, measure, value, shape):
    """The table with this value of the measure and the least `loss`, by SLSQP."""
    equations = [lambda p: p.sum() - 1, lambda p: measure(p.reshape(shape)) - value]
    fits = [
        optimize.minimize(
            lambda p: loss(p.reshape(shape)),
            start,
            method="SLSQP",
            bounds=[(1e-12, 1)] * len(start),
            constraints=[{"type": "eq", "fun": each} for each in equations],
            options={"ftol": 1e-13, "maxiter": 300},
        )
        for start in np.random.default_rng(0).dirichlet(np.full(np.prod(shape), 5), 3)
    ]
    return min((fit for fit in fits if fit.success), key=lambda fit: fit.fun).x.reshape(shape)


def kappa(p):
    chance = p.sum(axis=0) @ p.sum(axis=1)
    return (np.trace(p) - chance) / (1 - chance)


@pytest.mark.parametrize("counts", [[[17, 0], [3, 0]], [[8, 0, 0], [0, 7, 0], [0, 2, 3]]])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # older SLSQP
def test_mass_enters_the_empty_cells_that_a_general_optimiser_finds(counts):
    counts = np.array(counts)
    n, seen = counts.sum(), counts > 0
    for limit in limits(stats.estimate(Table(counts), "kappa", interval="profile")):
        p = best_table(lambda p: -counts[seen] @ np.log(p[seen]) / n, kappa, limit, counts.shape)
        assert 2 * counts[seen] @ np.log(counts[seen] / n / p[seen]) == pytest.approx(
            CRITICAL, 1e-4
        )


def test_every_stratum_and_margin_has_its_own_available_cases():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((90, 3)) < [0.5, 0.05, 0.3], columns=list("gab")).astype(float)
    X.loc[::4, "b"] = nan
    frame = stats.estimate(
        X, "probabilities", strata="g", missing="available", alpha=0.1, interval="score"
    )
    groups = X.groupby("g")
    expected = wilson(groups.sum().to_numpy().ravel(), groups.count().to_numpy().ravel(), 0.1)
    assert_allclose(limits(frame, slice(1, None, 2)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("counts", "measure", "expected"),
    [
        ([[0, 50], [0, 48]], "ratio_of_proportions", (0, inf)),
        ([[0, 20], [0, 20]], "odds_ratios", (0, inf)),
        ([[5, 3], [0, 0]], "gamma", (-1, 1)),
        # A negative kappa needs as much disagreement as 0 of 50 allows.
        ([[25, 0], [0, 0]], "kappa", (-wilson(0, 50)[1], 1)),
    ],
)
def test_an_undefined_estimate_still_has_limits(counts, measure, expected):
    frame = stats.estimate(Table(counts), measure, interval="score")
    assert np.isnan(frame["estimate"].iloc[0])
    assert_allclose(limits(frame), expected, atol=1e-6)


def test_a_users_measure_needs_no_stated_range():
    def risk_ratio(p):
        return p[0, 0] / p[0].sum() / (p[1, 0] / p[1].sum())

    frame = stats.estimate(Table([[5, 97], [0, 98]]), risk_ratio, PAIR, interval="score")
    assert_allclose(limits(frame), [1.27861, inf], rtol=1e-5)
    for counts in [[0, 10_000], [1, 4]], [[0, 20], [0, 20]]:
        frame = stats.estimate(Table(counts), risk_ratio, PAIR, interval="score")
        named = stats.estimate(Table(counts), "ratio_of_proportions", interval="score")
        assert_allclose(limits(frame), limits(named), rtol=1e-5)
    frame = stats.estimate(Table([0, 20]), lambda p: p[0], interval="score")
    assert_allclose(limits(frame), wilson(0, 20), atol=1e-6)


def test_structural_zeros_take_no_mass():
    table = Table([[0, 12], [0, 8]], structural_zeros=[(0, 0), (1, 0)])
    frame = stats.estimate(table, "probabilities", PAIR, interval="score")
    assert_allclose(limits(frame, slice(2)), [[0, 0], wilson(12, 20)], atol=1e-6)


def test_many_items_by_their_moments_agree_with_their_cells(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(25, 1)) + rng.normal(size=(25, 5)) > 0)
    arguments = X, "cronbach_alpha", [tuple(X)]
    by_cells = stats.estimate(*arguments, interval="profile")
    monkeypatch.setattr("skcat.measures._margins.FEW_CELLS", 0)
    assert_allclose(stats.estimate(*arguments, interval="profile"), by_cells, atol=1e-5)


def test_ridits_move_with_the_table():
    """In two equal groups, the second's mean ridit is a half plus a quarter of Somers' d."""
    table = Table([[5, 7, 3], [1, 4, 10]])
    ridits = stats.estimate(table, "mean", strata="x0", scores={"x1": "ridit"}, interval="profile")
    fixed_rows = LoglinearModel("x0*x1", strata="x0").fit(table).results_
    somers = fixed_rows.estimate("somers_d", PAIR, interval="profile")
    assert_allclose(limits(ridits, 1), 0.5 + limits(somers) / 4, atol=1e-5)


def test_a_survey_has_wilsons_interval_at_its_effective_size():
    rng = np.random.default_rng(1)
    cluster = np.arange(120) // 10
    X = pd.DataFrame(
        {"y": rng.random(120) < cluster / 40, "w": rng.uniform(1, 3, 120), "c": cluster}
    )
    survey = Table.from_survey(X, weights="w", cluster="c")
    frame = stats.estimate(survey, "probabilities", interval="score")
    p, se = frame.iloc[1, :2]
    size = p * (1 - p) / se**2
    expected = wilson(p * size, size, chi2.sf(t.ppf(0.975, 11) ** 2, 1))
    assert_allclose(limits(frame, 1), expected, atol=1e-6)
    under_model = LoglinearModel().fit(survey).results_.estimate(interval="score")
    assert_allclose(under_model, frame, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # older SLSQP
def test_with_gaps_the_limits_are_those_of_the_observed_data_likelihood():
    complete, only_first = np.array([[9, 0], [4, 6]]), np.array([3, 8])
    table = Table(complete).supplement("x0", only_first)
    results = SupplementedMarginsModel().fit(table).results_

    def loss(p):
        return -((complete * np.log(p)).sum() + only_first @ np.log(p.sum(axis=1))) / 30

    best = loss(results.probabilities.to_numpy().reshape(2, 2).clip(1e-300))
    for limit in limits(results.estimate("probabilities", ["x1"], interval="profile")):
        p = best_table(loss, lambda p: p[:, 0].sum(), limit, (2, 2))
        assert 60 * (loss(p) - best) == pytest.approx(CRITICAL, 1e-4)
    # The first variable has no gaps, so the second does not matter to it.
    first = results.estimate("probabilities", ["x0"], interval="score")
    assert_allclose(limits(first), wilson(12, 30), atol=1e-6)


def test_a_model_pools_what_it_says_is_equal_and_fixes_what_it_states():
    table = Table([[1, 19], [2, 18]])
    pooled = MarginalModel(["x1"], strata="x0", formula="level").fit(table).results_
    assert_allclose(limits(pooled.estimate(interval="score")), wilson(3, 40), atol=1e-6)
    independent = LoglinearModel().fit(table).results_
    assert_allclose(limits(independent.estimate("odds_ratios", interval="score")), [1, 1])


def test_categories_that_only_one_rater_uses_are_aligned():
    X = pd.DataFrame({"a": list("xxxxyyyyzz") * 2, "b": list("yyyyyyzzzz") + list("yyyyyyyyzz")})
    results = LoglinearModel("a*b").fit(X).results_
    closed = Table([[0, 8, 0], [0, 6, 2], [0, 0, 4]], structural_zeros=[(0, 0), (1, 0), (2, 0)])
    expected = stats.estimate(closed, "kappa", interval="score")
    assert_allclose(results.estimate("kappa", interval="score"), expected, atol=1e-5)


def test_wald_intervals_of_ratios_are_on_the_log_scale():
    counts = np.array([[120, 280], [40, 340]])
    theirs = Table2x2(counts)
    for name, expected in {
        "ratio_of_proportions": theirs.riskratio_confint(),
        "odds_ratios": theirs.oddsratio_confint(),
    }.items():
        assert_allclose(limits(stats.estimate(Table(counts), name)), expected)
        results = LoglinearModel("x0*x1").fit(Table(counts)).results_
        assert_allclose(limits(results.estimate(name)), expected)


@pytest.mark.parametrize("measure", ["conditional_probabilities", "ratio_of_proportions"])
@pytest.mark.parametrize("counts", [[[0, 30], [20, 20]], [[20, 20], [0, 30]]])
def test_wald_intervals_that_fail_name_the_score_interval(counts, measure):
    results = LoglinearModel("x0*x1").fit(Table(counts)).results_
    with pytest.warns(DataWarning, match='interval="score"'):
        stats.estimate(Table(counts), measure)
    with pytest.warns(DataWarning, match='interval="score"'):
        results.estimate(measure, PAIR)


def test_small_margins_that_a_model_pools_raise_no_alarm():
    table = Table(np.tile([2, 8], (30, 1)))
    results = MarginalModel(["x1"], strata="x0", formula="level").fit(table).results_
    with warnings.catch_warnings(action="error"):
        assert results.estimate()["se"].iloc[0] == pytest.approx(np.sqrt(0.16 / 300))


def test_a_model_with_no_parameters_has_no_limits():
    fixed = MarginalModel([("x0", "x1")], measure="kappa", formula="0", offset=0.3)
    results = fixed.fit(Table([[18, 7], [9, 16]])).results_
    assert results.summary_frame(interval="score").empty


def test_a_few_events_among_a_billion_have_the_poisson_score_interval():
    frame = stats.estimate(Table([3, 1e9]), "probabilities", interval="score")
    means = 1e9 * frame[["lower", "upper"]].to_numpy()[0]
    assert np.abs(means - 3) / np.sqrt(means) == pytest.approx(1.959964, abs=1e-4)


@pytest.mark.parametrize("size", [1e6, 1e9])
def test_both_shares_have_wilsons_limit_when_a_huge_sample_has_no_events(size):
    frame = stats.estimate(Table([0, size]), "probabilities", interval="score")
    distances = np.array([frame["upper"].iloc[0], 1 - frame["lower"].iloc[1]])
    assert_allclose(size * distances, chi2.isf(0.05, 1), rtol=1e-4)


def test_a_raked_margin_has_no_variance_and_so_a_design_effect_of_one():
    X = pd.DataFrame({"sex": np.random.default_rng(0).integers(2, size=80), "w": 1.0})
    X["cluster"] = np.arange(80) // 8
    design = {"weights": "w", "cluster": "cluster", "calibrate": {"sex": {0: 300, 1: 700}}}
    frame = stats.estimate(Table.from_survey(X, **design), "probabilities", interval="score")
    assert_allclose(frame["se"], 0, atol=1e-9)
    assert_allclose(limits(frame, 0), wilson(24, 80, chi2.sf(t.ppf(0.975, 9) ** 2, 1)), atol=1e-6)


@pytest.mark.parametrize("weight", [0.05, 20.0])
def test_a_surveys_group_with_no_events_counts_its_own_individuals(weight):
    X = pd.DataFrame({"group": np.arange(120) % 2, "y": np.arange(120) % 6 == 0})
    X["w"] = np.where(X["group"], weight, 1.0)
    survey = Table.from_survey(X, weights="w")
    expected = wilson(0, 60, chi2.sf(t.ppf(0.975, 59) ** 2, 1))
    frame = stats.estimate(survey, "probabilities", strata="group", interval="score")
    assert_allclose(limits(frame, -1), expected, atol=1e-6)
    # A Poisson count of zero has the upper limit t².
    totals = stats.estimate(survey, "totals", strata="group", interval="score")
    assert totals["upper"].iloc[-1] == pytest.approx(weight * t.ppf(0.975, 59) ** 2)
    for measure in "ratio_of_proportions", "difference_of_proportions":
        with pytest.warns(DataWarning, match="mean weight differs much .* 'group'"):
            stats.estimate(survey, measure, interval="score")
        scaled = X.assign(w=X["w"] / X.groupby("group")["w"].transform("mean"))
        frame = stats.estimate(Table.from_survey(scaled, weights="w"), measure, interval="score")
        plain = stats.estimate(X[["group", "y"]], measure, interval="score")
        assert_allclose(limits(frame, -1), limits(plain, -1), rtol=0.03)


def test_a_surveys_counts_are_small_by_their_individuals_and_not_their_weights():
    """Group 0 has 4 heavy events, and group 1 has 100 light ones."""
    X = pd.DataFrame({"group": np.arange(400) // 200, "y": np.arange(400) % 2})
    X.loc[8:199, "y"] = 0
    survey = Table.from_survey(X.assign(w=np.where(X["group"], 1, 100)), weights="w")
    with pytest.warns(DataWarning, match="small counts: 0, y, mean. Use"):
        stats.estimate(survey, "mean", strata="group")


@pytest.mark.parametrize(("sizes", "alpha"), [((20, 20), 0.001), ((10_000, 1), 0.05)])
def test_with_no_events_a_model_excludes_no_ratio(sizes, alpha):
    table = Table([[0, size] for size in sizes])
    results = LoglinearModel("x0*x1", strata="x0").fit(table).results_
    frame = results.estimate("odds_ratios", PAIR, alpha=alpha, interval="profile")
    assert limits(frame).tolist() == [0, inf]
