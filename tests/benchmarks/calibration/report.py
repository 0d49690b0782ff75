"""The table of a run, and the list of what failed."""

from collections import defaultdict

from tests.benchmarks.calibration import verdicts
from tests.benchmarks.calibration.running import DOUBLINGS

COLUMNS = {
    "fit": "tests of fit",
    "nested": "other tests",
    "interval": "intervals",
    "residual": "residuals",
    "bootstrap": "resampling",
}
SHOWN = 3


class Report:
    def __init__(self, outcomes):
        self.outcomes = outcomes
        self.groups = defaultdict(list)
        for outcome in outcomes:
            if not outcome.row.control:
                self.groups[outcome.row.group].append(outcome)
        self.groups["all"] = [outcome for outcome in outcomes if not outcome.row.control]
        self.rates = {
            (group, stage, kind): rate
            for group, members in self.groups.items()
            for stage in verdicts.RATES
            for kind in COLUMNS
            if (rate := verdicts.pooled_rate(_planned_samples(members, stage), kind))
        }
        n_checks = len(self.rates) + sum(len(o.checks) for o in outcomes if o.stage != "limit")
        self.threshold = verdicts.threshold(n_checks, DOUBLINGS + 1)

    def _failed(self, outcome):
        failed = [check for check in outcome.checks if not check.chance >= self.threshold]
        return sorted(failed, key=lambda check: check.chance)

    def failures(self):
        for outcome in self.outcomes:
            failed = self._failed(outcome)
            if outcome.row.control and not failed:
                yield f"{_place(outcome)} is wrong on purpose, and was not caught"
            elif failed and not outcome.row.control:
                yield f"{_place(outcome)} {_listing(failed)}"
        for (group, stage, kind), rate in self.rates.items():
            check = verdicts.pooled_check(stage, kind, rate)
            if check.chance < self.threshold:
                yield f"{group}, pooled [{stage}] {check.finding}"

    def doubts(self):
        """What still looks wrong after the last doubling, but is not proved so."""
        for outcome in self.outcomes:
            suspicious = [check for check in outcome.checks if check.suspicious]
            if suspicious and not (self._failed(outcome) or outcome.row.control):
                yield f"{_place(outcome)} {_listing(suspicious)}"

    def table(self):
        yield f"| group | rows | {' | '.join(COLUMNS.values())} | set aside | failed |"
        yield "|---" + "|---:" * (len(COLUMNS) + 3) + "|"
        for group, members in self.groups.items():
            rates = [
                _pair(self.rates.get((group, stage, kind), [None])[0] for stage in _RANDOM)
                for kind in COLUMNS
            ]
            aside = _pair((_set_aside(members, stage) for stage in _RANDOM), decimals=0)
            n_rows = len({outcome.row.title for outcome in members})
            n_failed = len({outcome.row.title for outcome in members if self._failed(outcome)})
            yield f"| {group} | {n_rows} | {' | '.join(rates)} | {aside} | {n_failed} |"


_RANDOM = ("large", "small")


def _planned_samples(outcomes, stage):
    """Samples added on suspicion are left out, since they would bias a pooled rate."""
    return [s for o in outcomes if o.stage == stage for s in o.samples[: o.planned]]


def _set_aside(outcomes, stage):
    """The mean share of a row's figures that are warned of, NaN or refused."""
    shares = [
        1
        - sum(map(len, o.samples)) / max(o.n_figures, 1) * (1 - o.refused.total() / len(o.samples))
        for o in outcomes
        if o.stage == stage
    ]
    return sum(shares) / len(shares) if shares else None


def _pair(shares, decimals=1):
    texts = ["–" if share is None else f"{100 * share:.{decimals}f}" for share in shares]
    return "" if set(texts) == {"–"} else " / ".join(texts)


def _place(outcome):
    return f"{outcome.row.title} [{outcome.stage}]"


def _listing(checks):
    more = f"; and {len(checks) - SHOWN} more" if len(checks) > SHOWN else ""
    return "; ".join(check.finding for check in checks[:SHOWN]) + more


def details(outcome):
    """One row's rates, and what was set aside."""
    rates = [(kind, verdicts.pooled_rate(outcome.samples, kind)) for kind in COLUMNS]
    shown = [f"{kind} {rate.value:.1%}" for kind, rate in rates if rate and outcome.planned]
    yield f"{_place(outcome)} {', '.join([f'{len(outcome.samples)} samples', *shown])}"
    for word, found in [("warned", outcome.warned), ("refused", outcome.refused)]:
        yield from (f"    {word} {n}: {text}" for text, n in found.most_common(2))
    if outcome.undefined:
        yield "    NaN: " + ", ".join(f"{text} ({n})" for text, n in outcome.undefined.items())
    if worst := min(outcome.checks, default=None):
        yield f"    least likely: {worst.finding}"
