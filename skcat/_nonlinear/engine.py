"""The engine of models with a nonlinear predictor."""

from collections.abc import Sequence

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.fit import Fit
from skcat._inference.nested import fitted_as_in
from skcat._likelihood.observations import Observations
from skcat._nonlinear.diagnostics import check_regular
from skcat._nonlinear.gauss_newton import gauss_newton
from skcat._nonlinear.linearised import NonlinearSolution, NormalisedParameters, linearise
from skcat._nonlinear.newton import fit_predictor
from skcat._nonlinear.results import MultiplicativeResults, NonlinearResults
from skcat._nonlinear.statement import match_dimensions, multiplicative_terms
from skcat._nonlinear.submodels import submodels_of
from skcat._numerics.settings import Settings
from skcat._results.engine import LinearEngine
from skcat._results.reported import Estimates
from skcat._results.results import Results
from skcat._typing import Array


class NonlinearEngine(LinearEngine):
    name = "log-multiplicative terms or other nonlinear predictors"

    def solve(
        self, hypothesis: Hypothesis, counts: Counts, settings: Settings, start: Distribution | None
    ) -> NonlinearSolution:
        _check_settings(settings)
        fit = gauss_newton if hypothesis.blocks else _fit_joint_part
        return fit(hypothesis, counts, settings)

    def parameters(self, fit: Fit) -> Estimates:
        return NormalisedParameters(fit, super().parameters(fit))

    def align(self, fit: Fit, names: Sequence[str], values: Array, like: Array) -> Array:
        order, signs = match_dimensions(fit.statement, names, values, like)
        return signs * values[order]

    def with_parameter(self, fit: Fit, place: int, value: float) -> Hypothesis:
        raise ValueError(
            "The parameters of a nonlinear predictor have no score or profile intervals, since "
            "they are identified only after the fit. Use results.bootstrap(), or "
            "results.estimate for a measure of the fitted table."
        )

    def results(self, fit: Fit) -> Results:
        has_scores = bool(multiplicative_terms(fit.statement))
        return MultiplicativeResults(fit) if has_scores else NonlinearResults(fit)

    def check_nested(self, wider: Fit, restricted: Fit) -> None:
        super().check_nested(wider, restricted)
        table = fitted_as_in(restricted, wider) or wider.fitted
        check_regular(wider.statement.hypothesis, table)


def _fit_joint_part(
    hypothesis: Hypothesis, counts: Counts, settings: Settings
) -> NonlinearSolution:
    (submodel,) = submodels_of(hypothesis)
    whole = hypothesis.whole
    data = Observations.of(whole.space, counts)
    best, *rest = fit_predictor(submodel.predictor, whole.allowed, data, settings)
    predictors = {0: best.linearised(submodel.predictor)}
    return NonlinearSolution(
        hypothesis=linearise(hypothesis, predictors),
        fitted=Distribution.on(whole.space, best.table),
        solver="newton",
        converged=best.converged,
        n_iter=best.n_iter,
        losses=(best.loss, *(max(fit.loss, best.loss) for fit in rest if fit.converged)),
        diverges=best.diverges,
        predictors=predictors,
    )


def _check_settings(settings: Settings) -> None:
    if settings.method != "ml":
        raise ValueError(
            "Log-multiplicative terms and other nonlinear predictors are fitted by maximum "
            f'likelihood, not by method="{settings.method}". Use method="ml".'
        )
    if settings.solver == "ipf":
        raise ValueError('solver="ipf" cannot fit a nonlinear predictor. Use solver="auto".')
