"""Raking, stages and the options of replicates. The figures are from R's survey package 4.1."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import LatentClassModel, LoglinearModel, SupplementedMarginsModel, Table, stats
from skcat.datasets import load_schools
from skcat.exceptions import DataWarning
from skcat.model_selection import cross_val_table

pytestmark = pytest.mark.filterwarnings("ignore:Some Wald intervals")

DATA = Path(__file__).parents[1] / "data"
SCHOOLS = load_schools()
TWO_STAGES = pd.read_csv(DATA / "apiclus2.csv")
STRATIFIED = pd.read_csv(DATA / "apistrat.csv")
TYPES = {"E": 4421, "H": 755, "M": 1018}
CENSUS = {"type": TYPES, "school_wide": {"No": 1072, "Yes": 5122}}
STAGES = {"cluster": ["district", "school"], "fpc": ["districts", "schools"]}


def schools(X=SCHOOLS, **options):
    return Table.from_survey(X, weights="weight", cluster="psu", fpc="fpc", **options)


def two_stages(X=TWO_STAGES, **options):
    return Table.from_survey(X, weights="weight", **STAGES | options)


def jackknifed(**options):
    names = [f"without {psu}" for psu in SCHOOLS["psu"].unique()]
    columns = [SCHOOLS.weight * (SCHOOLS.psu != psu) * 15 / 14 for psu in SCHOOLS["psu"].unique()]
    X = SCHOOLS.drop(columns=["psu", "fpc"]).assign(**dict(zip(names, columns, strict=True)))
    options = {"replicate_scale": 14 / 15 * (1 - 15 / 757)} | options
    return Table.from_survey(X, weights="weight", replicates=names, **options)


def last_level(table, name="comparable", measure="probabilities", **options):
    return stats.estimate(table, measure, [name], **options).iloc[-1][["estimate", "se"]]


def test_raked_shares():
    assert_allclose(last_level(schools()), [0.726776, 0.030328], atol=1e-6)
    raked = schools(calibrate=CENSUS)
    assert_allclose(last_level(raked), [0.680158, 0.016159], atol=1e-6)
    assert (stats.estimate(raked, "probabilities", list(CENSUS))["se"] == 0).all()
    assert (LoglinearModel().fit(raked.margin(*CENSUS)).results_.bse == 0).all()
    assert_allclose(raked.weights.groupby(SCHOOLS["type"]).sum(), list(TYPES.values()))
    assert raked.margin("type").weights is None


def test_rows_outside_the_domain_are_raked_too():
    domain = schools(calibrate=CENSUS, domain=SCHOOLS.meals == 2)
    assert_allclose(last_level(domain), [0.7157962, 0.03140684], rtol=1e-6)
    assert_allclose(last_level(schools(calibrate=CENSUS), strata="meals"), last_level(domain))
    assert domain.design_df == schools(domain=SCHOOLS.meals == 2).design_df


def test_a_tuple_of_variables_post_stratifies():
    index = pd.MultiIndex.from_product([["1", "2"], list(TYPES)], names=["meals", "type"])
    totals = pd.Series([2000, 500, 600, 2421, 255, 418], index)
    for given in (totals, totals.unstack()):
        found = last_level(schools(calibrate={("type", "meals"): given}))
        assert_allclose(found, [0.7061288, 0.03361476], rtol=1e-6)


def test_a_raked_test_of_independence():
    results = LoglinearModel().fit(schools(calibrate=CENSUS).margin("meals", "comparable")).results_
    assert results.gof.pvalue["pearson"] == pytest.approx(0.2336868, rel=1e-6)
    assert "raked to the totals of type, school_wide" in " ".join(str(results.summary()).split())


def test_two_stages():
    table = two_stages()
    assert table.design_df == 39
    assert_allclose(last_level(table, "school_wide"), [0.75129, 0.066395], rtol=1e-5)
    first_type = stats.estimate(table, "probabilities", ["type"]).iloc[0, :2]
    assert_allclose(first_type, [0.68118, 0.055641], rtol=1e-5)
    assert "2 stages (district, school)" in str(LoglinearModel().fit(table).results_.summary())

    raked = two_stages(calibrate={"type": TYPES})
    assert_allclose(last_level(raked, "school_wide"), [0.7691252, 0.03584746], rtol=1e-6)


def test_the_last_stage_may_be_the_rows_and_needs_an_fpc_above_it():
    expected = last_level(two_stages(), "type")
    assert_allclose(last_level(two_stages(cluster="district"), "type"), expected)
    first_only = two_stages(cluster="district", fpc=None)
    assert_allclose(last_level(two_stages(fpc=None), "type"), last_level(first_only, "type"))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.726776, 0.03027245]),
        ({"mse": True}, [0.726776, 0.03027276]),
        ({"calibrate": CENSUS}, [0.6801575, 0.01670902]),
        ({"calibrate": CENSUS, "mse": True}, [0.6801575, 0.01671139]),
    ],
)
def test_replicates_are_centred_and_raked(options, expected):
    assert_allclose(last_level(jackknifed(**options)), expected, rtol=5e-7)


def test_each_replicate_may_have_its_own_scale():
    X = STRATIFIED[["weight", "school_wide"]]
    sizes = STRATIFIED.groupby("type")["type"].transform("size").to_numpy()
    is_beside = STRATIFIED[["type"]].to_numpy() == STRATIFIED["type"].to_numpy()
    factors = pd.DataFrame((1 + is_beside / (sizes - 1)) * (1 - np.eye(200))).add_prefix("r")
    scales = pd.Series(
        ((sizes - 1) / sizes * (1 - sizes / STRATIFIED.fpc)).to_numpy(), list(factors)
    )
    for given in (scales.to_numpy(), scales.iloc[::-1]):
        options = {"replicates": list(factors), "replicate_scale": given}
        table = Table.from_survey(X.join(factors), weights="weight", **options)
        assert_allclose(last_level(table, "school_wide"), [0.827948, 0.02434478], rtol=1e-6)


def test_totals_and_design_effects():
    table = Table.from_survey(STRATIFIED, weights="weight", stratum="type", fpc="fpc")
    assert_allclose(last_level(table, "school_wide", "totals"), [5128.3, 150.79], rtol=4e-5)
    share = stats.estimate(table, "probabilities", ["school_wide"], deff=True).iloc[1]
    assert_allclose(share[["estimate", "se", "deff"]], [0.827948, 0.024345, 0.827946], atol=1e-6)
    by_type = stats.estimate(table, "totals", ["school_wide"], strata="type", deff=True).iloc[1::2]
    assert_allclose(by_type["se"], [125.712, 52.07057, 64.98651], rtol=1e-6)
    assert_allclose(by_type["deff"], [0.9773807, 0.9337748, 0.9508841], rtol=1e-6)
    assert_allclose(last_level(two_stages(), "school_wide", "totals"), [3853.13, 1148.379], 1e-6)
    found = stats.estimate(schools(), "totals", ["type", "comparable"], strata="meals", deff=True)
    assert found["deff"].iloc[-1] == pytest.approx(34.61902, rel=1e-6)


def test_raked_totals():
    raked = schools(calibrate=CENSUS)
    assert_allclose(last_level(raked, measure="totals"), [4212.9, 100.09], rtol=4e-5)
    assert_allclose(stats.estimate(raked, "totals", ["type"]).iloc[0], [4421, 0, 4421, 4421])
    assert_allclose(last_level(raked, measure="totals", strata="meals"), [2596.005, 400.5378], 1e-6)
    replicated = last_level(jackknifed(calibrate=CENSUS, mse=True), measure="totals")
    assert_allclose(replicated, [4212.896, 103.5103], rtol=1e-6)


@pytest.mark.parametrize("interval", ["score", "profile"])
def test_a_fixed_population_scales_the_interval_of_a_share(interval):
    raked = schools(calibrate=CENSUS, categories={"comparable": ["No", "Yes", "Exempt"]})
    totals, shares = (
        stats.estimate(raked, measure, ["comparable"], interval=interval)
        for measure in ("totals", "probabilities")
    )
    assert_allclose(totals, 6194 * shares, rtol=1e-5)


def test_the_score_interval_of_a_total_in_a_population_of_unknown_size():
    total, se, *limits = stats.estimate(schools(), "totals", ["type"], interval="score").iloc[1]
    t = 2.144787
    assert_allclose((total - np.array(limits)) ** 2, t**2 * se**2 * np.array(limits) / total, 1e-4)


def test_a_simple_random_sample_has_no_design_effect_and_no_totals():
    X = SCHOOLS[["band99", "band00"]]
    for data in (X, Table.from_survey(X.assign(w=3), weights="w")):
        assert stats.estimate(data, "kappa", deff=True)["deff"].item() == pytest.approx(1)
    with pytest.raises(ValueError, match=r"use Table\.from_survey"):
        stats.estimate(X, "totals")
    with pytest.raises(ValueError, match=r"Only stats\.estimate takes"):
        LoglinearModel().fit(X).results_.measure("totals")
    gappy = schools(SCHOOLS.assign(meals=SCHOOLS.meals.mask(SCHOOLS.index < 20)))
    with pytest.warns(DataWarning, match=r"10\.9% of the population, so they are too small"):
        stats.estimate(gappy, "totals", ["meals"], missing="available")


def simulated():
    """Three stages within strata, with large sampling fractions, and three related items."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(np.indices((2, 30, 3, 4)).reshape(4, -1).T, columns=["h", "psu", "ssu", "row"])
    chance = rng.uniform(0.2, 0.8, 180)[X.index // 4]
    hidden = rng.random(len(X)) < chance
    items = {name: 1.0 * (rng.random(len(X)) < 0.2 + 0.6 * hidden) for name in "abc"}
    return X.assign(**items, w=rng.uniform(1, 2, len(X)), M=40, N=5, K=10)


THREE_STAGES = {"stratum": "h", "cluster": ["psu", "ssu", "row"], "fpc": ["M", "N", "K"]}
KNOWN = {"a": {0: 480, 1: 520}, "h": {0: 550, 1: 450}}


@pytest.mark.parametrize("calibrate", [None, KNOWN])
def test_resamples_have_the_variance_of_the_design(calibrate):
    table = Table.from_survey(simulated(), weights="w", **THREE_STAGES, calibrate=calibrate)
    variance, rng = table.margin("a", "b")._data.variance, np.random.default_rng(1)
    draws = np.array([variance.resample(rng) for _ in range(1500)])
    assert draws.min() > 0
    ratios = draws.var(axis=0) / variance.root_of_totals().variances(np.eye(4))
    assert ratios.mean() == pytest.approx(1, abs=0.08)
    assert np.allclose(draws[:, :2].sum(axis=1), 0.48 * 720) == (calibrate is not None)


@pytest.mark.parametrize(
    "model",
    [
        SupplementedMarginsModel(LoglinearModel("a*b + b*c")),
        SupplementedMarginsModel(LatentClassModel(2, n_init=1, random_state=0)),
    ],
    ids=["gaps", "latent"],
)
def test_a_raked_models_variance_is_that_of_raking_again(model):
    """The linearised variance against finite differences of the whole procedure."""
    X = simulated()[["h", "psu", "a", "b", "c", "w"]].assign(psu=lambda X: X.psu % 3)
    X.loc[::7, "c"] = np.nan

    def fit(X):
        table = Table.from_survey(X, weights="w", stratum="h", cluster="psu", calibrate=KNOWN)
        return model.set_params(tol=1e-11).fit(table).results_

    # With weights that are already raked, the two possible regressions' weights are the same.
    X["w"] = Table.from_survey(X, weights="w", calibrate=KNOWN).weights
    results = fit(X)
    moved = [fit(X.assign(w=X.w * (1 + 1e-4 * (3 * X.h + X.psu == k)))).params for k in range(6)]
    slopes = np.reshape(moved, (2, 3, -1)) / 1e-4
    assert_allclose(results.bse, np.sqrt(3 * slopes.var(axis=1, ddof=1).sum(axis=0)), 1e-3, 1e-5)


def test_the_stratum_folds_and_imputations_of_a_raked_multistage_sample():
    X = simulated()
    table = Table.from_survey(X.assign(g=X.h), weights="w", **THREE_STAGES, calibrate=KNOWN)
    by_stratum, by_copy = (stats.estimate(table, "mean", ["b"], strata=name) for name in "hg")
    assert_allclose(by_stratum, by_copy)
    assert np.isfinite(cross_val_table(LoglinearModel(), table.margin("a", "b"), cv=3)).all()

    X.loc[::7, "c"] = np.nan
    table = Table.from_survey(X, weights="w", **THREE_STAGES, calibrate=KNOWN)
    model = SupplementedMarginsModel(LoglinearModel()).fit(table)
    assert model.impute(X[list("abc")], 1, random_state=0)[0].notna().all(axis=None)


def census_with(**changes):
    return {"calibrate": CENSUS | changes}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (census_with(type=TYPES | {"E": 4400}), "those of type sum to 6173, and .*school_wide"),
        (census_with(type=TYPES | {"K": 5}), "type=K has a total, but nobody in the sample"),
        (census_with(type={"E": 4421, "H": 1773}), "type=M occurs in the sample, but"),
        (census_with(type=TYPES | {"M": -1}), "total of type=M must be a positive number"),
        (census_with(meals={1: 3000, "1": 94, 2: 3100}), "two totals for meals=1"),
        ({"calibrate": {("type", "meals"): TYPES}}, "a label for each of those variables"),
        ({"calibrate": {"region": TYPES}}, "Unknown variable 'region'"),
        ({"mse": True}, "mse goes with replicates="),
    ],
)
def test_bad_totals_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        schools(**options)


