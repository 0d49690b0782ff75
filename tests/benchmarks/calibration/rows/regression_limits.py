"""Regressions with no Monte Carlo error: each pattern of answers is a subject with a frequency."""

from functools import partial

import numpy as np

from tests.benchmarks.calibration import Row, intervals, pvalue
from tests.benchmarks.calibration.tables import Scheme
from tests.regression.studies import SLOPES, fit, intercepts, probabilities

FORMULA = "y ~ trt + time"
ARM_SIZES = (0.2, 0.8)


def panel(measure, n_categories, n_times, gaps):
    """Two unequal arms whose margins follow the model. Neighbouring answers agree more than others
    do, so that most working associations are wrong."""
    answers = np.indices([n_categories] * n_times)
    arms = []
    for trt in (0, 1):
        table = np.exp(0.9 * (answers[1:] == answers[:-1]).sum(axis=0))
        for time in [*range(n_times)] * 100:
            logits = intercepts(n_categories) + SLOPES["trt"] * trt + SLOPES["time"] * time
            sums = np.bincount(answers[time].ravel(), table.ravel())
            table = table * (probabilities(measure, logits[None])[0] / sums)[answers[time]]
        arms.append(table * ARM_SIZES[trt])
    names = ("trt", *(f"y{time}" for time in range(n_times)))
    return Scheme(np.array(arms), names, ("trt",), gaps={names[-1:]: 0.3} if gaps else {})


def as_long(records):
    rows = records.assign(id=np.arange(len(records))).melt(["id", "trt", "count"], value_name="y")
    rows = rows.assign(time=rows.pop("variable").str[1:]).dropna()
    return rows.astype({"trt": int, "time": int, "y": int})


def figures(options, n_categories, records):
    rows = as_long(records)
    results = fit(rows.drop(columns="count"), FORMULA, rows["count"].to_numpy(), **options)
    names, own = results.params.index, intercepts(n_categories)
    truth = dict(zip(names, own, strict=False))
    truth |= {name: SLOPES[name.split("[")[0]] for name in names[len(own) :]}
    wald = results.wald_test((np.eye(len(names)), list(truth.values())))
    return intervals(results, truth) + pvalue("wald", wald.pvalue, len(names))


def row(measure, association, n_categories, n_times, gaps=False):
    name = f"gee in the limit, {measure}, {association}" + ", gaps" * gaps
    take = partial(figures, {"measure": measure, "association": association}, n_categories)

    def nudges():
        return panel(measure, n_categories, n_times, gaps).nudged_records()

    return Row("regression", name, None, take, small=None, large=None, nudges=nudges)


ROWS = [
    row("logits", "independence", 2, 3, gaps=True),
    row("logits", "exchangeable", 2, 3),
    row("logits", "ar1", 2, 3, gaps=True),
    row("logits", "unstructured", 3, 2),
    row("cumulative_logits", "exchangeable", 3, 2, gaps=True),
    row("adjacent_logits", "independence", 3, 2),
    row("continuation_logits", "exchangeable", 3, 2),
]
