"""`Results` for a hypothesis that is stated on a larger table than the observed one."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._latent import findings, summary
from skcat._latent.statement import larger_fit
from skcat._results.diagnosis import Finding
from skcat._results.measuring import Measurement, choose_spec
from skcat._results.results import Results
from skcat._results.summary import sections
from skcat._results.summary.draft import Draft, Parts
from skcat._typing import Array
from skcat.measures._margins import MeasureSpec


class _OfModel(Measurement):
    """What the gaps leave open is judged at the fit alone."""

    @cached_property
    def _observed_is_open(self) -> Array:
        return self._fitted_is_open


class _OfLatent(_OfModel):
    """A measure of margins that nobody observes."""

    @property
    def doubt_of_residuals(self) -> str:
        return ""

    def frame(self, against: Fit | None = None) -> pd.DataFrame:
        if against is not None:
            raise ValueError("A latent margin has no residuals, so against= does not apply.")
        columns = {
            "observed": np.nan,
            "fitted": np.where(self._fitted_is_open, np.nan, self.fitted),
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

    @property
    def n_starts_at_best(self) -> int:
        """How many of the `n_init` starts reached the best maximum."""
        return findings.n_at_best(self._fit)

    def _findings(self, thorough: bool = False) -> Iterator[Finding]:
        return findings.findings(self._fit, self._reported, thorough)

    def _spec(self, measure: Any, margins: Any) -> MeasureSpec:
        """Latent variables can be named, but are among the margins only if the model has them."""
        fit = self._fit
        is_default = margins is None or (isinstance(margins, str) and margins == "pairs")
        is_observed = is_default and not (margins is None and fit.statement.measures)
        return choose_spec(fit if is_observed else larger_fit(fit), measure, margins)

    def _measurement(self, spec: MeasureSpec) -> Measurement:
        fit = self._fit
        if any(axis >= len(fit.data.names) for axes in spec.margins for axis in axes):
            return _OfLatent(larger_fit(fit), spec)
        return _OfModel(fit, spec) if fit.hypothesis.explains_gaps else Measurement(fit, spec)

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
        parts["check of the starts and the saturated fit"] = partial(summary.on_starts, self)
        parts["check of expected counts"] = partial(summary.on_small_counts, self._fit)
        if not self._fit.likelihood.has_saturated:
            parts["table of tests"] = summary.no_tests
        if self._fit.hypothesis.explains_gaps:
            parts["MCAR test"] = summary.on_missingness
        return parts

    def _write_margins(self, draft: Draft) -> None:
        """A latent margin has no observed values, and only the full summary has room for it."""
        fit, observed = self._fit, []
        for spec in fit.statement.measures:
            measurement = self._measurement(spec)
            if not isinstance(measurement, _OfLatent):
                observed.append(spec)
            elif draft.full:
                frame = measurement.frame()[["fitted", "se"]]
                draft.add_frame(f"Fitted {spec.measure.name}", frame, "results.measure()")
        sections.margins(fit, observed, self._measurement, draft)
