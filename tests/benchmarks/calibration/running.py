"""One row through one stage.

The stages `small` and `large` draw samples at random, and draw more where a figure looks wrong.
The stage `limit` fits the row's nudges, which give each statistic's mean in an infinite sample.
"""

import math
import re
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tests.benchmarks.calibration import verdicts
from tests.benchmarks.calibration.row import Row

STAGES = ("limit", "large", "small")
# The replicates are doubled up to this often, while some check is suspicious.
DOUBLINGS = 5
# Evidence this strong fails a run of any size, so more samples would add nothing.
CONCLUSIVE = 1e-9
LEAST_REPLICATES = 4
# The share of large samples that may be refused, or may lack the warning that a row expects.
STRAY = 0.2


@dataclass
class Outcome:
    """`samples` has each sample's figures that count: not NaN, and with no warning as excuse."""

    row: Row
    stage: str
    planned: int = 0
    samples: list = field(default_factory=list)
    n_figures: int = 0
    n_excused: int = 0
    undefined: Counter = field(default_factory=Counter)
    warned: Counter = field(default_factory=Counter)
    refused: Counter = field(default_factory=Counter)
    checks: list = field(default_factory=list)

    def add(self, sample):
        figures, messages, refusal = attempt(self.row, sample)
        self.warned.update({message[:150] for message in messages})
        self.refused.update([refusal[:150]] if refusal else [])
        self.undefined.update(f"{f.kind} {f.label}" for f in figures if math.isnan(f.pvalue))
        self.n_figures += len(figures)
        excuse, said = self.row.excuse, " ".join([*messages, refusal])
        excused = bool(excuse and re.search(excuse, said))
        self.n_excused += excused
        if excused or (self.stage == "small" and messages):
            figures = []
        if self.stage == "small":
            figures = [figure for figure in figures if not figure.doubted]
        self.samples.append([figure for figure in figures if not math.isnan(figure.pvalue)])

    def judge(self):
        self.checks = [*verdicts.checks(self.stage, self.samples), *self._gaps_in_evidence()]

    def _gaps_in_evidence(self):
        """A row must not hold merely because it gives nothing to judge."""
        if self.stage == "small":
            return
        most = STRAY * len(self.samples)
        if self.row.excuse:
            if len(self.samples) - self.n_excused > most:
                yield verdicts.Check(0.0, f"does not say {self.row.excuse!r}", False)
        elif self.refused.total() > most:
            yield verdicts.Check(0.0, f"is refused: {self.refused.most_common(1)[0][0]}", False)
        elif not any(self.samples):
            yield verdicts.Check(0.0, "gives no figure", False)

    @property
    def is_open(self):
        """Whether more samples could change the verdict."""
        return any(check.suspicious for check in self.checks) and not any(
            check.chance < CONCLUSIVE for check in self.checks
        )


def attempt(row, sample):
    """The figures of one sample, the warnings that came with them, and the refusal, if any."""
    figures, refusal = [], ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figures = list(row.figures(sample))
        except ValueError as error:
            refusal = f"{type(error).__name__}: {error}"
    meant = [each for each in caught if issubclass(each.category, UserWarning)]
    return figures, [str(each.message) for each in meant], refusal


def run(row, stage, replicates, seed=0):
    """The row's outcome, or None if it has no such stage. It does not depend on other rows."""
    outcome = Outcome(row, stage)
    if stage == "limit":
        if row.nudges is None or row.excuse:
            return None
        for sample in row.nudges():
            outcome.add(sample)
        outcome.judge()
        return outcome
    if (size := getattr(row, stage)) is None:
        return None
    rng = np.random.default_rng([seed, zlib.crc32(f"{row.title} {stage}".encode())])
    outcome.planned = max(round(replicates / row.cost), LEAST_REPLICATES)
    for doubling in range(DOUBLINGS + 1):
        while len(outcome.samples) < outcome.planned * 2**doubling:
            outcome.add(row.draw(rng, size))
        outcome.judge()
        if not outcome.is_open:
            break
    return outcome
