"""Seeded sparse tables under an order, and their optimum by a general optimiser on every cell."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    OrderRestrictedModel,
    SimultaneousModel,
    Table,
)
from skcat.exceptions import BoundaryWarning
from tests.corpus import gamma, kappa

# The optimiser works on log counts, and this count in every cell keeps them finite.
_PRIOR = 1e-7


def means(p):
    return p @ np.arange(p.shape[-1]) / p.sum(axis=-1)


def cumulative_logits(p):
    below, above = p.cumsum(axis=-1), p[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.log(below[..., :-1] / above[..., 1:])


def adjacent_logits(p):
    return np.diff(np.log(p))


def local_ratios(p):
    return np.diff(np.diff(np.log(p)), axis=0)


def global_ratios(p):
    rows = [np.array([p[:i].sum(axis=0), p[i:].sum(axis=0)]) for i in range(1, len(p))]
    return np.array([-np.diff(cumulative_logits(each), axis=0) for each in rows])


def singles(p):
    return np.array([np.moveaxis(p, axis, 0).reshape(len(p), -1).sum(1) for axis in range(p.ndim)])


def along(function):
    return lambda p: np.diff(function(singles(p)), axis=0)


def across(function):
    return lambda p: np.diff(function(p), axis=0)


def of_pairs(function):
    return lambda p: function(p.sum(axis=0)) - function(p.sum(axis=2))


def of_layers(function):
    return lambda p: np.diff([function(layer) for layer in p])


def three_way_terms(p):
    return np.diff(np.diff(np.diff(np.log(p)), axis=1), axis=0)


class Kind(NamedTuple):
    """`slack` must be non-negative and `equations` zero. Both are free of the table's scale."""

    shape: tuple
    model: Any
    slack: Any
    equations: Any = None


def order(*margins, **arguments):
    return OrderRestrictedModel(*margins, **arguments)


BY_ROW, PAIRS = {"across": "x0", "strata": "x0"}, [("x0", "x1"), ("x1", "x2")]
POSITIVE = order(measure="local_log_odds_ratios", order="positive")
KINDS = {
    "means": Kind((3, 3, 3), order(), along(means)),
    "means by group": Kind((5, 3), order(**BY_ROW), across(means)),
    "cumulative logits": Kind((4, 4), order(measure="cumulative_logits"), along(cumulative_logits)),
    "cumulative logits by group": Kind(
        (4, 4), order(measure="cumulative_logits", **BY_ROW), across(cumulative_logits)
    ),
    "adjacent logits": Kind((3, 3, 3), order(measure="adjacent_logits"), along(adjacent_logits)),
    "local odds ratios": Kind((4, 4), POSITIVE, local_ratios),
    "global odds ratios": Kind(
        (4, 4), order(measure="global_log_odds_ratios", order="positive"), global_ratios
    ),
    "gammas": Kind((3, 3, 3), order(PAIRS, measure="gamma"), of_pairs(gamma)),
    "kappas by group": Kind((3, 3, 3), order(measure="kappa", **BY_ROW), of_layers(kappa)),
    "with homogeneity": Kind(
        (4, 4),
        SimultaneousModel([POSITIVE, MarginalHomogeneity()]),
        local_ratios,
        lambda p: np.diff(singles(p), axis=0)[:, 1:] / p.sum(),
    ),
    "with a loglinear part": Kind(
        (3, 3, 3),
        SimultaneousModel([LoglinearModel(".**2"), order(measure="cumulative_logits")]),
        along(cumulative_logits),
        three_way_terms,
    ),
}


def draw(shape, rng):
    """Between half an individual and six for each cell, with any association or none."""
    grid = np.indices(shape) - (np.array(shape) - 1).reshape(-1, *[1] * len(shape)) / 2
    logs = rng.normal(0, 0.7) * (grid[:-1] * grid[1:]).sum(axis=0) + rng.normal(0, 0.8, shape)
    size = int(logs.size * np.exp(rng.uniform(np.log(0.5), np.log(6))))
    return rng.multinomial(size, special.softmax(logs).ravel()).reshape(shape)


def least_deviance(kind, counts):
    """G² at the better of two starts of SLSQP, or infinity if neither meets the constraints."""
    weights = counts.ravel() + _PRIOR

    def loss(logs):
        return np.exp(logs).sum() - weights @ logs, np.exp(logs) - weights

    def on_logs(function):
        return lambda logs: np.ravel(function(np.exp(logs).reshape(counts.shape)))

    constraints = [{"type": "ineq", "fun": on_logs(kind.slack)}]
    if kind.equations:
        constraints.append({"type": "eq", "fun": on_logs(kind.equations)})
    best = np.inf
    for start in np.log(weights + 0.5), np.full(counts.size, np.log(weights.mean())):
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            logs = optimize.minimize(
                loss,
                start,
                jac=True,
                method="SLSQP",
                bounds=[(-60, 10)] * counts.size,
                constraints=constraints,
                options={"maxiter": 500, "ftol": 1e-11},
            ).x
        misses = [
            np.minimum(constraints[0]["fun"](logs), 0),
            *(c["fun"](logs) for c in constraints[1:]),
        ]
        if np.abs(np.concatenate(misses)).max() < 1e-6:
            terms = special.kl_div(counts.ravel(), np.exp(logs))
            best = min(best, 2 * terms.sum())
    return best


def run_case(seed):
    """The kind, the fitted model, and its G² less the optimiser's; no model if it is undefined."""
    name = list(KINDS)[seed % len(KINDS)]
    kind = KINDS[name]
    counts = draw(kind.shape, np.random.default_rng(seed))
    if kind.model.strata and not counts.reshape(len(counts), -1).any(axis=1).all():
        counts.reshape(len(counts), -1)[:, 0] += 1
    with warnings.catch_warnings(category=BoundaryWarning, action="ignore"):
        try:
            model = kind.model.fit(Table(counts))
        except ValueError as error:
            if "undefined" not in str(error):
                raise
            return name, None, 0.0
    return name, model, model.results_.deviance - least_deviance(kind, counts)
