"""Exact tests against SciPy, and against a list of every table."""

from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
)
from skcat._inference.resampling import enumeration
from skcat._limits import Limit
from skcat.datasets import load_crime, load_vision

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

SIDES = ["two-sided", "greater", "less"]
STATISTICS = ["probability", "likelihood_ratio", "pearson"]
SQUARE = np.array([[2, 2, 0], [0, 1, 2], [1, 0, 1]])
CUBE = np.array([[[3, 1], [0, 2]], [[1, 2], [3, 1]]])
I, J = np.indices((3, 3)).reshape(2, -1)  # noqa: E741
A, B, C = np.indices((2, 2, 2)).reshape(3, -1)
PAIRS = 3 * np.minimum(I, J) + np.maximum(I, J)


def fit(model, counts):
    return model.fit(Table(counts, names=list("abc")[: np.ndim(counts)])).results_


def dummies(*factors):
    return np.vstack([np.unique(factor)[:, None] == factor for factor in factors]).astype(float)


def every_table(counts, rows, offset=0.0):
    """By stars and bars: the tables with these statistics, and their probabilities."""
    counts = np.ravel(counts)
    slots = counts.sum() + len(counts) - 1
    bars = np.array(list(combinations(range(slots), len(counts) - 1)))
    tables = np.diff(bars, prepend=-1, append=slots) - 1
    tables = tables[(np.abs((tables - counts) @ np.transpose(rows)) < 1e-9).all(axis=1)]
    chances = special.softmax((tables * offset - special.gammaln(tables + 1)).sum(axis=1))
    return tables, chances, np.flatnonzero((tables == counts).all(axis=1)).item()


@pytest.fixture
def sampled(monkeypatch):
    """Call to leave no room for enumeration."""
    return lambda: monkeypatch.setattr(enumeration, "ENUMERATION_STEPS", Limit("steps", 0))


@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize(
    "counts",
    [
        [[3, 1], [1, 3]],
        [[0, 5], [7, 1]],
        [[0, 0], [3, 4]],
        [[5, 5], [5, 5]],
        [[300, 2], [1, 280]],
        [[1, 40_000_000], [9, 50_000_000]],
        [[5_829_225, 5_692_693], [5_760_959, 5_760_959]],
        [[250_010_000, 249_990_000], [250_000_000, 250_020_000]],
    ],
)
def test_fisher(counts, alternative):
    test = fit(LoglinearModel(), counts).exact_test(alternative=alternative)
    assert test.method == "enumerated"
    expected = stats.fisher_exact(counts, alternative=alternative).pvalue
    assert test.pvalue == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize("above, below", [(12, 3), (0, 6), (4, 4), (1_003_000, 1_000_000)])
def test_mcnemar(above, below, alternative):
    test = fit(SymmetryFamily(), [[9, above], [below, 2]]).exact_test(alternative=alternative)
    expected = stats.binomtest(above, above + below, alternative=alternative).pvalue
    assert test.pvalue == pytest.approx(expected, rel=1e-8)


def test_a_single_possible_table():
    assert fit(SymmetryFamily(), [[14, 0], [0, 9]]).exact_test().pvalue == 1


def test_job_satisfaction():
    """The 4 × 4 example in R's help for fisher.test, from Agresti (2002)."""
    counts = [[1, 3, 10, 6], [2, 3, 10, 7], [1, 6, 14, 12], [0, 1, 9, 11]]
    test = fit(LoglinearModel(), counts).exact_test(random_state=0)
    assert test.pvalue == pytest.approx(0.7827, abs=0.015)


