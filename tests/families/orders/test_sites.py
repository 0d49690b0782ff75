"""An order within sites is solved in batches, and must equal the sites fitted one by one."""

import numpy as np
import pandas as pd
import pytest

from skcat import LoglinearModel, OrderRestrictedModel, SimultaneousModel, SupplementedMarginsModel

pytestmark = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)


def trial(n_sites, n_doses, per_dose, answers=("a",), seed=0):
    """The first site lacks a dose, so the batches differ in size."""
    rng = np.random.default_rng(seed)
    rows = np.arange(n_sites * n_doses * per_dose)
    X = pd.DataFrame({name: rng.integers(3, size=len(rows)) for name in answers})
    X = X.assign(dose=rows % n_doses, site=rows // n_doses % n_sites)
    return X[(X["site"] > 0) | (X["dose"] != 1)]


@pytest.mark.parametrize(
    ("measure", "answers", "per_dose", "gaps"),
    [
        ("mean", "a", 30, False),
        ("mean", "abc", 10, False),
        ("cumulative_logits", "a", 30, False),
        ("cumulative_logits", "a", 3, False),
        ("cumulative_logits", "ab", 40, True),
    ],
)
def test_sites_fitted_together_and_apart_agree(measure, answers, per_dose, gaps):
    X = trial(3, 3, per_dose, answers)
    if gaps:
        X = X.assign(a=X["a"].mask(np.arange(len(X)) % 7 == 0))

    def fit(rows, strata):
        categories = dict.fromkeys(answers, (0, 1, 2))
        model = OrderRestrictedModel(
            measure=measure, across="dose", strata=strata, categories=categories
        )
        return (SupplementedMarginsModel(model) if gaps else model).fit(rows).results_

    whole = fit(X, ["dose", "site"])
    sites = [fit(rows.drop(columns="site"), "dose") for _, rows in X.groupby("site")]
    assert whole.converged
    assert whole.llf == pytest.approx(sum(site.llf for site in sites))
    params = np.concatenate([site.params for site in sites])
    np.testing.assert_allclose(whole.params, params, atol=1e-5)
    assert whole.active.tolist() == [flag for site in sites for flag in site.active]
    statistic = sum(site.order_test.statistic for site in sites)
    assert whole.order_test.statistic == pytest.approx(statistic, abs=1e-6)
    weights = np.convolve(
        np.convolve(*(s.chi_bar_weights for s in sites[:2])), sites[2].chi_bar_weights
    )
    np.testing.assert_allclose(whole.chi_bar_weights, weights, atol=2e-3)


def test_with_a_loglinear_part_the_order_of_the_strata_does_not_matter():
    X = trial(3, 3, 30, "ab")
    fits = []
    for strata in (["dose", "site"], ["site", "dose"]):
        parts = [LoglinearModel("a*dose*site + b*dose*site"), OrderRestrictedModel(across="dose")]
        fits.append(SimultaneousModel(parts, strata=strata).fit(X).results_)
    # Given independence, each answer's order is a problem of its own.
    alone = OrderRestrictedModel(across="dose", strata=["site", "dose"])
    llf = sum(alone.fit(X.drop(columns=other)).results_.llf for other in "ab")
    assert [fit.llf for fit in fits] == pytest.approx([llf, llf])


def test_an_order_within_hundreds_of_sites_is_the_isotonic_regression_of_each():
    from sklearn.isotonic import isotonic_regression

    # For a binary answer, maximum likelihood is least squares.
    X = trial(200, 5, 20).assign(a=lambda X: X["a"].clip(upper=1))
    results = OrderRestrictedModel(across="dose", strata=["site", "dose"]).fit(X).results_
    means = X.groupby(["site", "dose"])["a"].mean()
    steps = [np.diff(isotonic_regression(own)) for _, own in means.groupby("site")]
    np.testing.assert_allclose(results.params, np.concatenate(steps), atol=1e-5)
