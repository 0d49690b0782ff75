"""What `estimate` and the summary say of intervals and answers that would mislead."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.inter_rater import fleiss_kappa

from skcat import MarginalModel, Table
from skcat.exceptions import DataWarning
from skcat.stats import agreement, estimate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("counts", "measure", "fault"),
    [
        ([0, 30], "probabilities", "no width"),
        ([[60, 0], [55, 0]], "difference_of_proportions", "no width"),
        ([[25, 0], [0, 25]], "kappa", "no width"),
        ([[24, 1], [0, 25]], "kappa", "range"),
        ([1, 49], "probabilities", "range"),
        ([1, 49], "mean", "range"),
        ([4, 496], "probabilities", "small counts"),
        ([[95, 5], [100, 0]], "difference_of_proportions", "small counts"),
        ([[70, 30], [10, 0]], "difference_of_proportions", "small counts"),
    ],
)
def test_a_wald_interval_that_cannot_be_trusted(counts, measure, fault):
    with pytest.warns(DataWarning, match=fault):
        estimate(Table(counts), measure)


def test_sound_intervals_are_silent():
    assert estimate(Table([15, 485]), "probabilities")["lower"].min() > 0
    assert estimate(Table([40]), "probabilities")["se"].item() == 0
    rng = np.random.default_rng(0)
    z = 0.9 * rng.normal(size=(600, 1)) + 0.44 * rng.normal(size=(600, 2))
    answers = pd.DataFrame(np.digitize(z, [-1.3, -0.5, 0.5, 1.3]))
    assert (pd.crosstab(answers[0], answers[1]) == 0).any(axis=None)
    for measure in ("correlation", "kappa", "tau_b", "cronbach_alpha"):
        assert estimate(answers, measure)["se"].item() > 0


def test_a_survey_interval_that_leaves_the_range():
    rows = pd.DataFrame({"school": np.repeat(range(12), 40), "w": 3.5, "y": 0})
    rows.loc[:19, "y"] = 1
    with pytest.warns(DataWarning, match="range"):
        estimate(Table.from_survey(rows, weights="w", cluster="school"), "probabilities", ["y"])


@pytest.mark.parametrize(("events", "is_noted"), [(0, True), (20, False)])
def test_the_summary_notes_an_arm_with_no_events(events, is_noted):
    table = Table([[95, 5], [100 - events, events]], ["arm", "event"])
    model = MarginalModel(["event"], measure="mean", formula="arm", strata="arm")
    with warnings.catch_warnings(action="ignore"):
        text = " ".join(str(model.fit(table).summary()).split())
    assert ("can be too short" in text) == is_noted


def ratings(n_raters):
    rng = np.random.default_rng(5)
    guesses = rng.integers(3, size=(80, n_raters))
    truth = rng.integers(3, size=(80, 1))
    return pd.DataFrame(np.where(rng.random(guesses.shape) < 0.7, truth, guesses)).add_prefix("r")


def test_counts_of_ratings_and_the_remedy():
    X = pd.DataFrame({f"grade {k}": (ratings(4) == k).sum(axis=1) for k in range(3)})
    with pytest.warns(DataWarning, match="counts of the raters") as caught:
        estimate(X, "fleiss_kappa")
    remedy = re.search(r"use (X\..*)\.$", str(caught[0].message))[1]
    found = estimate(eval(remedy, {"X": X, "pd": pd}), "fleiss_kappa")
    assert_allclose(found["estimate"], fleiss_kappa(X))


def test_raters_who_never_all_meet():
    X = ratings(8).where((np.arange(8) - np.arange(80)[:, None]) % 8 < 3)
    with pytest.warns(DataWarning, match="No row has every.*stats.agreement"):
        estimate(X, "fleiss_kappa", missing="available")
    with pytest.raises(ValueError, match="No row has every") as refusal:
        estimate(X, "fleiss_kappa")
    assert 'missing="available" estimates' not in str(refusal.value)
    assert agreement(X)["lower"].min() > 0


def test_a_surveys_complete_rows_are_counted_without_their_weights():
    X = ratings(3).astype(float).assign(w=np.where(np.arange(80) < 20, 50.0, 1.0))
    X.loc[20:, "r2"] = np.nan
    with pytest.warns(DataWarning, match="Only 20 of 80 individuals"):
        estimate(Table.from_survey(X, weights="w"), "fleiss_kappa", missing="available")


def scale(signs):
    rng = np.random.default_rng(4)
    z = rng.normal(size=(400, 1)) * signs + rng.normal(size=(400, len(signs)))
    return pd.DataFrame(np.digitize(z, [-1, 0, 1]), columns=list("abcde")[: len(signs)])


def test_a_reversed_item_and_the_remedy():
    X = scale([-1, 1, 1, 1])
    with pytest.warns(DataWarning, match="cronbach_alpha: 'a'") as caught:
        MarginalModel(measure="cronbach_alpha").fit(X)
    scores = eval(re.search(r"scores=(.*)\.$", str(caught[0].message))[1])
    right = estimate(X.assign(a=3 - X["a"]), "cronbach_alpha")
    assert_allclose(estimate(X, "cronbach_alpha", scores=scores), right)


def test_half_of_the_items_reversed_and_an_unrelated_one():
    with pytest.warns(DataWarning, match="'b', 'd'"):
        estimate(scale([1, -1, 1, -1]), "cronbach_alpha")
    assert estimate(scale([1, 1, 1, 1, 0]), "cronbach_alpha")["estimate"].item() > 0.5


@pytest.mark.parametrize(("formula", "is_noted"), [("margin*e", True), ("margin + e", False)])
def test_term_tests_say_when_they_depend_on_the_coding(formula, is_noted):
    X = scale([1, 1, 1, 1, 0])[["a", "b", "e"]]
    model = MarginalModel(["a", "b"], measure="mean", formula=formula, strata="e", method="wls")
    assert (
        "reference level" in " ".join(str(model.fit(X).results_.wald_test_terms()).split())
    ) == is_noted
