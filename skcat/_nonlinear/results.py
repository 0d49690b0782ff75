"""The results of models with a nonlinear predictor."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skcat._nonlinear import diagnostics
from skcat._nonlinear.statement import (
    TermNames,
    match_dimensions,
    multiplicative_terms,
    names_of_terms,
)
from skcat._results.diagnostics import Diagnostic
from skcat._results.results import Results
from skcat._results.summary import notes
from skcat._results.summary.draft import Draft, Parts, insert_before, write_parameters
from skcat.exceptions import DataWarning

_COLUMNS = ["estimate", "se", "lower", "upper"]


class NonlinearResults(Results):
    """The results of a `NonlinearModel`. They have the members of `Results`."""

    def _diagnostics(self, thorough: bool = False) -> Iterator[Diagnostic]:
        yield from super()._diagnostics(thorough)
        if self._fit.solution.diverges:
            yield Diagnostic(diagnostics.divergence(self._fit), ConvergenceWarning)
        elif self._fit.solution.converged:
            for message in diagnostics.unidentified_parameters(self._fit):
                yield Diagnostic(message, DataWarning)

    def _summary_parts(self) -> Parts:
        own: Parts = {"check of the predictor": self._check_predictor}
        return insert_before(super()._summary_parts(), "table of parameters", own)

    def _check_predictor(self, draft: Draft) -> None:
        fit = self._fit
        if not self.converged or all(t.is_multiplicative for t in names_of_terms(fit.statement)):
            return
        for note in diagnostics.redundant_parameters(fit):
            draft.explain(note)
        effects = self._design_effects()
        for note in diagnostics.weak_predictors(fit, effects.mean() if len(effects) else 1.0):
            draft.note(note)
        for note in diagnostics.curved_parameters(fit, self.bse):
            draft.note(note)

    def _design_effects(self) -> pd.Series:
        """Each variance over that in a simple random sample."""
        plain = NonlinearResults(self._fit.without_design)
        return ((plain.tvalues / self.tvalues) ** 2).dropna()


class MultiplicativeResults(NonlinearResults):
    """The results of a `LogMultiplicativeModel`, alone or within another model.

    They have all the members of `Results`. The normalised scores and strengths are also among
    `params`, so `t_test`, `wald_test` and `bootstrap` take them in.

    Examples
    --------
    >>> from skcat import LogMultiplicativeModel
    >>> from skcat.datasets import load_mental_health
    >>> results = LogMultiplicativeModel().fit(load_mental_health()).results_
    >>> results.strengths.round(3).to_numpy()
    array([[0.166, 0.026, 0.115, 0.218]])
    """

    @cached_property
    def _associations(self) -> list[TermNames]:
        return multiplicative_terms(self._fit.statement)

    @property
    def scores(self) -> pd.DataFrame:
        """``estimate``, ``se`` and 95% limits, by term, dimension, variable and category.

        Scores have mean 0 and variance 1 under their variable's proportions, and the first
        row's is negative. Standard errors allow for those proportions being estimates.
        """
        names = {(a.name, *key): name for a in self._associations for key, name in a.scores.items()}
        return self._frame(names, ["term", "dimension", "variable", "category"])

    @property
    def strengths(self) -> pd.DataFrame:
        """``estimate``, ``se`` and 95% limits of φ by term and dimension, or of β by layer."""
        terms = self._associations
        names = {(a.name, key): name for a in terms for key, name in a.strengths.items()}
        kinds = sorted({"dimension" if each.layer is None else "layer" for each in terms})
        return self._frame(names, ["term", " or ".join(kinds)])

    def _frame(self, names: dict, levels: list[str]) -> pd.DataFrame:
        # Levels in order of appearance keep the index sorted, so that `.loc` does not warn.
        labels = []
        codes = []
        for number in range(len(levels)):
            column = [key[number] for key in names]
            code_of = {label: code for code, label in enumerate(dict.fromkeys(column))}
            labels.append(pd.Index(list(code_of), tupleize_cols=False))
            codes.append([code_of[label] for label in column])
        index = pd.MultiIndex(labels, codes, names=levels, verify_integrity=False)
        values = np.column_stack([self.params, self.bse, self.conf_int()])
        place_of = {name: place for place, name in enumerate(self._reported.labels.names)}
        places = [place_of[name] for name in names.values()]
        return pd.DataFrame(values[places], index, _COLUMNS)

    @property
    def pvalues(self) -> pd.Series:
        """As for `Results`, but NaN for each φ, since its z is not normal if φ is zero."""
        phis = [n for a in self._associations if a.layer is None for n in a.strengths.values()]
        pvalues = super().pvalues
        return pvalues.mask(pvalues.index.isin(phis))

    def _estimates_like(self, other: Any) -> tuple[pd.Series, pd.Series]:
        names = self.params.index
        like = other.params.reindex(names).to_numpy()
        order, signs = match_dimensions(
            self._fit.statement, list(names), self.params.to_numpy(), like
        )
        return signs * self.params.iloc[order].set_axis(names), self.bse.iloc[order].set_axis(names)

    # Summary

    def _summary_parts(self) -> Parts:
        own: Parts = {
            "table of scores": self._write_scores,
            "check of the associations": self._check_associations,
        }
        return insert_before(super()._summary_parts(), "table of parameters", own)

    def _write_scores(self, draft: Draft) -> None:
        """A table for each term, or for each of its dimensions, with the strength at its head."""
        if self._fit.solution.diverges:
            return
        frame = self.summary_frame(draft.alpha, interval=draft.interval)[_COLUMNS]
        for term in self._associations:
            for title, rows in _tables_of(term).items():
                own = frame.loc[list(rows)].set_axis(list(rows.values()))
                write_parameters(draft, title, own, self._reference)

    def _write_parameters(self, draft: Draft) -> None:
        """The short summary has only the special terms, such as ``diag``, beside the scores."""
        if self._fit.solution.diverges:
            return
        frame = self.summary_frame(draft.alpha, interval=draft.interval)
        shown = [
            name for a in self._associations for rows in _tables_of(a).values() for name in rows
        ]
        rest = frame.drop(shown)
        notes.on_parameters(self._fit, self._reported, rest, self._reference.letter, draft)
        is_aliased = rest["estimate"].isna().any() and not self._fit.has_zeros
        if is_aliased and frame.loc[shown, "estimate"].notna().all():
            draft.explain(
                "The scores, strengths and tests of fit do not depend on the parameters that are "
                "NaN. Terms that overlap, as diag does with unidiff, are the usual cause."
            )
        if not draft.full:
            terms = self._reported.labels.terms
            rest = frame.iloc[
                [at for term, places in terms.items() if "(" in term for at in places]
            ]
            draft.explain("The other parameters are in results.params.")
        if rest["estimate"].notna().any():
            write_parameters(draft, "Parameters", rest, self._reference)

    def _check_associations(self, draft: Draft) -> None:
        if not self.converged:
            return
        for note in diagnostics.weak_terms(self._fit, self._design_effects()):
            draft.note(note)
        for note in diagnostics.tied_dimensions(self._fit, self.params, self.cov_params):
            draft.note(note)


def _tables_of(term: TermNames) -> dict[str, dict[str, str]]:
    """Each table's title, and the label of each parameter in it."""
    if term.layer is not None:
        rows = {name: f"{term.layer}[{layer}]" for layer, name in term.strengths.items()}
        return {f"Strength β of {term.name}": rows}
    tables = {}
    for dimension, phi in term.strengths.items():
        rows = {phi: "strength φ"}
        for (own, variable, category), name in term.scores.items():
            if own == dimension:
                rows.setdefault(name, f"{variable}[{category}]")
        which = f", dimension {dimension}" if len(term.strengths) > 1 else ""
        tables[f"Standardised scores of {term.name}{which}"] = rows
    return tables
