"""Simulated studies, and likelihoods written out by hand to hold the fits against."""

from itertools import product

import numpy as np
import pandas as pd

from skcat import LatentModel, LoglinearModel, MarginalHomogeneity, SimultaneousModel

YES = np.array([[0.15, 0.8], [0.25, 0.9], [0.1, 0.7], [0.3, 0.85], [0.2, 0.6]])


def with_gaps(X, share, rng):
    return X.mask(rng.random(X.shape) < share)


def classes(size=600, missing=0.0, share=0.35, seed=0):
    """Five yes-or-no items in two classes, of which the second has this `share`."""
    rng = np.random.default_rng(seed)
    member = (rng.random(size) < share) * 1
    X = pd.DataFrame((rng.random((size, len(YES))) < YES.T[member]) * 1, columns=list("abcde"))
    return with_gaps(X, missing, rng) if missing else X


def with_covariate(size=600, missing=0.0, seed=0):
    """The same items, in classes whose logit is x − 0.7."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    member = (rng.logistic(size=size) < x - 0.7) * 1
    X = pd.DataFrame((rng.random((size, len(YES))) < YES.T[member]) * 1, columns=list("abcde"))
    return with_gaps(X, missing, rng).assign(x=x)


# The intercept and the slope in x: of class 1 at the first wave, and of leaving each class.
PANEL_LOGITS = np.array([[-0.5, 1.0], [-1.2, 0.6], [-1.0, -0.5]])


def panel(size=600, missing=0.0, seed=0):
    """The items a and b at three waves, and a covariate of the first class and of the moves."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    first, *leaving = PANEL_LOGITS @ [np.ones(size), x]
    state = rng.logistic(size=size) < first
    columns = {}
    for wave in 1, 2, 3:
        for item, yes in zip("ab", YES, strict=False):
            columns[f"{item}{wave}"] = (rng.random(size) < yes[state * 1]) * 1
        state = state ^ (rng.logistic(size=size) < np.choose(state, leaving))
    return with_gaps(pd.DataFrame(columns), missing, rng).assign(x=x)


def chain(size=500, n_waves=4, missing=0.0, seed=0):
    """Two states, and three answers at each wave."""
    rng = np.random.default_rng(seed)
    cuts, state, waves = np.array([[0.7, 0.9], [0.1, 0.3]]), rng.random(size) < 0.4, {}
    for wave in range(n_waves):
        waves[f"w{wave}"] = (rng.random((size, 1)) > cuts[state * 1]).sum(axis=1)
        state = rng.random(size) < np.where(state, 0.85, 0.2)
    return with_gaps(pd.DataFrame(waves), missing, rng) if missing else pd.DataFrame(waves)


def two_waves(size=1500, turnover=(0.45, 0.15, 0.08, 0.32), seed=0):
    """Three items that measure an opinion alike at two waves."""
    rng = np.random.default_rng(seed)
    opinions = np.divmod(rng.choice(4, size, p=turnover), 2)
    return pd.DataFrame(
        {
            f"{item}{wave}": (rng.random(size) < chances[opinion]) * 1
            for wave, opinion in enumerate(opinions, 1)
            for item, chances in zip("abc", YES, strict=False)
        }
    )


def equal_measurement(no_change, **options):
    parts = [("joint", LoglinearModel("X1*X2 + X1*(a1 + b1 + c1) + X2*(a2 + b2 + c2)"))]
    for item in "abc":
        margins = [("X1", f"{item}1"), ("X2", f"{item}2")]
        parts.append((item, MarginalHomogeneity(margins, measure="conditional_probabilities")))
    parts += [("same", MarginalHomogeneity(["X1", "X2"]))] * no_change
    options = {"n_init": 4, "random_state": 0} | options
    return LatentModel(SimultaneousModel(parts), latent={"X1": 2, "X2": 2}, **options)


def answers(X, yes):
    """The chance of each row's answers, given each column of chances of a yes. Gaps give 1."""
    X = np.asarray(X, dtype=float)[:, :, None]
    return np.where(np.isnan(X), 1.0, np.where(X == 1, yes, 1 - yes)).prod(axis=1)


def paths(X, initial, moves, responses):
    """Every path of a chain, and its joint chance with each row. `moves` has one table a step."""
    X, every = np.asarray(X, dtype=float), np.array(list(product(range(2), repeat=len(moves) + 1)))
    chances = initial[..., every[:, 0]] * np.ones((len(X), 1))
    for wave, move in enumerate(moves):
        chances = chances * move[every[:, wave], every[:, wave + 1]]
    for wave, column in enumerate(X.T):
        given = responses[every[:, wave]][:, np.nan_to_num(column).astype(int)].T
        chances = chances * np.where(np.isnan(column)[:, None], 1.0, given)
    return every, chances


def standard_errors(log_likelihood, point):
    return np.sqrt(covariance(log_likelihood, point).diagonal())


def covariance(log_likelihood, point, step=1e-4):
    """From the Hessian by central differences."""
    moves = np.eye(len(point)) * step

    def second(a, b):
        signs = product((1, -1), repeat=2)
        return sum(s * t * log_likelihood(point + s * a + t * b) for s, t in signs) / (4 * step**2)

    return np.linalg.inv([[-second(a, b) for b in moves] for a in moves])
