import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.inter_rater import aggregate_raters, fleiss_kappa

from skcat import Table
from skcat.exceptions import DataWarning
from skcat.stats import agreement, estimate

pytestmark = pytest.mark.filterwarnings("error")

# Krippendorff's twelve units and four raters, as in Gwet (2014). A dot is no rating.
UNITS = "11.1 2232 3333 3333 2222 1234 4444 1121 2222 .555 ..11 ..3."
RATINGS = pd.DataFrame(
    [[np.nan if mark == "." else int(mark) for mark in unit] for unit in UNITS.split()],
    columns=list("abcd"),
)
# The estimates and standard errors of R's irrCAC.
PUBLISHED = {
    None: (
        [0.81818, 0.76117, 0.77544, 0.77273, 0.74342],
        [0.12561, 0.15302, 0.14295, 0.14472, 0.14557],
    ),
    "quadratic": (
        [0.97538, 0.86494, 0.91400, 0.90152, 0.84911],
        [0.09062, 0.14603, 0.10396, 0.11089, 0.12913],
    ),
}


def crowd(n_subjects=60, n_raters=7, gaps=0.5):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n_subjects, 1)) + 0.6 * rng.normal(size=(n_subjects, n_raters))
    return (
        pd.DataFrame(np.digitize(z, [-0.5, 0.7])).mask(rng.random(z.shape) < gaps).add_prefix("r")
    )


def agreement_of_few(X, **options):
    with pytest.warns(DataWarning, match="intervals can be far too short"):
        return agreement(X, **options)


@pytest.mark.parametrize("weights", PUBLISHED)
def test_the_published_example(weights):
    found = agreement_of_few(RATINGS, weights=weights)
    names = "percent fleiss_kappa gwet_ac brennan_prediger krippendorff_alpha"
    assert list(found.index) == names.split()
    assert_allclose(found[["estimate", "se"]].T, PUBLISHED[weights], atol=6e-6)
    assert (found["upper"] == 1).all()


def test_complete_ratings_have_fleiss_kappa():
    X = crowd(gaps=0)
    found = agreement(X).loc["fleiss_kappa"]
    assert_allclose(found["estimate"], fleiss_kappa(aggregate_raters(X)[0]))
    assert_allclose(found["se"], estimate(X, "fleiss_kappa")["se"].item() * np.sqrt(60 / 59))


def test_every_layout_of_the_same_ratings_agrees():
    X = crowd()
    expected = agreement(X, weights="linear")
    long = X.rename_axis("subject").reset_index().melt("subject", var_name="rater").dropna()
    long["site"] = long["subject"] % 2
    table = Table.from_long(long, subject="subject", time="rater", response="value", by="site")
    counted = X.value_counts(dropna=False).reset_index()
    words = X.map({0: "low", 1: "mid", 2: "high"}.get)
    distances = 5 * abs(np.subtract.outer(range(3), range(3)))
    for found in (
        agreement(table, weights="linear"),
        agreement(table, weights="linear", categories=[0, 1, 2]),
        agreement(counted, weights="linear", sample_weight="count"),
        agreement(X.assign(absent=np.nan), weights="linear"),
        agreement(X.to_numpy(), weights=distances),
        agreement(words, weights="linear", categories=["low", "mid", "high"]),
    ):
        assert_allclose(found, expected)
    with pytest.warns(DataWarning, match="order"):
        agreement(words, weights="linear")


def test_an_unused_category_moves_only_the_coefficients_that_count_categories():
    plain = agreement_of_few(RATINGS)["estimate"]
    wider = agreement_of_few(RATINGS, categories=range(1, 7))["estimate"]
    assert list(plain.index[~np.isclose(plain, wider)]) == ["gwet_ac", "brennan_prediger"]
    assert_allclose(wider["brennan_prediger"], (plain["percent"] - 1 / 6) / (5 / 6))


def test_limits_stay_in_range():
    found = agreement_of_few([[0, 1], [1, 0], [0, 1], [1, 0], [1, 1]])
    assert found["lower"].tolist() == [0, -1, -1, -1, -1]


def test_no_disagreement_warns():
    with pytest.warns(DataWarning, match="No two ratings"):
        assert_allclose(agreement([[0, 0], [1, 1], [1, 1]])["estimate"], 1)
    with pytest.warns(DataWarning, match="one category"):
        found = agreement([["no", "no"]] * 5, categories=["no", "yes"])["estimate"]
    assert_allclose(found, [1, np.nan, 1, 1, np.nan])


def test_few_disagreements_or_few_agreements_warn():
    pairs = [[0, 0], [1, 1], [0, 1], [1, 0]]
    with pytest.warns(DataWarning, match="Only 4 of 204 subjects .* disagree"):
        agreement(np.repeat(pairs, [100, 100, 2, 2], axis=0))
    with pytest.warns(DataWarning, match="Only 0 of 40 subjects .* that agree"):
        assert agreement(np.repeat(pairs, [0, 0, 20, 20], axis=0))["se"]["percent"] == 0
    agreement(np.repeat(pairs, [100, 100, 3, 2], axis=0))


def test_counts_of_ratings_warn():
    with pytest.warns(DataWarning, match="counts of the raters"):
        agreement(aggregate_raters(crowd(gaps=0))[0])


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (RATINGS[["a"]], "two or more raters"),
        ([[0, np.nan], [np.nan, 1], [1, np.nan]], "two or more ratings"),
        ([[1, 1]] * 4, "categories="),
        (Table.from_survey(crowd(gaps=0).assign(w=2.5), weights="w"), "survey"),
    ],
)
def test_refusals_name_the_cause(X, cause):
    with pytest.raises(ValueError, match=cause):
        agreement(X)


def test_all_pairs_of_a_crowd_within_groups_are_each_pair_alone():
    X = crowd(300, 5).assign(group=np.arange(300) % 2)
    options = {"strata": "group", "missing": "available"}
    with warnings.catch_warnings(action="ignore"):
        together = estimate(X, "kappa", "pairs", **options)
    for group, pair in [(0, ["r0", "r3"]), (1, ["r2", "r4"])]:
        rows = X.loc[X["group"] == group, pair].dropna()
        shares = pd.crosstab(*(rows[name] for name in pair), normalize=True).to_numpy()
        chance = shares.sum(axis=0) @ shares.sum(axis=1)
        kappa = (shares.trace() - chance) / (1 - chance)
        assert_allclose(together["estimate"][group, ":".join(pair), "kappa"], kappa)
