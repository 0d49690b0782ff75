"""Published latent class, latent Markov and non-ignorable fits."""

# The published figures are laid out as tables.
# ruff: noqa: E501

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    SupplementedMarginsModel,
    datasets,
    stats,
)
from skcat.exceptions import BoundaryWarning, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")


def close(actual, expected):
    assert_allclose(np.asarray(actual, dtype=float), expected, atol=1.01e-4, rtol=0)


def fit(model, name):
    return model.set_params(random_state=0).fit(getattr(datasets, f"load_{name}")()).results_


SHARED = LatentModel(LoglinearModel("X * (A + B + C + D) + B:C"), latent={"X": 2})
FITS = [
    ("carcinoma", LatentClassModel(2), -317.2568, 62.3654, 15, 112, [0.5012, 0.4988], [0.0463] * 2),
    ("carcinoma", LatentClassModel(3), -293.7050, 15.2617, 23, 104, [0.4447, 0.3736, 0.1817], [0.0480, 0.0476, 0.0408]),
    ("carcinoma", LatentClassModel(4), -289.2858, 6.4235, 31, 96, [0.3751, 0.3430, 0.1882, 0.0936], None),
    ("values", LatentClassModel(2), -504.4677, 2.7199, 9, 6, [0.7208, 0.2792], [0.0581] * 2),
    ("hivtest", LatentClassModel(2), -629.8827, 16.2272, 9, 6, [0.5401, 0.4599], [0.0242] * 2),
    ("hivtest", LatentClassModel(dependent=[("B", "C")]), -623.2971, 3.0560, 11, 4, [0.5411, 0.4589], None),
    ("hivtest", SHARED, -623.2971, 3.0560, 10, 5, [0.5411, 0.4589], None),
]  # fmt: skip


@pytest.mark.parametrize(("name", "model", "llf", "g2", "n_params", "df", "sizes", "se"), FITS)
def test_latent_classes(name, model, llf, g2, n_params, df, sizes, se):
    results = fit(model, name)
    close([results.llf, results.deviance], [llf, g2])
    assert (results.df_model, results.df_resid, results.converged) == (n_params, df, True)
    close(results.class_sizes["estimate"], sizes)
    if se:
        close(results.class_sizes["se"], se)


# For each class in turn, the chance of the answer 2 and its standard error.
PROFILES = {
    ("values", 2): {
        "A": [0.7136, 0.0404, 0.9932, 0.0253],
        "B": [0.3296, 0.0497, 0.9398, 0.0660],
        "C": [0.3540, 0.0486, 0.9265, 0.0657],
        "D": [0.1324, 0.0383, 0.7691, 0.0952],
    },
    ("carcinoma", 2): {
        "A": [1, 0, 0.1165, 0.0429],
        "C": [0.7609, 0.0561, 0, 0],
        "F": [0.4227, 0.0644, 0, 0],
    },
    ("carcinoma", 3): {
        "A": [1, 0, 0.0573, 0.0389, 0.5128, 0.1220],
        "B": [0.9809, 0.0189, 0.1379, 0.0649, 1, 0],
        "C": [0.8575, 0.0557, 0, 0, 0, 0],
        "D": [0.5862, 0.0700, 0, 0, 0.0576, 0.0557],
        "E": [1, 0, 0.0551, 0.0379, 0.7506, 0.1122],
        "F": [0.4764, 0.0707, 0, 0, 0, 0],
        "G": [1, 0, 0, 0, 0.6307, 0.1257],
    },
    ("hivtest", 2): {
        "A": [1, 0, 0.0297, 0.0131],
        "B": [0.5710, 0.0327, 0.0356, 0.0132],
        "C": [0.9129, 0.0190, 0, 0],
        "D": [1, 0, 0.0805, 0.0200],
    },
}


@pytest.mark.parametrize(("name", "n_classes"), PROFILES)
def test_profiles(name, n_classes):
    frame = fit(LatentClassModel(n_classes), name).response_probabilities.xs(2, level="category")
    for item, expected in PROFILES[name, n_classes].items():
        found = frame.loc[item, ["estimate", "se"]].to_numpy().ravel()
        close(found, expected)
        assert [x for x in found if x in (0, 1)] == [x for x in expected if x in (0, 1)]


