"""The parts that only the summary of incomplete data has."""

from collections.abc import Iterator

from skcat._inference.fit import Fit
from skcat._numerics.keys import gap_patterns
from skcat._results.fit_statistics import FitStatistics
from skcat._results.summary.draft import Draft, Gravity
from skcat._results.summary.figures import TEST_NAMES, counted, probability, rounded, whole

# The commonest patterns that the short summary lists, and the full one.
_MOST_PATTERNS = {False: 3, True: 200}
# The MCAR test needs about this many individuals for each degree of freedom.
_PER_DEGREE = 10


def facts(fit: Fit) -> Iterator[tuple[str, str]]:
    if not fit.likelihood.is_complete:
        yield "Information", fit.method.information_in_words(fit.likelihood)


def patterns(fit: Fit, draft: Draft) -> None:
    data = fit.data
    if fit.likelihood.is_complete:
        return
    found = [(float(data.counts[rows].sum()), seen) for seen, rows in gap_patterns(data.codes)]
    found.sort(key=lambda pattern: -pattern[0])
    most = _MOST_PATTERNS[draft.full]
    most += len(found) == most + 1
    sizes = [
        (", ".join(str(n) for a, n in enumerate(data.names) if a not in seen), size)
        for size, seen in found[:most]
    ]
    if rest := found[most:]:
        sizes.append((f"({counted(len(rest), 'rarer pattern')})", sum(n for n, _ in rest)))
    rows = [
        [names or "(none: complete cases)", f"{size:.12g}", rounded(100 * size / data.total, 1)]
        for names, size in sizes
    ]
    draft.add_table("Patterns of missing values", ["missing", "individuals", "percent"], rows)


def mcar(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    if fit.likelihood.is_complete:
        return
    statistic, pvalue, df = results.mcar_test
    row = [TEST_NAMES["likelihood_ratio"], rounded(statistic, 4), whole(df), probability(pvalue)]
    if not fit.data.design.is_simple:
        draft.note(
            "The MCAR test has no p-value, since it does not allow for the design.", Gravity.GAP
        )
    elif df > fit.data.total / _PER_DEGREE:
        draft.note("The patterns' tables are too sparse for the MCAR test to be trusted.")
    title = "Test that values are missing completely at random (MCAR)"
    draft.add_table(title, ["", "statistic", "df", "p-value"], [row])
    draft.note(
        "Tests of fit and observed values refer to the saturated fit, which assumes that "
        "values are missing at random. The data cannot test that assumption."
    )
