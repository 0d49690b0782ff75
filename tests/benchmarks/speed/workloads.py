"""Simulated studies. Most are equicorrelated normals, cut into equally likely categories."""

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import norm

from skcat import Table


def survey(n_people, n_variables, n_categories, seed=0, correlation=0.4):
    return _records(n_people, np.zeros(n_variables), n_categories, correlation, seed)


def panel(n_people, n_waves, n_categories, seed=0):
    return _records(n_people, np.linspace(0, 0.15, n_waves), n_categories, 0.75, seed)


def _records(n_people, means, n_categories, correlation, seed):
    """Columns v0, v1, … of codes 0, 1, …."""
    rng = np.random.default_rng(seed)
    cuts = norm.ppf(np.arange(1, n_categories) / n_categories)
    common = np.sqrt(correlation) * rng.standard_normal(n_people)
    columns = {}
    for axis, mean in enumerate(means):
        latent = common + rng.normal(mean, np.sqrt(1 - correlation), n_people)
        columns[f"v{axis}"] = np.searchsorted(cuts, latent).astype(np.int8)
    return pd.DataFrame(columns)


def with_gaps(records, share, seed=0):
    return records.mask(np.random.default_rng(seed).random(records.shape) < share)


def mixture(n_people, n_items, n_categories, n_classes, seed=0):
    """Latent classes of equal size, whose probabilities of each answer are drawn uniformly."""
    rng = np.random.default_rng(seed)
    classes = rng.integers(n_classes, size=n_people)
    cuts = rng.dirichlet(np.ones(n_categories), (n_items, n_classes)).cumsum(axis=2)[
        :, classes, :-1
    ]
    answers = (rng.random((n_items, n_people, 1)) > cuts).sum(axis=2)
    return pd.DataFrame(answers.T).add_prefix("v")


def crowd(n_items, n_raters, seed=0):
    """Five ratings of each item, in three categories, by raters of varying skill."""
    rng = np.random.default_rng(seed)
    items = np.arange(n_items).repeat(5)
    raters = rng.random((n_items, n_raters)).argpartition(5, axis=1)[:, :5].ravel()
    knows = rng.random(len(items)) < rng.uniform(0.6, 0.9, n_raters)[raters]
    ratings = np.where(
        knows, rng.integers(3, size=n_items)[items], rng.integers(3, size=len(items))
    )
    return pd.DataFrame({"item": items, "rater": raters, "y": ratings})


def layered_table(n_categories, n_layers, seed=0):
    """Square tables of about 2,000 people, with a uniform association that grows by layer."""
    scores = np.linspace(-1.5, 1.5, n_categories)
    means = np.exp(np.multiply.outer(np.outer(scores, scores), np.linspace(0.3, 0.7, n_layers)))
    counts = np.random.default_rng(seed).poisson(2_000 * means / means.sum(axis=(0, 1)))
    return Table(counts, ["a", "b", "layer"])


def visits(n_subjects, n_times=5, n_categories=2, n_sites=1, irregular=False, correlation=0.6):
    """Long data from a cumulative logit model, with autoregressive normal errors."""
    rng = np.random.default_rng(0)
    shape = (n_subjects, n_times)
    waits = rng.exponential(size=shape) if irregular else np.ones(shape)
    errors = rng.normal(size=shape)
    for visit in range(1, n_times):
        kept = correlation ** waits[:, visit]
        errors[:, visit] = kept * errors[:, visit - 1] + np.sqrt(1 - kept**2) * errors[:, visit]
    subjects = np.arange(n_subjects).repeat(n_times)
    rows = pd.DataFrame({"id": subjects, "time": waits.cumsum(axis=1).ravel()})
    rows["x0"] = rng.normal(size=n_subjects)[subjects]
    rows["x1"] = rng.normal(size=len(rows))
    rows["site"] = pd.Categorical(subjects % n_sites)
    effects = 0.3 * (rows["x0"] + rows["x1"] + rng.normal(size=n_sites)[subjects % n_sites])
    cuts = logit(np.arange(1, n_categories) / n_categories)
    return rows.assign(y=np.searchsorted(cuts, logit(norm.cdf(errors.ravel())) + effects))
