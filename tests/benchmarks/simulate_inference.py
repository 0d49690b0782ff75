"""Whether 95% intervals cover, and 5% tests reject, at their nominal rates.

Run as ``python -m tests.benchmarks.simulate_inference``. Each population satisfies its model
exactly. The exit status is non-zero if a rate is further from nominal than simulation error
allows, at 1% for all the rates together.
"""

import sys

import numpy as np
from scipy import optimize, special, stats

from skcat import GeneralizedLoglinear, MarginalModel, Table
from tests.fitting.oracles import gamma, kappa

SAMPLES = 800
GROUP_SIZES = np.array([500, 700, 800])
NOMINAL = {"Coverage": 0.95, "G² rejects": 0.05, "X² rejects": 0.05, "Wald rejects": 0.05}


def logit_population():
    """Two dependent binary responses, whose logits have a common slope over the groups."""
    tables = []
    for group in range(3):
        a, b = special.expit(np.array([-0.6, -0.2]) + 0.4 * group)
        tables.append(np.outer([1 - a, a], [1 - b, b]) + 0.08 * np.array([[1, -1], [-1, 1]]))
    return np.array(tables)


def population_with(measure, value):
    """Three 3 × 3 tables with different margins and the same value of a measure."""
    i, j = np.indices((3, 3))

    def table(closeness, group):
        cells = np.exp(-closeness * abs(i - j) + 0.2 * group * i - 0.1 * j)
        return cells / cells.sum()

    def solve(group):
        return table(optimize.brentq(lambda c: measure(table(c, group)) - value, 0, 5), group)

    return np.array([solve(group) for group in range(3)])


def chain(pair):
    """Three variables, in which the middle one has this table with each of the others."""
    return np.einsum("ji,jk,j->ijk", pair, pair, 1 / pair.sum(axis=1))


def studies():
    """The name, sampling scheme, model, population, and true value of the last parameter."""
    design = np.c_[np.tile(np.eye(2), (3, 1)), np.repeat(range(3), 2)]
    sums = np.kron(np.eye(3), [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    contrasts, population = np.kron(np.eye(6), [-1, 1]), logit_population()
    model = GeneralizedLoglinear(C=contrasts, A=sums, design=design)
    yield "logit", "multinomial", model, population / 3, 0.4
    model = GeneralizedLoglinear(["a", "b"], design=design, strata="group")
    yield "logit", "product-multinomial", model, population, 0.4
    for measure, value in [(gamma, 0.4), (kappa, 0.3)]:
        name, population = measure.__name__, population_with(measure, value)
        model = MarginalModel([("group", "a"), ("a", "b")], measure=name, formula="1")
        yield name, "multinomial", model, chain(population[1]), value
        model = MarginalModel(measure=name, formula="1", strata="group")
        yield name, "product-multinomial", model, population, value


def draw(rng, population, sampling):
    sizes = [GROUP_SIZES.sum()] if sampling == "multinomial" else GROUP_SIZES
    counts = rng.multinomial(sizes, population.reshape(len(sizes), -1))
    return Table(counts.reshape(population.shape), ["group", "a", "b"])


def outcomes(results, truth):
    if not results.converged:
        raise RuntimeError("A fit did not converge.")
    lower, upper = results.conf_int().iloc[-1]
    pvalues = results.gof["pvalue"][["likelihood_ratio", "pearson", "wald"]]
    return [lower <= truth <= upper, *(pvalues < 0.05)]


def main():
    rng, planned = np.random.default_rng(0), list(studies())
    level = 1 - 0.01 / (len(planned) * len(NOMINAL))
    lower, upper = np.array(stats.binom.interval(level, SAMPLES, list(NOMINAL.values()))) / SAMPLES
    print("| Model | Sampling |", " | ".join(NOMINAL), "|\n|---|---|" + "---:|" * len(NOMINAL))
    misses = 0
    for name, sampling, model, population, truth in planned:
        fits = (model.fit(draw(rng, population, sampling)).results_ for _ in range(SAMPLES))
        rates = np.mean([outcomes(results, truth) for results in fits], axis=0)
        misses += int(((rates < lower) | (rates > upper)).sum())
        print(f"| {name} | {sampling} |", " | ".join(f"{rate:.3f}" for rate in rates), "|")
    bands = " | ".join(f"{low:.3f} to {high:.3f}" for low, high in zip(lower, upper, strict=True))
    print(f"| allowed | | {bands} |")
    print(f"\n{SAMPLES} samples of {GROUP_SIZES.sum()} individuals a row; {misses} rates missed.")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
