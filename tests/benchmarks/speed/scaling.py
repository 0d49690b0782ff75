"""Rows that time skcat against itself or a floor. Each docstring is printed under the table."""

import compileall
import tempfile
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.special import xlogy

import skcat
from skcat import GeneralizedLoglinear, LoglinearModel, MarginalHomogeneity, Table
from tests.benchmarks.speed.fitting import fit, timed_fit
from tests.benchmarks.speed.measuring import Run, python, timed, timed_and_weighed
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import panel, survey

_TIME_IMPORTS = """
from time import perf_counter
start = perf_counter()
import sklearn, pandas
middle = perf_counter()
import skcat
print(middle - start, perf_counter() - start)
"""


def waves():
    """Both fits are exact ML, on panels of the same size."""
    short, long = (Table.from_records(panel(5_000, n_waves, 5)) for n_waves in (8, 40))
    ours = timed_fit(MarginalHomogeneity(), long)
    theirs = timed(partial(fit, MarginalHomogeneity(), short))
    work = "homogeneity, 5,000, 40 × 5"
    yield Line(work, "8 waves", ours, theirs, 1 / 15, most_megabytes=300)


def strata():
    """Each stratum is a 100, 3 × 3. The logits are equal across waves within each
    stratum, or follow one `level + margin` in all strata."""
    few, many = (
        Table.from_records(panel(100 * size, 3, 3).assign(stratum=np.arange(100 * size) // 100))
        for size in (200, 2_000)
    )
    for formula, parameters in (None, "their own"), ("level + margin", "shared"):
        model = GeneralizedLoglinear(formula=formula, strata="stratum")
        work = f"marginal logits, 2,000 strata, {parameters} parameters"
        theirs = timed(partial(fit, model, few))
        yield Line(work, "200 strata", timed_fit(model, many), theirs, 1 / 15)


def chain():
    """`numpy.bincount` counts the 99 margins from columns of codes. The log-likelihood is
    compared with its closed form."""
    records = survey(100_000, 100, 4)
    table = Table.from_records(records)
    columns = [records[name].to_numpy() for name in records]
    theirs = timed(lambda: [np.bincount(4 * a + b, minlength=16) for a, b in pairwise(columns)])
    margins = np.reshape(theirs.value, (-1, 4, 4))
    first = margins[0].sum(axis=1)
    transitions = margins / margins.sum(axis=2, keepdims=True)
    llf = xlogy(first, first / first.sum()).sum() + xlogy(margins, transitions).sum()
    model = LoglinearModel(list(pairwise(records)))
    for wanted, suffix, speedup in ("params", ", no errors", 1 / 2), ("bse", "", None):
        ours = timed_fit(model, table, wanted)
        work = f"chain, 100,000, 100 × 4{suffix}"
        checks = [close("llf", ours.value.llf, llf, 1e-4)]
        yield Line(work, "counting its margins", ours, theirs, speedup, checks)


def turnover():
    """The tables of all neighbouring waves are equal. No peer can list the 5⁴⁰ cells."""
    records = panel(5_000, 40, 5)
    model = MarginalHomogeneity(list(pairwise(records)))
    ours = timed_fit(model, Table.from_records(records), "summary")
    yield Line("39 turnover tables, 5,000, 40 × 5, with summary", "", ours, Run())


def alpha():
    """The items are binary. Maximum likelihood searches the million cells for those to fill."""
    table = Table.from_records(survey(500, 20, 2))
    model = MarginalHomogeneity([table.names[:10], table.names[10:]], measure="cronbach_alpha")
    ours = timed_fit(model, table)
    theirs = timed(partial(fit, model.set_params(method="wls"), table))
    yield Line("equal alpha, 10 + 10 items", "the same by `wls`", ours, theirs, 1 / 10)


def bootstrap():
    """A refit is a fiftieth of `bootstrap(50)`, drawing its table included. Neither side computes
    standard errors."""
    for work, model, records in (
        ("homogeneity, 2,000, 6 × 4", MarginalHomogeneity(), panel(2_000, 6, 4)),
        ("two-way terms, 100,000, 7 × 4", LoglinearModel(".**2"), survey(100_000, 7, 4)),
    ):
        first = timed(partial(fit, model, Table.from_records(records), "deviance"))
        refits = timed(partial(first.value.bootstrap, 50, random_state=0))
        checks = [close("failed refits", refits.value.n_failed, 0, 0)]
        refit = Run(refits.seconds / 50)
        yield Line(f"bootstrap refit, {work}", "first fit", refit, first, 1, checks)


def imports():
    """Medians over nine fresh processes, each of which imports scikit-learn and pandas and then
    skcat. skcat's time is the total."""
    # An installed package has its bytecode, which a checkout may lack.
    compileall.compile_dir(Path(skcat.__file__).parent, quiet=1)
    times = np.array([python(_TIME_IMPORTS).split() for _ in range(9)], float)
    theirs, ours = map(Run, np.median(times, axis=0))
    yield Line("`import skcat`", "`import sklearn, pandas`", ours, theirs, 1 / 1.2)


def parquet():
    """Two-way terms are fitted to a lazy scan of 100 files, and compared with a fit to counts
    kept while writing them. Memory includes importing the engine."""
    work = "two-way terms, 100,000,000 rows of Parquet, 6 × 4, through "
    missing = [name for name in ("pyarrow", "polars", "duckdb") if not find_spec(name)]
    if missing:
        skipped = Run(absence=f"SKIPPED: needs {', '.join(missing)}")
        yield Line(work + "Polars and DuckDB", "", Run(), skipped)
        return
    with tempfile.TemporaryDirectory() as folder:
        counts = sum(_write_chunk(folder, seed) for seed in range(100))
        expected = fit(LoglinearModel(".**2"), Table(counts)).deviance
        for engine in "Polars", "DuckDB":
            ours = timed_and_weighed(partial(_fit_scan, engine, f"{folder}/*.parquet"))
            checks = [close("deviance", ours.value.deviance, expected, 1e-4)]
            yield Line(work + engine, "", ours, Run(), checks=checks)


def _write_chunk(folder, seed):
    records = survey(1_000_000, 6, 4, seed)
    records.to_parquet(Path(folder, f"{seed}.parquet"), index=False)
    cells = np.ravel_multi_index(tuple(records.to_numpy().T), (4,) * 6)
    return np.bincount(cells, minlength=4**6).reshape((4,) * 6)


def _fit_scan(engine, files):
    if engine == "Polars":
        import polars

        frame = polars.scan_parquet(files)
    else:
        import duckdb

        duckdb.execute("SET enable_progress_bar = false")
        frame = duckdb.read_parquet(files)
    return fit(LoglinearModel(".**2"), frame)


ROWS = waves, strata, chain, turnover, alpha, bootstrap, imports, parquet
