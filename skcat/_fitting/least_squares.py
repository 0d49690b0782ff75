"""Weighted least squares (Grizzle, Starmer and Koch 1969): one step from a saturated fit."""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.first_stage import FirstStage, SingularCovarianceError, first_stage
from skcat._hypothesis.constraints import Constraints, any_atoms, constraints_of
from skcat._hypothesis.designs import MatrixDesign
from skcat._hypothesis.facial_set import facial_set
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import effective_df, linearise
from skcat._hypothesis.surface import Local, Surface
from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import Settings
from skcat._typing import Array


class LeastSquares(NamedTuple):
    """The linearised table, the table that it was linearised at, and the Wald test."""

    fitted: Distribution
    point: Distribution
    statistic: float
    df: int
    converged: bool = True
    # The constraints that cells of unknown size can meet at no cost.
    absorbed: int = 0
    # The estimate under no constraint, if that is not `point`.
    pooled: Distribution | None = None


def least_squares(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> LeastSquares:
    if hypothesis.joint is None and not counts.has_gaps:
        return _on_occupied_cells(hypothesis, counts)
    if not counts.has_gaps and len(counts.values) < hypothesis.n_cells // 100:
        raise SingularCovarianceError("a loglinear model takes the logarithm of empty cells")
    stage = first_stage(hypothesis, counts, settings)
    piece, support = hypothesis.whole, stage.point > 0
    if (facial_set(piece, support) != support).any():
        raise SingularCovarianceError("a loglinear model takes the logarithm of empty cells")
    point = Distribution.on(piece.space, stage.point)
    if hypothesis.blocks:
        constraints = constraints_of(hypothesis)
        _check_logarithms(constraints, constraints.features(point))
    absorbed, pooled = 0, None
    if hypothesis.is_loglinear and not counts.has_gaps:
        move = _loglinear_move(hypothesis, stage.point)
        statistic = float(move @ stage.information.times(move))
    else:
        move, statistic, n_flat = _on_surface(hypothesis, stage)
        absorbed = max(_count_flat(stage) - n_flat, 0)
        if stage.score is not None:
            # What is left under the saturated model is the patterns' disagreement, not misfit.
            saturated = hypothesis.saturated()
            free = stage.on(piece.space, saturated.whole.space)
            free_move, disagreement, _ = _on_surface(saturated, free)
            statistic -= disagreement
            pooled = Distribution.on(saturated.whole.space, free.point + free_move)
    fitted = Distribution.on(piece.space, stage.point + move)
    df = effective_df(hypothesis, point)
    return LeastSquares(fitted, point, max(statistic, 0.0), df, stage.converged, absorbed, pooled)


def _count_flat(stage: FirstStage) -> int:
    """The directions in which the first stage has no information."""
    diagonal, rows = stage.information
    unseen = (stage.point > 0) & (diagonal == 0)
    if rows is None or not unseen.any():
        return 0
    seen = (rows[:, unseen] != 0).astype(float)
    sums = seen if seen.shape[0] > seen.shape[1] else seen.T
    return int(unseen.sum()) - MatrixDesign(sums).restrict(np.ones(sums.shape[0], dtype=bool)).rank


def _check_logarithms(constraints: Constraints, features: Array) -> None:
    """An empty margin under a logarithm is harmless only if the model lets it be empty."""
    harmless = constraints.can_vanish(constraints.zero_atoms(features))
    if any(map(any_atoms, constraints.without(harmless).zero_atoms(features))):
        raise SingularCovarianceError("the measure takes the logarithm of an empty margin")


def _on_occupied_cells(hypothesis: Hypothesis, counts: Counts) -> LeastSquares:
    observed = Distribution(hypothesis.shape, counts)
    constraints = constraints_of(hypothesis)
    _check_logarithms(constraints, constraints.features(observed))
    linear = linearise(hypothesis, observed, observed)
    force, statistic = linear.least_squares()
    if np.isnan(statistic):
        raise SingularCovarianceError("a constraint that the data break has no observed variance")
    incidence = constraints.to_features(constraints.margins.incidence(counts.codes))
    fitted = Counts(counts.codes, counts.values * (1 + incidence.T @ force))
    return LeastSquares(Distribution(hypothesis.shape, fitted), observed, statistic, linear.df)


def _loglinear_move(hypothesis: Hypothesis, counts: Array) -> Array:
    piece, support = hypothesis.whole, counts > 0
    design = piece.basis_on(support).design
    logs = np.log(np.where(support, counts, 1.0)) - piece.offset
    move = counts * (design.apply(design.project(counts, logs)) - logs)
    if design.groups is not None:
        sums = (np.bincount(design.groups, values) for values in (move, counts))
        move -= counts * divide(*sums)[design.groups]
    return move


def _on_surface(hypothesis: Hypothesis, stage: FirstStage) -> tuple[Array, float, int]:
    """The change that meets the linearised model, its cost, and the model's flat directions."""
    point, information = stage.point, stage.information
    score = np.zeros(len(point)) if stage.score is None else stage.score
    surface = Surface(hypothesis, point > 0, information=information)
    local, move = Local(surface, point), np.zeros(len(point))
    if hypothesis.joint is not None:
        ratio = divide(surface.table(surface.params(point)), point)
        move = point * np.log(np.where(surface.support, ratio, 1.0))
    violation = surface.violation(point)
    move += point * local.change(local.restore(violation + local.violation_change(move)))
    if np.abs(violation + local.violation_change(move)).max(initial=0.0) > 1e-6:
        raise SingularCovarianceError("a constraint that the data break has no observed variance")
    root, flat = local.invert(local.precision(information))
    move += point * local.change(root @ (root.T @ local.gradient(score - information.times(move))))
    minimum = float(move @ (information.times(move) - 2 * score))
    return move, minimum, flat.shape[1] + surface.n_unseen
