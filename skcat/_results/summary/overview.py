"""The head of the report: what was fitted, to what, and how."""

from collections.abc import Iterator

from skcat._inference.fit import Fit
from skcat._limits import format_size
from skcat._results.diagnosis import listing
from skcat._results.summary.figures import counted

_METHODS = {
    "ml": "maximum likelihood",
    "wls": "weighted least squares (Grizzle, Starmer and Koch)",
    "gee": "estimating equations with the observed covariance (Neyman's minimum chi-square)",
    "mdi": "minimum discrimination information",
    "two_stage": "two stages: the saturated ML fit, then weighted least squares",
}
_INFORMATION = {
    "observed": "observed, which is valid when values are missing at random",
    "expected": "expected, which assumes that the design fixed the size of each pattern",
}


def describe(fit: Fit) -> Iterator[tuple[str, str]]:
    data = fit.data
    if not fit.solution.converged:
        yield "WARNING", "THE FIT DID NOT CONVERGE. Do not trust any figure below."
    yield "Hypothesis", fit.statement.description
    variables = [f"{name} ({size})" for name, size in zip(data.names, data.shape, strict=True)]
    yield "Variables (levels)", listing(variables)
    yield "Table", _table(fit)
    yield "Sample", f"N = {counted(data.total, 'individual')}"
    if fit.n_blank:
        yield "Left out", f"{counted(fit.n_blank, 'more individual')}, with no response observed"
    yield "Sampling", _sampling(fit)
    yield "Method", _METHODS[fit.settings.method]
    if data.has_gaps:
        kind, by_pattern = fit.settings.information, fit.settings.method == "wls"
        yield "Information", "each pattern is its own sample" if by_pattern else _INFORMATION[kind]
    yield "Solver", _solver(fit)


def _table(fit: Fit) -> str:
    data = fit.data
    facts = [
        counted(len(data.names), "variable"),
        counted(data.n_cells, "cell"),
        f"{format_size(len(fit.counts.complete.values))} occupied"
        + (" by complete cases" if data.has_gaps else ""),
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
