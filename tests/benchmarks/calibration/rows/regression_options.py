"""Links, trials, offsets, Firth's penalty, t tests, inverted intervals and proportional odds."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from skcat import MarginalRegression
from tests.benchmarks.calibration import Row, interval, intervals, pvalue
from tests.benchmarks.calibration.designs import clustered
from tests.regression.studies import SLOPES, fit, study

GROUP = "regression"
CUMULATIVE = {"measure": "cumulative_logits"}
INDEPENDENT = {"subject": None, "time": None}
# For each link: its inverse, the intercept, and the slopes of a treatment and of x in (−1, 1).
RISKS = {
    "logit": (special.expit, -0.5, 0.6, 0.4),
    "probit": (special.ndtr, -0.3, 0.4, 0.3),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), -0.8, 0.5, 0.3),
    "log": (np.exp, -1.2, 0.4, 0.2),
    "identity": (np.positive, 0.35, 0.15, 0.1),
}


def risks(link, n_times, rng, size, trials=1):
    """Exchangeable answers with a fifth absent. `known` is a part of η, to serve as the offset."""
    inverse, intercept, effect, slope = RISKS[link]
    who, time = np.indices((size, n_times)).reshape(2, -1)
    rows = pd.DataFrame({"id": who, "time": time, "trt": who % 2})
    rows["x"] = rng.uniform(-1, 1, len(rows))
    rows["known"] = slope * rng.uniform(-0.5, 0.5, len(rows))
    risk = inverse(intercept + effect * rows["trt"] + slope * rows["x"] + rows["known"])
    shared = rng.normal(size=size)[who]
    rows["n"] = rng.integers(1, trials + 1, len(rows))
    rows["y"] = rng.binomial(
        rows["n"], special.ndtr((special.ndtri(risk) - 0.5 * shared) / 0.75**0.5)
    )
    return rows[rng.random(len(rows)) > 0.2]


def wald(link, options, rows):
    results = fit(rows, "y ~ trt + x", link=link, offset="known", **options)
    truth = dict(zip(results.params.index, RISKS[link][1:], strict=True))
    t_df = {"t_df": results.df_resid} if options.get("use_t") else {}
    return intervals(results, truth, **t_df)


def inverted(link, kind, options, rows):
    """The test that an interval inverts. With the true slopes in the offset, both are zero."""
    _, _, effect, slope = RISKS[link]
    rows = rows.assign(known=rows["known"] + effect * rows["trt"] + slope * rows["x"])
    results = fit(rows, "y ~ trt + x", link=link, offset="known", **options)
    frame = results.summary_frame(interval=kind)
    tests = (pvalue(name, frame.loc[name, "pvalue"], kind="interval") for name in ("trt", "x"))
    return [figure for test in tests for figure in test]


def firth(rows):
    """A rare event, so that one arm often has none."""
    results = MarginalRegression("y ~ trt + x", penalty="firth").fit(rows).results_
    lower, upper = results.conf_int(interval="profile").loc["trt"]
    covers = float(lower <= -1.5 <= upper)
    return pvalue("trt", covers, kind="interval", discrete=True, conservative=True)


def rare_events(rng, size):
    rows = pd.DataFrame({"trt": np.arange(size) % 2, "x": rng.normal(size=size)})
    return rows.assign(y=rng.logistic(-1.2 - 1.5 * rows["trt"] + 0.5 * rows["x"]) > 0)


def proportional_odds(options, rows):
    tests = fit(rows, "y ~ trt + time + x", **CUMULATIVE, **options).proportional_odds_test()
    return [
        *pvalue("trt", tests.loc["trt", "pvalue"]),
        *pvalue("all", tests.loc["all", "pvalue"], 3),
    ]


def f_test(options, rows):
    test = fit(rows, **options).f_test([f"{name} = {slope}" for name, slope in SLOPES.items()])
    return pvalue("slopes", test.pvalue)


def bootstrap(rows):
    limits = fit(rows).bootstrap(199, random_state=0).conf_int().loc["trt"]
    return interval("trt", *limits, SLOPES["trt"], kind="bootstrap")


def survey_sample(rng, size):
    rows = clustered(lambda rng, n: risks("probit", 1, rng, 2 * n)[:n], rng, size, by="y")
    return rows.drop(columns="id")


def link_row(link, name, options, trials=1, small=60, large=600, **extra):
    draw = partial(risks, link, 3, trials=trials)
    options = options | ({"trials": "n"} if trials > 1 else {})
    return Row(
        GROUP, f"{link}, offset, {name}", draw, partial(wald, link, options), small, large, **extra
    )


def inverted_row(link, kind, name, options, n_times=3, cost=6):
    figures = partial(inverted, link, kind, options)
    title = f"{link}, {kind} intervals, {name}"
    return Row(GROUP, title, partial(risks, link, n_times), figures, 60, 400, cost=cost)


ORDINAL = partial(study, n_categories=3, gaps=0.2, **CUMULATIVE)
FEW = {"cov_type": "bias_reduced", "use_t": True}
SURVEY = INDEPENDENT | {"survey": {"weights": "w", "cluster": "psu"}}
ROWS = [
    *(link_row(link, "gee", {}) for link in ("probit", "cloglog", "log", "identity")),
    link_row("log", "ml", {"method": "ml"}, small=100, cost=3),
    link_row("logit", "trials, gee", {}, trials=30),
    link_row("probit", "trials, ml", {"method": "ml"}, trials=30, large=200, cost=4),
    link_row("logit", "trials, t tests", FEW, trials=30, small=14, large=None),
    Row(GROUP, "F test, few subjects", partial(study, gaps=0.2), partial(f_test, FEW), 24, 300),
    inverted_row("logit", "profile", "independent rows", INDEPENDENT, n_times=1, cost=3),
    inverted_row("cloglog", "score", "independent rows", INDEPENDENT, n_times=1, cost=3),
    inverted_row("logit", "score", "gee", {}),
    inverted_row("log", "score", "working independence", {"association": "independence"}, cost=20),
    inverted_row("probit", "profile", "ml", {"method": "ml"}, cost=30),
    Row(
        GROUP,
        "probit, profile intervals, survey",
        survey_sample,
        partial(inverted, "probit", "profile", SURVEY),
        None,
        1_000,
        cost=6,
    ),
    Row(GROUP, "Firth's profile intervals", rare_events, firth, 40, None, cost=6),
    Row(GROUP, "proportional odds, gee", ORDINAL, partial(proportional_odds, {}), 100, 500, cost=4),
    Row(
        GROUP,
        "proportional odds, ml",
        ORDINAL,
        partial(proportional_odds, {"method": "ml"}),
        100,
        None,
        cost=12,
    ),
    Row(GROUP, "bootstrap of subjects", study, bootstrap, 80, None, cost=30, always=False),
]
