"""Extrapolate a model's formulas to strata that its data lacked.

Each formula is stated again on the old strata and the new together. The fitted values in the old
ones fix some combinations of its parameters, which leaves equations for each new stratum's table.
Where those equations have one solution, that is the stratum's distribution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skcat._cells.counts import count_cells
from skcat._cells.distribution import Distribution, possible_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block
from skcat._inference.fit import Fit
from skcat._inference.statement import Extension
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import IN_MEMORY, divide, row_batches, times
from skcat._table import TableData
from skcat._typing import Array, Axes, Sparse
from skcat.measures._arithmetic import dot, quiet
from skcat.measures._functions import Function, LogContrast

# Columns have unit length, so a shorter combination of them is zero, as in the formula's design.
_ALIASED = 1e-11
# A direction this small, beside the terms that make it up, is rounding error.
_NEGLIGIBLE = 1e-8
# Newton's method stops at a step this short, and has a solution if the error is then this small.
_STEP_TOLERANCE = 1e-10
_ERROR_TOLERANCE = 1e-6
_MOST_STEPS = 200


class _Measures:
    """A block's values in one stratum as a function of the logarithms of its cells."""

    def __init__(self, block: Block, strata: Strata) -> None:
        one = Margins(Strata.none(strata.shape), (strata.other_axes,))
        codes = one.cell_codes()
        self._on_counts = block.on_counts
        self._parts = [
            (function, Margins(one.strata, (axes,)).incidence(codes).toarray())
            for axes, function in zip(block.margins, block.functions, strict=True)
        ]
        matrices = [_on_logarithms(*part) for part in self._parts]
        self.is_linear = all(matrix is not None for matrix in matrices)
        self._matrix = np.vstack([m for m in matrices if m is not None]) if self.is_linear else None

    @quiet
    def linearise(self, logs: Array) -> tuple[Array, Array]:
        """The values (strata, rows) and their slopes (strata, rows, cells)."""
        logs = logs if self._on_counts else special.log_softmax(logs, axis=1)
        cells = np.exp(logs)
        if self._matrix is not None:
            values = dot(logs, self._matrix.T)
            slopes = np.broadcast_to(self._matrix, (len(logs), *self._matrix.shape))
        else:
            values = np.hstack([f.value(cells @ sums.T) for f, sums in self._parts])
            slopes = np.hstack([f.jacobian(cells @ sums.T) @ sums for f, sums in self._parts])
            slopes = slopes * cells[:, None, :]
        if not self._on_counts:
            slopes = slopes - slopes.sum(axis=2, keepdims=True) * cells[:, None, :]
        return values, np.where(np.isfinite(slopes), slopes, 0.0)


def _on_logarithms(function: Function, sums: Array) -> Array | None:
    """The matrix of a function that is linear in the cells' logarithms, which cannot underflow."""
    contrasts = function.of_single_cells() if isinstance(function, LogContrast) else None
    return contrasts @ sums if contrasts is not None and len(sums) == sums.shape[1] else None


class _NewStrataEquations(NamedTuple):
    """combinations @ (measures − targets) = 0, with a matrix and targets for each new stratum."""

    measures: _Measures
    targets: Array
    combinations: Array

    def linearise(self, logs: Array, which: Array) -> tuple[Array, Array]:
        values, slopes = self.measures.linearise(logs)
        combinations = self.combinations[which]
        with np.errstate(invalid="ignore"):
            return times(combinations, self.targets[which] - values), combinations @ slopes


def _extensions_of(fit: Fit) -> list[Extension]:
    statements = fit.statement.parts.values() or [fit.statement]
    return [each.extension for each in statements if each.extension is not None]


def sloped_axes(fit: Fit) -> set[int]:
    """The variables along which the formulas may be followed to new values."""
    return {axis for extension in _extensions_of(fit) for axis in extension.sloped}


def extrapolate(
    fit: Fit, table: Distribution, data: TableData, codes: Array, given: Axes
) -> Distribution | None:
    """The other variables' distribution given the values that `codes` have on the axes `given`.

    `table` is the estimate to follow, and `data` the fit's, perhaps with more labels on those
    axes. The result sums to one where the formulas determine it, and is zero elsewhere.
    """
    occupied = fit.data.codes[(fit.data.codes[:, list(given)] >= 0).all(axis=1)]
    old, new = (Strata.of(data.shape, given, rows) for rows in (occupied, codes))
    both = Strata.of(data.shape, given, np.vstack([occupied, codes]))
    n_cells = count_cells(data.shape, both.other_axes)
    if not (len(old) and MATRIX_ENTRIES.allows(len(both) * n_cells**2)):
        return None
    stated = [(each, each.block(data, both)) for each in _extensions_of(fit)]
    blocks = [(each, block) for each, block in stated if block is not None and _is_usable(block)]
    if sum(len(block.offset) for _, block in blocks) < len(both) * max(n_cells - 1, 1):
        return None
    old_at, new_at = (both.locate(s.cell_codes((), np.arange(len(s)))) for s in (old, new))
    equations = []
    for extension, block in blocks:
        measures = _Measures(block, both)
        values = _fitted_values(fit, table, measures, Margins.whole(old))
        rows = np.arange(len(block.offset)).reshape(len(both), -1)
        found = _predict_block(block, rows[old_at], values, rows[new_at], extension.up_to_constant)
        equations.append(_NewStrataEquations(measures, *found))
    space = Margins.whole(new)
    solved = _solve(equations, len(new), n_cells)
    # Far along a line a probability underflows, but it is not impossible.
    possible = possible_cells(space, fit.hypothesis.zeros).reshape(-1, n_cells)
    logs = np.where(possible, solved, -np.inf)
    with np.errstate(invalid="ignore"):
        probabilities = np.maximum(special.softmax(logs, axis=1), np.finfo(float).tiny)
    return Distribution.on(space, np.where(np.isfinite(logs), probabilities, 0.0).ravel())


