"""`stats.agreement`, with every rater, a pool of raters, and a category that nobody uses."""

from functools import partial

import numpy as np
import pandas as pd

from skcat import stats
from tests.benchmarks.calibration import Row, intervals
from tests.benchmarks.calibration.tables import Scheme

PREVALENCE = np.array([0.5, 0.3, 0.2])
# Each row is a true category's distribution of ratings, for any rater.
RATINGS = np.array([[0.8, 0.15, 0.05], [0.15, 0.7, 0.15], [0.05, 0.2, 0.75]])


def draw(n_raters, sizes, rng, n):
    """Each subject is seen by a number of raters that is drawn from `sizes`."""
    cumulative = RATINGS.cumsum(axis=1)[rng.choice(3, n, p=PREVALENCE)]
    ratings = (rng.random((n, n_raters, 1)) > cumulative[:, None, :2]).sum(axis=2)
    ranks = rng.random((n, n_raters)).argsort(axis=1)
    return pd.DataFrame(ratings).where(ranks < rng.choice(sizes, (n, 1)))


def truth(weights, n_categories):
    distances = abs(np.subtract.outer(range(n_categories), range(n_categories)))
    credit = 1 - (distances / distances.max()) ** 2 if weights else distances == 0
    pairs = np.pad((RATINGS.T * PREVALENCE) @ RATINGS, (0, n_categories - 3))
    shares = pairs.sum(axis=0)
    chance = {
        "percent": 0,
        "fleiss_kappa": shares @ credit @ shares,
        "gwet_ac": credit.sum() * (shares @ (1 - shares)) / (n_categories * (n_categories - 1)),
        "brennan_prediger": credit.mean(),
        "krippendorff_alpha": shares @ credit @ shares,
    }
    return {name: ((credit * pairs).sum() - own) / (1 - own) for name, own in chance.items()}


def figures(weights, n_categories, X):
    found = stats.agreement(X, weights=weights, categories=range(n_categories))
    return intervals(found, truth(weights, n_categories))


def nudges(gaps):
    """Three raters, of whom one may be absent."""
    population = np.einsum("t,ta,tb,tc->abc", PREVALENCE, RATINGS, RATINGS, RATINGS)
    absent = {("a",): 0.2, ("c",): 0.3} if gaps else {}
    return (table for table, _ in Scheme(population, ("a", "b", "c"), gaps=absent).nudges())


ROWS = [
    Row(
        "tests and estimates",
        f"agreement, {design}, weights {weights}, {n_categories} categories",
        partial(draw, n_raters, sizes),
        partial(figures, weights, n_categories),
        small=50,
        large=1_000,
        nudges=partial(nudges, gaps=len(sizes) > 1),
    )
    for design, n_raters, sizes in [("4 raters", 4, [4]), ("2 to 5 of 12 raters", 12, [2, 3, 5])]
    for weights, n_categories in [(None, 3), ("quadratic", 4)]
]
