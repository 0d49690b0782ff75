"""Simulated studies in which a marginal regression is true, whatever the association."""

import numpy as np
import pandas as pd
from scipy import special

from skcat import MarginalRegression

FORMULA = "y ~ trt + time + x"
SLOPES = {"trt": 0.6, "time": -0.25, "x": 0.4}


def intercepts(n_categories):
    return special.logit(np.arange(1, n_categories) / n_categories) + 0.2


def probabilities(measure, logits):
    """Each measure's definition, turned round. A row for each row of logits."""
    zeros = np.zeros((len(logits), 1))
    if measure == "cumulative_logits":
        return np.diff(np.hstack([zeros, special.expit(logits), zeros + 1]))
    if measure == "continuation_logits":
        beyond = np.cumprod(special.expit(-logits), axis=1)
        return -np.diff(np.hstack([zeros + 1, beyond, zeros]))
    steps = logits.cumsum(axis=1) if measure == "adjacent_logits" else logits
    return special.softmax(np.hstack([zeros, steps]), axis=1)


def study(
    rng,
    n_subjects,
    n_times=4,
    n_categories=2,
    measure="logits",
    association="exchangeable",
    correlation=0.5,
    gaps=0.0,
    leaving=None,
):
    """Answers cut from correlated normals, with the columns id, time, trt, x and y.

    A share `gaps` of the rows is absent at random. `leaving` is the chance of dropping out after
    each category.
    """
    shape = n_subjects, n_times
    normals = rng.standard_normal(shape)
    if association == "ar1":
        for time in range(1, n_times):
            normals[:, time] *= np.sqrt(1 - correlation**2)
            normals[:, time] += correlation * normals[:, time - 1]
    else:
        shared = rng.standard_normal((n_subjects, 1))
        normals = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * normals
    subjects, times = np.indices(shape).reshape(2, -1)
    rows = pd.DataFrame({"id": subjects, "time": times * min(1, 4 / (n_times - 1 or 1))})
    rows["trt"], rows["x"] = subjects % 2, rng.standard_normal(len(rows))
    logits = (rows[list(SLOPES)] @ pd.Series(SLOPES)).to_numpy()[:, None] + intercepts(n_categories)
    below = probabilities(measure, logits).cumsum(axis=1)[:, :-1]
    rows["y"] = (special.ndtr(normals.reshape(-1, 1)) > below).sum(axis=1)
    is_seen = rng.random(shape) >= gaps
    if leaving is not None:
        stays = rng.random(shape) >= np.asarray(leaving)[rows["y"].to_numpy().reshape(shape)]
        is_seen[:, 1:] &= np.logical_and.accumulate(stays, axis=1)[:, :-1]
    return rows[is_seen.ravel()].reset_index(drop=True)


def fit(rows, formula=FORMULA, sample_weight=None, **options):
    """The results of a regression of a study."""
    model = MarginalRegression(formula, **{"subject": "id", "time": "time"} | options)
    return model.fit(rows, sample_weight=sample_weight).results_
