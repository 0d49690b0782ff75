"""Panels whose waves share a distribution, and whose members leave by their last answer."""

from functools import partial

import numpy as np

from skcat import MarginalHomogeneity, SupplementedMarginsModel
from tests.benchmarks.calibration import Row, intervals, tests_of_fit
from tests.benchmarks.calibration.tables import Scheme

MARGIN = np.array([0.3, 0.4, 0.3])
LEAVING = np.array([0.05, 0.2, 0.4])
# The chance of repeating the last response. The others answer afresh, which keeps the margin.
REPEATING = 0.4


def panel(n_waves, rng, size):
    answers = rng.choice(len(MARGIN), (size, n_waves), p=MARGIN)
    gone = np.zeros(answers.shape, dtype=bool)
    for wave in range(1, n_waves):
        last = answers[:, wave - 1]
        answers[:, wave] = np.where(rng.random(size) < REPEATING, last, answers[:, wave])
        gone[:, wave] = gone[:, wave - 1] | (rng.random(size) < LEAVING[last])
    return np.where(gone, np.nan, answers)


def nudges(n_waves):
    step = REPEATING * np.eye(len(MARGIN)) + (1 - REPEATING) * MARGIN
    answers = np.indices([len(MARGIN)] * n_waves)
    population = MARGIN[answers[0]] * step[answers[:-1], answers[1:]].prod(axis=0)
    names = tuple("abcd"[:n_waves])
    leaving = LEAVING[answers]
    gaps = {
        names[wave + 1 :]: (1 - leaving[:wave]).prod(axis=0) * leaving[wave]
        for wave in range(n_waves - 1)
    }
    return (table for table, _ in Scheme(population, names, gaps=gaps).nudges())


def figures(model, records):
    results = model.fit(records).results_
    truth = dict(zip(results.params.index, MARGIN, strict=True))
    return [*tests_of_fit(results), *intervals(results, truth)]


def complete_cases(records):
    return figures(MarginalHomogeneity(), records[~np.isnan(records[:, -1])])


all_data = partial(figures, SupplementedMarginsModel(MarginalHomogeneity()))


def row(n_waves, small):
    name = f"dropout over {n_waves} waves"
    draw = partial(panel, n_waves)
    return Row("homogeneity", name, draw, all_data, small=small, nudges=partial(nudges, n_waves))


ROWS = [
    row(3, small=200),
    row(4, small=500),
    Row("control", "complete cases", partial(panel, 3), complete_cases, small=None, control=True),
]
