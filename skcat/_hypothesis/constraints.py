"""A hypothesis's blocks, compiled into equations h(f) = Gβ on a vector of features.

The features f are the cells of the margins that the blocks use. Everything is held in batches,
one a stratum, or in a single batch if some block pools the strata.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from skcat._cells.counts import count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.split_design import SplitDesign, split_design
from skcat._limits import CONSTRAINTS, MATRIX_ENTRIES
from skcat._numerics.falling_directions import can_fall
from skcat._numerics.linear_algebra import block_diagonal, compact, diagonal_blocks, times
from skcat._typing import Array, Axes, Sparse
from skcat.measures._functions import Affine, Function, LogContrast

_FEWER_MARGINS = "Use fewer or smaller margins, or merge categories."


class Part(NamedTuple):
    """One function applied to several margins: a row of each array for each application."""

    function: Function
    features: Array
    rows: Array
    scale: Array

    def argument(self, features: Array) -> Array:
        return features[self.features] * self.scale


# For each part, which atoms (the quantities under its logarithms) are meant; None if it has none.
Atoms = list[Array | None]


@dataclass(frozen=True, eq=False)
class Equations:
    """One block: η(f) − offset lies in the span of `design`."""

    parts: tuple[Part, ...]
    design: Sparse
    offset: Array
    n_batches: int

    @cached_property
    def split(self) -> SplitDesign:
        return split_design(self.design, self.n_batches)

    def values(self, features: Array) -> Array:
        values = np.empty(len(self.offset))
        for part in self.parts:
            values[part.rows] = part.function.value(part.argument(features))
        return values - self.offset

    def jacobian(self, features: Array) -> Array:
        """∂η/∂f in batches. An infinite slope at an empty cell multiplies nothing: it becomes 0."""
        width = len(features) // self.n_batches
        jacobian = np.zeros((len(self.offset), width))
        for part in self.parts:
            slopes = part.function.jacobian(part.argument(features)) * part.scale[:, None]
            jacobian[part.rows[:, :, None], part.features[:, None, :] % width] = _finite(slopes)
        return jacobian.reshape(self.n_batches, -1, width)

    def add_curvature(self, total: Array, features: Array, weights: Array) -> None:
        """Add the Hessian of weightsᵀη to `total`, which has a row for each feature."""
        for part in self.parts:
            if not part.function.is_linear:
                bend = part.function.curvature(part.argument(features), weights[part.rows])
                places = part.features[:, :, None], part.features[:, None, :] % total.shape[1]
                np.add.at(total, places, _finite(bend) * part.scale[:, None] ** 2)

    def zero_atoms(self, features: Array) -> Atoms:
        """The atoms that are zero at `features`, and whose logarithms are still in use."""
        return [
            (part.function.atoms.value(part.argument(features)) == 0)
            & np.logical_not(part.function.vanished)
            if isinstance(part.function, LogContrast)
            else None
            for part in self.parts
        ]

    def _columns(self, atoms: Atoms) -> Sparse:
        """How η depends on the logarithm of each of these atoms."""
        columns = []
        for part, flags in zip(self.parts, atoms, strict=True):
            if flags is not None and isinstance(part.function, LogContrast):
                uses, which = np.nonzero(flags)
                pointers = np.arange(len(uses) + 1) * part.rows.shape[1]
                entries = (
                    part.function.contrasts.T[which].ravel(),
                    part.rows[uses].ravel(),
                    pointers,
                )
                columns.append(sparse.csc_array(entries, shape=(len(self.offset), len(uses))))
        return sparse.hstack(columns, format="csc")

    def can_vanish(self, atoms: Atoms) -> Atoms:
        """Those of `atoms` that can tend to zero while the others and the equations hold."""
        if not any_atoms(atoms):
            return atoms
        columns = self._columns(atoms)
        n_atoms = columns.shape[1]
        directions = sparse.eye_array(n_atoms, n_atoms + self.design.shape[1])
        falls = can_fall(directions, sparse.hstack([columns, self.design]))
        found: Atoms = [None if flags is None else flags.copy() for flags in atoms]
        for flags in found:
            if flags is not None:
                count = flags.sum()
                flags[flags.nonzero()], falls = falls[:count], falls[count:]
        return found

    def without(self, atoms: Atoms) -> "Equations":
        """The equations that remain when the logarithms of `atoms` may take any value."""
        if not any_atoms(atoms):
            return self
        parts = tuple(
            part._replace(function=part.function.without(flags))
            if flags is not None and isinstance(part.function, LogContrast)
            else part
            for part, flags in zip(self.parts, atoms, strict=True)
        )
        design = sparse.hstack([self.design, self._columns(atoms)], format="csc")
        return replace(self, parts=parts, design=design)


def any_atoms(atoms: Atoms) -> bool:
    return any(flags is not None and flags.any() for flags in atoms)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True, eq=False)
class Constraints:
    """Every block's equations, followed by the `n_totals` that fix the strata's totals."""

    margins: Margins
    transform: Sparse | None
    blocks: tuple[Equations, ...]
    n_totals: int

    @property
    def n_batches(self) -> int:
        return len(self.margins.strata)

    @property
    def width(self) -> int:
        return self.margins.width if self.transform is None else self.transform.shape[0]

    @cached_property
    def is_linear(self) -> bool:
        return all(part.function.is_linear for block in self.blocks for part in block.parts)

    @cached_property
    def shared(self) -> Array:
        """G in batches. Its columns are orthonormal."""
        bases = [block.split.shared for block in self.blocks]
        if not any(basis.shape[2] for basis in bases):
            return self._stack(bases, 0)
        sizes = np.cumsum([(0, 0), *(basis.shape[1:] for basis in bases)], axis=0)
        shared = np.zeros((self.n_batches, *sizes[-1]))
        for basis, (top, left), (bottom, right) in zip(bases, sizes, sizes[1:], strict=False):
            shared[:, top:bottom, left:right] = basis
        return shared

    @property
    def most_df(self) -> int:
        """The degrees of freedom if no equation is redundant."""
        n_rows = sum(int(block.split.complement.any(axis=1).sum()) for block in self.blocks)
        return n_rows - self.shared.shape[2] - self.n_totals

    def to_features(self, on_margins: Array | Sparse) -> Array | Sparse:
        return on_margins if self.transform is None else self.transform @ on_margins

    def features(self, fitted: Distribution) -> Array:
        return self.to_features(fitted.margins(self.margins))

    def moments(self, fitted: Distribution) -> Array:
        """A diag(m) Aᵀ in batches, where f = A m."""
        moments = self.to_features(self.to_features(fitted.moments(self.margins, self.margins)).T)
        return diagonal_blocks(moments, self.n_batches)

    def forms(self, slopes: Array) -> Array | Sparse:
        """Batched linear functions of the features, as one matrix on the margins' cells."""
        forms = block_diagonal(slopes)
        return forms if self.transform is None else compact(forms @ self.transform)

    def unshared(self, values: Array) -> Array:
        """What is left of batched columns once G has explained all it can."""
        if not self.shared.size:
            return values
        shared = self.shared.reshape(-1, self.shared.shape[2])
        flat = values.reshape(len(shared), values.size // len(shared))
        return (flat - shared @ (shared.T @ flat)).reshape(values.shape)

    def _stack(self, arrays: list[Array], *trailing: int) -> Array:
        return np.concatenate([np.zeros((self.n_batches, 0, *trailing)), *arrays], axis=1)

    def violation(self, features: Array) -> Array:
        """h − Gβ at the best β, in batches."""
        values = [block.values(features).reshape(self.n_batches, -1) for block in self.blocks]
        with np.errstate(invalid="ignore"):
            pairs = zip(self.blocks, values, strict=True)
            return self.unshared(self._stack([times(b.split.complement.mT, v) for b, v in pairs]))

    def jacobian(self, features: Array) -> tuple[Array, Array]:
        """∂h/∂f in batches, and the squared size of the terms that each entry sums."""
        slopes, sizes = [], []
        for block in self.blocks:
            jacobian, complement = block.jacobian(features), block.split.complement.mT
            slopes.append(complement @ jacobian)
            sizes.append(complement**2 @ jacobian**2)
        return self._stack(slopes, self.width), self._stack(sizes, self.width)

    def curvature(self, features: Array, multipliers: Array) -> Array:
        """The Hessian of multipliersᵀh in batches."""
        total = np.zeros((len(features), self.width))
        for block in self.blocks:
            complement = block.split.complement
            own, multipliers = np.hsplit(multipliers, [complement.shape[2]])
            block.add_curvature(total, features, times(complement, own).ravel())
        return total.reshape(self.n_batches, self.width, self.width)

    def zero_atoms(self, features: Array) -> list[Atoms]:
        return [block.zero_atoms(features) for block in self.blocks]

    def can_vanish(self, atoms: list[Atoms]) -> list[Atoms]:
        return list(map(Equations.can_vanish, self.blocks, atoms))

    def without(self, atoms: list[Atoms]) -> "Constraints":
        if not any(map(any_atoms, atoms)):
            return self
        return replace(self, blocks=tuple(map(Equations.without, self.blocks, atoms)))

    def at_boundary(self, features: Array) -> "Constraints":
        """The equations that still bind at an estimate with these features."""
        return self.without(self.zero_atoms(features))

    def feeding(self, atoms: list[Atoms], features: Array) -> Array:
        """The features, zero at `features`, whose growth would lift some of `atoms` off zero."""
        feeds = np.zeros(len(features), dtype=bool)
        for block, of_block in zip(self.blocks, atoms, strict=True):
            for part, flags in zip(block.parts, of_block, strict=True):
                if flags is not None and isinstance(part.function, LogContrast):
                    slopes = part.function.atoms.jacobian(part.argument(features))
                    feeds[part.features[((slopes > 1e-12) & flags[:, :, None]).any(axis=1)]] = True
        return feeds & (features == 0)


_compiled: WeakKeyDictionary[Hypothesis, Constraints] = WeakKeyDictionary()


def constraints_of(hypothesis: Hypothesis) -> Constraints:
    """Compile once for each hypothesis, so that refits pay nothing."""
    if hypothesis not in _compiled:
        constraints = _compile(hypothesis)
        if len(hypothesis.zeros):
            constraints = constraints.at_boundary(constraints.features(hypothesis.even_spread))
        _compiled[hypothesis] = constraints
    return _compiled[hypothesis]


@lru_cache(maxsize=8)
def _fixed_totals(n_strata: int) -> Block:
    """In each stratum, the probabilities sum to one."""
    no_design = sparse.csc_array((n_strata, 0))
    return Block(((),), (Affine(np.ones((1, 1))),), no_design, np.ones(n_strata))


def _compile(hypothesis: Hypothesis) -> Constraints:
    strata, blocks = hypothesis.strata, list(hypothesis.blocks)
    if not hypothesis.poisson:
        blocks.append(_fixed_totals(len(strata)))
    layout = _Layout(hypothesis, blocks)
    equations = tuple(layout.equations(block) for block in blocks)
    n_batches = len(layout.margins.strata)
    height = sum(len(block.offset) for block in blocks) // n_batches
    CONSTRAINTS.check(max(height, layout.width), "This model", _FEWER_MARGINS)
    MATRIX_ENTRIES.check(n_batches * layout.width**2, "This model", _FEWER_MARGINS)
    n_totals = 0 if hypothesis.poisson else len(strata)
    return Constraints(layout.margins, layout.transform, equations, n_totals)


class _Layout:
    """Gives each distinct margin its place among the features."""

    def __init__(self, hypothesis: Hypothesis, blocks: list[Block]) -> None:
        self._hypothesis = hypothesis
        self._pooled = any(block.pooled for block in blocks)
        # The total is always there, so that there is a feature even with no block.
        sources: dict[tuple[tuple[Axes, ...], int], Sparse | None] = {(((),), id(None)): None}
        for block in blocks:
            for margins in block.arguments:
                sources[self._source(block, margins)] = block.matrix
        strata = Strata.none(hypothesis.shape) if self._pooled else hypothesis.strata
        self.margins = Margins(strata, tuple(axes for margins, _ in sources for axes in margins))
        sizes = [
            count_cells(strata.shape, margins[0]) if matrix is None else matrix.shape[0]
            for (margins, _), matrix in sources.items()
        ]
        self.width = sum(sizes)
        CONSTRAINTS.check(self.width, "This model", _FEWER_MARGINS)
        self._starts = dict(zip(sources, np.cumsum([0, *sizes]), strict=False))
        self.transform = None
        if any(matrix is not None for matrix in sources.values()):
            pairs = zip(sizes, sources.values(), strict=True)
            matrices = [sparse.eye_array(size) if m is None else m for size, m in pairs]
            self.transform = sparse.csr_array(sparse.block_diag(matrices))

    def _source(self, block: Block, margins: tuple[Axes, ...]) -> tuple[tuple[Axes, ...], int]:
        leading = self._hypothesis.strata.axes if self._pooled and not block.pooled else ()
        return tuple(leading + axes for axes in margins), id(block.matrix)

    def equations(self, block: Block) -> Equations:
        strata, totals = self._hypothesis.strata, self._hypothesis.totals
        totals = totals.sum(keepdims=True) if block.pooled else totals
        scale = np.ones((len(totals), 1)) if block.on_counts else 1 / totals[:, None]
        stratum = np.arange(len(totals))[:, None]
        height, row = len(block.offset) // len(totals), 0
        uses: dict[Function, list[tuple[Array, Array, Array]]] = {}
        for margins, function in zip(block.arguments, block.functions, strict=True):
            size = count_cells(strata.shape, margins[0])
            size = size if block.matrix is None else block.matrix.shape[0]
            by_stratum = self._pooled and not block.pooled
            first = strata.keys[:, None] * size if by_stratum else stratum * self.width
            features = first + self._starts[self._source(block, margins)] + np.arange(size)
            rows = stratum * height + row + np.arange(function.size)
            uses.setdefault(function, []).append((features, rows, scale))
            row += function.size
        parts = tuple(
            Part(function, *map(np.concatenate, zip(*arrays, strict=True)))
            for function, arrays in uses.items()
        )
        return Equations(parts, block.design, block.offset, len(self.margins.strata))
