"""Rows that time a fit to a survey, against the same fit with no design and against R."""

from functools import partial

import numpy as np

from skcat import LoglinearModel, Table
from tests.benchmarks.speed.measuring import timed, timed_and_weighed, timed_in_r
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import survey

DESIGN = {"weights": "weight", "stratum": "stratum", "cluster": "psu"}


def fit(tabulate):
    results = LoglinearModel(".**2", coding="effect").fit(tabulate()).results_
    return results.bse, results.deviance_pvalue


def designs():
    """Both of skcat's fits start from the records, and give standard errors and the p-value of G².
    `svyloglin` starts from a ready `svydesign`, and gives standard errors alone."""
    rng, records = np.random.default_rng(0), survey(100_000, 6, 3)
    psu = rng.integers(200, size=len(records))
    weighted = records.assign(weight=rng.uniform(0.5, 1.5, len(records)))
    clustered = weighted.assign(stratum=psu % 20, psu=psu)
    ours = timed_and_weighed(partial(fit, partial(Table.from_survey, clustered, **DESIGN)))
    plain = timed(partial(fit, partial(Table.from_records, weighted, "weight")))
    work = "two-way terms, 6 × 3, 100,000 rows in 200 clusters"
    yield Line(work, "no design", ours, plain, 1 / 3)
    theirs = timed_in_r("survey", clustered)
    errors = np.sort(ours.value[0][1:])
    checks = [close("bse", errors, np.sort(theirs.value["bse"]), 1e-6)] if theirs.value else []
    yield Line(work, "R svyloglin", ours, theirs, 10, checks)


ROWS = (designs,)
