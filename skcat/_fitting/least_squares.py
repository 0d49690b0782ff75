"""Weighted least squares (Grizzle, Starmer and Koch 1969).

A first stage estimates the table under no constraint, with its information. The model is then
linearised there, and one step goes to the nearest table that meets it. With gaps, the first stage
is either the saturated ML fit or a separate sample for each pattern (Koch, Imrey and Reinfurt
1972).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skcat._cells.counts import Counts, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information, Margins
from skcat._fitting.solution import LeastSquares
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.compiled.parametrisation import Linearisation, Parametrisation
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.ranks import effective_df, linearise, may_repeat_on_model
from skcat._likelihood.likelihood import Likelihood
from skcat._limits import CONSTRAINTS
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import diagonal_blocks, divide
from skcat._typing import Array, Axes
from skcat.measures._functions import Affine, Function

# A variance below this share of the largest is rounding, even if the largest is below this floor.
_NO_VARIANCE = 1e-11
_LEAST_SCALE = 1e-12

# A linear step meets the constraints to this tolerance, unless one of them has no variance.
_UNMET = 1e-6
_LOG_OF_EMPTY = "a loglinear model takes the logarithm of empty cells"
_CONSTANT_CONSTRAINT = "a constraint that the data break has no observed variance"


class SingularCovarianceError(ValueError):
    """The covariance that least squares must invert is singular. The argument is the cause."""

    @property
    def reason(self) -> str:
        return f"The observed covariance matrix is singular: {self.args[0]}."

    def __str__(self) -> str:
        return (
            f"{self.reason} This method has to invert it; maximum likelihood does not, so use "
            'method="ml".'
        )


class FirstStage(NamedTuple):
    """Minimise δᵀ(information)δ − 2 scoreᵀδ, where the table is `point` + δ.

    The score is None if `point` is the minimum already.
    """

    point: Array
    information: Information
    score: Array | None = None

    def on(self, source: Margins, target: Margins) -> "FirstStage":
        """The same, for another order or selection of the listed cells."""
        pick = source.selection(target)
        score = None if self.score is None else self.score @ pick
        return FirstStage(self.point @ pick, self.information.on(source, target), score)


FindTable = Callable[[], Distribution | None]


def _from_saturated_fit(hypothesis: Hypothesis, likelihood: Likelihood) -> FirstStage:
    table = likelihood.saturated.fitted
    space = hypothesis.whole.space
    return FirstStage(table.margins(space), likelihood.information(table, space))


def _from_patterns(hypothesis: Hypothesis, likelihood: Likelihood) -> FirstStage:
    """Each pattern is a population of its own, which estimates the measures that it observes."""
    strata = hypothesis.strata
    space = hypothesis.whole.space
    counts = likelihood.counts
    complete = space.tabulate(counts.complete)
    cells = np.flatnonzero(complete)
    codes = space.cell_codes(cells)
    stratum = strata.locate(codes)
    share = divide(np.bincount(stratum, complete[cells], len(strata)), hypothesis.totals)
    if not share.all():
        raise SingularCovarianceError("a stratum, or the whole sample, has no complete cases")
    point = np.zeros(len(complete))
    point[cells] = complete[cells] / share[stratum]
    diagonal = np.zeros(len(complete))
    diagonal[cells] = share[stratum] / point[cells]
    # The partial rows tell of the strata's totals too, which matters under Poisson sampling.
    entries = np.sqrt((1 - share).clip(0.0) / hypothesis.totals)[stratum], (stratum, cells)
    rows = [sparse.csr_array(entries, shape=(len(strata), len(point)))]
    targets = [np.zeros(len(strata))]
    select = sparse.eye_array(len(point), format="csr")[cells]
    base = Distribution(hypothesis.shape, Counts(codes, point[cells]))
    for observed, members in gap_patterns(counts.codes):
        measures = _measures_of(hypothesis, observed)
        if measures:
            margins = Margins(strata, tuple(axes for axes, _, _ in measures))
            whitened, target = _pattern_rows(
                hypothesis, measures, margins, counts.select(members), base
            )
            if len(observed) < len(hypothesis.shape):
                rows.append(whitened @ margins.incidence(codes) @ select)
                targets.append(target)
    stacked = sparse.vstack(rows, format="csr")
    return FirstStage(point, Information(diagonal, stacked), stacked.T @ np.concatenate(targets))


Measured = tuple[Axes, Function, bool]


def uses_whole_patterns(hypothesis: Hypothesis) -> bool:
    """Whether a pattern's sample estimates all its probabilities, and not just some measures."""
    return not hypothesis.is_marginal or any(block.pooled for block in hypothesis.blocks)


