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

# An *atom* is a quantity under a logarithm. This marks some of them, with a flag for each in turn.
Atoms: TypeAlias = Array
# A smaller slope of an atom is rounding.
_NO_SLOPE = 1e-12


class Part(NamedTuple):
    """One function applied to several margins. Each array has a row for each application."""

    function: Function
    features: Array  # the places of its arguments among the features
    rows: Array  # the places of its values in the block
    scale: Array  # what turns counts into its arguments

    def argument(self, features: Array) -> Array:
        return features[self.features] * self.scale

    @property
    def n_atoms(self) -> int:
        if isinstance(self.function, LogContrast):
            return len(self.rows) * self.function.contrasts.shape[1]
        return 0


def share_out(atoms: Atoms, sizes: Sequence[int]) -> list[Atoms]:
    """The flags of each block, or of each part, given how many atoms each has."""
    return np.split(atoms, np.cumsum(sizes, dtype=np.intp))[:-1]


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

    parts: tuple[Part, ...]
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
        return self._contrasted(jacobian).reshape(
            self.n_batches, len(self.offset) // self.n_batches, width
        )

    def add_curvature(self, total: Array, features: Array, weights: Array) -> None:
        """Add the Hessian of weightsᵀη to `total`, which has a row for each feature."""
        weights = weights if self.contrasts is None else self.contrasts.T @ weights
        for part in self.parts:
            if not part.function.is_linear:
                bend = part.function.curvature(part.argument(features), weights[part.rows])
                places = part.features[:, :, None], part.features[:, None, :] % total.shape[1]
                np.add.at(total, places, _finite(bend) * part.scale[:, None] ** 2)

    # Logarithms of empty margins

    @cached_property
    def n_atoms(self) -> int:
        return sum(part.n_atoms for part in self.parts)

    def _logs(self, atoms: Atoms) -> Iterator[tuple[int, Part, LogContrast, Array]]:
        """Each part with logarithms: its number, itself, its function, and its rows of flags."""
        shares = share_out(atoms, [part.n_atoms for part in self.parts])
        for number, (part, flags) in enumerate(zip(self.parts, shares, strict=True)):
            if isinstance(part.function, LogContrast):
                yield number, part, part.function, flags.reshape(len(part.rows), -1)

    def zero_atoms(self, features: Array) -> Atoms:
        """The atoms that are zero at `features`, and whose logarithms are still in use."""
        atoms = np.zeros(self.n_atoms, dtype=bool)
        for _, part, function, flags in self._logs(atoms) if self.n_atoms else ():
            is_zero = function.atoms.value(part.argument(features)) == 0
            flags[:] = is_zero & np.logical_not(function.vanished)
        return atoms

    def _log_columns(self, atoms: Atoms) -> Sparse:
        """A column for each of `atoms`: how η depends on its logarithm."""
        columns = []
        for _, part, function, flags in self._logs(atoms):
            uses, which = np.nonzero(flags)
            pointers = np.arange(len(uses) + 1) * part.rows.shape[1]
            entries = function.contrasts.T[which].ravel(), part.rows[uses].ravel(), pointers
            columns.append(sparse.csc_array(entries, shape=(self._n_values, len(uses))))
        return self._contrasted(sparse.hstack(columns, format="csc"))

    def can_vanish(self, atoms: Atoms) -> Atoms:
        """Those of `atoms` that can tend to zero while the others and the equations hold."""
        found = atoms.copy()
        if n_atoms := int(atoms.sum()):
            logs = sparse.eye_array(n_atoms, n_atoms + self.design.shape[1])
            found[atoms] = receding_rows(
                logs, sparse.hstack([self._log_columns(atoms), self.design])
            )
        return found

    def without(self, atoms: Atoms) -> "Equations":
        """The equations that remain when the logarithms of `atoms` may take any value."""
        if not atoms.any():
            return self
        design = sparse.hstack([self.design, self._log_columns(atoms)], format="csc")
        return replace(self, parts=self._parts_without(atoms), design=design)

    def _parts_without(self, atoms: Atoms) -> tuple[Part, ...]:
        parts = list(self.parts)
        for number, part, function, flags in self._logs(atoms):
            parts[number] = part._replace(function=function.without(flags))
        return tuple(parts)

    def feeding(self, atoms: Atoms, features: Array) -> Array:
        """Marks the features whose growth would raise some of `atoms`."""
        feeds = np.zeros(len(features), dtype=bool)
        for _, part, function, flags in self._logs(atoms) if atoms.any() else ():
            raises = function.atoms.jacobian(part.argument(features)) > _NO_SLOPE
            feeds[part.features[(raises & flags[:, :, None]).any(axis=1)]] = True
        return feeds


class Inequalities(Equations):
    """η(features) is at least `offset`. The design has no columns."""

    one_sided = True

    def can_vanish(self, atoms: Atoms) -> Atoms:
        found = atoms.copy()
        if n_atoms := int(atoms.sum()):
            # The logarithms fall, and no inequality loses any of its slack.
            changes = sparse.vstack([sparse.eye_array(n_atoms), -self._log_columns(atoms)])
            found[atoms] = receding_rows(changes)[:n_atoms]
        return found

    def without(self, atoms: Atoms) -> "Inequalities":
        if not atoms.any():
            return self
        check = partial(CONSTRAINTS.check, task="This order", remedy="Merge rare categories.")
        logs = sparse.csr_array(self._log_columns(atoms))
        combinations = []
        for rows in np.split(np.arange(len(self.offset)), self.n_batches):
            own = logs[rows]
            combinations.append(eliminate(own[:, np.unique(own.indices)].toarray(), check))
        batches = np.repeat(np.arange(self.n_batches), [len(each) for each in combinations])
        mixing = batch_sorting(batches, self.n_batches) @ sparse.block_diag(
            [sparse.csr_array(each) for each in combinations], format="csr"
        )
        return Inequalities(
            parts=self._parts_without(atoms),
            design=sparse.csc_array((mixing.shape[0], 0)),
            offset=mixing @ self.offset,
            n_batches=self.n_batches,
            contrasts=mixing @ self.contrasts,
        )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