@pytest.mark.parametrize(
    ("llf", "df_model", "sizes", "moral"),
    [
        (-22127.9133, 73, [0.5371, 0.0177, 0.4629, 0.0177], [0.1074, 0.0121, 0.4203, 0.0205]),
        (
            -21311.5357,
            110,
            [0.4313, 0.0155, 0.2908, 0.0154, 0.2779, 0.0131],
            [0.1057, 0.0134, 0.1446, 0.0189, 0.5915, 0.0258],
        ),
    ],
)
def test_ratings_of_two_candidates_with_gaps(llf, df_model, sizes, moral):
    model = LatentClassModel(len(sizes) // 2, random_state=0)
    results = model.fit(datasets.load_election().iloc[:, :12]).results_
    assert (round(results.llf, 4), results.df_model) == (llf, df_model)
    answers = results.response_probabilities.xs(("MORALG", 1), level=[0, 2])
    for frame, expected in (results.class_sizes, sizes), (answers, moral):
        assert frame[["estimate", "se"]].to_numpy().ravel() == pytest.approx(expected, abs=1e-4)


def test_one_odds_ratio_shared_by_the_classes():
    results = fit(SHARED, "hivtest")
    close(results.params["B[T.2]:C[T.2]"], 1.8595)
    positive = results.response_probabilities["estimate"].xs(2, level="category").unstack()
    close(positive.T, [[1, 0.5699, 0.9112, 1], [0.0276, 0.0357, 0, 0.0785]])


def test_three_classes_of_four_items_are_not_identified():
    with pytest.warns(DataWarning, match="only 13 of its 14 free parameters"):
        results = fit(LatentClassModel(3), "values")
    close([results.llf, results.deviance], [-503.3011, 0.3869])
    assert (results.df_model, results.df_resid) == (13, 2)
    assert results.class_sizes.isna().all().all()
    # What can be observed stays known.
    assert results.measure()[["fitted", "se"]].notna().all().all()
    assert results.probabilities_se.notna().all()


def test_two_tests_in_two_populations():
    tests = LoglinearModel("D * (population + mantoux + tine)", strata="population")
    for model in LatentModel(tests, latent={"D": 2}), LatentClassModel(strata="population"):
        results = fit(model, "tuberculin")
        close([results.llf, results.deviance], [-1207.6167, 0])
        assert (results.df_model, results.df_resid) == (6, 0)
        sick = results.class_sizes.xs(0, level="class")
        close(sick[["estimate", "se"]], [[0.0268, 0.0071], [0.7168, 0.0128]])
        rows = [("mantoux", 0, 2), ("tine", 0, 2), ("mantoux", 1, 1), ("tine", 1, 1)]
        accuracy = results.response_probabilities.loc[rows]
        close(accuracy["estimate"], [0.9661, 0.9688, 0.9933, 0.9841])
        close(accuracy["se"], [0.0069, 0.0062, 0.0038, 0.0056])


def test_latent_markov_chain():
    results, columns = fit(LatentMarkovModel(), "labor"), ["estimate", "se"]
    close([results.llf, results.deviance], [-3589.6319, 93.6466])
    assert (results.df_model, results.df_resid) == (5, 26)
    close(results.class_sizes.loc["y1967", columns].T, [[0.5698, 0.4302], [0.0141] * 2])
    close(results.transitions["estimate"], [0.9185, 0.0815, 0.0784, 0.9216])
    close(results.transitions["se"], [0.0062, 0.0062, 0.0069, 0.0069])
    close(results.response_probabilities["estimate"], [0.9638, 0.0362, 0.0403, 0.9597])
    close(results.response_probabilities["se"], [0.0051, 0.0051, 0.0064, 0.0064])


# What each gap depends on, G², df, and the probabilities with and without the 115 blank rows.
CRIME = [
    (None, None, 0.1125, 2, [0.6971, 0.0986, 0.1358, 0.0685], [0.6971, 0.0986, 0.1358, 0.0685]),
    (None, "first", 0.0848, 1, [0.6958, 0.0985, 0.1368, 0.0690], [0.6972, 0.0986, 0.1358, 0.0685]),
    (None, "second", 0.0848, 1, [0.6902, 0.1041, 0.1338, 0.0719], [0.6954, 0.1004, 0.1348, 0.0694]),
    ("first", None, 0.0292, 1, [0.6827, 0.0958, 0.1477, 0.0739], [0.6936, 0.0973, 0.1394, 0.0697]),
    ("first", "first", 0, 0, [0.6808, 0.0955, 0.1491, 0.0746], [0.6936, 0.0973, 0.1394, 0.0697]),
    ("first", "second", 0, 0, [0.6755, 0.1008, 0.1451, 0.0786], [0.6917, 0.0991, 0.1385, 0.0707]),
    ("second", None, 0.0292, 1, [0.6950, 0.1001, 0.1354, 0.0695], [0.6972, 0.0986, 0.1358, 0.0684]),
    ("second", "first", 0, 0, [0.6936, 0.0999, 0.1364, 0.0701], [0.6972, 0.0986, 0.1358, 0.0684]),
    ("second", "second", 0, 0, [0.6873, 0.1061, 0.1333, 0.0733], [0.6954, 0.1004, 0.1348, 0.0694]),
]  # fmt: skip


@pytest.mark.filterwarnings("error::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(("first", "second", "g2", "df", "everyone", "answering"), CRIME)
def test_crime(first, second, g2, df, everyone, answering):
    model = SupplementedMarginsModel(missingness={"first": first, "second": second}, n_init=4)
    for name, size, expected in ("crime_all", 756, everyone), ("crime", 641, answering):
        results = fit(model, name)
        close([results.deviance, *results.probabilities], [g2, *expected])
        assert (results.df_resid, results.nobs) == (df, size)


MCAR = [0.4747, 0.0701, 0.0742, 0.0327, 0.0120, 0.0087, 0.2060, 0.0558, 0.0658]
BY_SMOKING = [0.4455, 0.0605, 0.0590, 0.0816, 0.0254, 0.0318, 0.1981, 0.0479, 0.0501]
BY_WHEEZE = [0.2898, 0.0435, 0.2912, 0.0182, 0.0067, 0.0285, 0.0919, 0.0245, 0.2058]
SIX_CITIES = [
    (None, None, 36.0006, 4, False, MCAR),
    (None, "smoking", 13.8854, 2, False, [0.4767, 0.0715, 0.0769, 0.0327, 0.0120, 0.0088, 0.2040, 0.0545, 0.0628]),
    (None, "wheeze", 14.3511, 2, True, BY_WHEEZE),
    ("smoking", None, 25.1257, 2, True, BY_SMOKING),
    ("smoking", "smoking", 1.6483, 0, True, BY_SMOKING),
    ("smoking", "wheeze", 2.9101, 0, True, [0.2603, 0.0343, 0.2705, 0.0163, 0.0053, 0.0267, 0.1342, 0.0351, 0.2173]),
    ("wheeze", None, 23.4774, 2, False, [0.4797, 0.0686, 0.0706, 0.0335, 0.0117, 0.0083, 0.2134, 0.0543, 0.0599]),
    ("wheeze", "smoking", 0, 0, False, [0.4831, 0.0697, 0.0723, 0.0334, 0.0118, 0.0083, 0.2101, 0.0531, 0.0582]),
    ("wheeze", "wheeze", 0.4657, 0, True, BY_WHEEZE),
]  # fmt: skip


@pytest.mark.parametrize(("smoking", "wheeze", "g2", "df", "on_boundary", "expected"), SIX_CITIES)
def test_six_cities(smoking, wheeze, g2, df, on_boundary, expected, recwarn):
    model = SupplementedMarginsModel(missingness={"smoking": smoking, "wheeze": wheeze})
    results = fit(model, "six_cities")
    close([results.deviance, *results.probabilities], [g2, *expected])
    assert results.df_resid == df
    assert [each.category for each in recwarn] == [BoundaryWarning] * on_boundary


def test_worst_case_bounds():
    everyone, both = datasets.load_crime_all(), [("first", "second")]
    assert_allclose(stats.bounds(everyone).loc["second", "victim"], [100 / 756, 257 / 756])
    assert_allclose(stats.bounds(everyone, both).iloc[0], [392 / 756, 571 / 756])
    assert_allclose(stats.bounds(datasets.load_crime(), both).iloc[0], [392 / 641, 456 / 641])
    wheeze = stats.bounds(datasets.load_six_cities(), ["wheeze"])
    assert_allclose(wheeze.iloc[0], [455 / 1138, 962 / 1138])
