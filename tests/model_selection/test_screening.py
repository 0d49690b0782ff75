"""The shortcuts of a stepwise search, against a search that refits every step."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcat import LoglinearModel, SupplementedMarginsModel, Table, TableClassifier
from skcat._limits import LimitError
from skcat.model_selection import StepwiseLoglinear
from skcat.model_selection._stepwise import greedy, screening

TREE = {"b": "a", "c": "b", "d": "b", "e": "d"}


def tree(size, seed, missing=0.0):
    """Each variable copies its parent half of the time, and f stands alone."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.integers(3, size=(size, 6)), columns=[*"abcdef"])
    for child, parent in TREE.items():
        X[child] = X[child].mask(rng.random(size) < 0.5, X[parent])
    return X.mask(rng.random(X.shape) < missing) if missing else X


def edges(formula):
    terms = (sorted(term.split("*")) for term in formula.split(" + "))
    return {pair for term in terms for pair in itertools.combinations(term, 2)}


TRUE_EDGES = {(parent, child) for child, parent in TREE.items()}


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize("criterion", ["bic", "aic", "lr"])
@pytest.mark.parametrize("decomposable", [False, True])
def test_forecasts_take_the_steps_that_refits_take(monkeypatch, criterion, decomposable):
    X = tree(1_500, seed=len(criterion) + decomposable)
    search = StepwiseLoglinear(criterion=criterion, decomposable=decomposable)
    quick = search.fit(X).path_
    monkeypatch.setattr(greedy, "FEW_STEPS", 1_000)
    pd.testing.assert_frame_equal(quick, search.fit(X).path_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(("size", "direction"), [(60, "both"), (800, "both"), (800, "backward")])
def test_the_closed_form_gives_what_each_model_gives(size, direction):
    X = tree(size, 0)[[*"abcd"]]
    path = StepwiseLoglinear(criterion="aic", direction=direction, decomposable=True).fit(X).path_
    fits = [LoglinearModel(formula).fit(X).results_ for formula in path["formula"]]
    for name in "deviance", "df_resid", "aic", "bic":
        assert_allclose(path[name], [getattr(fit, name) for fit in fits], atol=1e-7)
    for (before, after), step in zip(itertools.pairwise(fits), path[1:].itertuples(), strict=True):
        wider, narrow = (after, before) if step.action == "add" else (before, after)
        assert step.pvalue == pytest.approx(wider.compare_lr_test(narrow).pvalue)


def test_a_cycle_is_closed_only_with_its_chord():
    a, b, c, d = np.indices((2,) * 4)
    ring = np.exp(1.0 * (a == b) + (b == c) + (c == d) + (d == a))
    table = Table((200 * ring).round(), [*"abcd"])
    assert len(edges(StepwiseLoglinear().fit(table).best_estimator_.formula)) == 4
    assert len(edges(StepwiseLoglinear(decomposable=True).fit(table).best_estimator_.formula)) == 5


def test_gaps_are_searched_as_they_are_and_the_imputer_chooses_alike():
    X, search = tree(1_500, 0, missing=0.1), StepwiseLoglinear(decomposable=True)
    chosen = clone(search).fit(X).best_estimator_
    assert edges(chosen.model.formula) == TRUE_EDGES
    imputer = SupplementedMarginsModel(search).fit(X)
    assert imputer.model_.formula == chosen.model.formula
    pd.testing.assert_frame_equal(imputer.transform(X), chosen.transform(X))


def test_the_classifier_chooses_its_model():
    X = tree(1_500, 1, missing=0.1).dropna(subset="b")
    y = X.pop("b")
    searched = TableClassifier(StepwiseLoglinear(decomposable=True)).fit(X, y)
    stated = TableClassifier(LoglinearModel("a*y + c*y + d*y + d*e + f")).fit(X, y)
    assert_allclose(searched.predict_proba(X), stated.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("criterion", ["aic", "lr"])
def test_copies_within_a_cluster_are_no_evidence(criterion):
    X = tree(400, 2)[[*"abf"]].reset_index(names="psu").assign(w=1.0)
    copies = pd.concat([X] * 30)
    search = StepwiseLoglinear(criterion=criterion)
    survey = Table.from_survey(copies, weights="w", cluster="psu")
    assert edges(search.fit(survey).best_estimator_.formula) == {("a", "b")}
    assert len(edges(search.fit(copies[[*"abf"]]).best_estimator_.formula)) == 3


def test_a_margin_past_a_limit_does_not_stop_the_search(monkeypatch):
    def refuse(fitted, axes):
        if axes == (0, 5):
            raise LimitError("too large")
        return margin(fitted, axes)

    margin = screening._margin
    monkeypatch.setattr(screening, "_MOST_CELLS", 0)
    monkeypatch.setattr(screening, "_margin", refuse)
    assert edges(StepwiseLoglinear().fit(tree(1_500, 0)).best_estimator_.formula) == TRUE_EDGES
