"""Rows for work that is apt to jump in time: each is set against a like job that is cheap.

Each side runs once, or three times if it is short.
"""

import time
import warnings
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from skcat import (
    LatentClassModel,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    MarginalRegression,
    OrderRestrictedModel,
    SupplementedMarginsModel,
    Table,
    plotting,
    stats,
)
from tests.benchmarks.speed.measuring import Run
from tests.benchmarks.speed.report import Line
from tests.benchmarks.speed.workloads import (
    crowd,
    layered_table,
    mixture,
    panel,
    survey,
    visits,
    with_gaps,
)

# A run shorter than this is repeated, since its first time is mostly that of imports and caches.
_SHORT_SECONDS = 3.0


def _time(work):
    times = []
    while len(times) < 3 and sum(times) < _SHORT_SECONDS:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            work()
        times.append(time.perf_counter() - start)
    return Run(min(times))


def _line(work, ours, against, theirs, most):
    """`ours` may take `most` times as long as `theirs`."""
    baseline = _time(theirs)
    return Line(work, against, _time(ours), baseline, 1 / most)


def _summary_line(work, model, X):
    """The summary may take a second more than the fit."""
    # The first summary of a process loads statsmodels.
    str(LoglinearModel().fit(Table([[5, 6], [7, 8]])).summary())
    fit = _time(partial(model.fit, X))
    both = _time(lambda: str(model.fit(X).summary()))
    return Line(f"{work}, with summary", "the fit and 1 s", both, Run(fit.seconds + 1), 1)


def _regression(formula="y ~ time + x0 + x1", **options):
    return MarginalRegression(formula, subject="id", time="time", **options)


def _ratings(n_items, n_raters):
    return Table.from_long(crowd(n_items, n_raters), subject="item", time="rater", response="y")


def cliffs_with_gaps():
    """Values are missing completely at random."""

    def fit(model, X):
        return partial(SupplementedMarginsModel(model).fit, X)

    def chain(n_waves):
        X = with_gaps(panel(5_000, n_waves, 5), 0.15)
        return fit(LoglinearModel(list(pairwise(X))), X)

    yield _line("chain with gaps, 5,000, 10 × 5", chain(10), "100 waves", chain(100), 1)
    X = with_gaps(survey(3_000, 6, 4), 0.1)
    homogeneity, two_way = fit(MarginalHomogeneity(), X), fit(LoglinearModel(".**2"), X)
    yield _line("homogeneity with gaps, 3,000, 6 × 4", homogeneity, "two-way terms", two_way, 30)


def cliffs_latent():
    """In a crowd, five raters rate each item."""
    X = with_gaps(mixture(5_000, 30, 4, 5), 0.1)
    fitted = SupplementedMarginsModel(LatentClassModel(5, random_state=0)).fit(X)
    transform = partial(fitted.transform, X)
    impute = partial(fitted.impute, X, n_draws=1, random_state=0)
    yield _line("`transform`, 5 classes, 5,000, 30 × 4", transform, "one `impute`", impute, 5)
    model = LatentClassModel(3, random_state=0)
    few, many = (partial(model.fit, _ratings(20 * size, size)) for size in (50, 500))
    yield _line("3 classes of a crowd of 500 raters", many, "50 raters", few, 30)
    X = mixture(30_000, 8, 3, 3).assign(group=np.arange(30_000) % 300)
    model = LatentClassModel(3, strata="group", random_state=0)
    yield _summary_line("3 classes in 300 strata", model, X)


def cliffs_regression():
    """Subjects have five answers, unless the row says otherwise."""
    model = _regression(method="ml", association="ar1")
    even, uneven = (partial(model.fit, visits(100, 50, irregular=i)) for i in (False, True))
    yield _line("`ar1` ML, 100 subjects × 50 irregular times", uneven, "regular times", even, 4)
    model = _regression(measure="cumulative_logits")
    short, long = (partial(model.fit, visits(10_000 // n, n, n_categories=11)) for n in (25, 31))
    yield _line("11-category ordinal GEE, 25 answers each", short, "31 answers", long, 5)
    X = visits(3_000, n_sites=300)
    formula = "y ~ time + x0 + site"
    plain = partial(_regression(formula).fit, X)
    for name, options in ("`bias_reduced`", {"cov_type": "bias_reduced"}), ("ML", {"method": "ml"}):
        ours = partial(_regression(formula, **options).fit, X)
        yield _line(f"{name}, a factor of 300 levels", ours, "plain GEE", plain, 2)


def cliffs_predictions():
    """The predictions and the plot come from a model that is already fitted."""
    fit = partial(_regression("y ~ time + x0 + site").fit, visits(3_000, n_sites=300))
    predicted = partial(fit().results_.predicted, {"site": range(300)})
    yield _line("`predicted` over 300 levels", predicted, "the fit", fit, 1)
    model = _regression().fit(visits(1_000))
    grid = np.linspace(0, 1, 50)
    rows = pd.DataFrame({"x0": grid.repeat(50), "x1": np.tile(grid, 50), "time": 1})
    predicted = partial(model.results_.predicted, {"x0": grid, "x1": grid, "time": 1})
    probabilities = partial(model.predict_proba, rows)
    yield _line("`predicted` on a 50 × 50 grid", predicted, "`predict_proba`", probabilities, 20)
    fit = partial(_regression().fit, visits(200_000))
    plot = partial(plotting.plot_margins, fit().results_, x="x0", by="x1")
    yield _line("a regression's plot, 1,000,000 rows", plot, "the fit", fit, 1)


def cliffs_layers_and_sites():
    """A layer has 2,000 people, and a site 30 at each of five doses."""
    model = LogMultiplicativeModel("unidiff(a, b, layer)", random_state=0)
    few, many = (partial(model.fit, layered_table(7, size)) for size in (20, 200))
    yield _line("`unidiff`, 7 × 7 in 200 layers", many, "20 layers", few, 20)

    def order(n_sites):
        rows = np.arange(150 * n_sites)
        X = survey(len(rows), 1, 4).assign(dose=rows % 5, site=rows // 5 % n_sites)
        return partial(OrderRestrictedModel(across="dose", strata=["site", "dose"]).fit, X)

    yield _line("ordered means within 100 sites", order(100), "10 sites", order(10), 20)
    model = OrderRestrictedModel(measure="local_log_odds_ratios", order="positive")
    yield _summary_line("ordered local odds ratios, 7 × 7", model, survey(20_000, 2, 7))


def cliffs_raters_and_replicates():
    """Each rater rates 100 items. The survey has 30 variables."""

    def kappas(n_raters):
        table = _ratings(20 * n_raters, n_raters)
        return partial(stats.estimate, table, "kappa", "pairs", missing="available")

    yield _line("kappas of all pairs of 500 raters", kappas(500), "100 raters", kappas(100), 20)

    def replicates(n_people):
        factors = np.random.default_rng(0).choice([0.5, 1.5], (n_people, 160))
        weights = pd.DataFrame(factors).add_prefix("r")
        X = pd.concat([survey(n_people, 30, 4).assign(weight=1.0), weights], axis=1)
        design = {"weights": "weight", "replicates": list(weights), "replicate_scale": 4 / 160}
        return partial(Table.from_survey, X, **design)

    many, few = replicates(200_000), replicates(20_000)
    yield _line("160 replicate weights, 200,000 rows", many, "20,000 rows", few, 15)


ROWS = (
    cliffs_with_gaps,
    cliffs_latent,
    cliffs_regression,
    cliffs_predictions,
    cliffs_layers_and_sites,
    cliffs_raters_and_replicates,
)
