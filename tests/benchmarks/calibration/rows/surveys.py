"""Stratified cluster samples whose weights depend on the answers. The size is in clusters."""

import itertools
from functools import cache, partial

import numpy as np
import pandas as pd

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    stats,
)
from tests.benchmarks.calibration import Row, intervals, pvalue, residuals
from tests.benchmarks.calibration.designs import (
    as_survey,
    paired_clusters,
    rao_scott,
    survey_tests_of_fit,
)
from tests.benchmarks.calibration.tables import Scheme

NAMES = list("abg")
PER_CLUSTER, N_STRATA = 40, 4
PAIR = np.array([[6.0, 3, 2], [3, 5, 3], [2, 3, 4]])
# Symmetric in a and b, and independent of g, so that every model below holds.
TRUTH = PAIR[:, :, None] * [0.45, 0.55] / PAIR.sum()
CODES = np.indices(TRUTH.shape).reshape(3, -1).T
IMPOSSIBLE = [(0, 2, g) for g in (0, 1)] + [(2, 0, g) for g in (0, 1)]
# The chance of being drawn, and a direction in which strata and clusters differ most.
CHANCE = 1.0 + CODES[:, 0] + 0.5 * CODES[:, 2]
TREND = CODES[:, 0] * (CODES[:, 2] + 1.0) - CODES[:, 1]
# The chance that b is missing, given a.
LOST = np.array([0.1, 0.25, 0.4])


def population(zeros):
    shares = TRUTH.copy()
    for cell in IMPOSSIBLE * zeros:
        shares[cell] = 0.0
    return shares.ravel() / shares.sum()


def draw(rng, size, *, gaps, zeros, jackknife):
    shares = population(zeros)
    stratum = np.arange(size) % N_STRATA
    # Each factor has the mean one, over the strata or over a stratum's clusters.
    shift = 0.04 * (stratum - stratum.mean()) + 0.1 * rng.uniform(-1, 1, size)
    rates = shares * (1 + np.outer(shift, TREND - shares @ TREND)) * rng.gamma(8, 1 / 8, (size, 18))
    counts = rng.poisson(PER_CLUSTER * rates * CHANCE / (shares @ CHANCE))
    cluster, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 18)
    X = pd.DataFrame(CODES[cell] * 1.0, columns=NAMES).assign(w=1 / CHANCE[cell])
    if gaps:
        X.loc[rng.random(len(X)) < LOST[X["a"].astype(int)], "b"] = np.nan
    return _table(X.assign(h=stratum[cluster], psu=cluster), zeros, jackknife)


def nudges(*, gaps, zeros, jackknife):
    lost = {("b",): LOST[:, None, None]} if gaps else {}
    scheme = Scheme(population(zeros).reshape(TRUTH.shape), tuple(NAMES), gaps=lost)
    return (_table(X, zeros, jackknife) for X in paired_clusters(*scheme.observable()))


def _table(X, zeros, jackknife):
    return as_survey(X, jackknife, structural_zeros=IMPOSSIBLE if zeros else None)


# Each model, and a wider one.
MODELS = {
    "loglinear": (LoglinearModel("a*b + g"), LoglinearModel("a*b + a*g")),
    "homogeneity": (
        MarginalHomogeneity(["a", "b"]),
        MarginalHomogeneity(["a", "b"], measure="mean"),
    ),
    "symmetry in groups": (SymmetryFamily(strata="g"), SymmetryFamily("conditional", strata="g")),
    "logits in groups": tuple(
        GeneralizedLoglinear(["a", "b"], measure="cumulative_logits", formula=formula, strata="g")
        for formula in ("level", "level + margin + g")
    ),
}


@cache
def truth(name, zeros):
    table = Table(
        1e4 * population(zeros).reshape(TRUTH.shape), NAMES, None, IMPOSSIBLE * zeros or None
    )
    params = MODELS[name][1].fit(table).results_.params
    return params.drop("Intercept", errors="ignore").dropna()


def figures(table, *, name, gaps, zeros):
    models = map(SupplementedMarginsModel, MODELS[name]) if gaps else MODELS[name]
    narrow, wide = (model.fit(table).results_ for model in models)
    df, within = table.design_df, wide.compare_lr_test(narrow).pvalue
    return [
        *survey_tests_of_fit(narrow, df),
        *rao_scott("G² within", within, narrow.rao_scott(against=wide), df),
        *intervals(wide, truth(name, zeros), t_df=df),
        *residuals(narrow.resid_adjusted, "cell ", df, source=narrow),
    ]


def two_way(table):
    frame = stats.estimate(table, "kappa", [("a", "b")])
    kappa = stats.estimate(Table(1e4 * PAIR, ["a", "b"]), "kappa")["estimate"]
    independence = LoglinearModel().fit(table.margin("a", "g")).results_
    df = table.design_df
    return [*survey_tests_of_fit(independence, df), *intervals(frame, kappa, t_df=df)]


def bootstrap(table):
    results = LoglinearModel().fit(table.margin("a", "g")).results_
    found = results.bootstrap(39, random_state=int(results.deviance * 1e6))
    options = {"kind": "bootstrap", "discrete": True}
    slope = {"g[T.1]": np.log(0.55 / 0.45)}
    return pvalue("p-value", found.pvalue, **options) + intervals(found, slope, **options)


def row(name, figures, gaps=False, zeros=False, jackknife=False, **options):
    words = [name, *["gaps"] * gaps, *["zeros"] * zeros, *["jackknife"] * jackknife]
    design = {"gaps": gaps, "zeros": zeros, "jackknife": jackknife}
    options = {"small": 20, "large": 200, "nudges": partial(nudges, **design)} | options
    return Row("surveys", ", ".join(words), partial(draw, **design), figures, **options)


ROWS = [
    *(
        row(name, partial(figures, name=name, gaps=gaps, zeros=zeros), gaps, zeros, cost=1 + gaps)
        for name in MODELS
        for gaps, zeros in itertools.product([False, True], repeat=2)
    ),
    row("two-way table", two_way),
    row("two-way table", two_way, jackknife=True),
    row("bootstrap", bootstrap, nudges=None, cost=2),
]
