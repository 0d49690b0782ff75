"""One block, compiled: its values and derivatives as functions of the features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from skcat._hypothesis.compiled.split_design import SplitDesign, split_design
from skcat._limits import CONSTRAINTS
from skcat._numerics.boundary import receding_rows
from skcat._numerics.inequalities import eliminate
from skcat._numerics.linear_algebra import padded_places
from skcat._typing import Array, Sparse
from skcat.measures._functions import Function, LogContrast

# A flag for each of the cell sums whose logarithms the measures take.
CellSumMask: TypeAlias = Array
# A smaller slope of a cell sum is rounding.
_NO_SLOPE = 1e-12


class AppliedFunction(NamedTuple):
    """One function applied to several margins. Each array has a row for each application."""

    function: Function
    features: Array  # the places of its arguments among the features
    rows: Array  # the places of its values in the block
    scale: Array  # what turns counts into its arguments

    def argument(self, features: Array) -> Array:
        return features[self.features] * self.scale

    @property
    def n_cell_sums(self) -> int:
        if isinstance(self.function, LogContrast):
            return len(self.rows) * self.function.contrasts.shape[1]
        return 0


def split_mask(cell_sums: CellSumMask, sizes: Sequence[int]) -> list[CellSumMask]:
    """The flags of each block, or of each part, given how many cell sums each has."""
    return np.split(cell_sums, np.cumsum(sizes, dtype=np.intp))[:-1]


def batch_sorting(batches: Array, n_batches: int) -> Sparse:
    """The matrix that sorts rows by their batches, and pads those to one height with zeros."""
    places, height = padded_places(batches)
    entries = (np.ones(len(places)), (places, np.arange(len(places))))
    return sparse.csr_array(entries, shape=(n_batches * height, len(places)))


@dataclass(frozen=True, eq=False)
class Equations:
    """The block's values η(features), less `offset`, lie in the span of `design`.

    If there are `contrasts`, η is their product with the parts' values.
    """

    parts: tuple[AppliedFunction, ...]
    design: Sparse
    offset: Array
    n_batches: int
    contrasts: Sparse | None = None

    one_sided: ClassVar[bool] = False

    @property
    def _n_values(self) -> int:
        return len(self.offset) if self.contrasts is None else self.contrasts.shape[1]

    def _contrasted(self, rows: Array | Sparse) -> Array | Sparse:
        return rows if self.contrasts is None else self.contrasts @ rows

    @cached_property
    def split(self) -> SplitDesign:
        return split_design(self.design, self.n_batches)

    def values(self, features: Array) -> Array:
        """η less the offset."""
        values = np.empty(self._n_values)
        for part in self.parts:
            values[part.rows] = part.function.value(part.argument(features))
        return self._contrasted(values) - self.offset

    def jacobian(self, features: Array) -> Array:
        """∂η/∂f in batches. An infinite slope at an empty cell multiplies nothing: it becomes 0."""
        width = len(features) // self.n_batches
        jacobian = np.zeros((self._n_values, width))
        for part in self.parts:
            slopes = part.function.jacobian(part.argument(features)) * part.scale[:, None]
            jacobian[part.rows[:, :, None], part.features[:, None, :] % width] = _finite(slopes)
        height = len(self.offset) // self.n_batches
        return self._contrasted(jacobian).reshape(self.n_batches, height, width)

    def add_curvature(self, total: Array, features: Array, weights: Array) -> None:
        """Add the Hessian of weightsᵀη to `total`, which has a row for each feature."""
        weights = weights if self.contrasts is None else self.contrasts.T @ weights
        for part in self.parts:
            if not part.function.is_linear:
                curvature = part.function.curvature(part.argument(features), weights[part.rows])
                places = part.features[:, :, None], part.features[:, None, :] % total.shape[1]
                np.add.at(total, places, _finite(curvature) * part.scale[:, None] ** 2)

    # Logarithms of empty margins

    @cached_property
    def n_cell_sums(self) -> int:
        return sum(part.n_cell_sums for part in self.parts)

    def _logs(
        self, cell_sums: CellSumMask
    ) -> Iterator[tuple[int, AppliedFunction, LogContrast, Array]]:
        """Each part with logarithms: its number, itself, its function, and its rows of flags."""
        shares = split_mask(cell_sums, [part.n_cell_sums for part in self.parts])
        for number, (part, flags) in enumerate(zip(self.parts, shares, strict=True)):
            if isinstance(part.function, LogContrast):
                yield number, part, part.function, flags.reshape(len(part.rows), -1)

    def zero_cell_sums(self, features: Array) -> CellSumMask:
        """The cell sums that are zero at `features`, and whose logarithms are still in use."""
        cell_sums = np.zeros(self.n_cell_sums, dtype=bool)
        for _, part, function, flags in self._logs(cell_sums) if self.n_cell_sums else ():
            is_zero = function.sums.value(part.argument(features)) == 0
            flags[:] = is_zero & np.logical_not(function.vanished)
        return cell_sums

    def _log_columns(self, cell_sums: CellSumMask) -> Sparse:
        """A column for each of `cell_sums`: how η depends on its logarithm."""
        columns = []
        for _, part, function, flags in self._logs(cell_sums):
            uses, which = np.nonzero(flags)
            pointers = np.arange(len(uses) + 1) * part.rows.shape[1]
            entries = function.contrasts.T[which].ravel(), part.rows[uses].ravel(), pointers
            columns.append(sparse.csc_array(entries, shape=(self._n_values, len(uses))))
        return self._contrasted(sparse.hstack(columns, format="csc"))

    def can_vanish(self, cell_sums: CellSumMask) -> CellSumMask:
        """Those of `cell_sums` that can tend to zero while the others and the equations hold."""
        found = cell_sums.copy()
        if n_cell_sums := int(cell_sums.sum()):
            logs = sparse.eye_array(n_cell_sums, n_cell_sums + self.design.shape[1])
            columns = sparse.hstack([self._log_columns(cell_sums), self.design])
            found[cell_sums] = receding_rows(logs, columns)
        return found

    def without(self, cell_sums: CellSumMask) -> "Equations":
        """The equations that remain when the logarithms of `cell_sums` may take any value."""
        if not cell_sums.any():
            return self
        design = sparse.hstack([self.design, self._log_columns(cell_sums)], format="csc")
        return replace(self, parts=self._parts_without(cell_sums), design=design)

    def _parts_without(self, cell_sums: CellSumMask) -> tuple[AppliedFunction, ...]:
        parts = list(self.parts)
        for number, part, function, flags in self._logs(cell_sums):
            parts[number] = part._replace(function=function.without(flags))
        return tuple(parts)

    def raising(self, cell_sums: CellSumMask, features: Array) -> Array:
        """Marks the features whose growth would raise some of `cell_sums`."""
        raises_some = np.zeros(len(features), dtype=bool)
        for _, part, function, flags in self._logs(cell_sums) if cell_sums.any() else ():
            raises = function.sums.jacobian(part.argument(features)) > _NO_SLOPE
            raises_some[part.features[(raises & flags[:, :, None]).any(axis=1)]] = True
        return raises_some


class Inequalities(Equations):
    """η(features) is at least `offset`. The design has no columns."""

    one_sided = True

    def can_vanish(self, cell_sums: CellSumMask) -> CellSumMask:
        found = cell_sums.copy()
        if n_cell_sums := int(cell_sums.sum()):
            # The logarithms fall, and no inequality loses any of its slack.
            changes = sparse.vstack([sparse.eye_array(n_cell_sums), -self._log_columns(cell_sums)])
            found[cell_sums] = receding_rows(changes)[:n_cell_sums]
        return found

    def without(self, cell_sums: CellSumMask) -> "Inequalities":
        if not cell_sums.any():
            return self
        check = partial(CONSTRAINTS.check, task="This order", remedy="Merge rare categories.")
        logs = sparse.csr_array(self._log_columns(cell_sums))
        combinations = []
        for rows in np.split(np.arange(len(self.offset)), self.n_batches):
            own = logs[rows]
            combinations.append(eliminate(own[:, np.unique(own.indices)].toarray(), check))
        batches = np.repeat(np.arange(self.n_batches), [len(each) for each in combinations])
        blocks = sparse.block_diag([sparse.csr_array(each) for each in combinations], format="csr")
        mixing = batch_sorting(batches, self.n_batches) @ blocks
        return Inequalities(
            parts=self._parts_without(cell_sums),
            design=sparse.csc_array((mixing.shape[0], 0)),
            offset=mixing @ self.offset,
            n_batches=self.n_batches,
            contrasts=mixing @ self.contrasts,
        )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
