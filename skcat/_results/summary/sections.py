"""The tables in the summary of a model of a table. Each function writes one into the draft."""

import math

import numpy as np

from skcat._cells.counts import gap_patterns
from skcat._inference.fit import Fit
from skcat._inference.goodness import STATISTICS
from skcat._inference.reference import chi2_pvalue
from skcat._limits import LimitError
from skcat._results.fit_statistics import FitStatistics
from skcat._results.measuring import Measurement
from skcat._results.parameters import ParameterResults
from skcat._results.reported import Reported
from skcat._results.summary import cautions
from skcat._results.summary.draft import Draft
from skcat._results.summary.figures import counted, decimal, probability, rounded, whole
from skcat._results.summary.parameter_table import write_parameters
from skcat.measures._margins import Focus

_MOST_PATTERNS = 20
# Past this, naming every cell as a parameter would take longer than the rest of the report.
_MOST_CELL_PARAMETERS = 100_000
_TESTS = {
    "likelihood_ratio": "Likelihood ratio G²",
    "pearson": "Pearson X²",
    "wald": "Wald",
    "neyman": "Neyman",
    "discrimination": "Discrimination information",
    "symmetric": "Symmetric divergence",
}
_OWN_TEST = {"ml": "likelihood_ratio", "gee": "neyman", "mdi": "discrimination"}


def _own_test(fit: Fit) -> str:
    return _OWN_TEST.get(fit.settings.method, "wald")


