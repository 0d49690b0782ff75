"""Tilted imputations pooled from frames, and the power of a test."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from skcat import LoglinearModel, MarginalHomogeneity, SupplementedMarginsModel, Table, stats
from tests.benchmarks.calibration import Row, intervals, pvalue

# A trial whose outcome goes missing by its own value, more so under treatment.

RISKS = np.array([0.35, 0.5])
DELTAS = np.array([0.5, -1.0])


def trial(rng, size):
    """By Bayes's rule, a log odds ratio of δ for being missing is a tilt of δ."""
    arm = np.arange(size) % 2
    outcome = (rng.random(size) < RISKS[arm]) * 1.0
    is_lost = rng.random(size) < special.expit(-1 + DELTAS[arm] * outcome)
    later = (rng.random(size) < 0.3 + 0.4 * outcome) * 1.0
    X = pd.DataFrame({"arm": arm, "outcome": outcome, "later": later})
    X.loc[is_lost, ["outcome", "later"]] = np.nan
    return X, int(rng.integers(2**31))


def tilted(model, sample):
    X, seed = sample
    tilt = {"outcome": DELTAS[X["arm"]]}
    draws = SupplementedMarginsModel(model).fit(X).impute(X, 5, seed, tilt=tilt)
    means = stats.pool(stats.estimate(draw, "mean", ["outcome"], strata="arm") for draw in draws)
    analysis = LoglinearModel("arm*outcome + later")
    ratios = stats.pool(analysis.fit(draw).results_.summary_frame(exp=True) for draw in draws)
    log_ratio = np.log(ratios.filter(like=":", axis=0)[["lower", "upper"]])
    yield from intervals(means, dict(zip(means.index, RISKS, strict=True)))
    yield from intervals(log_ratio, {log_ratio.index[0]: np.diff(special.logit(RISKS))[0]})


# Power, under alternatives that shrink with the sample so that it stays moderate.

SYMMETRIC = np.array([[0.2, 0.08, 0.06], [0.08, 0.2, 0.08], [0.06, 0.08, 0.16]])
SKEW = np.array([[0, 1, 1], [-1, 0, 1], [-1, -1, 0]])
INDEPENDENT = np.outer([0.3, 0.3, 0.4], [0.35, 0.35, 0.3])


def study(null, share_lost, rng, size):
    """The expected counts and a sample. The last column lacks the second variable."""
    shares = null + 0.25 * SKEW / np.sqrt(size)
    lost = share_lost * np.array([0.5, 1.0, 1.5])[:, None]
    shares = np.hstack([shares * (1 - lost), shares.sum(axis=1, keepdims=True) * lost])
    drawn = rng.multinomial(size, shares.ravel()).reshape(shares.shape)
    tables = [Table(each[:, :3], ["a", "b"]) for each in (size * shares, drawn)]
    if share_lost:
        pairs = zip(tables, (size * shares, drawn), strict=True)
        tables = [table.supplement("a", each[:, 3]) for table, each in pairs]
    return *tables, size


def predicted(model, wider, sample):
    """The power at a sample's own p-value is uniform, if the power is right at every level."""
    expected, observed, size = sample
    results = model.fit(observed).results_
    found = results.deviance_pvalue
    if wider is not None:
        found = wider.fit(observed).results_.compare_lr_test(results).pvalue
    power = stats.power(model, expected, n=size, alpha=found, against=wider)
    yield from pvalue("the power at the p-value", power)
    yield from pvalue("its complement", 1 - power)


IMPUTERS = {
    "saturated": None,
    "a chain in strata": LoglinearModel(list(pairwise(["arm", "outcome", "later"])), strata="arm"),
}
TESTS = {
    "homogeneity": (SYMMETRIC, 0.0, MarginalHomogeneity(), None),
    "homogeneity, gaps": (SYMMETRIC, 0.2, SupplementedMarginsModel(MarginalHomogeneity()), None),
    "a trend, strata": (
        INDEPENDENT,
        0.0,
        LoglinearModel(strata="a"),
        LoglinearModel("a + b + linear(a):linear(b)", strata="a"),
    ),
}
ROWS = [
    Row("estimates", f"tilted imputations, {name}", trial, partial(tilted, model), 200, cost=3)
    for name, model in IMPUTERS.items()
] + [
    Row("estimates", f"power, {name}", partial(study, null, lost), partial(predicted, *models), 200)
    for name, (null, lost, *models) in TESTS.items()
]
