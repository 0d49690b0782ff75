"""Latent classes and chains, and gaps that are not at random, crossed with strata and gaps."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    Table,
)
from tests.benchmarks.calibration import Row, intervals, pvalue, tests_of_fit
from tests.benchmarks.calibration.tables import Analysis, Scheme, table_row
from tests.families.latent import studies

STARTS = {"n_init": 3, "random_state": 0}
# For each of four items, each class's chances of its two answers.
ANSWERS = np.stack([1 - studies.YES[:4], studies.YES[:4]], axis=2)
SIZES = np.array([[0.7, 0.3], [0.55, 0.45]])  # in each of two groups
MOVES = np.array([[0.8, 0.2], [0.15, 0.85]])
CLASSES = np.einsum("gx,xa,xb,xc,xd->gabcd", SIZES, *ANSWERS)
CHAIN = np.einsum("gw,wx,xy,yz,wa,xb,yc,zd->gabcd", SIZES, *[MOVES] * 3, *[ANSWERS[0]] * 4)
LOGLINEAR = LoglinearModel("X * (g + a + b + c + d)")
KINDS = {
    "classes": (CLASSES, LatentClassModel, partial(LatentClassModel, dependent=[("a", "b")])),
    "chain": (CHAIN, LatentMarkovModel, partial(LatentMarkovModel, transitions="free")),
}
DROPOUT = {("d",): np.array([0.1, 0.3])[:, None], ("c", "d"): np.array([0.05, 0.2])[:, None, None]}


def crossed(kind, strata, gaps, poisson=False, **options):
    def build():
        population, *models = KINDS[kind]
        names, fixed = ("g", *"abcd")[not strata :], ("g",) * strata
        population = population if strata else population[0]
        scheme = Scheme(population, names, fixed, poisson, DROPOUT if gaps else {})
        shared = {"strata": fixed or None, "sampling": "poisson" if poisson else "multinomial"}
        return Analysis(scheme, *(model(**shared, **STARTS) for model in models))

    chosen = {"strata": strata, "gaps": gaps, "Poisson": poisson}
    name = ", ".join([kind, *(word for word, is_on in chosen.items() if is_on)])
    return table_row("latent", name, build, small=400, large=20_000, cost=2, **options)


def loglinear(zeros, gaps):
    def build():
        population = CLASSES.copy()
        population[:, 0, 1, 1, 0] *= not zeros
        scheme = Scheme(population, ("g", *"abcd"), gaps=DROPOUT if gaps else {})
        return Analysis(scheme, LatentModel(LOGLINEAR, latent={"X": 2}, **STARTS))

    name = "loglinear" + ", zeros" * zeros + ", gaps" * gaps
    return table_row("latent", name, build, small=2_000, large=20_000, cost=2)


def two_waves(rng, size):
    return studies.two_waves(size, (0.45, 0.1, 0.1, 0.35), seed=rng)


def latent_change(X):
    narrow, wide = (studies.equal_measurement(same).fit(X).results_ for same in (True, False))
    test, sizes = wide.compare_lr_test(narrow), {("X1", 1): 0.45, ("X2", 1): 0.45}
    return [
        *tests_of_fit(narrow),
        *pvalue("no latent change", test.pvalue, test.df),
        # In a small sample the smaller class may come out as the larger.
        *intervals(wide.class_sizes, sizes if len(X) > 5_000 else {}),
    ]


def number_of_classes(X):
    one, two = (LatentClassModel(n, **STARTS).fit(X).results_ for n in (1, 2))
    found = one.bootstrap(19, against=two, random_state=int(one.deviance * 1e6))
    return pvalue("one class against two", found.pvalue, kind="bootstrap", discrete=True)


CHANCES_OF_YES = {
    (item, k, 1): studies.YES[place, k] for place, item in enumerate("abcde") for k in (0, 1)
}


def clustered(rng, size):
    """Clusters of 30 that differ in their classes' sizes. A yes to `a` is drawn half as often."""
    shares = rng.beta(3.5, 6.5, size)
    X = pd.concat(
        studies.classes(30, 0.05, share, rng).assign(psu=k) for k, share in enumerate(shares)
    )
    X["w"] = np.where(X["a"] == 1, 2.0, 1.0)
    return Table.from_survey(X[rng.random(len(X)) < 1 / X["w"]], weights="w", cluster="psu")


def in_a_survey(table):
    results = LatentClassModel(**STARTS).fit(table).results_
    return [
        *pvalue("G²", results.deviance_pvalue, kind="fit", source=results),
        *intervals(results.class_sizes, {1: 0.35}, source=results),
        *intervals(results.response_probabilities, CHANCES_OF_YES, source=results),
    ]


# Symmetric, and with more rows than are needed to tell how b's gaps depend on b.
PAIR = np.array([[6.0, 2, 1], [2, 5, 2], [1, 2, 7]])
HIDING = {("b",): np.array([0.15, 0.25, 0.4])}


def not_at_random(name, model, strata=False, zeros=False):
    def build():
        population = PAIR * (1 - zeros * np.eye(3)[::-1] * [1, 0, 1])
        names, fixed = ("g", "a", "b")[not strata :], ("g",) * strata
        if strata:
            population = np.multiply.outer([1, 1.5], population)
        plain = model(strata=fixed or None)
        outer = SupplementedMarginsModel(plain, missingness={"b": ["b"]}, **STARTS)
        return Analysis(Scheme(population, names, fixed, gaps=HIDING), outer, plain=plain)

    name = ", ".join([name, *["strata"] * strata, *["zeros"] * zeros])
    return table_row("not at random", name, build, small=400, large=20_000, cost=2)


ROWS = [
    *(crossed(kind, *choice) for kind in KINDS for choice in product([False, True], repeat=2)),
    crossed("classes", True, False, poisson=True, excuse="not available"),
    *(loglinear(*choice) for choice in product([False, True], repeat=2)),
    Row("latent", "change in a latent opinion", two_waves, latent_change, 800, 20_000, cost=2),
    Row(
        "latent",
        "number of classes",
        lambda rng, size: studies.classes(size, share=0.0, seed=rng),
        number_of_classes,
        small=None,
        large=500,
        cost=2,
    ),
    Row("latent", "survey, gaps", clustered, in_a_survey, small=30, large=300, cost=2),
    *(
        not_at_random("homogeneity", partial(MarginalHomogeneity, ["a", "b"]), *choice)
        for choice in product([False, True], repeat=2)
    ),
]