def tests(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    df = {"df": whole(results.df_resid)}
    if results.df_nominal != results.df_resid:
        df["nominal df"] = whole(results.df_nominal)
        draft.note(
            "The nominal df counts the model's constraints. Tests use df, which leaves out "
            "those that empty cells or the patterns of missing values make void."
        )
    marks = {} if fit.settings.method == "ml" else {_own_test(fit): " (this method's own test)"}
    rows = [
        [_TESTS[name] + marks.get(name, ""), rounded(value, 4), *df.values(), probability(p)]
        for name, value, _, p in results.gof.itertuples()
    ]
    title = "Tests of fit (a small p-value is evidence against the hypothesis)"
    draft.add_table(title, ["", "statistic", *df, "p-value"], rows)
    if not results.df_resid:
        draft.note("With no degrees of freedom left, the fit cannot be tested.")
    if not results.df_resid and results.deviance > 1e-4 and fit.settings.method == "ml":
        draft.note(
            "G² is positive all the same: the data push the model to its boundary, and it "
            "cannot reproduce them. The p-values are NaN; results.bootstrap() gives one."
        )
    cautions.on_statistics(results, draft)


def partition(results: FitStatistics, draft: Draft) -> None:
    if len(results._fit.statement.parts) > 1:
        # A part can be refused where the whole was not, such as for a singular covariance.
        with draft.attempt("partition of the test", ValueError):
            _partition(results, draft)


def _partition(results: FitStatistics, draft: Draft) -> None:
    """Each part's own test, and what is left of the joint one (Bergsma 1997, 5.4.2)."""
    fit = results._fit
    statistic = STATISTICS[_own_test(fit)]
    parts = {name: fit.refit(fit.data, part) for name, part in fit.statement.parts.items()}
    tests = [
        (
            name + ("" if part.solution.converged else " (NOT CONVERGED)"),
            statistic(part),
            part.df_resid,
        )
        for name, part in parts.items()
    ]
    total = results.gof["statistic"][_own_test(fit)]
    rest, rest_df = total - sum(t[1] for t in tests), fit.df_resid - sum(t[2] for t in tests)
    rows = [
        [name, rounded(value, 4), whole(df), probability(chi2_pvalue(value, df))]
        for name, value, df in [*tests, ("All at once", total, fit.df_resid)]
    ]
    rows.insert(-1, ["Remainder", rounded(rest, 4), whole(rest_df), ""])
    title = f"Partition of the test ({_TESTS[_own_test(fit)]}), with each part fitted alone"
    draft.add_table(title, ["", "statistic", "df", "p-value"], rows)
    meaning = (
        "Its df is not zero, so the parts overlap or interact and their tests do not add up."
        if rest_df
        else "It is near zero if the parts are separable, so that each can be tested alone "
        "(Bergsma 1997, section 5.4.2), and it has no p-value."
    )
    draft.note(f"The remainder is the joint statistic less those of the parts. {meaning}")


def criteria(results: FitStatistics, draft: Draft) -> None:
    values = {
        "Log-likelihood": results.llf,
        "AIC": results.aic,
        "BIC": results.bic,
        "G² − 2 df": results.aic_deviance,
        "G² − df log N": results.bic_deviance,
    }
    row = [whole(results.df_model), *(rounded(value, 3) for value in values.values())]
    title = "Likelihood and information criteria (a lower criterion is better; df is nominal)"
    draft.add_table(title, ["", "Free parameters", *values], [["", *row]])
    if not math.isnan(results.llf) and any(map(math.isnan, values.values())):
        draft.note(
            "A criterion is NaN where its penalty is too large to keep its decimals. "
            "skcat.model_selection.compare gives exact differences between models."
        )


def patterns(fit: Fit, draft: Draft) -> None:
    data = fit.data
    if not data.has_gaps:
        return
    found = [(float(data.counts[rows].sum()), seen) for seen, rows in gap_patterns(data.codes)]
    found.sort(key=lambda pattern: -pattern[0])
    sizes = [
        (", ".join(str(n) for a, n in enumerate(data.names) if a not in seen), size)
        for size, seen in found[:_MOST_PATTERNS]
    ]
    if rest := found[_MOST_PATTERNS:]:
        sizes.append((f"({counted(len(rest), 'rarer pattern')})", sum(n for n, _ in rest)))
    rows = [
        [names or "(none: complete cases)", f"{size:.12g}", rounded(100 * size / data.total, 1)]
        for names, size in sizes
    ]
    draft.add_table("Patterns of missing values", ["missing", "individuals", "percent"], rows)


def mcar(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    if not fit.data.has_gaps:
        return
    statistic, pvalue, df = results.mcar_test
    row = [_TESTS["likelihood_ratio"], rounded(statistic, 4), whole(df), probability(pvalue)]
    if df > fit.data.total / 10:
        draft.note("The patterns' tables are too sparse for the MCAR test to be trusted.")
    title = "Test that values are missing completely at random (MCAR)"
    draft.add_table(title, ["", "statistic", "df", "p-value"], [row])
    draft.note(
        "Tests of fit and observed values refer to the saturated fit, which assumes that "
        "values are missing at random. The data cannot test that assumption."
    )


def parameters(fit: Fit, reported: Reported, results: ParameterResults, draft: Draft) -> None:
    are_cells = fit.statement.labels is None
    if are_cells and fit.data.n_cells > _MOST_CELL_PARAMETERS:
        raise LimitError("They are the cell probabilities, too many to list: see results.occupied.")
    if results.params.empty:
        draft.note("The model is stated by constraints alone, and reports no parameters.")
        return
    frame = results.params.to_frame("estimate")
    with draft.attempt("standard error of each parameter"):
        frame = results.summary_frame(draft.alpha)
        cautions.on_parameters(fit, reported, frame, draft)
    names = ":".join(map(str, fit.data.names))
    title = f"Parameters: the cell probabilities of {names}" if are_cells else "Parameters"
    write_parameters(draft, title, frame, results._reference)


def margins(fit: Fit, draft: Draft) -> None:
    for focus in fit.statement.focus:
        with draft.attempt(f"table of {focus.measure.name}"):
            _margins(fit, focus, draft)


def _margins(fit: Fit, focus: Focus, draft: Draft) -> None:
    frame, name = Measurement(fit, focus).frame(), focus.measure.name
    arguments = "" if focus is fit.statement.focus[0] else "measure, margins"
    rest = f"All are in results.measure({arguments})."
    sizes = np.nan_to_num(frame["resid_adjusted"].abs().to_numpy())
    if sizes.max() >= 0.001:
        where = ", ".join(map(str, frame.index[sizes.argmax()]))
        value = frame["resid_adjusted"].iloc[sizes.argmax()]
        rest += f" The largest adjusted residual is {rounded(value, 3)}, at ({where})."
    rows = [
        [*map(str, labels), *map(decimal, values), rounded(residual, 3)]
        for labels, *values, residual in draft.cut(frame, f"values of {name}", rest).itertuples()
    ]
    header = [*map(str, frame.index.names), "observed", "fitted", "std err", "adj resid"]
    title = f"Observed and fitted {name} (adjusted residuals beyond ±2 point to misfit)"
    draft.add_table(title, header, rows, frame.index.nlevels)
    if not np.isfinite(frame.to_numpy()).all():
        draft.note(
            f"Some entries for {name} are NaN or infinite: an empty margin lies under a "
            "division or a logarithm, or the value has no variance or is not identified."
        )
