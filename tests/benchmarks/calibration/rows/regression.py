"""Regressions on a treatment, a trend and a continuous covariate, with answers cut from normals."""

from functools import partial

import numpy as np
from scipy import special, stats

from tests.benchmarks.calibration import Row, interval, intervals, pvalue
from tests.regression.studies import FORMULA, SLOPES, fit, intercepts, probabilities, study

GROUP = "regression"
CUMULATIVE = {"measure": "cumulative_logits", "n_categories": 3}
LEAVING = {2: [0.05, 0.35], 3: [0.05, 0.2, 0.45]}


def truths(results, n_categories):
    """Every component has the same slopes, whether or not the model knows it."""
    names = results.params.index
    own = intercepts(n_categories)
    truth = dict(zip(names[: len(own)], own, strict=True))
    return truth | {name: SLOPES[name.split("[")[0]] for name in names[len(own) :]}


def parameters(options, n_categories, correlation, rows):
    results = fit(rows, **options)
    figures = intervals(results, truths(results, n_categories))
    at = {"trt": 1, "time": 2, "x": 0.5}
    logits = intercepts(n_categories) + sum(SLOPES[name] * at[name] for name in at)
    chance = probabilities(options["measure"], logits[None])[0, 0]
    first = results.predicted(at).iloc[0]
    figures += interval("probability", *special.logit([first.lower, first.upper, chance]))
    if correlation is not None:
        found = results.association.iloc[0]
        figures += interval("association", found.lower, found.upper, correlation)
    return figures


def row(name, fitted, small=60, large=1_000, truth=None, **population):
    """`truth` is that of the association, if its interval is judged. `fitted` may set the row's
    `cost`, `excuse` and `control` beside the estimator's options."""
    extra = {key: fitted.pop(key) for key in ("cost", "excuse", "control") if key in fitted}
    options = {"measure": population.get("measure", "logits")} | fitted
    figures = partial(parameters, options, population.get("n_categories", 2), truth)
    group = "control" if "control" in extra else GROUP
    return Row(group, name, partial(study, **population), figures, small, large, **extra)


def constant_margin(rng, size):
    return study(rng, size, gaps=0.2).assign(
        y=lambda rows: (
            rng.standard_normal(size)[rows["id"]] + rng.standard_normal(len(rows)) < -1
        ).astype(int)
    )


def working_correlation(association, rows):
    """Two normals with correlation 1/2 are both below their cut with a known chance."""
    cut = -1 / np.sqrt(2)
    chance, both = (
        special.ndtr(cut),
        stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([cut] * 2),
    )
    found = fit(rows, association=association).association.iloc[0]
    truth = (both - chance**2) / (chance * (1 - chance))
    return interval("association", found.lower, found.upper, truth)


def nested(rows):
    options = {"measure": "cumulative_logits", "method": "ml"}
    wide, narrow = fit(rows, f"{FORMULA} + level:trt + trt:time", **options), fit(rows, **options)
    test = wide.compare_lr_test(narrow)
    wald = wide.wald_test(["trt[0] = trt[1]", "trt:time = 0"])
    return [*pvalue("likelihood ratio", test.pvalue, test.df), *pvalue("wald", wald.pvalue, 2)]


def no_association(rows):
    wide, narrow = (
        fit(rows, method="ml", association=own) for own in ("exchangeable", "independence")
    )
    return pvalue("correlation 0", wide.compare_lr_test(narrow).pvalue, discrete=True)


ML, FEW = {"method": "ml", "cost": 3}, {"small": 16, "large": None}
ROWS = [
    *(
        row(f"gee, binary, {own}, gaps", {"association": own}, gaps=0.2)
        for own in ("independence", "exchangeable", "ar1", "unstructured")
    ),
    *(
        row(
            f"gee, {measure}, {own}, gaps",
            {"association": own},
            measure=measure,
            n_categories=3,
            gaps=0.2,
        )
        for measure, own in [
            ("cumulative_logits", "exchangeable"),
            ("cumulative_logits", "unstructured"),
            ("adjacent_logits", "exchangeable"),
            ("continuation_logits", "independence"),
            ("logits", "exchangeable"),
            ("logits", "unstructured"),
        ]
    ),
    row("gee, clusters of 40", {"cost": 2}, 45, 200, n_times=40, **CUMULATIVE),
    row("gee, clusters of 20, independence", {"association": "independence"}, 60, 200, n_times=20),
    row("gee, a wrong association", {}, association="ar1", correlation=0.8, **CUMULATIVE),
    row("gee, binary, a wrong association", {"association": "ar1"}, correlation=0.7),
    row(
        "ml, a wrong association, robust",
        ML | {"cov_type": "robust"},
        60,
        500,
        association="ar1",
        correlation=0.7,
        **CUMULATIVE,
    ),
    row("ml, binary, dropout", dict(ML), 100, 500, 0.5, leaving=LEAVING[2]),
    row("ml, ordinal, dropout", dict(ML), 100, 500, 0.5, leaving=LEAVING[3], **CUMULATIVE),
    row(
        "ml, ar1, dropout and gaps",
        ML | {"association": "ar1", "cost": 6},
        100,
        300,
        0.5,
        association="ar1",
        leaving=LEAVING[3],
        **CUMULATIVE,
    ),
    row(
        "gee, dropout", {"excuse": "Dropout depends"}, None, 1_000, leaving=LEAVING[3], **CUMULATIVE
    ),
    row("gee, few subjects, robust", {"excuse": "too few subjects"}, **FEW),
    row("gee, few subjects, bias-reduced", {"cov_type": "bias_reduced"}, **FEW),
    row(
        "gee, ordinal, few subjects, bias-reduced",
        {"cov_type": "bias_reduced"},
        **FEW,
        **CUMULATIVE,
    ),
    row("gee, just enough subjects", {}, 40, None, **CUMULATIVE),
    row("ml, few subjects", {"method": "ml"}, 24, None, **CUMULATIVE),
    row("ml, few subjects, bias-reduced", {"method": "ml", "cov_type": "bias_reduced"}, 20, None),
    *(
        Row(
            GROUP,
            f"gee, the {own} correlation",
            constant_margin,
            partial(working_correlation, own),
            150,
            1_000,
        )
        for own in ("exchangeable", "unstructured")
    ),
    Row(
        GROUP,
        "ml, nested tests",
        partial(study, leaving=LEAVING[3], **CUMULATIVE),
        nested,
        100,
        400,
        cost=5,
    ),
    Row(
        GROUP, "ml, no association", partial(study, correlation=0), no_association, 60, 400, cost=2
    ),
]
