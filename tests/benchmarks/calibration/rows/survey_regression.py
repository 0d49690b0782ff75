"""Regressions under survey=: clustered samples, and propensity and dropout weights."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from skcat import MarginalRegression
from tests.benchmarks.calibration import Row, interval, intervals
from tests.benchmarks.calibration.designs import clustered, paired_clusters

CELLS = pd.DataFrame(np.indices((3, 3, 3)).reshape(3, -1).T, columns=["x", "y0", "y1"])
CUTS, SLOPE = np.array([-0.6, 0.7]), 0.4
ONE_ANSWER = np.diff(special.expit(CUTS + SLOPE * np.arange(3)[:, None]), prepend=0, append=1)
# The second answer repeats the first two times in five, and is otherwise drawn afresh.
SHARES = ONE_ANSWER[:, :, None] * (0.4 * np.eye(3) + 0.6 * ONE_ANSWER[:, None, :]) / 3
LOGITS = np.log(ONE_ANSWER[:, 1:] / ONE_ANSWER[:, :1])

# Each has a formula, options, and the true values of the parameters in their order.
MODELS = {
    "binary": ("low ~ x", {}, [CUTS[0], SLOPE]),
    "ordered": ("y ~ x", {"measure": "cumulative_logits"}, [*CUTS, SLOPE]),
    "nominal": ("y ~ C(x)", {}, np.vstack([LOGITS[0], LOGITS[1:] - LOGITS[0]]).ravel()),
}


def people(rng, n):
    return CELLS.iloc[rng.choice(27, n, p=SHARES.ravel())]


def draw(rng, size):
    return clustered(people, rng, size, by="y0").assign(h=lambda X: X["psu"] % 2)


def figures(X, *, name, association, raked=False):
    formula, options, truth = MODELS[name]
    X = X.assign(id=np.arange(len(X)))
    long = pd.concat([X.assign(y=X["y0"]), X.assign(y=X["y1"])], ignore_index=True)
    design = {"weights": "w", "stratum": "h", "cluster": "psu"}
    if raked:
        design["calibrate"] = {"y0": dict(enumerate(SHARES.sum(axis=(0, 2))))}
    model = MarginalRegression(
        formula, subject="id", association=association, survey=design, **options
    )
    results = model.fit(long.assign(low=long["y"] == 0)).results_
    df = X["psu"].nunique() - X["h"].nunique()
    return intervals(results, dict(zip(results.params.index, truth, strict=True)), t_df=df)


def confounded(rng, size):
    """A treatment with no effect, which is likelier where the outcome is."""
    z = rng.normal(size=size)
    propensity = special.expit(0.8 * z)
    treated = rng.random(size) < propensity
    y = rng.random(size) < special.expit(z)
    weights = 1 / np.where(treated, propensity, 1 - propensity)
    return pd.DataFrame({"y": y, "treated": 1 * treated, "iptw": weights})


def propensity(X):
    results = MarginalRegression("y ~ treated", survey={"weights": "iptw"}).fit(X).results_
    lower, upper = results.conf_int(interval="score").loc["treated"]
    return [
        *intervals(results, {"Intercept": 0.0, "treated": 0.0}, t_df=len(X) - 1),
        *interval("treated, score", lower, upper, 0.0, t_df=len(X) - 1),
    ]


def with_dropout(rng, size):
    """The second answer is missing at random, and is weighted by its inverse chance."""
    X = people(rng, size).assign(id=np.arange(size))
    chance = 0.9 - 0.25 * X["y0"]
    second = X.assign(y=X["y1"], w=1 / chance)[(rng.random(size) < chance).to_numpy()]
    return pd.concat([X.assign(y=X["y0"], w=1.0), second], ignore_index=True)


def dropout(X):
    formula, options, truth = MODELS["ordered"]
    model = MarginalRegression(
        formula, subject="id", association="independence", survey={"weights": "w"}, **options
    )
    results = model.fit(X).results_
    truth = dict(zip(results.params.index, truth, strict=True))
    return intervals(results, truth, t_df=results.n_subjects - 1)


def row(name, association, **options):
    title = ", ".join(["survey", name, association, *["raked"] * options.get("raked", False)])
    own = partial(figures, name=name, association=association, **options)
    nudges = partial(paired_clusters, CELLS, SHARES.ravel())
    return Row("regression", title, draw, own, small=200, large=2_000, nudges=nudges)


ROWS = [
    row("binary", "exchangeable"),
    row("ordered", "exchangeable", raked=True),
    row("ordered", "independence"),
    row("nominal", "independence", raked=True),
    Row("regression", "propensity weights", confounded, propensity, large=2_000),
    Row("regression", "dropout weights", with_dropout, dropout, large=2_000),
]
