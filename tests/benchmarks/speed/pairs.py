"""A row that times a measure of all pairs of items against pandas."""

from functools import partial

import numpy as np

from skcat.stats import estimate
from tests.benchmarks.speed.measuring import timed
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import survey


def pairs():
    """Both start from one pandas frame. skcat gives standard errors too, and pandas does not."""
    complete = survey(2_800, 25, 6)
    with_gaps = complete.mask(np.random.default_rng(1).random(complete.shape) < 0.01)
    for records, note in (complete, ""), (with_gaps, ", 1% missing"):
        ours = timed(partial(estimate, records, "tau_b", "pairs", missing="available"))
        theirs = timed(partial(records.corr, "kendall"))
        upper = theirs.value.to_numpy()[np.triu_indices(25, 1)]
        checks = [close("tau_b", ours.value["estimate"], upper, 1e-10)]
        work = f"tau_b of all pairs, 2,800, 25 × 6{note}"
        yield Line(work, "pandas corr", ours, theirs, 1, checks)


ROWS = (pairs,)
