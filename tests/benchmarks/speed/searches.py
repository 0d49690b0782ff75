"""Rows that time stepwise searches. Each docstring is printed under the table."""

import warnings
from functools import partial

import numpy as np

from skcat import LoglinearModel, Table
from skcat.model_selection import StepwiseLoglinear
from tests.benchmarks.speed.fitting import fit
from tests.benchmarks.speed.measuring import timed
from tests.benchmarks.speed.report import Line
from tests.benchmarks.speed.workloads import survey


def _search(records, **options):
    with warnings.catch_warnings(action="ignore"):
        return timed(partial(StepwiseLoglinear(**options).fit, Table.from_records(records)))


def stepwise():
    """The search is by BIC, from independence. The single fit gives G² alone."""
    records = survey(5_000, 10, 3)
    one = timed(partial(fit, LoglinearModel(".**2"), Table.from_records(records), "deviance"))
    yield Line(
        "stepwise, 5,000, 10 × 3", "one fit of two-way terms", _search(records), one, 1 / 200
    )


def decomposable():
    """The same search among decomposable models, also with 2% of the answers missing."""
    for missing, note in (0, ""), (0.02, ", gaps"):
        records = survey(5_000, 60, 3)
        if missing:
            records = records.mask(np.random.default_rng(1).random(records.shape) < missing)
        few, many = (_search(records.iloc[:, :size], decomposable=True) for size in (20, 60))
        yield Line(f"decomposable search, 5,000, 60 × 3{note}", "20 variables", many, few, 1 / 15)


ROWS = stepwise, decomposable