def _measures_of(hypothesis: Hypothesis, observed: Axes) -> list[Measured]:
    """The model's measures within a pattern; for a model of cells, the pattern's probabilities."""
    if not uses_whole_patterns(hypothesis):
        return [
            (axes, function, block.on_counts)
            for block in hypothesis.blocks
            for axes, function in zip(block.margins, block.functions, strict=True)
            if set(axes).issubset(observed)
        ]
    axes = tuple(axis for axis in observed if axis not in hypothesis.strata.axes)
    size = count_cells(hypothesis.shape, axes)
    CONSTRAINTS.check(size, "Weighted least squares by pattern", 'Use method="ml".')
    # Empty complete cells are judged by the model's own constraints, not here.
    return [(axes, Affine(np.eye(size)), False)] if len(observed) < len(hypothesis.shape) else []


def _pattern_rows(
    hypothesis: Hypothesis,
    measures: list[Measured],
    margins: Margins,
    own: Counts,
    base: Distribution,
) -> tuple[sparse.csr_array, Array]:
    """One pattern's measures, whitened: their slopes at `base`, and their distance from it."""
    strata = hypothesis.strata
    sizes = strata.totals(own)
    pattern = Distribution(hypothesis.shape, Counts(np.maximum(own.codes, 0), own.values))
    possible = Distribution.uniform(strata, np.ones(len(strata)), hypothesis.zeros)
    tables = [f.margins(margins).reshape(len(strata), -1) for f in (pattern, base, possible)]
    moments = [
        diagonal_blocks(f.moments(margins, margins), len(strata)) for f in (pattern, possible)
    ]

    def evaluate(probabilities: Array, total: float) -> tuple[Array, Array]:
        values = []
        slopes = []
        for (_, function, on_counts), p in zip(
            measures, np.split(probabilities, margins.starts[1:-1]), strict=True
        ):
            scale = total if on_counts else 1.0
            values.append(function.value(scale * p[None])[0])
            jacobian = scale * function.jacobian(scale * p[None])[0]
            jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
            slopes.append(jacobian - (jacobian @ p)[:, None])
        return np.concatenate(values), linalg.block_diag(*slopes)

    rows = []
    targets = []
    for s, total in enumerate(hypothesis.totals):
        if not sizes[s]:
            rows.append(np.zeros((0, margins.width)))
            continue
        values, slopes = evaluate(tables[0][s] / sizes[s], total)
        centre, base_slopes = evaluate(tables[1][s] / total, total)
        variances, vectors = np.linalg.eigh(slopes @ moments[0][s] @ slopes.T / sizes[s] ** 2)
        varies = variances > _NO_VARIANCE * max(variances[-1], _LEAST_SCALE)
        generic = evaluate(0.9 * tables[0][s] / sizes[s] + 0.1 * tables[2][s], total)[1]
        rank = np.linalg.matrix_rank(generic @ moments[1][s] @ generic.T, rtol=1e-11)
        if varies.sum() < rank or not np.isfinite(values - centre).all():
            gaps = int((own.codes[0] < 0).sum())
            who = f"a pattern with {gaps} missing variable(s)" if gaps else "the complete cases"
            raise SingularCovarianceError(f"too few different responses occur among {who}")
        root = (vectors[:, varies] / np.sqrt(variances[varies])).T
        rows.append(root @ base_slopes / total)
        targets.append(root @ (values - centre))
    return sparse.csr_array(sparse.block_diag(rows)), np.concatenate(targets)


def least_squares(
    hypothesis: Hypothesis,
    likelihood: Likelihood,
    on_model: FindTable | None = None,
    by_pattern: bool = False,
) -> LeastSquares:
    """Linearise the model at the first stage, and take the nearest table that meets it.

    `on_model` finds a table that meets the model. The model is linearised there instead if its
    constraints repeat each other only where they hold. With gaps, the first stage is the
    saturated fit unless `by_pattern`.
    """
    if likelihood.is_complete and hypothesis.joint is None:
        return _on_occupied_cells(hypothesis, likelihood.counts, on_model)
    # A table this sparse is refused before its cells are listed.
    if likelihood.is_complete and len(likelihood.counts.values) < hypothesis.n_cells // 100:
        raise SingularCovarianceError(_LOG_OF_EMPTY)
    by_pattern = by_pattern and not likelihood.is_complete
    stage = (_from_patterns if by_pattern else _from_saturated_fit)(hypothesis, likelihood)
    space = hypothesis.whole.space
    if (facial_set(hypothesis.whole, stage.point > 0) != (stage.point > 0)).any():
        raise SingularCovarianceError(_LOG_OF_EMPTY)
    start = Distribution.on(space, stage.point)
    if hypothesis.blocks:
        _check_logarithms(hypothesis, start)
    point, df = _where_to_linearise(hypothesis, start, effective_df(hypothesis, start), on_model)
    if likelihood.is_complete and hypothesis.is_loglinear:
        move = _loglinear_move(hypothesis, stage.point)
        statistic = float(move @ stage.information.times(move))
        absorbed = 0
    else:
        move, statistic, n_unidentified = _constrained_step(hypothesis, stage, point.margins(space))
        absorbed = max(_n_unidentified(stage) - n_unidentified, 0)
    fitted = Distribution.on(space, stage.point + move)
    step = LeastSquares(fitted, point, statistic, df, absorbed=absorbed)
    if stage.score is None:
        saturated = likelihood.saturated
        return step._replace(
            statistic=max(statistic, 0.0), converged=saturated.converged, saturated=saturated
        )
    return _without_heterogeneity(step, hypothesis, stage)


