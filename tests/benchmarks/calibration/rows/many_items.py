"""Two equally reliable scales of ten items, whose table is never listed."""

from functools import partial

import numpy as np
import pandas as pd

from skcat import MarginalModel, stats
from tests.benchmarks.calibration import Row, intervals, ratio, tests_of_fit

N_ITEMS, CORRELATION = 10, 0.4
SCALES = [tuple(f"{scale}{item}" for item in range(N_ITEMS)) for scale in "ab"]


def answers(rng, size):
    shared = np.sqrt(CORRELATION) * rng.normal(size=(size, 1))
    traits = rng.normal(shared, np.sqrt(1 - CORRELATION), (size, 2 * N_ITEMS))
    return pd.DataFrame((traits > 0) * 1, columns=sum(SCALES, ())).assign(g=np.arange(size) % 2)


def truth(measure):
    """Normals cut at their medians have this correlation, which is also their kappa."""
    phi = 2 * np.arcsin(CORRELATION) / np.pi
    return phi if measure == "fleiss_kappa" else N_ITEMS * phi / (1 + (N_ITEMS - 1) * phi)


def fitted(measure, options, X):
    results = MarginalModel(SCALES, measure=measure, formula="1", **options).fit(X).results_
    common = {results.params.index[0]: truth(measure)}
    return [*tests_of_fit(results), *intervals(results, common)]


def estimated(measure, X):
    with_gaps = X.mask(np.random.default_rng(X["a0"].sum()).random(X.shape) < 0.02)
    frame = stats.estimate(with_gaps, measure, SCALES[:1], missing="available")
    return intervals(frame, {frame.index[0]: truth(measure)})


def by_definition(measure, shares, mean_square):
    """A measure of binary items, from their shares of ones and the mean square of their sum."""
    mean = shares.sum(axis=-1)
    if measure == "cronbach_alpha":
        within = (shares * (1 - shares)).sum(axis=-1)
        return N_ITEMS / (N_ITEMS - 1) * (1 - within / (mean_square - mean**2))
    disagreement = (N_ITEMS * mean - mean_square) / (N_ITEMS * (N_ITEMS - 1))
    return 1 - disagreement / (mean / N_ITEMS * (1 - mean / N_ITEMS))


def against_the_jackknife(measure, size=5_000):
    """In one large sample, each variance must be that of leaving out one individual at a time."""
    X = answers(np.random.default_rng(0), size).drop(columns="g")
    values = []
    for scale in SCALES:
        items = X[list(scale)].to_numpy(float)
        squares = items.sum(axis=1) ** 2
        means = ((own.sum(axis=0) - own) / (size - 1) for own in (items, squares))
        values.append(by_definition(measure, *means))
    covariance = (size - 1) * np.cov(values, bias=True)
    se = stats.estimate(X, measure, SCALES[:1])["se"].iloc[0]
    yield from ratio("the variance of the estimate", se**2, covariance[0, 0])
    for method in "ml", "wls":
        model = MarginalModel(SCALES, measure=measure, formula="1", method=method)
        se = model.fit(X).results_.bse.iloc[0]
        yield from ratio(f"the variance by {method}", se**2, 1 / np.linalg.inv(covariance).sum())


MEASURES = ("cronbach_alpha", "fleiss_kappa")
OPTIONS = {"ml": {}, "strata": {"strata": "g"}, "wls": {"method": "wls"}}
ROWS = [
    Row("many items", f"{measure}, {name}", answers, figures, small=150, large=2_000, cost=2)
    for measure in MEASURES
    for name, figures in [
        *((name, partial(fitted, measure, options)) for name, options in OPTIONS.items()),
        ("estimate with gaps", partial(estimated, measure)),
    ]
] + [
    Row(
        "many items",
        f"{measure}, against the jackknife",
        draw=None,
        figures=None,
        small=None,
        large=None,
        exact=partial(against_the_jackknife, measure),
    )
    for measure in MEASURES
]
