"""Ridits, probits, mixed odds ratios and special terms; and strata on either side of too small."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from skcat import LoglinearModel, MarginalModel, SupplementedMarginsModel
from skcat.measures import LogOddsRatios
from tests.benchmarks.calibration import Row, intervals
from tests.benchmarks.calibration.tables import Analysis, Scheme, table_row

G, A, B = np.indices((2, 3, 3))
# Equal mean ridits among unequal spreads, where fixed scores would give the wrong variance.
SPREADS = np.exp(0.4 * (A - 1) * (B - 1) + (1.5 * G - 1) * (A - 1) ** 2 + 0.3 * (B - 1) ** 2)
ALIKE = np.exp(0.6 * A * B - 0.7 * A - 0.4 * B + 0.3 * G)
CURVED = np.exp(0.3 * G * A - 0.2 * G * A**2 - 0.4 * abs(A - B) + 0.3 * (A > B))
ZEROS = ALIKE * ((A != 0) | (B != 2))
RIDITS = {"a": "ridit", "b": "ridit"}
GAPS = {"complete": {}, "dropout": {("b",): 0.1 + 0.2 * A}}


def row(name, model, population, gaps="complete", poisson=False, **settings):
    def build():
        scheme = Scheme(population, ("g", "a", "b"), ("g",), poisson, GAPS[gaps])
        plain = clone(model).set_params(
            strata="g", sampling="poisson" if poisson else "multinomial"
        )
        plain.set_params(structural_zeros=population == 0)
        outer = SupplementedMarginsModel(plain) if scheme.gaps else clone(plain)
        return Analysis(scheme, outer.set_params(**settings), plain=plain, margins=["a", "b"])

    words = [name, gaps, *["Poisson"] * poisson, *map(str, settings.values())]
    return table_row("scores and links", ", ".join(words), build, small=300, cost=2)


MEANS = MarginalModel(measure="mean", formula="margin", scores=RIDITS)
SPEARMAN = MarginalModel(measure="correlation", formula="1", scores=RIDITS)
PROBITS = MarginalModel(link="probit", formula="level * margin")
MIXED = MarginalModel(measure=LogOddsRatios("baseline", "global"), formula="level")
TERMS = LoglinearModel(
    "a + b + g:(linear(a) + power(a, 2)) + crossings(a, b) + topo(a, b, down)",
    levels={"down": np.tri(3, k=-1)},
)


def panel(n_strata, n_waves, n_categories, rng, size):
    """`size` people in each stratum, whose cumulative logits have the slope 1 in x."""
    x = np.repeat(np.linspace(-1.6, 1.6, n_strata), size)
    normal = 0.6 * rng.normal(size=(len(x), 1)) + 0.8 * rng.normal(size=(len(x), n_waves))
    cuts = special.logit(np.arange(1, n_categories) / n_categories)
    answers = np.digitize(special.logit(special.ndtr(normal)) - x[:, None], cuts)
    return pd.DataFrame(answers, columns=list("abcde")[:n_waves]).assign(x=x)


def slope(method, records):
    model = MarginalModel(measure="cumulative_logits", formula="level + linear(x)", strata="x")
    results = model.set_params(method=method).fit(records).results_
    # The summary always notes the small counts, so only the warning of small strata may excuse.
    return intervals(results, {"linear(x)": 1.0}, source=None)


def strata_row(shape, size, method="ml", **options):
    name = "{} strata, {} waves, {} categories, ".format(*shape) + f"{size} people, {method}"
    draw, figures = partial(panel, *shape), partial(slope, method)
    return Row("small strata", name, draw, figures, small=size, large=None, cost=3, **options)


ROWS = [
    row("mean ridits", MEANS, SPREADS),
    row("mean ridits", MEANS, SPREADS, "dropout"),
    row("mean ridits", MEANS, SPREADS, poisson=True, method="wls"),
    row("Spearman", SPEARMAN, ALIKE),
    row("Spearman with zeros", SPEARMAN, ZEROS, "dropout"),
    row("Spearman", SPEARMAN, ALIKE, "dropout", method="two_stage"),
    row("probits", PROBITS, ALIKE, "dropout"),
    row("probits with zeros", PROBITS, ZEROS, poisson=True),
    row("mixed odds ratios", MIXED, ALIKE, "dropout"),
    row("special terms", TERMS, CURVED, "dropout"),
    # The smallest strata that draw no warning, and some that must draw one.
    strata_row((20, 2, 2), 6),
    strata_row((25, 3, 2), 9),
    strata_row((8, 3, 4), 28),
    strata_row((8, 3, 2), 30, "wls"),
    strata_row((8, 3, 2), 62, "gee"),
    strata_row((10, 3, 4), 4, excuse="bias"),
]
