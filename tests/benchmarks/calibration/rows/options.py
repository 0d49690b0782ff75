"""Options and kinds of gaps that `families` does not cross, mostly on tables of a × b × c."""

import numpy as np
from sklearn.base import clone

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
)
from tests.benchmarks.calibration.rows import families
from tests.benchmarks.calibration.tables import Analysis, Scheme, table_row

A, B, C = np.indices((2, 2, 2))
# A stationary Markov chain: its margins are equal, and so are its turnover tables.
STEP = np.array([[0.7, 0.3], [0.45, 0.55]])
CHAIN = np.array([0.6, 0.4])[A] * STEP[A, B] * STEP[B, C]
# Rates that a multiplies, whatever b and c are.
RATES = np.exp(0.25 * A - 0.3 * B + 0.2 * C + 0.5 * B * C)
# Equal correlations of a with b and of b with c, among unequal margins.
SHARES = np.array([0.4, 0.5, 0.65])
SIGNS = [(v - p) / np.sqrt(p * (1 - p)) for v, p in zip((A, B, C), SHARES, strict=True)]
CORRELATED = (1 + 0.2 * SIGNS[1] * (SIGNS[0] + SIGNS[2])) * np.prod(
    [np.where(v, p, 1 - p) for v, p in zip((A, B, C), SHARES, strict=True)], axis=0
)
TURNOVER = [("a", "b"), ("b", "c")]
GAPS = {
    "complete": {},
    "scattered": {("a",): 0.1, ("b",): 0.1, ("c",): 0.1, ("a", "c"): 0.1},
    "dropout": {("b", "c"): 0.1 + 0.2 * A, ("c",): 0.1 + 0.3 * B},
    "rotating": {("a",): 0.3, ("b",): 0.3, ("c",): 0.4},
    "only a": {("b", "c"): 0.1 + 0.3 * A},
    "blank rows": {("a", "b", "c"): 0.1, ("c",): 0.1 + 0.3 * B},
    "c skipped": {("c",): 1.0 * A * B},
    "c lost": {("c",): 0.1 + 0.3 * B},
}


def row(group, name, model, gaps="complete", population=CHAIN, excuse=None, wider=None, **settings):
    """`settings` go to the outermost estimator, and those of the sampling to the scheme too."""

    def build():
        sampling = {key: settings[key] for key in ("strata", "sampling") if key in settings}
        strata, poisson = tuple(settings.get("strata", ())), "sampling" in settings
        scheme = Scheme(population, ("a", "b", "c"), strata, poisson, GAPS[gaps])
        wrap = SupplementedMarginsModel if scheme.gaps else clone
        return Analysis(
            scheme,
            *(wrap(each).set_params(**settings) for each in (model, wider) if each is not None),
            plain=clone(model).set_params(**sampling),
            margins=["c"],
            mcar=gaps in ("scattered", "rotating"),
        )

    words = [name, gaps, *(f"{key}={value}" for key, value in settings.items())]
    return table_row(group, ", ".join(words), build, small=150, excuse=excuse)


POISSON = {"sampling": "poisson"}
MARKOV = LoglinearModel("a*b + b*c", coding="effect")
EQUAL_TURNOVER = MarginalHomogeneity(TURNOVER)
MARGINAL_RATES = MarginalModel(["c"], measure="frequencies", link="log", formula="level + a")
FISHER_Z = MarginalModel(TURNOVER, measure="correlation", link="log_hyperbolic", formula="1")
STATIONARY = SimultaneousModel([MARKOV, EQUAL_TURNOVER])
BY_MATRICES = GeneralizedLoglinear(
    C=np.kron(np.eye(2), [-1, 1]),
    A=np.array([(v == k).ravel() for v in (A, C) for k in (0, 1)], dtype=float),
    design=np.ones((2, 1)),
)
OFFSET = LoglinearModel("uniform(a) + b*c", offset=0.25 * A.ravel())

