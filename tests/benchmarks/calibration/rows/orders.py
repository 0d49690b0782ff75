"""Chi-bar-square tests in populations where every inequality holds as an equation."""

from functools import partial

import numpy as np

from skcat import (
    LoglinearModel,
    OrderRestrictedModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
)
from tests.benchmarks.calibration import Row, pvalue
from tests.benchmarks.calibration.figures import TESTS_IN_DOUBT, doubted, notes_of
from tests.benchmarks.calibration.tables import Scheme

SHARES = np.array([0.25, 0.45, 0.3])
# Answers that repeat the last one or are drawn afresh, so every wave and every pair is alike.
STEP = 0.4 * np.eye(3) + 0.6 * SHARES
PAIR = SHARES[:, None] * STEP
PANEL = PAIR[:, :, None] * STEP
GROUPS = np.outer([0.4, 0.15, 0.3, 0.15], SHARES)
GRID = np.multiply.outer([[0.4, 0.1], [0.2, 0.3]], SHARES)
LAYERS = np.array([0.6 * PAIR, 0.4 * np.outer(SHARES[::-1], SHARES[::-1])])
INDEPENDENT = np.outer([0.4, 0.35, 0.25], SHARES)
NO_CORNER = INDEPENDENT * (np.arange(9).reshape(3, 3) != 2)
# The last answer is missing by the one before it.
LEAVING = np.array([0.1, 0.25, 0.4])[:, None]

MEANS = OrderRestrictedModel()
LOGITS = partial(OrderRestrictedModel, measure="cumulative_logits")
POSITIVE = partial(OrderRestrictedModel, measure="local_log_odds_ratios", order="positive")
BY_GROUP = {"across": "s", "strata": "s"}
# The mean rises with each of two strata, which is four inequalities of rank three.
BOTH_WAYS = [[-1, 1, 0, 0], [0, 0, -1, 1], [-1, 0, 1, 0], [0, -1, 0, 1]]
CHAIN = LoglinearModel("a*b + b*c")


def figures(model, wider, sample):
    results = model.fit(sample[0]).results_
    # Each statistic is zero with a positive chance, so only the rate of rejections is judged.
    found = pvalue("order_test", results.order_test.pvalue, discrete=True)
    for name in "likelihood_ratio", "pearson":
        found += pvalue(name, results.gof["pvalue"][name], kind="fit", discrete=True)
    if wider is not None:
        test = wider.fit(sample[0]).results_.compare_lr_test(results)
        found += pvalue("compare_lr_test", test.pvalue, discrete=True)
    return doubted(found, TESTS_IN_DOUBT, notes_of(results))


def bootstrap(model, sample):
    test = model.fit(sample[0]).results_.bootstrap(19, random_state=0)
    # With 19 resamples the least p-value is 0.05, which must count as a rejection.
    return pvalue("bootstrap", test.pvalue - 1e-9, kind="bootstrap", discrete=True)


def row(name, scheme, model, wider=None, **options):
    return Row("orders", name, scheme.draw, partial(figures, model, wider), **options)


GROUPED = Scheme(GROUPS, ("s", "a"), ("s",))
ROWS = [
    row("means over waves", Scheme(PANEL, ("a", "b", "c")), MEANS),
    row("means across groups", GROUPED, OrderRestrictedModel(**BY_GROUP)),
    row(
        "logits within strata, Poisson",
        Scheme(LAYERS, ("s", "a", "b"), ("s",), poisson=True),
        LOGITS(strata="s", sampling="poisson"),
    ),
    row(
        "gammas",
        Scheme(PANEL, ("a", "b", "c")),
        OrderRestrictedModel([("a", "b"), ("b", "c")], measure="gamma"),
    ),
    row("odds ratios", Scheme(INDEPENDENT, ("a", "b")), POSITIVE()),
    row("odds ratios, structural zero", Scheme(NO_CORNER, ("a", "b")), POSITIVE()),
    row(
        "dependent contrasts",
        Scheme(GRID, ("s", "t", "a"), ("s", "t")),
        OrderRestrictedModel(contrasts=BOTH_WAYS, strata=["s", "t"]),
        cost=5,
    ),
    row(
        "logits, dropout",
        Scheme(PANEL, ("a", "b", "c"), gaps={("c",): LEAVING}),
        SupplementedMarginsModel(LOGITS()),
        cost=2,
    ),
    row(
        "means, strata and dropout",
        Scheme(LAYERS, ("s", "a", "b"), ("s",), gaps={("b",): LEAVING}),
        SupplementedMarginsModel(OrderRestrictedModel(strata="s")),
    ),
    row(
        "with quasi-symmetry",
        Scheme(PAIR, ("a", "b")),
        SimultaneousModel([SymmetryFamily("quasi_symmetry"), LOGITS()]),
        SymmetryFamily("quasi_symmetry"),
    ),
    row(
        "with a chain, dropout",
        Scheme(PANEL, ("a", "b", "c"), gaps={("c",): LEAVING}),
        SupplementedMarginsModel(SimultaneousModel([CHAIN, MEANS])),
        SupplementedMarginsModel(CHAIN),
        cost=2,
    ),
    Row(
        "orders",
        "bootstrap across groups",
        GROUPED.draw,
        partial(bootstrap, OrderRestrictedModel(**BY_GROUP)),
        small=40,
        large=None,
        cost=4,
    ),
]
