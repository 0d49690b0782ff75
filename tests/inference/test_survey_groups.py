"""Groups within a survey: their sizes are estimates, and their df are their own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import (
    LatentModel,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
    stats,
)
from skcat.exceptions import DataWarning

CLUSTERED = {"weights": "w", "stratum": "h", "cluster": "psu"}


def sample(n_strata=8, size=40):
    """Three clusters in each stratum. The group G is a property of the cluster."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(3 * n_strata), size)
    G = rng.integers(2, size=3 * n_strata)[cluster]
    hidden = rng.random(len(G)) < 0.35 + 0.3 * G
    items = {name: 1.0 * (rng.random(len(G)) < 0.2 + 0.6 * hidden) for name in "abc"}
    weights = rng.uniform(50, 400, len(G))
    return pd.DataFrame({"G": G, **items, "h": cluster // 3, "psu": cluster % 3, "w": weights})


def jackknife(X):
    """The factors of the stratified jackknife."""
    pairs = X[["h", "psu"]].drop_duplicates().itertuples(index=False)
    return {f"r{h}_{c}": np.where(X.h == h, 1.5 * (X.psu != c), 1.0) for h, c in pairs}


def replicated(X, columns, **options):
    X = X.drop(columns=["h", "psu"]).assign(**columns)
    design = {"weights": "w", "replicates": list(columns), "replicate_scale": 2 / 3}
    return Table.from_survey(X, **design, **options)


def with_gaps(model, **options):
    return SupplementedMarginsModel(model, **options)


MODELS = {
    "gaps": lambda strata: with_gaps(LoglinearModel("G*a + a*b + b*c", strata=strata)),
    "effect coding": lambda strata: with_gaps(
        LoglinearModel("G*a + a*b + b*c", strata=strata, coding="effect")
    ),
    "scores": lambda strata: with_gaps(
        LoglinearModel("G*a + b + c + linear(b):linear(c)", strata=strata)
    ),
    "multiplicative": lambda strata: with_gaps(
        LogMultiplicativeModel("G*a + b + c + rc(b, c)", strata=strata, n_init=1, random_state=0)
    ),
    "simultaneous": lambda strata: with_gaps(
        SimultaneousModel(
            [LoglinearModel("G + a*b*c"), MarginalHomogeneity(["a", "b"])], strata=strata
        )
    ),
    "latent": lambda strata: LatentModel(
        LoglinearModel("X*(G + a + b + c)", strata=strata), latent={"X": 2}, random_state=0
    ),
}


@pytest.mark.filterwarnings("ignore::skcat.exceptions.DataWarning")
@pytest.mark.parametrize("name", MODELS)
def test_strata_do_not_change_the_error_of_their_own_term(name):
    X = sample()
    X.loc[:40, "b"] = np.nan
    table = Table.from_survey(X, **CLUSTERED)
    free, grouped = (MODELS[name](strata).fit(table).results_ for strata in (None, "G"))
    terms = [term for term in free.params.index if "G[" in term or "Intercept" in term]
    assert len(terms) >= 2
    assert_allclose(grouped.params[terms].abs(), free.params[terms].abs(), atol=1e-4)
    assert_allclose(grouped.bse[terms], free.bse[terms], rtol=1e-3)


@pytest.mark.parametrize("by_replicates", [False, True])
def test_a_group_has_the_interval_of_its_domain(by_replicates):
    X = sample().assign(region=lambda X: np.where(X.h < 2, "north", "south"))
    weights = {name: X.w * factors for name, factors in jackknife(X).items()}

    def table(domain=None):
        if by_replicates:
            return replicated(X, weights, domain=domain)
        return Table.from_survey(X, **CLUSTERED, domain=domain)

    north = table(X.region == "north")
    assert north.design_df == 4
    by_group = stats.estimate(table(), "mean", ["a"], strata="region").loc["north"]
    # The replicates give the domain's share exactly, and the group's to first order.
    tolerance = 5e-3 if by_replicates else 1e-9
    assert_allclose(by_group, stats.estimate(north, "mean", ["a"]), rtol=tolerance)
    saturated = LoglinearModel("region*a", strata="region").fit(table().margin("region", "a"))
    assert_allclose(saturated.results_.estimate("mean", ["a"]).loc["north"], by_group)


def test_a_group_in_one_cluster_has_no_interval():
    X = sample().assign(place=lambda X: np.where(X.index < 40, "here", "there"))
    with pytest.warns(DataWarning, match="no degrees of freedom and no interval: place=here"):
        found = stats.estimate(Table.from_survey(X, **CLUSTERED), "mean", ["a"], strata="place")
    assert found["lower"].isna().tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:Some Wald intervals")
def test_the_stratum_of_the_design_can_be_reported_on():
    X = sample(size=80).assign(h=lambda X: X.h.map(dict(enumerate("stuvwxyz"))))
    options = {**CLUSTERED, "domain": X.h != "u"}
    table = Table.from_survey(X, **options)
    copied = Table.from_survey(X.assign(copy=X.h), **options)
    assert "h" not in table.names
    assert_allclose(
        stats.estimate(table.margin("a"), "mean", strata="h"),
        stats.estimate(copied, "mean", ["a"], strata="copy"),
    )
    tests = [
        LoglinearModel().fit(margin).results_.rao_scott()
        for margin in (table.margin("h", "a"), copied.margin("copy", "a"))
    ]
    assert_allclose(*tests)
    with pytest.raises(ValueError, match=r"'psu' describes the survey's design.*a copy of it"):
        table.margin("psu", "a")


def test_a_domain_is_matched_by_its_index():
    X = sample()
    shuffled = Table.from_survey(X.sort_values("w"), **CLUSTERED, domain=X.G == 1)
    in_order = Table.from_survey(X, **CLUSTERED, domain=(X.G == 1).to_numpy())
    assert_allclose(shuffled.to_numpy(), in_order.to_numpy())
    with pytest.raises(ValueError, match=r"index of domain.*domain.to_numpy\(\)"):
        Table.from_survey(X, **CLUSTERED, domain=(X.G == 1).set_axis(X.index + 1))


@pytest.mark.parametrize("mean_weight", [1, 200])
def test_replicate_factors_are_multiplied_by_the_weights(mean_weight):
    X = sample()
    X["w"] *= 1 + 2 * X.a
    X["w"] *= mean_weight / X.w.mean()
    factors = jackknife(X)
    weights = {name: X.w * own for name, own in factors.items()}
    assert_allclose(
        *(stats.estimate(replicated(X, given), "mean", ["a"]) for given in (factors, weights))
    )


def test_replicate_weights_may_be_negative():
    X = sample()
    weights = pd.DataFrame(jackknife(X)).mul(X.w, axis=0)
    weights.iloc[::50, 3] = -20.0
    shares = X.a @ weights / weights.sum()
    found = stats.estimate(replicated(X, dict(weights)), "mean", ["a"])
    assert_allclose(found["se"], np.sqrt(2 / 3 * ((shares - shares.mean()) ** 2).sum()))


def test_a_margin_keeps_only_its_own_share_of_the_replicates():
    X = sample()
    wide = X.assign(**{f"v{k}": np.arange(len(X)) // 3**k % 3 for k in range(7)})
    table = replicated(wide, jackknife(X))
    assert len(pickle.dumps(table.margin("a", "b"))) < len(pickle.dumps(table)) / 10
