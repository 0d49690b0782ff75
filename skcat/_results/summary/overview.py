"""The head of the report: what was fitted, to what, and how."""

from collections.abc import Iterator
from dataclasses import replace

from skcat._inference.fit import Fit
from skcat._limits import format_size
from skcat._results.diagnostics import listing
from skcat._results.summary import missing_values
from skcat._results.summary.formatting import counted
from skcat._table import TableData

_MOST_TIMES = 8


def describe(fit: Fit) -> Iterator[tuple[str, str]]:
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
    yield from missing_values.facts(fit)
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
