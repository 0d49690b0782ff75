"""Rows that time a fit under an order against the fit under equality."""

from functools import partial
from itertools import pairwise

import numpy as np

from skcat import MarginalHomogeneity, MarginalModel, OrderRestrictedModel, Table
from tests.benchmarks.speed.fitting import fit, timed_fit
from tests.benchmarks.speed.measuring import timed
from tests.benchmarks.speed.report import Line
from tests.benchmarks.speed.workloads import panel, survey


def orders():
    """Both sides give their estimates, and neither a standard error or a chi-bar-square weight.
    The orders run against the trend or with none, so that many inequalities bind."""
    waves = panel(5_000, 12, 5)
    pairs = list(pairwise(waves))[:5]
    doses = np.random.default_rng(0).multinomial(100, [0.25] * 4, size=20)
    ratios, logits = {"measure": "local_log_odds_ratios"}, {"measure": "cumulative_logits"}
    for work, ordered, equal, table in (
        (
            "cumulative logits, 5,000, 12 × 5",
            OrderRestrictedModel(**logits),
            MarginalHomogeneity(**logits),
            Table.from_records(waves),
        ),
        (
            "gammas, 5,000, 6 × 5",
            OrderRestrictedModel(pairs, measure="gamma"),
            MarginalHomogeneity(pairs, measure="gamma"),
            Table.from_records(waves.iloc[:, :6]),
        ),
        (
            "local odds ratios, 12 × 12",
            OrderRestrictedModel(order="positive", **ratios),
            MarginalModel(formula="0", **ratios),
            Table.from_records(survey(5_000, 2, 12)),
        ),
        (
            "means across 20 doses",
            OrderRestrictedModel(across="x0", strata="x0"),
            MarginalModel(measure="mean", formula="1", strata="x0"),
            Table(doses),
        ),
    ):
        ours, theirs = (
            timed_fit(ordered, table, "params"),
            timed(partial(fit, equal, table, "params")),
        )
        yield Line(f"ordered {work}", "under equality", ours, theirs, 1 / 3)


ROWS = (orders,)
