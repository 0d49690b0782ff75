"""Regressions under survey=. Figures are from svyglm and svyolr in R's survey package 4.1."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as distributions

from skcat import GeneralizedLoglinear, MarginalRegression, Table
from skcat.datasets import load_koch, load_ohio, load_schools
from skcat.exceptions import DataWarning
from skcat.stats import pool

DATA = Path(__file__).parents[1] / "data"
SCHOOLS = load_schools()
STRATIFIED = pd.read_csv(DATA / "apistrat.csv")
DISTRICTS = {"weights": "weight", "cluster": "psu", "fpc": "fpc"}
CENSUS = {"type": {"E": 4421, "H": 755, "M": 1018}, "school_wide": {"No": 1072, "Yes": 5122}}
OHIO = load_ohio().assign(w=lambda X: 1.0 + X["id"] % 3, psu=lambda X: X["id"] % 40)

pytestmark = pytest.mark.filterwarnings("ignore:.*rests in effect on")


def fit(formula, X, survey, sample_weight=None, **options):
    model = MarginalRegression(formula, survey=survey, **options)
    return model.fit(X, sample_weight=sample_weight).results_


def assert_same(first, second, rtol=1e-6):
    assert_allclose(first.summary_frame(), second.summary_frame(), rtol=rtol, atol=1e-9)


def test_a_stratified_sample():
    formula = "school_wide ~ ell + meals + mobility"
    results = fit(formula, STRATIFIED, {"weights": "weight", "stratum": "type", "fpc": "fpc"})
    assert_allclose(results.params, [0.83584, -0.00249, -0.00315, 0.06090], atol=1e-5)
    assert_allclose(results.bse, [0.45562, 0.01325, 0.00920, 0.03193], atol=1e-5)
    assert_allclose(results.pvalues, 2 * distributions.t.sf(results.tvalues.abs(), 197))
    assert "197 df: 200 clusters in 3 strata" in " ".join(str(results.summary()).split())
    alone = fit(formula, STRATIFIED, {"weights": "weight"})
    assert_allclose(alone.bse, [0.46708, 0.01341, 0.00941, 0.03270], atol=1e-5)
    assert (alone.nobs, alone.n_subjects) == (200, 200)


def test_raking_a_domain_and_stages():
    raked = DISTRICTS | {"calibrate": CENSUS}
    results = fit("comparable ~ C(meals) + type", SCHOOLS, raked)
    assert_allclose(results.params, [1.021155, 0.1781305, -1.218379, -1.083081], rtol=1e-5)
    assert_allclose(results.bse, [0.2500343, 0.3129467, 0.4128545, 0.6267033], rtol=1e-5)

    X = SCHOOLS.assign(poor=SCHOOLS.meals == 2, band99=SCHOOLS.band99.astype(int))
    results = fit("comparable ~ band99", X, raked | {"domain": "poor"})
    assert_allclose(results.bse, [0.5941634, 0.3766813], rtol=1e-5)

    stages = {"cluster": ["district", "school"], "fpc": ["districts", "schools"]}
    X = pd.read_csv(DATA / "apiclus2.csv")
    results = fit("school_wide ~ type", X, {"weights": "weight", **stages})
    assert_allclose(results.bse, [0.5996603, 0.8757181, 1.156541], rtol=1e-5)


def test_ordered_answers():
    results = fit("band00 ~ C(meals) + comparable", SCHOOLS, DISTRICTS, measure="cumulative_logits")
    assert_allclose(results.params, [-2.570243, -0.4897717, 3.417246, -0.7370341], rtol=1e-5)


@pytest.mark.parametrize("measure", ["logits", "cumulative_logits", "adjacent_logits"])
@pytest.mark.parametrize("by_replicates", [False, True])
def test_a_regression_on_factors_is_a_logit_model_of_the_table(measure, by_replicates):
    X, design = SCHOOLS, DISTRICTS
    if by_replicates:
        weights = {f"r{psu}": X.weight * (X.psu != psu) * 15 / 14 for psu in X.psu.unique()}
        design = {"weights": "weight", "replicates": list(weights), "replicate_scale": 14 / 15}
        X = X.assign(**weights)
    design = design | {"calibrate": CENSUS}
    results = fit("band00 ~ comparable", X, design, measure=measure)
    formula = "level * comparable" if measure == "logits" else "level + comparable"
    model = GeneralizedLoglinear(["band00"], measure=measure, formula=formula, strata="comparable")
    table = model.fit(Table.from_survey(X, **design).margin("band00", "comparable")).results_
    own = results.summary_frame().filter(like="comparable", axis=0).iloc[0]
    assert_allclose(own, table.summary_frame().loc["comparable[T.Yes]"], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"association": "independence"},
        {"association": "exchangeable"},
        {"association": "ar1", "time": "day", "method": "ml"},
    ],
)
def test_equal_weights_give_the_sandwich_of_the_subjects(options):
    X = load_koch().assign(w=7.0).iloc[2:]
    options = {"subject": "id", "measure": "cumulative_logits", **options}
    plain = fit("y ~ trt + day", X, None, cov_type="robust", **options)
    survey = fit("y ~ trt + day", X, {"weights": "w"}, **options)
    assert_allclose(survey.cov_params(), plain.cov_params() * 72 / 71, rtol=1e-5)
    assert_allclose(survey.association["se"], plain.association["se"] * np.sqrt(72 / 71), 1e-3)
    assert survey.n_subjects == 72


def test_dropout_weights_may_vary_and_be_missing_at_missed_visits():
    is_missed = (OHIO["age"] == 1) & (OHIO["id"] % 2 == 0)
    X = OHIO.assign(resp=OHIO["resp"].mask(is_missed), w=(OHIO.w + OHIO.age + 2).mask(is_missed))
    results = fit("resp ~ age", X, {"weights": "w"}, subject="id", association="independence")
    assert_same(results, fit("resp ~ age", X.dropna(), {"weights": "w", "cluster": "id"}))
    assert "from 537 subjects, 3 to 4 each" in str(results.summary())
    with pytest.raises(
        ValueError, match=r"'w' varies within a subject.*association='independence'"
    ):
        fit("resp ~ age", X, {"weights": "w"}, subject="id")


def test_rows_with_gaps_still_shape_the_design():
    X = SCHOOLS.assign(keep=SCHOOLS.psu != 637, x=SCHOOLS.meals.astype(float))
    with pytest.warns(DataWarning, match="lack"):
        dropped = fit("comparable ~ x", X.assign(x=X.x.where(X.keep)), DISTRICTS)
    assert_same(dropped, fit("comparable ~ x", X, DISTRICTS | {"domain": "keep"}))
    assert (dropped.bse != fit("comparable ~ x", X[X.keep], DISTRICTS).bse).all()


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "psu"}, {"stratum": "smoke", "calibrate": {"w": {1: 5, 2: 3, 3: 2}}}]
)
def test_trials_and_frequencies_stand_for_their_rows(design):
    design = {"weights": "w", **design}
    keys = ["age", "smoke", "w", "psu"]
    expected = fit("resp ~ age + smoke", OHIO.drop(columns="id"), design)
    events = OHIO.groupby(keys)["resp"].agg(resp="sum", n="size").reset_index()
    assert_same(fit("resp ~ age + smoke", events, design, trials="n"), expected)
    cells = OHIO.value_counts([*keys, "resp"]).reset_index()
    assert_same(fit("resp ~ age + smoke", cells, design, "count"), expected)


def test_a_subjects_frequency_stands_for_its_copies():
    X = OHIO.assign(count=1 + OHIO["id"] % 2)
    copies = pd.concat([X, X[X["count"] == 2].assign(id=lambda X: X["id"] + 1000)])
    results = fit("resp ~ age", X, {"weights": "w"}, "count", subject="id")
    assert_same(results, fit("resp ~ age", copies, {"weights": "w"}, subject="id"))


def test_the_warning_about_weights_names_a_remedy_that_works():
    with pytest.warns(DataWarning, match=r'survey=\{"weights": \.\.\.\}'):
        fit("school_wide ~ ell", STRATIFIED, None, "weight")
    everything = fit("school_wide ~ .", STRATIFIED.drop(columns="type"), {"weights": "weight"})
    assert "weight" not in everything.params


def test_a_term_that_lies_in_few_clusters_draws_a_warning():
    X = OHIO.drop(columns="id").assign(treated=1 * (OHIO.psu < 2))
    with pytest.warns(DataWarning, match="treated rests in effect on 2 of the 40 clusters"):
        fit("resp ~ treated", X, {"weights": "w", "cluster": "psu"})


def test_the_bootstrap_and_the_score_interval_allow_for_the_design():
    X = OHIO.assign(psu=OHIO["id"] // 6, w=1 + 4.0 * (OHIO["id"] % 5 == 0)).drop(columns="id")
    results = fit("resp ~ age", X, {"weights": "w", "cluster": "psu"})
    assert_allclose(results.bootstrap(100, random_state=0).params.std(), results.bse, rtol=0.2)
    assert_allclose(results.conf_int(interval="score"), results.conf_int(), atol=0.01)


def test_weighted_answers_have_no_likelihood():
    results = fit("resp ~ age", OHIO, {"weights": "w"}, subject="id", method="ml")
    assert not hasattr(results, "llf")
    with pytest.raises(ValueError, match="wald_test"):
        results.compare_lr_test(results)


@pytest.mark.parametrize(
    ("survey", "options", "message"),
    [
        ("w", {}, "survey must be a dict"),
        ({"weight": "w"}, {}, "no key 'weight'"),
        ({"domain": OHIO.smoke == 1}, {}, "domain must name a column"),
        ({"weights": "gappy"}, {}, "'gappy' is missing in row 5"),
        ({"cluster": "age"}, {}, "A subject must lie in one stratum and cluster"),
        ({"weights": "w"}, {"cov_type": "model"}, "would ignore the design"),
        ({"weights": "w"}, {"penalty": "firth"}, "weighted answers have none"),
    ],
)
def test_refusals(survey, options, message):
    X = OHIO.assign(gappy=OHIO.w.mask(OHIO.index == 5))
    with pytest.raises((TypeError, ValueError), match=message):
        fit("resp ~ smoke", X, survey, subject="id", **options)


def test_a_spline_has_the_knots_of_the_repeated_rows():
    X = STRATIFIED.assign(n=1 + STRATIFIED["meals"] // 40)
    formula = "school_wide ~ bs(meals, df=4)"
    counted = fit(formula, X, {"weights": "weight"}, sample_weight="n")
    assert_same(counted, fit(formula, X.loc[X.index.repeat(X["n"])], {"weights": "weight"}))


def test_parameters_that_raking_fixes_have_no_variance():
    totals = pd.crosstab(SCHOOLS["type"], SCHOOLS["school_wide"]) * 30 + 50
    raked = DISTRICTS | {"calibrate": {("type", "school_wide"): totals}}
    results = fit("school_wide ~ type", SCHOOLS, raked)
    assert results.params["Intercept"] == pytest.approx(np.diff(np.log(totals.loc["E"]))[0])
    assert (results.bse == 0).all()
    assert results.pvalues.isna().all()


def test_pooled_effects_have_the_designs_df():
    samples = SCHOOLS, SCHOOLS.iloc[1:]
    frames = [fit("comparable ~ type", X, DISTRICTS).effects("type") for X in samples]
    pd.testing.assert_frame_equal(pool(frames), pool(frames, df=14))


@pytest.mark.filterwarnings("ignore:The responses are separated")
@pytest.mark.parametrize("weight", [0.05, 20.0])
def test_a_separated_groups_limit_does_not_follow_its_weight(weight):
    """Weights that are constant within the groups of a saturated model carry no information."""
    X = pd.DataFrame({"arm": [0, 0, 1], "y": [1, 0, 0], "w": [1, 1, weight]})
    X = X.loc[X.index.repeat([200, 300, 500])]
    limit = fit("y ~ arm", X, {"weights": "w"}).conf_int(interval="score").loc["arm", 1]
    # Wilson's limit for 0 of 500 has the odds z²/500, and the other arm is nearly known.
    assert np.exp(limit) == pytest.approx(1.96**2 / 500 / (200 / 300), rel=0.2)


@pytest.mark.filterwarnings("error")
def test_subjects_within_clusters_need_not_be_named():
    design = {"weights": "w", "cluster": "psu"}
    named = fit("resp ~ age", OHIO, design, subject="id", association="independence")
    unnamed = fit("resp ~ age", OHIO, design)
    assert_same(unnamed, named)
    assert_allclose(named.conf_int(interval="profile"), unnamed.conf_int(interval="profile"), 1e-6)
    with pytest.warns(DataWarning, match="repeats like a subject's id"):
        fit("resp ~ age", OHIO, {"weights": "w"})
