"""What goes into the report, section by section."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skcat._cells.counts import gap_patterns
from skcat._inference.goodness import STATISTICS, chi2_pvalue
from skcat._limits import LimitError
from skcat._results.diagnosis import findings
from skcat._results.measuring import Measurement
from skcat._results.summary import cautions
from skcat._results.summary.escaping import printable
from skcat._results.summary.figures import counted, decimal, probability, rounded, whole
from skcat._results.summary.layout import Report, Section
from skcat._results.summary.overview import describe
from skcat.measures._margins import Focus

if TYPE_CHECKING:
    from skcat._results.results import Results

_MOST_ROWS = 60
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


def summarise(results: "Results", alpha: float) -> Report:
    draft, fit = _Draft(results), results._fit
    draft.overview()
    with draft.part("The search for boundary and unidentified parameters"):
        draft.notes += [each.message for each in findings(fit, results._reported, thorough=True)]
    with draft.part("The check of the starts and the saturated fit"):
        draft.notes += cautions.on_convergence(results)
    with draft.part("The table of tests"):
        draft.tests()
    with draft.part("The check of expected counts"):
        draft.notes += cautions.on_small_counts(fit)
    if len(fit.statement.parts) > 1:
        # A part can be refused where the whole was not, such as for a singular covariance.
        with draft.part("The partition of the test", ValueError):
            draft.partition()
    with draft.part("The table of information criteria"):
        draft.criteria()
    if fit.data.has_gaps:
        draft.patterns()
        with draft.part("The MCAR test"):
            draft.mcar()
    with draft.part("The table of parameters"):
        draft.parameters(alpha)
    for focus in fit.statement.focus:
        with draft.part(f"The table of {focus.measure.name}"):
            draft.margins(focus)
    return draft.finish()


class _Draft:
    def __init__(self, results: "Results") -> None:
        self._results, self._fit = results, results._fit
        self._own_test = _OWN_TEST.get(self._fit.settings.method, "wald")
        self._sections: list[Section] = []
        self.notes: list[str] = []

    @contextmanager
    def part(self, name: str, refusal: type[Exception] = LimitError) -> Iterator[None]:
        try:
            yield
        except refusal as error:
            self.notes.append(f"{name} is left out. {error}")

    def _add(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[str]], n_labels: int = 1
    ) -> None:
        section = Section(title, header, list(rows), n_labels)
        # Two parts of a simultaneous model may speak of the same margins.
        if not any((each.title, each.data) == (title, section.data) for each in self._sections):
            self._sections.append(section)

    def _cut(self, frame: pd.DataFrame, what: str, rest: str) -> pd.DataFrame:
        if len(frame) > _MOST_ROWS:
            self.notes.append(f"The first {_MOST_ROWS} of {len(frame):,} {what} are shown. {rest}")
        return frame.head(_MOST_ROWS)

    def finish(self) -> Report:
        report = Report()
        report.tables = self._sections
        notes = [f"[{n}] {printable(note)}" for n, note in enumerate(dict.fromkeys(self.notes), 1)]
        if notes:
            report.add_extra_txt(["Notes", *notes])
        return report

    def overview(self) -> None:
        flag = "" if self._results.converged else " (NOT CONVERGED)"
        self._add(f"{self._fit.title} results{flag}", (), describe(self._fit), n_labels=2)

    def tests(self) -> None:
        results, fit = self._results, self._fit
        df = {"df": whole(results.df_resid)}
        if results.df_nominal != results.df_resid:
            df["nominal df"] = whole(results.df_nominal)
            self.notes.append(
                "The nominal df counts the model's constraints. Tests use df, which leaves out "
                "those that empty cells or the patterns of missing values make void."
            )
        marks = {} if fit.settings.method == "ml" else {self._own_test: " (this method's own test)"}
        rows = [
            [_TESTS[name] + marks.get(name, ""), rounded(value, 4), *df.values(), probability(p)]
            for name, value, _, p in results.gof.itertuples()
        ]
        title = "Tests of fit (a small p-value is evidence against the hypothesis)"
        self._add(title, ["", "statistic", *df, "p-value"], rows)
        if not results.df_resid:
            self.notes.append("With no degrees of freedom left, the fit cannot be tested.")
        if not results.df_resid and results.deviance > 1e-4 and fit.settings.method == "ml":
            self.notes.append(
                "G² is positive all the same: the data push the model to its boundary, and it "
                "cannot reproduce them. The p-values are NaN; results.bootstrap() gives one."
            )
        self.notes += cautions.on_statistics(fit, results.gof["statistic"])

    def partition(self) -> None:
        """Each part's own test, and what is left of the joint one (Bergsma 1997, 5.4.2)."""
        fit, statistic = self._fit, STATISTICS[self._own_test]
        parts = {name: fit.refit(fit.data, part) for name, part in fit.statement.parts.items()}
        tests = [
            (
                name + ("" if part.solution.converged else " (NOT CONVERGED)"),
                statistic(part),
                part.df_resid,
            )
            for name, part in parts.items()
        ]
        total = self._results.gof["statistic"][self._own_test]
        rest, rest_df = total - sum(t[1] for t in tests), fit.df_resid - sum(t[2] for t in tests)
        rows = [
            [name, rounded(value, 4), whole(df), probability(chi2_pvalue(value, df))]
            for name, value, df in [*tests, ("All at once", total, fit.df_resid)]
        ]
        rows.insert(-1, ["Remainder", rounded(rest, 4), whole(rest_df), ""])
        title = f"Partition of the test ({_TESTS[self._own_test]}), with each part fitted alone"
        self._add(title, ["", "statistic", "df", "p-value"], rows)
        meaning = (
            "Its df is not zero, so the parts overlap or interact and their tests do not add up."
            if rest_df
            else "It is near zero if the parts are separable, so that each can be tested alone "
            "(Bergsma 1997, section 5.4.2), and it has no p-value."
        )
        self.notes.append(
            f"The remainder is the joint statistic less those of the parts. {meaning}"
        )

    def criteria(self) -> None:
        results = self._results
        values = {
            "Log-likelihood": results.llf,
            "AIC": results.aic,
            "BIC": results.bic,
            "G² − 2 df": results.aic_deviance,
            "G² − df log N": results.bic_deviance,
        }
        row = [whole(results.df_model), *(rounded(value, 3) for value in values.values())]
        title = "Likelihood and information criteria (a lower criterion is better; df is nominal)"
        self._add(title, ["", "Free parameters", *values], [["", *row]])
        if not math.isnan(results.llf) and any(map(math.isnan, values.values())):
            self.notes.append(
                "A criterion is NaN where its penalty is too large to keep its decimals. "
                "skcat.model_selection.compare gives exact differences between models."
            )

    def patterns(self) -> None:
        data = self._fit.data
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
        self._add("Patterns of missing values", ["missing", "individuals", "percent"], rows)

    def mcar(self) -> None:
        statistic, pvalue, df = self._results.mcar_test
        row = [_TESTS["likelihood_ratio"], rounded(statistic, 4), whole(df), probability(pvalue)]
        if df > self._fit.data.total / 10:
            self.notes.append(
                "The patterns' tables are too sparse for the MCAR test to be trusted."
            )
        title = "Test that values are missing completely at random (MCAR)"
        self._add(title, ["", "statistic", "df", "p-value"], [row])
        self.notes.append(
            "Tests of fit and observed values refer to the saturated fit, which assumes that "
            "values are missing at random. The data cannot test that assumption."
        )

    def parameters(self, alpha: float) -> None:
        results, are_cells = self._results, self._fit.statement.labels is None
        if are_cells and self._fit.data.n_cells > _MOST_CELL_PARAMETERS:
            raise LimitError(
                "They are the cell probabilities, too many to list: see results.occupied."
            )
        if results.params.empty:
            self.notes.append(
                "The model is stated by constraints alone, and reports no parameters."
            )
            return
        frame, header = results.params.to_frame(), ["estimate"]
        with self.part("The standard error of each parameter"):
            columns = [results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
            frame = pd.concat([frame, *columns], axis=1)
            header += ["std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]
            self.notes += cautions.on_parameters(results)
        rest = "All are in results.params, bse, pvalues and conf_int()."
        formats = [decimal, decimal, lambda z: rounded(z, 3), probability, decimal, decimal]
        rows = [
            [str(name), *(write(value) for write, value in zip(formats, values, strict=False))]
            for name, *values in self._cut(frame, "parameters", rest).itertuples()
        ]
        names = ":".join(map(str, self._fit.data.names))
        title = f"Parameters: the cell probabilities of {names}" if are_cells else "Parameters"
        self._add(title, ["", *header], rows)

    def margins(self, focus: Focus) -> None:
        frame, name = Measurement(self._fit, focus).frame(), focus.measure.name
        arguments = "" if focus is self._fit.statement.focus[0] else "measure, margins"
        rest = f"All are in results.measure({arguments})."
        sizes = np.nan_to_num(frame["resid_adjusted"].abs().to_numpy())
        if sizes.max() >= 0.001:
            where = ", ".join(map(str, frame.index[sizes.argmax()]))
            value = frame["resid_adjusted"].iloc[sizes.argmax()]
            rest += f" The largest adjusted residual is {rounded(value, 3)}, at ({where})."
        rows = [
            [*map(str, labels), *map(decimal, values), rounded(residual, 3)]
            for labels, *values, residual in self._cut(
                frame, f"values of {name}", rest
            ).itertuples()
        ]
        header = [*map(str, frame.index.names), "observed", "fitted", "std err", "adj resid"]
        title = f"Observed and fitted {name} (adjusted residuals beyond ±2 point to misfit)"
        self._add(title, header, rows, frame.index.nlevels)
        if not np.isfinite(frame.to_numpy()).all():
            self.notes.append(
                f"Some entries for {name} are NaN or infinite: an empty margin lies under a "
                "division or a logarithm, or the value has no variance or is not identified."
            )
