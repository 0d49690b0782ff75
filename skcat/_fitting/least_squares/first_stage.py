"""Unconstrained estimates, with their information, for weighted least squares to start from."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skcat._cells.counts import Counts, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._cells.margins import Margins
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._likelihood.likelihood import Likelihood
from skcat._limits import CONSTRAINTS
from skcat._numerics.keys import gap_patterns
from skcat._numerics.linear_algebra import diagonal_blocks, divide
from skcat._typing import Array, Axes
from skcat.measures._functions import Affine, Function

# A variance below this share of the largest is rounding, even if the largest is below this floor.
_NO_VARIANCE, _LEAST_SCALE = 1e-11, 1e-12


class SingularCovarianceError(ValueError):
    """Raised with the cause."""

    @property
    def finding(self) -> str:
        return f"The observed covariance matrix is singular: {self.args[0]}."

    def __str__(self) -> str:
        return (
            f"{self.finding} This method has to invert it; maximum likelihood does not, so use "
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


def from_saturated_fit(hypothesis: Hypothesis, likelihood: Likelihood) -> FirstStage:
    table, space = likelihood.saturated.fitted, hypothesis.whole.space
    return FirstStage(table.margins(space), likelihood.information(table, space))


def by_pattern(hypothesis: Hypothesis, likelihood: Likelihood) -> FirstStage:
    """Each pattern is a population of its own, which estimates the measures that it observes."""
    strata, space, counts = hypothesis.strata, hypothesis.whole.space, likelihood.counts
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
    """Whether `by_pattern` takes all of a pattern's probabilities, and not just some measures."""
    blocks = hypothesis.blocks
    return hypothesis.joint is not None or not blocks or any(block.pooled for block in blocks)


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
        values, slopes = [], []
        for (_, function, on_counts), p in zip(
            measures, np.split(probabilities, margins.starts[1:-1]), strict=True
        ):
            scale = total if on_counts else 1.0
            values.append(function.value(scale * p[None])[0])
            jacobian = scale * function.jacobian(scale * p[None])[0]
            jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
            slopes.append(jacobian - (jacobian @ p)[:, None])
        return np.concatenate(values), linalg.block_diag(*slopes)

    rows, targets = [], []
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
