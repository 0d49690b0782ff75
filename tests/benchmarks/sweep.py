"""Time every family from a data frame to the printed summary, over sizes, to find cliffs.

Run as ``python -m tests.benchmarks.sweep [pattern] [--limit SECONDS]``, on Linux or macOS. Each
line starts from a family's ordinary study and varies one size: the people, variables, categories
or groups. It does so with weak and strong association, and with no gaps, scattered gaps and
dropout. The pattern picks lines by their names, such as "kappa.*dropout, variables".

Times are CPU seconds, and * marks the ordinary size. A case past the time limit is stopped, which
ends its line. The exit status is 1 if a case fails, if one up to the ordinary size is refused or
takes over five seconds, or if a size takes clearly longer than a larger one.
"""

import argparse
import io
import math
import multiprocessing
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np

import skcat
from skcat._limits import LimitError
from tests.benchmarks.speed.report import markdown_row
from tests.benchmarks.speed.workloads import survey, visits, with_gaps

CORRELATIONS = {"weak": 0.2, "strong": 0.8}
GAPS = "complete", "gaps", "dropout"
PEOPLE = 200, 600, 6_000, 20_000
MOST_SECONDS = 5.0
# A smaller size is flagged if it takes this many times as long as a larger, and this much longer.
SLOWER_RATIO = 2.0
SLOWER_SECONDS = 0.5


class Size(NamedTuple):
    """`groups` are strata, layers, sites or a survey's clusters."""

    variables: int
    categories: int
    groups: int = 1
    people: int = 2_000

    @property
    def names(self):
        return [f"v{axis}" for axis in range(self.variables)]

    @property
    def strata(self):
        return "group" if self.groups > 1 else None


# The data


def dropout(n_people, n_waves):
    """Marks the missing answers, if 30% of the people leave, each after a random wave."""
    rng = np.random.default_rng(0)
    stay = np.where(rng.random(n_people) < 0.3, rng.integers(1, n_waves, n_people), n_waves)
    return np.arange(n_waves) >= stay[:, None]


def records(size, correlation, gaps):
    X = survey(size.people, size.variables, size.categories, correlation=correlation)
    if gaps != "complete":
        X = with_gaps(X, 0.1) if gaps == "gaps" else X.mask(dropout(*X.shape))
    return X.assign(group=np.arange(size.people) % size.groups) if size.groups > 1 else X


def fit_table(model, size, correlation, gaps):
    X = records(size, correlation, gaps)
    if gaps != "complete" and not isinstance(model, skcat.SupplementedMarginsModel):
        model = skcat.SupplementedMarginsModel(model)
    return lambda: model.fit(X)


def fit_survey(model, size, correlation, gaps):
    """The groups are clusters, two to a stratum."""
    X = records(size, correlation, gaps)
    X["weight"] = np.random.default_rng(0).lognormal(sigma=0.5, size=len(X))
    X["stratum"] = X["group"] // 2
    if gaps != "complete":
        model = skcat.SupplementedMarginsModel(model)
    design = {"weights": "weight", "stratum": "stratum", "cluster": "group"}
    return lambda: model.fit(skcat.Table.from_survey(X, **design))


def fit_visits(model, size, correlation, gaps):
    """The variables are the visits, and the groups are sites."""
    X = visits(size.people, size.variables, size.categories, size.groups, correlation=correlation)
    if gaps == "gaps":
        X = X.sample(frac=0.9, random_state=0)
    elif gaps == "dropout":
        X = X[~dropout(size.people, size.variables).ravel()]
    return lambda: model.fit(X)


# The models


def two_way_terms(size):
    return skcat.LoglinearModel(list(combinations(size.names, 2)))


def chain(size):
    return skcat.LoglinearModel(list(pairwise(size.names)))


def homogeneity(size):
    return skcat.MarginalHomogeneity(size.names, strata=size.strata)


def chain_with_equal_margins(size):
    return skcat.SimultaneousModel([chain(size), homogeneity(size)])


def marginal_means(size):
    return skcat.MarginalModel(
        size.names, measure="mean", formula="linear(margin)", strata=size.strata
    )


def cumulative_logits(size):
    return skcat.GeneralizedLoglinear(
        size.names, measure="cumulative_logits", formula="level + margin", strata=size.strata
    )


def equal_in_adjacent_pairs(measure):
    return lambda size: skcat.MarginalModel(
        list(pairwise(size.names)), measure=measure, formula="1", strata=size.strata
    )


def order(measure):
    return lambda size: skcat.OrderRestrictedModel(size.names, measure=measure, strata=size.strata)


