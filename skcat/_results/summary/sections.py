"""The overview and the tables in the summary of a model of a table."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._inference.goodness import STATISTICS, fit_test
from skcat._limits import LimitError, format_size
from skcat._results.diagnostics import listing
from skcat._results.fit_statistics import FitStatistics
from skcat._results.measuring import Measurement
from skcat._results.parameters import ParameterResults
from skcat._results.reported import ReportedParameters
from skcat._results.summary import missing_values, notes
from skcat._results.summary.draft import Draft, Priority, write_parameters
from skcat._results.summary.formatting import (
    TEST_NAMES,
    convergence_mark,
    counted,
    decimal,
    probability,
    rounded,
    whole,
)
from skcat._table import TableData
from skcat.measures._margins import MeasureSpec

# The short summary has the method's own test and two of these. The rest need larger counts.
_USUAL_TESTS = ["likelihood_ratio", "pearson", "wald"]
_MOST_TESTS = 3
# However little room is left, the short summary shows this many values of a measure.
_FEWEST_VALUES = 8
# Past this, naming every cell as a parameter would take longer than the rest of the report.
_MOST_CELL_PARAMETERS = 100_000
_COLUMNS = {"se": "std err", "resid_adjusted": "adj resid"}
_MOST_TIMES = 8


def overview(fit: Fit) -> Iterator[tuple[str, str]]:
    """The lines at the head of the summary: what was fitted, to what, and how."""
    data = fit.data
    yield "Hypothesis", fit.statement.description
    yield "Variables (levels)", _variables(data)
    yield "Table", _table(fit)
    yield "Sample", f"N = {counted(data.total, 'individual')}"
    if fit.blank is not None and fit.n_blank:
        blank = replace(data, codes=fit.blank.codes, counts=fit.blank.values)
        n_blank = data.design.individuals(blank).sum()
        yield "Left out", f"{counted(n_blank, 'more individual')}, with no response observed"
    yield "Sampling", _sampling(fit)
    yield "Method", fit.method.words
    yield from missing_values.information(fit)
    yield "Solver", _solver(fit)


def _variables(data: TableData) -> str:
    """The times of long data are named together, as one response."""
    sizes = dict(zip(data.names, data.shape, strict=True))
    repeated = []
    occasions = data.occasions
    if occasions and (times := [time for time in occasions.times if time in sizes]):
        size = max(sizes.pop(time) for time in times)
        shown = ", ".join(
            map(str, times if len(times) <= _MOST_TIMES else [*times[:2], "…", times[-1]])
        )
        repeated = [f"{occasions.response} ({size}) at {occasions.name} {shown}"]
    return listing([*repeated, *(f"{name} ({size})" for name, size in sizes.items())])


def _table(fit: Fit) -> str:
    data = fit.data
    n_occupied = len(fit.counts.complete.values)
    facts = [
        counted(len(data.names), "variable"),
        counted(data.n_cells, "cell"),
        f"{format_size(n_occupied)} occupied"
        + " by complete cases" * (n_occupied < len(fit.counts.values)),
    ]
    if len(data.zeros):
        facts.append(counted(len(data.zeros), "structural zero"))
    return ", ".join(facts)


def _sampling(fit: Fit) -> str:
    strata = fit.hypothesis.strata
    names = listing([str(fit.data.names[axis]) for axis in strata.axes])
    groups = f"{format_size(len(strata))} strat{'um' if len(strata) == 1 else 'a'} of {names}"
    if fit.hypothesis.poisson:
        return "Poisson: no total is fixed" + (f" in the {groups}" if strata.axes else "")
    if strata.axes:
        return f"product-multinomial: the totals are fixed in {groups}"
    return "multinomial: the total is fixed"


def _solver(fit: Fit) -> str:
    solution = fit.solution
    if solution.solver in ("closed form", "least squares") and solution.converged:
        return f"{solution.solver}, with no iteration"
    outcome = "converged in" if solution.converged else "NOT converged after"
    text = f"{solution.solver}, {outcome} {counted(int(solution.n_iter), 'iteration')}"
    return text + (f", best of {len(solution.losses)} starts" if len(solution.losses) > 1 else "")


def tests(results: FitStatistics, draft: Draft) -> None:
    method = results._fit.method
    gof = results.gof
    shown = list(gof.index) if draft.full else _informative_tests(gof, method.own_test)
    df = {"df": whole(results.df_resid)}
    if results.df_nominal != results.df_resid:
        df["nominal df"] = whole(results.df_nominal)
    # Readers expect G² to be the test, so only another one is marked.
    marks = {} if method.maximises_likelihood else {method.own_test: " (this method's own test)"}
    rows = [
        [TEST_NAMES[name] + marks.get(name, ""), rounded(value, 4), *df.values(), probability(p)]
        for name, value, p in gof.loc[shown, ["statistic", "pvalue"]].itertuples()
    ]
    title = "Tests of fit (a small p-value is evidence against the hypothesis)"
    draft.add_table(title, ["", "statistic", *df, "p-value"], rows)
    notes.on_degrees_of_freedom(results, draft)
    notes.on_statistics(results, shown, draft)


def _informative_tests(gof: pd.DataFrame, own: str) -> list[str]:
    """The method's own test, and the first others that are defined and test something."""
    is_informative = np.isfinite(gof["statistic"]) & gof["pvalue"].notna() & (gof["df"] > 0)
    usual = gof.index[is_informative.to_numpy(bool)].intersection(_USUAL_TESTS, sort=False)
    others = [name for name in usual if name != own]
    return [name for name in gof.index if name in (own, *others[: _MOST_TESTS - 1])]


