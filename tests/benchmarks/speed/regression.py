"""Rows that time `MarginalRegression`. Each docstring is printed under the table."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

from skcat import MarginalRegression
from tests.benchmarks.speed.fitting import fit, timed_fit
from tests.benchmarks.speed.measuring import timed, timed_in_r
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import visits
from tests.regression.studies import FORMULA, study

MEASURES = {2: "logits", 4: "cumulative_logits"}


def _work(n_subjects, n_times, n_categories, method="gee"):
    """A model, its rows, and the two in words."""
    measure = MEASURES[n_categories]
    rows = study(np.random.default_rng(0), n_subjects, n_times, n_categories, measure)
    model = MarginalRegression(FORMULA, subject="id", time="time", measure=measure, method=method)
    kind = "binary" if n_categories == 2 else f"{n_categories}-category ordinal"
    return model, rows, f"{kind} {method.upper()}, {n_subjects:,} subjects × {n_times}"


def _checks(ours, theirs):
    """In standard errors, since programs estimate a working association in their own ways."""
    return [
        close(f"{name} / bse", getattr(ours.value, name), values, 0.01, ours.value.bse)
        for name, values in (theirs or {}).items()
    ]


def binary_gee():
    """Regressions have three covariates and an exchangeable association. All the programs start
    from a frame with a row for each answer, and from a formula."""
    model, rows, work = _work(20_000, 5, 2)
    ours, theirs = timed_fit(model, rows), timed_in_r("geepack", rows)
    yield Line(work, "R geepack", ours, theirs, 8, _checks(ours, theirs.value))

    def statsmodels_gee():
        options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
        results = sm.GEE.from_formula(FORMULA, "id", rows, **options).fit()
        return {"params": results.params, "bse": results.bse}

    theirs = timed(statsmodels_gee)
    yield Line(work, "statsmodels GEE", ours, theirs, 40, _checks(ours, theirs.value))


def ordinal_gee():
    """`multgee` has uniform local odds ratios, as skcat has."""
    model, rows, work = _work(2_000, 5, 4)
    ours, theirs = timed_fit(model, rows), timed_in_r("multgee", rows)
    yield Line(work, "R multgee", ours, theirs, 20, _checks(ours, theirs.value))
    likelihood, _, work = _work(2_000, 5, 4, "ml")
    yield Line(work, "GEE", timed_fit(likelihood, rows), ours, 1 / 10)


def subjects():
    """The regressions of `binary_gee` and `ordinal_gee`, with more subjects or larger ones."""
    for n_subjects, n_categories in (20_000, 2), (2_000, 4):
        usual = timed(partial(fit, *_work(n_subjects, 5, n_categories)[:2]))
        model, rows, work = _work(10 * n_subjects, 5, n_categories)
        yield Line(work, f"{n_subjects:,} subjects", timed_fit(model, rows), usual, 1 / 15)
        model, rows, work = _work(200, 500, n_categories)
        against = f"{n_subjects:,} × 5"
        yield Line(work, against, timed_fit(model, rows), usual, 1 / 15, most_megabytes=1000)


def effects():
    """Adjusted effects of 300 sites, beside the fit that they come from."""
    model, rows, _ = _work(3_000, 5, 2)
    rows["site"] = (rows["id"] // 10).astype("category")
    fitted = timed_fit(model.set_params(formula=f"{FORMULA} + site"), rows)
    ours = timed(partial(fitted.value.effects, "site"))
    yield Line("effects of a factor of 300 levels", "the fit", ours, fitted, 1 / 2)


def firth():
    """Independent rows. brglm2 maximises the same penalised likelihood."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(20_000, 10))).add_prefix("x")
    rows["y"] = (rng.logistic(0.3 * rows.sum(axis=1) - 2) > 0).astype(int)
    ours = timed_fit(MarginalRegression("y ~ .", penalty="firth"), rows)
    theirs = timed_in_r("brglm2", rows)
    work = "Firth's logit, 20,000 rows × 10 covariates"
    yield Line(work, "R brglm2", ours, theirs, 3, _checks(ours, theirs.value))


def _with_sixty_slopes(n_subjects):
    rows = study(np.random.default_rng(0), n_subjects, 5)
    noise = np.random.default_rng(1).normal(size=(len(rows), 57))
    return rows.join(pd.DataFrame(noise).add_prefix("z"))


def large_designs():
    """Time should be linear in the rows, and memory within three frames and 300 MB."""
    model = MarginalRegression("y ~ .", subject="id", time="time")
    for n_subjects, work, draw in [
        (48_000, "a factor of 400 levels, 240,000 rows", partial(visits, n_sites=400)),
        (200_000, "60 slopes, 1,000,000 rows", _with_sixty_slopes),
    ]:
        tenth = timed(partial(fit, model, draw(n_subjects // 10)))
        rows = draw(n_subjects)
        most = round(3 * rows.memory_usage().sum() / 1e6 + 300)
        yield Line(work, "a tenth", timed_fit(model, rows), tenth, 1 / 15, most_megabytes=most)


ROWS = (firth, large_designs, effects, binary_gee, ordinal_gee, subjects)
