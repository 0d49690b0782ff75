"""Each family of models, restated as link(table) = design β for the oracle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SymmetryFamily,
)
from tests.likelihood.oracle import Oracle, draw


class Family(NamedTuple):
    """`shared` lists the parameters that model and oracle have in common, in each one's order."""

    model: Any
    allowed: np.ndarray
    link: Callable
    design: np.ndarray
    shared: slice = slice(0)
    stratified: bool = False

    def draw(self, seed, size=1500, missing=0.25, spread=0.3):
        rng = np.random.default_rng(seed)
        weights = np.exp(rng.normal(0, spread, self.allowed.shape)) * self.allowed
        return draw(rng, weights, size, missing, self.stratified)

    def oracle(self, sample, sampling="multinomial"):
        return Oracle(sample, self.link, self.design, sampling == "poisson")


ALL = slice(None)


def full(*shape):
    return np.ones(shape, dtype=bool)


def margins(table):
    axes = set(range(table.ndim))
    return [table.sum(axis=tuple(axes - {axis})) / table.sum() for axis in sorted(axes)]


def shares(table):
    return np.concatenate([p[:-1] for p in margins(table)])


def cumulative_logits(table):
    below = np.concatenate([p.cumsum()[:-1] for p in margins(table)])
    return np.log(below / (1 - below))


def kappa(table):
    chance = np.dot(*margins(table))
    return (np.trace(table) / table.sum() - chance) / (1 - chance)


def loglinear(model, allowed, columns, shared=ALL, stratified=False):
    design = np.column_stack(np.broadcast_arrays(*columns(*np.argwhere(allowed).T))) * 1.0
    return Family(model, allowed, lambda t: np.log(t[allowed]), design, shared, stratified)


def symmetry(kind, columns, n_reported, allowed=None):
    allowed = full(4, 4) if allowed is None else allowed

    def design(a, b):
        pairs = np.minimum(a, b) * 4 + np.maximum(a, b)
        return [*columns(a, b), *(pairs == pair for pair in np.unique(pairs))]

    return loglinear(SymmetryFamily(kind), allowed, design, slice(n_reported))


def homogeneity(allowed):
    design = np.tile(np.eye(len(allowed) - 1), (allowed.ndim, 1))
    return Family(MarginalHomogeneity(), allowed, shares, design, slice(len(allowed) - 1))


def shifted_logits(n_waves):
    model = GeneralizedLoglinear(measure="cumulative_logits", formula="level + linear(margin)")
    design = np.array([[1, level, wave + 1] for wave in range(n_waves) for level in (0, 1)])
    return Family(model, full(*[3] * n_waves), cumulative_logits, design, ALL)


def both(first, second):
    return Family(
        SimultaneousModel([first.model, second.model]),
        first.allowed,
        lambda table: np.append(first.link(table), second.link(table)),
        linalg.block_diag(first.design, second.design),
        slice(first.design.shape[1] + len(range(second.design.shape[1])[second.shared])),
    )


OFF_DIAGONAL = ~np.eye(4, dtype=bool)
NO_CORNER = np.arange(9).reshape(3, 3) != 2
POWERS = np.array([[2.0, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 2]])
ASSOCIATION = loglinear(
    LoglinearModel("a + b + linear(a):linear(b)"),
    full(3, 3),
    lambda a, b: [1, a == 1, a == 2, b == 1, b == 2, a * b],
)
FAMILIES = {
    "saturated": Family(None, full(2, 3, 2), lambda t: t.ravel() / t.sum(), np.eye(12), ALL),
    "independence": loglinear(LoglinearModel(), full(2, 3), lambda a, b: [1, a, b == 1, b == 2]),
    "no three-way term": loglinear(
        LoglinearModel(".**2"), full(2, 2, 2), lambda a, b, c: [1, a, b, c, a * b, a * c, b * c]
    ),
    "loglinear, strata": loglinear(
        LoglinearModel("s + a + b + s:a + a:b"),
        full(2, 2, 2),
        lambda s, a, b: [1, s, a, b, s * a, a * b],
        stratified=True,
    ),
    "loglinear, zeros": loglinear(
        LoglinearModel(), NO_CORNER, lambda a, b: [1, a == 1, a == 2, b == 1, b == 2]
    ),
    "association": ASSOCIATION,
    "symmetry": symmetry("symmetry", lambda a, b: [], 0),
    "conditional, zeros": symmetry("conditional", lambda a, b: [b > a], 1, OFF_DIAGONAL),
    "diagonals": symmetry("diagonals", lambda a, b: [b - a == d for d in (1, 2, 3)], 3),
    "linear_diagonals": symmetry("linear_diagonals", lambda a, b: [(b - a).clip(0)], 1),
    "two_ratios": symmetry("two_ratios", lambda a, b: [b > a, (b - a - 1).clip(0)], 2),
    "quasi_symmetry": symmetry("quasi_symmetry", lambda a, b: [b == j for j in (1, 2, 3)], 3),
    "homogeneity": homogeneity(full(3, 3)),
    "homogeneity, four waves": homogeneity(full(2, 2, 2, 2)),
    "homogeneity, zeros": homogeneity(NO_CORNER),
    "homogeneity, strata": Family(
        MarginalHomogeneity(),
        full(2, 3, 3),
        lambda table: np.concatenate([shares(each) for each in table]),
        np.kron(np.eye(2), np.tile(np.eye(2), (2, 1))),
        slice(2),
        stratified=True,
    ),
    "cumulative logits": shifted_logits(2),
    "marginal logits, strata": Family(
        GeneralizedLoglinear(formula="s + margin"),
        full(2, 2, 2),
        lambda table: -np.concatenate([cumulative_logits(each) for each in table]),
        np.array([[1, s, margin] for s in (0, 1) for margin in (0, 1)]),
        ALL,
        stratified=True,
    ),
    "logit regression": Family(
        GeneralizedLoglinear(["a"], formula="linear(s)"),
        full(4, 2),
        lambda table: np.log(table[:, 1] / table[:, 0]),
        np.array([[1, s] for s in range(4)]),
        ALL,
        stratified=True,
    ),
    "logit regression, auxiliary": Family(
        GeneralizedLoglinear(["b"], formula="linear(s)"),
        full(3, 2, 2),
        lambda table: np.log(table[..., 1].sum(axis=1) / table[..., 0].sum(axis=1)),
        np.array([[1, s] for s in range(3)]),
        ALL,
        stratified=True,
    ),
    "equal kappas": Family(
        MarginalModel([("a", "b")], measure="kappa", formula="1"),
        full(2, 3, 3),
        lambda table: np.array([kappa(each) for each in table]),
        np.ones((2, 1)),
        ALL,
        stratified=True,
    ),
    "relational": Family(
        RelationalModel(POWERS), full(2, 2), lambda t: np.log(t.ravel() / t.sum()), POWERS, ALL
    ),
    "simultaneous": both(ASSOCIATION, homogeneity(full(3, 3))),
}
# Under Poisson sampling a relational model is one for counts, and so another model.
POISSON = {
    **FAMILIES,
    "relational": FAMILIES["relational"]._replace(link=lambda t: np.log(t.ravel())),
}


def family_of(name, sampling="multinomial"):
    return (POISSON if sampling == "poisson" else FAMILIES)[name]
