"""Run the calibration grid. The exit status is non-zero if a figure fails."""

import argparse
import sys
import time

from tests.benchmarks.calibration.report import Report, details
from tests.benchmarks.calibration.row import find_rows
from tests.benchmarks.calibration.running import STAGES, run


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.calibration", description=__doc__)
    parser.add_argument("filter", nargs="*", help="words that a row's file or title must all hold")
    parser.add_argument("--replicates", type=int, default=20, help="samples a row at each size")
    parser.add_argument("--stage", choices=STAGES, action="append", help="run only this stage")
    parser.add_argument("--full", action="store_true", help="every combination, not a fraction")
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
    for row in rows:
        for stage in options.stage or STAGES:
            if outcome := run(row, stage, options.replicates, options.seed):
                outcomes.append(outcome)
                if options.verbose:
                    print("\n".join(details(outcome)), flush=True)
    if not outcomes:
        parser.error("no row has that stage")

    report = Report(outcomes)
    print("\nPer cent of 5% tests that reject and of 95% intervals that miss, large / small N.\n")
    print("\n".join(report.table()))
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