def test_what_cannot_be_raked_is_named():
    with pytest.raises(ValueError, match="raked variable 'type' is missing in row 3"):
        schools(SCHOOLS.assign(type=SCHOOLS["type"].mask(SCHOOLS.index == 3)), calibrate=CENSUS)
    twin = SCHOOLS.assign(twin=SCHOOLS["type"])
    with pytest.raises(ValueError, match=r"did not converge in the sample.*type=H sum to 1755"):
        schools(twin, calibrate={"type": TYPES, "twin": TYPES | {"E": 3421, "H": 1755}})
    joint = {(kind, meals): 6194 / 6 for kind in TYPES for meals in (1, 2)}
    with pytest.raises(ValueError, match="The totals disagree on type=E"):
        schools(calibrate={"type": TYPES, ("type", "meals"): joint})
    with pytest.raises(TypeError, match="must be a dict or Series"):
        schools(calibrate={"type": [4421, 755, 1018]})
    with pytest.warns(DataWarning, match="extreme: raking multiplies those with type=H"):
        schools(calibrate={"type": {"E": 2000, "H": 3500, "M": 694}})


def test_bad_stages_and_scales_are_refused():
    with pytest.raises(ValueError, match=r"cluster district=15 \(row 0\) has only one unit"):
        two_stages(TWO_STAGES.assign(schools=TWO_STAGES.schools + 1))
    with pytest.raises(ValueError, match="fpc has 2 stages, so cluster must name"):
        two_stages(cluster=None)
    with pytest.raises(ValueError, match="has 2 values, but there are 15 replicates"):
        jackknifed(replicate_scale=[1, 2])


