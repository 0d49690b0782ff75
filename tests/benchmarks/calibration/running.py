"""One row through one stage.

The stage `limit` has no Monte Carlo error: it fits the row's nudges, which give each statistic's
mean in an infinite sample. The stages `large` and `small` draw samples at random, and draw more
where a figure looks wrong.
"""

import math
import re
import time
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tests.benchmarks.calibration import verdicts
from tests.benchmarks.calibration.caveats import Messages, speaks_of
from tests.benchmarks.calibration.figures import Figure, Ratio
from tests.benchmarks.calibration.row import Row

STAGES = ("limit", "large", "small")
# The replicates are doubled up to this often, while some check is suspicious.
DOUBLINGS = 5
# Evidence this strong fails a run of any size, so more samples would add nothing.
CONCLUSIVE = 1e-9
LEAST_REPLICATES = 4
# A row fails once this many small samples have left it no figure.
ENOUGH_TO_BE_EMPTY = 32
# The share of large samples that may be refused, or may lack the warning that a row expects.
STRAY = 0.2
# Messages that begin alike are counted as one.
OPENING = 110


@dataclass
class Outcome:
    """For each sample, `samples` has the figures that count and `set_aside` those warned of."""

    row: Row
    stage: str
    planned: int = 0
    samples: list = field(default_factory=list)
    set_aside: list = field(default_factory=list)
    ratios: list = field(default_factory=list)
    n_excused: int = 0
    undefined: Counter = field(default_factory=Counter)
    excuses: Counter = field(default_factory=Counter)
    other_warnings: Counter = field(default_factory=Counter)
    refused: Counter = field(default_factory=Counter)
    checks: list = field(default_factory=list)
    seconds: float = 0.0

    def add(self, analyse, *sample):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found, refusal = list(analyse(*sample)), ""
            except ValueError as error:
                found, refusal = [], f"{type(error).__name__}: {error}"
            given = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
            excuses = self._sort([each for each in found if isinstance(each, Figure)], given)
        self.ratios += [each for each in found if isinstance(each, Ratio)]
        self.refused.update([refusal[:OPENING]] if refusal else [])
        self.n_excused += any(map(self._is_expected, [*given, *excuses, refusal]))

    def _is_expected(self, message):
        return bool(self.row.excuse and re.search(self.row.excuse, message))

    def _sort(self, figures, given):
        """Keep each figure or set it aside, and return the messages that set some aside.

        In a large sample, only the warning that the row expects can do so.
        """
        messages, expected = Messages(given), list(filter(self._is_expected, given))
        kept, set_aside, excuses = [], [], set()
        for figure in figures:
            if math.isnan(figure.pvalue):
                self.undefined[figure.kind, figure.label] += 1
                continue
            if self.stage == "small":
                excuse = messages.excuse(figure)
            else:
                excuse = next((text for text in expected if speaks_of(text, figure)), None)
            (set_aside if excuse else kept).append(figure._replace(source=None))
            excuses |= {excuse} if excuse else set()
        self.samples.append(kept)
        self.set_aside.append(set_aside)
        self.excuses.update(map(_opening, excuses))
        self.other_warnings.update(set(map(_opening, set(given) - excuses)))
        return excuses

    def judge(self):
        self.checks = [
            *verdicts.checks(self.stage, self.samples),
            *verdicts.ratio_checks(self.stage, self.ratios),
            *self._lack_of_evidence(),
        ]

    def _lack_of_evidence(self):
        """A row must not hold merely because it gives nothing to judge."""
        n_samples = len(self.samples)
        if self.row.excuse:
            if n_samples - self.n_excused > STRAY * n_samples:
                yield verdicts.Check(0.0, f"does not say {self.row.excuse!r}", False)
        elif self.stage != "small" and self.refused.total() > STRAY * n_samples:
            yield verdicts.Check(0.0, f"is refused: {self.refused.most_common(1)[0][0]}", False)
        elif not (any(self.samples) or self.ratios):
            reasons = (self.excuses + self.refused).most_common(1) or [("all are NaN", 0)]
            is_early = self.stage == "small" and n_samples < ENOUGH_TO_BE_EMPTY
            finding = f"has no figure left: {reasons[0][0]}"
            yield verdicts.Check(CONCLUSIVE if is_early else 0.0, finding, is_early)

    @property
    def is_open(self):
        """Whether more samples could change the verdict."""
        return any(check.suspicious for check in self.checks) and not any(
            check.chance < CONCLUSIVE for check in self.checks
        )


def _opening(message):
    return re.sub(r"\d[\d,.e-]*", "#", message)[:OPENING]


def run(row, stage, replicates, seed=0, doublings=DOUBLINGS):
    """The row's outcome, or None if it has no such stage. It does not depend on other rows."""
    if not (row.has_limit if stage == "limit" else getattr(row, stage)):
        return None
    outcome, start = Outcome(row, stage), time.process_time()
    try:
        if stage == "limit":
            _in_the_limit(outcome)
        else:
            _simulate(outcome, replicates, seed, doublings)
    except Exception as error:  # One broken row must not cost the rest of a long run.
        outcome.checks = [verdicts.Check(0.0, f"raises {error!r}", False)]
    outcome.seconds = time.process_time() - start
    return outcome


def _in_the_limit(outcome):
    row = outcome.row
    if row.exact is not None:
        outcome.add(row.exact)
    if row.nudges is not None:
        for sample in row.nudges():
            outcome.add(row.figures, sample)
    outcome.judge()


def _simulate(outcome, replicates, seed, doublings):
    row, stage = outcome.row, outcome.stage
    rng = np.random.default_rng([seed, zlib.crc32(f"{row.title} {stage}".encode())])
    outcome.planned = max(round(replicates / row.cost), LEAST_REPLICATES)
    for doubling in range(doublings + 1):
        while len(outcome.samples) < outcome.planned * 2**doubling:
            outcome.add(row.figures, row.draw(rng, getattr(row, stage)))
        outcome.judge()
        if not outcome.is_open:
            break
