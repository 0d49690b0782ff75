"""Measures as objects, their labels, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skcat.measures import Entropy, ExpLog, Kappa, Linear, Logits
from skcat.measures._binding import MarginInfo, as_measure, bind
from tests.measures.cases import CASES, SCORES, margin, squares

MEASURES = [measure for measure, _ in CASES]


@pytest.mark.parametrize("measure", MEASURES, ids=str)
def test_measures_are_values(measure):
    copy = pickle.loads(pickle.dumps(measure))
    assert copy == measure == clone(measure)
    assert hash(copy) == hash(measure)
    assert MEASURES.count(copy) == 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        measure.arity = 3


def test_matrices_are_copied():
    matrix = np.eye(2)
    measure = Linear(matrix)
    matrix[0, 0] = 5
    assert measure == Linear(np.eye(2))


@pytest.mark.parametrize(
    ("measure", "shape", "labels", "positions"),
    [
        ("probabilities", (3,), ["a", "b", "c"], [0, 1, 2]),
        ("frequencies", (2, 2), ["a:a", "a:b", "b:a", "b:b"], None),
        ("logits", (3,), ["b", "c"], [1, 2]),
        (Logits("b"), (3,), ["a", "c"], [0, 2]),
        ("cumulative_logits", (3,), ["a", "b"], [0, 1]),
        ("adjacent_logits", (3,), ["a", "b"], [0, 1]),
        ("continuation_logits", (3,), ["a", "b"], [0, 1]),
        ("global_log_odds_ratios", (2, 3), ["a:a", "a:b"], None),
        ("difference_of_proportions", (2, 3), ["a:a", "a:b", "a:c"], None),
        ("concordance", (2, 2), ["concordant", "discordant"], None),
        ("mean", (3,), ["mean"], None),
        (Kappa("linear"), (2, 2), ["kappa(weights='linear')"], None),
        (Linear(pd.DataFrame(np.eye(2), index=["no", "yes"])), (2,), ["no", "yes"], None),
        (squares, (2, 2), [0, 1], None),
        (squares, (2,), ["squares"], None),
    ],
)
def test_labels(measure, shape, labels, positions):
    bound = bind(measure, margin(*shape))
    assert bound.labels == labels
    assert np.array(bound.level_scores).tolist() == positions


def test_only_measures_of_scores_ask_for_them():
    asked = set()
    for measure, shape in CASES:

        def scores(axis, name=measure.name, shape=shape):
            asked.add(name.split("=")[0])
            return SCORES[: shape[axis]]

        bind(measure, MarginInfo(margin(*shape).names, margin(*shape).labels, scores))
    moments = {"mean", "variance", "std", "covariance", "correlation", "cronbach_alpha"}
    assert asked == moments | {"kappa(weights"}


@pytest.mark.parametrize(
    ("measure", "info", "link", "message"),
    [
        ("gama", margin(2, 2), "identity", "Unknown measure 'gama'.*gamma"),
        ("gamma", margin(3), "identity", "gamma is a measure of 2 variables.*'u' has 1"),
        ("gamma", margin(3, 1), "identity", "at least 2 categories, but 'v' has 1"),
        ("cronbach_alpha", margin(3), "identity", "2 or more variables"),
        ("kappa", margin(2, 3), "identity", "same categories"),
        (Kappa(1 - np.eye(3)), margin(2, 2), "identity", r"shape \(3, 3\)"),
        (
            Kappa("linear"),
            MarginInfo(("u", "v"), ("ab", "ab"), lambda axis: np.array([0, axis + 1])),
            "identity",
            "same scores",
        ),
        (Logits("z"), margin(3), "identity", "'z' is not a category"),
        (Linear([1, -1]), margin(3), "identity", "2 columns, but the margin 'u' has 3 cells"),
        (ExpLog(np.eye(2), [1, -1]), margin(3), "identity", "A0 has 2 columns"),
        ("mean", margin(3), "cauchit", "Unknown link 'cauchit'.*log_hyperbolic"),
        ("logits", margin(3), "logit", "does not suit logits"),
        ("mean", margin(3, scores=np.arange(1, 4)), "logit", "between 1 and 3"),
        ("probabilities", margin(1000, 1000), "identity", "matrix entries"),
        ("global_log_odds_ratios", margin(70, 70), "identity", "matrix entries"),
    ],
)
def test_binding_refuses(measure, info, link, message):
    with pytest.raises(ValueError, match=message):
        bind(measure, info, link)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (as_measure, [3], "Unknown measure 3"),
        (as_measure, [Kappa], r"Kappa\(...\)"),
        (Kappa, ["cubic"], "not 'cubic'"),
        (Kappa, [np.eye(3)], "pass 1 - w"),
        (Kappa, [[0, 1, 2]], "square"),
        (Entropy, [1], "greater than 1"),
        (Linear, [[[1, np.nan]]], "row 0, column 1"),
        (Linear, [[[1, 2], [3]]], "rectangular"),
        (Linear, [[]], "rows and columns"),
        (Linear, [pd.DataFrame(np.eye(2), index=["a", "a"])], "distinct labels"),
        (ExpLog, [], "pairs of matrices"),
        (ExpLog, [([[1, 2], [3]], [1, 1])], "A0 must be a rectangular"),
        (ExpLog, [np.eye(3), [1, -1]], "C0 has 2 columns.*3 rows"),
    ],
)
def test_bad_options_are_refused(make, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(*arguments)
