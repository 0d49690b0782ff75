"""Two-stage and raked samples from a finite population. The size is in clusters.

Half of the population's clusters are drawn, so both stages matter. The truth is the census's own
figure. Each cluster has twins with a and b swapped and with g reversed, so that symmetry and the
independence of g hold exactly.
"""

import itertools
from functools import cache, partial

import numpy as np
import pandas as pd

from skcat import (
    LatentClassModel,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalRegression,
    SupplementedMarginsModel,
    Table,
    stats,
)
from tests.benchmarks.calibration import Row, interval, intervals, pvalue, ratio
from tests.benchmarks.calibration.designs import as_survey, paired_clusters, survey_tests_of_fit
from tests.benchmarks.calibration.rows import surveys
from tests.benchmarks.calibration.tables import Scheme

NAMES = list("abcg")
DRAWN_IN_CLUSTER = 8
STAGES = {"weights": "w", "stratum": "h", "cluster": ["psu", "person"], "fpc": ["M", "N"]}


@cache
def census(size):
    """Two strata of `size` clusters each, with 12 to 24 people in a cluster."""
    rng = np.random.default_rng(size)
    psu = np.repeat(np.arange(size // 2), rng.integers(12, 25, size // 2))
    trait = 0.4 * rng.normal(size=size)[psu] + rng.normal(size=len(psu)) + 0.4 * (psu % 2)
    answers = {name: 1.0 * (trait + 0.6 * rng.normal(size=len(psu)) > 0.3) for name in "abc"}
    first = pd.DataFrame(answers).assign(g=1.0 * (rng.random(len(psu)) < 0.4), h=psu % 2, psu=psu)
    swapped = pd.concat([first, first.assign(a=first.b, b=first.a, psu=psu + size)])
    people = pd.concat([swapped, swapped.assign(g=1 - swapped.g, psu=swapped.psu + 2 * size)])
    people = people.reset_index(drop=True)
    sizes = people.groupby("psu")["a"].transform("size")
    return people.assign(person=people.index, M=size, N=sizes, w=2 * sizes / DRAWN_IN_CLUSTER)


def draw(rng, size, *, raked, gaps=False):
    """The records of a sample, its design, and the census."""
    people = census(size)
    clusters = people.groupby("h")["psu"].unique()
    drawn = np.concatenate([rng.choice(own, size // 2, replace=False) for own in clusters])
    X = people[people["psu"].isin(drawn)].sample(frac=1, random_state=rng)
    X = X.groupby("psu").head(DRAWN_IN_CLUSTER)
    if gaps:
        X = X.assign(b=X["b"].mask(rng.random(len(X)) < 0.1 + 0.2 * X["a"]))
    known = {name: people[name].value_counts() for name in "cg"}
    return X, STAGES | {"calibrate": known if raked else None}, size


def estimates(sample):
    X, design, size = sample
    table, people = Table.from_survey(X, **design), census(size)
    figures = []
    for measure, kind in itertools.product(["probabilities", "totals"], ["wald", "score"]):
        truth = people["a"].sum() / (1 if measure == "totals" else len(people))
        row = stats.estimate(table, measure, ["a"], interval=kind).iloc[1]
        label = f"{measure} {kind}"
        figures += interval(label, row.lower, row.upper, truth, t_df=table.design_df)
    return figures


@cache
def census_params(size, formula):
    model = MarginalRegression(formula) if "~" in formula else LoglinearModel(formula)
    params = model.fit(census(size)[NAMES]).results_.params
    return params if "~" in formula else params.drop("Intercept")


def models(sample):
    X, design, size = sample
    table = Table.from_survey(X, **design)
    df = table.design_df
    homogeneity, loglinear = (
        SupplementedMarginsModel(model).fit(table).results_
        for model in (MarginalHomogeneity(["a", "b"]), LoglinearModel("a*b*c + g"))
    )
    truth = census_params(size, "a*b*c + g")
    return [
        *pvalue("homogeneity", homogeneity.deviance_pvalue, source=homogeneity),
        *survey_tests_of_fit(loglinear, df),
        *intervals(loglinear, truth, t_df=df),
    ]


@cache
def census_classes(size):
    return latent_fit(census(size)[list("abc")]).params


def latent_fit(X):
    return LatentClassModel(2, n_init=2, random_state=0).fit(X).results_


def latent(sample):
    X, design, size = sample
    table = Table.from_survey(X, **design).margin(*"abc")
    return intervals(latent_fit(table), census_classes(size), t_df=table.design_df)


def regression(sample):
    X, design, size = sample
    results = MarginalRegression("a ~ b + c", survey=design).fit(X).results_
    return intervals(results, census_params(size, "a ~ b + c"), t_df=size - 2)


def bootstrap(sample):
    X, design, _ = sample
    results = LoglinearModel().fit(Table.from_survey(X, **design).margin("a", "g")).results_
    found = results.bootstrap(39, random_state=int(results.deviance * 1e6))
    return [
        *pvalue("p-value", found.pvalue, kind="bootstrap", discrete=True),
        *ratio("variance", found.params["a[T.1]"].var(), results.bse["a[T.1]"] ** 2, 0.15),
    ]


def every_sample():
    """Two of four clusters, and two of each one's three people: the variance is unbiased."""
    answers = np.array([[0, 0, 1], [1, 1, 1], [0, 1, 0], [1, 0, 1]])
    pairs = list(itertools.combinations(range(3), 2))
    found = []
    for clusters in itertools.combinations(range(4), 2):
        for people in itertools.product(pairs, repeat=2):
            psu, person = np.repeat(clusters, 2), np.ravel(people)
            X = pd.DataFrame({"y": answers[psu, person], "psu": psu, "person": person})
            X = X.assign(h=0, M=4, N=3, w=3.0)
            table = Table.from_survey(X, **STAGES, categories={"y": [0, 1]})
            found.append(stats.estimate(table, "totals").iloc[1])
    found = pd.DataFrame(found)
    return ratio("variance of a total", (found.se**2).mean(), found.estimate.var(ddof=0), 1e-9)


def raked_nudges(*, gaps, jackknife):
    lost = {("b",): surveys.LOST[:, None, None]} if gaps else {}
    scheme = Scheme(surveys.TRUTH, tuple(surveys.NAMES), gaps=lost)
    known = {"a": dict(enumerate(surveys.TRUTH.sum(axis=(1, 2))))}
    for X in paired_clusters(*scheme.observable()):
        yield as_survey(X, jackknife, calibrate=known)


def row(name, figures, raked, gaps=False, **options):
    title = ", ".join([name, "two stages", *["raked"] * raked, *["gaps"] * gaps])
    sampler = partial(draw, raked=raked, gaps=gaps)
    return Row("surveys", title, sampler, figures, **{"small": 24, "large": 200} | options)


def limit_row(name, gaps, jackknife):
    title = ", ".join([name, "raked", *["gaps"] * gaps, *["jackknife"] * jackknife])
    figures = partial(surveys.figures, name=name, gaps=gaps, zeros=False)
    nudges = partial(raked_nudges, gaps=gaps, jackknife=jackknife)
    return Row("surveys", title, None, figures, None, None, nudges)


ROWS = [
    row("shares and totals", estimates, raked=False, exact=every_sample),
    row("shares and totals", estimates, raked=True),
    row("models", models, raked=False, cost=2),
    row("models", models, raked=True, gaps=True, cost=2),
    row("latent classes", latent, raked=True, small=None, cost=2),
    row("regression", regression, raked=False),
    row("regression", regression, raked=True),
    row("bootstrap", bootstrap, raked=True, small=None, cost=4),
    limit_row("loglinear", gaps=True, jackknife=False),
    limit_row("logits in groups", gaps=False, jackknife=True),
]
