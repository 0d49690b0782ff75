"""Our side of a row: a new estimator, fitted and read."""

import warnings
from copy import copy
from functools import partial

from skcat.exceptions import BoundaryWarning
from tests.benchmarks.speed.measuring import timed_and_weighed


def timed_fit(model, X, wanted="bse"):
    return timed_and_weighed(partial(fit, model, X, wanted))


def fit(model, X, wanted="bse"):
    """Results are lazy, so the wanted member is computed here, on the clock."""
    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        results = copy(model).fit(X).results_
    if not results.converged:
        raise RuntimeError(f"{model} did not converge.")
    if wanted == "summary":
        str(results.summary())
    else:
        getattr(results, wanted)
    return results
