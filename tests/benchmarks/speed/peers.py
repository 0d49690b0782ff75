"""Rows that time skcat against another package. Each docstring is printed under the table."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    MarginalModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
)
from skcat.datasets import load_mobility, load_vision
from tests.benchmarks.speed.fitting import timed_fit
from tests.benchmarks.speed.measuring import timed, timed_and_weighed, timed_in_r
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import panel, survey

# Far below anything that would change a reading, yet within reach of the peers' stopping rules.
TOLERANCES = {
    "deviance": 0.01,
    "llf": 0.01,
    "df_resid": 0,
    "params": 1e-4,
    "bse": 1e-5,
    "probabilities": 1e-5,
}


def _checks(ours, theirs):
    """Compare all that a job in R reports with the members of our results of the same names."""
    return [
        close(name, getattr(ours.value, name), values, TOLERANCES[name])
        for name, values in (theirs.value or {}).items()
    ]


def _glm_runs(formula, cells, wanted):
    def fit(model):
        results = model.fit()
        getattr(results, wanted)
        return results

    poisson = sm.families.Poisson()
    built = smf.glm(formula, cells, family=poisson)
    yield "statsmodels GLM, formula", timed(lambda: fit(smf.glm(formula, cells, family=poisson)))
    run = timed(lambda: fit(sm.GLM(built.endog, built.exog, family=poisson)))
    run.value.model.exog_names[:] = built.exog_names
    yield "statsmodels GLM, prebuilt design", run


def glm():
    """GLM starts from a frame with a row a cell, or from arrays of counts and design. The
    intercept is not compared, since its standard error depends on the sampling scheme."""
    table = Table.from_records(survey(100_000, 7, 4))
    ours = timed_fit(LoglinearModel(".**2"), table)
    formula = f"count ~ ({' + '.join(table.names)})**2"
    for peer, theirs in _glm_runs(formula, table.to_frame(), "bse"):
        checks = [close("deviance", ours.value.deviance, theirs.value.deviance, 1e-4)]
        for name in "params", "bse":
            values = getattr(ours.value, name).drop("Intercept")
            other = pd.Series(
                np.asarray(getattr(theirs.value, name)), theirs.value.model.exog_names
            )
            checks.append(close(name, values, other[values.index], TOLERANCES[name]))
        yield Line("two-way terms, 100,000, 7 × 4", peer, ours, theirs, 200, checks)


def loglin():
    """`loglin` starts from an array and gives no standard errors; skcat's time includes them.
    `iter` is raised from 20, so that it can reach its own default tolerance."""
    table = Table.from_records(survey(1_000_000, 10, 4))
    ours = timed_fit(LoglinearModel(".**2"), table)
    theirs = timed_in_r("stats", table.to_frame())
    work = "two-way terms, 1,000,000, 10 × 4"
    yield Line(work, "R loglin", ours, theirs, 120, _checks(ours, theirs), most_megabytes=300)


def gnm():
    """`gnm` starts from a frame with a row a cell, and eliminates a ready-made factor of pairs."""
    table = Table.from_records(survey(100_000, 2, 40))
    ours = timed_fit(SymmetryFamily("quasi_symmetry"), table)
    theirs = timed_in_r("gnm", table.to_frame())
    work = "quasi-symmetry, 100,000, 40 × 40"
    yield Line(work, "R gnm", ours, theirs, 8, _checks(ours, theirs))


def rc():
    """Each side makes one start. `gnm` gives a covariance, but does not normalise its scores."""
    table = Table.from_records(survey(100_000, 2, 30))
    ours = timed_fit(LogMultiplicativeModel(n_init=1), table, "scores")
    theirs = timed_in_r("gnm", table.to_frame(), job="rc")
    yield Line("row-column scores, 30 × 30", "R gnm", ours, theirs, 10, _checks(ours, theirs))


def mobility():
    """GLM starts as in `glm`, with a ready-made factor of pairs."""
    table = load_mobility()
    ours = timed_fit(SymmetryFamily("quasi_symmetry"), table, "deviance")
    cells = table.to_frame()
    cells["pair"] = [str(sorted(pair)) for pair in zip(cells.father, cells.son, strict=True)]
    for peer, theirs in _glm_runs("count ~ pair + son", cells, "deviance"):
        checks = [close("deviance", ours.value.deviance, theirs.value.deviance, 1e-4)]
        yield Line("quasi-symmetry, `mobility`, G² only", peer, ours, theirs, 1, checks)


def vision():
    """`cmm` starts from a vector of counts and ready-made matrices of margins and constraints.
    It has no option to leave out standard errors."""
    table = load_vision()
    ours = timed_fit(MarginalHomogeneity(), table, "deviance")
    theirs = timed_in_r("cmm", table.to_frame())
    yield Line("homogeneity, `vision`, G² only", "R cmm", ours, theirs, 1, _checks(ours, theirs))


def _cmm_panel(n_waves, speedup):
    table = Table.from_records(panel(2_000, n_waves, 4))
    ours = timed_fit(MarginalHomogeneity(), table)
    theirs = timed_in_r("cmm", table.to_frame(), limit=max(60, 1.1 * speedup * ours.seconds))
    work = f"homogeneity, 2,000, {n_waves} × 4"
    return Line(work, "R cmm", ours, theirs, speedup, _checks(ours, theirs))


def cmm6():
    """`cmm` starts as in `vision`. On a table this sparse it takes all of its default 1,000
    steps; the gap in deviance shows how near the maximum they bring it."""
    yield _cmm_panel(6, 100)


def cmm8():
    """As `cmm6`, but stopped after a minute or just past the target, whichever is later."""
    yield _cmm_panel(8, 5_000)


def gee():
    """`OrdinalGEE` starts from arrays with a row an answer, since it takes no table. GEE and ML
    are different estimators of the same wave effects, so the gaps are in standard errors."""
    records = panel(2_000, 8, 4)
    model = MarginalModel(measure="cumulative_logits", formula="level + margin")
    ours = timed_fit(model, Table.from_records(records))
    answers = records.to_numpy(float).ravel()
    people, waves = np.divmod(np.arange(records.size), 8)
    design = np.eye(8)[waves, 1:]

    def fit():
        independence = sm.cov_struct.Independence()
        results = sm.OrdinalGEE(answers, design, people, cov_struct=independence).fit()
        # It models P(Y > j), which turns the signs.
        return -results.params[-7:], results.bse[-7:]

    theirs = timed(fit)
    params, bse = ours.value.params.iloc[-7:], ours.value.bse.iloc[-7:]
    checks = [
        close("params", params, theirs.value[0], 0.5, scale=bse),
        close("bse", bse, theirs.value[1], 0.05, scale=bse),
    ]
    work = "cumulative logits by ML, 2,000, 8 × 4"
    yield Line(work, "statsmodels OrdinalGEE", ours, theirs, 20, checks)


def strata_gee():
    """Three binary waves, whose logits follow `margin` and a slope in the stratum. `GEE` starts
    from arrays, with working independence. The gaps are in standard errors."""
    records = panel(100_000, 3, 2).assign(x=np.arange(100_000) // 50)
    model = GeneralizedLoglinear(formula="margin + linear(x)", strata="x")
    ours = timed_fit(model, Table.from_records(records))
    people, waves = np.divmod(np.arange(300_000), 3)
    design = np.column_stack([np.ones(len(waves)), np.eye(3)[waves, 1:], people // 50])
    answers = records.drop(columns="x").to_numpy(float).ravel()
    theirs = timed(lambda: sm.GEE(answers, design, people, family=sm.families.Binomial()).fit())
    checks = [close("params", ours.value.params, theirs.value.params, 1, scale=ours.value.bse)]
    work = "marginal logits, 2,000 strata of 50 × 3 waves"
    yield Line(work, "statsmodels GEE", ours, theirs, 2, checks)


def ecm():
    """`ecm.cat` starts from the patterns that `prelim.cat` has grouped off the clock."""
    records = survey(20_000, 8, 3)
    records = records.mask(np.random.default_rng(1).random(records.shape) < 0.15)
    model = SupplementedMarginsModel(LoglinearModel(".**2"))
    ours = timed_fit(model, Table.from_records(records), "params")
    theirs = timed_in_r("cat", records.value_counts(dropna=False).reset_index())
    work = "two-way terms, 20,000, 8 × 3, gaps, no errors"
    yield Line(work, "R cat", ours, theirs, 12, _checks(ours, theirs))


def tabulate():
    """Both start from one pandas frame of Categoricals."""
    records = survey(10_000_000, 6, 4).astype("category")
    ours = timed_and_weighed(partial(Table.from_records, records))
    theirs = timed(lambda: records.groupby(list(records), observed=False).size())
    checks = [close("counts", ours.value.to_numpy(), theirs.value, 0)]
    yield Line("tabulating 10,000,000 records, 6 × 4", "pandas groupby", ours, theirs, 1, checks)


ROWS = glm, loglin, gnm, rc, mobility, vision, cmm6, cmm8, gee, strata_gee, ecm, tabulate
