"""Margins and measures that the tests share."""

import numpy as np

from skcat.measures import Entropy, ExpLog, Kappa, Linear, Logits, LogOddsRatios
from skcat.measures._binding import _BY_NAME, MarginInfo, as_measure, bind

SCORES = np.array([0.1, 0.2, 0.5, 0.9])
# Yule's Q: the two cross products, then each as a share of their sum.
YULE = (
    (np.eye(4), [[1, 0, 0, 1], [0, 1, 1, 0]]),
    ([[1, 0], [0, 1], [1, 1]], [[1, 0, -1], [0, 1, -1]]),
)


def margin(*shape, scores=SCORES):
    labels = tuple(list("abcd"[:size]) if size < 5 else range(size) for size in shape)
    return MarginInfo(tuple("uvwxyz"[: len(shape)]), labels, lambda axis: scores[: shape[axis]])


def bound(measure, table, **options):
    table = np.asarray(table, dtype=float)
    return bind(measure, margin(*table.shape), **options).function, table.reshape(
        1, -1
    ) / table.sum()


def value(measure, table, **options):
    function, p = bound(measure, table, **options)
    return function.value(p)[0]


def shape_for(measure):
    if measure.compares:
        return (3, 3)
    return {1: (4,), 2: (3, 4), None: (2, 3, 2)}[measure.arity]


def squares(p):
    return (p**2).sum(axis=0)


CASES = [(measure, shape_for(measure)) for measure in _BY_NAME.values()] + [
    (Kappa("linear"), (4, 4)),
    (Kappa("quadratic"), (3, 3)),
    (Kappa([[0, 1, 4], [2, 0, 1], [3, 5, 0]]), (3, 3)),
    (Logits("c"), (4,)),
    (LogOddsRatios("baseline", "continuation"), (3, 4)),
    (Entropy(2), (3,)),
    (Linear([[0.02, 0.01, 0.03], [0.04, -0.001, 0.01]]), (3,)),
    (ExpLog([[1, 0, 1], [0, 1, 1], [1, 1, 1]], [[1, 2, -3], [0.5, 0, -0.5]]), (3,)),
    (ExpLog(*YULE, final=[1, -1]), (2, 2)),
    (as_measure(squares), (2, 2)),
]
