"""Rows that time a fit to a survey, against the same fit with no design and against R."""

from functools import partial

import numpy as np
import pandas as pd

from skcat import LoglinearModel, MarginalRegression, Table, stats
from tests.benchmarks.speed.measuring import timed, timed_and_weighed, timed_in_r
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import survey

DESIGN = {"weights": "weight", "stratum": "stratum", "cluster": "psu"}


def fit(tabulate):
    results = LoglinearModel(".**2", coding="effect").fit(tabulate()).results_
    return results.bse, results.deviance_pvalue


def designs():
    """Both of skcat's fits start from the records, and give standard errors and the p-value of G².
    `svyloglin` starts from a ready `svydesign`, and gives standard errors alone."""
    rng, records = np.random.default_rng(0), survey(100_000, 6, 3)
    psu = rng.integers(200, size=len(records))
    weighted = records.assign(weight=rng.uniform(0.5, 1.5, len(records)))
    clustered = weighted.assign(stratum=psu % 20, psu=psu)
    ours = timed_and_weighed(partial(fit, partial(Table.from_survey, clustered, **DESIGN)))
    plain = timed(partial(fit, partial(Table.from_records, weighted, "weight")))
    work = "two-way terms, 6 × 3, 100,000 rows in 200 clusters"
    yield Line(work, "no design", ours, plain, 1 / 3)
    theirs = timed_in_r("survey", clustered)
    errors = np.sort(ours.value[0][1:])
    checks = [close("bse", errors, np.sort(theirs.value["bse"]), 1e-6)] if theirs.value else []
    yield Line(work, "R svyloglin", ours, theirs, 10, checks)


def in_clusters(records, n_clusters):
    rng = np.random.default_rng(0)
    psu = rng.integers(n_clusters, size=len(records))
    return records.assign(weight=rng.uniform(50, 150, len(records)), stratum=psu % 20, psu=psu)


def fit_logit(X):
    results = MarginalRegression("y ~ .", survey=DESIGN).fit(X).results_
    return results.params.to_numpy(), results.bse.to_numpy()


def survey_logit():
    """Both start from the records: R's time is that of `svydesign` and `svyglm`."""
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(rng.normal(size=(200_000, 10)).round(3)).add_prefix("x")
    y = 0.2 * covariates.sum(axis=1) + rng.logistic(size=len(covariates)) > 0
    X = in_clusters(covariates.assign(y=1 * y), 400)
    ours = timed_and_weighed(partial(fit_logit, X))
    theirs = timed_in_r("survey", X, job="survey_logit")
    names = ("params", "bse") if theirs.value else ()
    checks = [close(name, ours.value[k], theirs.value[name], 1e-6) for k, name in enumerate(names)]
    work = "survey logit, 10 covariates, 200,000 rows in 400 clusters"
    yield Line(work, "R svyglm", ours, theirs, 10, checks)


def raked_share(X):
    known = {f"v{k}": dict.fromkeys(range(4), 1e8 / 4) for k in range(1, 6)}
    table = Table.from_survey(X, **DESIGN, calibrate=known)
    return stats.estimate(table, "mean", ["v0"]).iloc[0, :2].to_numpy()


def raking():
    """skcat starts from the records, and `calibrate` with `svymean` from a ready `svydesign`."""
    records = survey(1_000_000, 6, 4)
    X = in_clusters(records.assign(v0=1 * (records["v0"] > 1)), 400)
    X["weight"] *= 0.85 + 0.1 * X["v1"]
    ours = timed_and_weighed(partial(raked_share, X))
    theirs = timed_in_r("survey", X, job="survey_raking")
    checks = [close("share, se", ours.value, theirs.value["figures"], 1e-7)] if theirs.value else []
    work = "raking 1,000,000 rows to five margins, and a share"
    yield Line(work, "R calibrate", ours, theirs, 10, checks)


def with_replicates(n_people):
    X = survey(n_people, 30, 4).assign(weight=np.linspace(50, 150, n_people))
    factors = np.random.default_rng(0).choice([0.5, 1.5], (n_people, 160))
    return X.join(pd.DataFrame(factors * X[["weight"]].to_numpy()).add_prefix("r"))


def replicated_share(X):
    replicates = list(X.columns[-160:])
    table = Table.from_survey(X, weights="weight", replicates=replicates, replicate_scale=4 / 160)
    return stats.estimate(table, "probabilities", ["v0"])


def replicates():
    """From a frame of 30 variables to a share. The memory allowed is twice the frame's."""
    small, large = with_replicates(20_000), with_replicates(200_000)
    ours = timed_and_weighed(partial(replicated_share, large))
    fewer = timed(partial(replicated_share, small))
    most = round(2 * large.memory_usage().sum() / 1e6)
    work = "a share, 160 replicate weights, 200,000 rows"
    yield Line(work, "20,000 rows", ours, fewer, 1 / 12, most_megabytes=most)


ROWS = (designs, survey_logit, raking, replicates)
