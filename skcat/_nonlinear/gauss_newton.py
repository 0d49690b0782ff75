"""Fit predictors that lie on margins, or come with constraints, by the Gauss-Newton method.

Each step fits the hypothesis with every predictor linearised, by whichever solver suits that, and
moves the parameters towards the fit (Bergsma 1997, chapter 6). At a fixed point the conditions for
a maximum hold. The starts are the maxima found by fitting each predictor separately.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from skcat._cells.counts import Counts
from skcat._fitting.choice import maximise_likelihood
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._nonlinear.linearised import LinearisedPredictor, NonlinearSolution, linearise
from skcat._nonlinear.predictor import Response
from skcat._nonlinear.submodels import Submodel, submodels_of
from skcat._numerics.line_search import halvings
from skcat._numerics.restarts import ContradictionError
from skcat._numerics.settings import Settings
from skcat._typing import Array

# How many of a predictor's maxima are used as starts, and how far their losses must differ.
_MOST_STARTS = 3
_DISTINCT_LOSS = 1e-4
# The steps after which one start counts as stalled.
_MOST_STEPS = 60
# The linear fits are no more exact than this, so a smaller step is no step.
_LEAST_STEP = 1e-7
# The most that a step is lengthened to make up for slow convergence, and may move a log.
_LONGEST_STEP = 20.0
_LARGEST_MOVE = 3.0


def gauss_newton(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> NonlinearSolution:
    """The best fit from several starts."""
    submodels = submodels_of(hypothesis)
    maxima = {part.number: _separate_maxima(part, counts, settings) for part in submodels}
    best = {number: own[0] for number, own in maxima.items()}
    others = [best | {number: other} for number, own in maxima.items() for other in own[1:]]
    results = []
    finished: list[NonlinearSolution] = []
    for start in (best, *others):
        least_loss = min((result.losses[0] for result in finished), default=np.inf)
        with suppress(ContradictionError):
            results.append(_iterate(hypothesis, submodels, counts, settings, start, least_loss))
        # The loss of a start that stalled is that of a linear model, and proves nothing.
        finished = [result for result in results if result.converged or result.diverges]
    if not results:
        raise ContradictionError
    first, *rest = sorted(finished or results, key=lambda result: result.losses)
    losses = (loss for result in rest if result.converged for loss in result.losses)
    return replace(first, losses=(*first.losses, *losses))


def _separate_maxima(
    submodel: Submodel, counts: Counts, settings: Settings
) -> list[LinearisedPredictor]:
    fits = submodel.fits_alone(counts, replace(settings, verbose=0, max_iter=Settings.max_iter))
    distinct = fits[:1]
    for fit in fits:
        if fit.converged and fit.loss > distinct[-1].loss + _DISTINCT_LOSS:
            distinct.append(fit)
    return [fit.linearised(submodel.predictor) for fit in distinct[:_MOST_STARTS]]


def _iterate(
    hypothesis: Hypothesis,
    submodels: list[Submodel],
    counts: Counts,
    settings: Settings,
    predictors: dict[int, LinearisedPredictor],
    least_loss: float,
) -> NonlinearSolution:
    """The fit from one start, which is given up if it will not reach the `least_loss` so far."""
    inner_settings = replace(
        settings,
        n_init=1,
        verbose=0,
        tol=min(settings.tol, Settings.tol),
        persists=settings.persists and least_loss == np.inf,
    )
    length = 1.0
    last_residuals = None
    losses = []
    for n_iter in range(1, min(settings.max_iter, _MOST_STEPS) + 1):
        fit = maximise_likelihood(linearise(hypothesis, predictors), counts, inner_settings)
        losses.append(float(fit.fitted.total - counts.values @ fit.fitted.log_at(counts.codes)))
        responses = {part.number: part.response(fit.fitted) for part in submodels}
        residuals = np.concatenate(
            [_residuals(predictors[n], responses[n]) / responses[n].scale for n in predictors]
        )
        size = float(np.abs(residuals).max())
        settings.report("gauss-newton", n_iter, size)
        is_fixed_point = size <= max(inner_settings.tol, _LEAST_STEP)
        if last_residuals is None or is_fixed_point:
            length = 1.0
        else:
            length = _step_length(length, last_residuals, residuals)
        length = min(length, _LARGEST_MOVE / max(size, _LEAST_STEP))
        last_residuals = residuals
        predictors = {n: _step(predictors[n], responses[n], length) for n in predictors}
        if is_fixed_point or not fit.converged or _is_hopeless(losses, least_loss):
            break
    converged = is_fixed_point and fit.converged
    if n_iter < settings.max_iter:
        for part in submodels:
            last = predictors[part.number]
            predictors[part.number] = replace(last, diverges=part.diverges(last, converged))
    diverges = any(each.diverges for each in predictors.values())
    return NonlinearSolution(
        hypothesis=linearise(hypothesis, predictors),
        fitted=fit.fitted,
        solver="gauss-newton",
        converged=converged and not diverges,
        n_iter=n_iter,
        losses=(losses[-1],),
        diverges=diverges,
        predictors=predictors,
    )


def _is_hopeless(losses: list[float], least_loss: float) -> bool:
    """Whether a start would not catch up even if every step gained as much as its last two."""
    if len(losses) < 3:
        return False
    return losses[-1] - _MOST_STEPS * np.abs(np.diff(losses[-3:])).max() > least_loss


def _residuals(linear: LinearisedPredictor, response: Response) -> Array:
    """How far the predictor is from a linear fit's `response`."""
    return np.where(response.support, response.values - linear.predictor.values(linear.params), 0.0)


def _step_length(previous: float, last: Array, residuals: Array) -> float:
    """The multiple of a step that the last two suggest (Barzilai and Borwein 1988).

    Steps that grow are leaving a saddle point, and are taken as they are.
    """
    change = last - residuals
    if (along := float(last @ change)) <= 0:
        return 1.0
    return min(previous * along / float(change @ change), _LONGEST_STEP)


def _step(linear: LinearisedPredictor, response: Response, length: float) -> LinearisedPredictor:
    """Move the parameters by `length` times the step that reaches `response` to first order."""
    predictor = linear.predictor
    design = predictor.design_at(linear.params)
    root = design.information_root(response.support.astype(float))
    step = length * (root @ (root.T @ design.totals(_residuals(linear, response))))
    trials = (linear.params + each for each in halvings(step))
    in_domain = (trial for trial in trials if np.isfinite(predictor.values(trial)).all())
    params = next(in_domain, linear.params)
    has_same_support = np.array_equal(response.support, linear.response.support)
    inner = linear.inner if has_same_support else predictor.on(response.support)
    # Linear terms are free in every linear fit, so they follow the response and not the step.
    params = inner.normalised(params, response.on_support())
    return LinearisedPredictor(predictor, inner, params, response)