def symmetry(kind):
    return lambda size: skcat.SymmetryFamily(kind, strata=size.strata)


def association(formula=None):
    return lambda size: skcat.LogMultiplicativeModel(formula, random_state=0)


def nonlinear_scores(size):
    def scores(mu, nu):
        return np.outer(np.append(0, mu), np.concatenate([[0], nu, [1]]))

    steps = np.linspace(0, 1, size.categories)
    start = {"mu": steps[1:], "nu": steps[1:-1]}
    return skcat.NonlinearModel(scores, start, formula="v0 + v1", random_state=0)


def gaps_not_at_random(size):
    last = size.names[-1]
    return skcat.SupplementedMarginsModel(chain(size), missingness={last: [last]}, random_state=0)


def latent(model, n_classes):
    return lambda size: model(n_classes, strata=size.strata, random_state=0)


def regression(**options):
    return lambda size: skcat.MarginalRegression(
        "y ~ time + x0" + " + site" * (size.groups > 1), subject="id", time="time", **options
    )


class Family(NamedTuple):
    """`model` makes the estimator for a size, and `others` lists the sizes besides the ordinary.

    Where a fit lists every cell, they end at about ten times the ordinary number of cells.
    """

    model: Callable
    ordinary: Size
    others: dict[str, tuple[int, ...]]
    prepare: Callable = fit_table
    gaps: tuple[str, ...] = GAPS


WAVES = {"variables": (3, 6, 7, 8, 15, 40), "categories": (2, 7, 11), "groups": (5, 20, 100)}
PAIRS = {"variables": (3, 6, 7, 15, 40), "categories": (2, 7, 11), "groups": (5, 20)}
SQUARE = {"categories": (3, 15, 30, 70)}
CHAIN = {"variables": (3, 5, 7, 8, 30, 100), "categories": (2, 7, 11)}
ITEMS = {"variables": (4, 30, 100), "categories": (2, 7), "groups": (5, 50)}
VISITS = {"variables": (2, 15, 50), "groups": (10, 100)}
ORDINAL_VISITS = VISITS | {"categories": (3, 7, 11)}
FAMILIES = {
    "two-way terms": Family(
        two_way_terms, Size(6, 3), {"variables": (3, 8, 10), "categories": (2, 5, 7)}
    ),
    "chain": Family(chain, Size(10, 4), CHAIN),
    "quasi-symmetry": Family(symmetry("quasi_symmetry"), Size(2, 7), SQUARE | {"groups": (5, 50)}),
    "symmetry of several": Family(
        symmetry("symmetry"), Size(4, 4), {"variables": (3, 6, 8), "categories": (2, 7, 11)}
    ),
    "quasi-symmetry of several": Family(
        symmetry("quasi_symmetry"), Size(4, 4), {"variables": (3, 6, 8), "categories": (2, 7, 11)}
    ),
    "homogeneity": Family(homogeneity, Size(4, 4), WAVES),
    # Nearly every row is distinct here, so that the cost grows with the people.
    "homogeneity of six waves": Family(homogeneity, Size(6, 4), {"groups": (5,)}),
    "cumulative logits of six waves": Family(cumulative_logits, Size(6, 4), {"groups": (5,)}),
    "marginal means": Family(marginal_means, Size(4, 4), WAVES),
    "cumulative logits": Family(cumulative_logits, Size(4, 4), WAVES),
    "equal kappas": Family(equal_in_adjacent_pairs("kappa"), Size(4, 4), PAIRS),
    "equal gammas": Family(equal_in_adjacent_pairs("gamma"), Size(4, 4), PAIRS),
    "ordered means": Family(order("mean"), Size(4, 4), WAVES),
    "ordered logits": Family(order("cumulative_logits"), Size(4, 4), WAVES),
    "chain with equal margins": Family(
        chain_with_equal_margins,
        Size(5, 4),
        {"variables": (3, 7, 8, 15, 50), "categories": (2, 7, 11)},
    ),
    "survey, two-way terms": Family(
        two_way_terms,
        Size(5, 3, groups=60),
        {"variables": (3, 7, 8), "categories": (2, 5), "groups": (20, 600)},
        fit_survey,
    ),
    "survey, homogeneity": Family(
        lambda size: skcat.MarginalHomogeneity(),
        Size(4, 4, groups=60),
        {"variables": (2, 6, 15, 40), "categories": (2, 7), "groups": (20, 600)},
        fit_survey,
    ),
    "not at random": Family(
        gaps_not_at_random,
        Size(3, 3),
        {"variables": (2, 4, 6), "categories": (2, 5, 7)},
        gaps=GAPS[1:],
    ),
    "row-column scores": Family(association(), Size(2, 7), SQUARE),
    "unidiff": Family(
        association("unidiff(v0, v1, group)"),
        Size(2, 5, groups=4),
        {"categories": (3, 7, 11), "groups": (2, 12, 40)},
    ),
    "nonlinear scores": Family(nonlinear_scores, Size(2, 5), {"categories": (3, 10, 20)}),
    "latent classes": Family(latent(skcat.LatentClassModel, 3), Size(10, 3), ITEMS),
    "latent chain": Family(
        latent(skcat.LatentMarkovModel, 2), Size(6, 3), ITEMS | {"variables": (3, 20, 60)}
    ),
    "binary GEE": Family(regression(), Size(5, 2), VISITS, fit_visits),
    "ordinal GEE": Family(
        regression(measure="cumulative_logits"), Size(5, 4), ORDINAL_VISITS, fit_visits
    ),
    "nominal GEE": Family(regression(measure="logits"), Size(5, 4), ORDINAL_VISITS, fit_visits),
    "ordinal regression by ML": Family(
        regression(measure="cumulative_logits", method="ml"), Size(5, 4), ORDINAL_VISITS, fit_visits
    ),
}


