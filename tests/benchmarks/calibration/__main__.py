"""Run the calibration grid. The exit status is non-zero if a figure fails."""

import argparse
import sys
import time

from tests.benchmarks.calibration.report import Report, details
from tests.benchmarks.calibration.row import find_rows
from tests.benchmarks.calibration.running import DOUBLINGS, STAGES, run


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.calibration", description=__doc__)
    parser.add_argument("filter", nargs="*", help="patterns that a row's file and title must match")
    parser.add_argument("--replicates", type=int, default=20, help="samples a row at each size")
    parser.add_argument("--stage", choices=STAGES, action="append", help="run only this stage")
    parser.add_argument("--doublings", type=int, default=DOUBLINGS, help="for a suspicious row")
    parser.add_argument(
        "--full",
        action="store_true",
        help="every combination of options, and large samples even of rows that have a limit stage",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="name the rows, and run nothing")
    parser.add_argument("-v", "--verbose", action="store_true", help="report on each row")
    options = parser.parse_args()
    if not (rows := find_rows(options.filter, options.full)):
        parser.error("no row matches the filter")
    if options.list:
        print("\n".join(row.title for row in rows))
        return 0

    outcomes = []
    for stage in options.stage or STAGES:
        for row in rows:
            # The limit stage checks the same theory, and far more sharply.
            if stage == "large" and row.has_limit and not (options.full or options.stage):
                continue
            if outcome := run(row, stage, options.replicates, options.seed, options.doublings):
                outcomes.append(outcome)
                if options.verbose:
                    print("\n".join(details(outcome)), flush=True)
    if not outcomes:
        parser.error("no row has that stage")

    report = Report(outcomes)
    print("\nPer cent of 5% tests that reject and of 95% intervals that miss, large / small N.\n")
    print("\n".join(report.table()))
    print("\nWhat was set aside.\n")
    print("\n".join(report.set_aside()))
    n_samples = sum(len(outcome.samples) for outcome in outcomes)
    n_checks = sum(len(outcome.checks) for outcome in outcomes)
    print(f"\n{n_samples:,} samples, {n_checks:,} checks, {time.process_time():.0f} s of CPU.")
    failures = list(report.failures())
    for word, lines in [("Unsettled", report.doubts()), ("FAILS", failures)]:
        for line in lines:
            print(f"{word}: {line}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
