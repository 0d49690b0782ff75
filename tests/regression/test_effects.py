"""`effects` and `predicted`, against R and against averages of `predict_proba`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from skcat import MarginalModel, MarginalRegression, Table
from skcat.datasets import load_nhanes, load_respiratory
from skcat.exceptions import BoundaryWarning, DataWarning
from tests.regression.studies import fit, study

pytestmark = pytest.mark.filterwarnings("error")

TRIAL = load_respiratory()
PATIENTS = {"subject": ["centre", "id"], "association": "independence"}
ROWS = study(np.random.default_rng(0), 200, 3, 3, "cumulative_logits", gaps=0.1).assign(
    g=lambda rows: np.array(["a", "b", "c"])[rows["id"] % 3],
    dose=lambda rows: np.exp(rows["id"] % 11 - 7.0),
    shift=lambda rows: rows["id"] % 5 / 10,
    n=lambda rows: 1 + rows["id"] % 4,
    ill=lambda rows: (rows["y"] > 0).astype(int),
)


@pytest.fixture(scope="module")
def trial():
    formula = "outcome ~ treat + baseline + C(centre) + age"
    return MarginalRegression(formula, **PATIENTS).fit(TRIAL).results_


def test_the_respiratory_trial_as_in_r(trial):
    """From glm with a clustered sandwich; emmeans gives the same difference."""
    difference = trial.effects("treat")
    assert difference.index.tolist() == [("P vs A", 1)]
    assert difference.columns.tolist() == trial.summary_frame().columns.tolist()
    assert difference.iloc[0, :2].tolist() == approx([-0.23624, 0.05903], abs=1e-5)
    for scale, expected in (("ratio", [-0.42850, 0.11607]), ("odds_ratio", [-0.97852, 0.25309])):
        found = trial.effects("treat", scale=scale, alpha=0.1).iloc[0]
        assert [np.log(found.estimate), found.se_log] == approx(expected, abs=1e-5)
        limits = stats.norm(*expected).interval(0.9)
        assert np.log([found.lower, found.upper]) == approx(limits, abs=1e-4)
        assert found.pvalue == approx(2 * special.ndtr(expected[0] / expected[1]), rel=1e-3)
    assert trial.effects("age").iloc[0, :2].tolist() == approx([-0.003282, 0.002167], abs=1e-6)


def test_a_multinomial_slope_is_statsmodels_marginal_effect():
    rows = ROWS.drop(columns="id")
    own = MarginalRegression("y ~ x + time", cov_type="model").fit(rows).results_.effects("x")
    theirs = sm.MNLogit(rows["y"], sm.add_constant(rows[["x", "time"]])).fit(disp=False)
    assert own["estimate"].to_numpy() == approx(theirs.get_margeff().margeff[0], abs=1e-7)
    assert own["se"].to_numpy() == approx(theirs.get_margeff().margeff_se[0], abs=1e-7)


def by_hand(model, function):
    """A function of the fitted model, and its standard errors by numerical derivatives."""
    estimate = model.results_._fit.estimate
    value, gradient = function(), []
    for place, middle in enumerate(estimate.params.copy()):
        sides = []
        for step in (1e-4, -1e-4):
            estimate.params[place] = middle + step
            sides.append(function())
        estimate.params[place] = middle
        gradient.append((sides[0] - sides[1]) / 2e-4)
    gradient = np.array(gradient)
    return value, np.sqrt(np.diag(gradient.T @ estimate.covariance @ gradient))


def average(model, **fixed):
    return np.average(model.predict_proba(ROWS.assign(**fixed)), axis=0, weights=ROWS["n"])


MODELS = [
    ("y ~ g * x + C(time) + trt", {"measure": "logits"}),
    ("y ~ x:g + level:trt + g:C(time)", {"measure": "cumulative_logits"}),
    ("y ~ g * cr(x, df=3) + time", {"measure": "adjacent_logits"}),
    ("y ~ g + x + log(dose + time + 1)", {"measure": "continuation_logits", "method": "ml"}),
    ("y ~ g * x + time", {"measure": "cumulative_logits", "link": "probit", "offset": "shift"}),
    ("y ~ g + x + time", {"measure": "continuation_logits", "link": "cloglog", "offset": "x"}),
    ("y ~ linear(g) * poly(x, 2) + time", {"categories": {"g": ["a", "b", "c"]}}),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_effects_are_contrasts_of_weighted_averages(formula, options):
    options = {"subject": "id", "association": "independence"} | options
    model = MarginalRegression(formula, **options).fit(ROWS, sample_weight="n")

    def contrasts():
        a, b, c = (average(model, g=g, time=2) for g in "abc")
        above, below = (average(model, x=ROWS["x"] + step) for step in (1e-3, -1e-3))
        odds = special.logit([c.cumsum()[:2], a.cumsum()[:2]])
        means = np.array([a, b]) @ [0, 1, 2]
        return np.r_[
            b - a, c - b, (above - below) / 2e-3, odds[0] - odds[1], np.diff(np.log(means))
        ]

    effects, at = model.results_.effects, {"time": [0, 2]}
    odds = effects({"g": ["a", "c"]}, at=at, scale="odds_ratio", measure="cumulative").loc[2]
    means = effects("g", at=at, scale="ratio", measure="mean").loc[2][:1]
    frames = [effects("g", at=at, versus="previous").loc[2], effects("x")]
    frames += [
        own.assign(estimate=np.log(own["estimate"]), se=own["se_log"]) for own in (odds, means)
    ]
    values, errors = by_hand(model, contrasts)
    assert pd.concat(frames)["estimate"].to_numpy() == approx(values, abs=1e-6)
    assert pd.concat(frames)["se"].to_numpy() == approx(errors, abs=1e-6)


def test_slopes_of_a_logarithm_and_at_chosen_values():
    model = MarginalRegression("ill ~ log(dose) + x", subject="id").fit(ROWS)
    results, risks = model.results_, model.predict_proba(ROWS)[:, 1]
    expected = np.mean(risks * (1 - risks) * results.params["log(dose)"] / ROWS["dose"])
    assert results.effects("dose")["estimate"].item() == approx(expected, rel=1e-6)
    risks = np.array([model.predict_proba(ROWS.assign(x=x))[:, 1] for x in (-1, 2)])
    found = results.effects("x", at={"x": [-1, 2]})["estimate"].to_numpy()
    assert found == approx((risks * (1 - risks)).mean(axis=1) * results.params["x"])


def test_a_saturated_model_gives_the_observed_shares():
    results = fit(ROWS, "y ~ g", association="independence")
    shares = pd.crosstab(ROWS["g"], ROWS["y"], normalize="index").to_numpy()
    at = {"g": ["a", "b", "c"]}
    cumulative = results.predicted(at, measure="cumulative")["estimate"]
    assert cumulative.unstack().to_numpy() == approx(shares.cumsum(axis=1)[:, :2])
    means = results.predicted(at, measure="mean")
    assert means["estimate"].to_numpy() == approx(ROWS.groupby("g")["y"].mean().to_numpy())
    pairs = results.effects("g", versus="pairs", measure="mean", adjust="holm")
    assert pairs.index.get_level_values(0).tolist() == ["b vs a", "c vs a", "c vs b"]
    assert pairs["se"].iloc[2] == approx(np.hypot(*means["se"].iloc[1:]))
    assert pairs["pvalue_adjusted"].to_numpy() == approx(
        multipletests(pairs["pvalue"], method="holm")[1]
    )


def test_two_values_are_compared_and_unordered_means_warn():
    results = fit(ROWS, "ill ~ trt + x")
    pd.testing.assert_frame_equal(results.effects("trt"), results.effects({"trt": [0, 1]}))
    worded = fit(ROWS.assign(y=np.array(["low", "mid", "high"])[ROWS["y"]]), "y ~ trt")
    for measure in ("mean", "cumulative"):
        with pytest.warns(DataWarning, match="order of the categories"):
            worded.effects("trt", measure=measure)


@pytest.mark.parametrize("formula", ["y ~ x + dose + trt", "y ~ x * trt + dose + level:dose"])
def test_merging_rows_on_a_large_grid_changes_nothing_that_shows(formula):
    rows = study(np.random.default_rng(1), 2000, 3, 3, "cumulative_logits")
    rows["dose"] = np.random.default_rng(2).uniform(size=len(rows))
    results = fit(rows, formula, measure="cumulative_logits", association="independence")
    grid = np.linspace(-2, 2, 41)
    merged = results.predicted({"x": grid}).loc[grid[::10]]
    pd.testing.assert_frame_equal(merged, results.predicted({"x": grid[::10]}), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("link", "scale"), [("identity", "difference"), ("log", "ratio")])
def test_a_links_own_scale_gives_its_coefficient(link, scale):
    model = MarginalRegression("outcome ~ treat + baseline", link=link, **PATIENTS).fit(TRIAL)
    expected = model.results_.summary_frame(exp=link == "log").loc["treat[T.P]"]
    assert model.results_.effects("treat", scale=scale).iloc[0].tolist() == approx(
        expected.tolist()
    )
    with pytest.warns(BoundaryWarning, match="outside 0 to 1. They were averaged"):
        model.results_.predicted({"baseline": 3})
    with pytest.warns(BoundaryWarning, match="outside 0 to 1. They were cut off"):
        assert model.predict_proba({"treat": ["A"], "baseline": [3]}).tolist() == [[0, 1]]


def test_trials_count_as_their_rows_and_an_offset_can_be_set():
    options = {"subject": "id", "association": "independence", "offset": "shift", "use_t": True}
    rows = ROWS[ROWS["x"] < 1]
    counts = rows.groupby(["id", "trt", "shift"])["ill"].agg(ill="sum", size="size").reset_index()
    counted = MarginalRegression("ill ~ trt", trials="size", **options).fit(counts).results_
    listed = MarginalRegression("ill ~ trt", **options).fit(rows).results_
    assert counted.effects("trt").to_numpy() == approx(listed.effects("trt").to_numpy())
    found = listed.effects("trt", at={"shift": 2}, scale="odds_ratio")
    assert found.to_numpy() == approx(listed.summary_frame(exp=True).loc[["trt"]].to_numpy())
    risk = listed.predicted({"trt": 0, "shift": 2})["estimate"].iloc[1]
    assert risk == approx(special.expit(listed.params["Intercept"] + 2))


def test_a_saturated_survey_model_gives_the_tables_shares():
    design = {"weights": "weight", "stratum": "stratum", "cluster": "psu"}
    people = load_nhanes().dropna()
    results = MarginalRegression("high_chol ~ sex", survey=design).fit(people).results_
    table = Table.from_survey(people, **design).margin("sex", "high_chol")
    expected = MarginalModel(["high_chol"], measure="mean", formula="sex", strata="sex").fit(table)
    difference = expected.results_.summary_frame().iloc[1]
    assert results.effects("sex").iloc[0].tolist() == approx(difference.tolist(), rel=1e-5)


def test_what_the_data_cannot_tell_is_nan():
    rows = ROWS[(ROWS["g"] != "c") | (ROWS["trt"] == 0)]
    with pytest.warns(DataWarning, match="collinear"):
        results = fit(rows, "ill ~ g * trt + x")
    assert results.effects("trt").isna().all(axis=None)
    within = results.effects("trt", at={"g": ["a", "b", "c"]}, adjust="bonferroni")
    assert within["se"].isna().tolist() == [False, False, True]
    assert within["pvalue_adjusted"].iloc[0] == approx(min(1, 2 * within["pvalue"].iloc[0]))
    assert results.effects("x").notna().all(axis=None)


def test_separation_is_not_passed_off_as_a_finite_ratio():
    with pytest.warns(BoundaryWarning, match="separated"):
        results = fit(ROWS.assign(ill=ROWS["ill"] * ROWS["trt"]), "ill ~ trt + x")
    with pytest.warns(BoundaryWarning, match="Separation"):
        assert results.effects("trt", scale="ratio").isna().all(axis=None)
    rows = ROWS.assign(ill=ROWS["ill"] * ROWS["trt"]).drop(columns="id")
    penalised = MarginalRegression("ill ~ trt", penalty="firth").fit(rows).results_
    # In a saturated model the penalty adds a half to each cell.
    risks = (rows.groupby("trt")["ill"].sum() + 0.5) / (rows.groupby("trt").size() + 1)
    assert penalised.effects("trt", scale="ratio").iloc[0, 0] == approx(
        risks[1] / risks[0], rel=1e-5
    )


@pytest.mark.parametrize(
    ("variable", "options", "cause"),
    [
        ("sex", {}, "no covariate 'sex'"),
        ({"age": [30]}, {}, "needs two"),
        ({"age": [30, 30]}, {}, "twice"),
        ({"age": [30, None]}, {}, "missing value"),
        ({"age": [1, 2], "treat": ["A", "P"]}, {}, "one column"),
        ({"treat": ["A", "B"]}, {}, "'B', which the fitted rows did not have"),
        ("treat", {"at": {"treat": "A"}}, "cannot be in at"),
        ("age", {"scale": "ratio"}, "average slope"),
        ("treat", {"scale": "odds_ratio", "measure": "mean"}, "no odds"),
        ("treat", {"scale": "risk"}, "scale must be one of"),
        ("treat", {"versus": "last"}, "versus must be one of"),
        ("treat", {"adjust": "tukey"}, "multipletests"),
    ],
)
def test_bad_requests(trial, variable, options, cause):
    with pytest.raises(ValueError, match=cause):
        trial.effects(variable, **options)


@pytest.mark.parametrize(
    ("link", "events", "scale"), [("identity", 0, "ratio"), ("log", 30, "odds_ratio")]
)
def test_a_ratio_on_the_edge_of_the_range_is_nan(link, events, scale):
    arms = pd.DataFrame({"arm": [0, 1], "events": [12, events], "n": 30})
    with pytest.warns(BoundaryWarning, match="edge of the valid range"):
        results = MarginalRegression("events ~ arm", trials="n", link=link).fit(arms).results_
    with pytest.warns(BoundaryWarning, match="ratio of them is NaN"):
        assert results.effects("arm", scale=scale).isna().all(axis=None)
    assert results.effects("arm")["estimate"].item() == approx((events - 12) / 30, abs=1e-6)
