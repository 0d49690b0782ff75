"""Fleiss' kappa, and all pairs of variables as margins."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.inter_rater import aggregate_raters, fleiss_kappa

from skcat import GeneralizedLoglinear, MarginalHomogeneity, MarginalModel
from skcat.model_selection import margin_scorer
from skcat.stats import estimate

RNG = np.random.default_rng(0)
TRUTH = RNG.integers(3, size=(300, 1))
RATINGS = pd.DataFrame(
    np.where(RNG.random((300, 4)) < 0.5, TRUTH, RNG.integers(3, size=(300, 4))), columns=[*"abcd"]
)


def peer(ratings):
    return fleiss_kappa(aggregate_raters(np.asarray(ratings))[0])


def test_fleiss_kappa_is_statsmodels_with_the_jackknifes_error():
    ratings = RATINGS.assign(d=RATINGS["d"].clip(lower=1))  # one rater never says 0
    row = estimate(ratings, "fleiss_kappa").iloc[0]
    assert row["estimate"] == pytest.approx(peer(ratings))
    left_out = [peer(np.delete(ratings.to_numpy(), k, axis=0)) for k in range(300)]
    assert row["se"] == pytest.approx(np.std(left_out) * 299**0.5, rel=0.01)


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
def test_a_model_of_fleiss_kappa(sampling):
    model = MarginalModel(measure="fleiss_kappa", formula="0", offset=[0.2], sampling=sampling)
    results = model.fit(RATINGS).results_
    assert results.converged
    assert_allclose(results.measure()[["observed", "fitted"]], [[peer(RATINGS), 0.2]])
    row = estimate(RATINGS, "fleiss_kappa").iloc[0]
    assert results.gof.statistic["wald"] == pytest.approx(((row.estimate - 0.2) / row.se) ** 2)


def test_fleiss_kappa_needs_several_raters_and_some_variety():
    with pytest.raises(ValueError, match="raters together"):
        estimate(RATINGS, "fleiss_kappa", ["a", "b"])
    alike = estimate(RATINGS * 0, "fleiss_kappa", categories=dict.fromkeys("abcd", (0, 1)))
    assert alike.isna().all(axis=None)


@pytest.mark.parametrize(
    ("family", "measure"),
    [
        (MarginalHomogeneity, "kappa"),
        (MarginalModel, "gamma"),
        (GeneralizedLoglinear, "local_log_odds_ratios"),
    ],
)
def test_pairs_leave_out_the_strata(family, measure):
    listed = list(combinations("acd", 2))
    short, long = (
        family(margins=margins, measure=measure, strata="b").fit(RATINGS)
        for margins in ("pairs", listed)
    )
    assert short.results_.deviance == long.results_.deviance
    pd.testing.assert_frame_equal(
        short.results_.measure("tau_b", "pairs"), long.results_.measure("tau_b", listed)
    )
    assert margin_scorer("pairs")(short, RATINGS) == margin_scorer(listed)(short, RATINGS)


def test_a_variable_may_be_named_pairs():
    frame = estimate(RATINGS.rename(columns={"a": "pairs"}), "mean", "pairs")
    assert frame["estimate"].tolist() == pytest.approx([RATINGS["a"].mean()])
    with pytest.raises(ValueError, match="two or more variables"):
        estimate(RATINGS[["a"]], "kappa", "pairs")


def test_a_function_does_not_behave_as_the_measure_that_shares_its_name():
    def probabilities(p):
        return p[0, 0, 0, 0]

    value = estimate(RATINGS, probabilities)["estimate"].item()
    assert value == pytest.approx((RATINGS == 0).all(axis=1).mean())
