"""Weighted least squares (Grizzle, Starmer and Koch 1969): one step from a saturated fit."""

from collections.abc import Callable

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._fitting.least_squares.first_stage import FirstStage, SingularCovarianceError
from skcat._fitting.solution import LeastSquares
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.compiled.parametrisation import Linearisation, Parametrisation
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.ranks import effective_df, linearise, may_repeat_on_model
from skcat._likelihood.likelihood import Likelihood
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array

FindStage = Callable[[Hypothesis, Likelihood], FirstStage]
FindTable = Callable[[], Distribution | None]

# A linear step meets the constraints to this, unless one of them has no variance.
_UNMET = 1e-6
_LOG_OF_EMPTY = "a loglinear model takes the logarithm of empty cells"
_NO_VARIANCE = "a constraint that the data break has no observed variance"


def least_squares(
    hypothesis: Hypothesis,
    likelihood: Likelihood,
    find_stage: FindStage,
    on_model: FindTable | None = None,
) -> LeastSquares:
    """Linearise the model at the first stage, and take the nearest table that meets it.

    `on_model` finds a table that meets the model. The model is linearised there instead if its
    constraints repeat each other only where they hold.
    """
    if likelihood.is_complete and hypothesis.joint is None:
        return _on_occupied_cells(hypothesis, likelihood.counts, on_model)
    # A table this sparse is refused before its cells are listed.
    if likelihood.is_complete and len(likelihood.counts.values) < hypothesis.n_cells // 100:
        raise SingularCovarianceError(_LOG_OF_EMPTY)
    stage, space = find_stage(hypothesis, likelihood), hypothesis.whole.space
    if (facial_set(hypothesis.whole, stage.point > 0) != (stage.point > 0)).any():
        raise SingularCovarianceError(_LOG_OF_EMPTY)
    start = Distribution.on(space, stage.point)
    if hypothesis.blocks:
        _check_logarithms(hypothesis, start)
    point, df = _where_to_linearise(hypothesis, start, effective_df(hypothesis, start), on_model)
    if likelihood.is_complete and hypothesis.is_loglinear:
        move = _loglinear_move(hypothesis, stage.point)
        statistic, absorbed = float(move @ stage.information.times(move)), 0
    else:
        move, statistic, n_flat = _on_surface(hypothesis, stage, point.margins(space))
        absorbed = max(_count_flat(stage) - n_flat, 0)
    fitted = Distribution.on(space, stage.point + move)
    step = LeastSquares(fitted, point, statistic, df, absorbed=absorbed)
    if stage.score is None:
        saturated = likelihood.saturated
        return step._replace(
            statistic=max(statistic, 0.0), converged=saturated.converged, saturated=saturated
        )
    return _less_disagreement(step, hypothesis, stage)


def _less_disagreement(
    step: LeastSquares, hypothesis: Hypothesis, stage: FirstStage
) -> LeastSquares:
    """What is left under the saturated model is the patterns' disagreement, not misfit."""
    saturated = hypothesis.saturated()
    free = stage.on(hypothesis.whole.space, saturated.whole.space)
    move, disagreement, _ = _on_surface(saturated, free, free.point)
    return step._replace(
        statistic=max(step.statistic - disagreement, 0.0),
        pooled=Distribution.on(saturated.whole.space, free.point + move),
        information=stage.information,
    )


def _where_to_linearise(
    hypothesis: Hypothesis, start: Distribution, df: int, on_model: FindTable | None
) -> tuple[Distribution, int]:
    """`start`, where `df` constraints bind, or a table on the model where fewer do."""
    if on_model is None or df < 2 or not may_repeat_on_model(hypothesis, start):
        return start, df
    table = on_model()
    if table is None or table.is_negative or (fewer := effective_df(hypothesis, table)) >= df:
        return start, df
    if table.count_positive() != start.count_positive():
        raise SingularCovarianceError("the constraints repeat each other, and some cells are empty")
    return table, fewer


def _count_flat(stage: FirstStage) -> int:
    """The directions in which the first stage has no information."""
    diagonal, rows = stage.information
    unseen = (stage.point > 0) & (diagonal == 0)
    if rows is None or not unseen.any():
        return 0
    seen = (rows[:, unseen] != 0).astype(float)
    sums = seen if seen.shape[0] > seen.shape[1] else seen.T
    return int(unseen.sum()) - MatrixDesign(sums).restrict(np.ones(sums.shape[0], dtype=bool)).rank


def _check_logarithms(hypothesis: Hypothesis, table: Distribution) -> None:
    """An empty margin under a logarithm is harmless only if the model lets it be empty."""
    constraints = constraints_of(hypothesis)
    features = constraints.features(table)
    harmless = constraints.can_vanish(constraints.zero_atoms(features))
    if constraints.without(harmless).zero_atoms(features).any():
        raise SingularCovarianceError("the measure takes the logarithm of an empty margin")


def _on_occupied_cells(
    hypothesis: Hypothesis, counts: Counts, on_model: FindTable | None
) -> LeastSquares:
    observed, constraints = Distribution(hypothesis.shape, counts), constraints_of(hypothesis)
    _check_logarithms(hypothesis, observed)
    linear = linearise(hypothesis, observed, observed)
    point, df = _where_to_linearise(hypothesis, observed, linear.df, on_model)
    if point is not observed:
        linear = linearise(hypothesis, point, observed)
    force, statistic = linear.least_squares(constraints.features(observed))
    if np.isnan(statistic):
        raise SingularCovarianceError(_NO_VARIANCE)
    incidence = constraints.to_features(constraints.margins.incidence(counts.codes))
    fitted = Counts(counts.codes, counts.values * (1 + incidence.T @ force))
    return LeastSquares(Distribution(hypothesis.shape, fitted), point, statistic, df)


def _loglinear_move(hypothesis: Hypothesis, counts: Array) -> Array:
    piece, support = hypothesis.whole, counts > 0
    design = piece.basis_on(support).design
    logs = np.log(np.where(support, counts, 1.0)) - piece.offset
    move = counts * (design.apply(design.project(counts, logs)) - logs)
    if design.groups is not None:
        sums = (np.bincount(design.groups, values) for values in (move, counts))
        move -= counts * divide(*sums)[design.groups]
    return move


def _on_surface(
    hypothesis: Hypothesis, stage: FirstStage, point: Array
) -> tuple[Array, float, int]:
    """The change from the first stage that meets the model, as linearised at `point`.

    Also its cost, and the number of the model's directions that have no information.
    """
    information = stage.information
    score = np.zeros(len(point)) if stage.score is None else stage.score
    parametrisation = Parametrisation(hypothesis, point > 0, information=information, table=point)
    local, table = Linearisation(parametrisation, point), stage.point
    if hypothesis.joint is not None:
        ratio = divide(parametrisation.table(parametrisation.params(point)), point)
        table = point * (1 + np.log(np.where(parametrisation.support, ratio, 1.0)))

    def violation_at(table: Array) -> Array:
        return parametrisation.violation(point) + local.violation_change(table - point)

    table = table + point * local.change(local.restore(violation_at(table)))
    if np.abs(violation_at(table)).max(initial=0.0) > _UNMET:
        raise SingularCovarianceError(_NO_VARIANCE)
    root, flat = local.invert(local.precision(information))
    move = table - stage.point
    move += point * local.change(root @ (root.T @ local.gradient(score - information.times(move))))
    minimum = float(move @ (information.times(move) - 2 * score))
    return move, minimum, flat.shape[1] + parametrisation.n_unseen
