"""Two equally reliable scales of ten items, whose table is never listed."""

from functools import partial

import numpy as np
import pandas as pd

from skcat import MarginalModel, stats
from tests.benchmarks.calibration import Row, intervals, tests_of_fit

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


OPTIONS = {"ml": {}, "strata": {"strata": "g"}, "wls": {"method": "wls"}}
ROWS = [
    Row("many items", f"{measure}, {name}", answers, figures, small=150, large=2_000, cost=2)
    for measure in ("cronbach_alpha", "fleiss_kappa")
    for name, figures in [
        *((name, partial(fitted, measure, options)) for name, options in OPTIONS.items()),
        ("estimate with gaps", partial(estimated, measure)),
    ]
]
