"""Family × method × gaps × sampling × strata × structural zeros, on tables of a × b.

Each population is built from its model's definition, with no help from skcat.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from sklearn.base import clone

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
)
from tests.benchmarks.calibration.tables import Analysis, Scheme, table_row
from tests.fitting.oracles import gamma, kappa

A, B = np.indices((3, 3))
CORNERS = abs(A - B) == 2
MARGINS = np.array([[0.30, 0.38, 0.32], [0.36, 0.36, 0.28]])
STRATUM_SHARES = np.array([0.45, 0.55])
# The chance that a variable is missing, in each cell of a × b.
GAPS = {
    "complete": {},
    "mcar": {("a",): 0.15, ("b",): 0.2},
    "mar": {("b",): np.array([0.05, 0.25, 0.45])[A]},
    "skip": {("b",): np.array([0.0, 0.2, 1.0])[A]},
}
METHODS = {
    "complete": ["ml", "wls", "gee", "mdi"],
    "mcar": ["ml", "wls"],
    "mar": ["ml", "two_stage"],
    "skip": ["ml"],
}


def raked(table, rows, columns):
    """The table with these margins and the same odds ratios."""
    for _ in range(200):
        table = table * (rows / table.sum(axis=1))[:, None]
        table = table * columns / table.sum(axis=0)
    return table


# A population's table in stratum g, given which cells are possible.


def independent(g, possible):
    return np.outer(MARGINS[g], MARGINS[1 - g]) * possible


def uniformly_associated(g, possible):
    return raked(np.exp(0.25 * A * B) * possible, MARGINS[g], MARGINS[g])


def conditionally_symmetric(g, possible):
    return np.exp((0.3 - 0.2 * g) * (A < B) + 0.3 * (A == B) - 0.05 * A * B) * possible


def circulating(possible):
    return np.exp(0.4 * (A == B) + 0.3 * (B == (A + 1) % 3)) * possible


def homogeneous(g, possible):
    return raked(circulating(possible), MARGINS[g], MARGINS[g])


def shifted_logits(g, possible):
    cuts = np.array([-0.7, 0.6]) + 0.2 * g
    first, second = (np.diff([0, *special.expit(cuts + shift), 1]) for shift in (0, -0.2))
    return raked(circulating(possible), first, second)


def with_measure(measure, value):
    def population(g, possible):
        def table(closeness):
            return raked(np.exp(-closeness * abs(A - B)) * possible, MARGINS[g], MARGINS[0])

        return table(optimize.brentq(lambda c: measure(table(c)) - value, -3, 3, xtol=1e-14))

    return population


def equal_means(g, possible):
    return raked(circulating(possible), MARGINS[g], MARGINS[g] + [0.03, -0.06, 0.03])


def adjacent_logits(g, possible):
    table = np.exp(np.array([0, 0.1, -0.2])[B] + B * (0.15 * A - 0.2 * g)) * possible
    return table / table.sum(axis=1, keepdims=True)


# A model and a wider one, given the scheme.


def within(scheme, formula):
    """A loglinear formula for a and b, with their margins free in each stratum."""
    return LoglinearModel(("g*a + g*b" if "g" in scheme.names else "a + b") + formula)


def by_stratum(scheme, formula):
    return formula + " + g" * ("g" in scheme.names)


def independence(scheme):
    return within(scheme, ""), within(scheme, " + linear(a):linear(b)")


def uniform_association(scheme):
    return within(scheme, " + linear(a):linear(b)"), within(scheme, " + a:b")


def conditional_symmetry(scheme):
    return SymmetryFamily("conditional"), SymmetryFamily("diagonals")


def homogeneity(scheme):
    return MarginalHomogeneity(["a", "b"]), MarginalHomogeneity(["a", "b"], measure="mean")


def cumulative_logits(scheme):
    return (
        GeneralizedLoglinear(
            ["a", "b"], measure="cumulative_logits", formula=by_stratum(scheme, formula)
        )
        for formula in ("level + margin", "level * margin")
    )


def one_response(scheme):
    return (
        GeneralizedLoglinear(["b"], measure="adjacent_logits", formula=by_stratum(scheme, formula))
        for formula in ("level + linear(a)", "level + a")
    )


def means(scheme):
    return (
        MarginalModel(["a", "b"], measure="mean", formula=by_stratum(scheme, formula))
        for formula in ("1", "margin")
    )


def common(name, value):
    """One value of a measure in all strata; with no strata, a given value."""

    def models(scheme):
        options = {"formula": "1"} if "g" in scheme.names else {"formula": "0", "offset": value}
        return MarginalModel([("a", "b")], measure=name, **options), None

    return models


def relational(scheme):
    """Two contrasts of the cells. Under a fixed total one of them has no overall effect."""
    p = scheme.population / scheme.population.sum(axis=(-2, -1), keepdims=True)
    logs = np.log(p[p > 0])
    contrasts = np.zeros((2, len(logs)))
    contrasts[0, [0, 3, -1]] = [1, -2, 1 if scheme.poisson else 2]
    contrasts[1, [1, 2, 4, 5]] = [1, -1, -1, 1]
    if scheme.poisson:
        logs = np.log(scheme.population[p > 0])
    return (RelationalModel(contrasts=c, value=c @ logs) for c in (contrasts, contrasts[:1]))


def simultaneous(scheme):
    joint, margins = within(scheme, " + linear(a):linear(b)"), MarginalHomogeneity(["a", "b"])
    return SimultaneousModel([("joint", joint), ("margins", margins)]), clone(margins)


class Family(NamedTuple):
    group: str
    name: str
    population: Callable
    models: Callable
    # Strata that the family has even with no g.
    predictors: tuple = ()
    gaps: tuple = ("complete", "mcar", "mar")


EVERY_GAP = tuple(GAPS)
FAMILIES = [
    Family("loglinear", "independence", independent, independence, gaps=EVERY_GAP),
    Family("loglinear", "association", uniformly_associated, uniform_association, gaps=EVERY_GAP),
    Family("symmetry", "conditional", conditionally_symmetric, conditional_symmetry),
    Family("relational", "contrasts", homogeneous, relational),
    Family("homogeneity", "probabilities", homogeneous, homogeneity),
    Family("marginal", "means", equal_means, means),
    Family("marginal", "kappa", with_measure(kappa, 0.25), common("kappa", 0.25)),
    Family("marginal", "gamma", with_measure(gamma, 0.5), common("gamma", 0.5)),
    Family("generalized", "repeated", shifted_logits, cumulative_logits),
    Family(
        "generalized", "one response", adjacent_logits, one_response, ("a",), ("complete", "mar")
    ),
    Family("simultaneous", "joint and margins", uniformly_associated, simultaneous),
]


NAMED = {family.name: family for family in FAMILIES}


def scheme_of(family, gaps, poisson, stratified, zeros):
    """With strata, only the last has the structural zeros."""
    possible = [np.ones((3, 3))] * stratified + [~(CORNERS & zeros)]
    tables = np.array([family.population(g, cells) for g, cells in enumerate(possible)])
    tables /= tables.sum(axis=(1, 2), keepdims=True)
    population = tables * STRATUM_SHARES[:, None, None] if stratified else tables[0]
    groups = ("g",) * stratified
    return Scheme(population, (*groups, "a", "b"), groups + family.predictors, poisson, GAPS[gaps])


def analysis_of(family, scheme, gaps, method):
    shared = {"strata": list(scheme.strata) or None}
    shared["sampling"] = "poisson" if scheme.poisson else "multinomial"

    def for_the_data(model):
        model = clone(model).set_params(**shared, method="ml" if scheme.gaps else method)
        return SupplementedMarginsModel(model, method=method) if scheme.gaps else model

    model, wider = family.models(scheme)
    return Analysis(
        scheme,
        for_the_data(model),
        None if wider is None else for_the_data(wider),
        plain=clone(model).set_params(**shared),
        margins=["b"],
        mcar=gaps == "mcar",
    )


def row(family, gaps, method, poisson, stratified, zeros, group=None, **options):
    words = [family.name, f"method={method}", gaps, "poisson" if poisson else "multinomial"]
    return table_row(
        group or family.group,
        ", ".join(words + ["strata"] * stratified + ["zeros"] * zeros),
        lambda: analysis_of(
            family, scheme_of(family, gaps, poisson, stratified, zeros), gaps, method
        ),
        **{"small": 100 * (1 + stratified), **options},
    )


def rows():
    """By default a family, gaps and method take two opposite settings of the three switches, so
    that they meet each switch both on and off. The pairs take turns."""
    switches = list(itertools.product([False, True], repeat=3))
    for place, family in enumerate(FAMILIES):
        analyses = [(gaps, method) for gaps in family.gaps for method in METHODS[gaps]]
        for turn, (gaps, method) in enumerate(analyses, place):
            for number, setting in enumerate(switches):
                yield row(family, gaps, method, *setting, always=turn % 4 in (number, 7 - number))


ROWS = list(rows())
