"""The bootstrap and the exact test, on the populations of `families`."""

import itertools
from functools import cache

from scipy import special

from tests.benchmarks.calibration import Row, intervals, pvalue
from tests.benchmarks.calibration.figures import FIXED
from tests.benchmarks.calibration.rows.families import METHODS, NAMED, analysis_of, scheme_of

# With this many resamples a 5% test, and the limits of a 95% interval, fall on whole ranks.
RESAMPLES = 39


def resamples(analysis, sample):
    """In a large sample the resampled statistics are chi-square and the parameters normal, with
    the fit's own df and standard errors. Each resample is a figure, which makes this cheap."""
    results = analysis.model.fit(sample[0]).results_
    bootstrap = results.bootstrap(10, random_state=seed_of(results))
    free = results.bse.index[results.bse > FIXED]
    squares = ((bootstrap.params[free] - results.params[free]) / results.bse[free]) ** 2
    series = [("G²", bootstrap.statistics, results.df_resid)]
    series += [(f"z of {name}", squares[name], 1) for name in free]
    return [
        figure
        for label, values, n in series
        for value in values
        for figure in pvalue(f"resampled {label}", special.chdtrc(n, value), n, kind="bootstrap")
    ]


def bootstrap(analysis, sample):
    table, size = sample
    results = analysis.model.fit(table).results_
    found = results.bootstrap(RESAMPLES, random_state=seed_of(results))
    options = {"kind": "bootstrap", "discrete": True}
    truth = analysis.truth(size).params
    truth = truth[results.bse[truth.index] > FIXED]
    return pvalue("p-value", found.pvalue, **options) + intervals(found, truth, **options)


def exact_test(analysis, sample):
    results = analysis.model.fit(sample[0]).results_
    test = results.exact_test(n_resamples=199, random_state=seed_of(results))
    return pvalue("exact p-value", test.pvalue, kind="bootstrap", conservative=True)


def seed_of(results):
    """A seed that differs from sample to sample."""
    return int(abs(results.llf) * 1e6) % 2**32


def row(figures, name, gaps, method, poisson, stratified, zeros, **options):
    family = NAMED[name]

    @cache
    def analysis():
        return analysis_of(
            family, scheme_of(family, gaps, poisson, stratified, zeros), gaps, method
        )

    words = [figures.__name__, name, f"method={method}", gaps]
    words += ["poisson"] * poisson + ["strata"] * stratified + ["zeros"] * zeros
    return Row(
        family.group,
        ", ".join(words),
        lambda rng, size: analysis().scheme.draw(rng, size),
        lambda sample: figures(analysis(), sample),
        **options,
    )


SWITCHES = itertools.cycle([(False, True, True), (True, True, False), (False, False, False)])
ROWS = [
    *(
        row(resamples, name, gaps, method, *next(SWITCHES), small=None, cost=3)
        for name in ("association", "repeated")
        for gaps in NAMED[name].gaps
        for method in METHODS[gaps]
        if (gaps, method) != ("mcar", "wls")
    ),
    row(bootstrap, "association", "complete", "ml", True, False, True, small=30, large=None),
    row(bootstrap, "conditional", "complete", "ml", False, True, False, small=60, large=None),
    row(bootstrap, "probabilities", "complete", "ml", False, False, False, small=30, large=None),
    row(bootstrap, "independence", "mar", "ml", False, False, False, small=40, large=None),
    row(exact_test, "independence", "complete", "ml", False, True, False, small=30, large=None),
    row(exact_test, "conditional", "complete", "ml", True, False, True, small=30, large=None),
]
