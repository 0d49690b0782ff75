"""A regression's adjusted effects. Covariates count as fixed, so each truth is that of the sample's
own rows under the true parameters."""

from functools import partial

import numpy as np
from scipy import special

from tests.benchmarks.calibration import Row, interval
from tests.benchmarks.calibration.rows.regression_limits import FORMULA, as_long, panel
from tests.benchmarks.calibration.rows.regression_options import INDEPENDENT, RISKS, risks
from tests.regression.studies import SLOPES, fit, intercepts, probabilities, study

SCALES = {"difference": lambda value: value, "ratio": np.log, "odds_ratio": special.logit}


def true_average(rows, measure, n_categories, **fixed):
    rows = rows.assign(**fixed)
    shifts = sum(slope * rows[name].to_numpy() for name, slope in SLOPES.items() if name in rows)
    chances = probabilities(measure, shifts[:, None] + intercepts(n_categories))
    return np.average(chances, axis=0, weights=rows.get("count"))


def figures(results, average):
    """`average` gives the true probabilities of the categories, with some columns set."""
    judged = partial(interval, source=results)
    treated, controls = (average(trt=trt, time=1) for trt in (1, 0))
    found = []
    for scale, link in SCALES.items():
        limits = results.effects("trt", at={"time": 1}, scale=scale).iloc[-1][["lower", "upper"]]
        limits = limits if scale == "difference" else np.log(limits)
        found += judged(scale, *limits, link(treated[-1]) - link(controls[-1]))
    difference = average(trt=1) - average(trt=0)
    mean = results.effects("trt", measure="mean").iloc[0]
    found += judged("means", mean.lower, mean.upper, difference @ np.arange(len(difference)))
    cumulative = results.predicted({"trt": 1}, measure="cumulative").iloc[-1]
    truth = average(trt=1)[:-1].sum()
    return found + judged("cumulative", *special.logit([cumulative.lower, cumulative.upper, truth]))


def with_slope(results, average, rows, name):
    above, below = (average(**{name: rows[name] + step})[-1] for step in (1e-4, -1e-4))
    slope = results.effects(name).iloc[-1]
    truth = (above - below) / 2e-4
    return figures(results, average) + interval(
        "slope", slope.lower, slope.upper, truth, source=results
    )


def sampled(name, measure, n_categories, cost=1, gaps=0.0, **options):
    def take(rows):
        results = fit(rows, measure=measure, **options)
        return with_slope(results, partial(true_average, rows, measure, n_categories), rows, "x")

    draw = partial(study, n_categories=n_categories, measure=measure, gaps=gaps)
    return Row("regression", f"effects, {name}", draw, take, 60, 1_000, cost=cost)


def surveyed(rng, size):
    """Subjects in clusters of two, with sampling weights in the column that averages take."""
    rows = study(rng, size)
    return rows.assign(count=rng.lognormal(0, 0.5, size)[rows["id"]], psu=rows["id"] // 2)


def of_survey(rows):
    design = {"weights": "count", "cluster": "psu"}
    results = fit(rows, survey=design, association="independence")
    return with_slope(results, partial(true_average, rows, "logits", 2), rows, "x")


def in_the_limit(measure, association, n_categories, n_times, gaps=False):
    def take(records):
        rows = as_long(records)
        results = fit(rows, FORMULA, "count", measure=measure, association=association)
        average = partial(true_average, rows, measure, n_categories)
        return (
            with_slope(results, average, rows, "time") if n_times > 2 else figures(results, average)
        )

    def nudges():
        return panel(measure, n_categories, n_times, gaps).nudged_records()

    name = f"effects in the limit, {measure}, {association}" + ", gaps" * gaps
    return Row("regression", name, None, take, small=None, large=None, nudges=nudges)


def with_offset(link, name, n_times=3, trials=1, **options):
    """Each row keeps its own offset, and counts once for each of its trials."""
    inverse, intercept, effect, slope = RISKS[link]
    options |= {"trials": "n"} if trials > 1 else {}

    def take(rows):
        results = fit(rows, "y ~ trt + x", link=link, offset="known", **options)
        untreated = intercept + slope * rows["x"] + rows["known"]
        treated, controls = (
            np.average(inverse(untreated + shift), weights=rows["n"]) for shift in (effect, 0)
        )
        difference = results.effects("trt").iloc[0][["lower", "upper"]]
        ratio = results.effects("trt", scale="ratio").iloc[0][["lower", "upper"]]
        return [
            *interval("difference", *difference, treated - controls, source=results),
            *interval("ratio", *np.log(ratio), np.log(treated / controls), source=results),
        ]

    draw = partial(risks, link, n_times, trials=trials)
    return Row("regression", f"effects, {link}, offset, {name}", draw, take, 100, 600)


ROWS = [
    *(with_offset(link, "gee") for link in ("probit", "cloglog", "log", "identity")),
    with_offset("logit", "trials", trials=30),
    with_offset("logit", "Firth", n_times=1, penalty="firth", **INDEPENDENT),
    Row("regression", "effects, survey", surveyed, of_survey, 120, 1_000),
    sampled("binary, gaps", "logits", 2, gaps=0.2),
    sampled("cumulative, ml", "cumulative_logits", 3, cost=3, method="ml"),
    in_the_limit("logits", "exchangeable", 2, 3, gaps=True),
    in_the_limit("logits", "independence", 3, 2),
    in_the_limit("cumulative_logits", "exchangeable", 3, 2, gaps=True),
    in_the_limit("adjacent_logits", "independence", 3, 2),
    in_the_limit("continuation_logits", "exchangeable", 3, 2),
]
