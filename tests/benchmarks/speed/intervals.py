"""Rows that time score intervals. Each docstring is printed under the table."""

from functools import partial

from skcat import MarginalModel, Table
from skcat.stats import estimate
from tests.benchmarks.speed.fitting import fit
from tests.benchmarks.speed.measuring import Run, timed
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import survey

CHI2_95 = 3.841459


def score_limit():
    """A limit is half of one call of `estimate`, on a table with 38 other variables. The other side
    fits the pair's own table with the measure held at that limit, and must find X² = 3.84."""
    table = Table.from_records(survey(2_000, 40, 4))
    pair = ("v0", "v1")
    for measure in "kappa", "gamma":
        both = timed(partial(estimate, table, measure, [pair], interval="score"))
        model = MarginalModel(measure=measure, formula="0", offset=both.value["lower"].item())
        theirs = timed(partial(fit, model, table.margin(*pair), "pearson_chi2"))
        checks = [close("X²", theirs.value.pearson_chi2, CHI2_95, 1e-4)]
        work = f"a score limit of {measure}, 2,000, 40 × 4"
        yield Line(work, "a constrained fit", Run(both.seconds / 2), theirs, 1 / 4, checks)


ROWS = (score_limit,)
