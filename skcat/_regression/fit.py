"""One fit from its rows to its estimates, with what is needed to report it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcat._formula.covariate_design import CovariateDesign
from skcat._formula.covariate_terms import CovariateTerms
from skcat._numerics.variance import Variance
from skcat._regression.independence import IndependenceFit
from skcat._regression.methods import FitOptions, estimate
from skcat._regression.model import AnswerModel
from skcat._regression.panel import Panel
from skcat._regression.panel_model import PanelModel, RegressionEstimate
from skcat._regression.rows import Roles, Rows, check_serial_times
from skcat._regression.survey import RegressionSurvey, SubjectSample
from skcat._typing import Array
from skcat.measures._measure import Measure

# A parameter with more than this share of its direction among the flat ones has no estimate.
_FLAT_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """`start` is the fit under independence, and `estimate` the one that was asked for."""

    formula: str
    roles: Roles
    rows: Rows
    model: AnswerModel
    panel_model: PanelModel
    options: FitOptions  # with no association if no subject has two answers
    variance: Variance
    start: IndependenceFit
    estimate: RegressionEstimate
    sample: SubjectSample

    @property
    def panel(self) -> Panel:
        return self.panel_model.panel

    @property
    def n_subjects(self) -> float:
        return self.sample.n_subjects(self.panel)

    @property
    def has_likelihood(self) -> bool:
        """Whether the estimate maximises the likelihood of the answers."""
        return self.sample.is_simple and (self.options.method == "ml" or self.panel.largest == 1)

    @property
    def has_score_test(self) -> bool:
        """It needs the expected information, which a likelihood with an association lacks."""
        return self.options.method == "gee" or self.estimate.association is None

    def refit(self, panel_model: PanelModel, model: AnswerModel | None = None) -> "RegressionFit":
        """The same method on other answers or another predictor, whose labels `model` has."""
        model = model or self.model
        start, found = estimate(
            panel_model, model.overall, model.measure.ordinal, self.options, self.variance
        )
        return replace(self, model=model, panel_model=panel_model, start=start, estimate=found)

    @cached_property
    def params(self) -> Array:
        """The named parameters; NaN for one with no finite, unique estimate."""
        return np.where(self.is_unbounded, np.nan, self.model.to_named @ self.estimate.params)

    @cached_property
    def probabilities(self) -> Array:
        """The fitted probabilities of the panel's rows."""
        return self.panel_model.probabilities(self.estimate.params)

    @cached_property
    def is_unbounded(self) -> Array:
        """True for each named parameter that separation leaves with no finite, unique estimate."""
        return self.is_flat(self.model.to_named)

    def is_flat(self, directions: Array) -> Array:
        """Whether each row, as a function of the parameters, changes where the likelihood won't."""
        if not self.start.flat.size:
            return np.zeros(directions.shape[:-1], dtype=bool)
        along = np.linalg.norm(directions @ self.start.flat, axis=-1)
        return along > _FLAT_SHARE * np.linalg.norm(directions @ self.start.free, axis=-1)


def fit_regression(
    formula: str,
    terms: CovariateTerms,
    roles: Roles,
    rows: Rows,
    measure: Measure,
    asked: FitOptions,
    survey: RegressionSurvey | None,
) -> RegressionFit:
    # Knots and centres follow the rows' frequencies, and not a survey's weights.
    frequencies = rows.weights
    if survey:
        rows, sample_of = survey.weighted(rows, roles, asked.association)
    # Without subjects each trial is independent, so a row's count is only a frequency.
    counts = rows.counts if roles.subject else None
    n_categories = len(rows.response.labels)
    panel = Panel(
        rows.response.codes, n_categories, rows.subjects, rows.times, rows.weights, counts
    )
    options = asked if panel.largest > 1 else replace(asked, association="independence")
    options.check(panel, measure.ordinal)
    if options.association == "ar1":
        check_serial_times(rows, str(roles.time))
    design = CovariateDesign(terms, rows.covariates, frequencies, rows.declared)
    model = AnswerModel(measure, options.link, design, rows, panel)
    panel_model = PanelModel(panel, model.predictor, model.inverse)
    sample: SubjectSample
    variance: Variance
    if survey:
        sample = sample_of(panel)
        variance = panel.sampling = sample.variance
    else:
        sample = SubjectSample()
        variance = options.variance(panel, model.predictor.n_params)
    start, found = estimate(panel_model, model.overall, measure.ordinal, options, variance)
    return RegressionFit(
        formula, roles, rows, model, panel_model, options, variance, start, found, sample
    )
