"""Panels whose waves share a distribution, and whose members leave by their last answer."""

from functools import partial

import numpy as np

from skcat import MarginalHomogeneity, SupplementedMarginsModel
from tests.benchmarks.calibration import Row, intervals, tests_of_fit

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


def figures(model, records):
    results = model.fit(records).results_
    truth = dict(zip(results.params.index, MARGIN, strict=True))
    return [*tests_of_fit(results), *intervals(results, truth)]


def complete_cases(records):
    return figures(MarginalHomogeneity(), records[~np.isnan(records[:, -1])])


all_data = partial(figures, SupplementedMarginsModel(MarginalHomogeneity()))

ROWS = [
    Row("homogeneity", "dropout over 3 waves", partial(panel, 3), all_data, small=200),
    Row("homogeneity", "dropout over 4 waves", partial(panel, 4), all_data, small=500),
    Row("control", "complete cases", partial(panel, 3), complete_cases, small=None, control=True),
]
