"""Scores, strengths and tests of log-multiplicative models, crossed with strata, gaps and zeros."""

from functools import cache, partial
from itertools import product

import numpy as np
from sklearn.base import clone

from skcat import (
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    SimultaneousModel,
    SupplementedMarginsModel,
)
from tests.benchmarks.calibration import Row, intervals, pvalue
from tests.benchmarks.calibration.tables import Analysis, Scheme, table_row

G, A, B = np.indices((2, 5, 5))
MU, NU = np.array([-1.3, -0.2, 0.3, 1.2, 0.7]), np.array([-1.1, -0.6, 0.5, 1.3, 0.1])
MAIN = 0.2 * G * A - 0.15 * G * B - 0.1 * A
ROW_COLUMN = MAIN + 0.6 * MU[A] * NU[B]
# Each formula, and the logarithms of a population that follows it.
KINDS = {
    "rc": ("g*a + g*b + rc(a, b)", ROW_COLUMN),
    "two dimensions": (
        "g*a + g*b + rc(a, b, 2)",
        ROW_COLUMN + 0.35 * np.array([1, -1, -1, 1, 0])[A] * np.array([1, -1, -1, 0, 1])[B],
    ),
    "homogeneous": (
        "g*a + g*b + homogeneous(a, b) + diag(a, b)",
        MAIN + 0.6 * MU[A] * MU[B] + 0.3 * (A == B),
    ),
    "unidiff": ("unidiff(a, b, g)", MAIN + (1 - 0.4 * G) * (0.6 * MU[A] * NU[B] + 0.5 * (A == B))),
}
WIDER = LoglinearModel(".**2")
DROPOUT = {("b",): 0.1 + 0.1 * A}

# A stationary chain: both of its steps have one table, whose association has one dimension.
PAIR = np.exp(0.7 * np.outer(MU[[0, 1, 3]], MU[[0, 1, 3]]))
CHAIN = PAIR[:, :, None] * PAIR / PAIR.sum(axis=1)[:, None]
STEPS = LogMultiplicativeModel(margin=[("a", "b"), ("b", "c")], n_init=1)


def crossed(kind, strata=False, gaps=False, zeros=False, poisson=False, **options):
    def build():
        formula, logs = KINDS[kind]
        population = np.exp(logs) * ~(zeros & (A == 0) & (B == 2))
        fixed = ("g",) * strata
        scheme = Scheme(population, ("g", "a", "b"), fixed, poisson, DROPOUT if gaps else {})
        shared = {"strata": fixed or None, "sampling": "poisson" if poisson else "multinomial"}
        plain = LogMultiplicativeModel(formula, n_init=1, **shared)
        wrap = SupplementedMarginsModel if gaps else clone
        wider = None if kind == "unidiff" else wrap(clone(WIDER).set_params(**shared))
        return Analysis(scheme, wrap(plain), wider, plain=plain)

    chosen = {"strata": strata, "gaps": gaps, "zeros": zeros, "Poisson": poisson}
    name = ", ".join([kind, *(word for word, is_on in chosen.items() if is_on)])
    return table_row("associations", name, build, small=600, cost=3, **options)


def of_margins(name, model, gaps=False):
    def build():
        dropout = {("c",): np.array([0.1, 0.25, 0.4])[:, None]} if gaps else {}
        outer = SupplementedMarginsModel(model) if gaps else clone(model)
        return Analysis(Scheme(CHAIN, ("a", "b", "c"), gaps=dropout), outer, plain=model)

    return table_row("associations", name, build, small=300, cost=6)


@cache
def faint(strength):
    """Near independence the scores are not normal, and the summary must say when that matters."""
    scheme = Scheme(np.exp(strength * np.outer(MU, NU)), ("a", "b"))
    model = LogMultiplicativeModel(n_init=1)
    truth = model.fit(scheme.expected(1_000)).results_.params.filter(like="rc(")
    return scheme, model, truth


def faint_figures(strength, sample):
    _, model, truth = faint(strength)
    results = model.fit(sample[0]).results_
    test = pvalue("G²", results.deviance_pvalue, results.df_resid, kind="fit", source=results)
    return test + intervals(results, truth)


def faint_row(strength, excuse=None):
    def draw(rng, size):
        return faint(strength)[0].draw(rng, size)

    figures = partial(faint_figures, strength)
    return Row(
        "associations", f"strength {strength}", draw, figures, 800, None, excuse=excuse, cost=2
    )


# These four hold each pair of the three choices both ways. The rest run under --full.
PAIRWISE = {(False, False, False), (True, True, False), (True, False, True), (False, True, True)}
ROWS = [
    *(
        crossed(kind, *choice, always=choice in PAIRWISE if kind == "rc" else all(choice))
        for kind in KINDS
        for choice in product([False, True], repeat=3)
    ),
    crossed("unidiff", poisson=True),
    of_margins("equal in two margins", STEPS),
    of_margins("equal in two margins, gaps", STEPS, gaps=True),
    of_margins(
        "of a margin, with homogeneity",
        SimultaneousModel(
            [LogMultiplicativeModel(margin=["a", "b"], n_init=1), MarginalHomogeneity(["b", "c"])]
        ),
    ),
    faint_row(0.1, "weak beside chance"),
    faint_row(0.25),
]
