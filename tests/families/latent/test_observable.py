"""Degrees of freedom count only what can be observed, and labels agree across groups."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    MarginalHomogeneity,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
)
from skcat.datasets import load_crime, load_labor, load_values
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.model_selection import compare
from skcat.plotting import plot_classes
from tests.families.latent import studies

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
QUICK = {"n_init": 3, "random_state": 0}


def with_unused_category(X, columns=None):
    columns = X.columns if columns is None else columns
    labels = {name: [*sorted(X[name].dropna().unique()), "other"] for name in columns}
    return X.astype({name: pd.CategoricalDtype(own) for name, own in labels.items()})


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (LatentClassModel(1), load_values().to_records()),
        (LatentClassModel(2, **QUICK), load_values().to_records()),
        (LatentClassModel(2, **QUICK), studies.classes(missing=0.1)),
        (LatentClassModel(2, dependent=["a", "b"], strata="e", **QUICK), studies.classes()),
        (LatentMarkovModel(**QUICK), load_labor().to_records()),
        (
            LatentModel(LoglinearModel("X * (a + b + c + d + e) + a:b"), latent={"X": 2}, **QUICK),
            studies.classes(),
        ),
        (SupplementedMarginsModel(LoglinearModel(), missingness={}), load_crime().to_records()),
    ],
)
def test_an_unused_category_changes_no_test(model, X):
    plain = model.fit(X).results_
    with pytest.warns(BoundaryWarning, match="Nobody has .*=other"):
        padded = model.fit(with_unused_category(X)).results_
    assert (padded.df_resid, padded.df_model) == (plain.df_resid, plain.df_model)
    assert_allclose([padded.deviance_pvalue, padded.bic], [plain.deviance_pvalue, plain.bic], 1e-5)


@pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")
def test_compare_warns_that_only_some_criteria_count_an_unused_category():
    X = load_values().to_records()
    alike = [LoglinearModel("A + B + C + D"), LatentClassModel(1)]
    assert_allclose(compare(alike, X)["delta_bic"], 0, atol=1e-6)
    padded = with_unused_category(X, ["A"])
    with pytest.warns(DataWarning, match="favours the latent ones"):
        assert_allclose(compare(alike, padded)["delta_aic"], [2, 0], atol=1e-6)
    compare([LatentClassModel(1), LatentClassModel(2, **QUICK)], padded)


def test_an_unused_category_changes_no_nested_or_survey_test():
    X = studies.classes()
    found = []
    for rows in X, with_unused_category(X):
        narrow = LatentClassModel(**QUICK).fit(rows).results_
        wide = LatentClassModel(dependent=["a", "b"], **QUICK).fit(rows).results_
        saturated = LoglinearModel("saturated").fit(rows).results_
        survey = Table.from_survey(rows.assign(w=1 + np.arange(600) % 3), weights="w")
        pvalue = LatentClassModel(**QUICK).fit(survey).results_.deviance_pvalue
        found.append([*wide.compare_lr_test(narrow), *saturated.compare_lr_test(narrow), pvalue])
    assert_allclose(*found, rtol=1e-5)


def dropout(n_waves, size=2000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(size, n_waves))).add_prefix("w")
    return X.mask(np.arange(n_waves) >= rng.integers(1, n_waves + 3, (size, 1)))


@pytest.mark.parametrize("n_waves", [4, 8])
def test_dropout_rules_out_most_patterns(n_waves):
    """Those who stay for k waves show one of 2^k rows, and the patterns' shares are free."""
    model = SupplementedMarginsModel(LoglinearModel(), missingness={}, n_init=1, random_state=0)
    results = model.fit(dropout(n_waves)).results_
    n_rows = 2 ** (n_waves + 1) - 2
    assert results.df_model == n_waves + (n_waves - 1)
    assert results.df_resid == n_rows - 1 - results.df_model


def test_a_cause_of_dropout_costs_one_degree_of_freedom():
    at_random, by_first = (
        SupplementedMarginsModel(LoglinearModel(), missingness=causes, **QUICK).fit(dropout(4))
        for causes in ({}, {"w3": "w0"})
    )
    assert by_first.results_.compare_lr_test(at_random.results_).df == 1


@pytest.mark.parametrize("strata", ["g", None])
def test_classes_are_matched_across_groups(strata):
    """The larger class of one group is the smaller of the other."""
    X = pd.concat(
        studies.classes(1500, share=share, seed=g).assign(g=g)
        for g, share in enumerate([0.3, 0.65])
    )
    free = LoglinearModel("X * g * (a + b + c + d + e)", strata=strata)
    for seed in range(3):
        results = LatentModel(free, latent={"X": 2}, n_init=4, random_state=seed).fit(X).results_
        yes = results.response_probabilities["estimate"].xs(1, level="category")
        assert yes.index.names == ["g", "variable", "class"]
        assert_allclose(yes, np.tile(studies.YES.ravel(), 2), atol=0.07)
        assert_allclose(results.class_sizes["estimate"], [0.7, 0.3, 0.35, 0.65], atol=0.05)
    assert len(plot_classes(results).get_legend().texts) >= 4


def test_constraints_can_hold_while_a_class_empties():
    rng = np.random.default_rng(1)
    shares = [0.9, 0.07, 0.03]
    yes = np.array([[0.002] * 3, np.linspace(0.05, 0.3, 3), np.linspace(0.5, 0.1, 3)])
    state = rng.choice(3, 2000, p=shares)
    columns = {}
    for wave in 1, 2, 3:
        for number, item in enumerate("abc"):
            columns[f"{item}{wave}"] = rng.binomial(1, yes[state, number])
        state = np.where(rng.random(2000) < 0.3, rng.choice(3, 2000, p=shares), state)
    parts = [LoglinearModel("X1*X2 + X2*X3 + X1*(a1+b1+c1) + X2*(a2+b2+c2) + X3*(a3+b3+c3)")]
    for item in "abc":
        margins = [(f"X{wave}", f"{item}{wave}") for wave in (1, 2, 3)]
        parts.append(MarginalHomogeneity(margins, measure="conditional_probabilities"))
    latent = dict.fromkeys(["X1", "X2", "X3"], 3)
    model = LatentModel(SimultaneousModel(parts), latent=latent, random_state=0, n_init=1)
    with pytest.warns(UserWarning, match="A class is empty|not identified|boundary") as caught:
        model.fit(pd.DataFrame(columns))
    assert model.converged_
    assert any("A class is empty" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_identifier_is_refused_or_cheap():
    with pytest.raises(ValueError, match="Drop an identifier"):
        LatentClassModel(3).fit(studies.classes(10_000).assign(id=np.arange(10_000)))
    tracemalloc.start()
    try:
        LatentClassModel(3, n_init=1, max_iter=3).fit(
            studies.classes(4000).assign(half=np.arange(4000) // 2)
        )
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