OFFSET = np.sqrt(np.arange(9.0)) * (I - J) / 3
HOLES = np.eye(3, dtype=bool)
MODELS = {
    "independence": (LoglinearModel(), SQUARE, dummies(I, J), 0),
    "poisson": (LoglinearModel(sampling="poisson"), SQUARE, dummies(I, J), 0),
    "strata": (LoglinearModel(strata="b"), SQUARE, dummies(I, J), 0),
    "offset": (
        LoglinearModel(design=dummies(I, J).T, offset=OFFSET),
        SQUARE,
        dummies(I, J),
        OFFSET,
    ),
    "uniform": (LoglinearModel("a + uniform(b)"), SQUARE, dummies(I), 0),
    "linear": (LoglinearModel("a + b + linear(a):linear(b)"), SQUARE, [*dummies(I, J), I * J], 0),
    "symmetry": (SymmetryFamily(), SQUARE, dummies(PAIRS), 0),
    "conditional": (SymmetryFamily("conditional"), SQUARE, dummies(PAIRS, I < J), 0),
    "diagonals": (
        SymmetryFamily("diagonals"),
        np.array([[1, 3, 1], [0, 0, 1], [1, 3, 0]]),
        dummies(PAIRS, J - I),
        0,
    ),
    "quasi_symmetry": (SymmetryFamily("quasi_symmetry"), SQUARE, dummies(PAIRS, I), 0),
    "zeros": (
        LoglinearModel(structural_zeros=HOLES),
        np.array([[0, 3, 1], [1, 0, 2], [2, 1, 0]]),
        dummies(I, J, I == J),
        0,
    ),
    "chain": (LoglinearModel("a*c + b*c"), CUBE, dummies(2 * A + C, 2 * B + C), 0),
    "mutual": (LoglinearModel(), CUBE, dummies(A, B, C), 0),
    "two_way": (LoglinearModel(".**2"), CUBE, dummies(2 * A + B, 2 * A + C, 2 * B + C), 0),
    "three_way_symmetry": (SymmetryFamily(), CUBE, dummies(A + B + C), 0),
    "logit": (
        GeneralizedLoglinear(["c"], formula="a", strata=["a", "b"]),
        CUBE,
        dummies(2 * A + B, 2 * A + C),
        0,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_every_table(name):
    model, counts, rows, offset = MODELS[name]
    results = fit(model, counts)
    tables, chances, own = every_table(counts, rows, offset)
    assert len(tables) > 1
    fitted = np.zeros(counts.size)
    fitted[~HOLES.ravel() if name == "zeros" else ...] = results.fittedvalues
    tables, fitted = tables[:, fitted > 0], fitted[fitted > 0]
    scores = {
        "probability": -chances,
        "likelihood_ratio": 2 * special.xlogy(tables, tables / fitted).sum(axis=1),
        "pearson": ((tables - fitted) ** 2 / fitted).sum(axis=1),
    }
    for statistic, score in scores.items():
        test = results.exact_test(statistic=statistic)
        assert (test.method, test.n_resamples) == ("enumerated", 0)
        assert test.statistic == pytest.approx(abs(score[own]))
        assert test.pvalue == pytest.approx(chances[score >= score[own] - 1e-9].sum())


def assert_sampling_agrees(results, sampled, n_resamples=20_000, **options):
    exact = results.exact_test(**options)
    sampled()
    test = results.exact_test(n_resamples=n_resamples, random_state=0, **options)
    assert (exact.method, test.method) == ("enumerated", "sampled")
    assert test.statistic == pytest.approx(exact.statistic)
    error = np.sqrt(exact.pvalue * (1 - exact.pvalue) / n_resamples)
    assert 0.001 < exact.pvalue < 0.99
    assert test.pvalue == pytest.approx(exact.pvalue, abs=4 * error)


WIDE = np.array([[4, 5, 1, 2], [2, 3, 4, 1], [3, 1, 0, 5], [0, 2, 1, 2]])
BLOCK = np.array([[[3, 1, 0], [0, 2, 1], [2, 0, 1]], [[1, 2, 2], [3, 1, 0], [0, 1, 0]]])


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize(
    "model, counts",
    [
        (LoglinearModel(), WIDE[:3]),
        (LoglinearModel(), CUBE),
        (LoglinearModel("a*c + b*c"), BLOCK),
        (SymmetryFamily(), WIDE),
        (SymmetryFamily(), CUBE**2),
        (SymmetryFamily(structural_zeros=[(3, 0)]), WIDE),
        (SymmetryFamily("conditional"), WIDE),
        (SymmetryFamily("diagonals"), WIDE**2),
        (SymmetryFamily("conditional", strata="a"), BLOCK),
    ],
)
def test_sampling_agrees_with_enumeration(model, counts, statistic, sampled):
    assert_sampling_agrees(fit(model, counts), sampled, statistic=statistic)


@pytest.mark.parametrize(
    "narrow, wide, counts, options",
    [
        (SymmetryFamily(), SymmetryFamily("conditional"), WIDE, {}),
        (SymmetryFamily(), SymmetryFamily("linear_diagonals"), WIDE, {"alternative": "greater"}),
        (LoglinearModel(), LoglinearModel("a*b + c"), CUBE, {}),
        (LoglinearModel(), LoglinearModel("a*b + c"), CUBE, {"statistic": "pearson"}),
    ],
)
def test_sampling_within_a_wider_model(narrow, wide, counts, options, sampled):
    assert_sampling_agrees(fit(narrow, counts), sampled, 1000, against=fit(wide, counts), **options)


def test_probabilities_with_no_closed_form_are_estimated(sampled):
    counts = WIDE[:3, :3]
    results = fit(LoglinearModel(), counts)
    wider = fit(LoglinearModel("a + b + linear(a):linear(b)"), counts)
    exact = results.exact_test(against=wider)
    sampled()
    test = results.exact_test(against=wider, n_resamples=40_000, random_state=0)
    assert (exact.method, test.method) == ("enumerated", "sampled")
    assert test.statistic == pytest.approx(exact.statistic, abs=0.006)
    # A neighbouring value of nearly equal probability may fall on either side.
    assert test.pvalue == pytest.approx(exact.pvalue, abs=1.1 * exact.statistic)
    with pytest.raises(ValueError, match="too many values"):
        results.exact_test(against=wider, n_resamples=99)


@pytest.mark.parametrize(
    "narrow, wide, counts, rows, added",
    [
        ("a + b", "a + b + linear(a):linear(b)", SQUARE, dummies(I, J), I * J),
        ("a*c + b*c", ".**2", CUBE, dummies(2 * A + C, 2 * B + C), A * B),
    ],
)
def test_one_more_parameter(narrow, wide, counts, rows, added):
    results, wider = fit(LoglinearModel(narrow), counts), fit(LoglinearModel(wide), counts)
    tables, chances, own = every_table(counts, rows)
    values = tables @ added
    totals = defaultdict(float)
    for value, chance in zip(values, chances, strict=True):
        totals[value] += chance

    def pvalue(**options):
        return results.exact_test(against=wider, **options).pvalue

    assert pvalue(alternative="greater") == pytest.approx(chances[values >= values[own]].sum())
    assert pvalue(alternative="less") == pytest.approx(chances[values <= values[own]].sum())
    assert pvalue() == pytest.approx(
        sum(total for total in totals.values() if total <= totals[values[own]] + 1e-12)
    )
    refits = [
        [fit(LoglinearModel(each), table.reshape(counts.shape)) for each in (wide, narrow)]
        for table in tables
    ]
    for statistic, method in [("likelihood_ratio", "lr"), ("pearson", "pearson")]:
        scores = np.array([getattr(w, f"compare_{method}_test")(n)[0] for w, n in refits])
        expected = chances[scores >= scores[own] - 1e-7].sum()
        assert pvalue(statistic=statistic) == pytest.approx(expected)


def test_common_odds_ratio_over_many_strata():
    counts = np.random.default_rng(0).poisson([[[5], [4]], [[4], [5]]], (2, 2, 25))
    chances = np.ones(1)
    for table in counts.T:
        law = stats.hypergeom(table.sum(), table[0].sum(), table[:, 0].sum())
        chances = np.convolve(chances, law.pmf(np.arange(table.sum() + 1)))
    test = fit(LoglinearModel("a*c + b*c"), counts).exact_test(
        against=fit(LoglinearModel(".**2"), counts), alternative="greater"
    )
    assert test.method == "enumerated"
    assert test.pvalue == pytest.approx(chances[counts[0, 0].sum() :].sum())


@pytest.mark.parametrize("coding", ["dummy", "effect"])
def test_greater_follows_the_sign_of_the_parameter(coding):
    counts = 5 * CUBE + 1
    wider = fit(LoglinearModel("saturated", coding=coding), counts)
    test = fit(LoglinearModel(".**2"), counts).exact_test(against=wider, alternative="greater")
    assert (test.pvalue < 0.5) == (wider.params.iloc[-1] > 0)


def test_wider_model_with_columns_in_another_order():
    records = Table(BLOCK, names=list("abc")).to_records()
    results = LoglinearModel().fit(records).results_
    first, second = (
        results.exact_test(against=LoglinearModel("a*b + c").fit(records[order]).results_).pvalue
        for order in (list("abc"), list("cab"))
    )
    assert first == pytest.approx(second)
    assert first == pytest.approx(fit(LoglinearModel(), BLOCK.sum(axis=2)).exact_test().pvalue)


def test_wider_model_that_is_not_loglinear():
    counts = SQUARE + 1
    results, wider = fit(SymmetryFamily(), counts), fit(MarginalHomogeneity(), counts)
    test = results.exact_test(against=wider, statistic="likelihood_ratio")
    assert test.statistic == pytest.approx(wider.compare_lr_test(results).statistic)
    with pytest.raises(ValueError, match="not loglinear"):
        results.exact_test(against=wider)


def test_the_method_of_estimation_makes_no_difference():
    first, second = (fit(LoglinearModel(method=each), SQUARE + 1) for each in ("ml", "wls"))
    assert first.exact_test(statistic="pearson") == second.exact_test(statistic="pearson")


def test_large_counts_are_sampled_and_near_chi_square():
    results = SymmetryFamily("conditional").fit(load_vision()).results_
    test = results.exact_test(statistic="pearson", random_state=0)
    assert test.method == "sampled"
    assert test.pvalue == pytest.approx(results.gof.pvalue["pearson"], abs=0.02)
    assert test == results.exact_test(statistic="pearson", random_state=0)


def test_a_table_too_large_to_list():
    records = pd.DataFrame(np.random.default_rng(0).integers(3, size=(60, 45))).add_prefix("v")
    records["v1"] = records["v0"]
    wider = LoglinearModel("v0*v1 + .").fit(records).results_
    test = (
        LoglinearModel()
        .fit(records)
        .results_.exact_test(against=wider, n_resamples=19, random_state=0)
    )
    assert (test.method, test.pvalue) == ("sampled", 0.05)


@pytest.mark.parametrize(
    "model, table, options, message",
    [
        (MarginalHomogeneity(), load_vision(), {}, "loglinear.*bootstrap"),
        (SymmetryFamily("quasi_independence"), load_vision(), {}, "Too many.*bootstrap"),
        (SupplementedMarginsModel(SymmetryFamily()), load_crime(), {}, "missing values"),
        (LoglinearModel(), Table([[1.5, 2], [3, 4]]), {}, "whole counts.*1.5"),
        (LoglinearModel(), Table(SQUARE), {"alternative": "less"}, "single direction"),
        (LoglinearModel(), Table(SQUARE), {"alternative": "up"}, "alternative must"),
        (LoglinearModel(), Table(SQUARE), {"statistic": "wald"}, "statistic must"),
        (LoglinearModel(), Table(SQUARE), {"n_resamples": 0}, "n_resamples must"),
    ],
)
def test_refusals(model, table, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(table).results_.exact_test(**options)


def test_a_better_fit_with_more_parameters_need_not_be_nested():
    counts = [[[9, 8], [1, 2]], [[2, 1], [8, 9]]]
    other = fit(LoglinearModel("a*b + b*c"), counts)
    with pytest.raises(ValueError, match="not nested"):
        fit(LoglinearModel("a*c + b"), counts).exact_test(against=other)
