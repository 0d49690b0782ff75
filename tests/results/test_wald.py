import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from skcat import ConstraintFitter, LoglinearModel, MarginalHomogeneity, MarginalModel, Table
from skcat.datasets import load_vision
from skcat.exceptions import BoundaryWarning

COUNTS = np.array([[20, 11, 9], [14, 30, 12], [6, 17, 25]])
TABLE = Table(COUNTS, ["a", "b"], {"a": list("uvw"), "b": list("xyz")})
R = np.random.default_rng(0).normal(size=(3, 9))


@pytest.fixture(scope="module")
def ours():
    return LoglinearModel("a*b", sampling="poisson").fit(TABLE).results_


@pytest.fixture(scope="module")
def glm():
    # A saturated GLM has no residual degrees of freedom, and statsmodels divides by them.
    with warnings.catch_warnings(action="ignore"):
        return GLM.from_formula("count ~ a*b", TABLE.to_frame(), family=Poisson()).fit(tol=1e-13)


@pytest.mark.parametrize(
    "hypothesis",
    [
        R,
        R[0],
        (R, [1.0, 2.0, -1.0]),
        "a[T.v]:b[T.y] = 0",
        "a[T.v]",
        "a[T.v] = a[T.w] = b[T.y]",
        "2 * (a[T.v] - b[T.z]) / 3 = -0.5 + Intercept, a[T.w]:b[T.z] = 1e-1",
        ["a[T.v]:b[T.y] = a[T.w]:b[T.z]", "b[T.y] = 1"],
    ],
)
def test_agrees_with_a_poisson_glm(ours, glm, hypothesis):
    assert list(ours.params.index) == list(glm.params.index)
    mine, theirs = ours.t_test(hypothesis), glm.t_test(hypothesis)
    assert isinstance(mine, ContrastResults)
    assert_allclose(mine.summary_frame(), theirs.summary_frame(), rtol=1e-5)
    assert "P>|z|" in str(mine)
    mine, theirs = ours.wald_test(hypothesis), glm.wald_test(hypothesis, scalar=True)
    assert_allclose(
        [mine.statistic, mine.pvalue, mine.df],
        [theirs.statistic, theirs.pvalue, theirs.df_denom],
        rtol=1e-5,
    )
    assert "chi2" in str(mine)


@pytest.mark.parametrize(
    "options",
    [{}, {"skip_single": True}, {"combine_terms": ["b"], "extra_constraints": [("R", R)]}],
)
def test_terms_agree_with_a_poisson_glm(ours, glm, options):
    mine = ours.wald_test_terms(**options)
    theirs = glm.wald_test_terms(scalar=True, **options).table
    assert isinstance(mine, WaldTestResults)
    assert list(mine.table.index) == list(theirs.index)
    assert_allclose(mine.table, theirs[mine.table.columns].astype(float), rtol=1e-5)
    assert "a:b" in str(mine)


def test_one_test_gives_plain_numbers(ours):
    for test in (ours.t_test("a[T.v]"), ours.wald_test(R)):
        assert type(test.statistic) is type(test.pvalue) is float


def test_pandas_objects_are_matched_by_name(ours):
    weights = pd.Series({"b[T.z]": 1.0, "a[T.v]": -1.0})
    assert ours.t_test(weights).statistic == ours.t_test("b[T.z] = a[T.v]").statistic


def test_another_covariance(ours):
    test = ours.wald_test(R, cov_p=4 * ours.cov_params())
    assert_allclose(test.statistic, ours.wald_test(R).statistic / 4)


def test_scale_and_redundant_rows_change_nothing(ours):
    test = ours.wald_test(np.vstack([R * [[1e9], [1], [1e-9]], R[0] + R[1]]))
    assert_allclose([test.statistic, test.df], [ours.wald_test(R).statistic, 3])


def test_a_nan_parameter_reaches_only_its_own_tests():
    with pytest.warns(BoundaryWarning):
        results = LoglinearModel("x0*x1").fit(Table([[8, 5, 3], [4, 9, 0]])).results_
    tests = results.t_test(["x0[T.1]:x1[T.1]", "x0[T.1]:x1[T.2]"])
    z = np.log(8 * 9 / (5 * 4)) / np.sqrt(1 / 8 + 1 / 9 + 1 / 5 + 1 / 4)
    assert_allclose(tests.statistic, [z, np.nan])
    assert_allclose(results.wald_test("x0[T.1]:x1[T.1]").statistic, z**2)
    table = results.wald_test_terms().table
    assert list(table.index[table["pvalue"].isna()]) == ["x0:x1"]


def test_probabilities_that_sum_to_one():
    counts = np.array([12, 30, 21, 17])
    results = ConstraintFitter().fit(Table(counts)).results_
    test = results.wald_test((np.eye(4), 0.25))
    assert_allclose([test.statistic, test.df], [((counts - 20) ** 2 / counts).sum(), 3])
    assert np.isnan(results.wald_test(np.eye(4)).statistic)
    for total in (0, 1):
        assert np.isnan(results.t_test((np.ones(4), total)).statistic)
        assert np.isnan(results.wald_test((np.ones(4), total)).pvalue)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", ["ml", "gee", "mdi"])
def test_a_parameter_that_the_design_fixes(seed, method):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(97, [0.2, 0.3, 0.5], size=3)
    results = LoglinearModel(strata="x0", method=method).fit(Table(counts)).results_
    assert np.isnan(results.t_test("x0[T.1] = 1").statistic)
    assert np.isnan(results.wald_test_terms().table.loc["x0", "statistic"])


def test_names_that_look_like_arithmetic():
    labels = ["a - b", "a", "x, y = (z)", "7"]
    results = ConstraintFitter().fit(Table([12, 30, 21, 17], ["v"], {"v": labels})).results_
    assert_allclose(results.t_test("a - b - x, y = (z) = `7`").effect, (12 - 21 - 17) / 80)
    assert_allclose(results.t_test("7 = 0.5").effect, 17 / 80)
    with pytest.raises(ValueError, match="both a number and a parameter"):
        results.t_test("a = 7")


def test_equal_means_is_the_wald_test_of_fit():
    free = MarginalModel(measure="mean", formula="0 + margin").fit(load_vision()).results_
    equal = MarginalHomogeneity(measure="mean").fit(load_vision()).results_
    test = free.wald_test("margin[right] = margin[left]")
    assert_allclose(test.statistic, equal.gof.statistic["wald"])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("a[T.q] = 0", "not among the parameters"),
        ("print('hello')", "not among the parameters"),
        ("a[T.v] * b[T.y]", "not linear"),
        ("a[T.v] ** 2", "missing or out of place"),
        ("a[T.v] =", "missing or out of place"),
        ("a[T.v] b[T.y]", "must follow"),
        ("", "missing or out of place"),
        ("a[T.v] / 0", "NaN or infinite"),
        ("1 = 2", "none of the parameters"),
        ([1, 2], "each of the 9 parameters"),
        ((R, [1, 2]), "q has 2 values"),
        (["a[T.v]", 1], "must be a vector"),
    ],
)
def test_bad_hypotheses(ours, hypothesis, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ours.wald_test(hypothesis)


def test_a_model_without_parameters():
    results = MarginalModel(measure="kappa", formula="0").fit(load_vision()).results_
    assert results.wald_test_terms().table.empty
    with pytest.raises(ValueError, match="no parameters"):
        results.t_test([])