ROWS = [
    row("loglinear", "chain", MARKOV, "dropout"),
    row("loglinear", "chain", MARKOV, "rotating", **POISSON),
    row("loglinear", "chain", MARKOV, "scattered", information="expected"),
    row("loglinear", "chain", MARKOV, "only a", strata=["a"], **POISSON),
    row("loglinear", "chain", MARKOV, "c lost", strata=["a"], method="two_stage"),
    row("loglinear", "offset", OFFSET, population=RATES, **POISSON),
    row("loglinear", "offset", OFFSET, "scattered", RATES, method="wls", **POISSON),
    row("loglinear", "margin", LoglinearModel("a + c", margin=["a", "c"]), "dropout", RATES),
    row("loglinear", "chain", MARKOV, solver="lagrange", method="mdi"),
    row("symmetry", "three-way", SymmetryFamily(), "dropout", np.exp(0.3 * (A + B + C - 1) ** 2)),
    row("homogeneity", "turnover", EQUAL_TURNOVER),
    row("homogeneity", "turnover", EQUAL_TURNOVER, method="wls", **POISSON),
    row("homogeneity", "turnover", EQUAL_TURNOVER, "rotating"),
    row("homogeneity", "turnover", EQUAL_TURNOVER, "scattered", method="wls"),
    row("homogeneity", "turnover", EQUAL_TURNOVER, "dropout", method="two_stage"),
    row("homogeneity", "logs", MarginalHomogeneity(measure="log_probabilities"), method="wls"),
    row("homogeneity", "logs", MarginalHomogeneity(measure="log_probabilities"), "dropout"),
    row("homogeneity", "counts", MarginalHomogeneity(measure="frequencies"), "dropout", **POISSON),
    row("marginal", "rates", MARGINAL_RATES, "complete", RATES, strata=["a"], **POISSON),
    row("marginal", "rates", MARGINAL_RATES, "only a", RATES, strata=["a"], **POISSON),
    row(
        "marginal",
        "rates",
        MARGINAL_RATES,
        "c lost",
        RATES,
        strata=["a"],
        method="two_stage",
        **POISSON,
    ),
    row("marginal", "rates", MARGINAL_RATES, "complete", RATES, strata=["a"], method="gee"),
    row(
        "marginal",
        "link",
        FISHER_Z,
        "scattered",
        CORRELATED,
        method="two_stage",
        information="expected",
    ),
    row("marginal", "link", FISHER_Z, "complete", CORRELATED, method="wls"),
    row("generalized", "matrices", BY_MATRICES, "dropout", **POISSON),
    row("generalized", "matrices", BY_MATRICES, method="gee"),
    row("simultaneous", "stationary chain", STATIONARY, "dropout"),
    row("simultaneous", "stationary chain", STATIONARY, method="wls"),
    row("simultaneous", "stationary chain", STATIONARY, "rotating"),
    row("loglinear", "chain", MARKOV, "blank rows", excuse="too low", **POISSON),
    row("loglinear", "chain", MARKOV, "c skipped", wider=LoglinearModel(".**2")),
    row(
        "homogeneity",
        "waves",
        MarginalHomogeneity(),
        "c skipped",
        wider=MarginalHomogeneity(["a", "c"]),
    ),
    row("simultaneous", "stationary chain", STATIONARY, "c skipped", wider=EQUAL_TURNOVER),
    row("simultaneous", "stationary chain", STATIONARY, "rotating", wider=MARKOV, **POISSON),
    # These assume gaps completely at random, and must say so when the data show otherwise.
    row(
        "homogeneity",
        "waves",
        MarginalHomogeneity(),
        "dropout",
        method="wls",
        excuse="completely at random",
    ),
    row(
        "loglinear",
        "chain",
        MARKOV,
        "dropout",
        information="expected",
        excuse="completely at random",
    ),
    families.row(
        families.NAMED["probabilities"],
        "mar",
        "gee",
        False,
        False,
        False,
        excuse="fully classified",
    ),
]
