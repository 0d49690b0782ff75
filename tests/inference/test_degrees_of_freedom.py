"""Degrees of freedom count the constraints on what can be observed, whatever hides the rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
)
from skcat.datasets import load_crime, load_mobility, load_vision
from skcat.model_selection import compare

pytestmark = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)
SEEN = [[40, 30, 20], [25, 30, 35]]
# b is never asked when a = 2.
FILTERED = Table([*SEEN, [0, 0, 0]], ["a", "b"]).supplement("a", [0, 0, 90])
NO_ASSOCIATION = MarginalModel([("a", "b")], measure="local_log_odds_ratios", formula="0")


def independence(counts):
    test = stats.chi2_contingency(counts, correction=False, lambda_=0)
    return np.array([test.statistic, test.dof])


def with_gaps(model, counts, **options):
    rows = pd.DataFrame(list(counts), dtype="Int64").rename(columns=dict(enumerate("abc")))
    wrapper = SupplementedMarginsModel(model, **options)
    return wrapper.fit(rows, sample_weight=list(counts.values())).results_


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
@pytest.mark.parametrize("model", [LoglinearModel(), NO_ASSOCIATION], ids=["joint", "margins"])
def test_a_group_that_never_answers_adds_no_degrees_of_freedom(model, sampling):
    results = SupplementedMarginsModel(model, sampling=sampling).fit(FILTERED).results_
    statistic, df = independence(SEEN)
    assert (results.deviance, results.df_resid, results.df_nominal) == pytest.approx(
        (statistic, df, 4), rel=1e-6
    )
    assert results.deviance_pvalue == pytest.approx(stats.chi2.sf(statistic, df), rel=1e-5)


def test_a_question_that_routes_people_to_others():
    first, second = np.array([[30, 12, 9], [14, 25, 20]]), np.array([[22, 9], [10, 31]])
    counts = {(a, b, None): n for (a, b), n in np.ndenumerate(first)}
    counts |= {(a + 2, None, c): n for (a, c), n in np.ndenumerate(second)}
    results = with_gaps(LoglinearModel(), counts)
    expected = independence(first) + independence(second)
    assert_allclose([results.deviance, results.df_resid], expected, rtol=1e-6)


def test_a_filtered_group_counts_as_one_however_finely_it_is_split():
    rng = np.random.default_rng(0)
    seen, hidden = rng.poisson(2, (2, 12, 2)) + 1, np.ones(12, dtype=int)
    counts = dict(np.ndenumerate(seen)) | {(2, b, None): n for b, n in enumerate(hidden)}
    counts |= {(a, b, None): 1 for a, b in np.ndindex(2, 12)}
    # Of the 36 combinations of a and b, c is seen in 24.
    assert with_gaps(LoglinearModel("a*b + c"), counts).df_resid == 23


def test_a_conditional_test_under_a_filter():
    narrow, wide = (
        SupplementedMarginsModel(LoglinearModel(each)).fit(FILTERED).results_
        for each in ("a + b", "a*b")
    )
    test = wide.compare_lr_test(narrow)
    assert_allclose([test.statistic, test.df], independence(SEEN), rtol=1e-6)


def test_a_large_hidden_group_voids_constraints_on_margins_and_a_small_one_does_not():
    seen = [[400, 100, 150], [110, 300, 160], [0, 0, 0]]
    large, small = (
        SupplementedMarginsModel(MarginalHomogeneity()).fit(
            Table(seen, ["a", "b"]).supplement("a", [0, 0, size])
        )
        for size in (600, 3)
    )
    assert (large.results_.df_resid, small.results_.df_resid) == (0, 2)
    assert large.results_.deviance == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
@pytest.mark.parametrize("formula", ["a*b + a*y", "a*b + y + linear(a):y", "a*b + a*y + b*y"])
def test_an_empty_stratum_gives_every_statement_the_same_criteria(formula, sampling):
    table = Table([[[20, 10], [12, 18]], [[15, 16], [0, 0]]], ["a", "b", "y"])
    options = {"strata": ["a", "b"], "sampling": sampling}
    logit = GeneralizedLoglinear(["y"], formula="a + b" if "b*y" in formula else "a", **options)
    frame = compare([logit, LoglinearModel(formula, **options)], table)
    columns = frame[["deviance", "df_resid", "aic", "bic"]].to_numpy(dtype=float)
    assert_allclose(columns[0], columns[1], atol=1e-6)


def test_a_design_does_not_take_an_empty_stratum_for_counts_of_zero():
    table = Table([[[20, 10], [12, 18]], [[15, 16], [0, 0]]], ["a", "b", "y"])
    a, b, y = np.indices((2, 2, 2)).reshape(3, -1)
    design = np.column_stack([np.ones(8), a, b, y])
    results = LoglinearModel(design=design, strata=["a", "b"]).fit(table).results_
    expected = independence([[20, 10], [12, 18], [15, 16]])
    assert_allclose([results.deviance, results.df_resid], expected, rtol=1e-6)
    assert results.df_model == 1


@pytest.mark.parametrize("columns", [["a", "b"], ["b", "a"]])
@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [2, 0, 3, 1]])
def test_a_conditional_test_does_not_depend_on_any_order(columns, labels):
    X = Table([[5, 3, 2, 1], [0, 6, 2, 2], [0, 0, 7, 4], [0, 0, 0, 3]], ["a", "b"]).to_records()
    wide = SymmetryFamily("quasi_symmetry", categories=dict.fromkeys("ab", labels))
    assert wide.fit(X[columns]).results_.compare_lr_test(SymmetryFamily().fit(X).results_).df == 3


def test_a_conditional_test_of_reordered_chains():
    counts = np.random.default_rng(3).poisson(4, (3, 2, 4))
    counts[0, 1] = 0
    X = Table(counts, list("abc")).to_records()
    narrow, wide = LoglinearModel("a + b*c").fit(X).results_, LoglinearModel("a*b + b*c")
    assert wide.fit(X[list("cab")]).results_.compare_lr_test(narrow).df == 2


REPEATED = {
    "log probabilities": (MarginalHomogeneity(measure="log_probabilities"), MarginalHomogeneity()),
    "two scales": (
        SimultaneousModel([MarginalHomogeneity(), MarginalHomogeneity(measure="logits")]),
        MarginalHomogeneity(),
    ),
    "implied by the joint part": (
        SimultaneousModel([SymmetryFamily(), MarginalHomogeneity()]),
        SymmetryFamily(),
    ),
    "no association": (
        SimultaneousModel(
            [MarginalModel(measure=m, formula="0") for m in ("local_log_odds_ratios", "gamma")]
        ),
        LoglinearModel(),
    ),
}


@pytest.mark.parametrize("name", REPEATED)
def test_least_squares_drops_constraints_that_repeat_only_on_the_model(name):
    model, plain = REPEATED[name]
    table = Table([[60, 42, 51], [38, 55, 47], [49, 61, 58]])
    results = model.set_params(method="wls").fit(table).results_
    expected = plain.fit(table).results_
    assert results.df_resid == results.df_nominal == expected.df_resid
    assert results.gof.statistic["wald"] == pytest.approx(expected.deviance, rel=0.05)
    assert_allclose(results.probabilities_se, expected.probabilities_se, rtol=0.1)


@pytest.mark.parametrize("table", [load_vision(), load_mobility()])
def test_redundant_constraints_leave_standard_errors_alone(table):
    results = MarginalHomogeneity(measure="log_probabilities", method="wls").fit(table).results_
    plain = MarginalHomogeneity().fit(table).results_
    assert_allclose(results.bse, plain.bse / plain.params, rtol=0.03)


@pytest.mark.parametrize("method", ["wls", "two_stage"])
def test_redundant_constraints_with_gaps(method):
    model = SupplementedMarginsModel(
        MarginalHomogeneity(measure="log_probabilities"), method=method
    )
    results = model.fit(load_crime()).results_
    plain = SupplementedMarginsModel(MarginalHomogeneity()).fit(load_crime()).results_
    assert results.df_resid == 1
    assert_allclose(results.bse, plain.bse / plain.params, rtol=0.05)
