"""Each kind of constraint as a model, beside the same hypothesis written out by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from sklearn.base import clone

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SymmetryFamily,
    Table,
)
from skcat.measures import ExpLog, Linear
from tests.fitting import oracles
from tests.fitting.oracles import LINKS, OF_ONE, OF_TWO, margin, shares

SCHEMES = ("multinomial", "poisson", "product")


@dataclass
class Kind:
    """`parts` are (values, design): values(layers, p) = design β, with a layer for each stratum.

    `layers` are expected counts; `p` are those too under Poisson sampling, else probabilities.
    """

    shape: tuple
    model: object
    parts: list[tuple[Callable, np.ndarray]]
    has_params: bool = False
    takes_zeros: bool = False


def stacked(function, margins, link="identity"):
    def values(layers, p):
        each = [np.ravel(function(shares(m, *axes))) for m in layers for axes in margins]
        return LINKS[link](np.concatenate(each))

    return values


def equal(function, margins, shape, k, link="identity"):
    size = np.size(function(shares(np.ones(shape), *margins[0])))
    design = np.kron(np.eye(k), np.tile(np.eye(size), (len(margins), 1)))
    return stacked(function, margins, link), design


def indicators(shape, terms):
    codes = np.indices(shape).reshape(len(shape), -1)
    groups = [np.ravel_multi_index(codes[list(t)], [shape[a] for a in t]) for t in terms]
    return np.hstack([np.eye(group.max() + 1)[group] for group in groups])


def loglinear(design, k, axes=None):
    def values(layers, p):
        return np.log([m if axes is None else margin(m, *axes) for m in layers]).ravel()

    return values, np.kron(np.eye(k), design)


def crossed(formula, k):
    return formula if k == 1 else f"s*({formula})"


def homogeneity(name):
    function, margins, shape = OF_ONE.get(name), [(0,), (1,)], (3, 3)
    if function is None:
        function, margins, shape = OF_TWO[name], [(0, 1), (1, 2)], (3, 3, 3)
    names = [tuple("abc"[axis] for axis in axes) for axes in margins]
    model = MarginalHomogeneity(names, measure=name)
    return lambda k: Kind(shape, model, [equal(function, margins, shape, k)], True, True)


def regression(measure, function, link="identity", arity=1):
    """One slope over three margins, in common to the strata."""
    margins = [(0,), (1,), (2,)] if arity == 1 else [(0, 1), (0, 2), (1, 2)]
    shape = (3, 3, 3) if arity == 1 else (2, 2, 2)
    size = np.size(function(shares(np.ones(shape), *margins[0])))

    def build(k):
        design = np.c_[np.tile(np.eye(size), (3, 1)), np.repeat([0, 1, 3], size)]
        design = np.tile(design, (k, 1))
        offset = np.linspace(0, 0.03, len(design))
        names = [tuple("abc"[axis] for axis in axes) for axes in margins]
        model = MarginalModel(names, measure=measure, link=link, design=design, offset=offset)
        values = stacked(function, margins, link)
        return Kind(shape, model, [(lambda *t: values(*t) - offset, design)], True, arity == 1)

    return build


def matrices(k):
    sums = np.kron(np.eye(k), indicators((3, 3), [(0,), (1,)]).T)
    contrasts = np.kron(np.eye(2 * k), [[-1, 1, 0], [0, 0, 1]])
    design = np.tile(np.eye(2), (2 * k, 1))
    model = GeneralizedLoglinear(C=contrasts, A=sums, design=design)
    part = (lambda _, p: contrasts @ np.log(sums @ p.ravel()), design)
    return Kind((3, 3), model, [part], True)


def relational(overall):
    def build(k):
        design = np.array([[1, 0], [0, 1], [1, 1], [2, 0], [0, 2], [2, 1.0]])
        design = np.kron(np.eye(k), np.c_[np.ones((6, overall)), design])
        part = (lambda _, p: np.log(p.ravel()), design)
        return Kind((2, 3), RelationalModel(design), [part], True)

    return build


def contrasts(k):
    rows = np.kron(np.eye(k), [[1, -2, 2, 0], [0, 1, 0, -1]])
    part = (lambda _, p: rows @ np.log(p.ravel()) + 0.3, np.zeros((2 * k, 0)))
    return Kind((2, 2), RelationalModel(contrasts=rows, value=-0.3), [part])


def on_margin(formula, names, terms, shape, k):
    axes = tuple("abcd".index(name) for name in names)
    model = LoglinearModel(crossed(formula, k), margin=["s"] * (k > 1) + list(names))
    return model, loglinear(indicators([shape[axis] for axis in axes], terms), k, axes)


def together(shape, *pairs):
    return Kind(shape, SimultaneousModel([m for m, _ in pairs]), [part for _, part in pairs])


def homogeneous(shape, k, measure="probabilities"):
    part = equal(OF_ONE[measure], [(axis,) for axis in range(len(shape))], shape, k)
    return MarginalHomogeneity(measure=measure), part


def joint(formula, terms, shape, k):
    return LoglinearModel(crossed(formula, k)), loglinear(indicators(shape, terms), k)


def association(k):
    design = np.c_[indicators((3, 3), [(0,), (1,)]), np.outer(range(3), range(3)).ravel()]
    return LoglinearModel(crossed("a + b + linear(a):linear(b)", k)), loglinear(design, k)


def symmetry(kind, k):
    i, j = np.indices((3, 3)).reshape(2, -1)
    design = np.eye(9)[3 * np.minimum(i, j) + np.maximum(i, j)]
    extra = {"symmetry": np.zeros(9), "quasi_symmetry": np.eye(3)[i]}[kind]
    return SymmetryFamily(kind), loglinear(np.c_[design, extra], k)


def equal_gammas(k):
    part = equal(oracles.gamma, [(0, 1), (1, 2)], CUBE, k)
    return MarginalHomogeneity([("a", "b"), ("b", "c")], measure="gamma"), part


def response(measure, function):
    """A regression of b on a, which the sampling fixes only as far as the strata go."""

    def build(k):
        def values(layers, p):
            return np.concatenate([np.ravel(function(shares(m, 0, 1))) for m in layers])

        size = np.size(function(np.full((3, 3), 1 / 9)))
        design = np.ones((k * size, 1))
        model = MarginalModel([("a", "b")], measure=measure, design=design)
        return Kind((3, 3), model, [(values, design)], True)

    return build


def ratio(p):
    return p[0] ** 2 / (p[1] + p[2])


def linear(k):
    design, offset = np.ones((2 * k, 1)), np.tile([0, 0.05], k)
    model = MarginalModel(measure=Linear([[1, -1, 0]]), design=design, offset=offset)

    def values(layers, p):
        return np.ravel([margin(t, axis) @ [1, -1, 0] for t in p for axis in (0, 1)]) - offset

    return Kind((3, 3), model, [(values, design)], True, True)


def frequencies(k):
    def values(layers, p):
        return np.concatenate([margin(m, axis) for m in layers for axis in (0, 1)])

    design = equal(OF_ONE["probabilities"], [(0,), (1,)], (3, 3), k)[1]
    return Kind((3, 3), MarginalHomogeneity(measure="frequencies"), [(values, design)], True, True)


SQUARE, CUBE, ONES = (3, 3), (3, 3, 3), [(0,), (1,)]
KINDS = {name: homogeneity(name) for name in [*OF_ONE, *OF_TWO]} | {
    "frequencies": frequencies,
    "mean regression": regression("mean", OF_ONE["mean"]),
    "proportional odds": regression("cumulative_logits", OF_ONE["cumulative_logits"]),
    "logit regression": regression("logits", OF_ONE["logits"]),
    "log link": regression("variance", oracles.variance, "log"),
    "logit link": regression("diversity", oracles.untied, "logit"),
    "log_hyperbolic link": regression("gamma", oracles.gamma, "log_hyperbolic", 2),
    "kappa regression": regression("kappa", oracles.kappa, arity=2),
    "function": regression(ratio, ratio),
    "ExpLog": regression(ExpLog(([[1, 0, 0], [0, 1, 1], [1, 1, 1]], [2, -1, -1])), ratio),
    "Linear": linear,
    "uniform association": response("local_log_odds_ratios", OF_TWO["local_log_odds_ratios"]),
    "Plackett": response("global_log_odds_ratios", oracles.global_log_odds_ratios),
    "matrices": matrices,
    "relational": relational(1),
    "relational, no overall effect": relational(0),
    "contrasts": contrasts,
    "margin": lambda k: together(CUBE, on_margin("a + b", "ab", ONES, CUBE, k)),
    "path": lambda k: together(
        (2, 3, 2),
        on_margin("a + b", "ab", ONES, (2, 3, 2), k),
        joint("a*b + b*c", [(0, 1), (1, 2)], (2, 3, 2), k),
    ),
    "three margins": lambda k: together(
        CUBE, *(on_margin(" + ".join(pair), pair, ONES, CUBE, k) for pair in ("ab", "bc", "ac"))
    ),
    "joint and marginal": lambda k: together(SQUARE, association(k), homogeneous(SQUARE, k)),
    "joint and logits": lambda k: together(
        SQUARE, association(k), homogeneous(SQUARE, k, "cumulative_logits")
    ),
    "joint and gamma": lambda k: together(
        CUBE, joint("a*b + b*c", [(0, 1), (1, 2)], CUBE, k), equal_gammas(k)
    ),
    "two joints": lambda k: together(SQUARE, association(k), symmetry("symmetry", k)),
    "two marginals": lambda k: together(CUBE, homogeneous(CUBE, k), equal_gammas(k)),
    "quasi-symmetry and homogeneity": lambda k: together(
        SQUARE, symmetry("quasi_symmetry", k), homogeneous(SQUARE, k)
    ),
    "redundant joint": lambda k: together(SQUARE, symmetry("symmetry", k), homogeneous(SQUARE, k)),
    "redundant marginal": lambda k: together(
        SQUARE, homogeneous(SQUARE, k), homogeneous(SQUARE, k, "variance")
    ),
}


class Case:
    """A seeded table under one kind of constraint. Vectors leave out structural zeros."""

    def __init__(self, name, scheme, seed, sparse=False, zeros=False):
        rng = np.random.default_rng([seed, *name.encode()])
        self.scheme, self.k = scheme, 1 + (scheme == "product")
        self.kind = KINDS[name](self.k)
        size = int(np.prod(self.kind.shape))
        means = rng.gamma(1.0 if sparse else 12.0, size=(self.k, size))
        full = rng.poisson(means * rng.uniform(1, 3, (self.k, 1))) + (0.0 if sparse else 1.0)
        self.allowed = np.ones(self.k * size, dtype=bool)
        self.allowed[rng.integers(size)] = not zeros
        self.counts = full.ravel()[self.allowed]
        self.strata = np.kron(np.eye(self.k), np.ones(size))[:, self.allowed]
        self.fixed = self.strata[: 0 if scheme == "poisson" else None]

    def layers(self, cells):
        full = np.zeros(len(self.allowed), dtype=cells.dtype)
        full[self.allowed] = cells
        return full.reshape(self.k, *self.kind.shape)

    def probabilities(self, cells):
        return cells / (self.strata @ cells @ self.strata)

    def values(self, cells):
        p = cells if self.scheme == "poisson" else self.probabilities(cells)
        return [values(self.layers(cells), self.layers(p)) for values, _ in self.kind.parts]

    @cached_property
    def _contrasts(self):
        return [null_space(d.T).T if d.size else np.eye(len(d)) for _, d in self.kind.parts]

    def constraints(self, cells):
        """The model's equations, then the fixed totals."""
        own = [c @ v for c, v in zip(self._contrasts, self.values(cells), strict=True)]
        return np.concatenate([*own, self.fixed @ (cells - self.counts) / self.counts.sum()])

    def params(self, cells):
        return np.linalg.pinv(self.kind.parts[0][1]) @ self.values(cells)[0]

    def fit(self, model=None, **options):
        layers = self.layers(self.counts)
        names = ["s", *"abc"[: layers.ndim - 1]]
        zeros = ~self.allowed.reshape(layers.shape)
        categories = {n: range(1, size + 1) for n, size in zip(names, layers.shape, strict=True)}
        if self.k == 1:
            layers, zeros, _ = layers[0], zeros[0], categories.pop(names.pop(0))
        options |= {"product": {"strata": ["s"]}, "poisson": {"sampling": "poisson"}}.get(
            self.scheme, {}
        )
        model = clone(self.kind.model if model is None else model).set_params(**options)
        return model.fit(Table(layers, names, categories, zeros)).results_
