"""The tests and estimates of `skcat.stats`, which take no model."""

from functools import partial

import numpy as np

from skcat import stats
from tests.benchmarks.calibration import Row, intervals, pvalue
from tests.benchmarks.calibration.rows import families
from tests.benchmarks.calibration.tables import Scheme

EVERY_CELL = np.ones((3, 3))
SQUARE = families.shifted_logits(0, EVERY_CELL)
SYMMETRIC = Scheme(SQUARE + SQUARE.T, ("a", "b"))
HOMOGENEOUS = Scheme(families.homogeneous(0, EVERY_CELL), ("a", "b"))
BINARY = Scheme(np.array([[0.4, 0.2], [0.2, 0.2]]), ("a", "b"))
LAYERS = Scheme(np.array([families.independent(g, 1) for g in (0, 1)]), ("g", "a", "b"), ("g",))
ASSOCIATED = Scheme(np.array([[20.0, 9, 4], [8, 16, 9], [3, 8, 23]]), ("a", "b"))
MEASURES = (
    "probabilities entropy diversity cronbach_alpha cumulative_logits continuation_logits std "
    "global_log_odds_ratios gamma tau_a tau_b tau_c correlation kappa somers_d "
    "difference_of_proportions"
)


def row(name, scheme, figures):
    return Row(
        "tests and estimates", name, scheme.draw, lambda s: figures(s[0]), nudges=scheme.nudges
    )


def test(function, scheme, **options):
    def figures(table):
        result = function(table, **options)
        return pvalue("test", result.pvalue, result.df)

    return row(" ".join([function.__name__, *map(str, options.values())]), scheme, figures)


def estimate(measure, table):
    truth = stats.estimate(ASSOCIATED.expected(100), measure)["estimate"]
    return intervals(stats.estimate(table, measure), truth)


ROWS = [
    test(stats.mcnemar, BINARY),
    test(stats.bowker, SYMMETRIC),
    test(stats.caussinus, SYMMETRIC),
    test(stats.bhapkar, HOMOGENEOUS),
    test(stats.stuart_maxwell, HOMOGENEOUS),
    *(
        test(stats.mantel_haenszel, LAYERS, strata=["g"], kind=kind)
        for kind in ("general", "means", "correlation")
    ),
    *(row(measure, ASSOCIATED, partial(estimate, measure)) for measure in MEASURES.split()),
]
