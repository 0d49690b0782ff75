"""Every family, set up for any square table of two variables."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    stats,
)

COUNTS = np.array([[9, 3, 1], [2, 8, 4], [1, 2, 10]])
DRINKS = ["café", "milk", "tea"]

# None of these depends on the order of the categories.
FAMILIES = {
    "independence": LoglinearModel(),
    "homogeneity": MarginalHomogeneity(),
    "symmetry": SymmetryFamily(),
    "quasi_symmetry": SymmetryFamily("quasi_symmetry"),
    "logits": GeneralizedLoglinear(),
    "kappa": MarginalModel(measure="kappa", formula="0", offset=0.2),
    "simultaneous": SimultaneousModel([LoglinearModel(), MarginalHomogeneity()]),
    "supplemented": SupplementedMarginsModel(SymmetryFamily()),
}
TESTS = {test.__name__: test for test in (stats.stuart_maxwell, stats.bowker)}

every_analysis = pytest.mark.parametrize("analysis", [*FAMILIES, *TESTS])


def analyse(analysis, X, sample_weight=None):
    """The statistic and degrees of freedom of a family or of a classical test."""
    if analysis in TESTS:
        result = TESTS[analysis](X, sample_weight=sample_weight)
        return result.statistic, result.df
    results = clone(FAMILIES[analysis]).fit(X, sample_weight=sample_weight).results_
    return results.deviance, results.df_resid


def cells(counts=COUNTS, labels=DRINKS):
    """A row a cell, with its count in `n`."""
    rows = [(labels[i], labels[j], n) for (i, j), n in np.ndenumerate(counts)]
    return pd.DataFrame(rows, columns=["a", "b", "n"])


def records(counts=COUNTS, labels=DRINKS):
    frame = cells(counts, labels)
    return frame.loc[frame.index.repeat(frame.n), ["a", "b"]].reset_index(drop=True)
