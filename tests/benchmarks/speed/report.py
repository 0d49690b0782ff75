"""A line of the table, and the checks that go in it."""

import math
from dataclasses import dataclass, field

import numpy as np

from tests.benchmarks.speed.measuring import Run

HEADINGS = "work", "skcat", "against", "ratio", "target"


@dataclass
class Check:
    name: str
    gap: float
    tolerance: float

    @property
    def passed(self):
        return self.gap <= self.tolerance

    def __str__(self):
        return f"{self.name} {self.gap:.0e}" + (
            "" if self.passed else f" **DISAGREES** (allowed {self.tolerance:g})"
        )


def close(name, ours, theirs, tolerance, scale=1):
    """The largest difference, in units of `scale`."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    gap = np.max(np.abs(ours - theirs) / np.ravel(scale)) if len(ours) == len(theirs) else math.inf
    return Check(name, gap, tolerance)


@dataclass
class Line:
    work: str
    peer: str
    ours: Run
    theirs: Run
    speedup: float | None = None  # the target for their time over ours
    checks: list[Check] = field(default_factory=list)
    most_megabytes: float | None = None

    def __str__(self):
        ours, theirs = self.ours, self.theirs
        cost = _time(ours.seconds)
        if self.most_megabytes or not self.peer:
            cost += "" if math.isnan(ours.megabytes) else f", {ours.megabytes:,.0f} MB"
        ratio = theirs.absence or "over " * theirs.stopped + _ratio(theirs.seconds / ours.seconds)
        targets = [f"{max(self.speedup, 1 / self.speedup):,g}×"] if self.speedup else []
        targets += [f"{self.most_megabytes:,} MB"] if self.most_megabytes else []
        target = ", ".join(targets) + " **missed**" * self._is_missed()
        return markdown_row(self.work, cost, self.peer, ratio, target)

    def _is_missed(self):
        too_slow = self.theirs.seconds / self.ours.seconds < (self.speedup or 0)
        too_large = self.ours.megabytes > (self.most_megabytes or math.inf)
        return bool(too_large or (too_slow and not self.theirs.stopped))


def markdown_row(*cells):
    return f"| {' | '.join(cells)} |"


def _time(seconds):
    if math.isnan(seconds):
        return ""
    return f"{_figure(seconds)} s" if seconds >= 1 else f"{_figure(1000 * seconds)} ms"


def _ratio(speedup):
    if math.isnan(speedup):
        return ""
    return f"{_figure(speedup)}× faster" if speedup > 1 else f"{_figure(1 / speedup)}× as long"


def _figure(number):
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"