def partition(results: FitStatistics, draft: Draft) -> None:
    if len(results._fit.statement.parts) > 1:
        # A part can be refused where the whole was not, such as for a singular covariance.
        with draft.attempt("partition of the test", ValueError):
            _partition(results, draft)


def _partition(results: FitStatistics, draft: Draft) -> None:
    """Each part's own test, and what is left of the joint one (Bergsma 1997, 5.4.2)."""
    fit = results._fit
    own = fit.method.own_test
    tests: list[tuple[str, tuple[float, float | None, int]]] = []
    for name, statement in fit.statement.parts.items():
        part = fit.fit_of_part(statement)
        label = name + convergence_mark(part.solution.converged)
        tests.append((label, fit_test(part, own, STATISTICS[own](part))))
    total, pvalue = results.gof.loc[own, ["statistic", "pvalue"]]
    rest = total - sum(statistic for _, (statistic, _, _) in tests)
    rest_df = results.df_resid - sum(df for _, (_, _, df) in tests)
    tests.append(("Remainder", (rest, None, rest_df)))
    tests.append(("All at once", (total, pvalue, results.df_resid)))
    draft.add_tests(
        f"Partition of the test ({TEST_NAMES[own]}), with each part fitted alone", tests
    )
    meaning = (
        "Its df is not zero, so the parts overlap or interact and their tests do not add up."
        if rest_df
        else "It is near zero if the parts are separable, so that each can be tested alone "
        "(Bergsma 1997, section 5.4.2), and it has no p-value."
    )
    priority = Priority.CAUTION if rest_df else Priority.DETAIL
    draft.note(f"The remainder is the joint statistic less those of the parts. {meaning}", priority)


