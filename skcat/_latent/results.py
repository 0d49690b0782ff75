"""The results of models with latent variables or `missingness=`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from skcat._inference.fit import Fit
from skcat._inference.reference import ChiSquareTest
from skcat._latent import diagnostics, summary
from skcat._latent.augmented import augmented_fit, plain_asymptotics
from skcat._latent.classification import at_patterns_of, relative_entropy
from skcat._latent.covariates import patterns_of
from skcat._latent.curves import ClassCurves
from skcat._latent.frames import ClassFrames, FrameLayout
from skcat._latent.hypothesis import LatentStatement
from skcat._latent.label_switching import relabelled
from skcat._latent.local_dependence import bivariate_residuals, cost_of_residuals
from skcat._latent.nested import compare_covariates, differ_in_covariates
from skcat._limits import LimitError
from skcat._results.diagnostics import Diagnostic
from skcat._results.fit_statistics import fit_of
from skcat._results.intervals import name_rows
from skcat._results.measuring import Measurement, choose_spec
from skcat._results.plot_data import FEW_PLACES, PlotData
from skcat._results.results import Results
from skcat._results.summary import sections
from skcat._results.summary.draft import Draft, Parts, insert_before, write_parameters
from skcat._results.summary.formatting import rounded
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._margins import MeasureSpec

# The intervals in the estimate frames are 95% ones.
_ALPHA = 0.05
# With more class sizes than this, the summary gives them a table of their own.
_FEW_SIZES = 40
# The short summary finds bivariate residuals if their cost is below this.
_QUICK_RESIDUALS = 30_000_000


class _ModelMeasurement(Measurement):
    """With ``missingness=``, only the fit says what the gaps leave unidentified."""

    @cached_property
    def _observed_is_unidentified(self) -> Array:
        return self._fitted_is_unidentified


class _LatentMeasurement(_ModelMeasurement):
    """A measure of margins that nobody observes."""

    @property
    def residuals_warning(self) -> str:
        return ""

    def warn_if_unidentified(self, with_observed: bool) -> None:
        if (is_unidentified := self._fitted_is_unidentified).any():
            warn(
                f"The model leaves {self._spec.measure.name} unidentified, so the fitted value is "
                f"NaN for: {name_rows(self.index, is_unidentified)}.",
                DataWarning,
            )

    def frame(self, against: Fit | None = None) -> pd.DataFrame:
        if against is not None:
            raise ValueError("A latent margin has no residuals, so against= does not apply.")
        columns = {
            "observed": np.nan,
            "fitted": np.where(self._fitted_is_unidentified, np.nan, self.fitted),
            "se": np.sqrt(self._variances(self._fit.asymptotics, self._fit.covariance)),
            "resid_adjusted": np.nan,
        }
        return pd.DataFrame(columns, index=self.index)


class IncompleteResults(Results):
    """The results of a model with ``missingness=``, and the base of `LatentResults`.

    Cell vectors cover the observed variables. `df_model` is the model's rank at a generic point,
    which the boundary does not change. There is no Wald test of fit.

    Examples
    --------
    >>> from skcat import SupplementedMarginsModel
    >>> from skcat.datasets import load_crime
    >>> model = SupplementedMarginsModel(missingness={}, random_state=0).fit(load_crime())
    >>> round(model.results_.deviance, 4), model.results_.n_starts_at_best
    (0.1125, 20)
    """

    @cached_property
    def llf(self) -> float:
        """Σ n log p, given any strata and covariates."""
        # The E-step is far quicker than the fitted table where there are many items.
        asymptotics = plain_asymptotics(self._fit)
        logs = asymptotics.rows.log_probabilities(asymptotics.probabilities)
        totals = self._fit.hypothesis.totals
        of_strata = special.xlogy(totals, totals / totals.sum()).sum()
        return float(asymptotics.rows.weights @ logs - of_strata)

    @property
    def n_starts_at_best(self) -> int:
        """How many of the `n_init` starts reached the best maximum."""
        return diagnostics.n_starts_at_best(self._fit)

    def _diagnostics(self, thorough: bool = False) -> Iterator[Diagnostic]:
        return diagnostics.diagnose_latent(self._fit, self._reported, thorough)

    def _spec(self, measure: Any, margins: Any) -> MeasureSpec:
        """Latent variables can be named, but are among the margins only if the model has them."""
        fit = self._fit
        is_default = margins is None or (isinstance(margins, str) and margins == "pairs")
        is_observed = is_default and not (margins is None and fit.statement.measures)
        return choose_spec(fit if is_observed else augmented_fit(fit), measure, margins)

    def _measurement(self, spec: MeasureSpec) -> Measurement:
        fit = self._fit
        if any(axis >= len(fit.data.names) for axes in spec.margins for axis in axes):
            return _LatentMeasurement(augmented_fit(fit), spec)
        return (
            _ModelMeasurement(fit, spec) if fit.hypothesis.explains_gaps else Measurement(fit, spec)
        )

    def _summary_facts(self) -> dict[str, str]:
        facts = super()._summary_facts()
        facts["Solver"] = facts["Solver"].partition(", best of")[0]
        facts["Starts"] = (
            f"{self.n_starts_at_best} of {self._fit.settings.n_init} reached the best maximum"
        )
        if self._fit.hypothesis.explains_gaps:
            facts["Information"] = self._fit.settings.information
        return facts

    def _summary_parts(self) -> Parts:
        parts = super()._summary_parts()
        parts["check of the starts"] = partial(summary.note_other_maxima, self)
        parts["check of expected counts"] = partial(summary.note_small_counts, self._fit)
        if self._fit.hypothesis.explains_gaps:
            parts["MCAR test"] = summary.note_missingness
        return parts

    def _write_tests_without_saturated_fit(self, draft: Draft) -> None:
        summary.note_absent_tests(draft)

    def _write_margins(self, draft: Draft) -> None:
        """A latent margin has no observed values, and only the full summary has room for it."""
        fit = self._fit
        observed = []
        for spec in fit.statement.measures:
            measurement = self._measurement(spec)
            if not isinstance(measurement, _LatentMeasurement):
                observed.append(spec)
            elif draft.full:
                frame = measurement.frame()[["fitted", "se"]]
                draft.add_frame(f"Fitted {spec.measure.name}", frame, "results.measure()")
        sections.margins(fit, observed, self._measurement, draft)


class LatentResults(IncompleteResults):
    """The results of a model with latent variables.

    Cell vectors cover the observed variables, and `measure` can name the latent ones too. An
    estimate frame has the columns ``estimate``, ``se``, ``lower`` and ``upper``. The limits are
    95% Wald limits, kept within 0 and 1. A probability on the boundary has a standard error of
    zero, and one that the data do not identify is NaN.

    Examples
    --------
    >>> from skcat import LatentClassModel
    >>> from skcat.datasets import load_values
    >>> results = LatentClassModel(2, random_state=0).fit(load_values()).results_
    >>> results.class_sizes.round(3)
           estimate     se  lower  upper
    class
    0         0.721  0.058  0.607  0.835
    1         0.279  0.058  0.165  0.393
    """

    @cached_property
    def _frames(self) -> ClassFrames:
        return ClassFrames(self._fit)

    @property
    def _is_chain(self) -> bool:
        return plain_asymptotics(self._fit).hypothesis.is_chain

    def _frame(self, layout: FrameLayout, alpha: float = _ALPHA) -> pd.DataFrame:
        return self._frames.frame(layout, self._reference.quantile(alpha))

    @cached_property
    def class_sizes(self) -> pd.DataFrame:
        """Each class's share, by class. The strata lead the index, and then the wave of a Markov
        model, or the latent variable if there are several. With covariates the shares are averaged
        over the rows, whose covariates count as fixed."""
        return self._frame(self._frames.sizes)

    @cached_property
    def response_probabilities(self) -> pd.DataFrame:
        """The probability of each answer in each class, by variable, class and category.

        A Markov model with one item has no variable, and several latent variables lead the index.
        Groups that have classes of their own come first.
        """
        return self._frame(self._frames.responses)

    @cached_property
    def transitions(self) -> pd.DataFrame:
        """A Markov model's probability of each move, by ``from`` and ``to``. Free transitions are
        led by the wave that they arrive at. With covariates they are averaged over the moves."""
        if not self._is_chain:
            raise AttributeError("Only the results of a LatentMarkovModel have transitions.")
        return self._frame(self._frames.transitions)

    @cached_property
    def entropy(self) -> float:
        """The relative entropy of classification: 1 if every individual's class is certain, 0 if
        the answers say nothing of it. NaN with one class."""
        return relative_entropy(self._fit)

    @cached_property
    def membership(self) -> pd.DataFrame:
        """With covariates, the logits of each class against class 0, by ``class`` and ``term``.

        It has the columns of `summary_frame`. In a Markov model it is for the first wave.
        """
        return self._frames.coefficients(self.summary_frame())[0]

    @cached_property
    def transition_effects(self) -> pd.DataFrame:
        """In a Markov model with covariates, the logits of each move against staying.

        It is like `membership`, by ``from``, ``to`` and ``term``. Free transitions are led by the
        wave that they arrive at.
        """
        if not self._is_chain:
            raise AttributeError("Only the results of a LatentMarkovModel have transitions.")
        return self._frames.coefficients(self.summary_frame())[1]

    @cached_property
    def bivariate_residuals(self) -> pd.Series:
        """For each pair of items, Pearson's X² of its table over (I − 1)(J − 1).

        The table is that of the rows which have both, and a survey's is weighted. A value well
        above 1 shows an association that the classes leave unexplained, but it has no p-value.
        """
        return bivariate_residuals(self._fit)

    @property
    def _smallest_class(self) -> float:
        return min(float(sizes.min()) for sizes in self._frames.overall_sizes().values())

    def _plot_data(self, measure: Any, margins: Any, x: Any, by: Any, alpha: float) -> PlotData:
        """With a continuous covariate, the default is the classes' shares along it."""
        data = self._fit.data
        patterns = patterns_of(data)
        if patterns is None or not patterns.continuous:
            return super()._plot_data(measure, margins, x, by, alpha)
        if measure is not None or margins is not None:
            drawn = super()._plot_data(measure, margins, x, by, alpha)
            if sum(len(each.labels) > FEW_PLACES for each in drawn.dimensions[:-2]) > 1:
                raise ValueError(
                    "The items cannot be drawn along several continuous covariates at once. "
                    "plot_margins(results) draws the classes' shares along one, and plot_classes "
                    "their answers."
                )
            # A pattern has about one individual, whose answers are no observed share.
            frame = drawn.frame.drop(columns="observed", errors="ignore")
            return drawn._replace(frame=frame, bands=True)
        logits = self.membership["estimate"].to_numpy()
        curves = ClassCurves(
            patterns,
            np.bincount(data.codes[:, patterns.axis], data.counts),
            logits.reshape(-1, len(patterns.names)),
            self.cov_params().to_numpy()[: len(logits), : len(logits)],
        )
        quantity = "share of the class" + " at the first wave" * self._is_chain
        return curves.plot_data(quantity, x, by, self._reference.quantile(alpha))

    @property
    def _omits_empty_margins(self) -> bool:
        return plain_asymptotics(self._fit).observable.is_restricted

    def _comparison_figures(self) -> dict[str, float]:
        return {"llf": self.llf, "entropy": self.entropy, "smallest_class": self._smallest_class}

    def _compare(self, restricted: Any, name: str) -> ChiSquareTest:
        fits = self._fit, fit_of(restricted, "restricted")
        if differ_in_covariates(*fits):
            return compare_covariates(*fits, name)
        return super()._compare(restricted, name)

    def _wider(self, against: Any) -> Fit | None:
        if against is not None and differ_in_covariates(self._fit, fit_of(against, "against")):
            raise ValueError(
                "Models with different covariates have different tables, so a resample of one "
                "cannot be fitted by the other. Test the covariates by compare_lr_test, and the "
                "number of classes between models with the same covariates."
            )
        return super()._wider(against)

    def _estimates_like(self, other: Any) -> tuple[pd.Series, pd.Series]:
        fit = self._fit
        hypothesis = plain_asymptotics(fit).hypothesis
        if not isinstance(other, LatentResults) or other._fit.data.names != fit.data.names:
            return self.params, self.bse
        if not other.params.index.equals(self.params.index):
            return self.params, self.bse
        own = hypothesis.probabilities_in(fit.fitted)
        if patterns_of(fit.data) is None:
            like = hypothesis.probabilities_in(other._fit.fitted)
        else:
            like = at_patterns_of(fit, other._fit)
        fitted = hypothesis.table(relabelled(hypothesis, own, like))
        results = LatentResults(replace(fit, solution=replace(fit.solution, fitted=fitted)))
        return results.params, results.bse

    def _summary_facts(self) -> dict[str, str]:
        facts = super()._summary_facts()
        if not pd.isna(self.entropy):
            facts["Entropy"] = f"{rounded(self.entropy, 3)} (1 if every class is certain)"
            facts["Smallest class"] = f"{self._smallest_class:.1%}"
        return summary.with_covariates(self._fit, facts)

    def _summary_parts(self) -> Parts:
        added: Parts = {
            "table of bivariate residuals": self._write_residuals,
            "table of classes": self._write_classes,
        }
        parts = insert_before(super()._summary_parts(), "table of parameters", added)
        return summary.without_tests_if_large(self, parts)

    def _write_residuals(self, draft: Draft) -> None:
        if draft.full or cost_of_residuals(self._fit) <= _QUICK_RESIDUALS:
            summary.write_bivariate_residuals(self._fit, self.bivariate_residuals, draft)

    def _write_classes(self, draft: Draft) -> None:
        classes = self._frames
        try:
            frames = {"size": self.class_sizes, "": self.response_probabilities}
        except LimitError as error:
            draft.explain(f"The classes have no standard errors. {error}")
            layouts = {"size": classes.sizes, "": classes.responses}
            frames = {key: classes.frame(layout, None) for key, layout in layouts.items()}
        if len(frames["size"]) > _FEW_SIZES:
            summary.write_by_class(draft, "Class sizes", "class", {"": frames.pop("size")})
            summary.write_by_class(draft, "Probabilities of each answer", "class", frames)
        else:
            summary.write_by_class(
                draft, "Class sizes and probabilities of each answer", "class", frames
            )
        if self._is_chain:
            summary.write_by_class(
                draft, "Transitions between classes", "to", {"": self.transitions}
            )

    def _write_parameters(self, draft: Draft) -> None:
        """The table of classes has shown the parameters that are probabilities."""
        statement = cast(LatentStatement, self._fit.statement)
        if draft.full or not statement.reports_factors:
            super()._write_parameters(draft)
            return
        labels = self._reported.labels
        others = [name not in labels.probabilities for name in labels.names]
        if any(others):
            title = "Parameters"
            if statement.hypothesis.has_covariates:
                title = "Logits of each class against class 0" + ", and of moves" * self._is_chain
            write_parameters(draft, title, self.summary_frame(draft.alpha)[others], self._reference)
