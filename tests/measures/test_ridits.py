"""Compared variables share their ridits; otherwise each has its own."""

import numpy as np
from pytest import approx
from scipy import stats

from skcat import MarginalHomogeneity, Table
from skcat.stats import estimate

COUNTS = np.array([[10, 30, 5], [2, 10, 30], [1, 2, 10]])
RIDITS = {"x0": "ridit", "x1": "ridit"}


def test_means_are_compared_on_pooled_ridits():
    pooled = COUNTS.sum(axis=0) + COUNTS.sum(axis=1)
    by_hand = dict.fromkeys(RIDITS, (np.cumsum(pooled) - pooled / 2) / pooled.sum())
    fits = [
        MarginalHomogeneity(measure="mean", scores=s).fit(Table(COUNTS)) for s in (RIDITS, by_hand)
    ]
    assert fits[0].results_.deviance == approx(fits[1].results_.deviance)
    assert fits[0].results_.deviance > 40


def test_the_correlation_of_own_ridits_is_spearmans():
    records = Table(COUNTS).to_records().astype(int)
    spearman = stats.spearmanr(records["x0"], records["x1"]).statistic
    assert estimate(Table(COUNTS), "correlation", scores=RIDITS).estimate.item() == approx(spearman)