def test_a_question_that_the_domain_skipped_is_left_out():
    is_high = SCHOOLS["type"] == "H"
    X = SCHOOLS.assign(skipped=SCHOOLS["comparable"].mask(is_high))
    with pytest.warns(DataWarning, match="only missing values were left out: 'skipped'"):
        table = schools(X, domain=is_high)
    shares = [
        stats.estimate(each, "probabilities", ["comparable"])
        for each in (table, schools(domain=is_high))
    ]
    assert_allclose(*shares)
    schools(X, domain=is_high, categories={"skipped": ["No", "Yes"]}).margin("skipped")


def test_gaps_are_counted_in_individuals_whatever_their_weights():
    X = SCHOOLS.assign(comparable=SCHOOLS["comparable"].mask(SCHOOLS.index < 7))
    with pytest.raises(ValueError, match="for 7 of 183 individuals"):
        stats.estimate(schools(X, calibrate=CENSUS), "probabilities", ["comparable"])


def test_margins_that_are_nearly_one_variable_are_raked():
    """A product of a factor for each margin is the raked weight for its own totals."""
    rng = np.random.default_rng(0)
    born = rng.integers(5, size=5000)
    X = pd.DataFrame({"born": born, "lives": np.where(np.arange(5000) < 12, (born + 1) % 5, born)})
    expected = np.exp(rng.normal(0, 0.3, 5))[X["born"]] * np.exp(rng.normal(0, 0.3, 5))[X["lives"]]
    totals = {name: pd.Series(expected).groupby(X[name]).sum() for name in X}
    table = Table.from_survey(X.assign(w=1.0), weights="w", calibrate=totals)
    assert_allclose(table.weights, expected, rtol=1e-7)


def test_totals_that_need_a_weight_of_zero_are_refused():
    X = pd.DataFrame({"a": [0, 0, 1] * 20, "b": [0, 1, 1] * 20, "w": 1.0})
    with pytest.raises(ValueError, match="did not converge"):
        Table.from_survey(X, weights="w", calibrate={name: {0: 50, 1: 50} for name in "ab"})
