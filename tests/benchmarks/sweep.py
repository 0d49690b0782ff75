"""Time every family from a data frame to the printed summary, over sizes, to find cliffs.

Run as ``python -m tests.benchmarks.sweep [pattern] [--most SCALE]``. A scale of 1 is an ordinary
study. Each family runs with weak and strong association, and with and without gaps. The exit status
is 1 if an ordinary study takes over five seconds, or a size takes clearly longer than a larger one.
"""

import argparse
import re
import sys
import time
import warnings
from itertools import pairwise, product

import numpy as np

import skcat
from tests.benchmarks.speed.report import markdown_row
from tests.benchmarks.speed.workloads import survey, visits, with_gaps

SCALES = 0.1, 0.3, 1, 3, 10
CORRELATIONS = {"weak": 0.2, "strong": 0.8}
ORDINARY_PEOPLE = 2_000
MOST_SECONDS = 5.0
# A smaller size is flagged if it takes this many times as long as a larger, and this much longer.
_SLOWER_RATIO = 2.0
_SLOWER_SECONDS = 0.5


def _scores(mu, nu):
    return np.outer(np.append(0, mu), np.concatenate([[0], nu, [1]]))


def _chain(n_waves):
    return list(pairwise(f"v{wave}" for wave in range(n_waves)))


SEEDED = {"random_state": 0}
START = {"mu": np.linspace(0.2, 1, 4), "nu": [0.25, 0.5, 0.75]}
# Each family's model, and the number of variables and of categories of its ordinary study.
FAMILIES = {
    "two-way terms": (skcat.LoglinearModel(".**2"), 6, 3),
    "chain": (skcat.LoglinearModel(_chain(10)), 10, 4),
    "quasi-symmetry": (skcat.SymmetryFamily("quasi_symmetry"), 2, 8),
    "homogeneity": (skcat.MarginalHomogeneity(), 5, 4),
    "marginal means": (skcat.MarginalModel(measure="mean", formula="linear(margin)"), 4, 5),
    "cumulative logits": (
        skcat.GeneralizedLoglinear(measure="cumulative_logits", formula="level + margin"),
        4,
        4,
    ),
    "chain with equal margins": (
        skcat.SimultaneousModel([skcat.LoglinearModel(_chain(5)), skcat.MarginalHomogeneity()]),
        5,
        4,
    ),
    "row-column scores": (skcat.LogMultiplicativeModel(**SEEDED), 2, 7),
    "unidiff": (skcat.LogMultiplicativeModel("unidiff(v0, v1, v2)", **SEEDED), 3, 5),
    "nonlinear": (skcat.NonlinearModel(_scores, START, formula="v0 + v1", **SEEDED), 2, 5),
    "order": (skcat.OrderRestrictedModel(measure="cumulative_logits"), 4, 4),
    "latent classes": (skcat.LatentClassModel(3, **SEEDED), 10, 3),
    "latent chain": (skcat.LatentMarkovModel(2, **SEEDED), 6, 3),
    "GEE": (skcat.MarginalRegression("y ~ time + x0", subject="id", time="time"), 5, 2),
    "regression by ML": (
        skcat.MarginalRegression(
            "y ~ time + x0", subject="id", time="time", measure="cumulative_logits", method="ml"
        ),
        5,
        4,
    ),
}


def seconds(family, scale, correlation, has_gaps):
    model, n_variables, n_categories = FAMILIES[family]
    n_people = int(ORDINARY_PEOPLE * scale)
    if isinstance(model, skcat.MarginalRegression):
        X = visits(n_people, n_variables, n_categories, correlation=correlation)
        X = X.sample(frac=0.9, random_state=0) if has_gaps else X
    else:
        X = survey(n_people, n_variables, n_categories, correlation=correlation)
        if has_gaps:
            X = with_gaps(X, 0.1)
            model = skcat.SupplementedMarginsModel(model)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        str(model.fit(X).summary())
    return time.process_time() - start


def flags(times):
    """What is wrong with one line's times, which are keyed by scale."""
    for scale, own in times.items():
        if scale <= 1 and own > MOST_SECONDS:
            yield f"over {MOST_SECONDS:g} s at {scale}"
        least = min((other for size, other in times.items() if size > scale), default=own)
        if own > max(_SLOWER_RATIO * least, least + _SLOWER_SECONDS):
            yield f"{scale} is slower than a larger size"


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.sweep", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the families that match")
    parser.add_argument("--most", type=float, default=max(SCALES), help="the largest scale")
    arguments = parser.parse_args()
    scales = [scale for scale in SCALES if scale <= arguments.most]
    # The first summary loads statsmodels.
    seconds("quasi-symmetry", 1, 0.5, False)
    print(markdown_row("seconds at scale", *map(str, scales), "flags"))
    print(markdown_row(*["---"] * (len(scales) + 2)))
    n_flagged = 0
    families = [name for name in FAMILIES if re.search(arguments.pattern, name)]
    for family, strength, has_gaps in product(families, CORRELATIONS, (False, True)):
        times = {each: seconds(family, each, CORRELATIONS[strength], has_gaps) for each in scales}
        found = "; ".join(flags(times))
        n_flagged += bool(found)
        name = f"{family}, {strength}{', gaps' * has_gaps}"
        print(markdown_row(name, *(f"{each:.2f}" for each in times.values()), found), flush=True)
    return int(n_flagged > 0)


if __name__ == "__main__":
    sys.exit(main())
