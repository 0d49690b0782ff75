"""Rows that time long panels with gaps. Each docstring is printed under the table."""

from functools import partial
from itertools import pairwise

import numpy as np

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
)
from tests.benchmarks.speed.fitting import fit, timed_fit
from tests.benchmarks.speed.measuring import timed
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import panel


def _with_gaps(n_waves, n_categories):
    records = panel(5_000, n_waves, n_categories)
    return records.mask(np.random.default_rng(1).random(records.shape) < 0.15)


def _chain(records):
    return LoglinearModel(list(pairwise(records)))


def forward_backward(codes, n_categories):
    """The log-likelihood of a chain fitted by plain EM, to a gain below 10⁻⁶."""
    shown = np.vstack([np.eye(n_categories), np.ones(n_categories)])[codes.T]
    first = np.full(n_categories, 1 / n_categories)
    moves, previous = np.tile(first, (len(shown) - 1, n_categories, 1)), -np.inf
    while True:
        forward, scales = np.empty_like(shown), np.empty((*shown.shape[:2], 1))
        for wave in range(len(shown)):
            joint = (forward[wave - 1] @ moves[wave - 1] if wave else first) * shown[wave]
            scales[wave] = joint @ np.ones((n_categories, 1))
            forward[wave] = joint / scales[wave]
        if (llf := np.log(scales).sum()) - previous < 1e-6:
            return llf
        backward, previous = 1.0, llf
        for wave in range(len(shown) - 1, 0, -1):
            weighted = backward * shown[wave] / scales[wave]
            backward = weighted @ moves[wave - 1].T
            counts = moves[wave - 1] * (forward[wave - 1].T @ weighted)
            moves[wave - 1] = counts / counts.sum(axis=1, keepdims=True)
        first = (forward[0] * backward).mean(axis=0)


def chain_with_gaps():
    """15% of the answers are missing. The peer is EM with the forward-backward recursions in plain
    NumPy, which stops once the log-likelihood gains less than 10⁻⁶."""
    records = _with_gaps(40, 5)
    theirs = timed(partial(forward_backward, records.fillna(-1).to_numpy(int), 5))
    model = SupplementedMarginsModel(_chain(records))
    ours = timed_fit(model, Table.from_records(records), "params")
    work = "chain with gaps, 5,000, 40 × 5, no errors"
    checks = [close("llf", ours.value.llf, theirs.value, 1e-4)]
    yield Line(work, "forward-backward EM", ours, theirs, 1 / 3, checks)


def waves_with_gaps():
    """The same fit, on panels of two lengths."""
    short, long = (
        (SupplementedMarginsModel(_chain(records)), Table.from_records(records), "params")
        for records in (_with_gaps(10, 5), _with_gaps(100, 5))
    )
    work = "chain with gaps, 5,000, 100 × 5, no errors"
    theirs = timed(partial(fit, *short))
    yield Line(work, "10 waves", timed_fit(*long), theirs, 1 / 15, most_megabytes=500)


def chain_with_equal_margins():
    """15% of the answers are missing, and both fits give standard errors."""
    records = _with_gaps(20, 4)
    table, chain = Table.from_records(records), _chain(records)
    theirs = timed(partial(fit, SupplementedMarginsModel(chain), table))
    model = SupplementedMarginsModel(SimultaneousModel([chain, MarginalHomogeneity()]))
    work = "chain with equal margins and gaps, 5,000, 20 × 4"
    yield Line(work, "the chain alone", timed_fit(model, table), theirs, 1 / 30)


ROWS = chain_with_gaps, waves_with_gaps, chain_with_equal_margins
