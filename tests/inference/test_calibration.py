"""Faults that the calibration grid found, and the grid's own power to find them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from skcat import LoglinearModel, MarginalHomogeneity, SupplementedMarginsModel, Table
from skcat.exceptions import DataWarning
from tests.benchmarks.calibration import Row, pvalue, ratio
from tests.benchmarks.calibration.report import Report
from tests.benchmarks.calibration.row import find_rows
from tests.benchmarks.calibration.running import run

COMPLETE = Table([[60, 20], [20, 60]], ["a", "b"])


def failures(row, stage, replicates=20):
    return list(Report([run(row, stage, replicates)]).failures())


@pytest.mark.parametrize(
    "words",
    [
        # The Wald test of fit was linearised at cells that no pattern observes.
        "options chain rotating poisson",
        # Rounding in a large fit's total was taken for a better fit than a wider model's.
        "families simultaneous method=ml mar, multinomial",
        "surveys two-way table",
        "orders means across groups",
    ],
)
def test_rows_hold_in_the_limit(words):
    assert failures(find_rows(words.split())[0], "limit") == []


def test_the_limit_shows_standard_errors_that_are_slightly_short():
    (row,) = find_rows(["without_a_model", "kappa"])

    def inflated(sample):
        return [figure._replace(pvalue=figure.pvalue**1.03) for figure in row.figures(sample)]

    assert failures(row, "limit") == []
    assert failures(replace(row, figures=inflated), "limit") != []


@pytest.mark.parametrize(
    ("stage", "rate", "warns", "fails"),
    [
        ("large", 0.05, False, False),
        ("large", 0.2, False, True),
        ("large", 0.2, True, True),
        ("small", 0.08, False, False),
        ("small", 0.3, False, True),
        ("small", 0.3, True, False),
        ("small", 0.0001, False, True),
    ],
)
def test_verdicts(stage, rate, warns, fails):
    def figures(uniform):
        if warns:
            warnings.warn("The fit did not converge.", DataWarning, stacklevel=1)
        return pvalue("test", uniform ** (np.log(0.05) / np.log(rate))) + ratio("equals", 1, 1)

    row = Row("group", "name", lambda rng, size: rng.random(), figures)
    assert bool(failures(row, stage, 100)) == fails


def test_a_row_that_gives_nothing_fails():
    row = Row("group", "name", lambda rng, size: None, lambda sample: pvalue("test", np.nan))
    assert failures(row, "large") != []
    assert failures(row, "small") != []


@pytest.mark.parametrize(
    ("wrong", "right", "fails"),
    [("interval", "fit", False), ("fit", "interval", True), ("interval", "interval", True)],
)
def test_a_warning_sets_aside_only_what_it_speaks_of(wrong, right, fails):
    def figures(uniform):
        warnings.warn("The Wald intervals can be too short.", DataWarning, stacklevel=1)
        return pvalue("wrong", 0.001, kind=wrong) + pvalue("right", uniform, kind=right)

    row = Row("group", "name", lambda rng, size: rng.random(), figures)
    assert bool(failures(row, "small")) == fails


@pytest.mark.parametrize(("factor", "fails"), [(1.01, False), (1.1, True), (np.nan, True)])
def test_two_ways_to_one_number_must_agree(factor, fails):
    row = Row("group", "name", lambda rng, size: rng.random(), lambda x: ratio("r", factor * x, x))
    assert bool(failures(row, "small")) == fails


@pytest.mark.parametrize("model", [MarginalHomogeneity(), LoglinearModel()])
@pytest.mark.parametrize("options", [{"method": "wls"}, {"information": "expected"}])
def test_what_needs_gaps_completely_at_random_says_so(model, options):
    uneven = COMPLETE.supplement("a", [10, 70])
    with pytest.warns(DataWarning, match="completely at random"):
        fitted = SupplementedMarginsModel(model, **options).fit(uneven)
    assert "do not seem to be missing" in " ".join(str(fitted.summary()).split())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SupplementedMarginsModel(model, **options).fit(COMPLETE.supplement("a", [38, 42]))
        SupplementedMarginsModel(model, method="two_stage").fit(uneven)


def test_events_of_unknown_kind_lower_the_rates():
    X = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [1, np.nan], [np.nan, np.nan]])
    with pytest.warns(DataWarning, match="too low by 20.0%"):
        SupplementedMarginsModel(sampling="poisson").fit(X, sample_weight=[8, 8, 8, 8, 8, 10])


@pytest.mark.parametrize("measure", ["kappa", "gamma", "entropy"])
def test_a_measure_that_the_model_hardly_moves_has_no_huge_residual_in_silence(measure):
    rng, shares = np.random.default_rng(0), np.array([6, 2, 2, 2, 5, 2, 2, 2, 7]) / 30
    for counts in rng.multinomial(2_000, shares, size=10):
        results = MarginalHomogeneity().fit(Table(counts.reshape(3, 3))).results_
        with warnings.catch_warnings(record=True, action="always") as caught:
            residual = results.measure(measure, [(0, 1)])["resid_adjusted"].item()
        # To the first order, no residual's square is above X².
        is_huge = abs(residual) > np.sqrt(results.pearson_chi2) + 0.5
        assert not is_huge or "not standard normal" in str(caught[0].message)