def criteria(results: FitStatistics, draft: Draft) -> None:
    values = {"Log-likelihood": results.llf, "AIC": results.aic, "BIC": results.bic}
    if not math.isnan(results._if_quick("pearson_chi2")):
        values |= {"G² − 2 df": results.aic_deviance, "G² − df log N": results.bic_deviance}
    reason = results._fit.data.design.why_no_bic
    if reason and not draft.full:
        values = {name: value for name, value in values.items() if not math.isnan(value)}
    row = [whole(results.df_model), *(rounded(value, 3) for value in values.values())]
    title = "Likelihood and information criteria (a lower criterion is better; df is nominal)"
    draft.add_table(title, ["", "Free parameters", *values], [["", *row]])
    if reason and math.isnan(values.get("BIC", 0.0)):
        draft.explain(f"BIC is NaN. {reason}")
    elif not math.isnan(results.llf) and any(map(math.isnan, values.values())):
        draft.explain(
            "A criterion is NaN where its penalty is too large to keep its decimals. "
            "skcat.model_selection.compare gives exact differences between models."
        )


def parameters(
    fit: Fit, reported: ReportedParameters, results: ParameterResults, draft: Draft
) -> None:
    are_cells = fit.statement.labels is None
    if are_cells and fit.data.n_cells > _MOST_CELL_PARAMETERS:
        raise LimitError("They are the cell probabilities, too many to list: see results.occupied.")
    if results.params.empty:
        draft.explain("The model is stated by constraints alone, and reports no parameters.")
        return
    frame = results.params.to_frame("estimate")
    with draft.attempt("standard error of each parameter"):
        # A summary has a note on small counts, in place of the warning of `conf_int`.
        frame = results._frame_with(results._limits(draft.alpha, draft.interval), draft.interval)
        notes.on_parameters(fit, reported, frame, results._reference.letter, draft)
    names = ":".join(map(str, fit.data.names))
    title = f"Parameters: the cell probabilities of {names}" if are_cells else "Parameters"
    write_parameters(draft, title, frame, results._reference, reported.labels.probabilities)


def margins(
    fit: Fit,
    specs: Iterable[MeasureSpec],
    measure: Callable[[MeasureSpec], Measurement],
    draft: Draft,
) -> None:
    for spec in specs:
        with draft.attempt(f"table of {spec.measure.name}"):
            measurement = measure(spec)
            _margins(fit, spec, measurement.frame(), draft)
            if message := measurement.residuals_warning:
                draft.note(message)


def _margins(fit: Fit, spec: MeasureSpec, frame: pd.DataFrame, draft: Draft) -> None:
    name = spec.measure.name
    is_empty = ~np.isfinite(frame[["observed", "fitted"]]).any(axis=1)
    is_empty |= (frame[["observed", "fitted", "se"]] == 0).all(axis=1)
    frame, folded = draft.fold(frame, is_empty, "are empty or undefined")
    arguments = "" if spec is fit.statement.measures[0] else "measure, margins"
    rest = f"All are in results.measure({arguments})."
    room = max(draft.room(), _FEWEST_VALUES)
    # The note about omitted rows takes two lines itself.
    if not draft.full and len(frame) > room + 2:
        sizes = np.nan_to_num(frame["resid_adjusted"].abs().to_numpy()).round(3)
        which = "with the largest residuals" if sizes.any() else "that come first"
        note = f"Of {len(frame):,} values of {name}, the {room} {which} are shown. {rest}"
        draft.explain(note)
        frame = frame.iloc[np.sort(np.argsort(-sizes, kind="stable")[:room])]
    frame = draft.cut(frame, f"values of {name}", rest)
    title = f"Observed and fitted {name} (adjusted residuals beyond ±2 point to misfit)"
    if frame["observed"].isna().all():
        title = f"Fitted {name}"
        frame = frame[["fitted", "se"]]
    header = [*map(str, frame.index.names), *(_COLUMNS.get(column, column) for column in frame)]
    rows = [
        [*map(str, labels), *map(decimal, values[:3]), *(rounded(z, 3) for z in values[3:])]
        for labels, *values in frame.itertuples()
    ]
    draft.add_table(title, header, [*rows, [folded]] if folded else rows, frame.index.nlevels)
    if not np.isfinite(frame.to_numpy()).all():
        draft.explain(
            f"Some entries for {name} are NaN or infinite: an empty margin lies under a "
            "division or a logarithm, or the value has no variance or is not identified."
        )
