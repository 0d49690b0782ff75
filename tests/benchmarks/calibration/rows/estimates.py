"""Estimates with no model, from available cases and by pooling imputations."""

from functools import partial

import numpy as np
import pandas as pd

from skcat import LoglinearModel, SupplementedMarginsModel, Table
from skcat.stats import estimate, pool
from tests.benchmarks.calibration import Row, intervals, ratio

NAMES = ["group", "a", "b", "c"]
_CODES = np.indices((2, 3, 3, 3))
# Three raters tend to agree, more in the second group. The first two are never at opposite ends.
_WEIGHTS = np.exp(-(0.3 + 0.3 * _CODES[0]) * 3 * _CODES[1:].var(axis=0) + 0.2 * _CODES[1])
_WEIGHTS[:, 0, 2] = 0.0
POPULATION = _WEIGHTS / _WEIGHTS.sum()
PAIR = np.array([[0.35, 0.15], [0.2, 0.3]])
PAIR_PARAMS = np.log([0.2 / 0.35, 0.15 / 0.35, 0.35 * 0.3 / (0.15 * 0.2)])


def individuals(population, names, rng, size):
    cells = rng.choice(population.size, size, p=population.ravel())
    return pd.DataFrame(np.transpose(np.unravel_index(cells, population.shape)), columns=names)


def ratings(lost, rng, size):
    records = individuals(POPULATION, NAMES, rng, size)
    return records.mask(rng.random(records.shape) < lost)


def estimated(options, records):
    truth = estimate(Table(1000 * POPULATION, NAMES), strata="group", **options)["estimate"]
    frame = estimate(records, strata="group", missing="available", **options)
    return intervals(frame, truth.to_dict())


def lost_at_random(rng, size):
    records = individuals(PAIR, ["a", "b"], rng, size)
    records["b"] = records["b"].mask(rng.random(size) < 0.15 + 0.3 * records["a"])
    return records, int(rng.integers(2**31))


def pooled(sample):
    records, seed = sample
    draws = SupplementedMarginsModel().fit(records).impute(records, n_draws=5, random_state=seed)
    frame = pool(LoglinearModel("a*b").fit(draw).results_ for draw in draws)
    direct = SupplementedMarginsModel(LoglinearModel("a*b")).fit(records).results_
    variances = frame["se"].iloc[-1] ** 2, direct.bse.iloc[-1] ** 2
    truth = dict(zip(frame.index[1:], PAIR_PARAMS, strict=True))
    return intervals(frame, truth) + ratio("the variance over that of ML", *variances, 0.2)


MEASURES = {
    "tau_b of all pairs": {"measure": "tau_b", "margins": "pairs"},
    "Fleiss' kappa": {"measure": "fleiss_kappa"},
    "mean ridits": {"measure": "mean", "scores": dict.fromkeys("abc", "ridit")},
}
ROWS = [
    Row("estimates", name + gaps, partial(ratings, lost), partial(estimated, options), small=200)
    for name, options in MEASURES.items()
    for gaps, lost in (("", 0.0), (", available cases", 0.15))
] + [Row("estimates", "five imputations, pooled", lost_at_random, pooled)]
