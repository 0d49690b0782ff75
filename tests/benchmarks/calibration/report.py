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
        yield f"| group | rows | error in the limit | {' | '.join(COLUMNS.values())} | failed |"
        yield "|---" + "|---:" * (len(COLUMNS) + 3) + "|"
        for group, members in self.groups.items():
            rates = [
                _pair(self.rates.get((group, stage, kind), [None])[0] for stage in _RANDOM)
                for kind in COLUMNS
            ]
            errors = [check.error for o in members if o.stage == "limit" for check in o.checks]
            error = _pair([max(errors, default=None)])
            n_rows = len({outcome.row.title for outcome in members})
            n_failed = len({outcome.row.title for outcome in members if self._failed(outcome)})
            yield f"| {group} | {n_rows} | {error} | {' | '.join(rates)} | {n_failed} |"

    def set_aside(self):
        """For each group and kind, the per cent of figures that were warned of, and in brackets
        the per cent of those that reject. Then the per cent that were NaN, and the refusals."""
        yield f"| group | {' | '.join(COLUMNS.values())} | NaN | samples refused |"
        yield "|---" + "|---:" * (len(COLUMNS) + 2) + "|"
        for group, members in self.groups.items():
            if not (members := [outcome for outcome in members if outcome.planned]):
                continue
            cells = [_warned_of(members, kind) for kind in COLUMNS]
            n_undefined = sum(outcome.undefined.total() for outcome in members)
            n_defined = sum(len(s) for o in members for s in (*o.samples, *o.set_aside))
            n_refused = sum(outcome.refused.total() for outcome in members)
            cells.append(f"{100 * n_undefined / max(n_undefined + n_defined, 1):.0f}")
            cells.append(f"{100 * n_refused / max(sum(len(o.samples) for o in members), 1):.0f}")
            yield f"| {group} | {' | '.join(cells)} |"


_RANDOM = ("large", "small")


def _planned_samples(outcomes, stage):
    """Samples added on suspicion are left out, since they would bias a pooled rate."""
    return [s for o in outcomes if o.stage == stage for s in o.samples[: o.planned]]


def _warned_of(outcomes, kind):
    """Only small samples count, and those of rows that are not there to draw a warning."""
    outcomes = [o for o in outcomes if o.stage == "small" and not o.row.excuse]
    n_kept = sum(f.kind == kind for sample in _planned_samples(outcomes, "small") for f in sample)
    samples = [sample for outcome in outcomes for sample in outcome.set_aside[: outcome.planned]]
    pvalues = [figure.pvalue for sample in samples for figure in sample if figure.kind == kind]
    if not pvalues:
        return "0" if n_kept else ""
    rejected = sum(value <= verdicts.LEVEL for value in pvalues) / len(pvalues)
    return f"{100 * len(pvalues) / (len(pvalues) + n_kept):.0f} ({100 * rejected:.0f})"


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
    shown = [f"{len(outcome.samples)} samples in {outcome.seconds:.1f} s"]
    for word, samples in [("", outcome.samples), ("set aside: ", outcome.set_aside)]:
        rates = [(kind, verdicts.pooled_rate(samples, kind)) for kind in COLUMNS]
        shown += [f"{word}{k} {rate.value:.1%}" for k, rate in rates if rate and outcome.planned]
    yield f"{_place(outcome)} {', '.join(shown)}"
    messages = {
        "set aside by": outcome.excuses,
        "also warned": outcome.other_warnings,
        "refused": outcome.refused,
    }
    for word, found in messages.items():
        yield from (f"    {word} ({n}): {text}" for text, n in found.most_common(2))
    if names := [f"{' '.join(name)} ({n})" for name, n in outcome.undefined.most_common(SHOWN)]:
        yield f"    NaN: {', '.join(names)}"
    if worst := min(outcome.checks, default=None, key=lambda check: (check.chance, -check.error)):
        yield f"    worst (p = {worst.chance:.1g}): {worst.finding}"