# Timing


class Timing(NamedTuple):
    """`outcome` is empty, or "stopped", "refused", or "failed" with the error."""

    seconds: float
    outcome: str = ""

    def __str__(self):
        if self.outcome == "stopped":
            return f"over {self.seconds:g}"
        return self.outcome or f"{self.seconds:.2f}"


def time_here(family, size, correlation, gaps):
    fit = family.prepare(family.model(size), size, correlation, gaps)
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            str(fit().summary())
    except LimitError:
        return Timing(math.nan, "refused")
    except Exception as error:
        return Timing(math.nan, f"failed ({type(error).__name__}: {str(error)[:60]})")
    return Timing(time.process_time() - start)


def time_within(limit, *case):
    """Time a case in a process of its own, which the system ends after `limit` CPU seconds."""
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()

    def run():
        signal.setitimer(signal.ITIMER_PROF, limit)
        results.put(time_here(*case))

    process = context.Process(target=run)
    process.start()
    process.join()
    if process.exitcode == -signal.SIGPROF:
        return Timing(limit, "stopped")
    return results.get() if process.exitcode == 0 else Timing(math.nan, "failed (process died)")


def flags(timings, ordinary):
    """What is wrong with one line's timings, which are keyed by size."""
    for size, own in timings.items():
        if own.outcome.startswith("failed"):
            yield f"{size} fails"
        elif size <= ordinary and (own.outcome or own.seconds > MOST_SECONDS):
            yield f"{size} is {own.outcome or 'slow'}"
        larger = [each.seconds for at, each in timings.items() if at > size and not each.outcome]
        least = min(larger, default=math.inf)
        if own.seconds > max(SLOWER_RATIO * least, least + SLOWER_SECONDS):
            yield f"{size} is slower than a larger size"


def lines(pattern, limit):
    """The name, ordinary size and timings of each line whose name matches."""
    for (name, family), strength in product(FAMILIES.items(), CORRELATIONS):
        for gaps, (varied, others) in product(
            family.gaps, ({"people": PEOPLE} | family.others).items()
        ):
            line = f"{name}, {strength}, {gaps}, {varied}"
            if not re.search(pattern, line):
                continue
            ordinary = getattr(family.ordinary, varied)
            timings = {}
            for value in sorted({ordinary, *others}):
                size = family.ordinary._replace(**{varied: value})
                timings[value] = time_within(limit, family, size, CORRELATIONS[strength], gaps)
                if timings[value].outcome == "stopped":
                    break
            yield line, ordinary, timings


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.sweep", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the lines that match")
    parser.add_argument("--limit", type=float, default=20.0, help="the most seconds for a case")
    arguments = parser.parse_args()
    # These load what skcat imports on first use, so that no case pays for it.
    for name in "ordered logits", "binary GEE":
        time_here(FAMILIES[name], Size(4, 3, people=100), 0.5, "complete")
    print(markdown_row("line", "size: seconds", "flags"))
    print(markdown_row(*["---"] * 3))
    n_flagged = 0
    for line, ordinary, timings in lines(arguments.pattern, arguments.limit):
        found = "; ".join(flags(timings, ordinary))
        n_flagged += bool(found)
        cells = (f"{size}{'*' * (size == ordinary)}: {each}" for size, each in timings.items())
        print(markdown_row(line, ", ".join(cells), found), flush=True)
    return int(n_flagged > 0)


if __name__ == "__main__":
    sys.exit(main())
