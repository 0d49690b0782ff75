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
from tests.benchmarks.calibration.figures import notes_of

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
        X.loc[rng.random(len(X)) < 0.1 + 0.15 * X["a"], "b"] = np.nan
    options = {"weights": "w", "structural_zeros": IMPOSSIBLE if zeros else None}
    if not jackknife:
        X = X.assign(h=stratum[cluster], psu=cluster)
        return Table.from_survey(X, stratum="h", cluster="psu", **options)
    m = size // N_STRATA
    others = (stratum[cluster][:, None] == stratum) / (m - 1)
    factors = np.where(cluster[:, None] == np.arange(size), 0.0, 1 + others)
    replicates = pd.DataFrame(factors * X[["w"]].to_numpy()).add_prefix("r")
    scale = (m - 1) / m
    return Table.from_survey(
        X.join(replicates), replicates=list(replicates), replicate_scale=scale, **options
    )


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
    return params.drop("Intercept", errors="ignore").dropna().tail(2)


def tests(results):
    doubted = "more than the design's" in notes_of(results)
    return [
        figure
        for label, value in results.gof["pvalue"].items()
        for figure in pvalue(label, value, kind="fit", doubted=doubted)
    ]


def figures(table, *, name, gaps, zeros):
    models = map(SupplementedMarginsModel, MODELS[name]) if gaps else MODELS[name]
    narrow, wide = (model.fit(table).results_ for model in models)
    return [
        *tests(narrow),
        *pvalue("G² within", wide.compare_lr_test(narrow).pvalue),
        *intervals(wide, truth(name, zeros)),
        *residuals(narrow.resid_adjusted.iloc[[2, 7]]),
    ]


def two_way(table):
    frame = stats.estimate(table, "kappa", [("a", "b")])
    kappa = stats.estimate(Table(1e4 * PAIR, ["a", "b"]), "kappa")["estimate"]
    independence = LoglinearModel().fit(table.margin("a", "g")).results_
    return tests(independence) + intervals(frame, kappa)


def bootstrap(table):
    results = LoglinearModel().fit(table.margin("a", "g")).results_
    found = results.bootstrap(39, random_state=int(results.deviance * 1e6))
    options = {"kind": "bootstrap", "discrete": True}
    slope = {"g[T.1]": np.log(0.55 / 0.45)}
    return pvalue("p-value", found.pvalue, **options) + intervals(found, slope, **options)


def row(name, figures, gaps=False, zeros=False, jackknife=False, **options):
    words = [name, *["gaps"] * gaps, *["zeros"] * zeros, *["jackknife"] * jackknife]
    sample = partial(draw, gaps=gaps, zeros=zeros, jackknife=jackknife)
    return Row("surveys", ", ".join(words), sample, figures, small=20, large=200, **options)


ROWS = [
    *(
        row(name, partial(figures, name=name, gaps=gaps, zeros=zeros), gaps, zeros, cost=1 + gaps)
        for name in MODELS
        for gaps, zeros in itertools.product([False, True], repeat=2)
    ),
    row("two-way table", two_way),
    row("two-way table", two_way, jackknife=True),
    row("bootstrap", bootstrap, cost=2),
]
