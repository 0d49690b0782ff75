"""Samples too small for the large-sample theory, where a figure must hold or the user be told."""

import itertools

import numpy as np

from skcat import GeneralizedLoglinear, LoglinearModel, MarginalHomogeneity, MarginalModel
from tests.benchmarks.calibration import Row
from tests.benchmarks.calibration.rows import families
from tests.benchmarks.calibration.tables import Analysis, Scheme


def waves(n_waves, first=(0.3, 0.4, 0.3), repeating=0.4):
    """A stationary chain, in which those who do not repeat their answer draw it afresh."""
    step, table = (
        repeating * np.eye(len(first)) + (1 - repeating) * np.array(first),
        np.array(first),
    )
    for _ in range(n_waves - 1):
        table = table[..., None] * step
    return Scheme(table, tuple("abcdef"[:n_waves]))


def doses(n_doses):
    chance = 1 / (1 + np.exp(-np.linspace(-1.5, 1.5, n_doses)))
    return Scheme(np.column_stack([1 - chance, chance]), ("dose", "y"), ("dose",))


def falling_trend():
    """Four binary waves, each of which repeats the last or is drawn afresh, so that the logits of
    the margins fall along a line."""
    chances = 1 / (1 + np.exp(0.3 * np.arange(4) - 1.8))
    table = np.array([1 - chances[0], chances[0]])
    for last, chance in itertools.pairwise(chances):
        fresh = (chance - 0.4 * last) / 0.6
        table = table[..., None] * (0.4 * np.eye(2) + 0.6 * np.array([1 - fresh, fresh]))
    return Scheme(table, tuple("abcd"))


def row(name, scheme, model, size):
    """Half the samples have this size, and the rest up to 16 times it, where the warnings stop."""

    def draw(rng, least):
        return scheme.draw(rng, least * int(rng.choice([1, 1, 1, 1, 2, 4, 8, 16])))

    return Row("sparse tables", f"{name}, N≥{size}", draw, Analysis(scheme, model), size, None)


LOGIT = GeneralizedLoglinear(["y"], formula="linear(dose)", strata="dose")
KAPPA = MarginalModel(measure="kappa", formula="1")
ROWS = [
    row("homogeneity of 4 waves", waves(4), MarginalHomogeneity(), 30),
    row("homogeneity of 4 waves, wls", waves(4), MarginalHomogeneity(method="wls"), 30),
    row("homogeneity, a rare answer", waves(2, (0.93, 0.07)), MarginalHomogeneity(), 60),
    row("homogeneity, few who change", waves(2, repeating=0.9), MarginalHomogeneity(), 100),
    row("equal means", waves(3), MarginalHomogeneity(measure="mean"), 15),
    row("kappa", waves(2), KAPPA, 20),
    row("high kappa", waves(2, repeating=0.9), KAPPA, 80),
    row("high gamma", waves(2, repeating=0.7), MarginalModel(measure="gamma", formula="1"), 40),
    row("chain", waves(3), LoglinearModel("a*b + b*c"), 60),
    row("trend", falling_trend(), GeneralizedLoglinear(formula="linear(margin)"), 30),
    row("logit", doses(20), LOGIT, 60),
    row("logit", doses(10), LOGIT, 100),
    *(
        families.row(
            families.NAMED[name],
            gaps,
            method,
            False,
            False,
            False,
            small=size,
            large=None,
            nudges=None,
            group="sparse tables",
        )
        for name, gaps, method, size in [
            ("association", "complete", "gee", 70),
            ("association", "complete", "mdi", 70),
            ("association", "mar", "ml", 70),
            ("probabilities", "complete", "wls", 70),
            ("probabilities", "mcar", "wls", 70),
            ("probabilities", "mar", "two_stage", 70),
            ("repeated", "mar", "ml", 70),
            ("gamma", "complete", "wls", 70),
        ]
    ),
]
