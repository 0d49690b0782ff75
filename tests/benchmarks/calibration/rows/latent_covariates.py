"""Who belongs to the latent classes, what follows from belonging, and tests of invariance."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from skcat import LatentClassModel, LatentMarkovModel, Table
from tests.benchmarks.calibration import Row, intervals, pvalue, ratio
from tests.families.latent import studies

STARTS = {"n_init": 2, "random_state": 0}
ITEMS = list("abcde")
MEMBERSHIP = {(1, "Intercept"): -0.9, (1, "x"): 1.0}
WAVES = [(f"a{wave}", f"b{wave}") for wave in (1, 2, 3)]


def people(rng, size, gaps=0.0, shifts=0.0):
    """The class has the logit x − 0.9, and raises the outcome y by 1. Nothing depends on g."""
    x = rng.normal(size=size) + shifts
    member = (rng.logistic(size=size) < x - 0.9) * 1
    X = pd.DataFrame((rng.random((size, len(ITEMS))) < studies.YES.T[member]) * 1, columns=ITEMS)
    y = member + rng.normal(size=size)
    return studies.with_gaps(X, gaps, rng).assign(x=x, y=y, g=np.arange(size) % 2)


def survey(rng, size):
    """Clusters of 20 that differ in x, and so in class. A yes to `a` is drawn half as often."""
    clusters = size // 20
    X = people(rng, 20 * clusters, 0.05, np.repeat(rng.normal(0, 0.5, clusters), 20))
    X = X.assign(psu=np.arange(len(X)) // 20, w=np.where(X["a"] == 1, 2.0, 1.0))
    return Table.from_survey(X[rng.random(len(X)) < 1 / X["w"]], weights="w", cluster="psu")


def fitted(sample, *others, **options):
    names = [*ITEMS, *others]
    rows = sample.margin(names) if isinstance(sample, Table) else sample[names]
    return LatentClassModel(**STARTS, **options).fit(rows)


def membership(sample):
    results = fitted(sample, "x", "g", covariates="x + g").results_
    figures = intervals(results.membership, MEMBERSHIP | {(1, "g"): 0.0}, source=results)
    if isinstance(sample, Table):
        return figures
    test = results.compare_lr_test(fitted(sample, "x", covariates="x").results_)
    return figures + pvalue("a covariate", test.pvalue, test.df)


def membership_in_strata(sample):
    results = fitted(sample, "x", "g", covariates="x", strata="g").results_
    return intervals(results.membership, MEMBERSHIP | {(1, "g[T.1]"): 0.0}, source=results)


def outcome(sample):
    return intervals(fitted(sample).outcome(sample, "y"), {0: 0.0, 1: 1.0})


def invariance(sample, *covariates):
    options = {"strata": "g", "covariates": " + ".join(covariates) or None}
    narrow, wide = (
        fitted(sample, "g", *covariates, invariant=is_invariant, **options).results_
        for is_invariant in (True, False)
    )
    test = wide.compare_lr_test(narrow)
    return pvalue("invariance", test.pvalue, test.df)


def moves(X):
    results = LatentMarkovModel(waves=WAVES, covariates="x", **STARTS).fit(X).results_
    first, *leaving = studies.PANEL_LOGITS
    terms = ["Intercept", "x"]
    of_moves = {
        (origin, 1 - origin, term): value
        for origin, own in enumerate(leaving)
        for term, value in zip(terms, own, strict=True)
    }
    of_first = {(1, term): value for term, value in zip(terms, first, strict=True)}
    return [
        *intervals(results.membership, of_first, source=results),
        *intervals(results.transition_effects, of_moves, source=results),
    ]


def information():
    """In a whole population, the standard errors of the observed information and of the sandwich
    must agree, and the estimates must be the truth."""
    cells = pd.DataFrame(np.indices([2] * 5 + [5]).reshape(6, -1).T, columns=[*ITEMS, "x"])
    second = special.expit(cells["x"] - 2.9)
    shares = (studies.answers(cells[ITEMS], studies.YES) * np.c_[1 - second, second]).sum(axis=1)
    rows = cells.loc[cells.index.repeat((20_000 * shares).round().astype(int))]
    model = LatentClassModel(covariates="x", **STARTS)
    plain = model.fit(rows).results_.membership
    robust = model.fit(Table.from_survey(rows.assign(w=1.0), weights="w")).results_.membership
    return [
        *ratio("slope", plain["estimate"].iloc[1], 1.0),
        *ratio("se of the intercept", plain["se"].iloc[0], robust["se"].iloc[0]),
        *ratio("se of the slope", plain["se"].iloc[1], robust["se"].iloc[1]),
    ]


def row(name, draw, figures, **options):
    return Row("latent covariates", name, draw, figures, 600, 5_000, cost=2, **options)


SAMPLES = {"": people, ", gaps": partial(people, gaps=0.15), ", survey": survey}
ROWS = [
    row("membership", people, membership, exact=information),
    *(row(f"membership{name}", draw, membership) for name, draw in SAMPLES.items() if name),
    row("membership, strata, gaps", SAMPLES[", gaps"], membership_in_strata),
    *(row(f"outcome{name}", draw, outcome) for name, draw in SAMPLES.items()),
    *(row(f"invariance{name}", draw, invariance) for name, draw in SAMPLES.items()),
    row("invariance, covariate", people, lambda sample: invariance(sample, "x")),
    row("moves, gaps", lambda rng, size: studies.panel(size, 0.1, rng), moves),
]
