"""Where the cells can be listed, a fit on the junction tree gives what a fit on the list gives."""

import warnings
from itertools import cycle, pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
)
from skcat._fitting import choice

WAVES = list("abcd")
CHAIN = [*pairwise(WAVES), ("g", "a")]


def joined(margins, formula=CHAIN):
    return SimultaneousModel([LoglinearModel(formula), margins])


MODELS = {
    "independence": LoglinearModel(),
    "chain": LoglinearModel(CHAIN),
    "star, effect coding": LoglinearModel("g * .", coding="effect"),
    "cycle": LoglinearModel([*CHAIN, ("a", "d")]),
    "triangle and a branch, effect coding": LoglinearModel("(a+b+g)**2 + b*c + d", coding="effect"),
    "equal margins": joined(MarginalHomogeneity(WAVES)),
    "cumulative logits": joined(MarginalModel(WAVES, measure="cumulative_logits", formula="level")),
    "kappa across cliques": joined(
        MarginalModel([("a", "c"), ("b", "d")], measure="kappa", formula="1")
    ),
}
SCHEMES = {"": {}, "strata": {"strata": "g"}, "poisson": {"sampling": "poisson", "strata": "g"}}


def panel(size, seed, missing=0.2):
    rng = np.random.default_rng(seed)
    answers = rng.integers(3, size=(size, 4)).astype(float)
    for wave in range(1, 4):
        stays = rng.random(size) < 0.5
        answers[stays, wave] = answers[stays, wave - 1]
    answers[rng.random(answers.shape) < missing] = np.nan
    return pd.DataFrame(answers, columns=WAVES).assign(g=rng.integers(2, size=size))


def figures(model, X):
    """Everything that a fit reports, and the kinds of warning that it gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(X).results_
        found = {
            "df": [results.df_resid, results.df_nominal, results.df_model],
            "fit": [results.llf, results.deviance, model.score(X)],
            "cells": results.fittedvalues,
            "boundary": results.boundary,
            "params": results.params,
            "bse": results.bse,
            "covariance": results.cov_params(),
            "measure": results.measure("mean", WAVES),
            "cell errors": results.probabilities_se,
        }
    return results, found, {each.category for each in caught}


def assert_roads_agree(monkeypatch, model, X):
    _, listed, warned = figures(model, X)
    monkeypatch.setattr(choice, "FEW_CELLS", 0)
    monkeypatch.setattr(choice, "LEAST_SAVING", 0)
    results, unlisted, also_warned = figures(model, X)
    assert results._fit.likelihood.is_on_tree
    assert results.converged and warned == also_warned
    for name, expected in listed.items():
        actual, expected = np.array(unlisted[name], float), np.array(expected, float)
        assert_allclose(actual, expected, rtol=1e-4, atol=2e-5, err_msg=name)


@pytest.mark.parametrize(("name", "scheme"), list(zip(MODELS, cycle(SCHEMES))))
def test_with_gaps(monkeypatch, name, scheme):
    model = SupplementedMarginsModel(MODELS[name], **SCHEMES[scheme])
    assert_roads_agree(monkeypatch, model, panel(400, seed=len(name)))


@pytest.mark.parametrize("name", list(MODELS)[1:6])
def test_with_empty_margins(monkeypatch, name):
    X = panel(60, seed=len(name))
    X = X[~((X.a == 0) & (X.b == 2)) & ~((X.g == 1) & (X.a == 2))]
    assert_roads_agree(monkeypatch, SupplementedMarginsModel(MODELS[name]), X)


@pytest.mark.parametrize(
    ("name", "scheme"), [("equal margins", "strata"), ("cumulative logits", "poisson")]
)
def test_joined_models_with_no_gaps(monkeypatch, name, scheme):
    model = SupplementedMarginsModel(MODELS[name], **SCHEMES[scheme])
    assert_roads_agree(monkeypatch, model, panel(300, seed=1, missing=0.0))


@pytest.mark.parametrize(
    ("formula", "sampling"),
    [("g*h + g*a + a*b + b*c + c*d", "poisson"), ("(g+h+a)**2 + a*b + c*d", "multinomial")],
)
def test_with_an_empty_stratum(monkeypatch, formula, sampling):
    X = panel(300, seed=2).assign(h=np.arange(300) % 2).query("g + h < 2")
    model = LoglinearModel(formula, strata=["g", "h"], sampling=sampling)
    assert_roads_agree(monkeypatch, SupplementedMarginsModel(model), X)
