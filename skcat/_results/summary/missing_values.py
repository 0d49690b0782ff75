"""The parts of the summary that are about missing values."""

import math
from collections.abc import Iterator

from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._inference.nested import nested_test
from skcat._likelihood.observations import AvailableMargins
from skcat._numerics.keys import gap_patterns
from skcat._results.fit_statistics import FitStatistics
from skcat._results.summary.draft import Draft
from skcat._results.summary.formatting import TEST_NAMES, convergence_mark, counted, rounded
from skcat._results.summary.notes import too_small

# The commonest patterns that the short summary lists, and the full one.
_MOST_PATTERNS = {False: 3, True: 200}
# The MCAR test needs about this many individuals for each degree of freedom.
_PER_DEGREE = 10
_INFORMATION = {
    "observed": "observed, which is valid when values are missing at random",
    "expected": "expected, which assumes that the design fixed the size of each pattern",
}


def information(fit: Fit) -> Iterator[tuple[str, str]]:
    """The line of the overview that says where standard errors come from."""
    if fit.solution.is_by_pattern:
        yield "Information", "each pattern is its own sample, which needs gaps completely at random"
    elif not fit.likelihood.is_complete:
        yield "Information", _INFORMATION[fit.likelihood.information_kind]


def patterns(fit: Fit, draft: Draft) -> None:
    data = fit.data
    if fit.likelihood.is_complete:
        return
    individuals = data.design.individuals(data)
    found = [(float(individuals[rows].sum()), seen) for seen, rows in gap_patterns(data.codes)]
    found.sort(key=lambda pattern: -pattern[0])
    most = _MOST_PATTERNS[draft.full]
    most += len(found) == most + 1
    sizes = [
        (", ".join(str(n) for a, n in enumerate(data.names) if a not in seen), size)
        for size, seen in found[:most]
    ]
    if rest := found[most:]:
        sizes.append((f"({counted(len(rest), 'rarer pattern')})", sum(n for n, _ in rest)))
    total = individuals.sum()
    rows = [
        [names or "(none: complete cases)", f"{round(n, 2):.12g}", rounded(100 * n / total, 1)]
        for names, n in sizes
    ]
    missing = "missing"
    incomplete = [(axis,) for axis, codes in enumerate(data.codes.T) if codes.min() < 0]
    if data.occasions and data.times_of(incomplete):
        missing += f" {data.occasions.name}"
    draft.add_table("Patterns of missing values", [missing, "individuals", "percent"], rows)


def mcar(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    if fit.likelihood.is_complete:
        return
    _, pvalue, df = test = results.mcar_test
    draft.note(
        "Tests of fit and observed values refer to the saturated fit, which assumes that "
        "values are missing at random. The data cannot test that assumption."
    )
    if df and math.isnan(pvalue) and not draft.full:
        return
    if df and math.isnan(pvalue):
        draft.explain("The MCAR test has no p-value, since it does not allow for the design.")
    elif df > fit.data.total / _PER_DEGREE:
        draft.note("The patterns' tables are too sparse for the MCAR test to be trusted.")
    title = "Test that values are missing completely at random (MCAR)"
    draft.add_tests(title, [(TEST_NAMES["likelihood_ratio"], test)])


def tests_without_saturated_fit(fit: Fit, draft: Draft) -> None:
    """Say why there is no test of fit, and test any marginal models within the loglinear part."""
    reason = "with gaps this table is too large for one"
    if fit.likelihood.can_fit_saturated:
        reason = "it is slow on a table of this size: results.gof and mcar_test make it"
    draft.explain(
        "G², the other tests of fit, the MCAR test and observed margins need the saturated fit, "
        f"and {reason}. Test a model within a wider one by compare_lr_test, or compare their AIC "
        "or BIC. Estimates assume that the model holds, and that values are missing at random."
    )
    for name, statement in fit.statement.parts.items():
        if fit.hypothesis.blocks and statement.hypothesis.is_loglinear:
            wider = fit.refit(fit.data, statement)
            label = TEST_NAMES["likelihood_ratio"] + convergence_mark(wider.solution.converged)
            draft.add_tests(
                f"Test of the other parts within {name} (a small p-value is evidence against them)",
                [(label, nested_test(wider, fit))],
            )
            return


def on_small_margins(fit: Fit, draft: Draft) -> None:
    """Cochran's rule, for the available cases in the margins that the model fits."""
    if not isinstance(joint := fit.hypothesis.joint, Hierarchy):
        return
    expected = AvailableMargins.of_terms(joint, fit.counts).expected(fit.fitted)
    if found := too_small(expected, "cells of the model's terms"):
        draft.note(
            f"Few individuals are seen in some cells: {found}. Tests between models and Wald "
            "intervals are then rough. For a p-value that does not rest on large counts, use "
            "results.bootstrap(against=wider).",
        )
