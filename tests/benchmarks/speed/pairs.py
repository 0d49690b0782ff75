"""Rows that time measures of all pairs of items, and the agreement of a crowd."""

from functools import partial

import numpy as np
import pandas as pd

from skcat import Table
from skcat.stats import agreement, estimate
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


def crowd_agreement():
    """Each subject has five of the 500 raters, who are right 70% of the time or else guess."""
    rng = np.random.default_rng(0)
    subject = np.arange(10_000).repeat(5)
    rater = (rng.integers(500, size=10_000).repeat(5) + 97 * np.tile(range(5), 10_000)) % 500
    rating = np.where(rng.random(50_000) < 0.7, subject % 3, rng.integers(3, size=50_000))
    rows = pd.DataFrame({"subject": subject, "rater": rater, "rating": rating})
    read = timed(partial(Table.from_long, rows, subject="subject", time="rater", response="rating"))
    ours = timed(partial(agreement, read.value))
    checks = [close("kappa", ours.value["estimate"]["fleiss_kappa"], 0.7**2, 0.03)]
    yield Line("agreement, 10,000 subjects, 500 raters", "from_long", ours, read, 1 / 5, checks)


ROWS = (pairs, crowd_agreement)
