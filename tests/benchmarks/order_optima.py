"""Orders on sparse tables against SLSQP: python -m tests.benchmarks.order_optima [tables]."""

import sys

import pandas as pd

from tests.families.orders.oracle import run_case

# G² may differ by this much, since the optimiser only nears the boundary.
TOLERANCE = 1e-3


def main(n_tables=1100, first=0):
    rows = []
    for seed in range(first, first + n_tables):
        name, model, excess = run_case(seed)
        outcome = "undefined" if model is None else "same"
        if model is not None and not (model.converged_ and abs(excess) < TOLERANCE):
            outcome = "better" if model.converged_ and excess < 0 else "failed"
            print(f"seed {seed}, {name}: {outcome}, G² differs by {excess:.2g}")
        rows.append((name, outcome, model and model.n_iter_))
    frame = pd.DataFrame(rows, columns=["order", "outcome", "iterations"])
    iterations = frame.groupby("order").iterations.agg(["median", "max"]).add_suffix(" iterations")
    print(pd.crosstab(frame.order, frame.outcome).join(iterations).to_string())
    return int((frame.outcome == "failed").any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
