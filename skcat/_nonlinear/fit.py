"""Choose how to fit a log-multiplicative hypothesis, and state the estimate as a linear one's."""

from dataclasses import dataclass

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._likelihood.observations import Observations
from skcat._nonlinear.newton import fit_predictor
from skcat._nonlinear.relinearise import fit_by_linear_fits
from skcat._nonlinear.tangent import Tangent, sites_of, with_designs
from skcat._numerics.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiplicativeSolution(Solution):
    """Its hypothesis is the linear one of the `tangents`, which are keyed by their sites."""

    tangents: dict[int, Tangent]


def fit_multiplicative(
    hypothesis: Hypothesis, counts: Counts, settings: Settings
) -> MultiplicativeSolution:
    _check(hypothesis, settings)
    sites = sites_of(hypothesis)
    if hypothesis.blocks:
        best, losses = fit_by_linear_fits(hypothesis, sites, counts, settings)
        fitted, tangents, solver = best.fitted, best.tangents, "linear fits in turn"
        converged, n_iter = best.converged, best.n_iter
    else:
        piece = hypothesis.whole
        data = Observations.of(piece.space, counts)
        first, *rest = fit_predictor(sites[0].predictor, piece.allowed, data, settings)
        fitted, tangents = Distribution.on(piece.space, first.table), {0: first.tangent()}
        solver, converged, n_iter = "newton", first.converged, first.n_iter
        losses = (first.loss, *(max(each.loss, first.loss) for each in rest if each.converged))
    linear = with_designs(hypothesis, {number: each.design for number, each in tangents.items()})
    runs_off = any(tangent.runs_off for tangent in tangents.values())
    return MultiplicativeSolution(
        linear, fitted, solver, converged, n_iter, losses, runs_off=runs_off, tangents=tangents
    )


def _check(hypothesis: Hypothesis, settings: Settings) -> None:
    if settings.method != "ml":
        raise ValueError(
            f'Log-multiplicative terms are fitted by maximum likelihood, not by method="'
            f'{settings.method}". Use method="ml".'
        )
    if settings.solver == "ipf":
        raise ValueError('solver="ipf" cannot estimate scores or strengths. Use solver="auto".')