def _without_heterogeneity(
    step: LeastSquares, hypothesis: Hypothesis, stage: FirstStage
) -> LeastSquares:
    """What is left under the saturated model is heterogeneity of the patterns, not misfit."""
    saturated = hypothesis.saturated()
    free = stage.on(hypothesis.whole.space, saturated.whole.space)
    move, heterogeneity, _ = _constrained_step(saturated, free, free.point)
    return step._replace(
        statistic=max(step.statistic - heterogeneity, 0.0),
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


def _n_unidentified(stage: FirstStage) -> int:
    """The directions in which the first stage has no information."""
    diagonal, rows = stage.information
    uninformed = (stage.point > 0) & (diagonal == 0)
    if rows is None or not uninformed.any():
        return 0
    seen = (rows[:, uninformed] != 0).astype(float)
    sums = seen if seen.shape[0] > seen.shape[1] else seen.T
    return (
        int(uninformed.sum()) - MatrixDesign(sums).restrict(np.ones(sums.shape[0], dtype=bool)).rank
    )


def _check_logarithms(hypothesis: Hypothesis, table: Distribution) -> None:
    """An empty margin under a logarithm is harmless only if the model lets it be empty."""
    constraints = constraints_of(hypothesis)
    features = constraints.features(table)
    harmless = constraints.can_vanish(constraints.zero_cell_sums(features))
    if constraints.without(harmless).zero_cell_sums(features).any():
        raise SingularCovarianceError("the measure takes the logarithm of an empty margin")


def _on_occupied_cells(
    hypothesis: Hypothesis, counts: Counts, on_model: FindTable | None
) -> LeastSquares:
    observed = Distribution(hypothesis.shape, counts)
    constraints = constraints_of(hypothesis)
    _check_logarithms(hypothesis, observed)
    linear = linearise(hypothesis, observed, observed)
    point, df = _where_to_linearise(hypothesis, observed, linear.df, on_model)
    if point is not observed:
        linear = linearise(hypothesis, point, observed)
    multipliers, statistic = linear.least_squares(constraints.features(observed))
    if np.isnan(statistic):
        raise SingularCovarianceError(_CONSTANT_CONSTRAINT)
    incidence = constraints.to_features(constraints.margins.incidence(counts.codes))
    fitted = Counts(counts.codes, counts.values * (1 + incidence.T @ multipliers))
    return LeastSquares(Distribution(hypothesis.shape, fitted), point, statistic, df)


def _loglinear_move(hypothesis: Hypothesis, counts: Array) -> Array:
    component = hypothesis.whole
    support = counts > 0
    design = component.basis_on(support).design
    logs = np.log(np.where(support, counts, 1.0)) - component.offset
    move = counts * (design.apply(design.project(counts, logs)) - logs)
    if design.groups is not None:
        sums = (np.bincount(design.groups, values) for values in (move, counts))
        move -= counts * divide(*sums)[design.groups]
    return move


def _constrained_step(
    hypothesis: Hypothesis, stage: FirstStage, point: Array
) -> tuple[Array, float, int]:
    """The change from the first stage that meets the model, as linearised at `point`.

    It also returns the minimised criterion, and the number of unidentified parameters.
    """
    information = stage.information
    score = np.zeros(len(point)) if stage.score is None else stage.score
    parametrisation = Parametrisation(hypothesis, point > 0, information=information, table=point)
    local = Linearisation(parametrisation, point)
    table = stage.point
    if hypothesis.joint is not None:
        ratio = divide(parametrisation.table(parametrisation.params(point)), point)
        table = point * (1 + np.log(np.where(parametrisation.support, ratio, 1.0)))

    def violation_at(table: Array) -> Array:
        return parametrisation.violation(point) + local.violation_change(table - point)

    table = table + point * local.change(local.restore(violation_at(table)))
    if np.abs(violation_at(table)).max(initial=0.0) > _UNMET:
        raise SingularCovarianceError(_CONSTANT_CONSTRAINT)
    root, null = local.invert(local.precision(information))
    move = table - stage.point
    move += point * local.change(root @ (root.T @ local.gradient(score - information.times(move))))
    minimum = float(move @ (information.times(move) - 2 * score))
    return move, minimum, null.shape[1] + parametrisation.n_uninformed
