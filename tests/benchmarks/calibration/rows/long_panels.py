"""Markov chains too long to list, with dropout by the last answer and scattered gaps."""

from functools import partial
from itertools import pairwise, product

import numpy as np
import pandas as pd

from skcat import LoglinearModel, MarginalHomogeneity, SimultaneousModel, SupplementedMarginsModel
from tests.benchmarks.calibration import Row, intervals, pvalue, residuals
from tests.benchmarks.calibration.figures import around, pooled_errors

WAVES = [f"w{wave}" for wave in range(16)]
CHAIN = list(pairwise(WAVES))
# Both keep a uniform margin. Under the second nobody moves between the two ends.
MOVES = np.array([[0.6, 0.25, 0.15], [0.25, 0.5, 0.25], [0.15, 0.25, 0.6]])
SHORT_MOVES = np.array([[0.7, 0.3, 0.0], [0.3, 0.4, 0.3], [0.0, 0.3, 0.7]])
LEAVING = np.array([0.01, 0.04, 0.09])


def panel(moves, rng, size, skipping=0.1, groups=False, poisson=False):
    size = rng.poisson(size) if poisson else size
    answers, shown = np.empty((size, len(WAVES)), int), np.ones((size, len(WAVES)), bool)
    answers[:, 0], stays = rng.integers(3, size=size), np.ones(size, bool)
    for wave in range(1, len(WAVES)):
        last = answers[:, wave - 1]
        answers[:, wave] = (rng.random((size, 1)) > moves[last].cumsum(axis=1)[:, :2]).sum(axis=1)
        stays &= ~shown[:, wave - 1] | (rng.random(size) > LEAVING[last] * (skipping > 0))
        shown[:, wave] = stays & (rng.random(size) >= skipping)
    records = pd.DataFrame(np.where(shown, answers, np.nan), columns=WAVES)
    return records.assign(g=np.arange(size) % 2) if groups else records


def _fit(model, records, options):
    return SupplementedMarginsModel(model, **options).fit(records).results_


def _last_margin(results, label, source):
    row = results.measure("probabilities", WAVES[-1:]).iloc[-1]
    return around(label, row["fitted"], row["se"], 1 / 3, source=source)


def _association(moves, results):
    """Every pair of waves has the same odds ratios, which must be finite to be checked."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(moves[0, 0] * moves / np.outer(moves[:, 0], moves[0]))
    truth = {
        f"{first}[T.{i}]:{second}[T.{j}]": logs[i, j]
        for first, second in CHAIN
        for i, j in product((1, 2), repeat=2)
        if np.isfinite(logs[i, j])
    }
    return pooled_errors(intervals(results, truth))


def equal_margins(moves, options, records):
    chain = LoglinearModel(CHAIN + [("g", "w0")] * ("g" in records))
    wider = _fit(chain, records, options)
    results = _fit(SimultaneousModel([chain, MarginalHomogeneity(WAVES)]), records, options)
    test = wider.compare_lr_test(results)
    change = results.measure(against=wider)["resid_adjusted"].iloc[-1:]
    return [
        *pvalue("equal margins within the chain", test.pvalue, test.df, source=wider),
        *_association(moves, wider),
        *_last_margin(wider, "last margin", wider),
        *_last_margin(results, "common margin", wider),
        *residuals(change, source=wider),
    ]


def closed_cycle(records):
    wider = _fit(LoglinearModel([*CHAIN, (WAVES[0], WAVES[-1])]), records, {})
    test = wider.compare_lr_test(_fit(LoglinearModel(CHAIN), records, {}))
    return [
        *pvalue("chain within the cycle", test.pvalue, test.df, source=wider),
        *_association(MOVES, wider),
        *_last_margin(wider, "last margin", wider),
    ]


def _row(name, moves=MOVES, options=None, cost=8, **design):
    draw, figures = partial(panel, moves, **design), partial(equal_margins, moves, options or {})
    return Row("long panels", name, draw, figures, small=300, cost=cost)


ROWS = [
    _row("dropout and gaps"),
    _row("no gaps", skipping=0.0),
    _row("strata", options={"strata": "g"}, groups=True),
    _row("Poisson sampling", options={"sampling": "poisson"}, poisson=True),
    _row("transitions that never occur", SHORT_MOVES, cost=20),
    Row("long panels", "a cycle", partial(panel, MOVES), closed_cycle, small=300, cost=8),
]