def _is_usable(block: Block) -> bool:
    return not block.pooled and FACTORED_PARAMETERS.allows(block.design.shape[1])


def _fitted_values(fit: Fit, table: Distribution, measures: _Measures, space: Margins) -> Array:
    """A row for each old stratum. After one linear step, it is the linearised values that fit."""
    codes = space.cell_codes()
    shape = (len(space.strata), -1)
    if table is not fit.fitted or fit.point is table:
        return measures.linearise(table.log_at(codes).reshape(shape))[0]
    point = fit.point.at(codes)
    values, slopes = measures.linearise(fit.point.log_at(codes).reshape(shape))
    return values + times(slopes, divide(table.at(codes) - point, point).reshape(shape))


def _predict_block(
    block: Block, old: Array, values: Array, new: Array, up_to_constant: bool
) -> tuple[Array, Array]:
    """The block's values in its `new` rows, and the combinations of them that the `old` ones fix.

    Each array has a row for each stratum.
    """
    design = sparse.csr_array(block.design)
    values = values - block.offset[old]
    is_known = np.isfinite(values)
    known = design[old[is_known]]
    responses = values[is_known]
    if up_to_constant:
        stratum = is_known.nonzero()[0]
        first = is_known.argmax(axis=1)[stratum]
        known = known - design[old[stratum, first]]
        responses = responses - values[stratum, first]
    wanted = design[new.ravel()]
    lengths, spare = (np.sqrt(rows.power(2).sum(axis=0)) for rows in (known, wanted))
    scale = sparse.diags_array(divide(1.0, np.where(lengths > 0, lengths, spare)))
    params, basis = _least_squares(sparse.csr_array(known @ scale), responses)
    wanted = wanted @ scale
    # A few arbitrary directions that the old rows do not determine reach all that any would.
    probes = np.random.default_rng(0).normal(size=(len(params), new.shape[1]))
    undetermined = (wanted @ (probes - basis @ (basis.T @ probes))).reshape(*new.shape, -1)
    sizes = abs(wanted).sum(axis=1).reshape(new.shape).max(axis=1)
    undetermined = divide(undetermined, sizes[:, None, None])
    if up_to_constant:
        undetermined = np.concatenate([undetermined, np.ones((*new.shape, 1))], axis=2)
    directions, singular_values, _ = np.linalg.svd(undetermined, full_matrices=False)
    combinations = (directions * (singular_values <= _NEGLIGIBLE)[:, None, :]).mT
    return (wanted @ params).reshape(new.shape) + block.offset[new], combinations


def _least_squares(design: Sparse, responses: Array) -> tuple[Array, Array]:
    """The shortest solution, and an orthonormal basis of the combinations that it determines."""
    used = np.unique(design.indices)
    triangle = np.zeros((1, len(used) + 1))
    for rows in row_batches(len(responses), len(used) + 1, max(IN_MEMORY, len(used) ** 2)):
        part = np.column_stack([design[rows][:, used].toarray(), responses[rows]])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, part]), mode="r"))
    left, singular_values, right = np.linalg.svd(triangle[:, :-1], full_matrices=False)
    kept = singular_values > _ALIASED
    basis = np.zeros((design.shape[1], kept.sum()))
    basis[used] = right[kept].T
    return basis @ (left[:, kept].T @ triangle[:, -1] / singular_values[kept]), basis


def _solve(equations: Sequence[_NewStrataEquations], n_strata: int, n_cells: int) -> Array:
    """Each stratum's log cells, by Newton's method; −∞ where there is no solution, or many."""

    def linearise(which: Array) -> tuple[Array, Array, Array]:
        parts = [each.linearise(logs[which], which) for each in equations]
        errors, slopes = map(np.hstack, zip(*parts, strict=True))
        left, singular_values, right = np.linalg.svd(slopes, full_matrices=False)
        reciprocals = divide(singular_values > _NEGLIGIBLE, singular_values)
        inverse = right.mT @ (reciprocals[:, :, None] * left.mT)
        return errors, slopes, inverse

    # Uneven, so that no symmetry hides a slope.
    logs = np.tile(np.sqrt(np.arange(n_cells) + np.pi) % 1, (n_strata, 1))
    _, slopes, inverse = linearise(np.arange(n_strata))
    null_projection = np.eye(n_cells) - inverse @ slopes
    active = np.flatnonzero(np.ptp(null_projection, axis=1).max(axis=1) < _ERROR_TOLERANCE)
    is_solved = np.zeros(n_strata, dtype=bool)
    is_linear = all(each.measures.is_linear for each in equations)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        errors, _, inverse = linearise(active)
        size = 1 + np.abs(logs[active]).max(axis=1)
        is_solved[active] = np.abs(errors).max(axis=1) < _ERROR_TOLERANCE * size
        step = times(inverse, np.where(np.isfinite(errors), errors, 0.0))
        length = np.abs(step).max(axis=1)
        # For a nonlinear measure, a step is at most half the size of the current logarithms.
        shrink = 1.0 if is_linear else np.maximum(2 * length / size, 1.0)[:, None]
        logs[active] += step / shrink
        active = active[length > _STEP_TOLERANCE * size]
    return np.where(is_solved[:, None], logs, -np.inf)
