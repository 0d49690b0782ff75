"""Each symmetry model as a loglinear design, beside a free constant for each group of cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys
from skcat._estimators.study import Study
from skcat._numerics.linear_algebra import is_faster_dense
from skcat._table import check_order, variable_scores
from skcat._typing import Array, Sparse

# A design on one stratum's cells, and names for its leading columns, which are reported.
NamedColumns = tuple[Array | Sparse, list[str]]


class SquareCells:
    """The cells of one stratum, as codes of the compared variables."""

    def __init__(self, study: Study, codes: Array) -> None:
        self.study = study
        self.codes = codes.astype(np.intp)
        self.axes = study.strata.other_axes
        self.labels = study.data.labels[self.axes[0]]
        self.size = len(self.labels)

    def steps(self) -> Array:
        """j − i above the diagonal, and 0 elsewhere."""
        check_order(self.study.data, self.axes, "this symmetry model")
        return np.maximum(self.codes[:, 1] - self.codes[:, 0], 0)

    def distances(self, in_steps: bool = False) -> Array:
        """The difference of scores above the diagonal; the variables' scores are averaged."""
        data = self.study.data
        given = self.study.scores
        axes = [axis for axis in map(data.axis, given or ()) if axis in self.axes] or self.axes[:1]
        scores = np.mean([variable_scores(data, axis, given) for axis in axes], axis=0)
        if in_steps and np.ptp(scores):
            scores = scores * (self.size - 1) / np.ptp(scores)
        return (scores[self.codes[:, 1]] - scores[self.codes[:, 0]]) * self.above

    @property
    def above(self) -> Array:
        return (self.codes[:, 1] > self.codes[:, 0]).astype(float)

    def permutations(self) -> Array:
        """Cells share a group if they hold the same categories in any order."""
        shape = [self.size] * len(self.axes)
        keys = cell_keys(np.sort(self.codes, axis=1), shape, range(len(shape)))
        return (np.cumsum(keys == np.arange(len(keys))) - 1)[keys]

    def rows(self) -> Array:
        return self.codes[:, 0]


def _indicators(columns: Array, width: int) -> Array | Sparse:
    """Ones at each cell's `columns`, of which negative ones are skipped."""
    rows, places = np.nonzero(columns >= 0)
    shape = len(columns), width
    if not is_faster_dense(shape):
        return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows, places])), shape)
    matrix = np.zeros(shape)
    matrix[rows, columns[rows, places]] = 1.0
    return matrix


def _symmetry(square: SquareCells) -> NamedColumns:
    return np.zeros((len(square.codes), 0)), []


def _conditional(square: SquareCells) -> NamedColumns:
    return np.minimum(square.steps(), 1.0)[:, None], ["above"]


def _diagonals(square: SquareCells) -> NamedColumns:
    names = [f"above[{step}]" for step in range(1, square.size)]
    return _indicators(square.steps()[:, None] - 1, len(names)), names


def _linear_diagonals(square: SquareCells) -> NamedColumns:
    return square.distances()[:, None], ["distance"]


def _another_linear_diagonals(square: SquareCells) -> NamedColumns:
    return (square.size * square.above - square.distances(in_steps=True))[:, None], ["nearness"]


def _two_ratios(square: SquareCells) -> NamedColumns:
    further = square.distances(in_steps=True) - square.above
    return np.column_stack([square.above, further]), ["above", "distance"]


def _quasi_symmetry(square: SquareCells) -> NamedColumns:
    later = square.codes[:, 1:]
    contrasts = square.size - 1
    columns = np.where(later > 0, later - 1 + contrasts * np.arange(later.shape[1]), -1)
    names = [
        f"{square.study.name(a)}[T.{label}]" for a in square.axes[1:] for label in square.labels[1:]
    ]
    return _indicators(columns, len(names)), names


def _quasi_independence(square: SquareCells) -> NamedColumns:
    row, column = square.codes.T
    columns = [np.where(row == column, row, -1), np.where(column > 0, square.size + column - 1, -1)]
    names = [f"diag[{label}]" for label in square.labels]
    return _indicators(np.column_stack(columns), 2 * square.size - 1), names


class SymmetryKind(NamedTuple):
    words: str
    columns: Callable[[SquareCells], NamedColumns]
    groups: Callable[[SquareCells], Array] = SquareCells.permutations
    takes_many: bool = False


_RATIO = "a cell above the diagonal is its mirror image times"
KINDS = {
    "symmetry": SymmetryKind(
        "Symmetry: exchanging the variables leaves every probability unchanged",
        _symmetry,
        takes_many=True,
    ),
    "conditional": SymmetryKind(f"Conditional symmetry: {_RATIO} one common ratio", _conditional),
    "diagonals": SymmetryKind(
        f"Diagonals-parameter symmetry: {_RATIO} a ratio for its diagonal", _diagonals
    ),
    "linear_diagonals": SymmetryKind(
        f"Linear diagonals-parameter symmetry: {_RATIO} a ratio to the power of its distance "
        "from the diagonal",
        _linear_diagonals,
    ),
    "another_linear_diagonals": SymmetryKind(
        f"Another linear diagonals-parameter symmetry: {_RATIO} a ratio to the power of the "
        "number of categories less its distance from the diagonal",
        _another_linear_diagonals,
    ),
    "two_ratios": SymmetryKind(
        f"Two-ratios-parameter symmetry: {_RATIO} one ratio, and times a second for each further "
        "step from the diagonal",
        _two_ratios,
    ),
    "quasi_symmetry": SymmetryKind(
        "Quasi-symmetry: the association is symmetric, though the margins may differ",
        _quasi_symmetry,
        takes_many=True,
    ),
    "quasi_independence": SymmetryKind(
        "Quasi-independence: off the diagonal, the variables are independent",
        _quasi_independence,
        SquareCells.rows,
    ),
}
