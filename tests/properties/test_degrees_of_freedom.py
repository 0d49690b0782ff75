"""Degrees of freedom against their definition.

That is a difference of ranks: of the map from parameters to the chances of what can be observed,
under the saturated model and under the hypothesis. Here each hypothesis is written out in NumPy as
functions of the table that must be zero, and is differentiated by finite differences.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
)
from tests.properties.studies import SHAPE, A, B, C, studies

pytestmark = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)

# Finite differences are good to about 1e-9, and a rank's true singular values exceed 1e-4.
RANK_TOLERANCE = 1e-6


def loglinear(*factors, slopes=()):
    design = np.column_stack([*(f[:, None] == np.unique(f) for f in factors), *slopes]) * 1.0

    def constraints(m, study):
        return linalg.null_space(design[study.possible].T).T @ np.log(m[study.possible])

    return constraints


def of_pairs(function):
    """Constraints on the probabilities of a × b, in each stratum."""

    def constraints(m, study):
        m = m.reshape(SHAPE)
        pairs = np.moveaxis(m, -1, 0) if study.stratified else [m.sum(axis=-1)]
        return np.concatenate([np.ravel(function(pair / pair.sum())) for pair in pairs])

    return constraints


def net_change(p):
    return p.sum(axis=0) - p.sum(axis=1)


def unequal_shifts(p):
    return np.diff(special.logit(p.sum(0).cumsum()[:2]) - special.logit(p.sum(1).cumsum()[:2]))


def kappa(p):
    chance = p.sum(axis=0) @ p.sum(axis=1)
    return (np.trace(p) - chance) / (1 - chance)


def both(first, second):
    return lambda m, study: np.concatenate([first(m, study), second(m, study)])


ASSOCIATION = LoglinearModel("a*c + b*c + linear(a):linear(b)")
association = loglinear(2 * A + C, 2 * B + C, slopes=[A * B])
HOMOGENEITY = MarginalHomogeneity(["a", "b"])
HYPOTHESES = {
    "independence": (LoglinearModel("a + b + c"), loglinear(A, B, C)),
    "chain": (LoglinearModel("a*b + a*c"), loglinear(3 * A + B, 2 * A + C)),
    "no_three_way": (LoglinearModel(".**2"), loglinear(3 * A + B, 2 * A + C, 2 * B + C)),
    "association": (ASSOCIATION, association),
    "homogeneity": (HOMOGENEITY, of_pairs(net_change)),
    "means": (
        MarginalHomogeneity(["a", "b"], measure="mean"),
        of_pairs(lambda p: net_change(p) @ [0, 1, 2]),
    ),
    "kappa": (
        MarginalModel([("a", "b")], measure="kappa", formula="0", offset=0.1),
        of_pairs(lambda p: kappa(p) - 0.1),
    ),
    "simultaneous": (
        SimultaneousModel([ASSOCIATION, HOMOGENEITY]),
        both(association, of_pairs(net_change)),
    ),
    "shift": (
        GeneralizedLoglinear(["a", "b"], measure="cumulative_logits", formula="level + margin"),
        of_pairs(unequal_shifts),
    ),
}


def by_definition(constraints, m, study):
    """The parameters are the logarithms of the possible cells."""
    steps = 1e-5 * np.eye(len(m))[study.possible]

    def slopes(function):
        return (
            np.array([function(m * np.exp(s)) - function(m * np.exp(-s)) for s in steps]).T / 2e-5
        )

    def rank_along(normals):
        tangents = linalg.null_space(normals, RANK_TOLERANCE)
        return np.linalg.matrix_rank(observed @ tangents, RANK_TOLERANCE)

    observed = slopes(lambda m: np.log(study.observation()[1] @ m))
    totals = slopes(lambda m: np.log(np.bincount(C * study.stratified, m))) * (not study.poisson)
    model = slopes(lambda m: constraints(m, study))
    return rank_along(totals) - rank_along(np.vstack([totals, model]))


def cases(each=1, seed=0):
    for number, name in enumerate(HYPOTHESES):
        for study in studies([seed, number], each=each):
            yield pytest.param(name, study, id=f"{name}-{study}")


@pytest.mark.parametrize(("name", "study"), list(cases()))
def test_df_is_a_difference_of_ranks(name, study):
    model, constraints = HYPOTHESES[name]
    if name == "shift" and study.stratified:
        model = GeneralizedLoglinear(**model.get_params()).set_params(formula="c*level + c*margin")
    # A point that satisfies the hypothesis: the fit to a random table with no gaps.
    complete, m = replace(study, gaps="complete"), np.zeros(len(A))
    table = complete.records(np.random.default_rng(len(name)).uniform(200, 600, len(A)))
    m[study.possible] = complete.fit(model, table).results_.fittedvalues
    assert np.abs(constraints(m, study)).max() < 1e-6

    results = study.fit(model, study.records(m)).results_
    assert results.deviance < 1e-4
    assert results.df_resid == by_definition(constraints, m, study)
