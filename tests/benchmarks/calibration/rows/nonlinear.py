"""`NonlinearModel`, for log counts and for a measure, crossed with strata, gaps and zeros."""

import numpy as np
from scipy import special

from skcat import LoglinearModel, NonlinearModel, SupplementedMarginsModel
from tests.benchmarks.calibration.tables import Analysis, Scheme, table_row

G, A, B = np.indices((2, 3, 4))
BY_LAYER = {"mu": [0.4], "nu": [0.2, 0.7], "phi": [1.5, 2.5]}
REFERENCE = {"w": 0.3, "mu": [-1.0, 0.2, 1.1]}
ALLELES = {"p": 0.25, "q": 0.15}


def by_layer(mu, nu, phi):
    rows, columns = (np.concatenate([[0], inner, [1]]) for inner in (mu, nu))
    return np.multiply.outer(phi, np.outer(rows, columns))


def diagonal_reference(w, mu):
    return np.add.outer(w * np.array(mu), (1 - w) * np.array(mu))


def blood_groups(p, q):
    r = 1 - p - q
    return np.log([p**2 + 2 * p * r, q**2 + 2 * q * r, 2 * p * q, r**2])


def row(name, scheme, plain, wider=None, gaps=False, **options):
    def build():
        if not gaps:
            return Analysis(scheme, plain, wider)
        outer = wider and SupplementedMarginsModel(wider)
        return Analysis(scheme, SupplementedMarginsModel(plain), outer, plain=plain)

    return table_row("nonlinear", name, build, **options)


def scores_by_layer(strata=False, gaps=False, zeros=False, poisson=False):
    population = np.exp(by_layer(**BY_LAYER) - 0.4 * A - 0.3 * B)
    population *= ~(zeros & (G == 0) & (A == 0) & (B == 2))
    fixed = ("g",) * strata
    dropout = {("b",): 0.1 + 0.1 * A} if gaps else {}
    scheme = Scheme(population, ("g", "a", "b"), fixed, poisson, dropout)
    shared = {"strata": fixed or None, "sampling": "poisson" if poisson else "multinomial"}
    model = NonlinearModel(by_layer, BY_LAYER, formula="g*a + g*b", n_init=1, **shared)
    chosen = {"strata": strata, "gaps": gaps, "zeros": zeros, "Poisson": poisson}
    name = ", ".join(["scores by layer", *(word for word, is_on in chosen.items() if is_on)])
    return row(name, scheme, model, LoglinearModel("g*a*b", **shared), gaps, small=800, cost=4)


def reference(gaps=False):
    votes = special.expit(diagonal_reference(**REFERENCE))
    # A second answer, which the model leaves free and which can predict the gaps.
    other = np.array([[0.7, 0.3], [0.4, 0.6]])
    population = np.stack([1 - votes, votes], axis=-1)[..., None] * other
    dropout = {("y",): np.array([0.1, 0.3])} if gaps else {}
    scheme = Scheme(population, ("o", "d", "y", "z"), ("o", "d"), gaps=dropout)
    model = NonlinearModel(
        diagonal_reference, REFERENCE, margins=["y"], measure="logits", strata=["o", "d"], n_init=1
    )
    return row("diagonal reference" + ", gaps" * gaps, scheme, model, gaps=gaps, small=600, cost=6)


ROWS = [
    scores_by_layer(),
    scores_by_layer(strata=True, gaps=True, zeros=True),
    scores_by_layer(poisson=True),
    reference(),
    reference(gaps=True),
    row(
        "Hardy-Weinberg",
        Scheme(np.exp(blood_groups(**ALLELES)), ("group",)),
        NonlinearModel(blood_groups, ALLELES, n_init=1),
        small=100,
    ),
]
