"""Questionnaires and panels of 10 to 12 variables with gaps, and a few hundred people.

Nearly every row of such a table is unique, so whatever leans on the saturated fit goes wrong here
and nowhere in small tables. A sample is costly, so the rows also compare two ways to one number,
which shows a fault in a few samples.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    stats,
)
from tests.benchmarks.calibration import Row, intervals, pvalue, ratio, residuals
from tests.benchmarks.calibration.designs import as_survey, clustered
from tests.benchmarks.calibration.figures import pooled_errors

ITEMS = list("abcdefijklmn")
STARTS = {"n_init": 2, "random_state": 0}


# How values go missing. The first item and the group g never do.


def scattered(rng, X):
    """A fifth of the answers, completely at random."""
    return X.mask((rng.random(X.shape) < 0.2) & X.columns.isin(ITEMS[1:]))


def dropout(rng, X, leaving=(0.02, 0.08)):
    """People leave for good, at a rate that depends on their last answer."""
    X, has_left = X.astype(float), np.zeros(len(X), dtype=bool)
    for last, item in pairwise(X.columns.intersection(ITEMS)):
        has_left |= rng.random(len(X)) < np.where(X[last] == 1, leaving[1], leaving[0])
        X.loc[has_left, item] = np.nan
    return X


def dropout_by_chance(rng, X):
    return dropout(rng, X, (0.04, 0.04))


def not_at_random(rng, X):
    """One item in the middle goes missing by its own value."""
    return X.assign(e=X["e"].mask(rng.random(len(X)) < 0.15 + 0.25 * X["e"]))


def sample(people, gaps, design, rng, size):
    """`design` may hold "survey" and "strata". Outside a survey, strata have fixed sizes."""
    if "survey" in design:
        return as_survey(gaps(rng, clustered(people, rng, size, by="a")))
    return gaps(rng, people(rng, size, np.arange(size) % 2 if "strata" in design else None))


def groups(rng, size, given):
    return rng.integers(2, size=size) if given is None else given


# A Markov chain of binary items, which starts from the group


CHANCE_OF_YES = np.array([0.35, 0.6])  # given the item before


def chain(n_items, rng, size, g=None):
    columns = {"g": groups(rng, size, g)}
    for last, item in pairwise(["g", *ITEMS[:n_items]]):
        columns[item] = (rng.random(size) < CHANCE_OF_YES[columns[last]]) * 1
    return pd.DataFrame(columns)


def chain_terms(n_items):
    return list(pairwise(["g", *ITEMS[:n_items]]))


def chain_truth(n_items, nobs):
    """Every loglinear parameter, from the logarithms of the transition probabilities."""
    logits, log_no = special.logit(CHANCE_OF_YES), np.log1p(-CHANCE_OF_YES)
    truth = {"Intercept": np.log(nobs / 2) + n_items * log_no[0], "g[T.1]": 0.0}
    for last, item in chain_terms(n_items):
        truth[f"{last}[T.1]"] += log_no[1] - log_no[0]
        truth[f"{item}[T.1]"] = logits[0]
        truth[f"{last}[T.1]:{item}[T.1]"] = logits[1] - logits[0]
    return truth


def fit(terms, X, design="", **options):
    model = LoglinearModel(terms, strata="g" if "strata" in design else None)
    return SupplementedMarginsModel(model, **options).fit(X).results_


def chi_square(value):
    return special.chdtri(1, value)


def chain_figures(design, X):
    """The test of a needless term is made in three ways, which must agree."""
    terms = chain_terms(12)
    narrow, wide = fit(terms, X, design), fit([*terms, ("d", "f")], X, design)
    nested, wald = wide.compare_lr_test(narrow).pvalue, wide.pvalues["d[T.1]:f[T.1]"]
    frame = narrow.measure("local_log_odds_ratios", [("d", "f")], against=wide)
    z = frame["resid_adjusted"]
    yield from pooled_errors(intervals(narrow, chain_truth(12, narrow.nobs), source=None), 0.3)
    yield from pvalue("compare_lr_test", nested) + pvalue("wald", wald) + residuals(z, "within ")
    yield from ratio("G² over the Wald statistic", chi_square(nested), chi_square(wald), 0.15)
    yield from ratio("a squared residual over G²", z.iloc[0] ** 2, chi_square(nested), 0.15)
    if "survey" in design and "strata" in design:
        pooled = fit(terms, X).bse
        for name, se in narrow.bse.items():
            yield from ratio(f"the se of {name} with strata over that without", se, pooled[name])


def unit_weights(X):
    """With equal weights and no clusters, a survey is a simple random sample."""
    terms, table = chain_terms(12), as_survey(X.assign(w=1.0, psu=np.arange(len(X))))
    results = fit(terms, table)
    effect = results.rao_scott(against=fit([*terms, ("a", "c"), ("d", "f")], table))
    yield from ratio("the design effect", effect["design_effect"].iloc[0], 1, 0.1)
    yield from ratio(
        "the sum of variances", (results.bse**2).sum(), (fit(terms, X).bse ** 2).sum(), 0.05
    )


def bootstrap(design, X, n_resamples=8):
    """With many df the resampled G² are normal, so the observed one has a t among them. Their
    parameters must vary as the standard errors say."""
    results = fit(chain_terms(10), X, design)
    found = results.bootstrap(n_resamples, random_state=int(-results.llf * 1e6) % 2**32)
    spread = found.statistics.std(ddof=1) * np.sqrt(1 + 1 / n_resamples)
    t = (found.statistic - found.statistics.mean()) / spread
    yield from pvalue(
        "G² among its resamples", special.stdtr(n_resamples - 1, -t), kind="bootstrap"
    )
    variances = (found.params.var() / results.bse**2).mean()
    yield from ratio("the resampled variances over the stated", variances, 1, 0.25)


def missingness(causes, design, X):
    results = fit(chain_terms(10), X, design, missingness=causes, **STARTS)
    yield from intervals(results, chain_truth(10, results.nobs), source=None)
    if not causes:
        # Dropout shows g and 1 to 10 items. It has 9 parameters, and the chain has 21.
        n_observable = sum(2 ** (1 + n_shown) for n_shown in range(1, 11))
        yield from ratio("df over their count", results.df_resid, n_observable - 1 - 9 - 21, 1e-9)


# Latent classes, and a latent chain


SMALLER_CLASS = 0.35
YES = np.column_stack([np.linspace(0.15, 0.35, 10), np.linspace(0.8, 0.65, 10)])
SWITCHING, ERROR = np.array([0.15, 0.2]), np.array([0.1, 0.15])


def classes(rng, size, g=None):
    is_smaller = (rng.random(size) < SMALLER_CLASS) * 1
    X = pd.DataFrame((rng.random((size, 10)) < YES.T[is_smaller]) * 1, columns=ITEMS[:10])
    return X if g is None else X.assign(g=g)


def class_figures(design, X):
    options = STARTS | {"strata": "g" if "strata" in design else None}
    narrow = LatentClassModel(**options).fit(X).results_
    wide = LatentClassModel(dependent=[("c", "d")], **options).fit(X).results_
    truth = {(item, k, 1): YES[place, k] for place, item in enumerate(ITEMS[:10]) for k in (0, 1)}
    sizes = narrow.class_sizes.index[narrow.class_sizes.index.get_level_values("class") == 1]
    test = wide.compare_lr_test(narrow)
    yield from intervals(narrow.response_probabilities, truth)
    yield from intervals(narrow.class_sizes, dict.fromkeys(sizes, SMALLER_CLASS))
    yield from pvalue("local dependence", test.pvalue, test.df)


def unused_category(X):
    """A label that nobody has changes no figure."""
    declared = X.astype({"b": pd.CategoricalDtype([0, 1, 2])})
    plain, padded = (LatentClassModel(**STARTS).fit(each).results_ for each in (X, declared))
    for name in "df_resid", "df_model", "llf":
        values = getattr(padded, name), getattr(plain, name)
        yield from ratio(f"{name} with an unused category over that without", *values, 1e-6)


def latent_chain(rng, size, g=None):
    state, columns = (rng.random(size) < 0.4) * 1, {}
    for item in ITEMS[:10]:
        columns[item] = state ^ (rng.random(size) < ERROR[state])
        state = state ^ (rng.random(size) < SWITCHING[state])
    return pd.DataFrame(columns)


def latent_chain_figures(X):
    results = LatentMarkovModel(**STARTS).fit(X).results_
    yield from intervals(results.transitions, {(0, 1): SWITCHING[0], (1, 0): SWITCHING[1]})
    errors = results.response_probabilities.groupby(["class", "category"]).first()
    yield from intervals(errors, {(0, 1): ERROR[0], (1, 0): ERROR[1]})


# Margins alone


CUTS = np.array([0.0, 0.9])


def exchangeable(rng, size, g=None):
    traits = 0.75 * rng.normal(size=(size, 1)) + np.sqrt(1 - 0.75**2) * rng.normal(size=(size, 10))
    return pd.DataFrame(np.digitize(traits, CUTS), columns=ITEMS[:10])


def homogeneity(X):
    results = SupplementedMarginsModel(MarginalHomogeneity()).fit(X).results_
    shares = np.diff([0, *special.ndtr(CUTS), 1])
    yield from pvalue("G²", results.deviance_pvalue, results.df_resid, kind="fit")
    yield from intervals(results, dict(zip(results.params.index, shares, strict=True)), source=None)


def available_cases(X):
    """The test that the warning about `homogeneity` names."""
    test = stats.stuart_maxwell(X, missing="available")
    yield from pvalue("the score test", test.pvalue, test.df)


def row(name, people, gaps, figures, design="", size=500, cost=4):
    words = [name, gaps.__name__.replace("_", " "), *design.split()]
    draw = partial(sample, people, gaps, design)
    return Row("realistic sizes", ", ".join(words), draw, figures, size, None, cost=cost)


DESIGNS = ("", "strata", "survey", "survey strata")
TEN, TWELVE = partial(chain, 10), partial(chain, 12)
ROWS = [
    *(
        row("chain of 12", TWELVE, gaps, partial(chain_figures, design), design)
        for gaps in (scattered, dropout)
        for design in DESIGNS
    ),
    row("unit weights", TWELVE, scattered, unit_weights, size=250),
    *(
        row("bootstrap", TEN, gaps, partial(bootstrap, design), design, 200, cost=10)
        for gaps, design in [(scattered, ""), (dropout, "strata")]
    ),
    row("missingness", TEN, dropout_by_chance, partial(missingness, {}, "")),
    *(
        row(
            "missingness", TEN, not_at_random, partial(missingness, {"e": ["e"]}, each), each, 2_000
        )
        for each in ("", "strata")
    ),
    *(
        row("latent classes", classes, gaps, partial(class_figures, design), design, 800)
        for gaps in (scattered, dropout)
        for design in DESIGNS[:3]
    ),
    row("latent classes, an unused category", classes, scattered, unused_category, cost=20),
    *(
        row("latent chain", latent_chain, gaps, latent_chain_figures, design)
        for gaps, design in [(scattered, ""), (dropout, "survey")]
    ),
    row("equal margins", exchangeable, dropout_by_chance, homogeneity, size=270),
    *(
        row("equal margins, available cases", exchangeable, gaps, available_cases, size=270, cost=1)
        for gaps in (dropout_by_chance, scattered)
    ),
]
